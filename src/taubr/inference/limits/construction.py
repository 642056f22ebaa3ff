"""Neyman's construction for one ratio, for where events are few.

Outcomes are ordered by q = -2 ln(P(outcome | B) / P(outcome | its best B)), as Feldman and Cousins do. B is in the
interval if the outcomes whose q is as large as the observed one's have a probability above 1 - level. With 0 events on
no background, at B = 2.3 events those are 0 and 5 or more, with 18%. From 2.44 on, 5 events are ranked above none and
0 leaves the interval.

P is integrated over the nuisance parameters: `prediction` gives the distribution of the sparse bins' means, `variants`
makes up to three variants of it, and `outcomes` gives their probabilities. They are worked out at 21 to 41 values of B,
the nodes, and ln P is interpolated between them. docs/limits.md has the whole derivation.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr, ndtri

from taubr.errors import prefix_errors
from taubr.inference.likelihood.division import nonzero
from taubr.inference.likelihood.failures import row_names
from taubr.inference.limits.asymptotic import BANDS, SMALLEST_PROBABILITY, Profile
from taubr.inference.limits.bins import sparse_bins
from taubr.inference.limits.outcomes import OBSERVED, possible_outcomes
from taubr.inference.limits.prediction import predict
from taubr.inference.limits.variants import needed_variants
from taubr.stats.covariance import Floats

MEDIAN_BAND = BANDS.index(0)

# These are judgements, of precision against time.
_NODES_IN_STRETCH = 14  # near an end of the range, or across its middle
_GRID_WORK = 3_000_000  # values times outcomes
_GRID_SIZES = (150, 2000)  # the fewest values, and the most

# These are judgements of what matters.
_TIE = 1e-3  # in q: outcomes that are this close are ranked alike
_IMPOSSIBLE_Q = 100  # with a q above this and a p-value below the next, only the floor on the means allows the data
_IMPOSSIBLE_P_VALUE = 1e-25
_MOST_OVERSHOOT = 5  # in ln P. A real peak would have to lie over 3 of its sigmas from both nodes

_UNDERFLOW = 1e-250  # a guard: below this, a tenth of a sum of probabilities is about to lose its digits


class Interval(NamedTuple):
    """The edges of an interval."""

    low: float
    high: float


class ExpectedLimits(NamedTuple):
    """The expected CLs limit for each of BANDS, and the construction's outcome that gives the median one."""

    limits: tuple[float, ...]
    median_outcome: int


class _Nodes(NamedTuple):
    """The places, from 0 at the low end of a range to 1 at the high end, at which the probabilities are worked out.

    Attributes:
        from_zero: Whether the range starts at a ratio of 0.
        to_bound: Whether it ends at the ratio's upper bound.
    """

    from_zero: bool
    to_bound: bool

    @property
    def places(self) -> Floats:
        """The places, in rising order. The first is 0.

        At a ratio of 0 or at the upper bound some row's mean may vanish, so towards those ends they are spaced
        geometrically. Across the middle they are even; or even in their square root, if the range starts at 0.
        """
        near_an_end = np.geomspace(2e-4, 1 / 8, _NODES_IN_STRETCH, endpoint=False)
        if self.from_zero:
            middle = np.linspace(8**-0.5, 1, _NODES_IN_STRETCH) ** 2
            places = np.concatenate([[0], near_an_end, middle])
        else:
            places = np.append(0, np.linspace(1e-3, 1, _NODES_IN_STRETCH + 6))
        if self.to_bound:
            places = np.concatenate([places[places < 0.86], 1 - near_an_end[::-1]])  # which start at 0.92
        return places

    def mixture_shares(self) -> Floats:
        """Return the share of the drawn outcomes that each node gives, of shape (nodes,).

        It is the stretch that the node stands for, in sqrt(place) if the range starts at 0. If such a range is open
        above, the shares fall as 1.1 - place, since its far end is only a margin.
        """
        places = self.places
        stretches = np.gradient(np.sqrt(places) if self.from_zero else places)
        taper = 1.1 - places if self.from_zero and not self.to_bound else 1.1
        shares = stretches * taper
        return np.asarray(shares / shares.sum())

    def interpolation(self, size: int) -> tuple[Floats, Floats]:
        """Return a grid of size + 1 places, and the matrix, of shape (grid, nodes), that interpolates on to it.

        The first place is the node at 0, which is kept out of the spline, as a probability may vanish there. The others
        span the remaining nodes, evenly in arcsin(sqrt(place)), which makes them dense at both ends.
        """
        nodes = self.places[1:]
        angles = np.linspace(np.arcsin(nodes[0] ** 0.5), np.arcsin(nodes[-1] ** 0.5), size)
        grid = np.sin(angles) ** 2
        spline = CubicSpline(self._smooth_variable(nodes), np.eye(len(nodes)))
        matrix = np.zeros((size + 1, len(nodes) + 1))
        matrix[0, 0] = 1
        matrix[1:, 1:] = spline(self._smooth_variable(grid))
        return np.append(0, grid), matrix

    def _smooth_variable(self, places: Floats) -> Floats:
        """Return the variable in which ln P is smooth: it is logarithmic towards each end where a mean may vanish."""
        variable = np.log(places) if self.from_zero else places
        if self.to_bound:
            variable = variable - np.log(1 - places)
        return variable


