"""The covariance of a matrix's elements, in a structured and in a general form."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from taubr.errors import TaubrError

Floats = NDArray[np.float64]


def standard_deviations(covariance: Floats) -> Floats:
    # Rounding can leave an exact zero slightly negative.
    return np.sqrt(np.maximum(np.diagonal(covariance), 0))


def correlation(covariance: Floats) -> Floats:
    """A quantity with no error is uncorrelated with the others."""
    sigma = standard_deviations(covariance)
    scale = np.where(sigma > 0, sigma, np.inf)
    result: Floats = np.clip(covariance / scale / scale[:, None], -1, 1)
    np.fill_diagonal(result, 1)
    return result


def transformed(matrix: Floats, covariance: Floats) -> Floats:
    """The covariance of matrix @ x, symmetric to the last bit."""
    product = matrix @ covariance @ matrix.T
    return (product + product.T) / 2


def square_root(covariance: Floats) -> Floats:
    """L with L @ L.T = covariance, which may be singular."""
    sigma = standard_deviations(covariance)
    varying = np.flatnonzero(sigma)
    values, vectors = np.linalg.eigh(correlation(covariance[np.ix_(varying, varying)]))
    root = np.zeros((len(sigma), len(varying)))
    root[varying] = sigma[varying, None] * vectors * np.sqrt(np.where(values > 1e-12, values, 0))
    return root


def symmetric_root(covariance: Floats) -> Floats:
    """The L with L @ L.T = covariance that changes little when the covariance does."""
    values, vectors = np.linalg.eigh(correlation(covariance))
    return np.asarray(standard_deviations(covariance)[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T)


def null_projector(covariance: Floats) -> Floats:
    """Onto the combinations that have no variance."""
    sigma = standard_deviations(covariance)
    sigma = np.where(sigma > 0, sigma, 1.0)
    values, vectors = np.linalg.eigh(covariance / sigma / sigma[:, None])
    null = vectors[:, values < 1e-10]
    return np.asarray((null * sigma[:, None]) @ (null.T / sigma))


def require_covariance(matrix: Floats) -> None:
    variances = np.diagonal(matrix)
    scale = np.sqrt(np.abs(np.outer(variances, variances)))
    uneven = np.argwhere(np.abs(matrix - matrix.T) > 1e-6 * scale)
    if len(uneven):
        i, k = uneven[0]
        raise TaubrError(f"is not symmetric: [{i}][{k}] is {matrix[i, k]:g} but [{k}][{i}] is {matrix[k, i]:g}.")
    too_large = (np.abs(matrix) > (1 + 1e-6) * scale).any()
    if (variances < 0).any() or too_large or np.linalg.eigvalsh(correlation(matrix))[0] < -1e-6:
        raise TaubrError(
            "is not positive semi-definite: some combination would have a negative variance. "
            "Check the signs, and give more digits if it was rounded."
        )


class MatrixCovariance(Protocol):
    """The covariance of the elements of eps, a matrix of shape (rows, columns)."""

    def variances(self) -> Floats:
        """Of each element."""

    def scaled(self, factors: Floats) -> "MatrixCovariance":
        """That of eps * factors, element by element."""

    def of_product(self, vector: Floats) -> Floats:
        """cov(eps @ vector), of shape (rows, rows)."""

    def of_sum(self, weights: Floats) -> float:
        """var(sum_ij weights_ij eps_ij)."""

    def of_sandwich(self, left: Floats, right: Floats) -> Floats:
        """The variance of each element of left @ eps @ right."""

    def of_square(self, between: Floats) -> Floats:
        """The mean of d eps @ between @ d eps."""

    def tensor(self) -> Floats:
        """cov(eps_ij, eps_kl) as [i, j, k, l]."""

    def deviations(self, rng: np.random.Generator, count: int) -> Floats:
        """Gaussian draws of d eps, of shape (count, rows, columns)."""


@dataclass(frozen=True)
class ColumnCovariance:
    """Columns are independent: d eps_ij = x_ij - share_ij * (y_j + sum_k x_kj), all x and y being independent.

    With `share` zero the elements are independent; with `share` = eps each column is multinomial.
    """

    own: Floats  # var(x)
    share: Floats
    rest: Floats  # var(y)
    scale: Floats  # a factor on each element

    @classmethod
    def independent(cls, variances: Floats) -> "ColumnCovariance":
        return cls(variances, np.zeros_like(variances), np.zeros(variances.shape[1]), np.ones_like(variances))

    @cached_property
    def _parts(self) -> tuple[Floats, Floats, Floats]:
        """d, u and v such that each column's covariance is diag(d) + u v^T + v u^T."""
        total = self.own.sum(axis=0) + self.rest
        return self.own * self.scale**2, self.share * self.scale, (self.share * total / 2 - self.own) * self.scale

    def variances(self) -> Floats:
        d, u, v = self._parts
        return d + 2 * u * v

    def scaled(self, factors: Floats) -> "ColumnCovariance":
        return replace(self, scale=self.scale * factors)

    def of_product(self, vector: Floats) -> Floats:
        d, u, v = self._parts
        mixed = (u * vector**2) @ v.T
        return np.asarray(np.diag(d @ vector**2) + mixed + mixed.T)

    def of_sum(self, weights: Floats) -> float:
        d, u, v = self._parts
        return float((weights**2 * d).sum() + 2 * (weights * u).sum(axis=0) @ (weights * v).sum(axis=0))

    def of_sandwich(self, left: Floats, right: Floats) -> Floats:
        d, u, v = self._parts
        return np.asarray((left**2 @ d + 2 * (left @ u) * (left @ v)) @ right**2)

    def of_square(self, between: Floats) -> Floats:
        d, u, v = self._parts
        return np.asarray(d * between.T + u * (v * between.T).sum(axis=0) + v * (u * between.T).sum(axis=0))

    def tensor(self) -> Floats:
        d, u, v = self._parts
        blocks = np.einsum("ij,ik->ijk", d, np.eye(len(d))) + u[:, :, None] * v.T + v[:, :, None] * u.T
        return np.asarray(blocks[..., None] * np.eye(d.shape[1])[None, :, None, :])

    def deviations(self, rng: np.random.Generator, count: int) -> Floats:
        x = rng.standard_normal((count, *self.own.shape)) * np.sqrt(self.own)
        y = rng.standard_normal((count, 1, len(self.rest))) * np.sqrt(self.rest)
        result: Floats = (x - self.share * (y + x.sum(axis=1, keepdims=True))) * self.scale
        return result


