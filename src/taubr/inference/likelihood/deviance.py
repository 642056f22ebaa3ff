"""The deviance of a row, with the finite size of every sample behind it profiled as by Barlow and Beeston.

The deviance D is -2 ln of the row's likelihood, over that of a model that meets every count exactly. A row has n
events. It expects `offset`, plus a * m from each sample: m of the sample's events, each of which stands for a in the
data. The true mean of each m is unknown. Maximising the likelihood over them all comes down to one number t for the
row:

    D = 2 max_t [n ln(1 - t) + sum m ln(1 + a t) + offset t - v t^2 / 2]        -1 / max(a) <= t <= 1

v is the variance of whatever is Gaussian. At the maximum the samples' fitted means are m / (1 + a t), and
t = 1 - n / (the row's fitted mean). With no sample and no v, t = 1 - n / offset, and D is Poisson's
2 (offset - n + n ln(n / offset)).

A sample with no event in the row adds only its bound on t. Once t rests on that bound, the sample's mean rises from
zero to make up what the row lacks. A Gaussian row has n = 0, its residual as the offset, and no upper bound on t. With
no sample that gives D = offset^2 / v.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from taubr.stats.covariance import Floats

_MAX_STEPS = 200  # a safeguard: Newton's method takes a few steps, and bisection gains a factor 2 with each
_TOLERANCE = 1e-14  # on D, and on t relative to itself: a little above the rounding of doubles
_SMALLEST_DENOMINATOR = 1e-100  # stands in for 0 at the bounds of t. Its inverse square is still finite


class Deviance(NamedTuple):
    """The profiled deviance of each row.

    Attributes:
        values: D, of shape (rows,).
        t: The t of the maximum, of shape (rows,). It is half of dD / d offset, and so is positive where more is
            expected than seen.
        yield_shifts: How far the fit moves each sample's a * m, of shape (rows, samples).
    """

    values: Floats
    t: Floats
    yield_shifts: Floats


class _RowEquation(NamedTuple):
    """The equation for each row's t. The symbols are those at the top of this module, and `yields` is a * m."""

    n: Floats
    offset: Floats
    v: Floats
    a: Floats
    yields: Floats

    def surplus(self, t: Floats) -> tuple[Floats, Floats]:
        """Return the fitted mean less n / (1 - t), which is 0 at the maximum, and minus its derivative by t.

        The surplus is offset - v t + sum a m / (1 + a t) - n / (1 - t). It falls with t, so it has one zero at most.
        """
        sample_factors = 1 / np.maximum(1 + self.a * t[:, None], _SMALLEST_DENOMINATOR)
        data_factors = 1 / np.maximum(1 - t, _SMALLEST_DENOMINATOR)
        fitted_yields = self.yields * sample_factors
        surplus = self.offset - self.v * t + fitted_yields.sum(axis=1) - self.n * data_factors
        steepness = self.v + (fitted_yields * self.a * sample_factors).sum(axis=1) + self.n * data_factors**2
        return surplus, steepness


def deviance(n: Floats, offset: Floats, v: Floats, a: Floats, m: Floats, max_t: Floats) -> Deviance:
    """Return the deviance of each row, by the formula at the top of this module.

    Against rounding, 1 + a t is kept above 1e-15 and 1 - t above 1e-16 in the logarithms, and D is kept above 0.

    With 4 events, and 2 in a sample of twice the size, both are fitted by 2 in the data and 4 in the sample:

    >>> one = np.ones(1)
    >>> row = deviance(n=4 * one, offset=0 * one, v=1e-12 * one, a=np.array([[0.5]]), m=np.array([[2.0]]), max_t=one)
    >>> row.yield_shifts.round(6).item(), row.values.round(3).item()  # 2 (4 ln(4 / 2) + 2 ln(2 / 4))
    (1.0, 2.773)

    Args:
        n: The observed events, of shape (rows,). It is 0 for a Gaussian row.
        offset: What is expected apart from the samples, of shape (rows,).
        v: The Gaussian variance, of shape (rows,). It must be positive.
        a: What one event of each sample stands for, of shape (rows, samples).
        m: The events of each sample, of shape (rows, samples).
        max_t: The upper bound of t, of shape (rows,): 1, or infinite for a Gaussian row.
    """
    yields = a * m
    equation = _RowEquation(n=n, offset=offset, v=v, a=a, yields=yields)
    min_t = -1 / np.maximum(a.max(axis=1), _SMALLEST_DENOMINATOR)
    t, surplus, is_at_low_end = _solve_for_t(equation, min_t, max_t)

    a_t = np.maximum(a * t[:, None], 1e-15 - 1)
    data_term = n * np.log1p(-np.minimum(t, 1 - 1e-16))
    sample_terms = (m * np.log1p(a_t)).sum(axis=1)
    half_deviances = data_term + sample_terms + (offset - v * t / 2) * t

    yield_shifts = -yields * a_t / (1 + a_t)
    # On the lower bound the surplus stays negative. The sample with the largest a, which sets the bound, fills it up.
    is_on_bound = is_at_low_end & (t == min_t)
    yield_shifts[np.arange(len(t)), a.argmax(axis=1)] -= np.where(is_on_bound, surplus, 0)
    return Deviance(values=np.maximum(2 * half_deviances, 0), t=t, yield_shifts=yield_shifts)


def _solve_for_t(equation: _RowEquation, min_t: Floats, max_t: Floats) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Return each row's t, the surplus that is left there, and whether t is the lowest that was allowed.

    This is Newton's method on all rows at once, with bisection wherever a step would leave the bracket.
    """
    n, offset, v, a, yields = equation
    means = offset + yields.sum(axis=1)

    # Without the samples the solution would be at these ends or within them, and the samples only bring it nearer 0.
    low = np.maximum(min_t, np.minimum(means, 0) / v - np.sqrt(n / v))
    high = np.minimum(max_t, np.maximum(means, 0) / v)
    is_at_low_end = equation.surplus(low)[0] <= 0
    is_at_high_end = equation.surplus(high)[0] >= 0

    # The first guess is the residual over its variance. A row whose maximum is at an end has its bracket closed there.
    variances = np.where(n > 0, np.abs(means), 0) + v + (yields * a).sum(axis=1)
    t = _within_or_middle((means - n) / variances, low, high)
    t = np.where(is_at_high_end, high, t)
    t = np.where(is_at_low_end, low, t)
    is_at_an_end = is_at_low_end | is_at_high_end
    low = np.where(is_at_an_end, t, low)
    high = np.where(is_at_an_end, t, high)

    for _ in range(_MAX_STEPS):
        surplus, steepness = equation.surplus(t)
        low = np.where(surplus > 0, t, low)
        high = np.where(surplus < 0, t, high)
        step = surplus / steepness
        is_done = (np.abs(surplus * step) < _TOLERANCE) | (high - low <= _TOLERANCE * np.abs(t))
        if is_done.all():
            break
        t = np.where(is_done, t, _within_or_middle(t + step, low, high))
    return t, surplus, is_at_low_end


def _within_or_middle(t: Floats, low: Floats, high: Floats) -> Floats:
    """Return t where it is strictly between `low` and `high`, and elsewhere the middle of the two."""
    return np.where((low < t) & (t < high), t, (low + high) / 2)
