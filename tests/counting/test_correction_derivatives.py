"""The derivatives of every sum by every bin of a correction table, against counting again with that bin moved."""

from pathlib import Path

import awkward as ak
import numpy as np
import pytest

import taubr

from support import config, simulate

EDGES = [0, 2, 5, 1000]
FACTORS = {"id": np.array([0.9, 1.05, 0.8]), "trigger": np.array([0.7, 0.95, 1.1])}
STEP = 1e-4
# `id` leaves some candidates uncorrected, and `trigger` none.
CORRECTIONS = {
    "id": {"table": "id.csv", "axes": {"p": "p"}, "value": "f", "uncorrelated": "error", "where": "x < 2.2"},
    "trigger": {"table": "trigger.csv", "axes": {"p": "2 * p"}, "value": "f", "uncorrelated": "error"},
}
BASE = config(
    corrections={"id": CORRECTIONS["id"]},
    backgrounds={"fakes": {"scale": 0.2}},
    normalisation={"decays": 8000},
)
PER_TAU = ("mode", "x", "p")
TWO_TAUS = simulate(1, 600, taus=2)
RAGGED = simulate(2, 600)


def as_sides(events):
    """Return a row for each event, with a set of branches for each of its two taus."""
    branches = {"w": events["w"]}
    for name in PER_TAU:
        branches[f"{name}0"] = events[name][:, 0]
        branches[f"{name}1"] = events[name][:, 1]
    return branches


def as_rows(events):
    """Return a row for each candidate, with the number of its event."""
    n_candidates = ak.num(events["x"]).to_numpy()
    branches = {name: ak.flatten(events[name]) for name in PER_TAU}
    branches["w"] = np.repeat(events["w"], n_candidates)
    branches["event"] = np.repeat(np.arange(len(n_candidates)), n_candidates)
    return branches


SIDES = {"candidates": [{name: f"{name}{side}" for name in PER_TAU} for side in (0, 1)]}
OTHER_NAMES = {"pairs": {"other": {"mode0": "mode1", "x0": "x1", "p0": "p1"}}, "define": SIDES["candidates"][0]}
BOTH_TAUS = {"mc__scale_factor": "id * other(id)"}
EVERY_FACTOR = {
    "mc__weight": "w * sqrt(id)",
    "mc__preselection_scale_factor": "other(id)",
    "mc__scale_factor": "id**2",
}
GENERATED = {
    f"modes__{name}": {"truth": f"mode == {code}", "generated": {"expression": f"mode == {code}", "weight": "w"}}
    for code, name in enumerate("abcd")
}
GENERATED["modes__d"]["fixed"] = {"value": 0.1, "error": 0.004}
CROSS_CHECK = {"cross_checks": {"fast": {"preselection": "p > 3"}}}
# Each case has the sample that is counted, its events, and the changes to the config.
CASES = {
    "weight": ("mc", RAGGED, {"mc__weight": "w * id"}),
    "scale factor": ("mc", RAGGED, {"mc__scale_factor": "id"}),
    "scale factor without a weight": ("mc", RAGGED, {"mc__weight": None, "mc__scale_factor": "id"}),
    "preselection scale factor": ("mc", RAGGED, {"mc__preselection_scale_factor": "id"}),
    "every factor": ("mc", TWO_TAUS, EVERY_FACTOR),
    "a product over the event": ("mc", RAGGED, {"mc__weight": "w * exp(sum(log(id)))"}),
    "the first candidate's factor": ("mc", TWO_TAUS, {"mc__weight": "w * id[0]"}),
    "one factor an event": (
        "mc",
        RAGGED,
        {"corrections__id__axes": {"p": "3 * abs(w)"}, "corrections__id__where": None, "mc__scale_factor": "id"},
    ),
    "two tables": (
        "mc",
        TWO_TAUS,
        {"corrections": CORRECTIONS, "mc__scale_factor": "id * (1 - (1 - trigger) * (1 - other(trigger)))"},
    ),
    "outside the table": ("mc", RAGGED, {"corrections__id__axes": {"p": "p - 0.5"}, "mc__scale_factor": "id"}),
    "binned selections": (
        "mc",
        RAGGED,
        {"selections": {"x": {"of": "x", "bins": [0, 1, 2, 3]}}, "mc__scale_factor": "id"},
    ),
    "other tau in a list": ("mc", TWO_TAUS, BOTH_TAUS),
    "other tau on a side": ("mc", as_sides(TWO_TAUS), BOTH_TAUS | SIDES),
    "other tau in a row": ("mc", as_rows(TWO_TAUS), BOTH_TAUS | {"event_id": "event"}),
    "rows of ragged events": (
        "mc",
        as_rows(RAGGED),
        {"event_id": "event", "mc__scale_factor": "id * Alt$(other(id), 1)"},
    ),
    "other tau's tracks in a row": (
        "mc",
        as_rows(TWO_TAUS) | {"track_p": simulate(3, 1200)["p"]},
        {
            "event_id": "event",
            "corrections__id__axes": {"p": "track_p"},
            "corrections__id__where": None,
            "mc__scale_factor": "other(exp(sum(log(id))))",
        },
    ),
    "pairs in a list": ("mc", TWO_TAUS, EVERY_FACTOR | {"pairs": True}),
    "pairs on sides": ("mc", as_sides(TWO_TAUS), EVERY_FACTOR | SIDES | {"pairs": True}),
    "pairs in rows": ("mc", as_rows(TWO_TAUS), EVERY_FACTOR | {"event_id": "event", "pairs": True}),
    "pairs by other names": ("mc", as_sides(TWO_TAUS), EVERY_FACTOR | OTHER_NAMES),
    "pairs of generated decays": ("mc", TWO_TAUS, BOTH_TAUS | GENERATED | {"pairs": True}),
    "cross-check": ("mc", TWO_TAUS, EVERY_FACTOR | CROSS_CHECK),
    "cross-check with pairs": ("mc", TWO_TAUS, EVERY_FACTOR | CROSS_CHECK | {"pairs": True}),
    "data": ("data", RAGGED, {"data__weight": "sqrt(id)"}),
    "background's weight": ("backgrounds.fakes", RAGGED, {"backgrounds__fakes__weight": "id / (2 - id)"}),
    "background's scale factor": (
        "backgrounds.fakes",
        TWO_TAUS,
        {"backgrounds__fakes__scale_factor": "id * other(id)"},
    ),
}


