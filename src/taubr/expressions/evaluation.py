"""Running a program on one chunk of rows."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from taubr.expressions.collections import ACROSS_ELEMENTS, REDUCTIONS, needs_length
from taubr.expressions.columns import Column, require_length, shared_collection
from taubr.expressions.elementwise import ELEMENTWISE, Outcome
from taubr.expressions.program import Program, Step

# The operations in which ROOT takes NaN as true, each with the number of its leading inputs that are conditions.
_ON_CONDITIONS = {"not": 1, "and": 2, "or": 2, "where": 1, "any": 1, "all": 1}


class Evaluation:
    """Gives the value of any compiled expression, running each step once.

    A value is freed after its last use, so that the next one is written to memory that is still in the cache.
    """

    def __init__(self, program: Program, read: Callable[[str], Column], entries: range) -> None:
        self.entries = entries
        self._program = program
        self._read = read
        self._values: dict[int, Column] = {}
        self._uses_left = program.uses.copy()
        self._met_nan: set[int] = set()  # steps that ROOT might evaluate otherwise

    def with_roots_nan(self, target: int) -> Column | None:
        """The condition as ROOT has it, where NaN is true and unequal to everything. None if it meets no such NaN."""
        if not (_has_nan(self[target]) or (self._met_nan and self._met_nan & set(self._program.needed_for([target])))):
            return None
        return _nan_as_true(_AsRoot(self._program, self._read, self.entries)[target])

    @property
    def program(self) -> Program:
        return self._program

    def with_value(self, following: Sequence[int], column: Column) -> "Evaluation":
        """A copy in which the first of these steps has this value, and the others follow from it."""
        changed = Evaluation(self._program, self._read, self.entries)
        changed._values = {step: known for step, known in self._values.items() if step not in following}
        changed._values[following[0]] = column
        return changed

    def forget(self, steps: Iterable[int]) -> None:
        """Free values that will not be asked for again."""
        for position in steps:
            self._values.pop(position, None)

    def __getitem__(self, target: int) -> Column:
        if target in self._values:
            return self._values[target]
        with np.errstate(all="ignore"):
            for position in self._program.needed_for([target], self._values):
                step = self._program.steps[position]
                self._values[position] = self._run(position, step)
                for source in step.inputs:
                    self._uses_left[source] -= 1
                    if not self._uses_left[source]:
                        del self._values[source]
        return self._values[target]

    def _run(self, position: int, step: Step) -> Column:
        if step.operation == "branch":
            return self._read(step.value)
        if step.operation == "number":
            return Column(np.asarray(step.value))
        if step.operation == "entry":
            return Column(np.arange(self.entries.start, self.entries.stop))
        inputs = [self._values[source] for source in step.inputs]
        if step.operation == "stand_in":
            return inputs[0] if inputs[0].layout else replace(inputs[0], stands_for=step.value)
        if any(map(_has_nan, inputs[: 2 if step.operation == "!=" else _ON_CONDITIONS.get(step.operation, 0)])):
            self._met_nan.add(position)
        if not (absent := next((column.stands_for for column in inputs if column.stands_for), "")):
            return self._apply(step, inputs)
        if needs_length(step.operation, inputs[0]):
            require_length(inputs[0])
        result = self._apply(step, inputs)
        return result if result.layout or step.operation in REDUCTIONS else replace(result, stands_for=absent)

    def _apply(self, step: Step, inputs: list[Column]) -> Column:
        if step.operation in ACROSS_ELEMENTS:
            return ACROSS_ELEMENTS[step.operation](*inputs)
        layout, origin = shared_collection(*inputs)
        data, present = _elementwise(step)(*(column.onto(layout) for column in inputs))
        data = np.asarray(data)
        return Column(data, layout, None if present is None else np.broadcast_to(present, data.shape), origin)


class _AsRoot(Evaluation):
    def _apply(self, step: Step, inputs: list[Column]) -> Column:
        if step.operation == "!=":
            unequal, nan = (
                super()._apply(step, inputs),
                [Column(np.isnan(x.widened), x.layout, x.present) for x in inputs],
            )
            return super()._apply(Step("or"), [unequal, super()._apply(Step("or"), nan)])
        conditions = _ON_CONDITIONS.get(step.operation, 0)
        return super()._apply(step, [*map(_nan_as_true, inputs[:conditions]), *inputs[conditions:]])


def _elementwise(step: Step) -> Callable[..., Outcome]:
    if step.operation in ("bin", "correction"):
        operation: Callable[..., Outcome] = step.value.find if step.operation == "bin" else step.value[1].factor
        return operation
    return ELEMENTWISE[step.operation]


def _has_nan(column: Column) -> bool:
    return column.data.dtype.kind == "f" and bool(np.isnan(column.data).any())


def _nan_as_true(column: Column) -> Column:
    return Column(np.asarray(column.data != 0), column.layout, column.present, column.origin)
