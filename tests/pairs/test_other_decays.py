"""The decays of no mode, wherever the MC has their truth, and truth trees with a row for each tau."""

import awkward as ak
import numpy as np
import pytest

import taubr

from support import assert_same, config, refusal, write

SIMULATED = (0.2, 0.2, 0.6)  # the last is of no mode
TRUE = (0.17, 0.14, 0.69)
EVENTS = 30_000
BASE = {
    "mc": {"files": "mc.root", "tree": "Events", "weight": "w"},
    "data": {"files": "data.root", "tree": "Events"},
    "selections": {"a": "seen == 0", "b": "seen == 1"},
    "normalisation": {"decays": 2 * EVENTS},
}
VETO = "n_seen == 1"
LAYOUTS = ["lists", "expression", "collection", "tree", "rows"]


def taus(seed, ratios, events=EVENTS):
    """Two taus an event, of which 80% are seen as what they are. `n_seen` counts those seen in the two modes."""
    rng = np.random.default_rng(seed)
    mode = rng.choice(len(ratios), (events, 2), p=ratios)
    seen = np.where(rng.random((events, 2)) < 0.8, mode, -1)
    n_seen = np.isin(seen, (0, 1)).sum(axis=1)
    return {
        "mode": mode,
        "seen": seen,
        "n_seen": n_seen,
        "w": rng.uniform(0.5, 1.5, events),
        "event": np.arange(events),
    }


def as_lists(events):
    return {name: ak.from_regular(values) if values.ndim == 2 else values for name, values in events.items()}


def as_rows(events):
    return {name: values.ravel() if values.ndim == 2 else values.repeat(2) for name, values in events.items()}


def skimmed(events):
    return {name: values[events["n_seen"] > 0] for name, values in events.items()}


def as_collections(events):
    """As in NanoAOD: only the modes' decays are generated taus, and only those that are seen are candidates."""
    is_listed = events["mode"] < 2
    is_candidate = is_listed & (events["seen"] >= 0)

    def pick(values, is_kept):
        return ak.unflatten(values[is_kept], is_kept.sum(axis=1))

    return events | {
        "mode": pick(events["mode"], is_listed),
        "seen": pick(events["seen"], is_candidate),
        "match": pick(is_listed.cumsum(axis=1) - 1, is_candidate),
    }


def analysis(layout, mc, data, **changes):
    """Write the events in a layout, and return its config."""
    truth = "mode[match]" if layout == "collection" else "mode"
    modes = {name: {"truth": f"{truth} == {j}"} for j, name in enumerate("ab")}
    for j, mode in enumerate(modes.values()):
        if layout in ("expression", "collection"):
            mode["generated"] = {"expression": f"abs(mode) == {j}"}
        elif layout in ("tree", "rows"):
            mode["generated"] = {"expression": f"mode == {j}", "tree": "truth"}

    store = {"collection": as_collections, "rows": as_rows}.get(layout, as_lists)
    for path, events in {"mc.root": mc, "data.root": data}.items():
        if layout in ("tree", "rows"):
            write(path, store(skimmed(events)), basket=10**6, others={"truth": store(events)})
        else:
            write(path, store(events), basket=10**6)
    ties = {"event_id": "event"} if layout == "rows" else {}
    return config(BASE | ties, modes=modes, **changes)


def run(content):
    return taubr.run(content, jobs=1, cache=False)


def generated_ratios(events):
    return np.array([events["w"] @ (events["mode"] == j).sum(axis=1) for j in range(2)]) / (2 * events["w"].sum())


def assert_true(result, truth=TRUE[:2]):
    assert np.abs((result.branching_ratios - truth) / result.errors).max() < 3


@pytest.fixture
def mc():
    return taus(1, SIMULATED)


@pytest.fixture
def data():
    return taus(2, TRUE)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_veto_is_warned_of_and_pairs_takes_the_true_solution(layout, mc, data):
    content = analysis(layout, mc, data, preselection=VETO)
    assert run(content).warning_codes == ("other_tau_ignored",)
    result = run(content | {"pairs": True})
    assert_true(result)
    np.testing.assert_allclose(
        result.branching_ratios, run(analysis("lists", mc, data, preselection=VETO, pairs=True)).branching_ratios
    )


