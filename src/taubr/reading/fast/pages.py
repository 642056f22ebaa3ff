"""Decoding an RNTuple's columns page by page, so that memory does not follow the size of a cluster.

The encodings are those of the RNTuple specification:

- A column of indices says where each list ends, counted within its cluster.
- A split page holds the first bytes of all its elements, then all the second bytes, and so on. This compresses better.
- Split signed integers are zigzag coded: 0, -1, 1, -2... are stored as 0, 1, 2, 3...
- Split indices are stored as the first end, and then as differences, which are the lists' lengths.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from taubr.expressions.columns import Array
from taubr.reading.fast.compression import inflate
from taubr.reading.storage.base import Span, Storage
from taubr.reading.trees.blocks import Block, NeededBytes, Pieces, join_blocks

# numpy's type of an element, by the code of the column's type.
NUMBER_TYPES = {
    0x00: "?",
    0x02: "i1",  # char
    0x03: "i1",
    0x04: "u1",
    0x05: "i2",
    0x06: "u2",
    0x07: "i4",
    0x08: "u4",
    0x09: "i8",
    0x0A: "u8",
    0x0C: "f4",
    0x0D: "f8",
    0x11: "i2",
    0x12: "u2",
    0x13: "i4",
    0x14: "u4",
    0x15: "i8",
    0x16: "u8",
    0x18: "f4",
    0x19: "f8",
}
INDEX_TYPES = {0x0E: "i4", 0x0F: "i8", 0x1A: "i4", 0x1B: "i8"}
_FIRST_SPLIT_TYPE = 0x11  # the types from this one on are split
_CHECKSUM_BYTES = 8
# A judgement: a page of list elements is fetched for this share more entries on each side than it is estimated to hold.
_ESTIMATE_MARGIN = 0.05


class _Page(NamedTuple):
    """Where one page of a column is.

    Attributes:
        cluster: The number of its cluster.
        elements: The number of elements in it.
        span: Its bytes in the file, with the checksum that follows it if it has one.
        has_checksum: Whether it has one.
    """

    cluster: int
    elements: int
    span: Span
    has_checksum: bool


class _NumberColumn:
    """One column of numbers.

    Attributes:
        pages: Its pages, in order.
        cluster_edges: The first element of each cluster, followed by the number of elements.
        pieces: Reads ranges of elements from the pages.
    """

    def __init__(self, ntuple: Any, column: int, storage: Storage) -> None:
        type_code = ntuple.column_records[column].type
        self._storage = storage
        self._is_split = type_code >= _FIRST_SPLIT_TYPE
        self._dtype = np.dtype((NUMBER_TYPES | INDEX_TYPES)[type_code]).newbyteorder("<")

        self.pages: list[_Page] = []
        self.cluster_edges = [0]
        for cluster, cluster_columns in enumerate(ntuple.page_link_list):
            pages = [_describe_page(cluster, uproot_page) for uproot_page in cluster_columns[column].pages]
            self.pages += pages
            self.cluster_edges.append(self.cluster_edges[-1] + sum(page.elements for page in pages))
        page_edges = [0, *accumulate(page.elements for page in self.pages)]
        self.pieces = Pieces(page_edges, self._load)

    def read(self, elements: range) -> Array:
        """Return these elements, of which there may be none. Shape (elements,)."""
        if not elements:
            return np.empty(0, self._dtype)
        content: Array = join_blocks(self.pieces.blocks(elements)).content
        return content

    def _inflated_pages(self, first: int, stop: int) -> Iterator[tuple[_Page, Array]]:
        """Yield each page from number `first` up to `stop`, with its inflated bytes."""
        pages = self.pages[first:stop]
        records = self._storage.read_ranges([page.span for page in pages])
        for page, record in zip(pages, records, strict=True):
            payload = memoryview(record)
            if page.has_checksum:
                payload = _without_checksum(payload)
            yield page, np.frombuffer(inflate(payload, self._inflated_size(page)), np.uint8)

    def _inflated_size(self, page: _Page) -> int:
        """Return the bytes of a page's elements. Booleans take one bit each."""
        if self._dtype.kind == "b":
            return (page.elements + 7) // 8
        return page.elements * self._dtype.itemsize

    def _load(self, first: int, stop: int) -> list[Block]:
        """Return a block for each page from number `first` up to `stop`."""
        return [Block(self._decode(data, page.elements)) for page, data in self._inflated_pages(first, stop)]

    def _decode(self, data: Array, elements: int) -> Array:
        """Return the numbers in a page's inflated bytes. Shape (elements,)."""
        if self._dtype.kind == "b":
            return np.unpackbits(data, count=elements, bitorder="little").view(bool)
        if not self._is_split:
            return data.view(self._dtype)

        unsigned = _unsplit(data.reshape(-1, elements))
        if self._dtype.kind == "i":
            signed = (unsigned >> 1) ^ -(unsigned & 1)  # undoes the zigzag coding
            return signed.view(f"i{unsigned.itemsize}").astype(self._dtype)
        return unsigned.astype(f"u{self._dtype.itemsize}", copy=False).view(self._dtype)


