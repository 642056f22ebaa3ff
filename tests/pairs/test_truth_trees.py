"""A skim with a truth tree of one tau a row, beside every layout of the sample's own tree."""

import awkward as ak
import numpy as np
import pytest

import taubr

from support import assert_same, config, part, refusal, write
from tagged import MODES, SIMULATED, SINGLE, TRUE, simulate

RNG = np.random.default_rng(5)
MC = simulate(RNG, 4000, SIMULATED)
DATA = simulate(RNG, 3000, TRUE)
SIDES = [{"mode": f"mode{side}", "seen": f"seen{side}"} for side in (0, 1)]
BASE = {
    "mc": {"files": "mc.root", "tree": "Events", "weight": "w"},
    "data": {"files": "data.root"},
    "event_id": "event",
    "preselection": "other(seen) <= 1",
    "pairs": True,
    "modes": {name: {"truth": f"mode == {code}"} for code, name in enumerate(MODES)},
    "selections": SINGLE,
    "normalisation": {"decays": 6000},
}


def numbered(events):
    return dict(events) | {"event": np.arange(len(events["w"]))}


def both(events, name):
    return np.column_stack([events[f"{name}0"], events[f"{name}1"]])


def skimmed(events):
    return part(events, (both(events, "seen") <= 1).any(axis=1))


def as_lists(events):
    lists = {name: ak.from_regular(both(events, name)) for name in ("mode", "seen")}
    return lists | {"w": events["w"], "event": events["event"]}


def as_rows(events):
    rows = {name: np.repeat(events[name], 2) for name in ("w", "event")}
    for name in ("mode", "seen"):
        rows |= {name: both(events, name).ravel(), f"tag_{name}": both(events, name)[:, ::-1].ravel()}
    return rows


def truth_rows(events):
    """One generated tau a row, which says nothing of its partner."""
    rows = as_rows(events)
    return {"true_mode": rows["mode"], "w": rows["w"], "event": rows["event"]}


def with_generated(content, expression="true_mode == {0}"):
    generated = {
        f"modes__{name}__generated": {"expression": expression.format(code), "tree": "truth"}
        for code, name in enumerate(MODES)
    }
    return config(content, **generated)


def run(content):
    return taubr.run(content, jobs=1)


LAYOUTS = {
    "sides": (dict, {"candidates": SIDES}),
    "lists": (as_lists, {}),
    "rows": (as_rows, {}),
    "one candidate a row": (as_rows, {"pairs": {"other": {"mode": "tag_mode", "seen": "tag_seen"}}}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_two_tied_rows_give_what_the_whole_mc_gives(layout, monkeypatch):
    monkeypatch.setattr("taubr.running.runner.CHUNK_ENTRIES", 1001)  # which would split events
    arrange, keys = LAYOUTS[layout]
    mc = numbered(MC)
    write("data.root", arrange(numbered(DATA)))
    write("whole.root", arrange(mc))
    write("mc.root", arrange(skimmed(mc)), others={"truth": truth_rows(mc)})
    content = config(BASE, **keys)

    result = run(with_generated(content))
    expected = run(config(content, mc__files="whole.root"))
    assert_same(result, expected, 1e-8)
    np.testing.assert_allclose(result.covariance, expected.covariance, rtol=1e-7)
    assert result.warning_codes == expected.warning_codes


@pytest.mark.parametrize("expression", ["mode == {0}", "(mode0 == {0}) + (mode1 == {0})"])
def test_a_row_that_holds_both_taus_is_not_tied_to_the_next(expression):
    mc = numbered(MC)
    twice = part(mc, np.repeat(mc["event"], 2))
    write("data.root", numbered(DATA))
    write("whole.root", twice)
    write("mc.root", skimmed(twice), others={"truth": twice})
    content = config(BASE, candidates=SIDES)

    result = run(with_generated(content, expression))
    expected = run(config(content, mc__files="whole.root"))
    np.testing.assert_allclose(result.branching_ratios, expected.branching_ratios, rtol=1e-8)


def test_an_event_of_four_rows_is_refused():
    mc = numbered(MC)
    truth = truth_rows(mc)
    write("data.root", numbered(DATA))
    write("mc.root", skimmed(mc), others={"truth": truth | {"event": truth["event"] // 2}})
    assert "find 4 true taus" in refusal(with_generated(config(BASE, candidates=SIDES)), jobs=1)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_rows_that_are_not_tied_give_what_their_totals_give(layout):
    arrange, keys = LAYOUTS[layout]
    mc = numbered(MC)
    truth = truth_rows(mc)
    del truth["event"]
    write("data.root", arrange(numbered(DATA)))
    write("mc.root", arrange(skimmed(mc)), others={"truth": truth})
    content = config(BASE, **keys)
    totals = np.bincount(truth["true_mode"], truth["w"])
    numbers = {f"modes__{name}__generated": float(total) for name, total in zip(MODES, totals, strict=True)}

    result = run(with_generated(content))
    expected = run(config(content, **numbers))
    assert_same(result, expected, 1e-8)
    np.testing.assert_allclose(result.covariance, expected.covariance, rtol=1e-7)


@pytest.mark.parametrize("layout", ["sides", "lists"])
@pytest.mark.parametrize("is_tied", [True, False])
def test_signal_mc_has_the_efficiency_that_is_counted_by_hand(layout, is_tied):
    """Only with tied rows can a second decay to the forced mode count as half. Otherwise all count in full."""
    arrange, keys = LAYOUTS[layout]
    mc = numbered(MC)
    signal = part(mc, mc["mode0"] == 0)
    truth = truth_rows(signal)
    if not is_tied:
        del truth["event"]
    write("data.root", arrange(numbered(DATA)))
    write("mc.root", arrange(mc))
    write("signal.root", arrange(skimmed(signal)), others={"truth": truth})
    generated = {name: {"expression": f"true_mode == {code}", "tree": "truth"} for code, name in enumerate(MODES)}
    productions = {
        "generic": {"files": "mc.root"},
        "signal": {"files": "signal.root", "forced": "e", "generated": generated},
    }
    content = config(BASE, **keys, pairs=None, preselection=None, mc__files=None, mc__productions=productions)

    is_forced = both(signal, "mode") == 0
    weights = is_forced * signal["w"][:, None]
    if is_tied:
        weights /= is_forced.sum(axis=1, keepdims=True)
    generic_weights = (both(mc, "mode") == 0) * mc["w"][:, None]
    selected = weights[both(signal, "seen") == 0].sum() + generic_weights[both(mc, "seen") == 0].sum()
    efficiency = selected / (weights.sum() + generic_weights.sum())
    assert run(content).efficiency[0, 0] == pytest.approx(efficiency, rel=1e-9)
