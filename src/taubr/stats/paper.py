"""The formulae of Lefebvre, Keeler, Sobie and White, "Propagation of Errors for Matrix Inversion", hep-ex/9909031.

The fractions f of events that m selections take are related to m branching ratios B by eps B = f (equation 3), where
eps_ij is the efficiency of selection i for mode j. So B = inv f (equation 4), where inv is the inverse of eps.

Every `uncertainty` of an m x m matrix is either its independent errors sigma_ij, of shape (m, m), or
cov(eps_ij, eps_kl) as an array [i, j, k, l], of shape (m, m, m, m).

Equations have the paper's numbers. An index that appears only on the right of one is summed over.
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
    propagate_covariance,
    sandwich_tensor,
)
from taubr.stats.rank import require_full_rank

# In section 5 the paper finds its formulae good to about 4% once the determinant is this many sigmas from zero.
RELIABLE_SIGNIFICANCE = 10.0


@dataclass(frozen=True)
class Determinant:
    """The determinant of an efficiency matrix with its error, which says whether errors can be propagated linearly.

    Every element of the inverse has the factor 1 / det, which is far from Gaussian if det can fluctuate towards zero.

    Attributes:
        value: The determinant. For a large matrix of small efficiencies it can underflow to 0.
        error: Its standard deviation, from equation C-6. It underflows with the value.
        significance: |value| / error, the number of sigmas by which the matrix is from singular. It is computed from
            the relative error, so it stays right where the value underflows. It is infinite if there is no error.
    """

    value: float
    error: float
    significance: float

    @property
    def reliable(self) -> bool:
        """Whether the significance is at least 10, which is the paper's condition for its formulae (section 5)."""
        return self.significance >= RELIABLE_SIGNIFICANCE


def inverse_covariance(efficiency: ArrayLike, uncertainty: ArrayLike) -> Floats:
    """Return the covariance between all the elements of a matrix's inverse.

    This is equation 7, which for independent errors becomes equation 9:

        cov(inv_ab, inv_cd) = inv_ai inv_jb inv_ck inv_ld cov(eps_ij, eps_kl)

    Here is cov(inv_11, inv_12) of the paper's Table 1:

    >>> eps = np.array([[0.7, 0.2], [0.4, 0.6]])
    >>> print(f"{inverse_covariance(eps, 0.01 * eps)[0, 0, 0, 1]:.3e}")
    -2.245e-04

    Args:
        efficiency: The matrix eps, shape (m, m).
        uncertainty: Its independent errors, shape (m, m), or cov(eps_ij, eps_kl), shape (m, m, m, m).

    Returns:
        cov(inv_ab, inv_cd) as an array [a, b, c, d], shape (m, m, m, m).

    Raises:
        TaubrError: If the matrix is singular or not finite, or an argument has the wrong shape.
    """
    inverse, efficiency_covariance = _invert(efficiency, uncertainty)
    return sandwich_tensor(inverse, efficiency_covariance, inverse)


def inverse_variances(efficiency: ArrayLike, uncertainty: ArrayLike) -> Floats:
    """Return the variance of each element of a matrix's inverse.

    These are the terms of `inverse_covariance` with (a, b) = (c, d), computed without the others. For independent
    errors they are equation 10:

        var(inv_ab) = inv_ai^2 sigma_ij^2 inv_jb^2

    Args:
        efficiency: The matrix eps, shape (m, m).
        uncertainty: Its independent errors, shape (m, m), or cov(eps_ij, eps_kl), shape (m, m, m, m).

    Returns:
        var(inv_ab) as an array [a, b], shape (m, m).

    Raises:
        TaubrError: If the matrix is singular or not finite, or an argument has the wrong shape.
    """
    inverse, efficiency_covariance = _invert(efficiency, uncertainty)
    return efficiency_covariance.sandwich_variances(inverse, inverse)


