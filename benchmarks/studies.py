"""Seeded pull studies: python benchmarks/studies.py [EXPERIMENTS]

Each experiment generates new MC and new data as events, two taus each, and runs the whole analysis. The MC has signed
weights and other ratios than the data. Where there is a systematic, the data's detector is off by a Gaussian amount.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial

import numpy as np

import taubr

MODES = ("a", "b", "c")
SIMULATED, TRUE = np.array([0.5, 0.3, 0.2]), np.array([0.25, 0.35, 0.4])
OVERLAPPING = {"low": "x < 0.7", "middle": "x < 1.7", "high": "x > 1.4"}
NESTED = {"low": "x < 0.7", "middle": "x < 1.5", "high": "x >= 1.5"}  # a variation of `high` touches no other
FIVE = {**OVERLAPPING, "lowest": "x < 0", "highest": "x > 2.1"}
CUMULATIVE = {**OVERLAPPING, "lowest": "x < 0.3", "lower": "x < 0.5"}  # where the first two modes part
VARIATIONS = {
    "weight": {"up": {"weight": "w * (found ? 1.03 : 0.73)"}, "down": {"weight": "w * (found ? 0.97 : 1.27)"}},
    "scale factor": {"up": {"scale_factor": "x > 1 ? 1.03 : 1"}},
    "replace": {"up": {"replace": {"x": "x + 0.04"}}, "down": {"replace": {"x": "x - 0.04"}}},
    "files": {"up": {"files": "other_generator.root"}},
    "relative": {"relative": 0.03, "selections": "high"},
}
STUDIES = {
    **{f"normalisation: {name}": {"normalisation": name} for name in ("sample", "unitarity", "decays", "luminosity")},
    "over-determined": {"selections": FIVE},
    "over-determined, unitarity, a fixed mode": {"selections": CUMULATIVE, "normalisation": "unitarity", "fixed": True},
    "a fixed mode and backgrounds": {"fixed": True, "backgrounds": True},
    "skimmed MC with `generated`": {"normalisation": "decays", "skimmed": True, "mc_events": 2000},
    **{f"systematic: {kind}": {"systematic": kind, "selections": NESTED} for kind in VARIATIONS},
}
STUDIES["systematic: files"]["mc_events"] = 100_000  # so that the shift stands clear of its noise
CHECKS = {"subset": {"preselection": "p > 3"}, "shifted window": {"define": {"low_p": 1.5, "high_p": 25}}}
CROSS_CHECKED = {
    "with backgrounds and a systematic": {"backgrounds": True, "systematic": "replace"},
    "skimmed, with pairs, over-determined": {
        "normalisation": "luminosity",
        "skimmed": True,
        "pairs": True,
        "selections": FIVE,
    },
}
FAILING = {
    "`correlations: none`": {"normalisation": "decays", "correlations": "none"},
    "systematic: files, the shift within its noise": {"systematic": "files", "selections": NESTED},
    "near-singular": {"mc_events": 150, "data_events": 20_000, "resolution": 1.6},
}


def simulate(rng, events, ratios, resolution=0.4, offset=0.0, found_above=(1, 0.9)):
    """The observable x peaks at the mode's number. Both taus of an event share its acceptance."""
    shape = (events, 2)
    mode = rng.choice(len(ratios), shape, p=ratios)
    x = rng.normal(mode + offset, resolution)
    columns = {
        "mode": mode,
        "x": x,
        "found": rng.random(shape) < np.where(x > found_above[0], found_above[1], 0.9),
        "p": rng.exponential(3.0 + 2 * mode),
    }
    rows = {f"{name}{side}": values[:, side] for name, values in columns.items() for side in (0, 1)}
    weight = rng.normal(1, 0.3, events) * rng.choice([1, -1], events, p=[0.92, 0.08])
    return rows | {"central": rng.random(events) < 0.8, "w": weight}


