"""Listing a sample's files: each is identified, paired with its friends, and told apart from the others."""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple, TypeVar

from taubr.counts.samples.sample_files import SampleFiles
from taubr.diagnostics.counting.files import near_duplicate_files
from taubr.errors import BadFileError, TaubrError, prefix_errors
from taubr.reading.rootfile import RootFile
from taubr.reading.storage.base import url_scheme
from taubr.reading.storage.identity import identify, whole_digest
from taubr.reading.storage.locations import find_files
from taubr.reading.storage.opening import explain_read_errors, open_storage
from taubr.reading.storage.pairing import PLACEHOLDER, fill_placeholders, match_friend_files
from taubr.reading.trees.chains import chained_files
from taubr.reading.trees.inputs import Input
from taubr.redaction import redact_location
from taubr.warnings.warning import CodedWarning

# The files that are asked for at once. It is a judgement: enough to hide a server's round trips without flooding it.
STORAGE_THREADS = 16

_Item = TypeVar("_Item")
_Outcome = TypeVar("_Outcome")


class ListedFile(NamedTuple):
    """One of a sample's files, readable or not.

    Attributes:
        location: The path or URL.
        outcome: The identified file, or why it cannot be read. Whether that stops the run is for the survey to say.
    """

    location: str
    outcome: Input | BadFileError


class _TreeLocation(NamedTuple):
    """A file's path or URL, with the name of the tree to read there if one is given."""

    location: str
    tree: str | None


def map_in_threads(function: Callable[[_Item], _Outcome], items: Iterable[_Item]) -> list[_Outcome]:
    """Return `function` of each item, in order, for work that waits on storage.

    The threads are gone on return, so that the process may fork.
    """
    threads = ThreadPoolExecutor(STORAGE_THREADS)
    try:
        return list(threads.map(function, items))
    finally:
        threads.shutdown(cancel_futures=True)


def list_files(sample_files: SampleFiles, folder: Path) -> list[ListedFile]:
    """Return a sample's files, each with its friends. The config's paths are relative to `folder`."""
    recipe = sample_files.recipe
    with prefix_errors(f"{sample_files.section}.files"):
        locations = find_files(sample_files.files, folder)
        files = _identify_expanding_chains(locations, recipe.tree)

    for patterns, (tree, name) in zip(sample_files.friends, recipe.friends, strict=True):
        with prefix_errors(f"{sample_files.section}.friends"):
            if not patterns:
                friends = _friends_in_same_files(files, tree)
            elif any(PLACEHOLDER.search(pattern) for pattern in patterns):
                friends = _friends_by_placeholders(files, patterns, tree=tree, folder=folder)
            else:
                is_spelt_out = len(sample_files.files) == len(patterns) == len(files)
                friends = _friends_by_pairing(files, patterns, tree=tree, folder=folder, is_spelt_out=is_spelt_out)
        files = [_attach_friend(file, friend, name) for file, friend in zip(files, friends, strict=True)]
    return files


def _identify_expanding_chains(locations: Sequence[str], tree: str | None) -> list[ListedFile]:
    """Return the identified files. One that holds a saved TChain gives way to the chain's files."""
    tree_locations = [_TreeLocation(location, tree) for location in locations]
    files = []
    for file in map_in_threads(_identify_file, tree_locations):
        chained_trees = _trees_in_saved_chain(file)
        if chained_trees:
            files += map_in_threads(_identify_file, chained_trees)
        else:
            files.append(file)
    return files


def _identify_file(tree_location: _TreeLocation) -> ListedFile:
    """Return a file with its identity, or with the error that reading it gave."""
    location, tree = tree_location
    try:
        return ListedFile(location, Input(identify(location), tree))
    except BadFileError as error:
        return ListedFile(location, error)


