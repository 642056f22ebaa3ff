"""One ratio's interval and limits: asymptotic where that holds, by construction where not, and a mean in between.

    result = min(w * asymptotic + (1 - w) * constructed, the ratio's upper bound)

w is `regime.asymptotic_weight`, at a value near the edge or the limit that is sought; or 1, if no sparse bin sees the
ratio. A method whose weight is 0 is not run. The expected limits are worked out in the same way, but for the data of
`expected.profile_without_signal`.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from taubr.inference.likelihood.division import nonzero
from taubr.inference.likelihood.fitting import NO_EVENTS, Fit
from taubr.inference.likelihood.function import EMPTY_ROW_EVENTS
from taubr.inference.limits.asymptotic import BANDS, Profile
from taubr.inference.limits.bins import Bins, sparse_bins
from taubr.inference.limits.construction import MEDIAN_BAND, Construction, ExpectedLimits
from taubr.inference.limits.expected import profile_without_signal
from taubr.inference.limits.outcomes import OBSERVED
from taubr.inference.limits.regime import asymptotic_weight, weight_of_observed_events

ONE_SIGMA = float(ndtr(1) - ndtr(-1))  # 68.3%

# These are judgements. They set the range of a construction, which must hold every edge and limit.
_EXTRA_SIGMAS = 3  # beyond those of the level
_POISSON_TAIL = 0.4  # times sigmas^2, in events: how much further than a Gaussian's a small count's upper edge lies
_WIDENINGS = (1, 2.5, 7)  # the factors on the range that are tried in turn
_MARGIN = 0.25  # the share of the range above the best value that must lie beyond the upper edge and the limit
_MISRANKED = 0.005  # the probability of the outcomes whose rank the end of the range may have changed


class RatioLimits(NamedTuple):
    """The limits on one ratio.

    Attributes:
        level: The confidence level.
        feldman_cousins: The edges of the Feldman-Cousins interval.
        cls: The CLs upper limit.
        cls_expected: Its expected values without a signal, at -2 to +2 sigma.
        significance: That of the excess over no signal, in sigmas.
    """

    level: float
    feldman_cousins: tuple[float, float]
    cls: float
    cls_expected: tuple[float, ...]
    significance: float


def ratio_intervals(
    fit: Fit, parameter: int, limit_level: float | None, is_expected: bool, seed: int
) -> tuple[tuple[float, float], RatioLimits | None]:
    """Return one ratio's interval at 68.3%, and its limits if they are asked for.

    Args:
        fit: The fit.
        parameter: The ratio's position among the parameters.
        limit_level: The confidence level of the limits, or None for no limits.
        is_expected: Whether the data are the expected ones, so that the limits are the sensitivity.
        seed: The seed of any outcomes that are drawn.
    """
    if limit_level is None:
        return IntervalCalculator(Profile(fit, parameter), level=ONE_SIGMA, seed=seed).interval(), None
    calculator = IntervalCalculator(Profile(fit, parameter), level=limit_level, seed=seed)
    interval = calculator.interval()
    return interval, calculator.limits(is_expected)


class IntervalCalculator:
    """The intervals and limits of one ratio, which share its profile and its construction.

    Args:
        profile: The ratio's profile.
        level: The confidence level of `limits`. It sets the construction's range, so it should be the highest that will
            be asked for.
        seed: The seed of any outcomes that are drawn.
    """

    def __init__(self, profile: Profile, level: float = ONE_SIGMA, seed: int = 0) -> None:
        self._profile = profile
        self._level = level
        self._seed = seed

    def interval(self, level: float = ONE_SIGMA, outcome: int = OBSERVED) -> tuple[float, float]:
        """Return the edges of the Feldman-Cousins interval. It always holds the best value.

        It starts at 0 if the best value is within two half-widths of 0, and Phi(-sqrt(q(0))) > 1 - level. The reason is
        that the significance is never above the profile's, and an interval must agree with it.

        Args:
            level: The confidence level.
            outcome: The outcome that the construction takes as observed.
        """
        profile = self._profile
        if profile.error <= 1e-12 * profile.value:  # unitarity leaves a single mode no freedom, but for rounding
            return profile.value, profile.value

        half_width = ndtri((1 + level) / 2) * profile.error
        if profile.value < 2 * half_width and ndtr(-profile.sqrt_q(0.0)) > 1 - level:
            lower_edge = 0.0
        else:
            lower_edge = self._blend(
                near=profile.value - half_width,
                asymptotic=lambda: profile.interval_edge(level, side=-1),
                constructed=lambda: self._construction.interval(level, outcome).low,
            )
            lower_edge = min(lower_edge, profile.value)
        upper_edge = self._blend(
            near=profile.value + half_width,
            asymptotic=lambda: profile.interval_edge(level, side=+1),
            constructed=lambda: self._construction.interval(level, outcome).high,
        )
        return lower_edge, max(upper_edge, profile.value)

    def limits(self, is_expected: bool) -> RatioLimits:
        """Return the Feldman-Cousins interval, the CLs limit, its expected values, and the significance.

        Args:
            is_expected: Whether the data are the expected ones. Those are no whole counts, so the median outcome
                without a signal stands in for them.
        """
        level = self._level
        without_signal = _CalculatorWithoutSignal(profile_without_signal(self._profile), level=level, seed=self._seed)
        cls_expected, median_outcome = without_signal.expected_limits()

        if is_expected:
            cls = cls_expected[MEDIAN_BAND]
            feldman_cousins = without_signal.interval(level, median_outcome)
            significance = 0.0
        else:
            cls = self._cls_limit()
            feldman_cousins = self.interval(level)
            significance = self._significance()
        return RatioLimits(
            level=level, feldman_cousins=feldman_cousins, cls=cls, cls_expected=cls_expected, significance=significance
        )

    def _cls_limit(self) -> float:
        """Return the CLs limit. If only sparse bins see the ratio, w is at most what their observed events allow."""
        profile = self._profile
        weight = self._asymptotic_weight(profile.value + ndtri(self._level) * profile.error)
        if self._bins.has_all_information and len(self._bins.rows) > 0:
            weight = min(weight, weight_of_observed_events(self._bins.observed.sum()))
        return self._weighted_mean(
            weight,
            asymptotic=lambda: profile.cls_limit(self._level),
            constructed=lambda: self._construction.cls_limit(self._level),
        )

    def _significance(self) -> float:
        """Return the significance: w Z_a + (1 - w) min(Z_c, Z_a), with Z_a = sqrt(q(0)) and Z_c the constructed one.

        Whole counts can only lower it, so a higher Z_c means that the draws did not reach that far into the tail. Where
        the construction's range does not reach 0, Z_a stands in for Z_c.

        If a row has events, but under 0.01 are expected there without a signal, Z_a is finite only through rounding.
        The significance is then infinite, unless the construction gives a finite one: then it is min(Z_c, Z_a).
        """
        profile = self._profile
        if profile.value == 0:
            return 0.0

        weight_at_zero = self._asymptotic_weight(0.0)
        asymptotic = profile.sqrt_q(0.0)
        is_constructed = weight_at_zero < 1 and self._construction.starts_at_zero
        constructed = self._construction.significance() if is_constructed else asymptotic
        smaller = min(constructed, asymptotic)

        has_events = profile.fit.likelihood.counts > 0
        if (profile.at(0.0).fitted_means[has_events] < NO_EVENTS).any():
            return smaller if is_constructed and not np.isinf(constructed) else np.inf
        return weight_at_zero * asymptotic + (1 - weight_at_zero) * smaller

    def _asymptotic_weight(self, value: float) -> float:
        """Return w at the allowed value that is nearest to this one."""
        profile = self._profile
        weight = asymptotic_weight(profile, float(np.clip(value, 0, profile.upper_bound)))
        return weight if weight < 1 and len(self._bins.rows) > 0 else 1.0

    @cached_property
    def _bins(self) -> Bins:
        """The sparse bins that see the ratio over the narrowest range."""
        low, high = self._construction_range(widening=1)
        return sparse_bins(self._profile, low, high)

    def _blend(self, near: float, asymptotic: Callable[[], float], constructed: Callable[[], float]) -> float:
        """Return the mean of the two methods' results, with the weight that holds for a ratio of `near`."""
        return self._weighted_mean(self._asymptotic_weight(near), asymptotic, constructed)

    def _weighted_mean(self, weight: float, asymptotic: Callable[[], float], constructed: Callable[[], float]) -> float:
        """Return the result by the formula at the top of this module, running only the methods that count."""
        mean = 0.0
        if weight != 0:
            mean += weight * asymptotic()
        if weight < 1:
            mean += (1 - weight) * constructed()
        return min(mean, self._profile.upper_bound)

    def _construction_range(self, widening: float) -> tuple[float, float]:
        """Return a range of the ratio that reaches well beyond any edge or expected limit.

            best value +- widening * (z max(error, step) + 0.4 z^2 step)

        z is the level's sigmas plus 3, and the step is what one event adds to the ratio. The range is extended to 0 if
        that is within 2 such reaches of the best value, and to the upper bound if that is within 1.5.
        """
        profile = self._profile
        sigmas = ndtri((1 + self._level) / 2) + _EXTRA_SIGMAS
        step = _step_of_one_event(profile)
        reach = widening * (sigmas * max(profile.error, step) + _POISSON_TAIL * sigmas**2 * step)
        low = profile.value - reach if profile.value > 2 * reach else 0.0
        high = profile.value + reach if profile.value + 1.5 * reach < profile.upper_bound else profile.upper_bound
        return float(low), float(high)

    @cached_property
    def _construction(self) -> Construction:
        """The construction over the first range that is wide enough, or else over the widest."""
        for widening in _WIDENINGS:
            low, high = self._construction_range(widening)
            construction = Construction(self._profile, low=low, high=high, seed=self._seed)
            if self._is_wide_enough(construction, high) or high == self._profile.upper_bound:
                break
        return construction

    def _is_wide_enough(self, construction: Construction, high: float) -> bool:
        """Return whether a quarter of the range above the best value lies beyond the upper edge and the limit.

        The outcomes that decide the edge must have their best values within the range too. They have not where N rests
        on a few events, of which fewer still would mean a far larger ratio.
        """
        upper_edge = construction.interval(self._level).high
        furthest = max(upper_edge, construction.cls_limit(self._level))
        has_margin = furthest < high - _MARGIN * (high - self._profile.value)
        return has_margin and construction.misranked_probability(upper_edge) < _MISRANKED


