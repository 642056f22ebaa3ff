"""The sum over events of outer products, from histograms of pairs of codes.

An event adds x = sum_c w_c incidence[code_c] to the flattened tally, over its candidates c. Here `incidence`, of shape
(codes, cells), is 1 where a code enters a cell. So no x need ever be made:

    sum_e x x^T = incidence.T @ pairs @ incidence        pairs[a, b] = sum of w_c w_d over c, d of one event

`pairs` has the shape (codes, codes), and takes the c of code a and the d of code b. An event of weight 2 with the
codes A and B adds 4 to each of pairs[A, A], pairs[A, B], pairs[B, A] and pairs[B, B]. If both enter N_j, its variance
gains 16, where two independent candidates would give 8.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from taubr.counts.products import Products
from taubr.expressions.columns import Array

_MOST_DENSE_CODES = 320
_MOST_DENSE_SLOTS = 12


@dataclass(frozen=True)
class Group:
    """Weighted items in the order of their events. An item adds its weight to the cells that its code stands for."""

    codes: Array
    weights: Array  # one an item, or one for each two
    squares: Array  # for each code, the sum of the squared weights
    columns: Array  # for each code, the tally's column
    rows: Array  # for each code, which of the tally's rows it enters
    events: Array | int  # each item's event, or the number of items that every event has
    by_pair: Array | None = None  # of rows of two items and one weight: its square, summed by their two codes

    def item_weights(self) -> Array:
        return self.weights if len(self.weights) == len(self.codes) else np.repeat(self.weights, 2)

    def slot_weights(self, slot: int, width: int) -> Array:
        return self.weights[slot::width] if len(self.weights) == len(self.codes) else self.weights

    @property
    def live(self) -> Array:
        """For each code, whether it enters any cell."""
        return np.asarray(self.rows.any(axis=1))


def _events(group: Group) -> Array:
    return np.arange(len(group.codes)) // group.events if isinstance(group.events, int) else group.events


def candidates_per_event(groups: Sequence[Group]) -> Array:
    return np.bincount(np.concatenate([_events(group)[group.live[group.codes]] for group in groups]))


def event_products(groups: Sequence[Group], columns: int) -> Products:
    # Codes that stand for the same cells become one, which keeps the histogram of pairs small.
    # Those that have no weight here stand for none.
    meanings = np.vstack([np.column_stack([group.rows, group.columns]).astype(np.uint16) for group in groups])
    meanings[np.concatenate([group.squares for group in groups]) == 0] = 0
    _, first, shared = np.unique(
        meanings.view(f"V{2 * meanings.shape[1]}").ravel(), return_index=True, return_inverse=True
    )
    renumbering = np.split(shared, np.cumsum([len(group.columns) for group in groups])[:-1])
    code, row = np.nonzero(meanings[first, :-1])
    cells, position = np.unique(row * columns + meanings[first, -1][code], return_inverse=True)
    if not len(cells):
        return Products.none()

    pairs = _pair_histogram(groups, renumbering, len(first)) if len(first) <= _MOST_DENSE_CODES else None
    if pairs is not None:
        incidence = np.zeros((len(first), len(cells)))
        incidence[code, position] = 1
        square = incidence.T @ pairs @ incidence
        left, right = np.divmod(np.flatnonzero(np.triu(square != 0)), len(cells))
        values = square[left, right]
    else:
        from scipy.sparse import csr_array, triu

        incidence = csr_array((np.ones(len(code)), (code, position)), shape=(len(first), len(cells)))
        events, codes, weights = _merged(groups, renumbering)
        by_event = csr_array((weights, (events, codes)), shape=(int(events.max(initial=0)) + 1, len(first)))
        sparse = triu(incidence.T @ (by_event.T @ by_event) @ incidence, format="csr").sorted_indices().tocoo()
        left, right, values = sparse.row, sparse.col, sparse.data
    return Products(cells[left].astype(np.int64) * (meanings.shape[1] - 1) * columns + cells[right], values)


def _merged(groups: Sequence[Group], renumbering: Sequence[Array]) -> tuple[Array, Array, Array]:
    """The events, codes and weights of the items that enter any cell, in the order of the events."""
    parts = []
    for group, numbers in zip(groups, renumbering, strict=True):
        kept = slice(None) if group.live.all() else np.flatnonzero(group.live[group.codes])
        parts.append((_events(group)[kept], numbers.take(group.codes[kept]), group.item_weights()[kept]))
    if len(parts) == 1:
        return parts[0]
    events, codes, weights = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    order = np.argsort(events, kind="stable")
    return events[order], codes[order], weights[order]


def _pair_histogram(groups: Sequence[Group], renumbering: Sequence[Array], size: int) -> Array | None:
    """Over all ordered pairs of an event's items, the sum of the weights' products by the pair of codes.

    None if events hold so many items that listing the pairs would be slow.
    """
    widths = [group.events for group in groups if isinstance(group.events, int)]
    pairs = np.zeros((size, size))
    if widths == [2] and len(groups) == 1 and groups[0].by_pair is not None:
        pairs = _merged_codes(groups[0].by_pair.ravel(), renumbering[0], renumbering[0], size)
    elif len(widths) == len(groups) and sum(widths) <= _MOST_DENSE_SLOTS:
        slots = [
            (group.codes[slot::width], group.slot_weights(slot, width), numbers)
            for group, numbers, width in zip(groups, renumbering, widths, strict=True)
            for slot in range(width)
        ]
        for (a, a_weights, a_numbers), (b, b_weights, b_numbers) in combinations(slots, 2):
            keys = np.multiply(a, len(b_numbers), dtype=np.intp)
            keys += b
            found = np.bincount(keys, a_weights * b_weights, len(a_numbers) * len(b_numbers))
            pairs += _merged_codes(found, a_numbers, b_numbers, size)
    else:
        events, codes, weights = _merged(groups, renumbering)
        if (events[_MOST_DENSE_SLOTS:] == events[:-_MOST_DENSE_SLOTS]).any():
            return None
        for left, right in _pairs_in_events(events):
            pairs += np.bincount(codes[left] * size + codes[right], weights[left] * weights[right], size**2).reshape(
                size, size
            )
    squares = np.bincount(np.concatenate(renumbering), np.concatenate([group.squares for group in groups]), size)
    return pairs + pairs.T + np.diag(squares)


def _merged_codes(by_pair: Array, first: Array, second: Array, size: int) -> Array:
    """A flat histogram of pairs of codes, under the new numbers of the first and of the second."""
    return np.bincount((first[:, None] * size + second).ravel(), by_pair, size**2).reshape(size, size)


def _pairs_in_events(events: Array) -> Iterator[tuple[Array, Array]]:
    """The positions of the pairs of items of one event that lie 1, 2, 3... apart."""
    continues = np.append(events[1:] == events[:-1], False)
    left, distance = np.flatnonzero(continues), 1
    while len(left):
        right = left + distance
        yield left, right
        left, distance = left[continues[right]], distance + 1
