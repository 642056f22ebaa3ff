"""The histograms behind plots and the cutflow, held sparsely so that they add whatever their range."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from taubr.counts.products import Products, add_by_key
from taubr.expressions.columns import Array

# The name of the cutflow's histogram, which no plot can have. Its bin is the number of steps that a candidate passes.
CUTFLOW = ""
# The highest bin number of a plot without `bins`, in either direction. It leaves room for the rest of a 64-bit key.
FARTHEST = 2**30


class Binning(NamedTuple):
    """The axes of one histogram: bin, view, column, and whether the sum is of weights or of their squares.

    For a plot without `bins`, no chunk knows the range of the others. So bin b starts at b * 2^exponent, and each chunk
    picks its own exponent. Such bins nest: the finer ones add up exactly to whatever coarser ones are chosen at last.

    Attributes:
        name: The plot's name, or CUTFLOW.
        views: The number of selections under which the plot is drawn.
        columns: The number of columns, as in the tally or in its `pairs`.
        exponent: The bins' width as a power of 2. None where the edges are given.
    """

    name: str
    views: int
    columns: int
    exponent: int | None = None

    def keys(self, bins: Array, views: Array, columns: Array) -> Array:
        """Return the keys of these sums of weights. The sum of squared weights is under the next key.

        >>> Binning("mass", views=2, columns=3).keys(np.array([5]), np.array([1]), np.array([2])).tolist()
        [70]
        """
        cells = (bins * self.views + views) * self.columns + columns
        return np.asarray(cells * 2, np.int64)

    def entries(self, sums: Products) -> tuple[Array, Array, Array, Array]:
        """Return the bin, the view and the column of each sum, and 1 if it is of squares. This inverts `keys`."""
        cells, is_square = np.divmod(sums.keys, 2)
        bins_and_views, columns = np.divmod(cells, self.columns)
        bins, views = np.divmod(bins_and_views, self.views)
        return bins, views, columns, is_square


@dataclass(frozen=True)
class Histograms:
    """All the histograms of one tally.

    Attributes:
        by_binning: The sums under the keys of `Binning.keys`. A plot has several where its chunks' exponents differed.
    """

    by_binning: Mapping[Binning, Products] = field(default_factory=dict)

    def __add__(self, other: "Histograms") -> "Histograms":
        return Histograms(add_by_key(self.by_binning, other.by_binning))

    def scaled(self, factor: float) -> "Histograms":
        """Return the histograms after every weight is multiplied by a factor."""
        by_binning = {}
        for binning, sums in self.by_binning.items():
            powers = 1 + sums.keys % 2  # odd keys hold squared weights
            by_binning[binning] = Products(sums.keys, sums.values * factor**powers)
        return Histograms(by_binning)

    def named(self, name: str) -> dict[Binning, Products]:
        """Return the sums of one plot, or of the cutflow, in each binning that they have."""
        return {binning: sums for binning, sums in self.by_binning.items() if binning.name == name}
