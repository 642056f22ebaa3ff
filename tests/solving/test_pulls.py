import numpy as np
import pytest

import studies
from support import assert_standard_normal

EXPERIMENTS = 600


def widths_along_axes(pulls, correlations):
    """These are 1 only if the correlations are right too."""
    return studies.decorrelated(pulls, correlations.mean(axis=0)).std(axis=0)


def allowed_width_error(experiments):
    return 3.3 / np.sqrt(2 * experiments)


@pytest.mark.slow
@pytest.mark.parametrize("name", studies.STUDIES)
def test_pulls_are_standard_normal_and_cover(name):
    pulls, correlations = studies.outcomes(name, EXPERIMENTS)
    assert len(pulls) == EXPERIMENTS
    assert_standard_normal(pulls)
    np.testing.assert_allclose(widths_along_axes(pulls, correlations), 1, atol=allowed_width_error(EXPERIMENTS))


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
    """Every experiment is still solved, and it is the width of the pulls that gives the fault away."""
    pulls, correlations = studies.outcomes(name, 200, correlations="none")
    assert len(pulls) == 200
    widths = np.concatenate([pulls.std(axis=0), widths_along_axes(pulls, correlations)])
    assert np.isfinite(widths).all()
    assert np.abs(widths - 1).max() > allowed_width_error(200)
