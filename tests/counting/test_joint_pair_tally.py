"""The pair tally that a cross-check shares with the analysis."""

import numpy as np

import taubr

from support import config


def test_a_cross_check_that_changes_the_scale_factor_of_one_side_alone():
    """The two sides then have different numbers of distinct weights. The same taus as rows are counted another way."""
    rng = np.random.default_rng(1)
    n_events = 500
    taus = {
        "mode": rng.integers(0, 2, (n_events, 2)),
        "x": rng.normal(1, 1, (n_events, 2)),
        "f": np.column_stack([np.ones(n_events), rng.normal(1, 0.1, n_events)]),
    }
    content = {
        "mc": {"scale_factor": "factor"},
        "define": {"factor": "f"},
        "modes": {"a": "mode == 0", "b": "mode == 1"},
        "selections": {"low": "x < 1", "high": "x > 1"},
        "pairs": True,
        "cross_checks": {"squared": {"define": {"factor": "f * f"}}},
    }
    sides = [{name: f"{name}{side}" for name in taus} for side in (0, 1)]
    as_sides = {f"{name}{side}": taus[name][:, side] for name in taus for side in (0, 1)}
    as_rows = {name: values.ravel() for name, values in taus.items()}
    as_rows["event"] = np.repeat(np.arange(n_events), 2)

    from_sides = taubr.fill(config(content, candidates=sides), as_sides, "mc").tallies
    from_rows = taubr.fill(config(content, event_id="event"), as_rows, "mc").tallies
    assert len(from_rows) == 2
    for key, expected in from_rows.items():
        np.testing.assert_allclose(from_sides[key].pairs.sums, expected.pairs.sums, rtol=1e-12)
        np.testing.assert_allclose(from_sides[key].pairs.covariance(), expected.pairs.covariance(), rtol=1e-12)
