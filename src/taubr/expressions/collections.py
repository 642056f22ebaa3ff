"""Operations across the elements of an event: the reductions, such as sum(), and other().

A reduction gives one value a row. It takes a column that is no collection as having a single element in each row.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from taubr.errors import TaubrError
from taubr.expressions.columns import Array, Column, Layout, Nested, event_starts
from taubr.expressions.indexing import each, index, index_twice, positions


def _row_sums(values: Array, layout: Layout | None) -> Array:
    """Return the sum over each row's elements in double precision, so that shape (elements,) becomes (rows,)."""
    if layout is None:
        return values.astype(np.float64)
    sums = np.bincount(layout.rows, weights=values, minlength=len(layout.counts))
    return sums.astype(np.float64, copy=False)


def _sum(column: Column) -> Column:
    """Return the sum of the elements that are present."""
    return Column(_row_sums(column.doubles(missing=0.0), column.layout))


def _any(column: Column) -> Column:
    """Return whether a row has an element that is true."""
    true_counts = _row_sums(column.truth(), column.layout)
    return Column(np.asarray(true_counts > 0))


def _all(column: Column) -> Column:
    """Return whether a row has no element that is false or missing. An empty row passes."""
    false_counts = _row_sums(~column.truth(), column.layout)
    return Column(np.asarray(false_counts == 0))


def _length(column: Column) -> Column:
    """Return Length$, the number of elements that are present. In a list of lists it counts the numbers."""
    if column.present is not None:
        return Column(_row_sums(column.present, column.layout))
    if column.layout is not None:
        return Column(column.layout.counts)
    return Column(np.ones_like(column.data, np.float64))


def _size(column: Column) -> Column:
    """Return len() or size(), which counts the lists of a list of lists. The size of a missing list is missing."""
    if isinstance(column.layout, Nested):
        return Column(column.layout.outer.counts)
    list_exists = None if column.layout is None else column.layout.exists
    return Column(_length(column).data, present=list_exists)


def _extreme(function: np.ufunc, identity: float, column: Column) -> Column:
    """Return the largest or the smallest element of each row. As in ROOT, a row with no elements gives 0.

    Args:
        function: np.maximum or np.minimum.
        identity: The infinity that never wins, which takes the place of missing elements.
        column: The values.
    """
    values = column.doubles(missing=identity)
    if column.layout is not None:
        # reduceat gives an empty row the next row's first element, so such rows are left out.
        has_elements = column.layout.counts > 0
        extremes = np.zeros(len(has_elements))
        extremes[has_elements] = function.reduceat(values, column.layout.offsets[:-1][has_elements])
        values = extremes
    has_present_elements = _length(column).data > 0
    return Column(np.where(has_present_elements, values, 0.0))


def _other(column: Column, *event_id: Column) -> Column:
    """Return other(x): the value of the event's other candidate. It is missing unless the event has exactly two.

    Args:
        column: x, as a collection of the candidates, or with one candidate a row.
        event_id: With one candidate a row, the values that tie an event's rows together.
    """
    if column.data.ndim == 0:
        return column
    events = _event_layout(column, event_id)
    partner = np.arange(events.size)  # (candidates,), to become the position of each one's partner
    present = column.present
    if events.width == 2:
        partner ^= 1  # swaps 0 with 1, 2 with 3, and so on
    else:
        # The positions of a pair are start and start + 1, so each is their sum less the other.
        is_pair = events.spread(events.counts == 2)
        partner = np.where(is_pair, 2 * events.spread(events.offsets[:-1]) + 1 - partner, partner)
        present = is_pair if present is None else present & is_pair
    if present is not None:
        present = present[partner]
    return Column(column.data[partner], layout=column.layout, present=present, origin=column.origin)


def _event_layout(column: Column, event_id: tuple[Column, ...]) -> Layout:
    """Return how a column's values are divided among events: by its own rows if it is a collection, or by event_id."""
    if column.layout is not None:
        return column.layout
    if not event_id or any(identifier.layout is not None for identifier in event_id):
        raise TaubrError(
            "other() needs a value for each of an event's two candidates, and this has one a row. Use a collection, "
            "the names in `candidates` or `pairs.other`, or rows that `event_id` ties together."
        )
    row_count = len(column.data)
    is_start = event_starts([identifier.data for identifier in event_id], row_count)
    return Layout(np.diff(np.flatnonzero(is_start), append=row_count))


def needs_length(operation: str, column: Column) -> bool:
    """Return whether an operation's outcome depends on the unknown length of an absent collection.

    For example, sum(Alt$(x, 0)) is 0 however many elements x would have had, but sum(Alt$(x, 1)) is their number.

    Args:
        operation: The name of the operation.
        column: Its first operand, with the one value that all the elements of each row would have.
    """
    if operation in ("sum", "any", "max", "min"):
        return bool(column.truth().any())
    if operation == "all":
        return not column.truth().all()
    return operation in ACROSS_ELEMENTS and operation != "each"


REDUCTIONS: dict[str, Callable[..., Column]] = {
    "sum": _sum,
    "any": _any,
    "all": _all,
    "length": _length,
    "len": _size,
    "max": partial(_extreme, np.maximum, -np.inf),
    "min": partial(_extreme, np.minimum, np.inf),
}

# The operations that take their operands as they are. All others work element by element, on aligned operands.
ACROSS_ELEMENTS: dict[str, Callable[..., Column]] = {
    **REDUCTIONS,
    "index": index,
    "index_twice": index_twice,
    "positions": positions,
    "each": each,
    "other": _other,
}
