import pytest

import studies
from support import assert_standard_normal

EXPERIMENTS = 600


@pytest.mark.parametrize("name", studies.STUDIES)
def test_pulls_are_standard_normal_and_cover(name):
    pulls = studies.pulls(name, EXPERIMENTS)
    assert len(pulls) == EXPERIMENTS
    assert_standard_normal(pulls)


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


@pytest.mark.parametrize("name", studies.STUDIES)
def test_the_studies_would_see_missing_correlations(name):
    with pytest.raises(AssertionError):
        assert_standard_normal(studies.pulls(name, 200, correlations="none"))
