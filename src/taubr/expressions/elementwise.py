"""Operations on aligned columns. Arithmetic is in double precision; comparisons and bit tests of integers are exact."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from taubr.expressions.columns import Array, Column
from taubr.expressions.functions import ONE_ARGUMENT, TWO_ARGUMENTS

Outcome = tuple[Array, Array | None]  # the values, and which of them are present


def _all_present(*masks: Array | None) -> Array | None:
    given = [mask for mask in masks if mask is not None]
    return reduce(operator.and_, given) if given else None


def _is_integer(column: Column) -> bool:
    return column.data.dtype.kind in "biu"


def _arithmetic(function: Any, *columns: Column) -> Outcome:
    values = function(*(column.widened for column in columns))
    return values, _all_present(*(column.present for column in columns))


def _negative(column: Column) -> Outcome:
    if column.data.ndim == 0 and _is_integer(column) and -(2**63) < int(column.data) <= 2**63:
        return np.asarray(-int(column.data)), column.present  # a negative literal stays exact
    return _arithmetic(np.negative, column)


def _absolute(column: Column) -> Outcome:
    if column.data.dtype.kind == "i":  # the most negative integer has no signed absolute value
        return np.abs(column.data).view(f"u{column.data.itemsize}"), column.present
    return np.abs(column.data), column.present


def _single_precision_bound(bound: float, round_up: bool) -> Array:
    """The float32 that divides all others as the double does, so that a column need not be widened to compare."""
    near = np.float32(bound)
    if float(near) < bound if round_up else float(near) > bound:
        near = np.nextafter(near, np.float32(np.inf if round_up else -np.inf))
    return np.asarray(near)


def _compare(sign: str, left: Column, right: Column) -> Outcome:
    function = _COMPARISONS[sign]
    a, b = left.data, right.data
    if _is_integer(left) and _is_integer(right):
        # Against a Python int, numpy compares exactly and without widening the array.
        a, b = (x.view(np.uint8) if x.dtype == bool else x for x in (a, b))
        result = function(*(x if x.ndim else x.item() for x in (a, b)))
    else:
        if a.dtype == np.float32 and b.ndim == 0 and sign not in ("==", "!="):
            b = _single_precision_bound(float(b), round_up=sign in ("<", ">="))
        else:
            a, b = left.widened, right.widened
        result = (a < b) | (a > b) if sign == "!=" else function(a, b)
    return _all_present(np.asarray(result), left.present, right.present), None  # type: ignore[return-value]


def _bits(column: Column) -> Outcome:
    """The column as 64-bit integers. Whole numbers stored as floats count; other floats are missing."""
    data = column.data
    if _is_integer(column):
        return data.astype(np.uint64 if data.dtype == np.uint64 else np.int64, copy=False), column.present
    whole = (np.trunc(data) == data) & (np.abs(data) < 2.0**63)
    return np.where(whole, data, 0).astype(np.int64), _all_present(whole, column.present)


def _bitwise(function: Any, left: Column, right: Column) -> Outcome:
    if left.data.dtype == right.data.dtype == bool:
        return function(left.truth(), right.truth()), None
    (a, a_present), (b, b_present) = _bits(left), _bits(right)
    kind = np.uint64 if np.uint64 in (a.dtype, b.dtype) else np.int64
    return function(a.view(kind), b.view(kind)), _all_present(a_present, b_present)


def _shift(function: Any, left: Column, right: Column) -> Outcome:
    (a, a_present), (b, b_present) = _bits(left), _bits(right)
    if a.ndim == 0 and int(a) >= 0:  # so that 1 << 63 is positive
        a = a.astype(np.uint64)
    return function(a, b.astype(a.dtype)), _all_present(a_present, b_present)


def _invert(column: Column) -> Outcome:
    if column.data.dtype == bool:
        return ~column.truth(), None
    data, present = _bits(column)
    return ~data, present


def _remainder(left: Column, right: Column) -> Outcome:
    """As in C, with the sign of `left`; exact for 64-bit event numbers."""
    if _is_integer(left) and _is_integer(right) and right.data.ndim == 0 and 0 < int(right.data) < 2**63:
        data, present = _bits(left)
        return np.fmod(data, right.data.astype(data.dtype)), present
    return _arithmetic(np.fmod, left, right)


def _choose(condition: Array, chosen: Column, otherwise: Column) -> Outcome:
    a, b = chosen.data, otherwise.data
    if {a.dtype.kind, b.dtype.kind} == {"i", "u"} and any(
        x.ndim == 0 and x >= 0 and x.dtype.kind == "i" for x in (a, b)
    ):
        a, b = a.astype(np.uint64), b.astype(np.uint64)  # numpy would make doubles of a mask and a literal
    present = None
    if chosen.present is not None or otherwise.present is not None:
        present = np.where(condition, *(True if x.present is None else x.present for x in (chosen, otherwise)))
    return np.where(condition, a, b), present


def _alternative(first: Column, second: Column) -> Outcome:
    return _choose(np.asarray(True) if first.present is None else first.present, first, second)


_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_ARITHMETIC = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "pow": "power"}

ELEMENTWISE: dict[str, Callable[..., Outcome]] = {
    **{name: partial(_arithmetic, getattr(np, name)) for name in (*ONE_ARGUMENT.values(), *TWO_ARGUMENTS.values())},
    **{sign: partial(_arithmetic, getattr(np, name)) for sign, name in _ARITHMETIC.items()},
    **{sign: partial(_compare, sign) for sign in _COMPARISONS},
    "pi": lambda: (np.asarray(np.pi), None),
    "positive": lambda x: (x.data, x.present),
    "negative": _negative,
    "abs": _absolute,
    "isnan": lambda x: (np.isnan(x.doubles()), None),
    "isfinite": lambda x: (np.isfinite(x.doubles()), None),
    "not": lambda x: (~x.truth(), None),
    "and": lambda a, b: (a.truth() & b.truth(), None),
    "or": lambda a, b: (a.truth() | b.truth(), None),
    "&": partial(_bitwise, np.bitwise_and),
    "|": partial(_bitwise, np.bitwise_or),
    "<<": partial(_shift, np.left_shift),
    ">>": partial(_shift, np.right_shift),
    "~": _invert,
    "%": _remainder,
    "where": lambda condition, a, b: _choose(condition.truth(), a, b),
    "alt": _alternative,
}
