"""Weighing a chunk's candidates, and summing their weights into n_ij and N_j.

A candidate has the weight w, the preselection's scale factor p and the scale factor s. It adds to its mode's column

    w p s   in the row of each selection that it passes, which is n_ij
    w p     in the row of the preselection, if it passes that
    w       in the last row, which is N_j

so a scale factor changes the efficiency, and a weight changes its numerator and denominator alike. Below, w is called
the *plain* weight.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from taubr.counts.filling.compiling.terms import Side, Term
from taubr.counts.filling.tallying.codes import Classified
from taubr.counts.filling.tallying.events import Grouping, event_numbers
from taubr.counts.filling.tallying.items import Items
from taubr.counts.filling.tallying.outer_products import Contribution
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.errors import TaubrError
from taubr.expressions.columns import Array
from taubr.expressions.evaluation import Evaluation
from taubr.expressions.tables import OUTSIDE


class WeightSet(NamedTuple):
    """One of w, w p and w p s, with the rows of the tally that it fills.

    Attributes:
        weights: One weight a candidate, or one for each row of two candidates.
        rows: Whether each code enters each row with these weights, of shape (codes, selections + 2).
    """

    weights: Array
    rows: Array


@dataclass(frozen=True)
class Candidates:
    """One side's candidates in a chunk, with their codes and weights.

    Attributes:
        classified: Their codes.
        weights_by_row: For each row of the tally, the weights that fill it. Each array has one weight a candidate or,
            if `classified.can_sum_by_row`, possibly one for each two. Rows with equal weights hold the very same array,
            so that it is summed only once: hence the comparisons with `is` below.
        grouping: Which candidates share an event.
        plain_sums: The plain weights summed by code, if that has been done already.
    """

    classified: Classified
    weights_by_row: tuple[Array, ...]
    grouping: Grouping
    plain_sums: Array | None = None

    @property
    def n_selections(self) -> int:
        """The number of the tally's rows that come before those of the preselection and of N_j."""
        return len(self.weights_by_row) - 2

    @property
    def plain_weights(self) -> Array:
        """The weights without any scale factor."""
        return self.weights_by_row[ALL]

    @property
    def _distinct_weights(self) -> list[Array]:
        """Each array of weights once, with the plain ones first."""
        return distinct_arrays(reversed(self.weights_by_row))

    def weight_sets(self) -> list[WeightSet]:
        """Return each array of weights with the rows that it fills. The plain weights come first."""
        weight_sets = []
        for weights in self._distinct_weights:
            fills_row = np.array([row_weights is weights for row_weights in self.weights_by_row])
            weight_sets.append(WeightSet(weights, self.classified.rows & fills_row))
        return weight_sets

    def add_to(self, tally: Tally, with_errors: bool) -> list[Contribution]:
        """Add the candidates to a tally, in place.

        With v the weight that a candidate has in a cell and w its plain weight, the cell's `sums` gain v and its
        `magnitudes` |v|. With errors, its `squares` also gain v^2 and its `cross` v w.

        Returns:
            What the sum of the outer products is to be made from, which is nothing without errors.
        """
        classified = self.classified
        contributions = []
        for weights, rows in self.weight_sets():
            is_plain = weights is self.plain_weights
            if is_plain and self.plain_sums is not None:
                sums = self.plain_sums
            else:
                sums = classified.sum_by_code(weights).by_code
            self._add_to_cells(tally.sums, rows, sums)
            if tally.magnitudes is not None:
                magnitudes = classified.sum_by_code(np.abs(weights)).by_code
                self._add_to_cells(tally.magnitudes, rows, magnitudes)
            if not with_errors:
                continue

            squares = classified.sum_by_code(weights * weights)
            cross = squares if is_plain else classified.sum_by_code(weights * self.plain_weights)
            self._add_to_cells(tally.squares, rows, squares.by_code)
            self._add_to_cells(tally.cross, rows, cross.by_code)
            contributions.append(
                Contribution(
                    codes=classified.codes,
                    weights=weights,
                    grouping=self.grouping,
                    columns=classified.columns,
                    rows=rows,
                    squares=squares.by_code,
                    squares_by_code_pair=squares.by_code_pair,
                )
            )
        return contributions

    def _add_to_cells(self, table: Array, rows: Array, sum_by_code: Array) -> None:
        """Add each code's sum, in place, to the cells of `table` that are in its column and in its `rows`."""
        code, row = np.nonzero(rows)
        cell = row * table.shape[1] + self.classified.columns[code]
        table += np.bincount(cell, sum_by_code[code], table.size).reshape(table.shape)

    def events_of_matched(self) -> Array:
        """Return the event of each candidate that has a mode and enters the tally."""
        classified = self.classified
        is_matched_code = classified.rows.any(axis=1) & ~classified.is_unmatched
        events = event_numbers(self.grouping, len(classified.codes))
        return np.asarray(events[is_matched_code[classified.codes]])

    def with_one_weight_each(self) -> "Candidates":
        """Return the same candidates, with any weight that two of them share repeated for both."""
        n_candidates = len(self.classified.codes)
        repeated = {}
        for weights in self._distinct_weights:
            repeated[id(weights)] = weights if len(weights) == n_candidates else np.repeat(weights, 2)
        return replace(self, weights_by_row=tuple(repeated[id(weights)] for weights in self.weights_by_row))

    def split_by_partner(self, partners: Array, n_modes: int) -> "Candidates":
        """Return the same candidates with codes for the pair tally. See `Classified.split_by_partner`."""
        weights_by_row = self.with_one_weight_each().weights_by_row
        return Candidates(self.classified.split_by_partner(partners, n_modes), weights_by_row, self.grouping)

    def joined_with(self, check: "Candidates") -> "Candidates":
        """Return the candidates for a joint tally, which has a cross-check's rows before these nominal ones."""
        classified = self.classified.joined_with(check.classified)
        # A cross-check mostly leaves the weights as they are. It then takes the nominal arrays, to share their sums.
        shared = {id(weights): self._equal_weights(weights) for weights in check._distinct_weights}
        check_weights_by_row = [shared[id(weights)] for weights in check.weights_by_row[:ALL]]

        joint = Candidates(classified, (*check_weights_by_row, *self.weights_by_row), self.grouping)
        if classified.can_sum_by_row and len(joint._distinct_weights) == 1:
            return joint
        return joint.with_one_weight_each()

    def _equal_weights(self, weights: Array) -> Array:
        """Return the array of these candidates that equals `weights`, or else `weights` itself."""
        for known in self._distinct_weights:
            if known is weights or np.array_equal(known, weights):
                return known
        return weights


