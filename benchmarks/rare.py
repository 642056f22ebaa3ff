"""Coverage for a rare mode, from generated events: python benchmarks/rare.py [EXPERIMENTS]

Each experiment generates new data and new MC, with two taus an event. A common mode feeds down into the signal's mass
window. A background is known from a sample of twice the data's size and a scale good to 20%, and the signal's
efficiency to 5%. Both the feed-down and the background rest on two or three MC events.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

import taubr
from taubr.counts.totals.matching import match_counts
from taubr.inference.analysis import Problem, analyse
from taubr.inference.limits.asymptotic import Profile
from taubr.inference.limits.intervals import ONE_SIGMA, IntervalCalculator
from taubr.stages import load_samples

COMMON, RARE, FAKE = 0, 1, -1  # the codes of the true modes
EVENTS = 5000  # tau pairs in the data
FAKE_EVENTS = 50  # pairs of fakes in the data
EFFICIENCY = 0.6  # of the window, for the signal
FEED_DOWN_IN_WINDOW = 1.0  # candidates
FAKES_IN_WINDOW = 1.5

LEVELS = (ONE_SIGMA, 0.9)
WINDOWS = {"one bin": [-1, 1], "two bins": [-1, 0, 1]}
# The expected signal events, the window, and how many times EXPERIMENTS are run.
STUDIES = [
    (0.5, "one bin", 1),
    (1, "one bin", 1),
    (2, "two bins", 1),
    (4, "one bin", 1),
    (10, "one bin", 3),
    (25, "one bin", 4),
    (50, "two bins", 4),
    (100, "one bin", 4),
]


class Experiment(NamedTuple):
    """One generated experiment: its config, its counts, and the rare mode's true ratio."""

    config: dict
    counts: taubr.Counts
    true_ratio: float


def reconstruct(rng, modes, efficiency=EFFICIENCY):
    """Return the branches of events whose taus have these true modes, of shape (events, 2).

    The window is -1 < x < 1. The signal lies mostly in its upper half, and all else is flat in it.
    """
    probability_in_window = np.select(
        [modes == COMMON, modes == RARE],
        [FEED_DOWN_IN_WINDOW / (2 * EVENTS), efficiency],
        FAKES_IN_WINDOW / (2 * FAKE_EVENTS),
    )
    peaked = 2 * rng.beta(3, 1.5, modes.shape) - 1
    flat = rng.uniform(-1, 1, modes.shape)
    is_in_window = rng.random(modes.shape) < probability_in_window
    outside = rng.uniform(2, 7, modes.shape)

    inside = np.where(modes == RARE, peaked, flat)
    x = np.where(is_in_window, inside, outside)
    return {"mode0": modes[:, 0], "mode1": modes[:, 1], "x0": x[:, 0], "x1": x[:, 1]}


def experiment(seed, signal, window="one bin", **changes):
    """Return an experiment that expects `signal` events of the rare mode. `changes` replace keys of its config."""
    rng = np.random.default_rng([seed, int(10 * signal)])
    true_ratio = signal / (2 * EVENTS * EFFICIENCY)

    is_rare = rng.random((rng.poisson(EVENTS), 2)) < true_ratio
    data_modes = np.vstack([np.where(is_rare, RARE, COMMON), np.full((rng.poisson(FAKE_EVENTS), 2), FAKE)])
    true_efficiency = EFFICIENCY * rng.normal(1, 0.05)
    data = reconstruct(rng, data_modes, true_efficiency)

    mc_modes = np.vstack([np.full((2 * EVENTS, 2), COMMON), np.tile([RARE, COMMON], (2000, 1))])
    mc = reconstruct(rng, mc_modes)
    fakes = reconstruct(rng, np.full((rng.poisson(2 * FAKE_EVENTS), 2), FAKE))
    measured_scale = rng.normal(0.5, 0.1)

    config = {
        "candidates": [{"mode": "mode0", "x": "x0"}, {"mode": "mode1", "x": "x1"}],
        "modes": {"common": f"mode == {COMMON}", "rare": {"truth": f"mode == {RARE}", "limit": 0.9}},
        "selections": {"common": "3 < x < 7", "window": {"of": "x", "bins": WINDOWS[window]}},
        "backgrounds": {"fakes": {"scale": {"value": measured_scale, "error": 0.1}}},
        "normalisation": {"decays": 2 * EVENTS},
        "systematics": {"efficiency": {"relative": 0.05, "modes": "rare", "selections": "window"}},
    } | changes
    samples = {"data": data, "mc": mc, "backgrounds.fakes": fakes}
    counts = sum(taubr.fill(config, events, name) for name, events in samples.items())
    return Experiment(config, counts, true_ratio)


def intervals(config, counts):
    """Return the edges of the mode `rare` at each of LEVELS. They are the result's, without the rest of its work."""
    fit = analyse(Problem.of(match_counts(load_samples(config), counts))).fit
    calculator = IntervalCalculator(Profile(fit, fit.likelihood.model.modes.index("rare")), level=max(LEVELS))
    return [calculator.interval(level) for level in LEVELS]


def covers(seed, signal, window):
    """Return whether one experiment's interval holds the true ratio, for each of LEVELS."""
    config, counts, true_ratio = experiment(seed, signal, window)
    return [low <= true_ratio <= high for low, high in intervals(config, counts)]


def print_coverage(experiments):
    """Print a Markdown table of each study's coverage, in percent, with its binomial error."""
    print("| signal events | window | experiments | 68.3% interval | 90% interval |")
    print("|---|---|---|---|---|")
    with ProcessPoolExecutor() as pool:
        for signal, window, factor in STUDIES:
            count = factor * experiments
            covered = list(pool.map(partial(covers, signal=signal, window=window), range(count), chunksize=20))
            cells = []
            for coverage in np.mean(covered, axis=0):
                error = np.sqrt(coverage * (1 - coverage) / count)
                cells.append(f"{100 * coverage:.1f} ± {100 * error:.1f}")
            print(f"| {signal} | {window} | {count} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    print_coverage(int(sys.argv[1]) if len(sys.argv) > 1 else 500)
