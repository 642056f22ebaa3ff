"""Limits against closed forms, and against sums over all outcomes that are written from docs/limits.md."""

import numpy as np
import pytest
from scipy import optimize, stats

import taubr

from support import config, counted, search, write

DECAYS = 1e8
SIX_BINS = [0.25, 0.2, 0.2, 0.15, 0.1, 0.1]
NORMALS = stats.norm.ppf((np.arange(600) + 0.5) / 600)


def limits_in_events(content):
    """The CLs limit, the Feldman-Cousins edges and the five expected limits in events; and the significance."""
    limit = taubr.run(content).limits["rare"]
    return DECAYS * np.array([limit.cls, *limit.feldman_cousins, *limit.cls_expected]), limit.significance


def uncertain(value, error):
    return {"value": value, "error": error}


def varied(**sides):
    """A systematic whose sides multiply the backgrounds by these factors."""
    return {side: {"background_factor": factors} for side, factors in sides.items()}


def with_sample(seen, events, signal, scale, weights=None):
    """A search in bins of x, on a background sample with these events in each bin, and 50 more outside."""
    x = np.repeat(np.arange(len(signal) + 1) + 0.5, [*events, 50])
    write("fakes.root", {"x": x, "w": np.ones(len(x)) if weights is None else np.append(weights, np.ones(50))})
    return search(
        seen,
        0,
        signal,
        selections={"window": {"of": "x", "bins": list(range(len(signal) + 1))}},
        backgrounds={"fakes": {"files": "fakes.root", "scale": scale, "weight": "w"}},
    )


# No event seen


@pytest.mark.parametrize(
    "content",
    [
        search(0, uncertain(3, 3)),
        search(0, uncertain(0, 2)),
        search(0, uncertain(60, 3)),
        search(0, 1000),
        search(0, 0, backgrounds={"b": {"counts": {"window": 4}, "scale": uncertain(1, 1)}}),
        search(0, 4, systematics={"generator": varied(up={"known": 2.6})}),
        search(0, 4, systematics={"generator": varied(up={"known": 0.2}, down={"known": 0.5})}),
        search([0, 0], [uncertain(1, 2), uncertain(3, 3)], [0.7, 0.3]),
        pytest.param(search([0] * 6, [uncertain(1, 1.5)] * 6, SIX_BINS), marks=pytest.mark.slow),
    ],
)
def test_with_no_event_the_limit_is_the_same_for_any_background(content):
    """CLs = mean(exp(-s - b)) / mean(exp(-b)) = exp(-s)."""
    limits, significance = limits_in_events(content)
    assert (limits[0], significance) == (pytest.approx(np.log(10), rel=2e-3), 0)
    assert np.isfinite(limits).all()
    assert limits[3:].min() > 0.998 * np.log(10)


@pytest.mark.parametrize(
    ("events", "weights", "signal"),
    [
        ([7], [1, -1, -1, -1, -1, -1, -1], [1.0]),
        ([3], [5, -4, 0.5], [1.0]),
        pytest.param([1, 0, 3, 2, 1, 2], [1, 1, 1, -1, 1, 1, 1, -1, -1], SIX_BINS, marks=pytest.mark.slow),
    ],
    ids=["a negative sum", "weights that nearly cancel", "six bins"],
)
def test_with_no_event_the_limit_is_the_same_for_any_sample(events, weights, signal):
    limits, _ = limits_in_events(with_sample([0] * len(events), events, signal, scale=2, weights=weights))
    assert limits[0] == pytest.approx(np.log(10), rel=2e-3)


def test_a_background_whose_candidates_come_in_pairs_leaves_the_signal_poisson():
    """Each background event puts two candidates in the window, and each signal event one."""
    content = config(search(0, 0), efficiency=None, data=None, selections={"window": "x == 0"})
    content |= {"candidates": [{"x": "x0", "mode": "m0"}, {"x": "x1", "mode": "m1"}]}
    content |= {"modes": {"rare": {"truth": "mode == 1", "limit": 0.9}}, "backgrounds": {"fakes": {"scale": 0.02}}}
    zeros, ones = np.zeros(200), np.ones(200)
    samples = {
        "mc": {"x0": zeros, "x1": ones, "m0": ones, "m1": zeros},
        "data": {"x0": ones, "x1": ones},
        "backgrounds.fakes": {"x0": zeros, "x1": zeros},
    }
    result = taubr.solve(content, sum(taubr.fill(content, events, name) for name, events in samples.items()))
    limit = result.limits["rare"]
    assert DECAYS * limit.cls == pytest.approx(np.log(10), rel=2e-3)
    # The pairs double the background's variance, so its band is wider than that of 8 single candidates.
    assert limit.cls_expected[-1] > 1.2e-8 * closed_cls(stats.poisson.ppf(stats.norm.cdf(2), 8), np.array([8]))


