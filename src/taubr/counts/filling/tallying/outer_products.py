"""The covariance of a tally's sums: the sum over events of outer products, from histograms of pairs of codes.

An event adds x = sum_c w_c incidence[code_c] to the flattened tally, over its candidates c. Here `incidence`, of shape
(codes, cells), is 1 where a code enters a cell. So no x need ever be made:

    sum_e x x^T = incidence.T @ W @ incidence        W[a, b] = sum of w_c w_d over c, d of one event

W has the shape (codes, codes), and takes the c of code a and the d of code b. An event of weight 2 with the
codes A and B adds 4 to each of W[A, A], W[A, B], W[B, A] and W[B, B]. If both enter N_j, its variance
gains 16, where two independent candidates would give 8.

The sum runs over *items*, which are more general than candidates. A candidate with a scale factor is two items, as it
enters n_ij with one weight and N_j with another, and a generated decay is an item too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from taubr.counts.filling.tallying.codes import Incidence, find_incidence
from taubr.counts.filling.tallying.events import Grouping, event_numbers
from taubr.counts.products import Products
from taubr.expressions.columns import Array

# Beyond either of these, sparse matrices are used. Both are judgements of speed, and only rounding depends on them.
_MOST_DENSE_CODES = 320  # the histogram of pairs has the square of this many bins
_MOST_DENSE_ITEMS = 12  # in one event, whose pairs grow as the square of this


@dataclass(frozen=True)
class Contribution:
    """Weighted items, in the order of their events. An item adds its weight to the cells that its code stands for.

    Attributes:
        codes: Each item's code, of shape (items,).
        weights: One weight an item, or one for each two items.
        grouping: Which items share an event.
        columns: Each code's column in the tally, of shape (codes,).
        rows: Whether each code enters each row of the tally, of shape (codes, rows).
        squares: The sum of the squared weights of each code's items, of shape (codes,).
        squares_by_code_pair: Where two items share each weight, its square summed by their two codes, of shape
            (codes, codes).
    """

    codes: Array
    weights: Array
    grouping: Grouping
    columns: Array
    rows: Array
    squares: Array
    squares_by_code_pair: Array | None = None

    @property
    def has_one_weight_each(self) -> bool:
        """Whether each item has a weight of its own, and does not share one with the next."""
        return len(self.weights) == len(self.codes)


class _SharedCodes(NamedTuple):
    """One set of codes for the items of all contributions.

    Attributes:
        translations: For each contribution, the shared code of each of its codes.
        rows: Whether each shared code enters each row of the tally, of shape (shared codes, rows).
        columns: Each shared code's column, of shape (shared codes,).
    """

    translations: list[Array]
    rows: Array
    columns: Array

    @property
    def size(self) -> int:
        """The number of shared codes."""
        return len(self.columns)


class _MergedItems(NamedTuple):
    """The event, the shared code and the weight of each item, in the order of the events."""

    events: Array
    codes: Array
    weights: Array


class _Slot(NamedTuple):
    """The first item of every event, or the second, and so on.

    Attributes:
        codes: The item's code in each event, of shape (events,).
        weights: Its weight, of shape (events,).
        translation: The shared code of each of those codes.
    """

    codes: Array
    weights: Array
    translation: Array


def sum_outer_products(contributions: Sequence[Contribution], n_columns: int) -> Products:
    """Return sum_e x_e x_e^T, where x_e is all that event e adds to the flattened tally.

    Args:
        contributions: Everything that was added to the tally from one chunk.
        n_columns: The number of the tally's columns.
    """
    shared = _share_codes(contributions)
    incidence = find_incidence(shared.rows, shared.columns, n_columns)
    if len(incidence.cells) == 0:
        return Products.none()

    pairs = _histogram_pairs(contributions, shared)
    if pairs is None:
        left, right, values = _sparse_upper_triangle(_merge_items(contributions, shared), incidence, shared.size)
    else:
        left, right, values = _dense_upper_triangle(pairs, incidence)

    n_cells = shared.rows.shape[1] * n_columns
    keys = incidence.cells[left].astype(np.int64) * n_cells + incidence.cells[right]
    return Products(keys, values)


def _share_codes(contributions: Sequence[Contribution]) -> _SharedCodes:
    """Return one code for all the codes that stand for the same cells, which keeps the histogram of pairs small."""
    tables = [np.column_stack([each.rows, each.columns]).astype(np.uint16) for each in contributions]
    meanings = np.vstack(tables)  # (all codes, rows + 1), with the column last
    # A code that has no weight in this chunk may as well stand for no cell.
    squares = np.concatenate([each.squares for each in contributions])
    meanings[squares == 0] = 0

    # Each meaning is viewed as one string of bytes, which np.unique sorts faster than the rows of a matrix.
    as_bytes = meanings.view(f"V{meanings.itemsize * meanings.shape[1]}").ravel()
    _, first_occurrence, shared_code = np.unique(as_bytes, return_index=True, return_inverse=True)
    ends = np.cumsum([len(each.columns) for each in contributions])
    return _SharedCodes(
        translations=np.split(shared_code, ends[:-1]),
        rows=meanings[first_occurrence, :-1],
        columns=meanings[first_occurrence, -1],
    )


def _dense_upper_triangle(pairs: Array, incidence: Incidence) -> tuple[Array, Array, Array]:
    """Return the rows, the columns and the values of the non-zero upper triangle of incidence.T @ pairs @ incidence."""
    n_cells = len(incidence.cells)
    matrix = np.zeros((len(pairs), n_cells))  # (codes, cells)
    matrix[incidence.code, incidence.position] = 1
    covariance = matrix.T @ pairs @ matrix
    left, right = np.divmod(np.flatnonzero(np.triu(covariance != 0)), n_cells)
    return left, right, covariance[left, right]


def _sparse_upper_triangle(items: _MergedItems, incidence: Incidence, n_codes: int) -> tuple[Array, Array, Array]:
    """Return the same as `_dense_upper_triangle`, with pairs = W.T @ W, where W[event, code] is a sum of weights."""
    from scipy.sparse import csr_array, triu

    ones = np.ones(len(incidence.code))
    matrix = csr_array((ones, (incidence.code, incidence.position)), shape=(n_codes, len(incidence.cells)))
    n_events = int(items.events.max(initial=0)) + 1
    weight_by_event = csr_array((items.weights, (items.events, items.codes)), shape=(n_events, n_codes))
    covariance = matrix.T @ (weight_by_event.T @ weight_by_event) @ matrix
    triangle = triu(covariance, format="csr").sorted_indices().tocoo()
    return triangle.row, triangle.col, triangle.data


def _histogram_pairs(contributions: Sequence[Contribution], shared: _SharedCodes) -> Array | None:
    """Return pairs[a, b]: the sum of w_c w_d over all items c and d of one event that have the codes a and b.

    Returns:
        An array of shape (shared codes, shared codes), or None if the codes, or the items in an event, are so many
        that sparse matrices are faster.
    """
    if shared.size > _MOST_DENSE_CODES:
        return None
    distinct_pairs = _histogram_distinct_pairs(contributions, shared)
    if distinct_pairs is None:
        return None
    # Two distinct items count in both orders, and each item also pairs with itself.
    squares = np.concatenate([each.squares for each in contributions])
    shared_squares = np.bincount(np.concatenate(shared.translations), squares, shared.size)
    return np.asarray(distinct_pairs + distinct_pairs.T + np.diag(shared_squares))


def _histogram_distinct_pairs(contributions: Sequence[Contribution], shared: _SharedCodes) -> Array | None:
    """Return the part of `_histogram_pairs` in which c comes before d, by the fastest way that the layout allows."""
    widths = [each.grouping for each in contributions if isinstance(each.grouping, int)]
    are_events_alike = len(widths) == len(contributions)

    # Two taus an event that share one weight: the histogram was made when the squares were summed.
    squares_by_code_pair = contributions[0].squares_by_code_pair
    if are_events_alike and widths == [2] and squares_by_code_pair is not None:
        translation = shared.translations[0]
        return _translate_pairs(squares_by_code_pair.ravel(), translation, translation, shared.size)

    if are_events_alike and sum(widths) <= _MOST_DENSE_ITEMS:
        return _histogram_slot_pairs(_split_into_slots(contributions, shared, widths), shared.size)
    return _histogram_ragged_pairs(_merge_items(contributions, shared), shared.size)


def _split_into_slots(contributions: Sequence[Contribution], shared: _SharedCodes, widths: list[int]) -> list[_Slot]:
    """Return a slot for each of an event's items, where `widths` has each contribution's items an event."""
    slots = []
    for contribution, translation, width in zip(contributions, shared.translations, widths, strict=True):
        for place in range(width):
            weights = contribution.weights
            if contribution.has_one_weight_each:
                weights = weights[place::width]
            slots.append(_Slot(contribution.codes[place::width], weights, translation))
    return slots


def _histogram_slot_pairs(slots: list[_Slot], n_codes: int) -> Array:
    """Return the histogram of distinct pairs for events that all have the same items, in one pass for each pair."""
    pairs = np.zeros((n_codes, n_codes))
    for first, second in combinations(slots, 2):
        code_pairs = np.multiply(first.codes, len(second.translation), dtype=np.intp)
        code_pairs += second.codes
        n_code_pairs = len(first.translation) * len(second.translation)
        histogram = np.bincount(code_pairs, first.weights * second.weights, n_code_pairs)
        pairs += _translate_pairs(histogram, first.translation, second.translation, n_codes)
    return pairs


def _translate_pairs(histogram: Array, first_translation: Array, second_translation: Array, n_codes: int) -> Array:
    """Return a flattened histogram of pairs of codes as a matrix over the shared codes."""
    shared_pairs = first_translation[:, None] * n_codes + second_translation
    return np.bincount(shared_pairs.ravel(), histogram, n_codes**2).reshape(n_codes, n_codes)


def _histogram_ragged_pairs(items: _MergedItems, n_codes: int) -> Array | None:
    """Return the histogram of distinct pairs for events of any size, or None if one of them has too many items."""
    events, codes, weights = items
    has_large_event = (events[_MOST_DENSE_ITEMS:] == events[:-_MOST_DENSE_ITEMS]).any()
    if has_large_event:
        return None
    pairs = np.zeros((n_codes, n_codes))
    for first, second in _pairs_in_events(events):
        histogram = np.bincount(codes[first] * n_codes + codes[second], weights[first] * weights[second], n_codes**2)
        pairs += histogram.reshape(n_codes, n_codes)
    return pairs


def _pairs_in_events(events: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the positions of the pairs of items of one event that lie 1 apart, then of those 2 apart, and so on.

    >>> [(first.tolist(), second.tolist()) for first, second in _pairs_in_events(np.array([0, 0, 0, 1, 2, 2]))]
    [([0, 1, 4], [1, 2, 5]), ([0], [2])]
    """
    event_continues = np.append(events[1:] == events[:-1], False)
    first = np.flatnonzero(event_continues)
    distance = 1
    while len(first):
        second = first + distance
        yield first, second
        first = first[event_continues[second]]
        distance += 1


