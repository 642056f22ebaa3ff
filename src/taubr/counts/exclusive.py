"""Tallies of independent entries in exclusive selections, as histograms and typed counts give them.

These have no events whose products could be summed, so the covariance is built from the sums of squared weights.
"""

from dataclasses import replace

import numpy as np

from taubr.counts.products import Products
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.expressions.columns import Array


def with_exclusive_products(tally: Tally) -> Tally:
    """Return the tally with the products of entries that are each in at most one selection.

    An entry in a selection is also in both totals, and in nothing else. With q = squares and c = cross, a mode's
    selected counts n_i, its preselected count P and its total N then have

        var(n_i) = cov(n_i, P) = q_i    var(P) = q_P    cov(n_i, N) = c_i    cov(P, N) = c_P    var(N) = q_N

    No variance that follows from these is negative if

        q_N >= sum_i c_i^2 / q_i + c_R^2 / q_R

    where R = P - sum_i n_i is the remainder, which is preselected and in no selection. Real entries obey that, but
    guessed squares may not. Then q_N is raised to cover the selections, and |c_R| is lowered to fit what is left.
    """
    squares = tally.squares.copy()
    cross = tally.cross.copy()

    selected_squares = squares[:PRESELECTED]
    selected_cross = cross[:PRESELECTED]
    least_squares = selected_cross**2 / np.where(selected_squares > 0, selected_squares, np.inf)  # c_i^2 / q_i
    # Under `correlations: none` the selections may overlap, and `squares` need only cover each of them alone.
    squares[ALL] = np.maximum(squares[ALL], least_squares.max(axis=0))
    cross[ALL] = squares[ALL]
    total_variance = np.maximum(squares[ALL], least_squares.sum(axis=0))  # (columns,)

    remainder_squares = squares[PRESELECTED] - selected_squares.sum(axis=0)
    remainder_cross = cross[PRESELECTED] - selected_cross.sum(axis=0)
    spare_variance = total_variance - least_squares.sum(axis=0)
    largest_cross = np.sqrt(remainder_squares.clip(0) * spare_variance)
    cross[PRESELECTED] += remainder_cross.clip(-largest_cross, largest_cross) - remainder_cross

    products = _exclusive_products(squares, cross, total_variance)
    return replace(tally, squares=squares, cross=cross, products=products)


def _exclusive_products(squares: Array, cross: Array, total_variance: Array) -> Products:
    """Return the covariance that `with_exclusive_products` describes. Different columns are independent."""
    cells = np.arange(squares.size).reshape(squares.shape)
    blocks = [
        (cells[:ALL], cells[:ALL], squares[:ALL]),  # var(n_i) and var(P)
        (cells[:PRESELECTED], cells[PRESELECTED], squares[:PRESELECTED]),  # cov(n_i, P)
        (cells[:ALL], cells[ALL], cross[:ALL]),  # cov(n_i, N) and cov(P, N)
        (cells[ALL], cells[ALL], total_variance),  # var(N)
    ]
    keys = []
    values = []
    for left, right, covariances in blocks:
        keys.append((left * cells.size + right).ravel())
        values.append(covariances.ravel())
    return Products.collect(np.concatenate(keys), np.concatenate(values))


def with_total(tally: Tally, total: float) -> Tally:
    """Return a data tally with its total replaced by a number, whose entries are taken to weigh as the selected do."""
    sums = tally.sums.copy()
    squares = tally.squares.copy()
    selected = sums[:PRESELECTED].sum()
    selected_squares = squares[:PRESELECTED].sum()
    sums[ALL] = total
    squares[ALL] = total * selected_squares / selected if selected > 0 else total
    # Data have no scale factors, so their cross terms are their squares.
    return with_exclusive_products(replace(tally, sums=sums, squares=squares, cross=squares))
