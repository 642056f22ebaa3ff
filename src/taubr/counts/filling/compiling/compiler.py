"""Turning the texts of a recipe into terms, and keeping track of the branches that those read."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple, Protocol

from taubr.config.selections import Bin, rows_by_selection
from taubr.counts.filling.compiling.scopes import build_scopes
from taubr.counts.filling.compiling.terms import Criteria, GeneratedTerms, PairPlan, Plan, Selection, Side, Term
from taubr.counts.samples.recipes import ModeRule, Recipe
from taubr.errors import TaubrError, prefix_errors, quote_names
from taubr.expressions.program import Program
from taubr.expressions.scope import Scope
from taubr.expressions.syntax import parse


class Branches(Protocol):
    """What compiling needs to know of a tree, or of arrays in memory."""

    @property
    def aliases(self) -> Mapping[str, str]:
        """The expression behind each of the tree's aliases."""

    def find(self, name: str) -> Hashable:
        """Return the same value for all the names of one branch, and None if there is no such branch."""

    def has(self, name: str) -> bool:
        """Return whether there is such a branch."""

    def missing_name_message(self, name: str) -> str:
        """Return the sentence that tells the user that this branch is not there."""


class _Setting(NamedTuple):
    """A sample's `cut`, `weight` or scale factor: its text, if it has one, and the config key that gives it."""

    text: str | None
    key: str


