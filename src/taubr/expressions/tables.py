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

OUTSIDE, UNCORRECTED = -1, -2  # in place of a bin's number
_GUIDE_CELLS = 4096


class Bin(NamedTuple):
    place: str  # where the file has it, for messages
    spans: Sequence[tuple[float, float]]  # [low, high) on each axis
    value: float
    uncorrelated: float = 0.0
    correlated: float = 0.0


def exactly(value: float) -> tuple[float, float]:
    """The span that holds this value alone."""
    return value, float(np.nextafter(value, np.inf))


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """The edges of all bins make a grid, with a cell more at each end. Each cell holds the number of its bin.

    So bins may be ragged. With p < 1 at any angle, and p >= 1 split at the angle 2:

    >>> spans = [[(0, 1), (0, 4)], [(1, 5), (0, 2)], [(1, 5), (2, 4)]]
    >>> table = Table.of("t.csv", [Bin("", span, 0.9) for span in spans], [True, True], "error")
    >>> table.grid[1:-1, 1:-1].tolist(), table.bins_at([np.array([0.5, 3, 7]), np.array([3, 3, 3])]).tolist()
    ([[0, 0], [1, 2]], [0, 2, -1])
    """

    file: str
    edges: tuple[Array, ...]
    grid: Array
    values: Array  # (bins,), as are the errors
    uncorrelated: Array
    correlated: Array

    @classmethod
    def of(cls, file: str, bins: Sequence[Bin], is_range: Sequence[bool], outside: str) -> "Table":
        """`is_range` is false for an axis that matches by value, along which no bin is nearer than another."""
        spans = np.array([entry.spans for entry in bins], float)  # (bins, axes, 2)
        edges = tuple(np.unique(axis) for axis in spans.transpose(1, 0, 2))
        if np.prod([len(axis) + 1.0 for axis in edges]) > limits.TABLE_CELLS:
            raise TaubrError(f"{file} has too many different edges. Use fewer axes, or edges that the rows share.")
        grid = np.full([len(axis) + 1 for axis in edges], OUTSIDE, np.int32)
        cells = [np.searchsorted(axis, spans[:, k]) + 1 for k, axis in enumerate(edges)]
        for number, entry in enumerate(bins):
            box = tuple(slice(*axis[number]) for axis in cells)
            if (other := grid[box].max()) >= 0:
                raise TaubrError(
                    f"{file}: {entry.place} overlaps {bins[other].place}. Choose between them with `rows`, or add the "
                    "column in which they differ to `axes`."
                )
            grid[box] = number
        values, *errors = np.array([entry[2:] for entry in bins], float).T
        grid[~np.isfinite(values)[grid]] = OUTSIDE  # a bin without a value is a hole
        if outside == "nearest":
            grid = _filled_from_nearest(grid, is_range)
        elif outside == "one":
            grid[grid == OUTSIDE] = UNCORRECTED
        return cls(file, edges, grid, values, *map(np.nan_to_num, errors))

    @cached_property
    def digest(self) -> str:
        """Of all that affects the counts, which the errors do not."""
        return hashlib.sha256(b"".join(part.tobytes() for part in (*self.edges, self.grid, self.values))).hexdigest()[
            :32
        ]

    def __repr__(self) -> str:
        return f"<Table {self.digest}>"  # which keys the cache

    def bins_at(self, points: Sequence[Array]) -> Array:
        position, is_nan = np.zeros((), np.intp), np.zeros((), bool)
        for edges, values in zip(self.edges, points, strict=True):
            position = position * (len(edges) + 1) + _cells(edges, values)
            is_nan = is_nan | np.isnan(values)
        bins = self.grid.ravel().take(position)
        return (
            np.where(is_nan, UNCORRECTED if (self.grid == UNCORRECTED).any() else OUTSIDE, bins)
            if is_nan.any()
            else bins
        )

    def find(self, where: Column, *axes: Column) -> tuple[Array, None]:
        """An operation of expressions: each candidate's bin."""
        bins, is_corrected = self.bins_at([axis.doubles() for axis in axes]), where.truth()
        return bins if is_corrected.ndim == 0 and is_corrected else np.where(is_corrected, bins, UNCORRECTED), None

    def factor(self, bins: Column) -> tuple[Array, None]:
        """And its factor, which is NaN outside."""
        return np.append(self.values, [1, np.nan]).take(bins.data), None


def _cells(edges: Array, values: Array) -> Array:
    """As np.searchsorted(edges, values, "right"), which is slow on values in no order.

    A fine, even guide gives the cell at the start of each of its steps. A value is then in that cell or the next.
    """
    width = (edges[-1] - edges[0]) / _GUIDE_CELLS
    if values.size < 4 * _GUIDE_CELLS or not 0 < 3 * width < np.diff(edges).min() < np.inf:
        return np.searchsorted(edges, values, "right")
    guide = np.searchsorted(edges, edges[0] + width * (np.arange(_GUIDE_CELLS + 3) - 1.5), "right")
    steps = np.fmin(np.fmax((values - edges[0]) * (1 / width) + 1, 0), _GUIDE_CELLS + 2)
    cells = guide.take(steps.astype(np.intp))
    return np.asarray(cells + (values >= np.append(edges, np.nan).take(cells)))


def _filled_from_nearest(grid: Array, is_range: Sequence[bool]) -> Array:
    from scipy.ndimage import distance_transform_edt

    far = 10.0 * sum(grid.shape)
    steps = [1.0 if ranged else far for ranged in is_range]
    distances, nearest = distance_transform_edt(grid == OUTSIDE, steps, return_indices=True)
    return np.where(distances < far, grid[tuple(nearest)], OUTSIDE)


@dataclass(frozen=True)
class Lookup:
    """What a correction's name stands for in an expression."""

    table: Table
    axes: dict[str, str]
    where: str | None
