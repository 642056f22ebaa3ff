"""Filling the histograms of plots and of the cutflow.

As for the tally, the weights are summed by code and bin in one pass, and the few codes are then spread over the plot's
selections and the modes. A weight and its square go in together, as the two parts of one complex number, which saves a
second pass. A *view* is one of the selections under which a plot is drawn.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache

import numpy as np

from taubr.counts.filling.compiling.terms import Side, Term
from taubr.counts.filling.tallying.candidates import Candidates, distinct_arrays
from taubr.counts.filling.tallying.codes import Classified, find_incidence
from taubr.counts.filling.tallying.items import Items
from taubr.counts.histograms import CUTFLOW, FARTHEST, Binning, Histograms
from taubr.counts.products import Products
from taubr.counts.samples.recipes import Quantity, Recipe
from taubr.counts.tally import ALL
from taubr.expressions.columns import Array
from taubr.expressions.evaluation import Evaluation

# Guards against rounding, as fractions of a bin's width.
_ON_EDGE = 1e-9  # a value this close below an edge is on it. Otherwise 0.3 could fall below the edge 0.3
_EQUAL_WIDTHS = 1e-12  # bins whose widths differ by less are even
# Bins are found by arithmetic only if the edges are this close to 0. Further out, rounding could outgrow _ON_EDGE.
_FARTHEST_EVEN_EDGE_IN_WIDTHS = 1e4
_FARTHEST_EVEN_EDGE = 1e30  # which leaves room within single precision

# For a plot without `bins`. All are judgements, which trade the size of the counts against the detail that they keep.
_BULK_QUANTILES = (0.05, 0.95)  # the bulk of a chunk's values lies between these
_QUANTILE_SAMPLE = 2000  # they are estimated from at most this many values
_FINE_BINS = 128  # at least this many bins lie across the bulk
_FEW_VALUES = 200  # fewer values than this are kept all but exactly, in the finest bins
_FINEST_WIDTH = 2.0**-20  # of the values' magnitude
_SMALLEST_MAGNITUDE = 1e-20
_DENSE_WINDOW = 1024  # this many bins around the bulk are filled as an array, and beyond it only those that occur

# Up to this many sums, a histogram keeps its empty bins too. It is a judgement of speed.
_MOST_SUMS_WITH_ZEROS = 10_000


def count_steps_passed(steps: Sequence[Term], items: Items, evaluation: Evaluation) -> Array:
    """Return how many steps of the preselection each candidate passes before it first fails one."""
    passes_so_far = np.ones(items.size, np.uint8)
    n_steps_passed = np.zeros(items.size, np.uint16)
    for step in steps:
        passes_so_far &= items.passes(step, evaluation).view(np.uint8)
        n_steps_passed += passes_so_far
    return n_steps_passed


def enters_cutflow(classified: Classified) -> Array:
    """Return whether each code's candidates are in the cutflow.

    Candidates of no mode are left out where the tally leaves them out, as in a mode's own files.
    """
    return np.asarray(~classified.is_absent & (classified.rows.any(axis=1) | ~classified.is_unmatched))


class PlotFiller:
    """Fills the cutflow and the plots with one side's candidates."""

    def __init__(self, candidates: Candidates, classified: Classified, n_columns: int, evaluation: Evaluation) -> None:
        """Prepare to fill.

        Args:
            candidates: The candidates, for their weights.
            classified: Their codes, whose columns are either modes or pairs of modes.
            n_columns: The number of those columns.
            evaluation: The chunk.
        """
        self._candidates = candidates
        self._classified = classified
        self._n_columns = n_columns
        self._evaluation = evaluation
        # What several plots share is made once.
        self._complex_weights: dict[int, Array] = {}  # by the identity of the real weights
        self._code_offsets: dict[int, Array] = {}  # by the number of bins
        self._incidences: dict[bytes, tuple[Array, Array]] = {}  # by which codes enter which views

    def fill(self, recipe: Recipe, side: Side) -> Iterator[Histograms]:
        """Yield the histograms of the cutflow and of each plot. They are to be added up."""
        if side.cutflow_steps:
            yield self._fill_cutflow(side.cutflow_steps)
        for (name, plot), term in zip(recipe.plots.items(), side.plotted, strict=True):
            binning = Binning(name, len(plot.views), self._n_columns)
            yield from self._fill_plot(binning, plot, self._plotted_values(term))

    def _fill_cutflow(self, steps: Sequence[Term]) -> Histograms:
        """Return the plain weights, histogrammed by how many steps a candidate passes before it first fails."""
        classified = self._classified
        n_steps_passed = count_steps_passed(steps, classified.items, self._evaluation)
        return self._fill_fixed_bins(
            Binning(CUTFLOW, 1, self._n_columns),
            bins=n_steps_passed.astype(np.intp),
            n_bins=len(steps) + 1,
            enters_view=enters_cutflow(classified)[:, None],
            weights=self._weights_of_row(ALL),
        )

    def _fill_plot(self, binning: Binning, plot: Quantity, values: Array) -> Iterator[Histograms]:
        """Yield one plot's histograms: one for each set of weights that its views have."""
        classified = self._classified
        enters_view = np.column_stack([classified.rows[:, list(rows)].any(axis=1) for rows in plot.views])
        weights_by_view = [self._weights_of_row(rows[0]) for rows in plot.views]

        for weights in distinct_arrays(weights_by_view):
            has_these_weights = np.array([view_weights is weights for view_weights in weights_by_view])
            enters_with_these = enters_view & has_these_weights  # (codes, views)
            if plot.edges:
                yield self._fill_fixed_bins(
                    binning,
                    bins=_find_bins(values, plot.edges),
                    n_bins=len(plot.edges) + 1,
                    enters_view=enters_with_these,
                    weights=weights,
                )
                continue
            kept = np.flatnonzero(enters_with_these.any(axis=1).take(classified.codes))
            if len(kept):
                yield self._fill_automatic_bins(
                    binning,
                    values=values[kept].astype(float),
                    codes=classified.codes[kept],
                    enters_view=enters_with_these,
                    weights=weights[kept],
                )

    def _plotted_values(self, term: Term) -> Array:
        """Return each candidate's value, in its own type if none is missing: a copy would take a fifth of the time."""
        items = self._classified.items
        column = items.evaluate(term, self._evaluation)
        values = column.data if column.present is None else column.doubles()
        return items.spread(values, column.layout)

    @cached_property
    def _weights_by_row(self) -> Sequence[Array]:
        """For each row of the tally, the weight of each candidate."""
        return self._candidates.with_one_weight_each().weights_by_row

    def _weights_of_row(self, row: int) -> Array:
        """Return w + i w^2 for each candidate, where w is its weight in this row of the tally."""
        weights = self._weights_by_row[row]
        if id(weights) not in self._complex_weights:
            with_squares = np.empty(len(weights), complex)
            with_squares.real = weights
            with_squares.imag = weights * weights
            self._complex_weights[id(weights)] = with_squares
        return self._complex_weights[id(weights)]

    def _fill_fixed_bins(
        self, binning: Binning, *, bins: Array, n_bins: int, enters_view: Array, weights: Array
    ) -> Histograms:
        """Return a histogram whose bins are the same in every chunk.

        Args:
            binning: Which histogram this is.
            bins: Each candidate's bin, of shape (candidates,). It is overwritten, to save a copy.
            n_bins: The number of bins, with the underflow and the overflow.
            enters_view: Whether each code enters each view, of shape (codes, views).
            weights: Each candidate's w + i w^2.
        """
        if n_bins not in self._code_offsets:
            self._code_offsets[n_bins] = np.multiply(self._classified.codes, n_bins, dtype=np.intp)
        bins += self._code_offsets[n_bins]
        table = np.zeros((len(enters_view), n_bins), complex)
        np.add.at(table.ravel(), bins, weights)
        return self._spread_codes(binning, table, np.arange(n_bins), enters_view)

    def _fill_automatic_bins(
        self, binning: Binning, *, values: Array, codes: Array, enters_view: Array, weights: Array
    ) -> Histograms:
        """Return a histogram in fine bins that suit this chunk. Bin b starts at b * 2^exponent.

        Args:
            binning: Which histogram this is.
            values: The plotted value of each candidate that enters any view.
            codes: The codes of those candidates.
            enters_view: Whether each code enters each view, of shape (codes, views).
            weights: Their w + i w^2.
        """
        exponent, centre = _choose_fine_bins(values)
        # np.fmin puts NaN in the last bin.
        bins = np.fmin(np.floor(np.ldexp(values, -exponent)), FARTHEST).clip(-FARTHEST).astype(np.int64)

        # The table has a place for each bin of a window around the bulk, and then one for each far bin that occurs.
        window_start = int(np.ldexp(centre, -exponent)) - _DENSE_WINDOW // 2
        places = bins - window_start
        outside = np.flatnonzero((places < 0) | (places >= _DENSE_WINDOW))
        far_bins, far_places = np.unique(bins[outside], return_inverse=True)
        places[outside] = _DENSE_WINDOW + far_places
        bin_of_place = np.append(window_start + np.arange(_DENSE_WINDOW), far_bins)

        table = np.zeros((len(enters_view), len(bin_of_place)), complex)
        places += np.multiply(codes, len(bin_of_place), dtype=np.intp)
        np.add.at(table.ravel(), places, weights)
        return self._spread_codes(binning._replace(exponent=exponent), table, bin_of_place, enters_view)

    def _spread_codes(self, binning: Binning, table: Array, bins: Array, enters_view: Array) -> Histograms:
        """Return the sums by bin, view and column, from those by code and bin.

        Args:
            binning: Which histogram this is.
            table: The sums of w + i w^2, of shape (codes, bins).
            bins: The number of each of the table's bins.
            enters_view: Whether each code enters each view, of shape (codes, views).
        """
        cells, matrix = self._incidence_matrix(enters_view)
        # Viewed as real numbers, each sum of weights is followed by the sum of their squares.
        by_cell = (matrix @ table.view(float)).reshape(len(cells), len(bins), 2)
        sums = by_cell.transpose(1, 0, 2)  # (bins, cells, 2)
        views, columns = np.divmod(cells, self._n_columns)
        keys = binning.keys(bins[:, None], views, columns)[..., None] + np.arange(2)

        if binning.exponent is None and sums.size < _MOST_SUMS_WITH_ZEROS:
            # The same keys in each chunk add fastest.
            return Histograms({binning: Products(keys.ravel(), sums.ravel())})
        is_filled = sums != 0
        return Histograms({binning: Products.collect(keys[is_filled], sums[is_filled])})

    def _incidence_matrix(self, enters_view: Array) -> tuple[Array, Array]:
        """Return the cells view * columns + column that any code enters, and the 0-or-1 matrix (cells, codes)."""
        key = enters_view.tobytes()
        if key not in self._incidences:
            incidence = find_incidence(enters_view, self._classified.columns, self._n_columns)
            matrix = np.zeros((len(incidence.cells), len(enters_view)))
            matrix[incidence.position, incidence.code] = 1
            self._incidences[key] = (incidence.cells, matrix)
        return self._incidences[key]


