"""The likelihood under `pairs`, over 120 bins of an MC that is a fifth of the data, against generated truth."""

import awkward as ak
import numpy as np
import pytest

import taubr

TRUE, SIMULATED = np.array([0.25, 0.35, 0.4]), np.array([0.3, 0.3, 0.4])
MC_EVENTS, DATA_EVENTS = 6000, 30_000
TAG = {
    "fit": "likelihood",
    "pairs": True,
    "mc": {},
    "data": {},
    "preselection": "seen and other(lepton)",
    "modes": {"a": "mode == 0", "b": "mode == 1", "c": "mode == 2"},
    "selections": {
        "leptons": {"cut": "lepton", "of": "x", "bins": {"count": 80, "low": 0, "high": 1}},
        "hadrons": {"cut": "not lepton", "of": "x", "bins": {"count": 40, "low": 0, "high": 1}},
    },
    "normalisation": {"decays": 2 * DATA_EVENTS},
}
VETO_UNDER_SAMPLE = TAG | {"preselection": "seen and not other(lepton)", "normalisation": "sample"}


def simulate(rng, events, ratios):
    mode = rng.choice(3, (events, 2), p=ratios)
    branches = {
        "mode": mode,
        "x": rng.beta(np.array([2, 3, 1.5])[mode], np.array([3, 2, 1.5])[mode]),
        "lepton": rng.random(mode.shape) < np.array([0.9, 0.8, 0.1])[mode],
        "seen": rng.random(mode.shape) < np.array([0.8, 0.7, 0.6])[mode],
    }
    return {name: ak.Array(values) for name, values in branches.items()}


def solved(content, seed, simulated=SIMULATED):
    rng = np.random.default_rng(seed)
    mc = taubr.fill(content, simulate(rng, MC_EVENTS, simulated), "mc")
    data = taubr.fill(content, simulate(rng, DATA_EVENTS, TRUE), "data")
    return taubr.solve(content, mc + data)


@pytest.mark.slow
@pytest.mark.parametrize("content", [TAG, VETO_UNDER_SAMPLE], ids=["tag", "veto under sample"])
def test_the_noise_of_the_mc_does_not_bias_the_ratios(content):
    results = [solved(content, seed) for seed in range(14)]
    pulls = np.array([(result.branching_ratios - TRUE) / result.errors for result in results])
    np.testing.assert_allclose(pulls.mean(axis=0), 0, atol=3 / np.sqrt(len(pulls)))
    assert not any("mc_noise_bias" in result.warning_codes for result in results)


@pytest.mark.slow
def test_a_pair_of_modes_with_two_heavy_events_a_bin_is_warned_of():
    """This MC has a quarter of the data's share of b with b. Over 50 analyses, the mean pull of a is 0.7."""
    for seed in range(4):
        assert "mc_noise_bias" in solved(TAG, seed, simulated=[0.45, 0.18, 0.37]).warning_codes
