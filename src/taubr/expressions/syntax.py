"""The grammar, which takes both Python's and ROOT's spelling, and the parser that turns text into a syntax tree."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np
from lark import Lark, Token, Transformer, UnexpectedInput

from taubr import limits
from taubr.errors import TaubrError
from taubr.expressions.functions import find_operation, unknown_method_message
from taubr.expressions.vectors import METHODS

# In lark's notation, from the loosest binding to the tightest. A rule's name, or the name after its arrow, is the
# method of _TreeBuilder that makes its node. A rule that starts with ? makes no node if it has a single child, and a
# token that starts with _ is not passed to the method. The number in _OR.3 is a priority, so || is not read as | |.
_GRAMMAR = r"""
?start: choice
?choice: either | either "?" choice ":" choice -> where
?either: both (_OR both)*
?both: negation (_AND negation)*
?negation: comparison | _NOT negation -> negated
?comparison: bit_or (COMPARE bit_or)*
           | bit_or _IN members -> among
           | bit_or _NOT _IN members -> not_among
members: "[" _items "]" | "(" _items ")"
_items: choice ("," choice)* ","?
?bit_or: bit_and | bit_and (BAR bit_and)+ -> chain
?bit_and: shift | shift (AMPERSAND shift)+ -> chain
?shift: total | total (SHIFT total)+ -> chain
?total: product | product (SIGN product)+ -> chain
?product: unary | unary (TIMES unary)+ -> chain
?unary: power | (SIGN | INVERT) unary -> prefixed
?power: indexed (_POWER unary)?
?indexed: atom
        | indexed "[" choice? "]" -> index
        | indexed MEMBER -> member
        | indexed MEMBER "(" ")" -> method
?atom: NUMBER -> number
     | NAME -> name
     | QUOTED -> quoted
     | NAME "(" _items? ")" -> call
     | "(" choice ")" -> group

_OR.3: /\|\||or\b/i
_AND.3: /&&|and\b/i
_NOT.3: /not\b/i
_IN.3: /in\b/i
_POWER.3: /\*\*|\^/
SHIFT.3: /<<|>>/
COMPARE.2: /[<>=!]=|[<>]/
BAR: "|"
AMPERSAND: "&"
SIGN: /[+-]/
INVERT: /[!~]/
TIMES: /[*\/%]/
NUMBER: /(0x[0-9a-f]+[ul]*|0b[01]+[ul]*|[0-9]+[ul]+|([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?f?)(?![\w.])/i
NAME: /[^\W\d]\w*((\.|::)\w+)*\$?/
MEMBER: /(\.[^\W\d]\w*)+/
QUOTED: /`[^`]+`/
%ignore /\s+/
"""

# The operations whose first argument is a collection: x[i], x[i][j], x[], and the index that [] stands for in x[][j].
INDEXING = ("index", "index_twice", "each", "positions")

# Signs that come with text copied from a paper or a slide.
_TYPOGRAPHIC_SIGNS = str.maketrans({"−": "-", "≤": "<=", "≥": ">=", "≠": "!=", "×": "*"})
_BOOLEANS = {"true": True, "false": False, "ktrue": True, "kfalse": False}
_PREFIX_OPERATIONS = {"-": "negative", "+": "positive", "!": "not", "~": "~"}
_BASE_BY_PREFIX = {"0x": 16, "0b": 2}

# An integer of this many characters is refused unread, as Python's int() raises an error on very long ones. Any length
# above that of 64 binary digits would do.
_TOO_MANY_DIGITS = 100

# For text that does not parse: a pattern that shows a common slip, and the advice. The first that matches is given.
_HINTS = (
    (r"(?<![<>=!])=(?![=<>])", "Write == to compare."),
    (r"=[<>]", "Write >= or <=."),
    (r"[\"'“”‘’]", "Only numbers can be compared, not text; an odd branch name goes in `backquotes`."),
    (r"\d,\d", "If that is a decimal comma, write a point."),
    (r"(?<![\w.`])\d+(?![eE][+-]?\d|[xXbBfFuUlL])[^\W\d]", "A name that starts with a digit goes in `backquotes`."),
    (r"\bif\b", "Write a choice as: condition ? a : b."),
)


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """A node of a syntax tree. Nodes compare by identity, so that hashing one does not walk its tree.

    Attributes:
        kind: "number", "name", "entry" (for Entry$), "chain", or the name of an operation, such as "sqrt" or "<".
            A chain is a run of operators of equal precedence, such as a + b - c. It is a single node, so that a long
            sum does not count as deeply nested.
        arguments: The operands.
        value: A number's value, a name's text, or the operators between a chain's arguments. Otherwise None.
        depth: The number of levels in the tree from this node down.
        parenthesised: Whether the text had parentheses around it.
    """

    kind: str
    arguments: tuple["Node", ...] = ()
    value: Any = None
    depth: int = 1
    parenthesised: bool = False

    def names(self) -> set[str]:
        """Return the names that the expression uses, which may be branches, defines or corrections."""
        return {node.value for node in self._all_nodes() if node.kind == "name"}

    def calls(self, function: str) -> bool:
        """Return whether the expression has a call of this function, named as in `kind`.

        >>> parse("1 + other(p)").calls("other"), parse("`other(p)` + other").calls("other")
        (True, False)
        """
        return any(node.kind == function for node in self._all_nodes())

    def _all_nodes(self) -> list["Node"]:
        """Return this node and all below it, each once."""
        # `x in [...]` and chained comparisons share nodes, so a plain recursion could take exponential time.
        visited: dict[int, Node] = {}
        pending = [self]
        while pending:
            node = pending.pop()
            if id(node) not in visited:
                visited[id(node)] = node
                pending.extend(node.arguments)
        return list(visited.values())


