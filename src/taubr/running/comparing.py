"""Comparing the files that saved counts were made from with those that the config names.

Solving needs none of the files, and asks no server. So a file that is on a disk is compared by its digest, under
whatever path it has. For any other, the config's `files` are compared with those that the counts were made with.
"""

from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from itertools import chain
from pathlib import Path, PurePath

from taubr.counts.counts import Counts, InputFile
from taubr.counts.samples.sample_files import SampleFiles
from taubr.counts.samples.samples import Samples, tally_origins
from taubr.diagnostics.counting.files import other_files_counted
from taubr.errors import TaubrError
from taubr.reading.trees.inputs import Input
from taubr.redaction import MARK
from taubr.running.listing import ListedFile, list_local_files
from taubr.warnings.warning import CodedWarning


def compare_files(samples: Samples, counts: Counts) -> Iterator[CodedWarning]:
    """Yield a warning for each sample of each period that was counted from other files than the config names."""
    for period in samples.all_periods:
        period_counts = counts.periods.get(period.period) if samples.periods else counts
        if period_counts is None:  # solving refuses these counts, if it needs any
            continue
        prefix = f"{period.period}/" if period.period else ""
        for sample in period.sample_files:
            names = _differing_files(sample, period_counts, period.loaded.folder)
            yield from other_files_counted(f"{prefix}{sample.recipe.key}", names)


def _differing_files(sample: SampleFiles, counts: Counts, folder: Path) -> set[str]:
    """Return the names of the files, friends included, in which one sample's counts differ from the config."""
    counted = [file for file in counts.inputs if file.sample == str(sample.recipe.key)]
    if not (sample.files and counted):  # arrays and histograms in memory name no files
        return set()

    listed: list[ListedFile] = []
    with suppress(TaubrError):
        listed = list_local_files(sample, folder, counted={_file_name(file.path) for file in counted})
    skipped_names = {_file_name(path) for path in counts.skipped}
    names = _differing_in_content(listed, counted, skipped_names) if listed else set()

    are_all_at_hand = bool(listed) and all(isinstance(file.outcome, Input) for file in listed)
    # A friend that is in the sample's own files has no digest to show that it was once in others.
    may_have_lost_friend_files = not all(sample.friends) and any(file.friends for file in counted)
    if not names and (may_have_lost_friend_files or not are_all_at_hand):
        key = sample.recipe.key
        return _differing_patterns(tally_origins(sample)[key].patterns, counts.origin(key).patterns)
    return names


def _differing_in_content(
    listed: Sequence[ListedFile], counted: Sequence[InputFile], skipped_names: Container[str]
) -> set[str]:
    """Return the names of the files that are only listed or only counted, and of the friends that have changed.

    A listed file that cannot be read is known by its name alone. One that was skipped has its own warning.
    """
    counted_by_digest: dict[str, list[InputFile]] = {}
    for file in counted:
        counted_by_digest.setdefault(file.digest, []).append(file)
    counted_names = {_file_name(file.path) for file in counted}

    names = set()
    listed_digests = set()
    unread_names = set()
    for location, outcome in listed:
        name = _file_name(location)
        if not isinstance(outcome, Input):
            unread_names.add(name)
            is_counted = name in counted_names
        else:
            listed_digests.add(outcome.file.digest)
            same_files = counted_by_digest.get(outcome.file.digest, [])
            is_counted = bool(same_files)
            names |= min((_changed_friends(outcome, file) for file in same_files), key=len, default=set())
        if not is_counted and name not in skipped_names:
            names.add(name)

    unlisted_names = {_file_name(file.path) for file in counted if file.digest not in listed_digests}
    return names | (unlisted_names - unread_names)


def _changed_friends(listed: Input, counted: InputFile) -> set[str]:
    """Return the names of a file's friends that are not those which it was counted with.

    Counts list each friend's file once, in the config's order, and then those of the friends saved with the tree.
    """
    _, *friend_files = {file.location: file for file in listed.files}.values()
    counted_digests = [digest for _, digest in counted.friends]
    names = set()
    for position, friend in enumerate(friend_files):
        if position >= len(counted_digests) or counted_digests[position] != friend.digest:
            names.add(_file_name(friend.location))
    return names


def _differing_patterns(configured: Sequence[str], counted: Sequence[str]) -> set[str]:
    """Return the paths and globs of either list that match none of the other. Older counts record none to compare.

    >>> sorted(_differing_patterns(["v1/mc_*.root", "v2/extra.root"], ["v1/mc_1.root", "v1/extra.root"]))
    ['v1/extra.root', 'v2/extra.root']
    """
    if not counted:
        return set()
    only_configured = _unmatched_patterns(configured, counted)
    only_counted = _unmatched_patterns(counted, configured)
    return set(chain(only_configured, only_counted))


def _unmatched_patterns(patterns: Sequence[str], others: Sequence[str]) -> Iterator[str]:
    """Yield the patterns that are not among the others, and neither match one of them nor are matched by one."""
    for pattern in set(patterns).difference(others):
        if not any(fnmatchcase(pattern, other) or fnmatchcase(other, pattern) for other in others):
            yield pattern


def _file_name(path: str) -> str:
    """Return the name in a path, without the mark that stands for a URL's secrets."""
    return PurePath(path).name.removesuffix(f"?{MARK}")
