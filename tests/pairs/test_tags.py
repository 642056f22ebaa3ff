"""Tags and vetoes against generated truth."""

import numpy as np
import pytest
from scipy import stats

import taubr

import tagged
from support import assert_covariance, assert_standard_normal, cli, config, has_warning, part, saved, write
from tagged import LEPTON_TAG, SIMULATED, STUDIES, TRUE, VETO, analysis, simulate, solved


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_pulls(name):
    (pulls, warned), (plain_pulls, plain_warned) = tagged.outcomes(name, 200)
    assert_standard_normal(pulls)
    assert warned.mean() <= 0.02
    if name == "no event-level cut":
        assert plain_warned.mean() <= 0.02
        assert np.abs(pulls - plain_pulls).max() < 0.7
    else:
        assert np.abs(plain_pulls.mean(axis=0)).max() > 2
        assert plain_warned.mean() >= 0.98


@pytest.mark.parametrize("last", ["mode == 3", "rest"])
def test_the_error_of_fixed_tag_modes_passes_to_the_signal(last):
    content, pairs, samples = analysis(1, preselection="other(mode) <= 1", fixed=True)
    result = solved(config(content | pairs, modes__three=last), samples)
    # Feed from the tag modes adds to this, so it is left out here.
    pure = config(content | pairs, modes__three=last, selections={"pi": "mode == 2", "three": "mode == 3"})
    exact = solved(pure, samples)
    np.testing.assert_allclose(
        (exact.shifts["fixed:e"] + exact.shifts["fixed:mu"]) / exact.branching_ratios, -0.01, rtol=0.03
    )
    assert ((result.shifts["fixed:e"] + result.shifts["fixed:mu"]) / result.branching_ratios < -0.01).all()


def test_a_double_tag_goes_as_the_square():
    content, pairs, samples = analysis(1, selections={"ee": "mode == 0 and other(mode) == 0"})
    result = solved(config(content | pairs, modes={"e": "mode == 0"}, normalisation={"decays": 30_000}), samples)
    events = ((samples["data"]["mode0"] == 0) & (samples["data"]["mode1"] == 0)).sum()
    assert result["e"].value == pytest.approx(np.sqrt(events / 15_000))
    assert result["e"].error == pytest.approx(result["e"].value / 2 / np.sqrt(events))
    assert result.efficiency.item() == pytest.approx(result["e"].value)


def vetoed_electrons(decays):
    """N B (1 - B) electrons are left."""
    content, pairs, samples = analysis(1, selections={"e": "mode == 0 and other(mode) != 0"})
    return solved(config(content | pairs, modes={"e": "mode == 0"}, normalisation={"decays": decays}), samples)


def test_a_second_physical_solution_is_named():
    result = vetoed_electrons(30_000)
    assert abs(result["e"].value - TRUE[0]) < 3 * result["e"].error
    assert has_warning(result, "second solution", f"{1 - result['e'].value:.4g}")


def test_counts_that_no_ratio_gives_are_refused():
    with pytest.raises(taubr.TaubrError, match="does not converge"):
        vetoed_electrons(20_000)


@pytest.mark.slow
@pytest.mark.parametrize("normalisation", ["sample", "unitarity", {"decays": 30_000}])
def test_other_taus_of_no_mode(normalisation):
    """Under unitarity the ratios are shares of their sum, and the other decays are taken to be as in the MC."""
    found, true = [], np.array([0.26, 0.14, 0.36, 0.24])
    selections = {"e": "mode == 0 and seen == 0", "mu": "mode == 1 and seen == 1"}
    for seed in range(100):
        content, pairs, samples = analysis(seed, VETO, selections, normalisation)
        rng = np.random.default_rng([seed, 1])
        samples["data"] = simulate(rng, rng.poisson(15_000), true)
        result = solved(config(content | pairs, modes__pi=None, modes__three=None), samples)
        found.append(
            (result.branching_ratios - true[:2] / (0.4 if normalisation == "unitarity" else 1)) / result.errors
        )
    assert_standard_normal(np.array(found))