def write_tables(factors):
    for name, values in factors.items():
        lines = ["p_min,p_max,f,error"]
        for number, value in enumerate(values.tolist()):
            lines.append(f"{EDGES[number]},{EDGES[number + 1]},{value!r},0.01")
        Path(f"{name}.csv").write_text("\n".join(lines) + "\n")


def count_with(factors, content, events, sample):
    """Return the tallies that have derivatives: by mode, and by pair of modes if `pairs` is on."""
    write_tables(factors)
    tallies = list(taubr.fill(content, events, sample).tallies.values())
    if content.get("pairs"):
        tallies += [tally.pairs for tally in tallies]
    return tallies


def differentiated_sums(tally, n_selections):
    """Return the sums that the derivatives are of. In a joint tally those are the cross-check's rows and N_j."""
    return np.vstack([tally.sums[: n_selections + 1], tally.sums[-1]]).ravel()


@pytest.mark.parametrize("case", CASES)
def test_derivatives_are_the_central_differences_of_the_sums(case, monkeypatch):
    sample, events, changes = CASES[case]
    content = config(BASE, **changes)
    dense = count_with(FACTORS, content, events, sample)
    with monkeypatch.context() as patch:
        patch.setattr("taubr.counts.filling.tallying.correction_derivatives._MOST_DENSE_ELEMENTS", 0)
        sparse = count_with(FACTORS, content, events, sample)
    n_selections = len(dense[0].sums) - 2

    for name in content["corrections"]:
        for number, shift in enumerate(STEP * np.eye(len(FACTORS[name]))):
            raised = count_with(FACTORS | {name: FACTORS[name] + shift}, content, events, sample)
            lowered = count_with(FACTORS | {name: FACTORS[name] - shift}, content, events, sample)
            for up, down, *tallies in zip(raised, lowered, dense, sparse, strict=True):
                difference = differentiated_sums(up, n_selections) - differentiated_sums(down, n_selections)
                expected = difference / (2 * STEP)
                assert np.abs(expected).max() > 1  # or else the case would test nothing
                for tally in tallies:
                    cells, bins, values = tally.correction_derivatives.entries(name)
                    derivatives = np.bincount(cells, values * (bins == number), len(expected))
                    np.testing.assert_allclose(derivatives, expected, rtol=1e-6, atol=1e-6)
