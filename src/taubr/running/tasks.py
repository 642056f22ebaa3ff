"""The unit of work, and the fixed order in which its results are added."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from operator import add
from pathlib import Path
from typing import Any

import numpy as np

from taubr.counting.files import FileCounter
from taubr.counts.counts import Counts, InputFile
from taubr.counts.digests import digests_of
from taubr.counts.recipes import Recipe
from taubr.counts.sources import Source
from taubr.diagnostics.files import skipped_file
from taubr.errors import BadFileError, TaubrError
from taubr.reading.locations import FileIdentity, content_digest, reading, whole_digest
from taubr.reading.rootfile import RootFile
from taubr.reading.storage import scheme_of
from taubr.redaction import shown
from taubr.running import cache

_LARGE_BLOCK = 31 * 2**20


@dataclass(frozen=True)
class Task:
    """One part of one file."""

    source: Source
    file: FileIdentity
    part: int
    parts: int
    chunk_entries: int
    expected_entries: int  # an estimate, for progress and for deciding on a pool
    skip_if_bad: bool
    cache_entry: Path | None


@dataclass(frozen=True)
class Partial:
    counts: Counts
    entries: int
    whole_digest: str | None = None
    failure: str | None = None

    def __add__(self, other: "Partial") -> "Partial":
        return Partial(
            self.counts + other.counts,
            self.entries + other.entries,
            self.whole_digest or other.whole_digest,
            self.failure or other.failure,
        )


def no_counts(recipe: Recipe) -> Counts:
    return Counts(recipe.modes, tuple(recipe.selections))


def excuse(source: Source, error: BadFileError, skip_if_bad: bool) -> str:
    """Why a file is skipped, if it may be."""
    if not skip_if_bad:
        raise error
    if source.needed_whole:
        raise TaubrError(f"{error} It cannot be skipped, as {source.needed_whole} would then be wrong for the rest.")
    return str(error)


def skipped(recipe: Recipe, location: str, reason: str) -> Counts:
    return replace(no_counts(recipe), skipped=(shown(location),), warnings=tuple(skipped_file(str(recipe.key), reason)))


def run_task(task: Task) -> Partial:
    if task.cache_entry and (cached := cache.load(task.cache_entry)):
        return Partial(*cached)
    # Freeing one large block makes glibc keep freed memory from then on, and not fault each chunk's pages in anew.
    np.empty(_LARGE_BLOCK, np.uint8)
    recipe, location = task.source.recipe, task.file.location
    try:
        with RootFile(location) as file:
            found = FileCounter(recipe, file).count(task.part, task.parts, task.chunk_entries)
            with reading(location):
                if content_digest(file.storage) != task.file.digest:
                    raise TaubrError(
                        f"{file.location} changed while it was being counted. Run again when it is complete."
                    )
                whole = task.file.whole_digest
                if task.part == 0 and not (whole or task.file.has_uuid):  # `merge` will have no files to compare
                    whole = whole_digest(file.storage)
            # Mirrors may differ in their validators, as may the nodes' copies of a local file, so this is no error.
            is_as_surveyed = not scheme_of(location) or file.storage.version == task.file.version
    except BadFileError as error:
        return Partial(no_counts(recipe), 0, failure=excuse(task.source, error, task.skip_if_bad))
    counts = replace(
        no_counts(recipe),
        tallies=found.tallies,
        recipes=digests_of(recipe),
        warnings=tuple(dict.fromkeys(found.warnings)),
    )
    if task.cache_entry and is_as_surveyed:
        cache.store(task.cache_entry, counts, found.entries, whole)
    return Partial(counts, found.entries, whole)


def _whole_file(task: Task, partial: Partial) -> Counts:
    """A file counts with all its parts or with none."""
    file, recipe = task.file, task.source.recipe
    if partial.failure:
        return skipped(recipe, file.location, partial.failure)
    read = InputFile(
        str(recipe.key), shown(file.location), file.size, file.digest, partial.entries, partial.whole_digest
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
