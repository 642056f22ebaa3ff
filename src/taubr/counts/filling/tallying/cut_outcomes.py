"""How many events pass each of the conditions in a sample's `cut`, by which its `fraction` is tested.

A cut may join a random condition with others, as in `event % 2 == 1 and mode < 0`. Only the first then keeps the share
that `fraction` gives, and nothing says which it is. So each event is counted under its *outcome*, a number whose bit c
says whether it passes the condition c. The share that any choice of conditions keeps follows from those counts.
"""

import numpy as np

from taubr.counts.filling.compiling.terms import Term
from taubr.counts.filling.tallying.events import Events
from taubr.counts.filling.tallying.items import Items
from taubr.counts.products import Products
from taubr.counts.samples.recipes import Recipe, is_skimmed
from taubr.expressions.evaluation import Evaluation
from taubr.expressions.program import Program

# A cut of more conditions is not counted, as each doubles the choices that the test must try. It is a judgement.
_MOST_CONDITIONS = 8
# The operations whose value is true or false.
_LOGICAL = ("<", "<=", ">", ">=", "==", "!=", "not", "and", "or")


def may_have_fraction(recipe: Recipe) -> bool:
    """Return whether a sample may be solved with a `fraction`, which can be added to the config after counting."""
    is_background = recipe.sample.startswith("backgrounds.")
    return is_background or any(is_skimmed(rule) for rule in recipe.rules)


def count_cut_outcomes(cut: Term, items: Items, evaluation: Evaluation, events: Events) -> Products:
    """Return the number of a chunk's events that have each possible outcome, which is the key.

    An event is represented by its first candidate, so that the counts are binomial. One with none is left out.
    """
    conditions = _split_conditions(evaluation.program, cut.step)
    if len(conditions) > _MOST_CONDITIONS:
        return Products.none()
    if len(conditions) > 1:
        evaluation = evaluation.restarted()  # the chunk's own has freed the conditions' values

    grouping = events.grouping(items)
    if isinstance(grouping, int):
        first_items = np.arange(0, items.size, grouping)
    else:
        first_items = np.flatnonzero(np.diff(grouping, prepend=-1))
    if events.kept_rows is not None:
        first_items = first_items[items.spread(events.kept_rows)[first_items]]

    outcomes = np.zeros(len(first_items), np.intp)
    for bit, step in enumerate(conditions):
        passes = items.passes(Term(step, cut.key), evaluation)
        outcomes += passes[first_items] * 2**bit
    n_events = np.bincount(outcomes, minlength=2 ** len(conditions))
    return Products.collect(np.arange(len(n_events)), n_events.astype(float))


def _split_conditions(program: Program, cut: int) -> list[int]:
    """Return the steps of the conditions that must all hold for a cut to pass, in the order in which it has them.

    They are joined by `and`, by `*` as is usual in ROOT, or by `&` as in numpy. Defines are looked into.
    """
    conditions = []
    visited = set()
    pending = [cut]
    while pending:
        position = pending.pop()
        if position in visited:
            continue
        visited.add(position)
        step = program.steps[position]
        if step.operation in ("and", "*") or (step.operation == "&" and _has_logical_operand(program, position)):
            pending += reversed(step.inputs)
        else:
            conditions.append(position)
    return conditions


def _has_logical_operand(program: Program, position: int) -> bool:
    """Return whether a run of `&` has a condition among its operands. If not, it may test bits, as in `flags & 4`."""
    while program.steps[position].operation == "&":
        position, right = program.steps[position].inputs
        if program.steps[right].operation in _LOGICAL:
            return True
    return program.steps[position].operation in _LOGICAL
