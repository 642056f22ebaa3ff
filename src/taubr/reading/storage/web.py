"""A file on a web server, read by the range requests of RFC 9110.

Servers differ in how much of that standard they follow, and all of these are read:

| the server | what is done |
|---|---|
| gives several ranges at once | Many spans go in one request |
| fails on several ranges | It is asked for one at a time from then on |
| gives less than was asked for | It is asked for the rest |
| does not tell the file's size | That is found by further requests |
| ignores ranges | The whole file is downloaded to a temporary one |
| is busy, or drops a connection | The request is repeated after a pause |
"""

import re
import tempfile
import threading
import time
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from email.utils import mktime_tz, parsedate_tz
from functools import partial
from http import HTTPStatus
from typing import NamedTuple, TypeVar

import requests

from taubr.reading.storage.base import Bytes, LocalFile, Span, Version
from taubr.reading.storage.remote import WRONG_BYTES, BusyServerError, RemoteFile, has_settled, timeout_seconds
from taubr.reading.storage.web_session import describe_refusal, session, url_origin

# The sizes, counts and times here are judgements. None of them changes the bytes that are read.
_SPANS_PER_REQUEST = 100  # servers limit their number, or the length of a header
_LARGEST_FILE_BYTES = 2**42  # where the search for a file's end starts
_BODY_BUFFER_BYTES = 2**22
_DOWNLOAD_BUFFER_BYTES = 2**20

_MAX_FAILURES = 4  # of one request, not counting the answers of a busy server
_FIRST_PAUSE_SECONDS = 0.1
_PAUSE_TRIPLINGS = 4  # so the pauses between attempts are 0.1, 0.3, 0.9, 2.7 and from then on 8.1 s
_RETRY_AFTER_TIMEOUTS = 10  # the number of timeouts for which a server may have us wait with Retry-After
_BUSY_STATUSES = (
    HTTPStatus.REQUEST_TIMEOUT,
    HTTPStatus.TOO_MANY_REQUESTS,
    HTTPStatus.BAD_GATEWAY,
    HTTPStatus.SERVICE_UNAVAILABLE,
    HTTPStatus.GATEWAY_TIMEOUT,
)

_CONTENT_RANGE = r"bytes +(?P<first>\d+)-(?P<last>\d+)/(?P<file_size>\d+|\*)"  # as in "bytes 0-99/5000"

_single_span_origins: set[str] = set()  # the servers that have failed to give several ranges at once

Outcome = TypeVar("Outcome")


class _Piece(NamedTuple):
    """Consecutive bytes that a server has sent, which need not be those of any span that was asked for.

    Attributes:
        start: The position of the first byte in the file.
        data: The bytes.
        file_size: The size of the whole file, if the server told it with these bytes.
    """

    start: int
    data: Bytes
    file_size: int | None = None

    @property
    def stop(self) -> int:
        return self.start + len(self.data)


