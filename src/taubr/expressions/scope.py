"""Syntax trees -> steps of a program, with each name taken for what it means there."""

from collections.abc import Callable, Mapping
from functools import partial

from taubr import limits
from taubr.errors import TaubrError
from taubr.expressions.program import Program, Step
from taubr.expressions.syntax import Node, member_of, parse
from taubr.expressions.tables import Lookup
from taubr.expressions.vectors import formula_of

Compiler = Callable[["Scope"], int]  # gives one expression's step in any scope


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
        if name in self._lookups and name != self._inside[0]:
            return self._look_up(name, depth)
        if self._is_define(name):
            return self._expand((name, False), parse(self._defines[name]), depth)
        if name in self._aliases:
            return self._expand((name, True), parse(self._aliases[name]), depth)
        if (member := self._member_of_define(name, depth)) is not None:
            return member
        stored = self._stored(name, depth)
        # A replacement holds for each of a branch's names.
        plain = (other for other in self._replacements if other not in (*self._defines, *self._aliases, *self._lookups))
        spelling = next((other for other in plain if self._unreplaced._stored(other, depth) == stored), None)
        return stored if spelling is None else self._resolve(spelling, depth)

    @property
    def _inside(self) -> tuple[str | None, bool]:
        return self._open[-1] if self._open else (None, False)

    def _is_define(self, name: str) -> bool:
        return name in self._defines and name != self._inside[0] and not self._inside[1]

    def _stored(self, name: str, depth: int) -> int:
        formula = formula_of(name, self._program.has) if name.endswith("()") else None
        return self._compile(parse(formula), depth) if formula else self._program.branch(name)

    def _member_of_define(self, name: str, depth: int) -> int | None:
        """With `tau: taus[0]`, tau.pt is taus[0].pt. But a define may also share its name with an object by chance."""
        head, dot, rest = name.partition(".")
        may_be = dot and self._is_define(head) and (head, False) not in self._open
        node = member_of(parse(self._defines[head]), dot + rest) if may_be else None
        if node is None:
            return None
        position = self._expand((head, False), node, depth)
        is_there = all(map(self._program.has, self._program.branches(position)))
        return position if is_there or not self._program.has(name) else None

    def _expand(self, entry: tuple[str, bool], node: Node, depth: int) -> int:
        if entry in self._open:
            circle = " -> ".join(open_name for open_name, _ in [*self._open[self._open.index(entry) :], entry])
            raise TaubrError(f"these definitions go round in a circle: {circle}. Rename one of them.")
        self._open.append(entry)
        try:
            return self._compile(node, depth)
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
