"""A value with its error, rounded as the PDG rounds."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

_RARE = 1e-4  # below this, a ratio is shown with a power of ten


def decimals_for(error: float) -> int:
    """The PDG's rule: an error that starts 100-354 keeps two digits, 355-949 one, and 950-999 becomes 10."""
    digits, exponent = f"{error:.2e}".split("e")
    return (1 if float(digits) < 3.55 else 0) - int(exponent)


def rounded(value: float, *errors: float) -> list[str]:
    """The value and its errors to one decimal place, which the first error sets."""
    numbers, error = (value, *errors), errors[0]
    if not math.isfinite(sum(numbers)) or error <= 1e-13 * abs(value) or error < 1e-30:
        return [f"{number:.6g}" for number in numbers]
    decimals = decimals_for(error)
    if 9.5 <= float(f"{error:.2e}"[:4]):  # noqa: SIM300
        numbers = (value, 10.0 ** (1 - decimals), *errors[1:])
    return [f"{round(number, decimals) + 0.0:.{max(decimals, 0)}f}" for number in numbers]


def power_of(value: float, error: float) -> int:
    """The power of ten in which to show a small or a huge number; 0 for the others."""
    size = max(abs(value), error)
    return math.floor(math.log10(size)) if 0 < size < _RARE or 1e9 <= size < math.inf else 0


@dataclass(frozen=True)
class Unit:
    """What a ratio is shown in: percent, or for a rare mode a power of ten, which then stands beside its name.

    >>> unit = Unit.of(2.6e-8, 3e-9)
    >>> unit.named("mumumu"), rounded(unit.factor * 2.6e-8, unit.factor * 3e-9)
    ('mumumu [1e-8]', ['2.60', '0.30'])
    """

    power: int  # 0 for percent

    @classmethod
    def of(cls, value: float, error: float) -> "Unit":
        return cls(power_of(value, error))

    @property
    def factor(self) -> float:
        return 10.0**-self.power if self.power else 100.0

    def named(self, name: str, form: str = "[1e{}]") -> str:
        return f"{name} {form.format(self.power)}" if self.power else name


def in_units(units: Iterable[Unit], percent: str = "%") -> str:
    """For a title."""
    return f"{percent}, or the unit in brackets" if any(unit.power for unit in units) else percent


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
        power = power_of(self.value, self.error)
        text = " +- ".join(rounded(self.value / 10.0**power, self.error / 10.0**power))
        return f"({text})e{power}" if power else text
