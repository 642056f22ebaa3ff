"""Taking elements of a collection by their index. An index that points at nothing gives a missing value.

An index counts within one list, and a flat position counts through the elements of all the lists. In the collection
[[10, 30], [], [5]], the index 0 points at the flat positions 0 and 2, and in the second row at nothing:

>>> pt = Column(np.array([10, 30, 5]), Layout(np.array([2, 0, 1])))
>>> index(pt, Column(np.array(0))).doubles().tolist()
[10.0, nan, 5.0]
"""

from typing import NamedTuple

import numpy as np

from taubr.errors import TaubrError
from taubr.expressions.columns import Array, Column, Layout, Nested


class _Targets(NamedTuple):
    """What some indices point at.

    Attributes:
        is_valid: Whether each index is within its list, shape (indices,).
        flat_positions: Where the valid ones point, shape (valid indices,).
    """

    is_valid: Array
    flat_positions: Array

    def take(self, values: Array) -> Array:
        """Return the value that each index points at, and 0 or False for an invalid one, shape (indices,)."""
        taken = np.zeros(len(self.is_valid), values.dtype)
        taken[self.is_valid] = values[self.flat_positions]
        return taken


def index(collection: Column, indices: Column) -> Column:
    """Return x[i], which has the shape of i if that is a collection, and otherwise one value a row.

    Of a list of lists, x[i] is one list a row, and so a collection itself.
    """
    if isinstance(collection.layout, Nested):
        return _take_inner_list(collection, collection.layout, indices)
    targets = _locate_in_rows(_outer_layout(collection), indices, indices.layout)
    return _take_elements(collection, targets, layout=indices.layout, origin=indices.origin)


def index_twice(collection: Column, first: Column, second: Column) -> Column:
    """Return x[i][j]. One of the indices may be a collection, and the result then has its shape."""
    nested = collection.layout
    if not isinstance(nested, Nested):
        return index(index(collection, first), second)
    if first.layout is not None and second.layout is not None:
        # ROOT takes every combination of the two, where a reader would pair them.
        raise TaubrError(f"both indices of {collection.origin!r} run over a collection. Give one of them as a number.")
    shaping_index = second if first.layout is None else first
    layout = shaping_index.layout

    # A list that is not there gets the length 0, so no second index is valid in it.
    lists = _locate_in_rows(nested.outer, first, layout)
    targets = _locate(
        lengths=lists.take(nested.inner.counts),
        starts=lists.take(nested.inner.offsets),
        indices=second.onto(layout),
    )
    return _take_elements(collection, targets, layout=layout, origin=shaping_index.origin)


def each(collection: Column) -> Column:
    """Return x[], which is ROOT's way to say all of x."""
    return collection


def positions(collection: Column) -> Column:
    """Return the index that the empty brackets of x[][j] stand for, which is 0, 1, 2 and so on in each row."""
    outer = _outer_layout(collection)
    indices = np.arange(outer.size) - outer.spread(outer.offsets[:-1])
    return Column(indices, layout=outer, origin=collection.origin)


def _outer_layout(collection: Column) -> Layout:
    """Return the layout of what a first index runs over: the lists of a list of lists, and otherwise the elements."""
    if collection.layout is None:
        raise TaubrError("only a collection can be indexed, and this has one value an event. Drop the [...].")
    if isinstance(collection.layout, Nested):
        return collection.layout.outer
    return collection.layout


def _locate(lengths: Array, starts: Array, indices: Column) -> _Targets:
    """Return what each index points at. One that is negative, too large, fractional or missing is invalid.

    Args:
        lengths: The length of the list that each index points into, shape (indices,).
        starts: The flat position at which that list starts, shape (indices,).
        indices: The indices, or one constant for all.
    """
    values = indices.doubles()
    is_valid = (values >= 0) & (values < lengths) & (values == np.floor(values))
    flat_positions = (starts + values)[is_valid].astype(np.intp)
    return _Targets(is_valid, flat_positions)


def _locate_in_rows(indexed: Layout, indices: Column, result_layout: Layout | None) -> _Targets:
    """Return what each index points at in its own row.

    Args:
        indexed: The layout of what is indexed.
        indices: The indices.
        result_layout: The collection for whose every element a target is wanted, or None for one target a row.
    """
    lengths = indexed.counts
    starts = indexed.offsets[:-1]
    if result_layout is not None:
        lengths = result_layout.spread(lengths)
        starts = result_layout.spread(starts)
    return _locate(lengths, starts, indices.onto(result_layout))


def _take_elements(collection: Column, targets: _Targets, layout: Layout | None, origin: str) -> Column:
    """Return the elements at the targets. One is missing if its index is invalid, or if it was missing already."""
    present = targets.is_valid if collection.present is None else targets.take(collection.present)
    return Column(targets.take(collection.data), layout=layout, present=present, origin=origin)


def _take_inner_list(collection: Column, nested: Nested, indices: Column) -> Column:
    """Return x[i] of a list of lists. Where there is no such list, the row is empty."""
    if indices.layout is not None:
        raise TaubrError(
            f"{collection.origin!r} has two dimensions, and is indexed by a collection. Give both indices together, "
            "as in x[i][0]."
        )
    lists = _locate_in_rows(nested.outer, indices, result_layout=None)
    layout = Layout(lists.take(nested.inner.counts), exists=lists.is_valid)

    # How far each list lies ahead, in the old flat array, of its place in the new one.
    displacements = lists.take(nested.inner.offsets) - layout.offsets[:-1]  # (rows,)
    flat_positions = layout.spread(displacements) + np.arange(layout.size)  # (elements,)
    present = None if collection.present is None else collection.present[flat_positions]
    return Column(collection.data[flat_positions], layout=layout, present=present, origin=collection.origin)
