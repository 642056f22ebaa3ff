"""Operations that work element by element, on columns that are constants or have the same length.

Arithmetic is in double precision, and its result is missing where an operand is. Comparisons and bit operations between
integers are exact to 64 bits. A condition is never missing: a comparison with a missing value, or with NaN, is false.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from taubr.expressions.columns import Array, Column
from taubr.expressions.functions import NUMPY_ONE_ARGUMENT, NUMPY_TWO_ARGUMENTS

# What every operation returns: the values, and which of them are present, or None if all are.
Outcome = tuple[Array, Array | None]

_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


def _present_in_all(*masks: Array | None) -> Array | None:
    """Return where all the operands are present, given the mask of each. None stands for a mask that is all true."""
    combined = None
    for mask in masks:
        if mask is not None:
            combined = mask if combined is None else combined & mask
    return combined


def _is_integer(column: Column) -> bool:
    """Return whether the column holds integers or booleans."""
    return column.data.dtype.kind in "biu"


def _is_integer_constant(column: Column) -> bool:
    """Return whether the column is one integer or boolean for all rows."""
    return column.data.ndim == 0 and _is_integer(column)


# Arithmetic


def _arithmetic(function: np.ufunc, *columns: Column) -> Outcome:
    """Apply a numpy function in double precision."""
    operands = [column.widened for column in columns]
    masks = [column.present for column in columns]
    return function(*operands), _present_in_all(*masks)


def _pi() -> Outcome:
    """Return the constant pi."""
    return np.asarray(np.pi), None


def _positive(column: Column) -> Outcome:
    """Return +x, which is x in the type that it has."""
    return column.data, column.present


def _negative(column: Column) -> Outcome:
    """Return -x. A negative literal stays an exact integer, if it fits in 64 bits."""
    if _is_integer_constant(column) and -(2**63) < int(column.data) <= 2**63:
        return np.asarray(-int(column.data)), column.present
    return _arithmetic(np.negative, column)


def _absolute(column: Column) -> Outcome:
    """Return |x|, without widening it, so that integers stay exact."""
    magnitudes = np.abs(column.data)
    if column.data.dtype.kind == "i":
        # The most negative integer has no signed absolute value, but its bits are right when read as unsigned.
        magnitudes = magnitudes.view(f"u{column.data.itemsize}")
    return magnitudes, column.present


def _remainder(left: Column, right: Column) -> Outcome:
    """Return left % right, with the sign of `left` as in C.

    An integer modulo a positive integer constant is exact, so that `event % 2` is right for 64-bit event numbers.
    """
    if _is_integer(left) and _is_integer_constant(right) and 0 < int(right.data) < 2**63:
        dividend, present = _as_64_bit_integers(left)
        divisor = right.data.astype(dividend.dtype)
        return np.fmod(dividend, divisor), present
    return _arithmetic(np.fmod, left, right)


# Conditions


def _compare(sign: str, left: Column, right: Column) -> Outcome:
    """Return a comparison, which is false where either operand is NaN or missing. That holds for != too."""
    compare = _COMPARISONS[sign]
    if _is_integer(left) and _is_integer(right):
        passes = compare(_exact_operand(left.data), _exact_operand(right.data))
    elif sign == "!=":
        # numpy's != is true for NaN.
        passes = (left.widened < right.widened) | (left.widened > right.widened)
    elif sign != "==" and left.data.dtype == np.float32 and right.data.ndim == 0:
        bound = _single_precision_bound(float(right.data), round_up=sign in ("<", ">="))
        passes = compare(left.data, bound)
    else:
        passes = compare(left.widened, right.widened)

    passes = np.asarray(passes)
    for present in (left.present, right.present):
        if present is not None:
            passes = passes & present
    return passes, None


def _exact_operand(integers: Array) -> Any:
    """Return integers or booleans in a form in which numpy compares them exactly.

    A constant becomes a Python int, against which numpy compares without widening the array.
    """
    if integers.dtype == bool:
        integers = integers.view(np.uint8)
    return integers.item() if integers.ndim == 0 else integers


def _single_precision_bound(bound: float, round_up: bool) -> Array:
    """Return the float32 that divides all others as the double `bound` does.

    A float32 column then need not be widened for a cut. No float32 lies between a double and its rounding, so
    x < bound and x >= bound keep their outcome if the bound is rounded up, and x > bound and x <= bound if down.

    >>> float(_single_precision_bound(0.1, round_up=False)), float(_single_precision_bound(0.1, round_up=True))
    (0.09999999403953552, 0.10000000149011612)
    """
    rounded = np.float32(bound)
    if round_up and float(rounded) < bound:
        rounded = np.nextafter(rounded, np.float32(np.inf))
    elif not round_up and float(rounded) > bound:
        rounded = np.nextafter(rounded, np.float32(-np.inf))
    return np.asarray(rounded)


def _is_nan(column: Column) -> Outcome:
    """Return whether each value is NaN or missing."""
    return np.isnan(column.doubles()), None


def _is_finite(column: Column) -> Outcome:
    """Return whether each value is present and finite."""
    return np.isfinite(column.doubles()), None


def _not(column: Column) -> Outcome:
    """Return not x, which is true for NaN and for a missing value."""
    return ~column.truth(), None


def _and(left: Column, right: Column) -> Outcome:
    """Return whether both are true."""
    return left.truth() & right.truth(), None


def _or(left: Column, right: Column) -> Outcome:
    """Return whether either is true, even if the other is missing."""
    return left.truth() | right.truth(), None


# Bits


def _as_64_bit_integers(column: Column) -> Outcome:
    """Return the column as int64, unless it is uint64. A float counts if it is whole, and is otherwise missing."""
    data = column.data
    if data.dtype == np.uint64:
        return data, column.present
    if _is_integer(column):
        return data.astype(np.int64, copy=False), column.present
    is_whole = (np.trunc(data) == data) & (np.abs(data) < 2.0**63)
    integers = np.where(is_whole, data, 0).astype(np.int64)
    return integers, _present_in_all(is_whole, column.present)


def _bitwise(function: np.ufunc, left: Column, right: Column) -> Outcome:
    """Return & or |, which is logical between two conditions, and otherwise acts on 64 bits."""
    if left.data.dtype == bool and right.data.dtype == bool:
        return function(left.truth(), right.truth()), None
    left_bits, left_present = _as_64_bit_integers(left)
    right_bits, right_present = _as_64_bit_integers(right)
    # numpy refuses to mix int64 with uint64, so the bits of both are read as one type.
    is_unsigned = np.uint64 in (left_bits.dtype, right_bits.dtype)
    dtype = np.uint64 if is_unsigned else np.int64
    values = function(left_bits.view(dtype), right_bits.view(dtype))
    return values, _present_in_all(left_present, right_present)


def _shift(function: np.ufunc, left: Column, right: Column) -> Outcome:
    """Return << or >>, on 64 bits."""
    bits, bits_present = _as_64_bit_integers(left)
    distance, distance_present = _as_64_bit_integers(right)
    if bits.ndim == 0 and int(bits) >= 0:
        bits = bits.astype(np.uint64)  # so that 1 << 63 is positive
    values = function(bits, distance.astype(bits.dtype))
    return values, _present_in_all(bits_present, distance_present)


def _invert(column: Column) -> Outcome:
    """Return ~x, which is logical on a condition, and otherwise flips 64 bits."""
    if column.data.dtype == bool:
        return _not(column)
    bits, present = _as_64_bit_integers(column)
    return ~bits, present


# Choices


def _where(condition: Column, if_true: Column, if_false: Column) -> Outcome:
    """Return condition ? if_true : if_false."""
    return _choose(condition.truth(), if_true, if_false)


def _alternative(first: Column, second: Column) -> Outcome:
    """Return Alt$(first, second), which is the second where the first is missing."""
    return _choose(_present_mask(first), first, second)


def _choose(condition: Array, if_true: Column, if_false: Column) -> Outcome:
    """Return one of two values for each element. It is missing only if the chosen one is."""
    true_values = if_true.data
    false_values = if_false.data
    if _fit_unsigned(true_values, false_values) or _fit_unsigned(false_values, true_values):
        # numpy would make doubles of the two in `flag ? mask : 0`, and lose the mask's low bits.
        true_values = true_values.astype(np.uint64)
        false_values = false_values.astype(np.uint64)

    present = None
    if if_true.present is not None or if_false.present is not None:
        present = np.where(condition, _present_mask(if_true), _present_mask(if_false))
    return np.where(condition, true_values, false_values), present


def _fit_unsigned(values: Array, literal: Array) -> bool:
    """Return whether `values` are unsigned, and `literal` is a signed integer constant that is not negative."""
    return values.dtype.kind == "u" and literal.dtype.kind == "i" and literal.ndim == 0 and int(literal) >= 0


def _present_mask(column: Column) -> Array:
    """Return which values are present, as a single True if all are."""
    return np.asarray(True) if column.present is None else column.present


_NUMPY_FUNCTIONS = (*NUMPY_ONE_ARGUMENT.values(), *NUMPY_TWO_ARGUMENTS.values())

# By the name of the operation.
ELEMENTWISE: dict[str, Callable[..., Outcome]] = {
    **{name: partial(_arithmetic, getattr(np, name)) for name in _NUMPY_FUNCTIONS},
    "+": partial(_arithmetic, np.add),
    "-": partial(_arithmetic, np.subtract),
    "*": partial(_arithmetic, np.multiply),
    "/": partial(_arithmetic, np.divide),
    "pow": partial(_arithmetic, np.power),
    "%": _remainder,
    "pi": _pi,
    "positive": _positive,
    "negative": _negative,
    "abs": _absolute,
    **{sign: partial(_compare, sign) for sign in _COMPARISONS},
    "isnan": _is_nan,
    "isfinite": _is_finite,
    "not": _not,
    "and": _and,
    "or": _or,
    "&": partial(_bitwise, np.bitwise_and),
    "|": partial(_bitwise, np.bitwise_or),
    "<<": partial(_shift, np.left_shift),
    ">>": partial(_shift, np.right_shift),
    "~": _invert,
    "where": _where,
    "alt": _alternative,
}
