"""The covariance of the efficiencies from the size of the MC.

An efficiency is a ratio of two sums over the MC's events, eps_ij = n_ij / N_j. To first order it changes by

    d eps_ij = d n_ij / N_j - eps_ij d N_j / N_j

Events are independent, so the covariance of any two sums is the sum over events of the product of what the event adds
to each. The counting keeps those `Products`. Inserting them gives

    N_j N_l cov(eps_ij, eps_kl) = cov(n_ij, n_kl) - eps_kl cov(n_ij, N_l) - eps_ij cov(N_j, n_kl)
                                  + eps_ij eps_kl cov(N_j, N_l)

For single unweighted candidates, that is the paper's binomial eps (1 - eps) / N on the diagonal. It also holds for
overlapping selections, signed weights and two taus in one event. Of 100 unweighted events let 20 be selected, so that
var(n) = cov(n, N) = 20 and var(N) = 100. The variance is then 0.2 * 0.8 / 100:

>>> products = Products.collect(np.array([0, 1, 3]), np.array([20.0, 20.0, 100.0]))
>>> covariance = CountedCovariance.of_ratios(products, np.array([[0.2]]), np.array([100.0]), table_columns=1)
>>> covariance.variances().round(6).item()
0.0016
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from taubr.counts.overlaps import Sparse, sparse_matrix
from taubr.counts.products import Indices, Products, dense_from_entries
from taubr.stats.covariance import Floats, FullCovariance


class _SparseBlock(NamedTuple):
    """The entries of the covariance between two kinds of sum. Entries at the same place add up."""

    left: Indices
    right: Indices
    values: Floats


class _Blocks(NamedTuple):
    """The covariance of the sums, in which each n is already multiplied by its d eps / d n.

    An n is indexed by its element of eps, i * J + j. A total N is indexed by its column in the table of sums.
    """

    counts_with_counts: _SparseBlock
    counts_with_totals: _SparseBlock
    totals_with_totals: _SparseBlock


class SumChanges(NamedTuple):
    """Sparse changes of the table of sums: cell (row, column) changes by `size` under `cause`."""

    row: Indices
    column: Indices
    cause: Indices
    size: Floats


@dataclass(frozen=True)
class CountedCovariance:
    """cov(eps) for a matrix of J columns whose change with the MC's sums is

        d eps[i, j] = sum_k by_count[i, j, k] * d n[i, j, k] - sum_t by_total[i, j, t] * d N[totals[j, t]]

    The plain ratio n_ij / N_j has one k and one t: see `of_ratios`. With `pairs`, k runs over the K modes of the other
    tau, and each element depends on T totals. The sums are a table with a row for each i and a last row for the totals
    N, in which n[i, j, k] has the column j * K + k.

    Attributes:
        products: The covariance of the flattened table of sums.
        by_count: d eps / d n, of shape (rows, J, K).
        by_total: -d eps / d N, of shape (rows, J, T).
        totals: The columns of the table that hold those N, of shape (J, T).
        columns: The number of columns of the table.
    """

    products: Products
    by_count: Floats
    by_total: Floats
    totals: Indices
    columns: int

    @classmethod
    def of_ratios(
        cls, products: Products, efficiency: Floats, generated: Floats, table_columns: int
    ) -> "CountedCovariance":
        """Return the covariance of eps_ij = n_ij / N_j, for which d eps / d n = 1 / N_j and -d eps / d N = eps / N_j.

        Args:
            products: The covariance of the table of sums.
            efficiency: eps, of shape (rows, J).
            generated: N_j, of shape (J,).
            table_columns: The number of columns of the table, of which eps uses the first J.
        """
        by_count = np.ones_like(efficiency) / generated
        by_total = efficiency * by_count
        totals = np.arange(len(generated))
        return cls(products, by_count[..., None], by_total[..., None], totals[:, None], table_columns)

    def product_covariance(self, vector: Floats) -> Floats:
        """Return cov(eps @ vector), of shape (rows, rows), without making the dense covariance of eps.

        With the ratios B as the vector, this is all that the MC's error on the result needs. Write the change as
        d(eps @ B) = d u - G @ d N, where u collects the terms in n and G is `_product_by_totals`. Then

            cov(eps @ B) = cov(u, u) - cov(u, N) G^T - G cov(N, u) + G cov(N, N) G^T
        """
        rows, modes, _ = self.by_count.shape
        by_totals = self._product_by_totals(vector)  # G, (rows, columns)

        block = self._blocks.counts_with_counts
        entries = block.values * vector[block.left % modes] * vector[block.right % modes]
        from_counts = dense_from_entries(block.left // modes, block.right // modes, entries, (rows, rows))

        block = self._blocks.counts_with_totals
        entries = block.values * vector[block.left % modes]
        counts_with_totals = dense_from_entries(block.left // modes, block.right, entries, (rows, self.columns))
        cross_term = counts_with_totals @ by_totals.T

        block = self._blocks.totals_with_totals
        from_totals = (by_totals[:, block.left] * block.values) @ by_totals[:, block.right].T

        return np.asarray(from_counts - cross_term - cross_term.T + from_totals)

    def _product_by_totals(self, vector: Floats) -> Floats:
        """Return -d (eps @ vector) / d N for each column of the table, of shape (rows, columns)."""
        table_columns = self.totals.ravel()
        derivatives = []
        for by_total in self.by_total:  # (J, T)
            terms = by_total * vector[:, None]
            derivatives.append(np.bincount(table_columns, terms.ravel(), self.columns))
        return np.array(derivatives)

    @cached_property
    def _blocks(self) -> _Blocks:
        """The products, split into cov(n, n), cov(n, N) and cov(N, N)."""
        rows, modes, partners = self.by_count.shape
        count_columns = modes * partners

        # For each cell of the table: the factor that it gets, and its index in the blocks.
        factors = np.zeros((rows + 1, self.columns))
        factors[:-1, :count_columns] = self.by_count.reshape(rows, -1)
        factors[-1] = 1
        indices = np.zeros((rows + 1, self.columns), np.int64)
        indices[:-1, :count_columns] = np.repeat(np.arange(rows * modes), partners).reshape(rows, -1)
        indices[-1] = np.arange(self.columns)

        left, right, values = self.products.entries(factors.size)
        values = values * factors.take(left) * factors.take(right)
        left_is_total = left >= rows * self.columns
        right_is_total = right >= rows * self.columns

        def block(is_chosen: Floats) -> _SparseBlock:
            """Return the chosen entries, without those that are zero."""
            kept = np.logical_and(is_chosen, values != 0)
            return _SparseBlock(indices.take(left[kept]), indices.take(right[kept]), values[kept])

        return _Blocks(
            counts_with_counts=block(~left_is_total & ~right_is_total),
            counts_with_totals=block(~left_is_total & right_is_total),
            totals_with_totals=block(left_is_total & right_is_total),
        )

    @cached_property
    def jacobian(self) -> Sparse:
        """d eps / d sums, with both flattened, of shape (rows * J, the table's cells)."""
        rows, modes, partners = self.by_count.shape
        row, mode, partner = np.indices(self.by_count.shape).reshape(3, -1)
        count_elements = row * modes + mode
        count_cells = row * self.columns + mode * partners + partner

        row, mode, total = np.indices(self.by_total.shape).reshape(3, -1)
        total_elements = row * modes + mode
        total_cells = rows * self.columns + self.totals[mode, total]
        return sparse_matrix(
            np.append(count_elements, total_elements),
            np.append(count_cells, total_cells),
            np.append(self.by_count, -self.by_total),
            shape=(rows * modes, (rows + 1) * self.columns),
        )

    @cached_property
    def _sums_covariance(self) -> Sparse:
        """The products as a matrix, of shape (the table's cells, the table's cells)."""
        cells = (len(self.by_count) + 1) * self.columns
        return sparse_matrix(*self.products.entries(cells), shape=(cells, cells))

    def combination_variances(self, left: Floats) -> Floats:
        """Return the variance of each element of left @ eps, of shape (p, J), without the dense covariance of eps."""
        modes = self.by_count.shape[1]
        combination, row = np.nonzero(left)
        sparse_left = sparse_matrix(combination, row, left[combination, row], left.shape)
        variances = np.zeros((len(left), modes))
        for mode in range(modes):
            by_sums = sparse_left @ self.jacobian[mode::modes]  # (p, cells)
            variances[:, mode] = np.ravel((by_sums @ self._sums_covariance).multiply(by_sums).sum(axis=1))
        return variances

    def covariance_with_sums(self, weights: Floats) -> Floats:
        """Return the covariance of each element with each weighted sum, of the weights' shape (sums, rows, J)."""
        by_sums = self.jacobian.T @ weights.reshape(len(weights), -1).T  # (cells, sums)
        covariance = self.jacobian @ (self._sums_covariance @ by_sums)
        return np.asarray(covariance.T.reshape(weights.shape))

    def product_shifts(self, vector: Floats, changes: SumChanges, causes: int) -> Floats:
        """Return how eps @ vector changes under each cause of `changes`, of shape (rows, causes)."""
        rows = len(self.by_count)
        by_counts = np.zeros((rows + 1, self.columns))  # d (eps @ vector)[i] / d n, and nothing in the totals' row
        by_counts[:-1, : self.by_count[0].size] = (self.by_count * vector[:, None]).reshape(rows, -1)
        terms = changes.size * by_counts[changes.row, changes.column]
        from_counts = dense_from_entries(changes.row, changes.cause, terms, (rows + 1, causes))[:-1]

        is_total = changes.row == rows
        changed_columns, position = np.unique(changes.column[is_total], return_inverse=True)
        shape = (len(changed_columns), causes)
        changes_of_totals = dense_from_entries(position, changes.cause[is_total], changes.size[is_total], shape)
        from_totals = self._product_by_totals(vector)[:, changed_columns] @ changes_of_totals
        return np.asarray(from_counts - from_totals)

    @cached_property
    def _dense(self) -> FullCovariance:
        """The whole cov(eps[i, j], eps[k, l]), for the errors of single elements and of the inverse.

        With d eps = d u - G d N as in `product_covariance`, it is cov(u, u) - H - H^T, where
        H = (cov(u, N) - G cov(N, N) / 2) G^T. H is made for one column l at a time, so that there is no second array
        of the full size.
        """
        rows, modes, totals_per_mode = self.by_total.shape
        elements = rows * modes
        mixed = self._blocks.counts_with_totals
        of_totals = self._blocks.totals_with_totals
        covariance = dense_from_entries(*self._blocks.counts_with_counts, (elements, elements)).reshape(
            rows, modes, rows, modes
        )
        for mode, table_columns in enumerate(self.totals):
            # The totals of this mode are numbered from 0. All others go to one spare place, which is dropped.
            place = np.full(self.columns, totals_per_mode)
            place[table_columns] = np.arange(totals_per_mode)
            places = totals_per_mode + 1
            with_counts = dense_from_entries(mixed.left, place[mixed.right], mixed.values, (elements, places))
            with_totals = dense_from_entries(
                of_totals.left, place[of_totals.right], of_totals.values, (self.columns, places)
            )
            through_totals = np.einsum("ijk,jkp->ijp", self.by_total, with_totals[self.totals])  # G cov(N, N)
            bracket = with_counts.reshape(rows, modes, places) - through_totals / 2
            half = bracket[..., :-1] @ self.by_total[:, mode].T  # H, (rows, modes, rows)
            covariance[:, :, :, mode] -= half
            covariance[:, mode] -= half.transpose(2, 0, 1)
        return FullCovariance(covariance)

    def scaled(self, factors: Floats) -> "CountedCovariance":
        """Return the covariance of eps with each element multiplied by its factor, of shape (rows, J)."""
        return replace(self, by_count=self.by_count * factors[..., None], by_total=self.by_total * factors[..., None])

    # The rest of `MatrixCovariance` needs the dense form.

    def variances(self) -> Floats:
        """Return the variance of each element."""
        return self._dense.variances()

    def weighted_sum_variance(self, weights: Floats) -> float:
        """Return the variance of sum(weights * eps)."""
        return self._dense.weighted_sum_variance(weights)

    def sandwich_variances(self, left: Floats, right: Floats) -> Floats:
        """Return the variance of each element of left @ eps @ right."""
        return self._dense.sandwich_variances(left, right)

    def second_order_mean(self, between: Floats) -> Floats:
        """Return the mean of d eps @ between @ d eps."""
        return self._dense.second_order_mean(between)

    def tensor(self) -> Floats:
        """Return cov(eps[i, j], eps[k, l]) as [i, j, k, l]."""
        return self._dense.tensor()

    def deviations(self, rng: np.random.Generator, count: int) -> Floats:
        """Return Gaussian draws of d eps, of shape (count, rows, J)."""
        return self._dense.deviations(rng, count)