def _trees_in_saved_chain(file: ListedFile) -> list[_TreeLocation]:
    """Return the trees that the file's TChain names, or none if it has no such chain or cannot be read."""
    identified = file.outcome
    if isinstance(identified, BadFileError) or not identified.file.may_hold_chain:
        return []
    # If the file is bad, its task will say what is wrong.
    with suppress(BadFileError), RootFile(identified.file.location) as root_file:
        links = chained_files(root_file, identified.tree)
        if links:
            return [_TreeLocation(root_file.locate(path), tree) for path, tree in links]
    return []


def _friends_in_same_files(files: list[ListedFile], tree: str | None) -> list[ListedFile]:
    """Return, as the friend of each file, another tree of that same file."""
    friends = []
    for file in files:
        if isinstance(file.outcome, Input):
            friends.append(ListedFile(file.location, Input(file.outcome.file, tree)))
        else:
            friends.append(file)
    return friends


def _friends_by_placeholders(
    files: list[ListedFile], patterns: Sequence[str], tree: str | None, folder: Path
) -> list[ListedFile]:
    """Return the friend of each file, from patterns in which {folder} and {stem} stand for parts of its path."""
    matches_by_file = []
    for file in files:
        filled_patterns = [fill_placeholders(pattern, file.location) for pattern in patterns]
        matches_by_file.append(find_files(filled_patterns, folder))

    friend_trees = []
    for file, matches in zip(files, matches_by_file, strict=True):
        if len(matches) != 1:
            raise TaubrError(
                f"{redact_location(file.location)} would have {len(matches)} files of one friend. List each friend by "
                "itself."
            )
        friend_trees.append(_TreeLocation(matches[0], tree))

    friends = map_in_threads(_identify_file, friend_trees)
    _require_distinct_friends(_locations(files), _locations(friends))
    return friends


def _friends_by_pairing(
    files: list[ListedFile], patterns: Sequence[str], tree: str | None, folder: Path, is_spelt_out: bool
) -> list[ListedFile]:
    """Return the friend of each file, from among all the files that the friend's patterns match.

    Args:
        files: The sample's files.
        patterns: The friend's `files`.
        tree: The friend's `tree`.
        folder: What the patterns are relative to.
        is_spelt_out: The config names the sample's files and the friend's one by one, so their order is the user's.
    """
    friends = _identify_expanding_chains(find_files(patterns, folder), tree)
    locations = _locations(files)
    friend_locations = _locations(friends)
    _require_distinct_friends(locations, friend_locations)
    return [friends[position] for position in match_friend_files(locations, friend_locations, is_spelt_out)]


def _locations(files: list[ListedFile]) -> list[str]:
    """Return each file's path or URL."""
    return [file.location for file in files]


def _require_distinct_friends(locations: list[str], friend_locations: list[str]) -> None:
    """Refuse a friend's file that the sample's glob matches too, or that would serve several of the sample's files."""
    in_both = set(locations) & set(friend_locations)
    if in_both and locations != friend_locations:  # equal lists mean another tree of the same files
        raise TaubrError(f"{redact_location(min(in_both))} is among the sample's `files` too. Narrow the glob there.")

    sample_repeats_a_file = len(set(locations)) < len(locations)  # which `tell_files_apart` reports
    friend_repeats_a_file = len(set(friend_locations)) < len(friend_locations)
    if friend_repeats_a_file and not sample_repeats_a_file:
        most_repeated = max(friend_locations, key=friend_locations.count)
        raise TaubrError(
            f"{redact_location(most_repeated)} would be the friend of several files. Use {{folder}} and {{stem}} in "
            "its path."
        )


def _attach_friend(file: ListedFile, friend: ListedFile, name: str | None) -> ListedFile:
    """Return the file with one more friend. A file whose friend cannot be read is a bad file itself."""
    if isinstance(file.outcome, BadFileError):
        return file
    if isinstance(friend.outcome, BadFileError):
        return ListedFile(
            file.location, BadFileError(f"{redact_location(file.location)} lacks its friend: {friend.outcome}")
        )
    friends = (*file.outcome.friends, (friend.outcome, name))
    return ListedFile(file.location, replace(file.outcome, friends=friends))