def analysed(
    seed,
    normalisation="sample",
    selections=OVERLAPPING,
    correlations="full",
    fixed=False,
    backgrounds=False,
    skimmed=False,
    systematic=None,
    mc_events=6000,
    data_events=4000,
    resolution=0.4,
    **keys,
):
    rng = np.random.default_rng(seed)
    config = {
        "mc": {"weight": "w"},
        "candidates": [{name: f"{name}{side}" for name in ("mode", "x", "found", "p")} for side in (0, 1)],
        "preselection": "central and p > 0.7",
        "modes": {name: {"truth": f"mode == {code}"} for code, name in enumerate(MODES)},
        "selections": {name: f"found and {text}" for name, text in selections.items()},
        "correlations": correlations,
        "normalisation": {
            "decays": {"decays": 2 * data_events},
            "luminosity": {
                "luminosity": {"value": data_events * rng.normal(1, 0.01), "error": 0.01 * data_events},
                "cross_section": 1,
            },
        }.get(normalisation, normalisation),
    }
    off = rng.normal()
    detector = {
        "weight": {"found_above": (-np.inf, 0.9 * (1 + 0.03 * off))},
        "scale factor": {"found_above": (1, 0.9 * (1 + 0.03 * off))},
        "relative": {"found_above": (1.5, 0.9 * (1 + 0.03 * off))},
        "replace": {"offset": 0.04 * off},
        "files": {"found_above": (1, 0.9 * (1 + 0.03 * off))},
    }.get(systematic, {})
    samples = {
        "mc": simulate(rng, mc_events, SIMULATED, resolution),
        "data": simulate(rng, rng.poisson(data_events), TRUE, resolution, **detector),
    }
    if systematic:
        config["systematics"] = {"s": VARIATIONS[systematic]}
    if systematic == "files":
        samples["systematics.s.up of mc"] = simulate(rng, mc_events, SIMULATED, found_above=(1, 0.9 * 1.03))
    if fixed:
        config["modes"]["c"]["fixed"] = {"value": rng.normal(TRUE[2], 0.005), "error": 0.005}
    if backgrounds:
        fakes = [simulate(rng, rng.poisson(size), [0.7, 0.3, 0], 1.0) for size in (600, 1200)]
        samples["data"] = {name: np.concatenate([values, fakes[0][name]]) for name, values in samples["data"].items()}
        samples["backgrounds.fakes"] = fakes[1]
        config["backgrounds"] = {"fakes": {"scale": {"value": rng.normal(0.5, 0.03), "error": 0.03}}}
    if skimmed:
        mc = samples["mc"]
        for code, mode in enumerate(config["modes"].values()):
            mode["generated"] = sum(mc["w"][mc[f"mode{side}"] == code].sum() for side in (0, 1))
        samples["mc"] = {name: values[mc["central"]] for name, values in mc.items()}
    return taubr.solve(config | keys, sum(taubr.fill(config | keys, events, name) for name, events in samples.items()))


def experiment(seed, **choices):
    """The measured modes' pulls, and their correlation matrix."""
    result = analysed(seed, **choices)
    with np.errstate(divide="ignore"):
        return (result.branching_ratios - TRUE[: len(result.modes)]) / result.errors, result.correlation


def outcomes(name, experiments, **changes):
    """The pulls and their correlations, one of each an experiment, without those that are refused."""
    found = []
    for seed in range(experiments):
        with suppress(taubr.TaubrError):  # each study has its own random numbers
            found.append(experiment([seed, *name.encode()], **(STUDIES | FAILING)[name] | changes))
    return tuple(map(np.array, zip(*found, strict=True)))


def differences(name, experiments):
    """For each experiment, the pulls of each cross-check's differences, and each one's chi2 / ndf."""
    keys = {
        "define": {"low_p": 0.7, "high_p": 12},
        "preselection": "central and low_p < p < high_p",
        "cross_checks": CHECKS,
    }
    found = [
        analysed([seed, *name.encode()], **CROSS_CHECKED[name], **keys).cross_checks.values()
        for seed in range(experiments)
    ]
    pulls = [np.concatenate([check["difference"] / check["errors"] for check in checks]) for checks in found]
    return np.array(pulls), np.array([[check["chi2"] / check["ndf"] for check in checks] for checks in found])


def decorrelated(pulls, correlation):
    """Along the axes of their correlation matrix, where they are standard normal only if all of it is right."""
    variances, axes = np.linalg.eigh(correlation)
    varying = variances > 1e-3  # unitarity leaves the sum none
    return pulls @ axes[:, varying] / np.sqrt(variances[varying])


def summary_cells(found):
    """The mean, the width and the coverage of each column of pulls."""
    columns = (found.mean(axis=0), found.std(axis=0), 100 * np.mean(np.abs(found) < 1, axis=0))
    return [
        ", ".join(format(value, form) for value in column)
        for column, form in zip(columns, ("+.2f", ".2f", ".1f"), strict=True)
    ]


def table_row(name, experiments):
    found, _ = outcomes(name, experiments)
    return f"| {name} | {len(found)} | {' | '.join(summary_cells(found))} |"


if __name__ == "__main__":
    count, names = int(sys.argv[1]) if len(sys.argv) > 1 else 4000, [*STUDIES, *FAILING]
    print("| study | solved | mean pull | width | within 1 sigma (%) |\n|---|---|---|---|---|")
    with ProcessPoolExecutor() as pool:
        for row in pool.map(table_row, names, [count] * len(names)):
            print(row, flush=True)
        for name, (pulls, _) in zip(
            CROSS_CHECKED, pool.map(partial(differences, experiments=count), CROSS_CHECKED), strict=True
        ):
            for check, own in zip(CHECKS, np.split(pulls, len(CHECKS), axis=1), strict=True):
                print(
                    f"| a cross-check's {check}, {name} | {len(own)} | {' | '.join(summary_cells(own))} |", flush=True
                )
