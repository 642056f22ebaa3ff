"""A value with its error, rounded as the PDG rounds, and with a power of ten where it is very small or large."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

PERCENT = " %"
_SMALLEST_PLAIN, _LARGEST_PLAIN = 1e-3, 1e6
_SMALLEST_PLAIN_BUDGET = 1e-6


def decimals_for(error: float) -> int:
    """The PDG's rule: an error that starts 100-354 keeps two digits, 355-949 one, and 950-999 becomes 10."""
    digits, exponent = f"{error:.2e}".split("e")
    return (1 if float(digits) < 3.55 else 0) - int(exponent)


def _exponent(number: float) -> int:
    return int(f"{number:.2e}".split("e")[1]) if math.isfinite(number) else 0


def power_of_ten(value: float, error: float = 0) -> int:
    """The power that a value and its error share, which is 0 at ordinary sizes."""
    size = max(abs(value), error)
    return 0 if _SMALLEST_PLAIN <= size < _LARGEST_PLAIN else _exponent(size)


def _digits(value: float, errors: Sequence[float], power: int) -> list[str]:
    """In units of 10^power, to one decimal place, which the first error sets."""
    value, error, *others = numbers = [float(Decimal(float(number)).scaleb(-power)) for number in (value, *errors)]
    if not math.isfinite(sum(numbers)) or error <= 1e-13 * abs(value):  # no digit of the value is in doubt
        return [f"{number:.6g}" for number in numbers]
    decimals = decimals_for(error)
    if 9.5 <= float(f"{error:.2e}"[:4]):  # noqa: SIM300
        numbers = [value, 10.0 ** (1 - decimals), *others]
    return [f"{round(number, decimals) + 0.0:.{max(decimals, 0)}f}" for number in numbers]


def _suffix(power: int, unit: str) -> str:
    """Readers take a bare power of ten for a fraction, whatever the table's title says, so it repeats the unit."""
    return f"e{power}{unit}" if power else ""


def rounded(value: float, *errors: float, unit: str = "") -> list[str]:
    """The value and its errors, each whole on its own. The first error sets the decimal place."""
    power = power_of_ten(value, errors[0])
    return [digits + _suffix(power, unit) for digits in _digits(value, errors, power)]


def with_error(value: float, error: float, unit: str = "") -> str:
    power = power_of_ten(value, error)
    text = " +- ".join(_digits(value, [error], power))
    return f"({text}){_suffix(power, unit)}" if power else text


def rounded_budget(value: float, errors: Sequence[float], unit: str = "") -> list[str]:
    """A value's errors with one digit more than the last, the total, has; so that small sources show."""
    total = errors[-1]
    power = _exponent(total) if power_of_ten(value, total) or total < _SMALLEST_PLAIN_BUDGET else 0
    return [digits + _suffix(power, unit) for digits in _digits(0, [total / 10, *errors], power)[2:]]


def significant(number: float, digits: int, unit: str = "") -> str:
    """A number that has no error."""
    if not power_of_ten(number):
        return f"{number:.{digits}g}"
    mantissa, exponent = f"{number:.{digits - 1}e}".split("e")
    return f"{float(mantissa):.{digits}g}{_suffix(int(exponent), unit)}"


def never_zero(number: float, text: str, unit: str = "") -> str:
    """`text`, the usual form of a number that has no error, unless that has rounded it away."""
    return text if not number or text.split("e")[0].strip("-0.") else significant(number, 2, unit)


def percent_beside(exact: float, error: float) -> str:
    """A known fraction in percent, to the decimal place of the error of its measurement."""
    return never_zero(100 * exact, rounded(100 * exact, 100 * error, unit=PERCENT)[0], PERCENT)


@dataclass(frozen=True)
class Measurement:
    """
    >>> print(Measurement(20.85615, 0.34419), Measurement(0.8274, 0.0368), Measurement(0.8274, 0.0968), sep="; ")
    20.86 +- 0.34; 0.83 +- 0.04; 0.83 +- 0.10
    >>> print(Measurement(1.78e-8, 6.2e-10))
    (1.78 +- 0.06)e-8
    """

    value: float
    error: float

    def __str__(self) -> str:
        return with_error(self.value, self.error)
