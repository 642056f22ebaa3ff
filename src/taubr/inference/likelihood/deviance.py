"""The deviance of a row, with the true value of every cell behind it profiled as by Barlow and Beeston.

The deviance D is -2 ln of the row's likelihood, over that of a model that meets every measurement exactly. A row has n
events. It expects `offset`, plus a * m from each count: m of a sample's events, each of which stands for a in the data.
The true mean of each m is unknown. So is the true value of each Gaussian cell, whose error adds b to the row, and which
can fall by c of its errors at most. Maximising the likelihood over them all comes down to one number t for the row:

    D = 2 max_t [n ln(1 - t) + sum m ln(1 + a t) + sum (b t d + d^2 / 2) + offset t - v t^2 / 2]

where d = max(-b t, -c) is a Gaussian cell's pull, and -1 / max(a) <= t <= 1. v is the variance of Gaussian data. At the
maximum the counts' fitted means are m / (1 + a t), and t = 1 - n / (the row's fitted mean). With no cell and no v,
t = 1 - n / offset, and D is Poisson's 2 (offset - n + n ln(n / offset)).

A sample with no event in the row adds only its bound on t. Once t rests on that bound, the sample's mean rises from
zero to make up what the row lacks. A Gaussian row has n = 0, its residual as the offset, and no upper bound on t. With
no cell that gives D = offset^2 / v.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from taubr.inference.likelihood.division import divide_or_zero
from taubr.stats.covariance import Floats

_MAX_STEPS = 200  # a safeguard: Newton's method takes a few steps, and bisection gains a factor 2 with each
_TOLERANCE = 1e-14  # on D, and on t relative to itself: a little above the rounding of doubles
_SMALLEST_DENOMINATOR = 1e-100  # stands in for 0 at the bounds of t. Its inverse square is still finite


class RowTerms(NamedTuple):
    """The symbols at the top of this module that belong to a row. Each has the shape (rows,).

    Attributes:
        n: The observed events. It is 0 for a Gaussian row.
        offset: What is expected apart from the counts.
        v: The data's Gaussian variance. It must be positive.
        max_t: The upper bound of t: 1, or infinite for a Gaussian row.
    """

    n: Floats
    offset: Floats
    v: Floats
    max_t: Floats


class CellTerms(NamedTuple):
    """The symbols that belong to a cell. Each has the shape (rows, cells).

    Attributes:
        a: What one event of a count adds to the row, and 0 for the other cells.
        m: The events of a count.
        b: What one sigma of a Gaussian cell adds to the row, and 0 for the other cells.
        c: By how many sigmas it can fall: to zero, or without end if it is signed.
    """

    a: Floats
    m: Floats
    b: Floats
    c: Floats


class Deviance(NamedTuple):
    """The profiled deviance.

    Attributes:
        values: D, of shape (rows,).
        t: The t of the maximum, of shape (rows,). It is half of dD / d offset, and so is positive where more is
            expected than seen.
        pulls: How far the fit moves each cell, in events or in sigmas, of shape (rows, cells).
    """

    values: Floats
    t: Floats
    pulls: Floats


class _RowEquation:
    """The equation for each row's t. It keeps only the columns that have a count, or a Gaussian cell, in some row."""

    def __init__(self, rows: RowTerms, cells: CellTerms) -> None:
        self.rows = rows
        self.has_count = cells.a.any(axis=0)
        self.has_gaussian = cells.b.any(axis=0)
        self.a = cells.a[:, self.has_count]
        self.m = cells.m[:, self.has_count]
        self.b = cells.b[:, self.has_gaussian]
        self.c = cells.c[:, self.has_gaussian]
        self.yields = self.a * self.m

    def gaussian_pulls(self, t: Floats) -> Floats:
        """Return d, of shape (rows, the columns with a Gaussian cell)."""
        return -np.minimum(self.b * t[:, None], self.c)

    def surplus(self, t: Floats) -> tuple[Floats, Floats]:
        """Return the fitted mean less n / (1 - t), which is 0 at the maximum, and minus its derivative by t.

        The surplus is offset - v t + sum a m / (1 + a t) + sum b d - n / (1 - t). It falls with t, so it has one zero
        at most.
        """
        n, offset, v, _ = self.rows
        data_factors = 1 / np.maximum(1 - t, _SMALLEST_DENOMINATOR)
        surplus = offset - v * t - n * data_factors
        steepness = v + n * data_factors**2
        if self.a.size:
            sample_factors = 1 / np.maximum(1 + self.a * t[:, None], _SMALLEST_DENOMINATOR)
            fitted_yields = self.yields * sample_factors
            surplus += fitted_yields.sum(axis=1)
            steepness += (fitted_yields * self.a * sample_factors).sum(axis=1)
        if self.b.size:
            pulls = self.gaussian_pulls(t)
            surplus += (self.b * pulls).sum(axis=1)
            steepness += (self.b**2 * (pulls > -self.c)).sum(axis=1)
        return surplus, steepness


