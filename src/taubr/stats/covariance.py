"""Covariances: functions of an ordinary covariance matrix, and classes for the covariance of a matrix's elements.

The covariance of an m x m efficiency matrix has m^4 elements, but the errors on the ratios need only a few sums over
them. `MatrixCovariance` lists those sums. `FullCovariance` computes them from all the elements, and `ColumnCovariance`
from a few m x m arrays, where the columns are independent.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from taubr.errors import TaubrError

Floats = NDArray[np.float64]

# Guards against rounding: below these, an eigenvalue of a correlation matrix counts as zero.
_ZERO_EIGENVALUE_IN_FACTOR = 1e-12
_ZERO_EIGENVALUE_IN_PROJECTOR = 1e-10

# How far a user's covariance may be from a valid one, in units of correlation. It is a judgement, which allows for
# numbers that were rounded when they were written down.
_INPUT_TOLERANCE = 1e-6


def standard_deviations(covariance: Floats) -> Floats:
    """Return the square roots of a covariance's diagonal, so that shape (n, n) becomes (n,)."""
    # Rounding can leave an exact zero slightly negative.
    variances = np.maximum(np.diagonal(covariance), 0)
    return np.sqrt(variances)


def correlation(covariance: Floats) -> Floats:
    """Return the correlation matrix, shape (n, n), clipped to [-1, 1].

    A quantity with no error is uncorrelated with the others, and has 1 on the diagonal as they do.
    """
    errors = standard_deviations(covariance)
    divisors = np.where(errors > 0, errors, np.inf)
    correlations: Floats = np.clip(covariance / divisors / divisors[:, None], -1, 1)
    np.fill_diagonal(correlations, 1)
    return correlations


def propagate_covariance(matrix: Floats, covariance: Floats) -> Floats:
    """Return the covariance of matrix @ x, which is matrix @ covariance @ matrix.T, symmetric to the last bit.

    Args:
        matrix: The linear map, or the Jacobian of any other, shape (k, n).
        covariance: The covariance of x, shape (n, n).

    Returns:
        The covariance, shape (k, k).
    """
    product = matrix @ covariance @ matrix.T
    return (product + product.T) / 2


def covariance_factor(covariance: Floats) -> Floats:
    """Return a factor L with L @ L.T = covariance, so that L @ z has this covariance if z is standard Gaussian.

    Unlike a Cholesky factor, it exists for a singular covariance too. It is made from the eigenvectors of the
    correlations, so that the quantities' units do not matter. Eigenvalues up to 1e-12 count as zero.

    Args:
        covariance: The covariance, shape (n, n).

    Returns:
        L, of shape (n, k), where k is the number of quantities that have an error.
    """
    errors = standard_deviations(covariance)
    varying = np.flatnonzero(errors)
    correlations = correlation(covariance[np.ix_(varying, varying)])
    eigenvalues, eigenvectors = np.linalg.eigh(correlations)
    eigenvalues = np.where(eigenvalues > _ZERO_EIGENVALUE_IN_FACTOR, eigenvalues, 0)
    factor = np.zeros((len(errors), len(varying)))
    factor[varying] = errors[varying, None] * eigenvectors * np.sqrt(eigenvalues)
    return factor


def symmetric_covariance_factor(covariance: Floats) -> Floats:
    """Return the factor L with L @ L.T = covariance that changes little when the covariance does, shape (n, n).

    It is diag(errors) @ sqrt(correlations), with the symmetric square root, which does not depend on the order or the
    signs of the eigenvectors. Negative eigenvalues count as zero.
    """
    errors = standard_deviations(covariance)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation(covariance))
    scaled_eigenvectors = eigenvectors * np.sqrt(eigenvalues.clip(min=0))
    return np.asarray((errors[:, None] * scaled_eigenvectors) @ eigenvectors.T)