def _cap_overshoots(on_grid: Floats, grid: Floats, at_nodes: Floats, places: Floats) -> None:
    """Lower, in place, any interpolated ln P that is more than 5 above both of the nodes beside it.

    A spline swings far beyond its nodes next to a cliff, as where an outcome becomes all but impossible.

    Args:
        on_grid: ln P on the grid, of shape (variants, values, outcomes).
        grid: The grid's places, in rising order.
        at_nodes: ln P at the nodes, of shape (variants, nodes, outcomes).
        places: The nodes' places, in rising order.
    """
    starts = np.searchsorted(grid, places)
    for node in range(len(places) - 1):
        between_nodes = on_grid[:, starts[node] : starts[node + 1]]
        ceiling = at_nodes[:, node : node + 2].max(axis=1, keepdims=True) + _MOST_OVERSHOOT
        np.minimum(between_nodes, ceiling, out=between_nodes)


class Construction:
    """The probability and the rank of every outcome, on a grid of the ratio from `low` to `high`.

    Args:
        profile: The ratio's profile.
        low: The lowest value of the ratio.
        high: The highest.
        seed: The seed of whatever is drawn.

    Attributes:
        values: The grid, of shape (values,).
        starts_at_zero: Whether `low` is 0.
    """

    def __init__(self, profile: Profile, low: float, high: float, seed: int) -> None:
        self.starts_at_zero = low == 0
        nodes = _Nodes(from_zero=self.starts_at_zero, to_bound=high == profile.upper_bound)
        bins = sparse_bins(profile, low, high)
        plain = predict(profile, bins, values=low + (high - low) * nodes.places)

        variants, plain_position = needed_variants(plain, bins.observed, has_excess=profile.value > 0)
        with prefix_errors(row_names(profile.fit.likelihood, bins.rows)):
            outcomes = possible_outcomes(variants, bins.observed, mixture_shares=nodes.mixture_shares(), seed=seed)

        grid_size = int(np.clip(_GRID_WORK // len(outcomes.multiplicities), *_GRID_SIZES))
        grid, interpolation = nodes.interpolation(grid_size)
        self.values = low + (high - low) * grid
        log_probabilities = interpolation @ outcomes.log_probabilities  # (variants, values, outcomes)
        _cap_overshoots(log_probabilities, grid, at_nodes=outcomes.log_probabilities, places=nodes.places)

        for_ranking = log_probabilities[0]
        self._q = 2 * (for_ranking.max(axis=0) - for_ranking)  # (values, outcomes)
        self._best_values = self.values[for_ranking.argmax(axis=0)]  # (outcomes,)
        # How often each outcome is expected without a signal, with gaps filled. It is not normalised.
        self._expected_frequencies = np.exp(for_ranking[0]) * outcomes.multiplicities

        # (the plain variant and any against an excess, values, outcomes)
        self._probabilities = np.exp(log_probabilities[plain_position:]) * outcomes.multiplicities
        self._probabilities /= self._probabilities.sum(axis=-1, keepdims=True)
        of_observed = log_probabilities[plain_position, :, OBSERVED]
        self._observed_log_ratios = of_observed - of_observed[0]
        self._expected_limits: dict[float, ExpectedLimits] = {}

    def interval(self, level: float, outcome: int = OBSERVED) -> Interval:
        """Return the Feldman-Cousins interval of an outcome: from the first value with p > 1 - level to the last.

        p(B) = P(q >= the outcome's q | B). Up to the outcome's best value it is the larger of the variants' p-values.
        An edge that lies outside the range is given as 0, or as infinite.
        """
        is_as_extreme = self._q >= self._q[:, outcome, None] - _TIE  # (values, outcomes)
        by_variant = (self._probabilities * is_as_extreme).sum(axis=-1)
        p_values = np.where(self.values <= self._best_values[outcome], by_variant.max(axis=0), by_variant[0])

        low = _last_crossing(self.values[::-1], p_values[::-1], threshold=1 - level, beyond_range=0.0)
        high = _last_crossing(self.values, p_values, threshold=1 - level)
        return Interval(low, high)

    def misranked_probability(self, value: float) -> float:
        """Return the probability at this value of the outcomes that a wider range might rank below the observed one.

        They are now ranked above it, but their best value is the range's last, so their q is too small.
        """
        position = min(int(np.searchsorted(self.values, value)), len(self.values) - 1)
        q = self._q[position]
        is_doubtful = (self._best_values == self.values[-1]) & (q < q[OBSERVED] - _TIE)
        return float(self._probabilities[0, position] @ is_doubtful)

    @cached_property
    def _signed_q(self) -> Floats:
        """q, made negative for the outcomes whose best value is higher. So the larger it is, the fewer the events."""
        return np.asarray(np.where(self._best_values <= self.values[:, None], self._q, -self._q))

    def cls_limit(self, level: float) -> float:
        """Return the last value at which CLs falls through 1 - level, or infinity if that is beyond the range.

        CLs(B) = P(as low | B) / P(as low | 0), where an outcome is as low as the observed one if its signed q at B is
        as large. For a range that lies far from 0 the denominator is 1, since without a signal all outcomes are lower.
        Data may lie so far below the background that the denominator underflows. CLs is then P(data | B) / P(data | 0),
        since the observed outcome outweighs all lower ones.
        """
        plain = self._probabilities[0]  # (values, outcomes)
        is_as_low = self._signed_q >= self._signed_q[:, OBSERVED, None] - _TIE
        with_signal = (plain * is_as_low).sum(axis=1)
        without_signal = is_as_low @ plain[0] if self.starts_at_zero else 1.0
        cls = with_signal / np.maximum(without_signal, SMALLEST_PROBABILITY)
        likelihood_ratios = np.exp(self._observed_log_ratios.clip(max=0))
        cls = np.where(without_signal < _UNDERFLOW, likelihood_ratios, cls)
        return _last_crossing(self.values, cls, threshold=1 - level)

    def expected_cls_limits(self, level: float) -> ExpectedLimits:
        """Return the quantiles of the CLs limit if the ratio is 0, for each of BANDS, and the outcome of the median.

        At each value the outcomes are ordered from the lowest up. A band's CLs there is that of the first outcome at
        which the expected frequencies add up to Phi(band).
        """
        if level not in self._expected_limits:
            self._expected_limits[level] = self._find_expected_limits(level)
        return self._expected_limits[level]

    def _find_expected_limits(self, level: float) -> ExpectedLimits:
        """Return `expected_cls_limits`, which are kept, since ordering the outcomes is slow."""
        plain = self._probabilities[0]
        order = np.argsort(-self._signed_q, axis=1)  # (values, outcomes), as are the next three
        with_signal = np.cumsum(np.take_along_axis(plain, order, axis=1), axis=1)
        without_signal = np.cumsum(plain[0][order], axis=1)
        quantiles = np.cumsum(self._expected_frequencies[order], axis=1) / self._expected_frequencies.sum()

        each_value = np.arange(len(self.values))
        ranks_by_band = [np.argmax(quantiles >= ndtr(band), axis=1) for band in BANDS]
        limits = []
        for ranks in ranks_by_band:
            cls = with_signal[each_value, ranks] / np.maximum(without_signal[each_value, ranks], SMALLEST_PROBABILITY)
            limits.append(_last_crossing(self.values, cls, threshold=1 - level))

        at_median_limit = min(int(np.searchsorted(self.values, limits[MEDIAN_BAND])), len(self.values) - 1)
        median_rank = ranks_by_band[MEDIAN_BAND][at_median_limit]
        return ExpectedLimits(tuple(limits), median_outcome=int(order[at_median_limit, median_rank]))

    def significance(self) -> float:
        """Return max(-inverse_Phi(p), 0), where p is the largest of the variants' P(q >= the observed q | 0).

        It is infinite where no background could give what was seen: if q > 100 and p < 1e-25. The range must start at
        0.
        """
        q_at_zero = self._q[0]
        is_as_extreme = q_at_zero >= q_at_zero[OBSERVED] - _TIE
        p_value = (self._probabilities[:, 0] @ is_as_extreme).max()
        if q_at_zero[OBSERVED] > _IMPOSSIBLE_Q and p_value < _IMPOSSIBLE_P_VALUE:
            return np.inf
        return max(float(-ndtri(min(p_value, 1))), 0.0)


def _last_crossing(values: Floats, p_values: Floats, threshold: float, beyond_range: float = np.inf) -> float:
    """Return the last value at which the p-value falls through the threshold, interpolated in ln(p).

    Whole counts make p jump, so it may have done so before. If it is still above the threshold at the last value, the
    result is `beyond_range`.

    >>> round(_last_crossing(np.arange(4.0), np.array([1, 0.05, 0.2, 0.05]), threshold=0.1), 6)
    2.5
    """
    last_above = int(np.flatnonzero(p_values > threshold).max(initial=0))
    if last_above == len(values) - 1:
        return beyond_range
    before, after = np.log(np.maximum(p_values[last_above : last_above + 2], SMALLEST_PROBABILITY) / threshold)
    share_of_step = np.clip(before / nonzero(before - after), 0, 1)
    return float(values[last_above] + (values[last_above + 1] - values[last_above]) * share_of_step)
