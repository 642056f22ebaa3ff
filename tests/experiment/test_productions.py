import numpy as np
import pytest
import uproot

import taubr

from support import (
    assert_covariance,
    assert_same,
    assert_standard_normal,
    cli,
    config,
    has_warning,
    needs,
    part,
    python,
    refusal,
    saved,
    write,
)
from tagged import LEPTON_TAG, MODES, SIMULATED, TRUE, analysis, simulate, solved, tagged_rows

PLAIN = config(analysis(0)[0], normalisation={"decays": 30_000})
RNG = np.random.default_rng(5)
FIRST, SECOND, DATA = simulate(RNG, 5000, SIMULATED), simulate(RNG, 3000, TRUE), simulate(RNG, 15_000, TRUE)


def signal(rng, events):
    """One tau, on either side, decays to mode 2."""
    forced, generic, swap = (
        simulate(rng, events, np.eye(4)[2]),
        simulate(rng, events, SIMULATED),
        rng.random(events) < 0.5,
    )
    return forced | {
        f"{name}{side}": np.where(swap == side, forced[f"{name}0"], generic[f"{name}1"])
        for name in ("mode", "seen")
        for side in (0, 1)
    }


@pytest.mark.parametrize("pairs", [False, True])
def test_a_scale_is_a_factor_on_the_weights(pairs):
    productions = {"first": {"scale": 0.25}, "second": {"weight": "v", "define": {"v": "2 * w"}}}
    found = solved(
        config(PLAIN, pairs=pairs, mc__productions=productions),
        {"productions.first": FIRST, "mc.productions.second": SECOND, "data": DATA},
    )
    pooled = {name: np.append(FIRST[name], SECOND[name]) for name in FIRST} | {
        "w": np.append(FIRST["w"] / 4, SECOND["w"] * 2)
    }
    assert_same(found, solved(config(PLAIN, pairs=pairs), {"mc": pooled, "data": DATA}))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tag", "pairs", "skim"),
    [
        (None, False, "events"),
        (LEPTON_TAG, False, None),
        (LEPTON_TAG, True, None),
        (LEPTON_TAG, True, "events"),
        (None, True, "rows"),
    ],
)
def test_generic_and_signal_mc_give_the_truth(tag, pairs, skim):
    """The generic MC is small, so its errors count, and that on the signal's partners too."""
    pulls = []
    for rng in map(np.random.default_rng, range(250)):
        true = TRUE if pairs else SIMULATED
        mc = {"generic": simulate(rng, 3000, SIMULATED), "signal": signal(rng, 12_000)}
        samples = {f"productions.{name}": events for name, events in mc.items()} | {
            "data": simulate(rng, rng.poisson(15_000), true)
        }
        content = config(
            PLAIN,
            pairs=pairs,
            preselection=tag,
            mc__productions={"generic": {}, "signal": {"forced": "pi", "scale": 0.5}},
        )
        if skim:
            generic = {
                m: sum(mc["generic"]["w"][mc["generic"][f"mode{k}"] == j].sum() for k in (0, 1))
                for j, m in enumerate(MODES)
            }
            content = config(
                content,
                mc__productions__generic__generated=generic,
                mc__productions__signal__generated={"pi": mc["signal"]["w"].sum()},
            )
        if skim == "events":
            content["preselection"] = tag or "w > -9"
            samples = {
                name: part(e, (e["seen0"] <= 1) | (e["seen1"] <= 1) if tag else (e["seen0"] < 9) | (e["seen1"] < 9))
                for name, e in samples.items()
            }
        elif skim == "rows":
            content |= {"candidates": None, "event_id": "event", "pairs": {"other": {"mode": "tag_mode"}}}
            samples = {name: tagged_rows(events) for name, events in samples.items()}
        result = solved(content, samples)
        pulls.append((result.branching_ratios - true) / result.errors)
    assert_standard_normal(np.array(pulls))


def test_signal_mc_counts_its_forced_taus():
    events = signal(np.random.default_rng(1), 4000) | {"w": np.ones(4000)}
    content = config(PLAIN, mc__weight=None, mc__productions={"generic": {}, "signal": {"forced": "pi"}})
    samples = {"productions.generic": FIRST, "productions.signal": events, "data": DATA}
    in_generic = np.bincount(np.append(FIRST["mode0"], FIRST["mode1"]))
    np.testing.assert_allclose(solved(content, samples).generated, in_generic + np.array([0, 0, 4000, 0]))
    assert has_warning(
        solved(config(content, mc__productions__signal__forced=None), samples), "productions.signal", "`forced`"
    )
    assert has_warning(
        solved(config(content, mc__productions__signal__forced="e"), samples), "but only 2", "of its events"
    )
    expected = solved(config(content, data={"expected": 30_000}), {name: samples[name] for name in list(samples)[:2]})
    np.testing.assert_allclose(expected.branching_ratios, in_generic / 10_000)


def test_closure_with_signal_mc_under_a_tag():
    rng = np.random.default_rng(2)
    write("generic.root", simulate(rng, 100_000, SIMULATED), basket=10**5)
    write("signal.root", signal(rng, 50_000), basket=10**5)
    productions = {"generic": {"files": "generic.root"}, "signal": {"files": "signal.root", "forced": "pi"}}
    content = config(PLAIN, preselection="other(seen) == 0", mc__productions=productions)
    assert (taubr.closure(content).passed, taubr.closure(config(content, pairs=True)).passed) == (False, True)