class _CalculatorWithoutSignal(IntervalCalculator):
    """The expected limits, from the profile of the experiment without a signal."""

    def expected_limits(self) -> ExpectedLimits:
        """Return the expected CLs limits, with the median outcome if there is a construction."""
        weight = self._asymptotic_weight(0.0)
        constructed = ExpectedLimits((0.0,) * len(BANDS), OBSERVED)
        if weight < 1:
            constructed = self._construction.expected_cls_limits(self._level)

        limits = []
        for band, constructed_limit in zip(BANDS, constructed.limits, strict=True):
            limit = self._weighted_mean(
                weight,
                asymptotic=partial(self._profile.expected_cls_limit, self._level, band),
                constructed=partial(float, constructed_limit),
            )
            limits.append(limit)
        return ExpectedLimits(tuple(limits), constructed.median_outcome)

    def _is_wide_enough(self, construction: Construction, high: float) -> bool:
        """Return whether the range holds every expected limit, and the median one with its margin."""
        limits = construction.expected_cls_limits(self._level).limits
        return limits[-1] < high and limits[MEDIAN_BAND] < (1 - _MARGIN) * high


def _step_of_one_event(profile: Profile) -> float:
    """Return how far one event moves the ratio: a mean over the Poisson rows, by their shares of its variance."""
    fit = profile.fit
    units = fit.likelihood.count_units
    steps = np.where(fit.likelihood.rows.is_poisson, np.abs(fit.response[profile.parameter]) * units, 0)
    variances = steps**2 * (fit.error_point.means.clip(0) / units + EMPTY_ROW_EVENTS)
    return float(steps @ variances / nonzero(variances.sum()))
