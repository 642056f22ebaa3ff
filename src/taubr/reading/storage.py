"""Ranges of bytes from a local file, a web server or XRootD."""

import io
import os
import re
import tempfile
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import IO, Any

from taubr.errors import TaubrError, import_extra

_ATTEMPTS = 4
_CONNECTIONS = 8


def scheme_of(location: str) -> str | None:
    found = re.match(r"([a-zA-Z][\w+.-]+)://", location)
    return found[1].lower() if found else None


def _timeout() -> float:
    text = os.environ.get("TAUBR_TIMEOUT", "30")
    if not re.fullmatch(r"\d+\.?\d*", text) or not float(text):
        raise TaubrError(f"TAUBR_TIMEOUT is {text!r}. Set it to a positive number of seconds.")
    return float(text)


def xrootd_filesystem(location: str) -> tuple[Any, str]:
    import_extra("fsspec_xrootd", "xrootd", f"reading {location}")
    import_extra("XRootD.client", "xrootd", f"reading {location}")
    from fsspec.core import url_to_fs

    filesystem, path = url_to_fs(location, timeout=max(1, round(_timeout())), use_listings_cache=False)
    return filesystem, path


class Storage(io.RawIOBase):
    """A read-only file, as uproot takes it, that also reads many ranges at once."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._position = 0
        self.version: str | None = None  # changes whenever the file is rewritten; None if nothing is known to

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
    def __init__(self, file: IO[bytes], size: int) -> None:
        super().__init__(size)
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
        self.read_range(0, 1)  # learns the size, and whether the server gives ranges

    def read_range(self, start: int, length: int) -> bytes:
        import requests

        for attempt in range(_ATTEMPTS):
            try:
                return self._download.read_range(start, length) if self._download else self._request(start, length)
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
            self.version = _http_version(response.headers)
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


def _http_version(headers: Mapping[str, str]) -> str | None:
    tag, modified = headers.get("ETag", ""), headers.get("Last-Modified", "")
    try:
        changed, now = (parsedate_to_datetime(headers[name]).timestamp() for name in ("Last-Modified", "Date"))
    except (KeyError, ValueError):
        changed = now = 0
    # A weak tag need not change with the bytes.
    return f"{tag} {modified}" if tag.startswith('"') or _is_settled(changed, now) else None


def _is_settled(changed: float, now: float) -> bool:
    """A time in whole seconds would not show a second change within that second."""
    return 0 < changed < now - 2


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
        storage, changed = _OpenFile(remote, remote.size), float(filesystem.info(path).get("mtime", 0))
        storage.version = str(changed) if _is_settled(changed, time.time()) else None
        return storage
    file = Path(location).open("rb")  # noqa: SIM115
    status = os.fstat(file.fileno())
    storage = _OpenFile(file, status.st_size)
    storage.version = f"{status.st_mtime_ns} {status.st_ctime_ns}"
    return storage
