"""One chunk of rows -> a tally for each variation."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from taubr.counts.correction_derivatives import CorrectionDerivatives
from taubr.counts.counts import TallyKey
from taubr.counts.filling.codes import Classified, classify
from taubr.counts.filling.correction_derivatives import slopes_of
from taubr.counts.filling.events import Events
from taubr.counts.filling.histograms import Filler
from taubr.counts.filling.items import collection_of
from taubr.counts.filling.moments import Group, candidates_per_event, event_products
from taubr.counts.filling.pairs import PairCounter
from taubr.counts.filling.plans import Plans
from taubr.counts.filling.terms import Criteria, Decays, Plan, Side
from taubr.counts.filling.weights import Candidates, Generated, fill_generated
from taubr.counts.histograms import Histograms
from taubr.counts.samples.recipes import Recipe, is_skimmed
from taubr.counts.tally import Tally
from taubr.diagnostics import events as diagnostics
from taubr.errors import TaubrError, located
from taubr.expressions.evaluation import Evaluation
from taubr.warnings.warning import CodedWarning


class Chunk:
    """Rows that hold whole events. `with_pairs` is off once an earlier chunk has shown that they are not pairs."""

    def __init__(self, recipe: Recipe, plans: Plans, evaluation: Evaluation, with_pairs: bool = True) -> None:
        self._recipe, self._plans, self._evaluation, self._with_pairs = recipe, plans, evaluation, with_pairs
        self._classified: dict[Criteria, Classified] = {}
        self._events = Events(plans.event_id, evaluation, None if plans.other_tree else recipe.half)
        self._pairs = PairCounter(recipe, evaluation, self._events)
        self.warnings: list[CodedWarning] = []

    def tallies(self) -> dict[TallyKey, Tally]:
        found: dict[TallyKey, Tally] = {}
        for name, plan in self._plans.by_variation.items():
            key = TallyKey(self._recipe.sample, name)
            with np.errstate(over="ignore", invalid="ignore"):  # solving refuses sums that overflowed
                found |= {key: self._outside(plan)} if self._plans.other_tree else self._tallies(key, plan, not found)
            self._evaluation.forget(self._plans.finished_after[name])
        return found

    def _outside(self, plan: Plan) -> Tally:
        """For a tree that holds only the generated decays."""
        tally = self._recipe.empty_tally()
        for decays in plan.decays:
            found = Generated.find(decays, self._evaluation, None)
            # A number of decays may be a sum of weights, whose squares are then unknown.
            are_decays = np.isin(found.counts, (1, 2) if self._recipe.forced else 1).all()
            squares = found.counts @ np.square(found.weights) if are_decays else np.nan
            tally.outside[:, decays.column] += (found.counts * found.weights).sum(), squares
        if tally.pairs is not None:
            tally.pairs.outside[:] = self._pairs.generated_outside(plan.pairs)
        return tally

    def _tallies(self, key: TallyKey, plan: Plan, is_first: bool) -> dict[TallyKey, Tally]:
        """Of one variation, and of each check under it."""
        recipe, shared = self._recipe, dict[object, Any]()
        sides = self._candidates(plan.sides, is_first, shared)
        with_errors = is_first or (recipe.errors_of_variations and recipe.changes[key.variation].has_mc_errors)
        found = {key: self._with_histograms(self._tally(plan, sides, with_errors, is_first), plan, sides)}
        for check, own_sides in plan.checks.items():
            with located(check):
                own = self._candidates(own_sides, is_first, shared)
                if [part.found.items.size for part in own] != [part.found.items.size for part in sides]:
                    raise TaubrError("this has a value for each candidate, and the analysis one an event. Match them.")
                counted = own if key.variation else list(map(Candidates.after, sides, own))
                changed = replace(plan, sides=own_sides, pairs=plan.pairs if recipe.splits_by_partner else None)
                found[key._replace(check=check)] = self._tally(changed, counted, with_errors, is_first, own)
        if is_first:
            self.warnings += [
                w for side in plan.sides for w in self._doubts(side.criteria, self._classified[side.criteria])
            ]
        return found

    def _candidates(self, sides: tuple[Side, ...], is_first: bool, shared: dict[object, Any]) -> list[Candidates]:
        found = []
        for side in sides:
            known = self._classified.get(side.criteria)
            known = known or classify(self._recipe, side.criteria, self._evaluation, self._events.kept_rows, shared)
            if is_first:  # variations of the weights alone use these codes again
                self._classified[side.criteria] = known
            found.append(Candidates.weigh(side, known, self._evaluation, self._events.grouping(known.items)))
        return found

    def _with_histograms(self, tally: Tally, plan: Plan, sides: list[Candidates]) -> Tally:
        if not (plan.sides[0].steps or plan.sides[0].plotted):
            return tally
        codes, columns = [side.found for side in sides], tally.sums.shape[1]
        if self._recipe.plots and tally.pairs and plan.pairs and self._recipe.splits_by_partner:
            codes, columns = self._pairs.by_partner(plan.pairs, sides), columns**2
        fillers = (Filler(side, found, columns, self._evaluation) for side, found in zip(sides, codes, strict=True))
        parts = (filler.histograms(self._recipe, side) for filler, side in zip(fillers, plan.sides, strict=True))
        return replace(tally, histograms=sum(chain.from_iterable(parts), Histograms()))

    def _tally(
        self,
        plan: Plan,
        sides: list[Candidates],
        with_errors: bool,
        with_slopes: bool,
        own: list[Candidates] | None = None,
    ) -> Tally:
        """Of a joint tally's `sides`, `own` are the check's alone."""
        pairs = self._pairs.tally(plan.pairs, sides, with_errors) if plan.pairs and self._with_pairs else None
        if pairs and not any(rule.generated for rule in self._recipe.rules):
            tally = pairs.over_partners()  # which saves a second pass over the candidates
        else:
            tally = replace(self._by_mode(plan, sides, with_errors), pairs=pairs)
        return self._with_slopes(tally, plan, own or sides) if with_slopes and self._recipe.corrections else tally

    def _with_slopes(self, tally: Tally, plan: Plan, sides: list[Candidates]) -> Tally:
        def of(found: list[Classified], target: Tally) -> CorrectionDerivatives:
            return slopes_of(
                list(zip(plan.sides, found, strict=True)), target.sums.shape[1], self._evaluation, self._events
            )

        if not (tally.pairs and plan.pairs and self._recipe.splits_by_partner):
            return replace(tally, correction_derivatives=of([side.found for side in sides], tally))
        slopes = of(self._pairs.by_partner(plan.pairs, sides), tally.pairs)
        return replace(
            tally,
            correction_derivatives=slopes.merged(tally.sums.shape[1]),
            pairs=replace(tally.pairs, correction_derivatives=slopes),
        )

    def _by_mode(self, plan: Plan, sides: list[Candidates], with_errors: bool) -> Tally:
        tally, groups, of_modes = self._recipe.empty_tally(len(sides[0].by_row) - 2), [], []
        for side in sides:
            groups += side.fill(tally, with_errors)
            of_modes += [
                replace(last, rows=side.found.rows & ~side.found.is_unmatched[:, None]) for last in groups[-1:]
            ]
        if self._recipe.rules:
            groups += [self._fill_generated(tally, decays) for decays in plan.decays]
        else:  # a background's `generated` only sets its scale
            tally.outside[:] = self._outside(plan).outside
        if with_errors and any(map(is_skimmed, self._recipe.rules)):
            sizes = candidates_per_event(of_modes)
            tally.multiplicity[:] = np.count_nonzero(sizes), sizes.sum(), np.square(sizes).sum()
        return replace(tally, products=event_products(groups, tally.sums.shape[1]) if with_errors else None)

    def _fill_generated(self, tally: Tally, decays: Decays) -> Group:
        found = Generated.find(decays, self._evaluation, self._events.kept_rows)
        columns, events = np.full(len(found.kept), decays.column), self._events.numbers(found.items)[found.kept]
        return fill_generated(tally, columns, found.counts, found.weights, events)

    def _doubts(self, criteria: Criteria, found: Classified) -> Iterator[CodedWarning]:
        evaluation, sample, items = self._evaluation, self._recipe.sample, found.items
        cuts = [selection.cut for selection in criteria.selections]
        for term in filter(None, (criteria.cut, criteria.preselection, *cuts, *criteria.truths)):
            yield from diagnostics.number_as_condition(term.key, term.of(evaluation).data)
            if (in_root := evaluation.with_roots_nan(term.step)) is not None:
                differs = items.truth(term, evaluation) != items.spread(in_root.truth(), in_root.layout)
                # A candidate that has already failed an earlier step has no fate left to decide.
                earlier = [criteria.cut, criteria.preselection if term in cuts else None]
                for step in earlier:
                    differs &= items.truth(step, evaluation) if step and step != term else True
                yield from diagnostics.nan_decides(term.key, sample, differs)
        selected = collection_of([*criteria.selecting, criteria.preselection], evaluation)
        yield from diagnostics.selections_of_whole_events(sample, items.origin, selected.origin if selected else "")
