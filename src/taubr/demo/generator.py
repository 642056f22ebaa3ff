"""A seeded toy of e+e- -> tau+tau- at the Z pole: decays by their topology, through a parametric detector.

The numbers here are made up to look plausible, and describe no real detector. The docs and the tests quote results
from these events, so the order in which random numbers are drawn must be kept.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from taubr.expressions.columns import Array

BEAM_ENERGY = 45.6  # GeV, half the mass of the Z

_NEGATIVE_WEIGHT_SHARE = 0.02
_TRACK_EFFICIENCY = 0.98
_CONVERSION_PROBABILITY = 0.01  # for a pi0 to add two tracks
_PI0_EFFICIENCY = 0.86
_MUON_CHAMBER_LAYERS = 4
_MOMENTUM_RESOLUTION = 0.02  # relative
_PSEUDORAPIDITY_RESOLUTION = 0.02


class Decay(NamedTuple):
    """What a decay mode leaves in the detector.

    Attributes:
        lead: The leading track's particle: "e", "mu", "pi" or "K".
        tracks: The number of charged particles.
        neutral_pions: The number of pi0s.
        mass: The mean of the visible mass, in GeV.
        width: Its standard deviation, in GeV.
    """

    lead: str
    tracks: int
    neutral_pions: int
    mass: float
    width: float


# A decay's position here is its code in the branch Tau_trueMode.
DECAYS = {
    "other": Decay(lead="pi", tracks=1, neutral_pions=3, mass=1.35, width=0.2),
    "e": Decay(lead="e", tracks=1, neutral_pions=0, mass=0.0, width=0.03),
    "mu": Decay(lead="mu", tracks=1, neutral_pions=0, mass=0.11, width=0.03),
    "pi": Decay(lead="pi", tracks=1, neutral_pions=0, mass=0.14, width=0.04),
    "K": Decay(lead="K", tracks=1, neutral_pions=0, mass=0.3, width=0.12),
    "pipi0": Decay(lead="pi", tracks=1, neutral_pions=1, mass=0.77, width=0.14),
    "pi2pi0": Decay(lead="pi", tracks=1, neutral_pions=2, mass=1.15, width=0.2),
    "3pi": Decay(lead="pi", tracks=3, neutral_pions=0, mass=1.15, width=0.2),
    "3pipi0": Decay(lead="pi", tracks=3, neutral_pions=1, mass=1.35, width=0.18),
}

# The branching ratios in the MC and in the data. They differ, so that an analysis has something to find.
SIMULATED_RATIOS = dict(zip(DECAYS, (0.050, 0.170, 0.180, 0.115, 0.008, 0.245, 0.090, 0.096, 0.046), strict=True))
TRUE_RATIOS = dict(zip(DECAYS, (0.050, 0.178, 0.174, 0.108, 0.007, 0.255, 0.093, 0.090, 0.045), strict=True))

# The candidates' values by branch, each of shape (2 * events,), with an event's two candidates next to each other.
Taus = dict[str, Array]


def tau_pairs(rng: np.random.Generator, events: int, ratios: Mapping[str, float]) -> Taus:
    """Return events in which two taus decay independently, with these branching ratios for the keys of `DECAYS`."""
    probabilities = [ratios[name] for name in DECAYS]
    modes = rng.choice(len(DECAYS), size=2 * events, p=probabilities)
    # The more particles share a tau's energy, the less the leading track has.
    particles_by_mode = np.array([decay.tracks + decay.neutral_pions for decay in DECAYS.values()])
    momentum = BEAM_ENERGY * rng.beta(1.3, 0.8 + particles_by_mode[modes])
    return _simulate_detector(rng, modes, momentum)


def lepton_pairs(rng: np.random.Generator, events: int, lepton: str) -> Taus:
    """Return Bhabha ("e") or dimuon ("mu") events, in which radiation took enough energy for them to pass for taus."""
    modes = np.full(2 * events, list(DECAYS).index(lepton))
    momentum = BEAM_ENERGY * rng.beta(8, 1, size=2 * events)
    return _simulate_detector(rng, modes, momentum)


def generator_weights(rng: np.random.Generator, events: int) -> Array:
    """Return weights of a size near 1, shape (events,). A few are negative, as at next-to-leading order."""
    magnitudes = rng.gamma(shape=30, scale=1 / 30, size=events)
    signs = np.where(rng.random(events) < _NEGATIVE_WEIGHT_SHARE, -1, 1)
    return (magnitudes * signs).astype(np.float32)


def _simulate_detector(rng: np.random.Generator, modes: Array, momentum: Array) -> Taus:
    """Return what the detector measures of each candidate, and its true mode.

    Args:
        rng: The random numbers.
        modes: Each candidate's position in `DECAYS`, shape (2 * events,).
        momentum: The true momentum of its leading track in GeV, shape (2 * events,).
    """
    candidates = len(modes)
    decays = DECAYS.values()
    lead = np.array([decay.lead for decay in decays])[modes]
    true_tracks = np.array([decay.tracks for decay in decays])[modes]
    true_pi0s = np.array([decay.neutral_pions for decay in decays])[modes]
    mean_mass = np.array([decay.mass for decay in decays])[modes]
    mass_width = np.array([decay.width for decay in decays])[modes]
    is_electron = lead == "e"
    is_muon = lead == "mu"

    true_cos_theta = _draw_directions(rng, events=candidates // 2)

    # E/p: an electron leaves all its energy in the calorimeter, a muon hardly any, and a hadron some.
    electron_eop = rng.normal(0.98, 0.07, candidates)
    muon_eop = rng.gamma(2, 0.025, candidates)
    hadron_eop = rng.beta(2.2, 4, candidates)
    eop = np.select([is_electron, is_muon], [electron_eop, muon_eop], default=hadron_eop)

    seen_tracks = rng.binomial(true_tracks, _TRACK_EFFICIENCY)
    conversion_tracks = 2 * rng.binomial(true_pi0s, _CONVERSION_PROBABILITY)

    seen_pi0s = rng.binomial(true_pi0s, _PI0_EFFICIENCY)
    fake_pi0_probability = np.where(is_electron | is_muon, 0.01, 0.05)
    has_fake_pi0 = rng.random(candidates) < fake_pi0_probability

    hit_probability = np.select([is_muon, is_electron], [0.88, 0.002], default=0.05)
    muon_hits = rng.binomial(_MUON_CHAMBER_LAYERS, hit_probability)

    dedx = rng.normal(np.where(lead == "K", -2.9, 0.0))  # in sigmas from a pion's
    measured_momentum = momentum * rng.normal(1, _MOMENTUM_RESOLUTION, candidates)
    mass = np.abs(rng.normal(mean_mass, mass_width))

    # Smearing the pseudorapidity keeps the cosine within (-1, 1). The factor keeps it finite along the beam.
    pseudorapidity = np.arctanh(0.999 * true_cos_theta) + rng.normal(0, _PSEUDORAPIDITY_RESOLUTION, candidates)

    return {
        "nTrk": (seen_tracks + conversion_tracks).astype(np.int32),
        "nPi0": (seen_pi0s + has_fake_pi0).astype(np.int32),
        "muHits": muon_hits.astype(np.uint8),
        "eop": eop.astype(np.float32),
        "dedx": dedx.astype(np.float32),
        "p": measured_momentum.astype(np.float32),
        "mass": mass.astype(np.float32),
        "cosTheta": np.tanh(pseudorapidity).astype(np.float32),
        "trueMode": modes.astype(np.int32),
    }


def _draw_directions(rng: np.random.Generator, events: int) -> Array:
    """Return cos(theta) of back-to-back pairs, distributed as 1 + cos^2, shape (2 * events,)."""
    # 1 + cos^2 is three parts of a flat distribution to one of cos^2, which is that of a flat number's cube root.
    uniform = rng.uniform(-1, 1, events)
    is_flat = rng.random(events) < 0.75
    cos_theta = np.where(is_flat, uniform, np.cbrt(uniform))
    return np.outer(cos_theta, [1, -1]).ravel()


def as_events(taus: Taus, counts: Array | int = 2, **per_event: Array) -> dict[str, Any]:
    """Return the branches of a tree, for `write_tree`.

    Args:
        taus: The candidates, which become the collection Tau.
        counts: The number of candidates in each event, shape (events,), or one number for all events.
        per_event: Further branches, each of shape (events,).
    """
    import awkward as ak

    if isinstance(counts, int):
        events = len(taus["p"]) // counts
        counts = np.full(events, counts)
    collection = ak.unflatten(ak.zip(taus), counts)
    return {"Tau": collection, **per_event}


def write_tree(path: Path, baskets: Iterable[dict[str, Any]], **options: Any) -> None:
    """Write a ROOT file with the TTree "Events".

    Args:
        path: The file, which is replaced if it exists.
        baskets: Batches of events, as `as_events` gives them. Each becomes one basket of every branch.
        options: Passed to `uproot.recreate`, such as `compression`.
    """
    import awkward as ak
    import uproot

    with path.open("w+b") as stream, uproot.recreate(stream, **options) as root_file:
        tree = None
        for branches in baskets:
            if tree is None:
                branch_types = {name: ak.Array(values).type.content for name, values in branches.items()}
                tree = root_file.mktree("Events", branch_types)
            tree.extend(branches)
