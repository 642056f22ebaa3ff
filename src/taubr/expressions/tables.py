"""Tables of correction factors, and looking candidates up in them."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from taubr import limits
from taubr.errors import TaubrError
from taubr.expressions.columns import Array, Column

# What takes the place of a bin's number. `Table.factors_in_bins` relies on these two values.
OUTSIDE = -1  # in no bin, so the factor is NaN
UNCORRECTED = -2  # the factor is 1

# The number of even steps into which `_find_cells` divides an axis. It is a judgement, and bears on speed alone.
_GUIDE_STEPS = 4096


class Bin(NamedTuple):
    """One bin of a table, as a file gives it.

    Attributes:
        place: Where the file has it, for messages.
        spans: The interval [low, high) that it covers on each axis.
        value: The factor. If this is not finite, the bin is a hole in the table.
        uncorrelated: The factor's error that is independent from bin to bin.
        correlated: Its error that moves all bins together.
    """

    place: str
    spans: Sequence[tuple[float, float]]
    value: float
    uncorrelated: float = 0.0
    correlated: float = 0.0


def single_value_span(value: float) -> tuple[float, float]:
    """Return the span [low, high) that holds this value alone."""
    return value, float(np.nextafter(value, np.inf))


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A table of correction factors, with any number of axes.

    The edges of all bins make a grid of cells, and each cell holds the number of the bin that covers it. So the bins
    may be ragged. Here p < 1 is one bin at any angle, and p >= 1 is split at the angle 2:

    >>> spans = [[(0, 1), (0, 4)], [(1, 5), (0, 2)], [(1, 5), (2, 4)]]
    >>> table = Table.from_bins("t.csv", [Bin("", span, 0.9) for span in spans], [True, True], "error")
    >>> table.grid[1:-1, 1:-1].tolist()
    [[0, 0], [1, 2]]
    >>> table.bins_at([np.array([0.5, 3, 7]), np.array([3, 3, 3])]).tolist()
    [0, 2, -1]

    Attributes:
        file: The file that it was read from, for messages.
        edges: For each axis, the distinct edges of all the bins, in ascending order.
        grid: The bin of each cell, or `OUTSIDE` or `UNCORRECTED`. Each axis has a cell below its first edge and one
            above its last, and so one more cell than edges.
        values: The factors, shape (bins,).
        uncorrelated: Their errors that are independent from bin to bin, shape (bins,).
        correlated: Their errors that move all bins together, shape (bins,).
    """

    file: str
    edges: tuple[Array, ...]
    grid: Array
    values: Array
    uncorrelated: Array
    correlated: Array

    @classmethod
    def from_bins(cls, file: str, bins: Sequence[Bin], is_range: Sequence[bool], outside: str) -> "Table":
        """Build a table from its bins.

        Args:
            file: The file that they were read from, for messages.
            bins: The bins, which are numbered in this order.
            is_range: For each axis, False if it matches by value, such as a charge. Along such an axis no bin is
                nearer than another.
            outside: What a candidate in no bin gets: "error", the "nearest" bin, or the factor "one".

        Raises:
            TaubrError: If two bins overlap, or the grid would be too large.
        """
        edges, grid = _build_grid(file, bins)
        values = np.array([entry.value for entry in bins], float)
        uncorrelated = np.array([entry.uncorrelated for entry in bins], float)
        correlated = np.array([entry.correlated for entry in bins], float)

        is_hole = ~np.isfinite(values)  # (bins,)
        grid[is_hole[grid]] = OUTSIDE
        if outside == "nearest":
            grid = _fill_from_nearest(grid, is_range)
        elif outside == "one":
            grid[grid == OUTSIDE] = UNCORRECTED
        return cls(
            file=file,
            edges=edges,
            grid=grid,
            values=values,
            uncorrelated=np.nan_to_num(uncorrelated),
            correlated=np.nan_to_num(correlated),
        )

    @cached_property
    def digest(self) -> str:
        """A hash of all that affects the counts, which the errors do not."""
        hashed = hashlib.sha256()
        for array in (*self.edges, self.grid, self.values):
            hashed.update(array.tobytes())
        return hashed.hexdigest()[:32]

    def __repr__(self) -> str:
        # This text is part of the cache's key.
        return f"<Table {self.digest}>"

    def bins_at(self, points: Sequence[Array]) -> Array:
        """Return the bin of each point, or `OUTSIDE` or `UNCORRECTED`. A point with a NaN is in no bin, and near none.

        Args:
            points: For each axis, the points' coordinates, of shape (points,), or one constant for all.
        """
        flat_cells = np.zeros((), np.intp)  # positions in the flattened grid
        has_nan = np.zeros((), bool)
        for edges, coordinates in zip(self.edges, points, strict=True):
            flat_cells = flat_cells * (len(edges) + 1) + _find_cells(edges, coordinates)
            has_nan = has_nan | np.isnan(coordinates)
        bins = self.grid.ravel().take(flat_cells)
        if not has_nan.any():
            return bins
        outside_is_one = (self.grid == UNCORRECTED).any()
        return np.where(has_nan, UNCORRECTED if outside_is_one else OUTSIDE, bins)

    def find_bins(self, where: Column, *axes: Column) -> tuple[Array, None]:
        """Carry out the step "bin": return each candidate's bin, or `UNCORRECTED` if it fails `where`.

        As in any elementwise operation, the None that comes with the values says that none of them is missing.
        """
        bins = self.bins_at([axis.doubles() for axis in axes])
        is_corrected = where.truth()
        if is_corrected.ndim == 0 and is_corrected:
            return bins, None
        return np.where(is_corrected, bins, UNCORRECTED), None

    def factors_in_bins(self, bins: Column) -> tuple[Array, None]:
        """Carry out the step "correction": return each candidate's factor, which is NaN outside the table."""
        # As indices, UNCORRECTED and OUTSIDE count from the end, and so take the two values that are appended.
        factors = np.append(self.values, [1, np.nan])
        return factors.take(bins.data), None


