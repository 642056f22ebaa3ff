"""Guessing an analysis from the MC's branches: its truth, and cuts that tell the truth's values apart."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from taubr.expressions.columns import Array, Column

TRUTH = re.compile(r"true|truth|mcmode|genpartflav|decay|mode|pdg", re.IGNORECASE)
_MOST_VALUES, _MOST_MODES, _LEAST_SHARE = 60, 8, 0.02
_MOST_LEAVES, _LEAST_GAIN, _CANDIDATES = 14, 0.004, 30_000
Cut = tuple[str, str, float]  # a branch, < or >=, and a number


def shares_of(column: Column) -> dict[int, float]:
    """Of each value, the commonest first. Empty unless there are just a few, and all are whole numbers."""
    values = column.widened[np.isfinite(column.widened)]
    codes, counts = np.unique(values, return_counts=True)
    if not 2 <= len(codes) <= min(_MOST_VALUES, len(values) / 5) or (codes % 1).any():
        return {}
    return {int(codes[k]): float(counts[k] / len(column.data)) for k in np.argsort(-counts, kind="stable")}


def truth_branches(only_in_mc: Mapping[str, Column]) -> list[str]:
    """The likeliest first: by its name, and then by how evenly it divides the candidates."""
    spread = {name: -sum(p * math.log(p) for p in shares_of(column).values()) for name, column in only_in_mc.items()}
    found = [name for name in spread if spread[name] and not re.search(r"weight|wgt", name, re.IGNORECASE)]
    return sorted(found, key=lambda name: (not TRUTH.search(name), "tau" not in name.lower(), -spread[name]))


@dataclass(frozen=True)
class _Leaf:
    cuts: tuple[Cut, ...]
    members: Array


def selections_for(truth: Column, observed: Mapping[str, Column]) -> dict[int, list[tuple[Cut, ...]]]:
    """For each common value that can be told from the others, the leaves of a small decision tree that it dominates."""
    codes = [code for code, share in shares_of(truth).items() if share >= _LEAST_SHARE][:_MOST_MODES]
    features = {
        name: values[:_CANDIDATES]
        for name, column in observed.items()
        if (values := _beside(truth, column)) is not None
    }
    weights = (truth.widened[:_CANDIDATES, None] == codes) / np.sqrt([shares_of(truth)[code] for code in codes])
    weights /= weights.sum() or 1
    root = _Leaf((), np.arange(len(weights)))
    splits: dict[tuple[Cut, ...], tuple[_Leaf, float, str, float]] = {(): (root, *_best_cut(root, features, weights))}
    while len(splits) < _MOST_LEAVES:
        leaf, gain, name, threshold = max(splits.values(), key=lambda split: split[1])
        if gain < _LEAST_GAIN:
            break
        del splits[leaf.cuts]
        for sign, passes in (("<", np.less), (">=", np.greater_equal)):
            cuts = (*(cut for cut in leaf.cuts if cut[:2] != (name, sign)), (name, sign, threshold))
            part = _Leaf(cuts, leaf.members[passes(features[name][leaf.members], threshold)])
            splits[cuts] = part, *_best_cut(part, features, weights)
    found: dict[int, list[tuple[Cut, ...]]] = {}
    for leaf, *_ in splits.values() if codes else ():
        found.setdefault(codes[int(np.argmax(weights[leaf.members].sum(axis=0)))], []).append(leaf.cuts)
    return dict(sorted(found.items()))


def _beside(truth: Column, column: Column) -> Array | None:
    """Its value for each of the truth's candidates; None if it runs over another collection."""
    if column.layout is None:
        return column.widened if truth.layout is None else truth.layout.spread(column.widened)
    return column.widened if truth.layout and np.array_equal(truth.layout.counts, column.layout.counts) else None


def _best_cut(leaf: _Leaf, features: Mapping[str, Array], weights: Array) -> tuple[float, str, float]:
    """By the fall in Gini's impurity, among round numbers."""

    def purity(sums: Array) -> Array:
        return np.asarray(np.square(sums).sum(axis=-1) / np.maximum(sums.sum(axis=-1), 1e-300))

    best, own = (0.0, "", 0.0), weights[leaf.members]
    for name, every in features.items():
        values = every[leaf.members]
        if len(values) >= 200 and np.isfinite(values).all():
            quantiles = np.quantile(values[::7], np.linspace(0.02, 0.98, 25), method="higher")
            edges = np.unique([float(f"{edge:.3g}") if edge % 1 else edge for edge in quantiles])
            places = np.searchsorted(edges, values, side="right")
            below = np.cumsum([np.bincount(places, part, len(edges) + 1) for part in own.T], axis=1).T
            gains = purity(below[:-1]) + purity(below[-1] - below[:-1]) - purity(below[-1])
            best = max(best, (float(gains.max()), name, float(edges[np.argmax(gains)])), key=lambda cut: cut[0])
    return best
