"""Fetching a remote file's baskets while the earlier ones are counted, in bounded memory."""

from collections import deque
from collections.abc import Iterable

from taubr.reading.storage.remote import Order, RemoteFile
from taubr.reading.trees.blocks import Need

BUNDLE_BYTES = 2**21
AHEAD_BYTES = 2**24  # beyond what the present entries need


class ReadAhead:
    def __init__(self, file: RemoteFile, needs: Iterable[Need]) -> None:
        self._file = file
        self._waiting: deque[list[Need]] = deque()  # bundles, in the order in which they are needed
        self._ordered: list[tuple[range, Order]] = []
        size = BUNDLE_BYTES
        for need in sorted(set(needs)):
            if size >= BUNDLE_BYTES:
                self._waiting.append([])
                size = 0
            self._waiting[-1].append(need)
            size += need.span[1]

    def move_to(self, entries: range) -> None:
        """Frees what lies before these entries, and orders them and what follows."""
        for served, order in self._ordered:
            if served.stop <= entries.start:
                self._file.orders.remove(order)
        self._ordered = [(served, order) for served, order in self._ordered if served.stop > entries.start]
        ahead = sum(order.size for served, order in self._ordered if served.start >= entries.stop)
        while self._waiting and (ahead < AHEAD_BYTES or self._waiting[0][0].first < entries.stop):
            bundle = self._waiting.popleft()
            served = range(bundle[0].first, max(need.stop for need in bundle))
            self._ordered.append((served, order := self._file.order(need.span for need in bundle)))
            ahead += order.size if served.start >= entries.stop else 0

    def close(self) -> None:
        for _, order in self._ordered:
            self._file.orders.remove(order)
