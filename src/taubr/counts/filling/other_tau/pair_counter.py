"""A chunk's sums once more, split by how the other tau decayed.

n_ijk and N_jk count the candidates of mode j whose partner is of mode k. They make the *pair tally*, which has the rows
of the plain tally and the columns j * K + k, where K is the number of modes with one more for no mode. An event with a
decay to e and one to mu adds its first tau to the column (e, mu), and its second to the column (mu, e).

Once each candidate's partner is known, the pair tally is filled just as the plain one is, only with finer codes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from taubr.counts.correction_derivatives import CorrectionDerivatives
from taubr.counts.filling.compiling.terms import PairPlan
from taubr.counts.filling.other_tau.partners import (
    Taus,
    are_partners_dropped,
    find_modes,
    partners_among_candidates,
    partners_among_generated,
)
from taubr.counts.filling.other_tau.two_candidates import tally_two_candidates
from taubr.counts.filling.tallying.candidates import Candidates
from taubr.counts.filling.tallying.codes import Classified
from taubr.counts.filling.tallying.correction_derivatives import differentiate_generated
from taubr.counts.filling.tallying.events import Events
from taubr.counts.filling.tallying.generated import GeneratedDecays, add_generated, find_generated
from taubr.counts.filling.tallying.items import Items
from taubr.counts.filling.tallying.outer_products import Contribution, sum_outer_products
from taubr.counts.samples.recipes import Recipe
from taubr.counts.tally import Tally
from taubr.errors import TaubrError
from taubr.expressions.columns import Array
from taubr.expressions.evaluation import Evaluation


class _GeneratedTaus(NamedTuple):
    """Every generated tau of a chunk, in the order of the entries, with its column in the pair tally and its weight.

    `order` has the place that each would have if the taus of each `generated` expression followed one another.
    """

    taus: Taus
    columns: Array
    weights: Array
    order: Array


class PairCounter:
    """Finds the partners of one chunk's candidates, and fills pair tallies.

    Attributes:
        has_cut_partners: Whether a cut was seen to drop the partner of a generated tau, which is then of no mode.
    """

    def __init__(self, recipe: Recipe, evaluation: Evaluation, events: Events) -> None:
        self.has_cut_partners = False
        self._recipe = recipe
        self._evaluation = evaluation
        self._events = events
        self._no_mode = len(recipe.modes)
        self._n_modes = len(recipe.modes) + 1  # K
        self._n_columns = self._n_modes**2
        # Where the sample's own rules name every mode, a candidate's code tells its mode. Under `pairs.other` that is
        # of no use, as the partner is not among the candidates.
        self._codes_tell_modes = len(recipe.rules) == len(recipe.pair_rules) and not recipe.other_names

    def tally(self, plan: PairPlan, sides: list[Candidates], with_errors: bool) -> Tally | None:
        """Return the pair tally, or None if the events are not pairs of taus and the config can do without."""
        empty = Tally.empty(sides[0].n_selections, self._n_columns)
        if self._codes_tell_modes and not plan.generated:
            tally = tally_two_candidates(empty, sides, with_errors=with_errors, has_cut=bool(self._recipe.cut))
            if tally is not None:
                return tally
        try:
            return self._tally_any_layout(empty, plan, sides, with_errors=with_errors)
        except TaubrError:
            if self._recipe.needs_pairs:
                raise
            return None

    def contributions(self, plan: PairPlan, sides: list[Candidates]) -> list[Contribution] | None:
        """Return what the events add to the pair tally, item by item, or None where `tally` gives None."""
        empty = Tally.empty(sides[0].n_selections, self._n_columns)
        try:
            return self._add_any_layout(empty, plan, sides, with_errors=True)
        except TaubrError:
            if self._recipe.needs_pairs:
                raise
            return None

    def split_codes(self, plan: PairPlan, sides: list[Candidates]) -> list[Classified]:
        """Return each side's codes as they point into the pair tally."""
        generated = self._find_generated_taus(plan) if plan.generated else None
        decays = None if generated is None else generated.taus
        partners_by_side = self._find_partners(plan, sides, decays)
        return [
            side.classified.split_by_partner(partners, self._n_modes)
            for side, partners in zip(sides, partners_by_side, strict=True)
        ]

    def sum_generated(self, plan: PairPlan | None) -> Array:
        """Return N_jk and its sum of squared weights, of shape (2, K^2), from a tree of generated decays.

        Both are NaN if the tree does not give them.
        """
        unknown = np.full((2, self._n_columns), np.nan)
        if plan is None or not plan.generated:
            return unknown
        try:
            generated = self._find_generated_taus(plan)
        except TaubrError:
            if self._recipe.needs_pairs:
                raise
            return unknown
        if generated is None:
            return unknown
        sums = np.bincount(generated.columns, generated.weights, self._n_columns)
        squares = np.bincount(generated.columns, generated.weights**2, self._n_columns)
        return np.array([sums, squares])

    def differentiate_generated(self, plan: PairPlan, row: int) -> CorrectionDerivatives:
        """Return the derivatives of the N_jk that `generated` expressions count, as cells of this row of a table."""
        derivatives = CorrectionDerivatives()
        generated = self._find_generated_taus(plan) if plan.generated else None
        if generated is None:
            return derivatives
        cells = np.empty_like(generated.columns)
        cells[generated.order] = row * self._n_columns + generated.columns

        start = 0
        for terms in plan.generated:
            decays = find_generated(terms, self._evaluation, self._events.kept_rows)
            kept = np.repeat(decays.kept, decays.counts.astype(np.intp))
            if self._recipe.pair_rules[terms.column].counted:
                derivatives += differentiate_generated(
                    terms,
                    decays.items,
                    kept=kept,
                    counts=np.ones(len(kept)),
                    cells=cells[start : start + len(kept)],
                    evaluation=self._evaluation,
                    events=self._events,
                )
            start += len(kept)
        return derivatives

    def _tally_any_layout(self, tally: Tally, plan: PairPlan, sides: list[Candidates], *, with_errors: bool) -> Tally:
        """Fill the empty pair tally and return it, wherever the layout has the other tau."""
        contributions = self._add_any_layout(tally, plan, sides, with_errors=with_errors)
        products = sum_outer_products(contributions, self._n_columns) if with_errors else None
        return replace(tally, products=products)

    def _add_any_layout(
        self, tally: Tally, plan: PairPlan, sides: list[Candidates], *, with_errors: bool
    ) -> list[Contribution]:
        """Add the sums to a pair tally, in place, and return what the outer products are to be made from."""
        contributions = []
        decays = None
        if plan.generated:
            generated = self._find_generated_taus(plan)
            if generated is None:
                raise TaubrError("pairs: a `generated` expression gives other numbers than 0, 1 or 2 taus. Check it.")
            decays = generated.taus
            contributions.append(self._add_generated_taus(tally, generated))

        for side, partners in zip(sides, self._find_partners(plan, sides, decays), strict=True):
            contributions += side.split_by_partner(partners, self._n_modes).add_to(tally, with_errors)
        return contributions

    def _add_generated_taus(self, tally: Tally, generated: _GeneratedTaus) -> Contribution:
        """Add the generated taus to N_jk, in place, and return what the outer products are to be made from."""
        event_of_row = self._events.numbers(Items.one_a_row(self._evaluation))
        events = event_of_row[generated.taus.entries - self._evaluation.entries.start]
        one_each = np.ones(len(generated.weights))
        return add_generated(
            tally, columns=generated.columns, counts=one_each, weights=generated.weights, events=events
        )

    def _find_partners(self, plan: PairPlan, sides: list[Candidates], decays: Taus | None) -> list[Array]:
        """Return for each side the mode of each candidate's partner.

        Args:
            plan: What tells the modes.
            sides: The candidates.
            decays: The generated taus among which partners are sought, or None to seek them among the candidates.
        """
        exists_by_side = [~side.classified.is_absent[side.classified.codes] for side in sides]
        modes_by_side = self._evaluate_truths(plan, sides, exists_by_side)
        if self._recipe.other_names:  # the truths were those of the other tau
            return modes_by_side

        pieces = []
        for side, modes, exists in zip(sides, modes_by_side, exists_by_side, strict=True):
            pieces.append(self._as_taus(side.classified.items, np.flatnonzero(exists), modes[exists], len(sides)))
        candidates = Taus.concatenate(pieces)

        all_exist = np.concatenate(exists_by_side)
        partners = np.full(len(all_exist), self._no_mode)
        if decays is None:
            partners[all_exist] = partners_among_candidates(candidates, self._no_mode)
        else:
            partners[all_exist] = partners_among_generated(candidates, decays, self._no_mode)
        ends_of_sides = np.cumsum([len(modes) for modes in modes_by_side])
        return np.split(partners, ends_of_sides[:-1])

    def _evaluate_truths(self, plan: PairPlan, sides: list[Candidates], exists_by_side: list[Array]) -> list[Array]:
        """Return for each side the mode that the plan's truths give each candidate."""
        modes_by_side = []
        for side, truths, exists in zip(sides, plan.truths, exists_by_side, strict=True):
            classified = side.classified
            if self._codes_tell_modes:
                modes = classified.columns[classified.codes]
            else:
                rules = self._recipe.pair_rules
                modes = find_modes(rules, truths, items=classified.items, evaluation=self._evaluation, is_used=exists)
            modes_by_side.append(modes)
        return modes_by_side

    def _as_taus(self, items: Items, kept: Array, modes: Array, n_sides: int) -> Taus:
        """Return the items at the positions `kept` as taus of these modes."""
        groups = self._groups(items, n_sides)
        return Taus(modes=modes, groups=groups[kept], entries=items.rows[kept] + items.entries.start)

    def _groups(self, items: Items, n_sides: int) -> Array:
        """Return for each item the number of the group in which its partner is sought.

        The other tau is sought in the same row, unless a row holds just one candidate. Then it is sought in the event.
        """
        is_one_a_row = items.layout is None and n_sides == 1
        return self._events.numbers(items) if is_one_a_row else items.rows

    def _find_generated_taus(self, plan: PairPlan) -> _GeneratedTaus | None:
        """Return every generated tau, or None if the expressions give other numbers than 0, 1 or 2 taus."""
        rules = self._recipe.pair_rules
        taus_by_mode = []
        weights_by_mode = []
        partners_by_mode = []
        dropped_by_mode = []
        all_decays = [find_generated(terms, self._evaluation, self._events.kept_rows) for terms in plan.generated]
        n_sides = _sides_of_generated(plan, all_decays)
        for terms, decays in zip(plan.generated, all_decays, strict=True):
            if not ((decays.counts == 1) | (decays.counts == 2)).all():
                return None
            repeats = decays.counts.astype(np.intp)
            kept = np.repeat(decays.kept, repeats)  # an item that holds two decays is two taus
            modes = np.full(len(kept), terms.column)
            taus_by_mode.append(self._as_taus(decays.items, kept, modes, n_sides))

            if len(decays.dropped):
                dropped_modes = np.full(len(decays.dropped), terms.column)
                dropped_by_mode.append(self._as_taus(decays.items, decays.dropped, dropped_modes, n_sides))

            weights = np.repeat(decays.weights, repeats)
            if not rules[terms.column].counted:  # a mode that has its MC elsewhere is only a partner here
                weights *= 0
            weights_by_mode.append(weights)
            if plan.other_tau_counts:
                partners_by_mode.append(self._named_partners(plan, decays.items, kept))

        taus = Taus.concatenate(taus_by_mode)
        if plan.other_tau_counts:
            partners = np.concatenate(partners_by_mode)
        else:
            if dropped_by_mode and are_partners_dropped(taus, Taus.concatenate(dropped_by_mode), len(rules)):
                self._note_cut_partners()
            partners = partners_among_generated(taus, taus, self._no_mode)

        columns = taus.modes * self._n_modes + partners
        order = np.argsort(taus.entries, kind="stable")
        return _GeneratedTaus(taus.reordered(order), columns[order], np.concatenate(weights_by_mode)[order], order)

    def _note_cut_partners(self) -> None:
        """Note that a cut keeps one generated tau of an event and drops the other, which then seems of no mode.

        That is right if what the cut drops are not decays of the modes, so it gets a warning and not a refusal.

        Raises:
            TaubrError: If the config does not ask for pairs, which are then left uncounted.
        """
        if not self._recipe.needs_pairs:
            raise TaubrError("pairs: the `cut` of `generated` must keep or drop both taus of an event together.")
        self.has_cut_partners = True

    def _named_partners(self, plan: PairPlan, items: Items, kept: Array) -> Array:
        """Return the partner's mode for the generated taus at the positions `kept`, as `pairs.other` tells it."""
        is_used = np.bincount(kept, minlength=items.size) > 0
        modes = find_modes(
            self._recipe.pair_rules, plan.other_tau_counts, items=items, evaluation=self._evaluation, is_used=is_used
        )
        return np.asarray(modes[kept])


def _sides_of_generated(plan: PairPlan, all_decays: list[GeneratedDecays]) -> int:
    """Return the number of sides in a row of the tree over which the `generated` expressions run.

    The sample's own tree has the sides of its candidates. A tree of generated decays has a layout of its own, which
    only the expressions tell. Its rows have two sides if an expression is taken once a side, or adds up two taus.

    Args:
        plan: What tells the modes.
        all_decays: What each of its `generated` expressions counts in the chunk.
    """
    if plan.truths:  # only the sample's own tree has them
        return len(plan.truths)
    n_modes = len({terms.column for terms in plan.generated})
    is_taken_once_a_side = len(plan.generated) > n_modes
    adds_two_taus = any((decays.counts == 2).any() for decays in all_decays)
    return 2 if is_taken_once_a_side or adds_two_taus else 1
