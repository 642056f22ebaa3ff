"""One chunk of rows -> a tally for each variation."""

from dataclasses import replace

import numpy as np

from taubr.counting.codes import Classified, Items, classify, items_of
from taubr.counting.moments import Group, candidates_per_event, event_products
from taubr.counting.plans import Criteria, Decays, Plan, Plans, Side, Term
from taubr.counts.recipes import Recipe, is_skimmed
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.diagnostics import events as doubts
from taubr.errors import TaubrError
from taubr.expressions.columns import Array
from taubr.expressions.evaluation import Evaluation


def event_starts(event_id: list[Term], evaluation: Evaluation) -> Array:
    """Whether each row begins an event. The first always does."""
    rows = Items(evaluation.entries, None)
    starts: Array = np.arange(rows.size) == 0
    for term in event_id:
        values = rows.spread(rows.align(term, term.of(evaluation)).data)
        starts[1:] |= values[1:] != values[:-1]
    return starts


class Chunk:
    """Rows that hold whole events."""

    def __init__(self, recipe: Recipe, plans: Plans, evaluation: Evaluation) -> None:
        self._recipe, self._plans, self._evaluation = recipe, plans, evaluation
        self._classified: dict[Criteria, Classified] = {}
        self._event_of_row: Array | None = None
        self._kept_rows: Array | None = None
        self.warnings: list[str] = []
        if plans.event_id:
            starts = event_starts(plans.event_id, evaluation)
            self._event_of_row = np.cumsum(starts) - 1
        if recipe.half:
            first_rows = (
                np.flatnonzero(starts)[self._event_of_row] if plans.event_id else np.arange(len(evaluation.entries))
            )
            self._kept_rows = _coin(first_rows + evaluation.entries.start, recipe.half[1]) == recipe.half[0]

    def tallies(self) -> dict[str, Tally]:
        found: dict[str, Tally] = {}
        for name, plan in self._plans.by_variation.items():
            with np.errstate(over="ignore", invalid="ignore"):  # solving refuses sums that overflowed
                found[name] = self._tally(plan, is_nominal=not found)
            self._evaluation.forget(self._plans.finished_after[name])
        return found

    def outside(self) -> dict[str, Tally]:
        """For a tree that holds only the generated decays."""
        found = {}
        for name, plan in self._plans.by_variation.items():
            tally = self._recipe.empty_tally()
            for decays in plan.decays:
                _, _, counts, weights = self._generated(decays)
                # A number of decays may be a sum of weights, whose squares are then unknown.
                squares = np.square(weights).sum() if (counts == 1).all() else np.nan
                tally.outside[:, decays.column] += (counts * weights).sum(), squares
            found[name] = tally
        return found

    def _tally(self, plan: Plan, is_nominal: bool) -> Tally:
        tally, evaluation = self._recipe.empty_tally(), self._evaluation
        with_errors = is_nominal or self._recipe.errors_of_variations
        groups, candidates = [], []
        for side in plan.sides:
            found = self._classified.get(side.criteria) or classify(
                self._recipe, side.criteria, evaluation, self._kept_rows
            )
            if is_nominal:  # variations of the weights alone use these codes again
                self._classified[side.criteria] = found
                self._note_doubts(side.criteria, found)
            plain, parts = _weighted_rows(side, found, evaluation)
            for weights, rows in parts:
                _add(tally.sums, found, rows, found.histogram(weights))
                if with_errors:
                    squares = found.histogram(weights * weights)
                    _add(tally.squares, found, rows, squares)
                    _add(tally.cross, found, rows, squares if weights is plain else found.histogram(weights * plain))
                    groups.append(Group(found.codes, weights, squares, found.columns, rows, self._events(found.items)))
            if with_errors:
                candidates.append(replace(groups[-1], rows=found.rows))
        groups += [self._add_generated(tally, decays) for decays in plan.decays]
        if not with_errors:
            return replace(tally, products=None)
        if any(map(is_skimmed, self._recipe.rules)):
            sizes = candidates_per_event(candidates)
            tally.multiplicity[:] = np.count_nonzero(sizes), sizes.sum(), np.square(sizes).sum()
        return replace(tally, products=event_products(groups, tally.sums.shape[1]))

    def _add_generated(self, tally: Tally, decays: Decays) -> Group:
        items, kept, counts, weights = self._generated(decays)
        tally.sums[ALL, decays.column] += (counts * weights).sum()
        tally.squares[ALL, decays.column] += (np.abs(counts) * weights**2).sum()
        rows = np.eye(len(tally.sums), dtype=bool)[[ALL]]
        squares, events = np.square(counts * weights).sum(keepdims=True), self._event_numbers(items)[kept]
        return Group(np.zeros_like(kept), counts * weights, squares, np.array([decays.column]), rows, events)

    def _events(self, items: Items) -> Array | int:
        width = 1 if items.layout is None else items.layout.width
        return width if width and self._event_of_row is None else self._event_numbers(items)

    def _event_numbers(self, items: Items) -> Array:
        rows = np.arange(items.size) if items.layout is None else items.layout.rows
        return rows if self._event_of_row is None else self._event_of_row[rows]

    def _generated(self, decays: Decays) -> tuple[Items, Array, Array, Array]:
        """The items of a `generated` expression, and the positions, counts and weights of those that count."""
        evaluation = self._evaluation
        items = items_of([decays.count], evaluation)
        counts = items.doubles(decays.count, evaluation)
        exists = counts != 0
        if decays.cut:
            exists &= items.truth(decays.cut, evaluation)
        if self._kept_rows is not None and self._plans.other_tree is None:
            exists &= items.spread(self._kept_rows)
        kept = np.flatnonzero(exists)
        counts, weights = counts[kept], items.doubles(decays.weight, evaluation)[kept]
        for term, values in ((decays.count, counts), (decays.weight, weights)):
            if term and not np.isfinite(values).all():
                raise _not_finite(term, items, int(kept[np.argmin(np.isfinite(values))]))
        return items, kept, counts, weights

    def _note_doubts(self, criteria: Criteria, found: Classified) -> None:
        for term in filter(None, (criteria.cut, criteria.preselection, *criteria.selections, *criteria.truths)):
            self.warnings += doubts.number_as_condition(term.key, term.of(self._evaluation).data)
        selected = items_of([*criteria.selections, criteria.preselection], self._evaluation)
        self.warnings += doubts.selections_of_whole_events(self._recipe.sample, found.items.origin, selected.origin)


