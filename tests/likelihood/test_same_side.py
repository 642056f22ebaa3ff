"""Variations whose two sides go the same way, where alpha = 0 is a saddle of -2 ln L.

Beyond one sigma such a variation is linear, so with many events the answers are those of a Gaussian error.
"""

import numpy as np
import pytest
from scipy import stats

import taubr

from support import counted, has_warning, search

EVENTS = 10_000


def lowering(up, down, background="known"):
    return {"up": {"background_factor": {background: up}}, "down": {"background_factor": {background: down}}}


@pytest.mark.parametrize(
    ("systematics", "shifts"),
    [
        ({"a": lowering(0.7, 0.7)}, [3000]),
        pytest.param({"a": lowering(0.9, 0.7)}, [3000], marks=pytest.mark.slow),
        pytest.param({"a": lowering(0.8, 0.8), "b": lowering(0.85, 0.85)}, [2000, 1500], marks=pytest.mark.slow),
    ],
)
def test_a_limit_makes_room_for_the_larger_side(systematics, shifts):
    limits = taubr.run(search(EVENTS, EVENTS, level=0.95, systematics=systematics)).limits["rare"]
    expected = stats.norm.isf(0.025) * np.linalg.norm([*shifts, np.sqrt(EVENTS)]) / 1e8
    assert (limits.cls, limits.cls_expected[2]) == pytest.approx((expected, expected), rel=0.01)


def test_an_excess_is_no_more_significant_than_one_side_explains():
    result = taubr.run(search(1.6 * EVENTS, EVENTS, systematics={"a": lowering(1.3, 1.3)}))
    assert result.limits["rare"].significance == pytest.approx(6000 / np.hypot(3000, np.sqrt(16_000)), rel=0.01)


def test_the_warning_says_which_results_hold_the_effect():
    content = counted([[0.5]], [2 * EVENTS], 1e5, fit="likelihood", backgrounds={"known": {"counts": {"s0": EVENTS}}})
    result = taubr.run(content | {"systematics": {"a": lowering(0.7, 0.7)}})
    events = (np.array(result.intervals["m0"]) - 0.2) * 5e4
    assert events == pytest.approx([-np.sqrt(2 * EVENTS), 3000], rel=0.01)
    assert has_warning(result, "`errors` and the covariance understate", "Quote the `intervals`")

    unprofiled = taubr.run(content | {"systematics": {"a": lowering(0.7, 0.7) | {"profile": False}}})
    assert unprofiled.warning_codes == ("same_sign_shifts",)
    assert not has_warning(unprofiled, "`intervals`")


def with_control_regions(seen, systematic):
    backgrounds = {"known": {"counts": {"s0": EVENTS, "s1": EVENTS}}, "other": {"counts": {"s2": EVENTS}}}
    content = counted([[0.5], [0], [0]], seen, 1e5, fit="likelihood", backgrounds=backgrounds)
    return taubr.run(content | {"systematics": {"a": systematic}})


def test_the_fit_leaves_the_saddle():
    result = with_control_regions([14_000, 4000, EVENTS], lowering(0.7, 0.7))
    assert result["m0"].value == pytest.approx(0.2, rel=1e-3)
    assert result.chi2 == pytest.approx(2**2, rel=0.01)


def test_the_fit_finds_the_side_that_the_gradient_points_away_from():
    systematic = lowering(0.5, 0.8)
    systematic["up"]["background_factor"]["other"] = 0.5
    result = with_control_regions([17_000, 7000, EVENTS], systematic)
    assert result["m0"].value == pytest.approx(0.2, rel=1e-3)
    assert result.chi2 == pytest.approx(1.5**2, rel=0.01)