@lru_cache(maxsize=4096)
def parse(text: str) -> Node:
    """Return the syntax tree of an expression.

    >>> sorted(parse("1 < Tau.pt < `2nd cut` && TMath::Abs(eta) < 2.5").names())
    ['2nd cut', 'Tau.pt', 'eta']

    Raises:
        TaubrError: If the text is malformed, ambiguous, too long or too deeply nested.
    """
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise TaubrError(f"the expression has over {limits.EXPRESSION_CHARACTERS} characters. Split it with `define`.")
    text = _replace_typographic_signs(text)
    try:
        tree: Any = _parser().parse(text)
    except UnexpectedInput as error:
        raise TaubrError(_syntax_error_message(text, error)) from None
    assert isinstance(tree, Node)
    return tree


def member_node(base: Node, path: str) -> Node | None:
    """Return the tree of an object's member, or None if `base` is neither a name nor an indexed name.

    Each member is stored as a collection of its own, so v[0].pt becomes v.pt[0].

    Args:
        base: The object, such as the tree of v[0].
        path: The member with its leading dot, such as ".pt".
    """
    if base.kind == "name":
        return Node("name", value=base.value + path)
    if base.kind not in INDEXING:
        return None
    collection, *indices = base.arguments
    member = member_node(collection, path)
    if member is None:
        return None

    arguments = [member]
    for index in indices:
        if index.kind == "positions":
            # The empty brackets of v[][0].pt must run over v.pt, as v itself is not a branch.
            arguments.append(_operation_node("positions", [member]))
        else:
            arguments.append(index)
    return _operation_node(base.kind, arguments)


@cache
def _parser() -> Lark:
    """Return the parser, which is built on first use."""
    return Lark(_GRAMMAR, parser="lalr", transformer=_TreeBuilder())


