"""The values of expressions: flat arrays that know which row each element belongs to."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taubr.errors import TaubrError

Array = NDArray[Any]


class Layout:
    """How many elements of a collection each row holds."""

    def __init__(self, counts: Array, exists: Array | None = None) -> None:
        self.counts = counts
        self.exists = exists  # False where an index pointed at no list

    @cached_property
    def offsets(self) -> Array:
        return np.concatenate([[0], np.cumsum(self.counts, dtype=np.intp)])

    @cached_property
    def width(self) -> int | None:
        """The number of elements a row, if all rows agree."""
        return int(self.counts[0]) if len(self.counts) and self.counts.min() == self.counts.max() else None

    @cached_property
    def rows(self) -> Array:
        """The row of each element."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def size(self) -> int:
        return int(self.counts.sum())

    def spread(self, per_row: Array) -> Array:
        """Each row's value, once for each of its elements."""
        if self.width is None or self.width > 4:
            return per_row.take(self.rows)
        # Strided copies are several times faster than np.repeat for short rows.
        result = np.empty((len(per_row), self.width), per_row.dtype)
        for slot in range(self.width):
            result[:, slot] = per_row
        return result.ravel()

    def matches(self, other: "Layout") -> bool:
        return type(other) is Layout and np.array_equal(self.counts, other.counts)


class Nested(Layout):
    """Lists of lists. As in ROOT, the elements of a row are the numbers of all its lists."""

    def __init__(self, outer: Layout, inner: Layout) -> None:
        super().__init__(np.diff(inner.offsets[outer.offsets]))
        self.outer, self.inner = outer, inner  # the lists of each row, and the numbers of each list

    def matches(self, other: Layout) -> bool:
        return isinstance(other, Nested) and self.outer.matches(other.outer) and self.inner.matches(other.inner)


@dataclass(frozen=True)
class Column:
    """A constant (0-d `data`), one value a row (no `layout`), or one value an element of a collection."""

    data: Array
    layout: Layout | None = None
    present: Array | None = None  # False where an index pointed at nothing
    origin: str = ""  # a branch of the collection, for messages
    stands_for: str = ""  # an absent collection whose length this would have, had Alt$ not stood in for it
    _spread: dict[Layout, "Column"] = field(default_factory=dict, init=False)

    @cached_property
    def widened(self) -> Array:
        return self.data.astype(np.float64, copy=False)

    def onto(self, layout: Layout | None) -> "Column":
        if layout is None or self.layout is not None or self.data.ndim == 0:
            return self
        if layout not in self._spread:
            present = None if self.present is None else layout.spread(self.present)
            self._spread[layout] = Column(layout.spread(self.data), layout, present)
        return self._spread[layout]

    def truth(self) -> Array:
        """NaN and missing elements are false."""
        data = self.data
        if data.dtype.kind != "b":
            data = np.abs(data) > 0 if data.dtype.kind == "f" else data != 0
        return np.asarray(data if self.present is None else data & self.present)

    def doubles(self) -> Array:
        """Missing elements are NaN."""
        return self.widened if self.present is None else np.where(self.present, self.widened, np.nan)


def shared_collection(*columns: Column) -> tuple[Layout | None, str]:
    """The one collection that the columns run over, if any, and a branch of it."""
    layout, origin = None, ""
    for column in columns:
        if column.layout is None or column.layout is layout:
            continue
        if layout is None:
            layout, origin = column.layout, column.origin
        elif not layout.matches(column.layout):
            raise TaubrError(
                f"{origin!r} and {column.origin!r} are collections of different lengths, so their elements cannot be "
                "paired. Index one by the other, as in A[B], or reduce one with any(), all() or sum()."
            )
    return layout, origin


def require_length(column: Column) -> None:
    if column.stands_for:
        raise TaubrError(
            f"Alt$ stands in for the collection {column.stands_for!r}, and nothing here tells how many elements that "
            "would have. Combine it with a branch of the same collection, as in Alt$(Tau_id, 1) * (Tau_pt > 0)."
        )


def event_starts(identifiers: Iterable[Array], rows: int) -> Array:
    """Whether each row begins an event, which is a run of rows with equal identifiers. The first always does."""
    starts: Array = np.arange(rows) == 0
    for values in identifiers:
        if values.ndim:
            starts[1:] |= values[1:] != values[:-1]
    return starts
