"""Intervals and limits from the profile of one ratio, by the formulae of Cowan, Cranmer, Gross and Vitells.

q(B) is the rise of -2 ln L above its minimum, with the ratio held at B and all else fitted. q_A(B) is the same for the
Asimov data set of B = 0. No ratio is negative, so these are the statistics with a tilde in arXiv:1007.1727. Phi is the
standard normal distribution function.

The ratio's total variance may hold an excess over the likelihood's own, as from a shift that is not profiled. Both q
and q_A are widened by the excess at the tested B: see `widened_rise`.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from taubr.errors import FitError
from taubr.inference.likelihood.division import divide_or_zero
from taubr.inference.likelihood.fitting import Fit
from taubr.inference.likelihood.function import Likelihood, Point
from taubr.inference.likelihood.minimising import minimise, nearest_allowed, unitarity_coefficients

BANDS = (-2, -1, 0, 1, 2)  # the sigmas at which expected limits are given
SMALLEST_PROBABILITY = 1e-300  # stands in for 0 under a logarithm or in a denominator

# These are judgements.
_FAR_FROM_ZERO = 6  # sigmas, from which the bound at 0 changes nothing
_CLEAR_OF_ZERO = 3  # sigmas, from which it changes next to nothing
_FAR_EXTRAPOLATION = 3  # sigmas, from which a linear guess of the other parameters is checked before it is used
_CROSSING_TOLERANCE = 1e-3  # in sigmas, or in ln(CLs)
_NARROWEST_BRACKET = 1e-6  # of the distance from the origin. It ends the search where the function jumps
_MAX_EVALUATIONS = 60
_NEWTON_STEPS = 4  # towards a ratio's upper bound, from 1
_BOUND_SIGMAS = 5  # beyond any level of a limit
_MAX_GROWTH = 3  # of the distance, from one evaluation to the next
_NEGLIGIBLE_EXCESS = 2e-3  # of the ratio's variance. It would move an edge by 0.001 sigma
_LINEAR_EXCESS = 0.2  # of the best value, and of the distance from it. A line then misses B^2 by about 1% at most
_FURTHEST = 1e4  # first steps. A crossing that is not found within them is taken to be at infinity
_LEAST_VARIANCE = 0.01  # of the likelihood's own: a guard, as the excess is an estimate and may be negative


class Excess(NamedTuple):
    """By how much a ratio's total variance exceeds the likelihood's own, and that own one, at one value of it.

    Attributes:
        variance: The excess.
        own_variance: That which the profile's curvature gives.
        flattening: The part of `own_variance` that is beyond Fisher's, as the templates' noise flattens the profile.
    """

    variance: float
    own_variance: float
    flattening: float = 0.0

    @classmethod
    def of(cls, fit: Fit, parameter: int) -> "Excess":
        """Return those of one parameter, at the fit's error point."""
        flattening = 0.0
        if fit.second_order is not None:
            flattening = float(fit.second_order.flattening(chi2=fit.best.value)[parameter, parameter])
        return cls(
            variance=float(fit.excess_covariance[parameter, parameter]) - flattening,
            own_variance=float(fit.covariance[parameter, parameter]) + flattening,
            flattening=flattening,
        )

    def of_asimov_data(self) -> "Excess":
        """Return those of data without noise, whose profile has the curvature of Fisher's information."""
        return Excess(self.variance + self.flattening, self.own_variance - self.flattening)


def widened_rise(rise: float, distance: float, excess: Excess) -> float:
    """Return a rise of -2 ln L as it would be with the ratio's total variance: rise * own / (own + excess).

    The likelihood's own variance is distance^2 / rise, which holds for a profile that is no parabola too. So a rise of
    9 at a distance of 12 stands for an error of 4, and with a further error of 3 it becomes (12 / 5)^2:

    >>> widened_rise(9, 12, Excess(variance=3**2, own_variance=4**2))
    5.76

    A negative excess could outweigh that variance. It is set against Fisher's instead, and leaves at least 1% of it.

    Args:
        rise: The rise above the minimum.
        distance: That of the tested ratio from the minimum.
        excess: The excess at the tested ratio.
    """
    if rise <= 0 or distance == 0 or excess.variance == 0:
        return rise
    if excess.variance < 0:
        return rise / max(1 + excess.variance / excess.own_variance, _LEAST_VARIANCE)
    return distance**2 / (distance**2 / rise + excess.variance)


