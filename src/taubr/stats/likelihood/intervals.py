"""One ratio's interval and limits: asymptotic where that holds, by construction where not, and a mean in between."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from taubr.stats.likelihood.asymptotic import BANDS, Profile
from taubr.stats.likelihood.construction import Construction
from taubr.stats.likelihood.fitting import Fit
from taubr.stats.likelihood.prediction import sparse_rows
from taubr.stats.likelihood.regime import trust

ONE_SIGMA = float(ndtr(1) - ndtr(-1))
_MOST_WIDENINGS = 3


class Inference:
    """`level` is the highest that will be asked for."""

    def __init__(self, found: Fit, parameter: int, level: float = ONE_SIGMA, seed: int = 0) -> None:
        self._profile, self._level, self._seed = Profile(found, parameter), level, seed
        self._built: Construction | None = None

    def interval(self, level: float = ONE_SIGMA, outcome: int = 0) -> tuple[float, float]:
        profile = self._profile
        if profile.error <= 1e-12 * profile.value:  # unitarity leaves a single mode no freedom
            return profile.value, profile.value
        low, high = (
            self._blended(
                profile.value + side * ndtri((1 + level) / 2) * profile.error,
                partial(profile.edge, level, side),
                lambda side=side: self._construction().interval(level, outcome)[side > 0],  # type: ignore[misc]
            )
            for side in (-1, 1)
        )
        return min(low, profile.value), max(high, profile.value)

    def limits(self, is_expected: bool) -> tuple[tuple[float, float], float, list[float], float]:
        """The Feldman-Cousins interval, the CLs limit, its expected bands, and the significance.

        Expected data are no whole counts, so there the median outcome stands in.
        """
        profile, level, at_zero = self._profile, self._level, self._trust(0.0)
        constructed, median = self._construction().expected_cls(level) if at_zero < 1 else ([0.0] * len(BANDS), 0)
        bands = [
            self._blended(0.0, partial(profile.expected_cls, level, band), partial(float, limit))
            for band, limit in zip(BANDS, constructed, strict=True)
        ]
        if is_expected:
            return self.interval(level, median), bands[BANDS.index(0)], bands, 0.0
        near = profile.value + ndtri(level) * profile.error
        cls = self._blended(near, partial(profile.cls, level), lambda: self._construction().cls(level))
        return self.interval(level), cls, bands, self._significance(at_zero) if profile.value else 0.0

    def _significance(self, at_zero: float) -> float:
        asymptotic = self._profile.root(0.0)
        constructed = self._construction().significance() if at_zero < 1 else asymptotic
        # Whole counts can only lower it. A higher one means that the draws did not reach that far into the tail.
        is_certain = np.isinf(constructed) and self._profile.at(0.0).means.min() <= 0
        return np.inf if is_certain else at_zero * asymptotic + (1 - at_zero) * min(constructed, asymptotic)

    def _trust(self, value: float) -> float:
        profile = self._profile
        found = trust(profile, float(np.clip(value, 0, profile.highest)))
        return found if found == 1 or len(sparse_rows(profile, self._reach() / 2)) else 1.0

    def _blended(self, near: float, asymptotic: Callable[[], float], constructed: Callable[[], float]) -> float:
        share = self._trust(near)
        value = (share * asymptotic() if share else 0) + ((1 - share) * constructed() if share < 1 else 0)
        return min(value, self._profile.highest)

    def _reach(self) -> float:
        """Well beyond any edge or expected limit."""
        profile, sigmas = self._profile, ndtri((1 + self._level) / 2) + 3
        likelihood, slopes = profile.fit.likelihood, profile.fit.filled.slopes[:, profile.parameter]
        per_event = np.abs(profile.fit.response[profile.parameter]) * likelihood.units * likelihood.rows.is_poisson
        typical = per_event**2 @ np.abs(slopes) / ((per_event @ np.abs(slopes)) or 1)
        return float(min(profile.value + sigmas * profile.error + 0.4 * sigmas**2 * typical, profile.highest * 0.9999))

    def _construction(self) -> Construction:
        reach = self._reach()
        for _ in range(_MOST_WIDENINGS if self._built is None else 0):
            self._built = Construction(self._profile, reach, self._seed)
            edge = max(self._built.interval(self._level)[1], self._built.cls(self._level))
            if edge < 0.75 * reach or reach >= 0.999 * self._profile.highest:
                break
            reach = min(2.5 * reach, 0.9999 * self._profile.highest)
        assert self._built is not None
        return self._built
