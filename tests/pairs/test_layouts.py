"""One set of events gives one result, however it is laid out."""

import json
from pathlib import Path

import awkward as ak
import numpy as np
import pytest

import taubr

from support import assert_same, cli, config, has_warning, part, refusal, saved, write
from tagged import MODES, SIMULATED, SINGLE, TRUE, simulate, solved

RNG = np.random.default_rng(3)
EVENTS = {"mc": simulate(RNG, 4000, SIMULATED), "data": simulate(RNG, 3000, TRUE)}
SIDES = [{"mode": f"mode{side}", "seen": f"seen{side}"} for side in (0, 1)]
BASE = {
    "mc": {"files": "mc.root", "weight": "w"},
    "data": {"files": "data.root"},
    "preselection": "other(seen) <= 1",
    "pairs": True,
    "modes": {name: {"truth": f"mode == {code}"} for code, name in enumerate(MODES)},
    "selections": SINGLE,
    "normalisation": {"decays": 6000},
    "systematics": {"id": {"up": {"replace": {"seen": "seen == 3 and w > 1.3 ? 2 : seen"}}}},
}


def both(events, name):
    return np.column_stack([events[f"{name}0"], events[f"{name}1"]])


def as_lists(events):
    return {name: ak.from_regular(both(events, name)) for name in ("mode", "seen")} | {"w": events["w"]}


def as_rows(events):
    rows = {"w": np.repeat(events["w"], 2), "event": np.repeat(np.arange(len(events["w"])), 2)}
    for name in ("mode", "seen"):
        rows |= {name: both(events, name).ravel(), f"tag_{name}": both(events, name)[:, ::-1].ravel()}
    return rows


def with_empty_events(events):
    lists = as_lists(events)
    empty = {name: values[:99, :0] if values.ndim == 2 else values[:99] for name, values in lists.items()}
    return {name: ak.concatenate([values[:1000], empty[name], values[1000:]]) for name, values in lists.items()}


def with_truth_apart(events):
    """As NanoAOD has it: only what was reconstructed is a candidate."""
    lists = as_lists(events)
    kept = (lists["seen"] < 9) & ak.any(lists["seen"] <= 1, axis=1)
    return {"true": lists["mode"], "index": ak.local_index(kept)[kept], "seen": lists["seen"][kept], "w": lists["w"]}


def generated(expression, **keys):
    return {
        name: {"truth": f"mode == {code}", "generated": {"expression": expression.format(code), **keys}}
        for code, name in enumerate(MODES)
    }


LAYOUTS = {
    "sides": (dict, {"candidates": SIDES}),
    "sides with an event number": (dict, {"candidates": SIDES, "event_id": "Entry$"}),
    "lists": (as_lists, {}),
    "lists, some empty": (with_empty_events, {}),
    "two rows an event": (as_rows, {"event_id": "event"}),
    "truth in another collection": (
        with_truth_apart,
        {"define": {"mode": "`true`[index]"}, "modes": generated("`true` == {}")},
    ),
    "one candidate a row": (
        as_rows,
        {
            "event_id": "event",
            "pairs": {"other": {"mode": "tag_mode", "seen": "tag_seen"}},
            "systematics__id__up__replace__tag_seen": "tag_seen == 3 and w > 1.3 ? 2 : tag_seen",
        },
    ),
}


def reference(**changes):
    return solved(config(BASE, candidates=SIDES, **changes), EVENTS)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "changes",
    [{}, {"mc__scale_factor": "1 - 0.02 * seen", "selections__either": "seen in [0, 2] and other(seen) == 0"}],
    ids=["plain", "a fit with a scale factor"],
)
@pytest.mark.usefixtures("small_tasks")
def test_every_layout(layout, changes):
    arrange, keys = LAYOUTS[layout]
    for name, events in EVENTS.items():
        write(f"{name}.root", arrange(events))
    content, expected = config(BASE, **keys, **changes), reference(**changes)
    assert np.abs(expected.shifts["systematic:id"]).max() > 1e-3
    assert_same(taubr.run(content, jobs=1), expected, 1e-8)
    assert_same(solved(content, {name: arrange(events) for name, events in EVENTS.items()}), expected, 1e-8)


@pytest.mark.parametrize("layout", [name for name in LAYOUTS if name != "one candidate a row"])
def test_without_pairs_every_layout_warns(layout):
    arrange, keys = LAYOUTS[layout]
    samples = {name: arrange(events) for name, events in EVENTS.items()}
    assert has_warning(solved(config(BASE, **keys, pairs=None), samples), "other tau", "`pairs: true`")


@pytest.mark.parametrize(
    ("arrange", "tree", "keys"),
    [
        (dict, dict, {"candidates": SIDES, "modes": generated("mode == {}", tree="all")}),
        (as_lists, dict, {"modes": generated("(mode0 == {0}) + (mode1 == {0})", tree="all")}),
        (as_lists, as_lists, {"modes": generated("mode == {}", tree="all")}),
        (
            as_rows,
            dict,
            LAYOUTS["one candidate a row"][1] | {"modes": generated("(mode0 == {0}) + (mode1 == {0})", tree="all")},
        ),
        (as_rows, as_rows, LAYOUTS["one candidate a row"][1] | {"modes": generated("mode == {}", tree="all")}),
    ],
)
def test_a_skim_with_a_generated_tree_is_as_good_as_none(arrange, tree, keys):
    mc = EVENTS["mc"]
    kept = arrange(part(mc, (both(mc, "seen") <= 1).any(axis=1)))
    if arrange is as_rows:
        kept = part(kept, kept["tag_seen"] <= 1)
    write("mc.root", kept, others={"all": tree(mc)})
    write("data.root", arrange(EVENTS["data"]))
    assert_same(taubr.run(config(BASE, **keys)), reference(), 1e-8)


