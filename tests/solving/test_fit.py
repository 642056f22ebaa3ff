import hist
import numpy as np
import pytest
from scipy import stats

import taubr

from support import (
    NUMBERS,
    assert_covariance,
    assert_same,
    assert_standard_normal,
    config,
    has_warning,
    refusal,
    simulate,
    write,
)
from tagged import solved

MATRIX = np.array([[0.7, 0.1], [0.1, 0.5], [0.15, 0.3]])
THREE = config(
    NUMBERS,
    selections=["s", "t", "u"],
    efficiency={"values": MATRIX, "errors": 0.02 * MATRIX},
    fractions={"values": [0.33, 0.29, 0.225], "errors": [0.003, 0.004, 0.005]},
)


def test_the_fit_is_generalised_least_squares_with_the_mcs_errors():
    result, fractions = taubr.run(THREE), np.array(THREE["fractions"]["values"])
    weights = np.diag(1 / (np.square(THREE["fractions"]["errors"]) + (0.02 * MATRIX) ** 2 @ result.branching_ratios**2))
    covariance = np.linalg.inv(MATRIX.T @ weights @ MATRIX)
    residuals = fractions - MATRIX @ result.branching_ratios
    np.testing.assert_allclose(result.branching_ratios, covariance @ MATRIX.T @ weights @ fractions, rtol=1e-10)
    assert_covariance(result.covariance, covariance)
    assert (result.chi2, result.ndf) == (pytest.approx(residuals @ weights @ residuals), 1)
    assert result.p_value == pytest.approx(stats.chi2.sf(result.chi2, 1))
    combined = np.einsum("ai,ij,bi,jl->ajbl", result.inverse, (0.02 * MATRIX) ** 2, result.inverse, np.eye(2))
    assert result.determinant.significance == pytest.approx(taubr.stats.determinant(np.eye(2), combined).significance)


@pytest.mark.parametrize("normalisation", ["sample", "unitarity", {"decays": 6000}])
@pytest.mark.parametrize("correlations", ["full", "none"])
@pytest.mark.usefixtures("samples")
def test_redundant_selections_change_nothing(normalisation, correlations):
    exclusive = {"low": "x < 0.5", "middle": "0.5 <= x < 1.5", "high": "x >= 1.5"}
    base = config(selections=exclusive, normalisation=normalisation, correlations=correlations)
    result = taubr.run(
        config(base, selections__union="x < 1.5", selections__again="x < 0.5", selections__empty="x > 99")
    )
    assert (result.redundant_selections, result.ndf) == (("union", "again", "empty"), 0)
    assert_same(result, taubr.run(base))
    assert result.determinant.significance == pytest.approx(taubr.run(base).determinant.significance)


@pytest.mark.parametrize("normalisation", ["sample", "unitarity", {"decays": 6000}])
@pytest.mark.usefixtures("samples")
def test_a_fit_does_not_depend_on_how_the_same_bins_are_combined(normalisation):
    edges = [-9, 0.2, 0.8, 1.5, 2.2, 9]
    bins = {f"bin{k}": f"{edges[k]} <= x < {edges[k + 1]}" for k in range(5)}
    unions = {f"below{k}": f"x < {edges[k + 1]}" for k in range(5)} | {"redundant": "x >= 0.8"}
    first, second = (
        taubr.run(config(selections=selections, normalisation=normalisation)) for selections in (bins, unions)
    )
    assert_same(first, second, 1e-8)
    assert (second.chi2, second.ndf) == (pytest.approx(first.chi2), 2)


@pytest.mark.slow
@pytest.mark.parametrize("normalisation", ["sample", "unitarity", {"decays": 3000}])
def test_chi2_has_its_distribution(normalisation):
    content = config(
        selections__lowest="x < 0", selections__highest="x > 2.2", modes__d__fixed=0.1, normalisation=normalisation
    )
    chances = []
    for seed in range(120):
        data = simulate(2 * seed, np.random.default_rng(seed).poisson(2000), ratios=(0.3, 0.3, 0.3, 0.1))
        counts = taubr.fill(content, simulate(2 * seed + 1, 3000), "mc") + taubr.fill(content, data, "data")
        chances.append(taubr.solve(content, counts).p_value)
    assert stats.kstest(chances, "uniform").pvalue > 0.003


def test_selections_that_disagree():
    assert has_warning(taubr.run(config(THREE, fractions__values=[0.33, 0.29, 0.3])), "disagree")
    assert "contradict" in refusal(config(THREE, efficiency__errors=0 * MATRIX, fractions__errors=[0, 0, 0]))


@pytest.mark.usefixtures("samples")
def test_inputs_that_break_a_redundancy():
    base = config(selections__again="x < 0.6", normalisation="unitarity")
    assert has_warning(
        taubr.run(config(base, systematics={"s": {"relative": 0.1, "selections": "again"}})), "their order"
    )
    assert has_warning(
        taubr.run(config(base, backgrounds={"b": {"counts": {"again": 30}}})), "backgrounds.b", "'again'"
    )


