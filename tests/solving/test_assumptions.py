"""Analyses that break an assumption give the generated truth, or a warning that names the cause."""

import numpy as np
import pytest

import taubr

from support import assert_covariance, assert_same, assert_standard_normal, config, has_warning, part, write
from tagged import solved

TRUE = np.array([0.18, 0.17, 0.5, 0.15])
LEPTONS = {
    "preselection": "tracks == 1",
    "modes": {"e": "mode == 0", "mu": "mode == 1"},
    "selections": {"e": "seen == 0", "mu": "seen == 1"},
}
TWO = {"modes": {"a": "mode == 0", "b": "mode == 1"}, "selections": {"a": "seen == 0", "b": "seen == 1"}}


def decays(seed, size, ratios=TRUE, efficiency=0.9, trigger=0.8):
    rng = np.random.default_rng(seed)
    mode = rng.choice(len(ratios), rng.poisson(size), p=ratios)
    luck = rng.random((3, len(mode)))
    seen = np.where(luck[0] < efficiency, mode, 9)
    faking = np.where((mode > 1) & (luck[1] < 0.01), 0, seen)
    return {
        "mode": mode,
        "seen": seen,
        "faking": faking,
        "tracks": 1 + 2 * (mode == 3),
        "fired": luck[2] < trigger,
        "u": luck[1],
    }


def two_modes(seed, size, **options):
    return decays(seed, size, [0.4, 0.6], **options)


def assert_true(result, truth):
    assert result.warnings == ()
    np.testing.assert_allclose((result.branching_ratios - truth) / result.errors, 0, atol=3)


def test_sample_with_decays_that_the_modes_leave_out():
    pulls = []
    for seed in range(200):
        result = solved(
            LEPTONS, {"mc": decays([seed, 0], 9000, [0.2, 0.15, 0.5, 0.15]), "data": decays([seed, 1], 6000)}
        )
        assert result.warnings == ()
        pulls.append((result.branching_ratios - TRUE[:2]) / result.errors)
    assert_standard_normal(np.array(pulls))


@pytest.mark.parametrize("normalisation", ["sample", {"decays": 200_000}])
def test_expected_data_with_decays_that_the_modes_leave_out(normalisation):
    content = config(LEPTONS, normalisation=normalisation)
    mc = decays(1, 400_000)
    expected = solved(config(content, data={"expected": 200_000}), {"mc": mc})
    real = solved(content, {"mc": mc, "data": decays(2, 200_000)})
    np.testing.assert_allclose(expected.branching_ratios, np.bincount(mc["mode"])[:2] / len(mc["mode"]))
    assert_covariance(expected.covariance, real.covariance, 0.03)


def test_other_decays_that_cannot_be_counted_are_named():
    mc = decays(1, 40_000)
    data = decays(2, 20_000)
    faked = config(LEPTONS, selections__e="faking == 0", mc__unmatched="ignore")
    subtracted = config(faked, backgrounds={"rest": {"cut": "mode > 1", "scale": 0.5}})
    assert has_warning(solved(subtracted, {"mc": mc, "data": data, "backgrounds.rest": mc}), "common factor", "rest")
    assert has_warning(solved(faked, {"mc": mc, "data": data}), "no background accounts for them")
    skimmed = config(
        LEPTONS, modes={name: {"truth": text, "generated": 7203} for name, text in LEPTONS["modes"].items()}
    )
    assert has_warning(solved(skimmed, {"mc": mc, "data": data}), "a skim or a background hides")
    assert has_warning(solved(config(skimmed, data={"expected": 1e5}), {"mc": mc}), "data.expected", "no mode")
    assert has_warning(solved(LEPTONS, {"mc": part(mc, mc["mode"] < 2), "data": data}), "can only guess")
    with pytest.raises(taubr.TaubrError, match="none of those pass the preselection"):
        solved(config(LEPTONS, preselection="seen < 2"), {"mc": mc, "data": data})


