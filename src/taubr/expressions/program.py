"""Syntax trees -> one list of steps, in which equal sub-expressions are a single step."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

from taubr import limits
from taubr.errors import TaubrError
from taubr.expressions.syntax import INDEXING, Node, parse
from taubr.expressions.tables import Lookup
from taubr.expressions.vectors import formula_of

Compiler = Callable[["Scope"], int]  # gives one expression's step in any scope


class Step(NamedTuple):
    operation: str
    inputs: tuple[int, ...] = ()
    value: Any = None


class Program:
    """Steps refer to earlier steps by their position."""

    def __init__(self, has: Callable[[str], bool] = lambda _: True) -> None:
        """`has` tells whether there is a branch of some name."""
        self.has = has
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
        return second if is_absent else self.add(Step("alt", (first, second)))


class Scope:
    """What names mean: a replacement, else a correction or define, else the tree's alias, else a branch.

    Inside its own define a name means the branch, so `pt: 1.01 * pt` works. Replacements see the unreplaced names.
    """

    def __init__(
        self,
        program: Program,
        defines: Mapping[str, str],
        aliases: Mapping[str, str] | None = None,
        replacements: Mapping[str, str] | None = None,
        lookups: Mapping[str, Lookup] | None = None,
    ) -> None:
        self._program = program
        self._defines = defines
        self._aliases = aliases or {}
        self._replacements = replacements or {}
        self._lookups = lookups or {}
        self._unreplaced = Scope(program, defines, aliases, None, lookups) if replacements else self
        self._compiled: dict[tuple[Node, tuple[str, bool] | None], int] = {}
        self._open: list[tuple[str, bool]] = []  # the names being expanded, and whether each is an alias
        self.replaced: set[str] = set()
        # The step of other(x), given x. By default it is x of the other element of a collection.
        self.other: Callable[[Compiler], int] = lambda compile_in: program.add(Step("other", (compile_in(self),)))
        self._renamed: dict[str, Callable[[], int]] = {}

    def renaming(self, names: Mapping[str, str]) -> "Scope":
        """This scope, in which each of `names` stands for what its expression means here."""
        scope = Scope(self._program, self._defines, self._aliases, self._replacements, self._lookups)
        scope.replaced = self.replaced
        scope._renamed = {name: partial(self.compile, text) for name, text in names.items()}
        scope._unreplaced = scope if self._unreplaced is self else self._unreplaced.renaming(names)
        return scope

    @property
    def unreplaced(self) -> "Scope":
        return self._unreplaced

    def compile(self, text: str) -> int:
        position = self._compile(parse(text), 0)
        self._program.uses[position] += 1
        return position

    def _compile(self, node: Node, depth: int) -> int:
        if depth > 2 * limits.EXPRESSION_DEPTH:
            raise TaubrError(f"with its defines, the expression is nested more than {depth - 1} deep. Simplify it.")
        key = (node, self._open[-1] if self._open else None)
        if key not in self._compiled and node.kind == "other":
            self._compiled[key] = self.other(lambda scope: scope._compile(node.arguments[0], depth + 1))
        elif key not in self._compiled:
            inputs = [self._compile(argument, depth + 1) for argument in node.arguments]
            if node.kind == "name":
                position = self._resolve(node.value, depth + 1)
            elif node.kind == "alt":
                position = self._program.alternative(*inputs)
            elif node.kind == "chain":
                position = inputs[0]
                for operation, operand in zip(node.value, inputs[1:], strict=True):
                    position = self._program.add(Step(operation, (position, operand)))
            else:
                position = self._program.add(Step(node.kind, tuple(inputs), node.value))
            self._compiled[key] = position
        return self._compiled[key]

    def _resolve(self, name: str, depth: int) -> int:
        if name in self._renamed:
            return self._renamed[name]()
        if name in self._replacements:
            self.replaced.add(name)
            return self._unreplaced.compile(self._replacements[name])
        inside, inside_alias = self._open[-1] if self._open else (None, False)
        if name in self._lookups and name != inside:
            return self._look_up(name, depth)
        if name in self._defines and name != inside and not inside_alias:
            entry, text = (name, False), self._defines[name]
        elif name in self._aliases:
            entry, text = (name, True), self._aliases[name]
        elif name.endswith("()") and (formula := formula_of(name, self._program.has)):
            return self._compile(parse(formula), depth)
        else:
            return self._program.add(Step("branch", value=name))
        if entry in self._open:
            circle = " -> ".join(open_name for open_name, _ in [*self._open[self._open.index(entry) :], entry])
            raise TaubrError(f"these definitions go round in a circle: {circle}. Rename one of them.")
        self._open.append(entry)
        try:
            return self._compile(parse(text), depth)
        finally:
            self._open.pop()

    def _look_up(self, name: str, depth: int) -> int:
        lookup = self._lookups[name]
        self._open.append((name, False))
        try:
            inputs = tuple(
                self._compile(parse(text), depth) for text in (lookup.where or "true", *lookup.axes.values())
            )
        finally:
            self._open.pop()
        bins = self._program.add(Step("bin", inputs, lookup.table))
        return self._program.add(Step("correction", (bins,), (name, lookup.table)))