class WebFile(RemoteFile):
    """A file on a web server.

    Its version comes from the headers ETag and Last-Modified. It becomes None if two replies disagree on these.
    """

    def __init__(self, url: str, first_bytes: int) -> None:
        """Fetch the file's first `first_bytes` bytes, and find its size."""
        super().__init__()
        self._url = url
        self._local_copy: LocalFile | None = None  # of the whole file, from a server that ignores ranges
        self._local_copy_lock = threading.Lock()
        self._reported_size: int | None = None
        self._has_had_reply = False
        try:
            pieces = _call_with_retries(partial(self._request_span, (0, first_bytes)))
            if self._reported_size is None:
                self.size = _call_with_retries(self._find_size)
            else:
                self.size = self._reported_size
            first_span = (0, min(first_bytes, self.size))
            self._finish_opening(self._assemble_span(first_span, pieces))
        except BaseException:
            self.close()
            raise

    @property
    def max_spans_per_request(self) -> int:
        if url_origin(self._url) in _single_span_origins:
            return 1
        return _SPANS_PER_REQUEST

    def close(self) -> None:
        """Delete the local copy too, if one was made."""
        super().close()
        if self._local_copy is not None:
            self._local_copy.close()

    def _fetch(self, spans: Sequence[Span]) -> list[Bytes]:
        """Return the bytes of each span: from one request if the server can, and else from one for each."""
        pieces: list[_Piece] = []
        if 1 < len(spans) <= self.max_spans_per_request:
            pieces = _call_with_retries(partial(self._request_several_spans, spans))
        return [self._assemble_span(span, pieces) for span in spans]

    def _assemble_span(self, span: Span, pieces: Sequence[_Piece]) -> Bytes:
        """Return all the bytes of a span, taking what the pieces have of it and asking the server for the rest."""
        position, length = span
        stop = position + length
        fragments = []
        while position < stop:
            piece = _piece_holding(position, pieces)
            if piece is None:
                remaining_span = (position, stop - position)
                pieces = _call_with_retries(partial(self._request_span, remaining_span))
                if not any(new_piece.data for new_piece in pieces):
                    raise OSError("it has become shorter since it was opened")
            else:
                fragment = piece.data[position - piece.start : stop - piece.start]
                fragments.append(fragment)
                position += len(fragment)

        if len(fragments) == 1:
            return fragments[0]  # joining would copy it
        return b"".join(fragments)

    def _request_span(self, span: Span) -> list[_Piece]:
        """Return as much of one span as the server gives, which includes its first byte if the file has that."""
        start, length = span
        if self._local_copy is None:
            with self._get([span]) as response:
                if response.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                    # The span lies beyond the end. If it is the first that was asked for, the file is empty.
                    if self._reported_size is None:
                        self._reported_size = 0
                    return []
                response.raise_for_status()
                if response.status_code == HTTPStatus.PARTIAL_CONTENT:
                    pieces = self._read_pieces(response)
                    if _piece_holding(start, pieces) is None:
                        raise requests.ConnectionError(WRONG_BYTES)
                    return pieces
                self._download_whole_file(response)

        assert self._local_copy is not None
        with self._local_copy_lock:
            return [_Piece(start, self._local_copy.read_range(start, length))]

    def _request_several_spans(self, spans: Sequence[Span]) -> list[_Piece]:
        """Return whatever the server gives of several spans, which may be nothing.

        A server that cannot give several may refuse, drop the connection, give only the first, or begin to send the
        whole file. None of these is an error: the server is noted, and is asked for one span at a time from then on.
        """
        pieces: list[_Piece] = []
        with suppress(requests.ConnectionError, requests.exceptions.ChunkedEncodingError), self._get(spans) as response:
            if response.status_code in _BUSY_STATUSES:
                response.raise_for_status()
            if response.status_code == HTTPStatus.PARTIAL_CONTENT:
                pieces = self._read_pieces(response)

        second_span_start, _ = spans[1]
        if not any(piece.stop > second_span_start for piece in pieces):
            _single_span_origins.add(url_origin(self._url))
        return pieces

    def _get(self, spans: Sequence[Span]) -> requests.Response:
        """Send a request for the spans, or with none for the whole file. Return the response with its body unread."""
        headers = {"Accept-Encoding": "identity"}  # ranges of a compressed transfer would not be ranges of the file
        if spans:
            ranges = ",".join(f"{start}-{start + length - 1}" for start, length in spans)
            headers["Range"] = f"bytes={ranges}"
        response = session().get(self._url, headers=headers, timeout=timeout_seconds(), stream=True)

        if response.ok:
            version = _file_version(response.headers)
            if not self._has_had_reply:
                self.version = version
            elif version != self.version:
                self.version = None
            self._has_had_reply = True
        return response

    def _read_pieces(self, response: requests.Response) -> list[_Piece]:
        """Return the pieces in a reply of partial content, and note the file's size if the reply tells it."""
        body = b"".join(response.iter_content(_BODY_BUFFER_BYTES))
        pieces = _parse_partial_content(response.headers, body)
        for piece in pieces:
            if piece.file_size is not None:
                self._reported_size = piece.file_size
        return pieces

    def _find_size(self) -> int:
        """Return the file's size, for a server whose ranges do not tell it.

        The whole file is asked for, and its length is taken from the headers or else by downloading it. If the server
        gives only ranges, the file's end is sought by bisection.
        """
        with suppress(requests.ConnectionError), self._get([]) as response:
            if response.status_code == HTTPStatus.OK:
                length = response.headers.get("Content-Length", "")
                if length.isdecimal() and "Content-Encoding" not in response.headers:
                    return int(length)
                return self._download_whole_file(response)
        return bisect_left(range(_LARGEST_FILE_BYTES), True, key=self._is_past_the_end)

    def _is_past_the_end(self, position: int) -> bool:
        """Return whether the file has no byte at this position, by asking the server for it."""
        with self._get([(position, 1)]) as response:
            if response.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                return True
            response.raise_for_status()
            if response.status_code != HTTPStatus.PARTIAL_CONTENT:
                raise requests.ConnectionError(WRONG_BYTES)
            return not response.content

    def _download_whole_file(self, response: requests.Response) -> int:
        """Save a reply that holds the whole file as the local copy, unless another thread has. Return its size."""
        with self._local_copy_lock:
            if self._local_copy is None:
                file = tempfile.TemporaryFile()  # noqa: SIM115  (it stays open until this file is closed)
                try:
                    file.writelines(response.iter_content(_DOWNLOAD_BUFFER_BYTES))
                    file.flush()
                except BaseException:
                    file.close()
                    raise
                self._local_copy = LocalFile(file)
        self._reported_size = self._local_copy.size
        return self._local_copy.size


