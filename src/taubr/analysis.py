"""The public functions."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from taubr.config.loading import ConfigSource, load_config
from taubr.counts.counts import Counts
from taubr.counts.filling.in_memory import count_arrays, count_histograms
from taubr.errors import TaubrError
from taubr.output.counts_file import read_counts, write_counts
from taubr.output.exports import write_export
from taubr.output.folder import write_folder
from taubr.output.results_files import read_result
from taubr.results.result import Result
from taubr.results.studies.closure import Closure
from taubr.results.studies.scan import Scan
from taubr.running.runner import Options
from taubr.stages import count_files, load_samples, run_all, run_closure, run_scan, solve_counts

PathLike = str | os.PathLike[str]


def run(
    config: ConfigSource,
    *,
    jobs: int | None = None,
    scheduler: Any = None,
    cache: bool = True,
    skip_bad_files: bool = False,
    toys: int | None = None,
    seed: int = 0,
) -> Result:
    """Count and solve, saving nothing. `config` is a path or a dict; `scheduler` a Dask address, Client or Cluster."""
    return run_all(load_samples(config), Options(jobs, scheduler, cache, skip_bad_files), toys, seed)


def count(
    config: ConfigSource,
    *,
    jobs: int | None = None,
    scheduler: Any = None,
    cache: bool = True,
    skip_bad_files: bool = False,
) -> Counts:
    """The pass over the files alone. Samples without `files` are left out, to be added from elsewhere."""
    return count_files(load_samples(config), Options(jobs, scheduler, cache, skip_bad_files))


def fill(config: ConfigSource, events: Any, sample: str) -> Counts:
    """Count whole events that are in memory, as an awkward record array or a dict of arrays.

    `sample` is "mc", "data", "backgrounds.NAME", "productions.NAME", or "modes.NAME" for a mode with its own files.
    With periods it starts with "PERIOD/".
    """
    return count_arrays(load_samples(config), events, sample)


def from_histograms(
    config: ConfigSource,
    *,
    selected: Any = None,
    generated: Any = None,
    truth_axis: str | None = None,
    data: Any = None,
    total: Any = None,
) -> Counts:
    """Counts from hist, boost-histogram, uproot or PyROOT objects, named as under `histograms` in a config."""
    loaded = load_config(config)
    if loaded.periods:
        raise TaubrError("histograms in memory cannot be given to periods. Write them to files, and name those.")
    return count_histograms(loaded.config, selected, generated, truth_axis, data, total)


def solve(config: ConfigSource, counts: Counts, *, toys: int | None = None, seed: int = 0) -> Result:
    """Turn counts into ratios. No file is read."""
    return solve_counts(load_samples(config), counts, toys, seed)


def closure(
    config: ConfigSource,
    *,
    jobs: int | None = None,
    scheduler: Any = None,
    cache: bool = True,
    seed: int = 0,
    distort: str | None = None,
) -> Closure:
    """Solve one half of the MC with the efficiencies of the other, or with those of the systematic `distort`."""
    return run_closure(load_samples(config), Options(jobs, scheduler, cache), seed, distort)


def scan(
    config: ConfigSource,
    define: str,
    values: Iterable[float | str],
    *,
    jobs: int | None = None,
    scheduler: Any = None,
    cache: bool = True,
    skip_bad_files: bool = False,
) -> Scan:
    """For each value of one define, each ratio's expected error and its shift from the nominal result."""
    return run_scan(config, define, list(map(str, values)), Options(jobs, scheduler, cache, skip_bad_files))


def save(result: Result, folder: PathLike, *, report: bool = True) -> None:
    """Write results.root and results.json, and report.html with its plots."""
    write_folder(result, Path(folder), report)


def load(path: PathLike) -> Result:
    """Read an output folder, a results.root or a results.json."""
    return read_result(Path(path))


def export(result: Result, format: str, folder: PathLike) -> None:
    """Write the result's tables as "latex", "csv" or "hepdata", or its model as "pyhf"."""
    write_export(result, format, Path(folder))


def save_counts(counts: Counts, path: PathLike) -> None:
    write_counts(counts, Path(path))


def load_counts(path: PathLike) -> Counts:
    """Read a counts file, or the counts in a results.root."""
    return read_counts(Path(path))
