import awkward as ak
import numpy as np
import pytest
from scipy import stats

import taubr

from support import CONFIG, NUMBERS, assert_covariance, cli, config, has_warning, part, saved, simulate, write

NEAR_SINGULAR = config(
    NUMBERS,
    efficiency={"values": [[0.4, 0.5], [0.4, 0.6]], "errors": [[0.004, 0.005], [0.004, 0.006]]},
    fractions__values=[0.32, 0.36],
)


@pytest.mark.slow
@pytest.mark.parametrize("normalisation", ["sample", "unitarity", {"decays": {"value": 5800, "error": 60}}])
@pytest.mark.parametrize(
    "changes", [{}, {"selections__extra": "x > 2"}, {"correlations": "none"}], ids=["square", "fit", "none"]
)
@pytest.mark.usefixtures("samples")
def test_toys_reproduce_the_analytic_covariance(normalisation, changes):
    background = {"fakes": {"files": "fakes.root", "scale": {"value": 0.2, "error": 0.05}}}
    content = config(
        normalisation=normalisation,
        backgrounds=background,
        systematics={"s": {"relative": 0.02, "modes": "a"}},
        **changes,
    )
    result = taubr.run(content, toys=100_000)
    assert_covariance(result.toys.covariance, result.covariance, 0.02)
    np.testing.assert_allclose(result.toys.bias / result.errors, 0, atol=0.03)
    pulls = (result.toys.interval_68.T - result.branching_ratios) / result.errors
    np.testing.assert_allclose(pulls, [[-1] * 3, [1] * 3], atol=0.05)


def test_quantiles_of_a_reciprocal():
    numbers = {"efficiency": {"values": [[0.5]], "errors": [[0.1]]}, "fractions": {"values": [0.2], "errors": [0]}}
    toys = taubr.run({"modes": ["a"], "selections": ["s"], **numbers}, toys=200_000).toys
    np.testing.assert_allclose(toys.interval_68[0], [0.2 / 0.6, 0.2 / 0.4], rtol=0.005)
    np.testing.assert_allclose(toys.interval_95[0], [0.2 / 0.696, 0.2 / 0.304], rtol=0.01)


def test_toys_run_by_themselves_near_a_singular_matrix():
    assert taubr.run(NUMBERS).toys is None
    result = taubr.run(NEAR_SINGULAR)
    assert not result.reliable
    assert has_warning(result, "det/sigma is 9.05", "intervals")
    assert "68% interval" in cli("run", saved(NEAR_SINGULAR), "--no-report", "--strict", status=3).stdout


def test_toys_are_seeded():
    first, again, other = (
        cli("toys", saved(NUMBERS), "-n", 500, "--seed", seed).stdout.split("seed")[1][2:] for seed in (1, 1, 2)
    )
    assert first == again != other


@pytest.mark.slow
@pytest.mark.parametrize("skimmed", [False, True])
def test_closure_has_uniform_p_values(skimmed):
    chances = []
    for seed in range(60):
        mc = simulate(seed, 3000, taus=2)
        content = config(mc__weight=None, normalisation={"decays": 1})
        if skimmed:
            generated = np.bincount(ak.flatten(mc["mode"])).tolist()
            content["modes"] = {
                name: {"truth": f"mode == {code}", "generated": generated[code]} for code, name in enumerate("abcd")
            }
            content["modes"]["d"]["fixed"] = 0.1
            mc = part(mc, ak.all(mc["p"] > 1, axis=1))
        write("mc.root", mc, basket=3000)
        chances.append([case.p_value for case in taubr.closure(content, cache=False, seed=seed).cases])
    assert all(stats.kstest(column, "uniform").pvalue > 0.003 for column in np.transpose(chances))


@pytest.mark.usefixtures("samples")
def test_closure_fails_when_the_efficiencies_are_wrong():
    wrong = {"shifted": {"up": {"replace": {"x": "x + 0.25"}}}, "scaled": {"relative": 0.2, "selections": "middle"}}
    path = saved(config(systematics=wrong, data=None))
    assert "passed" in cli("closure", path, "--strict").stdout
    for name in wrong:
        assert "FAILED" in cli("closure", path, "--distort", name, "--strict", status=3).stdout


@pytest.mark.usefixtures("samples")
def test_closure_reweights_and_counts_degrees_of_freedom():
    plain, reweighted = taubr.closure(config(normalisation="unitarity")).cases
    assert (plain.ndf, taubr.closure(CONFIG).cases[0].ndf) == (2, 3)
    assert reweighted.truth[0] / reweighted.truth[1] == pytest.approx(plain.truth[0] / plain.truth[1] * 1.3 / 0.7)
    assert "needs ntuples" in cli("closure", saved(NUMBERS), status=2).stderr


@pytest.mark.usefixtures("small_tasks")
def test_closure_splits_by_event():
    # Each event holds one candidate twice. Were the twins ever parted, the halves would agree too well or differ.
    single = {name: ak.to_numpy(ak.flatten(values, axis=None)) for name, values in simulate(1, 3000, taus=1).items()}
    write("mc.root", {name: np.repeat(values, 2) for name, values in (single | {"id": np.arange(3000)}).items()})
    twins = taubr.closure(config(event_id="id"), jobs=1).cases[0]
    firsts = taubr.closure(config(mc__cut="Entry$ % 2 == 0"), jobs=1).cases[0]
    np.testing.assert_allclose(twins.pulls, firsts.pulls, rtol=1e-8)