def distinct_arrays(arrays: Iterable[Array]) -> list[Array]:
    """Return each array once, in the order of first appearance. They are told apart by identity, not by value."""
    by_identity = {id(array): array for array in arrays}
    return list(by_identity.values())


class _PlainWeights(NamedTuple):
    """The term of a weight, with its value for each candidate and the sums of those by code."""

    term: Term | None
    values: Array
    sums: Array


class Weigher:
    """Weighs one set of classified candidates, under any of the variations that leave their codes as they are.

    A hundred replicas of a scale factor all have the same plain weight. So the last plain weight that stood beside a
    scale factor is kept, with its sums.
    """

    def __init__(self, classified: Classified, evaluation: Evaluation) -> None:
        self.classified = classified
        self._evaluation = evaluation
        self._last_plain: _PlainWeights | None = None

    def weigh(self, side: Side, grouping: Grouping) -> Candidates:
        """Return the candidates with the weights w, w p and w p s that this side gives them.

        Raises:
            TaubrError: If a weight or a scale factor is not finite for a candidate that needs it.
        """
        rows = self.classified.rows
        if side.scale_factor is None and side.preselection_scale_factor is None:
            weights = self._weight_of_each_row(side.weight)
            if weights is None:
                weights = self._finite_values(side.weight, rows)
            return Candidates(self.classified, (weights,) * rows.shape[1], grouping)

        plain = self._plain_weights(side.weight)
        preselected = plain.values
        if side.preselection_scale_factor is not None:
            preselected = plain.values * self._finite_values(side.preselection_scale_factor, rows[:, :ALL])
        selected = preselected
        if side.scale_factor is not None:
            selected = preselected * self._finite_values(side.scale_factor, rows[:, :PRESELECTED])

        n_selections = rows.shape[1] - 2
        weights_by_row = (selected,) * n_selections + (preselected, plain.values)
        return Candidates(self.classified, weights_by_row, grouping, plain_sums=plain.sums)

    def _plain_weights(self, term: Term | None) -> _PlainWeights:
        """Return the plain weight of each candidate, with the sums by code, from the last call if the term is equal."""
        if self._last_plain is None or self._last_plain.term != term:
            self._last_plain = None  # frees the old values before the new ones are made
            values = self._finite_values(term, self.classified.rows)
            self._last_plain = _PlainWeights(term, values, self.classified.sum_by_code(values).by_code)
        return self._last_plain

    def _weight_of_each_row(self, term: Term | None) -> Array | None:
        """Return one weight a row in the usual case of two taus that share a finite one, and otherwise None.

        That halves the number of values to be summed.
        """
        if not self.classified.can_sum_by_row:
            return None
        if term is not None and term.evaluate(self._evaluation).layout is not None:
            return None
        weights = Items.one_a_row(self._evaluation).doubles(term, self._evaluation)
        return weights if np.isfinite(weights).all() else None

    def _finite_values(self, term: Term | None, rows: Array) -> Array:
        """Return a weight or a scale factor for each candidate.

        It must be finite for the candidates that enter one of `rows`, unless they are MC candidates of no mode. For
        the others, a value that is not finite becomes 0.

        Args:
            term: The expression, or None for 1.
            rows: Whether each code enters each of the rows that this factor applies to, of shape (codes, rows).
        """
        classified = self.classified
        values = classified.items.doubles(term, self._evaluation)
        if term is None or np.isfinite(values).all():
            return values

        is_not_finite = ~np.isfinite(values)
        code_needs_value = rows.any(axis=1) & ~classified.is_unmatched
        is_refused = is_not_finite & code_needs_value[classified.codes]
        if is_refused.any():
            item = int(np.argmax(is_refused))
            _refuse_outside_tables(term, classified.items, item, self._evaluation)
            raise not_finite_error(term, classified.items, item)
        return np.where(is_not_finite, 0.0, values)


