"""The values of expressions: flat arrays that know which row each element belongs to.

A row is an entry of a tree, and a collection is a branch with a list in each row. The collection [[10, 30], [], [5]] is
held as the flat array [10, 30, 5], with a `Layout` whose counts are [2, 0, 1]:

>>> layout = Layout(np.array([2, 0, 1]))
>>> layout.offsets.tolist(), layout.rows.tolist()
([0, 2, 2, 3], [0, 0, 2])
>>> layout.spread(np.array([7, 8, 9])).tolist()
[7, 7, 9]
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taubr.errors import TaubrError

Array = NDArray[Any]

# For rows of up to this many elements, one strided copy for each is several times faster than np.repeat.
# The limit bears on speed alone.
_WIDEST_STRIDED_COPY = 4


class Layout:
    """How the elements of a collection are divided among the rows. Layouts hash by identity.

    Attributes:
        counts: The number of elements in each row, shape (rows,).
        exists: For a list that was taken from a list of lists, False where the index pointed at no list, shape (rows,).
            Such a row has no elements. None for any other collection.
    """

    def __init__(self, counts: Array, exists: Array | None = None) -> None:
        self.counts = counts
        self.exists = exists

    @cached_property
    def offsets(self) -> Array:
        """The position of each row's first element, and lastly the number of elements, shape (rows + 1,)."""
        return np.concatenate([[0], np.cumsum(self.counts, dtype=np.intp)])

    @cached_property
    def width(self) -> int | None:
        """The number of elements in a row, or None if the rows differ or there are none."""
        if len(self.counts) > 0 and self.counts.min() == self.counts.max():
            return int(self.counts[0])
        return None

    @cached_property
    def rows(self) -> Array:
        """The row of each element, shape (elements,)."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def size(self) -> int:
        """The number of elements in all rows together."""
        return int(self.counts.sum())

    def spread(self, per_row: Array) -> Array:
        """Return each row's value once for each of its elements, so that shape (rows,) becomes (elements,)."""
        if self.width is None or self.width > _WIDEST_STRIDED_COPY:
            return per_row.take(self.rows)
        per_element = np.empty((len(per_row), self.width), per_row.dtype)
        for slot in range(self.width):
            per_element[:, slot] = per_row
        return per_element.ravel()

    def matches(self, other: "Layout") -> bool:
        """Return whether the elements of the two collections can be paired one to one."""
        return type(other) is Layout and np.array_equal(self.counts, other.counts)


class Nested(Layout):
    """The layout of a list of lists. As in ROOT, the elements of a row are the numbers of all its lists.

    Attributes:
        outer: How the lists are divided among the rows.
        inner: How the numbers are divided among the lists.
    """

    def __init__(self, outer: Layout, inner: Layout) -> None:
        row_offsets = inner.offsets[outer.offsets]
        super().__init__(np.diff(row_offsets))
        self.outer = outer
        self.inner = inner

    def matches(self, other: Layout) -> bool:
        """Return whether the other is a list of lists too, with the same lengths at both levels."""
        return isinstance(other, Nested) and self.outer.matches(other.outer) and self.inner.matches(other.inner)


@dataclass(frozen=True)
class Column:
    """The value of an expression in a chunk of rows.

    Attributes:
        data: The values. The shape is () for a constant, (rows,) for one value a row, and (elements,) for a collection.
        layout: How a collection's elements are divided among the rows. None for the other two cases.
        present: False where a value is missing, because an index pointed at nothing. `data` means nothing there.
            None if all values are present.
        origin: The name of a branch of the collection, for messages.
        stands_for: The name of an absent collection that Alt$ stood in for, or "". The column has one value a row,
            where it would have had one for each element of that collection, whose length is unknown.
    """

    data: Array
    layout: Layout | None = None
    present: Array | None = None
    origin: str = ""
    stands_for: str = ""
    _spread_cache: dict[Layout, "Column"] = field(default_factory=dict, init=False)

    @cached_property
    def widened(self) -> Array:
        """The data in double precision, whether present or not."""
        return self.data.astype(np.float64, copy=False)

    def onto(self, layout: Layout | None) -> "Column":
        """Return a column of one value a row with that value repeated for each element of `layout`.

        A constant or a collection is returned as it is, and so is any column if there is no layout.
        """
        if layout is None or self.layout is not None or self.data.ndim == 0:
            return self
        if layout not in self._spread_cache:
            present = None if self.present is None else layout.spread(self.present)
            self._spread_cache[layout] = Column(layout.spread(self.data), layout, present)
        return self._spread_cache[layout]

    def truth(self) -> Array:
        """Return the values as a condition. Zero, NaN and missing values are false."""
        if self.data.dtype.kind == "b":
            is_true = self.data
        elif self.data.dtype.kind == "f":
            is_true = np.abs(self.data) > 0  # `!= 0` would be true for NaN
        else:
            is_true = self.data != 0
        if self.present is not None:
            is_true = is_true & self.present
        return np.asarray(is_true)

    def doubles(self, missing: float = np.nan) -> Array:
        """Return the values in double precision, with NaN or another number in place of the missing ones."""
        if self.present is None:
            return self.widened
        return np.where(self.present, self.widened, missing)


def shared_collection(*columns: Column) -> tuple[Layout | None, str]:
    """Return the layout of the collection that the columns run over, and the name of one of its branches.

    If none of the columns is a collection, this is (None, "").

    Raises:
        TaubrError: If two of the columns are collections of different lengths.
    """
    layout = None
    origin = ""
    for column in columns:
        if column.layout is None or column.layout is layout:
            continue
        if layout is None:
            layout = column.layout
            origin = column.origin
        elif not layout.matches(column.layout):
            raise TaubrError(
                f"{origin!r} and {column.origin!r} are collections of different lengths, so their elements cannot be "
                "paired. Index one by the other, as in A[B], or reduce one with any(), all() or sum()."
            )
    return layout, origin


def require_length(column: Column) -> None:
    """Refuse a column that stands for an absent collection, and so has no known number of elements."""
    if column.stands_for:
        raise TaubrError(
            f"Alt$ stands in for the collection {column.stands_for!r}, and nothing here tells how many elements that "
            "would have. Combine it with a branch of the same collection, as in Alt$(Tau_id, 1) * (Tau_pt > 0)."
        )


def event_starts(identifiers: Iterable[Array], rows: int) -> Array:
    """Return whether each row begins an event, which is a run of rows with equal identifiers. The first always does.

    >>> event_starts([np.array([5, 5, 6, 5])], 4).tolist()
    [True, False, True, True]

    Args:
        identifiers: The values of `event_id`, such as the run and the event number. Each has shape (rows,), or is a
            constant, which divides nothing.
        rows: The number of rows.
    """
    is_start: Array = np.arange(rows) == 0
    for values in identifiers:
        if values.ndim > 0:
            is_start[1:] |= values[1:] != values[:-1]
    return is_start