def _add(cells: Array, found: Classified, rows: Array, by_code: Array) -> None:
    code, row = np.nonzero(rows)
    cells += np.bincount(row * cells.shape[1] + found.columns[code], by_code[code], cells.size).reshape(cells.shape)


def _weighted_rows(side: Side, found: Classified, evaluation: Evaluation) -> tuple[Array, list[tuple[Array, Array]]]:
    """The plain weights; and each set of weights with the rows that it fills."""
    plain = _row_weights(side, found, evaluation)
    if plain is None:
        plain = _finite(side.weight, found, found.rows, evaluation)
    if not side.scale_factor:
        return plain, [(plain, found.rows)]
    selected = found.rows.copy()
    selected[:, PRESELECTED:] = False
    corrected = plain * _finite(side.scale_factor, found, selected, evaluation)
    return plain, [(plain, found.rows & ~selected), (corrected, selected)]


def _row_weights(side: Side, found: Classified, evaluation: Evaluation) -> Array | None:
    """One weight a row, in the usual case of two taus that share a finite one."""
    if not found.is_paired or side.scale_factor or (side.weight and side.weight.of(evaluation).layout):
        return None
    weights = Items(evaluation.entries, None).doubles(side.weight, evaluation)
    return weights if np.isfinite(weights).all() else None


def _finite(term: Term | None, found: Classified, rows: Array, evaluation: Evaluation) -> Array:
    """A weight for each candidate. It need be finite only for those that enter one of `rows`."""
    values = found.items.doubles(term, evaluation)
    if term is None or np.isfinite(values).all():
        return values
    wrong = ~np.isfinite(values)
    used = wrong & rows[found.codes].any(axis=1)
    if used.any():
        raise _not_finite(term, found.items, int(np.argmax(used)))
    return np.where(wrong, 0.0, values)


def _not_finite(term: Term, items: Items, item: int) -> TaubrError:
    return TaubrError(
        f"{term.key} is not finite (NaN, infinite or missing) in entry {items.entry_of(item)}. "
        "Mend the expression, or remove such entries with `cut`."
    )


def _coin(entries: Array, seed: int) -> Array:
    """0 or 1 for each entry number, with no pattern that the order of a file could share (the SplitMix64 mixer)."""
    mixed = (entries.astype(np.uint64) + np.uint64(seed * 2**40 % 2**64)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return mixed >> np.uint64(63)
