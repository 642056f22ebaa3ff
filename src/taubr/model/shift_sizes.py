"""The overall size of one template's shift, between periods.

A shift's overall size is always profiled, and within one period no fit can constrain it on noise. But if it is 5% in
one period and 7% in another only by chance, periods that agree would seem to rule it out. So the periods take one
common size, but for those whose own stands out from it.

There are two sizes, as the selections may be measured against the preselection or by themselves. For a shift d of the
template T, these are

    g = d / T in the preselection                      which is a factor on all rows
    f - g, with f = sum(d) / sum(T) over selections    which is a further factor on the selections
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from taubr.model.shift_noise import Noise
from taubr.model.shift_shapes import LEAST_SIGMAS, divisible_total
from taubr.stats.covariance import Floats

_LEAST_VARIANCE = 1e-20  # of a size. It is a guard, for one that has no noise


class OverallSizes(NamedTuple):
    """The two sizes of one period's shift.

    Attributes:
        values: g and f - g.
        variances: Their variances from the size of the samples.
        shapes: The shift that a size of 1 stands for, of shape (2, rows).
    """

    values: Floats
    variances: Floats
    shapes: Floats


def overall_sizes(shift: Floats, template: Floats, noise: Noise) -> OverallSizes | None:
    """Return the sizes of a shift, or None if the template has no sum to divide by. Both have the shape (rows,)."""
    is_selection = np.arange(len(template)) < len(template) - 1
    totals = np.array([divisible_total(template[-1:]), divisible_total(template[:-1])])
    if np.isinf(totals).any():
        return None

    # These are the derivatives of g and f, each of shape (2, rows).
    by_shift = np.array([~is_selection, is_selection]) / totals[:, None]
    by_template = -(by_shift @ shift)[:, None] * by_shift

    to_sizes = np.array([[1, 0], [-1, 1]])
    by_shift = to_sizes @ by_shift
    by_template = to_sizes @ by_template
    covariance = by_shift @ noise.of_change @ by_shift.T + by_template @ noise.of_nominal @ by_template.T
    covariance += 2 * by_shift @ noise.with_nominal @ by_template.T
    return OverallSizes(by_shift @ shift, np.diagonal(covariance), np.array([template, template * is_selection]))


def chance_differences(periods: Sequence[OverallSizes]) -> list[Floats]:
    """Return the part of each period's shift by which it differs from the others only by chance, of shape (rows,)."""
    values = np.array([sizes.values for sizes in periods])  # (periods, 2)
    variances = np.array([sizes.variances for sizes in periods])
    common = np.transpose([_pooled(values[:, size], variances[:, size]) for size in range(2)])
    return [difference @ sizes.shapes for difference, sizes in zip(values - common, periods, strict=True)]


def _pooled(values: Floats, variances: Floats) -> Floats:
    """Return the values, with their weighted mean in place of all that are within 3.5 sigma of it.

    The furthest is taken out of the mean in turn, and keeps its value. The values are taken to be independent. Where
    periods share events that overstates the noise of their differences, so it errs towards profiling less.

    >>> _pooled(np.array([0.05, 0.07, 0.2]), np.full(3, 0.01**2)).round(9).tolist()
    [0.06, 0.06, 0.2]
    """
    variances = np.maximum(variances, _LEAST_VARIANCE)
    is_pooled = np.ones(len(values), bool)
    while True:
        weights = is_pooled / variances
        mean = weights @ values / weights.sum()
        errors_from_mean = np.sqrt(np.maximum(variances - 1 / weights.sum(), _LEAST_VARIANCE))
        sigmas = is_pooled * np.abs(values - mean) / errors_from_mean
        if sigmas.max() <= LEAST_SIGMAS or is_pooled.sum() == 1:
            return np.where(is_pooled, mean, values)
        is_pooled[np.argmax(sigmas)] = False
