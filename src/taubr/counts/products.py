"""The covariance of sums over events: the sum of the events' outer products, held sparsely."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from taubr.stats.covariance import Floats

Indices = NDArray[np.int64]


@dataclass(frozen=True)
class Products:
    """The upper triangle of sum_e x_e x_e^T, where x_e is what event e adds to each cell of a flattened table.

    Of two events that add (2, 0) and (1, 3) to two cells:

    >>> first = Products.collect(np.array([0]), np.array([4.0]))
    >>> second = Products.collect(np.array([0, 1, 3]), np.array([1.0, 3.0, 9.0]))
    >>> (first + second).dense(2).tolist()
    [[5.0, 3.0], [3.0, 9.0]]
    """

    keys: Indices  # row * cells + column, ascending
    values: Floats

    @classmethod
    def none(cls) -> "Products":
        return cls(np.zeros(0, np.int64), np.zeros(0))

    @classmethod
    def collect(cls, keys: Indices, values: Floats) -> "Products":
        """Adds up the values of equal keys."""
        order = np.argsort(keys, kind="stable")
        keys = keys[order].astype(np.int64, copy=False)
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        return cls(keys[starts], np.add.reduceat(values[order], starts) if len(keys) else np.zeros(0))

    @classmethod
    def from_entries(cls, left: Indices, right: Indices, values: Floats, cells: int) -> "Products":
        """The entries cover both triangles of the symmetric matrix, and may repeat."""
        kept = (left <= right) & (values != 0)
        return cls.collect(left[kept] * cells + right[kept], values[kept])

    def __add__(self, other: "Products") -> "Products":
        if np.array_equal(self.keys, other.keys):
            return Products(self.keys, self.values + other.values)
        return Products.collect(np.concatenate([self.keys, other.keys]), np.concatenate([self.values, other.values]))

    def scaled(self, factors: Floats) -> "Products":
        """With a factor on each cell."""
        left, right = np.divmod(self.keys, len(factors))
        return Products(self.keys, self.values * factors[left] * factors[right])

    def entries(self, cells: int) -> tuple[Indices, Indices, Floats]:
        """The rows, columns and values of both triangles."""
        left, right = np.divmod(self.keys, cells)
        off = left != right
        return np.append(left, right[off]), np.append(right, left[off]), np.append(self.values, self.values[off])

    def dense(self, cells: int) -> Floats:
        left, right, values = self.entries(cells)
        return summed(left, right, values, (cells, cells))


def summed(rows: Indices, columns: Indices, values: Floats, shape: tuple[int, int]) -> Floats:
    """A matrix from entries that may repeat."""
    return np.asarray(np.bincount(rows * shape[1] + columns, values, shape[0] * shape[1]), float).reshape(shape)
