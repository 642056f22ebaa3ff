"""Sparse and overlapping selections, failures, and the likelihood with the other features."""

import itertools

import numpy as np
import pytest
from scipy import stats

import taubr

import rare
from support import CONFIG, config, counted, has_warning, refusal, search, simulate


def solved(content, **samples):
    return taubr.solve(content, sum(taubr.fill(content, events, name) for name, events in samples.items()))


def window(selections, seen):
    """The signal is flat in x from 0 to 1."""
    content = config(search(0, 0), efficiency=None, data=None, backgrounds=None, selections=selections)
    content["modes"]["rare"]["truth"] = "true"
    return solved(content, mc={"x": np.linspace(0, 1, 100_000, endpoint=False)}, data={"x": np.array(seen)})


def test_a_sparse_selection_within_another_is_made_exclusive():
    seen = [0.1, 0.2, 0.5, 0.7, 5]
    nested = window({"loose": "x < 0.8", "tight": "x < 0.6", "tightest": "x < 0.3"}, seen)
    exclusive = window({"a": "x < 0.3", "b": "0.3 <= x < 0.6", "c": "0.6 <= x < 0.8"}, seen)
    assert nested["rare"].value == pytest.approx(4 / 0.8e8, rel=1e-3)
    assert nested.limits["rare"].cls == pytest.approx(exclusive.limits["rare"].cls, rel=2e-3)
    assert nested.limits["rare"].feldman_cousins == pytest.approx(np.array([1.47, 8.60]) / 0.8e8, rel=0.01)


def test_sparse_selections_that_overlap_in_part_are_refused():
    with pytest.raises(taubr.TaubrError, match=r"'a', 'b' shares events .* Make the selections exclusive"):
        window({"a": "x < 0.7", "b": "0.2 < x < 0.9"}, [0.1, 0.3, 0.5])


@pytest.mark.parametrize("fit", ["least_squares", "likelihood"])
def test_selections_that_are_empty_by_chance_all_count(fit):
    result = taubr.run(counted([[0.4], [0.001], [0.001], [0.001]], [400, 0, 0, 0], 1e4, fit=fit))
    assert (result["m0"].value, result.redundant_selections) == (pytest.approx(0.04 / 0.403), ())


def test_nothing_jumps_as_a_selection_fills():
    """Against the plain sqrt(n), each edge moves smoothly from 1 event to 3,000."""
    seen, edges = np.unique(np.geomspace(1, 3000, 36).round()), []
    for count in seen:
        result = taubr.run(counted([[0.5]], [count], 1e6, fit="likelihood", systematics={"s": {"relative": 0.02}}))
        edges.append((np.array(result.intervals["m0"]) - result["m0"].value) / result["m0"].error)
        assert 0.5e6 * result["m0"].error == pytest.approx(np.hypot(count**0.5, 0.02 * count), rel=1e-3)
    assert np.abs(np.diff(np.array(edges)[seen >= 8], axis=0)).max() < 0.13
    assert edges[-1] == pytest.approx([-1, 1], abs=0.025)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (
            counted([[0.5], [0]], [3, 2], 1e4, fit="likelihood"),
            "fit failed: the data have events in the selection 's1'",
        ),
        (counted([[0.5, 0.5], [0.2, 0.2]], [3, 2], 1e4, fit="likelihood"), "cannot be told apart"),
        (counted([[0.5]], [0], 1e4), "set `fit: likelihood`"),
        (search(1, 1, fit="least_squares"), "modes.rare.limit: needs the likelihood"),
        (search(1, 1, correlations="none"), "always has the full correlations"),
        (search(1, 1, level=90), "modes.rare.limit: must be less than or equal to 0.999"),
        (config(modes__d__limit=0.9), "modes.d.limit: has no meaning beside `fixed`"),
        (search(1, 1, periods={"a": {"fit": "likelihood"}}), "is the same for all periods"),
    ],
)
def test_refusals(content, words):
    assert words in refusal(content)


def test_a_prediction_too_wide_for_an_interval_is_refused():
    content = counted([[0.5]], [1500], 1e4, fit="likelihood", efficiency={"values": [[0.5]], "errors": [[100]]})
    assert "uncertain by many times its size" in refusal(content)


def test_a_fit_that_fails_repeats_the_warning_that_may_explain_it():
    content = counted([[1.5], [0]], [3, 2], 1e4, fit="likelihood")
    assert "This may be why: some efficiencies of 'm0' exceed 1" in refusal(content)


def test_a_fraction_of_an_event_under_sample_has_the_error_of_one():
    content = counted([[1]], [1], 1, normalisation="sample", fit="likelihood")
    content |= {"backgrounds": {"b": {"counts": {"s0": {"value": 0.9, "error": 0}}, "total": 0.9}}}
    content["data"]["total"] = 1000
    result = taubr.run(content)["m0"]
    assert (result.value, result.error) == pytest.approx([0.1e-3, np.sqrt(1 + 0.9) * 1e-3], rel=0.01)