def tell_files_apart(sample: str, inputs: list[Input]) -> Iterator[CodedWarning]:
    """Refuse a file that a sample has twice, and yield a warning for each that is nearly a copy of another.

    A file's digest covers only a few pieces of it. Files with equal digests are therefore read in full.

    Args:
        sample: The sample's name, for warnings.
        inputs: Its files. Those that are read in full are replaced, in this list, by ones with their `whole_digest`.
    """
    positions_by_digest: dict[str, list[int]] = {}
    for position, identified in enumerate(inputs):
        file = identified.file
        if not file.is_root:  # it is refused, or skipped, when it is opened
            continue
        earlier_positions = positions_by_digest.setdefault(file.digest, [])
        if earlier_positions:
            _require_no_copy(inputs, position, earlier_positions)
            if file.has_uuid:
                similar_file = inputs[earlier_positions[-1]].file
                yield from near_duplicate_files(
                    sample, redact_location(file.location), redact_location(similar_file.location)
                )
        earlier_positions.append(position)


def _require_no_copy(inputs: list[Input], position: int, earlier_positions: list[int]) -> None:
    """Refuse the input at `position` if it repeats an earlier one. All that are compared get a `whole_digest`."""
    location = inputs[position].file.location
    consequence = "so its events would be counted twice. Leave one out."
    if any(inputs[earlier].file.location == location for earlier in earlier_positions):
        raise TaubrError(f"{redact_location(location)} is listed twice, {consequence}")

    inputs[position] = _with_whole_digest(inputs[position])
    for earlier in earlier_positions:
        inputs[earlier] = _with_whole_digest(inputs[earlier])
        earlier_file = inputs[earlier].file
        if earlier_file.whole_digest == inputs[position].file.whole_digest:
            raise TaubrError(
                f"{redact_location(location)} is the same file as {redact_location(earlier_file.location)}, "
                f"{consequence}"
            )


def _with_whole_digest(identified: Input) -> Input:
    """Return the input with a hash of all its file's bytes, reading them unless it already has one."""
    file = identified.file
    if file.whole_digest:
        return identified
    with explain_read_errors(file.location), open_storage(file.location) as storage:
        digest = whole_digest(storage)
    return replace(identified, file=replace(file, whole_digest=digest))


def list_local_files(sample_files: SampleFiles, folder: Path, counted: Container[str]) -> list[ListedFile]:
    """Return a sample's files as `list_files` does, or none if one of them is on a server.

    Args:
        sample_files: The sample.
        folder: What its paths are relative to.
        counted: The names of the files that were counted earlier. None of these is a chain.

    Raises:
        TaubrError: The files cannot be listed, or not without asking a server.
    """
    locations = _locations_without_servers(sample_files, folder, counted)
    if any(url_scheme(location) for location in locations):
        return []
    friend_patterns: set[str] = set()
    for pattern in chain.from_iterable(sample_files.friends):
        friend_patterns.update(fill_placeholders(pattern, location) for location in locations)
    find_files(list(friend_patterns), folder, ask_servers=False)  # for its refusal of a URL
    return list_files(sample_files, folder)


def _locations_without_servers(sample_files: SampleFiles, folder: Path, counted: Container[str]) -> list[str]:
    """Return the locations of one sample's files, with each saved chain replaced by its files."""
    locations = []
    for location in find_files(sample_files.files, folder, ask_servers=False):
        chained_trees = []
        if Path(location).name not in counted:
            file = _identify_file(_TreeLocation(location, sample_files.recipe.tree))
            chained_trees = _trees_in_saved_chain(file)
        if chained_trees:
            locations += [chained.location for chained in chained_trees]
        else:
            locations.append(location)
    return locations