@pytest.mark.parametrize("factor", [0.95, 1.05])
def test_a_trigger_factor_under_sample(factor):
    samples = {"mc": two_modes(1, 400_000), "data": two_modes(2, 200_000, trigger=0.8 * factor)}
    base = config(TWO, preselection="fired")
    assert has_warning(solved(config(base, mc__scale_factor=factor), samples), "sum to", "`preselection_scale_factor`")
    varied = {"trigger": {"up": {"preselection_scale_factor": factor + 0.01}}}
    right = solved(config(base, mc__preselection_scale_factor=factor, systematics=varied), samples)
    assert_true(right, [0.4, 0.6])
    np.testing.assert_allclose(right.shifts["systematic:trigger"] / right.errors, 0, atol=1e-8)
    assert right.decays == pytest.approx(200_000, rel=0.01)


def test_a_preselection_scale_factor_is_a_weight_that_leaves_n_j_alone():
    samples = {"mc": two_modes(1, 9000), "data": two_modes(2, 6000), "backgrounds.b": two_modes(3, 900)}
    base = config(TWO, preselection="fired", mc__scale_factor="1 - u / 20", backgrounds={"b": {"scale": 0.2}})
    factor = {f"{sample}__preselection_scale_factor": "0.8 + u / 5" for sample in ("mc", "backgrounds__b")}
    result = solved(config(base, **factor), samples)
    mc = samples["mc"]
    weights = mc["fired"] * (0.8 + mc["u"] / 5)
    for j in (0, 1):
        selected_weights = weights * (1 - mc["u"] / 20) * (mc["seen"] == j)
        assert result.efficiency[j, j] == pytest.approx(selected_weights[mc["mode"] == j].mean())
    as_weight = config(base, mc__preselection_scale_factor="0.8 + u / 5", backgrounds__b__weight="0.8 + u / 5")
    assert_same(result, solved(as_weight, samples))


@pytest.mark.parametrize("factor", [0.9, 1.05])
def test_expected_data_with_a_scale_factor(factor):
    content = config(TWO, mc__scale_factor=factor)
    mc = two_modes(1, 400_000)
    expected = solved(config(content, data={"expected": 400_000}), {"mc": mc})
    fractions = expected.fractions
    efficiency = np.diag(expected.efficiency)
    multinomial = (np.diag(fractions) - np.outer(fractions, fractions)) / 400_000
    assert_covariance(expected.covariance_sources["data_stat"], multinomial / np.outer(efficiency, efficiency))


def test_generated_in_events_where_the_other_tau_adds_decays():
    def events(seed, first=None):
        taus = [part(two_modes([seed, side], 21_000), slice(20_000)) for side in (0, 1)]
        if first is not None:
            taus[0] = part(decays([seed, 2], 21_000, np.eye(2)[first]), slice(20_000))
        return {f"{name}{side}": taus[side][name] for name in ("mode", "seen", "fired") for side in (0, 1)}

    full = {"modes.a": events(1, 0), "modes.b": events(2, 1), "data": events(3)}
    skimmed = {name: part(sample, sample["fired0"] & sample["fired1"]) for name, sample in full.items()}
    sides = [{"mode": f"mode{side}", "seen": f"seen{side}"} for side in (0, 1)]

    def run(numbers):
        modes = {name: {"truth": f"mode == {j}", "files": name, "generated": numbers[j]} for j, name in enumerate("ab")}
        return solved(config(TWO, modes=modes, candidates=sides, normalisation="unitarity"), skimmed)

    assert has_warning(run([20_000, 20_000]), "modes.a.generated", "number of events", "second decay")
    assert_true(
        run([20_000 + int((full[f"modes.{name}"]["mode1"] == j).sum()) for j, name in enumerate("ab")]), [0.4, 0.6]
    )


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize(("arrange", "is_scattered"), [(np.repeat, False), (np.tile, True)])
def test_rows_of_one_event_that_are_not_adjacent(arrange, is_scattered):
    single = two_modes(1, 4000)
    rows = {name: arrange(values, 2) for name, values in (single | {"n": np.arange(len(single["u"]))}).items()}
    write("mc.root", rows)
    content = config(TWO, event_id=["floor(n / 100)", "n % 100"], mc__files="mc.root", data={"expected": 1e4})
    for result in (taubr.run(content, jobs=1), solved(content, {"mc": rows})):
        assert has_warning(result, "`event_id` are not adjacent") == is_scattered


