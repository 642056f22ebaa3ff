"""Guards against dividing by zero, which empty rows and exact inputs would otherwise cause."""

import numpy as np

from taubr.stats.covariance import Floats

TINY = 1e-200  # stands in for a denominator of 0. It is far below any count, and its inverse is still finite


def divide_or_zero(numerator: Floats | float, denominator: Floats) -> Floats:
    """Return numerator / denominator, or 0 where the denominator is not positive.

    >>> divide_or_zero(6.0, np.array([3.0, 0.0, -1.0])).tolist()
    [2.0, 0.0, 0.0]
    """
    return numerator / np.where(denominator > 0, denominator, np.inf)


def nonzero(total: float) -> float:
    """Return the total, or 1 if it is 0, so that shares of nothing come out as 0."""
    return total if total != 0 else 1.0
