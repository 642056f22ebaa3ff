"""The limits on a rare mode."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limit:
    """As fractions. A blind result has only the expected ones.

    >>> print(Limit(0.9, (0, 2.3e-8), 2.13e-8, (1e-8, 1e-8, 2e-8, 3e-8, 4e-8), 0))
    < 2.1e-8 at 90% CL
    """

    level: float
    feldman_cousins: tuple[float, float] | None
    cls: float | None
    cls_expected: tuple[float, ...]  # at -2 to +2 sigma
    significance: float | None

    @property
    def confidence(self) -> str:
        return f"{100 * self.level:g}% CL"

    def __str__(self) -> str:
        if self.cls is None:
            return f"expected < {two_digits(self.cls_expected[2])} at {self.confidence}"
        return f"< {two_digits(self.cls)} at {self.confidence}"


def two_digits(fraction: float) -> str:
    """Always with a power of ten, which marks a fraction where other numbers are in percent."""
    if not 0 < fraction < float("inf"):
        return f"{fraction:g}"
    mantissa, exponent = f"{fraction:.1e}".split("e")
    return f"{mantissa}e{int(exponent)}"