def _refuse_outside_tables(term: Term, items: Items, item: int, evaluation: Evaluation) -> None:
    """Raise if an item's weight is not finite because a candidate of its event is in no bin of a correction."""
    program = evaluation.program
    row = int(items.rows[item])
    for position in program.needed_for([term.step]):
        step = program.steps[position]
        if step.operation != "correction":
            continue
        name, table = step.value
        bin_step = step.inputs[0]
        bins = evaluation[bin_step]
        looked_up = Items(items.entries, bins.layout)
        outside = np.flatnonzero(looked_up.spread(bins.data, bins.layout) == OUTSIDE)
        # With rows that `event_id` ties together, the other candidate is in a neighbouring row.
        rows_away = np.abs(looked_up.rows[outside] - row)
        if not (rows_away <= 1).any():
            continue

        nearest = int(outside[np.argmin(rows_away)])
        coordinates = []
        for axis_step in program.steps[bin_step].inputs[1:]:  # the first input is the correction's `where`
            axis = evaluation[axis_step]
            coordinate = looked_up.spread(axis.doubles(), axis.layout)[nearest]
            coordinates.append(f"{coordinate:.6g}")
        point = ", ".join(coordinates)
        raise TaubrError(
            f"corrections.{name}: a candidate in entry {looked_up.entry_of(nearest)}, at ({point}), is in no row "
            f"of {table.file} that has a value. Narrow `where`, or set `outside: nearest` or `outside: one`."
        )


def not_finite_error(term: Term, items: Items, item: int) -> TaubrError:
    """Return the error for a term whose value for this item is not finite."""
    return TaubrError(
        f"{term.key} is not finite (NaN, infinite or missing) in entry {items.entry_of(item)}. "
        "Mend the expression, or remove such entries with `cut`."
    )
