"""An RNTuple's columns of plain numbers, decoded page by page, so that memory does not follow the size of a cluster."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from taubr.expressions.columns import Array
from taubr.reading.fast.compression import inflated
from taubr.reading.storage.base import Span, Storage
from taubr.reading.trees.blocks import Block, Need, Pieces, joined

# By a column's type: what its elements are. From _FIRST_SPLIT on, a page holds all first bytes, then all second ones...
_NUMBERS = {0x00: "?", 0x02: "i1", 0x0C: "f4", 0x0D: "f8", 0x18: "f4", 0x19: "f8"}
_NUMBERS |= dict(enumerate(["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 0x03))
_NUMBERS |= dict(enumerate(["i2", "u2", "i4", "u4", "i8", "u8"], 0x11))
_INDICES = {0x0E: "i4", 0x0F: "i8", 0x1A: "i4", 0x1B: "i8"}  # where each list ends, counted within its cluster
_FIRST_SPLIT = 0x11
_CHECKSUM_BYTES = 8


class Page(NamedTuple):
    cluster: int
    elements: int
    span: Span
    has_checksum: bool


def is_plain(ntuple: Any, number: int, as_index: bool) -> bool:
    """Columns of packed floats, and those that were added late or have several forms, are left to uproot."""
    record = ntuple.column_records[number]
    is_whole = all(number < len(columns) and not columns[number].suppressed for columns in ntuple.page_link_list)
    return record.type in (_INDICES if as_index else _NUMBERS) and is_whole and not record.first_element_index


class NumberColumn:
    def __init__(self, ntuple: Any, number: int, storage: Storage) -> None:
        kind = ntuple.column_records[number].type
        self._storage, self._is_split = storage, kind >= _FIRST_SPLIT
        self._dtype = np.dtype((_NUMBERS | _INDICES)[kind]).newbyteorder("<")
        by_cluster = [columns[number].pages for columns in ntuple.page_link_list]
        self.pages = [
            Page(cluster, page.num_elements, _span(page), page.has_checksum)
            for cluster, pages in enumerate(by_cluster)
            for page in pages
        ]
        self.cluster_edges = [0, *accumulate(sum(page.num_elements for page in pages) for pages in by_cluster)]
        self.pieces = Pieces([0, *accumulate(page.elements for page in self.pages)], self._load)

    def read(self, elements: range) -> Array:
        content: Array = joined(self.pieces.parts(elements)).content if elements else np.empty(0, self._dtype)
        return content

    def _bytes(self, first: int, stop: int) -> Iterator[tuple[Page, Array]]:
        import xxhash

        pages = self.pages[first:stop]
        for page, record in zip(pages, self._storage.read_ranges([page.span for page in pages]), strict=True):
            payload = memoryview(record)[: len(record) - _CHECKSUM_BYTES * page.has_checksum]
            checksum = int.from_bytes(record[len(payload) :], "little")
            if page.has_checksum and xxhash.xxh3_64_intdigest(payload) != checksum:
                raise ValueError("a page does not have its checksum")
            size = -(-page.elements // 8) if self._dtype.kind == "b" else page.elements * self._dtype.itemsize
            yield page, np.frombuffer(inflated(payload, size), np.uint8)

    def _load(self, first: int, stop: int) -> list[Block]:
        return [Block(self._numbers(data, page.elements)) for page, data in self._bytes(first, stop)]

    def _numbers(self, data: Array, elements: int) -> Array:
        if self._dtype.kind == "b":
            return np.unpackbits(data, count=elements, bitorder="little").view(bool)
        if not self._is_split:
            return data.view(self._dtype)
        values = _unsplit(data.reshape(-1, elements))
        if self._dtype.kind == "i":  # stored as 0, -1, 1, -2... -> 0, 1, 2, 3...
            return ((values >> 1) ^ -(values & 1)).view(f"i{values.itemsize}").astype(self._dtype)
        return values.astype(f"u{self._dtype.itemsize}", copy=False).view(self._dtype)


def _span(page: Any) -> Span:
    return page.locator.offset, page.locator.num_bytes + _CHECKSUM_BYTES * page.has_checksum


def _unsplit(planes: Array) -> Array:
    """planes (bytes, elements) -> unsigned integers (elements,); single bytes if all the higher ones are zero."""
    if not planes[1:].max(initial=0):
        return planes[0]  # type: ignore[no-any-return]
    together = np.empty(planes.shape[::-1], np.uint8)
    for byte, plane in enumerate(planes):  # several times faster than a transposed copy
        together[:, byte] = plane
    return together.view(f"<u{len(planes)}").ravel()


class IndexColumn(NumberColumn):
    """Its blocks hold the lists' lengths, and in place of a content the range of the elements that they list."""

    def __init__(self, ntuple: Any, number: int, storage: Storage, listed_edges: Sequence[int] | None) -> None:
        """`listed_edges` are where the clusters begin among the listed elements; None if only lengths are wanted."""
        super().__init__(ntuple, number, storage)
        self._listed_edges = listed_edges or [0] * len(self.cluster_edges)
        self._ends: dict[int, int] = {}  # of each page's last list, within its cluster

    def lists(self, entries: range) -> tuple[Array, range]:
        parts = self.pieces.parts(entries) if entries else [Block(range(0), np.empty(0, np.int32))]
        counts = joined([Block(part.counts) for part in parts]).content
        return counts, range(parts[0].content.start, parts[-1].content.stop)

    def _load(self, first: int, stop: int) -> list[Block]:
        def follows(number: int) -> bool:
            return number > 0 and self.pages[number - 1].cluster == self.pages[number].cluster

        earliest, blocks = first - (follows(first) and first - 1 not in self._ends), []
        for number, (page, data) in enumerate(self._bytes(earliest, stop), earliest):
            first_end, counts = self._lengths(data, page.elements)
            self._ends[number] = first_end + int(counts.sum())
            if number >= first:
                start, base = self._ends[number - 1] if follows(number) else 0, self._listed_edges[page.cluster]
                counts = counts.astype(np.promote_types(counts.dtype, np.min_scalar_type(first_end - start)))
                counts[0] = first_end - start
                blocks.append(Block(range(base + start, base + self._ends[number]), counts))
        return blocks

    def _lengths(self, data: Array, elements: int) -> tuple[int, Array]:
        """Where the page's first list ends, and the lists' lengths, with 0 for the first."""
        if not self._is_split:
            ends = data.view(self._dtype)
            return int(ends[0]), np.diff(ends, prepend=ends[0])
        planes = data.reshape(-1, elements)  # a split index holds the first end, and then differences
        rest = _unsplit(planes[:, 1:])
        counts = np.zeros(elements, np.uint8 if rest.itemsize == 1 else np.int64)
        counts[1:] = rest
        return int.from_bytes(planes[:, 0].tobytes(), "little"), counts


