import numpy as np
import pytest

import studies
from support import assert_standard_normal

EXPERIMENTS = 600


def assert_right(name, experiments, **changes):
    pulls, correlations = studies.outcomes(name, experiments, **changes)
    assert len(pulls) == experiments
    assert_standard_normal(pulls)
    widths = studies.decorrelated(pulls, correlations.mean(axis=0)).std(axis=0)
    np.testing.assert_allclose(widths, 1, atol=3.3 / np.sqrt(2 * experiments))


@pytest.mark.slow
@pytest.mark.parametrize("name", studies.STUDIES)
def test_pulls_are_standard_normal_and_cover(name):
    assert_right(name, EXPERIMENTS)


@pytest.mark.slow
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
    assert studies.outcomes(f"systematic: {kind}", 60)[0].std(axis=0).max() > 1.19


@pytest.mark.slow
@pytest.mark.parametrize("name", studies.STUDIES)
def test_the_studies_would_see_missing_correlations(name):
    with pytest.raises(AssertionError):
        assert_right(name, 200, correlations="none")
