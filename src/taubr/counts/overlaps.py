"""What the samples of two periods have in common, where they read the same files.

Let event e add the vector x_e to one period's tally, and y_e to another's. As in `products`,

    cov(X_a, Y_b) = sum_e x_ea y_eb

An event that either period cuts away adds nothing, and nor does a file that only one of them reads. So this one sum
covers two tags, cuts that overlap or do not, one MC with two weights, and lists of files that agree in part.

The sums are kept in the counts of the period whose name sorts first. They need no digest of their own: they are only
ever made together with the tallies of both periods, whose digests are compared whenever counts are added or solved.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from taubr.counts.products import Indices, Products
from taubr.counts.tally import Tally
from taubr.expressions.columns import Array

# A sparse matrix of scipy, which is imported only where periods share events.
Sparse = Any


def sparse_matrix(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Sparse:
    """Return the sparse matrix of this shape that has these entries. Those that repeat are added."""
    from scipy.sparse import csr_array

    return csr_array((values, (rows, columns)), shape=shape)


def sparse_covariance(tally: Tally) -> Sparse:
    """Return a tally's products as a symmetric matrix, of shape (cells, cells)."""
    assert tally.products is not None
    n_cells = tally.sums.size
    return sparse_matrix(*tally.products.entries(n_cells), shape=(n_cells, n_cells))


class Layout(NamedTuple):
    """The shape of a tally. The cell of row i, column j and partner k is (i * columns + j) * partners + k.

    Attributes:
        rows: The number of its rows.
        columns: The number of its columns, before any split by the other tau.
        partners: As many again for sums by pair of modes, and otherwise 1.
    """

    rows: int
    columns: int
    partners: int = 1

    @property
    def cells(self) -> int:
        """The number of its cells."""
        return self.rows * self.columns * self.partners


@dataclass(frozen=True)
class CrossProducts:
    """sum_e x_e y_e^T, where event e adds x_e to the flattened tally of one sample, and y_e to that of another.

    Attributes:
        first: The layout of x.
        second: The layout of y.
        products: The elements, under the keys (cell of x) * second.cells + (cell of y).
        files: The number of files that the sum runs over. Solving compares it with the number that both samples read.
    """

    first: Layout
    second: Layout
    products: Products
    files: int = 0

    @classmethod
    def from_entries(
        cls, first: Layout, second: Layout, entries: tuple[Indices, Indices, Array], files: int = 0
    ) -> "CrossProducts":
        """Return the matrix that has these entries: the cells of x, the cells of y, and the values."""
        left, right, values = entries
        keys = left.astype(np.int64) * second.cells + right
        is_kept = values != 0
        return cls(first, second, Products.collect(keys[is_kept], values[is_kept]), files)

    @classmethod
    def with_itself(cls, tally: Tally) -> "CrossProducts":
        """Return the cross products of two samples that both have this tally, from the very same events."""
        n_rows, n_columns = tally.sums.shape
        layout = Layout(n_rows, n_columns)
        if tally.pairs is not None:
            tally = tally.pairs
            layout = Layout(n_rows, n_columns, partners=n_columns)
        assert tally.products is not None
        return cls.from_entries(layout, layout, tally.products.entries(layout.cells))

    def entries(self) -> tuple[Indices, Indices, Array]:
        """Return the cell of x, the cell of y and the value of each element."""
        left, right = np.divmod(self.products.keys, self.second.cells)
        return left, right, self.products.values

    def matrix(self) -> Sparse:
        """Return the elements as a matrix, of shape (first.cells, second.cells)."""
        return sparse_matrix(*self.entries(), shape=(self.first.cells, self.second.cells))

    def __add__(self, other: "CrossProducts") -> "CrossProducts":
        """Add the events of both. As in a tally, the split by the other tau is kept only if both have it."""
        first_partners = min(self.first.partners, other.first.partners)
        second_partners = min(self.second.partners, other.second.partners)
        one = self.with_partners(first_partners, second_partners)
        another = other.with_partners(first_partners, second_partners)
        return replace(one, products=one.products + another.products, files=self.files + other.files)

    def transposed(self) -> "CrossProducts":
        """Return sum_e y_e x_e^T."""
        left, right, values = self.entries()
        return CrossProducts.from_entries(self.second, self.first, (right, left, values), self.files)

    def with_partners(self, first_partners: int, second_partners: int) -> "CrossProducts":
        """Return the products summed over the other tau's mode, on each side for which the number given is 1."""
        if (first_partners, second_partners) == (self.first.partners, self.second.partners):
            return self
        left, right, values = self.entries()
        left = left // (self.first.partners // first_partners)
        right = right // (self.second.partners // second_partners)
        first = self.first._replace(partners=first_partners)
        second = self.second._replace(partners=second_partners)
        return CrossProducts.from_entries(first, second, (left, right, values), self.files)

    def select_rows(self, first_rows: list[int], second_rows: list[int]) -> "CrossProducts":
        """Return the products of these rows of the two tallies alone."""
        left, right, values = self.entries()
        left = _renumber_cells(self.first, first_rows)[left]
        right = _renumber_cells(self.second, second_rows)[right]
        is_kept = (left >= 0) & (right >= 0)
        first = self.first._replace(rows=len(first_rows))
        second = self.second._replace(rows=len(second_rows))
        return CrossProducts.from_entries(first, second, (left[is_kept], right[is_kept], values[is_kept]), self.files)


def _renumber_cells(layout: Layout, rows: list[int]) -> Indices:
    """Return each cell's number in the tally of these rows alone, or -1 if it is dropped."""
    kept_cells = np.arange(layout.cells).reshape(layout.rows, -1)[rows].ravel()
    new_cells = np.full(layout.cells, -1, np.int64)
    new_cells[kept_cells] = np.arange(len(kept_cells))
    return new_cells


class OverlapKey(NamedTuple):
    """Which two tallies are meant.

    Attributes:
        sample: The sample of the period whose counts hold the key.
        other_period: The other period.
        other_sample: Its sample.
        check: The cross-check whose joint tallies are meant, as in `TallyKey`. Empty for the nominal ones.
    """

    sample: str
    other_period: str
    other_sample: str
    check: str = ""


class RepeatKey(NamedTuple):
    """Which of a sample's sums is meant, of those that the result adds up over the periods.

    Attributes:
        sample: The sample.
        cutflow: For the cutflow, a text that tells how the periods' steps line up. Empty for the tally's row ALL.
    """

    sample: str
    cutflow: str = ""


@dataclass(frozen=True)
class Overlaps:
    """What one period's samples have in common with those of other periods. Those of different files add.

    Attributes:
        products: The cross products with the periods whose names sort later.
        repeats: The sums of weights of what a period whose name sorts earlier counts too. They let totals over the
            periods count each event once. The shape is (steps + 1, columns) for a cutflow, and else (1, columns).
    """

    products: Mapping[OverlapKey, CrossProducts] = field(default_factory=dict)
    repeats: Mapping[RepeatKey, Array] = field(default_factory=dict)

    def __add__(self, other: "Overlaps") -> "Overlaps":
        return Overlaps(_add_values(self.products, other.products), _add_values(self.repeats, other.repeats))


def _add_values(first: Mapping[Any, Any], second: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return the sum of two mappings, key by key."""
    total = dict(first)
    for key, value in second.items():
        total[key] = total[key] + value if key in total else value
    return total
