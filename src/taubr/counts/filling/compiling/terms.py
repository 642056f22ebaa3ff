"""The compiled form of a recipe. These classes say what to evaluate on a chunk, and hold no event's values."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from taubr.errors import prefix_errors
from taubr.expressions.columns import Column
from taubr.expressions.evaluation import Evaluation


@dataclass(frozen=True)
class Term:
    """A compiled expression. Two terms are equal if they compute the same, whichever keys they came from.

    Attributes:
        step: The position in the program of the step that gives its value.
        key: Where the config has the expression, for messages.
    """

    step: int
    key: str = field(compare=False)

    def evaluate(self, evaluation: Evaluation) -> Column:
        """Return the expression's values on a chunk. An error names the config key."""
        with prefix_errors(self.key):
            return evaluation[self.step]


@dataclass(frozen=True)
class Selection:
    """A selection as the config has it: one row of the tally, or one row for each bin of a quantity.

    Attributes:
        name: Its name in the config.
        cut: The condition that a candidate must pass.
        quantity: What is binned, or None for a plain selection.
        edges: The edges of the bins, if there is a quantity.
    """

    name: str
    cut: Term
    quantity: Term | None = None
    edges: tuple[float, ...] = ()

    @property
    def n_rows(self) -> int:
        """The number of the tally's rows that it fills."""
        return max(len(self.edges) - 1, 1)


@dataclass(frozen=True)
class Criteria:
    """All that decides which cells of the tally a candidate enters. Its weight is no part of this.

    Attributes:
        cut: The sample's `cut`. A candidate that fails it does not exist, and is not even in N_j.
        preselection: The condition that all selections share.
        selections: The selections, in the order of the tally's rows.
        truths: The `truth` of each of the recipe's rules, or None where a rule has none.
    """

    cut: Term | None
    preselection: Term | None
    selections: tuple[Selection, ...]
    truths: tuple[Term | None, ...]

    @property
    def selection_terms(self) -> list[Term]:
        """The cuts and the binned quantities of the selections."""
        terms = []
        for selection in self.selections:
            terms.append(selection.cut)
            if selection.quantity is not None:
                terms.append(selection.quantity)
        return terms


@dataclass(frozen=True)
class Side:
    """How to count one of a row's candidates. Without `candidates` in the config, a single side counts them all.

    Attributes:
        criteria: What decides a candidate's mode and selections.
        weight: The weight in every row of the tally, N_j included.
        scale_factor: A further factor in the rows of the selections.
        preselection_scale_factor: A further factor in the rows of the preselection and of the selections.
        cutflow_steps: The named steps of the preselection.
        plotted: The quantity of each of the recipe's plots.
    """

    criteria: Criteria
    weight: Term | None
    scale_factor: Term | None
    preselection_scale_factor: Term | None
    cutflow_steps: tuple[Term, ...] = ()
    plotted: tuple[Term, ...] = ()

    @property
    def weight_factors(self) -> tuple[Term | None, ...]:
        """The factors that a candidate gains by existing, by being preselected and by being selected."""
        return self.weight, self.preselection_scale_factor, self.scale_factor


@dataclass(frozen=True)
class GeneratedTerms:
    """One mode's `generated` expression, which counts its true decays apart from the candidates.

    Attributes:
        column: The mode's column in the tally.
        count: The number of decays in each row, or in each element of a collection.
        cut: Which of those are kept.
        weight: The weight of each.
        must_be_sums: Whether the tree lacks the branches of the sample's `cut` or `weight`, as a tree of runs does.
            `count` must then give sums in which both are already applied.
    """

    column: int
    count: Term
    cut: Term | None
    weight: Term | None
    must_be_sums: bool = False


@dataclass(frozen=True)
class PairPlan:
    """What tells the other tau's mode.

    Attributes:
        truths: For each side, a term for each of the recipe's `pair_rules`, with None for `truth: rest`. Under
            `pairs.other` they tell the other tau's mode, and otherwise that of the candidate itself.
        generated: The `generated` expressions of the modes, if every mode has one over this tree.
        other_tau_counts: Those expressions for the other tau, if `pairs.other` gives them.
    """

    truths: tuple[tuple[Term | None, ...], ...]
    generated: tuple[GeneratedTerms, ...]
    other_tau_counts: tuple[Term, ...] = ()


@dataclass(frozen=True)
class Plan:
    """How to count one variation of a sample in one tree.

    Attributes:
        sides: How to count the candidates. A tree that holds only generated decays has none.
        generated: The `generated` expressions that run over this tree.
        pairs: What tells the other tau's mode, or None if the sums are not to be split by it.
        checks: The sides of each cross-check, by its key in the config.
    """

    sides: tuple[Side, ...]
    generated: tuple[GeneratedTerms, ...]
    pairs: PairPlan | None = None
    checks: Mapping[str, tuple[Side, ...]] = field(default_factory=dict)
