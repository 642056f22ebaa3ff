"""The formulae of Lefebvre, Keeler, Sobie and White, "Propagation of Errors for Matrix Inversion", hep-ex/9909031.

Every `uncertainty` of an m x m matrix is either its independent errors, of shape (m, m),
or cov(eps_ij, eps_kl), of shape (m, m, m, m).
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from taubr.errors import TaubrError
from taubr.stats.covariance import (
    ColumnCovariance,
    Floats,
    FullCovariance,
    MatrixCovariance,
    sandwich_tensor,
    transformed,
)
from taubr.stats.rank import require_full_rank

RELIABLE_SIGNIFICANCE = 10.0


@dataclass(frozen=True)
class Determinant:
    """`significance` is |det| / sigma(det), and stays right where `value` underflows."""

    value: float
    error: float
    significance: float

    @property
    def reliable(self) -> bool:
        """Whether the matrix is far enough from singular for linear error propagation."""
        return self.significance >= RELIABLE_SIGNIFICANCE


def determinant_from(sign: float, log_magnitude: float, relative_variance: float) -> Determinant:
    with np.errstate(over="ignore"):
        magnitude = float(np.exp(log_magnitude))
    relative_error = math.sqrt(max(relative_variance, 0))
    significance = 1 / relative_error if relative_error else math.inf
    return Determinant(float(sign) * magnitude, magnitude * relative_error, significance)


def _invert(efficiency: ArrayLike, uncertainty: ArrayLike) -> tuple[Floats, MatrixCovariance]:
    matrix, spread = np.asarray(efficiency, float), np.asarray(uncertainty, float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size or not np.isfinite(matrix).all():
        raise TaubrError(f"the efficiency must be a finite square matrix; this one has shape {matrix.shape}.")
    if spread.shape not in (matrix.shape, matrix.shape * 2):
        raise TaubrError(f"the uncertainty has shape {spread.shape}; give {matrix.shape} or {matrix.shape * 2}.")
    positions = [str(position) for position in range(len(matrix))]
    require_full_rank(matrix, positions, positions)
    inverse = np.asarray(np.linalg.inv(matrix), float)
    return inverse, ColumnCovariance.independent(spread**2) if spread.ndim == 2 else FullCovariance(spread)


def _fractions(fractions: ArrayLike, uncertainty: ArrayLike, size: int) -> tuple[Floats, Floats]:
    values, spread = np.asarray(fractions, float), np.asarray(uncertainty, float)
    if values.shape != (size,) or spread.shape not in ((size,), (size, size)):
        raise TaubrError(f"give {size} fractions, with {size} errors or a {size} x {size} covariance.")
    return values, np.diag(spread**2) if spread.ndim == 1 else spread


def inverse_covariance(efficiency: ArrayLike, uncertainty: ArrayLike) -> Floats:
    """cov(inv_ab, inv_cd) as an array [a, b, c, d].

    >>> eps = np.array([[0.7, 0.2], [0.4, 0.6]])
    >>> print(f"{inverse_covariance(eps, 0.01 * eps)[0, 0, 0, 1]:.3e}")
    -2.245e-04
    """
    inverse, covariance = _invert(efficiency, uncertainty)
    return sandwich_tensor(inverse, covariance, inverse)


def inverse_variances(efficiency: ArrayLike, uncertainty: ArrayLike) -> Floats:
    """The variance of each element of the inverse."""
    inverse, covariance = _invert(efficiency, uncertainty)
    return covariance.of_sandwich(inverse, inverse)


def ratio_covariance(
    efficiency: ArrayLike, uncertainty: ArrayLike, fractions: ArrayLike, fractions_uncertainty: ArrayLike
) -> Floats:
    """cov(B) for B = inv(eps) f, given the errors or the covariance of f. O(m^3) for independent errors on eps."""
    inverse, covariance = _invert(efficiency, uncertainty)
    values, spread = _fractions(fractions, fractions_uncertainty, len(inverse))
    return transformed(inverse, spread + covariance.of_product(inverse @ values))


def determinant(efficiency: ArrayLike, uncertainty: ArrayLike) -> Determinant:
    """The determinant with its error, for the 10-sigma test.

    >>> eps = np.array([[0.4, 0.5], [0.4, 0.6]])
    >>> found = determinant(eps, 0.01 * eps)
    >>> round(found.significance, 2), found.reliable
    (9.05, False)
    """
    inverse, covariance = _invert(efficiency, uncertainty)
    sign, log_magnitude = np.linalg.slogdet(np.asarray(efficiency, float))
    return determinant_from(sign, log_magnitude, covariance.of_sum(inverse.T))


def monte_carlo_inverse_covariance(
    efficiency: ArrayLike, uncertainty: ArrayLike, count: int = 10_000, seed: int = 0
) -> Floats:
    """The paper's check of `inverse_covariance`: the sample covariance of the inverses of Gaussian matrices."""
    inverse, covariance = _invert(efficiency, uncertainty)
    matrices = np.asarray(efficiency, float) + covariance.deviations(np.random.default_rng(seed), count)
    return np.asarray(np.cov(np.linalg.inv(matrices).reshape(count, -1).T), float).reshape(inverse.shape * 2)


def approximate_inverse_errors(efficiency: ArrayLike, uncertainty: ArrayLike) -> Floats:
    """|inv sigma inv|, the older formula that sums before it squares. It is wrong; use it only to compare."""
    inverse, covariance = _invert(efficiency, uncertainty)
    return np.abs(inverse @ np.sqrt(covariance.variances()) @ inverse)


def approximate_ratio_errors(
    efficiency: ArrayLike, uncertainty: ArrayLike, fractions: ArrayLike, fractions_uncertainty: ArrayLike
) -> Floats:
    """Errors on B as if the elements of the inverse were independent. They are not; use it only to compare."""
    inverse, covariance = _invert(efficiency, uncertainty)
    values, spread = _fractions(fractions, fractions_uncertainty, len(inverse))
    return np.sqrt(inverse**2 @ np.diagonal(spread) + covariance.of_sandwich(inverse, inverse) @ values**2)
