"""Warnings about thin MC come where they are due, and name the modes that they concern and no others."""

import numpy as np
import pytest
from spectra import DATA_DECAYS, TRUTH, binned, events, histograms

import taubr
from taubr.diagnostics.solved.mc_noise import weight_variance

from support import has_warning


def run(keys):
    return taubr.run(keys, jobs=1, cache=False)


def given(selected, generated):
    counts = np.array(selected) / generated @ np.full(len(generated), 1e5)
    names = [f"s{row}" for row in range(len(selected))]
    return {
        "modes": ["first", "second", "third"][: len(generated)],
        "selections": names,
        "efficiency": {"selected": selected, "generated": generated},
        "data": {"counts": dict(zip(names, counts.round().tolist(), strict=True))},
        "normalisation": {"decays": 1e6},
    }


@pytest.mark.parametrize(
    ("selected", "generated", "named", "is_singular"),
    [
        ([[50_000, 0], [0, 15]], [10**5, 300], "'second'", False),
        ([[50_000, 0], [200, 15]], [10**5, 300], "'second'", False),
        ([[50_000, 100], [0, 15]], [10**5, 300], "'first', 'second'", False),  # the thin mode feeds the other
        ([[50_000, 0, 0], [0, 500, 450], [0, 450, 500]], [10**5, 2000, 2000], "'second', 'third'", True),
    ],
)
def test_the_modes_whose_errors_fail_are_named(selected, generated, named, is_singular):
    result = run(given(selected, generated))
    assert has_warning(result, f"the linear error of {named} is unreliable")
    assert has_warning(result, "nearly singular") == is_singular
    assert has_warning(result, "the other modes hold") == ("first" not in named)


def test_a_selection_of_few_mc_events_names_its_mode():
    keys = {
        "modes": {"common": "mode == 0", "rare": "mode == 1"},
        "selections": {"left": "x < 0", "right": "x > 0"},
        "normalisation": {"decays": 10**4},
    }

    def separate(common, rare):
        mode = np.repeat([0, 1], [common, rare])
        return {"mode": mode, "x": np.where(np.arange(len(mode)) % 2, 0, mode - 0.5)}

    result = taubr.solve(
        keys, taubr.fill(keys, separate(9000, 30), "mc") + taubr.fill(keys, separate(8000, 2000), "data")
    )
    assert has_warning(result, "'right' has few events in the MC", "error of 'rare' may")
    assert not has_warning(result, "few events", "common")


def test_a_mode_beside_two_that_noise_tells_apart_is_not_named():
    keys = histograms(np.random.default_rng(1), bins=200, mc_decays=40_000, distance=0.12, kept=0.1)
    keys["modes"].append("apart")
    keys["selections"]["own"] = None
    keys["data"]["counts"]["own"] = 5000
    selected = np.pad(keys["efficiency"]["selected"], (0, 1))
    selected[-1, -1] = 20_000
    keys["efficiency"] = {"selected": selected, "generated": [200_000] * 3}
    assert has_warning(run(keys), "what tells 'a', 'b' from the rest")


@pytest.mark.parametrize("fit", ["least_squares", "likelihood"])
def test_a_fit_that_the_second_order_mends_is_not_warned_of(fit):
    assert run(histograms(np.random.default_rng(2), distance=0.5, mc_decays=8000, fit=fit)).warnings == ()


@pytest.mark.parametrize(("spread", "is_warned"), [(0, False), (0.8, True)])
def test_weights_that_differ_within_thin_bins(spread, is_warned):
    """One mode in n bins of N effective events is biased by v n / sqrt(N) sigma, which is about 1.5 here."""
    rng = np.random.default_rng(3)
    keys = binned(100, modes={"a": "mode == 0"}, mc={"weight": "w"})
    mc = events(rng, 6000, 0)
    mc["w"] = rng.lognormal(0, spread, len(mc["x"])) * np.exp(0.3 * np.floor(mc["x"] / 0.6))  # steps do no harm
    data = events(rng, TRUTH[0] * DATA_DECAYS, 0)
    result = taubr.solve(keys, taubr.fill(keys, mc, "mc") + taubr.fill(keys, data, "data"))
    assert has_warning(result, "spread of their weights", "'a'") == is_warned


def test_the_spread_of_weights_is_told_from_their_sums():
    weights = np.random.default_rng(4).normal(1, 0.2, (2000, 100)) * np.linspace(1, 5, 2000)[:, None]
    assert weight_variance(weights.sum(axis=1), (weights**2).sum(axis=1)) == pytest.approx(0.2**2, rel=0.2)
