"""Files on an XRootD server: reading many spans in one vector read, and matching globs."""

import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from typing import Any

from taubr.errors import import_extra
from taubr.reading.storage.base import Bytes, Span
from taubr.reading.storage.remote import WRONG_BYTES, BusyServerError, RemoteFile, has_settled, timeout_seconds
from taubr.redaction import redact_location

# A vector read is a list of segments, and a longer span is cut into several.
_SEGMENT_BYTES = 2**18 - 16  # the least that servers allow for one segment
_SEGMENTS_PER_READ = 1024  # the most that the protocol allows
_SPANS_PER_REQUEST = 512  # half of that, which leaves room for the spans that are cut

_MAX_TIMEOUT_SECONDS = 2**16 - 1  # the client holds a timeout in 16 bits

_CLIENT_TIMEOUT_CODES = (103, 206)  # of the socket, and of the operation
_SERVER_OVERLOADED = 3024
_SERVER_NOT_FOUND = 3011

_QUERY_START = re.compile(r"\?(?=&?[\w.-]+=)")  # a ? before key=. Any other is a wildcard.


class XRootDFile(RemoteFile):
    """A file on an XRootD server. Its version is its time of modification, once that has settled."""

    def __init__(self, url: str, first_bytes: int) -> None:
        """Open the file, and fetch its first `first_bytes` bytes."""
        super().__init__()
        self._file = None
        try:
            self._file = _import_client(url).File()
            _require_success(self._file.open(url, timeout=_client_timeout()))
            details = _require_success(self._file.stat(timeout=_client_timeout()))
            self.size = details.size
            if details.modtime and has_settled(details.modtime):
                self.version = (details.modtime,)

            (file_start,) = self._fetch([(0, min(first_bytes, self.size))])
            self._finish_opening(file_start)
            if first_bytes >= self.size:
                # The whole file is here. Closing takes a round trip, which the counting then need not wait for.
                self._file.close(timeout=_client_timeout())
        except BaseException:
            self.close()
            raise

    @property
    def max_spans_per_request(self) -> int:
        return _SPANS_PER_REQUEST

    def _fetch(self, spans: Sequence[Span]) -> list[Bytes]:
        """Return the bytes of each span, from as few vector reads as the protocol allows."""
        assert self._file is not None
        segments = []
        for span in spans:
            segments += _cut_into_segments(span)

        data_by_start: dict[int, bytes] = {}
        for first in range(0, len(segments), _SEGMENTS_PER_READ):
            batch = segments[first : first + _SEGMENTS_PER_READ]
            reply = _require_success(self._file.vector_read(batch, timeout=_client_timeout()))
            for segment in reply:
                data_by_start[segment.offset] = segment.buffer

        for start, length in segments:
            if len(data_by_start.get(start, b"")) != length:
                raise OSError(WRONG_BYTES)

        contents: list[Bytes] = []
        for span in spans:
            pieces = [data_by_start[start] for start, _ in _cut_into_segments(span)]
            contents.append(b"".join(pieces))
        return contents

    def close(self) -> None:
        """Close the file on the server too."""
        super().close()
        if self._file is not None and self._file.is_open():
            self._file.close(timeout=_client_timeout())


def _cut_into_segments(span: Span) -> list[Span]:
    """Return a span as consecutive ones that are short enough for a vector read."""
    span_start, length = span
    stop = span_start + length
    return [(start, min(_SEGMENT_BYTES, stop - start)) for start in range(span_start, stop, _SEGMENT_BYTES)]


def has_wildcard(pattern: str) -> bool:
    """Return whether a path or a name has a character that is special in a glob."""
    return any(character in pattern for character in "*?[")


