"""Taking elements of a collection by their position. One that is not there is marked as missing."""

import numpy as np

from taubr.errors import TaubrError
from taubr.expressions.columns import Array, Column, Layout, Nested


def _lists_of(collection: Column) -> Layout:
    """What a first index runs over."""
    if collection.layout is None:
        raise TaubrError("only a collection can be indexed, and this has one value an event. Drop the [...].")
    return collection.layout.outer if isinstance(collection.layout, Nested) else collection.layout


def _find(counts: Array, starts: Array, chosen: Column) -> tuple[Array, Array]:
    """Whether each index is within its list, and for those that are, the place among all the lists' elements."""
    position = chosen.doubles()
    present = (position >= 0) & (position < counts) & (position == np.floor(position))
    return present, (starts + position)[present].astype(np.intp)


def _find_in_rows(lists: Layout, chosen: Column, layout: Layout | None) -> tuple[Array, Array]:
    counts, starts = (x if layout is None else layout.spread(x) for x in (lists.counts, lists.offsets[:-1]))
    return _find(counts, starts, chosen.onto(layout))


def _where(present: Array, values: Array) -> Array:
    """(present [True, False, True], values [7, 8]) gives [7, 0, 8]."""
    spread = np.zeros(len(present), values.dtype)
    spread[present] = values
    return spread


def _taken(collection: Column, present: Array, found: Array, layout: Layout | None, origin: str) -> Column:
    is_there = present if collection.present is None else _where(present, collection.present[found])
    return Column(_where(present, collection.data[found]), layout, is_there, origin)


def _inner_lists(nested: Nested, chosen: Column, layout: Layout | None) -> tuple[Array, Array, Array]:
    """The length and the start of the list that each index chooses, and whether it is there. If not, it is empty."""
    present, found = _find_in_rows(nested.outer, chosen, layout)
    return _where(present, nested.inner.counts[found]), _where(present, nested.inner.offsets[found]), present


def index(collection: Column, chosen: Column) -> Column:
    """x[i]. Of a list of lists, it is one list."""
    lists = _lists_of(collection)
    if not isinstance(collection.layout, Nested):
        return _taken(collection, *_find_in_rows(lists, chosen, chosen.layout), chosen.layout, chosen.origin)
    if chosen.layout is not None:
        raise TaubrError(
            f"{collection.origin!r} has two dimensions, and is indexed by a collection. Give both indices together, "
            "as in x[i][0]."
        )
    counts, starts, exists = _inner_lists(collection.layout, chosen, None)
    layout = Layout(counts, exists)
    found = layout.spread(starts - layout.offsets[:-1]) + np.arange(layout.size)
    present = None if collection.present is None else collection.present[found]
    return Column(collection.data[found], layout, present, collection.origin)


def index_twice(collection: Column, first: Column, second: Column) -> Column:
    """x[i][j]. One of the indices may be a collection."""
    if not isinstance(collection.layout, Nested):
        return index(index(collection, first), second)
    if first.layout and second.layout:  # ROOT takes every combination of the two, where a reader would pair them
        raise TaubrError(f"both indices of {collection.origin!r} run over a collection. Give one of them as a number.")
    layout, origin = (first.layout, first.origin) if first.layout else (second.layout, second.origin)
    present, found = _find(*_inner_lists(collection.layout, first, layout)[:2], second.onto(layout))
    return _taken(collection, present, found, layout, origin)


def positions(collection: Column) -> Column:
    """The index that the empty brackets of x[][j] stand for."""
    lists = _lists_of(collection)
    return Column(np.arange(lists.size) - lists.spread(lists.offsets[:-1]), lists, None, collection.origin)
