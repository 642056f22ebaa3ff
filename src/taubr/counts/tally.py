"""The sums over one sample's events from which all values and errors follow."""

import math
from dataclasses import dataclass, field, fields, replace

import numpy as np

from taubr.counts.correction_derivatives import CorrectionDerivatives
from taubr.counts.histograms import Histograms
from taubr.counts.products import Products
from taubr.expressions.columns import Array

PRESELECTED, ALL = -2, -1  # the rows after those of the selections


@dataclass(frozen=True)
class Tally:
    """Arrays have a row for each selection, then PRESELECTED and ALL, and a column for each mode.

    The MC has one more column, for the candidates of no mode. Data and backgrounds have one column in all.
    """

    sums: Array
    squares: Array  # each candidate's weight, squared
    cross: Array  # its weight with the scale factor, times its weight without
    # Rows for each mode's N_j found outside the sample's tree, and for its squared weights (NaN if unknown).
    outside: Array
    multiplicity: Array  # over events with n > 0 candidates, the sums of 1, n and n^2; kept for skimmed samples
    products: Products | None  # None for a variation whose errors are not needed
    # The same sums, split by the other tau's mode k into the columns j * K + k of K^2. None where that is not known.
    pairs: "Tally | None" = None
    magnitudes: Array | None = None  # the sums of |weight|, for data and backgrounds that are counted from events
    correction_derivatives: CorrectionDerivatives = field(default_factory=CorrectionDerivatives)
    histograms: Histograms = field(default_factory=Histograms)

    @classmethod
    def empty(cls, selections: int, modes: int) -> "Tally":
        sums, squares, cross = np.zeros((3, selections + 2, modes))
        return cls(sums, squares, cross, np.zeros((2, modes)), np.zeros(3), Products.none())

    def __add__(self, other: "Tally") -> "Tally":
        pairs = ((getattr(self, part.name), getattr(other, part.name)) for part in fields(self))
        return Tally(*(None if a is None or b is None else a + b for a, b in pairs))  # type: ignore[arg-type]

    def scaled(self, factors: Array | float) -> "Tally":
        """With every weight multiplied by one factor, or by that of its column. The latter leaves no `pairs`."""
        is_common, of_cells = np.ndim(factors) == 0, np.broadcast_to(factors, self.sums.shape).ravel()
        if is_common and factors == 1:
            return self
        return Tally(
            self.sums * factors,
            self.squares * factors**2,
            self.cross * factors**2,
            np.array([self.outside[0] * factors, self.outside[1] * factors**2]),
            self.multiplicity,
            self.products and self.products.scaled(of_cells),
            self.pairs.scaled(factors) if self.pairs and is_common else None,
            None if self.magnitudes is None else self.magnitudes * np.abs(factors),
            self.correction_derivatives.scaled(of_cells),
            self.histograms.scaled(float(factors)) if is_common else Histograms(),
        )

    def of_rows(self, rows: list[int]) -> "Tally":
        """With only these, in ascending order. The slopes must already count in them."""
        products, cells = self.products, np.arange(self.sums.size).reshape(self.sums.shape)[rows].ravel()
        if products is not None:
            places = np.full(self.sums.size, -1)
            places[cells] = np.arange(len(cells))
            left, right = (places[part] for part in np.divmod(products.keys, self.sums.size))
            kept = (left >= 0) & (right >= 0)
            products = Products(left[kept] * len(cells) + right[kept], products.values[kept])
        return replace(
            self,
            sums=self.sums[rows],
            squares=self.squares[rows],
            cross=self.cross[rows],
            products=products,
            pairs=self.pairs and self.pairs.of_rows(rows),
            magnitudes=None if self.magnitudes is None else self.magnitudes[rows],
        )

    def with_given_totals(self, columns: Array) -> "Tally":
        """For N that comes from outside in these columns, and so follows no correction."""
        factors = np.ones_like(self.sums)
        factors[ALL, columns] = 0
        return replace(self, correction_derivatives=self.correction_derivatives.scaled(factors.ravel()))

    def over_partners(self) -> "Tally":
        """The tally whose `pairs` this is."""
        size, products = math.isqrt(self.sums.shape[1]), self.products
        if products is not None:
            left, right, values = products.entries(self.sums.size)
            products = Products.from_entries(left // size, right // size, values, self.sums.size // size)
        arrays = (self.sums, self.squares, self.cross, self.outside)
        sums, squares, cross, outside = (cells.reshape(len(cells), size, size).sum(axis=2) for cells in arrays)
        return Tally(
            sums,
            squares,
            cross,
            outside,
            self.multiplicity,
            products,
            self,
            correction_derivatives=self.correction_derivatives.merged(size),
        )

    def widened(self) -> "Tally":
        """With one more column, which is empty."""
        columns, products = self.sums.shape[1], self.products
        if products is not None:
            left, right = (cells + cells // columns for cells in np.divmod(products.keys, self.sums.size))
            products = Products(left * (self.sums.size + len(self.sums)) + right, products.values)
        arrays = (np.pad(cells, [(0, 0), (0, 1)]) for cells in (self.sums, self.squares, self.cross, self.outside))
        sums, squares, cross, outside = arrays
        return Tally(sums, squares, cross, outside, self.multiplicity, products)

    @property
    def sizes(self) -> Array:
        """The sums of |weight|, as far as they are known."""
        return np.abs(self.sums) if self.magnitudes is None else self.magnitudes

    @property
    def is_signed(self) -> bool:
        """Whether some weights are negative, as in a sideband subtraction."""
        if self.magnitudes is None:  # a histogram does not say. There they show as a variance far above the content
            return bool((self.squares > 2 * self.sums).any())
        return bool((self.magnitudes[:ALL] > self.sums[:ALL] * (1 + 1e-9)).any())

    def typical_weights(self) -> Array:
        """Of each column."""
        return np.asarray(self.squares[ALL] / np.where(self.sizes[ALL] > 0, self.sizes[ALL], np.inf))

    def covariance(self) -> Array:
        """Of the flattened `sums`."""
        assert self.products is not None
        return self.products.dense(self.sums.size)