def ratio_covariance(
    efficiency: ArrayLike, uncertainty: ArrayLike, fractions: ArrayLike, fractions_uncertainty: ArrayLike
) -> Floats:
    """Return the covariance of the branching ratios B = inv f, where the matrix and the fractions are independent.

    This is equation 11:

        cov(B_i, B_j) = f_a f_b cov(inv_ia, inv_jb) + inv_ik inv_jl cov(f_k, f_l)

    It is computed with equation 7 put in and the sums over a and b done first, which turns f into B:

        cov(B_i, B_j) = inv_ik inv_jl [B_a B_b cov(eps_ka, eps_lb) + cov(f_k, f_l)]

    So for independent errors on eps it takes O(m^3) operations, and makes no array of m^4 elements.

    Args:
        efficiency: The matrix eps, shape (m, m), with a row for each selection and a column for each mode.
        uncertainty: Its independent errors, shape (m, m), or cov(eps_ij, eps_kl), shape (m, m, m, m).
        fractions: The fraction f of the events that each selection takes, less backgrounds, shape (m,).
        fractions_uncertainty: Their independent errors (equation 12), shape (m,), or their covariance, shape (m, m).

    Returns:
        cov(B_i, B_j), shape (m, m).

    Raises:
        TaubrError: If the matrix is singular or not finite, or an argument has the wrong shape.
    """
    inverse, efficiency_covariance = _invert(efficiency, uncertainty)
    fractions, fractions_covariance = _read_fractions(fractions, fractions_uncertainty, size=len(inverse))
    ratios = inverse @ fractions
    prediction_covariance = efficiency_covariance.product_covariance(ratios)  # of eps B, at fixed B
    return propagate_covariance(inverse, fractions_covariance + prediction_covariance)


def determinant(efficiency: ArrayLike, uncertainty: ArrayLike) -> Determinant:
    """Return the determinant of a matrix with its error, for the paper's test that it is 10 sigmas from zero.

    The error is equation C-6, in which the cofactors are C_ij = det inv_ji:

        var(det) / det^2 = inv_ji inv_lk cov(eps_ij, eps_kl)

    The paper's nearly singular matrix (equation 17) fails the test:

    >>> eps = np.array([[0.4, 0.5], [0.4, 0.6]])
    >>> det = determinant(eps, 0.01 * eps)
    >>> round(det.significance, 2), det.reliable
    (9.05, False)

    Args:
        efficiency: The matrix eps, shape (m, m).
        uncertainty: Its independent errors, shape (m, m), or cov(eps_ij, eps_kl), shape (m, m, m, m).

    Returns:
        The determinant's value, error and significance, and whether it passes the test.

    Raises:
        TaubrError: If the matrix is singular or not finite, or an argument has the wrong shape.
    """
    inverse, efficiency_covariance = _invert(efficiency, uncertainty)
    sign, log_magnitude = np.linalg.slogdet(np.asarray(efficiency, float))
    relative_variance = efficiency_covariance.weighted_sum_variance(inverse.T)
    return determinant_from_logarithm(sign, log_magnitude, relative_variance)


def monte_carlo_inverse_covariance(
    efficiency: ArrayLike, uncertainty: ArrayLike, count: int = 10_000, seed: int = 0
) -> Floats:
    """Return the sample covariance of the inverses of random matrices, the paper's check of `inverse_covariance`.

    The matrices are drawn from a Gaussian around eps (equation 13), with any correlations that `uncertainty` has.
    The covariance of their inverses is equation 14, but with count - 1 in place of count as the divisor. Close to a
    singular matrix it exceeds the linear formula: by 11% in the paper's Table 2.

    Args:
        efficiency: The matrix eps, shape (m, m).
        uncertainty: Its independent errors, shape (m, m), or cov(eps_ij, eps_kl), shape (m, m, m, m).
        count: The number of matrices to draw. The default is the paper's.
        seed: The seed of the random numbers.

    Returns:
        cov(inv_ab, inv_cd) as an array [a, b, c, d], shape (m, m, m, m).

    Raises:
        TaubrError: If the matrix is singular or not finite, or an argument has the wrong shape.
    """
    inverse, efficiency_covariance = _invert(efficiency, uncertainty)
    size = len(inverse)
    rng = np.random.default_rng(seed)
    matrices = np.asarray(efficiency, float) + efficiency_covariance.deviations(rng, count)  # (count, m, m)
    inverses = np.linalg.inv(matrices).reshape(count, -1)  # (count, m * m)
    sample_covariance = np.asarray(np.cov(inverses.T), float)
    return sample_covariance.reshape(size, size, size, size)


def approximate_inverse_errors(efficiency: ArrayLike, uncertainty: ArrayLike) -> Floats:
    """Return the errors on a matrix's inverse by an older formula. It is wrong; use it only to compare.

    This is equation 6, which sums before it squares, where the right `inverse_variances` squares first:

        sigma(inv_ab) = |inv_ai sigma_ij inv_jb|

    Args:
        efficiency: The matrix eps, shape (m, m).
        uncertainty: Its independent errors, shape (m, m), or cov(eps_ij, eps_kl), shape (m, m, m, m). Of a covariance,
            only the variances are used.

    Returns:
        The errors, not the variances, as an array [a, b], shape (m, m).

    Raises:
        TaubrError: If the matrix is singular or not finite, or an argument has the wrong shape.
    """
    inverse, efficiency_covariance = _invert(efficiency, uncertainty)
    efficiency_errors = np.sqrt(efficiency_covariance.variances())
    return np.abs(inverse @ efficiency_errors @ inverse)


