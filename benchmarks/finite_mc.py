"""Binned fits with a finite MC, against generated truth: python benchmarks/finite_mc.py [EXPERIMENTS [FIRST_SEED]]

Each experiment draws a whole analysis: the number of bins, the sizes of the data and the MC, the spectra of two modes,
and a systematic. The data are generated with the systematic at a Gaussian number of its sigmas, so right errors give
pulls of width 1. The same counts are solved by both fits.
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import taubr

from trials import ADVICE

FITS = ("least_squares", "likelihood")
VARIATIONS = ("none", "weight", "shifted branch", "other files")
SPECTRA = ("two peaks", "peak on flat", "slope on flat")

BINS = (10, 300)  # this range and the next two are drawn from evenly in the logarithm
MC_OVER_DATA = (0.1, 10)
DATA_DECAYS = (30_000, 300_000)

MC_RATIO = 0.5  # of the second mode. The two modes are all the decays
EFFICIENCY = 0.8
WINDOW = (1, 5)  # of x. The spectra go on beyond it, so a scale moves events in and out
BACKGROUND_SHARE = 0.1  # its events in the data, over the decays

# What one sigma of each kind of systematic does.
WEIGHT_SLOPE = 0.02  # the efficiency changes by this share for each unit of x - 2.5
SCALE = 0.01  # x is multiplied by 1 + this
GENERATOR_EFFICIENCY = 0.03  # the other generator's efficiency is higher by this share, and its x has the scale too


@dataclass(frozen=True)
class Design:
    """What is drawn for one experiment.

    Attributes:
        bins: The number of bins in the window.
        decays: The mean number of decays in the data.
        mc_over_data: The size of each simulated sample over that of the data.
        true_ratio: That of the second mode.
        spectra: One of `SPECTRA`.
        difference: How unlike the two modes' spectra are, from 0 to 1.
        variation: One of `VARIATIONS`.
        sigmas: The systematic's true size.
        is_weighted: Whether the MC has weights, whose spread is 30%.
        has_background: Whether the data have a background, which is known from a sample as the modes are.
    """

    bins: int
    decays: int
    mc_over_data: float
    true_ratio: float
    spectra: str
    difference: float
    variation: str
    sigmas: float
    is_weighted: bool
    has_background: bool


class Outcome(NamedTuple):
    """One fit of one experiment: the pulls of the two ratios, and the codes of its warnings or else its refusal."""

    design: Design
    fit: str
    pulls: tuple
    remarks: tuple


def draw_design(rng):
    """Return a random analysis."""

    def log_uniform(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    return Design(
        bins=round(log_uniform(*BINS)),
        decays=round(log_uniform(*DATA_DECAYS)),
        mc_over_data=log_uniform(*MC_OVER_DATA),
        true_ratio=float(rng.uniform(0.15, 0.4)),
        spectra=str(rng.choice(SPECTRA)),
        difference=float(rng.random()),
        variation=str(rng.choice(VARIATIONS)),
        sigmas=float(rng.normal()),
        is_weighted=bool(rng.random() < 0.5),
        has_background=bool(rng.random() < 0.3),
    )


def draw_x(rng, design, is_second):
    """Return the observable of each decay. The two peaks are 0.35 to 1.5 of their widths apart."""
    count = len(is_second)
    flat = rng.uniform(0, 6, count)
    if design.spectra == "two peaks":
        distance = 0.35 + 1.15 * design.difference
        return rng.normal(3 + distance * (is_second - 0.5), 1)
    if design.spectra == "peak on flat":
        is_in_peak = is_second & (rng.random(count) < 0.2 + 0.6 * design.difference)
        return np.where(is_in_peak, rng.normal(3, 0.5, count), flat)
    power = 0.7 - 0.4 * design.difference
    return np.where(is_second, 6 * (flat / 6) ** power, flat)


def simulate(rng, design, decays, ratio, sigmas=0.0):
    """Return the branches of about that many decays, with the design's systematic at that many sigmas."""
    is_second = rng.random(rng.poisson(decays)) < ratio
    x = draw_x(rng, design, is_second)
    efficiency = np.full(len(x), EFFICIENCY)
    if design.variation == "weight":
        efficiency *= 1 + sigmas * WEIGHT_SLOPE * (x - 2.5)
    if design.variation == "other files":
        efficiency *= 1 + sigmas * GENERATOR_EFFICIENCY
    if design.variation in ("shifted branch", "other files"):
        x = x * (1 + sigmas * SCALE)
    return {"mode": is_second.astype(np.int8), "x": x, "found": rng.random(len(x)) < efficiency}


def simulate_background(rng, events):
    """Return the branches of about that many events of a falling background, which no systematic touches."""
    x = rng.exponential(3, rng.poisson(events))
    return {"mode": np.full(len(x), -1, np.int8), "x": x, "found": np.ones(len(x), bool)}


def systematic(variation):
    """Return the config's entry for one of `VARIATIONS`."""
    if variation == "weight":
        sides = {"up": f"1 + {WEIGHT_SLOPE} * (x - 2.5)", "down": f"1 - {WEIGHT_SLOPE} * (x - 2.5)"}
        return {"samples": "mc"} | {side: {"scale_factor": factor} for side, factor in sides.items()}
    if variation == "shifted branch":
        sides = {"up": f"{1 + SCALE} * x", "down": f"{1 - SCALE} * x"}
        return {"samples": "mc"} | {side: {"replace": {"x": scaled}} for side, scaled in sides.items()}
    return {"up": {"files": "other_generator.root"}}


