"""Whole-process times and peak memory, as ratios within one run: python benchmarks/run.py SCRATCH_DIR [EVENTS]

The inputs take about 5 GB. Peers that are not installed (ROOT, coffea) are left out. Linux only.
"""

import importlib.util
import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import uproot

import workloads

WORKERS, REPEATS = "2", 3
PEERS = {"floor": "deflate", "by_hand": "hist", "with_coffea": "coffea", "rdataframe": "ROOT"}
# A child starts with its parent's peak memory, so a small process must stand between this one and the command.
METER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Timing(NamedTuple):
    seconds: float
    megabytes: float  # of the largest process
    output: str


def timed(*arguments):
    start = time.perf_counter()
    command = [sys.executable, "-S", "-c", METER, sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(done.stderr)
    *lines, kilobytes = done.stdout.splitlines()
    return Timing(time.perf_counter() - start, int(kilobytes) / 1024, lines[-1] if lines else "")


def in_turn(commands):
    """The median of each command, run in rotation so that a slow spell of the machine hits all alike."""
    rounds = [{name: timed(*command) for name, command in commands.items()} for _ in range(REPEATS)]
    return {name: statistics.median_low(timings[name] for timings in rounds) for name in commands}


def taubr(scratch, name, content, *flags, command="run"):
    path = scratch / f"{name}.json"
    path.write_text(json.dumps(content))
    return [
        "-m",
        "taubr",
        command,
        path,
        "-o",
        scratch / "results" / name,
        *(flags or ("-j", WORKERS, "--no-cache", "--no-report")),
    ]


def peer(name, pattern):
    return [Path(__file__).parent / "peers" / f"{name}.py", WORKERS, *sorted(pattern.parent.glob(pattern.name))]


def require_same_counts(results, timing):
    with uproot.open(results / "results.root") as file:
        ours = np.vstack([file["mc/selected"].values().T, file["mc/generated"].values()])
    np.testing.assert_allclose(json.loads(timing.output), ours, rtol=1e-9)


def table(header, rows):
    print("\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)), end="\n\n", flush=True)


def against_peers(scratch, files):
    commands = {name: peer(name, files) for name, module in PEERS.items() if importlib.util.find_spec(module)}
    timings = in_turn({"taubr": taubr(scratch, "main", workloads.config(files)), **commands})
    for name in commands.keys() - {"floor"}:
        require_same_counts(scratch / "results/main", timings[name])
    ours = timings["taubr"].seconds
    table(
        ["program", "s", "time / taubr's", "MB"],
        [[name, f"{s:.2f}", f"{s / ours:.2f}", f"{mb:.0f}"] for name, (s, mb, _) in timings.items()],
    )


def other_shapes(scratch, events):
    shapes = {
        "a tenth of the events": {"files": 8, "events": events // 10},
        "half the events": {"files": 8, "events": events // 2},
        "one file": {"files": 1, "events": events // 2},
        "0 to 6 candidates": {"files": 4, "events": events // 4, "ragged": True},
        "500 small files": {"files": 500, "events": events // 4},
        "1,500 branches": {"files": 4, "events": events // 4, "filler": 1490},
        "RNTuple": {"files": 4, "events": events // 4, "rntuple": True},
        "ZSTD": {"files": 4, "events": events // 4, "compression": "ZSTD"},
    }
    rows = []
    for number, (name, shape) in enumerate(shapes.items()):
        files = workloads.write_sample(scratch / f"shape_{number}", **shape)
        ours, theirs = in_turn(
            {"taubr": taubr(scratch, "shape", workloads.config(files)), "by_hand": peer("by_hand", files)}
        ).values()
        require_same_counts(scratch / "results/shape", theirs)
        rows.append(
            [
                name,
                f"{shape['events']:,}",
                f"{ours.seconds:.2f}",
                f"{theirs.seconds / ours.seconds:.2f}",
                f"{ours.megabytes:.0f}",
            ]
        )
    table(["input", "events", "s", "by_hand's time / taubr's", "MB"], rows)


def other_work(scratch, files):
    def weights(factor):
        sides = {"up": "+", "down": "-"}
        varied = {
            f"w{k}": {side: {"weight": f"weight * (1 {sign} 0.00{k + 1} * {factor})"} for side, sign in sides.items()}
            for k in range(10)
        }
        return workloads.config(files, systematics=varied)

    nominal = workloads.config(files)
    commands = {
        "the nominal run": taubr(scratch, "main", nominal),
        "with one worker": taubr(scratch, "serial", nominal, "-j", "1", "--no-cache", "--no-report"),
        "ten two-sided weight systematics, by event": taubr(scratch, "by_event", weights("weight")),
        "ten two-sided weight systematics, by candidate": taubr(scratch, "by_candidate", weights("Tau_p")),
        "50 modes and 50 selections": taubr(scratch, "fifty", workloads.fifty_modes(files)),
        "50 modes and 50 selections, with `pairs`": taubr(
            scratch, "fifty_pairs", workloads.fifty_modes(files) | {"pairs": True}
        ),
        "a table of 1,000 bins, with its errors": taubr(
            scratch, "table", workloads.with_table(files, scratch / "id.csv")
        ),
        "the same on both taus": taubr(
            scratch, "both", workloads.with_table(files, scratch / "id.csv", "id * other(id)")
        ),
        "ten plots and a six-step cutflow": taubr(scratch, "plots", workloads.with_plots(files)),
        "a scan of 20 values": [
            *taubr(scratch, "scan", workloads.with_threshold(files), command="scan"),
            *("p_min", *np.arange(2, 22) / 4),
        ],
        "a cached rerun, with its report": taubr(scratch, "cached", nominal, "-j", WORKERS),
        "500 modes from numbers": taubr(scratch, "numbers", workloads.numbers(500)),
        "100,000 toys of 13 modes": taubr(scratch, "toys", workloads.numbers(13), "--no-report", command="toys"),
        "1,000,000 toys of 13 modes": taubr(
            scratch, "toys", workloads.numbers(13), "--no-report", "-n", "1000000", command="toys"
        ),
        "`taubr --help`": ["-m", "taubr", "--help"],
    }
    timed(*commands["a cached rerun, with its report"])
    timings = in_turn(commands)
    unit = timings["the nominal run"].seconds
    table(
        ["work", "s", "time / nominal", "MB"],
        [[name, f"{s:.2f}", f"{s / unit:.2f}", f"{mb:.0f}"] for name, (s, mb, _) in timings.items()],
    )


def replicas(scratch, events):
    files = workloads.write_sample(scratch / "replicas", 4, events // 10, replicas=100)
    content = workloads.config(
        files, systematics={"pid": {"replicas": {"count": 100, "scale_factor": "Tau_Weight_{}"}}}
    )
    timings = in_turn({"100 replicas": taubr(scratch, "replicas", content), "floor": peer("floor", files)})
    rows = [
        [name, f"{s:.2f}", f"{s / timings['floor'].seconds:.2f}", f"{mb:.0f}"] for name, (s, mb, _) in timings.items()
    ]
    table(["work", "s", "time / the floor's", "MB"], rows)


if __name__ == "__main__":
    folder, size = Path(sys.argv[1]).absolute(), int(sys.argv[2]) if len(sys.argv) > 2 else 20_000_000
    os.environ["TAUBR_CACHE_DIR"] = str(folder / "taubr-cache")
    shutil.rmtree(folder / "taubr-cache", ignore_errors=True)
    main_sample = workloads.write_sample(folder / "main", 8, size)
    against_peers(folder, main_sample)
    other_shapes(folder, size)
    other_work(folder, main_sample)
    replicas(folder, size)
