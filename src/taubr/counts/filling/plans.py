"""The plan of each of a sample's variations: its recipe, compiled against the names in one tree."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property

from taubr.counts.filling.compiling.compiler import Branches, PlanCompiler
from taubr.counts.filling.compiling.scopes import build_scopes
from taubr.counts.filling.compiling.terms import Plan, Side, Term
from taubr.counts.filling.tallying.nan_truths import branch_steps, truths_of_side
from taubr.counts.samples.recipes import Recipe
from taubr.diagnostics.counting.events import background_not_varied
from taubr.errors import TaubrError
from taubr.expressions.program import Program
from taubr.expressions.scope import Scope
from taubr.warnings.warning import CodedWarning


class Plans:
    """A plan for each variation, for the sample's own tree or for another tree that `generated` names.

    Attributes:
        program: The steps of all the plans' expressions.
        by_variation: The plans. The first is for the files as they are.
        event_id: The terms that tie rows into events, if there are any.
        other_tree: The name of the tree if it holds only generated decays, and None for the sample's events.
        replaced: The pairs (variation, name) for which the variation's replacement of that name had an effect.
        warnings: What compiling found to warn of.
    """

    def __init__(self, recipe: Recipe, events: Branches, other: tuple[str, Branches] | None = None) -> None:
        """Compile the recipe.

        Args:
            recipe: The sample's recipe.
            events: The sample's own tree.
            other: A tree that `generated` names, after its name, if the plans are for that tree.

        Raises:
            TaubrError: If an expression is wrong, or needs a branch that the tree lacks.
        """
        self.other_tree: str | None = None
        tree = events
        if other is not None:
            self.other_tree, tree = other

        def find_in_either_tree(name: str) -> Hashable:
            """Find a branch. Alt$ must not stand in for one that only the other tree lacks.

            If it did, N_j would be weighted unlike n_ij.
            """
            place = tree.find(name)
            return place or events.find(name)

        self.program = Program(find_in_either_tree, recipe.optional_lists)
        self.by_variation: dict[str, Plan] = {}
        self.replaced: set[tuple[str, str]] = set()
        self.warnings: list[CodedWarning] = []
        self._recipe = recipe
        self._aliases = tree.aliases
        self._compiler = PlanCompiler(recipe=recipe, program=self.program, tree=tree, other_tree=self.other_tree)

        self.event_id = self._compile_event_id()
        for variation in recipe.changes:
            self.by_variation[variation] = self._compile_variation(variation)

    @property
    def branches(self) -> Sequence[str]:
        """The branches that the plans read."""
        return list(self._compiler.branches)

    @property
    def optional_branch_keys(self) -> dict[str, str]:
        """For each branch that Alt$ may stand in for, a config key that uses it."""
        return self._compiler.optional_branch_keys

    @cached_property
    def finished_after(self) -> dict[str, list[int]]:
        """For each variation, the steps that no later one needs, so that their values can be freed."""
        steps: dict[str, list[int]] = {variation: [] for variation in self.by_variation}
        for step, last_variation in self._compiler.last_use.items():
            steps[last_variation].append(step)
        return steps

    def _compile_event_id(self) -> list[Term]:
        """Return the terms that tie rows into events.

        A tree of generated decays is tied only if it has their branches, as a tree of runs or of events need not.
        Identifiers that are made from the entry number alone say nothing of another tree.
        """
        recipe = self._recipe
        scope = Scope(self.program, recipe.defines[0], self._aliases)
        terms = [self._compiler.compile_term(scope, text, "event_id") for text in recipe.event_id]
        if not self.other_tree:
            return terms
        missing = self._compiler.take_on_branches(recipe.key.variation)
        branches = self.program.branches(*[term.step for term in terms])
        return terms if branches and not missing else []

    def _compile_variation(self, variation: str) -> Plan:
        """Return one variation's plan, with its cross-checks and with what tells the other tau's mode."""
        recipe = self._recipe
        compiler = self._compiler
        scopes = build_scopes(self.program, recipe, self._aliases, recipe.changes[variation].replacements)
        plan = compiler.compile_plan(scopes, variation)
        if not self.other_tree:
            checks = {check: compiler.compile_check(check, variation, plan) for check in recipe.checks}
            plan = replace(plan, checks=checks)

        missing = compiler.take_on_branches(variation)
        if missing:
            if not variation or recipe.rules:
                raise TaubrError("\n".join(missing.values()))
            # A weight that only the signal MC stores need not exist in a background.
            plan = self.by_variation[""]
            self.warnings += background_not_varied(variation, recipe.sample, next(iter(missing)))

        # With `pairs` off the first variation is still split, so that solving can tell whether `pairs` would matter.
        is_first = not self.by_variation
        if recipe.splits_by_partner or (recipe.pair_rules and is_first):
            counted_scopes = scopes[: len(plan.sides)] if plan.sides else scopes
            plan = replace(plan, pairs=compiler.compile_pair_plan(counted_scopes, variation))

        if is_first and any(rule.takes_rest for rule in recipe.rules):
            _keep_branches_of_truths(self.program, plan)
        if recipe.corrections:
            _require_corrections_only_in_weights(self.program, plan)
            _keep_values_for_derivatives(self.program, plan)
        for scope in scopes:
            self.replaced.update((variation, name) for name in scope.replaced)
        return plan


def _all_sides(plan: Plan) -> list[Side]:
    """Return the sides of the analysis and of its cross-checks."""
    sides = list(plan.sides)
    for check_sides in plan.checks.values():
        sides += check_sides
    return sides


def _require_corrections_only_in_weights(program: Program, plan: Plan) -> None:
    """Refuse a correction anywhere but in weights, as only those are differentiated."""
    terms: list[Term | None] = []
    for side in _all_sides(plan):
        criteria = side.criteria
        terms += [criteria.cut, criteria.preselection, *criteria.selection_terms, *criteria.truths]
    for generated in plan.generated:
        terms += [generated.count, generated.cut]

    for term in filter(None, terms):
        for position in program.needed_for([term.step]):
            step = program.steps[position]
            if step.operation == "correction":
                name, _ = step.value
                raise TaubrError(
                    f"{term.key}: the correction {name!r} can be used only in the candidates' "
                    "weights and scale factors, and in the `weight` of a `generated` expression."
                )


def _keep_branches_of_truths(program: Program, plan: Plan) -> None:
    """Keep the branches that the truths read from being freed after their last use, as they are searched for NaN."""
    for number in range(len(plan.sides)):
        for truths in truths_of_side(plan, number):
            for position in branch_steps(program, truths):
                program.uses[position] += 1


def _keep_values_for_derivatives(program: Program, plan: Plan) -> None:
    """Keep the values that lie between a correction and a weight from being freed after their last use.

    The weights are worked out again from them, with each correction's factors nudged.
    """
    weight_steps: list[int] = []
    for side in _all_sides(plan):
        weight_steps += [term.step for term in side.weight_factors if term is not None]
    weight_steps += [terms.weight.step for terms in plan.generated if terms.weight is not None]
    needed = program.needed_for(weight_steps)
    corrections = [position for position in needed if program.steps[position].operation == "correction"]

    for correction in corrections:
        for dependent in program.with_dependents(correction, needed):
            for position in (dependent, *program.steps[dependent].inputs):
                program.uses[position] += 1
