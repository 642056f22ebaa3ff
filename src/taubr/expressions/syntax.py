"""One grammar for the Python and the ROOT spelling of an expression."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np
from lark import Lark, Token, Transformer, UnexpectedInput

from taubr import limits
from taubr.errors import TaubrError
from taubr.expressions.functions import find_function, unknown_method
from taubr.expressions.vectors import METHODS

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

INDEXING = ("index", "index_twice", "each", "positions")  # the operations whose first argument is a collection
_TYPOGRAPHY = str.maketrans({"−": "-", "≤": "<=", "≥": ">=", "≠": "!=", "×": "*"})
_BOOLEANS = {"true": True, "false": False, "ktrue": True, "kfalse": False}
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
    """`value` is a number's value, a name's text, or the operators that join a chain's arguments."""

    kind: str
    arguments: tuple["Node", ...] = ()
    value: Any = None
    depth: int = 1
    parenthesised: bool = False

    def names(self) -> set[str]:
        # `x in [...]` and chained comparisons share nodes, so a plain recursion could take exponential time.
        seen: dict[int, Node] = {}
        pending = [self]
        while pending:
            node = pending.pop()
            if id(node) not in seen:
                seen[id(node)] = node
                pending += node.arguments
        return {node.value for node in seen.values() if node.kind == "name"}


def _node(kind: str, arguments: Sequence[Node], value: Any = None) -> Node:
    depth = 1 + max((argument.depth for argument in arguments), default=0)
    if depth > limits.EXPRESSION_DEPTH:
        raise TaubrError(f"the expression is nested more than {limits.EXPRESSION_DEPTH} deep. Simplify it.")
    return Node(kind, tuple(arguments), value, depth)


def member_of(base: Node, path: str) -> Node | None:
    """v[0].pt is v.pt[0], as each member is stored as a collection of its own. None unless the base is such a name."""
    if base.kind == "name":
        return Node("name", value=base.value + path)
    if base.kind not in INDEXING or (member := member_of(base.arguments[0], path)) is None:
        return None
    indices = (_node("positions", [member]) if x.kind == "positions" else x for x in base.arguments[1:])
    return _node(base.kind, [member, *indices])


def _refuse_bare_bit_operator(operands: Sequence[Node]) -> None:
    # C and Python bind & and == in opposite orders, so either reading would surprise someone.
    for operand in operands:
        if operand.kind == "chain" and operand.value[0] in "&|" and not operand.parenthesised:
            sign = operand.value[0]
            raise TaubrError(
                f"{sign} next to a comparison is ambiguous. Write {sign * 2} between conditions, or add parentheses: "
                f"(a == 1) {sign} (b > 2), or (flags {sign} 4) != 0."
            )


def _number(text: str) -> int | float:
    if re.fullmatch(r"0x\w+|0b\w+|\d+[ul]*", text):
        digits = text.rstrip("ul")
        value = int(digits, {"0x": 16, "0b": 2}.get(digits[:2], 10)) if len(digits) < 100 else math.inf
        if value >= 2**64:
            raise TaubrError(f"{text[:30]} does not fit in 64 bits. Write it with an exponent, as in 1e20.")
        return value
    with np.errstate(over="ignore"):
        return float(np.float32(text[:-1])) if text.endswith("f") else float(text)