# Sums over all outcomes


def brute_force(probabilities, seen, signals, ranking=None):
    """The numbers of `limits_in_events`, at 90%, from P of shape (signals, the counts of each bin...)."""
    observed = np.ravel_multi_index(seen, probabilities.shape[1:])
    probabilities = probabilities.reshape(len(signals), -1)
    ranking = probabilities if ranking is None else ranking.reshape(len(signals), -1)
    logs = np.log(ranking + 1e-300)
    q = 2 * (logs.max(axis=0) - logs)
    signed_q = np.where(signals[logs.argmax(axis=0)] <= signals[:, None], q, -q)

    def last_crossing(p_values):
        last = np.flatnonzero(p_values > 0.1).max()
        return np.interp(-0.1, -p_values[last : last + 2], signals[last : last + 2])

    def cls_limit(thresholds):
        is_as_low = signed_q >= thresholds[:, None] - 1e-9
        return last_crossing((probabilities * is_as_low).sum(axis=1) / (is_as_low @ probabilities[0]))

    p_values = (probabilities * (q >= q[:, [observed]] - 1e-9)).sum(axis=1)
    order = np.argsort(-signed_q, axis=1)
    median_ranks = np.argmax(np.cumsum(ranking[0][order], axis=1) >= 0.5, axis=1)
    medians = np.take_along_axis(signed_q, order, axis=1)[np.arange(len(signals)), median_ranks]
    return {"cls": cls_limit(signed_q[:, observed]), "upper": last_crossing(p_values), "median": cls_limit(medians)}


def assert_as_brute_force(limits, expected, tolerance=0.015):
    assert {"cls": limits[0], "upper": limits[2], "median": limits[5]} == pytest.approx(expected, rel=tolerance)


def two_bin_probabilities(backgrounds, shares, signals, highest=50):
    """P(n1, n2 | s), as a mean over equally likely backgrounds of shape (draws, 2)."""
    counts = np.arange(highest)[:, None]
    probabilities = []
    for signal in signals:
        means = backgrounds + signal * np.array(shares)
        probabilities.append(stats.poisson.pmf(counts, means[:, 0]) @ stats.poisson.pmf(counts, means[:, 1]).T)
    return np.array(probabilities) / len(backgrounds)


@pytest.mark.parametrize("profile", [True, False])
def test_a_large_shape_variation_is_integrated_over_whether_it_is_profiled_or_not(profile):
    nominal, up, down = np.array([[9.0, 3], [12, 6], [7, 1.2]])
    factors = {"up": dict(zip("ab", up / nominal, strict=True)), "down": dict(zip("ab", down / nominal, strict=True))}
    content = search([8, 2], [0, 0], [0.25, 0.75], systematics={"shape": varied(**factors) | {"profile": profile}})
    content["backgrounds"] = {"a": {"counts": {"window": [9, 0]}}, "b": {"counts": {"window": [0, 3]}}}

    alpha = stats.norm.ppf((np.arange(200) + 0.5) / 200)[:, None]
    bend = np.where(np.abs(alpha) < 1, (15 * alpha**2 - 10 * alpha**4 + 3 * alpha**6) / 8, np.abs(alpha))
    backgrounds = (nominal + alpha * (up - down) / 2 + bend * ((up + down) / 2 - nominal)).clip(0)
    signals = np.linspace(0, 24, 121)
    expected = brute_force(two_bin_probabilities(backgrounds, [0.25, 0.75], signals), [8, 2], signals)
    assert_as_brute_force(limits_in_events(content)[0], expected)


def closed_cls(seen, backgrounds):
    """The limit in one bin, for equally likely backgrounds."""
    without_signal = stats.poisson.cdf(seen, backgrounds).mean()
    return optimize.brentq(lambda s: stats.poisson.cdf(seen, s + backgrounds).mean() / without_signal - 0.1, 0, 100)


