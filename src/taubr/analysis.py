"""The public functions. Their docstrings are the API reference."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from taubr.config.loading import PathOrDict, load_config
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
from taubr.stages import count_and_solve, count_files, load_samples, run_closure, run_scan, solve_counts

PathLike = str | os.PathLike[str]


def run(
    config: PathOrDict,
    *,
    jobs: int | None = None,
    scheduler: Any = None,
    cache: bool = True,
    skip_bad_files: bool = False,
    toys: int | None = None,
    seed: int = 0,
) -> Result:
    """Count the events in a config's files, and solve for the branching ratios.

    No output is written: `save` does that. Where workers cannot be forked (not Linux, a program with threads, or
    `root://` files), a script must call this under `if __name__ == "__main__":`.

    Args:
        config: The path of a YAML or JSON config, or the same as a dict. A dict's paths are relative to the working
            folder, and it may hold numpy arrays.
        jobs: The number of worker processes. By default, one a core.
        scheduler: A Dask scheduler's address, a Client or a Cluster to count on, in place of local processes.
        cache: Whether to read and write cached partial counts.
        skip_bad_files: Whether to leave out unreadable files, where that biases nothing. Each gives a warning.
        toys: The number of pseudo-experiments with which to check the linear errors. By default there are none.
        seed: The seed of the toys, and of any limit that needs random numbers.

    Returns:
        The `Result`. Warnings are in its `warnings`, and are not raised.

    Raises:
        TaubrError: If the config or a file cannot be used, or the ratios have no solution.
    """
    options = Options(workers=jobs, scheduler=scheduler, cache=cache, skip_bad_files=skip_bad_files)
    return count_and_solve(load_samples(config), options, toys=toys, seed=seed)


def count(
    config: PathOrDict,
    *,
    jobs: int | None = None,
    scheduler: Any = None,
    cache: bool = True,
    skip_bad_files: bool = False,
) -> Counts:
    """Count the events in a config's files. This is the first stage of `run`, and `solve` is the second.

    Args:
        config: The path of a YAML or JSON config, or the same as a dict. A dict's paths are relative to the working
            folder, and it may hold numpy arrays.
        jobs: The number of worker processes. By default, one a core.
        scheduler: A Dask scheduler's address, a Client or a Cluster to count on, in place of local processes.
        cache: Whether to read and write cached partial counts.
        skip_bad_files: Whether to leave out unreadable files, where that biases nothing. Each gives a warning.

    Returns:
        The `Counts` of the samples that have `files`. Those of the others can be added from `fill`.

    Raises:
        TaubrError: If the config or a file cannot be used.
    """
    options = Options(workers=jobs, scheduler=scheduler, cache=cache, skip_bad_files=skip_bad_files)
    return count_files(load_samples(config), options)


def fill(config: PathOrDict, events: Any, sample: str) -> Counts:
    """Count events that are in memory, such as one chunk of your own event loop.

    Args:
        config: The path of a YAML or JSON config, or the same as a dict. A dict's paths are relative to the working
            folder, and it may hold numpy arrays.
        events: Whole events, as an awkward record array or a dict of arrays. The name `Tau_pt` also finds the field
            `Tau.pt`, as NanoEvents has it, and `nTau` is the length of `Tau`.
        sample: The sample that the events belong to: `"mc"`, `"data"`, `"backgrounds.NAME"`, `"productions.NAME"`,
            `"modes.NAME"` for a mode with its own files, or `"systematics.NAME.up of mc"` for a variation's own files.
            With periods it starts with `"PERIOD/"`.

    Returns:
        The `Counts` of these events. Add those of all chunks and samples, and give the sum to `solve`.

    Raises:
        TaubrError: If the config has no such sample or cannot be used, or the events lack something that it names.
    """
    return count_arrays(load_samples(config), events, sample)


def from_histograms(
    config: PathOrDict,
    *,
    selected: Any = None,
    generated: Any = None,
    truth_axis: str | None = None,
    data: Any = None,
    total: Any = None,
) -> Counts:
    """Turn histograms that are in memory into counts.

    The histograms may be hist, boost-histogram, uproot or PyROOT objects. They mean what they do under `histograms`
    in a config. The MC's and the data's may be given in separate calls, and the counts added.

    Args:
        config: The path of a YAML or JSON config, or the same as a dict. A dict's paths are relative to the working
            folder, and it may hold numpy arrays.
        selected: The MC's selected candidates, as a 2D histogram of true mode against selection.
        generated: The MC's generated decays N_j, as a 1D histogram over the modes. Without it, N_j is the mode's sum
            over all the bins of `selected`.
        truth_axis: `"x"` or `"y"`: the axis of `selected` that holds the modes. It must be given with `selected`, as a
            transposed square matrix would give a plausible wrong answer.
        data: The data's candidates, as a 1D histogram over the selections.
        total: The number of decays in the data, for `normalisation: sample`, as a number or a histogram. Without it,
            the sum of `data` is used.

    Returns:
        The `Counts` of the MC if `selected` is given, and of the data if `data` is.

    Raises:
        TaubrError: If the config cannot be used or has periods, `truth_axis` is missing, or a histogram's bins do not
            match the config's modes and selections.
    """
    loaded = load_config(config)
    if loaded.periods:
        raise TaubrError("histograms in memory cannot be given to periods. Write them to files, and name those.")
    return count_histograms(loaded.config, selected, generated, truth_axis, data, total)


def solve(config: PathOrDict, counts: Counts, *, toys: int | None = None, seed: int = 0) -> Result:
    """Solve for the branching ratios from counts. None of the ntuples is needed.

    Args:
        config: The path of a YAML or JSON config, or the same as a dict. A dict's paths are relative to the working
            folder, and it may hold numpy arrays.
        counts: The sum of the `Counts` of all samples, from `count`, `fill`, `from_histograms` or `load_counts`.
        toys: The number of pseudo-experiments with which to check the linear errors. By default there are none.
        seed: The seed of the toys, and of any limit that needs random numbers.

    Returns:
        The `Result`. Warnings are in its `warnings`, and are not raised.

    Raises:
        TaubrError: If the config cannot be used, the counts lack a sample or were made with other cuts or weights, or
            the ratios have no solution.
    """
    if not isinstance(counts, Counts):
        raise TaubrError(
            f"`counts` must be Counts, not {type(counts).__name__}. Add a list of them with sum(), and check that it "
            "is not empty."
        )
    return solve_counts(load_samples(config), counts, toys=toys, seed=seed)


def closure(
    config: PathOrDict,
    *,
    jobs: int | None = None,
    scheduler: Any = None,
    cache: bool = True,
    seed: int = 0,
    distort: str | None = None,
) -> Closure:
    """Test the analysis on the MC alone, by solving one half of it with the efficiencies of the other.

    Args:
        config: The path of a YAML or JSON config, or the same as a dict. A dict's paths are relative to the working
            folder, and it may hold numpy arrays.
        jobs: The number of worker processes. By default, one a core.
        scheduler: A Dask scheduler's address, a Client or a Cluster to count on, in place of local processes.
        cache: Whether to read and write cached partial counts.
        seed: The seed with which the events are split into halves.
        distort: The name of a systematic whose `up`, or else `down`, gives the efficiencies. This shows how large a
            fault the test would catch.

    Returns:
        The `Closure`. A test that fails raises nothing: look at its `passed`.

    Raises:
        TaubrError: If the config or a file cannot be used, the MC is not in ntuples, `distort` is not a systematic
            with such a side in the same files, or the ratios have no solution.
    """
    options = Options(workers=jobs, scheduler=scheduler, cache=cache)
    return run_closure(load_samples(config), options, seed=seed, distort=distort)


def scan(
    config: PathOrDict,
    define: str,
    values: Iterable[float | str],
    *,
    jobs: int | None = None,
    scheduler: Any = None,
    cache: bool = True,
    skip_bad_files: bool = False,
) -> Scan:
    """Try other values of one define, such as a cut's threshold, in one pass over the files.

    Args:
        config: The path of a YAML or JSON config, or the same as a dict. A dict's paths are relative to the working
            folder, and it may hold numpy arrays.
        define: The name of one of the config's defines.
        values: The values to give it, as numbers or expressions. One that is repeated is tried once.
        jobs: The number of worker processes. By default, one a core.
        scheduler: A Dask scheduler's address, a Client or a Cluster to count on, in place of local processes.
        cache: Whether to read and write cached partial counts.
        skip_bad_files: Whether to leave out unreadable files, where that biases nothing. Each gives a warning.

    Returns:
        The `Scan`, with each ratio's expected error and its shift from the nominal result at each value. A value at
        which there is no solution gives NaN and a warning.

    Raises:
        TaubrError: If the config or a file cannot be used, there is no such define, there are no values or too many,
            a value is not an expression, or the nominal analysis has no solution.
    """
    options = Options(workers=jobs, scheduler=scheduler, cache=cache, skip_bad_files=skip_bad_files)
    expressions = [str(value) for value in values]
    return run_scan(config, define=define, values=expressions, options=options)


def save(result: Result, folder: PathLike, *, report: bool = True) -> None:
    """Write a result as results.root and results.json, with a report.

    Args:
        result: The `Result` to write.
        folder: The output folder, which is made if need be. Earlier outputs in it are replaced.
        report: Whether to write report.html and its plots too, which takes a few seconds.

    Raises:
        TaubrError: If the folder cannot be written to.
    """
    write_folder(result, Path(folder), report)


def load(path: PathLike) -> Result:
    """Read a result that `save` or a command has written.

    Args:
        path: An output folder, a results.root or a results.json.

    Returns:
        The `Result`. From a results.json its `counts` are None, as that file does not hold them.

    Raises:
        TaubrError: If the file is missing, damaged, not a result, or of a later format.
    """
    return read_result(Path(path))


def export(result: Result, format: str, folder: PathLike) -> None:
    """Write a result's tables for a paper, a spreadsheet or HEPData, or its model for pyhf.

    Args:
        result: The `Result` to export.
        format: `"latex"`, `"csv"`, `"hepdata"` or `"pyhf"`.
        folder: The folder for the files, which is made if need be.

    Raises:
        TaubrError: If there is no such format, the folder cannot be written to, `"hepdata"` lacks its extra, or
            `"pyhf"` is asked of a result that is blind or has no workspace.
    """
    write_export(result, format, Path(folder))


def save_counts(counts: Counts, path: PathLike) -> None:
    """Write counts as a ROOT file, which `load_counts`, `taubr merge` and `taubr solve` read.

    Args:
        counts: The `Counts` to write.
        path: The file to write. An earlier counts file there is replaced.

    Raises:
        TaubrError: If the path cannot be written to, or is a folder or another kind of file.
    """
    write_counts(counts, Path(path))


def load_counts(path: PathLike) -> Counts:
    """Read counts that `save_counts` or a command has written.

    Args:
        path: A counts file, or the results.root of an analysis that is not blind.

    Returns:
        The `Counts`, exactly as they were saved.

    Raises:
        TaubrError: If the file is missing or damaged, holds no counts, or was added to another with hadd.
    """
    return read_counts(Path(path))