class Profile:
    """The profile likelihood of one ratio. It keeps each fit that it makes, and starts the next from the nearest.

    Attributes:
        fit: The fit with the ratio free.
        parameter: The ratio's position among the parameters.
        value: Its best value.
        error: Its total error.
        upper_bound: The most that it can be, which may be infinite.
    """

    def __init__(self, fit: Fit, parameter: int) -> None:
        self.fit = fit
        self.parameter = parameter
        self.value = float(fit.best.x[parameter])
        self.error = float(fit.total_errors[parameter])
        self.upper_bound = _upper_bound(fit, parameter)
        self._minima = {self.value: fit.best}
        self._excesses = {self.value: Excess.of(fit, parameter)}

    def at(self, value: float) -> Point:
        """Return the best fit with the ratio held at this value."""
        if value not in self._minima:
            # At 0 the data may be impossible, and the other parameters then anywhere. That is no place to start from.
            starts = [known for known in self._minima if known != 0 or self.value == 0]
            nearest = min(starts, key=lambda known: abs(known - value))
            self._minima[value] = self._minimise_at(self.fit.likelihood, value, self._minima[nearest])
        return self._minima[value]

    def _minimise_at(self, likelihood: Likelihood, value: float, near: Point) -> Point:
        """Return the minimum of a likelihood with the ratio held at this value, given that at another value."""
        first_start = self.fit.extrapolate(near, self.parameter, value)
        second_start = near.x.copy()
        second_start[self.parameter] = value

        # Far away, the linear guess can be much worse than none. It can also end on N = 0, where no fit can start.
        is_far = abs(value - near.x[self.parameter]) > _FAR_EXTRAPOLATION * self.fit.errors[self.parameter]
        if is_far and likelihood.at(second_start).value < likelihood.at(first_start).value:
            first_start, second_start = second_start, first_start
        with suppress(FitError):
            return minimise(likelihood, first_start, held=[self.parameter])
        return minimise(likelihood, second_start, held=[self.parameter])

    def expectation(self, value: float) -> Point:
        """Return, without a fit, what data would hold if the ratio had this value and all else its best one."""
        likelihood = self.fit.likelihood
        x = self.fit.best.x.copy()
        x[self.parameter] = value
        return likelihood.at_expected_counts(nearest_allowed(likelihood, x, held=[self.parameter]))

    def sqrt_q(self, value: float) -> float:
        """Return sqrt(q) at this value of the ratio. At 0 that is the significance."""
        point = self.at(value)
        if value not in self._excesses:
            self._excesses[value] = self._excess_at(point)

        # Where the ratio rests on 0, -2 ln L would fall on below that. Its parabola says how far, and to where.
        slope = max(float(self.fit.best.gradient[self.parameter]), 0) if self.value == 0 else 0.0
        overshoot = slope * self._excesses[self.value].own_variance / 2
        depth = slope * overshoot / 2

        rise = max(point.value - self.fit.best.value, 0)
        at_value = widened_rise(rise + depth, value - self.value + overshoot, self._excesses[value])
        at_best = widened_rise(depth, overshoot, self._excesses[self.value])
        return float(np.sqrt(max(at_value - at_best, 0)))

    def _excess_at(self, point: Point) -> Excess:
        """Return the excess of the ratio's variance at the best fit for a tested value.

        It costs as much as the fit's errors. So near the best value it is taken from there, if growing as B^2 would
        change it by under 0.2% of the variance. And within 20% of the best value, a straight line through a known
        value serves for those next to it, as the last steps of a search are.
        """
        at_best = self._excesses[self.value]
        distance = abs(point.x[self.parameter] - self.value)
        is_near = distance < self.value / 2
        if is_near and 2 * abs(at_best.variance) * distance / self.value < _NEGLIGIBLE_EXCESS * self.error**2:
            return at_best

        tested = point.x[self.parameter]
        for known, at_known in self._excesses.items():
            if distance < _LINEAR_EXCESS * self.value and abs(tested - known) < _LINEAR_EXCESS * distance:
                share = (tested - self.value) / (known - self.value)
                return at_best._replace(variance=at_best.variance + share * (at_known.variance - at_best.variance))
        with suppress(FitError):  # at 0 the data may be impossible, and leave the other parameters open
            return Excess.of(self.fit.with_errors_at(point), self.parameter)
        return at_best

    @cached_property
    def _asimov(self) -> tuple[Likelihood, Point]:
        """The likelihood of the Asimov data set of the best fit with the ratio at 0, and its minimum."""
        without_signal = self.at(0.0)
        likelihood = self.fit.likelihood.asimov(without_signal)
        return likelihood, likelihood.at(without_signal.x)

    def sqrt_q_asimov(self, value: float) -> float:
        """Return sqrt(q_A) at this value of the ratio. It is at least 1e-10, so that one can divide by it."""
        likelihood, minimum = self._asimov
        point = self._minimise_at(likelihood, value, minimum)
        rise = widened_rise(point.value - minimum.value, value, self._excess_at(point).of_asimov_data())
        return float(np.sqrt(max(rise, 1e-20)))

    def interval_edge(self, level: float, side: int) -> float:
        """Return the lower (side = -1) or the upper (side = +1) edge of the Feldman-Cousins interval.

        That is where p = 1 - level, with

            p = 2 Phi(-sqrt(q))                                     if q <= q_A, or B is over 6 errors from 0
            p = Phi(-sqrt(q)) + Phi(-(q + q_A) / (2 sqrt(q_A)))     otherwise

        So away from zero it is the plain interval of the profile. That also serves if the fit for q_A fails while B is
        over 3 errors from 0. Only systematics that are pulled far beyond their range can then explain a ratio of 0.
        """
        sigmas = float(ndtri((1 + level) / 2))

        def sigmas_beyond_edge(value: float) -> float:
            """Return p as a number of sigmas, less that of the edge."""
            sqrt_q = self.sqrt_q(value)
            if value > _FAR_FROM_ZERO * self.error:
                return sqrt_q - sigmas
            try:
                sqrt_q_asimov = self.sqrt_q_asimov(value)
            except FitError:
                if value > _CLEAR_OF_ZERO * self.error:
                    return sqrt_q - sigmas
                raise
            if sqrt_q <= sqrt_q_asimov:
                return sqrt_q - sigmas
            p_value = ndtr(-sqrt_q) + ndtr(-(sqrt_q**2 + sqrt_q_asimov**2) / (2 * sqrt_q_asimov))
            return float(-ndtri(max(p_value / 2, SMALLEST_PROBABILITY))) - sigmas

        return _find_crossing(
            sigmas_beyond_edge,
            origin=self.value,
            at_origin=-sigmas,
            first_step=side * sigmas * self.error,
            bound=0.0 if side < 0 else self.upper_bound,
        )

    def cls_limit(self, level: float) -> float:
        """Return the upper limit at which CLs = 1 - level.

        CLs = Phi(-d - sqrt(q_A)) / Phi(-d), where d says by how many sigmas the data fall short of no signal:

            d = sqrt(q) - sqrt(q_A)             if q <= q_A
            d = (q - q_A) / (2 sqrt(q_A))       otherwise
        """
        log_threshold = float(np.log(1 - level))

        def log_beyond_limit(value: float) -> float:
            """Return ln((1 - level) / CLs)."""
            sqrt_q = self.sqrt_q(value)
            sqrt_q_asimov = self.sqrt_q_asimov(value)
            if sqrt_q <= sqrt_q_asimov:
                deficit = sqrt_q - sqrt_q_asimov
            else:
                deficit = (sqrt_q**2 - sqrt_q_asimov**2) / (2 * sqrt_q_asimov)
            return float(log_threshold - log_ndtr(-deficit - sqrt_q_asimov) + log_ndtr(-deficit))

        return _find_crossing(
            log_beyond_limit,
            origin=self.value,
            at_origin=log_threshold,
            first_step=1.5 * self.error,  # about where a limit at 90% lies
            bound=self.upper_bound,
        )

    def expected_cls_limit(self, level: float, band: int) -> float:
        """Return the CLs limit for data without a signal that fluctuate up by `band` sigmas.

        That is where sqrt(q_A) = band - inverse_Phi((1 - level) Phi(band)).
        """
        sigmas = float(band - ndtri((1 - level) * ndtr(band)))
        return _find_crossing(
            lambda value: self.sqrt_q_asimov(value) - sigmas,
            origin=0,
            at_origin=-sigmas,
            first_step=sigmas * self.error,
            bound=self.upper_bound,
        )


