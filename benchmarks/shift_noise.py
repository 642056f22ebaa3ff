"""What it costs to count the noise of the systematics' shifts: python benchmarks/shift_noise.py SCRATCH_DIR

A million events are counted in one process, with and without that noise. There are six two-sided scale factors, each
side in its own branch, and two two-sided scales of the binned momentum.
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

from taubr.counts.record import to_record
from taubr.running.runner import Options
from taubr.stages import count_files, load_samples

import workloads

SCALE_FACTORS = {
    f"factor{k}": {"up": {"scale_factor": f"Tau_Weight_{2 * k}"}, "down": {"scale_factor": f"Tau_Weight_{2 * k + 1}"}}
    for k in range(6)
}
SCALES = {
    f"scale{k}": {
        "up": {"replace": {"Tau_p": f"Tau_p * (1 + {size})"}},
        "down": {"replace": {"Tau_p": f"Tau_p * (1 - {size})"}},
    }
    for k, size in enumerate((0.003, 0.01))
}


def cost(config, with_noise):
    """Return the CPU seconds of one pass, and the megabytes of its counts."""
    samples = load_samples(config)
    samples.sample_files = [
        replace(sample, recipe=replace(sample.recipe, noise_of_shifts=with_noise)) for sample in samples.sample_files
    ]
    start = time.process_time()
    counts = count_files(samples, Options(workers=1, cache=False))
    seconds = time.process_time() - start
    _, numbers = to_record(counts)
    return seconds, numbers.nbytes / 1e6


def main(scratch):
    files = workloads.write_sample(scratch / "shift_noise", 1, 1_000_000, replicas=12)
    print("| systematics | bins | s without | s with | ratio | MB without | MB with |\n|---|---|---|---|---|---|---|")
    for name, systematics in (("six scale factors", SCALE_FACTORS), ("those and two scales", SCALE_FACTORS | SCALES)):
        for count in (2, 15):
            bins = {"count": count, "low": 1.5, "high": 46}
            selections = {key: {"cut": cut, "of": "Tau_p", "bins": bins} for key, cut in workloads.SELECTIONS.items()}
            config = workloads.config(files, systematics=systematics, selections=selections)
            rounds = [(cost(config, with_noise=False), cost(config, with_noise=True)) for _ in range(3)]
            (before, smaller), (after, larger) = map(min, zip(*rounds, strict=True))
            cells = f"{before:.2f} | {after:.2f} | {after / before:.2f} | {smaller:.1f} | {larger:.1f}"
            print(f"| {name} | {count * len(selections)} | {cells} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
