"""The task, which is the unit of work, and the fixed order in which the tasks' results are added."""

import os
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from itertools import islice
from operator import add
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from taubr.counts.counts import Counts, InputFile
from taubr.counts.filling.files import FileCounter
from taubr.counts.filling.shared_files import Reader, SharedFileCounter
from taubr.counts.overlaps import Overlaps
from taubr.counts.samples.digests import recipe_digests
from taubr.counts.samples.recipes import Recipe
from taubr.diagnostics.counting.files import skipped_file
from taubr.errors import BadFileError, TaubrError
from taubr.reading.storage.base import url_scheme
from taubr.reading.storage.identity import whole_digest
from taubr.reading.storage.opening import explain_read_errors
from taubr.reading.trees.inputs import Input, OpenInput
from taubr.redaction import redact_location
from taubr.running import cache

# Just under 32 MB, the largest freed block by which glibc still raises its thresholds. See `_keep_freed_memory`.
_LARGE_BLOCK_BYTES = 31 * 2**20
_FILES_OPENED_AHEAD = 4  # a judgement: enough to hide a server's round trips, while few small files sit in memory


class SkipPolicy(NamedTuple):
    """Whether a sample's unreadable files may be left out.

    Attributes:
        is_requested: The user gave `--skip-bad-files`.
        needed_whole: The key that would be wrong without one of the sample's files, such as a `generated` number for
            all of them; or None.
    """

    is_requested: bool
    needed_whole: str | None

    def require_skippable(self, error: BadFileError) -> None:
        """Return if the file that gave this error may be skipped, and raise otherwise."""
        if not self.is_requested:
            raise error
        if self.needed_whole:
            raise TaubrError(
                f"{error} It cannot be skipped, as {self.needed_whole} would then be wrong for the rest. Repair it, or "
                "take it out of `files` and give that number for the other files alone."
            )


@dataclass(frozen=True)
class Task:
    """One part of one file, with all that a worker needs to count it.

    Attributes:
        recipe: What to count.
        input: The file, with its friends and the reader to use.
        part_index: Which part of the file, from 0.
        part_count: Into how many parts the file is split.
        chunk_entries: How many entries are evaluated at once.
        expected_entries: An estimate of the work, for showing progress and for deciding on a pool.
        skip_policy: What to do if the file cannot be read.
        cache_path: The task's entry in the cache, or None if it is not to be cached.
        readers: The samples of several periods, if the task is to count what those have in common, and no tally.
            `recipe` and `input` are then the first one's.
    """

    recipe: Recipe
    input: Input
    part_index: int
    part_count: int
    chunk_entries: int
    expected_entries: int
    skip_policy: SkipPolicy
    cache_path: Path | None
    readers: tuple[Reader, ...] = ()

    @property
    def is_in_cache(self) -> bool:
        """Whether the cache has an entry for it. The entry may yet prove damaged or stale."""
        if self.cache_path is None:
            return False
        return os.path.exists(self.cache_path)  # noqa: PTH110  (Path.exists raises in a forbidden folder)

    @property
    def waits_for_server(self) -> bool:
        """Whether it will have to read a remote file."""
        is_remote = any(url_scheme(file.location) for file in self.input.files)
        return is_remote and not self.is_in_cache


# Called for each finished task, with the number of entries that it held.
ReportProgress = Callable[[Task, int], None]


@dataclass(frozen=True)
class TaskResult:
    """The outcome of one task, or the sum of those of several tasks on one file.

    Attributes:
        counts: What was counted. It does not yet list the file among its inputs.
        entries: The number of entries that were read.
        whole_digest: A hash of every byte of the file, if one was taken.
        friends: The location, without its secrets, and the digest of each friend's file that was read.
        failure: Why the file is skipped, if it is.
    """

    counts: Counts
    entries: int
    whole_digest: str | None = None
    friends: tuple[tuple[str, str], ...] = ()
    failure: str | None = None

    def __add__(self, other: "TaskResult") -> "TaskResult":
        return TaskResult(
            counts=self.counts + other.counts,
            entries=self.entries + other.entries,
            whole_digest=self.whole_digest or other.whole_digest,
            friends=self.friends or other.friends,
            failure=self.failure or other.failure,
        )


