"""A second solution counts only if the data allow it without negative ratios."""

import numpy as np

import trials


def test_a_solution_in_which_a_negative_ratio_cancels_the_tags_rate_is_no_second_one():
    """Its ratio of -0.07 +- 0.06 seems to allow 0, but the likelihood, which has bounds, finds no minimum there."""
    by_default = trials.trial(436)
    by_likelihood = trials.trial(436, fit="likelihood")
    assert by_default.choices.pairs
    assert by_default.remarks == by_likelihood.remarks == ()
    assert np.abs(by_default.pulls).max() < 3
