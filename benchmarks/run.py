"""Whole-process times and peak memory, as ratios within one run: python benchmarks/run.py SCRATCH_DIR [EVENTS]

The inputs take about 7 GB, and the XRootD server's user must be able to read them. What is not installed (ROOT, coffea,
XRootD) is left out. Linux only.
"""

import importlib.util
import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
import requests
import uproot

import servers
import workloads

WORKERS, REPEATS, ROUND_TRIP = "2", 3, 0.03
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


def counts_in(results):
    with uproot.open(results / "results.root") as file:
        return np.vstack([file["mc/selected"].values().T, file["mc/generated"].values()])


def require_same_counts(results, timing):
    np.testing.assert_allclose(json.loads(timing.output), counts_in(results), rtol=1e-9)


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


def written_by_root(scratch, events):
    """Gives the samples, by name."""
    layouts = {"TTree": ("ttree", events), "RNTuple": ("rntuple", events), "1,500 branches": ("wide", events // 10)}
    samples, rows = {}, []
    for name, (layout, size) in layouts.items():
        files = samples[name] = workloads.write_sample(scratch / layout, 8, size, by_root=layout)
        commands = {"taubr": taubr(scratch, layout, workloads.config(files))}
        ours, theirs, floor = in_turn(commands | {other: peer(other, files) for other in ("by_hand", "floor")}).values()
        require_same_counts(scratch / "results" / layout, theirs)
        ratios = (theirs.seconds / ours.seconds, ours.seconds / floor.seconds)
        rows.append([name, f"{size:,}", *(f"{x:.2f}" for x in (ours.seconds, *ratios)), f"{ours.megabytes:.0f}"])
    table(["ROOT wrote", "events", "s", "by_hand's time / taubr's", "time / the floor's", "MB"], rows)
    return samples


def from_afar(scratch, samples):
    rows = []
    with ExitStack() as stack:
        web = stack.enter_context(servers.distant_web(scratch, ROUND_TRIP))
        urls = {"HTTP": web}
        if shutil.which("xrootd") and importlib.util.find_spec("XRootD"):
            port = stack.enter_context(servers.delayed(stack.enter_context(servers.xrootd(scratch)), ROUND_TRIP))
            urls["XRootD"] = f"root://127.0.0.1:{port}/{scratch}"
        for name, files in samples.items():
            paths = [path.relative_to(scratch) for path in sorted(files.parent.glob(files.name))]
            commands = {"disk": taubr(scratch, "disk", workloads.config(files))}
            for way, url in urls.items():
                content = workloads.config(files)
                content["mc"]["files"] = [f"{url}/{path}" for path in paths]
                commands[way] = taubr(scratch, way, content)
            before = requests.get(f"{web}/requests").json()
            timings = in_turn(commands)
            asked = (requests.get(f"{web}/requests").json() - before) // REPEATS
            for way in urls:
                np.testing.assert_array_equal(*(counts_in(scratch / "results" / either) for either in (way, "disk")))
                s, mb, _ = timings[way]
                ratio = s / timings["disk"].seconds
                rows.append([name, way, f"{s:.2f}", f"{ratio:.2f}", str(asked) * (way == "HTTP"), f"{mb:.0f}"])
    table(["input", "by", "s", "time / the disk's", "requests", "MB"], rows)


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
    os.environ["NO_PROXY"] = "127.0.0.1"
    shutil.rmtree(folder / "taubr-cache", ignore_errors=True)
    main_sample = workloads.write_sample(folder / "main", 8, size)
    against_peers(folder, main_sample)
    distant = {"100 small files": workloads.write_sample(folder / "small", 100, size // 20)}
    if importlib.util.find_spec("ROOT"):
        distant |= written_by_root(folder, size)
    from_afar(folder, distant)
    other_shapes(folder, size)
    other_work(folder, main_sample)
    replicas(folder, size)
