"""Bins that take every preselected candidate under `sample`, of which one has data and no MC."""

from dataclasses import replace

import numpy as np
import pytest

import taubr
from taubr.counts.totals.matching import match_counts
from taubr.errors import FitError
from taubr.inference.analysis import Problem
from taubr.inference.likelihood.fitting import fit_model
from taubr.inference.likelihood.minimising import covariance_factor
from taubr.stages import load_samples

TRUTH = np.array([0.25, 0.35, 0.4])
CONFIG = {
    "mc": {"weight": "w"},
    "modes": {"a": "mode == 0", "b": "mode == 1", "c": "mode == 2"},
    "preselection": "ok == 1",
    "selections": {
        "lepton": {"cut": "lepton == 1", "of": "x", "bins": {"count": 60, "low": 0, "high": 1}},
        "hadron": {"cut": "lepton == 0", "of": "x", "bins": {"count": 30, "low": 0, "high": 1}},
    },
}


def decays(rng, count, ratios):
    mode = rng.choice(3, count, p=ratios)
    return {
        "mode": mode,
        "x": rng.beta(np.array([2, 3, 1.5])[mode], np.array([3, 2, 1.5])[mode]),
        "lepton": (rng.random(count) < np.array([0.9, 0.8, 0.1])[mode]).astype(int),
        "ok": (rng.random(count) < np.array([0.8, 0.7, 0.6])[mode]).astype(int),
        "w": rng.gamma(4, 0.25, count),
    }


def counts_of(content):
    """Return counts whose last lepton bin has 15 or so data events and no MC."""
    rng = np.random.default_rng(5)
    mc = decays(rng, 5000, [0.3, 0.3, 0.4])
    data = decays(rng, 30_000, TRUTH)
    for_last_bin = [(each["x"] > 59 / 60) & (each["lepton"] == 1) & (each["ok"] == 1) for each in (mc, data)]
    assert not for_last_bin[0].any()
    assert for_last_bin[1].sum() > 10
    return taubr.fill(content, mc, "mc") + taubr.fill(content, data, "data")


@pytest.fixture(scope="module")
def fit():
    """The likelihood's fit from ratios whose sum lacks that bin's events, which is 90 sigma in the remainder."""
    content = CONFIG | {"fit": "likelihood"}
    problem = Problem.of(match_counts(load_samples(content), counts_of(content)))
    return fit_model(*problem.full, problem.rows, start=np.array([0.2316, 0.373, 0.3947, 29_976]))


def test_the_likelihood_returns_from_a_start_that_is_far_off_in_one_row(fit):
    assert (np.abs(fit.best.x - [*TRUTH, 30_000]) < 3 * fit.total_errors).all()
    assert fit.best.x[:3].sum() == pytest.approx(1, abs=2e-5)


def test_no_variance_is_negative_where_vastly_more_is_expected_than_seen(fit):
    for factor in np.logspace(10, 25, 16):
        assert (fit.likelihood.at(fit.best.x * factor).sample_variances >= 0).all()


def test_information_that_is_not_finite_is_a_failure_of_the_fit(fit):
    overflowed = replace(fit.best, jacobian=np.full_like(fit.best.jacobian, np.nan))
    with pytest.raises(FitError, match="do not determine"):
        covariance_factor(fit.likelihood, fit.likelihood.information(overflowed))


@pytest.mark.parametrize("bins", [1, 20])
@pytest.mark.parametrize(("generated", "is_warned"), [(4000, False), (2000, True)])
def test_bins_in_which_a_mode_has_no_mc_share_one_interval(bins, generated, is_warned):
    """The 250,000 events of m0 have an error of 750, from the data and its MC, and 10% more takes another 340.

    The 1.84 MC events that m1 could have among them stand for 230 or 460, however they are binned.
    """
    selected = [[100_000 // bins, 0]] * bins + [[0, generated // 2]]
    content = {
        "modes": ["m0", "m1"],
        "selections": [f"s{number}" for number in range(bins + 1)],
        "efficiency": {"selected": selected, "generated": [200_000, generated]},
        "data": {"counts": {f"s{number}": 250_000 // bins for number in range(bins)} | {f"s{bins}": 250_000}},
        "normalisation": {"decays": 1_000_000},
    }
    assert ("efficiency_at_zero_or_one" in taubr.run(content).warning_codes) == is_warned


def test_data_in_a_bin_without_mc_are_not_lost_from_the_sum():
    """Every decay is of a mode and every candidate in a bin, so the sum is 1."""
    result = taubr.solve(CONFIG, counts_of(CONFIG))
    assert result.branching_ratios.sum() == pytest.approx(1, abs=1e-8)
    assert (np.abs(result.branching_ratios - TRUTH) < 3 * result.errors).all()
    assert not result.warnings


def test_cumulative_cuts_give_what_their_bins_give_though_one_has_no_mc():
    bins = np.array([[300, 50], [0, 0], [200, 200], [50, 300]])
    seen = np.array([2000, 12, 2100, 1500])
    results = []
    for matrix in (np.eye(4, dtype=int), np.tri(4, dtype=int)):
        content = {
            "modes": {"a": "mode == 0", "b": "mode == 1"},
            "selections": {f"s{row}": f"{matrix[row].argmax()} <= x <= {row}" for row in range(4)},
            "normalisation": {"decays": 10_000},
        }
        by_mode = np.vstack([bins, 1000 - bins.sum(axis=0)]).T
        mc = {"mode": np.repeat([0, 1], 1000), "x": np.repeat(np.tile(np.arange(5), 2), by_mode.ravel())}
        data = {"x": np.repeat(np.arange(4), seen)}
        results.append(taubr.solve(content, taubr.fill(content, mc, "mc") + taubr.fill(content, data, "data")))
    of_bins, of_cuts = results
    np.testing.assert_allclose(of_cuts.branching_ratios, of_bins.branching_ratios, rtol=1e-6)
