"""Ranges of bytes from a local file, a web server or XRootD."""

import io
import os
import re
import tempfile
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from email.utils import mktime_tz, parsedate_tz
from pathlib import Path
from typing import IO, Any

from taubr.errors import TaubrError, import_extra
from taubr.redaction import shown

_ATTEMPTS = 4
_CONNECTIONS = 8
# Servers give times in whole seconds, so a file that is only just written can change again and keep its time.
_SETTLED_SECONDS = 2
_CLOCK_SKEW_SECONDS = 60  # allowed for where the server does not tell its own time

Version = tuple[int | str, ...]


def scheme_of(location: str) -> str | None:
    found = re.match(r"([a-zA-Z][\w+.-]+)://", location)
    return found[1].lower() if found else None


def _timeout() -> float:
    text = os.environ.get("TAUBR_TIMEOUT", "30")
    if not re.fullmatch(r"\d+\.?\d*", text) or not float(text):
        raise TaubrError(f"TAUBR_TIMEOUT is {text!r}. Set it to a positive number of seconds.")
    return float(text)


def xrootd_filesystem(location: str) -> tuple[Any, str]:
    import_extra("fsspec_xrootd", "xrootd", f"reading {shown(location)}")
    import_extra("XRootD.client", "xrootd", f"reading {shown(location)}")
    from fsspec.core import url_to_fs

    filesystem, path = url_to_fs(location, timeout=max(1, round(_timeout())), use_listings_cache=False)
    return filesystem, path


class Storage(io.RawIOBase):
    """A read-only file, as uproot takes it, that also reads many ranges at once."""

    def __init__(self, size: int, version: Version | None = None) -> None:
        self.size = size
        self.version = version  # changes whenever the file does; None if nothing is known that would
        self._position = 0

    def read_range(self, start: int, length: int) -> bytes:
        raise NotImplementedError

    def read_ranges(self, ranges: Sequence[tuple[int, int]]) -> list[bytes]:
        return [self.read_range(start, length) for start, length in ranges]

    def read(self, length: int = -1) -> bytes:
        remaining = self.size - self._position
        length = remaining if length < 0 else min(length, remaining)
        data = self.read_range(self._position, length) if length > 0 else b""
        self._position += len(data)
        return data

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = int(offset) + (0, self._position, self.size)[whence]
        return self._position

    def seekable(self) -> bool:
        return True

    def readable(self) -> bool:
        return True


class _OpenFile(Storage):
    # Plain reads cost little beside inflating, and a memory map would count against a batch job's memory.
    def __init__(self, file: IO[bytes], size: int, version: Version | None = None) -> None:
        super().__init__(size, version)
        self._file = file

    def read_range(self, start: int, length: int) -> bytes:
        self._file.seek(start)
        return self._file.read(length)

    def close(self) -> None:
        self._file.close()
        super().close()


class _Http(Storage):
    def __init__(self, url: str) -> None:
        import requests

        super().__init__(0)
        self._url = url
        self._download: _OpenFile | None = None
        self._session = requests.Session()
        self._is_first = True
        self.read_range(0, 1)  # learns the size, the version, and whether the server gives ranges

    def read_range(self, start: int, length: int) -> bytes:
        import requests

        for attempt in range(_ATTEMPTS):
            try:
                return self._download.read_range(start, length) if self._download else self._request(start, length)
            except requests.exceptions.InvalidURL:  # its message may quote a piece of a password
                raise OSError("it is not a valid URL. In a password, write / as %2F, ? as %3F and # as %23") from None
            except requests.RequestException as error:
                status = 500 if error.response is None else error.response.status_code
                if status < 500 and status not in (408, 429):
                    raise OSError(f"the server answered {status}") from None
                failure = error
            time.sleep(0.1 * 3**attempt if attempt + 1 < _ATTEMPTS else 0)
        raise OSError(f"{_ATTEMPTS} attempts failed, with a timeout of {_timeout():g} s (TAUBR_TIMEOUT): {failure}")

    def _request(self, start: int, length: int) -> bytes:
        import requests

        headers = {"Range": f"bytes={start}-{start + length - 1}", "Accept-Encoding": "identity"}
        with self._session.get(self._url, headers=headers, timeout=_timeout(), stream=True) as response:
            response.raise_for_status()
            version = _http_version(response.headers)
            self.version = version if self._is_first or version == self.version else None
            self._is_first = False
            given = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", response.headers.get("Content-Range", ""))
            if response.status_code != 206:  # the server ignores ranges and sends the whole file
                self._download = _spool(response.iter_content(2**20))
                self.size = self._download.size
                return self._download.read_range(start, length)
            if not given or int(given[1]) != start or len(response.content) != min(length, int(given[2]) - start):
                raise requests.ConnectionError("the server sent other bytes than were asked for")
            self.size = int(given[2])
            return response.content

    def read_ranges(self, ranges: Sequence[tuple[int, int]]) -> list[bytes]:
        if self._download or len(ranges) < 2:
            return super().read_ranges(ranges)
        with ThreadPoolExecutor(_CONNECTIONS) as pool:
            return list(pool.map(lambda span: self.read_range(*span), ranges))

    def close(self) -> None:
        self._session.close()
        if self._download:
            self._download.close()
        super().close()


def _http_version(headers: Mapping[str, str]) -> Version | None:
    tag, modified, now = headers.get("ETag", ""), *(_seconds(headers.get(key)) for key in ("Last-Modified", "Date"))
    if modified is None:
        return (tag,) if tag and not tag.startswith("W/") else None  # a weak tag does not vouch for the bytes
    # Many servers make the tag from the time, so it is no better.
    return (tag, modified) if _has_settled(modified, now) else None


def _seconds(date: str | None) -> int | None:
    parts = parsedate_tz(date)
    # A time of zero stands for one that is not known.
    return mktime_tz(parts) or None if parts and parts[0] <= 9999 else None


def _has_settled(modified: float, now: float | None = None) -> bool:
    return (time.time() - _CLOCK_SKEW_SECONDS if now is None else now) - modified >= _SETTLED_SECONDS


def _spool(pieces: Any) -> _OpenFile:
    file = tempfile.TemporaryFile()  # noqa: SIM115
    try:
        file.writelines(pieces)
    except BaseException:
        file.close()
        raise
    return _OpenFile(file, file.tell())


def open_storage(location: str) -> Storage:
    scheme = scheme_of(location)
    if scheme in ("http", "https"):
        return _Http(location)
    if scheme:
        filesystem, path = xrootd_filesystem(location)
        remote = filesystem.open(path, "rb", cache_type="none")
        modified = remote.details.get("mtime")
        return _OpenFile(remote, remote.size, (modified,) if modified and _has_settled(modified) else None)
    file = Path(location).open("rb")  # noqa: SIM115
    status = os.fstat(file.fileno())
    return _OpenFile(file, status.st_size, (status.st_mtime_ns, status.st_ctime_ns))
