"""The ways in which a trial's data differ from its MC, and the corrections and systematics that say so.

Each function writes what the analyst knows into the config, and returns what nature does. The two differ by a draw
from the error that the config states.
"""

from itertools import pairwise

import numpy as np

import choices as kinds
from nature import PILE_UP_SURVIVAL

TABLE_EDGES = np.array([0, 2, 4, 8, np.inf])
TABLE_COLUMNS = {"value": "factor", "uncorrelated": "stat", "correlated": "syst"}
HEADROOM = 1.1  # nature can only lower an efficiency, so the data's is first raised by this
REPLICAS = 40
TRACKING_ERROR = 0.015
FAKE_RATE_ERROR = 0.1
MOMENTUM_ERROR = 0.05


def correct_identification(config, rng, choices, folder):
    """Write the scale factors and their errors into the config, and return nature's own as a function of (seen, p)."""
    # A factor on a class that a veto uses would change which events are vetoed, and be another analysis. In a
    # collection, the tag is not the other candidate.
    corrects_tag = choices.event_cut == "tag" and choices.identification == "table"
    corrects_tag = corrects_tag and choices.layout != kinds.COLLECTION
    lowest_class = 0 if corrects_tag else 2
    # By the name of its correction, the share of the tau's momentum that each track has.
    tracks = {"id": 1, "second_id": 0.5} if choices.table_twice else {"id": 1}

    true = rng.uniform(0.88, 1, 4)
    factors = []
    preselection_factors = []
    if choices.identification == "none":
        true = np.ones(4)
    elif choices.identification == "factor":
        true = np.array([0.9, 0.9, 1, 1])
        factors.append("seen == 2 and p < 4 ? 0.9 : 1")
    if choices.slip == kinds.TRIGGER_AS_FACTOR:
        factors.append("0.92")
    elif choices.trigger:
        preselection_factors.append("0.92")
    if choices.identification == "table":
        table = _write_table(folder / "id.csv", rng, true, axis="p", edges=TABLE_EDGES, errors=(0.02, 0.008))
        for name, share in tracks.items():
            axes = {"p": "p" if share == 1 else f"{share} * p"}
            correction = table | {"where": f"{lowest_class} <= seen <= 2", "axes": axes}
            config.setdefault("corrections", {})[name] = correction
            factors.append(name)
            if corrects_tag:
                preselection_factors.append(f"other({name})")
    config["mc"]["scale_factor"] = _product(factors)
    config["mc"]["preselection_scale_factor"] = _product(preselection_factors)
    tracking = _vary_tracking(config, rng, choices)

    def identification(seen, p):
        of_tracks = np.prod([true[np.digitize(share * p, TABLE_EDGES) - 1] for share in tracks.values()], axis=0)
        factor = np.where((lowest_class <= seen) & (seen <= 2), of_tracks, 1)
        return factor * np.where(seen == 2, tracking / HEADROOM, 1)

    return identification


def reweight_pile_up(config, rng, folder):
    """Put a table of pile-up weights into `mc.weight`, and return the data's share of each number of vertices.

    The weights average about 1.2 and not 1, so the result is wrong unless they reach N_j too.
    """
    bins = len(PILE_UP_SURVIVAL)
    true = rng.uniform(0.6, 1.8, bins)
    table = _write_table(folder / "pile_up.csv", rng, true, axis="n", edges=range(bins + 1), errors=(0.1, 0.05))
    config.setdefault("corrections", {})["pile_up"] = table | {"axes": {"n": "vertices"}}
    config["mc"]["weight"] += " * pile_up"
    return true / true.sum()


def vary_fake_rate(config, rng):
    """Give the background's selected counts an error, and return nature's factor on them."""
    config["systematics"]["fake_rate"] = {"relative": FAKE_RATE_ERROR, "samples": "fakes"}
    return rng.normal(1, FAKE_RATE_ERROR)


def vary_momentum_scale(config, rng):
    """Give the momentum scale an error, and return nature's factor on the momenta of both taus."""
    config["systematics"]["momentum"] = {
        "up": {"replace": {"p": f"{1 + MOMENTUM_ERROR} * p"}},
        "down": {"replace": {"p": f"{1 - MOMENTUM_ERROR} * p"}},
    }
    return rng.normal(1, MOMENTUM_ERROR)


def restate_systematics(config, choices):
    """Take away each `up` that has a `down`, and keep the fit from profiling, if the analysis does so."""
    for systematic in config["systematics"].values():
        if choices.down_alone and "down" in systematic:
            del systematic["up"]
        if choices.unprofiled:
            systematic["profile"] = False


def _vary_tracking(config, rng, choices):
    """Give the efficiency of class 2 an error, if the analysis has one, and return nature's factor on it."""
    varied = f"{config['mc']['scale_factor'] or 1} * (seen == 2 ? 1 + {TRACKING_ERROR} * {{}} : 1)"
    if choices.systematic == "two sides":
        sides = {side: {"scale_factor": varied.format(sign)} for side, sign in (("up", 1), ("down", -1))}
        config["systematics"]["tracking"] = sides | {"samples": "mc"}
    elif choices.systematic == "replicas":
        config["define"] |= {f"draw{k}": float(draw) for k, draw in enumerate(rng.normal(size=REPLICAS))}
        replicas = {"count": REPLICAS, "scale_factor": varied.format("draw{}")}
        config["systematics"]["tracking"] = {"replicas": replicas, "samples": "mc"}
    factor = 1 + TRACKING_ERROR * rng.normal()
    return 1 if choices.systematic == "none" else factor


def _write_table(path, rng, true, *, axis, edges, errors):
    """Write factors that are off the true ones by their (uncorrelated, correlated) errors, and return their keys."""
    uncorrelated, correlated = errors
    stated = true + uncorrelated * rng.normal(size=len(true)) + correlated * rng.normal()
    lines = [f"{axis}_min,{axis}_max,factor,stat,syst"]
    for (low, high), factor in zip(pairwise(edges), stated, strict=True):
        lines.append(f"{low},{high},{factor},{uncorrelated},{correlated}")
    path.write_text("\n".join(lines))
    return {"table": str(path)} | TABLE_COLUMNS


def _product(factors):
    """Return the product of these expressions, or None if there are none."""
    if not factors:
        return None
    return " * ".join(f"({factor})" for factor in factors)