def count(rng, design):
    """Return the config and the counts of one experiment."""
    low, high = WINDOW
    config = {
        "fit": "likelihood",
        "modes": {"first": "mode == 0", "second": "mode == 1"},
        "selections": {"x": {"cut": "found", "of": "x", "bins": {"count": design.bins, "low": low, "high": high}}},
        "normalisation": {"decays": design.decays},
    }
    mc_decays = design.mc_over_data * design.decays
    simulated = {"mc": simulate(rng, design, mc_decays, MC_RATIO)}
    if design.variation != "none":
        config["systematics"] = {"s": systematic(design.variation)}
    if design.variation == "other files":
        simulated["systematics.s.up of mc"] = simulate(rng, design, mc_decays, MC_RATIO, sigmas=1)
    if design.is_weighted:
        config["mc"] = {"weight": "w"}
        for events in simulated.values():
            events["w"] = rng.lognormal(0, 0.3, len(events["x"]))

    data = simulate(rng, design, design.decays, design.true_ratio, design.sigmas)
    if design.has_background:
        config["backgrounds"] = {"fakes": {"scale": 1 / design.mc_over_data}}
        simulated["backgrounds.fakes"] = simulate_background(rng, BACKGROUND_SHARE * mc_decays)
        in_data = simulate_background(rng, BACKGROUND_SHARE * design.decays)
        data = {name: np.concatenate([values, in_data[name]]) for name, values in data.items()}

    samples = simulated | {"data": data}
    return config, sum(taubr.fill(config, events, name) for name, events in samples.items())


def solve(design, config, counts, fit):
    """Return the outcome of one fit."""
    try:
        result = taubr.solve(config | {"fit": fit}, counts)
    except taubr.TaubrError as error:
        return Outcome(design, fit, (), (f"refused: {str(error)[:60]}",))
    true_ratios = np.array([1 - design.true_ratio, design.true_ratio])
    pulls = (result.branching_ratios - true_ratios) / result.errors
    return Outcome(design, fit, tuple(pulls), tuple(code for code in result.warning_codes if code != ADVICE))


def experiment(seed):
    """Return the outcome of each fit for one seeded analysis."""
    rng = np.random.default_rng(seed)
    design = draw_design(rng)
    config, counts = count(rng, design)
    return [solve(design, config, counts, fit) for fit in FITS]


GROUPS = {
    "all": lambda _: True,
    "10 to 30 bins": lambda design: design.bins <= 30,
    "31 to 100 bins": lambda design: 30 < design.bins <= 100,
    "101 to 300 bins": lambda design: design.bins > 100,
    "MC 0.1 to 0.5 of the data": lambda design: design.mc_over_data < 0.5,
    "MC 0.5 to 2 times the data": lambda design: 0.5 <= design.mc_over_data < 2,
    "MC 2 to 10 times the data": lambda design: design.mc_over_data >= 2,
    "over 100 bins, MC under half the data": lambda design: design.bins > 100 and design.mc_over_data < 0.5,
    "no systematic": lambda design: design.variation == "none",
    "a varied weight": lambda design: design.variation == "weight",
    "a shifted branch": lambda design: design.variation == "shifted branch",
    "other files": lambda design: design.variation == "other files",
}


def summary(outcomes):
    """Return the share of these outcomes that are unwarned, and the mean and the width of their pulls.

    The MC's noise would move the two ratios in opposite directions, so the mean is that of the second alone.
    """
    pulls = np.array([outcome.pulls for outcome in outcomes if not outcome.remarks]).reshape(-1, 2)
    if len(pulls) == 0:
        return 0.0, np.nan, np.nan
    width = np.sqrt(pulls.var(axis=0).mean())
    return len(pulls) / len(outcomes), pulls[:, 1].mean(), width


def print_table(outcomes):
    """Print a Markdown table with a line for each of `GROUPS`, and then how often each warning was given."""
    columns = " | ".join(f"{fit}: unwarned (%) | mean | width" for fit in FITS)
    print(f"| analyses | experiments | {columns} |")
    print("|---|---|---|---|---|---|---|---|")
    for name, is_in_group in GROUPS.items():
        in_group = [outcome for outcome in outcomes if is_in_group(outcome.design)]
        if not in_group:
            continue
        cells = [name, str(len(in_group) // len(FITS))]
        for fit in FITS:
            unwarned, mean, width = summary([outcome for outcome in in_group if outcome.fit == fit])
            cells += [f"{100 * unwarned:.0f}", f"{mean:+.2f}", f"{width:.2f}"]
        print(f"| {' | '.join(cells)} |")
    for fit in FITS:
        remarks = Counter(remark for outcome in outcomes if outcome.fit == fit for remark in set(outcome.remarks))
        print(f"\n{fit}: {dict(remarks.most_common())}")


def run(seeds):
    """Return the outcomes of these experiments, from all cores."""
    with ProcessPoolExecutor() as pool:
        return [outcome for outcomes in pool.map(experiment, seeds, chunksize=5) for outcome in outcomes]


if __name__ == "__main__":
    experiments = int(sys.argv[1]) if len(sys.argv) > 1 else 1500
    first_seed = int(sys.argv[2]) if len(sys.argv) > 2 else 0
    print_table(run(range(first_seed, first_seed + experiments)))