@pytest.mark.parametrize("sample", ["second", "pi"])
@pytest.mark.parametrize("variation", [{"scale_factor": "seen == 2 ? 1.05 : 1"}, {"files": "other.root"}], ids=str)
def test_a_systematic_on_one_production_or_one_modes_files(sample, variation):
    for name, events in {
        "first": FIRST,
        "second": SECOND,
        "data": DATA,
        "other": simulate(np.random.default_rng(9), 4000, TRUE),
    }.items():
        write(f"{name}.root", events, basket=10**5)
    content = config(PLAIN, data__files="data.root")
    if sample == "second":
        content = config(content, mc__productions={name: {"files": f"{name}.root"} for name in ("first", "second")})
        by_hand = config(content, mc__productions__second={"files": "second.root"} | variation)
    else:
        content = config(content, mc__files="first.root", modes__pi__files="second.root")
        key = (
            {"modes__pi__files": "other.root"}
            if "files" in variation
            else {"mc__scale_factor": "seen == 2 and mode == 2 ? 1.05 : 1"}
        )
        by_hand = config(content, **key)
    shift = taubr.run(by_hand).branching_ratios - taubr.run(content).branching_ratios
    found = taubr.run(config(content, systematics={"s": {"up": variation, "samples": sample}})).shifts["systematic:s"]
    assert np.abs(shift).max() > 1e-4
    np.testing.assert_allclose(found, shift, atol=1e-12)


ADD_PARAMETER = """
import sys, ROOT
for name in sys.argv[1:]:
    with ROOT.TFile(name, "UPDATE"):
        ROOT.TParameter["float"]("sum", 5000).Write()
"""


@pytest.mark.slow
@needs(module="ROOT")
@pytest.mark.parametrize(
    "generated",
    [{"parameter": "sum"}, {"histogram": "sum", "bin": 1}, {"expression": "genEventSumw", "tree": "Runs"}],
    ids=str,
)
def test_generated_from_a_parameter_or_a_tree_of_runs(generated):
    seen = np.repeat([0, 9], [900, 100])
    for name in ("mc", "fakes"):
        write(
            f"{name}.root", {"seen": seen, "w": np.full(1000, 2.5)}, others={"Runs": {"genEventSumw": [2000.0, 3000.0]}}
        )
    python("-c", ADD_PARAMETER, "mc.root", "fakes.root")
    content = {
        "mc": {"files": "mc.root", "tree": "Events", "weight": "w"},
        "backgrounds": {
            "b": {"files": "fakes.root", "tree": "Events", "weight": "w", "cross_section": 2, "generated": generated}
        },
        "data": {"counts": {"s": 1000}},
        "modes": {"m": {"truth": "seen >= 0", "generated": generated}},
        "selections": {"s": "seen == 0"},
        "normalisation": {"luminosity": 100, "cross_section": 20},
    }
    result = taubr.run(content)
    assert (result.generated.item(), result.efficiency.item()) == pytest.approx((5000, 0.45))
    assert result.efficiency_errors.item() == pytest.approx(np.sqrt(0.45 * 0.55 / 2000))
    assert result.background_counts["b"].item() == pytest.approx(100 * 2 * 0.45)
    assert_covariance(
        result.covariance_sources["background:b"], [[(200 * np.sqrt(0.45 * 0.55 / 2000) / 4000 / 0.45) ** 2]]
    )


def test_single_decays_in_a_tree_that_lacks_the_weight_are_refused():
    write("mc.root", FIRST, others={"all": {"is_pi": FIRST["mode0"] == 2}})
    content = config(
        PLAIN,
        mc__files="mc.root",
        data={"expected": 30_000},
        modes__pi__generated={"expression": "is_pi", "tree": "all"},
    )
    assert "its own `cut` and `weight`" in refusal(content)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"mc__files": "a.root"}, ["mc.files", "beside `productions`"]),
        ({"modes__pi__generated": 100}, ["modes.pi.generated", "belongs to one production"]),
        ({"mc__productions__b__generated": {"e": 100}}, ["generated.e", "not needed"]),
        ({"mc__productions__b__forced": "rho"}, ["'rho' is not in `modes`"]),
        ({"systematics": {"s": {"up": {"files": "a.root"}}}}, ["Name that production"]),
        ({"systematics": {"s": {"up": {"weight": 1}, "samples": "c"}}}, ["'c' is no background, production"]),
        ({"mc__productions__b__files": "absent.root"}, ["mc.productions.b.files"]),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_what_cannot_work_is_refused_by_check(changes, words):
    write("a.root", FIRST)
    content = config(
        PLAIN,
        data__files="a.root",
        mc__productions={"a": {"files": "a.root"}, "b": {"files": "a.root", "forced": "pi"}},
    )
    message = cli("check", saved(config(content, **changes)), status=2).stderr
    assert all(word in message for word in words), message


def test_counts_files_show_each_production():
    content = config(PLAIN, mc__productions={"first": {"scale": 3}})
    taubr.save_counts(taubr.fill(content, FIRST, "productions.first"), "counts.root")
    with uproot.open("counts.root") as file:
        assert file["productions/first"].values()[2, 2] == pytest.approx(
            sum(FIRST["w"][(FIRST[f"mode{k}"] == 2) & (FIRST[f"seen{k}"] == 2)].sum() for k in (0, 1))
        )
