"""A sample's `files` and `friends` -> its inputs, each file identified."""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeVar

from taubr.counts.samples.sample_files import SampleFiles
from taubr.diagnostics.files import near_copies
from taubr.errors import BadFileError, TaubrError, located
from taubr.reading.rootfile import RootFile
from taubr.reading.storage.base import scheme_of
from taubr.reading.storage.identity import FileIdentity, identify, whole_digest
from taubr.reading.storage.locations import find_files
from taubr.reading.storage.opening import open_storage, reading
from taubr.reading.storage.pairing import PLACEHOLDER, following, paired
from taubr.reading.trees.chains import chained_files
from taubr.reading.trees.inputs import Input
from taubr.redaction import shown
from taubr.warnings.warning import CodedWarning

THREADS = 16
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class Entry(NamedTuple):
    location: str
    found: Input | BadFileError


def concurrently(function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """For work that waits on storage. The threads are gone on return, so that the process may fork."""
    pool = ThreadPoolExecutor(THREADS)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


def entries_of(source: SampleFiles, folder: Path) -> list[Entry]:
    with located(f"{source.section}.files"):
        entries = _identified(find_files(source.files, folder), source.recipe.tree)
    for patterns, (tree, name) in zip(source.friends, source.recipe.friends, strict=True):
        with located(f"{source.section}.friends"):
            friends = _friends_of(entries, len(source.files), patterns, tree, folder)
        entries = [_with_friend(own, friend.found, name) for own, friend in zip(entries, friends, strict=True)]
    return entries


def _with_friend(own: Entry, friend: Input | BadFileError, name: str | None) -> Entry:
    if not isinstance(own.found, Input):
        return own
    if not isinstance(friend, Input):
        return Entry(own.location, BadFileError(f"{shown(own.location)} lacks its friend: {friend}"))
    return Entry(own.location, replace(own.found, friends=(*own.found.friends, (friend, name))))


def _identified(locations: Sequence[str], tree: str | None) -> list[Entry]:
    """A saved chain gives way to its files."""
    entries = []
    for entry in concurrently(_entry, [(location, tree) for location in locations]):
        chained = _chain_in(entry.found) if isinstance(entry.found, Input) else None
        entries += concurrently(_entry, chained) if chained else [entry]
    return entries


def _entry(place: tuple[str, str | None]) -> Entry:
    try:
        return Entry(place[0], Input(identify(place[0]), place[1]))
    except BadFileError as error:
        return Entry(place[0], error)


def _chain_in(found: Input) -> list[tuple[str, str]] | None:
    if not found.file.may_hold_chain:
        return None
    with suppress(BadFileError), RootFile(found.file.location) as file:  # its task will say what is wrong
        return [(file.locate(path), tree) for path, tree in chained_files(file, found.tree) or ()]
    return None


def _friends_of(own: list[Entry], named: int, patterns: Sequence[str], tree: str | None, folder: Path) -> list[Entry]:
    """`named` is the number of paths in the sample's `files`."""
    if not patterns:
        return [Entry(at, Input(found.file, tree) if isinstance(found, Input) else found) for at, found in own]
    locations = [entry.location for entry in own]
    if any(map(PLACEHOLDER.search, patterns)):
        matches = [find_files([following(pattern, at) for pattern in patterns], folder) for at in locations]
        for at, found in zip(locations, matches, strict=True):
            if len(found) != 1:
                raise TaubrError(
                    f"{shown(at)} would have {len(found)} files of one friend. List each friend by itself."
                )
        friends = concurrently(_entry, [(found[0], tree) for found in matches])
    else:
        friends = _identified(find_files(patterns, folder), tree)
    _require_distinct(locations, [friend.location for friend in friends])
    if any(map(PLACEHOLDER.search, patterns)):
        return friends
    is_spelt_out = named == len(patterns) == len(own)
    return [friends[k] for k in paired(locations, [friend.location for friend in friends], is_spelt_out)]


def _require_distinct(own: list[str], friends: list[str]) -> None:
    if own != friends and (both := set(own) & set(friends)):
        raise TaubrError(f"{shown(min(both))} is among the sample's `files` too. Narrow the glob there.")
    if len(set(own)) == len(own) and len(set(friends)) < len(friends):
        twice = max(friends, key=friends.count)
        raise TaubrError(
            f"{shown(twice)} would be the friend of several files. Use {{folder}} and {{stem}} in its path."
        )


def told_apart(sample: str, inputs: list[Input]) -> Iterator[CodedWarning]:
    """Gives warnings. Files that agree in the sampled pieces get a digest of all their bytes, and a copy is refused."""
    alike: dict[str, list[int]] = {}
    for position, found in enumerate(inputs):
        earlier = alike.setdefault(found.file.digest, []) if found.file.is_root else []
        name, twice = shown(found.file.location), "so its events would be counted twice. Leave one out."
        if any(inputs[other].file.location == found.file.location for other in earlier):
            raise TaubrError(f"{name} is listed twice, {twice}")
        for other in earlier:
            for k in (position, other):
                inputs[k] = replace(inputs[k], file=_with_whole_digest(inputs[k].file))
            if inputs[other].file.whole_digest == inputs[position].file.whole_digest:
                raise TaubrError(f"{name} is the same file as {shown(inputs[other].file.location)}, {twice}")
        if earlier and found.file.has_uuid:
            yield from near_copies(sample, name, shown(inputs[earlier[-1]].file.location))
        earlier.append(position)


def _with_whole_digest(file: FileIdentity) -> FileIdentity:
    if file.whole_digest:
        return file
    with reading(file.location), open_storage(file.location) as storage:
        return replace(file, whole_digest=whole_digest(storage))


def local_files(sources: list[SampleFiles], folder: Path, counted: Container[str]) -> dict[str, list[str]]:
    """By sample, the files that are at hand. No server is asked, and no file whose name was `counted` is opened."""
    found = {}
    for source in (source for source in sources if source.files):
        with suppress(TaubrError):
            locations = []
            for location in find_files(source.files, folder, ask_servers=False):
                entry = None if Path(location).name in counted else _entry((location, source.recipe.tree)).found
                chained = _chain_in(entry) if isinstance(entry, Input) else None
                locations += [at for at, _ in chained] if chained else [location]
            if not any(map(scheme_of, locations)):
                found[str(source.recipe.key)] = locations
    return found