def _upper_bound(fit: Fit, parameter: int) -> float:
    """Return the most that a ratio can be.

    Under unitarity it is 1 less the fixed ratios; or 1 if no other ratio is free, since the fixed ones must then give
    way. Under `sample` it is the ratio at which this mode alone would give every candidate, or the best value if that
    is higher. Otherwise it is infinite.
    """
    likelihood = fit.likelihood
    in_sum = unitarity_coefficients(likelihood)
    if in_sum.any():
        is_free = np.isinf(likelihood.widths)
        if in_sum @ is_free <= 1:
            return 1.0
        return float(1 - (in_sum * ~is_free) @ fit.best.x)

    bound = np.inf
    for remainder in np.flatnonzero(likelihood.rows.is_poisson & ~likelihood.rows.is_selection):
        bound = min(bound, _ratio_without_remainder(fit, parameter, int(remainder)))
    return float(max(bound, fit.best.x[parameter]))


def _ratio_without_remainder(fit: Fit, parameter: int, remainder: int) -> float:
    """Return the ratio at which a remainder's mean is 0, with the other measured ratios at 0; or infinity.

    If the remainder has events, they keep the ratio from there by themselves. The bound must then not cut off what the
    constraints and the samples leave open, so it lies five of their errors further out.
    """
    likelihood = fit.likelihood
    x = fit.best.x.copy()
    x[likelihood.model.measured] = 0
    x[parameter] = 1
    for _ in range(_NEWTON_STEPS):  # beside fixed modes, the preselection is not linear in the ratio
        means, jacobian = likelihood.means_at(x)
        derivative = jacobian[remainder, parameter]
        if not derivative < 0:
            return np.inf
        x[parameter] -= means[remainder] / derivative
    if likelihood.counts[remainder] <= 0:
        return float(x[parameter])

    of_constraints = divide_or_zero(jacobian[remainder] ** 2, likelihood.precisions).sum()
    variance = of_constraints + likelihood.at_expected_counts(x).sample_variances[remainder]
    return float(x[parameter] - _BOUND_SIGMAS * np.sqrt(variance) / derivative)


