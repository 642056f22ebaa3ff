"""The pass over the files: survey them, split them into tasks, run those, and add up the counts."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeVar

from taubr.counts.counts import Counts
from taubr.counts.filling.shared_files import Reader
from taubr.counts.samples.recipes import Recipe
from taubr.counts.samples.sample_files import SampleFiles
from taubr.counts.samples.samples import Samples, blank_counts
from taubr.errors import TaubrError
from taubr.reading.readers import reader_in_use
from taubr.reading.trees.inputs import Input
from taubr.running import cache
from taubr.running.cluster import require_scheduler, run_on_cluster
from taubr.running.local import run_locally, usable_cores
from taubr.running.shared_files import find_shared_files
from taubr.running.survey import Survey, SurveyedSample
from taubr.running.tasks import SkipPolicy, Task

# These sizes are judgements of speed against memory. The first three decide the order of the sums, and so the last bits
# of a result. The others change no number.
CHUNK_ENTRIES = 100_000  # evaluated at once, which sets a worker's memory
TASK_ENTRIES = 800_000  # counted by one worker in one go, and kept as one entry of the cache
_TASK_BRANCHES = 200  # a wider tree takes long to open, and gets longer tasks in proportion
POOL_ENTRIES = 1_000_000  # less work than this is done before a pool would pay for itself
_OPENING_COST_ENTRIES = 20_000  # opening a file costs about as much as counting these
_BYTES_PER_ENTRY_OF_WORK = 64  # a file is taken to cost at least one entry for so many of its bytes

_MAX_LISTED_WARNINGS = 5

File = TypeVar("File")


@dataclass(frozen=True)
class Options:
    """How to run the counting.

    Attributes:
        workers: The most processes to use. By default, one for each usable core.
        scheduler: A Dask address, Client or Cluster to run on, in place of local processes.
        cache: Whether to read and write the cache.
        skip_bad_files: Whether to leave out, with a warning, the files that cannot be read.
        job: (K, N) to count only the K-th of N shares of the files, with K from 1.
        progress: Is called with the fraction of the work that is done, and the entries read so far.
    """

    workers: int | None = None
    scheduler: Any = None
    cache: bool = True
    skip_bad_files: bool = False
    job: tuple[int, int] | None = None
    progress: Callable[[float, int], None] | None = None


def count_analysis(samples: Samples, options: Options) -> Counts:
    """Return the counts of every sample that has files, in every period, with what the periods have in common."""
    surveys = {}

    def count_period(period: Samples) -> Counts:
        """Return the counts of one period by itself."""
        _require_valid_options(options)
        with_files = [sample for sample in period.sample_files if sample.files]
        surveys[period.period] = Survey(period, with_files, options.skip_bad_files)
        return _count_surveyed(period, with_files, surveys[period.period], options)

    counts = samples.count_periods(count_period)
    if not samples.periods:
        return counts

    tasks: list[Task] = []
    for readers, sample in _share_of_job(find_shared_files(samples, surveys, counts), options):
        tasks += _split_file(sample, readers[0].input, recipe=readers[0].recipe, options=options, readers=readers)
    if not tasks:
        return counts
    periods = dict(counts.periods)
    for name, shared in _execute(tasks, options).periods.items():
        periods[name] = replace(periods[name], overlaps=shared.overlaps)
    return replace(counts, periods=periods)


def count_sample_files(samples: Samples, all_sample_files: list[SampleFiles], options: Options) -> Counts:
    """Return the counts of one period's files.

    Args:
        samples: The period, or the whole analysis if it has no periods.
        all_sample_files: Those of its samples that are to be counted.
        options: How to run.
    """
    _require_valid_options(options)
    survey = Survey(samples, all_sample_files, options.skip_bad_files)
    return _count_surveyed(samples, all_sample_files, survey, options)


def _count_surveyed(samples: Samples, all_sample_files: list[SampleFiles], survey: Survey, options: Options) -> Counts:
    """Return the counts of one period's files, once they have been surveyed."""
    tasks = _make_tasks(survey, options)

    total = blank_counts(samples.config, all_sample_files)
    jobs = (options.job,) if options.job else ()
    total = replace(total, jobs=jobs, warnings=survey.warnings_across_files(total.selections))
    for sample in survey.samples:
        for skipped in sample.skipped:
            total += skipped
    if tasks:
        total += _execute(tasks, options)

    if not options.job:  # one job's share need not hold a file of every sample
        _require_a_file_of_each_sample(total, all_sample_files)
    return total


def _require_valid_options(options: Options) -> None:
    """Refuse a number of workers or a scheduler that cannot be used, before any file is touched."""
    workers = options.workers
    if workers is not None and not (isinstance(workers, Real) and workers >= 1):
        raise TaubrError(f"the number of workers is {workers!r}. Give 1 or more.")
    if options.scheduler is not None:
        require_scheduler(options.scheduler)


