"""Reading ranges of entries from a TTree or an RNTuple, inflating each basket once."""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from taubr.errors import TaubrError, located, nearest
from taubr.expressions.columns import Column, Layout
from taubr.reading.arrays import Block, to_block
from taubr.reading.baskets import BasketReader
from taubr.reading.branches import RNTupleFields, TTreeBranches
from taubr.reading.locations import reading
from taubr.reading.packed import corrected_interpretation
from taubr.reading.rootfile import RootFile
from taubr.reading.storage import Storage


class _BranchReader:
    """Holds on to a block that is only partly read, as the next range usually starts inside it."""

    def __init__(self, name: str, branch: Any, members: tuple[str, ...], edges: list[int], storage: Storage | None):
        """`storage` is the file of a TTree's branch, and None for an RNTuple's field."""
        self.edges = edges
        self._name, self._branch, self._members = name, branch, members
        corrected = corrected_interpretation(branch) if storage else None
        self._options = {} if corrected is None else {"interpretation": corrected}
        self._fast = BasketReader.for_branch(branch, storage) if storage and not members and not self._options else None
        # uproot gives an RNTuple's `char` as unsigned, where a TTree's is signed.
        self._is_char = storage is None and re.search(r"(^|<)char(>|,|$)", branch.typename) is not None
        # Arrays with one and the same counter have equal lengths. Its name would not do, as objects' members repeat it.
        counter = branch.count_leaf if self._fast and branch.classname == "TBranch" else None
        self.counter = None if counter is None else id(counter)
        self._held: list[tuple[int, Block]] = []

    def pieces(self, entries: range) -> list[tuple[Block, int, int]]:
        """The blocks that cover the entries, each with the range to take from it."""
        held = [(start, block) for start, block in self._held if start + len(block) > entries.start]
        if held and held[0][0] > entries.start:
            held = []
        reached = held[-1][0] + len(held[-1][1]) if held else entries.start
        if reached < entries.stop:
            first, stop = bisect_right(self.edges, reached) - 1, bisect_left(self.edges, entries.stop)
            reached = self.edges[first]
            for block in self._load(first, stop):
                held.append((reached, block))
                reached += len(block)
            if reached != self.edges[stop]:
                raise ValueError(f"the branch {self._name!r} holds another number of entries than it declares")
        # Freeing the rest at once lets the next basket inflate into memory that is still in the processor's cache.
        self._held = [(start, block) for start, block in held if start + len(block) > entries.stop]
        spans = ((block, max(entries.start - start, 0), min(entries.stop - start, len(block))) for start, block in held)
        return [span for span in spans if span[1] < span[2]]

    def _load(self, first: int, stop: int) -> list[Block]:
        if self._fast and (blocks := self._fast.read(first, stop)) is not None:
            return blocks
        start = self.edges[first]
        end = wanted = self.edges[stop]
        while self._members and end in self.edges[:-1]:  # uproot 5.7 fails on objects if a range ends with a basket
            end += 1
        array = self._branch.array(entry_start=start, entry_stop=end, **self._options)[: wanted - start]
        block = to_block(array, self._name, self._members)
        return [replace(block, content=block.content.astype(np.int8)) if self._is_char else block]


class Tree:
    def __init__(self, file: RootFile, name: str) -> None:
        self._file = file
        self._description = f"the tree {name!r} of {file.location}"
        self._readers: dict[str, _BranchReader] = {}
        tree = file.get(name)
        with reading(file.location):
            self._is_ttree = file.classes[name] != "ROOT::RNTuple"
            self._branches = TTreeBranches(tree) if self._is_ttree else RNTupleFields(tree)
            self.entries = int(tree.num_entries)
            self.width = len(tree.branches) if self._is_ttree else len(tree.fields)
            self.weight = float(tree.member("fWeight")) if self._is_ttree else 1.0  # from TTree::SetWeight
            self.aliases: dict[str, str] = dict(tree.aliases) if self._is_ttree else {}

    def types(self) -> dict[str, str]:
        """The C++ type of each branch."""
        with reading(self._file.location):
            found = {name: self._branches.locate(name) for name in self._branches.names()}
            return {name: str(place[0].typename) for name, place in found.items() if place}

    def lacks(self, name: str) -> str | None:
        """A message, if there is no such branch."""
        with located(self._file.location), reading(self._file.location):
            if self._branches.locate(name):
                return None
            hint = nearest(name, [*self._branches.names(), *self.aliases])
        return f"there is no branch {name!r} in {self._description}. {hint}"

    def _reader(self, name: str) -> _BranchReader:
        if name not in self._readers:
            place = self._branches.locate(name)
            assert place is not None
            branch, members = place
            edges = self._branches.edges(branch)
            if edges[-1] != self.entries:
                raise TaubrError(f"{name!r} has {edges[-1]} entries in {self._description}, which has {self.entries}.")
            storage = self._file.storage if self._is_ttree else None
            self._readers[name] = _BranchReader(name, branch, members, edges, storage)
        return self._readers[name]

    def share(self, names: Sequence[str], part: int, parts: int) -> range:
        """One of `parts` ranges of entries, cut where all the branches' baskets end if that is near enough."""
        with reading(self._file.location):
            edges = [self._reader(name).edges for name in names] or [[0, self.entries]]
        common = sorted(set(edges[0]).intersection(*edges[1:]))
        usable = common if len(common) > parts else max(edges, key=len)
        start, stop = (min(usable, key=lambda edge: abs(edge * parts - self.entries * k)) for k in (part, part + 1))
        return range(start, stop)

    def columns(self, entries: range) -> Callable[[str], Column]:
        """Reads branches over the entries. Collections of equal lengths share one Layout."""
        layouts: list[Layout] = []
        by_counter: dict[int | None, Layout] = {}

        def layout_of(reader: _BranchReader, pieces: list[tuple[Block, int, int]], size: int) -> Layout:
            if reader.counter and reader.counter in by_counter and by_counter[reader.counter].size == size:
                return by_counter[reader.counter]
            counts = np.concatenate([block.counts(start, stop) for block, start, stop in pieces])
            layout = next((known for known in layouts if np.array_equal(known.counts, counts)), None) or Layout(counts)
            if layout.size != size:
                raise ValueError("a basket's offsets do not fit its contents")
            layouts.append(layout)
            by_counter[reader.counter] = layout
            return layout

        def read(name: str) -> Column:
            with reading(self._file.location, name):
                reader = self._reader(name)
                pieces = reader.pieces(entries)
                values = [block.values(start, stop) for block, start, stop in pieces]
                data = np.concatenate(values, dtype=np.result_type(*values).newbyteorder("="))
                layout = None if pieces[0][0].offsets is None else layout_of(reader, pieces, len(data))
            return Column(data, layout, None, name)

        return read
