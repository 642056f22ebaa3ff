"""Consecutive entries of a branch as flat arrays, and reading any range of them from the pieces that a file has."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from taubr.expressions.columns import Array, Column, Layout, Nested
from taubr.reading.storage.base import Span


@dataclass(frozen=True)
class Block:
    """The entries [[[7], [8, 9]], []] have the content [7, 8, 9], the counts [2, 0] and the inner counts [1, 2]."""

    content: Any
    counts: Array | None = None  # None where an entry is one number
    inner: Array | None = None  # None unless it is a list of lists
    _starts: dict[int, int] = field(default_factory=lambda: {0: 0}, init=False)  # of the entries where it was cut

    def __len__(self) -> int:
        return len(self.content if self.counts is None else self.counts)

    def _start_of(self, entry: int) -> int:
        assert self.counts is not None
        known = max(other for other in self._starts if other <= entry)
        self._starts[entry] = self._starts[known] + int(self.counts[known:entry].sum())
        return self._starts[entry]

    def cut(self, start: int, stop: int) -> "Block":
        if (start, stop) == (0, len(self)):
            return self
        if self.counts is None:
            return Block(self.content[start:stop])
        elements = Block(self.content, self.inner).cut(self._start_of(start), self._start_of(stop))
        return Block(elements.content, self.counts[start:stop], elements.counts)


def joined(blocks: Sequence[Block]) -> Block:
    """In the machine's byte order."""

    def whole(parts: list[Any]) -> Any:
        if parts[0] is None or (len(parts) == 1 and parts[0].dtype.isnative):
            return parts[0]
        return np.concatenate(parts, dtype=np.result_type(*parts).newbyteorder("="))

    return Block(*(whole([getattr(block, part) for block in blocks]) for part in ("content", "counts", "inner")))


class Layouts:
    """Makes columns of blocks over the same entries. Collections of equal lengths share one Layout."""

    def __init__(self) -> None:
        self._known: list[Layout] = []

    def column(self, block: Block, name: str) -> Column:
        if block.counts is None:
            return Column(block.content, None, None, name)
        # The lengths themselves are compared: a counter branch's name need not be unique, nor its link right.
        layout = next((known for known in self._known if np.array_equal(known.counts, block.counts)), None)
        if layout is None:
            self._known.append(layout := Layout(block.counts.astype(np.promote_types(block.counts.dtype, np.int32))))
        if block.inner is not None:
            layout = Nested(layout, Layout(block.inner))
        if layout.size != len(block.content):
            raise ValueError("a basket's offsets do not fit its contents")
        return Column(block.content, layout, None, name)


class Need(NamedTuple):
    """Bytes of the file, and the entries that they are read for."""

    first: int
    stop: int
    span: Span


class Reader(Protocol):
    @property
    def edges(self) -> Sequence[int]:
        """The entries at which reading can start at no extra cost, and the number of entries."""

    def read(self, entries: range) -> Block: ...
    def needs(self, entries: range) -> Iterator[Need]: ...


class Pieces:
    """Reads baskets or pages, each once: one that is only partly used is held, as the next range starts inside it."""

    def __init__(self, edges: Sequence[int], load: Callable[[int, int], list[Block]]) -> None:
        """`load` gives the pieces from one number up to another."""
        self.edges, self._load = edges, load
        self._held: list[tuple[int, Block]] = []

    def covering(self, entries: range) -> range:
        return range(bisect_right(self.edges, entries.start) - 1, bisect_left(self.edges, entries.stop))

    def parts(self, entries: range) -> list[Block]:
        held = [(start, block) for start, block in self._held if start + len(block) > entries.start]
        if held and held[0][0] > entries.start:
            held = []
        reached = held[-1][0] + len(held[-1][1]) if held else entries.start
        if reached < entries.stop:
            wanted = self.covering(range(reached, entries.stop))
            reached = self.edges[wanted.start]
            for block in self._load(wanted.start, wanted.stop):
                held.append((reached, block))
                reached += len(block)
            if reached != self.edges[wanted.stop]:
                raise ValueError("a branch holds another number of entries than it declares")
        # Freeing the rest at once lets the next basket inflate into memory that is still in the processor's cache.
        self._held = [(start, block) for start, block in held if start + len(block) > entries.stop]
        spans = ((block, max(entries.start - start, 0), min(entries.stop - start, len(block))) for start, block in held)
        return [block.cut(start, stop) for block, start, stop in spans if start < stop]
