"""The counts' sparse histograms as arrays, in the bins that the config gives or in automatic ones.

Without given bins, each chunk of events was counted in fine bins whose width is a power of two, 2^exponent. Such bins
nest, so they add up exactly to the coarser ones that are chosen here.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from taubr.counts.counts import TallyKey
from taubr.counts.histograms import FARTHEST, Binning
from taubr.counts.products import Products
from taubr.counts.samples.recipes import Recipe
from taubr.counts.totals.totals import Totals
from taubr.stats.covariance import Floats

# Both are judgements of what makes a readable plot.
_MOST_BINS = 50
_TAIL = 0.002  # the share of each sample that automatic bins may leave out at either end

_LONGEST_SHIFT = 62  # bits: within what a 64-bit integer allows, and enough to make any bin's number 0 or -1

SparseHistogram = Mapping[Binning, Products]  # one sample's sums, in each of the binnings that its chunks chose


class AutomaticBins(NamedTuple):
    """Bins of one width, in which bin number b starts at b * 2^exponent.

    Attributes:
        exponent: That of the width.
        first: The number of the first bin.
        size: How many bins there are, without the underflow and the overflow.
        are_for_whole_numbers: Whether each bin is for one whole number. It is then drawn around that number.
    """

    exponent: int
    first: int
    size: int
    are_for_whole_numbers: bool = False

    @property
    def edges(self) -> Floats:
        edges = np.ldexp(self.first + np.arange(self.size + 1.0), self.exponent)
        return edges - 0.5 if self.are_for_whole_numbers else edges


def sparse_histogram(totals: Totals, recipe: Recipe, name: str) -> SparseHistogram:
    """Return what was counted of one sample for the plot of this name, or for the cutflow."""
    return totals.counts.tallies[TallyKey(recipe.sample)].histograms.named(name)


def plot_histograms(
    totals: Totals, name: str, given_edges: Sequence[float] | None, selection_count: int
) -> tuple[Floats, dict[str, Floats]]:
    """Return a plot's bin edges, and by sample its histogram of shape (2, selections, columns, bins + 2)."""
    sparse = {}
    for sample, recipe in totals.samples.recipes.items():
        if recipe.plots:
            sparse[sample] = sparse_histogram(totals, recipe, name)

    if given_edges:
        automatic = None
        edges = np.array(given_edges)
    else:
        automatic = _automatic_bins(list(sparse.values()))
        edges = automatic.edges

    histograms = {}
    for sample, histogram in sparse.items():
        histograms[sample] = dense_histogram(
            histogram, bin_count=len(edges) + 1, selection_count=selection_count, automatic=automatic
        )
    return edges, histograms


def dense_histogram(
    sparse: SparseHistogram, *, bin_count: int, selection_count: int, automatic: AutomaticBins | None = None
) -> Floats:
    """Return a sparse histogram as an array.

    Args:
        sparse: One sample's sums.
        bin_count: The number of bins, with any underflow and overflow.
        selection_count: The number of selections that it was counted in.
        automatic: The bins to add its fine ones up to, if the config gives none.

    Returns:
        The sums of weights and those of their squares, of shape (2, selections, columns, bin_count). The MC's columns
        are the modes and then no mode, or else each pair of those for a candidate and its partner. Other samples have
        one column.
    """
    # Where counts with and without `pairs` have been added, the partner is known for only some, and is left out.
    column_count = min((binning.columns for binning in sparse), default=1)
    histogram = np.zeros((2, selection_count, column_count, bin_count))
    for binning, sums in sparse.items():
        bins, selections, columns, is_square = binning.entries(sums)
        if automatic is not None and binning.exponent is not None:
            halvings = min(automatic.exponent - binning.exponent, _LONGEST_SHIFT)
            coarse_bins = (bins >> halvings) - automatic.first + 1  # bin 0 is the underflow
            is_off_scale = np.abs(bins) >= FARTHEST
            bins = np.where(is_off_scale, bins, coarse_bins).clip(0, bin_count - 1)
        if binning.columns != column_count:
            columns = columns // column_count
        np.add.at(histogram, (is_square, selections, columns, bins), sums.values)
    return histogram


def sum_over_partners(sums: Floats, row_count: int) -> Floats:
    """Return sums of shape (columns, bins), whose columns may be pairs of modes, by the candidate's mode alone.

    The shape is then (row_count, bins). A sample of which nothing was counted has one column, and gives zeros.
    """
    bin_count = sums.shape[-1]
    if not sums.any():
        return np.zeros((row_count, bin_count))
    return np.asarray(sums.reshape(row_count, -1, bin_count).sum(axis=1))


def _automatic_bins(samples: Sequence[SparseHistogram]) -> AutomaticBins:
    """Return up to 50 bins that cover all but the tails of every sample, and are no finer than any that was counted."""
    counted_exponents = []
    lows = []
    highs = []
    are_whole_numbers = True
    for sparse in samples:
        counted_exponents += [_width_exponent(binning) for binning in sparse]
        positions, cumulative_weights = _cumulative_distribution(sparse)
        if len(positions) == 0 or cumulative_weights[-1] == 0:
            continue
        shares = cumulative_weights / cumulative_weights[-1]
        lows.append(positions[np.argmax(shares > _TAIL)])
        highs.append(positions[np.argmax(shares >= 1 - _TAIL)])
        if (positions % 1).any():
            are_whole_numbers = False
    if not lows:
        return AutomaticBins(exponent=max(counted_exponents, default=0), first=0, size=1)

    low = min(lows)
    high = max(highs)
    # The range may start anywhere within its first bin, which costs one bin. The floor keeps the logarithm finite.
    least_width = max((high - low) / (_MOST_BINS - 1), 1e-300)
    exponent = max(*counted_exponents, math.ceil(math.log2(least_width)))
    are_for_whole_numbers = are_whole_numbers and exponent <= 0
    if are_for_whole_numbers:
        exponent = 0
    first = math.floor(math.ldexp(low, -exponent))
    last = math.floor(math.ldexp(high, -exponent))
    return AutomaticBins(exponent, first, last - first + 1, are_for_whole_numbers)


def _width_exponent(binning: Binning) -> int:
    """Return the exponent of the width of the bins that a chunk was counted in."""
    return 0 if binning.exponent is None else binning.exponent


def _cumulative_distribution(sparse: SparseHistogram) -> tuple[Floats, Floats]:
    """Return the sorted lower edges of a sample's filled fine bins, and its sum of weights up to and with each."""
    lower_edges = [np.zeros(0)]
    weights = [np.zeros(0)]
    for binning, sums in sparse.items():
        bins, _, _, is_square = binning.entries(sums)
        is_weight_on_scale = (np.abs(bins) < FARTHEST) & (is_square == 0)
        lower_edges.append(np.ldexp(bins[is_weight_on_scale].astype(float), _width_exponent(binning)))
        weights.append(sums.values[is_weight_on_scale])
    positions, position_of_entry = np.unique(np.concatenate(lower_edges), return_inverse=True)
    weight_at_position = np.bincount(position_of_entry, np.concatenate(weights))
    return positions, np.cumsum(weight_at_position, dtype=float)
