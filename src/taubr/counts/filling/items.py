"""What a chunk's expressions run over: its rows, or the elements of one collection."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from taubr.counts.filling.terms import Selection, Term
from taubr.errors import TaubrError, located
from taubr.expressions.columns import Array, Column, Layout, require_length, shared_collection
from taubr.expressions.evaluation import Evaluation


@dataclass(frozen=True)
class Items:
    """The elements of one collection, or the rows themselves, over a chunk."""

    entries: range
    layout: Layout | None
    origin: str = ""

    @property
    def size(self) -> int:
        return len(self.entries) if self.layout is None else self.layout.size

    @property
    def rows(self) -> Array:
        """The row of each item."""
        return np.arange(self.size) if self.layout is None else self.layout.rows

    def align(self, term: Term, column: Column) -> Column:
        with located(term.key):
            if self.layout is None and column.layout is not None:
                raise TaubrError(
                    f"this has a value for each element of {column.origin!r}, where one an event is needed. "
                    "Take one element, as in x[0], or reduce it with any(), all() or sum()."
                )
            shared_collection(Column(column.data, self.layout, None, self.origin), column)
        return column

    def truth(self, term: Term, evaluation: Evaluation) -> Array:
        return self.spread(self.align(term, column := term.of(evaluation)).truth(), column.layout)

    def doubles(self, term: Term | None, evaluation: Evaluation) -> Array:
        if term is None:
            return np.ones(self.size)
        return self.spread(self.align(term, column := term.of(evaluation)).doubles(), column.layout)

    def spread(self, values: Array, layout: Layout | None = None) -> Array:
        """Values that are constant, or are one a row, as one an item."""
        if values.ndim == 0:
            return np.full(self.size, values)
        return values if layout is not None or self.layout is None else self.layout.spread(values)

    def bin_of(self, selection: Selection, evaluation: Evaluation) -> Array:
        """From 1; or 0 for an item that fails the cut or is in no bin."""
        passes = self.truth(selection.cut, evaluation)
        if not selection.quantity:
            return passes
        found = np.searchsorted(selection.edges, self.doubles(selection.quantity, evaluation), side="right")
        return np.asarray(found * (passes & (found < len(selection.edges))))  # NaN is sorted last

    def entry_of(self, item: int) -> int:
        return self.entries[item if self.layout is None else int(self.layout.rows[item])]


def collection_of(terms: Sequence[Term | None], evaluation: Evaluation) -> Column | None:
    """The value of the first term that runs over a collection."""
    columns = (term.of(evaluation) for term in terms if term is not None)
    return next((column for column in columns if column.layout is not None), None)


def items_of(terms: Sequence[Term | None], evaluation: Evaluation) -> Items:
    if jagged := collection_of(terms, evaluation):
        return Items(evaluation.entries, jagged.layout, jagged.origin)
    for term in filter(None, terms):  # or else this file would count events where the others count candidates
        with located(term.key):
            require_length(evaluation[term.step])
    return Items(evaluation.entries, None)