def _choose_fine_bins(values: Array) -> tuple[int, float]:
    """Return the exponent of the bins' width 2^exponent that suits these values, and the centre of their bulk."""
    finite = values[np.isfinite(values)]
    low = high = 0.0
    if len(finite):
        stride = len(finite) // _QUANTILE_SAMPLE + 1
        low, high = np.quantile(finite[::stride], _BULK_QUANTILES)

    magnitude = 1.0
    if low != 0 or high != 0:
        magnitude = max(abs(low), abs(high), _SMALLEST_MAGNITUDE)
    width = magnitude * _FINEST_WIDTH
    if len(finite) >= _FEW_VALUES:
        width = max((high - low) / _FINE_BINS, width)
    return int(np.floor(np.log2(width))), (low + high) / 2


def _find_bins(values: Array, edges: tuple[float, ...]) -> Array:
    """Return each value's bin, counted from 0 for the underflow. NaN is in the overflow."""
    if not _are_even(edges):
        return np.searchsorted(edges, values.astype(float), side="right")
    if values.itemsize == 1:  # there are only 256 possible values, so their bins can be looked up
        possible_values = np.arange(256, dtype=np.uint8).view(values.dtype).astype(float)
        return _find_bins(possible_values, edges).take(values.view(np.uint8))

    bins_per_unit = (len(edges) - 1) / (edges[-1] - edges[0])
    if values.dtype.kind == "f":
        in_overflow = values.dtype.type(edges[-1] + 0.5 / bins_per_unit)
        values = np.fmin(values, in_overflow)  # which replaces NaN too
    positions = np.multiply(values, bins_per_unit, dtype=float)
    positions += 1 + _ON_EDGE - edges[0] * bins_per_unit
    positions.clip(0, len(edges), out=positions)
    return np.asarray(positions.astype(np.intp))


@lru_cache
def _are_even(edges: tuple[float, ...]) -> bool:
    """Return whether the bins have one width, and lie near enough to 0 to be found by arithmetic."""
    widths = np.diff(edges)
    if not np.ptp(widths) < _EQUAL_WIDTHS * widths[0]:
        return False
    farthest_edge = max(abs(edge) for edge in edges)
    return bool(farthest_edge < min(_FARTHEST_EVEN_EDGE_IN_WIDTHS * widths[0], _FARTHEST_EVEN_EDGE))