def whitening_matrix(covariance: Floats) -> Floats:
    """Return W, of shape (any, n), for which W @ x has unit covariance, over the combinations that have a variance.

    So W.T @ W is the inverse of the covariance, if it has one. Eigenvalues of the correlations up to 1e-10 count as 0.

    >>> np.abs(whitening_matrix(np.diag([4.0, 0.0]))).tolist()
    [[0.5, 0.0]]
    """
    errors = standard_deviations(covariance)
    units = np.where(errors > 0, errors, np.inf)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / units / units[:, None])
    has_variance = eigenvalues > _ZERO_EIGENVALUE_IN_PROJECTOR
    return np.asarray((eigenvectors[:, has_variance] / np.sqrt(eigenvalues[has_variance])).T / units)


def without_negative_variances(covariance: Floats) -> Floats:
    """Return a matrix that was put together from estimates as a true covariance, with the same variances.

    It is left as it is unless its correlations have an eigenvalue below -1e-10. The negative ones then become 0.

    >>> without_negative_variances(np.array([[1.0, 2.1], [2.1, 4.0]])).round(9).tolist()
    [[1.0, 2.0], [2.0, 4.0]]
    """
    errors = standard_deviations(covariance)
    units = np.where(errors > 0, errors, np.inf)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / units / units[:, None])
    if eigenvalues.min() >= -_ZERO_EIGENVALUE_IN_PROJECTOR:
        return covariance
    clipped = propagate_covariance(eigenvectors, np.diag(eigenvalues.clip(min=0)))
    return np.asarray(correlation(clipped) * np.outer(errors, errors))


def null_projector(covariance: Floats) -> Floats:
    """Return the projector onto the combinations that have no variance, shape (n, n).

    Those are the eigenvectors with eigenvalues below 1e-10, once each quantity is in units of its error. The projection
    is orthogonal in those units. A quantity with no error keeps the unit that it has.
    """
    errors = standard_deviations(covariance)
    units = np.where(errors > 0, errors, 1.0)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / units / units[:, None])
    null_vectors = eigenvectors[:, eigenvalues < _ZERO_EIGENVALUE_IN_PROJECTOR]  # (n, combinations)
    return np.asarray((null_vectors * units[:, None]) @ (null_vectors.T / units))


def require_covariance(matrix: Floats) -> None:
    """Refuse a square matrix that is not symmetric and positive semi-definite, to within 1e-6 in its correlations.

    Raises:
        TaubrError: With a message that lacks its subject, for the caller to put the matrix's name before it.
    """
    variances = np.diagonal(matrix)
    error_products = np.sqrt(np.abs(np.outer(variances, variances)))
    is_asymmetric = np.abs(matrix - matrix.T) > _INPUT_TOLERANCE * error_products
    if is_asymmetric.any():
        i, k = np.argwhere(is_asymmetric)[0]
        raise TaubrError(f"is not symmetric: [{i}][{k}] is {matrix[i, k]:g} but [{k}][{i}] is {matrix[k, i]:g}.")

    # `correlation` clips these two faults away, so its eigenvalues would not show them.
    has_negative_variance = (variances < 0).any()
    has_correlation_above_one = (np.abs(matrix) > (1 + _INPUT_TOLERANCE) * error_products).any()
    if (
        has_negative_variance
        or has_correlation_above_one
        or np.linalg.eigvalsh(correlation(matrix)).min() < -_INPUT_TOLERANCE
    ):
        raise TaubrError(
            "is not positive semi-definite: some combination would have a negative variance. "
            "Check the signs, and give more digits if it was rounded."
        )