def test_the_default_fit_names_the_remedy_for_few_events():
    assert has_warning(taubr.run(counted([[0.5]], [4], 1e4)), "few events in the data", "`fit: likelihood`")


def test_an_efficiency_that_may_be_zero_gives_no_limit():
    result = taubr.run(
        search(200, 190, systematics={"s": {"relative": 0.9}}, efficiency={"values": [[1]], "errors": [[0.9]]})
    )
    assert result.limits["rare"].cls > 50 * result["rare"].error
    taubr.save(result, "results")
    assert taubr.load("results").limits == result.limits


def test_two_periods_are_one_experiment_of_their_size():
    halves = {name: {"data": {"counts": {"window": seen}}} for name, seen in (("a", 1), ("b", 2))}
    result = taubr.run(search(0, 0.5, periods=halves, normalisation={"decays": 0.5e8}))
    assert result.limits["rare"].feldman_cousins == pytest.approx([0.10e-8, 6.42e-8], abs=0.03e-8)
    assert [part["branching_ratios"][0] for part in result.periods.values()] == pytest.approx([1e-8, 3e-8], rel=1e-3)
    assert (result.compatibility["chi2"], result.warnings) == (pytest.approx(1 / 3, abs=0.01), ())


def test_expected_data_give_the_sensitivity():
    content, counts, _ = rare.experiment(0, 1)
    observed, expected = taubr.solve(content, counts), taubr.solve(content | {"data": {"expected": 1e4}}, counts)
    limit = expected.limits["rare"]
    assert (expected["rare"].value, limit.significance, limit.cls) == (0, 0, limit.cls_expected[2])
    assert limit.cls_expected == pytest.approx(observed.limits["rare"].cls_expected, rel=0.02)
    assert limit.feldman_cousins == pytest.approx((0, limit.cls), rel=0.35)
    assert "Expected limits" in repr(expected)


@pytest.mark.slow
def test_a_poor_fit_is_told_from_a_sparse_one():
    rng, shape = np.random.default_rng(0), np.geomspace(0.002, 0.06, 40)
    p_values = [
        taubr.run(
            counted(
                shape[:, None], rng.poisson(60 * shape), 1e4, fit="likelihood", systematics={"s": {"relative": 0.05}}
            )
        ).p_value
        for _ in range(60)
    ]
    assert 0.38 < np.mean(p_values) < 0.62
    assert min(p_values) > 1e-3
    assert has_warning(
        taubr.run(counted(shape[:, None], rng.poisson(60 * shape[::-1]), 1e4, fit="likelihood")), "disagree"
    )


def test_six_modes_in_400_bins():
    ratios = np.array([0.1, 0.2, 0.15, 0.25, 0.2, 0.1])
    content = config(
        CONFIG,
        modes={f"m{j}": f"mode == {j}" for j in range(6)},
        selections={"x": {"of": "x", "bins": {"count": 400, "low": -1, "high": 6}}},
        fit="likelihood",
        mc__weight=None,
    )
    result = solved(content, mc=simulate(1, 60_000, ratios[::-1], taus=2), data=simulate(2, 2000, ratios, taus=2))
    assert (np.abs(result.branching_ratios - ratios) < 3 * result.errors).all()
    assert (len(result.selections), result.warnings) == (400, ())
    assert np.ptp(list(result.intervals.values()), axis=1) == pytest.approx(2 * result.errors, rel=0.06)


def edges_in_events(content, counts=None):
    """The intervals of a `search`, of shape (levels, 2)."""
    counts = taubr.count(content) if counts is None else counts
    return 1e8 * np.array(rare.intervals(content, counts))


def exact_coverage(edges, signals, probabilities):
    """The coverage, of shape (signals, levels), as a sum over outcomes. So it has no statistical error.

    `edges` has the shape (outcomes, levels, 2), and `probabilities` the shape (signals, outcomes).
    """
    assert probabilities.sum(axis=1).min() > 0.99  # an outcome that is left out counts as not covering
    truth = signals[:, None, None]
    is_covered = (edges[..., 0] <= truth) & (truth <= edges[..., 1])
    return np.einsum("so,sol->sl", probabilities, is_covered)


@pytest.mark.slow
def test_the_intervals_cover_every_signal_on_a_known_background():
    seen, signals = np.arange(45), np.linspace(0, 20, 401)
    edges = np.array([edges_in_events(search(count, 2.5)) for count in seen])
    probabilities = stats.poisson.pmf(seen, signals[:, None] + 2.5)
    # The coverage jumps at each edge, and the edges are interpolated on a grid, so they get 0.02 events of slack.
    coverage = exact_coverage(edges + np.array([-0.02, 0.02]), signals, probabilities)
    assert (coverage.min(axis=0) > np.array(rare.LEVELS) - 0.002).all()
    assert (coverage.mean(axis=0) < np.add(rare.LEVELS, [0.045, 0.025])).all()  # whole counts make them cover more


