"""What reading over HTTP and over XRootD share.

A distant server is slow to answer, so the time goes by the number of round trips. Neighbouring spans are therefore
merged, many go in one request, and several requests run at once. Spans can also be *ordered* ahead of their use: they
are fetched in the background, and a later read waits only for what has not yet come.
"""

import os
import re
import time
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from taubr.errors import TaubrError
from taubr.reading.storage.base import Bytes, Span, Storage, sampled_spans

WRONG_BYTES = "the server sent other bytes than were asked for"

# These four are judgements, which affect only the speed and the memory.
_REQUEST_BYTES = 2**22  # a request takes no more spans once it asks for this much
_CONNECTIONS = 8  # the requests that one file has under way at once
# A gap between two spans is worth reading if that saves a request, and hardly so if it saves only a span in a request.
_GAP_TO_SAVE_A_REQUEST_BYTES = 2**18
_GAP_TO_SAVE_A_SPAN_BYTES = 2**12

# Servers give times in whole seconds, so a file that is only just written can change again and keep its time.
_SETTLED_SECONDS = 2
_CLOCK_SKEW_SECONDS = 60  # how far this machine's clock may be ahead of a server's; a judgement


class BusyServerError(OSError):
    """The server is overloaded or timed out. That says nothing about the file, which therefore must not be skipped."""


def timeout_seconds() -> float:
    """Return how long to wait for a server's answer: TAUBR_TIMEOUT, or by default 30 s."""
    text = os.environ.get("TAUBR_TIMEOUT", "30")
    if not re.fullmatch(r"\d+\.?\d*", text) or float(text) == 0:
        raise TaubrError(f"TAUBR_TIMEOUT is {text!r}. Set it to a positive number of seconds.")
    return float(text)


def has_settled(modified: float, server_time: float | None = None) -> bool:
    """Return whether a file is old enough that any further change would alter its time of modification.

    Args:
        modified: The file's time of modification, in seconds since the epoch.
        server_time: The present time by the server's clock. If the server does not tell it, this machine's is taken,
            less an allowance for the difference between the two.
    """
    if server_time is None:
        server_time = time.time() - _CLOCK_SKEW_SECONDS
    return server_time - modified >= _SETTLED_SECONDS


def _merge_spans(spans: Iterable[Span], max_gap: int) -> list[Span]:
    """Return the spans in order, and joined where at most `max_gap` bytes lie between them.

    A span that fills a request grows no further, except by one that overlaps it. So the results never overlap.

    >>> _merge_spans([(50, 5), (0, 10), (12, 3)], max_gap=2)
    [(0, 15), (50, 5)]
    """
    merged: list[Span] = []
    for start, length in sorted(spans):
        if merged:
            previous_start, previous_length = merged[-1]
            previous_stop = previous_start + previous_length
            overlaps = start < previous_stop
            is_near = start <= previous_stop + max_gap
            if overlaps or (is_near and previous_length < _REQUEST_BYTES):
                stop = max(previous_stop, start + length)
                merged[-1] = (previous_start, stop - previous_start)
                continue
        merged.append((start, length))
    return merged


def _group_into_requests(spans: Iterable[Span], max_spans: int) -> list[list[Span]]:
    """Return the spans in consecutive groups, of at most `max_spans` spans and `_REQUEST_BYTES` bytes each.

    A span that is larger than that is a group by itself.
    """
    groups: list[list[Span]] = []
    free_bytes = 0  # in the last group
    for start, length in spans:
        if length > free_bytes or len(groups[-1]) >= max_spans:
            groups.append([])
            free_bytes = _REQUEST_BYTES
        groups[-1].append((start, length))
        free_bytes -= length
    return groups


class _Request(NamedTuple):
    """One request to a server.

    Attributes:
        spans: What it asks for.
        reply: The bytes of each span, once they have come.
    """

    spans: Sequence[Span]
    reply: Future[list[Bytes]]


class _OrderedSpan(NamedTuple):
    """One span of a request.

    Attributes:
        start: The position of its first byte in the file.
        stop: The position after its last byte.
        reply: The reply to the whole request.
        index_in_reply: Which of the reply's entries holds this span's bytes.
    """

    start: int
    stop: int
    reply: Future[list[Bytes]]
    index_in_reply: int


