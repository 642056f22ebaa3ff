"""The sums over one sample's events from which all values and errors follow.

The efficiency of equation 2 of the paper, eps_ij = n_ij / N_j, is `sums[i, j] / sums[ALL, j]` of the MC's tally.

Take an MC with one mode, one selection with the scale factor 0.5, and no preselection. Its only event has the weight 2
and two taus, of which one is selected. The mode's column is then

    row             sums            squares             cross
    the selection   2 * 0.5 = 1     (2 * 0.5)^2 = 1     (2 * 0.5) * 2 = 2
    PRESELECTED     2 + 2 = 4       2^2 + 2^2 = 8       8
    ALL             2 + 2 = 4       2^2 + 2^2 = 8       8

`squares` and `cross` are sums over candidates: they would be var(n) and cov(n, N) if the two taus were independent.
`products` is a sum over events, and has var(N) = 4^2 = 16 and cov(n, N) = 1 * 4 = 4, as the taus come together.
"""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from taubr.counts.change_products import ChangeProducts
from taubr.counts.correction_derivatives import CorrectionDerivatives
from taubr.counts.histograms import Histograms
from taubr.counts.products import Products
from taubr.expressions.columns import Array

# The two rows after those of the selections. So `[:PRESELECTED]` is the selections, and `[:ALL]` adds the preselection.
PRESELECTED = -2
ALL = -1

