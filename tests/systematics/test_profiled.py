"""What the likelihood keeps of a shift, what that does to the error, and how the result tells of it."""

import numpy as np
import pytest

import taubr

DECAYS = 200_000
SCALE = {"up": {"replace": {"p": "1.01 * p"}}, "down": {"replace": {"p": "0.99 * p"}}}
CONTENT = {
    "modes": {"mu": "p > -9"},
    "selections": {"p": {"of": "p", "bins": {"count": 40, "low": 1.5, "high": 5}}},
    "normalisation": {"decays": DECAYS},
    "systematics": {"scale": SCALE},
    "fit": "likelihood",
}


def solved(peak_share, **keys):
    """Return the result for a flat spectrum from 0 to 6, with that share of the events moved into a peak."""
    rng = np.random.default_rng(1)
    content = CONTENT | keys
    counts = []
    for sample in ("mc", "data"):
        p = np.where(rng.random(DECAYS) < peak_share, rng.normal(3, 0.5, DECAYS), rng.uniform(0, 6, DECAYS))
        counts.append(taubr.fill(content, {"p": p}, sample))
    return taubr.solve(content, sum(counts))


def test_a_scale_on_a_flat_spectrum_keeps_its_whole_error():
    result = solved(peak_share=0)
    # A scale of 1% takes 1% out of any window of a flat spectrum. Few events cross its ends, so that is known to 3%.
    assert result.shifts["systematic:scale"] == pytest.approx([0.01], rel=0.1)
    assert result.nuisances["systematic:scale"].error == pytest.approx(1, abs=0.01)
    assert result.profiled["scale"].shapes == {"mu": ["overall size"]}
    assert "only the part that stands out" in str(result)


def test_a_scale_on_a_peak_is_constrained_as_far_as_the_peak_allows():
    result = solved(peak_share=1)
    # The data and the MC each locate the peak to width / sqrt(n), and one sigma moves it by 0.03.
    assert result.nuisances["systematic:scale"].error == pytest.approx(0.5 * np.sqrt(2 / DECAYS) / 0.03, rel=0.1)
    assert "p (degree 1)" in result.profiled["scale"].shapes["mu"]
    assert result.profiled["scale"].share == pytest.approx(1, abs=0.05)
    assert "only the part that stands out" not in str(result)


def test_the_result_says_what_was_kept_of_each_systematic_and_saves_that(tmp_path):
    systematics = {"scale": SCALE, "held": SCALE | {"profile": False}, "exact": {"relative": 0.01}}
    result = solved(peak_share=0, systematics=systematics)
    kept = {name: profiled.kept for name, profiled in result.profiled.items()}
    assert kept == {"scale": "part", "held": "none", "exact": "all"}
    taubr.save(result, tmp_path, report=False)
    assert taubr.load(tmp_path).profiled == result.profiled
    assert solved(peak_share=0, fit="least_squares").profiled == {}
