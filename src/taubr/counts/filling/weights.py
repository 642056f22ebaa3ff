"""Candidates and generated decays with their weights, and how they fill a tally."""

from dataclasses import dataclass, replace

import numpy as np

from taubr.counts.filling.codes import Classified
from taubr.counts.filling.items import Items, items_of
from taubr.counts.filling.moments import Group
from taubr.counts.filling.terms import Decays, Side, Term
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.errors import TaubrError
from taubr.expressions.columns import Array
from taubr.expressions.evaluation import Evaluation
from taubr.expressions.tables import OUTSIDE


@dataclass(frozen=True)
class Candidates:
    """Those of one side of a chunk's rows."""

    found: Classified
    # For each row of the tally, the weights that fill it: one a candidate, or one an event if `found.is_paired`. The
    # last are the plain ones, and the others have their scale factors. Equal ones are one object.
    by_row: tuple[Array, ...]
    events: Array | int  # each one's event, or the number that every event has

    @classmethod
    def weigh(cls, side: Side, found: Classified, evaluation: Evaluation, events: Array | int) -> "Candidates":
        is_corrected = side.scale_factor or side.preselection_scale_factor
        plain = (_shared_weights if is_corrected else _row_weights)(side, found, evaluation)
        if plain is None:
            plain = _finite(side.weight, found, found.rows, evaluation)
        preselected = selected = plain
        if factor := side.preselection_scale_factor:
            preselected = selected = plain * _finite(factor, found, found.rows[:, :ALL], evaluation)
        if factor := side.scale_factor:
            selected = preselected * _finite(factor, found, found.rows[:, :PRESELECTED], evaluation)
        return cls(found, (*[selected] * (found.rows.shape[1] - 2), preselected, plain), events)

    @property
    def plain(self) -> Array:
        return self.by_row[ALL]

    @property
    def _distinct(self) -> list[Array]:
        return list({id(weights): weights for weights in reversed(self.by_row)}.values())

    @property
    def parts(self) -> list[tuple[Array, Array]]:
        """Each set of weights, the plain ones first, with the rows that it fills for each code."""
        return [(own, self.found.rows & np.array([row is own for row in self.by_row])) for own in self._distinct]

    def one_each(self) -> "Candidates":
        """With a weight for each candidate."""
        size = len(self.found.codes)
        spread = {id(own): own if len(own) == size else np.repeat(own, 2) for own in self._distinct}
        return replace(self, by_row=tuple(spread[id(row)] for row in self.by_row))

    def by_partner(self, partners: Array, size: int) -> "Candidates":
        return replace(self.one_each(), found=self.found.by_partner(partners, size))

    def after(self, other: "Candidates") -> "Candidates":
        """For a joint tally."""
        found, known = self.found.after(other.found), self._distinct
        alike = {
            id(new): next((old for old in known if old is new or np.array_equal(old, new)), new)
            for new in other._distinct
        }
        joint = Candidates(found, (*(alike[id(row)] for row in other.by_row[:ALL]), *self.by_row), self.events)
        return joint if found.is_paired and len(joint._distinct) == 1 else joint.one_each()

    def fill(self, tally: Tally, with_errors: bool) -> list[Group]:
        """Adds to the sums, and gives what the products are made from."""
        found, groups = self.found, []
        for weights, rows in self.parts:
            _add(tally.sums, found, rows, found.histogram(weights)[0])
            if tally.magnitudes is not None:
                _add(tally.magnitudes, found, rows, found.histogram(np.abs(weights))[0])
            if with_errors:
                squares, by_pair = found.histogram(weights * weights)
                _add(tally.squares, found, rows, squares)
                cross = squares if weights is self.plain else found.histogram(weights * self.plain)[0]
                _add(tally.cross, found, rows, cross)
                groups.append(Group(found.codes, weights, squares, found.columns, rows, self.events, by_pair))
        return groups


@dataclass(frozen=True)
class Generated:
    """The items that a `generated` expression counts."""

    items: Items
    kept: Array  # their positions among the items
    counts: Array
    weights: Array

    @classmethod
    def find(cls, decays: Decays, evaluation: Evaluation, kept_rows: Array | None) -> "Generated":
        items = items_of([decays.count], evaluation)
        counts = items.doubles(decays.count, evaluation)
        exists = counts != 0
        if decays.must_be_sums and len(counts) > 2 and np.isin(counts, (0, 1, 2)).all() and exists.any():
            raise TaubrError(
                f"{decays.count.key} counts single decays, in a tree that lacks the branches of the sample's `cut` or "
                "`weight`. Give `generated` its own `cut` and `weight`, 1 for none."
            )
        if decays.cut:
            exists &= items.truth(decays.cut, evaluation)
        if kept_rows is not None:
            exists &= items.spread(kept_rows)
        kept = np.flatnonzero(exists)
        counts, weights = counts[kept], items.doubles(decays.weight, evaluation)[kept]
        for term, values in ((decays.count, counts), (decays.weight, weights)):
            if term and not np.isfinite(values).all():
                raise _not_finite(term, items, int(kept[np.argmin(np.isfinite(values))]))
        return cls(items, kept, counts, weights)


