"""Events of two taus, and the branches that hold them in each layout."""

import zlib

import awkward as ak
import numpy as np

MODES = ("e", "mu", "pi")
OTHER_DECAY = 3  # the true code of a decay that no mode takes
CONTROL = 3  # the class that is mostly background
NO_CLASS = 4
FORCED_MODE = 1
STRETCH = 1.05
SKIM_MOMENTUM = 0.8  # below every cut on the momentum, also a varied one

MC_RATIOS = np.array([0.3, 0.3, 0.4])
DATA_RATIOS = np.array([0.2, 0.38, 0.42])
OTHER_DECAYS_SHARE = 0.25
CLASS_PROBABILITIES = np.array(  # (true codes, classes)
    [
        [0.74, 0.05, 0.08, 0.04, 0.09],
        [0.06, 0.70, 0.10, 0.05, 0.09],
        [0.05, 0.08, 0.72, 0.06, 0.09],
        [0.03, 0.03, 0.04, 0.03, 0.87],
    ]
)
BACKGROUND_CLASS_PROBABILITIES = np.array([0.1, 0.1, 0.2, 0.5, 0.1])
EVENTS = {"mc": 3000, "data": 2000, "second": 1200, "qq": 600}
DATA_FAKES = 150
TAU_COLUMNS = ("mode", "seen", "p", "good")


def true_ratios(options, kind):
    """Return the ratios of the three modes and of the other decays, in the data or in the MC."""
    ratios = DATA_RATIOS if kind == "data" else MC_RATIOS
    share = OTHER_DECAYS_SHARE if options.other_decays else 0.0
    return np.append(ratios * (1 - share), share)


def simulate(options, sample):
    """Return all events of a sample, as arrays of shape (events, 2) for the taus and (events,) for the rest.

    The sample's name starts with a key of `EVENTS`. What follows an underscore only makes the events different ones.
    """
    kind = sample.partition("_")[0]
    rng = np.random.default_rng([options.seed, zlib.crc32(sample.encode())])
    fakes = {"qq": EVENTS["qq"], "data": DATA_FAKES if options.backgrounds else 0}.get(kind, 0)
    size = EVENTS[kind] + (fakes if kind == "data" else 0)

    mode = rng.choice(4, size=(size, 2), p=true_ratios(options, kind))
    if kind == "second" and options.mc == "forced":
        mode[:, 0] = FORCED_MODE
    probabilities = CLASS_PROBABILITIES[mode]
    probabilities[:fakes] = BACKGROUND_CLASS_PROBABILITIES
    seen = (rng.random((size, 2, 1)) > probabilities.cumsum(axis=2)[..., :-1]).sum(axis=2)
    if options.other_decays == "unselected" and kind != "qq":
        is_other = mode == OTHER_DECAY
        is_other[:fakes] = False
        seen[is_other] = NO_CLASS

    stretch = STRETCH if kind in options.stretched else 1.0
    events = {"mode": mode, "seen": seen, "p": stretch * rng.gamma(3, 1, (size, 2))}
    events["good"] = rng.random((size, 2)) < 0.85
    events |= {"event": np.arange(size), "x": rng.random(size), "y": rng.random(size)}
    events["w"] = _weights(options, rng, size)
    return events


def _weights(options, rng, size):
    positive = rng.uniform(0.5, 1.5, size)
    signs = np.where(rng.random(size) < 0.05, -1.0, 1.0)
    return {"": np.ones(size), "positive": positive, "signed": positive * signs}[options.weights]


def take(events, rows):
    """Return some of the events."""
    return {name: values[rows] for name, values in events.items()}


def skim(events):
    """Return the events that have a tau which could be preselected."""
    return take(events, (events["good"] & (events["p"] > SKIM_MOMENTUM)).any(axis=1))


def counted_modes(events, layout):
    """Return the true codes of the decays that N_j counts, with shape (events, 1 or 2)."""
    return events["mode"][:, :1] if layout == "one candidate" else events["mode"]


def branches(events, layout):
    """Return the branches of a tree that holds the events in this layout."""
    taus = {name: events[name] for name in TAU_COLUMNS}
    shared = {name: values for name, values in events.items() if name not in TAU_COLUMNS}
    if layout.startswith("rows"):
        shared = {name: values.repeat(2) for name, values in shared.items()}
    if layout == "collections":
        return shared | _collections(events)
    for name, values in taus.items():
        shared |= _tau_branches(name, values, layout)
    return shared


def _tau_branches(name, values, layout):
    if layout == "lists":
        return {name: ak.unflatten(values.ravel(), np.full(len(values), 2))}
    if layout == "sides":
        return {f"{name}0": values[:, 0].copy(), f"{name}1": values[:, 1].copy()}
    if layout == "rows":
        return {name: values.ravel()}
    if layout == "rows with tags":
        return {name: values.ravel(), f"tag_{name}": values[:, ::-1].ravel()}
    return {name: values[:, 0].copy(), f"tag_{name}": values[:, 1].copy()}


def _collections(events):
    """Return a list of the good candidates, with indices into a list of the decays that have a mode."""
    has_mode = events["mode"] != OTHER_DECAY
    index = np.where(has_mode, has_mode.cumsum(axis=1) - 1, -1)
    candidates = {"index": index} | {name: events[name] for name in ("seen", "p", "good")}
    good = events["good"][:, ::-1]  # the two lists are in opposite orders
    lists = {name: ak.unflatten(values[:, ::-1][good], good.sum(axis=1)) for name, values in candidates.items()}
    return lists | {"true_mode": ak.unflatten(events["mode"][has_mode], has_mode.sum(axis=1))}