class MatrixCovariance(Protocol):
    """The covariance of the elements of a matrix eps, of shape (rows, columns), by the sums that are needed of it.

    In the formulae, C_ijkl is cov(eps_ij, eps_kl), and d_eps is the deviation of eps from its mean.
    """

    def variances(self) -> Floats:
        """Return C_ijij, the variance of each element, shape (rows, columns)."""

    def scaled(self, factors: Floats) -> "MatrixCovariance":
        """Return the covariance of eps * factors, element by element. The factors have shape (rows, columns)."""

    def product_covariance(self, vector: Floats) -> Floats:
        """Return the covariance of eps @ vector, which is sum_jl C_ijkl vector_j vector_l.

        Args:
            vector: Exact numbers, such as the branching ratios, shape (columns,).

        Returns:
            An array [i, k], shape (rows, rows).
        """

    def weighted_sum_variance(self, weights: Floats) -> float:
        """Return the variance of sum_ij weights_ij eps_ij. The weights have shape (rows, columns)."""

    def combination_variances(self, left: Floats) -> Floats:
        """Return the variance of each element of left @ eps, shape (p, columns), for `left` of shape (p, rows)."""

    def covariance_with_sums(self, weights: Floats) -> Floats:
        """Return the covariance of each element with some weighted sums of all, which is sum_kl C_ijkl weights_akl.

        Args:
            weights: Those of each sum a, shape (sums, rows, columns).

        Returns:
            An array [a, i, j] of the same shape.
        """

    def sandwich_variances(self, left: Floats, right: Floats) -> Floats:
        """Return the variance of each element of left @ eps @ right.

        With the inverse of eps on both sides these are the variances of the inverse, since d_inv = -inv @ d_eps @ inv.

        Args:
            left: An exact matrix, shape (p, rows).
            right: An exact matrix, shape (columns, q).

        Returns:
            The variances, shape (p, q).
        """

    def second_order_mean(self, between: Floats) -> Floats:
        """Return the mean of d_eps @ between @ d_eps, which is sum_jk C_ijkl between_jk.

        It gives the second-order term that linear error propagation drops.

        Args:
            between: An exact matrix, shape (columns, rows).

        Returns:
            An array [i, l], shape (rows, columns).
        """

    def tensor(self) -> Floats:
        """Return all of C as an array [i, j, k, l], shape (rows, columns, rows, columns)."""

    def deviations(self, rng: np.random.Generator, count: int) -> Floats:
        """Return Gaussian draws of d_eps, shape (count, rows, columns)."""


