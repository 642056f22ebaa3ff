"""Which rows of a chunk belong to one event."""

from collections.abc import Iterable

import numpy as np

from taubr.counts.filling.items import Items
from taubr.counts.filling.terms import Term
from taubr.expressions.columns import Array, event_starts
from taubr.expressions.evaluation import Evaluation

_SAMPLED_EVENTS = 50_000


def starts_of(event_id: list[Term], evaluation: Evaluation) -> Array:
    """Whether each row begins an event."""
    rows = Items(evaluation.entries, None)
    return event_starts((rows.align(term, term.of(evaluation)).data for term in event_id), rows.size)


class Events:
    """`half` is for closure tests: which half of the events to keep, and the seed of the split."""

    def __init__(self, event_id: list[Term], evaluation: Evaluation, half: tuple[int, int] | None) -> None:
        self._of_row: Array | None = None  # None where each row is an event
        self._has_two_rows = False
        self.kept_rows: Array | None = None
        if event_id and not (starts := starts_of(event_id, evaluation)).all():
            self._of_row = np.cumsum(starts) - 1
            self._has_two_rows = len(starts) % 2 == 0 and bool(starts[::2].all() and not starts[1::2].any())
        if half:
            first = np.arange(len(evaluation.entries)) if self._of_row is None else np.flatnonzero(starts)[self._of_row]
            self.kept_rows = _coin(first + evaluation.entries.start, half[1]) == half[0]

    def numbers(self, items: Items) -> Array:
        """Each item's event."""
        return items.rows if self._of_row is None else self._of_row[items.rows]

    def grouping(self, items: Items) -> Array | int:
        """As `numbers`; or the number of items in an event, if that is always the same."""
        if self._has_two_rows and items.layout is None:
            return 2
        width = 1 if items.layout is None else items.layout.width
        return width if width and self._of_row is None else self.numbers(items)


def has_scattered_rows(event_id: list[Term], evaluations: Iterable[Evaluation]) -> bool:
    """Whether two runs of rows have the same identifiers. The evaluations hold whole runs.

    Only the smallest hashes are kept. That is a random sample of the events, with all the runs of each.
    """
    smallest = np.zeros(0, np.uint64)
    for evaluation in evaluations:
        starts, rows = starts_of(event_id, evaluation), Items(evaluation.entries, None)
        hashes = np.zeros(starts.sum(), np.uint64)
        for term in event_id:
            values = rows.spread(term.of(evaluation).data)[starts]
            bits = values.astype(np.float64).view(np.uint64) if values.dtype.kind == "f" else values.astype(np.uint64)
            hashes = _mixed(hashes + bits)
        if len(smallest) == _SAMPLED_EVENTS:
            hashes = hashes[hashes <= smallest[-1]]
        smallest = np.sort(np.append(smallest, hashes))[:_SAMPLED_EVENTS]
        if (smallest[1:] == smallest[:-1]).any():
            return True
    return False


def _coin(entries: Array, seed: int) -> Array:
    """0 or 1 for each entry number, with no pattern that the order of a file could share."""
    return _mixed(entries.astype(np.uint64) + np.uint64(seed * 2**40 % 2**64)) >> np.uint64(63)


def _mixed(numbers: Array) -> Array:
    """The SplitMix64 mixer."""
    mixed = numbers * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return mixed
