"""The exported workspace gives the result's errors and limits in pyhf, or lists why not."""

import re
from pathlib import Path

import numpy as np
import pytest

import taubr

from against_pyhf import Pyhf, analysis, compare, draw_config, draw_design
from support import config, counted, search, write

DECAYS = 1e6


def exported(result):
    """pyhf's fit of a workspace that lists nothing."""
    assert result.workspace["omissions"] == []
    return Pyhf(result.workspace["histfactory"])


def modifiers(result, kind):
    """The names of the modifiers of one kind."""
    samples = [sample for channel in result.workspace["histfactory"]["channels"] for sample in channel["samples"]]
    return {modifier["name"] for sample in samples for modifier in sample["modifiers"] if modifier["type"] == kind}


def listed_numbers(result, quantity):
    """The workspace's and the result's number in the omission about this quantity, and that whole omission."""
    (omission,) = [text for text in result.workspace["omissions"] if text.startswith(quantity)]
    numbers = re.search(r"it gives (\S+), and the result has (\S+?)\.? ", omission)
    return float(numbers[1]), float(numbers[2]), omission


def numbers(values, errors):
    return [{"value": value, "error": error} for value, error in zip(values, errors, strict=True)]


def binned(signal, signal_errors, seen, **changes):
    """A likelihood fit of the mode `a` in the bins of `x`, with given efficiencies."""
    return {
        "fit": "likelihood",
        "modes": ["a"],
        "selections": {"x": {"bins": list(range(len(signal) + 1))}},
        "efficiency": {"values": np.transpose([signal]), "errors": np.transpose([signal_errors])},
        "data": {"counts": {"x": seen}},
        "normalisation": {"decays": DECAYS},
    } | changes


def simulated(selected, generated, seen, **changes):
    """The result for the mode `a`, whose MC has `selected` events in each bin of `x`."""
    x = np.repeat(np.arange(len(selected)) + 0.5, selected)
    mc = {"x": np.append(x, np.full(generated - len(x), -1.0)), "mode": np.zeros(generated, int)}
    content = {
        "fit": "likelihood",
        "modes": {"a": "mode == 0"},
        "selections": {"x": {"of": "x", "bins": list(range(len(selected) + 1))}},
        "data": {"counts": {"x": seen}},
        "normalisation": {"decays": DECAYS},
    } | changes
    return taubr.solve(content, taubr.fill(content, mc, "mc"))


@pytest.mark.parametrize("fit", ["least_squares", "likelihood"])
@pytest.mark.parametrize(("bins", "has_one_gamma_a_bin"), [(2, False), (30, True)])
def test_a_background_keeps_its_error_beside_a_small_ratio(fit, bins, has_one_gamma_a_bin):
    """At a ratio of 1 the signal would be 50 times the background, and would dilute a shared error."""
    each = np.ones(bins)
    backgrounds = {"b": {"counts": {"x": numbers(300 * each, 12 * each)}}}
    result = taubr.run(binned(0.015 * each, 1e-5 * each, 600 * each, backgrounds=backgrounds, fit=fit))
    by_hand = np.sqrt((600 + 12**2) / bins) / (0.015 * DECAYS)
    assert exported(result).error("a") == pytest.approx(by_hand, rel=0.005)
    assert (modifiers(result, "staterror") == {"stat:selections"}) == has_one_gamma_a_bin


def test_a_shared_error_is_weighted_at_a_fitted_scale():
    """The background is 30 times what is given, and is alone in half of the bins."""
    signal = np.repeat([0.01, 0], 20)
    backgrounds = {"b": {"counts": {"x": numbers(np.full(40, 100), np.full(40, 3))}, "scale": "free"}}
    result = taubr.run(binned(signal, signal / 1000, 3000 + 2e5 * signal, backgrounds=backgrounds))
    by_hand = np.sqrt((5000 + 90**2 + 3000 + 90**2) / 20) / (0.01 * DECAYS)
    assert exported(result).error("a") == pytest.approx(by_hand, rel=0.005)
    assert modifiers(result, "staterror") == {"stat:selections"}


