"""The seeded analyses on which two versions of taubr are compared. Each is a folder with a case.json."""

import json
from dataclasses import replace

import numpy as np

from analyses import Analysis
from choices import Choices
from storing import write_analysis

TRIALS = 240
SEARCHES = 12


def write_cases(folder):
    """Writes the cases that the folder does not have yet."""
    makers = {f"trial{seed:03}": (random_analysis, seed) for seed in range(TRIALS)}
    makers |= {f"search{seed:02}": (sparse_search, seed) for seed in range(SEARCHES)}
    for name, (make, seed) in makers.items():
        path = folder / name / "case.json"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            case = make(np.random.default_rng(seed), path.parent)
            path.write_text(json.dumps(case, default=lambda array: array.tolist()))


def random_analysis(rng, folder):
    """An analysis of the trials, with some of the keys and commands that the trials do not draw."""
    choices = replace(Choices.draw(rng), spread_over_files=rng.random() < 0.1)
    analysis = Analysis(rng, choices, folder)
    config = analysis.config
    write_analysis(analysis, config, folder)

    def sometimes(chance):
        return rng.random() < chance

    if sometimes(0.15) and choices.fit != "likelihood":
        config["correlations"] = "none"
    if sometimes(0.2):
        config["blind"] = "a phrase"
    if sometimes(0.3):
        config["derived"] = {"ratio": "m0 / m1", "scaled": "ratio * factor"}
        config["parameters"] = {"factor": {"value": 2, "error": 0.01}}
        config["modes"]["m0"] |= {"reference": {"value": 0.2, "error": 0.01}, "label": "$m_0$"}
    if sometimes(0.3):
        config["preselection"] = {"positive": "p > 0.5", "others": config["preselection"]}
        config["plots"] = {"momentum": "p", "class": {"of": "seen", "bins": [0, 1, 2, 5], "selections": ["s0", "s1"]}}
    if sometimes(0.1):
        config["modes"]["m1"]["limit"] = 0.9
    if sometimes(0.1) and choices.periods == "one" and choices.normalisation != "luminosity":
        config["data"] = {"expected": 2 * choices.data_events}
    systematics = config["systematics"]
    if sometimes(0.25):
        systematics["photons"] = {"relative": 0.02, "modes": ["m1"], "group": "detector"}
    if sometimes(0.2):
        sides = {"up": {"replace": {"p": "p * 1.02"}}, "down": {"replace": {"p": "p * 0.98"}}}
        systematics["scale"] = sides | {"group": "detector"}
    if sometimes(0.3) and choices.background != "none":
        systematics["fake_rate"] = {"up": {"background_factor": {"fakes": 1.1}}}
    if sometimes(0.3) and choices.normalisation in ("decays", "luminosity"):
        systematics["yield"] = {"up": {"normalisation_factor": 1.01}, "down": {"normalisation_factor": 0.99}}
    return {
        "config": config,
        "toys": 300 if sometimes(0.25) else None,
        "closure": sometimes(0.15),
        "scan": ["p_min", [1.2, 1.5]] if sometimes(0.1) else None,
    }


def sparse_search(rng, _):
    """A search with a few events in one or two bins, whose limits come from Neyman's construction."""
    bins = int(rng.integers(1, 3))
    background = rng.uniform(0.3, 4, bins).round(2)
    efficiency = rng.uniform(0.1, 0.4, (bins, 1)).round(2)
    config = {
        "modes": {"rare": {"limit": 0.9}},
        "selections": [f"s{i}" for i in range(bins)],
        "efficiency": {"values": efficiency, "errors": 0.03 * efficiency},
        "data": {"counts": {f"s{i}": count for i, count in enumerate(rng.poisson(background + 1).tolist())}},
        "normalisation": {"decays": {"value": 1e8, "error": 1e6}},
        "backgrounds": {
            "known": {"counts": {f"s{i}": {"value": mean, "error": 0.2 * mean} for i, mean in enumerate(background)}}
        },
    }
    return {"config": config | ({"blind": "a phrase"} if rng.random() < 0.25 else {})}