@dataclass(frozen=True)
class FullCovariance:
    """Any covariance, as cov(eps_ij, eps_kl) = values[i, j, k, l]."""

    values: Floats

    @property
    def _flat(self) -> Floats:
        return self.values.reshape(self.values.shape[0] * self.values.shape[1], -1)

    @cached_property
    def _root(self) -> Floats:
        return square_root(self._flat)

    def variances(self) -> Floats:
        return np.diagonal(self._flat).reshape(self.values.shape[:2])

    def scaled(self, factors: Floats) -> "FullCovariance":
        values = self.values * factors
        values *= factors[:, :, None, None]
        return FullCovariance(values)

    def of_product(self, vector: Floats) -> Floats:
        return vector @ (self.values @ vector)

    def of_sum(self, weights: Floats) -> float:
        return float(weights.ravel() @ self._flat @ weights.ravel())

    def of_sandwich(self, left: Floats, right: Floats) -> Floats:
        # One column of eps at a time, so that no second m^4 array is made.
        result = np.zeros((len(left), right.shape[1]))
        for j in range(self.values.shape[1]):
            rows = np.einsum("ak,akl->al", left, np.tensordot(left, self.values[:, j], axes=1))
            result += (rows @ right) * right[j]
        return result

    def of_square(self, between: Floats) -> Floats:
        return np.asarray(np.einsum("ijkl,jk->il", self.values, between))

    def tensor(self) -> Floats:
        return self.values

    def deviations(self, rng: np.random.Generator, count: int) -> Floats:
        return (rng.standard_normal((count, self._root.shape[1])) @ self._root.T).reshape(count, *self.values.shape[:2])


def sandwich_tensor(left: Floats, covariance: MatrixCovariance, right: Floats) -> Floats:
    """The covariance [a, b, c, d] of the elements of left @ eps @ right."""
    result = covariance.tensor()
    for factor in (left.T, right, left.T, right):
        result = np.tensordot(result, factor, axes=(0, 0))
    return result