def test_a_skim_without_generated_lacks_pairs():
    content, pairs, samples = analysis(1, preselection="other(mode) <= 1")
    samples["mc"] = part(samples["mc"], (samples["mc"]["mode0"] <= 1) | (samples["mc"]["mode1"] <= 1))
    assert has_warning(solved(content | pairs, samples), "'pi', 'three'", "no MC", "`generated`")


def test_generated_numbers_that_are_not_of_independent_decays():
    content, pairs, samples = analysis(1)
    samples["mc"]["mode1"], samples["mc"]["seen1"] = samples["mc"]["mode0"], samples["mc"]["seen0"]
    for mode, share in zip(content["modes"].values(), SIMULATED, strict=True):
        mode["generated"] = 45_000 * share
    assert has_warning(solved(content | pairs, samples), "two independent decays")
    assert not has_warning(solved(content, samples), "other tau decays")


@pytest.mark.parametrize(
    "study", ["lepton tag, the tag modes fixed", "like-lepton veto, sample", "double tags, luminosity"]
)
@pytest.mark.parametrize("correlations", ["full", "none"])
def test_toys(study, correlations):
    content, pairs, samples = analysis(1, **STUDIES[study])
    content = config(content | pairs, correlations=correlations, systematics={"s": {"relative": 0.01, "modes": "pi"}})
    counts = sum(taubr.fill(content, events, name) for name, events in samples.items())
    result = taubr.solve(content, counts, toys=50_000)
    assert result.toys.failed == 0
    assert_covariance(result.toys.covariance, result.covariance, 0.03)


def test_a_systematics_shift_is_that_of_the_varied_config():
    content, pairs, samples = analysis(1, LEPTON_TAG)
    nominal, weight = solved(content | pairs, samples), "w * (other(seen) == 0 ? 1.05 : 1)"
    for systematic, by_hand in [
        ({"up": {"weight": weight}}, {"mc__weight": weight}),
        ({"relative": 0.02, "modes": "pi"}, {"mc__scale_factor": "mode == 2 ? 1.02 : 1"}),
    ]:
        shift = solved(config(content | pairs, **by_hand), samples).branching_ratios - nominal.branching_ratios
        found = solved(config(content | pairs, systematics={"s": systematic}), samples).shifts["systematic:s"]
        assert np.abs(shift).max() > 1e-4
        np.testing.assert_allclose(found, shift, atol=1e-10)


def test_expected_data_have_the_errors_of_real_data():
    content, pairs, _ = analysis(1, LEPTON_TAG, normalisation={"decays": 1e6})
    mc, data = (simulate(np.random.default_rng(seed), 500_000, SIMULATED) for seed in (5, 6))
    real = solved(content | pairs, {"mc": mc, "data": data})
    expected = solved(content | pairs | {"data": {"expected": 1e6}}, {"mc": mc})
    assert_covariance(expected.covariance_sources["data_stat"], real.covariance_sources["data_stat"], 0.03)
    np.testing.assert_allclose(expected.branching_ratios, SIMULATED, atol=0.01)


@pytest.mark.parametrize(("preselection", "normalisation"), [("other(seen) == 0", None), (VETO, "sample")])
def test_closure_fails_without_pairs_and_passes_with_them(preselection, normalisation):
    content, pairs, _ = analysis(1, preselection, normalisation=normalisation)
    write("mc.root", simulate(np.random.default_rng(1), 200_000, SIMULATED), basket=50_000)
    content["mc"]["files"] = "mc.root"
    assert "FAILED" in cli("closure", saved(content), "--strict", status=3).stdout
    assert "passed" in cli("closure", saved(content | pairs), "--strict").stdout


@pytest.mark.slow
@pytest.mark.parametrize("skimmed", [False, True])
def test_closure_has_uniform_p_values(skimmed):
    chances = []
    for seed in range(60):
        content, pairs, samples = analysis(
            seed, **STUDIES["three-prong tag, skimmed one-candidate rows" if skimmed else "lepton tag, luminosity"]
        )
        write("mc.root", samples["mc"], basket=50_000)
        outcome = taubr.closure(config(content | pairs, mc__files="mc.root"), cache=False, seed=seed)
        chances.append([case.p_value for case in outcome.cases])
    assert all(stats.kstest(column, "uniform").pvalue > 0.003 for column in np.transpose(chances))
