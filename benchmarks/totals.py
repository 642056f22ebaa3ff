"""How a trial's MC gives N_j, the number of generated decays of each mode, where its candidates cannot."""

import numpy as np

import choices as kinds
from nature import laid_out

# The branches of an event that a weight or a correction may need.
WEIGHT_BRANCHES = ("w", "lot", "vertices")


def truth_tree(choices, mc):
    """Return the branches of the tree of all generated events, or None if the analysis has none."""
    for_weights = {name: mc[name] for name in WEIGHT_BRANCHES if name in mc}
    if choices.skim == "tree":
        return {"first": mc["mode"][:, 0], "second": mc["mode"][:, 1]} | for_weights
    if choices.skim == kinds.TREE_OF_ROWS:
        tree_layout = "one candidate" if choices.layout == "one candidate" else "rows"
        return laid_out({"mode": mc["mode"]} | for_weights, tree_layout)
    return None


def has_histogram(choices, production):
    """Tell whether a production's files hold a histogram of its generated decays by mode."""
    if choices.skim == kinds.HISTOGRAM_AND_NUMBER:
        return production == "generic"
    return choices.skim == kinds.HISTOGRAM


def inherited_totals(choices, names):
    """Return the `generated` of each mode that has one for all periods and productions."""
    if choices.layout == kinds.COLLECTION:
        return {name: {"expression": f"mode == {j}"} for j, name in enumerate(names)}
    if choices.skim in (kinds.HISTOGRAM, kinds.HISTOGRAM_AND_NUMBER):
        return {name: {"histogram": "decays", "bin": j + 1} for j, name in enumerate(names)}
    if choices.skim == kinds.TREE_OF_ROWS:
        return {name: {"expression": f"mode == {j}", "tree": "generated"} for j, name in enumerate(names)}
    return {}


def production_totals(choices, names, production, modes, weights):
    """Return the `generated` that one production gives for itself, by mode.

    Args:
        choices: The kind of analysis.
        names: The names of the modes.
        production: Either "generic", or "signal" for the one in which a tau is forced to decay to m1.
        modes: The modes of its generated taus, of shape (events, 2).
        weights: The weights of its generated events, of shape (events,).
    """
    if choices.skim == "tree":
        return {
            name: {"expression": f"(first == {j}) + (second == {j})", "tree": "generated"}
            for j, name in enumerate(names)
        }
    if choices.slip == kinds.COUNT_FOR_WEIGHTS:
        weights = np.ones_like(weights)
    if production == "signal" and choices.skim in ("numbers", kinds.HISTOGRAM_AND_NUMBER):
        return {"m1": _as_typed(weights.sum())}
    if choices.skim == "numbers":
        divisor = 2 if choices.slip == kinds.EVENTS_FOR_DECAYS else 1
        return {name: _as_typed((modes == j).sum(axis=1) @ weights / divisor) for j, name in enumerate(names)}
    return {}


def _as_typed(number):
    """Return a number with the six digits that a user would copy into a config."""
    return float(f"{number:.6g}")
