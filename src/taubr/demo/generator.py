"""A seeded toy of e+e- -> tau+tau- at the Z pole: decays by their topology, through a parametric detector."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from taubr.expressions.columns import Array

BEAM_ENERGY = 45.6


class Decay(NamedTuple):
    lead: str  # the leading track's particle
    tracks: int
    neutral_pions: int
    mass: float  # of what is seen, in GeV
    width: float


# A decay's position here is its code in the branch Tau_trueMode.
DECAYS = {
    "other": Decay("pi", 1, 3, 1.35, 0.2),
    "e": Decay("e", 1, 0, 0.0, 0.03),
    "mu": Decay("mu", 1, 0, 0.11, 0.03),
    "pi": Decay("pi", 1, 0, 0.14, 0.04),
    "K": Decay("K", 1, 0, 0.3, 0.12),
    "pipi0": Decay("pi", 1, 1, 0.77, 0.14),
    "pi2pi0": Decay("pi", 1, 2, 1.15, 0.2),
    "3pi": Decay("pi", 3, 0, 1.15, 0.2),
    "3pipi0": Decay("pi", 3, 1, 1.35, 0.18),
}
SIMULATED_RATIOS = dict(zip(DECAYS, (0.050, 0.170, 0.180, 0.115, 0.008, 0.245, 0.090, 0.096, 0.046), strict=True))
TRUE_RATIOS = dict(zip(DECAYS, (0.050, 0.178, 0.174, 0.108, 0.007, 0.255, 0.093, 0.090, 0.045), strict=True))

Taus = dict[str, Array]  # by branch, two consecutive values an event


def tau_pairs(rng: np.random.Generator, events: int, ratios: Mapping[str, float]) -> Taus:
    modes = rng.choice(len(DECAYS), 2 * events, p=[ratios[name] for name in DECAYS])
    visible = np.array([decay.tracks + decay.neutral_pions for decay in DECAYS.values()])[modes]
    return _detected(rng, modes, BEAM_ENERGY * rng.beta(1.3, 0.8 + visible))


def lepton_pairs(rng: np.random.Generator, events: int, lepton: str) -> Taus:
    """Bhabha or dimuon events in which radiation took enough energy to pass for taus."""
    return _detected(rng, np.full(2 * events, list(DECAYS).index(lepton)), BEAM_ENERGY * rng.beta(8, 1, 2 * events))


def generator_weights(rng: np.random.Generator, events: int) -> Array:
    """A few are negative, as at next-to-leading order."""
    return (rng.gamma(30, 1 / 30, events) * np.where(rng.random(events) < 0.02, -1, 1)).astype(np.float32)


def _detected(rng: np.random.Generator, modes: Array, momentum: Array) -> Taus:
    lead, tracks, pions, mass, width = (np.array(column)[modes] for column in zip(*DECAYS.values(), strict=True))
    size, is_electron, is_muon = len(modes), lead == "e", lead == "mu"
    # 1 + cos^2 is three parts of a flat distribution to one of cos^2.
    flat = rng.uniform(-1, 1, size // 2)
    axis = np.where(rng.random(size // 2) < 0.75, flat, np.cbrt(flat))
    deposit = np.select(
        [is_electron, is_muon], [rng.normal(0.98, 0.07, size), rng.gamma(2, 0.025, size)], rng.beta(2.2, 4, size)
    )
    columns = {
        "nTrk": (rng.binomial(tracks, 0.98) + 2 * rng.binomial(pions, 0.01)).astype(np.int32),
        "nPi0": (rng.binomial(pions, 0.86) + (rng.random(size) < np.where(is_electron | is_muon, 0.01, 0.05))).astype(
            np.int32
        ),
        "muHits": rng.binomial(4, np.select([is_muon, is_electron], [0.88, 0.002], 0.05)).astype(np.uint8),
        "eop": deposit,
        "dedx": rng.normal(np.where(lead == "K", -2.9, 0.0)),
        "p": momentum * rng.normal(1, 0.02, size),
        "mass": np.abs(rng.normal(mass, width)),
        "cosTheta": np.tanh(np.arctanh(0.999 * np.outer(axis, [1, -1]).ravel()) + rng.normal(0, 0.02, size)),
        "trueMode": modes.astype(np.int32),
    }
    return {name: values.astype(np.float32) if values.dtype.kind == "f" else values for name, values in columns.items()}


def as_events(taus: Taus, counts: Array | int = 2, **per_event: Array) -> dict[str, Any]:
    """The branches of a tree: the collection Tau, and any with one value an event."""
    import awkward as ak

    counts = np.full(len(taus["p"]) // counts, counts) if isinstance(counts, int) else counts
    return {"Tau": ak.unflatten(ak.zip(taus), counts), **per_event}


def write_tree(path: Path, baskets: Iterable[dict[str, Any]], **options: Any) -> None:
    import awkward as ak
    import uproot

    with path.open("w+b") as stream, uproot.recreate(stream, **options) as file:
        tree = None
        for branches in baskets:
            if tree is None:
                tree = file.mktree("Events", {name: ak.Array(array).type.content for name, array in branches.items()})
            tree.extend(branches)
