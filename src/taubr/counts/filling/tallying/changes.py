"""What a variation changes in each event, from which `ChangeProducts` are summed.

A candidate has the weight w and enters the rows r, and under the variation w' and r'. It changes its event's vector by

    (w' - w) r       if it stays in its cells, as under another weight
    w (r' - r)       if it moves and keeps its weight and its mode, as under a shifted branch
    w' r' - w r      otherwise

Most candidates of a shifted branch stay as they are, and so cost nothing.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from taubr.counts.change_products import ChangeProducts
from taubr.counts.filling.compiling.terms import GeneratedTerms
from taubr.counts.filling.tallying.candidates import Candidates
from taubr.counts.filling.tallying.codes import Classified, renumber
from taubr.counts.filling.tallying.events import Events, Grouping
from taubr.counts.filling.tallying.generated import find_generated
from taubr.counts.filling.tallying.item_pairs import CodedItems, EventVectors, WeightedItems, one_weight_each
from taubr.counts.tally import ALL
from taubr.expressions.columns import Array
from taubr.expressions.evaluation import Evaluation


class ChangeCounter:
    """Sums the products of each variation's change in one chunk, for the analysis or for one cross-check.

    Args:
        sides: The nominal candidates.
        generated: The nominal `generated` expressions over the same events, which fill the last row.
        n_columns: The number of the tally's columns.
        evaluation: The chunk.
        events: Its events.
    """

    def __init__(
        self,
        sides: Sequence[Candidates],
        generated: Sequence[GeneratedTerms],
        *,
        n_columns: int,
        evaluation: Evaluation,
        events: Events,
    ) -> None:
        self._evaluation = evaluation
        self._events = events
        self._shape = (sides[0].n_selections + 2, n_columns)
        self._sides = [_NominalSide(side, len(evaluation.entries)) for side in sides]
        self._generated_steps = _steps(generated)
        self._generated = self._find_generated(generated)

        terms = [term for side in self._sides for term in side.terms]
        self._nominal = EventVectors(terms + self._generated, self._shape)
        self._changes: dict[str, EventVectors] = {}  # those of the latest systematic

    def count(
        self,
        variation: str,
        sides: Sequence[Candidates],
        generated: Sequence[GeneratedTerms],
        *,
        with_other_sides: bool,
    ) -> ChangeProducts:
        """Return the products of one variation, and perhaps those with the earlier sides, which it must follow."""
        terms: list[WeightedItems] = []
        for nominal, varied in zip(self._sides, sides, strict=True):
            terms += nominal.changes_to(varied)
        if _steps(generated) != self._generated_steps:
            terms += _changes_of_generated(*self._generated, *self._find_generated(generated))
        change = EventVectors(terms, self._shape)

        systematic, _, _ = variation.rpartition(".")
        if not with_other_sides:
            self._changes = {}
        self._changes = {name: one for name, one in self._changes.items() if name.rpartition(".")[0] == systematic}
        self._changes[variation] = change
        others = {"": self._nominal} | self._changes
        return ChangeProducts({name: change.products_with(other) for name, other in others.items()})

    def _find_generated(self, generated: Sequence[GeneratedTerms]) -> list[WeightedItems]:
        """Return the decays of all `generated` expressions as one set of items, or no set if there are none."""
        if not generated:
            return []
        codes = []
        events = []
        amounts = []
        for code, terms in enumerate(generated):
            decays = find_generated(terms, self._evaluation, self._events.kept_rows)
            codes.append(np.full(len(decays.kept), code))
            events.append(self._events.numbers(decays.items)[decays.kept])
            amounts.append(decays.counts * decays.weights)
        columns = np.array([terms.column for terms in generated])
        items = CodedItems(np.concatenate(codes), np.concatenate(events), columns, len(self._evaluation.entries))
        rows = np.zeros((len(generated), self._shape[0]), np.int8)
        rows[:, ALL] = 1
        return [WeightedItems(items, np.concatenate(amounts), rows)]


def _steps(generated: Sequence[GeneratedTerms]) -> list[int | None]:
    """Return the steps that give the values of some `generated` expressions. Equal steps give equal values."""
    steps = []
    for terms in generated:
        steps += [None if term is None else term.step for term in (terms.count, terms.cut, terms.weight)]
    return steps


def _changes_of_generated(nominal: WeightedItems, varied: WeightedItems) -> list[WeightedItems]:
    """Return the varied generated decays less the nominal ones."""
    has_same_events = np.array_equal(nominal.items.events, varied.items.events)
    if has_same_events and np.array_equal(nominal.items.codes, varied.items.codes):
        return [WeightedItems(nominal.items, varied.weights - nominal.weights, nominal.rows)]
    return [varied, _negated(nominal)]


def _negated(term: WeightedItems) -> WeightedItems:
    """Return items that take away what these add."""
    return WeightedItems(term.items, term.weights, -term.rows)


def _terms(candidates: Candidates, n_events: int) -> list[WeightedItems]:
    """Return all that one side's candidates add, with a set of items for each of w, w p and w p s."""
    classified = candidates.classified
    has_rows_of_two = classified.can_sum_by_row and _are_same_events(candidates.grouping, 2)
    two_a_row = classified if has_rows_of_two else None
    items = CodedItems(classified.codes, candidates.grouping, classified.columns, n_events, two_a_row)
    return [WeightedItems(items, weights, rows.view(np.int8)) for weights, rows in candidates.weight_sets()]


