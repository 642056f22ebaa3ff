"""A TTree or an RNTuple, read by name and by ranges of entries."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from taubr.errors import TaubrError, prefix_errors
from taubr.expressions.columns import Column
from taubr.reading.rootfile import RNTUPLE_CLASS, RootFile
from taubr.reading.storage.opening import explain_read_errors
from taubr.reading.storage.remote import RemoteFile
from taubr.reading.trees.blocks import Block, BlockReader, NeededBytes, SharedLayouts
from taubr.reading.trees.branches import TTreeBranches
from taubr.reading.trees.fields import RNTupleFields
from taubr.reading.trees.headers import SavedFriend
from taubr.reading.trees.read_ahead import ReadAhead


class Tree:
    """One TTree or RNTuple of an open file. An RNTuple's fields are called branches here too.

    Attributes:
        file: The file that holds it.
        name: Its path in the file.
        description: How messages refer to it.
        entries: The number of entries.
        branch_count: The number of top-level branches.
        weight: The weight from TTree::SetWeight, or else 1.
        aliases: The expression of each alias from TTree::SetAlias.
        saved_friends: The friends from TTree::AddFriend.
        has_index: Whether it has an index from TTree::BuildIndex.
    """

    def __init__(self, file: RootFile, name: str) -> None:
        self.file = file
        self.name = name
        self.description = f"the tree {name!r} of {file.location}"
        self._readers: dict[str, BlockReader] = {}
        self._identities: dict[str, Hashable] = {}

        self._branches: RNTupleFields | TTreeBranches
        with explain_read_errors(file.location):
            if file.classes[name] == RNTUPLE_CLASS:
                self._branches = RNTupleFields(file, name)
            else:
                self._branches = TTreeBranches(file, name)

        if isinstance(self._branches, RNTupleFields):
            self.entries = self._branches.entries
            self.branch_count = self._branches.top_level_fields
            self.weight = 1.0
            self.aliases: dict[str, str] = {}
            self.saved_friends: list[SavedFriend] = []
            self.has_index = False
        else:
            header = self._branches.header
            self.entries = header.entries
            self.branch_count = len(header.branches)
            self.weight = header.weight
            self.aliases = header.aliases
            self.saved_friends = header.friends
            self.has_index = header.has_index

    def names(self) -> list[str]:
        """Return the full name of each branch that holds data."""
        with explain_read_errors(self.file.location):
            return self._branches.names()

    def types(self) -> dict[str, str]:
        """Return the C++ type of each branch, by name."""
        with explain_read_errors(self.file.location):
            return {name: self._branches.type_name(name) for name in self.names() if self._branches.find(name)}

    def find(self, name: str) -> Hashable:
        """Return a value that is the same for all the names of one branch, or None if there is no such branch.

        Raises:
            TaubrError: The name is ambiguous, or is that of a split object or a whole leaf list.
        """
        if name not in self._identities:
            with prefix_errors(self.file.location), explain_read_errors(self.file.location, name):
                self._identities[name] = self._branches.find(name)
        return self._identities[name]

    def has(self, name: str) -> bool:
        """Return whether the tree has a branch of this name. It raises as `find` does."""
        return self.find(name) is not None

    def _reader(self, name: str) -> BlockReader:
        """Return the reader of a branch, which is made on first use and then keeps its place."""
        if name not in self._readers:
            with explain_read_errors(self.file.location, name):
                reader = self._branches.reader(name)
            branch_entries = reader.edges[-1]
            if branch_entries != self.entries:
                raise TaubrError(
                    f"{name!r} has {branch_entries} entries in {self.description}, which has {self.entries}."
                )
            self._readers[name] = reader
        return self._readers[name]

    def edges(self, name: str) -> Sequence[int]:
        """Return the entries at which a branch's baskets begin and end."""
        return self._reader(name).edges

    def block(self, name: str, entries: range) -> Block:
        """Return these entries of a branch as flat arrays."""
        with explain_read_errors(self.file.location, name):
            return self._reader(name).read(entries)

    def column(self, name: str, entries: range, layouts: SharedLayouts) -> Column:
        """Return these entries of a branch as a column, which shares its layout with others of equal lengths."""
        with explain_read_errors(self.file.location, name):
            block = self._reader(name).read(entries)
            return layouts.column(block, name)

    def columns(self, entries: range) -> Callable[[str], Column]:
        """Return a function that reads these entries of any branch of this tree alone."""
        return column_reader(lambda name: TreeBranch(self, name), entries)

    def read_ahead(self, names: Sequence[str], entries: range) -> ReadAhead | None:
        """Return what fetches these entries of these branches ahead of their use, or None for a local file."""
        if not isinstance(self.file.storage, RemoteFile):
            return None
        needed: list[NeededBytes] = []
        for name in names:
            needed += self._reader(name).needed_bytes(entries)
        return ReadAhead(self.file.storage, needed)


class TreeBranch(NamedTuple):
    """A tree, and the name that a branch has in it."""

    tree: Tree
    name: str


def column_reader(locate: Callable[[str], TreeBranch], entries: range) -> Callable[[str], Column]:
    """Return a function that reads these entries of a name, from the branch that `locate` gives for it.

    The columns that it returns share their layouts, even across trees.
    """
    layouts = SharedLayouts()

    def read_column(name: str) -> Column:
        """Return the entries of one name."""
        branch = locate(name)
        return branch.tree.column(branch.name, entries, layouts)

    return read_column
