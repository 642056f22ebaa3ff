"""A value with its error, rounded as the PDG rounds."""

import math
from dataclasses import dataclass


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


@dataclass(frozen=True)
class Measurement:
    """
    >>> print(Measurement(20.85615, 0.34419), Measurement(0.8274, 0.0368), Measurement(0.8274, 0.0968), sep="; ")
    20.86 +- 0.34; 0.83 +- 0.04; 0.83 +- 0.10
    """

    value: float
    error: float

    def __str__(self) -> str:
        return " +- ".join(rounded(self.value, self.error))