@pytest.mark.parametrize(
    ("cut", "kept", "warns"),
    [
        ("code != 0 && code != 1", 0, True),
        ("code not in [0, 1]", 0, True),
        ("not (code + 1)", 300, True),
        ("not (code in [0, 1])", 300, False),
        ("isnan(code) or code != 0 and code != 1", 300, False),
    ],
)
def test_nan_that_decides_a_candidates_fate(cut, kept, warns):
    mc = two_modes(1, 4000)
    fakes = {"code": np.append(mc["mode"], np.full(300, np.nan)), "seen": np.append(mc["seen"], np.zeros(300))}
    content = config(TWO, backgrounds={"fakes": {"cut": cut}}, normalisation="unitarity")
    result = solved(content, {"mc": mc, "data": fakes, "backgrounds.fakes": fakes})
    assert result.background_counts["fakes"].tolist() == [kept, 0]
    assert has_warning(result, "backgrounds.fakes.cut meets NaN") == warns
    assert has_warning(result, "backgrounds.fakes is empty") == (kept == 0)


def test_nan_in_a_truth_matters_unless_it_is_cut():
    mc = two_modes(1, 4000)
    mc["mode"] = np.where(mc["u"] < 0.1, np.nan, mc["mode"])
    content = config(
        TWO, modes__b="mode != 0", mc__unmatched="ignore", data={"expected": 1e4}, normalisation="unitarity"
    )
    assert has_warning(solved(content, {"mc": mc}), "modes.b meets NaN")
    assert solved(config(content, mc__cut="not isnan(mode)"), {"mc": mc}).warnings == ()


@pytest.mark.parametrize(
    ("events", "scale", "warns"), [(0, 50, True), (1, 50, True), (1, 0.5, False), (150, 0.5, False)]
)
def test_a_background_with_few_events(events, scale, warns):
    content = config(TWO, backgrounds={"b": {"scale": scale}}, normalisation={"decays": 2000})
    background = {"seen": np.repeat([9, 0], [500, events])}
    result = solved(content, {"mc": two_modes(1, 40_000), "data": two_modes(2, 2000), "backgrounds.b": background})
    assert has_warning(result, "backgrounds.b has few events", "'a'") == warns


def test_a_backgrounds_total_holds_its_counts():
    samples = {"mc": two_modes(1, 40_000), "data": two_modes(2, 20_000)}
    count = {"value": 2000, "error": 600}
    scaled = solved(
        config(TWO, backgrounds={"b": {"counts": {"a": 2000}, "total": 2000, "scale": {"value": 1, "error": 0.3}}}),
        samples,
    )
    for total in (count, 2000):
        assert_same(solved(config(TWO, backgrounds={"b": {"counts": {"a": count}, "total": total}}), samples), scaled)


def with_background(mc=None, background=None, **changes):
    rng = np.random.default_rng(4)
    fakes = two_modes(3, 20_000)
    samples = {"mc": two_modes(1, 200_000), "backgrounds.b": fakes}
    for sample, weight in (("mc", 0.9), ("backgrounds.b", 3.7)):
        size = len(samples[sample]["u"])
        samples[sample] |= {"w": np.full(size, weight), "pileup": rng.normal(1, 0.05, size)}
    data = [two_modes(2, 100_000), two_modes(5, 10_000)]
    samples["data"] = {"seen": np.concatenate([sample["seen"] for sample in data])}
    base = config(TWO, mc={"weight": "w"} | (mc or {}), backgrounds={"b": {"scale": 0.5} | (background or {})})
    return solved(config(base, normalisation={"decays": 100_000}, **changes), samples)


