"""Finding where a condition cannot be decided, because a number that it needs is NaN.

An evaluation takes every comparison with NaN for false. Here such a comparison is a third value, *undecided*, which
`and`, `or` and `not` pass on unless their other operand settles the matter. For x = NaN and y = 0:

    x == 1                      is undecided
    x == 1 or y == 1            is undecided
    x == 1 and y == 1           is false, whatever x is
    x == 1 and not isnan(x)     is false
"""

from collections.abc import Sequence

import numpy as np

from taubr.expressions.columns import Column, shared_collection
from taubr.expressions.evaluation import Evaluation

_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_NEGATIONS = ("not", "~")
# For each connective, the value of one operand that settles the outcome.
_SETTLED_BY = {"and": False, "&": False, "or": True, "|": True}


def find_undecided(evaluation: Evaluation, conditions: Sequence[int]) -> list[Column]:
    """Return for each condition, given by its step, where it is undecided. The conditions are evaluated anew."""
    program = evaluation.program
    fresh = evaluation.restarted()
    values: dict[int, Column] = {}
    undecided: dict[int, Column] = {}
    for position in program.needed_for(conditions):
        step = program.steps[position]
        values[position] = fresh[position]
        operands = [values[operand] for operand in step.inputs]
        undecided_operands = [undecided[operand] for operand in step.inputs]
        if step.operation in _COMPARISONS:
            undecided[position] = _either(*undecided_operands)
        elif step.operation in _NEGATIONS:
            undecided[position] = undecided_operands[0]
        elif step.operation in _SETTLED_BY:
            undecided[position] = _unless_settled(operands, undecided_operands, _SETTLED_BY[step.operation])
        else:
            undecided[position] = _is_nan(values[position])
    return [undecided[position] for position in conditions]


def _is_nan(column: Column) -> Column:
    """Return where a value is present and is NaN."""
    return Column(np.asarray(np.isnan(column.doubles(missing=0))), column.layout, origin=column.origin)


def _either(left: Column, right: Column) -> Column:
    """Return where either of two conditions holds."""
    layout, origin = shared_collection(left, right)
    return Column(np.asarray(left.onto(layout).data | right.onto(layout).data), layout, origin=origin)


def _unless_settled(operands: Sequence[Column], undecided_operands: Sequence[Column], settling_value: bool) -> Column:
    """Return where an operand is undecided, and no decided one has the value that settles the outcome."""
    either = _either(*undecided_operands)
    is_undecided = either.data
    for operand, undecided in zip(operands, undecided_operands, strict=True):
        settles = (operand.onto(either.layout).truth() == settling_value) & ~undecided.onto(either.layout).data
        is_undecided = is_undecided & ~settles
    return Column(np.asarray(is_undecided), either.layout, origin=either.origin)
