"""The covariance of efficiencies that are ratios of sums over events."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from taubr.counts.products import Indices, Products, summed
from taubr.stats.covariance import Floats, FullCovariance


class _Entries(NamedTuple):
    """Of the covariance between two kinds of sum."""

    left: Indices
    right: Indices
    values: Floats


@dataclass(frozen=True)
class CountedCovariance:
    """cov(eps) for an efficiency matrix whose change with the sums is

        d eps[i, j] = sum_k by_count[i, j, k] * d n[i, j, k] - sum_t by_total[i, j, t] * d N[totals[j, t]]

    For eps = n_ij / N_j there is one k and one t, by_count is 1 / N_j, by_total is eps_ij / N_j, and totals[j] is j.
    With pairs, k is the partner's mode. The sums are a table with a row for each i and a last row for N, and the
    column j * K + k.

    Of 100 unweighted events 20 are selected, which gives the binomial 0.2 * 0.8 / 100:

    >>> products = Products.collect(np.array([0, 1, 3]), np.array([20.0, 20.0, 100.0]))
    >>> ones, first = np.ones((1, 1, 1)), np.zeros((1, 1), int)
    >>> CountedCovariance(products, ones / 100, 0.2 * ones / 100, first, 1).variances().round(6).item()
    0.0016
    """

    products: Products
    by_count: Floats  # (rows, J, K)
    by_total: Floats  # (rows, J, T)
    totals: Indices  # (J, T)
    columns: int  # of the table of sums

    @cached_property
    def _parts(self) -> tuple[_Entries, _Entries, _Entries]:
        """cov(n, n), cov(n, N) and cov(N, N). Each n has its factor, and the index i * J + j of its element."""
        (rows, modes, partners), columns = self.by_count.shape, self.columns
        factors, places = np.zeros((rows + 1, columns)), np.zeros((rows + 1, columns), np.int64)
        factors[:-1, : modes * partners], factors[-1] = self.by_count.reshape(rows, -1), 1
        places[:-1, : modes * partners] = np.repeat(np.arange(rows * modes), partners).reshape(rows, -1)
        places[-1] = np.arange(columns)
        left, right, values = self.products.entries(factors.size)
        values = values * factors.take(left) * factors.take(right)
        kind = 2 * (left >= rows * columns) + (right >= rows * columns)
        counts, mixed, totals = (
            _Entries(places.take(left[chosen]), places.take(right[chosen]), values[chosen])
            for chosen in ((kind == wanted) & (values != 0) for wanted in (0, 1, 3))
        )
        return counts, mixed, totals

    def of_product(self, vector: Floats) -> Floats:
        """cov(eps @ vector), without the dense covariance."""
        (rows, modes, _), size = self.by_count.shape, self.columns
        counts, mixed, totals = self._parts
        weights = counts.values * vector[counts.left % modes] * vector[counts.right % modes]
        direct = summed(counts.left // modes, counts.right // modes, weights, (rows, rows))
        with_totals = summed(mixed.left // modes, mixed.right, mixed.values * vector[mixed.left % modes], (rows, size))
        slopes = self._by_totals(vector)
        cross = with_totals @ slopes.T
        return np.asarray(direct - cross - cross.T + slopes[:, totals.left] * totals.values @ slopes[:, totals.right].T)

    def _by_totals(self, vector: Floats) -> Floats:
        """-d (eps @ vector) / d N, of shape (rows, columns)."""
        totals = self.totals.ravel()
        return np.array([np.bincount(totals, (row * vector[:, None]).ravel(), self.columns) for row in self.by_total])

    def moves(self, vector: Floats, changes: tuple[Indices, Indices, Indices, Floats], causes: int) -> Floats:
        """How eps @ vector moves with each cause, of shape (rows, causes), from sparse changes of the sums.

        Those are the row, the column, the cause and the size of each.
        """
        (row, column, cause, sizes), rows = changes, len(self.by_count)
        by_counts = np.zeros((rows + 1, self.columns))
        by_counts[:-1, : self.by_count[0].size] = (self.by_count * vector[:, None]).reshape(rows, -1)
        used, position = np.unique(column[row == rows], return_inverse=True)
        of_totals = summed(position, cause[row == rows], sizes[row == rows], (len(used), causes))
        direct = summed(row, cause, sizes * by_counts[row, column], (rows + 1, causes))[:-1]
        return np.asarray(direct - self._by_totals(vector)[:, used] @ of_totals)

    @cached_property
    def _dense(self) -> FullCovariance:
        (rows, modes, count), size = self.by_total.shape, self.columns
        counts, mixed, totals = self._parts
        result = summed(*counts, (rows * modes, rows * modes)).reshape(rows, modes, rows, modes)
        for mode, own_totals in enumerate(
            self.totals
        ):  # a column of eps at a time, so that no second m^4 array is made
            position = np.full(size, count)  # the other totals go to a spare column
            position[own_totals] = np.arange(count)
            with_counts = summed(mixed.left, position[mixed.right], mixed.values, (rows * modes, count + 1))
            with_totals = summed(totals.left, position[totals.right], totals.values, (size, count + 1))
            half = np.einsum("ijk,jkp->ijp", self.by_total, with_totals[self.totals]) / 2
            block = (with_counts.reshape(half.shape) - half)[..., :-1] @ self.by_total[:, mode].T
            result[:, :, :, mode] -= block
            result[:, mode] -= block.transpose(2, 0, 1)
        return FullCovariance(result)

    def scaled(self, factors: Floats) -> "CountedCovariance":
        return replace(self, by_count=self.by_count * factors[..., None], by_total=self.by_total * factors[..., None])

    def variances(self) -> Floats:
        return self._dense.variances()

    def of_sum(self, weights: Floats) -> float:
        return self._dense.of_sum(weights)

    def of_sandwich(self, left: Floats, right: Floats) -> Floats:
        return self._dense.of_sandwich(left, right)

    def of_square(self, between: Floats) -> Floats:
        return self._dense.of_square(between)

    def tensor(self) -> Floats:
        return self._dense.tensor()

    def deviations(self, rng: np.random.Generator, count: int) -> Floats:
        return self._dense.deviations(rng, count)