def test_expected_data_have_the_errors_of_real_data_of_that_size():
    write("mc.root", simulate(1, 40_000, taus=2))
    write("data.root", simulate(2, 20_000, taus=2))
    write("fakes.root", simulate(3, 20_000, taus=2))
    for changes in (
        {},
        {"normalisation": {"decays": 40_000}},
        {"selections__extra": "x > 2"},
        {"normalisation": "unitarity"},
    ):
        real, expected = taubr.run(config(**changes)), taubr.run(config(data={"expected": 40_000}, **changes))
        assert_covariance(expected.covariance_sources["data_stat"], real.covariance_sources["data_stat"], 0.04)
        np.testing.assert_allclose(expected.branching_ratios, [0.4, 0.3, 0.2], atol=0.008)
        assert expected.chi2 < 1e-12
    write("data.root", simulate(2, 30_000, taus=2))
    background = {"fakes": {"files": "fakes.root", "weight": "w", "scale": 0.625}}
    real, expected = (
        taubr.run(config(backgrounds=background, data=data)) for data in ({"files": "data.root"}, {"expected": 40_000})
    )
    assert_covariance(expected.covariance_sources["data_stat"], real.covariance_sources["data_stat"], 0.05)
    assert "Make them agree" in refusal(config(data={"expected": 10}, normalisation={"decays": 20}))


def test_expected_data_are_poisson_even_where_weights_follow_the_selections():
    write("mc.root", simulate(1, 5000, taus=1))
    result = taubr.run(config(data={"expected": 1e5}, normalisation={"decays": 1e5}, mc__weight="x < 0 ? 3 : 1"))
    np.testing.assert_allclose(np.diag(result.fractions_covariance), result.fractions / 1e5)


@pytest.mark.parametrize("source", ["histogram", "events", "events and MC"])
def test_bins_of_few_events_give_the_likelihoods_answer(source):
    """For one mode in exclusive bins, that is sum(n) / (N sum(eps))."""
    rng, bins = np.random.default_rng(1), 60
    counts, selected = rng.poisson(5, bins), rng.multinomial(300_000, [0.5 / bins] * bins + [0.5])
    content = {
        "modes": ["a"],
        "selections": {f"s{k}": f"x == {k}" for k in range(bins)},
        "normalisation": {"decays": 3000},
        "efficiency": {"selected": selected[:-1, None], "generated": [300_000]},
    }
    data = {"x": np.repeat(np.arange(bins), counts)}
    if source == "histogram":
        histogram = hist.Hist.new.Regular(bins, 0, bins).Double().fill(data["x"])
        result = taubr.solve(content, taubr.from_histograms(content, data=histogram))
    elif source == "events":
        result = solved(content, {"data": data})
    else:
        mc = {"x": np.repeat(np.arange(bins + 1), selected)}
        result = solved(config(content, efficiency=None, modes={"a": "x >= 0"}), {"mc": mc, "data": data})
    assert result["a"].value == pytest.approx(counts.sum() / 3000 / (1 - selected[-1] / 300_000), rel=1e-8)
    assert not has_warning(result, "disagree")


@pytest.mark.parametrize(("mc", "data"), [([5000, 50, 4950], [200, 0]), ([5000, 0, 5000], [199, 1])])
def test_a_selection_that_is_empty_in_the_data_or_the_mc(mc, data):
    content = {
        "modes": {"a": "x >= 0"},
        "selections": {"main": "x == 0", "tail": "x == 1"},
        "normalisation": {"decays": 2000},
    }
    result = solved(content, {"mc": {"x": np.repeat([0, 1, 9], mc)}, "data": {"x": np.repeat([0, 1], data)}})
    assert result["a"].value == pytest.approx(200 / 2000 / (1 - mc[2] / 10_000), rel=0.006)
    assert result["a"].error == pytest.approx(0.014, abs=0.0003)
    assert result.warnings == ()


@pytest.mark.slow
def test_nested_selections_that_differ_by_two_events():
    content = {
        "modes": {"one": "mode == 0", "three": "mode == 1"},
        "selections": {"one": "tracks == 1", "three": "tracks == 3", "several": "tracks >= 2"},
        "normalisation": {"decays": 5000},
    }

    def events(rng, size):
        mode, luck = rng.random(size) < 0.15, rng.random(size)
        return {"mode": mode, "tracks": np.select([luck > 0.8, ~mode, luck < 0.0027], [0, 1, 2], 3)}

    rngs = map(np.random.default_rng, range(200))
    results = [solved(content, {"mc": events(rng, 100_000), "data": events(rng, rng.poisson(5000))}) for rng in rngs]
    assert_standard_normal(np.array([(result.branching_ratios - [0.85, 0.15]) / result.errors for result in results]))
    assert np.mean([bool(result.warnings) for result in results]) < 0.025


@pytest.mark.slow
@pytest.mark.parametrize("source", ["scale", "systematic"])
def test_chi2_allows_for_scales_and_systematics(source):
    matrix, chances = np.array([[0.4, 0], [0, 0.8], [0.4, 0]]), []
    for rng in map(np.random.default_rng, range(150)):
        mean, off = 1e5 * matrix @ [0.4, 0.6], rng.normal()
        content = config(
            THREE, fractions=None, efficiency={"values": matrix, "errors": 0 * matrix}, normalisation={"decays": 1e5}
        )
        if source == "scale":
            content["backgrounds"] = {"b": {"counts": {"u": 8000}, "scale": {"value": 1, "error": 0.1}}}
        else:
            content["systematics"] = {"s": {"relative": 0.05, "selections": "u"}}
        mean[2] += 8000 + 800 * off if source == "scale" else 0.05 * off * mean[2]
        histogram = hist.Hist.new.Regular(3, 0, 3).Double()
        histogram[...] = rng.poisson(mean)
        chances.append(taubr.solve(content, taubr.from_histograms(content, data=histogram)).p_value)
    assert stats.kstest(chances, "uniform").pvalue > 0.003
