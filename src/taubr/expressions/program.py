"""One list of steps for many expressions, in which equal sub-expressions are a single step."""

from collections.abc import Callable, Container, Hashable, Iterable
from typing import Any, NamedTuple

from taubr.expressions.collections import REDUCTIONS
from taubr.expressions.syntax import INDEXING


class Step(NamedTuple):
    """One operation of a program.

    Attributes:
        operation: A key of `ELEMENTWISE` or `ACROSS_ELEMENTS`, or one of those listed under `value`, or "entry".
        inputs: The positions in the program of the steps that give its operands.
        value: What else the operation needs. "number" has its value, and "branch" its name. "stand_in" has the name of
            the absent collection. "bin" has the correction's `Table`, and "correction" its name and that table.
    """

    operation: str
    inputs: tuple[int, ...] = ()
    value: Any = None


class Program:
    """The steps of any number of expressions. A step is known by its position, and comes after its inputs.

    Adding a step for the second time gives the position that it already has:

    >>> program = Program()
    >>> pt = program.branch("pt")
    >>> program.add(Step("sqrt", (pt,))), program.add(Step("sqrt", (pt,)))
    (1, 1)

    Attributes:
        steps: The steps, in an order in which they can run.
        uses: How often each step's value is wanted, by later steps and as a whole expression. An evaluation frees the
            value after that many uses.
        optional: The branches that Alt$ may stand in for, each with whether it does so in this tree.
    """

    def __init__(self, find: Callable[[str], Hashable] = str, optional_lists: Container[str] = ()) -> None:
        """Start an empty program for one tree.

        Args:
            find: Gives the same value for all the names of one branch, and None if there is no such branch.
                By default every name is a branch of its own.
            optional_lists: The branches under Alt$ that are collections in the files that have them.
        """
        self.steps: list[Step] = []
        self.uses: list[int] = []
        self.optional: dict[str, bool] = {}
        self._find_branch = find
        self._optional_lists = optional_lists
        self._first_names: dict[Hashable, str] = {}  # the name by which each branch was first asked for
        self._positions: dict[tuple[Step, type], int] = {}

    def add(self, step: Step) -> int:
        """Return the position of a step, adding it unless the program already has it."""
        key = (step, type(step.value))  # 1, 1.0 and True are equal in Python, but differ here
        if key not in self._positions:
            self._positions[key] = len(self.steps)
            self.steps.append(step)
            self.uses.append(0)
            for operand in step.inputs:
                self.uses[operand] += 1
        return self._positions[key]

    def has(self, name: str) -> bool:
        """Return whether the tree has a branch of this name."""
        return self._find_branch(name) is not None

    def has_all(self, names: Iterable[str]) -> bool:
        """Return whether the tree has every one of these branches."""
        return all(self.has(name) for name in names)

    def branch(self, name: str) -> int:
        """Return the position of the step that reads a branch. All the names of one branch give the same step."""
        identity = self._find_branch(name)
        if identity is not None:
            name = self._first_names.setdefault(identity, name)
        return self.add(Step("branch", value=name))

    def needed_for(self, targets: Iterable[int], known: Container[int] = ()) -> list[int]:
        """Return the steps that must run to give the targets, those included, in an order in which they can run.

        Args:
            targets: The positions of the steps whose values are wanted.
            known: The positions of steps whose values are at hand, so that neither they nor their inputs need run.
        """
        needed: set[int] = set()
        pending = list(targets)
        while pending:
            position = pending.pop()
            if position not in needed and position not in known:
                needed.add(position)
                pending.extend(self.steps[position].inputs)
        return sorted(needed)

    def with_dependents(self, start: int, among: Iterable[int]) -> list[int]:
        """Return `start`, and then the steps of `among` that depend on it. `among` must be in ascending order."""
        dependents = [start]
        for position in among:
            if any(operand in dependents for operand in self.steps[position].inputs):
                dependents.append(position)
        return dependents

    def branches(self, *targets: int) -> list[str]:
        """Return the names of the branches that these steps depend on."""
        steps = [self.steps[position] for position in self.needed_for(targets)]
        return [step.value for step in steps if step.operation == "branch"]

    def alternative(self, first: int, second: int) -> int:
        """Return the position of Alt$(first, second), given the positions of its arguments.

        Ordinarily this is a step that takes the second argument wherever the first is missing. But if the tree has
        none of the branches that the first takes its values from, the second stands in for it altogether.
        """
        # The values of x[i] come from x alone, so the branches of the index are not optional.
        unindexed = first
        while self.steps[unindexed].operation in INDEXING:
            unindexed = self.steps[unindexed].inputs[0]
        names = self.branches(unindexed)

        is_absent = len(names) > 0 and not any(self.has(name) for name in names)
        for name in names:
            if is_absent or name not in self.optional:
                self.optional[name] = is_absent
        if is_absent:
            return self._stand_in(first, second, absent_branches=names)
        return self.add(Step("alt", (first, second)))

    def _stand_in(self, first: int, second: int, absent_branches: list[str]) -> int:
        """Return the position of the second argument of Alt$, in the shape that the absent first would have had."""
        absent_step = self.steps[first]
        absent_lists = [name for name in absent_branches if name in self._optional_lists]
        if absent_lists and absent_step.operation not in ("index", "index_twice", *REDUCTIONS):
            # The first would have been a collection, of a length that is unknown.
            return self.add(Step("stand_in", (second,), absent_lists[0]))

        if absent_step.operation in INDEXING:
            # x[i] has the shape of i, if that is a collection and can be read. `i ? second : second` has it too.
            indices = [index for index in absent_step.inputs[1:] if self.branches(index)]
            if len(indices) == 1 and self.has_all(self.branches(indices[0])):
                return self.add(Step("where", (indices[0], second, second)))
        return second
