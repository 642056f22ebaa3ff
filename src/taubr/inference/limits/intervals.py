"""One ratio's interval and limits: asymptotic where that holds, by construction where not, and a mean in between."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtr, ndtri

from taubr.inference.likelihood.fitting import Fit
from taubr.inference.limits.asymptotic import BANDS, Profile
from taubr.inference.limits.construction import SAMPLED, Construction
from taubr.inference.limits.prediction import sparse_rows
from taubr.inference.limits.regime import trust

ONE_SIGMA = float(ndtr(1) - ndtr(-1))
_WIDENINGS = (1, 2.5, 7)
_NOTHING = 1e-2  # events: a mean that only the rounding of the deviance keeps from 0


class Inference:
    """`level` is the highest that will be asked for."""

    def __init__(self, found: Fit, parameter: int, level: float = ONE_SIGMA, seed: int = 0) -> None:
        self._profile, self._level, self._seed = Profile(found, parameter), level, seed

    def interval(self, level: float = ONE_SIGMA, outcome: int = 0) -> tuple[float, float]:
        profile, reach = self._profile, ndtri((1 + level) / 2) * self._profile.error
        if profile.error <= 1e-12 * profile.value:  # unitarity leaves a single mode no freedom
            return profile.value, profile.value

        def edge(side: int) -> float:
            return self._blended(
                profile.value + side * reach,
                partial(profile.edge, level, side),
                lambda: self._around_best.interval(level, outcome)[side > 0],
            )

        # The significance is never above the profile's, and an interval must agree with it.
        holds_zero = profile.value < 2 * reach and ndtr(-profile.root(0.0)) > 1 - level
        return 0.0 if holds_zero else min(edge(-1), profile.value), max(edge(1), profile.value)

    def limits(self, is_expected: bool) -> tuple[tuple[float, float], float, list[float], float]:
        """The Feldman-Cousins interval, the CLs limit, its expected bands, and the significance.

        Expected data are no whole counts, so there the median outcome stands in.
        """
        profile, level, at_zero = self._profile, self._level, self._trust(0.0)
        constructed, median = self._around_zero.expected_cls(level) if at_zero < 1 else ([0.0] * len(BANDS), 0)
        bands = [
            self._blended(0.0, partial(profile.expected_cls, level, band), partial(float, limit))
            for band, limit in zip(BANDS, constructed, strict=True)
        ]
        if is_expected:
            return self.interval(level, median), bands[BANDS.index(0)], bands, 0.0
        near = profile.value + ndtri(level) * profile.error
        cls = self._blended(near, partial(profile.cls, level), lambda: self._around_best.cls(level))
        return self.interval(level), cls, bands, self._significance(at_zero) if profile.value else 0.0

    def _significance(self, at_zero: float) -> float:
        asymptotic, is_near = self._profile.root(0.0), at_zero < 1 and self._around_best.values[0] == 0
        constructed = self._around_best.significance() if is_near else asymptotic
        if self._profile.at(0.0).fitted[self._profile.fit.likelihood.counts > 0].min(initial=1) < _NOTHING:
            return np.inf if np.isinf(constructed) or not is_near else min(constructed, asymptotic)
        # Whole counts can only lower it. A higher one means that the draws did not reach that far into the tail.
        return at_zero * asymptotic + (1 - at_zero) * min(constructed, asymptotic)

    def _trust(self, value: float) -> float:
        profile = self._profile
        if (found := trust(profile, float(np.clip(value, 0, profile.highest)))) == 1:
            return 1.0
        low, high = self._range(profile, 1)
        return found if len(sparse_rows(profile, low + (high - low) * SAMPLED)) else 1.0

    def _blended(self, near: float, asymptotic: Callable[[], float], constructed: Callable[[], float]) -> float:
        share = self._trust(near)
        value = (share * asymptotic() if share else 0) + ((1 - share) * constructed() if share < 1 else 0)
        return min(value, self._profile.highest)

    def _range(self, profile: Profile, widening: float) -> tuple[float, float]:
        """Well beyond any edge or expected limit."""
        likelihood, sigmas = profile.fit.likelihood, ndtri((1 + self._level) / 2) + 3
        response = profile.fit.response[profile.parameter]
        steps, means = np.abs(response) * likelihood.units * likelihood.rows.is_poisson, profile.fit.filled.means
        shares = steps**2 * (means.clip(0) / likelihood.units + 1e-3)
        step = steps @ shares / (shares.sum() or 1)
        error = max(profile.error, step)
        reach = widening * (sigmas * error + 0.4 * sigmas**2 * step)
        low = profile.value - reach if profile.value > 2 * reach else 0.0
        return float(low), float(
            profile.value + reach if profile.value + 1.5 * reach < profile.highest else profile.highest
        )

    def _constructed(self, profile: Profile) -> Construction:
        for widening in _WIDENINGS:
            low, high = self._range(profile, widening)
            built = Construction(profile, low, high, self._seed)
            edge = max(built.interval(self._level)[1], built.cls(self._level))
            if edge < high - 0.25 * (high - profile.value) or high == profile.highest:
                break
        return built

    @cached_property
    def _around_best(self) -> Construction:
        return self._constructed(self._profile)

    @cached_property
    def _around_zero(self) -> Construction:
        """What follows the data's own best fit, or lies far from 0, says nothing of data without a signal."""
        if self._profile.value == 0 or (self._around_best.values[0] == 0 and not self._around_best.follows_data):
            return self._around_best
        return self._constructed(self._profile.without_signal())