def _are_same_events(first: Grouping, second: Grouping) -> bool:
    """Return whether two groupings are the same, so that the items of one can be compared with those of the other."""
    if isinstance(first, int) != isinstance(second, int):
        return False
    return first is second or bool(np.array_equal(first, second))


class _WeightChange(NamedTuple):
    """The nominal and the varied weights of some of the tally's rows, which `fills_row` marks."""

    nominal: Array
    varied: Array
    fills_row: Array


class _NominalSide:
    """One side's nominal candidates, which are compared with those of each variation.

    Attributes:
        terms: All that they add to the tally.
    """

    def __init__(self, candidates: Candidates, n_events: int) -> None:
        self._candidates = candidates
        self._classified = candidates.classified
        self.terms = _terms(candidates, n_events)
        self._items = self.terms[0].items

    def changes_to(self, varied: Candidates) -> list[WeightedItems]:
        """Return items that add up to the varied candidates less these."""
        if not _are_same_events(self._candidates.grouping, varied.grouping):  # as when a collection is replaced
            return _terms(varied, self._items.n_events) + [_negated(term) for term in self.terms]

        moved = self._find_moved(varied.classified)
        weight_changes = self._weight_changes(varied)
        terms = list(self._changes_in_place(weight_changes, moved))
        if len(moved):
            terms += self._moves(weight_changes, moved, varied.classified)
        return terms

    def _weight_changes(self, varied: Candidates) -> list[_WeightChange]:
        """Return each distinct pair of a nominal and a varied array of weights, with the rows that it fills."""
        n_rows = len(varied.weights_by_row)
        changes: dict[tuple[int, int], _WeightChange] = {}
        for row, (before, after) in enumerate(zip(self._candidates.weights_by_row, varied.weights_by_row, strict=True)):
            key = (id(before), id(after))
            if key not in changes:
                if len(before) != len(after):
                    before, after = (one_weight_each(weights, len(self._items.codes)) for weights in (before, after))
                changes[key] = _WeightChange(before, after, np.zeros(n_rows, bool))
            changes[key].fills_row[row] = True
        return list(changes.values())

    @cached_property
    def _first_code_by_cells(self) -> dict[bytes, int]:
        """The first nominal code that stands for each set of cells."""
        meanings = _cells_as_bytes(self._classified)
        return {cells: code for code, cells in reversed(list(enumerate(meanings)))}

    def _in_nominal_codes(self, classified: Classified) -> Array:
        """Return for each candidate the first nominal code that has the same cells, or -1 if none has."""
        translation = [self._first_code_by_cells.get(cells, -1) for cells in _cells_as_bytes(classified)]
        return np.array(translation, np.int32).take(classified.codes)

    @cached_property
    def _nominal_codes(self) -> Array:
        """`_in_nominal_codes` of the nominal candidates."""
        return self._in_nominal_codes(self._classified)

    def _find_moved(self, varied: Classified) -> Array:
        """Return the positions of the candidates that enter other cells under a variation."""
        if varied is self._classified:
            return np.zeros(0, np.intp)
        return np.flatnonzero(self._in_nominal_codes(varied) != self._nominal_codes)

    def _changes_in_place(self, weight_changes: list[_WeightChange], moved: Array) -> Iterator[WeightedItems]:
        """Yield (w' - w) r of the candidates that have not moved, for each array of weights that changes."""
        for nominal, varied, fills_row in weight_changes:
            if nominal is varied or np.array_equal(nominal, varied):
                continue
            differences = varied - nominal
            if len(moved):
                differences = one_weight_each(differences, len(self._items.codes))
                differences[moved] = 0
            yield WeightedItems(self._items, differences, (self._classified.rows & fills_row).view(np.int8))

    def _moves(self, weight_changes: list[_WeightChange], moved: Array, varied: Classified) -> Iterator[WeightedItems]:
        """Yield what the candidates that have moved add to their new cells, and take from their old ones."""
        nominal = self._classified
        events = self._items.events_of(moved)
        # A move's code stands for the old code together with the new one.
        code_pairs = self._items.indices[moved] * varied.n_codes + varied.codes[moved]
        occurring, codes = renumber(code_pairs, nominal.n_codes * varied.n_codes)
        old_codes, new_codes = np.divmod(occurring, varied.n_codes)

        leaving = CodedItems(codes, events, nominal.columns[old_codes], self._items.n_events)
        arriving = leaving
        if not np.array_equal(varied.columns[new_codes], leaving.columns):
            arriving = CodedItems(codes, events, varied.columns[new_codes], self._items.n_events)

        for nominal_weights, varied_weights, fills_row in weight_changes:
            old_rows = (nominal.rows[old_codes] & fills_row).view(np.int8)
            new_rows = (varied.rows[new_codes] & fills_row).view(np.int8)
            places = moved if len(nominal_weights) == len(nominal.codes) else moved // 2
            old_weights = nominal_weights[places]
            new_weights = varied_weights[places]
            if arriving is not leaving or not np.array_equal(old_weights, new_weights):
                yield WeightedItems(leaving, old_weights, -old_rows)
                yield WeightedItems(arriving, new_weights, new_rows)
            elif not np.array_equal(old_rows, new_rows):
                yield WeightedItems(leaving, old_weights, new_rows - old_rows)


def _cells_as_bytes(classified: Classified) -> list[bytes]:
    """Return, for each code, bytes that are equal for two codes only if they have the same column and rows."""
    columns = classified.columns.astype(np.uint16)[:, None].view(np.uint8)
    table = np.ascontiguousarray(np.hstack([np.packbits(classified.rows, axis=1), columns]))
    return list(table.view(f"V{table.shape[1]}").ravel().tolist())