def _empty_counts(recipe: Recipe) -> Counts:
    """Return counts with the recipe's modes and selections, and nothing in them."""
    return Counts(recipe.modes, tuple(recipe.selections))


def skipped_file_counts(recipe: Recipe, location: str, reason: str) -> Counts:
    """Return counts that hold only the record of a skipped file, and the warning about it."""
    warnings = tuple(skipped_file(str(recipe.key), reason))
    return replace(_empty_counts(recipe), skipped=(redact_location(location),), warnings=warnings)


def run_task(task: Task) -> TaskResult:
    """Return a task's result from the cache, or else count it."""
    if task.cache_path is not None:
        cached = cache.load(task.cache_path)
        if cached is not None:
            return TaskResult(cached.counts, cached.entries, whole_digest=cached.whole_digest, friends=cached.friends)
    return _count_task(task, open_input=lambda: OpenInput(task.input))


def run_tasks(tasks: Sequence[Task]) -> Generator[TaskResult, None, None]:
    """Yield the tasks' results in order. While one is counted, threads open the remote files of the next few."""
    being_opened: dict[int, Future[OpenInput]] = {}  # by the task's position
    with ThreadPoolExecutor(_FILES_OPENED_AHEAD) as threads:
        try:
            for position, task in enumerate(tasks):
                lookahead_end = min(position + 1 + _FILES_OPENED_AHEAD, len(tasks))
                for later in range(position + 1, lookahead_end):
                    if later not in being_opened and tasks[later].waits_for_server:
                        being_opened[later] = threads.submit(OpenInput, tasks[later].input)

                if position in being_opened:
                    yield _count_task(task, open_input=being_opened.pop(position).result)
                else:
                    yield run_task(task)
        finally:
            for unused in being_opened.values():
                with suppress(TaubrError):
                    unused.result().close()


def _count_task(task: Task, open_input: Callable[[], OpenInput]) -> TaskResult:
    """Count a task's events, and keep the result in the cache.

    Args:
        task: What to count.
        open_input: Opens the task's files, or waits for the thread that does. It is called here, so that a file that
            fails to open is treated like one that fails later.
    """
    _keep_freed_memory()
    if task.readers:
        return _count_shared_task(task, open_input)
    try:
        with open_input() as opened:
            counted = FileCounter(task.recipe, opened).count(task.part_index, task.part_count, task.chunk_entries)
            file_digest = _whole_digest_if_needed(task, opened)
            is_known_unchanged = opened.is_as_identified()
    except BadFileError as error:
        task.skip_policy.require_skippable(error)
        return TaskResult(_empty_counts(task.recipe), entries=0, failure=str(error))

    counts = replace(
        _empty_counts(task.recipe),
        tallies=counted.tallies,
        recipes=recipe_digests(task.recipe),
        warnings=tuple(dict.fromkeys(counted.warnings)),
    )
    friends = tuple((redact_location(file.location), file.digest) for file in opened.friend_files)
    if task.cache_path is not None and is_known_unchanged:
        entry = cache.CacheEntry(counts, counted.entries, whole_digest=file_digest, friends=friends)
        saved_friends = [file for file in opened.friend_files if file not in task.input.files]
        cache.store(task.cache_path, entry, saved_friends)
    return TaskResult(counts, counted.entries, whole_digest=file_digest, friends=friends)


def _count_shared_task(task: Task, open_input: Callable[[], OpenInput]) -> TaskResult:
    """Count what the task's readers have in common, and keep the result in the cache.

    The counts have a period for each reader, with its `overlaps` and nothing else.
    """
    try:
        with ExitStack() as stack:
            opened = {task.input: stack.enter_context(open_input())}
            for reader in task.readers:
                if reader.input not in opened:
                    opened[reader.input] = stack.enter_context(OpenInput(reader.input))
            counter = SharedFileCounter(task.readers, [opened[reader.input] for reader in task.readers])
            counter.count(task.part_index, task.part_count, task.chunk_entries)
            are_unchanged = [files.is_as_identified() for files in opened.values()]
    except BadFileError as error:
        task.skip_policy.require_skippable(error)
        return TaskResult(_counts_of_overlaps(task, {}), entries=0, failure=str(error))

    counts = _counts_of_overlaps(task, counter.overlaps)
    if task.cache_path is not None and all(are_unchanged):
        saved_friends = []
        for identified, files in opened.items():
            saved_friends += [file for file in files.friend_files if file not in identified.files]
        entry = cache.CacheEntry(counts, counter.entries, whole_digest=None, friends=())
        cache.store(task.cache_path, entry, saved_friends)
    return TaskResult(counts, counter.entries)