def fill_generated(tally: Tally, columns: Array, counts: Array, weights: Array, events: Array) -> Group:
    """Adds decays to the last row alone, and gives what the products are made from."""
    size = tally.sums.shape[1]
    tally.sums[ALL] += np.bincount(columns, counts * weights, size)
    tally.squares[ALL] += np.bincount(columns, np.abs(counts) * weights**2, size)
    present = np.flatnonzero(np.bincount(columns, minlength=1))
    codes, rows = np.searchsorted(present, columns), np.eye(len(tally.sums), dtype=bool)[[ALL] * len(present)]
    return Group(codes, counts * weights, np.bincount(codes, np.square(counts * weights)), present, rows, events)


def _add(cells: Array, found: Classified, rows: Array, by_code: Array) -> None:
    code, row = np.nonzero(rows)
    cells += np.bincount(row * cells.shape[1] + found.columns[code], by_code[code], cells.size).reshape(cells.shape)


def _shared_weights(side: Side, found: Classified, evaluation: Evaluation) -> Array:
    """One a candidate, made and histogrammed once for all the variations that change only a scale factor."""
    if side.weight not in found.plain:
        found.plain.clear()
        weights = _finite(side.weight, found, found.rows, evaluation)
        found.plain[side.weight] = weights, found.histogram(weights)[0]
    return found.plain[side.weight][0]


def _row_weights(side: Side, found: Classified, evaluation: Evaluation) -> Array | None:
    """One weight a row, in the usual case of two taus that share a finite one."""
    if not found.is_paired or (side.weight and side.weight.of(evaluation).layout):
        return None
    weights = Items(evaluation.entries, None).doubles(side.weight, evaluation)
    return weights if np.isfinite(weights).all() else None


def _finite(term: Term | None, found: Classified, rows: Array, evaluation: Evaluation) -> Array:
    """A weight for each candidate. It need be finite only for those that have a mode and enter one of `rows`."""
    values = found.items.doubles(term, evaluation)
    if term is None or np.isfinite(values).all():
        return values
    wrong = ~np.isfinite(values)
    used = wrong & (rows.any(axis=1) & ~found.is_unmatched)[found.codes]
    if used.any():
        _require_in_tables(term, found.items, int(np.argmax(used)), evaluation)
        raise _not_finite(term, found.items, int(np.argmax(used)))
    return np.where(wrong, 0.0, values)


def _require_in_tables(term: Term, items: Items, item: int, evaluation: Evaluation) -> None:
    """For a weight that is not finite because a candidate of this row is in no bin of a correction."""
    steps, row = evaluation.program.steps, int(items.rows[item])
    for step in (steps[position] for position in evaluation.program.needed_for([term.step])):
        if step.operation == "correction":
            (name, table), bins = step.value, evaluation[step.inputs[0]]
            looked_up = Items(items.entries, bins.layout)
            # With rows that `event_id` ties, the other candidate is in a neighbouring one.
            distance = np.where(looked_up.spread(bins.data, bins.layout) == OUTSIDE, np.abs(looked_up.rows - row), 9)
            if distance.min(initial=9) <= 1:
                place, axes = int(np.argmin(distance)), [evaluation[axis] for axis in steps[step.inputs[0]].inputs[1:]]
                point = ", ".join(f"{looked_up.spread(axis.doubles(), axis.layout)[place]:.6g}" for axis in axes)
                raise TaubrError(
                    f"corrections.{name}: a candidate in entry {looked_up.entry_of(place)}, at ({point}), is in no row "
                    f"of {table.file} that has a value. Narrow `where`, or set `outside: nearest` or `outside: one`."
                )


def _not_finite(term: Term, items: Items, item: int) -> TaubrError:
    return TaubrError(
        f"{term.key} is not finite (NaN, infinite or missing) in entry {items.entry_of(item)}. "
        "Mend the expression, or remove such entries with `cut`."
    )