@pytest.mark.slow
def test_the_intervals_cover_every_signal_on_a_background_of_three_mc_events():
    """The background of 1.5 events is known only from a sample of twice the size, which fluctuates too."""
    signals = np.linspace(0, 6, 121)
    edges, probabilities = [], []
    for seen, simulated in itertools.product(range(19), range(10)):
        probability = stats.poisson.pmf(seen, signals + 1.5) * stats.poisson.pmf(simulated, 3)
        if probability.max() > 3e-4:
            content = search(seen, 0, selections={"window": "x == 0"}, backgrounds={"fakes": {"scale": 0.5}})
            counts = taubr.fill(content, {"x": np.repeat([0, 1], [simulated, 50])}, "backgrounds.fakes")
            edges.append(edges_in_events(content, counts))
            probabilities.append(probability)
    coverage = exact_coverage(np.array(edges), signals, np.transpose(probabilities))
    assert (coverage.min(axis=0) > rare.LEVELS).all()
    assert (coverage.mean(axis=0) < np.add(rare.LEVELS, [0.085, 0.045])).all()


@pytest.mark.slow
def test_asymptotic_intervals_cover_at_their_level():
    """The true background and efficiency scatter about their given values, by their errors."""
    seen, signals = np.arange(15, 125), np.linspace(30, 55, 251)
    background, systematics = {"value": 20, "error": 4}, {"efficiency": {"relative": 0.05}}
    edges = np.array([edges_in_events(search(count, background, systematics=systematics)) for count in seen])

    normals, weights = np.polynomial.hermite_e.hermegauss(21)
    means = signals[:, None] + 20 + np.outer(np.hypot(4, 0.05 * signals), normals)  # (signals, normals)
    probabilities = stats.poisson.pmf(seen[:, None], means[:, None]) @ weights / weights.sum()
    coverage = exact_coverage(edges, signals, probabilities)
    assert coverage.mean(axis=0) == pytest.approx(rare.LEVELS, abs=0.004)
    assert (np.abs(coverage - rare.LEVELS) < [0.03, 0.015]).all()  # it swings, as the counts are whole


def test_the_intervals_whose_coverage_is_measured_are_the_results():
    content, counts, true_ratio = rare.experiment(0, 2)
    result = taubr.solve(content, counts)
    of_result = [result.intervals["rare"], result.limits["rare"].feldman_cousins]
    np.testing.assert_allclose(rare.intervals(content, counts), of_result, rtol=1e-9)
    assert rare.covers(0, 2, "one bin") == [low <= true_ratio <= high for low, high in of_result]


def spectrum(bins, fakes, data, scale):
    """A peak on a flat background. `fakes` and `data` are the weights of their events."""
    rng = np.random.default_rng(5)
    content = config(
        search(0, 0), efficiency=None, data={"weight": "w"}, backgrounds={"fakes": {"scale": scale, "weight": "w"}}
    )
    content |= {"selections": {"x": {"of": "x", "bins": {"count": bins, "low": 0, "high": 10}}}}
    content["modes"]["rare"]["truth"] = "true"
    fakes, data = ({"x": rng.uniform(0, 10, len(w)), "w": np.array(w, float)} for w in (fakes, data))
    return solved(content, mc={"x": rng.normal(5, 0.6, 20_000)}, data=data, **{"backgrounds.fakes": fakes})


@pytest.mark.slow
def test_gaps_in_a_thin_background_make_no_signal():
    limit = spectrum(50, np.ones(40), np.ones(10), 0.25).limits["rare"]
    assert (limit.feldman_cousins[0], limit.significance < 1.3) == (0, True)
    assert limit.cls_expected[0] <= limit.cls <= limit.cls_expected[-1]


@pytest.mark.slow
def test_a_signed_background_keeps_its_empty_sidebands():
    result = spectrum(40, np.resize([1, 1, -1], 60), np.ones(10), "free")
    left_out = np.isin(result.selections, result.redundant_selections)
    assert (left_out.any(), result.background_counts["fakes"][left_out].any(), result.warnings) == (True, False, ())


def test_few_signed_data_are_refused():
    with pytest.raises(taubr.TaubrError, match="negative weights"):
        spectrum(10, np.ones(1000), [-0.01, *[1] * 9], 0.01)


def test_the_sensitivity_to_one_rare_mode_does_not_follow_the_data_through_another():
    matrix, modes = [[0.5, 0.05], [0.05, 0.5]], {"m0": {"limit": 0.9}, "m1": {}}
    limit = taubr.run(counted(matrix, [3, 0], 2000, modes=modes)).limits["m0"]
    assert limit.cls_expected[2] == pytest.approx(np.log(10) / 1100, rel=0.01)