def test_a_search_without_a_signal_keeps_the_signals_error_in_its_limit():
    content = search(5000, {"value": 5000, "error": 50}, efficiency={"values": [[0.5]], "errors": [[0.125]]})
    result = taubr.run(content)
    limit = result.limits["rare"]
    assert result["rare"].value == 0
    assert limit.cls > 1.05 * taubr.run(config(content, efficiency__errors=[[0]])).limits["rare"].cls
    ours = (limit.cls, limit.cls_expected[2])
    assert exported(result).limits("rare", ours) == pytest.approx(ours, rel=0.01)


def test_a_high_efficiency_keeps_its_binomial_error():
    """Independent bins would give the MC's error as sqrt(0.95 / 0.25 / 0.05), or over 4 times as much."""
    result = simulated([950] * 4, generated=4000, seen=[47_500] * 4)
    by_hand = 0.2 * np.sqrt(1 / 190_000 + 0.05 / 3800)
    assert exported(result).error("a") == pytest.approx(by_hand, rel=0.01)


def test_an_overall_systematic_scales_a_binomial_error_too():
    """Otherwise a lower efficiency and a higher ratio would widen the MC's errors, and the fit would gain by that."""
    rng = np.random.default_rng(1)
    selected = rng.multinomial(10_000, [0.95 / 12] * 12 + [0.05])[:-1]
    seen = rng.poisson(0.3 * 0.95 * DECAYS / 12, 12)
    result = simulated(selected, 10_000, seen, systematics={"s": {"relative": 0.03}})
    by_hand = seen.sum() / DECAYS / (selected.sum() / 10_000)
    assert exported(result).value("a") == pytest.approx(by_hand, abs=0.05 * result["a"].error)


def test_a_thin_sample_keeps_its_poisson_errors_where_gaussian_ones_would_bias_the_ratio():
    """Of 40 bins with 8 events each, those that fluctuated down would count for more."""
    rng = np.random.default_rng(2)
    selected = rng.multinomial(1600, [0.2 / 40] * 40 + [0.8])[:-1]
    seen = rng.poisson(0.3 * 0.2 * DECAYS / 40, 40)
    result = simulated(selected, 1600, seen)
    by_hand = seen.sum() / DECAYS / (selected.sum() / 1600)
    assert Pyhf(result.workspace["histfactory"]).value("a") == pytest.approx(by_hand, rel=0.01)
    assert "too few events" in listed_numbers(result, "the error of 'a'")[2]


def test_a_binomial_error_in_too_many_bins_is_listed_with_both_numbers():
    result = simulated([190] * 150, generated=30_000, seen=[1900] * 150)
    in_workspace, in_result, omission = listed_numbers(result, "the error of 'a'")
    assert in_result == pytest.approx(0.3 * np.sqrt(1 / 285_000 + 0.05 / 28_500), rel=0.01)
    assert in_workspace == pytest.approx(0.3 * np.sqrt(1 / 285_000 + (1 - 0.95 / 150) / 28_500), rel=0.01)
    assert "the errors of 'a', which are binomial" in omission


@pytest.mark.parametrize("fit", ["least_squares", "likelihood"])
def test_a_background_that_periods_share_has_one_parameter_a_bin(fit):
    write("fakes.root", {"x": np.repeat([0.5, 1.5], 400)})
    data = {"data": {"counts": {"x": [6000, 6000]}}}
    content = binned([0.01, 0.01], [0, 0], [], fit=fit, periods={"A": data, "B": data})
    content = config(content, data=None, selections__x__of="x", backgrounds={"b": {"files": "fakes.root", "scale": 10}})
    result = taubr.run(content, jobs=1)
    by_hand = np.sqrt(4 * 6000 + 20**2 * 800) / (4 * 0.01 * DECAYS)
    assert exported(result).error("a") == pytest.approx(by_hand, rel=0.005)
    assert modifiers(result, "shapefactor") == {"stat:background:b"}
    assert result.workspace["histfactory"]["observations"][-1]["data"] == pytest.approx([400, 400])