def _find_crossing(
    function: Callable[[float], float], origin: float, at_origin: float, first_step: float, bound: float
) -> float:
    """Return where a function rises through 0, or the bound if it does not.

    This takes secants, as the function is nearly straight and each value costs a fit. Where a secant would leave the
    bracket it bisects, or triples the distance if the crossing is not bracketed yet.

    >>> round(_find_crossing(lambda x: x**2 - 4, origin=0, at_origin=-4, first_step=-1, bound=-np.inf), 3)
    -2.0

    Args:
        function: The function.
        origin: Where the search starts.
        at_origin: The function's value there, which is negative.
        first_step: A guess of the crossing less the origin. Its sign is the direction of the search.
        bound: Where the search ends. It may be infinite.
    """
    # All of these are distances from the origin.
    to_bound = abs(bound - origin)
    distance = abs(first_step)
    inside = 0.0  # the furthest at which the function is known to be negative
    outside = np.inf  # the nearest at which it is known to be positive
    previous_distance = 0.0
    previous_height = at_origin

    for _ in range(_MAX_EVALUATIONS):
        distance = min(distance, to_bound)
        is_at_bound = distance == to_bound
        position = bound if is_at_bound else origin + np.sign(first_step) * distance
        height = function(position) if distance != 0 else at_origin

        is_bracket_closed = outside - inside < _NARROWEST_BRACKET * distance
        if abs(height) < _CROSSING_TOLERANCE or (height < 0 and is_at_bound) or is_bracket_closed:
            return float(position)
        if height < 0:
            inside = distance
        else:
            outside = distance

        rise = height - previous_height
        if rise == 0:
            rise = 1e-300  # which sends the secant out of the bracket
        secant = distance - height * (distance - previous_distance) / rise
        previous_distance = distance
        previous_height = height

        if inside < secant < min(outside, _MAX_GROWTH * distance):
            distance = secant
        elif np.isinf(outside):
            distance = _MAX_GROWTH * distance
        else:
            distance = (inside + outside) / 2
        if distance > _FURTHEST * abs(first_step) and np.isinf(outside) and np.isinf(to_bound):
            break
    return bound