class PlanCompiler:
    """Compiles one recipe against one tree. Every term goes into one program, so what they share is evaluated once.

    Compiling a term does not ask whether the tree has its branches. `take_on_branches` does that for all the terms
    compiled since it was last called, so that the user is told of every missing branch at once.

    Attributes:
        branches: The branches that have been taken on, as the keys of a dict, which keeps their order.
        last_use: For each step of the program, the last variation that needs it.
        optional_branch_keys: For each branch that Alt$ may stand in for, the first config key that uses it.
    """

    def __init__(self, recipe: Recipe, program: Program, tree: Branches, other_tree: str | None) -> None:
        """`other_tree` is the name of `tree` if it holds only generated decays, and None for the sample's events."""
        self._recipe = recipe
        self._program = program
        self._tree = tree
        self._other_tree = other_tree
        self._new_terms: list[Term] = []
        self.branches: dict[str, None] = {}
        self.last_use: dict[int, str] = {}
        self.optional_branch_keys: dict[str, str] = {}

    # Terms and their branches

    def compile_term(self, scope: Scope, text: str, key: str) -> Term:
        """Return the term of an expression that the config has under `key`."""
        with prefix_errors(key):
            term = Term(scope.compile(text), key)
        self._new_terms.append(term)
        for branch in self._program.optional:
            self.optional_branch_keys.setdefault(branch, key)
        return term

    def _compile_if_given(self, scope: Scope, text: str | None, key: str) -> Term | None:
        """Return the term of an expression that the config may leave out."""
        if text is None:
            return None
        return self.compile_term(scope, text, key)

    def take_on_branches(self, variation: str) -> dict[str, str]:
        """Add the branches of the new terms to those that are read, unless the tree lacks any of them.

        Returns:
            A message for each missing branch, by its name. It is empty if the branches were taken on.
        """
        terms = self._new_terms
        self._new_terms = []
        for step in self._program.needed_for(term.step for term in terms):
            self.last_use[step] = variation

        key_of_branch: dict[str, str] = {}
        for term in dict.fromkeys(terms):
            for branch in self._program.branches(term.step):
                key_of_branch.setdefault(branch, term.key)

        missing = {}
        for branch, key in key_of_branch.items():
            with prefix_errors(key):
                if branch not in self.branches and not self._tree.has(branch):
                    missing[branch] = f"{key}: {self._explain_absence(branch)}"
        if not missing:
            self.branches.update(dict.fromkeys(key_of_branch))
        return missing

    def _explain_absence(self, branch: str) -> str:
        """Return the message for a missing branch, with advice for the two usual slips."""
        message = self._tree.missing_name_message(branch)
        if branch in self._recipe.selections or branch in self._recipe.modes:
            message += " Selections and modes cannot name one another: put shared parts in `define`."
        if branch.endswith("()"):
            message += " That method needs a TLorentzVector or a LorentzVector."
        return message

    def _setting(self, name: str, variation: str) -> _Setting:
        """Return `cut`, `weight` or a scale factor as the variation has it, or else as the sample does."""
        varied_text = getattr(self._recipe.changes[variation], name, None)
        if varied_text:
            return _Setting(varied_text, f"systematics.{variation}.{name}")
        return _Setting(getattr(self._recipe, name), f"{_config_section(self._recipe.sample)}.{name}")

    def _compile_setting(self, scope: Scope, name: str, variation: str) -> Term | None:
        """Return the term of `cut`, `weight` or a scale factor, or None if the sample has none."""
        setting = self._setting(name, variation)
        return self._compile_if_given(scope, setting.text, setting.key)

    # Candidates

    def compile_plan(self, scopes: list[Scope], variation: str, check: str = "") -> Plan:
        """Return the sides and the `generated` expressions of a variation, or of one cross-check under it."""
        sides: tuple[Side, ...] = ()
        if not self._other_tree:
            sides = tuple(self._compile_side(scope, variation, check) for scope in scopes)
        distinct_criteria = {side.criteria for side in sides}
        if self._recipe.overrides_sides and len(distinct_criteria) == 1:
            sides = sides[:1]  # the sample's own defines have left it with one candidate a row
        return Plan(sides, self._compile_generated(self._recipe.rules, scopes, variation))

    def compile_check(self, check: str, variation: str, nominal: Plan) -> tuple[Side, ...]:
        """Return the sides of a cross-check under one variation.

        Args:
            check: The cross-check's key in the config.
            variation: The variation's name.
            nominal: The variation's plan without the cross-check.

        Raises:
            TaubrError: If the cross-check would change N_j, which is counted once for it and for the analysis.
        """
        recipe = self._recipe
        defines = tuple(side_defines | recipe.checks[check].defines for side_defines in recipe.defines)
        replacements = recipe.changes[variation].replacements
        with prefix_errors(check):
            scopes = build_scopes(self._program, replace(recipe, defines=defines), self._tree.aliases, replacements)
            plan = self.compile_plan(scopes, variation, check)
        if not self._have_same_totals(plan, nominal):
            raise TaubrError(
                f"{check}: this changes which decays count as generated in {recipe.sample}, through a `cut`, `weight`, "
                "`truth` or `generated`. Only cuts and scale factors may change: give the others a define of their own."
            )
        return plan.sides

    def _have_same_totals(self, first: Plan, second: Plan) -> bool:
        """Return whether two plans agree in all that decides which decays count as generated."""
        if len(first.sides) != len(second.sides) or first.generated != second.generated:
            return False
        if not self._recipe.rules:  # data and backgrounds have no N_j
            return True
        return all(
            one.criteria.cut == other.criteria.cut
            and one.criteria.truths == other.criteria.truths
            and one.weight == other.weight
            for one, other in zip(first.sides, second.sides, strict=True)
        )

    def _compile_side(self, scope: Scope, variation: str, check: str) -> Side:
        """Return all the terms of one side. Only the nominal analysis has a cutflow and plots."""
        recipe = self._recipe
        cutflow_steps = []
        plotted = []
        if not variation and not check:
            for name, text in recipe.steps.items():
                cutflow_steps.append(self.compile_term(scope, text, f"preselection.{name}"))
            for name, plot in recipe.plots.items():
                plotted.append(self.compile_term(scope, plot.expression, f"plots.{name}"))

        return Side(
            criteria=self._compile_criteria(scope, variation, check),
            weight=self._compile_setting(scope, "weight", variation),
            scale_factor=self._compile_setting(scope, "scale_factor", variation),
            preselection_scale_factor=self._compile_setting(scope, "preselection_scale_factor", variation),
            cutflow_steps=tuple(cutflow_steps),
            plotted=tuple(plotted),
        )

    def _compile_criteria(self, scope: Scope, variation: str, check: str) -> Criteria:
        """Return one side's cuts and truths. A cross-check's preselection applies on top of the analysis's."""
        recipe = self._recipe
        selections = []
        for name, row_names in rows_by_selection(recipe.selections).items():
            # Each bin of a binned selection knows the whole of it, so the first is enough.
            selections.append(self._compile_selection(scope, name, recipe.selections[row_names[0]]))

        preselection = self._compile_if_given(scope, recipe.preselection, "preselection")
        if check and recipe.checks[check].preselection:
            common_text = recipe.preselection or "true"
            both_texts = f"({common_text}) and ({recipe.checks[check].preselection})"
            preselection = self.compile_term(scope, both_texts, f"{check}.preselection")

        cut = self._compile_setting(scope, "cut", variation)
        truths = self._compile_truths(scope, recipe.rules)
        return Criteria(cut=cut, preselection=preselection, selections=tuple(selections), truths=truths)

    def _compile_selection(self, scope: Scope, name: str, text: str | None) -> Selection:
        """Return a plain selection from its text, or a whole binned one from the text of any of its bins."""
        key = f"selections.{name}"
        if not text:
            raise TaubrError(f"{key}: needs an expression, as events are counted.")
        if not isinstance(text, Bin):
            return Selection(name, self.compile_term(scope, text, key))
        binned = text.binned
        cut_text = binned.cut or "true"
        cut = self.compile_term(scope, cut_text, f"{key}.cut")
        quantity = self._compile_if_given(scope, binned.of, f"{key}.of")
        return Selection(name=name, cut=cut, quantity=quantity, edges=binned.bins)

    def _compile_truths(self, scope: Scope, rules: Sequence[ModeRule], key: str = "modes") -> tuple[Term | None, ...]:
        """Return the term of each rule's `truth`, or None where it has none."""
        return tuple(self._compile_if_given(scope, rule.truth, f"{key}.{rule.name}") for rule in rules)

    # Generated decays

    def _compile_generated(
        self, rules: Sequence[ModeRule], scopes: list[Scope], variation: str
    ) -> tuple[GeneratedTerms, ...]:
        """Return the `generated` expressions that run over this tree.

        An expression that uses a side's defines is taken once a side. One that uses none compiles to the same term on
        every side: it counts the whole row's decays, and is taken once.
        """
        distinct: dict[tuple[int, Term], GeneratedTerms] = {}
        for scope, (column, key, generated) in product(scopes, self._recipe.totals(rules)):
            if "expression" not in generated or generated.get("tree") != self._other_tree:
                continue
            terms = self._compile_one_generated(scope, variation, column=column, key=key, generated=generated)
            earlier = distinct.setdefault((column, terms.count), terms)
            if earlier != terms:
                raise TaubrError(
                    f"{terms.count.key}: this counts a whole row, but the cut or the weight differs between its sides. "
                    "Write it with the sides' names, or give `generated` its own `cut` and `weight`."
                )
        return tuple(distinct.values())

    def _compile_one_generated(
        self, scope: Scope, variation: str, *, column: int, key: str, generated: Mapping[str, str]
    ) -> GeneratedTerms:
        """Return one `generated` expression on one side. Its `cut` and `weight` are by default the sample's.

        Args:
            scope: The side's scope.
            variation: The variation's name.
            column: The mode's column in the tally.
            key: Where the config has this `generated`.
            generated: Its keys and their texts.
        """
        settings: dict[str, Term | None] = {}
        must_be_sums = False
        for name in ("cut", "weight"):
            default = self._setting(name, variation)
            if name in generated:
                settings[name] = self._compile_if_given(scope, generated[name], f"{key}.{name}")
            elif self._is_stored_sum(scope, generated["expression"], default.text):
                settings[name] = None
                must_be_sums = True
            else:
                settings[name] = self._compile_if_given(scope, default.text, f"{key}.{name} (by default {default.key})")
        return GeneratedTerms(
            column=column,
            count=self.compile_term(scope, generated["expression"], f"{key}.expression"),
            cut=settings["cut"],
            weight=settings["weight"],
            must_be_sums=must_be_sums,
        )

    def _is_stored_sum(self, scope: Scope, expression: str, setting_text: str | None) -> bool:
        """Return whether this is a plain branch of another tree, which lacks what the `cut` or `weight` would read."""
        if not self._other_tree or not setting_text or parse(expression).kind != "name":
            return False
        branches = self._program.branches(scope.compile(setting_text))
        return not all(self._tree.has(branch) for branch in branches)

    # The other tau

    def compile_pair_plan(self, scopes: list[Scope], variation: str) -> PairPlan | None:
        """Return what tells the other tau's mode, and take on its branches.

        Returns:
            None where the tree lacks what is needed, and the analysis can do without: either `pairs` was not asked
            for, or this is a tree of generated decays, whose N_j can stand in for N_jk.
        """
        recipe = self._recipe
        try:
            plan = self._compile_pair_terms(scopes, variation)
        except TaubrError:
            self._new_terms.clear()
            if recipe.needs_pairs and not self._other_tree:
                raise
            return None
        if recipe.other_names and plan.generated and len(scopes) == 1:
            other_tau_counts = self._compile_other_tau_counts(scopes[0], variation, plan.generated)
            return replace(plan, other_tau_counts=other_tau_counts)
        return plan

    def _compile_pair_terms(self, scopes: list[Scope], variation: str) -> PairPlan:
        """Return the truths and the `generated` expressions of all modes, or raise if a branch is missing."""
        rules = self._recipe.pair_rules
        truths: tuple[tuple[Term | None, ...], ...] = ()
        if not self._other_tree:
            truths = tuple(self._compile_pair_truths(scope) for scope in scopes)

        generated = self._compile_generated(rules, scopes, variation)
        columns_with_expression = {terms.column for terms in generated}
        if len(columns_with_expression) != len(rules):  # then some partners would be missed
            generated = ()

        missing = self.take_on_branches(variation)
        if missing:
            raise TaubrError("\n".join(missing.values()))
        return PairPlan(truths, generated)

    def _compile_pair_truths(self, scope: Scope) -> tuple[Term | None, ...]:
        """Return every mode's `truth` for the other tau under `pairs.other`, and otherwise for the candidate."""
        rules = self._recipe.pair_rules
        other_names = self._recipe.other_names
        candidate_truths = self._compile_truths(scope, rules)
        if not other_names:
            return candidate_truths

        partner_truths = self._compile_truths(scope.renaming(other_names), rules, key="pairs.other: modes")
        unchanged_modes = []
        for rule, candidate_truth, partner_truth in zip(rules, candidate_truths, partner_truths, strict=True):
            if candidate_truth is not None and candidate_truth == partner_truth:
                unchanged_modes.append(rule.name)
        if unchanged_modes:
            raise TaubrError(
                f"pairs.other: the truth of {quote_names(unchanged_modes)} uses none of {quote_names(other_names)}, so "
                "it would not tell the other tau's mode. Name the candidate's truth first, as in {sigMode: tagMode}."
            )
        return partner_truths

    def _compile_other_tau_counts(
        self, scope: Scope, variation: str, generated: Sequence[GeneratedTerms]
    ) -> tuple[Term, ...]:
        """Return each mode's `generated` expression with the names of `pairs.other`, or nothing if that is no use."""
        partner_scope = scope.renaming(self._recipe.other_names)
        partner_counts = []
        for rule in self._recipe.pair_rules:
            assert rule.generated is not None  # every mode has an expression, or `generated` would be empty
            partner_counts.append(self.compile_term(partner_scope, rule.generated["expression"], "pairs.other"))

        missing = self.take_on_branches(variation)
        if missing:
            return ()
        # Expressions that already read the other tau's branches count both taus of a row.
        candidate_branches = self._program.branches(*[terms.count.step for terms in generated])
        partner_branches = self._program.branches(*[term.step for term in partner_counts])
        if set(partner_branches) <= set(candidate_branches):
            return ()
        return tuple(partner_counts)


def _config_section(sample: str) -> str:
    """Return the section of the config that has a sample's `cut` and weights, for messages."""
    kind = sample.split(".")[0]
    if kind == "modes":
        return "mc"
    if kind == "productions":
        return f"mc.{sample}"
    return sample