# Taking replies apart


def _piece_holding(position: int, pieces: Sequence[_Piece]) -> _Piece | None:
    """Return the first of the pieces that holds the byte at this position in the file, if any does."""
    for piece in pieces:
        if piece.start <= position < piece.stop:
            return piece
    return None


def _parse_partial_content(headers: Mapping[str, str], body: bytes) -> list[_Piece]:
    """Return the pieces in a reply of one range or of several. A piece that has not its stated length is left out."""
    content_range = re.fullmatch(_CONTENT_RANGE, headers.get("Content-Range", "").strip(), re.IGNORECASE)
    if not content_range:
        return _parse_multipart(body)
    if _stated_length(content_range) != len(body):
        return []
    return [_make_piece(content_range, memoryview(body))]


def _parse_multipart(body: bytes) -> list[_Piece]:
    r"""Return the pieces in a body of the type multipart/byteranges, up to the first that is malformed.

    Each part has headers, an empty line, its bytes, and then a line that starts with --.

    >>> (piece,) = _parse_multipart(b"--cut\r\nContent-Range: bytes 5-7/90\r\n\r\nabc\r\n--cut--")
    >>> piece.start, bytes(piece.data), piece.file_size
    (5, b'abc', 90)
    """
    empty_line = b"\r\n\r\n"
    pieces = []
    position = 0
    while True:
        headers_stop = body.find(empty_line, position + 1)
        if headers_stop < 0:
            break
        headers = body[position:headers_stop].decode("latin-1")
        content_range = re.search(f"content-range: *{_CONTENT_RANGE}", headers, re.IGNORECASE)
        if not content_range:  # text before the first part
            position = headers_stop
            continue

        data_start = headers_stop + len(empty_line)
        data_stop = data_start + _stated_length(content_range)
        next_line = body[data_stop : data_stop + 8].lstrip(b"\r\n")
        if not next_line.startswith(b"--"):
            break
        pieces.append(_make_piece(content_range, memoryview(body)[data_start:data_stop]))
        position = data_stop
    return pieces


def _stated_length(content_range: re.Match[str]) -> int:
    """Return the number of bytes that a Content-Range header announces. It names the first and the last of them."""
    return int(content_range["last"]) + 1 - int(content_range["first"])


def _make_piece(content_range: re.Match[str], data: Bytes) -> _Piece:
    """Return the piece that a Content-Range header describes. A * there stands for a size that is not told."""
    file_size = None if content_range["file_size"] == "*" else int(content_range["file_size"])
    return _Piece(start=int(content_range["first"]), data=data, file_size=file_size)


