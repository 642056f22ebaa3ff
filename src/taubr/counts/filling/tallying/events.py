"""Which rows of a chunk belong to one event. Events are independent, and the candidates of one event are not."""

from collections.abc import Iterable

import numpy as np

from taubr.counts.filling.compiling.terms import Term
from taubr.counts.filling.tallying.items import Items
from taubr.expressions.columns import Array, event_starts
from taubr.expressions.evaluation import Evaluation

# Which items share an event: either each item's event number, or the number of items that every event has. The second
# form needs no array, and lets the sums over pairs of items use strides.
Grouping = Array | int

# The number of events in which repeated identifiers are sought. It is a judgement, which bounds the memory used.
_SAMPLED_EVENTS = 50_000


class Events:
    """The events of one chunk. Each row is one, unless `event_id` ties adjacent rows together.

    Attributes:
        kept_rows: In a closure test, whether each row is in the half that is counted. Otherwise None.
    """

    def __init__(self, event_id: list[Term], evaluation: Evaluation, half: tuple[int, int] | None) -> None:
        """`half` is for closure tests: which half of the events to keep, 0 or 1, and the seed of the split."""
        self._event_of_row: Array | None = None  # None where each row is an event
        self._has_two_rows_each = False
        self.kept_rows: Array | None = None

        if event_id:
            is_start = find_event_starts(event_id, evaluation)
            if not is_start.all():
                self._event_of_row = np.cumsum(is_start) - 1
                alternates = is_start[::2].all() and not is_start[1::2].any()
                self._has_two_rows_each = len(is_start) % 2 == 0 and bool(alternates)

        if half is not None:
            kept_half, seed = half
            # The coin is tossed on the event's first entry, so that its rows stay together however the file is cut.
            if self._event_of_row is None:
                first_row = np.arange(len(evaluation.entries))
            else:
                first_row = np.flatnonzero(is_start)[self._event_of_row]
            self.kept_rows = _toss_coins(first_row + evaluation.entries.start, seed) == kept_half

    def numbers(self, items: Items) -> Array:
        """Return the event of each item, counted from the start of the chunk."""
        if self._event_of_row is None:
            return items.rows
        return self._event_of_row[items.rows]

    def grouping(self, items: Items) -> Grouping:
        """Return the number of items in an event, if that is always the same, and otherwise each item's event."""
        if self._has_two_rows_each and items.layout is None:
            return 2
        items_per_row = 1 if items.layout is None else items.layout.width
        if items_per_row and self._event_of_row is None:
            return items_per_row
        return self.numbers(items)


def event_numbers(grouping: Grouping, n_items: int) -> Array:
    """Return the event of each item, from either form of a grouping."""
    if isinstance(grouping, int):
        return np.arange(n_items) // grouping
    return grouping


def find_event_starts(event_id: list[Term], evaluation: Evaluation) -> Array:
    """Return whether each row begins an event."""
    rows = Items.one_a_row(evaluation)
    identifiers = (rows.evaluate(term, evaluation).data for term in event_id)
    return event_starts(identifiers, rows.size)


def has_scattered_rows(event_id: list[Term], evaluations: Iterable[Evaluation]) -> bool:
    """Return whether two runs of rows that are not adjacent have the same identifiers.

    Each run's identifiers are hashed, and only the smallest hashes are kept. That is a random sample of the events,
    which has all the runs of each event in it.

    Args:
        event_id: The terms that identify an event.
        evaluations: The chunks of a tree. None of them may split a run of rows.
    """
    smallest = np.zeros(0, np.uint64)
    for evaluation in evaluations:
        hashes = _hash_identifiers(event_id, evaluation)
        if len(smallest) == _SAMPLED_EVENTS:
            hashes = hashes[hashes <= smallest[-1]]
        smallest = np.sort(np.append(smallest, hashes))[:_SAMPLED_EVENTS]
        if (smallest[1:] == smallest[:-1]).any():
            return True
    return False


def _hash_identifiers(event_id: list[Term], evaluation: Evaluation) -> Array:
    """Return a 64-bit hash for each run of rows with equal identifiers."""
    is_start = find_event_starts(event_id, evaluation)
    rows = Items.one_a_row(evaluation)
    hashes = np.zeros(is_start.sum(), np.uint64)
    for term in event_id:
        values = rows.spread(term.evaluate(evaluation).data)[is_start]
        is_float = values.dtype.kind == "f"
        bits = values.astype(np.float64).view(np.uint64) if is_float else values.astype(np.uint64)
        hashes = _mix_bits(hashes + bits)
    return hashes


def _toss_coins(entries: Array, seed: int) -> Array:
    """Return 0 or 1 for each entry number, with no pattern that the order of a file could share."""
    offset = np.uint64(seed * 2**40 % 2**64)  # beyond any entry number, so that two seeds share no tosses
    hashes = _mix_bits(entries.astype(np.uint64) + offset)
    return hashes >> np.uint64(63)


def _mix_bits(numbers: Array) -> Array:
    """Return 64-bit numbers with their bits mixed. The constants are those of the SplitMix64 generator."""
    mixed = numbers * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return mixed