def test_one_sample_cannot_go_negative_at_the_cost_of_another():
    backgrounds = {"wide": {"counts": {"window": uncertain(1, 4)}}, "exact": {"counts": {"window": 6}}}
    limits, _ = limits_in_events(search(5, 0, backgrounds=backgrounds))
    assert limits[0] == pytest.approx(closed_cls(5, 6 + (1 + 4 * NORMALS).clip(0)), rel=3e-3)


def test_a_background_that_is_subtracted_stays_negative():
    backgrounds = {
        "fakes": {"counts": {"window": 5}},
        "prompt": {"counts": {"window": 2}, "scale": uncertain(-1, 0.2)},
    }
    limits, _ = limits_in_events(search(4, 0, backgrounds=backgrounds))
    assert limits[0] == pytest.approx(closed_cls(4, 3 + 0.4 * NORMALS), rel=3e-3)


def with_control_region(seen, in_control, **changes):
    """A background with a free scale, of which the control region has 10 times as much as the window."""
    content = counted([[1], [0]], [seen, in_control], DECAYS, modes={"rare": {"limit": 0.9}}, **changes)
    return content | {"backgrounds": {"b": {"counts": {"s0": 1, "s1": 10}, "scale": "free"}}}


@pytest.mark.parametrize("profile", [True, False])
def test_a_variation_that_the_control_region_has_too_cancels(profile):
    systematic = varied(up={"b": 1.6}, down={"b": 0.8}) | {"profile": profile}
    limits, _ = limits_in_events(with_control_region(4, 30, systematics={"rate": systematic}))
    backgrounds = stats.gamma.ppf(stats.norm.cdf(NORMALS), 30) / 10
    assert limits[0] == pytest.approx(closed_cls(4, backgrounds), rel=3e-3)


def with_gamma_background(events, scale, signal_means, highest):
    """P(n | s), of shape (signals, counts): a Poisson signal, and a background from a sample of so many events."""
    counts = np.arange(highest)
    of_background = stats.nbinom.pmf(counts, events, 1 / (1 + scale))
    return np.array([np.convolve(stats.poisson.pmf(counts, mean), of_background)[:highest] for mean in signal_means])


@pytest.mark.slow
def test_a_thin_sample_in_five_bins():
    """Three bins are drawn and two are summed in closed form. The ranking has 1 / (1 + m) more events in each."""
    shares, events, seen = [0.4, 0.25, 0.15, 0.1, 0.1], np.array([3, 2, 4, 2, 1]), [2, 0, 1, 0, 1]
    signals = np.linspace(0, 16, 65)

    def probabilities(sample_events):
        by_bin = zip(sample_events, shares, [17, 12, 11, 9, 8], strict=True)
        tables = [with_gamma_background(m, 0.3, share * signals, highest) for m, share, highest in by_bin]
        return np.einsum("sa,sb,sc,sd,se->sabcde", *tables)

    expected = brute_force(probabilities(events), seen, signals, ranking=probabilities(events + 1 / (1 + events)))
    limits, _ = limits_in_events(with_sample(seen, events, shares, scale=0.3))
    assert_as_brute_force(limits, expected, tolerance=0.02)


def test_a_ratio_to_a_mode_of_three_events():
    """3,000 events hardly vary, so the edges follow from Feldman and Cousins' [1.10, 5.30] for 3 events at 68.3%."""
    modes = {"m0": {}, "m1": {"fixed": 1e-4}}
    result = taubr.run(counted(np.eye(2) / 2, [3000, 3], 1, normalisation="free", fit="likelihood", modes=modes))
    low, high = result.intervals["m0"]
    assert low == pytest.approx(0.3 / 5.30, rel=0.015)
    assert high == pytest.approx(0.3 / 1.10, rel=0.04)  # no event there would mean a ratio beyond any range


# Expected limits


@pytest.mark.parametrize(
    ("background", "factor", "counts"),
    [(4, 2.6, [0, 30]), (11, 1.2, [2, 25]), (17, 1.1, [5, 30]), (400, 1.2, [300, 520])],
    ids=["constructed", "nearly blended", "blended", "asymptotic"],
)
def test_expected_limits_do_not_follow_the_count(background, factor, counts):
    systematics = {"generator": varied(up={"known": factor}), "efficiency": {"relative": 0.1}}
    low, high = (limits_in_events(search(seen, background, systematics=systematics))[0][3:] for seen in counts)
    assert np.isfinite(low).all()
    assert low == pytest.approx(high, rel=1e-6)


