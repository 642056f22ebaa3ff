"""Paths, globs and URLs -> files, each with an identity that changes when it is rewritten."""

import glob
import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote, urlsplit

from taubr.errors import BadFileError, TaubrError
from taubr.reading.storage import Storage, open_storage, scheme_of, xrootd_filesystem

_SAMPLED_BYTES = 16_384
_COMPARED_BYTES = 2**24


@dataclass(frozen=True)
class FileIdentity:
    location: str
    size: int
    digest: str  # the same for every copy of the file
    version: str | None  # its timestamps or its ETag; None if it could change unnoticed
    is_root: bool


@contextmanager
def reading(location: str, branch: str | None = None) -> Iterator[None]:
    """Turn whatever a damaged file makes uproot raise into one message."""
    try:
        yield
    except (TaubrError, MemoryError):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error).strip().split("\n")[0] or type(error).__name__
        mend = "Check the path or URL." if isinstance(error, OSError) else "It may be damaged: copy or write it again."
        if isinstance(error, FileNotFoundError) and ".root:" in location:
            mend = "Name the tree with the key `tree`, not after a colon."
        elif "compression algorithm" in cause:
            cause = cause.split(" (")[0]
            mend = "Rewrite it with ROOT, as in: hadd -f505 new.root old.root"
        elif branch and not isinstance(error, OSError):
            mend = f"Either it is damaged, or the branch {branch!r} has a type that uproot cannot read."
        raise BadFileError(f"{location} cannot be read: {cause.rstrip('.')}. {mend}") from None


def content_digest(storage: Storage) -> str:
    """Of the size, and of the start (with ROOT's UUID and dates), the middle and the end."""
    length = min(_SAMPLED_BYTES, storage.size)
    starts = (0, (storage.size - length) // 2, storage.size - length)
    pieces = storage.read_ranges([(start, length) for start in starts]) if length else []
    return hashlib.sha256(b"".join([str(storage.size).encode(), *pieces])).hexdigest()[:32]


def identify(location: str) -> FileIdentity:
    with reading(location), open_storage(location) as storage:
        return FileIdentity(
            location, storage.size, content_digest(storage), storage.version, storage.read(4) == b"root"
        )


def have_same_bytes(first: str, second: str) -> bool:
    """For files whose digests agree, which cover only parts of them."""
    with reading(second), open_storage(first) as one, open_storage(second) as other:
        return all(
            one.read(_COMPARED_BYTES) == other.read(_COMPARED_BYTES) for _ in range(0, one.size, _COMPARED_BYTES)
        )


def find_files(patterns: Sequence[str], folder: Path) -> list[str]:
    found = []
    for pattern in patterns:
        matches = _matches(pattern, folder)
        if not matches:
            raise TaubrError(f"no file matches {pattern!r}. Paths are relative to the config's folder, {folder}.")
        found += matches
    return found


def _matches(pattern: str, folder: Path) -> list[str]:
    scheme = scheme_of(pattern)
    if scheme == "file":
        pattern = unquote(pattern[len("file://") :].removeprefix("localhost"))
    elif scheme in ("root", "roots") and "*" in pattern:
        with reading(pattern):
            filesystem, path = xrootd_filesystem(pattern)
            return [
                f"{scheme}://{urlsplit(pattern).netloc}//{name.lstrip('/')}" for name in sorted(filesystem.glob(path))
            ]
    elif scheme in ("http", "https", "root", "roots"):
        return [pattern]
    elif scheme:
        raise TaubrError(f"{pattern}: {scheme}:// is not supported. Use a path, or an http, https or root URL.")
    pattern = os.path.expanduser(pattern)  # noqa: PTH111  (Path.expanduser raises for an unknown user)
    if os.path.exists(folder / pattern) or not set(pattern) & set("*?["):  # noqa: PTH110
        return [str(folder / pattern)]
    return sorted(str(folder / name) for name in glob.glob(pattern, root_dir=folder, recursive=True))  # noqa: PTH207