@dataclass(frozen=True)
class ColumnCovariance:
    """A `MatrixCovariance` in which the columns are independent, and each is multinomial or has independent elements.

    The deviations are written in terms of independent variables x_ij and y_j:

        d_eps_ij = scale_ij * [x_ij - shares_ij * (y_j + sum_k x_kj)]

    For eps_ij = n_ij / N_j with exclusive selections, x_ij is the fluctuation of n_ij, and y_j that of the decays that
    no selection takes, both divided by N_j. The round bracket is then the relative fluctuation of N_j, and with
    shares = eps each column is multinomial. With shares = 0 the elements are independent.

    So one selection that takes 20 of 100 decays has the binomial variance 0.2 * 0.8 / 100:

    >>> one = np.ones((1, 1))
    >>> covariance = ColumnCovariance(one * 20 / 100**2, one * 0.2, np.array([80 / 100**2]), one)
    >>> covariance.variances().round(10).tolist()
    [[0.0016]]

    Attributes:
        selected_variances: var(x_ij), shape (rows, columns).
        shares: How much of the fluctuation of its column's total each element loses, shape (rows, columns).
        unselected_variances: var(y_j), shape (columns,).
        scale: A factor on each element, shape (rows, columns).
    """

    selected_variances: Floats
    shares: Floats
    unselected_variances: Floats
    scale: Floats

    @classmethod
    def independent(cls, variances: Floats) -> "ColumnCovariance":
        """Return the covariance of independent elements with these variances (the paper's equation 8)."""
        return cls(
            selected_variances=variances,
            shares=np.zeros_like(variances),
            unselected_variances=np.zeros(variances.shape[1]),
            scale=np.ones_like(variances),
        )

    @cached_property
    def _decomposition(self) -> tuple[Floats, Floats, Floats]:
        """The arrays d, u and v, each of shape (rows, columns), in which every method's formula is written.

        With T_j = var(y_j) + sum_k var(x_kj), and leaving out the scale, the covariance within column j is

            cov(eps_ij, eps_kj) = delta_ik var(x_ij) - shares_ij var(x_kj) - var(x_ij) shares_kj
                                  + shares_ij shares_kj T_j
                                = delta_ik d_ij + u_ij v_kj + v_ij u_kj

        where d = var(x), u = shares, and v = shares T / 2 - var(x).
        """
        total_variances = self.selected_variances.sum(axis=0) + self.unselected_variances  # (columns,)
        d = self.selected_variances * self.scale**2
        u = self.shares * self.scale
        v = (self.shares * total_variances / 2 - self.selected_variances) * self.scale
        return d, u, v

    def variances(self) -> Floats:
        """Return the variance of each element, shape (rows, columns)."""
        d, u, v = self._decomposition
        return d + 2 * u * v

    def scaled(self, factors: Floats) -> "ColumnCovariance":
        """Return the covariance of eps * factors, element by element."""
        return replace(self, scale=self.scale * factors)

    def product_covariance(self, vector: Floats) -> Floats:
        """Return the covariance of eps @ vector: the sum over columns of each one's covariance times vector_j^2."""
        d, u, v = self._decomposition
        squares = vector**2
        diagonal_term = np.diag(d @ squares)
        cross_term = (u * squares) @ v.T  # (rows, rows)
        return np.asarray(diagonal_term + cross_term + cross_term.T)

    def weighted_sum_variance(self, weights: Floats) -> float:
        """Return the variance of sum_ij w_ij eps_ij: sum_ij w_ij^2 d_ij + 2 sum_j (w_j . u_j) (w_j . v_j)."""
        d, u, v = self._decomposition
        diagonal_term = (weights**2 * d).sum()
        weighted_u = (weights * u).sum(axis=0)  # (columns,)
        weighted_v = (weights * v).sum(axis=0)
        return float(diagonal_term + 2 * weighted_u @ weighted_v)

    def combination_variances(self, left: Floats) -> Floats:
        """Return the variance of each element of left @ eps, shape (p, columns)."""
        d, u, v = self._decomposition
        return np.asarray(left**2 @ d + 2 * (left @ u) * (left @ v))

    def covariance_with_sums(self, weights: Floats) -> Floats:
        """Return the covariance of each element with each weighted sum, to which only its own column contributes."""
        d, u, v = self._decomposition
        weighted_u = (u * weights).sum(axis=1, keepdims=True)  # (sums, 1, columns)
        weighted_v = (v * weights).sum(axis=1, keepdims=True)
        return np.asarray(d * weights + u * weighted_v + v * weighted_u)

    def sandwich_variances(self, left: Floats, right: Floats) -> Floats:
        """Return the variance of each element of left @ eps @ right. With u = 0 this is the paper's equation 10."""
        # The columns of left @ eps are independent too, so their variances add.
        return np.asarray(self.combination_variances(left) @ right**2)

    def second_order_mean(self, between: Floats) -> Floats:
        """Return the mean of d_eps @ between @ d_eps, to which only two elements of the same column contribute."""
        return np.asarray(self.covariance_with_sums(between.T[None])[0])

    def tensor(self) -> Floats:
        """Return cov(eps_ij, eps_kl) as an array [i, j, k, l], which is zero unless j = l."""
        d, u, v = self._decomposition
        rows, columns = d.shape
        diagonal_term = np.einsum("ij,ik->ijk", d, np.eye(rows))
        within_columns = diagonal_term + u[:, :, None] * v.T + v[:, :, None] * u.T  # [i, j, k]
        is_same_column = np.eye(columns)[None, :, None, :]
        return np.asarray(within_columns[..., None] * is_same_column)

    def deviations(self, rng: np.random.Generator, count: int) -> Floats:
        """Return Gaussian draws of d_eps, shape (count, rows, columns), by drawing x and y."""
        rows, columns = self.selected_variances.shape
        x = rng.standard_normal((count, rows, columns)) * np.sqrt(self.selected_variances)
        y = rng.standard_normal((count, 1, columns)) * np.sqrt(self.unselected_variances)
        column_totals = y + x.sum(axis=1, keepdims=True)
        return np.asarray((x - self.shares * column_totals) * self.scale)