def matching_urls(url: str) -> list[str]:
    """Return the sorted URLs of the files that a glob matches, each with the glob's query.

    A URL without wildcards is returned as it is, and the server is not asked.
    """
    pattern = _QUERY_START.split(url, maxsplit=1)[0]
    query = url[len(pattern) :]
    pieces = re.fullmatch(r"(?P<server>\w+://[^/]*/+)(?P<path>.*)", pattern)
    if not pieces or not has_wildcard(pieces["path"]):
        return [url]

    server = pieces["server"].rstrip("/")
    file_system = _import_client(url).FileSystem(server)
    name_patterns = [name for name in pieces["path"].split("/") if name]
    paths = set(_matching_paths(file_system, query, folder="", name_patterns=name_patterns))
    return [f"{server}/{path}{query}" for path in sorted(paths)]


def _matching_paths(file_system: Any, query: str, folder: str, name_patterns: list[str]) -> Iterator[str]:
    """Yield the absolute path of each file under `folder` that matches. With `**`, a path may come more than once.

    As on a disk, a name that exists is no pattern, a wildcard does not match a hidden file, and `**` matches any
    number of folders.

    Args:
        file_system: The client's connection to the server.
        query: The URL's query, which may hold the token that a listing needs.
        folder: The path that has been matched so far, or "" for the top.
        name_patterns: The rest of the glob, split at its slashes.
    """
    name_pattern = name_patterns[0]
    deeper_patterns = name_patterns[1:]

    # A folder that is spelt out is entered without a listing, as the folders above an exported one cannot be listed.
    if deeper_patterns and not has_wildcard(name_pattern):
        yield from _matching_paths(file_system, query, folder=f"{folder}/{name_pattern}", name_patterns=deeper_patterns)
        return

    try:
        is_folder = _list_folder(file_system, query, folder)
    except FileNotFoundError:
        return

    if name_pattern == "**":
        # It may stand for no folder at all, or for a subfolder and then again for any number.
        patterns_here = deeper_patterns or ["*"]
        yield from _matching_paths(file_system, query, folder=folder, name_patterns=patterns_here)
        subfolder_patterns = name_patterns
    else:
        subfolder_patterns = deeper_patterns

    if name_pattern in is_folder:
        names = [name_pattern]
    else:
        names = [name for name in is_folder if fnmatchcase(name, name_pattern)]

    for name in names:
        if name.startswith(".") and not name_pattern.startswith("."):
            continue
        path = f"{folder}/{name}"
        if is_folder[name] and subfolder_patterns:
            yield from _matching_paths(file_system, query, folder=path, name_patterns=subfolder_patterns)
        elif not is_folder[name] and not deeper_patterns:
            yield path


def _list_folder(file_system: Any, query: str, folder: str) -> dict[str, bool]:
    """Return, for each name in a folder on the server, whether it is a folder itself."""
    from XRootD.client.flags import DirListFlags, StatInfoFlags

    path = folder or "/"
    listing = _require_success(file_system.dirlist(path + query, DirListFlags.STAT, timeout=_client_timeout()))
    return {entry.name: bool(entry.statinfo.flags & StatInfoFlags.IS_DIR) for entry in listing}


def _import_client(url: str) -> Any:
    """Return XRootD's client module, or refuse the URL if that is not installed."""
    return import_extra("XRootD.client", "xrootd", f"reading {redact_location(url)}")


def _client_timeout() -> int:
    """Return the timeout as the client takes it: in whole seconds, and at least 1, as 0 would mean its default."""
    seconds = max(1, round(timeout_seconds()))
    return min(seconds, _MAX_TIMEOUT_SECONDS)


def _require_success(outcome: tuple[Any, Any]) -> Any:
    """Return the answer from the (status, answer) that each of the client's calls gives.

    Raises:
        BusyServerError: If the call timed out, or the server is overloaded.
        FileNotFoundError: If the server has no such file or folder.
        OSError: For any other failure.
    """
    status, answer = outcome
    if status.ok:
        return answer
    if status.code in _CLIENT_TIMEOUT_CODES or status.errno == _SERVER_OVERLOADED:
        raise BusyServerError(status.message)
    if status.errno == _SERVER_NOT_FOUND:
        raise FileNotFoundError(status.message)
    raise OSError(status.message)
