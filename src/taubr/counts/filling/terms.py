"""The compiled form of a recipe, as a chunk is counted by it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from taubr.errors import located
from taubr.expressions.columns import Column
from taubr.expressions.evaluation import Evaluation


@dataclass(frozen=True)
class Term:
    """A compiled expression, with the config key that it came from."""

    step: int
    key: str = field(compare=False)

    def of(self, evaluation: Evaluation) -> Column:
        with located(self.key):
            return evaluation[self.step]


@dataclass(frozen=True)
class Selection:
    """As it was written: one row of the tally, or one for each bin of a quantity."""

    name: str
    cut: Term
    quantity: Term | None = None
    edges: tuple[float, ...] = ()


@dataclass(frozen=True)
class Criteria:
    """What decides a candidate's mode and selections."""

    cut: Term | None
    preselection: Term | None
    selections: tuple[Selection, ...]
    truths: tuple[Term | None, ...]  # one for each of the recipe's rules

    @property
    def selecting(self) -> list[Term]:
        return [term for selection in self.selections for term in (selection.cut, selection.quantity) if term]


@dataclass(frozen=True)
class Side:
    criteria: Criteria
    weight: Term | None
    scale_factor: Term | None
    preselection_scale_factor: Term | None
    steps: tuple[Term, ...] = ()  # of the preselection, for the cutflow
    plotted: tuple[Term, ...] = ()  # one for each of the recipe's plots

    @property
    def weights(self) -> tuple[Term | None, ...]:
        return self.weight, self.preselection_scale_factor, self.scale_factor


@dataclass(frozen=True)
class Decays:
    """One mode's `generated` expression."""

    column: int
    count: Term
    cut: Term | None
    weight: Term | None
    must_be_sums: bool = False  # the tree lacks what `cut` or `weight` need, as one of runs does


@dataclass(frozen=True)
class PairPlan:
    """What tells the other tau's mode. Terms follow the recipe's `pair_rules`, with None for the rest."""

    # For each side, the truths of the other tau under `pairs.other`, and else of the candidate itself.
    truths: tuple[tuple[Term | None, ...], ...]
    decays: tuple[Decays, ...]  # of every mode, if all have a `generated` expression over this tree
    other_decays: tuple[Term, ...] = ()  # those expressions for the other tau, if `pairs.other` gives them


@dataclass(frozen=True)
class Plan:
    sides: tuple[Side, ...]
    decays: tuple[Decays, ...]
    pairs: PairPlan | None = None
    checks: Mapping[str, tuple[Side, ...]] = field(default_factory=dict)