def _file_version(headers: Mapping[str, str]) -> Version | None:
    """Return the version that a reply's headers give the file, or None if it could change and keep these."""
    tag = headers.get("ETag", "")
    modified = _parse_date(headers.get("Last-Modified"))
    if modified is None:
        is_strong_tag = bool(tag) and not tag.startswith("W/")  # a weak tag does not vouch for the bytes
        return (tag,) if is_strong_tag else None

    # Many servers make the tag from the time, so it is no better than a time that has not settled.
    if not has_settled(modified, server_time=_parse_date(headers.get("Date"))):
        return None
    return (tag, modified)


def _parse_date(text: str | None) -> int | None:
    """Return the date in a header as seconds since the epoch, or None if it is missing or is no date."""
    date = parsedate_tz(text)
    if date is None:
        return None
    year = date[0]
    if year > 9999:  # Python's dates end there
        return None
    seconds = mktime_tz(date)
    if seconds == 0:  # that stands for a time that is not known
        return None
    return seconds


# Repeating requests


def _call_with_retries(request: Callable[[], Outcome]) -> Outcome:
    """Return what `request` returns, calling it again after each failure that may pass.

    The pauses grow, up to one timeout each. A busy server is waited for until they add up to one timeout, or to
    `_RETRY_AFTER_TIMEOUTS` of them if it says how long to wait. Any other failure may happen `_MAX_FAILURES` times,
    except for a refusal (4xx), which is final.

    Raises:
        BusyServerError: If the server stays busy, or the last attempt timed out.
        OSError: If the URL is invalid, the server refuses, or the attempts keep failing.
    """
    retries = 0
    failures = 0
    busy_seconds = 0.0
    while True:
        try:
            return request()
        except requests.exceptions.InvalidURL:  # its message may quote a piece of a password
            raise OSError("it is not a valid URL. In a password, write / as %2F, ? as %3F and # as %23") from None
        except requests.RequestException as error:
            response = error.response
            pause = _retry_pause(retries)
            if response is not None and response.status_code in _BUSY_STATUSES:
                pause = _pause_for_busy_server(response, least_pause=pause, waited_seconds=busy_seconds)
                busy_seconds += pause
            elif response is not None and 400 <= response.status_code < 500:
                raise OSError(describe_refusal(response)) from None
            else:
                failures += 1
                if failures == _MAX_FAILURES:
                    raise _explain_last_failure(error) from None
        time.sleep(pause)
        retries += 1


def _retry_pause(retries: int) -> float:
    """Return the seconds to wait before repeating a request that has been repeated `retries` times already."""
    pause: float = _FIRST_PAUSE_SECONDS * 3 ** min(retries, _PAUSE_TRIPLINGS)
    return min(pause, timeout_seconds())


def _pause_for_busy_server(response: requests.Response, least_pause: float, waited_seconds: float) -> float:
    """Return the seconds to leave a busy server alone: `least_pause`, or longer if the server asks for that.

    Raises:
        BusyServerError: If this pause and the `waited_seconds` so far would be too long together.
    """
    requested_pause = _parse_retry_after(response.headers)
    if requested_pause is None:
        pause = least_pause
        limit = timeout_seconds()
    else:
        pause = max(requested_pause, least_pause)
        limit = _RETRY_AFTER_TIMEOUTS * timeout_seconds()

    if waited_seconds + pause > limit:
        raise BusyServerError(
            f"the server answered {response.status_code}, and would have taubr wait over {limit:g} s"
        ) from None
    return pause


def _parse_retry_after(headers: Mapping[str, str]) -> float | None:
    """Return the seconds that the header Retry-After asks us to wait, if any. It holds either seconds or a date."""
    text = headers.get("Retry-After", "").strip()
    if text.isdecimal():
        return float(text)

    retry_time = _parse_date(text)
    if retry_time is None:
        return None
    server_time = _parse_date(headers.get("Date"))
    if server_time is None:
        return retry_time - time.time()
    return retry_time - server_time


def _explain_last_failure(error: requests.RequestException) -> OSError:
    """Return the error for a request that is given up. A timeout counts as a busy server."""
    message = f"{_MAX_FAILURES} attempts failed, with a timeout of {timeout_seconds():g} s (TAUBR_TIMEOUT): {error}"
    # The text is tested, because requests reports a timeout in the middle of a body as a ConnectionError.
    if "timed out" in str(error):
        return BusyServerError(message)
    return OSError(message)
