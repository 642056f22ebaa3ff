"""Tallies of independent entries in exclusive selections, as histograms give them.

Histograms hold sum(w) and sum(w^2) of the selected and of the total, but not `cross`, the sum of each selected entry's
weight times its weight in the total. That is sum(w^2) if the two were filled with the same weights. If 90 of 100
unweighted entries are selected with a scale factor of 1.05, it is 94.5, where sum(w^2) is 99.2.
"""

from dataclasses import replace

import numpy as np

from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.expressions.columns import Array
from taubr.stats.products import Products

# A total whose typical weight is this many times the entries' was entered in bulk, as in Fill(0.5, events).
IN_BULK = 10


def with_exclusive_products(tally: Tally, cross: Array | None = None) -> Tally:
    """An entry in a selection is also in both totals, and in nothing else."""
    cells, cross = np.arange(tally.sums.size).reshape(tally.sums.shape), tally.squares if cross is None else cross
    parts = (
        (cells, cells, tally.squares),
        (cells[:PRESELECTED], cells[PRESELECTED], tally.squares[:PRESELECTED]),
        (cells[:ALL], cells[ALL], cross[:ALL]),
    )
    keys = np.concatenate([(left * cells.size + right).ravel() for left, right, _ in parts])
    return replace(tally, cross=cross, products=Products.collect(keys, np.concatenate([v.ravel() for *_, v in parts])))


def typical_weights(tally: Tally) -> tuple[Array, Array]:
    """sum(w^2) / sum(w) in each column: of the entries in the histogram, and of the total. 1 where there are none."""
    sums, squares = np.abs(tally.sums[PRESELECTED:]), tally.squares[PRESELECTED:]
    entries, total = np.where(sums > 0, squares / np.where(sums > 0, sums, 1), 1.0)
    return entries, total


def with_typical_total(tally: Tally, columns: Array | bool = True) -> Tally:
    """Where the total's own squares say nothing, what it has beyond the entries is taken to be weighted like them."""
    squares, beyond = tally.squares.copy(), np.abs(tally.sums[ALL] - tally.sums[PRESELECTED])
    squares[ALL] = np.where(columns, squares[PRESELECTED] + beyond * typical_weights(tally)[0], squares[ALL])
    return replace(tally, squares=squares)


def with_total(tally: Tally, total: float) -> Tally:
    """A data tally with its total replaced by a number."""
    sums, squares = tally.sums.copy(), tally.squares.copy()
    selected, selected_squares = sums[:PRESELECTED].sum(), squares[:PRESELECTED].sum()
    sums[ALL] = total
    squares[ALL] = total * selected_squares / selected if selected > 0 else total
    return with_exclusive_products(replace(tally, sums=sums, squares=squares))


def has_own_weights(tally: Tally) -> Array:
    """For each column, whether the entries certainly have other weights than they have in the total."""
    is_unweighted = np.isclose(tally.squares[ALL], tally.sums[ALL], rtol=1e-6, atol=0)
    return np.asarray(is_unweighted | (tally.squares[:PRESELECTED].sum(axis=0) > tally.squares[ALL] * (1 + 1e-6)))


def reconciled(tally: Tally) -> Tally:
    """With the covariance that the sums of squares, over all files together, allow."""
    entries, total = typical_weights(tally)
    # A large sum of weights that is stored as a whole number looks unweighted, but no scale factor is that large.
    says_nothing = (total > IN_BULK * entries) | ((total == 1) & (entries > IN_BULK / 2))
    tally = with_typical_total(tally, says_nothing & (tally.sums[PRESELECTED] != 0))
    cross = np.where(has_own_weights(tally), tally.sums * typical_weights(tally)[1], tally.squares)
    # The selected entries' own weights in the total are at least this (Cauchy-Schwarz), so no variance is negative.
    selected = tally.squares[:PRESELECTED]
    squares = tally.squares.copy()
    squares[ALL] = np.maximum(
        squares[ALL], (cross[:PRESELECTED] ** 2 / np.where(selected > 0, selected, np.inf)).sum(axis=0)
    )
    return with_exclusive_products(replace(tally, squares=squares), cross)
