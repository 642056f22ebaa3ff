"""The pass over the files: sources -> tasks -> Counts."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from taubr.counts.counts import Counts
from taubr.counts.samples.sample_files import SampleFiles
from taubr.counts.samples.samples import Samples, blank_counts
from taubr.errors import TaubrError
from taubr.reading.trees.inputs import Input
from taubr.running import cache
from taubr.running.cluster import require_scheduler, run_on_cluster
from taubr.running.local import run_locally, usable_cores
from taubr.running.survey import Survey, Surveyed
from taubr.running.tasks import Task

CHUNK_ENTRIES = 100_000
TASK_ENTRIES = 800_000
_TASK_BRANCHES = 200  # a wider tree takes long to open, and gets longer tasks in proportion
POOL_ENTRIES = 1_000_000  # less work than this is done before a pool would pay for itself
_OPENING_ENTRIES = 20_000  # opening a file costs about as much as counting these


@dataclass(frozen=True)
class Options:
    workers: int | None = None
    scheduler: Any = None
    cache: bool = True
    skip_bad_files: bool = False
    job: tuple[int, int] | None = None  # (K, N): the K-th of N shares of the files
    progress: Callable[[float, int], None] | None = None  # the fraction done, and the entries so far


def count_sample_files(samples: Samples, sources: list[SampleFiles], options: Options) -> Counts:
    if options.workers is not None and not (isinstance(options.workers, Real) and options.workers >= 1):
        raise TaubrError(f"the number of workers is {options.workers!r}. Give 1 or more.")
    if options.scheduler is not None:
        require_scheduler(options.scheduler)
    survey = Survey(samples, sources, options.skip_bad_files)
    files = [(sample, file) for sample in survey.samples for file in sample.inputs]
    if options.job:
        files = files[options.job[0] - 1 :: options.job[1]]
    tasks = [task for sample, file in files for task in _tasks(sample, file, survey.alternatives.lists, options)]
    total = replace(blank_counts(samples.config, sources), jobs=(options.job,) if options.job else ())
    total = replace(total, warnings=survey.across_files(total.selections))
    total = sum((skip for sample in survey.samples for skip in sample.skips), total)
    if tasks:
        total += _run(tasks, options)
    read = {file.sample for file in total.inputs}
    lost = [str(source.recipe.key) for source in sources if str(source.recipe.key) not in read]
    if lost and not options.job:
        raise TaubrError(
            "\n".join(
                [
                    f"no file of {lost[0]} can be read, so none can be skipped:",
                    *(warning.text for warning in total.warnings[:5]),
                ]
            )
        )
    return total


def _tasks(sample: Surveyed, found: Input, optional_lists: tuple[str, ...], options: Options) -> Iterator[Task]:
    recipe = replace(sample.source.recipe, optional_lists=optional_lists)
    file, locations = found.file, [file.location for file in found.files]
    # The parts do not depend on the number of workers, so neither do the cache and the last bits of the sums.
    entries = sample.entries_per_byte * file.size
    parts = max(1, round(entries / TASK_ENTRIES / max(1, sample.branches / _TASK_BRANCHES)))
    expected = math.ceil(max(entries, file.size / 64) / parts) + _OPENING_ENTRIES
    # Without a version, nothing would show that a file has changed.
    is_cached = options.cache and all(file.version is not None for file in found.files)
    for part in range(parts):
        description = (recipe, locations, found, part, parts, CHUNK_ENTRIES)
        entry = cache.entry_path(cache.default_folder(), description) if is_cached else None
        source = replace(
            sample.source, recipe=recipe, files=(), friends=()
        )  # a task need not carry the list of all files
        yield Task(source, found, part, parts, CHUNK_ENTRIES, expected, options.skip_bad_files, entry)


def _run(tasks: list[Task], options: Options) -> Counts:
    uncached = {id(task): task.expected_entries for task in tasks if not cache.holds(task.cache_entry)}
    work, done, entries = sum(uncached.values()), 0, 0

    def report(task: Task, task_entries: int) -> None:
        nonlocal done, entries
        if options.progress and id(task) in uncached:
            done, entries = done + task.expected_entries, entries + task_entries
            options.progress(done / work, entries)

    if options.progress and work:
        options.progress(0, 0)
    if options.scheduler is not None:
        return run_on_cluster(tasks, options.scheduler, report)
    workers = min(options.workers or usable_cores(), len(uncached)) if work >= POOL_ENTRIES else 1
    return run_locally(tasks, int(workers), report)
