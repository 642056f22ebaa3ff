"""Consecutive entries of a branch as flat arrays, and reading any range of them from the pieces that a file has.

A piece is what a file stores and compresses as one: a basket of a TTree, or a page or a cluster of an RNTuple.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from taubr.expressions.columns import Array, Column, Layout, Nested
from taubr.reading.storage.base import Span


@dataclass(frozen=True)
class Block:
    """Consecutive entries of one branch, as flat arrays.

    The entries [[[7], [8, 9]], []] have the content [7, 8, 9], the counts [2, 0] and the inner counts [1, 2].

    Attributes:
        content: All the numbers, one after another. Shape (numbers,).
        counts: The length of each entry's list, or None where an entry is one number. Shape (entries,).
        inner: The length of each inner list, or None unless an entry is a list of lists. Shape (sum of counts,).
    """

    content: Any
    counts: Array | None = None
    inner: Array | None = None
    # For each entry at which the block was cut, the sum of the counts before it. The next cut adds on from there.
    _offsets: dict[int, int] = field(default_factory=lambda: {0: 0}, init=False)

    def __len__(self) -> int:
        if self.counts is None:
            return len(self.content)
        return len(self.counts)

    def _offset(self, entry: int) -> int:
        """Return the number of list elements before an entry."""
        assert self.counts is not None
        last_known = max(known for known in self._offsets if known <= entry)
        elements_between = int(self.counts[last_known:entry].sum())
        self._offsets[entry] = self._offsets[last_known] + elements_between
        return self._offsets[entry]

    def cut(self, start: int, stop: int) -> "Block":
        """Return the entries from `start` up to `stop`, counted within this block, without copying."""
        if start == 0 and stop == len(self):
            return self
        if self.counts is None:
            return Block(self.content[start:stop])
        # The lists' elements are themselves a block, with one dimension less.
        all_elements = Block(self.content, self.inner)
        elements = all_elements.cut(self._offset(start), self._offset(stop))
        return Block(elements.content, self.counts[start:stop], elements.counts)


def join_blocks(blocks: Sequence[Block]) -> Block:
    """Return one block with the entries of all of these, in the machine's byte order."""
    return Block(
        content=_concatenate([block.content for block in blocks]),
        counts=_concatenate([block.counts for block in blocks]),
        inner=_concatenate([block.inner for block in blocks]),
    )


def _concatenate(arrays: list[Any]) -> Any:
    """Return the arrays as one in the machine's byte order, copying only if needed. Nones give None."""
    first = arrays[0]
    if first is None:
        return None
    if len(arrays) == 1 and first.dtype.isnative:
        return first
    native_dtype = np.result_type(*arrays).newbyteorder("=")
    return np.concatenate(arrays, dtype=native_dtype)


class SharedLayouts:
    """Turns blocks over the same entries into columns, in which collections of equal lengths share one Layout."""

    def __init__(self) -> None:
        self._layouts: list[Layout] = []

    def column(self, block: Block, name: str) -> Column:
        """Return a block as the column that expressions work on."""
        if block.counts is None:
            return Column(block.content, None, None, name)

        layout = self._layout_with(block.counts)
        if block.inner is not None:
            layout = Nested(layout, Layout(block.inner))
        if layout.size != len(block.content):
            raise ValueError("a basket's offsets do not fit its contents")
        return Column(block.content, layout, None, name)

    def _layout_with(self, counts: Array) -> Layout:
        """Return the layout that has these counts, and make it if it is the first such."""
        # The lengths themselves are compared: a counter branch's name need not be unique, nor its link right.
        for layout in self._layouts:
            if np.array_equal(layout.counts, counts):
                return layout
        wide_dtype = np.promote_types(counts.dtype, np.int32)
        layout = Layout(counts.astype(wide_dtype))
        self._layouts.append(layout)
        return layout


class NeededBytes(NamedTuple):
    """Bytes of the file, and the entries that they are read for. These sort in the order in which they are needed."""

    first_entry: int
    stop_entry: int
    span: Span


class BlockReader(Protocol):
    """Reads one branch of a TTree, or one field of an RNTuple."""

    @property
    def edges(self) -> Sequence[int]:
        """The entries at which reading can start at no extra cost, followed by the number of entries."""

    def read(self, entries: range) -> Block:
        """Return these entries. The range must not be empty."""

    def needed_bytes(self, entries: range) -> Iterator[NeededBytes]:
        """Yield the bytes that reading these entries will take, as far as they are known."""


class _LoadedBlock(NamedTuple):
    """A block, with the range of the branch's entries that it holds."""

    start: int
    stop: int
    block: Block


class Pieces:
    """Reads ranges of entries from a branch's pieces, and loads each piece once if the ranges come in order.

    A piece that is only partly used is kept, as the next range starts inside it.

    Args:
        edges: The first entry of each piece, followed by the number of entries.
        load: Returns the entries of the pieces from one number up to another, in one block or several.
    """

    def __init__(self, edges: Sequence[int], load: Callable[[int, int], list[Block]]) -> None:
        self.edges = edges
        self._load = load
        self._kept: list[_LoadedBlock] = []

    def covering(self, entries: range) -> range:
        """Return the numbers of the pieces that hold these entries.

        >>> Pieces([0, 10, 20, 30], load=None).covering(range(5, 20))
        range(0, 2)
        """
        first_piece = bisect_right(self.edges, entries.start) - 1
        stop_piece = bisect_left(self.edges, entries.stop)
        return range(first_piece, stop_piece)

    def blocks(self, entries: range) -> list[Block]:
        """Return consecutive blocks that together hold exactly these entries."""
        loaded = [kept for kept in self._kept if kept.stop > entries.start]
        if loaded and loaded[0].start > entries.start:  # the caller has gone back
            loaded = []

        first_missing = loaded[-1].stop if loaded else entries.start
        if first_missing < entries.stop:
            loaded += self._load_covering(range(first_missing, entries.stop))

        # Freeing the rest at once lets the next basket inflate into memory that is still in the processor's cache.
        self._kept = [piece for piece in loaded if piece.stop > entries.stop]

        blocks = []
        for piece in loaded:
            start = max(entries.start, piece.start) - piece.start
            stop = min(entries.stop, piece.stop) - piece.start
            if start < stop:
                blocks.append(piece.block.cut(start, stop))
        return blocks

    def _load_covering(self, entries: range) -> list[_LoadedBlock]:
        """Load the whole pieces that hold these entries."""
        pieces = self.covering(entries)
        loaded = []
        start = self.edges[pieces.start]
        for block in self._load(pieces.start, pieces.stop):
            stop = start + len(block)
            loaded.append(_LoadedBlock(start, stop, block))
            start = stop
        if start != self.edges[pieces.stop]:
            raise ValueError("a branch holds another number of entries than it declares")
        return loaded