def test_a_subtracted_background_and_a_number_of_zero_keep_their_errors():
    backgrounds = {
        "subtracted": {"counts": {"s0": {"value": 500, "error": 60}}, "scale": -1},
        "unseen": {"counts": {"s0": {"value": 0, "error": 80}}},
    }
    result = taubr.run(counted([[0.5]], [10_000], DECAYS, backgrounds=backgrounds))
    assert exported(result).error("m0") == pytest.approx(np.sqrt(10_000 + 60**2 + 80**2) / 5e5, rel=0.005)


@pytest.mark.parametrize("fit", ["least_squares", "likelihood"])
def test_a_negative_number_stays_negative(fit):
    backgrounds = {"subtracted": {"counts": {"s0": {"value": -500, "error": 60}}}}
    theirs = exported(taubr.run(counted([[0.5]], [10_000], DECAYS, backgrounds=backgrounds, fit=fit)))
    assert theirs.value("m0") == pytest.approx(10_500 / 5e5, rel=1e-4)
    assert theirs.error("m0") == pytest.approx(np.sqrt(10_000 + 60**2) / 5e5, rel=0.005)


def test_a_correction_to_the_data_keeps_its_error():
    Path("table.csv").write_text("x_min,x_max,factor,error\n0,1,1,0.02\n", encoding="utf-8")
    write("data.root", {"x": np.full(2500, 0.5)}, basket=2500)
    table = {"table": "table.csv", "axes": {"x": "x"}, "value": "factor", "uncorrelated": "error"}
    content = counted([[0.5]], [0], DECAYS, selections={"s0": "x < 1"}, corrections={"c": table})
    result = taubr.run(content | {"data": {"files": "data.root", "weight": "c"}}, jobs=1)
    assert exported(result).error("m0") == pytest.approx(np.sqrt(2500 + 50**2) / 5e5, rel=0.005)


def test_a_scale_with_a_large_error_stops_at_zero():
    backgrounds = {"b": {"counts": {"s0": 100}, "scale": {"value": 1, "error": 0.5}}}
    result = taubr.run(counted([[0.5]], [1000], DECAYS, backgrounds=backgrounds, fit="likelihood"))
    parameters = result.workspace["histfactory"]["measurements"][0]["config"]["parameters"]
    assert {"name": "background:b", "bounds": [[-2, 5]]} in parameters


@pytest.mark.parametrize("fit", ["least_squares", "likelihood"])
def test_a_systematic_that_is_not_profiled_counts_and_cannot_be_constrained(fit):
    """The second bin has no signal, and would tell the background to 1%."""
    systematics = {"s": {"up": {"background_factor": {"b": 1.1}}, "profile": False}}
    backgrounds = {"b": {"counts": {"x": [5000, 10_000]}}}
    content = binned([0.1, 0], [0, 0], [15_000, 10_000], backgrounds=backgrounds, systematics=systematics, fit=fit)
    theirs = exported(taubr.run(content))
    assert theirs.error("a") == pytest.approx(np.sqrt(15_000 + 500**2) / 1e5, rel=0.005)
    assert theirs.nuisance_error("systematic:s") == pytest.approx(1, abs=0.005)


def test_a_default_fit_lists_that_pyhf_constrains_its_systematic():
    systematics = {"s": {"up": {"background_factor": {"b": 1.1}}}}
    backgrounds = {"b": {"counts": {"x": [5000, 10_000]}}}
    content = binned([0.1, 0], [0, 0], [15_000, 10_000], backgrounds=backgrounds, systematics=systematics)
    in_workspace, in_result, omission = listed_numbers(taubr.run(content | {"fit": "least_squares"}), "the error of")
    assert in_result == pytest.approx(np.sqrt(15_000 + 500**2) / 1e5, rel=0.005)
    assert in_workspace == pytest.approx(np.sqrt(15_000 + 500**2 / (1 + 1000**2 / 10_000)) / 1e5, rel=0.005)
    assert "as only `fit: likelihood` does" in omission
    assert exported(taubr.run(content)).error("a") == pytest.approx(in_workspace, rel=0.005)


