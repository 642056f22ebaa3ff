"""The trials against generated truth, of which docs/validation.md has the table."""

import numpy as np
import pytest

import trials
from choices import Choices

TRIALS = 400


def allowed_mean(outcomes):
    # The pulls of one trial are correlated, so each trial counts as two at most.
    return 3.3 / np.sqrt(2 * len(outcomes))


def assert_right(outcomes):
    pulls, allowed = trials.unwarned_pulls(outcomes), allowed_mean(outcomes)
    assert abs(pulls.mean()) < allowed
    assert abs(pulls.std() - 1) < allowed / np.sqrt(2)
    assert np.abs(pulls).max() < 5
    assert abs(trials.unwarned_pulls(outcomes, "decorrelated").std() - 1) < allowed / np.sqrt(2)


@pytest.mark.slow
def test_results_without_a_warning_are_right_and_sound_ones_have_none():
    outcomes = [trials.trial(seed) for seed in range(TRIALS)]
    assert_right(outcomes)
    differences = trials.unwarned_pulls(outcomes, "differences")
    assert abs(differences.std() - 1) < 3.3 / np.sqrt(len(differences))
    assert np.mean([bool(outcome.remarks) for outcome in outcomes if not outcome.choices.slip]) < 0.05


@pytest.mark.slow
def test_the_trials_would_see_missing_correlations():
    drawn = ((seed, Choices.draw(np.random.default_rng(seed))) for seed in range(TRIALS))
    seeds = [seed for seed, choices in drawn if choices.selections == "cumulative" and choices.fit != "likelihood"]
    outcomes = [trials.trial(seed, correlations="none", cross_checks=None) for seed in seeds]
    assert len(trials.unwarned_pulls(outcomes)) > 100
    width = trials.unwarned_pulls(outcomes).std()
    assert abs(width - 1) > allowed_mean(outcomes) / np.sqrt(2)
