"""Each task's counts on disk, so that a rerun does only what is missing.

An entry's name is a hash of all that its counts depend on, so a change leads to another entry and none is ever updated.
Its file holds a checksum, a line of JSON, and the counts' numbers as little-endian doubles.
"""

import hashlib
import json
import os
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from taubr.counts.counts import Counts
from taubr.counts.record import from_record, to_record
from taubr.errors import BadFileError
from taubr.reading.storage.identity import FileIdentity, identify
from taubr.redaction import redact_location
from taubr.version import __version__

_CHECKSUM_BYTES = 32  # those of a SHA-256
_NUMBER_TYPE = "<f8"


class CacheEntry(NamedTuple):
    """What is kept of one task.

    Attributes:
        counts: The counts of the task's part of its file.
        entries: The number of the tree's entries in that part.
        whole_digest: A hash of every byte of the file, if one was taken.
        friends: The location, without its secrets, and the digest of each friend's file that was read.
    """

    counts: Counts
    entries: int
    whole_digest: str | None
    friends: tuple[tuple[str, str], ...]


def digest_package(package: Path) -> str:
    """Return a hash of taubr's version and of the name and source of every module in the folder `package`.

    All modules are taken, so that no list of those that affect counts can fall out of date. The hash does not depend on
    where the package is installed, as a cluster's workers must give the same one.
    """
    digest = hashlib.sha256(__version__.encode())  # all there is, where the package is installed without its source
    for name, path in sorted(_module_paths(package).items()):
        with suppress(OSError):  # what cannot be read cannot be imported either
            code = Path(path).read_bytes()
            digest.update(f"{name} {len(code)}\n".encode())
            digest.update(code)
    return digest.hexdigest()


def _module_paths(folder: str | Path, prefix: str = "") -> dict[str, str]:
    """Return the path of each module in and below a folder, by its dotted name.

    What Python could not import is left out, such as an editor's `.#cache.py` or `.ipynb_checkpoints`.
    """
    paths = {}
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            name = entry.name.removesuffix(".py")
            if not name.isidentifier() or name == "__pycache__":
                continue
            if entry.name.endswith(".py"):
                paths[prefix + name] = entry.path
            elif entry.is_dir():
                paths.update(_module_paths(entry.path, prefix=f"{prefix}{name}."))
    return paths


# Counts made by other code are not trusted, even under the same version number. The digest is taken at import, because
# a process that outlives an upgrade still runs the code that it loaded.
CODE_DIGEST = digest_package(Path(__file__).parent.parent)


def default_folder() -> Path:
    """Return the cache's folder: $TAUBR_CACHE_DIR, or else `taubr` in $XDG_CACHE_HOME or in ~/.cache."""
    chosen_folder = os.environ.get("TAUBR_CACHE_DIR")
    if chosen_folder:
        return Path(chosen_folder).absolute()
    user_caches = os.environ.get("XDG_CACHE_HOME")
    if not user_caches:
        user_caches = os.path.expanduser("~/.cache")  # noqa: PTH111  (Path.expanduser raises if there is no home)
    return Path(user_caches, "taubr").absolute()


def entry_path(folder: Path, description: Any) -> Path:
    """Return the path of a task's entry. The repr of `description` must show all that the counts depend on but code."""
    identity = repr((CODE_DIGEST, description))
    name = hashlib.sha256(identity.encode()).hexdigest()
    return folder / name[:2] / f"{name[2:]}.counts"  # subfolders keep each listing short


def load(path: Path) -> CacheEntry | None:
    """Return what `store` was given, or None if the entry is absent or damaged, or a saved friend has changed."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum = stored[:_CHECKSUM_BYTES]
    content = stored[_CHECKSUM_BYTES:]
    if checksum != _checksum(path, content):
        return None

    header_line, _, number_bytes = content.partition(b"\n")
    header = json.loads(header_line)
    if not _are_unchanged(header["saved_friends"]):
        return None
    return CacheEntry(
        counts=from_record(header["counts"], np.frombuffer(number_bytes, _NUMBER_TYPE)),
        entries=header["entries"],
        whole_digest=header["whole_digest"],
        friends=tuple((location, digest) for location, digest in header["friends"]),
    )


def store(path: Path, entry: CacheEntry, saved_friends: Sequence[FileIdentity]) -> None:
    """Write an entry if that can be done. A full or read-only cache must not cost the run.

    Args:
        path: From `entry_path`.
        entry: What to keep.
        saved_friends: The files of the friends that are saved with the tree. They are known only once the tree is open,
            so their state goes inside the entry, while that of the config's friends is in its name.
    """
    if any(redact_location(file.location) != file.location for file in saved_friends):
        return  # a URL's secrets are written nowhere

    description, numbers = to_record(entry.counts)
    header = {
        "counts": description,
        "entries": entry.entries,
        "whole_digest": entry.whole_digest,
        "friends": entry.friends,
        "saved_friends": {file.location: _file_state(file) for file in saved_friends},
    }
    content = json.dumps(header).encode() + b"\n" + numbers.astype(_NUMBER_TYPE).tobytes()

    # The file gets its name only when it is complete, as the run may be killed and other runs may share the cache.
    temporary_path = path.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary_path.write_bytes(_checksum(path, content) + content)
        temporary_path.replace(path)
    except OSError:
        with suppress(OSError):
            temporary_path.unlink()


def _checksum(path: Path, content: bytes) -> bytes:
    """Return a hash of an entry's content and name, which fails for a sound entry under another's name too."""
    return hashlib.sha256(path.name.encode() + content).digest()


def _file_state(file: FileIdentity) -> str:
    """Return a text that changes when the file does."""
    return repr((file.digest, file.version))


def _are_unchanged(states: Mapping[str, str]) -> bool:
    """Return whether each file, given by its location, can be read and still has the given state."""
    try:
        return all(_file_state(identify(location)) == state for location, state in states.items())
    except BadFileError:
        return False
