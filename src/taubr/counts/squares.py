"""What a sum of weights and the sum of their squares say about the entries behind them.

A histogram keeps only these two numbers for a bin. They often still show whether it was filled an event at a time, so
that the squares are its variance, or was set by hand or filled with subtotals, so that they are not.

Every function works element by element: `sums` is sum(w), and `squares` is sum(w^2).
"""

import numpy as np

from taubr.expressions.columns import Array

# An entry this many times heavier than the candidates may be a sum of them. The value is a judgement.
_LUMP_FACTOR = 10
# Relative tolerances, which are guards against rounding.
_LONG_SUM_ROUNDING = 1e-10  # of a sum of many doubles
_SINGLE_PRECISION_ROUNDING = 1e-6  # of a bin that was stored as a 32-bit float
_COPY_ROUNDING = 1e-12  # of a number that was only copied


def is_whole(numbers: Array) -> Array:
    """Return whether each number is an integer. This allows for rounding, and so cannot tell beyond 10^9."""
    distances = np.abs(numbers - np.round(numbers))
    return np.asarray(distances <= _LONG_SUM_ROUNDING * np.abs(numbers))


def effective_entries(sums: Array, squares: Array) -> Array:
    """Return the effective number of entries, (sum w)^2 / sum w^2, or 0 where there are no squares.

    It is the number of entries if all weigh the same, and is otherwise hardly ever whole.
    """
    return np.asarray(sums**2 / np.where(squares > 0, squares, np.inf))


def typical_weight(sums: Array, squares: Array, otherwise: float = 1) -> Array:
    """Return sum w^2 / |sum w|, which is what a further unit of the sum adds to its variance.

    Where the sum is 0, the result is `otherwise`.
    """
    is_filled = sums != 0
    denominators = np.where(is_filled, np.abs(sums), 1)
    return np.where(is_filled, squares / denominators, otherwise)


def is_one_entry(sums: Array, squares: Array) -> Array:
    """Return whether a bin holds a single entry whose weight is not 1 or -1.

    Fill(x, 1000) leaves the square 1000^2, where 1000 events would have left 1000.
    """
    is_single = np.isclose(sums**2, squares, rtol=_SINGLE_PRECISION_ROUNDING, atol=0)
    return np.asarray(is_single & (sums != 0) & (np.abs(sums) != 1))


def was_set(sums: Array, squares: Array) -> Array:
    """Return whether a bin's content was set, and not filled.

    SetBinContent leaves the square 0, or the content itself if Sumw2 is called afterwards. Unweighted entries also
    leave the content itself, but that is then a whole number.
    """
    has_no_square = (squares == 0) & (sums != 0)
    is_copy = np.isclose(squares, np.abs(sums), rtol=_COPY_ROUNDING, atol=0) & ~is_whole(sums)
    return np.asarray(has_no_square | is_copy)


def is_heavy(totals: Array, squares: Array, seen: Array, seen_squares: Array) -> Array:
    """Return whether a total's entries weigh far more than the candidates seen of it. If none was seen, they do not.

    Args:
        totals: The sum of weights of a total, such as N_j in a cutflow histogram.
        squares: Its sum of squared weights.
        seen: The sum of weights of those of its candidates that the sample has.
        seen_squares: Their sum of squared weights.
    """
    entry_weight = typical_weight(totals, squares)
    candidate_weight = typical_weight(seen, seen_squares, otherwise=np.inf)
    return np.asarray(entry_weight > _LUMP_FACTOR * candidate_weight)


def is_lumped(totals: Array, squares: Array, seen: Array, seen_squares: Array) -> Array:
    """Return whether a total was entered in lumps, such as one a job before hadd. The arguments are as in `is_heavy`.

    It then has far fewer entries than there are candidates, or heavy ones although all candidates weigh the same.
    """
    n_candidates = effective_entries(seen, seen_squares)
    has_too_few_entries = _LUMP_FACTOR * effective_entries(totals, squares) < n_candidates

    candidates_weigh_the_same = is_whole(n_candidates) & (n_candidates > 1)
    is_weighted = squares != totals
    has_heavy_entries = is_weighted & is_heavy(totals, squares, seen, seen_squares)
    return np.asarray(has_too_few_entries | (candidates_weigh_the_same & has_heavy_entries))