class _TreeBuilder(Transformer[Token, Node]):
    """Makes the nodes. For each rule that it matches, lark calls the method of that name with the rule's children."""

    def number(self, items: list[Token]) -> Node:
        """Build a literal number."""
        return Node("number", value=_read_number(items[0].lower()))

    def name(self, items: list[Token]) -> Node:
        """Build a bare word, which is a name unless it is true, false or Entry$."""
        text = str(items[0])
        if text.lower() in _BOOLEANS:
            return Node("number", value=_BOOLEANS[text.lower()])
        if text == "Entry$":
            return Node("entry")
        return Node("name", value=text)

    def quoted(self, items: list[Token]) -> Node:
        """Build a name that is written in backquotes."""
        return Node("name", value=items[0][1:-1])

    def call(self, items: list[Any]) -> Node:
        """Build f(x, ...). A name may hold dots, so p4.Pt() arrives here too, and is passed on as a method."""
        name = str(items[0])
        arguments = items[1:]
        object_name, _, method = name.rpartition(".")
        is_known_method = method == "size" or method.lower() in METHODS
        if object_name and is_known_method and not arguments:
            return self.method([Node("name", value=object_name), f".{method}"])

        operation = find_operation(name, len(arguments))
        if operation == "abs" and arguments[0].kind in ("<", "<=", ">", ">="):
            raise TaubrError(f"{name}() of a comparison looks like a misplaced bracket. Write {name}(x) < y.")
        return _operation_node(operation, arguments)

    def group(self, items: list[Node]) -> Node:
        """Build (x)."""
        return replace(items[0], parenthesised=True)

    def index(self, items: list[Node]) -> Node:
        """Build x[i] or x[]. A second pair of brackets is joined with the first into one node."""
        base = items[0]
        has_index = len(items) > 1
        is_second_pair = base.kind in ("index", "each") and not base.parenthesised
        if not is_second_pair:
            return _operation_node("index" if has_index else "each", items)
        if not has_index:
            return replace(base, parenthesised=True)  # x[i][] is (x[i])

        collection = base.arguments[0]
        if base.kind == "each":
            return _operation_node("index_twice", [collection, _operation_node("positions", [collection]), items[1]])
        return _operation_node("index_twice", [collection, base.arguments[1], items[1]])

    def member(self, items: list[Any]) -> Node:
        """Build v[0].pt."""
        base, path = items
        node = member_node(base, str(path))
        if node is None:
            raise TaubrError(f"{path} must follow a name, as in v{path} or v[0]{path}.")
        return node

    def method(self, items: list[Any]) -> Node:
        """Build v.size() or v[0].Pt(). A four-vector's method stays in the name, as "v.Pt()", for `Scope` to expand."""
        base, path = items
        member_path, _, method = str(path).rpartition(".")
        if method == "size":
            collection = self.member([base, member_path]) if member_path else base
            return _operation_node("len", [collection])
        if method.lower() not in METHODS:
            raise TaubrError(unknown_method_message(method))
        return self.member([base, f"{path}()"])

    def power(self, items: list[Node]) -> Node:
        """Build x ** y."""
        return _operation_node("pow", items)

    def prefixed(self, items: list[Any]) -> Node:
        """Build -x, +x, !x or ~x."""
        sign, operand = items
        return _operation_node(_PREFIX_OPERATIONS[sign], [operand])

    def chain(self, items: list[Any]) -> Node:
        """Build a + b - c and the like, from alternating operands and operators."""
        operands = items[::2]
        signs = tuple(str(sign) for sign in items[1::2])
        return _operation_node("chain", operands, signs)

    def comparison(self, items: list[Any]) -> Node:
        """Build a < b, or the range a < b <= c, which means a < b and b <= c."""
        operands = items[::2]
        signs = [str(sign) for sign in items[1::2]]
        _refuse_bare_bit_operator(operands)
        directions = {sign[0] for sign in signs}
        if len(signs) > 1 and ("!=" in signs or len(directions) > 1):
            raise TaubrError(
                f"the chain of {' and '.join(signs[:5])} is ambiguous. Chain in one direction only, "
                "as in 1 < x <= 3, or add parentheses."
            )
        comparisons = [_operation_node(sign, operands[k : k + 2]) for k, sign in enumerate(signs)]
        return _join("and", comparisons)

    def members(self, items: list[Node]) -> list[Node]:
        """Pass on the list that follows `in`."""
        return items

    def among(self, items: list[Any]) -> Node:
        """Build x in [a, b], which means x == a or x == b."""
        operand, members = items
        _refuse_bare_bit_operator([operand])
        return _join("or", [_operation_node("==", [operand, member]) for member in members])

    def not_among(self, items: list[Any]) -> Node:
        """Build x not in [a, b], which means x != a and x != b. So it is false for NaN, as every comparison is."""
        operand, members = items
        _refuse_bare_bit_operator([operand])
        return _join("and", [_operation_node("!=", [operand, member]) for member in members])

    def negated(self, items: list[Node]) -> Node:
        """Build not x."""
        return _operation_node("not", items)

    def both(self, items: list[Node]) -> Node:
        """Build a and b."""
        return _join("and", items)

    def either(self, items: list[Node]) -> Node:
        """Build a or b."""
        return _join("or", items)

    def where(self, items: list[Node]) -> Node:
        """Build condition ? a : b."""
        return _operation_node("where", items)


