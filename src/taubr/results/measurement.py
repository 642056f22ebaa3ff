"""A value with its error, rounded as the PDG rounds, and with a power of ten where it is very small or large.

Several functions take a `unit`, which is `PERCENT` or nothing. It is written only after a power of ten: readers take a
bare power of ten for a fraction, whatever the table's title says.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

PERCENT = " %"

# Numbers in this range are written without a power of ten. The bounds are a judgement of what reads easily.
_SMALLEST_PLAIN = 1e-3
_LARGEST_PLAIN = 1e6
_SMALLEST_PLAIN_BUDGET = 1e-6

# An error under this share of its value is what is left of an exact 0 after rounding.
_NEGLIGIBLE_ERROR = 1e-13


@dataclass(frozen=True)
class Measurement:
    """A value with its error. It prints with the PDG's rounding.

    Attributes:
        value: The central value. A branching ratio is a fraction, not in percent.
        error: One standard deviation, in the same unit.

    >>> print(Measurement(20.85615, 0.34419), Measurement(0.8274, 0.0368), Measurement(0.8274, 0.0968), sep="; ")
    20.86 +- 0.34; 0.83 +- 0.04; 0.83 +- 0.10
    >>> print(Measurement(1.78e-8, 6.2e-10))
    (1.78 +- 0.06)e-8
    """

    value: float
    error: float

    def __str__(self) -> str:
        return with_error(self.value, self.error)


def with_error(value: float, error: float, unit: str = "") -> str:
    """Return a value and its error as one text, in which they share any power of ten."""
    power = power_of_ten(value, error)
    text = " +- ".join(_rounded_digits(value, [error], power))
    if not power:
        return text
    return f"({text}){_power_suffix(power, unit)}"


def rounded(value: float, *errors: float, unit: str = "") -> list[str]:
    """Return a value and its errors as texts that can each stand alone. The first error sets the decimal place.

    >>> rounded(17.8312, 0.0523, 0.0311)
    ['17.83', '0.05', '0.03']
    """
    power = power_of_ten(value, errors[0])
    suffix = _power_suffix(power, unit)
    return [digits + suffix for digits in _rounded_digits(value, errors, power)]


def rounded_budget(value: float, errors: Sequence[float], unit: str = "") -> list[str]:
    """Return a value's errors, of which the last is the total, with one digit more than usual, so small ones show.

    >>> rounded_budget(17.8312, [0.0521, 0.0042, 0.0523])
    ['0.052', '0.004', '0.052']
    """
    total = errors[-1]
    power = 0
    if power_of_ten(value, total) or total < _SMALLEST_PLAIN_BUDGET:
        power = _exponent(total)
    # A tenth of the total, put first, sets the decimal place.
    _, _, *error_digits = _rounded_digits(0, [total / 10, *errors], power)
    suffix = _power_suffix(power, unit)
    return [digits + suffix for digits in error_digits]


def significant(number: float, digits: int, unit: str = "") -> str:
    """Return a number that has no error, with at most this many significant digits."""
    if not power_of_ten(number):
        return f"{number:.{digits}g}"
    mantissa, exponent = f"{number:.{digits - 1}e}".split("e")
    return f"{float(mantissa):.{digits}g}{_power_suffix(int(exponent), unit)}"


def never_zero(number: float, text: str, unit: str = "") -> str:
    """Return `text`, the usual form of a number that has no error, unless that has rounded the number away.

    >>> never_zero(0.03, "0.0"), never_zero(0.3, "0.3")
    ('0.03', '0.3')
    """
    mantissa = text.split("e")[0]
    reads_as_zero = not mantissa.strip("-0.")
    if number and reads_as_zero:
        return significant(number, 2, unit)
    return text


def percent_beside(exact: float, error: float) -> str:
    """Return a known fraction in percent, to the decimal place of the error of its measurement."""
    text, _ = rounded(100 * exact, 100 * error, unit=PERCENT)
    return never_zero(100 * exact, text, PERCENT)


def in_percent(value: float, error: float) -> str:
    """Return a fraction in percent, with its error if it has one."""
    if not error:
        return significant(100 * value, 6, PERCENT)
    return with_error(100 * value, 100 * error, PERCENT)


def whole_count(count: float) -> str:
    """Return a count as a whole number, such as 12,345, but never as 0 unless it is."""
    return never_zero(count, f"{count:,.0f}")


def power_of_ten(value: float, error: float = 0) -> int:
    """Return the power of ten that a value and its error share, which is 0 at ordinary sizes."""
    size = max(abs(value), error)
    if _SMALLEST_PLAIN <= size < _LARGEST_PLAIN:
        return 0
    return _exponent(size)


def _exponent(number: float) -> int:
    """Return the power of ten of a number that is written with three digits, or 0 if it is not finite."""
    if not math.isfinite(number):
        return 0
    _, exponent = f"{number:.2e}".split("e")
    return int(exponent)


def _rounded_digits(value: float, errors: Sequence[float], power: int) -> list[str]:
    """Return a value and its errors in units of 10^power, all to the decimal place that the first error sets.

    The PDG's rule looks at the error's first three digits: 100 to 354 keep two digits, 355 to 949 keep one, and 950 to
    999 are rounded up to 1000, of which two digits are kept.
    """
    # Decimal moves the point exactly, and does not overflow where 10.0**power would.
    numbers = [float(Decimal(float(number)).scaleb(-power)) for number in (value, *errors)]
    scaled_value = numbers[0]
    scaled_error = numbers[1]
    if not math.isfinite(sum(numbers)) or scaled_error <= _NEGLIGIBLE_ERROR * abs(scaled_value):
        return [f"{number:.6g}" for number in numbers]

    mantissa, exponent = f"{scaled_error:.2e}".split("e")
    decimals = -int(exponent)
    if float(mantissa) < 3.55:
        decimals += 1
    elif float(mantissa) >= 9.5:
        numbers[1] = 10.0 ** (1 - decimals)
    # Adding 0.0 turns -0.0 into 0.0.
    return [f"{round(number, decimals) + 0.0:.{max(decimals, 0)}f}" for number in numbers]


def _power_suffix(power: int, unit: str) -> str:
    """Return what follows the digits, such as "e-5 %", or nothing if there is no power of ten."""
    return f"e{power}{unit}" if power else ""
