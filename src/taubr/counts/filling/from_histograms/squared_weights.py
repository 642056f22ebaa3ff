"""The sums of squared weights that a tally needs, from those that histograms happen to store.

A histogram that was filled event by event, with Sumw2, stores what is needed. But totals are often entered in one go:
Fill(x, 1000) leaves the square 1000^2, and SetBinContent leaves none. The functions here tell such bins by their
numbers, and put in their place the squares that the events behind them most likely had.
"""

from dataclasses import replace

import numpy as np

from taubr.counts.squares import effective_entries, is_heavy, is_lumped, is_one_entry, is_whole, typical_weight, was_set
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.expressions.columns import Array
from taubr.reading.histograms import Histogram

# Sums that differ by less than this fraction are equal. It guards against the rounding of bins in single precision.
ROUNDING = 1e-6
# Selected candidates whose typical weight is between these may be unweighted events with a scale factor. The range is
# a judgement of how far a scale factor is from 1.
_LOWEST_SCALE_FACTOR = 0.5
_HIGHEST_SCALE_FACTOR = 2


def squares_of_total(total: Histogram) -> Array:
    """Return each bin's sum of squared weights, and NaN where what is stored is not a sum over events."""
    if total.variances is None:
        return np.where(total.values == 0, 0, np.nan)
    was_entered_at_once = is_one_entry(total.values, total.variances) | was_set(total.values, total.variances)
    return np.where(was_entered_at_once, np.nan, total.variances)


def squares_of_selected(histogram: Histogram, is_selected: Array) -> Array:
    """Return each bin's sum of squared weights, with an estimate for the bins that were not filled event by event.

    Args:
        histogram: The histogram of the selected candidates. Its other bins hold those that no selection takes.
        is_selected: Whether each bin belongs to a selection, in the shape of the histogram's values.
    """
    values = histogram.values
    squares = histogram.squares
    is_filled = values != 0
    is_single_entry = is_one_entry(values, squares) | (values == 1)

    # Whole numbers that were each entered at once are counts. If they were single events of one weight, they would
    # all be equal.
    contents_differ = is_filled.sum() == 1 or len(np.unique(np.abs(values[is_filled]))) > 1
    if is_single_entry[is_filled].all() and is_whole(values).all() and contents_differ:
        return np.abs(values)

    # A selection's bin that has no squares is taken for a count too.
    squares = np.where(is_filled & (squares == 0) & is_selected, np.abs(values), squares)

    # The unselected are often added in one go, and are then taken to weigh as the selected do. A lone heavy entry in a
    # selection is real, and stays.
    selected_sum = values[is_selected].sum()
    selected_squares = squares[is_selected].sum()
    lacks_squares = is_filled & (squares == 0)
    is_heavy_entry = is_single_entry & is_heavy(values, squares, selected_sum, selected_squares)
    needs_estimate = (lacks_squares | is_heavy_entry) & ~is_selected
    estimate = np.abs(values) * typical_weight(selected_sum, selected_squares)
    return np.where(needs_estimate, estimate, squares)


def complete_squares(tally: Tally, *, may_have_scale_factor: bool) -> Tally:
    """Return the tally with `cross`, and with the squares of N where they are NaN or belong to lumps.

    A candidate adds w to N and w s to n, where s is a scale factor, so cross = sum(w^2 s). Without a factor that is
    n's own sum of squares. With one it is n sum(w^2) / N: exactly if all w are equal, and on average if they do not
    depend on the selection. Of 100 events of weight 1, let 90 be selected with s = 1.05. Then n = cross = 94.5,
    var(n) = 99.225, and var(eps) = (99.225 - 2 * 0.945 * 94.5 + 0.945^2 * 100) / 100^2 = 1.05^2 * 0.9 * 0.1 / 100.

    No histogram says whether it has a scale factor. A mode is taken to have one if its N is a count of events while
    its n are fractional. It is also if its bins do not add up to N, N's squares are known, and either all of N's
    entries weigh the same or the selected have more squared weight than N has.

    Args:
        tally: The sums and the squares that the histograms give.
        may_have_scale_factor: Whether N comes from a histogram of its own, which may be weighted unlike n.
    """
    sums = tally.sums  # (rows, modes)
    squares = tally.squares.copy()
    totals = sums[ALL]  # (modes,), as are the arrays below
    stored_squares = tally.squares[ALL]
    preselected = sums[PRESELECTED]
    preselected_squares = squares[PRESELECTED]

    weight_of_all_modes = float(typical_weight(preselected.sum(), preselected_squares.sum()))
    candidate_weight = typical_weight(preselected, preselected_squares, weight_of_all_modes)
    is_unknown = np.isnan(stored_squares) | is_lumped(totals, stored_squares, preselected, preselected_squares)

    # A whole N cannot be the sum of the weights that made a fractional n, so it counts unweighted events.
    is_whole_over_fractional = is_whole(totals) & ~is_whole(sums[:ALL]).all(axis=0)
    is_weight_near_one = (candidate_weight > _LOWEST_SCALE_FACTOR) & (candidate_weight < _HIGHEST_SCALE_FACTOR)
    may_be_unweighted = np.where(is_unknown, is_weight_near_one, is_whole(stored_squares))
    is_count = is_whole_over_fractional & may_be_unweighted & may_have_scale_factor

    # Otherwise the decays that were not seen are taken to weigh as those that were.
    squares_if_like_seen = preselected_squares + np.abs(totals - preselected) * candidate_weight
    estimate = np.where(is_count, np.abs(totals), squares_if_like_seen)
    squares[ALL] = np.where(is_unknown, estimate, stored_squares)

    are_weights_equal = is_whole(effective_entries(totals, squares[ALL]))
    selected_outweigh_total = squares[:PRESELECTED].sum(axis=0) > squares[ALL] * (1 + ROUNDING)
    shows_factor = ~is_unknown & (are_weights_equal | selected_outweigh_total) & ~bins_add_up_to_total(tally)
    has_factor = is_count | (shows_factor & may_have_scale_factor)

    cross_with_factor = sums * typical_weight(totals, squares[ALL])
    cross = np.where(has_factor & (squares > 0), cross_with_factor, squares)
    return replace(tally, squares=squares, cross=cross)


def bins_add_up_to_total(tally: Tally) -> Array:
    """Return whether each mode's bins add up to its N, so that both have the same entries and weights."""
    return np.asarray(np.isclose(tally.sums[PRESELECTED], tally.sums[ALL], rtol=ROUNDING, atol=0))
