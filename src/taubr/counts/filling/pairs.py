"""A chunk's sums once more, split by how the other tau decayed: n_ijk and N_jk, in the columns j * K + k."""

from dataclasses import replace

import numpy as np

from taubr.counts.filling.codes import Classified
from taubr.counts.filling.events import Events
from taubr.counts.filling.items import Items
from taubr.counts.filling.moments import event_products
from taubr.counts.filling.partners import Taus, among_candidates, among_generated, modes_by
from taubr.counts.filling.terms import PairPlan
from taubr.counts.filling.two_slots import two_slot_tally
from taubr.counts.filling.weights import Candidates, Generated, fill_generated
from taubr.counts.samples.recipes import Recipe
from taubr.counts.tally import Tally
from taubr.errors import TaubrError
from taubr.expressions.columns import Array
from taubr.expressions.evaluation import Evaluation


class PairCounter:
    def __init__(self, recipe: Recipe, evaluation: Evaluation, events: Events) -> None:
        self._recipe, self._evaluation, self._events = recipe, evaluation, events
        self._no_mode, self._size = len(recipe.modes), len(recipe.modes) + 1
        # Where the sample's own rules name every mode, a candidate's code tells its mode.
        self._codes_tell = len(recipe.rules) == len(recipe.pair_rules)

    def tally(self, plan: PairPlan, sides: list[Candidates], with_errors: bool) -> Tally | None:
        """None if the events are not pairs of taus and the config does not need them to be."""
        empty = Tally.empty(len(sides[0].by_row) - 2, self._size**2)
        is_plain = self._codes_tell and not (plan.decays or self._recipe.other_names)
        if is_plain and (found := two_slot_tally(empty, sides, with_errors, bool(self._recipe.cut))):
            return found
        try:
            return self._any_layout(empty, plan, sides, with_errors)
        except TaubrError:
            if self._recipe.needs_pairs:
                raise
            return None

    def by_partner(self, plan: PairPlan, sides: list[Candidates]) -> list[Classified]:
        """Each side's codes, as they point into the pair tally."""
        generated = self._generated(plan) if plan.decays else None
        partners = self._partners(plan, sides, generated[0] if generated else None)
        return [side.found.by_partner(own, self._size) for side, own in zip(sides, partners, strict=True)]

    def generated_outside(self, plan: PairPlan | None) -> Array | float:
        """N_jk and its squared weights in a tree of generated decays; NaN if that does not give them."""
        try:
            if plan and plan.decays and (found := self._generated(plan)):
                _, columns, weights = found
                return np.array([np.bincount(columns, values, self._size**2) for values in (weights, weights**2)])
        except TaubrError:
            if self._recipe.needs_pairs:
                raise
        return np.nan

    def _any_layout(self, tally: Tally, plan: PairPlan, sides: list[Candidates], with_errors: bool) -> Tally:
        groups, decays = [], None
        if plan.decays:
            if not (generated := self._generated(plan)):
                raise TaubrError("pairs: a `generated` expression gives other numbers than 0, 1 or 2 taus. Check it.")
            decays, columns, weights = generated
            events = self._events.numbers(Items(self._evaluation.entries, None))
            events = events[decays.entries - self._evaluation.entries.start]
            groups.append(fill_generated(tally, columns, np.ones(len(weights)), weights, events))
        for side, partners in zip(sides, self._partners(plan, sides, decays), strict=True):
            groups += side.by_partner(partners, self._size).fill(tally, with_errors)
        return replace(tally, products=event_products(groups, self._size**2) if with_errors else None)

    def _partners(self, plan: PairPlan, sides: list[Candidates], decays: Taus | None) -> list[Array]:
        """For each side, each candidate's partner."""
        exists, modes = [~side.found.is_absent[side.found.codes] for side in sides], []
        for side, truths, matters in zip(sides, plan.truths, exists, strict=True):
            if self._codes_tell and not self._recipe.other_names:
                modes.append(side.found.columns[side.found.codes])
            else:
                modes.append(modes_by(self._recipe.pair_rules, truths, side.found.items, self._evaluation, matters))
        if self._recipe.other_names:
            return modes
        parts = [
            self._taus(side.found.items, np.flatnonzero(kept), of_side[kept], len(sides))
            for side, of_side, kept in zip(sides, modes, exists, strict=True)
        ]
        taus, found = Taus.joined(parts), np.full(sum(map(len, modes)), self._no_mode)
        found[np.concatenate(exists)] = (
            among_candidates(taus, self._no_mode) if decays is None else among_generated(taus, decays, self._no_mode)
        )
        return np.split(found, np.cumsum([len(of_side) for of_side in modes])[:-1])

    def _taus(self, items: Items, kept: Array, modes: Array, sides: int) -> Taus:
        """The other tau is in the same row, unless a row holds just one candidate."""
        groups = self._events.numbers(items) if items.layout is None and sides == 1 else items.rows
        return Taus(modes, groups[kept], items.rows[kept] + items.entries.start)

    def _generated(self, plan: PairPlan) -> tuple[Taus, Array, Array] | None:
        """Every generated tau, with its column and weight. None if the expressions give other things than taus."""
        rules, parts, weights, partners = self._recipe.pair_rules, [], [], []
        for decays in plan.decays:
            found = Generated.find(decays, self._evaluation, self._events.kept_rows)
            if not ((found.counts == 1) | (found.counts == 2)).all():
                return None
            kept = np.repeat(found.kept, repeats := found.counts.astype(np.intp))
            parts.append(self._taus(found.items, kept, np.full(len(kept), decays.column), len(self._recipe.defines)))
            # The decays of a mode that has its MC elsewhere are only partners.
            weights.append(np.repeat(found.weights, repeats) * rules[decays.column].counted)
            if plan.other_decays:
                matters = np.bincount(kept, minlength=found.items.size) > 0
                partners.append(modes_by(rules, plan.other_decays, found.items, self._evaluation, matters)[kept])
        taus = Taus.joined(parts)
        # Unasked, events with one tau of a mode are not taken for pairs: they may hold no other.
        needs_both = bool(plan.truths) and not self._recipe.needs_pairs
        partner = np.concatenate(partners) if partners else among_generated(taus, taus, self._no_mode, needs_both)
        order = np.argsort(taus.entries, kind="stable")
        columns = taus.modes * self._size + partner
        return (
            Taus(taus.modes[order], taus.groups[order], taus.entries[order]),
            columns[order],
            np.concatenate(weights)[order],
        )
