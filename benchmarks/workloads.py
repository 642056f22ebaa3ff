"""The benchmarks' input files and configs, made by the demo's generator."""

import json
import subprocess
import sys
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import uproot

from taubr.demo import generator

BASKET = 100_000
MODES = list(generator.DECAYS)
DEFINES = {
    "electron": "Tau_eop > 0.82 and Tau_muHits == 0",
    "muon": "Tau_eop < 0.25 and Tau_muHits >= 2",
    "hadron": "Tau_nTrk == 1 and not (electron or muon)",
    "bare": "hadron and Tau_nPi0 == 0 and Tau_mass < 0.55",
    "three": "2 <= Tau_nTrk <= 3",
}
SELECTIONS = {
    "e": "Tau_nTrk == 1 and electron",
    "mu": "Tau_nTrk == 1 and muon",
    "pi": "bare and Tau_dedx > -2.2",
    "K": "bare and Tau_dedx <= -2.2",
    "pipi0": "hadron and Tau_nPi0 == 1",
    "pi2pi0": "hadron and Tau_nPi0 > 1",
    "3pi": "three and Tau_nPi0 == 0",
    "3pipi0": "three and Tau_nPi0 > 0",
}


def config(files, **changes):
    modes = {name: {"truth": f"Tau_trueMode == {code}"} for code, name in enumerate(MODES)}
    modes["other"]["fixed"] = 0.05
    return {
        "mc": {"files": str(files), "weight": "weight"},
        "data": {"expected": 1e6},
        "define": DEFINES,
        "preselection": "Tau_p > 1.5 and abs(Tau_cosTheta) < 0.92",
        "modes": modes,
        "selections": SELECTIONS,
    } | changes


def fifty_modes(files):
    """Each of five classes of decay, split into ten bins of angle."""
    classes = {
        "== 1": SELECTIONS["e"],
        "== 2": SELECTIONS["mu"],
        "in [3, 4]": "bare",
        "in [0, 5, 6]": "hadron and Tau_nPi0 > 0",
        ">= 7": "three",
    }
    cells = [(truth, seen, f"angle == {step}") for truth, seen in classes.items() for step in range(10)]
    return config(
        files,
        define=DEFINES | {"angle": "floor(abs(Tau_cosTheta) * 9.999)"},
        preselection="Tau_p > 1.5",
        modes={f"m{k}": f"Tau_trueMode {truth} and {angle}" for k, (truth, _, angle) in enumerate(cells)},
        selections={f"s{k}": f"({seen}) and {angle}" for k, (_, seen, angle) in enumerate(cells)},
    )


def with_table(files, path, scale_factor="id"):
    """A table of 40 x 25 bins, with both kinds of error."""
    edges = product(pairwise(np.geomspace(0.5, 60, 41).round(4)), pairwise(np.linspace(0, 3.15, 26).round(4)))
    rows = (f"{a},{b},{c},{d},{0.9 + k / 10_000},0.01,0.005" for k, ((a, b), (c, d)) in enumerate(edges))
    Path(path).write_text("\n".join(["p_min,p_max,theta_min,theta_max,f,stat,syst", *rows]))
    keys = {"value": "f", "uncorrelated": "stat", "correlated": "syst", "outside": "nearest"}
    table = {"table": str(path), "axes": {"p": "Tau_p", "theta": "acos(Tau_cosTheta)"}, **keys}
    return config(
        files, corrections={"id": table}, mc={"files": str(files), "weight": "weight", "scale_factor": scale_factor}
    )


def with_plots(files):
    """Ten plots of branches that the analysis reads anyway, and its preselection in six steps."""
    ranges = {
        "Tau_p": (0, 50),
        "Tau_cosTheta": (-1, 1),
        "Tau_eop": (0, 1.3),
        "Tau_mass": (0, 2),
        "Tau_dedx": (-6, 4),
        "Tau_nTrk": (0, 5),
        "Tau_nPi0": (0, 5),
        "Tau_muHits": (0, 5),
        "Tau_p * Tau_eop": (0, 50),
        "abs(Tau_cosTheta)": (0, 1),
    }
    plots = {
        f"plot{k}": {"of": of, "bins": {"count": 40, "low": low, "high": high}, "selections": ["preselection", "pipi0"]}
        for k, (of, (low, high)) in enumerate(ranges.items())
    }
    steps = ("Tau_p > 1.5", "Tau_p < 60", "abs(Tau_cosTheta) < 0.92", "Tau_nTrk < 9", "Tau_eop < 3", "Tau_mass < 9")
    return config(files, plots=plots, preselection={f"step{k}": text for k, text in enumerate(steps)})


def with_threshold(files):
    return config(files, define=DEFINES | {"p_min": 1.5}, preselection="Tau_p > p_min and abs(Tau_cosTheta) < 0.92")


def numbers(size):
    rng = np.random.default_rng(size)
    efficiency = 0.7 * np.eye(size) + 0.2 * rng.random((size, size)) / size
    names = [f"m{k}" for k in range(size)]
    return {
        "modes": names,
        "selections": names,
        "efficiency": {"values": efficiency.round(8).tolist(), "errors": (0.002 * efficiency).round(10).tolist()},
        "fractions": {"values": efficiency.mean(axis=1).tolist(), "errors": [1e-5] * size},
    }


def _baskets(rng, events, ragged, replicas):
    for start in range(0, events, BASKET):
        size = min(BASKET, events - start)
        counts = rng.integers(0, 7, size) if ragged else np.full(size, 2)
        taus = generator.tau_pairs(rng, int(counts.sum() + 1) // 2, generator.SIMULATED_RATIOS)
        taus = {name: values[: counts.sum()] for name, values in taus.items()}
        taus |= {
            f"Weight_{k}": rng.normal(1, 0.02, 50).astype(np.float32)[taus["p"].astype(int).clip(0, 49)]
            for k in range(replicas)
        }
        yield generator.as_events(taus, counts, weight=generator.generator_weights(rng, size))


def write_sample(folder, files, events, compression="ZLIB", ragged=False, replicas=0, by_root=None):
    """The glob of the files, which are kept from one run to the next. `by_root` is a layout that ROOT is to write."""
    folder, done = Path(folder), Path(folder) / "done.json"
    description = json.dumps([files, events, compression, ragged, replicas, by_root])
    if not done.exists() or done.read_text() != description:
        folder.mkdir(parents=True, exist_ok=True)
        for stale in folder.glob("mc_*.root"):
            stale.unlink()
        for number in range(files):
            path, size = folder / f"mc_{number}.root", events // files
            if by_root:
                script = Path(__file__).with_name("written_by_root.py")
                subprocess.run([sys.executable, "-Wignore", script, path, by_root, str(size), str(number)], check=True)
            else:
                baskets = _baskets(np.random.default_rng(number), size, ragged, replicas)
                generator.write_tree(path, baskets, compression=getattr(uproot, compression)(1))
        done.write_text(description)
    return folder / "mc_*.root"
