"""Fits over many bins of a small MC: the correction for dilution, and the errors' second-order term."""

import finite_mc
import numpy as np
import pytest
from identities.analysis import Analysis, Folder
from identities.options import Options
from spectra import (
    DATA_DECAYS,
    MC_DECAYS,
    REACH,
    TRUTH,
    binned,
    events,
    filled,
    histograms,
)

import taubr

from support import assert_covariance, assert_same, assert_standard_normal, config, write


def run(keys, **options):
    return taubr.run(keys, jobs=1, cache=False, **options)


def skimmed(seed, **changes):
    """So few decays are selected that the MC's counts are Poisson."""
    return histograms(np.random.default_rng(seed), kept=1e-4, **changes)


def weights(mc, scales):
    """L of least squares for Poisson data and MC, in which each MC event of mode j stands for scales[j] in the data."""
    weighted = mc / (mc @ (scales + scales**2))[:, None]
    return np.linalg.solve(weighted.T @ mc, weighted.T)


def by_hand(keys):
    """Return plain least squares, and the fit in which each MC event has the weights of the MC without it."""
    mc, data = keys["efficiency"]["selected"].astype(float), np.array(keys["data"]["counts"]["x"])
    plain = np.ones(2)
    for _ in range(50):
        plain = weights(mc, plain) @ data
    matrix = np.zeros((2, 2))
    for cell in np.ndindex(mc.shape):
        without = mc.copy()
        without[cell] -= 1
        matrix[:, cell[1]] += mc[cell] * weights(without, plain)[:, cell[0]]
    to_ratios = keys["efficiency"]["generated"][0] / keys["normalisation"]["decays"]
    return plain * to_ratios, np.linalg.solve(matrix, weights(mc, plain) @ data) * to_ratios


@pytest.mark.parametrize("misfit", [0, 0.3])
def test_each_mc_event_is_weighed_as_if_it_were_not_there(misfit):
    """A misfit that no error covers must not feed the correction, as it would in total least squares."""
    keys = skimmed(1)
    ripple = 1 + misfit * (-1) ** np.arange(60)
    keys["data"]["counts"]["x"] = (keys["data"]["counts"]["x"] * ripple).round().tolist()
    result = run(keys)
    plain, expected = by_hand(keys)
    assert plain[1] - expected[1] > 0.8 * result.errors[1]
    # The event also moves inv(A^T inv(V) A). That is worth about one of the 60 bins, and a square problem has it too.
    assert (np.abs(result.branching_ratios - expected) < 3 / 60 * np.abs(plain - expected)).all()


def test_one_mode_is_the_ratio_of_the_sums():
    keys = histograms(np.random.default_rng(2))
    selected = keys["efficiency"]["selected"][:, :1]
    result = run(keys | {"modes": ["a"], "efficiency": {"selected": selected, "generated": [2000]}})
    expected = sum(keys["data"]["counts"]["x"]) / DATA_DECAYS / (selected.sum() / 2000)
    assert result["a"].value == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("fit", ["least_squares", "likelihood"])
def test_data_that_are_the_mc_itself_are_met_exactly_and_have_the_errors_of_real_ones(fit):
    keys = skimmed(3, fit=fit, distance=0.5, mc_decays=8000, systematics={"s": {"relative": 0.02}})
    mc = keys["efficiency"]["selected"]
    scales = TRUTH * DATA_DECAYS / 4000
    result = run(config(keys, data__counts={"x": (mc @ scales).tolist()}))
    np.testing.assert_allclose(result.branching_ratios, TRUTH, rtol=1e-4)
    np.testing.assert_allclose(result.shifts["systematic:s"], -0.02 * TRUTH, rtol=0.03)

    first_order = weights(mc, scales) ** 2 @ mc @ (scales + scales**2) * (TRUTH / scales) ** 2
    statistical = np.diag(result.covariance_sources["data_stat"] + result.covariance_sources["mc_stat"])
    assert (statistical > 1.3 * first_order).all()
    of_data = weights(mc, scales) ** 2 @ mc @ scales * (TRUTH / scales) ** 2
    np.testing.assert_allclose(np.diag(result.covariance_sources["data_stat"]), of_data, rtol=0.02)
    np.testing.assert_allclose(result.errors_independent, result.errors, rtol=0.02)


