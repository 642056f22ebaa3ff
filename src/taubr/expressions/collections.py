"""Operations across an event's elements: reductions and the other candidate."""

from collections.abc import Callable
from functools import partial

import numpy as np

from taubr.errors import TaubrError
from taubr.expressions.columns import Array, Column, Layout, Nested, event_starts
from taubr.expressions.indexing import index, index_twice, positions


def _row_sums(column: Column, values: Array) -> Array:
    if column.layout is None:
        return values.astype(np.float64)
    return np.bincount(column.layout.rows, values, len(column.layout.counts)).astype(np.float64, copy=False)


def _or_else(column: Column, missing: float) -> Array:
    return column.widened if column.present is None else np.where(column.present, column.widened, missing)


def _length(column: Column) -> Column:
    if column.present is None and column.layout is not None:
        return Column(column.layout.counts)
    return Column(_row_sums(column, np.ones_like(column.data, bool) if column.present is None else column.present))


def _size(column: Column) -> Column:
    if isinstance(column.layout, Nested):
        return Column(column.layout.outer.counts)
    return Column(_length(column).data, None, column.layout.exists if column.layout else None)


def _extreme(function: np.ufunc, identity: float, column: Column) -> Column:
    """As in ROOT, a row with no elements gives 0."""
    values = _or_else(column, identity)
    if column.layout is not None:
        filled = column.layout.counts > 0
        reduced = np.zeros(len(filled))
        reduced[filled] = function.reduceat(values, column.layout.offsets[:-1][filled])
        values = reduced
    return Column(np.where(_length(column).data > 0, values, 0.0))


def _other(column: Column, *event_id: Column) -> Column:
    """The value of the other element in events that have two. In the others it is missing."""
    if column.data.ndim == 0:
        return column
    if column.layout is not None:
        events = column.layout
    elif event_id and not any(part.layout for part in event_id):
        starts = event_starts([part.data for part in event_id], len(column.data))
        events = Layout(np.diff(np.flatnonzero(starts), append=len(starts)))
    else:
        raise TaubrError(
            "other() needs a value for each of an event's two candidates, and this has one a row. Use a collection, "
            "the names in `candidates` or `pairs.other`, or rows that `event_id` ties together."
        )
    position, present = np.arange(events.size), column.present
    if events.width == 2:
        position ^= 1
    else:
        is_pair = events.spread(events.counts == 2)
        position = np.where(is_pair, 2 * events.spread(events.offsets[:-1]) + 1 - position, position)
        present = is_pair if present is None else present & is_pair
    return Column(column.data[position], column.layout, None if present is None else present[position], column.origin)


def needs_length(operation: str, column: Column) -> bool:
    """Whether the outcome depends on how many elements there are, if all have the value that this has in their row."""
    if operation in ("sum", "any", "max", "min"):
        return bool(column.truth().any())
    return not column.truth().all() if operation == "all" else operation in ACROSS_ELEMENTS and operation != "each"


REDUCTIONS: dict[str, Callable[..., Column]] = {
    "sum": lambda x: Column(_row_sums(x, _or_else(x, 0.0))),
    "any": lambda x: Column(np.asarray(_row_sums(x, x.truth()) > 0)),
    "all": lambda x: Column(np.asarray(_row_sums(x, ~x.truth()) == 0)),
    "length": _length,
    "len": _size,
    "max": partial(_extreme, np.maximum, -np.inf),
    "min": partial(_extreme, np.minimum, np.inf),
}
ACROSS_ELEMENTS: dict[str, Callable[..., Column]] = {
    **REDUCTIONS,
    "index": index,
    "index_twice": index_twice,
    "positions": positions,
    "each": lambda x: x,
    "other": _other,
}