class PageReader:
    """A field that is a number, a list of them, or a list of lists. Without `numbers`, the lengths of its last list."""

    def __init__(self, ntuple: Any, indices: Sequence[int], numbers: int | None, storage: Storage) -> None:
        self._numbers = None if numbers is None else NumberColumn(ntuple, numbers, storage)
        self._columns: list[NumberColumn] = [self._numbers] if self._numbers else []
        self._indices: list[IndexColumn] = []
        for number in reversed(indices):
            listed_edges = self._columns[0].cluster_edges if self._columns else None
            self._indices.insert(0, IndexColumn(ntuple, number, storage, listed_edges))
            self._columns.insert(0, self._indices[0])

    @property
    def edges(self) -> Sequence[int]:
        return self._columns[0].pieces.edges

    def read(self, entries: range) -> Block:
        levels = []
        for column in self._indices:
            counts, entries = column.lists(entries)
            levels.append(counts)
        return Block(self._numbers.read(entries) if self._numbers else levels.pop(), *levels)

    def needs(self, entries: range) -> Iterator[Need]:
        """The entries of a page of listed elements are estimated, as if all of a cluster's lists were equally long."""
        clusters = self._columns[0].cluster_edges
        for column in self._columns:
            edges = np.interp(column.pieces.edges, column.cluster_edges, clusters)
            margin = 0 if column is self._columns[0] else 0.05
            for page, start, stop in zip(column.pages, edges, edges[1:], strict=False):
                first, last = int(start - margin * (stop - start)), int(stop + margin * (stop - start)) + 1
                if first < entries.stop and last >= entries.start:
                    yield Need(first, last, page.span)
