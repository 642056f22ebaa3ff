"""Tallies of independent entries in exclusive selections, as histograms give them."""

from dataclasses import replace

import numpy as np

from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.stats.products import Products


def with_exclusive_products(tally: Tally) -> Tally:
    """An entry in a selection is also in both totals, and in nothing else."""
    cells = np.arange(tally.sums.size).reshape(tally.sums.shape)
    keys, values = [], []
    for rows, partner in ((slice(None), cells), (slice(ALL), cells[ALL]), (slice(PRESELECTED), cells[PRESELECTED])):
        keys.append((cells * cells.size + partner)[rows].ravel())
        values.append(tally.squares[rows].ravel())
    return replace(tally, cross=tally.squares, products=Products.collect(np.concatenate(keys), np.concatenate(values)))


def with_total(tally: Tally, total: float) -> Tally:
    """A data tally with its total replaced by a number."""
    sums, squares = tally.sums.copy(), tally.squares.copy()
    selected, selected_squares = sums[:PRESELECTED].sum(), squares[:PRESELECTED].sum()
    sums[ALL] = total
    squares[ALL] = total * selected_squares / selected if selected > 0 else total
    return with_exclusive_products(replace(tally, sums=sums, squares=squares))