@pytest.mark.parametrize("pairs", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_expected_data_have_the_generated_ratios(layout, pairs, mc, data):
    result = run(analysis(layout, mc, data, pairs=pairs) | {"data": {"expected": 2 * EVENTS}})
    # Where the share comes from the partners, it has their statistical error, of about 1%.
    is_counted = layout in ("lists", "expression")
    np.testing.assert_allclose(result.branching_ratios, generated_ratios(mc), rtol=1e-9 if is_counted else 0.03)
    assert result.warning_codes == ()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_closure_has_the_generated_ratios_for_its_truth(layout, mc, data):
    closure = taubr.closure(analysis(layout, mc, data, preselection=VETO, pairs=True), jobs=1, cache=False)
    np.testing.assert_allclose(closure.cases[0].truth, SIMULATED[:2], rtol=0.05)
    assert closure.passed


def test_closure_where_every_partner_is_of_no_mode(mc, data):
    mc["mode"][:, 1] = 2
    mc["seen"][:, 1] = -1
    content = analysis("lists", mc, data, mc__unmatched="ignore", backgrounds={"fakes": {"counts": {"a": 1, "b": 1}}})
    closure = taubr.closure(content, jobs=1, cache=False)
    np.testing.assert_allclose(closure.cases[0].truth, 0.5, rtol=0.05)
    assert closure.passed


def test_a_plot_of_a_skim_has_the_decays_of_no_mode(mc, data):
    def stacked(layout):
        result = run(analysis(layout, mc, data, preselection="n_seen > 0", plots={"seen": "seen"}))
        return result.plots["seen"]["preselection"].modes["no mode"][0].sum()

    assert stacked("tree") == pytest.approx(stacked("lists"), rel=0.03)


def test_signal_mc_with_the_truth_in_another_collection_counts_its_forced_tau_alone(mc):
    signal = taus(3, SIMULATED)
    signal["mode"][:, 0] = 0
    signal["seen"][:, 0] = np.where(np.random.default_rng(4).random(EVENTS) < 0.8, 0, -1)
    signal["n_seen"] = np.isin(signal["seen"], (0, 1)).sum(axis=1)
    write("signal.root", as_collections(signal), basket=10**6)
    productions = {"generic": {"files": "mc.root"}, "signal": {"files": "signal.root", "forced": "a"}}
    content = analysis("collection", mc, taus(2, SIMULATED), preselection=VETO)
    assert_true(run(content | {"mc": {"productions": productions}}), SIMULATED[:2])


def test_events_with_one_tau_are_not_taken_for_pairs(mc, data):
    mc["mode"][:, 1] = 2
    result = run(analysis("collection", mc, data) | {"data": {"expected": 2 * EVENTS}})
    assert result.branching_ratios.sum() == pytest.approx(1)
    assert result.warning_codes == ()


def test_a_tau_outside_the_fiducial_cut_is_not_a_decay_of_no_mode(data):
    mc = taus(1, (0.5, 0.5))
    mc["pt"] = np.random.default_rng(3).random(mc["mode"].shape)
    content = analysis("expression", mc, data, mc__cut="pt > 0.5") | {"data": {"expected": 2 * EVENTS}}
    assert run(content).branching_ratios.sum() == pytest.approx(1)


def test_the_sample_gives_true_ratios_where_every_other_decay_is_a_candidate(mc, data):
    changes = {"normalisation": "sample", "preselection": "seen >= 0"}
    result = run(analysis("expression", mc, data, **changes))
    assert_true(result)
    assert result.warning_codes == ()
    assert_same(result, run(analysis("lists", mc, data, **changes)))


def test_the_sample_warns_that_it_gives_shares_where_the_other_decays_leave_no_candidate(mc, data):
    content = analysis("collection", mc, data, normalisation="sample")
    result = run(content)
    assert result.warning_codes == ("shares_of_listed_modes",)
    assert_true(result, np.divide(TRUE[:2], sum(TRUE[:2])))
    assert run(content | {"data": {"expected": 1000}}).warning_codes == ("shares_of_listed_modes",)

    # Both remedies work.
    assert run(content | {"normalisation": "unitarity"}).warning_codes == ()
    with_number = run(content | {"normalisation": BASE["normalisation"]})
    assert with_number.warning_codes == ()
    assert_true(with_number)


def test_the_sample_does_not_warn_where_the_modes_are_all_the_decays():
    result = run(analysis("collection", taus(1, (0.5, 0.5)), taus(2, (0.4, 0.6)), normalisation="sample"))
    assert result.warning_codes == ()
    assert_true(result, (0.4, 0.6))


def test_the_rest_of_the_candidates_need_not_be_the_rest_of_the_decays(mc, data):
    content = analysis("collection", mc, data, preselection=VETO, pairs=True)
    result = run(config(content, modes__b__truth="rest"))
    assert_same(result, run(content))
    assert "sum_below_one" not in result.warning_codes


def test_signal_mc_does_not_dilute_the_partners_of_no_mode(mc):
    signal = taus(3, SIMULATED)
    signal["mode"][:, 0] = 0
    signal["seen"][:, 0] = np.where(np.random.default_rng(4).random(EVENTS) < 0.8, 0, -1)
    write("signal.root", as_lists(signal))
    productions = {"generic": {"files": "mc.root"}, "signal": {"files": "signal.root", "forced": "a"}}
    selections = {"a": "seen == 0 and other(seen == 2)", "b": "seen == 1 and other(seen == 0)"}
    content = analysis("lists", mc, taus(2, SIMULATED), pairs=True, normalisation="unitarity", selections=selections)
    assert_true(run(content | {"mc": {"productions": productions}}), (0.5, 0.5))


def test_a_variation_has_its_own_share_of_no_mode(mc, data):
    write("varied.root", as_lists(taus(3, (0.3, 0.3, 0.4))))
    selections = {"a": "seen == 0 and other(seen == 2)", "b": "seen == 1"}
    content = analysis("lists", mc, data, pairs=True, normalisation="unitarity", selections=selections)
    result = run(content | {"systematics": {"generator": {"up": {"files": "varied.root"}}}})
    by_hand = run(config(content, mc__files="varied.root"))
    np.testing.assert_allclose(
        result.shifts["systematic:generator"], by_hand.branching_ratios - result.branching_ratios
    )


@pytest.mark.parametrize("ratios", [SIMULATED, (0.3, 0.7)])
@pytest.mark.parametrize("pairs", [False, True])
def test_a_truth_tree_of_two_rows_an_event_equals_one_of_lists(pairs, ratios, data, monkeypatch):
    monkeypatch.setattr("taubr.running.runner.CHUNK_ENTRIES", 1001)  # which would split events
    mc = taus(1, ratios, events=5000)
    changes = {"pairs": pairs, "preselection": "other(seen == 0)"}
    expected = run(analysis("tree", mc, data, **changes))
    result = run(analysis("rows", mc, data, **changes))
    assert_same(result, expected)
    assert result.warning_codes == expected.warning_codes


def test_a_truth_tree_without_the_identifiers_still_gives_the_totals(mc, data):
    content = analysis("rows", mc, data)
    expected = run(content)
    truth = as_rows(mc)
    del truth["event"]
    write("mc.root", as_rows(skimmed(mc)), basket=10**6, others={"truth": truth})
    assert_same(run(content), expected)
    assert "two rows with the branches of `event_id`" in refusal(content | {"pairs": True}, jobs=1)


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_sound_analyses_get_no_warning(layout):
    warned = []
    for seed in range(36):
        mc, data = taus(2 * seed, SIMULATED, 5000), taus(2 * seed + 1, TRUE, 5000)
        warned += run(analysis(layout, mc, data, normalisation={"decays": 10_000})).warning_codes
    assert warned == []
