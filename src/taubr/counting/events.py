"""Which rows of a chunk belong to one event."""

import numpy as np

from taubr.counting.codes import Items
from taubr.counting.plans import Term
from taubr.expressions.columns import Array, event_starts
from taubr.expressions.evaluation import Evaluation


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


def _coin(entries: Array, seed: int) -> Array:
    """0 or 1 for each entry number, with no pattern that the order of a file could share (the SplitMix64 mixer)."""
    mixed = (entries.astype(np.uint64) + np.uint64(seed * 2**40 % 2**64)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return mixed >> np.uint64(63)
