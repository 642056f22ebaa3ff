"""The covariance between the efficiencies of two periods whose MC has events in common.

Each period's eps moves with its own table of sums, d eps = J d sums, where J is `CountedCovariance.jacobian`. With C
the covariance between the two tables,

    cov(eps, eps') = J C J'^T
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from taubr.counts.overlaps import Sparse, sparse_matrix
from taubr.model.mc_covariance import CountedCovariance
from taubr.stats.covariance import Floats, MatrixCovariance


@dataclass(frozen=True)
class MatrixProduct:
    """eps @ vector in one period.

    Attributes:
        covariance: The covariance of eps, which has the shape (rows, columns).
        vector: Exact numbers, of shape (columns,).
    """

    covariance: MatrixCovariance
    vector: Floats

    @cached_property
    def jacobian(self) -> Sparse:
        """Its derivative by the table of sums, of shape (rows, cells). One serves for all the period's links."""
        by_element = _jacobian(self.covariance)
        n_elements = by_element.shape[0]
        elements = np.arange(n_elements)
        rows, columns = np.divmod(elements, len(self.vector))
        shape = (n_elements // len(self.vector), n_elements)
        return sparse_matrix(rows, elements, self.vector[columns], shape) @ by_element


class McLink(Protocol):
    """The covariance between the efficiency matrices eps and eps' of two periods."""

    def product_covariance(self, first: MatrixProduct, second: MatrixProduct) -> Floats:
        """Return cov(eps @ vector, eps' @ vector'), of shape (rows, rows')."""

    def tensor(self, first: MatrixCovariance, second: MatrixCovariance) -> Floats:
        """Return cov(eps[i, j], eps'[k, l]) as [i, j, k, l], given the covariance of each matrix."""


@dataclass(frozen=True)
class CountedLink:
    """An `McLink` with all correlations.

    Attributes:
        sums_covariance: C, of shape (cells, cells').
    """

    sums_covariance: Sparse

    def product_covariance(self, first: MatrixProduct, second: MatrixProduct) -> Floats:
        """Return cov(eps @ vector, eps' @ vector')."""
        return np.asarray((first.jacobian @ self.sums_covariance @ second.jacobian.T).toarray())

    def tensor(self, first: MatrixCovariance, second: MatrixCovariance) -> Floats:
        """Return cov(eps[i, j], eps'[k, l])."""
        assert isinstance(first, CountedCovariance)
        assert isinstance(second, CountedCovariance)
        between_elements = (first.jacobian @ self.sums_covariance @ second.jacobian.T).toarray()
        return np.asarray(between_elements.reshape(*first.by_count.shape[:2], *second.by_count.shape[:2]))


@dataclass(frozen=True)
class ElementLink:
    """An `McLink` under `correlations: none`, in which an element is correlated only with itself in the other period.

    Attributes:
        first_rows: The first period's rows of the selections that both have.
        second_rows: The second period's rows of the same selections.
        correlations: Those of the elements, of shape (those selections, the columns that both have).
    """

    first_rows: list[int]
    second_rows: list[int]
    correlations: Floats

    def product_covariance(self, first: MatrixProduct, second: MatrixProduct) -> Floats:
        """Return cov(eps @ vector, eps' @ vector')."""
        n_columns = self.correlations.shape[1]
        vector_products = first.vector[:n_columns] * second.vector[:n_columns]
        covariance = np.zeros((len(first.covariance.variances()), len(second.covariance.variances())))
        covariances = self._covariances(first.covariance, second.covariance)
        covariance[self.first_rows, self.second_rows] = covariances @ vector_products
        return covariance

    def tensor(self, first: MatrixCovariance, second: MatrixCovariance) -> Floats:
        """Return cov(eps[i, j], eps'[k, l])."""
        tensor = np.zeros((*first.variances().shape, *second.variances().shape))
        for column, covariances in enumerate(self._covariances(first, second).T):
            tensor[self.first_rows, column, self.second_rows, column] = covariances
        return tensor

    def _covariances(self, first: MatrixCovariance, second: MatrixCovariance) -> Floats:
        """Return the covariance of each element that both have, in the shape of `correlations`."""
        n_columns = self.correlations.shape[1]
        first_variances = first.variances()[self.first_rows, :n_columns]
        second_variances = second.variances()[self.second_rows, :n_columns]
        return np.asarray(self.correlations * np.sqrt(first_variances * second_variances))


def _jacobian(covariance: MatrixCovariance) -> Sparse:
    """Return d eps / d sums of a matrix that was counted from events, as every linked one is."""
    assert isinstance(covariance, CountedCovariance)
    return covariance.jacobian
