"""What a chunk's expressions run over: its rows, or the elements of one collection."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from taubr.counts.filling.compiling.terms import Selection, Term
from taubr.errors import TaubrError, prefix_errors
from taubr.expressions.columns import Array, Column, Layout, require_length, shared_collection
from taubr.expressions.evaluation import Evaluation


@dataclass(frozen=True)
class Items:
    """The things that are counted in a chunk: the elements of one collection, or else the rows themselves.

    An expression may be a constant, have a value a row or have a value an element. The methods here give any of these
    as an array of shape (items,).

    Attributes:
        entries: The chunk's entries in the tree.
        layout: How many elements each row holds, or None if the items are the rows.
        origin: A branch of the collection, for messages.
    """

    entries: range
    layout: Layout | None
    origin: str = ""

    @classmethod
    def one_a_row(cls, evaluation: Evaluation) -> "Items":
        """Return the rows of a chunk as items."""
        return cls(evaluation.entries, None)

    @property
    def size(self) -> int:
        """The number of items."""
        return len(self.entries) if self.layout is None else self.layout.size

    @property
    def rows(self) -> Array:
        """The row of each item, counted from the start of the chunk."""
        return np.arange(self.size) if self.layout is None else self.layout.rows

    def entry_of(self, item: int) -> int:
        """Return the entry of the tree that holds an item, for messages."""
        row = item if self.layout is None else int(self.layout.rows[item])
        return self.entries[row]

    def evaluate(self, term: Term, evaluation: Evaluation) -> Column:
        """Return a term's values, and refuse them if they run over a collection that is not these items."""
        column = term.evaluate(evaluation)
        with prefix_errors(term.key):
            if self.layout is None and column.layout is not None:
                raise TaubrError(
                    f"this has a value for each element of {column.origin!r}, where one an event is needed. "
                    "Take one element, as in x[0], or reduce it with any(), all() or sum()."
                )
            over_these_items = Column(column.data, self.layout, None, self.origin)
            shared_collection(over_these_items, column)  # raises if the two differ in length
        return column

    def passes(self, term: Term, evaluation: Evaluation) -> Array:
        """Return whether each item passes a condition. NaN and missing values fail."""
        column = self.evaluate(term, evaluation)
        return self.spread(column.truth(), column.layout)

    def doubles(self, term: Term | None, evaluation: Evaluation) -> Array:
        """Return a term's value for each item, with NaN where it is missing. Without a term, all values are 1."""
        if term is None:
            return np.ones(self.size)
        column = self.evaluate(term, evaluation)
        return self.spread(column.doubles(), column.layout)

    def spread(self, values: Array, layout: Layout | None = None) -> Array:
        """Return one value an item.

        Args:
            values: A constant, one value a row, or one value an element.
            layout: The collection of `values`, or None unless they are one an element.
        """
        if values.ndim == 0:
            return np.full(self.size, values)
        if layout is None and self.layout is not None:
            return self.layout.spread(values)
        return values

    def bin_numbers(self, selection: Selection, evaluation: Evaluation) -> Array:
        """Return each item's bin in a selection, counted from 1, or 0 if it fails the cut or is in no bin.

        A bin holds its lower edge and not its upper one. A plain selection has a single bin.
        """
        passes_cut = self.passes(selection.cut, evaluation)
        if selection.quantity is None:
            return passes_cut
        numbers = np.searchsorted(selection.edges, self.doubles(selection.quantity, evaluation), side="right")
        is_below_last_edge = numbers < len(selection.edges)  # false for NaN, which is sorted last
        return np.asarray(numbers * (passes_cut & is_below_last_edge))


def first_collection(terms: Sequence[Term | None], evaluation: Evaluation) -> Column | None:
    """Return the values of the first term that runs over a collection, or None if no term does."""
    for term in filter(None, terms):
        column = term.evaluate(evaluation)
        if column.layout is not None:
            return column
    return None


def find_items(terms: Sequence[Term | None], evaluation: Evaluation) -> Items:
    """Return what these terms run over: the first collection among them, or else the rows."""
    collection = first_collection(terms, evaluation)
    if collection is not None:
        return Items(evaluation.entries, collection.layout, collection.origin)
    # If Alt$ stands in for the only collection, this file would count events where the others count candidates.
    for term in filter(None, terms):
        with prefix_errors(term.key):
            require_length(evaluation[term.step])
    return Items.one_a_row(evaluation)