def _operation_node(kind: str, arguments: Sequence[Node], value: Any = None) -> Node:
    """Return a node with these arguments, refusing a tree so deep that compiling it could exhaust Python's stack."""
    depth = 1 + max((argument.depth for argument in arguments), default=0)
    if depth > limits.EXPRESSION_DEPTH:
        raise TaubrError(f"the expression is nested more than {limits.EXPRESSION_DEPTH} deep. Simplify it.")
    return Node(kind, tuple(arguments), value=value, depth=depth)


def _join(operator: str, operands: Sequence[Node]) -> Node:
    """Return the chain that has this operator between all the operands, or the operand itself if there is just one."""
    if len(operands) == 1:
        return operands[0]
    operators = (operator,) * (len(operands) - 1)
    return _operation_node("chain", operands, operators)


def _refuse_bare_bit_operator(operands: Sequence[Node]) -> None:
    """Refuse a comparison's operand that has & or | outside parentheses.

    C and Python bind & and == in opposite orders, so either reading of a == 1 & b would surprise someone.
    """
    for operand in operands:
        if operand.kind != "chain" or operand.parenthesised:
            continue
        sign = operand.value[0]
        if sign in ("&", "|"):
            raise TaubrError(
                f"{sign} next to a comparison is ambiguous. Write {sign}{sign} between conditions, or add parentheses: "
                f"(a == 1) {sign} (b > 2), or (flags {sign} 4) != 0."
            )


def _read_number(text: str) -> int | float:
    """Return the value of a literal in lower case. Integers stay exact, and C's suffix f rounds to single precision.

    >>> _read_number("0xffull"), _read_number("1e3"), _read_number("0.1f")
    (255, 1000.0, 0.10000000149011612)
    """
    if re.fullmatch(r"0x\w+|0b\w+|\d+[ul]*", text):
        return _read_integer(text)
    if text.endswith("f"):
        with np.errstate(over="ignore"):
            return float(np.float32(text[:-1]))
    return float(text)


def _read_integer(text: str) -> int:
    """Return the value of a decimal, hexadecimal or binary literal, which may end in C's suffixes u and l."""
    digits = text.rstrip("ul")
    base = _BASE_BY_PREFIX.get(digits[:2], 10)
    if len(digits) >= _TOO_MANY_DIGITS or int(digits, base) >= 2**64:
        raise TaubrError(f"{text[:30]} does not fit in 64 bits. Write it with an exponent, as in 1e20.")
    return int(digits, base)


def _replace_typographic_signs(text: str) -> str:
    """Return the text with ≤ as <= and so on, except within names in backquotes."""

    def translate(match: re.Match[str]) -> str:
        """Translate one stretch of text, which is either a quoted name or what lies between those."""
        stretch = match[0]
        return stretch if stretch.startswith("`") else stretch.translate(_TYPOGRAPHIC_SIGNS)

    return re.sub(r"`[^`]*`|[^`]+", translate, text)


def _syntax_error_message(text: str, error: UnexpectedInput) -> str:
    """Return a message that says where the parser stopped, and what the slip is likely to be."""
    token = getattr(error, "token", None)  # absent if a character belongs to no token
    ends_too_early = token is not None and token.type == "$END"
    unread = "" if ends_too_early else text[error.pos_in_stream :]
    place = f"at {unread[:20]!r}" if unread else "at its end"
    on_one_line = " ".join(text.split())
    return f"cannot read the expression {on_one_line[:200]!r} {place}. {_syntax_hint(text)}"


def _syntax_hint(text: str) -> str:
    """Return advice on an expression that does not parse."""
    if text.count("(") != text.count(")") or text.count("[") != text.count("]"):
        return "Its brackets do not pair up."
    for pattern, hint in _HINTS:
        if re.search(pattern, text):
            return hint
    return "Check the operators and operands."