def _describe_page(cluster: int, uproot_page: Any) -> _Page:
    """Return a page from uproot's description of it."""
    length = uproot_page.locator.num_bytes
    if uproot_page.has_checksum:
        length += _CHECKSUM_BYTES
    span = (uproot_page.locator.offset, length)
    return _Page(cluster=cluster, elements=uproot_page.num_elements, span=span, has_checksum=uproot_page.has_checksum)


def _without_checksum(record: memoryview) -> memoryview:
    """Return a page's stored bytes, after checking them against the checksum that follows."""
    import xxhash

    payload = record[:-_CHECKSUM_BYTES]
    checksum = int.from_bytes(record[-_CHECKSUM_BYTES:], "little")
    if xxhash.xxh3_64_intdigest(payload) != checksum:
        raise ValueError("a page does not have its checksum")
    return payload


def _unsplit(planes: Array) -> Array:
    """Return the unsigned integers of a split page. They are single bytes if all the higher bytes are zero.

    Args:
        planes: Row i holds byte i of every element, from the least significant on. Shape (bytes, elements).

    >>> _unsplit(np.array([[1, 2], [0, 1]], np.uint8)).tolist()
    [1, 258]
    """
    if not planes[1:].max(initial=0):
        lowest_bytes: Array = planes[0]
        return lowest_bytes
    element_bytes, elements = planes.shape
    interleaved = np.empty((elements, element_bytes), np.uint8)
    for byte, plane in enumerate(planes):  # several times faster than a transposed copy
        interleaved[:, byte] = plane
    return interleaved.view(f"<u{element_bytes}").ravel()