def deviance(rows: RowTerms, cells: CellTerms) -> Deviance:
    """Return the deviance of each row, by the formula at the top of this module.

    Against rounding, 1 + a t is kept above 1e-15 and 1 - t above 1e-16 in the logarithms, and D is kept above 0.

    With 4 events, and 2 in a sample of twice the size, both are fitted by 2 in the data and 4 in the sample:

    >>> rows = RowTerms(*np.array([[4], [0], [1e-12], [1]]))
    >>> row = deviance(rows, CellTerms(*np.array([[[0.5]], [[2]], [[0]], [[0]]])))
    >>> row.pulls.round(6).item(), row.values.round(3).item()  # 2 (4 ln(4 / 2) + 2 ln(2 / 4))
    (2.0, 2.773)
    """
    equation = _RowEquation(rows, cells)
    largest_a = equation.a.max(axis=1, initial=0)
    min_t = -1 / np.maximum(largest_a, _SMALLEST_DENOMINATOR)
    t, surplus, is_at_low_end = _solve_for_t(equation, min_t)

    a_t = np.maximum(equation.a * t[:, None], 1e-15 - 1)
    gaussian_pulls = equation.gaussian_pulls(t)
    data_term = rows.n * np.log1p(-np.minimum(t, 1 - 1e-16))
    count_terms = (equation.m * np.log1p(a_t)).sum(axis=1)
    gaussian_terms = ((equation.b * t[:, None] + gaussian_pulls / 2) * gaussian_pulls).sum(axis=1)
    half_deviances = data_term + count_terms + gaussian_terms + (rows.offset - rows.v * t / 2) * t

    pulls = np.zeros_like(cells.a)
    pulls[:, equation.has_count] = -equation.m * a_t / (1 + a_t)
    pulls[:, equation.has_gaussian] += gaussian_pulls
    # On the lower bound the surplus stays negative. The sample with the largest a, which sets the bound, fills it up.
    on_bound = np.flatnonzero(is_at_low_end & (t == min_t))
    pulls[on_bound, cells.a[on_bound].argmax(axis=1)] -= divide_or_zero(surplus[on_bound], largest_a[on_bound])
    return Deviance(values=np.maximum(2 * half_deviances, 0), t=t, pulls=pulls)


def _solve_for_t(equation: _RowEquation, min_t: Floats) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Return each row's t, the surplus that is left there, and whether t is the lowest that was allowed.

    This is Newton's method on all rows at once, with bisection wherever a step would leave the bracket.
    """
    n, offset, v, max_t = equation.rows
    means = offset + equation.yields.sum(axis=1)

    # Without the cells the solution would be at these ends or within them, and the cells only bring it nearer 0.
    low = np.maximum(min_t, np.minimum(means, 0) / v - np.sqrt(n / v))
    high = np.minimum(max_t, np.maximum(means, 0) / v)
    is_at_low_end = equation.surplus(low)[0] <= 0
    is_at_high_end = equation.surplus(high)[0] >= 0

    # The first guess is the residual over its variance. A row whose maximum is at an end has its bracket closed there.
    cell_variances = (equation.yields * equation.a).sum(axis=1) + (equation.b**2).sum(axis=1)
    variances = np.where(n > 0, np.abs(means), 0) + v + cell_variances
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