class _Builder(Transformer[Token, Node]):
    def number(self, items: list[Token]) -> Node:
        return Node("number", value=_number(items[0].lower()))

    def name(self, items: list[Token]) -> Node:
        text = str(items[0])
        if text.lower() in _BOOLEANS:
            return Node("number", value=_BOOLEANS[text.lower()])
        return Node("entry") if text == "Entry$" else Node("name", value=text)

    def quoted(self, items: list[Token]) -> Node:
        return Node("name", value=items[0][1:-1])

    def call(self, items: list[Any]) -> Node:
        name, arguments = str(items[0]), items[1:]
        owner, _, method = name.rpartition(".")
        if owner and not arguments and (method == "size" or method.lower() in METHODS):
            return self.method([Node("name", value=owner), f".{method}"])
        operation = find_function(name, len(arguments))
        if operation == "abs" and arguments[0].kind in ("<", "<=", ">", ">="):
            raise TaubrError(f"{name}() of a comparison looks like a misplaced bracket. Write {name}(x) < y.")
        return _node(operation, arguments)

    def group(self, items: list[Node]) -> Node:
        return replace(items[0], parenthesised=True)

    def index(self, items: list[Node]) -> Node:
        base, *chosen = items
        if base.kind not in ("index", "each") or base.parenthesised:
            return _node("index" if chosen else "each", items)
        if not chosen:
            return replace(base, parenthesised=True)
        first = base.arguments[1:] or [_node("positions", base.arguments)]
        return _node("index_twice", [base.arguments[0], *first, *chosen])

    def member(self, items: list[Any]) -> Node:
        if (node := member_of(items[0], str(items[1]))) is None:
            raise TaubrError(f"{items[1]} must follow a name, as in v{items[1]} or v[0]{items[1]}.")
        return node

    def method(self, items: list[Any]) -> Node:
        base, (path, _, method) = items[0], str(items[1]).rpartition(".")
        if method == "size":
            return _node("len", [self.member([base, path]) if path else base])
        if method.lower() not in METHODS:
            raise TaubrError(unknown_method(method))
        return self.member([base, f"{items[1]}()"])

    def power(self, items: list[Node]) -> Node:
        return _node("pow", items)

    def prefixed(self, items: list[Any]) -> Node:
        return _node({"-": "negative", "+": "positive", "!": "not", "~": "~"}[items[0]], items[1:])

    def chain(self, items: list[Any]) -> Node:
        return _node("chain", items[::2], tuple(map(str, items[1::2])))

    def comparison(self, items: list[Any]) -> Node:
        operands, signs = items[::2], [str(sign) for sign in items[1::2]]
        _refuse_bare_bit_operator(operands)
        if len(signs) > 1 and ("!=" in signs or len({sign[0] for sign in signs}) > 1):
            raise TaubrError(
                f"the chain of {' and '.join(signs[:5])} is ambiguous. Chain in one direction only, "
                "as in 1 < x <= 3, or add parentheses."
            )
        return self.both([_node(sign, operands[k : k + 2]) for k, sign in enumerate(signs)])

    def members(self, items: list[Node]) -> list[Node]:
        return items

    def among(self, items: list[Any]) -> Node:
        _refuse_bare_bit_operator(items[:1])
        return self.either([_node("==", [items[0], member]) for member in items[1]])

    def not_among(self, items: list[Any]) -> Node:
        _refuse_bare_bit_operator(items[:1])
        return self.both([_node("!=", [items[0], member]) for member in items[1]])

    def negated(self, items: list[Node]) -> Node:
        return _node("not", items)

    def both(self, items: list[Node]) -> Node:
        return _node("chain", items, ("and",) * (len(items) - 1)) if items[1:] else items[0]

    def either(self, items: list[Node]) -> Node:
        return _node("chain", items, ("or",) * (len(items) - 1)) if items[1:] else items[0]

    def where(self, items: list[Node]) -> Node:
        return _node("where", items)


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", transformer=_Builder())


def _explain(text: str, error: UnexpectedInput) -> str:
    token = getattr(error, "token", None)
    start = len(text) if token is not None and token.type == "$END" else error.pos_in_stream or 0
    place = f"at {text[start : start + 20]!r}" if text[start:] else "at its end"
    hint = next((hint for pattern, hint in _HINTS if re.search(pattern, text)), "Check the operators and operands.")
    if text.count("(") != text.count(")") or text.count("[") != text.count("]"):
        hint = "Its brackets do not pair up."
    return f"cannot read the expression {' '.join(text.split())[:200]!r} {place}. {hint}"


@lru_cache(maxsize=4096)
def parse(text: str) -> Node:
    """The syntax tree of `text`.

    >>> sorted(parse("1 < Tau.pt < `2nd cut` && TMath::Abs(eta) < 2.5").names())
    ['2nd cut', 'Tau.pt', 'eta']
    """
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise TaubrError(f"the expression has over {limits.EXPRESSION_CHARACTERS} characters. Split it with `define`.")
    text = re.sub(r"`[^`]*`|[^`]+", lambda part: part[0] if "`" in part[0] else part[0].translate(_TYPOGRAPHY), text)
    try:
        tree: Any = _parser().parse(text)
    except UnexpectedInput as error:
        raise TaubrError(_explain(text, error)) from None
    assert isinstance(tree, Node)
    return tree
