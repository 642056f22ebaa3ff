"""Shifts that a fit does not profile: its errors, chi2, intervals and limits must hold them all the same."""

import numpy as np
import pytest
from scipy import optimize, stats

import taubr

from support import CONFIG, assert_covariance, config, counted, search, simulate

EFFICIENCIES = np.array([0.3, 0.2, 0.1])
DECAYS = 1e6
ON_FIRST = {"relative": 0.05, "selections": "s0"}
UNPROFILED = {"profile": False}


def three_counts(seen, systematic, **changes):
    """One mode in three selections, with exact efficiencies."""
    content = counted(EFFICIENCIES[:, None], seen, DECAYS, systematics={"s": systematic}, fit="likelihood")
    return taubr.run(content | changes)


def test_an_unprofiled_shift_moves_no_value_and_is_propagated_whole():
    """Without it the fit is the total count over the total efficiency, of which the first selection has half."""
    seen = [63_000, 40_000, 20_000]
    result = three_counts(seen, ON_FIRST | UNPROFILED)
    ratio = sum(seen) / (0.6 * DECAYS)
    assert result["m0"].value == pytest.approx(ratio, rel=1e-5)
    assert result.shifts["systematic:s"] == pytest.approx([-0.025 * ratio], rel=1e-4)
    assert result["m0"].error == pytest.approx(ratio * np.hypot(sum(seen) ** -0.5, 0.025), rel=1e-4)
    assert_covariance(sum(result.covariance_sources.values()), result.covariance)
    pull = result.nuisances["systematic:s"]
    assert (pull.value, pull.error) == pytest.approx((0, 1), abs=1e-6)
    assert three_counts(seen, ON_FIRST)["m0"].error < result["m0"].error / 5


def test_a_real_shift_that_is_not_profiled_is_no_misfit():
    """The first count is high by exactly one sigma of the systematic, which is 12 of its own."""
    result = three_counts([63_000, 40_000, 20_000], ON_FIRST | UNPROFILED)
    share_left_to_statistics = (1.05**2 / 63_000 + 1.05**2 / 60_000) / 0.05**2
    assert (result.chi2, result.ndf) == (pytest.approx(1 / (1 + share_left_to_statistics), rel=2e-3), 2)
    assert not result.warnings
    assert three_counts([63_000, 41_000, 19_000], ON_FIRST | UNPROFILED).p_value < 1e-10


def test_an_interval_holds_an_unprofiled_shift_as_it_is_at_each_edge():
    """An edge B has (B - best)^2 = the statistical variance + (0.1 B)^2, so it is best / (1 +- 0.1) for many events."""
    result = three_counts([300_000, 200_000, 100_000], {"relative": 0.1} | UNPROFILED, normalisation={"decays": 1e7})
    assert result.intervals["m0"] == pytest.approx([0.1 / 1.1, 0.1 / 0.9], rel=3e-4)


def gaussian_search(seen, systematics):
    """A background of a million events, whose error is 1,000. A ratio of 1e-5 gives as many."""
    return taubr.run(search(seen, 1e6, systematics=systematics)).limits["rare"]


@pytest.mark.parametrize("excess", [0, 1.5])
def test_a_limit_holds_an_unprofiled_shift_of_the_signal(excess):
    """At a best fit of 0 the shift vanishes. A signal s, in statistical errors, has the variance 1 + (0.3 s)^2."""

    def cls(signal):
        error = np.hypot(1, 0.3 * signal)
        return stats.norm.cdf((excess - signal) / error) / stats.norm.cdf(excess / error)

    limits = gaussian_search(1e6 + 1000 * excess, {"s": {"relative": 0.3} | UNPROFILED})
    assert limits.cls == pytest.approx(1e-5 * optimize.brentq(lambda signal: cls(signal) - 0.1, 0.1, 20), rel=5e-3)
    sigmas = stats.norm.isf(0.05)
    assert limits.cls_expected[2] == pytest.approx(1e-5 * sigmas / np.sqrt(1 - (0.3 * sigmas) ** 2), rel=5e-3)
    assert limits.significance == pytest.approx(excess, abs=5e-3)


def test_a_significance_holds_an_unprofiled_shift_of_the_background():
    systematic = {"up": {"background_factor": {"known": 1.002}}} | UNPROFILED
    assert gaussian_search(1e6 + 8000, {"s": systematic}).significance == pytest.approx(8 / np.sqrt(5), rel=2e-3)


@pytest.mark.parametrize("excess", [-2, 3])
@pytest.mark.slow
def test_limits_do_not_depend_on_profiling_where_nothing_can_be_constrained(excess):
    systematics = {"signal": {"relative": 0.2}, "background": {"up": {"background_factor": {"known": 1.001}}}}
    profiled = gaussian_search(1e6 + 1000 * excess, systematics)
    unprofiled = gaussian_search(1e6 + 1000 * excess, {name: keys | UNPROFILED for name, keys in systematics.items()})
    for name in ("cls", "cls_expected", "feldman_cousins", "significance"):
        assert getattr(unprofiled, name) == pytest.approx(getattr(profiled, name), rel=0.01), name


KINDS = {
    "weight": {"up": {"weight": "w * (1 + 0.02 * x)"}},
    "replace": {"up": {"replace": {"x": "x + 0.02"}}, "down": {"replace": {"x": "x - 0.02"}}},
    "relative": {"relative": 0.03, "selections": "low"},
    "replicas": {"replicas": {"count": 4, "scale_factor": "1 + 0.02 * ({} - 1.5) * x"}},
    "decays": {"up": {"normalisation_factor": 1.02}},
}
FROM_EVENTS = config(CONFIG, normalisation={"decays": 30_000}, mc__files=None, data=None)


def counts_of(content):
    return taubr.fill(content, simulate(1, 20_000), "mc") + taubr.fill(content, simulate(2, 20_000), "data")


@pytest.mark.parametrize("selections", [CONFIG["selections"], {"low": {"of": "x", "bins": [-1, 0, 0.5, 1, 1.5, 2, 3]}}])
@pytest.mark.slow
def test_every_kind_of_unprofiled_systematic_has_the_shift_of_the_default_fit(selections):
    """That fit has no systematic in its weights, and solves again under each. With as many selections, it inverts."""
    systematics = {name: keys | UNPROFILED for name, keys in KINDS.items()}
    content = config(FROM_EVENTS, selections=selections, systematics=systematics, modes__d__fixed=0.1)
    counts = counts_of(content)
    expected = taubr.solve(content, counts)
    result = taubr.solve(content | {"fit": "likelihood"}, counts)
    assert (result.branching_ratios - expected.branching_ratios) / expected.errors == pytest.approx(0, abs=0.02)
    for name in KINDS:
        source = f"systematic:{name}"
        own = expected.covariance_sources[source]
        assert_covariance(result.covariance_sources[source], own, 0.1, errors=np.full(3, own.max() ** 0.5))
