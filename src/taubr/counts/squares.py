"""What a sum of weights and the sum of their squares say about the entries behind them."""

import numpy as np

from taubr.expressions.columns import Array

_LUMP = 10  # an entry this many times heavier than the candidates may be a sum of them


def is_whole(numbers: Array) -> Array:
    """Allows for the rounding of long sums, and so cannot tell beyond 10^9."""
    return np.asarray(np.abs(numbers - np.round(numbers)) <= 1e-10 * np.abs(numbers))


def effective(sums: Array, squares: Array) -> Array:
    """(sum w)^2 / sum w^2. It is the number of entries if all weigh the same, and otherwise hardly ever whole."""
    return np.asarray(sums**2 / np.where(squares > 0, squares, np.inf))


def typical_weight(sums: Array, squares: Array, otherwise: float = 1) -> Array:
    """sum w^2 / |sum w|: what a further unit of the sum adds to its variance."""
    return np.where(sums != 0, squares / np.where(sums != 0, np.abs(sums), 1), otherwise)


def is_one_entry(sums: Array, squares: Array) -> Array:
    """Fill(x, 1000) leaves the square 1000^2, where 1000 events would have left 1000."""
    return np.asarray(np.isclose(sums**2, squares, rtol=1e-6, atol=0) & (sums != 0) & (np.abs(sums) != 1))


def was_set(sums: Array, squares: Array) -> Array:
    """SetBinContent leaves the square 0, or the content itself if Sumw2 is called afterwards."""
    is_copy = np.isclose(squares, np.abs(sums), rtol=1e-12, atol=0) & ~is_whole(sums)
    return np.asarray(((squares == 0) & (sums != 0)) | is_copy)


def is_heavy(totals: Array, squares: Array, seen: Array, seen_squares: Array) -> Array:
    """Whether a total's entries weigh far more than the candidates seen of it."""
    return np.asarray(typical_weight(totals, squares) > _LUMP * typical_weight(seen, seen_squares, np.inf))


def is_lumped(totals: Array, squares: Array, seen: Array, seen_squares: Array) -> Array:
    """Whether a total was entered in lumps, such as one a job before hadd, to judge by the candidates seen of it.

    It then has far fewer entries than there are candidates, or heavy ones although all candidates weigh the same.
    """
    candidates = effective(seen, seen_squares)
    are_alike = is_whole(candidates) & (candidates > 1) & (squares != totals)
    is_short = _LUMP * effective(totals, squares) < candidates
    return np.asarray(is_short | (are_alike & is_heavy(totals, squares, seen, seen_squares)))