def _merge_items(contributions: Sequence[Contribution], shared: _SharedCodes) -> _MergedItems:
    """Return the items of all contributions that enter any cell, in the order of their events."""
    pieces = [
        _entering_items(contribution, translation)
        for contribution, translation in zip(contributions, shared.translations, strict=True)
    ]
    if len(pieces) == 1:
        return pieces[0]
    events = np.concatenate([piece.events for piece in pieces])
    codes = np.concatenate([piece.codes for piece in pieces])
    weights = np.concatenate([piece.weights for piece in pieces])
    order = np.argsort(events, kind="stable")
    return _MergedItems(events[order], codes[order], weights[order])


def _entering_items(contribution: Contribution, translation: Array) -> _MergedItems:
    """Return the items of one contribution that enter any cell, with their shared codes."""
    code_enters = np.asarray(contribution.rows.any(axis=1))
    kept: slice | Array = slice(None)  # which copies nothing
    if not code_enters.all():
        kept = np.flatnonzero(code_enters[contribution.codes])

    events = event_numbers(contribution.grouping, len(contribution.codes))[kept]
    codes = translation.take(contribution.codes[kept])
    weights = contribution.weights if contribution.has_one_weight_each else np.repeat(contribution.weights, 2)
    return _MergedItems(events, codes, weights[kept])
