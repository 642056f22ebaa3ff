"""Completing a skimmed sample's pair sums with the events that never reached its tree.

This does for N_jk what `skims` does for N_j. What is new is that an event of the modes j and k adds its weight w to
both N_jk and N_kj, so these two are fully correlated. If j = k it adds 2 w to N_jj, and so 4 w^2 to its variance, which
is twice the sum of its taus' squared weights. With q_jk that sum over the taus of mode j with a partner of mode k,

    cov(N_jk, N_lm) = q_jk (delta_jl delta_km + delta_jm delta_kl)

K is the number of modes plus one, for no mode. The pair (j, k) is the column j * K + k, and (k, j) is its mirror.
"""

from dataclasses import replace

import numpy as np

from taubr.counts.products import Products, dense_from_entries
from taubr.counts.tally import ALL, Tally
from taubr.expressions.columns import Array

# The effective number of entries above which a pair has a typical weight of its own. The value is a judgement.
_ENOUGH_ENTRIES = 25


def with_unseen_pairs(
    pairs: Tally, generated: Array, *, is_counted: Array, counts_both_taus: bool, has_lone_rows: bool
) -> Tally:
    """Return a sample's pair tally with the events that a skim dropped added to its row ALL, and to that row's errors.

    Args:
        pairs: The tally by pair, as it was counted.
        generated: N_jk. Shape (K, K).
        is_counted: Whether each mode j has its MC in this sample. The others' N_jk become 0. Shape (K,).
        counts_both_taus: Whether an event of the modes j and k adds to both N_jk and N_kj.
        has_lone_rows: Whether the tree may have a row for just one of an event's two taus.
    """
    n_columns = len(generated)
    generated = generated * is_counted[:, None]
    seen = pairs.sums[ALL].reshape(n_columns, n_columns)
    seen_squares = pairs.squares[ALL].reshape(n_columns, n_columns)

    # Where the generated squared weights are not known, the unseen taus are taken to be weighted like the seen.
    generated_squares = pairs.outside[1].reshape(n_columns, n_columns)
    estimated_squares = (generated - seen) * _typical_weights(seen, seen_squares)
    unseen_squares = np.where(generated_squares > 0, generated_squares - seen_squares, estimated_squares)
    unseen_squares = unseen_squares.clip(0) * is_counted[:, None]
    total_squares = seen_squares + unseen_squares

    sums = pairs.sums.copy()
    squares = pairs.squares.copy()
    sums[ALL] = generated.ravel()
    squares[ALL] = total_squares.ravel()

    if pairs.products is None:
        products = None
    elif counts_both_taus and has_lone_rows:
        products = _products_of_whole_events(pairs, total_squares, is_counted)
    else:
        products = pairs.products + _products_of_totals(
            unseen_squares, is_counted, counts_both_taus=counts_both_taus, n_cells=pairs.sums.size
        )
    completed = replace(pairs, sums=sums, squares=squares, products=products)
    return completed.with_given_totals(np.arange(n_columns**2))


def _typical_weights(sums: Array, squares: Array) -> Array:
    """Return sum w^2 / |sum w| of each pair together with its mirror. A pair with few entries gets the whole sample's.

    The arguments and the result have the shape (K, K).
    """
    sums = sums + sums.T
    squares = squares + squares.T
    sample_sum = abs(sums.sum())
    sample_weight = squares.sum() / (sample_sum if sample_sum != 0 else 1)
    has_enough = sums**2 > _ENOUGH_ENTRIES * squares
    pair_weights = squares / np.where(has_enough, np.abs(sums), 1)
    return np.where(has_enough, pair_weights, sample_weight)


def _mirror_columns(n_columns: int) -> Array:
    """Return the column of (k, j) for the column of each pair (j, k).

    >>> _mirror_columns(2).tolist()
    [0, 2, 1, 3]
    """
    return np.arange(n_columns**2).reshape(n_columns, n_columns).T.ravel()


