"""Seeded pull studies of tags and vetoes: python benchmarks/tagged.py [EXPERIMENTS]

Each experiment generates new MC and new data as events, and solves them with `pairs` and without. The true ratios are
10 to 30% off the MC's, and the MC has signed weights.
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import taubr

from studies import summary_cells

MODES = ("e", "mu", "pi", "three")
SIMULATED, TRUE = np.array([0.2, 0.2, 0.4, 0.2]), np.array([0.26, 0.22, 0.36, 0.16])
MC_EVENTS, DATA_EVENTS = 20_000, 15_000
SINGLE = {name: f"seen == {code}" for code, name in enumerate(MODES)}
DOUBLE = {f"{MODES[a]} {MODES[b]}": f"seen == {a} and other(seen) == {b}" for a in range(4) for b in range(4) if a <= b}
LEPTON_TAG, VETO = "other(seen) <= 1", "not (seen <= 1 and other(seen) == seen)"
STUDIES = {
    "lepton tag, luminosity": {"preselection": LEPTON_TAG},
    "lepton tag, the tag modes fixed": {"preselection": LEPTON_TAG, "fixed": True},
    "three-prong tag, skimmed one-candidate rows": {"preselection": "other(seen) == 3", "rows": True},
    "like-lepton veto, sample": {"preselection": VETO, "normalisation": "sample"},
    "like-lepton veto, unitarity": {"preselection": VETO, "normalisation": "unitarity"},
    "double tags, luminosity": {"selections": DOUBLE},
    "no event-level cut": {},
}


def simulate(rng, events, ratios):
    """Two taus a row. A tau is seen as its own mode, as another, or as nothing, which is 9."""
    mode, luck = rng.choice(len(ratios), (2, events), p=ratios), rng.random((2, events))
    seen = np.select([luck < 0.72 + 0.03 * mode, luck < 0.88], [mode, rng.integers(0, 4, (2, events))], 9)
    weight = rng.normal(1, 0.2, events) * rng.choice([1, -1], events, p=[0.96, 0.04])
    return {"mode0": mode[0], "mode1": mode[1], "seen0": seen[0], "seen1": seen[1], "w": weight}


def tagged_rows(events):
    """A row for each tau whose partner is seen as a three-prong decay."""
    event, side = np.nonzero(np.column_stack([events["seen1"] == 3, events["seen0"] == 3]))
    rows = {"event": event, "w": events["w"][event]}
    for name in ("mode", "seen"):
        both = np.array([events[f"{name}0"], events[f"{name}1"]])
        rows |= {name: both[side, event], f"tag_{name}": both[1 - side, event]}
    return rows


def analysis(seed, preselection=None, selections=SINGLE, normalisation=None, fixed=False, rows=False):
    """The config without `pairs`, the keys that turn it on, and the samples."""
    rng = np.random.default_rng(seed)
    luminosity = {"value": DATA_EVENTS * rng.normal(1, 0.005), "error": 0.005 * DATA_EVENTS}
    config = {
        "mc": {"weight": "w"},
        "candidates": [{"mode": f"mode{side}", "seen": f"seen{side}"} for side in (0, 1)],
        "preselection": preselection,
        "modes": {name: {"truth": f"mode == {code}"} for code, name in enumerate(MODES)},
        "selections": selections,
        "normalisation": normalisation or {"luminosity": luminosity, "cross_section": 1},
    }
    samples = {"mc": simulate(rng, MC_EVENTS, SIMULATED), "data": simulate(rng, rng.poisson(DATA_EVENTS), TRUE)}
    if fixed:
        config["selections"] = {name: SINGLE[name] for name in MODES[2:]}
        for name, ratio in zip(MODES[:2], TRUE, strict=False):
            config["modes"][name]["fixed"] = {"value": ratio * rng.normal(1, 0.01), "error": 0.01 * ratio}
    if not rows:
        return config, {"pairs": True}, samples
    mc = samples["mc"]
    for code, mode in enumerate(config["modes"].values()):
        mode["generated"] = sum(mc["w"][mc[f"mode{side}"] == code].sum() for side in (0, 1))
    config |= {"candidates": None, "preselection": None, "event_id": "event"}
    return (
        config,
        {"pairs": {"other": {"mode": "tag_mode"}}},
        {name: tagged_rows(part) for name, part in samples.items()},
    )


def solved(config, samples):
    return taubr.solve(config, sum(taubr.fill(config, events, name) for name, events in samples.items()))


def experiment(seed, **study):
    """With `pairs` and without: the pulls, and whether there was a warning."""
    config, pairs, samples = analysis(seed, **study)
    results = (solved(config | pairs, samples), solved(config, samples))
    return [((r.branching_ratios - TRUE[-len(r.modes) :]) / r.errors, bool(r.warnings)) for r in results]


def outcomes(name, experiments):
    """For `pairs` on and off: the pulls, one row an experiment, and which experiments warned."""
    found = [experiment([seed, *name.encode()], **STUDIES[name]) for seed in range(experiments)]
    return [tuple(map(np.array, zip(*part, strict=True))) for part in zip(*found, strict=True)]


def table_row(name, experiments):
    (pulls, warned), (plain_pulls, plain_warned) = outcomes(name, experiments)
    worst = max(plain_pulls.mean(axis=0), key=abs)
    cells = [*summary_cells(pulls), f"{100 * warned.mean():.1f}", f"{worst:+.1f}", f"{100 * plain_warned.mean():.1f}"]
    return f"| {name} | {' | '.join(cells)} |"


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    columns = [
        "study",
        "mean pull",
        "width",
        "within 1 sigma (%)",
        "warned (%)",
        "off: worst mean pull",
        "off: warned (%)",
    ]
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    with ProcessPoolExecutor() as pool:
        for row in pool.map(table_row, STUDIES, [count] * len(STUDIES)):
            print(row, flush=True)
