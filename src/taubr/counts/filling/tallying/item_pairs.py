"""The sum over events of a_e b_e^T within each column, for two vectors a_e and b_e that are given item by item.

An item adds its weight, times the row of a table that its code selects, to its event's vector. So as in
`outer_products`, no vector need be made:

    sum_e a_e b_e^T = table_a.T @ W @ table_b        W[c, d] = sum of w w' over items of one event and one column

where the first item has the code c and the second the code d. Which items pair up depends on the codes alone. It is
worked out once, and then serves for all the variations of the weights.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from taubr.counts.filling.tallying.codes import Classified, renumber
from taubr.counts.filling.tallying.events import Grouping, event_numbers
from taubr.counts.overlaps import Sparse, sparse_matrix
from taubr.counts.products import Products, dense_from_entries
from taubr.expressions.columns import Array

# Up to this many codes, dense matrices are faster than sparse ones. It is a judgement, and only rounding depends on it.
_MOST_DENSE_CODES = 500


class _Pairs(NamedTuple):
    """The pairs of items that have the same event and column, in runs that each have one pair of codes.

    Attributes:
        first: The position of each pair's first item, of shape (pairs,).
        second: That of its second item, which may be the same one.
        starts: The first pair of each run, of shape (runs,).
        first_codes: Each run's first code.
        second_codes: Each run's second code.
    """

    first: Array
    second: Array
    starts: Array
    first_codes: Array
    second_codes: Array


class _Entries(NamedTuple):
    """Some entries of W. Those at the same place add up."""

    first_codes: Array
    second_codes: Array
    sums: Array


@dataclass(frozen=True, eq=False)
class CodedItems:
    """Items, each with its event and its code.

    Attributes:
        codes: Each item's code, of shape (items,).
        grouping: Which items share an event. The events may come in any order.
        columns: Each code's column in the tally, of shape (codes,).
        n_events: A number above that of any event in the chunk.
        two_a_row: The same items, if each row is one event of two candidates, which may then share one weight.
    """

    codes: Array
    grouping: Grouping
    columns: Array
    n_events: int
    two_a_row: Classified | None = None
    _known_pairs: "WeakKeyDictionary[CodedItems, _Pairs]" = field(default_factory=WeakKeyDictionary)

    @cached_property
    def indices(self) -> Array:
        """The codes in the type that np.bincount needs."""
        return self.codes.astype(np.intp, copy=False)

    @cached_property
    def events(self) -> Array:
        """Each item's event."""
        return event_numbers(self.grouping, len(self.codes))

    def events_of(self, positions: Array) -> Array:
        """Return the events of some of the items."""
        return positions // self.grouping if isinstance(self.grouping, int) else self.grouping[positions]

    @cached_property
    def _item_columns(self) -> Array:
        """Each item's column."""
        return self.columns.astype(np.int16).take(self.indices)

    @cached_property
    def _places_in_column(self) -> Array:
        """For each code, how many earlier codes have the same column."""
        order = np.argsort(self.columns, kind="stable")
        ordered_columns = self.columns[order]
        places = np.empty(len(order), np.intp)
        places[order] = np.arange(len(order)) - np.searchsorted(ordered_columns, ordered_columns)
        return places

    @cached_property
    def _order_of_events(self) -> Array | None:
        """The positions of the items in the order of their events, or None if they are in that order."""
        if isinstance(self.grouping, int) or (self.events[1:] >= self.events[:-1]).all():
            return None
        return np.argsort(self.events, kind="stable")

    @cached_property
    def _event_starts(self) -> Array:
        """For each event, and one more, how many items the events before it have."""
        starts = np.zeros(self.n_events + 1, np.intp)
        np.cumsum(np.bincount(self.events, minlength=self.n_events), out=starts[1:])
        return starts

    def pairs_with(self, other: "CodedItems") -> _Pairs:
        """Return the pairs of one of these items and one of `other`, in the same event and column."""
        if other in self._known_pairs:
            return self._known_pairs[other]
        if len(other.codes) < len(self.codes):  # it is faster to start from the fewer items
            second, first, starts, second_codes, first_codes = other.pairs_with(self)
            return _Pairs(first, second, starts, first_codes, second_codes)
        self._known_pairs[other] = self._sort_pairs(other, *self._find_pairs(other))
        return self._known_pairs[other]

    def _find_pairs(self, other: "CodedItems") -> tuple[Array, Array]:
        """Return the positions of the pairs' items. Each meets the first of its event, then the second, and so on."""
        if other is self and isinstance(self.grouping, int) and self.grouping == 1:
            return self.events, self.events

        firsts = [np.zeros(0, np.intp)]
        seconds = [np.zeros(0, np.intp)]
        if isinstance(other.grouping, int):
            places = self.events * other.grouping
            stops = places + other.grouping
        else:
            places = other._event_starts[self.events]
            stops = other._event_starts[1:][self.events]
        first = np.flatnonzero(places < stops)
        places = places[first]
        while len(first):
            second = places if other._order_of_events is None else other._order_of_events[places]
            chosen = np.flatnonzero(self._item_columns[first] == other._item_columns[second])
            firsts.append(first[chosen])
            seconds.append(second[chosen])

            places = places + 1
            has_more = places < stops[first]
            if not has_more.all():
                remaining = np.flatnonzero(has_more)
                first = first[remaining]
                places = places[remaining]
        return np.concatenate(firsts), np.concatenate(seconds)

    def _sort_pairs(self, other: "CodedItems", first: Array, second: Array) -> _Pairs:
        """Return these pairs in the order of their codes."""
        # The first code tells the column, so the second need only be told from the others of that column.
        n_places = int(other._places_in_column.max(initial=0)) + 1
        code_pairs = self.indices[first] * n_places + other._places_in_column[other.indices[second]]
        if len(self.columns) * n_places > 2**16:
            _, code_pairs = renumber(code_pairs, len(self.columns) * n_places)
        if code_pairs.max(initial=0) < 2**16:  # numpy sorts such numbers in linear time
            code_pairs = code_pairs.astype(np.uint16)
        order = np.argsort(code_pairs, kind="stable")
        sorted_pairs = code_pairs[order]
        is_start = np.ones(len(order), bool)
        is_start[1:] = sorted_pairs[1:] != sorted_pairs[:-1]
        starts = np.flatnonzero(is_start)
        sorted_first = first[order]
        sorted_second = sorted_first if second is first else second[order]
        first_codes = self.indices[sorted_first[starts]]
        return _Pairs(sorted_first, sorted_second, starts, first_codes, other.indices[sorted_second[starts]])