@pytest.mark.parametrize("keys", [{}, {"fit": "likelihood"}])
def test_toys_have_the_second_order_term(keys):
    result = run(skimmed(4, **keys, distance=0.5, mc_decays=8000), toys=3000)
    half_widths = np.diff(result.toys.interval_68, axis=1)[:, 0] / 2
    np.testing.assert_allclose(half_widths, result.errors, rtol=0.06)


def test_the_likelihoods_interval_has_the_second_order_term():
    result = run(skimmed(4, fit="likelihood", distance=0.5, mc_decays=8000))
    low, high = result.intervals["b"]
    assert (high - low) / 2 == pytest.approx(result["b"].error, rel=0.08)


@pytest.mark.parametrize("normalisation", ["sample", {"decays": DATA_DECAYS}])
def test_cumulative_cuts_give_what_their_bins_give(normalisation):
    edges = np.linspace(-REACH, REACH, 31)
    bins = {f"s{i}": f"{edges[i]} <= x < {edges[i + 1]}" for i in range(30)}
    cuts = {f"s{i}": f"{edges[0]} <= x < {edges[i + 1]}" for i in range(30)}
    results = []
    for selections in (bins, cuts):
        keys = binned(selections=selections, normalisation=normalisation)
        results.append(taubr.solve(keys, filled(keys, np.random.default_rng(5), mc_decays=2000)))
    assert_same(*results, tolerance=1e-6)
    assert results[0].chi2 == pytest.approx(results[1].chi2)


def two_periods(keys):
    """Return the config with its data in two equal periods, which have the same MC."""
    periods = {name: {"data": {"files": "data.root", "cut": f"Entry$ % 2 == {half}"}} for half, name in enumerate("xy")}
    return config(keys, data=None, periods=periods, normalisation={"decays": DATA_DECAYS / 2})


def written(rng, bins):
    write("mc.root", events(rng, MC_DECAYS, 0.5), basket=10**6)
    write("data.root", events(rng, DATA_DECAYS, TRUTH[1]), basket=10**6)
    return binned(bins, mc={"files": "mc.root"}, data={"files": "data.root"})


def test_periods_that_share_their_mc_are_corrected_as_one_is():
    keys = written(np.random.default_rng(6), bins=60)
    whole, split = run(keys), run(two_periods(keys))
    assert (np.abs(split.branching_ratios - whole.branching_ratios) < 0.1 * whole.errors).all()
    assert_covariance(split.covariance, whole.covariance, 0.1)


def test_periods_that_share_a_thin_signed_mc_show_no_misfit():
    rng = np.random.default_rng(8)
    mc = events(rng, 3_000, 0.5)
    write("mc.root", mc | {"w": rng.choice([1.0, -1.0], len(mc["x"]), p=[0.85, 0.15])}, basket=10**6)
    write("data.root", events(rng, DATA_DECAYS, TRUTH[1]), basket=10**6)
    keys = binned(50, mc={"files": "mc.root", "weight": "w"}, data={"files": "data.root"})
    periods = {f"p{k}": {"data": {"cut": f"Entry$ % 4 == {k}"}} for k in range(4)}
    result = run(keys | {"periods": periods, "normalisation": {"decays": DATA_DECAYS / 4}})
    assert abs(result.chi2 - result.ndf) < 3 * np.sqrt(2 * result.ndf)


def test_weights_that_are_held_are_not_corrected_for_the_noise_of_other_files():
    """Those files are so large that they give the truth. The nominal correction would show whole."""
    rng = np.random.default_rng(7)
    keys = two_periods(written(rng, bins=100))
    write("other.root", events(rng, 400_000, 0.5), basket=10**6)
    result = run(config(keys, systematics={"s": {"up": {"files": "other.root"}, "profile": False}}))
    np.testing.assert_allclose(result.branching_ratios + result.shifts["systematic:s"], TRUTH, atol=0.03)


