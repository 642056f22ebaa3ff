"""Counting one chunk of rows, into a tally for each variation and each cross-check."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from taubr.counts.correction_derivatives import CorrectionDerivatives
from taubr.counts.counts import TallyKey
from taubr.counts.filling.compiling.terms import Criteria, GeneratedTerms, Plan, Side, Term
from taubr.counts.filling.other_tau.pair_counter import PairCounter
from taubr.counts.filling.plans import Plans
from taubr.counts.filling.tallying.candidates import Candidates, Weigher
from taubr.counts.filling.tallying.changes import ChangeCounter
from taubr.counts.filling.tallying.codes import Classifier
from taubr.counts.filling.tallying.correction_derivatives import differentiate_generated, differentiate_sums
from taubr.counts.filling.tallying.cut_outcomes import count_cut_outcomes, may_have_fraction
from taubr.counts.filling.tallying.events import Events
from taubr.counts.filling.tallying.generated import add_generated, find_generated
from taubr.counts.filling.tallying.items import Items, first_collection
from taubr.counts.filling.tallying.nan_truths import has_unknown_mode, reads_nan, truths_of_side
from taubr.counts.filling.tallying.outer_products import Contribution, sum_outer_products
from taubr.counts.filling.tallying.plots import PlotFiller
from taubr.counts.histograms import Histograms
from taubr.counts.samples.recipes import Recipe, is_skimmed
from taubr.counts.tally import Tally
from taubr.diagnostics.counting import events as diagnostics
from taubr.errors import TaubrError, prefix_errors
from taubr.expressions.columns import Array
from taubr.expressions.evaluation import Evaluation
from taubr.warnings.warning import CodedWarning


class ChunkItems(NamedTuple):
    """What a chunk's events add to one tally, before it is summed.

    Attributes:
        sides: The candidates.
        contributions: All that enters the tally, item by item.
        is_by_pair: Whether their columns are those of the sums by pair of modes.
    """

    sides: list[Candidates]
    contributions: list[Contribution]
    is_by_pair: bool


class ChunkCounter:
    """Counts one chunk, whose rows must hold whole events.

    The first variation is the files as they are. It alone gets the derivatives by the corrections, and the warnings.

    Attributes:
        warnings: What the expressions' values give cause to warn of. `count` fills it.
    """

    def __init__(self, recipe: Recipe, plans: Plans, evaluation: Evaluation, *, with_pairs: bool = True) -> None:
        """`with_pairs` is turned off once an earlier chunk has shown that the events are not pairs of taus."""
        self._recipe = recipe
        self._plans = plans
        self._evaluation = evaluation
        self._with_pairs = with_pairs
        self._first_variation = next(iter(plans.by_variation))
        half = None if plans.other_tree else recipe.half
        self._events = Events(plans.event_id, evaluation, half)
        self._pair_counter = PairCounter(recipe, evaluation, self._events)
        # The first variation's codes, which those that vary only the weights use again.
        self._weighers: dict[Criteria, Weigher] = {}
        self._change_counters: dict[str, ChangeCounter] = {}  # by cross-check, and under "" for the analysis
        self.warnings: list[CodedWarning] = []

    def count(self) -> dict[TallyKey, Tally]:
        """Return the chunk's tallies."""
        tallies = {}
        for variation, plan in self._plans.by_variation.items():
            key = TallyKey(self._recipe.sample, variation)
            with np.errstate(over="ignore", invalid="ignore"):  # solving refuses sums that overflowed
                if self._plans.other_tree:
                    tallies[key] = self._count_other_tree(plan, variation)
                else:
                    tallies.update(self._count_variation(key, plan))
            self._evaluation.forget(self._plans.finished_after[variation])
        self.warnings += diagnostics.partner_dropped_by_cut(self._recipe.sample, self._pair_counter.has_cut_partners)
        return tallies

    def nominal_items(self) -> dict[str, ChunkItems]:
        """Return the items of the nominal tally under the name "", and those of each cross-check's joint tally."""
        plan = self._plans.by_variation[""]
        classifier = Classifier(self._recipe, self._evaluation, self._events.kept_rows)
        sides = self._find_candidates(plan.sides, classifier, "")
        items = {"": self._items(plan, sides)}
        for check, check_sides in plan.checks.items():
            checked = self._find_candidates(check_sides, classifier, "")
            joint_sides = [side.joined_with(other) for side, other in zip(sides, checked, strict=True)]
            items[check] = self._items(plan, joint_sides)
        return items

    def _items(self, plan: Plan, sides: list[Candidates]) -> ChunkItems:
        """Return the items of one tally. They are split by the other tau's mode if solving needs that."""
        if plan.pairs is not None and self._recipe.splits_by_partner:
            by_pair = self._pair_counter.contributions(plan.pairs, sides)
            if by_pair is not None:
                return ChunkItems(sides, by_pair, is_by_pair=True)
        tally = self._recipe.empty_tally(sides[0].n_selections)
        return ChunkItems(sides, self._add_by_mode(tally, plan, sides, with_errors=True), is_by_pair=False)

    # Variations and cross-checks

    def _count_variation(self, key: TallyKey, plan: Plan) -> dict[TallyKey, Tally]:
        """Return the tally of one variation, and that of each cross-check under it."""
        variation = key.variation
        is_first = variation == self._first_variation
        classifier = Classifier(self._recipe, self._evaluation, self._events.kept_rows)
        sides = self._find_candidates(plan.sides, classifier, variation)

        tally = self._with_change_products(self._tally(plan, sides, variation), key, plan, sides)
        if is_first:
            tally = self._with_derivatives(tally, plan, sides)
            tally = self._with_cut_outcomes(tally, plan.sides[0].criteria.cut, sides[0].classified.items)
        tallies = {key: self._with_histograms(tally, plan, sides)}

        for check in plan.checks:
            check_key = key._replace(check=check)
            with prefix_errors(check):
                tallies[check_key] = self._count_check(check_key, plan, nominal_sides=sides, classifier=classifier)

        if is_first:
            for side, candidates in zip(plan.sides, sides, strict=True):
                self.warnings += self._warn_of_conditions(side.criteria, candidates.classified.items)
            self.warnings += self._warn_of_nan_truths(plan, sides)
        return tallies

    def _count_check(
        self, key: TallyKey, plan: Plan, *, nominal_sides: list[Candidates], classifier: Classifier
    ) -> Tally:
        """Return the tally of a cross-check under one variation.

        Without a variation it is a joint tally. That has the cross-check's rows before the nominal ones, so that its
        outer products hold the covariance between the two analyses.
        """
        pair_plan = plan.pairs if self._recipe.splits_by_partner else None
        check_plan = replace(plan, sides=plan.checks[key.check], pairs=pair_plan)
        check_sides = self._find_candidates(check_plan.sides, classifier, key.variation)
        if _sizes(check_sides) != _sizes(nominal_sides):
            raise TaubrError("this has a value for each candidate, and the analysis one an event. Match them.")

        counted_sides = check_sides
        if not key.variation:
            counted_sides = [side.joined_with(check) for side, check in zip(nominal_sides, check_sides, strict=True)]
        tally = self._tally(check_plan, counted_sides, key.variation)
        tally = self._with_change_products(tally, key, check_plan, check_sides)
        if key.variation == self._first_variation:
            # The derivatives are the cross-check's alone, and count in its own rows even in a joint tally.
            tally = self._with_derivatives(tally, check_plan, check_sides)
        return tally

    def _find_candidates(self, sides: Sequence[Side], classifier: Classifier, variation: str) -> list[Candidates]:
        """Return each side's candidates, with their codes and weights."""
        candidates = []
        for side in sides:
            weigher = self._weighers.get(side.criteria)
            if weigher is None:
                weigher = Weigher(classifier.classify(side.criteria), self._evaluation)
            if variation == self._first_variation:
                self._weighers[side.criteria] = weigher
            grouping = self._events.grouping(weigher.classified.items)
            candidates.append(weigher.weigh(side, grouping))
        return candidates

    # The sums and their covariance

    def _needs_errors(self, variation: str) -> bool:
        """Return whether a variation's squared weights and outer products are needed, besides its sums."""
        if variation == self._first_variation:
            return True
        return self._recipe.errors_of_variations and self._recipe.changes[variation].has_mc_errors

    def _tally(self, plan: Plan, sides: list[Candidates], variation: str) -> Tally:
        """Return the sums by mode, which hold those by pair of modes where the other tau's mode is known."""
        with_errors = self._needs_errors(variation)
        pairs = None
        if plan.pairs is not None and self._with_pairs:
            pairs = self._pair_counter.tally(plan.pairs, sides, with_errors)

        candidates_give_totals = not any(rule.generated for rule in self._recipe.rules)
        if pairs is not None and candidates_give_totals:
            return pairs.summed_over_partners()  # n_ij = sum_k n_ijk, which saves a second pass over the candidates
        return replace(self._tally_by_mode(plan, sides, with_errors), pairs=pairs)

    def _with_change_products(self, tally: Tally, key: TallyKey, plan: Plan, sides: list[Candidates]) -> Tally:
        """Return a variation's tally with the products of its change. The nominal candidates are kept for that."""
        recipe = self._recipe
        change_products = None
        generated = plan.generated if recipe.rules else ()  # a background's `generated` is not in its sums
        change = recipe.changes[key.variation]
        if recipe.noise_of_shifts and change.has_noise:
            if key.variation:
                counter = self._change_counters[key.check]
                change_products = counter.count(key.variation, sides, generated, with_other_sides=change.has_mc_errors)
            else:
                self._change_counters[key.check] = ChangeCounter(
                    sides, generated, n_columns=tally.sums.shape[1], evaluation=self._evaluation, events=self._events
                )
        return replace(tally, change_products=change_products)

    def _tally_by_mode(self, plan: Plan, sides: list[Candidates], with_errors: bool) -> Tally:
        """Return n_ij and N_j and, with errors, the sum of the events' outer products, which is their covariance."""
        recipe = self._recipe
        tally = recipe.empty_tally(sides[0].n_selections)
        contributions = self._add_by_mode(tally, plan, sides, with_errors)
        if not with_errors:
            return replace(tally, products=None)
        if any(is_skimmed(rule) for rule in recipe.rules):
            tally.multiplicity[:] = _sum_multiplicities(sides)
        return replace(tally, products=sum_outer_products(contributions, tally.sums.shape[1]))

    def _add_by_mode(self, tally: Tally, plan: Plan, sides: list[Candidates], with_errors: bool) -> list[Contribution]:
        """Add n_ij and N_j to a tally, in place, and return what the outer products are to be made from."""
        contributions = []
        for side in sides:
            contributions += side.add_to(tally, with_errors)
        if self._recipe.rules:
            contributions += [self._add_generated(tally, terms) for terms in plan.generated]
        else:  # a background's `generated` only sets its scale
            self._add_outside_totals(tally, plan)
        return contributions

    def _add_generated(self, tally: Tally, terms: GeneratedTerms) -> Contribution:
        """Add the decays of a `generated` expression to N_j, and return what their outer products are made from."""
        decays = find_generated(terms, self._evaluation, self._events.kept_rows)
        return add_generated(
            tally,
            columns=np.full(len(decays.kept), terms.column),
            counts=decays.counts,
            weights=decays.weights,
            events=self._events.numbers(decays.items)[decays.kept],
        )

    def _count_other_tree(self, plan: Plan, variation: str) -> Tally:
        """Return the tally of a tree that holds only generated decays. It has N_j and N_jk, and no candidates."""
        tally = self._recipe.empty_tally()
        self._add_outside_totals(tally, plan)
        if tally.pairs is not None:
            tally.pairs.outside[:] = self._pair_counter.sum_generated(plan.pairs)
            generated_pairs = tally.pairs.outside[0].reshape(tally.sums.shape[1], -1)  # N_jk
            by_partner = generated_pairs[:-1].sum(axis=0)
            tally = replace(tally, outside_partners=np.array([by_partner[:-1].sum(), by_partner[-1]]))
        for terms in plan.generated:
            is_cut = terms.cut is not None and self._evaluation.program.branches(terms.cut.step)
            if not is_cut and tally.uncut is not None:
                tally.uncut[terms.column] = 1
        if not self._recipe.corrections or variation != self._first_variation:
            return tally

        pairs = tally.pairs
        if pairs is not None and plan.pairs is not None and np.isfinite(pairs.outside).all():
            pairs = replace(pairs, outside_derivatives=self._pair_counter.differentiate_generated(plan.pairs, row=0))
        return replace(tally, outside_derivatives=self._differentiate_generated(plan, first_cell=0), pairs=pairs)

    def _add_outside_totals(self, tally: Tally, plan: Plan) -> None:
        """Add the `generated` expressions to `tally.outside`, which holds totals that are not tied to the events."""
        counts_of_decays = (1, 2) if self._recipe.forced else (1,)
        for terms in plan.generated:
            decays = find_generated(terms, self._evaluation, None)
            total = (decays.counts * decays.weights).sum()
            # Any other count may be a sum of weights, whose squares are then unknown.
            are_single_decays = np.isin(decays.counts, counts_of_decays).all()
            squares = decays.counts @ np.square(decays.weights) if are_single_decays else np.nan
            tally.outside[:, terms.column] += (total, squares)

    def _with_cut_outcomes(self, tally: Tally, cut: Term | None, items: Items) -> Tally:
        """Return the tally with the counts by which a `fraction` is tested, given the first side's cut and items."""
        if cut is None or not may_have_fraction(self._recipe):
            return tally
        return replace(tally, cut_outcomes=count_cut_outcomes(cut, items, self._evaluation, self._events))

    # What corrections, plots and the cutflow need

    def _with_derivatives(self, tally: Tally, plan: Plan, sides: list[Candidates]) -> Tally:
        """Return the tally with the derivatives of its sums by each bin of the corrections, if it uses any."""
        if not self._recipe.corrections:
            return tally
        evaluation = self._evaluation
        events = self._events
        n_modes = tally.sums.shape[1]
        row_of_totals = len(self._recipe.selections) + 1

        if tally.pairs is None or plan.pairs is None or not self._recipe.splits_by_partner:
            classified = [side.classified for side in sides]
            by_mode = differentiate_sums(
                plan.sides, classified, n_columns=n_modes, evaluation=evaluation, events=events
            )
            if not self._recipe.rules:  # a background's `generated` is in `outside`
                of_total = self._differentiate_generated(plan, first_cell=0)
                return replace(tally, correction_derivatives=by_mode, outside_derivatives=of_total)
            by_mode += self._differentiate_generated(plan, first_cell=row_of_totals * n_modes)
            return replace(tally, correction_derivatives=by_mode)

        classified = self._pair_counter.split_codes(plan.pairs, sides)
        by_pair = differentiate_sums(plan.sides, classified, n_columns=n_modes**2, evaluation=evaluation, events=events)
        by_pair += self._pair_counter.differentiate_generated(plan.pairs, row=row_of_totals)
        pairs = replace(tally.pairs, correction_derivatives=by_pair)
        return replace(tally, correction_derivatives=by_pair.merged(n_modes), pairs=pairs)

    def _differentiate_generated(self, plan: Plan, first_cell: int) -> CorrectionDerivatives:
        """Return the derivatives of the `generated` expressions' sums, in the row that starts at this cell."""
        derivatives = CorrectionDerivatives()
        for terms in plan.generated:
            decays = find_generated(terms, self._evaluation, self._events.kept_rows)
            derivatives += differentiate_generated(
                terms,
                decays.items,
                kept=decays.kept,
                counts=decays.counts,
                cells=np.full(len(decays.kept), first_cell + terms.column),
                evaluation=self._evaluation,
                events=self._events,
            )
        return derivatives

    def _with_histograms(self, tally: Tally, plan: Plan, sides: list[Candidates]) -> Tally:
        """Return the tally with the histograms of the cutflow and the plots, if the plan has any."""
        recipe = self._recipe
        if not plan.sides[0].cutflow_steps and not plan.sides[0].plotted:
            return tally
        classified_sides = [side.classified for side in sides]
        n_columns = tally.sums.shape[1]
        if recipe.plots and recipe.splits_by_partner and tally.pairs is not None and plan.pairs is not None:
            classified_sides = self._pair_counter.split_codes(plan.pairs, sides)
            n_columns = tally.pairs.sums.shape[1]

        histograms = Histograms()
        for side, candidates, classified in zip(plan.sides, sides, classified_sides, strict=True):
            filler = PlotFiller(candidates, classified, n_columns=n_columns, evaluation=self._evaluation)
            histograms = sum(filler.fill(recipe, side), histograms)
        return replace(tally, histograms=histograms)

    # Warnings

    def _warn_of_conditions(self, criteria: Criteria, items: Items) -> Iterator[CodedWarning]:
        """Yield warnings about cuts and truths that may not mean what the user thinks."""
        sample = self._recipe.sample
        selection_cuts = [selection.cut for selection in criteria.selections]
        for term in filter(None, (criteria.cut, criteria.preselection, *selection_cuts, *criteria.truths)):
            yield from diagnostics.number_as_condition(term.key, term.evaluate(self._evaluation).data)
            earlier_cuts = [criteria.cut]
            if term in selection_cuts:
                earlier_cuts.append(criteria.preselection)
            differs = self._differs_from_root(term, earlier_cuts, items)
            if differs is not None:
                yield from diagnostics.nan_in_condition(term.key, sample, differs)

        selected_collection = first_collection([*criteria.selection_terms, criteria.preselection], self._evaluation)
        selected_origin = "" if selected_collection is None else selected_collection.origin
        yield from diagnostics.event_level_selections(sample, items.origin, selected_origin)

    def _warn_of_nan_truths(self, plan: Plan, sides: list[Candidates]) -> Iterator[CodedWarning]:
        """Yield a warning if `truth: rest` takes a candidate, or a partner that `pairs.other` names, for its NaN."""
        mode = next((rule.name for rule in self._recipe.rules if rule.takes_rest and rule.counted), None)
        if mode is None:
            return
        for number, candidates in enumerate(sides):
            classified = candidates.classified
            for truths in truths_of_side(plan, number):
                if reads_nan(truths, self._evaluation):
                    is_unknown = has_unknown_mode(truths, classified.items, self._evaluation)
                    exists = ~classified.is_absent[classified.codes]
                    yield from diagnostics.nan_truth_in_rest(self._recipe.sample, mode, is_unknown & exists)

    def _differs_from_root(self, term: Term, earlier_cuts: list[Term | None], items: Items) -> Array | None:
        """Return for which candidates ROOT's rule on NaN would decide a condition otherwise, or None if it meets none.

        A candidate that has already failed one of the earlier cuts has no fate left to decide.
        """
        evaluation = self._evaluation
        as_in_root = evaluation.condition_as_in_root(term.step)
        if as_in_root is None:
            return None
        differs: Array = items.passes(term, evaluation) != items.spread(as_in_root.truth(), as_in_root.layout)
        for cut in earlier_cuts:
            if cut is not None and cut != term:
                differs &= items.passes(cut, evaluation)
        return differs


def _sizes(sides: list[Candidates]) -> list[int]:
    """Return the number of candidates on each side."""
    return [side.classified.items.size for side in sides]


def _sum_multiplicities(sides: list[Candidates]) -> Array:
    """Return the sums of 1, n and n^2 over the events that have n > 0 candidates with a mode."""
    n_per_event = np.bincount(np.concatenate([side.events_of_matched() for side in sides]))
    return np.array([np.count_nonzero(n_per_event), n_per_event.sum(), np.square(n_per_event).sum()])
