"""Guessing an analysis from the MC's branches: which is the truth, and which cuts tell its values apart.

The cuts are the leaves of a small decision tree. All the constants here are judgements, meant to give a config that is
quick to make and short enough to read. They bear on nothing but this first guess.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from taubr.expressions.columns import Array, Column

TRUTH_NAME = re.compile(r"true|truth|mcmode|genpartflav|decay|mode|pdg", re.IGNORECASE)
_WEIGHT_NAME = re.compile(r"weight|wgt", re.IGNORECASE)

# A branch can be the truth if it has at most this many values, which occur at least this often on average.
_MAX_TRUTH_VALUES = 60
_MIN_CANDIDATES_PER_VALUE = 5

# The commonest values become modes, if they have this share of the candidates.
_MAX_MODES = 8
_MIN_MODE_SHARE = 0.02

_TRAINING_CANDIDATES = 30_000
_MAX_LEAVES = 14
_MIN_CANDIDATES_TO_SPLIT = 200
_MIN_GAIN = 0.004  # the fall in impurity that is worth a cut, where all candidates together weigh 1

# The thresholds that are tried are these quantiles of a branch, estimated from every seventh candidate.
_THRESHOLD_QUANTILES = np.linspace(0.02, 0.98, 25)
_QUANTILE_STRIDE = 7


class Cut(NamedTuple):
    """The condition `branch sign threshold`, where the sign is "<" or ">="."""

    branch: str
    sign: str
    threshold: float


class _Split(NamedTuple):
    """A way to divide a leaf at a threshold on a branch, with the fall in impurity that it gains."""

    gain: float
    branch: str
    threshold: float


@dataclass(frozen=True)
class _Leaf:
    """A leaf of the decision tree.

    Attributes:
        cuts: The cuts that lead to it.
        candidates: The positions of the candidates that pass them.
        best_split: The best way to divide it further.
    """

    cuts: tuple[Cut, ...]
    candidates: Array
    best_split: _Split


def value_shares(column: Column) -> dict[int, float]:
    """Return the share of the candidates that has each value, the commonest first.

    This is empty for a branch that could not be a truth, which takes just a few values, all whole numbers.
    """
    finite_values = column.widened[np.isfinite(column.widened)]
    codes, counts = np.unique(finite_values, return_counts=True)
    max_values = min(_MAX_TRUTH_VALUES, len(finite_values) / _MIN_CANDIDATES_PER_VALUE)
    has_fractions = (codes % 1).any()
    if has_fractions or not 2 <= len(codes) <= max_values:
        return {}
    shares = counts / len(column.data)
    commonest_first = np.argsort(-counts, kind="stable")
    return {int(codes[k]): float(shares[k]) for k in commonest_first}


def rank_truth_branches(only_in_mc: Mapping[str, Column]) -> list[str]:
    """Return the branches that could be the truth, the likeliest first.

    They are ranked by their names, and then by how evenly they divide the candidates, which their entropy measures.

    Args:
        only_in_mc: The values of the branches that the MC has and the data lack.
    """
    entropies = {}
    for name, column in only_in_mc.items():
        shares = value_shares(column).values()
        if shares and not _WEIGHT_NAME.search(name):
            entropies[name] = -sum(share * math.log(share) for share in shares)
    return sorted(
        entropies, key=lambda name: (not TRUTH_NAME.search(name), "tau" not in name.lower(), -entropies[name])
    )


def guess_selections(truth: Column, observed: Mapping[str, Column]) -> dict[int, list[tuple[Cut, ...]]]:
    """Return a selection for each common value of the truth that cuts can tell from the others.

    Args:
        truth: The values of the truth branch.
        observed: The values of the branches that may be cut on, in the same rows.

    Returns:
        For each value, in ascending order, the cuts of the leaves that it dominates. A candidate is selected if it
        passes all the cuts of one of those leaves.
    """
    shares = value_shares(truth)
    common_codes = [code for code, share in shares.items() if share >= _MIN_MODE_SHARE]
    codes = common_codes[:_MAX_MODES]
    if not codes:
        return {}

    features = {}
    for name, column in observed.items():
        values = _align_with_truth(column, truth)
        if values is not None:
            features[name] = values[:_TRAINING_CANDIDATES]

    # A candidate weighs 1 / sqrt(its mode's share), so that rare modes can win a leaf without swamping common ones.
    is_of_mode = truth.widened[:_TRAINING_CANDIDATES, None] == codes  # (candidates, modes)
    weights = is_of_mode / np.sqrt([shares[code] for code in codes])
    if weights.any():
        weights /= weights.sum()

    selections: dict[int, list[tuple[Cut, ...]]] = {}
    for leaf in _grow_tree(features, weights):
        mode_weights = weights[leaf.candidates].sum(axis=0)
        dominant_code = codes[int(np.argmax(mode_weights))]
        selections.setdefault(dominant_code, []).append(leaf.cuts)
    return dict(sorted(selections.items()))


def _align_with_truth(column: Column, truth: Column) -> Array | None:
    """Return a branch's value for each of the truth's candidates, or None if it runs over another collection."""
    if column.layout is None:
        return column.widened if truth.layout is None else truth.layout.spread(column.widened)
    if truth.layout is not None and np.array_equal(truth.layout.counts, column.layout.counts):
        return column.widened
    return None


def _grow_tree(features: Mapping[str, Array], weights: Array) -> list[_Leaf]:
    """Return the leaves of a decision tree, which is grown by always splitting the leaf that gains most.

    Args:
        features: The values of each branch that may be cut on, shape (candidates,).
        weights: Each candidate's weight in the column of its mode, and 0 in the others, shape (candidates, modes).
    """
    all_candidates = np.arange(len(weights))
    leaves: dict[tuple[Cut, ...], _Leaf] = {}
    leaves[()] = _Leaf((), all_candidates, _find_best_split(all_candidates, features, weights))
    while len(leaves) < _MAX_LEAVES:
        parent = max(leaves.values(), key=lambda leaf: leaf.best_split.gain)
        gain, branch, threshold = parent.best_split
        if gain < _MIN_GAIN:
            break
        del leaves[parent.cuts]
        values = features[branch][parent.candidates]
        for sign, passes in (("<", values < threshold), (">=", values >= threshold)):
            # The new cut is tighter than any earlier one on the same branch in the same direction, and replaces it.
            kept_cuts = [cut for cut in parent.cuts if cut.branch != branch or cut.sign != sign]
            cuts = (*kept_cuts, Cut(branch, sign, threshold))
            candidates = parent.candidates[passes]
            leaves[cuts] = _Leaf(cuts, candidates, _find_best_split(candidates, features, weights))
    return list(leaves.values())


def _find_best_split(candidates: Array, features: Mapping[str, Array], weights: Array) -> _Split:
    """Return the split of these candidates that lowers Gini's impurity most. Its gain is 0 if there is none.

    `features` and `weights` are those of all candidates, as in `_grow_tree`.
    """
    best = _Split(gain=0.0, branch="", threshold=0.0)
    if len(candidates) < _MIN_CANDIDATES_TO_SPLIT:
        return best
    leaf_weights = weights[candidates]
    for branch, all_values in features.items():
        values = all_values[candidates]
        if not np.isfinite(values).all():
            continue
        thresholds = _round_thresholds(values)
        gains = _split_gains(values, leaf_weights, thresholds)
        if gains.max() > best.gain:
            best = _Split(gain=float(gains.max()), branch=branch, threshold=float(thresholds[np.argmax(gains)]))
    return best


def _round_thresholds(values: Array) -> Array:
    """Return the thresholds to try, in ascending order: quantiles, rounded to three digits unless they are whole."""
    quantiles = np.quantile(values[::_QUANTILE_STRIDE], _THRESHOLD_QUANTILES, method="higher")
    rounded = [quantile if quantile % 1 == 0 else float(f"{quantile:.3g}") for quantile in quantiles]
    return np.unique(rounded)


def _split_gains(values: Array, weights: Array, thresholds: Array) -> Array:
    """Return the fall in Gini's impurity from a split at each threshold, shape (thresholds,).

    Args:
        values: One branch's values in a leaf, shape (candidates,).
        weights: The weights of those candidates, shape (candidates, modes).
        thresholds: The thresholds, in ascending order.
    """
    bins = np.searchsorted(thresholds, values, side="right")
    histograms = [np.bincount(bins, mode_weights, minlength=len(thresholds) + 1) for mode_weights in weights.T]
    cumulative = np.cumsum(histograms, axis=1).T  # (thresholds + 1, modes)
    below = cumulative[:-1]
    total = cumulative[-1]
    return np.asarray(_purity(below) + _purity(total - below) - _purity(total))


def _purity(mode_weights: Array) -> Array:
    """Return sum(w^2) / sum(w) over the last axis, which runs over the modes, or 0 for an empty leaf.

    A leaf's weighted Gini impurity is sum(w) less this. A split keeps sum(w), so it gains what the purity rises by.
    """
    total_weights = np.maximum(mode_weights.sum(axis=-1), 1e-300)  # so that 0 / 0 gives 0
    return np.asarray(np.square(mode_weights).sum(axis=-1) / total_weights)
