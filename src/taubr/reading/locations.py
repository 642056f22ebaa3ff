"""Paths, globs and URLs -> files, each with an identity that changes when it is rewritten."""

import glob
import hashlib
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from taubr.errors import BadFileError, TaubrError
from taubr.reading.storage import Storage, Version, open_storage, scheme_of, xrootd_filesystem
from taubr.redaction import shown, without_secrets_of

_SAMPLED_BYTES = 16_384
_PIECE_BYTES = 2**23


@dataclass(frozen=True)
class FileIdentity:
    location: str = field(repr=False)  # Dask logs the arguments of a task that fails, and a URL may hold secrets
    size: int
    digest: str  # the same for every copy of the file
    version: Version | None
    is_root: bool
    has_uuid: bool  # without one, different files can have one `digest`
    whole_digest: str | None = None  # taken only where `digest` is not enough


@contextmanager
def reading(location: str, branch: str | None = None) -> Iterator[None]:
    """Turn whatever a damaged file makes uproot raise into one message."""
    try:
        yield
    except (TaubrError, MemoryError):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error).strip().split("\n")[0] or type(error).__name__
        cause = without_secrets_of(location, cause)
        mend = "Check the path or URL." if isinstance(error, OSError) else "It may be damaged: copy or write it again."
        if isinstance(error, FileNotFoundError) and ".root:" in location:
            mend = "Name the tree with the key `tree`, not after a colon."
        elif "compression algorithm" in cause:
            cause = cause.split(" (")[0]
            mend = "Rewrite it with ROOT, as in: hadd -f505 new.root old.root"
        elif branch and not isinstance(error, OSError):
            mend = f"Either it is damaged, or the branch {branch!r} has a type that uproot cannot read."
        raise BadFileError(f"{shown(location)} cannot be read: {cause.rstrip('.')}. {mend}") from None


def content_digest(storage: Storage) -> str:
    """Of the size, and of the start (with ROOT's UUID and dates), the middle and the end."""
    length = min(_SAMPLED_BYTES, storage.size)
    starts = (0, (storage.size - length) // 2, storage.size - length)
    pieces = storage.read_ranges([(start, length) for start in starts]) if length else []
    return hashlib.sha256(b"".join([str(storage.size).encode(), *pieces])).hexdigest()[:32]


def whole_digest(storage: Storage) -> str:
    digest = hashlib.sha256()
    for start in range(0, storage.size, _PIECE_BYTES):
        digest.update(storage.read_range(start, min(_PIECE_BYTES, storage.size - start)))
    return digest.hexdigest()[:32]


def identify(location: str, whole: bool = False) -> FileIdentity:
    with reading(location), open_storage(location) as storage:
        header = storage.read(75)
        # ROOT's `?reproducible` writes a UUID of zeros. The header of a large file has wider pointers before it.
        uuid = header[59:75] if int.from_bytes(header[4:8], "big") >= 1_000_000 else header[47:63]
        sampled, complete = content_digest(storage), whole_digest(storage) if whole else None
        return FileIdentity(
            location, storage.size, sampled, storage.version, header[:4] == b"root", any(uuid), complete
        )


def find_files(patterns: Sequence[str], folder: Path) -> list[str]:
    found = []
    for pattern in patterns:
        matches = _matches(pattern, folder)
        if not matches:
            raise TaubrError(
                f"no file matches {shown(pattern)!r}. Paths are relative to the config's folder, {folder}."
            )
        found += matches
    return found


def _xrootd_matches(url: str, scheme: str) -> list[str]:
    pattern = re.split(r"\?(?=[\w.-]+=)", url, maxsplit=1)[0]  # any other ? is a wildcard
    with reading(url):
        server = urlsplit(pattern).netloc
        if "*" not in pattern.partition(server)[2]:
            return [url]
        filesystem, path = xrootd_filesystem(pattern)
        return [
            f"{scheme}://{server}//{name.lstrip('/')}{url[len(pattern) :]}" for name in sorted(filesystem.glob(path))
        ]


def _matches(pattern: str, folder: Path) -> list[str]:
    scheme = scheme_of(pattern)
    if scheme == "file":
        pattern = unquote(pattern[len("file://") :].removeprefix("localhost"))
    elif scheme in ("root", "roots"):
        return _xrootd_matches(pattern, scheme)
    elif scheme in ("http", "https"):
        return [pattern]
    elif scheme:
        raise TaubrError(f"{shown(pattern)}: {scheme}:// is not supported. Use a path, or an http, https or root URL.")
    pattern = os.path.expanduser(pattern)  # noqa: PTH111  (Path.expanduser raises for an unknown user)
    if os.path.exists(folder / pattern) or not set(pattern) & set("*?["):  # noqa: PTH110
        return [str(folder / pattern)]
    return sorted(str(folder / name) for name in glob.glob(pattern, root_dir=folder, recursive=True))  # noqa: PTH207