class _IndexColumn(_NumberColumn):
    """One column of indices, which groups the elements of the next column into lists.

    Its blocks hold the lists' lengths as `counts`. In place of a content they hold the `range` of the next column's
    elements that the lists cover, which can be cut just as a content can.

    Args:
        inner_cluster_edges: The next column's `cluster_edges`, or None if only the lists' lengths are wanted.
    """

    def __init__(self, ntuple: Any, column: int, storage: Storage, inner_cluster_edges: Sequence[int] | None) -> None:
        super().__init__(ntuple, column, storage)
        if inner_cluster_edges is None:
            inner_cluster_edges = [0] * len(self.cluster_edges)
        self._inner_cluster_edges = inner_cluster_edges
        self._last_ends: dict[int, int] = {}  # by page: where its last list ends, counted within the cluster

    def read_lists(self, lists: range) -> tuple[Array, range]:
        """Return the lengths of these lists, of shape (lists,), and the next column's elements that they cover."""
        if not lists:
            return np.empty(0, np.int32), range(0)
        blocks = self.pieces.blocks(lists)
        lengths = join_blocks([Block(block.counts) for block in blocks]).content
        return lengths, range(blocks[0].content.start, blocks[-1].content.stop)

    def _continues_cluster(self, number: int) -> bool:
        """Return whether a page is in the same cluster as the one before it."""
        return number > 0 and self.pages[number - 1].cluster == self.pages[number].cluster

    def _load(self, first: int, stop: int) -> list[Block]:
        """Return a block for each page from number `first` up to `stop`."""
        # A page's first list starts where the page before it ended, so that page may have to be read too.
        first_to_read = first
        if self._continues_cluster(first) and first - 1 not in self._last_ends:
            first_to_read = first - 1

        blocks = []
        for number, (page, data) in enumerate(self._inflated_pages(first_to_read, stop), start=first_to_read):
            first_end, lengths = self._decode_lengths(data, page.elements)
            last_end = first_end + int(lengths.sum())
            self._last_ends[number] = last_end
            if number < first:
                continue

            first_start = self._last_ends[number - 1] if self._continues_cluster(number) else 0
            first_length = first_end - first_start
            lengths = lengths.astype(np.promote_types(lengths.dtype, np.min_scalar_type(first_length)))
            lengths[0] = first_length
            cluster_start = self._inner_cluster_edges[page.cluster]
            blocks.append(Block(range(cluster_start + first_start, cluster_start + last_end), lengths))
        return blocks

    def _decode_lengths(self, data: Array, elements: int) -> tuple[int, Array]:
        """Return where a page's first list ends, and its lists' lengths with 0 for the first, of shape (elements,)."""
        if not self._is_split:
            ends = data.view(self._dtype)
            return int(ends[0]), np.diff(ends, prepend=ends[0])

        planes = data.reshape(-1, elements)  # (bytes, elements)
        first_end = int.from_bytes(planes[:, 0].tobytes(), "little")
        later_lengths = _unsplit(planes[:, 1:])
        lengths = np.zeros(elements, np.uint8 if later_lengths.itemsize == 1 else np.int64)
        lengths[1:] = later_lengths
        return first_end, lengths


class PageReader:
    """Reads a field that is a number, a list of numbers, or a list of lists.

    Args:
        ntuple: uproot's RNTuple.
        index_columns: The column of each level of lists, from the outermost in.
        number_column: The column of numbers. If it is None, the numbers are the lengths of the innermost lists.
        storage: The file's bytes.
    """

    def __init__(self, ntuple: Any, index_columns: Sequence[int], number_column: int | None, storage: Storage) -> None:
        self._numbers = None if number_column is None else _NumberColumn(ntuple, number_column, storage)

        # Each column of indices needs the cluster edges of the next, so they are made from the inside out.
        self._indices: list[_IndexColumn] = []
        inner_cluster_edges = None if self._numbers is None else self._numbers.cluster_edges
        for column in reversed(index_columns):
            indices = _IndexColumn(ntuple, column, storage, inner_cluster_edges)
            self._indices.insert(0, indices)
            inner_cluster_edges = indices.cluster_edges

        self._columns: list[_NumberColumn] = list(self._indices)
        if self._numbers is not None:
            self._columns.append(self._numbers)
        self._outermost = self._columns[0]  # it has one element an entry

    @property
    def edges(self) -> Sequence[int]:
        """The first entry of each page of the outermost column, followed by the number of entries."""
        return self._outermost.pieces.edges

    def read(self, entries: range) -> Block:
        """Return these entries."""
        counts_by_depth = []
        elements = entries
        for indices in self._indices:
            lengths, elements = indices.read_lists(elements)
            counts_by_depth.append(lengths)
        content = counts_by_depth.pop() if self._numbers is None else self._numbers.read(elements)
        return Block(content, *counts_by_depth)

    def needed_bytes(self, entries: range) -> Iterator[NeededBytes]:
        """Yield the pages that hold these entries.

        The entries in a page of list elements are not known before the indices are read. They are estimated as if all
        of a cluster's lists were equally long.
        """
        for column in self._columns:
            entry_edges = np.interp(column.pieces.edges, column.cluster_edges, self._outermost.cluster_edges)
            relative_margin = 0 if column is self._outermost else _ESTIMATE_MARGIN
            for page, start, stop in zip(column.pages, entry_edges, entry_edges[1:], strict=False):
                margin = relative_margin * (stop - start)
                first_entry = int(start - margin)
                stop_entry = int(stop + margin) + 1
                if first_entry < entries.stop and stop_entry >= entries.start:
                    yield NeededBytes(first_entry, stop_entry, page.span)
