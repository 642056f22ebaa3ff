"""A TTree or an RNTuple, read by name and by ranges of entries."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

from taubr.errors import TaubrError, located
from taubr.expressions.columns import Column
from taubr.reading.rootfile import RootFile
from taubr.reading.storage.opening import reading
from taubr.reading.storage.remote import RemoteFile
from taubr.reading.trees.blocks import Block, Layouts, Reader
from taubr.reading.trees.branches import TTreeBranches
from taubr.reading.trees.fields import RNTupleFields
from taubr.reading.trees.read_ahead import ReadAhead


class Tree:
    def __init__(self, file: RootFile, name: str) -> None:
        self.file, self.name = file, name
        self.description = f"the tree {name!r} of {file.location}"
        self._readers: dict[str, Reader] = {}
        self._places: dict[str, Any] = {}
        with reading(file.location):
            self._branches = (RNTupleFields if file.classes[name] == "ROOT::RNTuple" else TTreeBranches)(file, name)
        self.entries, self.width = self._branches.entries, self._branches.width
        self.weight = self._branches.weight  # from TTree::SetWeight
        self.aliases, self.saved_friends = self._branches.aliases, self._branches.friends
        self.has_index = self._branches.has_index

    def names(self) -> list[str]:
        with reading(self.file.location):
            return self._branches.names()

    def types(self) -> dict[str, str]:
        """The C++ type of each branch."""
        with reading(self.file.location):
            return {name: self._branches.type_of(name) for name in self.names() if self._branches.find(name)}

    def find(self, name: str) -> Hashable:
        """The same for all the names of one branch, and None if there is no such branch."""
        if name not in self._places:
            with located(self.file.location), reading(self.file.location, name):
                self._places[name] = self._branches.find(name)
        place: Hashable = self._places[name]
        return place

    def has(self, name: str) -> bool:
        return self.find(name) is not None

    def _reader(self, name: str) -> Reader:
        if name not in self._readers:
            with reading(self.file.location, name):
                reader = self._branches.reader(name)
            if (entries := reader.edges[-1]) != self.entries:
                raise TaubrError(f"{name!r} has {entries} entries in {self.description}, which has {self.entries}.")
            self._readers[name] = reader
        return self._readers[name]

    def edges(self, name: str) -> Sequence[int]:
        """The entries at which the branch's baskets begin and end."""
        return self._reader(name).edges

    def block(self, name: str, entries: range) -> Block:
        with reading(self.file.location, name):
            return self._reader(name).read(entries)

    def read(self, name: str, entries: range, layouts: Layouts) -> Column:
        with reading(self.file.location, name):
            return layouts.column(self.block(name, entries), name)

    def columns(self, entries: range) -> Callable[[str], Column]:
        return partial(self.read, entries=entries, layouts=Layouts())

    def read_ahead(self, names: Sequence[str], entries: range) -> ReadAhead | None:
        """None for a local file."""
        if not isinstance(self.file.storage, RemoteFile):
            return None
        return ReadAhead(self.file.storage, (need for name in names for need in self._reader(name).needs(entries)))
