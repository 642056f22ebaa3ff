"""Intervals and limits from the profile of one ratio, by the formulae of Cowan, Cranmer, Gross and Vitells.

q(B) is the profile's rise above its minimum, and q_A(B) the same for the Asimov data set of B = 0. See arXiv:1007.1727.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from taubr.inference.likelihood.fitting import Fit, with_events
from taubr.inference.likelihood.function import Likelihood, Point
from taubr.inference.likelihood.minimising import allowed, in_sum, minimum

BANDS = (-2, -1, 0, 1, 2)
_FAR_FROM_ZERO = 6  # sigmas, from which the bound changes nothing
_CLOSE = 1e-3  # sigmas


class Profile:
    def __init__(self, found: Fit, parameter: int) -> None:
        self.fit, self.parameter, self.value = found, parameter, float(found.best.x[parameter])
        self.error = float(np.sqrt(found.covariance[parameter, parameter]))
        self.highest = _highest(found, parameter)
        self._known = {self.value: found.best}

    def at(self, value: float) -> Point:
        """The best fit with the ratio held there."""
        if value not in self._known:
            # At 0 the data may be impossible, and the other parameters then anywhere.
            starts = (known for known in self._known if known or not self.value)
            nearest = self._known[min(starts, key=lambda known: abs(known - value))]
            self._known[value] = self._minimum(self.fit.likelihood, value, nearest)
        return self._known[value]

    def _minimum(self, likelihood: Likelihood, value: float, near: Point) -> Point:
        plain = near.x.copy()
        plain[self.parameter] = value
        # Far away, the linear guess can be much worse than none.
        start = self.fit.along(self.parameter, value, near)
        is_far = abs(value - near.x[self.parameter]) > 3 * self.error
        start = plain if is_far and likelihood.at(plain).value < likelihood.at(start).value else start
        return minimum(likelihood, start, [self.parameter])

    def expectation(self, value: float) -> Point:
        """Roughly what data would hold if the ratio had that value, and all else its best one."""
        likelihood, x = self.fit.likelihood, self.fit.best.x.copy()
        x[self.parameter] = value
        return likelihood.without_pull(allowed(likelihood, x, [self.parameter]), likelihood.is_used)

    def without_signal(self) -> "Profile":
        """That of the data which are expected if the ratio is 0."""
        point, found = self.expectation(0.0), self.fit
        likelihood = found.likelihood.asimov(point)
        filled = likelihood.without_pull(with_events(likelihood.model, point.x), likelihood.is_used)
        return Profile(Fit(likelihood, likelihood.at(point.x), filled), self.parameter)

    def root(self, value: float) -> float:
        """sqrt(q)."""
        return float(np.sqrt(max(self.at(value).value - self.fit.best.value, 0)))

    @cached_property
    def _asimov(self) -> tuple[Likelihood, Point]:
        likelihood = self.fit.likelihood.asimov(self.at(0.0))
        return likelihood, likelihood.at(self.at(0.0).x)

    def expected_root(self, value: float) -> float:
        """sqrt(q_A)."""
        likelihood, origin = self._asimov
        return float(np.sqrt(max(self._minimum(likelihood, value, origin).value - origin.value, 1e-20)))

    def edge(self, level: float, side: int) -> float:
        """Of the Feldman-Cousins interval, which away from zero is the plain one of the profile."""
        wanted = float(ndtri((1 + level) / 2))

        def beyond(value: float) -> float:
            root = self.root(value)
            if value > _FAR_FROM_ZERO * self.error or root <= (expected := self.expected_root(value)):
                return root - wanted
            outside = ndtr(-root) + ndtr(-(root**2 + expected**2) / (2 * expected))
            return float(-ndtri(max(outside / 2, 1e-300))) - wanted

        bound = 0.0 if side < 0 else self.highest
        return _crossing(beyond, self.value, -wanted, side * wanted * self.error, bound)

    def cls(self, level: float) -> float:
        def beyond(value: float) -> float:
            root, expected = self.root(value), self.expected_root(value)
            offset = root - expected if root <= expected else (root**2 - expected**2) / (2 * expected)
            return float(np.log(1 - level) - log_ndtr(-offset - expected) + log_ndtr(-offset))

        return _crossing(beyond, self.value, float(np.log(1 - level)), 1.5 * self.error, self.highest)

    def expected_cls(self, level: float, band: int) -> float:
        wanted = float(band - ndtri((1 - level) * ndtr(band)))
        return _crossing(
            lambda value: self.expected_root(value) - wanted, 0, -wanted, wanted * self.error, self.highest
        )


def _highest(found: Fit, parameter: int) -> float:
    """What unitarity leaves; or under `sample`, the ratio at which this mode alone would give every candidate."""
    likelihood, ratios = found.likelihood, in_sum(found.likelihood)
    if ratios.any():
        fixed = ratios * np.isfinite(likelihood.widths) @ found.best.x
        return float(1 - fixed * (ratios @ np.isinf(likelihood.widths) > 1))
    ends = [np.inf]
    for row in np.flatnonzero(likelihood.rows.is_poisson & ~np.array(likelihood.rows.names, bool)):
        # The remainder falls as the ratio rises, and the other free ones can make room for it by falling to 0.
        x = found.best.x.copy()
        x[likelihood.model.measured], x[parameter] = 0, 1
        point = likelihood.without_pull(x, likelihood.is_used)
        ends += [1 - point.means[row] / slope] if (slope := point.slopes[row, parameter]) < 0 else []
    return float(max(min(ends), found.best.x[parameter]))


def _crossing(function: Callable[[float], float], origin: float, there: float, step: float, bound: float) -> float:
    """Where a function that is `there` < 0 at the origin reaches 0, in the direction of the step; or else the bound.

    Secants, as it is nearly straight and each value costs a fit; and bisection where they leave the bracket.
    """
    room, distance = abs(bound - origin), abs(step)
    inside, outside, last = 0.0, np.inf, (0.0, there)
    for _ in range(60):
        distance = min(distance, room)
        point = bound if distance == room else origin + np.sign(step) * distance
        found = function(point) if distance else there
        if abs(found) < _CLOSE or (found < 0 and distance == room) or outside - inside < 1e-6 * distance:
            return float(point)
        inside, outside = (distance, outside) if found < 0 else (inside, distance)
        secant = distance - found * (distance - last[0]) / ((found - last[1]) or 1e-300)
        fallback = 3 * distance if np.isinf(outside) else (inside + outside) / 2
        last, distance = (distance, found), secant if inside < secant < min(outside, 3 * distance) else fallback
        if distance > 1e4 * abs(step) and np.isinf(outside) and np.isinf(room):
            break
    return bound
