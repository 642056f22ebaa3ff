import numpy as np
import pytest
from scipy import stats

import taubr

from support import NUMBERS, assert_covariance, assert_same, config, has_warning, refusal, simulate, write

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
