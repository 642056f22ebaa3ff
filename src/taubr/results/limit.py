"""The limits on a rare mode."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Limit:
    """The limits on one mode's branching ratio, as fractions. A blind result has only the expected ones.

    Attributes:
        level: The confidence level, such as 0.9.
        feldman_cousins: The lower and upper end of the Feldman-Cousins interval at that level. None if blind.
        cls: The observed CLs upper limit. None if blind.
        cls_expected: The five CLs limits that are expected if the mode does not exist, at -2, -1, 0, +1 and +2 sigma.
        significance: That of the signal against a ratio of 0, in sigmas. None if blind.

    >>> print(Limit(0.9, (0, 2.3e-8), 2.13e-8, (1e-8, 1e-8, 2e-8, 3e-8, 4e-8), 0))
    < 2.1e-8 at 90% CL
    """

    level: float
    feldman_cousins: tuple[float, float] | None
    cls: float | None
    cls_expected: tuple[float, ...]
    significance: float | None

    @property
    def confidence(self) -> str:
        """The level as it is quoted, such as "90% CL"."""
        return f"{100 * self.level:g}% CL"

    def __str__(self) -> str:
        if self.cls is None:
            median = self.cls_expected[2]
            return f"expected < {two_digits(median)} at {self.confidence}"
        return f"< {two_digits(self.cls)} at {self.confidence}"


def two_digits(fraction: float) -> str:
    """Return a fraction with two digits and a power of ten, which tells it from the numbers that are in percent."""
    if not 0 < fraction < math.inf:
        return f"{fraction:g}"
    mantissa, exponent = f"{fraction:.1e}".split("e")
    return f"{mantissa}e{int(exponent)}"
