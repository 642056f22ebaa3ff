"""Running a program on one chunk of rows."""

from collections.abc import Callable, Iterable

import numpy as np

from taubr.expressions.collections import ACROSS_ELEMENTS
from taubr.expressions.columns import Column, shared_collection
from taubr.expressions.elementwise import ELEMENTWISE
from taubr.expressions.program import Program, Step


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

    def forget(self, steps: Iterable[int]) -> None:
        """Free values that will not be asked for again."""
        for position in steps:
            self._values.pop(position, None)

    def __getitem__(self, target: int) -> Column:
        with np.errstate(all="ignore"):
            for position in self._program.needed_for([target], self._values):
                step = self._program.steps[position]
                self._values[position] = self._run(step)
                for source in step.inputs:
                    self._uses_left[source] -= 1
                    if not self._uses_left[source]:
                        del self._values[source]
        return self._values[target]

    def _run(self, step: Step) -> Column:
        if step.operation == "branch":
            return self._read(step.value)
        if step.operation == "number":
            return Column(np.asarray(step.value))
        if step.operation == "entry":
            return Column(np.arange(self.entries.start, self.entries.stop))
        inputs = [self._values[position] for position in step.inputs]
        if step.operation in ACROSS_ELEMENTS:
            return ACROSS_ELEMENTS[step.operation](*inputs)
        layout, origin = shared_collection(*inputs)
        data, present = ELEMENTWISE[step.operation](*(column.onto(layout) for column in inputs))
        data = np.asarray(data)
        return Column(data, layout, None if present is None else np.broadcast_to(present, data.shape), origin)