def test_rounding_does_not_share_out_the_second_order_term(tmp_path):
    """Under `correlations: none` the data give N no error. Two layouts differ in what rounding leaves of it."""
    options = Options(
        seed=386,
        layout="rows",
        mc="own files",
        other_decays="unselected",
        partner_cut="tag",
        pairs=True,
        selections="binned",
        normalisation="sample",
        backgrounds="scale",
        periods="cuts",
        systematics=("preselection_scale_factor",),
        correlations="none",
    )
    analysis = Analysis(options, Folder(tmp_path))
    as_rows = analysis.result().covariance_sources["data_stat"]
    as_sides = analysis.but(layout="sides").result().covariance_sources["data_stat"]
    assert_covariance(as_sides, as_rows, 1e-6)


def test_the_noise_of_a_scale_does_not_pass_for_two_sides_that_go_the_same_way():
    (_, by_likelihood) = finite_mc.experiment(10076)
    assert by_likelihood.remarks == ()


def test_weights_that_jump_between_two_sets_give_a_result():
    """In this weighted MC one bin lies on the threshold of the data's predicted covariance."""
    (outcome, _) = finite_mc.experiment(10057)
    assert outcome.remarks == ()
    assert np.abs(outcome.pulls).max() < 3


def pulls_of(results):
    return np.array([(result.branching_ratios - TRUTH) / result.errors for result in results])


@pytest.mark.slow
def test_the_likelihoods_pulls_with_similar_spectra():
    rng = np.random.default_rng(7)
    results = [run(histograms(rng, fit="likelihood", distance=0.5, mc_decays=8000)) for _ in range(70)]
    assert_standard_normal(pulls_of(results))


@pytest.mark.slow
def test_pulls_with_two_taus_and_pairs():
    """The partner's noise dilutes as much as the candidate's own. Plain least squares has a mean pull of 1.6."""
    rng = np.random.default_rng(8)
    keys = binned(pairs=True, normalisation="sample")
    assert_standard_normal(pulls_of([taubr.solve(keys, filled(keys, rng, taus=2)) for _ in range(25)]))


@pytest.mark.slow
def test_pulls_with_a_noisy_background_of_free_scale():
    """The second spectrum is the background, and the MC of the only mode is ample."""
    rng = np.random.default_rng(9)
    keys = binned(modes={"a": "mode == 0"}, backgrounds={"b": {"scale": "free"}})
    results = []
    for _ in range(25):
        samples = {
            "mc": events(rng, 30_000, 0),
            "backgrounds.b": events(rng, 600, 1),
            "data": events(rng, DATA_DECAYS, TRUTH[1]),
        }
        results.append(taubr.solve(keys, sum(taubr.fill(keys, sample, name) for name, sample in samples.items())))
    assert_standard_normal(np.array([(result["a"].value - TRUTH[0]) / result["a"].error for result in results]))


@pytest.mark.slow
def test_a_cross_check_on_half_of_the_events_has_the_errors_of_both():
    """The half is diluted twice as much as the whole, and has twice its second-order term."""
    rng = np.random.default_rng(10)
    keys = binned(cross_checks={"half": {"preselection": "is_kept"}})
    pulls = []
    for _ in range(30):
        samples = {"mc": events(rng, MC_DECAYS, 0.5), "data": events(rng, DATA_DECAYS, TRUTH[1])}
        for sample in samples.values():
            sample["is_kept"] = rng.random(len(sample["x"])) < 0.5
        counts = sum(taubr.fill(keys, sample, name) for name, sample in samples.items())
        check = taubr.solve(keys, counts).cross_checks["half"]
        pulls.append(np.divide(check["difference"], check["errors"]))
    assert_standard_normal(np.array(pulls))
