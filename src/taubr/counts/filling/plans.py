"""A recipe's expressions, compiled against one tree's names into a single program."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Protocol

from taubr.config.selections import Bin, members
from taubr.config.violations import WEIGHTS
from taubr.counts.filling.scopes import scopes_of
from taubr.counts.filling.terms import Criteria, Decays, PairPlan, Plan, Selection, Side, Term
from taubr.counts.samples.recipes import Change, ModeRule, Recipe
from taubr.diagnostics.events import background_left_unvaried
from taubr.errors import TaubrError, listed, located
from taubr.expressions.program import Program
from taubr.expressions.scope import Scope
from taubr.expressions.syntax import parse
from taubr.warnings.warning import CodedWarning


class Branches(Protocol):
    @property
    def aliases(self) -> Mapping[str, str]: ...
    def find(self, name: str) -> Hashable: ...
    def has(self, name: str) -> bool: ...
    def absence(self, name: str) -> str: ...


class Plans:
    """The plan of each variation, for the sample's own tree or for another that `generated` names."""

    def __init__(self, recipe: Recipe, events: Branches, other: tuple[str, Branches] | None = None) -> None:
        other_tree, tree = other or (None, events)
        aliases = tree.aliases
        # If Alt$ stood in for a branch that only the other tree lacks, N_j would be weighted unlike n_ij.
        self.program = Program(lambda name: tree.find(name) or events.find(name), recipe.optional_lists)
        self.optional: dict[str, str] = {}  # the branches that Alt$ may stand in for, each with a key that uses it
        self.warnings: list[CodedWarning] = []
        self.replaced: set[tuple[str, str]] = set()  # the (variation, name) pairs that had an effect
        self.by_variation: dict[str, Plan] = {}
        self._recipe, self._tree, self.other_tree = recipe, tree, other_tree
        self._section = {"modes": "mc", "productions": f"mc.{recipe.sample}"}.get(
            recipe.sample.split(".")[0], recipe.sample
        )
        self._terms: list[Term] = []
        self._last_use: dict[int, str] = {}
        self._branches: dict[str, None] = {}
        scope = Scope(self.program, recipe.defines[0], aliases)
        self.event_id = [] if other_tree else [self._term(scope, text, "event_id") for text in recipe.event_id]
        for name, change in recipe.changes.items():
            scopes = scopes_of(self.program, recipe, aliases, change.replacements)
            plan = self._plan(scopes, name, change)
            if not other_tree:
                plan = replace(plan, checks={key: self._check(key, plan, aliases, name) for key in recipe.checks})
            missing = self._missing(name)
            # A weight that only the signal MC stores need not exist in a background.
            if missing and name and not recipe.rules:
                plan = self.by_variation[""]
                self.warnings += background_left_unvaried(name, recipe.sample, next(iter(missing)))
            elif missing:
                raise TaubrError("\n".join(missing.values()))
            if recipe.splits_by_partner or (recipe.pair_rules and not self.by_variation):
                plan = replace(plan, pairs=self._pair_plan(scopes[: len(plan.sides) or None], name, change))
            if recipe.corrections:
                self._keep_for_slopes(plan)
            self.replaced |= {(name, replaced) for scope in scopes for replaced in scope.replaced}
            self.by_variation[name] = plan

    @property
    def branches(self) -> Sequence[str]:
        return list(self._branches)

    @cached_property
    def finished_after(self) -> dict[str, list[int]]:
        """For each variation, the steps that no later one needs."""
        return {name: [step for step, last in self._last_use.items() if last == name] for name in self.by_variation}

    def _missing(self, variation: str) -> dict[str, str]:
        """Messages for the new terms' absent branches. If there are none, their branches are taken on."""
        terms, self._terms = self._terms, []
        self._last_use |= dict.fromkeys(self.program.needed_for(term.step for term in terms), variation)
        wanted: dict[str, str] = {}
        for term in dict.fromkeys(terms):
            wanted |= {name: term.key for name in self.program.branches(term.step) if name not in wanted}
        missing = {}
        for name, key in wanted.items():
            with located(key):
                if name not in self._branches and not self._tree.has(name):
                    is_ours = name in self._recipe.selections or name in self._recipe.modes
                    advice = " Selections and modes cannot name one another: put shared parts in `define`." * is_ours
                    advice += " That method needs a TLorentzVector or a LorentzVector." * name.endswith("()")
                    missing[name] = f"{key}: {self._tree.absence(name)}{advice}"
        if not missing:
            self._branches |= dict.fromkeys(wanted)
        return missing

    def _term(self, scope: Scope, text: str, key: str) -> Term:
        with located(key):
            self._terms.append(Term(scope.compile(text), key))
        self.optional = dict.fromkeys(self.program.optional, key) | self.optional
        return self._terms[-1]

    def _optional(self, scope: Scope, text: str | None, key: str) -> Term | None:
        return None if text is None else self._term(scope, text, key)

    def _plan(self, scopes: list[Scope], name: str, change: Change, check: str = "") -> Plan:
        sides = () if self.other_tree else tuple(self._side(scope, name, change, check) for scope in scopes)
        if self._recipe.overrides_sides and len({side.criteria for side in sides}) == 1:
            sides = sides[:1]  # its own defines have made this sample one candidate a row
        return Plan(sides, self._decays(self._recipe.rules, scopes, name, change))

    def _check(self, key: str, nominal: Plan, aliases: Mapping[str, str], name: str) -> tuple[Side, ...]:
        recipe, change = self._recipe, self._recipe.changes[name]
        defines = tuple(side | recipe.checks[key].defines for side in recipe.defines)
        with located(key):
            scopes = scopes_of(self.program, replace(recipe, defines=defines), aliases, change.replacements)
            plan = self._plan(scopes, name, change, key)

        def generating(part: Plan) -> object:
            of_mc = [(side.criteria.cut, side.criteria.truths, side.weight) for side in part.sides if recipe.rules]
            return len(part.sides), part.decays, of_mc

        if generating(plan) != generating(nominal):
            raise TaubrError(
                f"{key}: this changes which decays count as generated in {recipe.sample}, through a `cut`, `weight`, "
                "`truth` or `generated`. Only cuts and scale factors may change: give the others a define of their own."
            )
        return plan.sides

    def _keep_for_slopes(self, plan: Plan) -> None:
        """Corrections belong in the candidates' weights, which are then worked out again with each one nudged."""
        sides = [side for part in (plan.sides, *plan.checks.values()) for side in part]
        steps, criteria = self.program.steps, [side.criteria for side in sides]
        others = [term for c in criteria for term in (c.cut, c.preselection, *c.selecting, *c.truths)]
        for term in filter(
            None, others + [term for part in plan.decays for term in (part.count, part.cut, part.weight)]
        ):
            for step in self.program.needed_for([term.step]):
                if steps[step].operation == "correction":
                    raise TaubrError(
                        f"{term.key}: the correction {steps[step].value[0]!r} can be used only in the candidates' "
                        "weights and scale factors. A `generated` expression needs a `weight` of its own without it."
                    )
        needed = self.program.needed_for(term.step for side in sides for term in side.weights if term)
        for start in (step for step in needed if steps[step].operation == "correction"):
            for step in self.program.following(start, needed):
                for kept in (step, *steps[step].inputs):
                    self.program.uses[kept] += 1

    def _pair_plan(self, scopes: list[Scope], name: str, change: Change) -> PairPlan | None:
        """None where the tree lacks what is needed, if pairs were not asked for or N_j can stand in."""
        rules, names = self._recipe.pair_rules, self._recipe.other_names
        try:
            truths = () if self.other_tree else tuple(self._pair_truths(scope) for scope in scopes)
            decays = self._decays(rules, scopes, name, change)
            decays = decays if len({part.column for part in decays}) == len(rules) else ()
            if missing := self._missing(name):
                raise TaubrError("\n".join(missing.values()))
        except TaubrError:
            self._terms.clear()
            if self._recipe.needs_pairs and not self.other_tree:
                raise
            return None
        if not (names and decays and len(scopes) == 1):
            return PairPlan(truths, decays)
        partner = scopes[0].renaming(names)
        others = tuple(self._term(partner, (rule.generated or {})["expression"], "pairs.other") for rule in rules)
        # Expressions that already read the other tau's branches count both taus of a row.
        own, theirs = (
            set(self.program.branches(*(t.step for t in terms))) for terms in ([d.count for d in decays], others)
        )
        return PairPlan(truths, decays, () if self._missing(name) or theirs <= own else others)

    def _pair_truths(self, scope: Scope) -> tuple[Term | None, ...]:
        rules, names = self._recipe.pair_rules, self._recipe.other_names
        own = tuple(self._optional(scope, rule.truth, f"modes.{rule.name}") for rule in rules)
        if not names:
            return own
        partner = scope.renaming(names)
        others = tuple(self._optional(partner, rule.truth, f"pairs.other: modes.{rule.name}") for rule in rules)
        if same := [rule.name for rule, a, b in zip(rules, own, others, strict=True) if a and a == b]:
            raise TaubrError(
                f"pairs.other: the truth of {listed(same)} uses none of {listed(names)}, so it would not tell the "
                "other tau's mode. Name the candidate's truth first, as in {sigMode: tagMode}."
            )
        return others

    def _setting(self, key: str, name: str = "", change: Change | None = None) -> tuple[str | None, str]:
        """The text of `cut`, `weight` or a scale factor, and the key that gives it."""
        if varied := getattr(change, key, None):
            return varied, f"systematics.{name}.{key}"
        return getattr(self._recipe, key), f"{self._section}.{key}"

    def _selection(self, scope: Scope, name: str, text: str | None) -> Selection:
        key = f"selections.{name}"
        if not text:
            raise TaubrError(f"{key}: needs an expression, as events are counted.")
        if not isinstance(text, Bin):
            return Selection(name, self._term(scope, text, key))
        cut = self._term(scope, text.binned.cut or "true", f"{key}.cut")
        return Selection(name, cut, self._optional(scope, text.binned.of, f"{key}.of"), text.binned.bins)

    def _side(self, scope: Scope, name: str, change: Change, check: str) -> Side:
        recipe, is_nominal = self._recipe, not (name or check)
        steps = [self._term(scope, text, f"preselection.{step}") for step, text in recipe.steps.items() if is_nominal]
        plotted = [self._term(scope, p.expression, f"plots.{plot}") for plot, p in recipe.plots.items() if is_nominal]
        selections = [
            self._selection(scope, whole, recipe.selections[first])
            for whole, (first, *_) in members(recipe.selections).items()
        ]
        preselection = self._optional(scope, recipe.preselection, "preselection")
        if check and (subset := recipe.checks[check].preselection):
            preselection = self._term(
                scope, f"({recipe.preselection or 'true'}) and ({subset})", f"{check}.preselection"
            )
        criteria = Criteria(
            self._optional(scope, *self._setting("cut")),
            preselection,
            tuple(selections),
            tuple(self._optional(scope, rule.truth, f"modes.{rule.name}") for rule in recipe.rules),
        )
        weight, factor, of_preselection = (self._optional(scope, *self._setting(k, name, change)) for k in WEIGHTS)
        return Side(criteria, weight, factor, of_preselection, tuple(steps), tuple(plotted))

    def _decays(self, rules: Sequence[ModeRule], scopes: list[Scope], name: str, change: Change) -> tuple[Decays, ...]:
        # An expression that uses no side's defines counts the whole row's decays, and so is taken once.
        found: dict[tuple[int, Term], Decays] = {}
        for scope, (column, key, generated) in product(scopes, self._recipe.totals(rules)):
            if "expression" not in generated or generated.get("tree") != self.other_tree:
                continue
            terms, must_be_sums = [], False
            for setting in ("cut", "weight"):
                text, origin = self._setting(setting, name, change)
                origin = f"{key}.{setting}" + ("" if setting in generated else f" (by default {origin})")
                is_lacking = setting not in generated and self._is_sum_without(generated["expression"], scope, text)
                terms.append(self._optional(scope, None if is_lacking else generated.get(setting, text), origin))
                must_be_sums |= is_lacking
            count = self._term(scope, generated["expression"], f"{key}.expression")
            part = Decays(column, count, terms[0], terms[1], must_be_sums)
            if found.setdefault((part.column, count), part) != part:
                raise TaubrError(
                    f"{count.key}: this counts a whole row, but the cut or the weight differs between its sides. "
                    "Write it with the sides' names, or give `generated` its own `cut` and `weight`."
                )
        return tuple(found.values())

    def _is_sum_without(self, expression: str, scope: Scope, setting: str | None) -> bool:
        """Whether this is a plain branch of another tree, which lacks the branches of the events' `cut` or `weight`."""
        if not (self.other_tree and setting and parse(expression).kind == "name"):
            return False
        return not all(map(self._tree.has, self.program.branches(scope.compile(setting))))
