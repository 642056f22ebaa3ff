"""Events with two taus whose truth is known, and the many ways to say how many a skim was made from."""

import awkward as ak
import hist
import numpy as np

from support import part, write

MODES = "abc"
SIMULATED = (0.2, 0.3, 0.5)
BASE = {
    "mc": {"files": "mc.root", "tree": "t"},
    "data": {"files": "data.root", "tree": "t"},
    "modes": {name: {"truth": f"mode == {j}"} for j, name in enumerate(MODES)},
    "selections": {name: f"seen == {j}" for j, name in enumerate(MODES)},
    "normalisation": {"decays": 8000},
}


def events(seed, size, ratios=SIMULATED, efficiency=0.6, forced=None):
    """`seen` is the true mode of a tau that is found, and else -1."""
    rng = np.random.default_rng(seed)
    mode = rng.choice(len(ratios), (size, 2), p=ratios)
    if forced is not None:
        mode[np.arange(size), rng.integers(0, 2, size)] = forced
    x = rng.random(size)
    is_found = rng.random((size, 2)) < efficiency + (1 - efficiency) * (x[:, None] - 0.5)
    return {
        "mode": mode,
        "seen": np.where(is_found, mode, -1),
        "x": x,
        "coin": rng.random(size),
        "w": rng.uniform(0.5, 1.5, size),
    }


def skim(sample):
    return part(sample, (sample["seen"] >= 0).any(axis=1))


def as_lists(sample):
    return {name: ak.from_regular(values) if values.ndim == 2 else values for name, values in sample.items()}


def decays(sample):
    return np.bincount(sample["mode"].ravel(), minlength=len(MODES))


def write_whole(path, sample):
    write(path, as_lists(sample), name="t", basket=10**6)


def write_skim(path, sample):
    """The skim, beside all that `FORMS` name. The totals are unweighted."""
    by_mode = hist.Hist(hist.axis.Regular(3, 0, 3), storage=hist.storage.Weight()).fill(sample["mode"].ravel())
    cutflow = hist.Hist(hist.axis.Regular(1, 0, 1), storage=hist.storage.Weight()).fill(sample["x"])
    runs = {f"n_{name}": np.array([100.0, total - 100.0]) for name, total in zip(MODES, decays(sample), strict=True)}
    runs["n_events"] = np.array([100.0, len(sample["x"]) - 100.0])
    truth = as_lists(sample) | {f"n_{name}": (sample["mode"] == j).sum(axis=1) for j, name in enumerate(MODES)}
    others = {"by_mode": by_mode, "cutflow": cutflow, "runs": runs, "truth": truth}
    write(path, as_lists(skim(sample)), name="t", basket=10**6, others=others)


FORMS = {
    "histogram": lambda j: {"histogram": "by_mode", "bin": j + 1},
    "runs": lambda j: {"expression": f"n_{MODES[j]}", "tree": "runs"},
    "runs, uncut": lambda j: {"expression": f"n_{MODES[j]}", "tree": "runs", "cut": 1},
    "truth tree": lambda j: {"expression": f"mode == {j}", "tree": "truth"},
    "truth tree, uncut": lambda j: {"expression": f"mode == {j}", "tree": "truth", "cut": 1},
    "truth tree's counts": lambda j: {"expression": f"n_{MODES[j]}", "tree": "truth"},
    "own tree": lambda j: {"expression": f"mode == {j}"},
}


def modes_with(generated):
    """The modes, each with the `generated` that a function gives for its number."""
    return {name: {"truth": f"mode == {j}", "generated": generated(j)} for j, name in enumerate(MODES)}
