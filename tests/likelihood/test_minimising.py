"""Minima that are hard to reach: along a curved valley, from behind a wall, in a crease, and under `pairs`."""

from pathlib import Path

import numpy as np
import pytest
from likelihood.test_against_inversion import simulate

import taubr
from taubr.counts.totals.matching import match_counts
from taubr.inference.analysis import Problem, analyse
from taubr.inference.likelihood.coordinates import CurvedCoordinates
from taubr.inference.likelihood.minimising import covariance_factor, minimise
from taubr.stages import load_samples

import trials
from support import cli, counted, saved

PRECISE = counted(
    [[0.5]],
    [1e9],
    {"value": 1e10, "error": 1e9},
    fit="likelihood",
    systematics={"efficiency": {"relative": 0.1}},
)


def fit_of(content, counts=None):
    counts = taubr.count(content) if counts is None else counts
    return analyse(Problem.of(match_counts(load_samples(content), counts))).fit


def test_an_interval_follows_a_valley_that_bends_by_hundreds_of_its_widths():
    """The count is all but exact, so at an edge N and the efficiency are each pulled by sqrt(1 / 2) sigma."""
    edges = 0.2 / (1 + 0.1 * np.sqrt(0.5) * np.array([1, -1])) ** 2
    assert taubr.run(PRECISE).intervals["m0"] == pytest.approx(edges, abs=1e-4)


def test_the_curved_coordinates_have_the_derivatives_that_they_state():
    fit = fit_of(PRECISE)
    factor = covariance_factor(fit.likelihood, fit.likelihood.information(fit.best))
    coordinates = CurvedCoordinates(fit.best, factor, fit.likelihood, extra_events=1e-3)
    y = np.array([0.7, -1.1, 0.4])
    differences = [coordinates.place(y + step).x - coordinates.place(y - step).x for step in 1e-3 * np.eye(3)]
    np.testing.assert_allclose(np.transpose(differences) / 2e-3, coordinates.place(y).jacobian, rtol=1e-3, atol=1e-8)


def test_a_fit_returns_from_where_a_remainder_with_events_is_negative():
    content = counted([[0.5, 0.1], [0.1, 0.5]], [3000, 1800], 1, normalisation="sample", fit="likelihood")
    content["data"]["total"] = 10_000
    fit = fit_of(content)
    start = fit.best.x * [3, 3, 1]
    assert fit.likelihood.at(start).means[-1] < 0
    np.testing.assert_allclose(minimise(fit.likelihood, start).x, [0.55, 0.25, 10_000], rtol=1e-4)


def test_ratios_under_pairs_do_not_run_off_to_where_the_mc_explains_anything():
    """Without the mode, its selection's 200 events would have to come from a feed-down of a few percent."""
    rng = np.random.default_rng(1)
    ratios = np.array([0.3, 0.3, 0.4])
    content = {
        "mc": {"files": "mc.root"},
        "data": {"files": "data.root"},
        "preselection": "0.5 < other(x) < 1.5",
        "pairs": True,
        "modes": {f"m{number}": f"mode == {number}" for number in range(3)},
        "selections": {"x": {"of": "x + 0.6 * (u - 0.5)", "bins": [-9, 0.5, 1.5, 9]}},
        "normalisation": {"decays": 3000},
        "fit": "likelihood",
    }
    fit = fit_of(content, sum(taubr.fill(content, simulate(rng, 1500, ratios, 2), name) for name in ("mc", "data")))
    without_mode = minimise(fit.likelihood, fit.best.x * [0, 1, 1, 1], held=[0])
    assert without_mode.value > 5**2


@pytest.mark.slow
def test_a_minimum_in_a_crease_is_known_for_one():
    """This trial has bins with data and no MC, in which one mode takes over from another in explaining the events."""
    outcome = trials.trial(779)
    assert len(outcome.pulls) == 5, outcome.remarks
    assert np.abs(outcome.pulls).max() < 3


def test_a_fit_that_fails_writes_nothing():
    """This one fails late, as an interval is sought, and must leave the results of an earlier run as they are."""
    sound = counted([[0.5]], [1500], 1e4, fit="likelihood", efficiency={"values": [[0.5]], "errors": [[0.01]]})
    failing = sound | {"efficiency": {"values": [[0.5]], "errors": [[100]]}}
    assert "the likelihood fit failed" in cli("run", saved(failing), "-o", "results", status=2).output
    assert not Path("results").exists()

    cli("run", saved(sound), "-o", "results", "--no-report")
    before = {path: path.read_bytes() for path in Path("results").iterdir()}
    cli("run", saved(failing), "-o", "results", status=2)
    assert {path: path.read_bytes() for path in Path("results").iterdir()} == before
