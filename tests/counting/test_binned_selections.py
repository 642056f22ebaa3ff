"""Selections that are written as the bins of a quantity."""

from itertools import pairwise

import numpy as np
import pytest

import taubr

from support import CONFIG, assert_same, config, refusal, simulate

EDGES = [-np.inf, 0, 0.3, 1, 1.5, 2.25]
BINNED = {
    "slow": "p < 2",
    "x": {"cut": "p > 1.5", "of": "x", "bins": EDGES},
    "high": "x > 2",
    "p": {"of": "p", "bins": {"count": 2, "low": 5, "high": 9}},
}


@pytest.mark.usefixtures("samples", "small_tasks")
def test_bins_count_as_the_same_selections_written_out():
    by_hand = {"slow": "p < 2", "x[-inf,0)": "p > 1.5 and x < 0"}
    by_hand |= {f"x[{a},{b})": f"p > 1.5 and {a} <= x < {b}" for a, b in pairwise(EDGES[1:])}
    by_hand |= {"high": "x > 2", "p[5,7)": "5 <= p < 7", "p[7,9)": "7 <= p < 9"}
    shifted = {"up": {"replace": {"x": "x + 0.05"}}}
    binned, plain = (
        taubr.run(
            config(selections=given, systematics={"x": shifted, "r": {"relative": 0.03, "selections": rows}}), jobs=2
        )
        for given, rows in ((BINNED, "p"), (by_hand, ["p[5,7)", "p[7,9)"]))
    )
    assert binned.selections == plain.selections
    assert_same(binned, plain)


def test_a_bin_holds_its_lower_edge_and_nan_is_in_none():
    content = config(selections={"x": {"of": "x", "bins": {"count": 10, "low": 0, "high": 1}}}, preselection=None)
    data = {"x": np.array([0, 0.3, 0.7, 0.6999, 1, -0.1, np.nan, np.inf])}
    (tally,) = taubr.fill(content, data, "data").tallies.values()
    assert tally.sums[:10, 0].tolist() == [1, 0, 0, 1, 0, 0, 1, 1, 0, 0]


def test_more_selections_than_a_byte_counts():
    events = simulate(1, 3000)
    content = config(selections={f"s{k}": f"{k / 100} <= x < {(k + 1) / 100}" for k in range(300)}, preselection=None)
    (tally,) = taubr.fill(content, events, "data").tallies.values()
    expected = np.histogram(np.concatenate(events["x"].tolist()), np.arange(301) / 100)[0]
    assert tally.sums[:300, 0].tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"selections__x": {"of": "x", "bins": [1, 1, 2]}}, "selections.x.bins: needs two or more edges"),
        ({"selections__x": {"of": "x", "bins": {"count": 2, "low": 3, "high": 1}}}, "each above the one before"),
        ({"selections__x": {"of": "x", "bins": 20}}, "must be {count: N, low: A, high: B}"),
        ({"selections__x": {"of": "x"}}, "needs the key 'bins'"),
        ({"selections__x": {"bins": [0, 1]}}, "selections.x: needs `of`"),
        ({"selections__x": {"off": "x", "bins": [0, 1]}}, "Did you mean 'of'"),
        ({"selections": {"x": {"of": "x", "bins": [0, 1, 2, 3]}, "x[0,1)": "p > 1"}}, "both a selection and a bin"),
        ({"selections": BINNED, "backgrounds": {"b": {"counts": {"x": 3}, "total": 3}}}, "1 count(s) for 5 bin(s)"),
    ],
)
def test_refusals(changes, words):
    assert words in refusal(config(CONFIG, **changes))
