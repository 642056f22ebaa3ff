"""The counts' sparse histograms as arrays, in the given bins or in automatic ones."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from taubr.counts.counts import TallyKey
from taubr.counts.histograms import FARTHEST, Binning
from taubr.counts.products import Products
from taubr.counts.samples.recipes import Recipe
from taubr.counts.totals.totals import Totals
from taubr.stats.covariance import Floats

_MOST_BINS, _TAILS = 50, 0.002
Sparse = Mapping[Binning, Products]


def stored(totals: Totals, recipe: Recipe, name: str) -> Sparse:
    return totals.counts.tallies[TallyKey(recipe.sample)].histograms.named(name)


def by_mode(table: Floats, modes: int) -> Floats:
    """From (columns, bins), where the columns may be pairs of modes."""
    return (
        np.asarray(table.reshape(modes, -1, table.shape[-1]).sum(axis=1))
        if table.any()
        else np.zeros((modes, table.shape[-1]))
    )


def tables_of(totals: Totals, name: str, given: Sequence[float] | None, views: int) -> tuple[Floats, dict[str, Floats]]:
    """The edges, and each sample's sums, of shape (2, views, columns, bins + 2)."""
    sparse = {key: stored(totals, recipe, name) for key, recipe in totals.samples.recipes.items() if recipe.plots}
    if given:
        return np.array(given), {key: dense(part, len(given) + 1, views) for key, part in sparse.items()}
    exponent, first, count, are_whole = _automatic_bins(list(sparse.values()))
    edges = np.ldexp(first + np.arange(count + 1.0), exponent) - 0.5 * are_whole
    return edges, {key: dense(part, count + 2, views, exponent, first) for key, part in sparse.items()}


def dense(sparse: Sparse, size: int, views: int, exponent: int = 0, first: int = 0) -> Floats:
    columns = max((binning.columns for binning in sparse), default=1)
    table = np.zeros((2, views, columns, size))
    for binning, sums in sparse.items():
        bins, view, column, is_square = binning.entries(sums)
        if binning.exponent is not None:
            coarse = (bins >> min(exponent - binning.exponent, 62)) - first + 1
            bins = np.where(np.abs(bins) >= FARTHEST, bins, coarse).clip(0, size - 1)
        # Counts with and without `pairs` may have been added. The partner is then taken to be of no mode.
        column = column if binning.columns == columns else (column + 1) * binning.columns - 1
        np.add.at(table, (is_square, view, column, bins), sums.values)
    return table


def _automatic_bins(samples: Sequence[Sparse]) -> tuple[int, int, int, bool]:
    """The exponent of their width, the first and their number, and whether each is for one whole number."""
    lows, highs, exponents, are_whole = list[float](), list[float](), [], True
    for sparse in samples:
        values, weights = [np.zeros(0)], [np.zeros(0)]
        for binning, sums in sparse.items():
            bins, *_, is_square = binning.entries(sums)
            kept = (np.abs(bins) < FARTHEST) & (is_square == 0)
            values.append(np.ldexp(bins[kept].astype(float), binning.exponent or 0))
            weights.append(sums.values[kept])
            exponents.append(binning.exponent or 0)
        places, position = np.unique(np.concatenate(values), return_inverse=True)
        if len(places) and (sizes := np.cumsum(np.bincount(position, np.concatenate(weights))))[-1]:
            bulk = places[np.argmax(sizes / sizes[-1] > _TAILS) : np.argmax(sizes / sizes[-1] >= 1 - _TAILS) + 1]
            lows, highs, are_whole = [*lows, bulk[0]], [*highs, bulk[-1]], are_whole and not (places % 1).any()
    if not lows:
        return max(exponents, default=0), 0, 1, False
    exponent = max(*exponents, math.ceil(math.log2(max((max(highs) - min(lows)) / (_MOST_BINS - 1), 1e-300))))
    are_whole = are_whole and exponent <= 0
    exponent = 0 if are_whole else exponent
    first, last = (math.floor(math.ldexp(edge, -exponent)) for edge in (min(lows), max(highs)))
    return exponent, first, last - first + 1, are_whole