@dataclass(frozen=True)
class Lookup:
    """What a correction's name stands for in an expression.

    Attributes:
        table: The factors.
        axes: For each of the table's axes, in order, the expression of a candidate's coordinate.
        where: The condition for a candidate to be corrected, or None if all are.
    """

    table: Table
    axes: dict[str, str]
    where: str | None


def _build_grid(file: str, bins: Sequence[Bin]) -> tuple[tuple[Array, ...], Array]:
    """Return the edges along each axis, and the grid with each cell's bin, or `OUTSIDE` where there is none."""
    spans = np.array([entry.spans for entry in bins], float).transpose(1, 0, 2)  # (axes, bins, 2)
    edges = tuple(np.unique(axis_spans) for axis_spans in spans)
    shape = [len(axis_edges) + 1 for axis_edges in edges]
    if np.prod(shape, dtype=float) > limits.TABLE_CELLS:
        raise TaubrError(f"{file} has too many different edges. Use fewer axes, or edges that the rows share.")

    # For each axis, every bin's first cell and the one after its last, shape (bins, 2). Cell k + 1 starts at edge k.
    cell_ranges = []
    for axis_edges, axis_spans in zip(edges, spans, strict=True):
        cell_ranges.append(np.searchsorted(axis_edges, axis_spans) + 1)

    grid = np.full(shape, OUTSIDE, np.int32)
    for number, entry in enumerate(bins):
        cells = tuple(slice(*axis_ranges[number]) for axis_ranges in cell_ranges)
        earlier_bin = grid[cells].max()
        if earlier_bin != OUTSIDE:
            raise TaubrError(
                f"{file}: {entry.place} overlaps {bins[earlier_bin].place}. Choose between them with `rows`, or add "
                "the column in which they differ to `axes`."
            )
        grid[cells] = number
    return edges, grid


def _fill_from_nearest(grid: Array, is_range: Sequence[bool]) -> Array:
    """Return the grid with each cell that is in no bin given the nearest bin, as measured in cells.

    A cell stays outside if it could reach a bin only by moving along an axis that matches by value.
    """
    from scipy.ndimage import distance_transform_edt

    # One step along such an axis is made longer than any distance within the other axes.
    out_of_reach = 10.0 * sum(grid.shape)
    step_lengths = [1.0 if axis_is_range else out_of_reach for axis_is_range in is_range]
    distances, nearest_cells = distance_transform_edt(grid == OUTSIDE, sampling=step_lengths, return_indices=True)
    return np.where(distances < out_of_reach, grid[tuple(nearest_cells)], OUTSIDE)


def _find_cells(edges: Array, values: Array) -> Array:
    """Return each value's cell along one axis, which is the number of edges at or below it.

    That is np.searchsorted(edges, values, "right"), which is slow on values in no order. So the axis is divided into
    fine, even steps, among which a value's place is a multiplication away. A guide lists the cell at the start of each
    step. The steps are much finer than the cells, so the value is in that cell or the next, and one comparison decides.

    Args:
        edges: The edges in ascending order, shape (edges,).
        values: The coordinates, of shape (points,) or a constant. The cell of a NaN means nothing.
    """
    step_width = (edges[-1] - edges[0]) / _GUIDE_STEPS
    is_worth_a_guide = values.size >= 4 * _GUIDE_STEPS
    if not is_worth_a_guide or not 0 < 3 * step_width < np.diff(edges).min() < np.inf:
        return np.searchsorted(edges, values, "right")

    # Step k starts at edges[0] + (k - 1) * step_width, so step 0 takes all that is below the axis. The guide looks
    # half a step lower still, in case rounding puts a value into the step above its own.
    last_step = _GUIDE_STEPS + 2
    guide_points = edges[0] + step_width * (np.arange(last_step + 1) - 1.5)
    guide = np.searchsorted(edges, guide_points, "right")

    # Unlike np.clip, fmax and fmin also turn NaN into a valid step.
    steps = np.fmax((values - edges[0]) * (1 / step_width) + 1, 0)
    steps = np.fmin(steps, last_step)
    cells = guide.take(steps.astype(np.intp))
    upper_edges = np.append(edges, np.nan)  # of each cell; no value is >= NaN, so none leaves the last
    return np.asarray(cells + (values >= upper_edges.take(cells)))
