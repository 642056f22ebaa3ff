"""The sum over events of a_e b_e^T within each column, for two vectors a_e and b_e that are given item by item.

An item adds its weight, times the row of a table that its code selects, to its event's vector. So as in
`outer_products`, no vector need be made:

    sum_e a_e b_e^T = table_a.T @ W @ table_b        W[c, d] = sum of w w' over items of one event and one column

where the first item has the code c and the second the code d. Which items pair up depends on the codes alone. It is
worked out once, and then serves for all the variations of the weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from taubr.counts.filling.tallying.codes import Classified, renumber
from taubr.counts.filling.tallying.events import Grouping, event_numbers
from taubr.counts.overlaps import Sparse, sparse_matrix
from taubr.counts.products import Products
from taubr.expressions.columns import Array


class _Pairs(NamedTuple):
    """The pairs of two distinct items that have the same event and column.

    Attributes:
        first: The position of each pair's first item. This and the next two have the shape (pairs,).
        second: That of its second item.
        kinds: Which of the following pairs of codes it has.
        first_codes: The first code of each kind of pair.
        second_codes: The second code of each kind.
    """

    first: Array
    second: Array
    kinds: Array
    first_codes: Array
    second_codes: Array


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
        """Return the pairs of one of these items and a different one of `other`, in the same event and column."""
        if other in self._known_pairs:
            return self._known_pairs[other]
        if len(other.codes) < len(self.codes):  # it is faster to start from the fewer items
            second, first, kinds, second_codes, first_codes = other.pairs_with(self)
            return _Pairs(first, second, kinds, first_codes, second_codes)
        self._known_pairs[other] = self._number_pairs(other, *self._find_pairs(other))
        return self._known_pairs[other]

    def _find_pairs(self, other: "CodedItems") -> tuple[Array, Array]:
        """Return the positions of the pairs' items. Each meets the first of its event, then the second, and so on."""
        firsts = [np.zeros(0, np.intp)]
        seconds = [np.zeros(0, np.intp)]
        if other is self and isinstance(self.grouping, int) and self.grouping == 1:
            return firsts[0], seconds[0]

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
            is_pair = self._item_columns[first] == other._item_columns[second]
            if other is self:
                is_pair &= first != second
            chosen = np.flatnonzero(is_pair)
            firsts.append(first[chosen])
            seconds.append(second[chosen])

            places = places + 1
            has_more = places < stops[first]
            if not has_more.all():
                remaining = np.flatnonzero(has_more)
                first = first[remaining]
                places = places[remaining]
        return np.concatenate(firsts), np.concatenate(seconds)

    def _number_pairs(self, other: "CodedItems", first: Array, second: Array) -> _Pairs:
        """Return these pairs with a number for each pair of codes that occurs."""
        first_codes = self.indices[first]
        second_codes = other.indices[second]
        # The first code tells the column, so the second need only be told from the others of that column.
        n_places = int(other._places_in_column.max(initial=0)) + 1
        code_pairs = first_codes * n_places + other._places_in_column[second_codes]
        occurring, kinds = renumber(code_pairs, len(self.columns) * n_places)
        second_code_of_kind = np.zeros(len(occurring), np.intp)
        second_code_of_kind[kinds] = second_codes
        return _Pairs(first, second, kinds, occurring // n_places, second_code_of_kind)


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
    def _table_entries(self) -> tuple[Array, Array, Array]:
        """The code, the row and the value of each element of the terms' tables that is not 0."""
        table = np.vstack([term.rows for term in self._terms])
        codes, rows = np.divmod(np.flatnonzero(table), self._n_rows)
        return codes, rows, table[codes, rows].astype(float)

    @cached_property
    def _cells_by_code(self) -> Sparse:
        """What each code adds to each row of each column, of shape (columns * rows, codes)."""
        codes, rows, values = self._table_entries
        columns = np.concatenate([term.items.columns for term in self._terms])
        shape = (self._n_columns * self._n_rows, len(columns))
        return sparse_matrix(columns[codes] * self._n_rows + rows, codes, values, shape)

    @cached_property
    def _codes_by_row(self) -> Sparse:
        """What each code adds to each row of its own column, of shape (codes, rows)."""
        return sparse_matrix(*self._table_entries, shape=(self._first_codes[-1], self._n_rows))

    def products_with(self, other: "EventVectors") -> Products:
        """Return sum_e a_e b_e^T within each column, with a from these vectors and b from the others.

        The keys are those of `ChangeProducts`, so the product with itself has only the upper triangles.
        """
        entries = []
        for term, offset in zip(self._terms, self._first_codes, strict=False):
            for other_term, other_offset in zip(other._terms, other._first_codes, strict=False):
                for codes, other_codes, sums in _sum_by_code_pair(term, other_term):
                    entries.append((codes + offset, other_codes + other_offset, sums))
        if not entries:
            return Products.none()
        codes, other_codes, sums = map(np.concatenate, zip(*entries, strict=True))
        by_code_pair = sparse_matrix(codes, other_codes, sums, (self._first_codes[-1], other._first_codes[-1]))

        products = self._cells_by_code @ (by_code_pair @ other._codes_by_row)  # (columns * rows, rows)
        products.sort_indices()
        cells = np.repeat(np.arange(products.shape[0]), np.diff(products.indptr))
        is_kept = products.data != 0
        if other is self:
            is_kept &= cells % self._n_rows <= products.indices
        keys = cells * self._n_rows + products.indices
        return Products(keys[is_kept], products.data[is_kept])


def _sum_by_code_pair(first: WeightedItems, second: WeightedItems) -> list[tuple[Array, Array, Array]]:
    """Return the entries of W for two sets of items, in pieces of (first codes, second codes, sums of w w')."""
    items = first.items
    is_same_items = second.items is items
    every_code = np.arange(len(items.columns))

    if is_same_items and items.two_a_row is not None and len(first.weights) == len(second.weights) < len(items.codes):
        by_code, by_code_pair = items.two_a_row.sum_by_code(first.weights * second.weights)
        assert by_code_pair is not None
        in_either_order = (by_code_pair + by_code_pair.T) * (items.columns[:, None] == items.columns)
        codes, other_codes = np.nonzero(in_either_order)
        return [(every_code, every_code, by_code), (codes, other_codes, in_either_order[codes, other_codes])]

    pairs = items.pairs_with(second.items)
    products = first.each_weight[pairs.first] * second.each_weight[pairs.second]
    entries = [(pairs.first_codes, pairs.second_codes, np.bincount(pairs.kinds, products, len(pairs.first_codes)))]
    if is_same_items:  # each also pairs with itself
        by_code = np.bincount(items.indices, first.each_weight * second.each_weight, len(every_code))
        entries.append((every_code, every_code, by_code))
    return entries
