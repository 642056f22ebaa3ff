"""What HTTP and XRootD share: few, merged, concurrent requests, whose bytes can be asked for ahead of their use."""

import os
import re
import time
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from taubr.errors import TaubrError
from taubr.reading.storage.base import Bytes, Span, Storage, sampled_spans

WHOLE_BYTES = 2**21  # a file up to this size comes in one request
_REQUEST_BYTES = 2**22
_CONNECTIONS = 8
# Servers give times in whole seconds, so a file that is only just written can change again and keep its time.
_SETTLED_SECONDS = 2
_CLOCK_SKEW_SECONDS = 60  # allowed for where the server does not tell its own time


class BusyServerError(OSError):
    """Says nothing about the file, which therefore must not be skipped."""


def timeout() -> float:
    text = os.environ.get("TAUBR_TIMEOUT", "30")
    if not re.fullmatch(r"\d+\.?\d*", text) or not float(text):
        raise TaubrError(f"TAUBR_TIMEOUT is {text!r}. Set it to a positive number of seconds.")
    return float(text)


def has_settled(modified: float, now: float | None = None) -> bool:
    return (time.time() - _CLOCK_SKEW_SECONDS if now is None else now) - modified >= _SETTLED_SECONDS


def merged(spans: Iterable[Span], gap: int) -> list[Span]:
    """In order, and joined where at most `gap` bytes lie between them.

    >>> merged([(50, 5), (0, 10), (12, 3)], gap=2)
    [(0, 15), (50, 5)]
    """
    found: list[Span] = []
    for start, length in sorted(spans):
        first, so_far = found[-1] if found else (0, 0)
        is_near = start <= first + so_far + gap and so_far < _REQUEST_BYTES
        if found and (is_near or start < first + so_far):
            found[-1] = (first, max(so_far, start + length - first))
        else:
            found.append((start, length))
    return found


class Order:
    """Ranges of bytes that are on their way, or have come."""

    def __init__(self, requests: Sequence[tuple[Sequence[Span], "Future[list[Bytes]]"]]) -> None:
        self._parts = [(*span, reply, k) for spans, reply in requests for k, span in enumerate(spans)]
        self._starts = [start for start, *_ in self._parts]
        self.size = sum(length for _, length, *_ in self._parts)

    def _part_with(self, start: int, length: int) -> int | None:
        position = bisect_right(self._starts, start) - 1
        return position if position >= 0 and start + length <= sum(self._parts[position][:2]) else None

    def __contains__(self, span: Span) -> bool:
        return self._part_with(*span) is not None

    def find(self, start: int, length: int) -> Bytes | None:
        """Waits for the bytes, if they are among these."""
        if (position := self._part_with(start, length)) is None:
            return None
        first, _, reply, k = self._parts[position]
        return memoryview(reply.result()[k])[start - first : start - first + length]


class RemoteFile(Storage):
    """A subclass makes the requests, and calls `_begin` once it knows the size."""

    spans_a_request = 1

    def __init__(self) -> None:
        super().__init__(0)
        self.orders: list[Order] = []  # reads are served from these where they can be
        self._pool = ThreadPoolExecutor(_CONNECTIONS)

    def _fetch(self, spans: Sequence[Span]) -> list[Bytes]:
        raise NotImplementedError

    def _begin(self, start: Bytes) -> None:
        """Keeps the bytes from the file's start that the first request gave, and orders what is read next."""
        reply: Future[list[Bytes]] = Future()
        reply.set_result([start])
        self.orders.append(Order([([(0, len(start))], reply)]))
        self.order(sampled_spans(self.size))

    def expect(self, span: Span) -> None:
        self.order([(span[0], min(span[1], self.size - span[0]))])

    def order(self, spans: Iterable[Span]) -> Order:
        """Starts to fetch the ranges. They are held until the order is taken out of `orders`."""
        self.orders.append(order := self._send(span for span in spans if span not in self.orders[0]))
        return order

    def refresh(self) -> None:
        """Makes later reads ask the server again, unless one reply gave the whole file."""
        self.orders = [order for order in self.orders[:1] if order.size == self.size]

    def _send(self, spans: Iterable[Span]) -> Order:
        # A gap is worth reading if it saves a request, and hardly so if it saves only a range in one.
        within = ((start, min(length, self.size - start)) for start, length in spans if length and start < self.size)
        groups: list[list[Span]] = []
        room = 0
        for span in merged(within, 2**12 if self.spans_a_request > 1 else 2**18):
            if span[1] > room or len(groups[-1]) >= self.spans_a_request:
                groups.append([])
                room = _REQUEST_BYTES
            groups[-1].append(span)
            room -= span[1]
        return Order([(group, self._pool.submit(self._fetch, group)) for group in groups])

    def _held(self, span: Span) -> Bytes | None:
        return next((data for order in self.orders if (data := order.find(*span)) is not None), None)

    def read_ranges(self, spans: Sequence[Span]) -> list[Bytes]:
        found = [self._held(span) for span in spans]
        rest = self._send(span for span, data in zip(spans, found, strict=True) if data is None)
        return [data or rest.find(*span) or b"" for span, data in zip(spans, found, strict=True)]

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self.orders = []
        super().close()
