"""Completing a skimmed sample's pair sums with the events that never reached its tree."""

from dataclasses import replace

import numpy as np

from taubr.counts.products import Products, summed
from taubr.counts.tally import ALL, Tally
from taubr.expressions.columns import Array

_ENOUGH_EVENTS = 25  # effective ones, for a pair to have a typical weight of its own


def with_unseen_pairs(pairs: Tally, generated: Array, counted: Array, both_taus: bool, lone_rows: bool) -> Tally:
    """`generated` is N_jk, of shape (K, K), and `counted` says which j are this sample's.

    With `both_taus`, an event of the modes j and k adds to N_jk and to N_kj. With `lone_rows`, the tree may have a row
    for just one of the two.
    """
    size = len(generated)
    generated = generated * counted[:, None]
    seen, seen_squares = (cells[ALL].reshape(size, size) for cells in (pairs.sums, pairs.squares))
    known = pairs.outside[1].reshape(size, size)
    typical = _typical_weights(seen, seen_squares)
    unseen = np.where(known > 0, known - seen_squares, (generated - seen) * typical).clip(0) * counted[:, None]
    sums, squares = pairs.sums.copy(), pairs.squares.copy()
    sums[ALL], squares[ALL] = generated.ravel(), (seen_squares + unseen).ravel()
    completed = replace(pairs, sums=sums, squares=squares).with_given_totals(np.arange(size**2))
    if pairs.products is None:
        return completed
    if both_taus and lone_rows:
        return replace(completed, products=_as_whole_events(pairs, seen_squares + unseen, counted))
    return replace(completed, products=pairs.products + _of_totals(unseen, counted, both_taus, pairs.sums.size))


def _typical_weights(sums: Array, squares: Array) -> Array:
    """sum(w^2) / sum(w) for each pair, either way round; the whole sample's where a pair has few events."""
    sums, squares = sums + sums.T, squares + squares.T
    is_known = sums**2 > _ENOUGH_EVENTS * squares
    return np.where(is_known, squares / np.where(is_known, np.abs(sums), 1), squares.sum() / (abs(sums.sum()) or 1))


def _of_totals(squares: Array, counted: Array, both_taus: bool, cells: int) -> Products:
    """The products of events that add to the last row alone, from their taus' squared weights by pair."""
    own = cells - squares.size + np.arange(squares.size)
    if not both_taus:
        return Products.from_entries(own, own, squares.ravel(), cells)
    shared = np.minimum(squares, squares.T) * np.outer(counted, counted)
    mirrored = own.reshape(squares.shape).T.ravel()
    return Products.from_entries(np.tile(own, 2), np.append(own, mirrored), np.append(squares, shared), cells)


def _as_whole_events(pairs: Tally, squares: Array, counted: Array) -> Products:
    """The products that the sample would have if every generated tau had a row, whose `squares` are given.

    A selected candidate's event adds its weight to N_jk and N_kj, whether or not the other tau has a row.
    """
    assert pairs.products is not None
    size, cells, first_total = len(squares), pairs.sums.size, pairs.sums.size - squares.size
    left, right, values = pairs.products.entries(cells)
    # No fewer events can be generated than the rows stand for. Those with two rows must not be counted twice.
    seen, mirror = pairs.squares[ALL].reshape(size, size), np.arange(squares.size).reshape(size, size).T.ravel()
    of_totals = (left >= first_total) & (right >= first_total)
    own, other = left[of_totals] - first_total, right[of_totals] - first_total
    twice = summed(own // size, own % size, values[of_totals] * (other == mirror[own]), (size, size))
    least = seen + seen.T - twice * np.outer(counted, counted) + np.diag(np.diagonal(seen))
    squares = np.maximum(np.maximum(squares, squares.T), least) * counted[:, None]

    of_counts = (left < first_total) & (right < first_total)
    products = Products.from_entries(left[of_counts], right[of_counts], values[of_counts], cells)
    selected = np.flatnonzero(pairs.cross[:ALL])
    columns, cross = selected % squares.size, pairs.cross.take(selected)
    totals = first_total + np.append(columns, mirror[columns])
    products += Products.from_entries(
        np.tile(selected, 2), totals, np.append(cross, cross * counted[columns % size]), cells
    )
    return products + _of_totals(squares, counted, both_taus=True, cells=cells)
