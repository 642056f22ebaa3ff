"""Coverage for a rare mode, from generated events: python benchmarks/rare.py [EXPERIMENTS]

Each experiment generates new data and new MC, with two taus an event. A common mode feeds down into the signal's mass
window. A background is known from a sample of twice the data's size and a scale good to 20%, and the signal's
efficiency to 5%. Both the feed-down and the background rest on two or three MC events.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import taubr
from taubr.counts.totals.matching import matched
from taubr.inference.analysis import Problem, analyse
from taubr.inference.limits.intervals import IntervalCalculator
from taubr.stages import load_samples

EVENTS, EFFICIENCY, FEED_DOWN, FAKES = 5000, 0.6, 1.0, 1.5  # the last two are events in the window
# Expected signal events, each with its window and how many times EXPERIMENTS are run.
SIGNALS = {0.5: ("one bin", 1), 1: ("one bin", 1), 2: ("two bins", 1), 4: ("one bin", 1), 10: ("one bin", 3)}
SIGNALS |= {25: ("one bin", 4), 50: ("two bins", 4), 100: ("one bin", 4)}
WINDOWS = {"one bin": [-1, 1], "two bins": [-1, 0, 1]}


def taus(rng, modes, efficiency=EFFICIENCY):
    """Mode 0 is the common one, 1 the rare one and -1 a fake. The signal lies mostly in the window's upper half."""
    chances = np.array([FEED_DOWN / (2 * EVENTS), efficiency, FAKES / 100])[modes]
    x = np.where(modes == 1, 2 * rng.beta(3, 1.5, modes.shape) - 1, rng.uniform(-1, 1, modes.shape))
    x = np.where(rng.random(modes.shape) < chances, x, rng.uniform(2, 7, modes.shape))
    return {f"{name}{side}": values[:, side] for name, values in {"mode": modes, "x": x}.items() for side in (0, 1)}


def experiment(seed, signal, window="one bin", **changes):
    """The config, the counts, and the true ratio."""
    rng, ratio = np.random.default_rng([seed, int(10 * signal)]), signal / (2 * EVENTS * EFFICIENCY)
    decays = (rng.random((rng.poisson(EVENTS), 2)) < ratio).astype(int)
    modes = np.vstack([decays, np.full((rng.poisson(50), 2), -1)])
    samples = {
        "data": taus(rng, modes, EFFICIENCY * rng.normal(1, 0.05)),
        "mc": taus(rng, np.vstack([np.zeros((2 * EVENTS, 2), int), np.tile([1, 0], (2000, 1))])),
        "backgrounds.fakes": taus(rng, np.full((rng.poisson(100), 2), -1)),
    }
    config = {
        "candidates": [{name: f"{name}{side}" for name in ("mode", "x")} for side in (0, 1)],
        "modes": {"common": "mode == 0", "rare": {"truth": "mode == 1", "limit": 0.9}},
        "selections": {"common": "3 < x < 7", "window": {"of": "x", "bins": WINDOWS[window]}},
        "backgrounds": {"fakes": {"scale": {"value": rng.normal(0.5, 0.1), "error": 0.1}}},
        "normalisation": {"decays": 2 * EVENTS},
        "systematics": {"efficiency": {"relative": 0.05, "modes": "rare", "selections": "window"}},
    } | changes
    return config, sum(taubr.fill(config, events, name) for name, events in samples.items()), ratio


def covers(seed, signal, window):
    """Whether the 68% and the 90% interval hold the truth. They are the result's, without the rest of its work."""
    config, counts, ratio = experiment(seed, signal, window)
    inference = IntervalCalculator(analyse(Problem.of(matched(load_samples(config), counts))).fit, 1, 0.9)
    return [low <= ratio <= high for low, high in (inference.interval(), inference.interval(0.9))]


if __name__ == "__main__":
    few = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    print("| signal events | window | experiments | 68.3% interval | 90% interval |\n" + "|---" * 5 + "|")
    with ProcessPoolExecutor() as pool:
        for events, (name, times) in SIGNALS.items():
            count = times * few
            shares = np.mean(list(pool.map(partial(covers, signal=events, window=name), range(count), chunksize=20)), 0)
            cells = (f"{100 * share:.1f} ± {100 * np.sqrt(share * (1 - share) / count):.1f}" for share in shares)
            print(f"| {events} | {name} | {count} | {' | '.join(cells)} |", flush=True)
