"""Running a program on one chunk of rows."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from taubr.expressions.collections import ACROSS_ELEMENTS, REDUCTIONS, needs_length
from taubr.expressions.columns import Column, require_length, shared_collection
from taubr.expressions.elementwise import ELEMENTWISE, Outcome
from taubr.expressions.program import Program, Step

# The operations that take conditions, each with how many of its leading inputs are such. ROOT takes NaN as true there.
_CONDITION_COUNTS = {"not": 1, "and": 2, "or": 2, "where": 1, "any": 1, "all": 1}


class Evaluation:
    """The values of a program's steps in one chunk of rows. `evaluation[position]` gives that step's `Column`.

    A step runs when it is first needed, and only once. Its value is freed after its last use, so that the next one is
    written to memory that is still in the processor's cache.

    Attributes:
        entries: The chunk's entries in its file.
    """

    def __init__(self, program: Program, read: Callable[[str], Column], entries: range) -> None:
        """Start with no step run. `read` gives a branch's values in these entries, by the branch's name."""
        self.entries = entries
        self._program = program
        self._read = read
        self._values: dict[int, Column] = {}
        self._uses_left = program.uses.copy()
        self._steps_with_nan: set[int] = set()  # those that met a NaN which ROOT would treat otherwise

    @property
    def program(self) -> Program:
        """The program that is run."""
        return self._program

    def __getitem__(self, target: int) -> Column:
        if target in self._values:
            return self._values[target]
        with np.errstate(all="ignore"):  # 1 / 0 and sqrt(-4) are inf and NaN, without a warning
            for position in self._program.needed_for([target], known=self._values):
                step = self._program.steps[position]
                self._values[position] = self._run(position, step)
                for operand in step.inputs:
                    self._uses_left[operand] -= 1
                    if self._uses_left[operand] == 0:
                        del self._values[operand]
        return self._values[target]

    def forget(self, steps: Iterable[int]) -> None:
        """Free the values of steps that will not be asked for again."""
        for position in steps:
            self._values.pop(position, None)

    def restarted(self) -> "Evaluation":
        """Return an evaluation of the same rows in which no step has been run."""
        return Evaluation(self._program, self._read, self.entries)

    def with_value(self, following: Sequence[int], column: Column) -> "Evaluation":
        """Return a copy in which one step has another value. It shares all the values that do not depend on that.

        Args:
            following: The position of the step to change, and then those of the steps that must be run anew.
            column: The step's new value.
        """
        changed = self.restarted()
        changed._values = {position: value for position, value in self._values.items() if position not in following}
        changed._values[following[0]] = column
        return changed

    def condition_as_in_root(self, target: int) -> Column | None:
        """Return a condition as ROOT would evaluate it, where NaN is true and unequal to everything.

        If the condition meets no NaN to which that rule applies, it is not evaluated again, and None is returned.
        """
        meets_nan = _has_nan(self[target])
        if not meets_nan and self._steps_with_nan:
            meets_nan = not self._steps_with_nan.isdisjoint(self._program.needed_for([target]))
        if not meets_nan:
            return None
        as_in_root = _EvaluationAsInRoot(self._program, self._read, self.entries)
        return _nan_as_true(as_in_root[target])

    def _run(self, position: int, step: Step) -> Column:
        """Return the value of a step whose inputs have been run."""
        if step.operation == "branch":
            return self._read(step.value)
        if step.operation == "number":
            return Column(np.asarray(step.value))
        if step.operation == "entry":
            return Column(np.arange(self.entries.start, self.entries.stop))

        inputs = [self._values[operand] for operand in step.inputs]
        if step.operation == "stand_in":
            fallback = inputs[0]
            if fallback.layout is not None:
                return fallback  # a collection brings its own length
            return replace(fallback, stands_for=step.value)

        if _root_may_differ(step.operation, inputs):
            self._steps_with_nan.add(position)
        for column in inputs:
            if column.stands_for:
                return self._apply_to_stand_in(step, inputs, absent_collection=column.stands_for)
        return self._apply(step, inputs)

    def _apply(self, step: Step, inputs: list[Column]) -> Column:
        """Return the result of a step's operation on these operands."""
        if step.operation in ACROSS_ELEMENTS:
            return ACROSS_ELEMENTS[step.operation](*inputs)

        layout, origin = shared_collection(*inputs)
        aligned = [column.onto(layout) for column in inputs]
        data, present = _elementwise_function(step)(*aligned)
        data = np.asarray(data)
        if present is not None:
            present = np.broadcast_to(present, data.shape)
        return Column(data, layout=layout, present=present, origin=origin)

    def _apply_to_stand_in(self, step: Step, inputs: list[Column], absent_collection: str) -> Column:
        """Apply an operation of which an operand stands for an absent collection, whose length is unknown.

        The result stands for that collection too, unless another operand gave it a length or it was reduced.
        """
        if needs_length(step.operation, inputs[0]):
            require_length(inputs[0])
        result = self._apply(step, inputs)
        if result.layout is not None or step.operation in REDUCTIONS:
            return result
        return replace(result, stands_for=absent_collection)


class _EvaluationAsInRoot(Evaluation):
    """An evaluation under ROOT's rule on NaN. It serves only to warn where that rule would give another outcome."""

    def _apply(self, step: Step, inputs: list[Column]) -> Column:
        """Return the result of a step's operation, with NaN true as a condition and unequal to everything."""
        if step.operation == "!=":
            is_unequal = super()._apply(step, inputs)
            operand_is_nan = [Column(np.isnan(column.widened), column.layout, column.present) for column in inputs]
            either_is_nan = super()._apply(Step("or"), operand_is_nan)
            return super()._apply(Step("or"), [is_unequal, either_is_nan])
        condition_count = _CONDITION_COUNTS.get(step.operation, 0)
        conditions = [_nan_as_true(column) for column in inputs[:condition_count]]
        return super()._apply(step, conditions + inputs[condition_count:])


def _elementwise_function(step: Step) -> Callable[..., Outcome]:
    """Return the function that carries out an elementwise step. Those of a correction belong to its table."""
    function: Callable[..., Outcome]
    if step.operation == "bin":
        function = step.value.find_bins
    elif step.operation == "correction":
        _, table = step.value
        function = table.factors_in_bins
    else:
        function = ELEMENTWISE[step.operation]
    return function


def _root_may_differ(operation: str, inputs: list[Column]) -> bool:
    """Return whether there is a NaN in an operand of != or in a condition, where ROOT has another rule for it."""
    operand_count = 2 if operation == "!=" else _CONDITION_COUNTS.get(operation, 0)
    return any(_has_nan(column) for column in inputs[:operand_count])


def _has_nan(column: Column) -> bool:
    """Return whether any of the column's values is NaN."""
    return column.data.dtype.kind == "f" and bool(np.isnan(column.data).any())


def _nan_as_true(column: Column) -> Column:
    """Return the column as a condition in which NaN is true."""
    is_true = np.asarray(column.data != 0)
    return Column(is_true, layout=column.layout, present=column.present, origin=column.origin)
