import numpy as np
import pytest

import studies

EXPERIMENTS = 600
ONE_SIGMA = 0.6827


@pytest.mark.parametrize("name", studies.STUDIES)
def test_pulls_are_standard_normal_and_cover(name):
    pulls = studies.pulls(name, EXPERIMENTS)
    assert len(pulls) == EXPERIMENTS
    # Each is held to 3.3 of its own statistical errors, as over a hundred are tested.
    allowed = 3.3 / np.sqrt(EXPERIMENTS)
    np.testing.assert_allclose(pulls.mean(axis=0), 0, atol=allowed)
    np.testing.assert_allclose(pulls.std(axis=0), 1, atol=allowed / np.sqrt(2))
    np.testing.assert_allclose(
        (np.abs(pulls) < 1).mean(axis=0), ONE_SIGMA, atol=allowed * np.sqrt(ONE_SIGMA * (1 - ONE_SIGMA))
    )


@pytest.mark.parametrize("kind", studies.VARIATIONS)
def test_the_studies_would_see_a_missing_systematic(kind, monkeypatch):
    monkeypatch.setitem(
        studies.VARIATIONS, kind, {"relative": 0} | ({"up": {"files": "unused.root"}} if kind == "files" else {})
    )
    if kind == "files":  # the other sample is then the same detector
        simulate = studies.simulate
        monkeypatch.setattr(
            studies, "simulate", lambda *a, **k: simulate(*a, **({} if a[2] is studies.SIMULATED else k))
        )
    assert studies.pulls(f"systematic: {kind}", 60).std(axis=0).max() > 1.19
