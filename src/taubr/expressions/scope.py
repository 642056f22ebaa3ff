"""Compiling syntax trees into the steps of a program, with each name taken for what it means in its place."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from taubr import limits
from taubr.errors import TaubrError, quote_names
from taubr.expressions.program import Program, Step
from taubr.expressions.syntax import Node, member_node, parse
from taubr.expressions.tables import Lookup
from taubr.expressions.vectors import method_expression

# Compiles one particular expression in whichever scope it is given, and returns the position of its step.
Compiler = Callable[["Scope"], int]


class _Definition(NamedTuple):
    """A name that is being expanded: a define or a correction of the config, or else an alias of the tree."""

    name: str
    is_alias: bool = False


class Scope:
    """What names mean, for one side of one sample under one variation.

    A name is the first of these that exists: a systematic's replacement, a correction, a define, an alias of the tree,
    or a branch. Inside its own define a name means the branch, so `pt: 1.01 * pt` works. Likewise, the names inside
    a replacement are not replaced.

    >>> program = Program()
    >>> position = Scope(program, {"pt": "1.01 * pt", "is_fast": "pt > 5"}).compile("is_fast")
    >>> [step.operation for step in program.steps]
    ['number', 'branch', '*', 'number', '>']

    In the private methods, `depth` counts the levels of nesting so far, through all the defines. A level takes a few
    frames of Python's stack, so a further call between the methods that recurse could exhaust it within the limit.

    Attributes:
        replaced: The names whose replacement has been used so far.
        other: Gives the step of other(x), given the `Compiler` of x. By default that is x of the other element of a
            collection. Samples with another layout set their own rule here.
    """

    def __init__(
        self,
        program: Program,
        defines: Mapping[str, str],
        aliases: Mapping[str, str] | None = None,
        replacements: Mapping[str, str] | None = None,
        lookups: Mapping[str, Lookup] | None = None,
    ) -> None:
        """Make a scope that adds its steps to `program`.

        Args:
            program: The program, which several scopes may share.
            defines: The expression of each name that the config defines.
            aliases: The expression of each of the tree's aliases.
            replacements: The expression that a systematic puts in place of each name.
            lookups: What each correction's name stands for.
        """
        self._program = program
        self._defines = defines
        self._aliases = {} if aliases is None else aliases
        self._replacements = {} if replacements is None else replacements
        self._lookups = {} if lookups is None else lookups
        self._unreplaced = self
        if replacements:
            self._unreplaced = Scope(program, defines, aliases=aliases, lookups=lookups)

        self._counterparts: Mapping[str, str] = {}  # see `renaming`
        self._candidate = self  # the scope in which the counterparts are compiled
        self._expanding: list[_Definition] = []  # from the outermost to the innermost
        self._compiled: dict[tuple[Node, _Definition | None], int] = {}
        self.replaced: set[str] = set()
        self.other: Callable[[Compiler], int] = self._other_element

    @property
    def unreplaced(self) -> "Scope":
        """The same scope without the systematic's replacements."""
        return self._unreplaced

    def renaming(self, names: Mapping[str, str]) -> "Scope":
        """Return a copy of this scope in which each of `names` stands for what its expression means in this one.

        This serves `pairs.other`. All names change at once, so {a: b, b: a} swaps the two. What a variation or a
        define does to one of the names is done to its counterpart too: see `_compile_counterpart`.
        """
        scope = Scope(
            self._program,
            self._defines,
            aliases=self._aliases,
            replacements=self._replacements,
            lookups=self._lookups,
        )
        scope.replaced = self.replaced
        scope._counterparts = names
        scope._candidate = self
        scope.other = lambda compile_argument: compile_argument(self)  # the partner's partner is the candidate
        if self._unreplaced is not self:
            scope._unreplaced = self._unreplaced.renaming(names)
        return scope

    def compile(self, text: str) -> int:
        """Add an expression to the program, and return the position of the step that gives its value.

        Raises:
            TaubrError: If it does not parse, or its defines go round in a circle or are nested too deeply.
        """
        position = self._compile(parse(text), depth=0)
        self._program.uses[position] += 1
        return position

    def _compile(self, node: Node, depth: int) -> int:
        """Add the steps of a syntax tree, and return the position of the one that gives its value."""
        if depth > 2 * limits.EXPRESSION_DEPTH:
            raise TaubrError(f"with its defines, the expression is nested more than {depth - 1} deep. Simplify it.")
        # What a name means depends on the definition that it stands in, so that is part of the key.
        key = (node, self._innermost)
        if key in self._compiled:
            return self._compiled[key]

        if node.kind == "name":
            position = self._resolve(node.value, depth + 1)
        elif node.kind == "other":
            # The rule for other() chooses the scope in which the argument is compiled.
            position = self.other(lambda scope: scope._compile(node.arguments[0], depth + 1))
        else:
            inputs = [self._compile(argument, depth + 1) for argument in node.arguments]
            position = self._add_operation(node, inputs)
        self._compiled[key] = position
        return position

    def _add_operation(self, node: Node, inputs: list[int]) -> int:
        """Add the step of a node whose arguments have these positions, and return its position."""
        if node.kind == "alt":
            return self._program.alternative(*inputs)
        if node.kind != "chain":
            return self._program.add(Step(node.kind, tuple(inputs), node.value))
        # a + b - c is (a + b) - c.
        position = inputs[0]
        for operation, operand in zip(node.value, inputs[1:], strict=True):
            position = self._program.add(Step(operation, (position, operand)))
        return position

    def _other_element(self, compile_argument: Compiler) -> int:
        """Return the step of other(x) where x is a collection with the event's two candidates."""
        argument = compile_argument(self)
        return self._program.add(Step("other", (argument,)))

    def _resolve(self, name: str, depth: int) -> int:
        """Return the step that a name stands for."""
        if name in self._counterparts:
            return self._compile_counterpart(name, depth)
        if name in self._replacements:
            self.replaced.add(name)
            return self._unreplaced.compile(self._replacements[name])
        if name in self._lookups and not self._is_directly_inside(name):
            return self._compile_correction(name, depth)
        if self._means_define(name):
            return self._expand(_Definition(name), parse(self._defines[name]), depth)
        if name in self._aliases:
            return self._expand(_Definition(name, is_alias=True), parse(self._aliases[name]), depth)
        member = self._compile_member_of_define(name, depth)
        if member is not None:
            return member

        stored = self._compile_stored(name, depth)
        # A replacement holds for each of a branch's names, so look for one that was given under another.
        for replaced_name in self._replacements:
            if replaced_name in self._defines or replaced_name in self._aliases or replaced_name in self._lookups:
                continue
            if self._unreplaced._compile_stored(replaced_name, depth) == stored:
                return self._resolve(replaced_name, depth)
        return stored

    def _compile_counterpart(self, name: str, depth: int) -> int:
        """Return the step that one of the names in `pairs.other` stands for on the other tau.

        That is its counterpart, altered as the name itself is, so that both taus are treated alike as they are in every
        other layout. With {p: tag_p}, the other tau's p is

            1.02 * tag_p       under `replace: {p: 1.02 * p}`, or the define `p: 1.02 * p`
            tag_p_up           under `replace: {p: p_up, tag_p: tag_p_up}`, as the variation says so itself

        Raises:
            TaubrError: The name's replacement reads a branch that has no counterpart.
        """
        text = self._counterparts[name].strip()
        counterpart = self._candidate.compile(text)
        if self._is_directly_inside(name):
            return counterpart

        is_varied_already = text in self._replacements or counterpart != self._candidate.unreplaced.compile(text)
        if name in self._replacements and not is_varied_already:
            self.replaced.add(name)
            position = self._unreplaced.compile(self._replacements[name])
            unmatched_branches = self.without_counterpart(position)
            if unmatched_branches:
                raise TaubrError(
                    f"the replacement of {name!r} reads {quote_names(unmatched_branches)}, for which `pairs.other` "
                    "names no counterpart, so the other tau cannot follow it. Add one there; that of a branch of the "
                    "whole event is the branch itself."
                )
            return position

        if not self._means_define(name):
            return counterpart
        definition = _Definition(name)
        node = parse(self._defines[name])
        is_plain_branch = parse(text).kind == "name" and text not in self._defines
        if name in node.names() and is_plain_branch:  # the define alters the branch of its own name
            position = self._expand(definition, node, depth)
            return counterpart if self.without_counterpart(position) else position
        if self._replacements and not is_varied_already:
            # Where the define, with the other tau's names, is the counterpart, it carries their replacements.
            is_same_quantity = self._unreplaced._expand(definition, node, depth) == counterpart
            if is_same_quantity:
                return self._expand(definition, node, depth)
        return counterpart

    def without_counterpart(self, position: int) -> list[str]:
        """Return the branches that a step reads and that are not the other tau's, in a scope that `renaming` made."""
        counterpart_steps = []
        for text in self._counterparts.values():
            counterpart_steps += [self._candidate.compile(text), self._candidate.unreplaced.compile(text)]
        partner_branches = self._program.branches(*counterpart_steps)
        return [branch for branch in self._program.branches(position) if branch not in partner_branches]

    @property
    def _innermost(self) -> _Definition | None:
        """The definition whose text is being compiled, or None at the top of an expression."""
        return self._expanding[-1] if self._expanding else None

    def _is_directly_inside(self, name: str) -> bool:
        """Return whether the text that is being compiled is the definition of this name."""
        return self._innermost is not None and self._innermost.name == name

    def _means_define(self, name: str) -> bool:
        """Return whether a name means a define here.

        It does not inside that define itself, nor inside an alias, which was written without the config in mind.
        """
        is_inside_alias = self._innermost is not None and self._innermost.is_alias
        return name in self._defines and not self._is_directly_inside(name) and not is_inside_alias

    @contextmanager
    def _inside(self, definition: _Definition) -> Iterator[None]:
        """Make a definition the innermost one for the length of a `with` block."""
        self._expanding.append(definition)
        try:
            yield
        finally:
            self._expanding.pop()

    def _expand(self, definition: _Definition, node: Node, depth: int) -> int:
        """Compile the syntax tree of a define or an alias, refusing one that leads back to itself."""
        if definition in self._expanding:
            start = self._expanding.index(definition)
            names = [outer.name for outer in self._expanding[start:]]
            circle = " -> ".join([*names, definition.name])
            raise TaubrError(f"these definitions go round in a circle: {circle}. Rename one of them.")
        with self._inside(definition):
            return self._compile(node, depth)

    def _compile_correction(self, name: str, depth: int) -> int:
        """Add a step that finds each candidate's bin, and return a second that gives that bin's factor."""
        lookup = self._lookups[name]
        condition = lookup.where or "true"
        with self._inside(_Definition(name)):
            inputs = [self._compile(parse(text), depth) for text in (condition, *lookup.axes.values())]
        bins = self._program.add(Step("bin", tuple(inputs), lookup.table))
        return self._program.add(Step("correction", (bins,), (name, lookup.table)))

    def _compile_member_of_define(self, name: str, depth: int) -> int | None:
        """Return the step of a member of an object that a define names, or None if the name is no such thing.

        With the define `tau: taus[0]`, tau.pt is taus[0].pt.
        """
        object_name, dot, member = name.partition(".")
        definition = _Definition(object_name)
        if not dot or not self._means_define(object_name) or definition in self._expanding:
            return None
        node = member_node(parse(self._defines[object_name]), f".{member}")
        if node is None:
            return None
        position = self._expand(definition, node, depth)

        # A define may also share its name with a stored object by chance. Then the branch is meant.
        is_readable = self._program.has_all(self._program.branches(position))
        if not is_readable and self._program.has(name):
            return None
        return position

    def _compile_stored(self, name: str, depth: int) -> int:
        """Return the step of what the tree itself holds: a branch, or a method of a four-vector, such as p4.Pt()."""
        if name.endswith("()"):
            expression = method_expression(name, self._program.has)
            if expression is not None:
                return self._compile(parse(expression), depth)
        return self._program.branch(name)
