"""Two modes with overlapping spectra in many bins, and an MC that is small enough to dilute a fit."""

import awkward as ak
import numpy as np
from scipy import stats

import taubr

TRUTH = np.array([0.75, 0.25])  # the MC has as many of each
DATA_DECAYS = 40_000
MC_DECAYS = 4_000
DISTANCE = 0.8  # between the two peaks, in their widths
REACH = 1.5  # of the bins, to either side


def binned(bins=60, **changes):
    """Return the config for events."""
    selections = {"x": {"of": "x", "bins": {"count": bins, "low": -REACH, "high": REACH}}}
    keys = {"modes": {"a": "mode == 0", "b": "mode == 1"}, "selections": selections}
    return keys | {"normalisation": {"decays": DATA_DECAYS}} | changes


def events(rng, decays, ratio, taus=1):
    """Return about that many decays, of which this share is of the second mode."""
    mode = (rng.random((rng.poisson(decays / taus), taus)) < ratio).astype(np.int8)
    x = rng.normal(DISTANCE * (mode - 0.5), 1)
    if taus == 1:
        return {"mode": mode[:, 0], "x": x[:, 0]}
    return {
        "mode": ak.unflatten(mode.ravel(), np.full(len(x), taus)),
        "x": ak.unflatten(x.ravel(), np.full(len(x), taus)),
    }


def filled(keys, rng, taus=1, mc_decays=MC_DECAYS):
    """Return the counts of a new MC and new data."""
    mc = taubr.fill(keys, events(rng, mc_decays, 0.5, taus), "mc")
    return mc + taubr.fill(keys, events(rng, DATA_DECAYS, TRUTH[1], taus), "data")


def efficiencies(bins, distance=DISTANCE):
    """Return the true matrix, of shape (bins, 2)."""
    edges = np.linspace(-REACH, REACH, bins + 1)[:, None]
    return np.diff(stats.norm.cdf(edges, distance * np.array([-0.5, 0.5])), axis=0)


def histograms(rng, bins=60, mc_decays=MC_DECAYS, distance=DISTANCE, kept=1.0, **changes):
    """Return a config that holds the counts of a new MC and new data. A skim keeps the share `kept` of each."""
    matrix = kept * efficiencies(bins, distance)
    generated = round(mc_decays / 2 / kept)
    selected = [rng.multinomial(generated, [*column, 1 - column.sum()])[:-1] for column in matrix.T]
    return {
        "modes": ["a", "b"],
        "selections": {"x": {"bins": list(range(bins + 1))}},
        "efficiency": {"selected": np.transpose(selected), "generated": [generated, generated]},
        "data": {"counts": {"x": rng.poisson(DATA_DECAYS / kept * matrix @ TRUTH).tolist()}},
        "normalisation": {"decays": DATA_DECAYS / kept},
    } | changes
