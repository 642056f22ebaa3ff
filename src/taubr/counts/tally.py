"""The sums over one sample's events from which all values and errors follow."""

from dataclasses import dataclass, fields

import numpy as np

from taubr.expressions.columns import Array
from taubr.stats.products import Products

PRESELECTED, ALL = -2, -1  # the rows after those of the selections


@dataclass(frozen=True)
class Tally:
    """Arrays have a row for each selection, then PRESELECTED and ALL, and a column for each mode (one for data)."""

    sums: Array
    squares: Array  # each candidate's weight, squared
    cross: Array  # its weight with the scale factor, times its weight without
    # Rows for each mode's N_j found outside the sample's tree, and for its squared weights (NaN if unknown).
    outside: Array
    multiplicity: Array  # over events with n > 0 candidates, the sums of 1, n and n^2; kept for skimmed samples
    products: Products | None  # None for a variation whose errors are not needed

    @classmethod
    def empty(cls, selections: int, modes: int) -> "Tally":
        sums, squares, cross = np.zeros((3, selections + 2, modes))
        return cls(sums, squares, cross, np.zeros((2, modes)), np.zeros(3), Products.none())

    def __add__(self, other: "Tally") -> "Tally":
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return Tally(*(None if a is None or b is None else a + b for a, b in pairs))  # type: ignore[arg-type]

    def covariance(self) -> Array:
        """Of the flattened `sums`."""
        assert self.products is not None
        return self.products.dense(self.sums.size)
