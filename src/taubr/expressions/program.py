"""One list of steps for many expressions, in which equal sub-expressions are a single step."""

from collections.abc import Callable, Container, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

from taubr.expressions.collections import REDUCTIONS
from taubr.expressions.syntax import INDEXING


class Step(NamedTuple):
    operation: str
    inputs: tuple[int, ...] = ()
    value: Any = None


class Program:
    """Steps refer to earlier steps by their position."""

    def __init__(self, find: Callable[[str], Hashable] = str, optional_lists: Container[str] = ()) -> None:
        """`find` gives the same value for all the names of one branch, and None if there is no such branch."""
        self._find, self._optional_lists = find, optional_lists
        self._spellings: dict[Hashable, str] = {}
        self.optional: dict[str, bool] = {}  # the branches that Alt$ may stand in for, and whether it does
        self.steps: list[Step] = []
        self.uses: list[int] = []  # how often each step's value is wanted: by later steps, and as a whole expression
        self._positions: dict[tuple[Step, type], int] = {}

    def add(self, step: Step) -> int:
        position = self._positions.setdefault((step, type(step.value)), len(self.steps))  # 1, 1.0 and True differ
        if position == len(self.steps):
            self.steps.append(step)
            self.uses.append(0)
            for source in step.inputs:
                self.uses[source] += 1
        return position

    def has(self, name: str) -> bool:
        return self._find(name) is not None

    def branch(self, name: str) -> int:
        """All the names of one branch give one step."""
        place = self._find(name)
        return self.add(Step("branch", value=name if place is None else self._spellings.setdefault(place, name)))

    def needed_for(self, targets: Iterable[int], known: Mapping[int, Any] | None = None) -> list[int]:
        """The steps behind `targets` that are not yet known, in an order in which they can run."""
        needed: set[int] = set()
        pending = list(targets)
        while pending:
            position = pending.pop()
            if position not in needed and position not in (known or ()):
                needed.add(position)
                pending += self.steps[position].inputs
        return sorted(needed)

    def following(self, start: int, among: Iterable[int]) -> list[int]:
        """That step, and those of `among`, in order, that depend on it."""
        found = [start]
        for position in among:
            found += [position] if set(self.steps[position].inputs) & set(found) else []
        return found

    def branches(self, *targets: int) -> list[str]:
        steps = (self.steps[position] for position in self.needed_for(targets))
        return [step.value for step in steps if step.operation == "branch"]

    def alternative(self, first: int, second: int) -> int:
        """Alt$. Where none of the branches is there that the first takes its values from, it is the second."""
        source = first
        while self.steps[source].operation in INDEXING:
            source = self.steps[source].inputs[0]
        names = self.branches(source)
        is_absent = bool(names) and not any(map(self.has, names))
        self.optional |= {name: is_absent or self.optional.get(name, False) for name in names}
        if not is_absent:
            return self.add(Step("alt", (first, second)))
        absent_list = next((name for name in names if name in self._optional_lists), None)
        if absent_list and self.steps[first].operation not in ("index", "index_twice", *REDUCTIONS):
            return self.add(Step("stand_in", (second,), absent_list))
        # The result has the shape of the index, if that is a collection and can be read.
        indices = [step for step in self.steps[first].inputs[1:] if self.branches(step)] if source != first else []
        if len(indices) == 1 and all(map(self.has, self.branches(*indices))):
            return self.add(Step("where", (indices[0], second, second)))
        return second