# A histogram is taken to have negative weights if a bin's variance is this many times its content. It is a judgement.
_SIGNED_VARIANCE_RATIO = 2
# The relative difference between sum |w| and sum w that rounding alone may leave.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Tally:
    """One sample's sums of weights, by selection and mode, with their covariance. Tallies of different events add.

    There is a row for each selection, then PRESELECTED, and then ALL for every candidate. The MC has a column for each
    mode, and one more for the candidates of no mode. Data and backgrounds have one column in all. A cell is a position
    in the flattened table: row * columns + column.

    Attributes:
        sums: The sum of the candidates' weights, with the row's scale factors. For the MC these are n_ij, and N_j in
            the row ALL, which has no scale factor. Shape (rows, columns).
        squares: The sum of the squares of those weights. Shape (rows, columns).
        cross: The sum of each candidate's weight with the scale factors, times its weight without. Shape
            (rows, columns).
        outside: Each mode's N_j as it was read outside the sample's tree, from a histogram or another tree, and then
            the sum of its squared weights, or NaN if that is unknown. Shape (2, columns).
        multiplicity: Over the events with n > 0 candidates, the sums of 1, n and n^2. They are kept for skimmed
            samples, where they show whether every event has the same n. Shape (3,).
        products: The covariance of the cells of `sums`. None for a variation whose errors are not needed.
        pairs: The same sums, split by the other tau's mode k: n_ijk and N_jk. With K columns here, it has K^2, and the
            pair (j, k) is in the column j * K + k. None where the other tau is not known.
        magnitudes: The sums of |weight|, for data and backgrounds that are counted from events. Shape (rows, columns).
        correction_derivatives: The derivatives of `sums` by each bin of the correction tables.
        histograms: What the plots and the cutflow are made from.
        outside_derivatives: The derivatives of the N_j in `outside` by each bin of the correction tables. Their cells
            are the columns.
        uncut: Positive for each total in `outside` that was summed over another tree without the sample's `cut`. None
            where that was not noted. Shape (columns,).
        outside_partners: Of the decays that a tree of generated decays gave, the sums over those whose partner is of a
            mode and of no mode. It is kept even where the candidates are not pairs, and so have no `pairs`. It is NaN
            if that tree does not tell the partners, and None where it was not noted. Shape (2,).
        cut_outcomes: The number of events by which conditions of the `cut` they pass: see `count_cut_outcomes`. It is
            counted in the first tally of a sample that may have a `fraction`, and is None where it was not noted.
        sampling_variances: What the N_j that are a `fraction` of a given total add to the variance of n - eps N, over
            eps^2, beside `squares` and `cross`. It is set when solving, and is not stored. Shape (columns,), or 0.
        change_products: For a variation of the nominal tally's events, the covariances of its change from that. None
            where they were not counted.
    """

    sums: Array
    squares: Array
    cross: Array
    outside: Array
    multiplicity: Array
    products: Products | None
    pairs: "Tally | None" = None
    magnitudes: Array | None = None
    correction_derivatives: CorrectionDerivatives = field(default_factory=CorrectionDerivatives)
    histograms: Histograms = field(default_factory=Histograms)
    outside_derivatives: CorrectionDerivatives = field(default_factory=CorrectionDerivatives)
    uncut: Array | None = None
    outside_partners: Array | None = None
    cut_outcomes: Products | None = None
    sampling_variances: Array | float = 0.0
    change_products: ChangeProducts | None = None

    @classmethod
    def empty(cls, selections: int, columns: int) -> "Tally":
        """Return the tally of no events, for this many selections and columns."""
        sums, squares, cross = np.zeros((3, selections + 2, columns))
        return cls(
            sums=sums,
            squares=squares,
            cross=cross,
            outside=np.zeros((2, columns)),
            multiplicity=np.zeros(3),
            products=Products.none(),
            uncut=np.zeros(columns),
            change_products=ChangeProducts(),
            outside_partners=np.zeros(2),
            cut_outcomes=Products.none(),
        )

    def __add__(self, other: "Tally") -> "Tally":
        """Add every field. One that either tally lacks is not known for the sum."""
        added: dict[str, Any] = {}
        for tally_field in fields(self):
            first = getattr(self, tally_field.name)
            second = getattr(other, tally_field.name)
            added[tally_field.name] = None if first is None or second is None else first + second
        return Tally(**added)

    def scaled(self, factors: Array | float) -> "Tally":
        """Return the tally after every weight is multiplied by a factor.

        Args:
            factors: One number, or one for each column. The latter leaves no `pairs`, `outside_partners`,
                `histograms` or `change_products`.
        """
        is_one_factor = np.ndim(factors) == 0
        if is_one_factor and factors == 1:
            return self
        cell_factors = np.broadcast_to(factors, self.sums.shape).ravel()
        outside_sums, outside_squares = self.outside
        change_products = None
        if is_one_factor and self.change_products is not None:
            change_products = self.change_products.scaled(float(factors))
        outside_partners = None
        if self.outside_partners is not None and is_one_factor:
            outside_partners = self.outside_partners * float(factors)
        return Tally(
            sums=self.sums * factors,
            squares=self.squares * factors**2,
            cross=self.cross * factors**2,
            outside=np.array([outside_sums * factors, outside_squares * factors**2]),
            multiplicity=self.multiplicity,
            products=None if self.products is None else self.products.scaled(cell_factors),
            pairs=self.pairs.scaled(factors) if self.pairs is not None and is_one_factor else None,
            magnitudes=None if self.magnitudes is None else self.magnitudes * np.abs(factors),
            correction_derivatives=self.correction_derivatives.scaled(cell_factors),
            histograms=self.histograms.scaled(float(factors)) if is_one_factor else Histograms(),
            outside_derivatives=self.outside_derivatives.scaled(cell_factors),
            uncut=self.uncut,
            outside_partners=outside_partners,
            cut_outcomes=self.cut_outcomes,
            sampling_variances=self.sampling_variances * factors**2,
            change_products=change_products,
        )

    def with_scale_factors(self, factors: Array) -> "Tally":
        """Return the tally with further scale factors, of shape (rows - 1, columns). The row ALL takes none."""
        all_factors = np.vstack([factors, np.ones(factors.shape[1])])
        cell_factors = all_factors.ravel()
        n_columns = self.sums.shape[1]
        return replace(
            self,
            sums=self.sums * all_factors,
            squares=self.squares * all_factors**2,
            cross=self.cross * all_factors,
            products=None if self.products is None else self.products.scaled(cell_factors),
            pairs=None if self.pairs is None else self.pairs.with_scale_factors(np.repeat(factors, n_columns, axis=1)),
            magnitudes=None if self.magnitudes is None else self.magnitudes * np.abs(all_factors),
            correction_derivatives=self.correction_derivatives.scaled(cell_factors),
            change_products=None,
        )

    def select_rows(self, rows: list[int]) -> "Tally":
        """Return the tally of these rows alone, which must be in ascending order.

        `correction_derivatives` is left as it is, so its cells must already be those of the smaller tally.
        """
        products = self.products
        if products is not None:
            n_cells = self.sums.size
            kept_cells = np.arange(n_cells).reshape(self.sums.shape)[rows].ravel()
            new_cells = np.full(n_cells, -1)  # for each old cell; -1 if it is dropped
            new_cells[kept_cells] = np.arange(len(kept_cells))
            old_left, old_right = np.divmod(products.keys, n_cells)
            left = new_cells[old_left]
            right = new_cells[old_right]
            is_kept = (left >= 0) & (right >= 0)
            products = Products(left[is_kept] * len(kept_cells) + right[is_kept], products.values[is_kept])
        return replace(
            self,
            sums=self.sums[rows],
            squares=self.squares[rows],
            cross=self.cross[rows],
            products=products,
            pairs=None if self.pairs is None else self.pairs.select_rows(rows),
            magnitudes=None if self.magnitudes is None else self.magnitudes[rows],
        )

    def with_given_totals(self, columns: Array) -> "Tally":
        """Return the tally in which corrections change N of these columns only as they change what is in `outside`."""
        n_columns = self.sums.shape[1]
        is_given = np.isin(np.arange(n_columns), columns)
        factors = np.ones_like(self.sums)
        factors[ALL, is_given] = 0
        of_candidates = self.correction_derivatives.scaled(factors.ravel())
        of_totals = self.outside_derivatives.scaled(is_given.astype(float)).shifted(self.sums.size - n_columns)
        return replace(self, correction_derivatives=of_candidates + of_totals)

    def summed_over_partners(self) -> "Tally":
        """Return the tally whose `pairs` this is: n_ij = sum_k n_ijk, and N_j = sum_k N_jk."""
        n_columns = math.isqrt(self.sums.shape[1])  # K

        def sum_over_partners(table: Array) -> Array:
            """Turn the shape (rows, K^2) into (rows, K)."""
            return np.asarray(table.reshape(len(table), n_columns, n_columns).sum(axis=2))

        products = self.products
        if products is not None:
            # The cell (i K + j) K + k becomes the cell i K + j.
            left, right, values = products.entries(self.sums.size)
            n_cells = self.sums.size // n_columns
            products = Products.from_entries(left // n_columns, right // n_columns, values, cells=n_cells)
        return Tally(
            sums=sum_over_partners(self.sums),
            squares=sum_over_partners(self.squares),
            cross=sum_over_partners(self.cross),
            outside=sum_over_partners(self.outside),
            multiplicity=self.multiplicity,
            products=products,
            pairs=self,
            correction_derivatives=self.correction_derivatives.merged(n_columns),
            outside_derivatives=self.outside_derivatives.merged(n_columns),
        )

    def with_no_mode_column(self) -> "Tally":
        """Return the tally with an empty column for the candidates of no mode, and none of the optional fields."""
        n_rows, n_columns = self.sums.shape
        products = self.products
        if products is not None:
            # Each earlier row has gained a cell, so a cell's number grows by that of its row.
            old_left, old_right = np.divmod(products.keys, self.sums.size)
            left = old_left + old_left // n_columns
            right = old_right + old_right // n_columns
            n_cells = n_rows * (n_columns + 1)
            products = Products(left * n_cells + right, products.values)
        one_more_column = [(0, 0), (0, 1)]
        return Tally(
            sums=np.pad(self.sums, one_more_column),
            squares=np.pad(self.squares, one_more_column),
            cross=np.pad(self.cross, one_more_column),
            outside=np.pad(self.outside, one_more_column),
            multiplicity=self.multiplicity,
            products=products,
        )

    @property
    def absolute_sums(self) -> Array:
        """The sums of |weight| where they are known, and otherwise |sums|. Shape (rows, columns)."""
        return np.abs(self.sums) if self.magnitudes is None else self.magnitudes

    @property
    def is_signed(self) -> bool:
        """Whether some weights are negative, as in a sideband subtraction."""
        if self.magnitudes is None:
            # A histogram does not say. There they show as a variance far above the content.
            return bool((self.squares > _SIGNED_VARIANCE_RATIO * self.sums).any())
        return bool((self.magnitudes[:ALL] > self.sums[:ALL] * (1 + _ROUNDING)).any())

    def typical_weights(self) -> Array:
        """Return sum w^2 / sum |w| over all candidates of each column, or 0 if it has none. Shape (columns,)."""
        magnitudes = self.absolute_sums[ALL]
        return np.asarray(self.squares[ALL] / np.where(magnitudes > 0, magnitudes, np.inf))

    def covariance(self) -> Array:
        """Return the covariance of the flattened `sums`, of shape (cells, cells). The tally must have `products`."""
        assert self.products is not None
        return self.products.dense(self.sums.size)