@pytest.mark.parametrize("fit", ["least_squares", "likelihood"])
def test_the_noise_of_a_shift_is_no_shape(fit):
    """Another generator has the same flat spectrum and 2% more efficiency, so no data can tell it from the ratio."""
    rng = np.random.default_rng(0)

    def events(count, efficiency):
        return {"x": rng.uniform(0, 12 / efficiency, count), "mode": np.zeros(count, int)}

    content = {
        "fit": fit,
        "modes": {"a": "mode == 0"},
        "selections": {"x": {"of": "x", "bins": list(range(13))}},
        "data": {"counts": {"x": rng.poisson(0.2 * 0.3 * DECAYS / 12, 12)}},
        "normalisation": {"decays": DECAYS},
        "systematics": {"generator": {"up": {"files": "other.root"}}},
    }
    counts = taubr.fill(content, events(200_000, 0.3), "mc")
    counts += taubr.fill(content, events(20_000, 0.306), "systematics.generator.up of mc")
    result = taubr.solve(content, counts)
    outcome = compare(result)
    assert Pyhf(result.workspace["histfactory"]).nuisance_error("systematic:generator") > 0.95
    assert outcome.omissions or outcome.agrees
    if fit == "likelihood":  # the default fit weighs the bins anew under the variation
        assert (outcome.omissions, outcome.agrees) == ([], True)


def test_a_held_normalisation_is_listed_with_both_errors():
    """Of 10,000 decays 6,400 are selected, so the result's error is binomial and the workspace's is Poisson."""
    result = taubr.run(
        counted([[0.8]], [6400], 0, normalisation="sample") | {"data": {"counts": {"s0": 6400}, "total": 1e4}}
    )
    in_workspace, in_result, omission = listed_numbers(result, "the error of 'm0'")
    assert (in_workspace, in_result) == pytest.approx((80 / 8000, 80 * 0.6 / 8000), rel=0.005)
    assert "what is listed above" in omission


def test_limits_that_pyhf_would_not_give_are_listed():
    assert "with so few events, use pyhf's toys" in taubr.run(search(2, 3)).workspace["omissions"][0]
    large = {"s": {"up": {"background_factor": {"known": 1.6}}}}
    (omission,) = taubr.run(search(5000, 5000, systematics=large)).workspace["omissions"]
    assert "'systematic:s' takes one below 0" in omission


@pytest.mark.slow
def test_expected_limits_that_follow_the_data_in_pyhf_are_listed():
    """This search has an excess, which a fit without a signal must explain by all else."""
    rng = np.random.default_rng(29)
    result = taubr.run(draw_config(rng, draw_design(rng), Path()), jobs=1)
    (omission,) = result.workspace["omissions"]
    percent = float(re.search(r"pyhf's about (\d+)% higher", omission)[1])
    assert compare(result).expected_limit == pytest.approx(percent / 100, abs=0.03)
    assert percent > 10


def assert_agree_or_say_why(outcomes):
    assert [outcome for outcome in outcomes if outcome.differs_in_silence] == []
    assert np.mean([outcome.agrees and not outcome.is_listed for outcome in outcomes]) > 0.5


def test_a_few_random_analyses_agree_with_pyhf_or_say_why_not():
    assert_agree_or_say_why([analysis(seed) for seed in (1, 3)])


@pytest.mark.slow
def test_random_analyses_agree_with_pyhf_or_say_why_not():
    outcomes = [analysis(seed) for seed in range(4, 30)]
    assert_agree_or_say_why(outcomes)
    assert np.mean([outcome.agrees for outcome in outcomes]) > 0.8
