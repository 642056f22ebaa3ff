"""The unit of work, and the fixed order in which its results are added."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from operator import add
from pathlib import Path
from typing import Any

import numpy as np

from taubr.counts.counts import Counts, InputFile
from taubr.counts.filling.files import FileCounter
from taubr.counts.samples.digests import digests_of
from taubr.counts.samples.recipes import Recipe
from taubr.counts.samples.sample_files import SampleFiles
from taubr.diagnostics.files import skipped_file
from taubr.errors import BadFileError, TaubrError
from taubr.reading.storage.base import scheme_of
from taubr.reading.storage.identity import whole_digest
from taubr.reading.storage.opening import reading
from taubr.reading.trees.inputs import Input, OpenInput
from taubr.redaction import shown
from taubr.running import cache

_LARGE_BLOCK = 31 * 2**20
_OPENED_AHEAD = 4


@dataclass(frozen=True)
class Task:
    """One part of one file."""

    source: SampleFiles
    input: Input
    part: int
    parts: int
    chunk_entries: int
    expected_entries: int  # an estimate, for progress and for deciding on a pool
    skip_if_bad: bool
    cache_entry: Path | None

    @property
    def waits_for_server(self) -> bool:
        return any(scheme_of(file.location) for file in self.input.files) and not cache.holds(self.cache_entry)


@dataclass(frozen=True)
class Partial:
    counts: Counts
    entries: int
    whole_digest: str | None = None
    friends: tuple[tuple[str, str], ...] = ()  # as in an InputFile
    failure: str | None = None

    def __add__(self, other: "Partial") -> "Partial":
        return Partial(
            self.counts + other.counts,
            self.entries + other.entries,
            self.whole_digest or other.whole_digest,
            self.friends or other.friends,
            self.failure or other.failure,
        )


def no_counts(recipe: Recipe) -> Counts:
    return Counts(recipe.modes, tuple(recipe.selections))


def excuse(source: SampleFiles, error: BadFileError, skip_if_bad: bool) -> str:
    """Why a file is skipped, if it may be."""
    if not skip_if_bad:
        raise error
    if source.needed_whole:
        raise TaubrError(f"{error} It cannot be skipped, as {source.needed_whole} would then be wrong for the rest.")
    return str(error)


def skipped(recipe: Recipe, location: str, reason: str) -> Counts:
    return replace(no_counts(recipe), skipped=(shown(location),), warnings=tuple(skipped_file(str(recipe.key), reason)))


def run_tasks(tasks: Sequence[Task]) -> Generator[Partial, None, None]:
    """In order. The next remote files are opened while one is counted."""
    opening: dict[int, Future[OpenInput]] = {}
    with ThreadPoolExecutor(_OPENED_AHEAD) as pool:
        try:
            for number, task in enumerate(tasks):
                for later, other in enumerate(tasks[number + 1 : number + 1 + _OPENED_AHEAD], number + 1):
                    if later not in opening and other.waits_for_server:
                        opening[later] = pool.submit(OpenInput, other.input)
                yield _counted(task, opening.pop(number).result) if number in opening else run_task(task)
        finally:
            for unused in opening.values():
                with suppress(TaubrError):
                    unused.result().close()


def run_task(task: Task) -> Partial:
    if task.cache_entry and (cached := cache.load(task.cache_entry)):
        return Partial(*cached)
    return _counted(task, lambda: OpenInput(task.input))


def _counted(task: Task, open_input: Callable[[], OpenInput]) -> Partial:
    # Freeing one large block makes glibc keep freed memory from then on, and not fault each chunk's pages in anew.
    np.empty(_LARGE_BLOCK, np.uint8)
    recipe, file = task.source.recipe, task.input.file
    try:
        with open_input() as opened:
            found = FileCounter(recipe, opened).count(task.part, task.parts, task.chunk_entries)
            whole = file.whole_digest
            if task.part == 0 and not (whole or file.has_uuid):  # `merge` will have no files to compare
                with reading(file.location):
                    whole = whole_digest(opened.file.storage)
            is_vouched = opened.is_as_identified()
    except BadFileError as error:
        return Partial(no_counts(recipe), 0, failure=excuse(task.source, error, task.skip_if_bad))
    counts = replace(
        no_counts(recipe),
        tallies=found.tallies,
        recipes=digests_of(recipe),
        warnings=tuple(dict.fromkeys(found.warnings)),
    )
    if task.cache_entry and is_vouched:
        cache.store(task.cache_entry, task.input, counts, found.entries, whole, opened.friend_files)
    return Partial(counts, found.entries, whole, cache.recorded(opened.friend_files))


def _whole_file(task: Task, partial: Partial) -> Counts:
    """A file counts with all its parts or with none."""
    file, recipe = task.input.file, task.source.recipe
    if partial.failure:
        return skipped(recipe, file.location, partial.failure)
    path = shown(file.location)
    read = InputFile(
        str(recipe.key), path, file.size, file.digest, partial.entries, partial.whole_digest, partial.friends
    )
    return replace(partial.counts, inputs=(read,))


def add_up(tasks: Sequence[Task], results: Iterator[Any], call: Callable[..., Any]) -> Any:
    """The total of the tasks' results, which may be futures if `call` submits its function to a cluster.

    Every executor adds in this one tree, so all give the same bits.
    """
    files = (call(_whole_file, task, _pairwise(islice(results, task.parts), call)) for task in tasks if task.part == 0)
    return _pairwise(files, call)


def _pairwise(items: Iterable[Any], call: Callable[..., Any]) -> Any:
    stack: list[Any] = []
    for number, item in enumerate(items, 1):
        stack.append(item)
        for _ in range((number & -number).bit_length() - 1):  # like the carries of a binary counter
            stack[-2:] = [call(add, *stack[-2:])]
    while len(stack) > 1:
        stack[-2:] = [call(add, *stack[-2:])]
    return stack[0]