def _make_tasks(survey: Survey, options: Options) -> list[Task]:
    """Return the tasks of all the surveyed files, or of this job's share of them, in order."""
    files: list[tuple[SurveyedSample, Input]] = []
    for sample in survey.samples:
        files += [(sample, identified) for identified in sample.inputs]

    tasks: list[Task] = []
    for sample, identified in _share_of_job(files, options):
        # The input takes this process's reader, after any fallback, to the workers and into the cache entries' names.
        identified = replace(identified, reader=reader_in_use())
        recipe = replace(sample.recipe, optional_lists=survey.optional_branches.collections)
        tasks += _split_file(sample, identified, recipe=recipe, options=options)
    return tasks


def _share_of_job(files: list[File], options: Options) -> list[File]:
    """Return the files that this job counts, which are all of them without `--job`."""
    if not options.job:
        return files
    job_number, job_count = options.job
    return files[job_number - 1 :: job_count]


def _split_file(
    sample: SurveyedSample, identified: Input, *, recipe: Recipe, options: Options, readers: tuple[Reader, ...] = ()
) -> Iterator[Task]:
    """Yield the tasks of one file: those of one sample's tallies or, with `readers`, of what those have in common.

    Its entries are estimated from its size, so that it need not be opened. The parts do not depend on the number of
    workers, so neither do the cache and the last bits of the sums.
    """
    file_bytes = identified.file.size
    estimated_entries = sample.entries_per_byte * file_bytes
    width_factor = max(1, sample.branch_count / _TASK_BRANCHES)
    part_count = max(1, round(estimated_entries / TASK_ENTRIES / width_factor))

    file_work = max(estimated_entries, file_bytes / _BYTES_PER_ENTRY_OF_WORK)
    expected_entries = math.ceil(file_work / part_count) + _OPENING_COST_ENTRIES

    # Without a version, nothing would show that a file has changed.
    files = identified.files
    for reader in readers:
        files += reader.input.files
    uses_cache = options.cache and all(file.version is not None for file in files)
    locations = [file.location for file in files]  # an input's repr leaves them out

    # The periods' own tasks have refused a bad file that any of them needs.
    skip_policy = SkipPolicy(options.skip_bad_files, needed_whole=None) if readers else sample.skip_policy

    for part_index in range(part_count):
        cache_path = None
        if uses_cache:
            description = (recipe, readers, locations, identified, part_index, part_count, CHUNK_ENTRIES)
            cache_path = cache.entry_path(cache.default_folder(), description)
        yield Task(
            recipe=recipe,
            input=identified,
            part_index=part_index,
            part_count=part_count,
            chunk_entries=CHUNK_ENTRIES,
            expected_entries=expected_entries,
            skip_policy=skip_policy,
            cache_path=cache_path,
            readers=readers,
        )


class _Progress:
    """Tells the caller how much of the work is done. A task that is in the cache is no work.

    Attributes:
        task_count: The number of tasks that must be counted.
        total_work: The sum of their `expected_entries`.
    """

    def __init__(self, tasks: Sequence[Task], callback: Callable[[float, int], None] | None) -> None:
        uncached_tasks = [task for task in tasks if not task.is_in_cache]
        self.task_count = len(uncached_tasks)
        self.total_work = sum(task.expected_entries for task in uncached_tasks)
        self._uncached_ids = {id(task) for task in uncached_tasks}  # a task holds dicts, and so has no hash
        self._callback = callback
        self._finished_work = 0
        self._entries = 0

    def report_start(self) -> None:
        """Report that nothing is done yet, unless there is nothing to do."""
        if self._callback and self.total_work:
            self._callback(0, 0)

    def report_task(self, task: Task, entries: int) -> None:
        """Report that a task has finished, and held so many entries."""
        if self._callback and id(task) in self._uncached_ids:
            self._finished_work += task.expected_entries
            self._entries += entries
            self._callback(self._finished_work / self.total_work, self._entries)


def _execute(tasks: list[Task], options: Options) -> Counts:
    """Return the total counts of the tasks, run on the cluster, on a pool or in this process."""
    progress = _Progress(tasks, options.progress)
    progress.report_start()
    if options.scheduler is not None:
        return run_on_cluster(tasks, options.scheduler, progress.report_task)

    workers = 1
    if progress.total_work >= POOL_ENTRIES:
        allowed_workers = usable_cores() if options.workers is None else options.workers
        workers = int(min(allowed_workers, progress.task_count))
    return run_locally(tasks, workers, progress.report_task)


def _require_a_file_of_each_sample(total: Counts, all_sample_files: list[SampleFiles]) -> None:
    """Refuse counts in which all the files of a sample were skipped. The first warnings then say why."""
    counted_samples = {file.sample for file in total.inputs}
    for sample_files in all_sample_files:
        name = str(sample_files.recipe.key)
        if name not in counted_samples:
            lines = [f"no file of {name} can be read, so none can be skipped:"]
            lines += [warning.text for warning in total.warnings[:_MAX_LISTED_WARNINGS]]
            raise TaubrError("\n".join(lines))
