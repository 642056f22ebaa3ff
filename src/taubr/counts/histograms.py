"""The histograms behind plots and the cutflow, held sparsely so that they add whatever their range."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from taubr.counts.products import Products
from taubr.expressions.columns import Array

CUTFLOW = ""  # which no plot can be named. Its bin is the number of steps that a candidate passes
FARTHEST = 2**30  # bin, in either direction


class Binning(NamedTuple):
    """A plot without `bins` has bin b from b * 2^exponent, and each chunk picks its own exponent.

    Such bins nest, so the finer ones add up exactly to whatever coarser ones are chosen in the end.
    """

    name: str
    views: int  # the plot's selections
    columns: int  # as in the tally, or in its pairs
    exponent: int | None = None

    def keys(self, bins: Array, views: Array, columns: Array) -> Array:
        """Of the sums of weights. Those of their squares are one more."""
        return np.asarray(((bins * self.views + views) * self.columns + columns) * 2, np.int64)

    def entries(self, sums: Products) -> tuple[Array, Array, Array, Array]:
        """The bin, the view and the column of each, and whether it is a sum of squares."""
        rest, is_square = np.divmod(sums.keys, 2)
        rest, columns = np.divmod(rest, self.columns)
        return *np.divmod(rest, self.views), columns, is_square


@dataclass(frozen=True)
class Histograms:
    by_binning: Mapping[Binning, Products] = field(default_factory=dict)

    def __add__(self, other: "Histograms") -> "Histograms":
        own, theirs = self.by_binning, other.by_binning
        return Histograms({**own, **{key: own[key] + part if key in own else part for key, part in theirs.items()}})

    def scaled(self, factor: float) -> "Histograms":
        parts = self.by_binning.items()
        return Histograms({key: Products(p.keys, p.values * factor ** (1 + p.keys % 2)) for key, p in parts})

    def named(self, name: str) -> dict[Binning, Products]:
        return {binning: sums for binning, sums in self.by_binning.items() if binning.name == name}
