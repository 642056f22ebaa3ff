"""The sums of squares and products that a tally needs, from those that histograms happen to store."""

from dataclasses import replace

import numpy as np

from taubr.counts.squares import effective, is_heavy, is_lumped, is_one_entry, is_whole, typical_weight, was_set
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.expressions.columns import Array
from taubr.reading.histograms import Histogram


def squares_of_total(total: Histogram) -> Array:
    """Each bin's sum of squared weights, and NaN where what is stored is not a sum over events."""
    if total.variances is None:
        return np.where(total.values == 0, 0, np.nan)
    is_entered = is_one_entry(total.values, total.variances) | was_set(total.values, total.variances)
    return np.where(is_entered, np.nan, total.variances)


def squares_of_selected(histogram: Histogram, is_selected: Array) -> Array:
    """Each bin's sum of squared weights. Whole numbers that were entered at once are counts."""
    values, squares = histogram.values, histogram.squares
    filled = values != 0
    is_single = is_one_entry(values, squares) | (values == 1)
    # Single events of one weight would all be equal.
    differ = filled.sum() == 1 or len(np.unique(np.abs(values[filled]))) > 1
    if is_single[filled].all() and is_whole(values).all() and differ:
        return np.abs(values)
    squares = np.where(filled & (squares == 0) & is_selected, np.abs(values), squares)
    # The unselected are often added in one go. A lone heavy entry in a selection is real, and stays.
    seen, seen_squares = values[is_selected].sum(), squares[is_selected].sum()
    is_entered = (filled & (squares == 0)) | (is_single & is_heavy(values, squares, seen, seen_squares))
    return np.where(is_entered & ~is_selected, np.abs(values) * typical_weight(seen, seen_squares), squares)


def with_denominator(tally: Tally, may_have_factor: bool) -> Tally:
    """Fills in `cross`, and the squares of N where they are NaN or belong to lumps. Arrays are (rows, modes).

    A candidate adds w to N and w s to n, where s is a scale factor, so cross = sum(w^2 s). Without a factor that is
    n's own sum of squares. With one it is n sum(w^2) / N: exactly if all w are equal, and on average if they do not
    depend on the selection. Of 100 events of weight 1, let 90 be selected with s = 1.05. Then n = cross = 94.5,
    var(n) = 99.225, and var(eps) = (99.225 - 2 * 0.945 * 94.5 + 0.945^2 * 100) / 100^2 = 1.05^2 * 0.9 * 0.1 / 100.
    """
    sums, squares = tally.sums, tally.squares.copy()
    totals, seen, seen_squares = sums[ALL], sums[PRESELECTED], squares[PRESELECTED]
    weight = typical_weight(seen, seen_squares, float(typical_weight(seen.sum(), seen_squares.sum())))
    unknown = np.isnan(squares[ALL]) | is_lumped(totals, squares[ALL], seen, seen_squares)
    # A whole N cannot be the sum of the weights that made a fractional n.
    is_count = is_whole(totals) & ~is_whole(sums[:ALL]).all(axis=0) & may_have_factor
    is_count &= np.where(unknown, (weight > 0.5) & (weight < 2), is_whole(squares[ALL]))
    like_seen = seen_squares + np.abs(totals - seen) * weight
    squares[ALL] = np.where(unknown, np.where(is_count, np.abs(totals), like_seen), squares[ALL])

    are_equal = is_whole(effective(totals, squares[ALL]))
    outweighs = squares[:PRESELECTED].sum(axis=0) > squares[ALL] * (1 + 1e-6)
    has_factor = is_count | (~unknown & (are_equal | outweighs) & may_have_factor & ~holds_all(tally))
    cross = np.where(has_factor & (squares > 0), sums * typical_weight(totals, squares[ALL]), squares)
    return replace(tally, squares=squares, cross=cross)


def holds_all(tally: Tally) -> Array:
    """Whether a mode's bins add up to its N, so that both have the same entries and weights."""
    return np.asarray(np.isclose(tally.sums[PRESELECTED], tally.sums[ALL], rtol=1e-6, atol=0))
