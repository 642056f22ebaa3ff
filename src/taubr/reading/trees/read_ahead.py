"""Fetching a remote file's baskets while the earlier ones are counted, in bounded memory."""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from taubr.reading.storage.remote import Order, RemoteFile
from taubr.reading.trees.blocks import NeededBytes

# Both are judgements, which trade memory against waiting for the server.
BUNDLE_BYTES = 2**21  # baskets are ordered and freed in bundles of at least this size
AHEAD_BYTES = 2**24  # this much is on order beyond what the present entries need


class _OrderedBundle(NamedTuple):
    """A bundle that has been asked of the server, and the entries that it serves."""

    entries: range
    order: Order


class ReadAhead:
    """Keeps the bytes for the present entries, and some of those that follow, on order from the server.

    Args:
        file: The remote file. Its reads are served from the orders that are placed here.
        needed: All the bytes that will be read, in any order.
    """

    def __init__(self, file: RemoteFile, needed: Iterable[NeededBytes]) -> None:
        self._file = file
        self._waiting = _bundle(needed)
        self._ordered: list[_OrderedBundle] = []

    def move_to(self, entries: range) -> None:
        """Free what lies before these entries, and order them and what follows."""
        for bundle in self._ordered:
            if bundle.entries.stop <= entries.start:
                self._file.orders.remove(bundle.order)
        self._ordered = [bundle for bundle in self._ordered if bundle.entries.stop > entries.start]

        bytes_ahead = sum(bundle.order.size for bundle in self._ordered if bundle.entries.start >= entries.stop)
        while self._waiting:
            is_needed_now = self._waiting[0][0].first_entry < entries.stop
            if not is_needed_now and bytes_ahead >= AHEAD_BYTES:
                break
            order = self._order_next_bundle()
            if not is_needed_now:
                bytes_ahead += order.size

    def _order_next_bundle(self) -> Order:
        """Ask the server for the first bundle that is waiting, and return the order."""
        bundle = self._waiting.popleft()
        entries = range(bundle[0].first_entry, max(needed.stop_entry for needed in bundle))
        order = self._file.order(needed.span for needed in bundle)
        self._ordered.append(_OrderedBundle(entries, order))
        return order

    def close(self) -> None:
        """Free all that is on order."""
        for bundle in self._ordered:
            self._file.orders.remove(bundle.order)


def _bundle(needed: Iterable[NeededBytes]) -> deque[list[NeededBytes]]:
    """Return the bytes in bundles of about BUNDLE_BYTES, in the order in which they are needed."""
    bundles: deque[list[NeededBytes]] = deque()
    bundle_bytes = 0
    for piece in sorted(set(needed)):
        if not bundles or bundle_bytes >= BUNDLE_BYTES:
            bundles.append([])
            bundle_bytes = 0
        bundles[-1].append(piece)
        _, length = piece.span
        bundle_bytes += length
    return bundles