def _counts_of_overlaps(task: Task, overlaps: Mapping[str, Overlaps]) -> Counts:
    """Return counts that hold only these overlaps, by period."""
    modes = task.recipe.modes
    periods = {name: Counts(modes, (), overlaps=period_overlaps) for name, period_overlaps in overlaps.items()}
    return Counts(modes, (), periods=periods)


def _keep_freed_memory() -> None:
    """Make glibc keep freed memory from here on, so that each chunk's pages are not faulted in anew.

    It does so once it has seen one large block freed.
    """
    np.empty(_LARGE_BLOCK_BYTES, np.uint8)


def _whole_digest_if_needed(task: Task, opened: OpenInput) -> str | None:
    """Return the hash of all the file's bytes if it is already known, or if this task must take it.

    Files without a UUID can be told apart only so, and `merge` will have no files to compare. The first task of such a
    file therefore reads it in full.
    """
    file = task.input.file
    if file.whole_digest or file.has_uuid or task.part_index != 0:
        return file.whole_digest
    with explain_read_errors(file.location):
        return whole_digest(opened.file.storage)


def add_up(tasks: Sequence[Task], results: Iterator[Any], call: Callable[..., Any]) -> Any:
    """Return the total counts of the tasks: first each file's parts are added, and then the files.

    Rounding depends on the order of a sum. Every executor adds in this one order, so all give the same bits.

    Args:
        tasks: All the tasks, with each file's parts together and in order.
        results: Each task's TaskResult, or a future of it.
        call: `call(function, *arguments)` makes each step of the sum. It calls the function at once, or submits it to a
            cluster. In the second case the total too is a future.
    """

    def counts_of_files() -> Iterator[Any]:
        """Yield each file's counts, taking no more of the results than that needs."""
        for task in tasks:
            if task.part_index == 0:
                file_result = _sum_pairwise(islice(results, task.part_count), call)
                yield call(_finish_file, task, file_result)

    return _sum_pairwise(counts_of_files(), call)


def _finish_file(task: Task, file_result: TaskResult) -> Counts:
    """Return a file's counts, with the file listed as read or as skipped. It counts with all its parts or with none."""
    if task.readers:  # each period's own tasks list the file
        return _counts_of_overlaps(task, {}) if file_result.failure else file_result.counts
    file = task.input.file
    if file_result.failure:
        return skipped_file_counts(task.recipe, file.location, file_result.failure)
    input_file = InputFile(
        sample=str(task.recipe.key),
        path=redact_location(file.location),
        size=file.size,
        digest=file.digest,
        entries=file_result.entries,
        whole_digest=file_result.whole_digest,
        friends=file_result.friends,
    )
    return replace(file_result.counts, inputs=(input_file,))


def _sum_pairwise(items: Iterable[Any], call: Callable[..., Any]) -> Any:
    """Return the sum of one or more items, added as a binary tree.

    Two partial sums are added as soon as they hold equally many items, like the carries of a binary counter. So only
    about log2(n) are held at a time, and a cluster can add the branches in parallel.

    >>> _sum_pairwise("abcdefg", call=lambda _, left, right: f"({left}+{right})")
    '(((a+b)+(c+d))+((e+f)+g))'
    """
    partial_sums: list[Any] = []

    def add_last_two() -> None:
        """Replace the last two partial sums by their sum."""
        right = partial_sums.pop()
        left = partial_sums.pop()
        partial_sums.append(call(add, left, right))

    for item_count, item in enumerate(items, start=1):
        partial_sums.append(item)
        carries = item_count  # one for each time that 2 divides it
        while carries % 2 == 0:
            add_last_two()
            carries //= 2
    while len(partial_sums) > 1:
        add_last_two()
    return partial_sums[0]
