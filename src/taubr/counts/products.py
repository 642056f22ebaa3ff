"""The covariance of sums over events.

Let x_e be the vector of what event e adds to each cell of a table. Events are independent and their number is Poisson
distributed, so the table X = sum_e x_e has the covariance

    cov(X_a, X_b) = sum_e x_ea x_eb

With one entry an event this is the familiar sum of squared weights, on the diagonal. In general it also holds the
correlations from overlapping selections and from the two taus of one event. Most pairs of cells are never filled by
the same event, so the matrix is held sparsely.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from taubr.stats.covariance import Floats

Indices = NDArray[np.int64]
Key = TypeVar("Key")


@dataclass(frozen=True)
class Products:
    """The upper triangle of sum_e x_e x_e^T, where x_e is what event e adds to each cell of a flattened table.

    Take two events that add (2, 0) and (1, 3) to a table of two cells. The elements (0, 0), (0, 1) and (1, 1) have the
    keys 0, 1 and 3:

    >>> first = Products.collect(np.array([0]), np.array([4.0]))
    >>> second = Products.collect(np.array([0, 1, 3]), np.array([1.0, 3.0, 9.0]))
    >>> (first + second).dense(2).tolist()
    [[5.0, 3.0], [3.0, 9.0]]

    `none`, `collect` and addition do not depend on what a key means. `Histograms` and `CorrectionDerivatives` use them
    for sparse sums with keys of their own.

    Attributes:
        keys: For each stored element, row * cells + column. Ascending, with no repeats. Shape (elements,).
        values: The elements. Shape (elements,).
    """

    keys: Indices
    values: Floats

    @classmethod
    def none(cls) -> "Products":
        """Return the products of no events."""
        return cls(np.zeros(0, np.int64), np.zeros(0))

    @classmethod
    def collect(cls, keys: Indices, values: Floats) -> "Products":
        """Return the sum of the values of each key. The keys may repeat, and come in any order."""
        if len(keys) == 0:
            return cls.none()
        order = np.argsort(keys, kind="stable")
        sorted_keys = keys[order].astype(np.int64, copy=False)
        starts = np.flatnonzero(np.diff(sorted_keys, prepend=-1))  # of each run of equal keys
        return cls(sorted_keys[starts], np.add.reduceat(values[order], starts))

    @classmethod
    def from_entries(cls, left: Indices, right: Indices, values: Floats, cells: int) -> "Products":
        """Return the symmetric matrix that has these entries. Those that repeat are added.

        Args:
            left: Each entry's row. Shape (entries,).
            right: Each entry's column. Entries below the diagonal are taken for mirror images, and are dropped.
            values: Each entry's value.
            cells: The size of the matrix.
        """
        is_kept = (left <= right) & (values != 0)
        return cls.collect(left[is_kept] * cells + right[is_kept], values[is_kept])

    def __add__(self, other: "Products") -> "Products":
        if np.array_equal(self.keys, other.keys):  # as for most chunks of one sample, and it needs no sorting
            return Products(self.keys, self.values + other.values)
        keys = np.concatenate([self.keys, other.keys])
        values = np.concatenate([self.values, other.values])
        return Products.collect(keys, values)

    def scaled(self, factors: Floats) -> "Products":
        """Return the products after each cell of the table is multiplied by its factor, of shape (cells,)."""
        left, right = np.divmod(self.keys, len(factors))
        return Products(self.keys, self.values * factors[left] * factors[right])

    def entries(self, cells: int) -> tuple[Indices, Indices, Floats]:
        """Return the rows, columns and values of the elements in both triangles, for a table of this many cells."""
        left, right = np.divmod(self.keys, cells)
        is_off_diagonal = left != right
        rows = np.append(left, right[is_off_diagonal])
        columns = np.append(right, left[is_off_diagonal])
        values = np.append(self.values, self.values[is_off_diagonal])
        return rows, columns, values

    def dense(self, cells: int) -> Floats:
        """Return the whole symmetric matrix, of shape (cells, cells)."""
        rows, columns, values = self.entries(cells)
        return dense_from_entries(rows, columns, values, (cells, cells))


def dense_from_entries(rows: Indices, columns: Indices, values: Floats, shape: tuple[int, int]) -> Floats:
    """Return the dense matrix of this shape that has these entries. Those that repeat are added."""
    n_rows, n_columns = shape
    flattened = np.bincount(rows * n_columns + columns, weights=values, minlength=n_rows * n_columns)
    return np.asarray(flattened, float).reshape(shape)


def add_by_key(first: Mapping[Key, Products], second: Mapping[Key, Products]) -> dict[Key, Products]:
    """Return the sum of two collections of sparse sums. What only one of them has is kept as it is."""
    total = dict(first)
    for key, sums in second.items():
        total[key] = total[key] + sums if key in total else sums
    return total
