"""Finding the candidates that the mode with `truth: rest` takes only because their truth is NaN."""

from collections.abc import Sequence

import numpy as np

from taubr.counts.filling.compiling.terms import Plan, Term
from taubr.counts.filling.tallying.items import Items
from taubr.expressions.columns import Array
from taubr.expressions.evaluation import Evaluation
from taubr.expressions.program import Program
from taubr.expressions.undecided import find_undecided


def truths_of_side(plan: Plan, number: int) -> list[Sequence[Term | None]]:
    """Return the modes' truths for one side's candidates, and then those for their partners if they are others."""
    truths: list[Sequence[Term | None]] = [plan.sides[number].criteria.truths]
    if plan.pairs is not None and plan.pairs.truths[number] not in truths:
        truths.append(plan.pairs.truths[number])
    return truths


def branch_steps(program: Program, truths: Sequence[Term | None]) -> list[int]:
    """Return the steps that read the branches of these truths."""
    needed = program.needed_for(truth.step for truth in truths if truth is not None)
    return [position for position in needed if program.steps[position].operation == "branch"]


def reads_nan(truths: Sequence[Term | None], evaluation: Evaluation) -> bool:
    """Return whether a branch of these truths holds a NaN in this chunk, which is quick to tell."""
    branches = [evaluation[position].data for position in branch_steps(evaluation.program, truths)]
    return any(values.dtype.kind == "f" and np.isnan(values).any() for values in branches)


def has_unknown_mode(truths: Sequence[Term | None], items: Items, evaluation: Evaluation) -> Array:
    """Return for each item whether no truth takes it, and a NaN leaves one of them undecided. Shape (items,)."""
    terms = [truth for truth in truths if truth is not None]
    is_taken = np.zeros(items.size, bool)
    is_undecided = np.zeros(items.size, bool)
    for term, undecided in zip(terms, find_undecided(evaluation, [term.step for term in terms]), strict=True):
        is_taken |= items.passes(term, evaluation)
        is_undecided |= items.spread(undecided.data, undecided.layout)
    return is_undecided & ~is_taken