def test_asymptotic_expected_limits_are_those_of_the_nominal_background():
    """For 40,000 +- 400 events the count is Gaussian, and the median limit at 90% is 1.645 of its error."""
    content = search(39_000, 40_000, systematics={"rate": varied(up={"known": 1.01})})
    assert limits_in_events(content)[0][5] == pytest.approx(1.645 * np.hypot(200, 400), rel=2e-3)


def test_expected_limits_follow_the_control_region_alone():
    low, high = (limits_in_events(with_control_region(seen, 30))[0][3:] for seen in (0, 12))
    assert low == pytest.approx(high, rel=1e-3)
    medians = stats.nbinom.ppf(stats.norm.cdf([-2, -1, 0, 1, 2]), 30, 10 / 11)
    backgrounds = stats.gamma.ppf(stats.norm.cdf(NORMALS), 30) / 10
    assert low == pytest.approx([closed_cls(n, backgrounds) for n in medians], rel=5e-3)


# Periods that share a sample


def in_periods(seen, shares, events, scale, signal=(1.0,), scales=None):
    """The limits of a search whose periods have these counts and shares of the decays, and one background sample."""
    scales = scale * np.array(shares) if scales is None else scales
    periods = {}
    for position, (counts, share) in enumerate(zip(seen, shares, strict=True)):
        periods[f"p{position}"] = {
            "data": {"counts": {"window": np.atleast_1d(counts).tolist()}},
            "normalisation": {"decays": share * DECAYS},
            "backgrounds": {"fakes": {"scale": float(scales[position])}},
        }
    content = with_sample(np.atleast_1d(seen[0]).tolist(), events, signal, scale)
    if len(periods) > 1:
        content = config(content, data=None, normalisation=None, periods=periods)
    return limits_in_events(content)


@pytest.mark.parametrize(("seen", "events", "scale"), [(32, 4, 1), (8, 0, 0.5), (4, 3, 1)])
def test_splitting_a_search_changes_nothing(seen, events, scale):
    whole, significance = in_periods([seen], [1], [events], scale)
    binomial = stats.norm.isf(stats.binom.sf(seen - 1, seen + events, scale / (1 + scale)))
    assert significance == pytest.approx(binomial, abs=0.06)
    for counts, shares in (([seen - 1, 1], [0.7, 0.3]), ([seen // 4] * 4, [0.25] * 4)):
        split, split_significance = in_periods(counts, shares, [events], scale)
        assert split == pytest.approx(whole, rel=5e-3, abs=5e-3)
        assert split_significance == pytest.approx(significance, abs=0.01)


@pytest.mark.slow
def test_splitting_a_binned_search_changes_nothing():
    seen, events = np.array([[2, 0, 1, 0, 1, 0], [1, 2, 0, 0, 1, 1]]), [2, 1, 0, 3, 1, 2]
    whole, significance = in_periods([seen.sum(axis=0)], [1], events, 0.5, SIX_BINS)
    split, split_significance = in_periods(seen, [0.5, 0.5], events, 0.5, SIX_BINS)
    assert split == pytest.approx(whole, rel=0.01, abs=0.02)
    assert split_significance == pytest.approx(significance, abs=0.03)


@pytest.mark.slow
def test_unlike_periods_share_one_draw_of_their_sample():
    """The second has four times the background for the same signal, so the two counts are kept apart."""
    scales, signals = np.array([0.25, 1]), np.linspace(0, 24, 97)

    def probabilities(events):
        backgrounds = stats.gamma.ppf((np.arange(200) + 0.5) / 200, events)[:, None] * scales
        return two_bin_probabilities(backgrounds, [0.5, 0.5], signals, highest=45)

    expected = brute_force(probabilities(3), [1, 4], signals, ranking=probabilities(3 + 1 / 4))
    limits, _ = in_periods([1, 4], [0.5, 0.5], [3], 1, scales=scales)
    assert_as_brute_force(limits, expected, tolerance=0.02)