@dataclass(frozen=True)
class FullCovariance:
    """A `MatrixCovariance` that holds every element, and so can describe any correlations.

    Attributes:
        values: cov(eps_ij, eps_kl) as an array [i, j, k, l], shape (rows, columns, rows, columns).
    """

    values: Floats

    @property
    def _matrix_shape(self) -> tuple[int, ...]:
        """The shape of eps, (rows, columns)."""
        return self.values.shape[:2]

    @property
    def _flat(self) -> Floats:
        """The covariance of eps.ravel(), shape (rows * columns, rows * columns)."""
        rows, columns = self._matrix_shape
        return self.values.reshape(rows * columns, -1)

    @cached_property
    def _factor(self) -> Floats:
        """L such that L @ L.T is the flat covariance."""
        return covariance_factor(self._flat)

    def variances(self) -> Floats:
        """Return the variance of each element, shape (rows, columns)."""
        return np.diagonal(self._flat).reshape(self._matrix_shape)

    def scaled(self, factors: Floats) -> "FullCovariance":
        """Return the covariance of eps * factors, element by element."""
        values = self.values * factors  # the factor of eps_kl
        values *= factors[:, :, None, None]  # that of eps_ij
        return FullCovariance(values)

    def product_covariance(self, vector: Floats) -> Floats:
        """Return the covariance of eps @ vector, shape (rows, rows)."""
        return vector @ (self.values @ vector)

    def weighted_sum_variance(self, weights: Floats) -> float:
        """Return the variance of sum_ij weights_ij eps_ij."""
        flat_weights = weights.ravel()
        return float(flat_weights @ self._flat @ flat_weights)

    def combination_variances(self, left: Floats) -> Floats:
        """Return the variance of each element of left @ eps, shape (p, columns)."""
        within_columns = np.einsum("ijkj->jik", self.values)
        return np.asarray(((left @ within_columns) * left).sum(axis=2).T)

    def covariance_with_sums(self, weights: Floats) -> Floats:
        """Return the covariance of each element with each weighted sum, shape (sums, rows, columns)."""
        return np.tensordot(weights, self.values, axes=2)

    def sandwich_variances(self, left: Floats, right: Floats) -> Floats:
        """Return the variance of each element [a, b] of left @ eps @ right.

        That is sum_ijkl left_ai left_ak C_ijkl right_jb right_lb. The sum takes one column j of eps at a time, so that
        no second array of the covariance's size is made.
        """
        _, columns = self._matrix_shape
        variances = np.zeros((len(left), right.shape[1]))
        for j in range(columns):
            summed_over_i = np.tensordot(left, self.values[:, j], axes=1)  # [a, k, l]
            summed_over_k = np.einsum("ak,akl->al", left, summed_over_i)
            variances += (summed_over_k @ right) * right[j]
        return variances

    def second_order_mean(self, between: Floats) -> Floats:
        """Return the mean of d_eps @ between @ d_eps, shape (rows, columns)."""
        return np.asarray(np.einsum("ijkl,jk->il", self.values, between))

    def tensor(self) -> Floats:
        """Return cov(eps_ij, eps_kl) as an array [i, j, k, l]."""
        return self.values

    def deviations(self, rng: np.random.Generator, count: int) -> Floats:
        """Return Gaussian draws of d_eps, shape (count, rows, columns)."""
        standard_draws = rng.standard_normal((count, self._factor.shape[1]))
        flat_deviations = standard_draws @ self._factor.T
        return flat_deviations.reshape(count, *self._matrix_shape)


def sandwich_tensor(left: Floats, covariance: MatrixCovariance, right: Floats) -> Floats:
    """Return the covariance between all the elements of S = left @ eps @ right.

        cov(S_ab, S_cd) = sum_ijkl left_ai right_jb left_ck right_ld cov(eps_ij, eps_kl)

    With the inverse of eps on both sides, this is the paper's equation 7.

    Args:
        left: An exact matrix, shape (p, rows).
        covariance: The covariance of eps, which has shape (rows, columns).
        right: An exact matrix, shape (columns, q).

    Returns:
        An array [a, b, c, d], shape (p, q, p, q).
    """
    tensor = covariance.tensor()
    # Each pass sums over the first index and puts the new one last: [i, j, k, l] becomes [j, k, l, a], and so on.
    for factor in (left.T, right, left.T, right):
        tensor = np.tensordot(tensor, factor, axes=(0, 0))
    return tensor