@pytest.mark.parametrize(
    ("systematic", "keys", "words"),
    [
        ({"up": {"weight": "w * pileup"}}, {}, "the whole of backgrounds.b by 3.7"),
        ({"up": {"weight": "w * pileup"}, "samples": ["mc", "b"]}, {}, "the whole of backgrounds.b by 3.7"),
        ({"up": {"weight": "w * pileup"}, "down": {"weight": "w / pileup"}}, {}, "the whole of backgrounds.b by 3.7"),
        ({"up": {"replace": {"f": "w"}}}, {"background": {"weight": "f"}, "define": {"f": "1"}}, "by 3.7"),
        (
            {"up": {"scale_factor": 1.002}},
            {"background": {"scale": 1 / 3, "scale_factor": 1.5}},
            "backgrounds.b by 0.668",
        ),
        ({"up": {"scale_factor": 1.002}, "samples": "mc"}, {"mc": {"scale_factor": 0.95}}, "from 0.95 to 1.002"),
        (
            {"up": {"weight": "pileup"}, "samples": "mc"},
            {"modes__a": {"truth": "mode == 0", "generated": 72_345}},
            "by 1.11",
        ),
        (
            {"up": {"weight": "w * pileup"}, "samples": "mc"},
            {"modes__a": {"truth": "mode == 0", "generated": 72_345}},
            None,
        ),
        ({"up": {"weight": "w * pileup"}, "samples": "mc"}, {}, None),
        ({"up": {"scale_factor": 1.03}}, {}, None),
        ({"up": {"scale_factor": 0.96}, "samples": "mc"}, {"mc": {"scale_factor": 0.95}}, None),
    ],
)
def test_a_variation_that_rescales_a_sample(systematic, keys, words):
    result = with_background(systematics={"s": systematic}, **keys)
    if words:
        assert has_warning(result, "systematics.s", words)
    else:
        assert not has_warning(result, "systematics.s")


@pytest.mark.parametrize("spelling", ["data.root", "./dat?.root"])
def test_a_sideband_of_the_data_is_not_varied(spelling):
    write("mc.root", two_modes(1, 9000))
    write("data.root", two_modes(2, 9000))
    sideband = {"files": spelling, "cut": "not fired", "scale": 0.2}
    content = config(TWO, mc__files="mc.root", data={"files": "data.root", "cut": "fired"}, preselection="u > 0.3")
    varied = {"up": {"replace": {"u": "u + 0.1"}}}
    default, of_mc, of_both = (
        taubr.run(config(content, backgrounds={"b": sideband}, systematics={"s": varied | named})).shifts[
            "systematic:s"
        ]
        for named in ({}, {"samples": "mc"}, {"samples": ["mc", "b"]})
    )
    np.testing.assert_array_equal(default, of_mc)
    assert not np.allclose(default, of_both, atol=1e-5)


def test_a_poorly_known_number_of_decays():
    samples = {"mc": two_modes(1, 9000), "data": two_modes(2, 6000)}
    assert has_warning(
        solved(config(TWO, normalisation={"decays": {"value": 6000, "error": 900}}), samples), "only to 15%"
    )


def test_a_flat_scale_factor_that_the_sum_of_the_ratios_cannot_test():
    samples = {"mc": decays(1, 40_000), "data": decays(2, 20_000)}
    flat = config(LEPTONS, mc__scale_factor=0.95)
    result = solved(flat, samples)
    assert result.warning_codes == ("flat_scale_factor",)
    assert has_warning(result, "is 0.95 in every selection")
    assert solved(config(flat, mc__preselection_scale_factor=1), samples).warnings == ()
    assert solved(config(LEPTONS, mc__scale_factor="seen == 0 ? 0.95 : 0.97"), samples).warnings == ()


@pytest.mark.parametrize(("trigger", "codes"), [(0.3, ("sum_below_one_after_skim",)), (0.8, ())])
def test_a_sum_below_one_is_suspect_if_the_preselection_is_like_a_tag(trigger, codes):
    samples = {"mc": two_modes(1, 40_000, trigger=trigger), "data": two_modes(2, 20_000, trigger=0.8 * trigger)}
    content = config(TWO, preselection="fired", normalisation={"decays": 20_000})
    assert solved(content, samples).warning_codes == codes


def test_expected_data_from_separate_samples():
    modes = {name: {"truth": truth, "files": name} for name, truth in TWO["modes"].items()}
    samples = {"modes.a": decays(1, 9000, [1, 0]), "modes.b": decays(2, 9000, [0, 1])}
    result = solved(config(TWO, modes=modes, data={"expected": 1e4}), samples)
    assert result.warning_codes == ("expected_from_separate_mc",)


def test_a_cut_that_a_given_total_cannot_follow():
    modes = {name: {"truth": truth, "generated": 9001} for name, truth in TWO["modes"].items()}
    content = config(TWO, modes=modes, normalisation="unitarity")
    samples = {"mc": two_modes(1, 9000), "data": two_modes(2, 6000)}
    assert solved(content, samples).warnings == ()
    assert solved(config(content, mc__cut="fired"), samples).warning_codes == ("generated_ignores_cut",)
