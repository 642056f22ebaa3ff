"""A recipe's expressions, compiled against one tree's names into a single program."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from taubr.counts.recipes import Change, Recipe
from taubr.diagnostics.events import background_left_unvaried
from taubr.errors import TaubrError, located
from taubr.expressions.columns import Column
from taubr.expressions.evaluation import Evaluation
from taubr.expressions.program import Program, Scope


@dataclass(frozen=True)
class Term:
    """A compiled expression, with the config key that it came from."""

    step: int
    key: str = field(compare=False)

    def of(self, evaluation: Evaluation) -> Column:
        with located(self.key):
            return evaluation[self.step]


@dataclass(frozen=True)
class Criteria:
    """What decides a candidate's mode and selections."""

    cut: Term | None
    preselection: Term | None
    selections: tuple[Term, ...]
    truths: tuple[Term | None, ...]  # one for each of the recipe's rules


@dataclass(frozen=True)
class Side:
    criteria: Criteria
    weight: Term | None
    scale_factor: Term | None


@dataclass(frozen=True)
class Decays:
    """One mode's `generated` expression."""

    column: int
    count: Term
    cut: Term | None
    weight: Term | None


@dataclass(frozen=True)
class Plan:
    sides: tuple[Side, ...]
    decays: tuple[Decays, ...]


class Plans:
    """The plan of each variation, for the sample's own tree or for another that `generated` names."""

    def __init__(
        self,
        recipe: Recipe,
        aliases: Mapping[str, str],
        lacks: Callable[[str], str | None],
        other_tree: str | None = None,
    ) -> None:
        self.program = Program()
        self.warnings: list[str] = []
        self.replaced: set[tuple[str, str]] = set()  # the (variation, name) pairs that had an effect
        self.by_variation: dict[str, Plan] = {}
        self._recipe, self._aliases, self.other_tree = recipe, aliases, other_tree
        self._terms: list[Term] = []
        self._last_use: dict[int, str] = {}
        self._branches: dict[str, None] = {}
        scope = Scope(self.program, recipe.defines[0], aliases)
        self.event_id = [] if other_tree else [self._term(scope, text, "event_id") for text in recipe.event_id]
        for name, change in recipe.changes.items():
            plan = self._plan(name, change)
            self._last_use |= dict.fromkeys(self.program.needed_for(term.step for term in self._terms), name)
            missing = self._missing(lacks)
            # A weight that only the signal MC stores need not exist in a background.
            if missing and name and not recipe.rules:
                plan = self.by_variation[""]
                self.warnings += background_left_unvaried(name, recipe.sample, next(iter(missing)))
            elif missing:
                raise TaubrError("\n".join(missing.values()))
            self.by_variation[name] = plan

    @property
    def branches(self) -> Sequence[str]:
        return list(self._branches)

    @cached_property
    def finished_after(self) -> dict[str, list[int]]:
        """For each variation, the steps that no later one needs."""
        return {name: [step for step, last in self._last_use.items() if last == name] for name in self.by_variation}

    def _missing(self, lacks: Callable[[str], str | None]) -> dict[str, str]:
        """Messages for the new terms' absent branches. If there are none, their branches are taken on."""
        terms, self._terms = self._terms, []
        wanted: dict[str, str] = {}
        for term in dict.fromkeys(terms):
            wanted |= {name: term.key for name in self.program.branches(term.step) if name not in wanted}
        missing = {}
        for name, key in wanted.items():
            with located(key):
                if name not in self._branches and (message := lacks(name)):
                    is_ours = name in self._recipe.selections or name in self._recipe.modes
                    advice = " Selections and modes cannot name one another: put shared parts in `define`." * is_ours
                    missing[name] = f"{key}: {message}{advice}"
        if not missing:
            self._branches |= dict.fromkeys(wanted)
        return missing

    def _term(self, scope: Scope, text: str, key: str) -> Term:
        with located(key):
            self._terms.append(Term(scope.compile(text), key))
        return self._terms[-1]

    def _optional(self, scope: Scope, text: str | None, key: str) -> Term | None:
        return None if text is None else self._term(scope, text, key)

    def _plan(self, name: str, change: Change) -> Plan:
        scopes = [Scope(self.program, defines, self._aliases, change.replacements) for defines in self._recipe.defines]
        sides = () if self.other_tree else tuple(self._side(scope, name, change) for scope in scopes)
        if self._recipe.overrides_sides and len({side.criteria for side in sides}) == 1:
            sides = sides[:1]  # its own defines have made this sample one candidate a row
        # An expression that uses no side's defines counts the whole row's decays, and so is taken once.
        decays: dict[tuple[int, Term], Decays] = {}
        for part in (part for scope in scopes for part in self._decays(scope, name, change)):
            if decays.setdefault((part.column, part.count), part) != part:
                raise TaubrError(
                    f"{part.count.key}: this counts a whole row, but the cut or the weight differs between its sides. "
                    "Write it with the sides' names, or give `generated` its own `cut` and `weight`."
                )
        self.replaced |= {(name, replaced) for scope in scopes for replaced in scope.replaced}
        return Plan(sides, tuple(decays.values()))

    def _setting(self, key: str, name: str = "", change: Change | None = None) -> tuple[str | None, str]:
        """The text of `cut`, `weight` or `scale_factor`, and the key that gives it."""
        if varied := getattr(change, key, None):
            return varied, f"systematics.{name}.{key}"
        return getattr(self._recipe, key), f"{'mc' if self._recipe.rules else self._recipe.sample}.{key}"

    def _side(self, scope: Scope, name: str, change: Change) -> Side:
        recipe = self._recipe
        selections = []
        for selection, text in recipe.selections.items():
            if text is None:
                raise TaubrError(f"selections.{selection}: needs an expression, as events are counted.")
            selections.append(self._term(scope, text, f"selections.{selection}"))
        criteria = Criteria(
            self._optional(scope, *self._setting("cut")),
            self._optional(scope, recipe.preselection, "preselection"),
            tuple(selections),
            tuple(self._optional(scope, rule.truth, f"modes.{rule.name}") for rule in recipe.rules),
        )
        return Side(
            criteria, *(self._optional(scope, *self._setting(key, name, change)) for key in ("weight", "scale_factor"))
        )

    def _decays(self, scope: Scope, name: str, change: Change) -> list[Decays]:
        found = []
        for rule in self._recipe.rules:
            generated, key = rule.generated or {}, f"modes.{rule.name}.generated"
            if "expression" in generated and generated.get("tree") == self.other_tree:
                terms = []
                for setting in ("cut", "weight"):
                    text, origin = self._setting(setting, name, change)
                    origin = f"{key}.{setting}" + ("" if setting in generated else f" (by default {origin})")
                    terms.append(self._optional(scope, generated.get(setting, text), origin))
                count = self._term(scope, generated["expression"], f"{key}.expression")
                found.append(Decays(self._recipe.modes.index(rule.name), count, *terms))
        return found
