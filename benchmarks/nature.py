"""The truth behind the trials: tau pairs through a detector, generated event by event. It knows nothing of taubr."""

from dataclasses import dataclass
from itertools import pairwise

import awkward as ak
import numpy as np

NOTHING = 9  # what a tau is seen as when it is not identified
FAKE_CLASSES = np.array([0.45, 0.3])  # how often a fake is seen as the first two modes
PILE_UP_SURVIVAL = np.array([1, 0.9, 0.7, 0.4])  # by the number of further vertices, a factor on the trigger
_COMPARISONS = {"==": np.equal, "<": np.less, "<=": np.less_equal, ">": np.greater}


@dataclass(frozen=True)
class Detector:
    """A tau of mode j is identified as i with the chance confusion[j, i], times a factor that may depend on it."""

    confusion: np.ndarray
    acceptance: np.ndarray  # for each mode, the scale of its momentum
    trigger: float = 0.85
    identification: object = None  # a function of (seen, p), for where the data differ from the MC
    momentum_scale: float = 1

    @classmethod
    def draw(cls, rng, modes, isolated):
        """With `isolated`, the last mode is never taken for another."""
        confusion = np.diag(rng.uniform(0.55, 0.75, modes)) + rng.uniform(0, 0.12 / modes, (modes, modes))
        confusion[-1, :-1] *= not isolated
        return cls(confusion, rng.uniform(3, 9, modes))

    def record(self, rng, events, ratios, first=None):
        """Arrays of shape (events, 2) for the taus, and (events,) for the event. `first` forces one tau's mode."""
        mode = rng.choice(len(ratios), (events, 2), p=ratios)
        if first is not None:
            mode[np.arange(events), rng.integers(0, 2, events)] = first
        p = self.momentum_scale * rng.exponential(self.acceptance[mode])
        luck = rng.random((events, 2))
        seen = (luck[..., None] >= self.confusion.cumsum(axis=1)[mode]).sum(axis=-1)
        is_lost = seen == len(ratios)
        if self.identification:
            is_lost |= rng.random((events, 2)) > self.identification(seen, p)
        return {
            "mode": mode,
            "seen": np.where(is_lost, NOTHING, seen),
            "p": p,
            "fired": rng.random(events) < self.trigger,
        }

    def fakes(self, rng, events, rate=1, momentum_scale=1):
        """Background events, which look like the first two modes and often have a low momentum.

        `rate` is a factor on how often they are identified, up to the point where all are.
        """
        chances = FAKE_CLASSES * min(rate, 1 / FAKE_CLASSES.sum())
        seen = rng.choice([0, 1, NOTHING], (events, 2), p=[*chances, max(1 - chances.sum(), 0)])
        return {
            "mode": seen * 0 - 1,
            "seen": seen,
            "p": momentum_scale * rng.exponential(1.5, (events, 2)),
            "fired": np.ones(events, bool),
        }


def with_pile_up(rng, sample, shares=None):
    """Return the events with further vertices, which spoil the trigger. By default each number is equally likely."""
    vertices = rng.choice(len(PILE_UP_SURVIVAL), len(sample["p"]), p=shares)
    survives = rng.random(len(vertices)) < PILE_UP_SURVIVAL[vertices]
    return sample | {"vertices": vertices, "fired": sample["fired"] & survives}


def generator_weights(rng, events, kind):
    signed = rng.normal(1, 0.25, events) * rng.choice([1, -1], events, p=[0.94, 0.06])
    return {"none": np.ones(events), "signed": signed, "large": 312.7 * signed, "small": rng.gamma(9, 0.003, events)}[
        kind
    ]


def joined(*samples):
    return {name: np.concatenate([sample[name] for sample in samples]) for name in samples[0]}


def kept(sample, mask):
    return {name: values[mask] for name, values in sample.items()}


def laid_out(sample, layout):
    """The branches of a tree."""
    of_taus = {name: values for name, values in sample.items() if values.ndim == 2}
    of_events = {name: values for name, values in sample.items() if values.ndim == 1}
    if layout == "sides":
        return of_events | {f"{name}{side}": values[:, side] for name, values in of_taus.items() for side in (0, 1)}
    if layout == "lists":
        return of_events | {name: ak.from_regular(values) for name, values in of_taus.items()}
    rows = {
        name: np.repeat(values, 2) for name, values in (of_events | {"event": np.arange(len(sample["mode"]))}).items()
    }
    rows |= {name: values.ravel() for name, values in of_taus.items()}
    if layout == "one candidate":
        rows |= {f"tag_{name}": values[:, ::-1].ravel() for name, values in of_taus.items()}
    return rows


def as_collections(sample, listed_modes):
    """Return the branches of a tree as in NanoAOD, in which the decays of the other modes leave no trace.

    The generated taus are the decays of the first `listed_modes` modes, and the candidates are the taus that are seen
    as one of those. `match` is a candidate's index among the generated taus, and `n_seen0` and `n_seen1` count an
    event's candidates of the first two classes.
    """
    is_listed = sample["mode"] < listed_modes
    is_candidate = sample["seen"] < listed_modes

    def collection(values, is_kept):
        return ak.unflatten(values[is_kept], is_kept.sum(axis=1))

    return sample | {
        "mode": collection(sample["mode"], is_listed),
        "seen": collection(sample["seen"], is_candidate),
        "p": collection(sample["p"], is_candidate),
        "match": collection(is_listed.cumsum(axis=1) - 1, is_candidate),
        "n_seen0": (sample["seen"] == 0).sum(axis=1),
        "n_seen1": (sample["seen"] == 1).sum(axis=1),
    }


def passing(selection, columns):
    """How many pass comparisons that `and` and `or` join, such as `seen == 1 and 2 <= p < 5`; or each bin."""
    if isinstance(selection, dict):
        bins = (f"{selection['cut']} and {a} <= {selection['of']} < {b}" for a, b in pairwise(selection["bins"]))
        return np.array([passing(text, columns) for text in bins])

    def passes(comparison):
        parts = [columns.get(word, word) for word in comparison.split()]
        values = [float(part) if isinstance(part, str) else part for part in parts[::2]]
        return np.all(
            [_COMPARISONS[sign](a, b) for sign, a, b in zip(parts[1::2], values, values[1:], strict=False)], axis=0
        )

    return int(
        np.any(
            [np.all(list(map(passes, part.split(" and "))), axis=0) for part in selection.split(" or ")], axis=0
        ).sum()
    )
