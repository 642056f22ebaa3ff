"""Files on an XRootD server: vector reads, and globs."""

import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from typing import Any

from taubr.errors import import_extra
from taubr.reading.storage.base import Bytes, Span
from taubr.reading.storage.remote import BusyServerError, RemoteFile, has_settled, timeout
from taubr.redaction import shown

_CHUNK_BYTES = 2**18 - 16  # the least that servers allow for one range of a vector read
_CHUNKS = 1024
_TIMED_OUT = (103, 206)  # the client's codes
_OVERLOADED, _NOT_FOUND = 3024, 3011  # the server's


def _client(url: str) -> Any:
    return import_extra("XRootD.client", "xrootd", f"reading {shown(url)}")


def _seconds() -> int:
    return min(max(1, round(timeout())), 2**16 - 1)


def _checked(status: Any, answer: Any) -> Any:
    if status.ok:
        return answer
    is_busy = status.code in _TIMED_OUT or status.errno == _OVERLOADED
    raise (BusyServerError if is_busy else FileNotFoundError if status.errno == _NOT_FOUND else OSError)(status.message)


class XRootDFile(RemoteFile):
    spans_a_request = 512

    def __init__(self, url: str, first_bytes: int) -> None:
        super().__init__()
        self._file = None
        try:
            self._file = _client(url).File()
            _checked(*self._file.open(url, timeout=_seconds()))
            details = _checked(*self._file.stat(timeout=_seconds()))
            self.size = details.size
            self.version = (details.modtime,) if details.modtime and has_settled(details.modtime) else None
            self._begin(self._fetch([(0, min(first_bytes, self.size))])[0])
            if first_bytes >= self.size:  # closing takes a round trip, which the counting then need not wait for
                self._file.close(timeout=_seconds())
        except BaseException:
            self.close()
            raise

    def _fetch(self, spans: Sequence[Span]) -> list[Bytes]:
        assert self._file is not None
        chunks = [
            (at, min(_CHUNK_BYTES, start + length - at))
            for start, length in spans
            for at in range(start, start + length, _CHUNK_BYTES)
        ]
        given: dict[int, bytes] = {}
        for first in range(0, len(chunks), _CHUNKS):
            reply = _checked(*self._file.vector_read(chunks[first : first + _CHUNKS], timeout=_seconds()))
            given |= {chunk.offset: chunk.buffer for chunk in reply}
        if any(len(given.get(at, b"")) != length for at, length in chunks):
            raise OSError("the server sent other bytes than were asked for")
        return [b"".join(given[at] for at in range(start, start + length, _CHUNK_BYTES)) for start, length in spans]

    def close(self) -> None:
        super().close()
        if self._file is not None and self._file.is_open():
            self._file.close(timeout=_seconds())


def matching_urls(url: str) -> list[str]:
    """The files of a glob, each with the glob's query. A URL without wildcards is taken as it is."""
    pattern = re.split(r"\?(?=&?[\w.-]+=)", url, maxsplit=1)[0]  # any other ? is a wildcard
    parts = re.fullmatch(r"(\w+://[^/]*/+)(.*)", pattern)
    if not parts or not set(parts[2]) & set("*?["):
        return [url]
    server, query = parts[1].rstrip("/"), url[len(pattern) :]
    paths = _matching(_client(url).FileSystem(server), "", [part for part in parts[2].split("/") if part], query)
    return [f"{server}/{path}{query}" for path in sorted(set(paths))]


def _matching(server: Any, folder: str, parts: list[str], query: str) -> Iterator[str]:
    from XRootD.client.flags import DirListFlags, StatInfoFlags

    part, rest = parts[0], parts[1:]
    if rest and not set(part) & set("*?["):  # the folders above an exported one cannot be listed
        yield from _matching(server, f"{folder}/{part}", rest, query)
        return
    try:
        listing = _checked(*server.dirlist(f"{folder or '/'}{query}", DirListFlags.STAT, timeout=_seconds()))
    except FileNotFoundError:
        return
    is_folder = {entry.name: bool(entry.statinfo.flags & StatInfoFlags.IS_DIR) for entry in listing}
    if part == "**":
        yield from _matching(server, folder, rest or ["*"], query)
    # As on a disk, a name that exists is no pattern, and a wildcard does not match a hidden file.
    for name in [part] if part in is_folder else [name for name in is_folder if fnmatchcase(name, part)]:
        if name.startswith(".") and not part.startswith("."):
            continue
        if is_folder[name] and (rest or part == "**"):
            yield from _matching(server, f"{folder}/{name}", parts if part == "**" else rest, query)
        elif not is_folder[name] and not rest:
            yield f"{folder}/{name}"
