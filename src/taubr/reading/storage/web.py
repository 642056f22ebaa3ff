"""A file on a web server, read by the range requests of RFC 9110."""

import re
import tempfile
import threading
import time
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from email.utils import mktime_tz, parsedate_tz
from itertools import count
from typing import TypeVar

import requests

from taubr.reading.storage.base import Bytes, LocalFile, Span, Version
from taubr.reading.storage.remote import BusyServerError, RemoteFile, has_settled, timeout
from taubr.reading.storage.web_session import origin_of, refusal_of, session

_ATTEMPTS = 4
_BUSY = (408, 429, 502, 503, 504)
_PATIENCE = 10  # the timeouts for which a server may have us wait with Retry-After
_MANY_SPANS = 100  # servers limit their number, or the length of a header
_LARGEST_BYTES = 2**42
_CONTENT_RANGE = r"bytes +(\d+)-(\d+)/(\d+|\*)"
_one_span_only: set[str] = set()  # the servers that have failed to give several ranges at once

Outcome = TypeVar("Outcome")
Piece = tuple[int, Bytes]  # where some bytes start, and those bytes


class WebFile(RemoteFile):
    def __init__(self, url: str, first_bytes: int) -> None:
        super().__init__()
        self._url = url
        self._copy: LocalFile | None = None  # of the whole file, from a server that ignores ranges
        self._copy_lock = threading.Lock()
        self._told_size: int | None = None
        self._is_first = True
        try:
            pieces = self._retrying(lambda: self._request([(0, first_bytes)]))
            self.size = self._retrying(self._find_size) if self._told_size is None else self._told_size
            self._begin(self._completed((0, min(first_bytes, self.size)), pieces))
        except BaseException:
            self.close()
            raise

    @property
    def spans_a_request(self) -> int:  # type: ignore[override]
        return 1 if origin_of(self._url) in _one_span_only else _MANY_SPANS

    def _fetch(self, spans: Sequence[Span]) -> list[Bytes]:
        pieces = self._retrying(lambda: self._request_many(spans)) if 1 < len(spans) <= self.spans_a_request else []
        return [self._completed(span, pieces) for span in spans]

    def _completed(self, span: Span, pieces: Sequence[Piece]) -> Bytes:
        """A server may give less than was asked for, and is then asked for the rest."""
        start, stop, parts = span[0], sum(span), []
        while start < stop:
            part = next((data[start - at : stop - at] for at, data in pieces if at <= start < at + len(data)), None)
            if part is None:
                pieces = self._retrying(lambda: self._request([(start, stop - start)]))  # noqa: B023
                if not any(len(data) for _, data in pieces):
                    raise OSError("it has become shorter since it was opened")
            else:
                parts.append(part)
                start += len(part)
        return parts[0] if len(parts) == 1 else b"".join(parts)

    def _retrying(self, attempt: Callable[[], Outcome]) -> Outcome:
        waited, failures = 0.0, 0
        for number in count():
            try:
                return attempt()
            except requests.exceptions.InvalidURL:  # its message may quote a piece of a password
                raise OSError("it is not a valid URL. In a password, write / as %2F, ? as %3F and # as %23") from None
            except requests.RequestException as error:
                response, pause = error.response, min(0.1 * 3 ** min(number, 4), timeout())
                if response is not None and response.status_code in _BUSY:
                    asked = _retry_after(response.headers)
                    pause, limit = (pause, timeout()) if asked is None else (max(asked, pause), _PATIENCE * timeout())
                    if (waited := waited + pause) > limit:
                        raise BusyServerError(
                            f"the server answered {response.status_code}, and would have taubr wait over {limit:g} s"
                        ) from None
                elif response is not None and 400 <= response.status_code < 500:
                    raise OSError(refusal_of(response)) from None
                elif (failures := failures + 1) == _ATTEMPTS:
                    kind = BusyServerError if "timed out" in str(error) else OSError
                    raise kind(
                        f"{_ATTEMPTS} attempts failed, with a timeout of {timeout():g} s (TAUBR_TIMEOUT): {error}"
                    ) from None
            time.sleep(pause)
        raise AssertionError

    def _get(self, spans: Sequence[Span]) -> requests.Response:
        ranges = ",".join(f"{start}-{start + length - 1}" for start, length in spans)
        headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={ranges}"} if spans else {})
        response = session().get(self._url, headers=headers, timeout=timeout(), stream=True)
        if response.ok:
            version = _version(response.headers)
            self.version = version if self._is_first or version == self.version else None
            self._is_first = False
        return response

    def _request(self, spans: Sequence[Span]) -> list[Piece]:
        """One range, or as much of it as the server gives."""
        if not self._copy:
            with self._get(spans) as response:
                if response.status_code == 416:  # the range lies beyond the end, as all do in an empty file
                    self._told_size = self._told_size or 0
                    return []
                response.raise_for_status()
                if response.status_code == 206:
                    pieces = list(self._pieces(response))
                    if not any(at <= spans[0][0] < at + len(data) for at, data in pieces):
                        raise requests.ConnectionError("the server sent other bytes than were asked for")
                    return pieces
                self._download(response)
        assert self._copy is not None
        with self._copy_lock:
            return [(start, self._copy.read_range(start, length)) for start, length in spans]

    def _request_many(self, spans: Sequence[Span]) -> list[Piece]:
        """Whatever the server gives of several ranges. One that cannot may fail, or begin to send the whole file."""
        pieces: list[Piece] = []
        try:
            with self._get(spans) as response:
                if response.status_code in _BUSY:
                    response.raise_for_status()
                pieces = list(self._pieces(response)) if response.status_code == 206 else []
        except (requests.ConnectionError, requests.exceptions.ChunkedEncodingError):
            pass
        if not any(at + len(data) > spans[1][0] for at, data in pieces):
            _one_span_only.add(origin_of(self._url))
        return pieces

    def _pieces(self, response: requests.Response) -> Iterator[Piece]:
        body = b"".join(response.iter_content(2**22))
        if single := re.fullmatch(_CONTENT_RANGE, response.headers.get("Content-Range", "").strip(), re.IGNORECASE):
            if int(single[2]) + 1 - int(single[1]) == len(body):
                self._told_size = self._told_size if single[3] == "*" else int(single[3])
                yield int(single[1]), memoryview(body)
            return
        # In multipart/byteranges each part has headers, an empty line, its bytes, and then a line that starts with --.
        position = 0
        while (end := body.find(b"\r\n\r\n", position + 1)) > 0:
            headers, start = body[position:end].decode("latin-1"), end + 4
            position = end
            if part := re.search(f"content-range: *{_CONTENT_RANGE}", headers, re.IGNORECASE):
                position = start + int(part[2]) + 1 - int(part[1])
                if not body[position : position + 8].lstrip(b"\r\n").startswith(b"--"):
                    return
                self._told_size = self._told_size if part[3] == "*" else int(part[3])
                yield int(part[1]), memoryview(body)[start:position]

    def _find_size(self) -> int:
        """For a server whose ranges do not tell it. If that gives only ranges, the last byte is sought by bisection."""
        with suppress(requests.ConnectionError), self._get([]) as response:
            length = response.headers.get("Content-Length", "")
            if response.status_code == 200:
                is_told = length.isdecimal() and "Content-Encoding" not in response.headers
                return int(length) if is_told else self._download(response)
        return bisect_left(range(_LARGEST_BYTES), True, key=self._is_past_the_end)

    def _is_past_the_end(self, position: int) -> bool:
        with self._get([(position, 1)]) as response:
            if response.status_code == 416:
                return True
            response.raise_for_status()
            if response.status_code != 206:
                raise requests.ConnectionError("the server sent other bytes than were asked for")
            return not response.content

    def _download(self, response: requests.Response) -> int:
        with self._copy_lock:
            if not self._copy:
                file = tempfile.TemporaryFile()  # noqa: SIM115
                try:
                    file.writelines(response.iter_content(2**20))
                    file.flush()
                except BaseException:
                    file.close()
                    raise
                self._copy = LocalFile(file)
        self._told_size = self._copy.size
        return self._copy.size

    def close(self) -> None:
        super().close()
        if self._copy:
            self._copy.close()


def _version(headers: Mapping[str, str]) -> Version | None:
    tag, modified, now = headers.get("ETag", ""), *(_seconds(headers.get(key)) for key in ("Last-Modified", "Date"))
    if modified is None:
        return (tag,) if tag and not tag.startswith("W/") else None  # a weak tag does not vouch for the bytes
    # Many servers make the tag from the time, so it is no better.
    return (tag, modified) if has_settled(modified, now) else None


def _retry_after(headers: Mapping[str, str]) -> float | None:
    text = headers.get("Retry-After", "").strip()
    if text.isdecimal():
        return float(text)
    date = _seconds(text)
    return None if date is None else date - (_seconds(headers.get("Date")) or time.time())


def _seconds(date: str | None) -> int | None:
    parts = parsedate_tz(date)
    # A time of zero stands for one that is not known.
    return mktime_tz(parts) or None if parts and parts[0] <= 9999 else None