def test_several_rows_of_one_event_are_one_event():
    twice = {name: part(events, np.repeat(np.arange(len(events["w"])), 2)) for name, events in EVENTS.items()}
    content = config(BASE, candidates=SIDES, event_id="floor(Entry$ / 2)", normalisation={"decays": 12_000})
    assert_same(solved(content, twice), reference(), 1e-8)


def test_fakes_beside_two_true_taus_are_left_out():
    lists = as_lists(EVENTS["mc"])
    for name, value in (("mode", -1), ("seen", 9)):
        lists[name] = ak.concatenate([lists[name], ak.unflatten(np.full(2000, value), np.arange(4000) % 2)], axis=1)
    tag = {"preselection": "sum(seen <= 1) - (seen <= 1) == 1"}
    assert_same(solved(config(BASE, **tag), {"mc": lists, "data": as_lists(EVENTS["data"])}), reference(), 1e-8)


def test_each_mode_from_its_own_files():
    """Every file holds the same events here, so the ratios are the same, though the errors are not."""
    modes = {name: {"truth": f"mode == {code}", "files": f"{name}.root"} for code, name in enumerate(MODES)}
    samples = {f"modes.{name}": EVENTS["mc"] for name in MODES} | {"data": EVENTS["data"]}
    content = config(BASE, candidates=SIDES, modes=modes, mc__files=None)
    np.testing.assert_allclose(solved(content, samples).branching_ratios, reference().branching_ratios, rtol=1e-9)
    assert has_warning(solved(config(content, pairs=None), samples), "`pairs: true`")


@pytest.mark.usefixtures("small_tasks")
def test_jobs_and_counts_files():
    for name, events in EVENTS.items():
        write(f"{name}.root", as_lists(events))
    for job in (1, 2):
        cli("count", saved(BASE), "--job", f"{job}/2", "-o", f"{job}.root")
    cli("merge", "1.root", "2.root")
    assert_same(taubr.solve(BASE, taubr.load_counts("counts.root")), reference())
    # Counts made with `pairs` off serve too, unless a variation needs its own pairs.
    off = taubr.count(config(BASE, pairs=None))
    assert_same(taubr.solve(config(BASE, systematics=None), off), reference(systematics=None))
    with pytest.raises(taubr.TaubrError, match=r"systematics\.id\.up of mc .* Count again"):
        taubr.solve(BASE, off)


@pytest.mark.parametrize(
    ("arrange", "changes", "words"),
    [
        (as_lists, {"mc__cut": "seen < 9"}, ["mc.root", "has 1 true tau", "`preselection`"]),
        (as_rows, {"preselection": None}, ["entry 0 has 1 true tau", "other: {sigMode: tagMode}"]),
        (as_rows, {"preselection": None, "event_id": "floor(event / 2)"}, ["has 4 true tau"]),
        (as_rows, {}, ["preselection", "other() needs a value for each"]),
        (as_rows, {"pairs": {"other": {"mode": "tag_mode"}}}, ["other() is given 'seen'", "no counterpart"]),
        (as_rows, {"pairs": {"other": {"seen": "tag_seen", "tag_mode": "mode"}}}, ["uses none of", "truth first"]),
        (as_rows, {"pairs": {"other": {"seen": "tag_seen", "mode": "tagmode"}}}, ["pairs.other", "'tag_mode'?"]),
        (as_rows, {"preselection": None, "modes": generated("mode == {}")}, ["no MC event has two taus"]),
        (dict, {"candidates": SIDES, "preselection": "other(seen0) <= 1"}, ["both sides share"]),
        (dict, {"candidates": SIDES * 2}, ["pairs", "4 sides"]),
        (as_lists, {"modes": generated("mode >= {}")}, ["`generated` expressions find", "two are needed"]),
        (as_lists, {"modes": generated("3 - mode == {}")}, ["do not find in its event"]),
        (as_lists, {"modes__e": {"files": "mc.root"}}, ["pairs", "`truth` for 'e'"]),
        (as_lists, {"modes__e__generated": {"expression": "mode == 0"}}, ["for every mode, or for none"]),
        (as_lists, {"modes__three": None, "mc__unmatched": "ignore", "modes__e__generated": 9000}, ["taus of no mode"]),
        (as_lists, {"modes__e": {"truth": "mode == 0", "files": "mc.root", "generated": 9000}}, ["modes.e is skimmed"]),
        (as_lists, {"pairs": "both"}, ["pairs", "true, false or"]),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_what_cannot_be_paired_is_refused(arrange, changes, words):
    for name, events in EVENTS.items():
        write(f"{name}.root", arrange(events))
    message = refusal(config(BASE, systematics=None, **changes))
    assert all(word in message for word in words), message


def test_histograms_cannot_be_paired():
    assert "not histograms or numbers" in refusal({"modes": ["a"], "selections": ["s"], "pairs": True})


def test_counts_of_format_1_are_told_to_be_counted_again():
    folder = Path(__file__).parent.parent / "output/released/format-1"
    content = config(json.loads(taubr.load(folder).metadata["config"]), pairs=True)
    with pytest.raises(taubr.TaubrError, match=r"no sums over pairs.*Count again"):
        taubr.solve(content, taubr.load_counts(folder / "counts.root"))