class Order:
    """Spans that were asked for together, and whose bytes are on their way or have come.

    The requests' spans must be in ascending order and must not overlap, as they are looked up by bisection.

    Attributes:
        size: The number of bytes, which is the memory that the order holds once they have come.
    """

    def __init__(self, requests: Sequence[_Request]) -> None:
        self._spans: list[_OrderedSpan] = []
        for request in requests:
            for index, (start, length) in enumerate(request.spans):
                self._spans.append(_OrderedSpan(start, start + length, reply=request.reply, index_in_reply=index))
        self._starts = [span.start for span in self._spans]
        self.size = sum(span.stop - span.start for span in self._spans)

    def __contains__(self, span: Span) -> bool:
        return self._enclosing_span(span) is not None

    def wait_for(self, span: Span) -> Bytes | None:
        """Return the bytes of a span once they have come, or None at once if they are not all in this order."""
        enclosing = self._enclosing_span(span)
        if enclosing is None:
            return None
        start, length = span
        offset = start - enclosing.start
        data = enclosing.reply.result()[enclosing.index_in_reply]
        return memoryview(data)[offset : offset + length]

    def _enclosing_span(self, span: Span) -> _OrderedSpan | None:
        """Return the ordered span that holds all of `span`, if there is one."""
        start, length = span
        position = bisect_right(self._starts, start) - 1
        if position < 0 or start + length > self._spans[position].stop:
            return None
        return self._spans[position]


class RemoteFile(Storage):
    """A file on a server.

    A subclass supplies `_fetch` and `max_spans_per_request`. Its constructor makes the first request, sets `size` and
    `version`, and then calls `_finish_opening`.

    Attributes:
        orders: The bytes that are held or on their way. Reads are served from these where they can be. The first is
            the file's start. Removing an order frees its memory.
    """

    def __init__(self) -> None:
        super().__init__(size=0)
        self.orders: list[Order] = []
        self._threads = ThreadPoolExecutor(_CONNECTIONS)

    @property
    def max_spans_per_request(self) -> int:
        """The number of spans that the server can be asked for at once."""
        raise NotImplementedError

    def _fetch(self, spans: Sequence[Span]) -> list[Bytes]:
        """Ask the server for these spans, and return all the bytes of each. Several threads call this at once."""
        raise NotImplementedError

    def _finish_opening(self, first_bytes: Bytes) -> None:
        """Keep the file's start, which the first request gave, and order the spans that identify the file."""
        reply: Future[list[Bytes]] = Future()
        reply.set_result([first_bytes])
        first_request = _Request(spans=[(0, len(first_bytes))], reply=reply)
        self.orders.append(Order([first_request]))
        self.order(sampled_spans(self.size))

    def read_ranges(self, spans: Sequence[Span]) -> list[Bytes]:
        """Return the bytes of each span. Those that were not ordered are fetched together, and are not kept."""
        held = [self._read_from_orders(span) for span in spans]
        missing_spans = [span for span, data in zip(spans, held, strict=True) if data is None]
        extra_order = self._send_requests(missing_spans)

        contents: list[Bytes] = []
        for span, data in zip(spans, held, strict=True):
            if data is None:
                data = extra_order.wait_for(span)
            if data is None:  # the span is empty, or reaches beyond the file's end
                data = b""
            contents.append(data)
        return contents

    def prefetch(self, span: Span) -> None:
        """Order a span, or as much of it as lies before the file's end."""
        start, length = span
        self.order([(start, min(length, self.size - start))])

    def order(self, spans: Iterable[Span]) -> Order:
        """Start to fetch the spans, and return their order. They are held until it is taken out of `orders`."""
        file_start = self.orders[0]
        new_spans = [span for span in spans if span not in file_start]
        new_order = self._send_requests(new_spans)
        self.orders.append(new_order)
        return new_order

    def refresh(self) -> None:
        """Make later reads ask the server again, so that they show whether the file has changed.

        If the first reply gave the whole file, that is kept: all that was read then came from one state of the file.
        """
        if self.orders and self.orders[0].size == self.size:
            self.orders = [self.orders[0]]
        else:
            self.orders = []

    def close(self) -> None:
        """Cancel the requests that have not begun, wait for the others, and free the bytes that are held."""
        self._threads.shutdown(cancel_futures=True)
        self.orders = []
        super().close()

    def _read_from_orders(self, span: Span) -> Bytes | None:
        """Return a span's bytes from the first order that has them all, or None if there is no such order."""
        for order in self.orders:
            data = order.wait_for(span)
            if data is not None:
                return data
        return None

    def _send_requests(self, spans: Iterable[Span]) -> Order:
        """Start to fetch what lies in the file of these spans, in as few requests as is worthwhile."""
        spans_in_file = []
        for start, length in spans:
            if length and start < self.size:
                spans_in_file.append((start, min(length, self.size - start)))

        max_spans = self.max_spans_per_request
        max_gap = _GAP_TO_SAVE_A_SPAN_BYTES if max_spans > 1 else _GAP_TO_SAVE_A_REQUEST_BYTES
        merged_spans = _merge_spans(spans_in_file, max_gap)

        requests = []
        for group in _group_into_requests(merged_spans, max_spans):
            reply = self._threads.submit(self._fetch, group)
            requests.append(_Request(spans=group, reply=reply))
        return Order(requests)