def _products_of_totals(squares: Array, is_counted: Array, *, counts_both_taus: bool, n_cells: int) -> Products:
    """Return the products of events that add to the row ALL alone, by the formula at the top of this module.

    Args:
        squares: q_jk, the sum of their taus' squared weights. Shape (K, K).
        is_counted: Whether each mode has its MC in this sample. Shape (K,).
        counts_both_taus: Whether an event adds to the mirror too. If not, the formula has only its first term.
        n_cells: The number of cells of the pair tally.
    """
    first_total_cell = n_cells - squares.size
    cells = first_total_cell + np.arange(squares.size)
    if not counts_both_taus:
        return Products.from_entries(cells, cells, squares.ravel(), cells=n_cells)
    mirror_cells = first_total_cell + _mirror_columns(len(squares))
    # Estimates of q_jk and q_kj may differ. With the smaller one, no correlation exceeds 1.
    mirror_covariances = np.minimum(squares, squares.T) * np.outer(is_counted, is_counted)
    return Products.from_entries(
        left=np.append(cells, cells),
        right=np.append(cells, mirror_cells),
        values=np.append(squares, mirror_covariances),
        cells=n_cells,
    )


def _products_of_whole_events(pairs: Tally, squares: Array, is_counted: Array) -> Products:
    """Return the products that a sample would have if every generated tau had a row.

    A selected candidate's event adds its weight to N_jk and to N_kj, whether or not the other tau has a row. So the
    counted products hold only among the n_ijk, and all that involve an N are made anew.

    Args:
        pairs: The tally by pair, as it was counted.
        squares: q_jk of all generated taus. Shape (K, K).
        is_counted: Whether each mode has its MC in this sample. Shape (K,).
    """
    assert pairs.products is not None
    n_columns = len(squares)
    n_cells = pairs.sums.size
    first_total_cell = n_cells - squares.size

    # cov(n, n), as it was counted.
    left, right, values = pairs.products.entries(n_cells)
    is_among_counts = (left < first_total_cell) & (right < first_total_cell)
    among_counts = Products.from_entries(
        left[is_among_counts], right[is_among_counts], values[is_among_counts], cells=n_cells
    )

    # cov(n_ijk, N_jk) = cov(n_ijk, N_kj) = cross_ijk. The second needs mode k to be counted in this sample.
    count_cells = np.flatnonzero(pairs.cross[:ALL])
    cross = pairs.cross.take(count_cells)
    pair_columns = count_cells % squares.size
    mirror_columns = _mirror_columns(n_columns)[pair_columns]
    is_partner_counted = is_counted[pair_columns % n_columns]
    counts_with_totals = Products.from_entries(
        left=np.append(count_cells, count_cells),
        right=first_total_cell + np.append(pair_columns, mirror_columns),
        values=np.append(cross, cross * is_partner_counted),
        cells=n_cells,
    )

    # cov(N, N). No fewer events can have been generated than the rows stand for.
    symmetric_squares = np.maximum(squares, squares.T)
    squares = np.maximum(symmetric_squares, _squares_of_seen_events(pairs, is_counted)) * is_counted[:, None]
    among_totals = _products_of_totals(squares, is_counted, counts_both_taus=True, n_cells=n_cells)
    return among_counts + counts_with_totals + among_totals


def _squares_of_seen_events(pairs: Tally, is_counted: Array) -> Array:
    """Return q_jk of both taus of the events that have at least one row in the tree. Shape (K, K).

    An event of the modes j and k may have a row for either tau, so the squares of (j, k) and (k, j) are added. One with
    both rows must not be counted twice, and those are just what the counted cov(N_jk, N_kj) holds. On the diagonal
    that covariance also holds each row's own square, which is added back. The rows of a mode that is not counted here,
    or of no mode, are left out.
    """
    assert pairs.products is not None
    n_columns = len(is_counted)
    first_total_cell = pairs.sums.size - n_columns**2
    left, right, values = pairs.products.entries(pairs.sums.size)
    is_among_totals = (left >= first_total_cell) & (right >= first_total_cell)
    left_columns = left[is_among_totals] - first_total_cell
    right_columns = right[is_among_totals] - first_total_cell
    is_mirror = right_columns == _mirror_columns(n_columns)[left_columns]
    modes, partners = np.divmod(left_columns, n_columns)
    mirror_covariances = dense_from_entries(
        modes, partners, values[is_among_totals] * is_mirror, (n_columns, n_columns)
    )

    row_squares = pairs.squares[ALL].reshape(n_columns, n_columns) * is_counted[:, None]
    counted_twice = mirror_covariances * np.outer(is_counted, is_counted)
    return np.asarray(row_squares + row_squares.T - counted_twice + np.diag(np.diagonal(row_squares)))