def approximate_ratio_errors(
    efficiency: ArrayLike, uncertainty: ArrayLike, fractions: ArrayLike, fractions_uncertainty: ArrayLike
) -> Floats:
    """Return the errors on B as if the elements of the inverse were independent. They are not; use it only to compare.

    This is equation 5, with var(inv_ij) from `inverse_variances`. The right formula is `ratio_covariance`.

        var(B_i) = inv_ij^2 var(f_j) + var(inv_ij) f_j^2

    Args:
        efficiency: The matrix eps, shape (m, m), with a row for each selection and a column for each mode.
        uncertainty: Its independent errors, shape (m, m), or cov(eps_ij, eps_kl), shape (m, m, m, m).
        fractions: The fraction f of the events that each selection takes, less backgrounds, shape (m,).
        fractions_uncertainty: Their independent errors, shape (m,), or their covariance, shape (m, m). Of a covariance,
            only the diagonal is used.

    Returns:
        The errors, not the variances, of the branching ratios, shape (m,).

    Raises:
        TaubrError: If the matrix is singular or not finite, or an argument has the wrong shape.
    """
    inverse, efficiency_covariance = _invert(efficiency, uncertainty)
    fractions, fractions_covariance = _read_fractions(fractions, fractions_uncertainty, size=len(inverse))
    variance_from_fractions = inverse**2 @ np.diagonal(fractions_covariance)
    variance_from_inverse = efficiency_covariance.sandwich_variances(inverse, inverse) @ fractions**2
    return np.sqrt(variance_from_fractions + variance_from_inverse)


def determinant_from_logarithm(sign: float, log_magnitude: float, relative_variance: float) -> Determinant:
    """Return a `Determinant` from quantities that neither underflow nor overflow.

    Args:
        sign: The sign of the determinant.
        log_magnitude: ln |det|.
        relative_variance: var(det) / det^2. If rounding has left it negative, it counts as 0.
    """
    with np.errstate(over="ignore"):
        magnitude = float(np.exp(log_magnitude))
    relative_error = math.sqrt(max(relative_variance, 0))
    significance = math.inf if relative_error == 0 else 1 / relative_error
    return Determinant(value=float(sign) * magnitude, error=magnitude * relative_error, significance=significance)


def _invert(efficiency: ArrayLike, uncertainty: ArrayLike) -> tuple[Floats, MatrixCovariance]:
    """Check a user's matrix, and return its inverse and the covariance of the matrix itself."""
    matrix = np.asarray(efficiency, float)
    uncertainty = np.asarray(uncertainty, float)
    is_square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]
    if not is_square or matrix.size == 0 or not np.isfinite(matrix).all():
        raise TaubrError(f"the efficiency must be a finite square matrix; this one has shape {matrix.shape}.")
    tensor_shape = matrix.shape + matrix.shape
    if uncertainty.shape not in (matrix.shape, tensor_shape):
        raise TaubrError(f"the uncertainty has shape {uncertainty.shape}; give {matrix.shape} or {tensor_shape}.")
    labels = [str(position) for position in range(len(matrix))]
    require_full_rank(matrix, selections=labels, modes=labels)

    inverse = np.asarray(np.linalg.inv(matrix), float)
    if uncertainty.ndim == 2:
        return inverse, ColumnCovariance.independent(uncertainty**2)  # equation 8
    return inverse, FullCovariance(uncertainty)


def _read_fractions(fractions: ArrayLike, uncertainty: ArrayLike, size: int) -> tuple[Floats, Floats]:
    """Check a user's fractions, and return them, shape (size,), and their covariance, shape (size, size)."""
    values = np.asarray(fractions, float)
    uncertainty = np.asarray(uncertainty, float)
    if values.shape != (size,) or uncertainty.shape not in ((size,), (size, size)):
        raise TaubrError(f"give {size} fractions, with {size} errors or a {size} x {size} covariance.")
    if uncertainty.ndim == 1:
        return values, np.diag(uncertainty**2)  # equation 12
    return values, uncertainty
