"""Tallies of independent entries in exclusive selections, as histograms give them."""

from dataclasses import replace

import numpy as np

from taubr.counts.products import Products
from taubr.counts.tally import ALL, PRESELECTED, Tally


def with_exclusive_products(tally: Tally) -> Tally:
    """An entry in a selection is also in both totals, and in nothing else.

    With q = squares and c = cross, both (rows, modes), a mode's counts n_i, preselected P and total N have

        var(n_i) = cov(n_i, P) = q_i    var(P) = q_P    cov(n_i, N) = c_i    cov(P, N) = c_P    var(N) = q_N

    No variance that follows from these is negative if q_N >= sum(c^2 / q) over the selections and the rest of P.
    Real entries obey that, but guessed squares may not: then q_N is raised, and the rest's c is lowered.
    """
    squares, cross = tally.squares.copy(), tally.cross.copy()
    needed = cross[:PRESELECTED] ** 2 / np.where(squares[:PRESELECTED] > 0, squares[:PRESELECTED], np.inf)
    # Under `correlations: none` the selections may overlap, and `squares` need only cover each of them alone.
    cross[ALL] = squares[ALL] = np.maximum(squares[ALL], needed.max(axis=0))
    of_total = np.maximum(squares[ALL], needed.sum(axis=0))
    rest_squares, rest_cross = (cells[PRESELECTED] - cells[:PRESELECTED].sum(axis=0) for cells in (squares, cross))
    most = np.sqrt(rest_squares.clip(0) * (of_total - needed.sum(axis=0)))
    cross[PRESELECTED] += rest_cross.clip(-most, most) - rest_cross

    cells = np.arange(tally.sums.size).reshape(tally.sums.shape)
    blocks = (
        (cells[:ALL], cells[:ALL], squares[:ALL]),
        (cells[:PRESELECTED], cells[PRESELECTED], squares[:PRESELECTED]),
        (cells[:ALL], cells[ALL], cross[:ALL]),
        (cells[ALL], cells[ALL], of_total),
    )
    keys = np.concatenate([(left * cells.size + right).ravel() for left, right, _ in blocks])
    values = np.concatenate([block.ravel() for _, _, block in blocks])
    return replace(tally, squares=squares, cross=cross, products=Products.collect(keys, values))


def with_total(tally: Tally, total: float) -> Tally:
    """A data tally with its total replaced by a number."""
    sums, squares = tally.sums.copy(), tally.squares.copy()
    selected, selected_squares = sums[:PRESELECTED].sum(), squares[:PRESELECTED].sum()
    sums[ALL] = total
    squares[ALL] = total * selected_squares / selected if selected > 0 else total
    return with_exclusive_products(replace(tally, sums=sums, squares=squares, cross=squares))