@dataclass(frozen=True, eq=False)
class WeightedItems:
    """Items of which each adds weight * rows[code] to its event's vector, in its code's column.

    Attributes:
        items: The items.
        weights: One weight an item, or one for each two.
        rows: What each code adds to each row for a weight of 1, which is -1, 0 or 1. Shape (codes, rows).
    """

    items: CodedItems
    weights: Array
    rows: Array

    @cached_property
    def each_weight(self) -> Array:
        """One weight an item."""
        return one_weight_each(self.weights, len(self.items.codes))

    @cached_property
    def first_weights(self) -> Array:
        """The weight of the first item of each pair that the items make among themselves."""
        return self.each_weight.take(self.items.pairs_with(self.items).first)

    @cached_property
    def second_weights(self) -> Array:
        """The weight of the second item of each such pair."""
        pairs = self.items.pairs_with(self.items)
        return self.first_weights if pairs.first is pairs.second else self.each_weight.take(pairs.second)


def one_weight_each(weights: Array, n_items: int) -> Array:
    """Return one weight an item, where two may have shared one."""
    return weights if len(weights) == n_items else np.repeat(weights, 2)


class EventVectors:
    """A vector for each of a chunk's events: the sum of what some sets of items add.

    Args:
        terms: The sets of items.
        shape: That of the tally, (rows, columns).
    """

    def __init__(self, terms: Sequence[WeightedItems], shape: tuple[int, int]) -> None:
        self._terms = terms
        self._n_rows, self._n_columns = shape
        # The codes of all terms are numbered one after the other.
        self._first_codes = np.cumsum([0, *(len(term.rows) for term in terms)])

    @cached_property
    def _table(self) -> Array:
        """What each code adds to each row of its own column, of shape (codes, rows)."""
        return np.vstack([term.rows for term in self._terms])

    @cached_property
    def _columns(self) -> Array:
        """Each code's column."""
        return np.concatenate([term.items.columns for term in self._terms])

    @cached_property
    def _table_entries(self) -> tuple[Array, Array, Array]:
        """The code, the row and the value of each element of the table that is not 0."""
        codes, rows = np.divmod(np.flatnonzero(self._table != 0), self._n_rows)
        return codes, rows, self._table[codes, rows].astype(float)

    def _cells_by_code(self, build: Callable[..., Sparse]) -> Sparse:
        """Return what each code adds to each row of each column, as a matrix of shape (columns * rows, codes)."""
        codes, rows, values = self._table_entries
        shape = (self._n_columns * self._n_rows, len(self._columns))
        return build(self._columns[codes] * self._n_rows + rows, codes, values, shape)

    @cached_property
    def _dense_cells(self) -> Array:
        """`_cells_by_code` as a dense matrix."""
        return np.asarray(self._cells_by_code(dense_from_entries))

    @cached_property
    def _sparse_cells(self) -> Sparse:
        """`_cells_by_code` as a sparse matrix."""
        return self._cells_by_code(sparse_matrix)

    @cached_property
    def _sparse_table(self) -> Sparse:
        """The table as a sparse matrix."""
        return sparse_matrix(*self._table_entries, shape=self._table.shape)

    @property
    def _is_small(self) -> bool:
        """Whether the codes and the cells are few enough for dense matrices."""
        return max(len(self._columns), self._n_columns * self._n_rows) <= _MOST_DENSE_CODES

    def products_with(self, other: "EventVectors") -> Products:
        """Return sum_e a_e b_e^T within each column, with a from these vectors and b from the others.

        The keys are those of `ChangeProducts`, so the product with itself has only the upper triangles.
        """
        pieces = []
        for term, offset in zip(self._terms, self._first_codes, strict=False):
            for other_term, other_offset in zip(other._terms, other._first_codes, strict=False):
                codes, other_codes, sums = _sum_by_code_pair(term, other_term)
                pieces.append((codes + offset, other_codes + other_offset, sums))
        if not pieces:
            return Products.none()
        entries = _Entries(*map(np.concatenate, zip(*pieces, strict=True)))
        shape = (len(self._columns), len(other._columns))

        if self._is_small and other._is_small:
            products = self._dense_cells @ (dense_from_entries(*entries, shape) @ other._table.astype(float))
            keys = np.flatnonzero(products)
            values = products.take(keys)
        else:
            products = self._sparse_cells @ (sparse_matrix(*entries, shape) @ other._sparse_table)
            products = products.tocsc().tocsr()  # which is the fastest way to sort its elements
            cells = np.repeat(np.arange(products.shape[0]), np.diff(products.indptr))
            keys = cells * self._n_rows + products.indices
            values = products.data
        if other is not self:
            return Products(keys, values)
        cells, right = np.divmod(keys, self._n_rows)
        is_upper = cells % self._n_rows <= right
        return Products(keys[is_upper], values[is_upper])


def _sum_by_code_pair(first: WeightedItems, second: WeightedItems) -> _Entries:
    """Return the entries of W for two sets of items."""
    items = first.items
    is_same_items = second.items is items
    if is_same_items and items.two_a_row is not None and len(first.weights) == len(second.weights) < len(items.codes):
        by_code, by_code_pair = items.two_a_row.sum_by_code(first.weights * second.weights)
        assert by_code_pair is not None
        # Two candidates of one column count in both orders, and each also pairs with itself.
        sums = (by_code_pair + by_code_pair.T) * (items.columns[:, None] == items.columns) + np.diag(by_code)
        codes, other_codes = np.nonzero(sums)
        return _Entries(codes, other_codes, sums[codes, other_codes])

    pairs = items.pairs_with(second.items)
    if is_same_items:
        products = first.first_weights * second.second_weights
    else:
        products = first.each_weight[pairs.first] * second.each_weight[pairs.second]
    return _Entries(pairs.first_codes, pairs.second_codes, np.add.reduceat(products, pairs.starts))
