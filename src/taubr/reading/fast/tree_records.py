"""Opening a TTree without building the branches that are not used, and reading a TChain's list of files.

uproot takes a third of a millisecond to build a branch, and a NanoAOD has 1,500. Here the tree's record is only
stepped through for names, and uproot builds a branch when it is asked for. To let it do that for one branch alone, it
is given a forged record of the same tree without branches, to be the parent. Whatever is laid out otherwise than
expected is left to uproot's own reading of the whole tree.

The order and the sizes of the members below are those of ROOT's TTree, TBranch and TChain.
"""

import struct
from bisect import bisect_right
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

from taubr.reading.fast.compression import inflate
from taubr.reading.fast.streams import HAS_LENGTH, WORD, Pointer, Stream, UnknownLayoutError
from taubr.reading.storage.base import Storage
from taubr.reading.trees.headers import (
    BranchNode,
    BuiltBranch,
    ChainedFile,
    SavedChain,
    SavedFriend,
    TreeHeader,
    header_from_uproot,
)

# The later version of each class adds a TIOFeatures.
_TREE_VERSIONS = (19, 20)
_BRANCH_VERSIONS = (12, 13)
_BRANCH_CLASSES = ("TBranch", "TBranchElement", "TBranchObject")

# fEntries, four sizes, fWeight, four settings, fNClusterRange and six limits.
_TREE_NUMBERS = ">q32xd16xI48x"
# The numbers that describe a branch's baskets, before and after its TIOFeatures.
_BRANCH_BYTES_BEFORE_FEATURES = 24
_BRANCH_BYTES_AFTER_FEATURES = 44

# A TObjArray of version 3: its header, its TObject, and then an empty name, no items and a lower bound of 0.
_EMPTY_ARRAY = struct.pack(">IH", HAS_LENGTH + 21, 3) + struct.pack(">HII", 1, 0, 0) + bytes(9)
# What follows a tree's leaves, all of it empty: aliases, two index arrays, index, friends, user info and references.
_EMPTY_TREE_END = bytes(7 * WORD.size)

_LAYOUT_ERRORS = (ValueError, LookupError, AttributeError, TypeError, struct.error)


class _TreeEnd(NamedTuple):
    """The members that follow a TTree's leaves."""

    aliases: dict[str, str]
    has_index: bool
    friends: list[SavedFriend]


def read_tree_header(key: Any, storage: Storage) -> TreeHeader:
    """Return the header of the TTree at one of uproot's keys. Its branches are built when they are asked for."""
    record = _read_record(key, storage)
    try:
        scanned = ScannedTree(key, record)
    except _LAYOUT_ERRORS:
        return _header_from_whole_tree(key.get(), record)
    tree_end = _read_tree_end(record.at(scanned.leaves_position))
    return _header(scanned.entries, scanned.weight, scanned.branches, tree_end)


def _header_from_whole_tree(tree: Any, record: Stream) -> TreeHeader:
    """Return the header of a tree that uproot has read in its usual way, which stops before the index and friends."""
    if not tree.has_member("fAliases"):  # a version so old that uproot has no short cut for it
        return header_from_uproot(tree)
    tree_end = _read_tree_end(record.at(tree.member("fLeaves").cursor.index))
    branches: list[BranchNode] = [BuiltBranch(branch) for branch in tree.branches]
    return _header(int(tree.num_entries), float(tree.member("fWeight")), branches, tree_end)


def _header(entries: int, weight: float, branches: list[BranchNode], tree_end: _TreeEnd) -> TreeHeader:
    """Put a header together from the start and the end of a tree's record."""
    return TreeHeader(
        entries=entries,
        weight=weight,
        branches=branches,
        aliases=tree_end.aliases,
        has_index=tree_end.has_index,
        friends=tree_end.friends,
    )


def read_chain(key: Any, storage: Storage) -> SavedChain:
    """Return the contents of the TChain at one of uproot's keys."""
    stream = _read_record(key, storage)
    stream.enter_object()

    # A chain starts with the TTree that it derives from.
    after_tree = stream.at(stream.position).enter_object().end
    _, weight = _read_tree_start(stream)
    stream.skip_objects()  # the branches
    tree_end = _read_tree_end(stream)
    has_own_settings = weight != 1 or bool(tree_end.aliases) or bool(tree_end.friends)

    stream.position = after_tree
    offset_slots, _, has_offsets = stream.read_numbers(">ii?")
    if has_offsets:
        stream.position += 8 * offset_slots  # the first entry of each file

    files = []
    for element in stream.read_array():
        tree, path = stream.at(element.object_position).read_name_and_title()
        files.append(ChainedFile(path, tree))
    return SavedChain(files, has_own_settings)


def _read_record(key: Any, storage: Storage) -> Stream:
    """Return a stream at the start of the inflated object at one of uproot's keys."""
    span = (key.fSeekKey + key.fKeylen, key.fNbytes - key.fKeylen)
    (payload,) = storage.read_ranges([span])
    return Stream(inflate(payload, key.fObjlen), key.fKeylen)


def _read_tree_start(stream: Stream) -> tuple[int, float]:
    """Read the entries and the weight of the TTree that starts here. Its array of branches comes next."""
    version = stream.enter_object().version
    if version not in _TREE_VERSIONS:
        raise UnknownLayoutError(f"a TTree has the unknown version {version}")
    stream.skip_objects(4)  # its name, and how its lines, areas and markers are drawn
    entries, weight, cluster_ranges = stream.read_numbers(_TREE_NUMBERS)
    stream.position += 2 * (1 + 8 * cluster_ranges)  # two arrays of 8-byte numbers, each after a flag
    if version == _TREE_VERSIONS[-1]:
        stream.skip_objects()  # the TIOFeatures
    return entries, weight


def _read_tree_end(stream: Stream) -> _TreeEnd:
    """Read a tree's aliases, index and friends. They follow the array of leaves that starts here."""
    stream.skip_objects()

    aliases = {}
    for alias in stream.read_list():
        name = alias.read_name()
        aliases[name] = alias.read_text()

    for item_bytes in (8, 4):  # the two arrays of an obsolete kind of index
        (length,) = stream.read_numbers(">i")
        stream.position += item_bytes * length
    has_index = stream.read_pointer() is not None

    friends = []
    for friend in stream.read_list():
        name, file = friend.read_name_and_title()
        friends.append(SavedFriend(name, file, tree=friend.read_text()))
    return _TreeEnd(aliases, has_index, friends)


class ScannedTree:
    """A TTree whose record has been stepped through, and whose branches uproot builds one at a time.

    Args:
        key: uproot's key of the tree.
        record: The tree's inflated record.

    Attributes:
        entries: The number of entries.
        weight: The weight from TTree::SetWeight.
        branches: The top-level branches.
        leaves_position: Where the array of leaves starts in the record, straight after that of the branches.
    """

    def __init__(self, key: Any, record: Stream) -> None:
        self._key = key
        self._record = record

        stream = record.at(0)
        if key.fClassName != "TTree":  # a TNtuple starts with the TTree that it derives from
            stream.enter_object()
        self._tree_position = stream.position
        self.entries, self.weight = _read_tree_start(stream)
        self._branches_position = stream.position
        self._branch_pointers = stream.read_array()
        self.leaves_position = stream.position

        self.branches: list[BranchNode] = [
            _ScannedBranch(record, pointer, partial(self._uproot_branch, number))
            for number, pointer in enumerate(self._branch_pointers)
        ]

    def _uproot_branch(self, number: int) -> Any:
        """Return uproot's object for a top-level branch."""
        try:
            return self._references.branch(number)
        except Exception:  # as when a class differs from uproot's own model of it
            return self._whole_tree.branches[number]

    @cached_property
    def _whole_tree(self) -> Any:
        """uproot's own reading of the tree, with all its branches."""
        return self._key.get()

    @cached_property
    def _references(self) -> "_References":
        """The table that uproot follows references by, which also keeps the branches that have been built."""
        return _References(self._record, self._key.file, self._branch_pointers, self._build_branch)

    @cached_property
    def _tree_without_branches(self) -> Any:
        """uproot's object for this tree with no branches, to be the parent of those that are built."""
        import uproot

        uproot_file = self._key.file
        wrap = partial(uproot.source.chunk.Chunk.wrap, uproot_file.source)

        # The forged record is the real one up to the branches, with a new length, and with nothing from there on.
        start_of_tree = bytes(self._record.data[self._tree_position + WORD.size : self._branches_position])
        body = start_of_tree + _EMPTY_ARRAY + _EMPTY_ARRAY + _EMPTY_TREE_END
        forged_chunk = wrap(WORD.pack(HAS_LENGTH + len(body)) + body)

        cursor = uproot.source.cursor.Cursor(0)
        tree_class = uproot_file.class_named("TTree")
        tree = tree_class.read(forged_chunk, cursor, {"breadcrumbs": ()}, uproot_file, uproot_file, self._key)
        # This makes the real record the tree's `chunk`, where uproot looks for branches and embedded baskets.
        return tree.postprocess(wrap(self._record.data), cursor, {}, uproot_file)

    def _build_branch(self, number: int) -> Any:
        """Have uproot read one top-level branch from the real record."""
        import uproot

        tree = self._tree_without_branches
        uproot_file = self._key.file
        position = self._branch_pointers[number].position
        cursor = uproot.source.cursor.Cursor(position, origin=-self._record.key_length, refs=self._references)
        context: dict[str, Any] = {"breadcrumbs": ()}
        branch = uproot.deserialization.read_object_any(tree.chunk, cursor, context, uproot_file, uproot_file, tree)
        branch._index = number  # which uproot would look up in the parent's empty list
        return branch


class _References(dict[int, Any]):
    """uproot's table of the classes and objects that it has met, by reference.

    uproot expects to have read all that came before a reference. Here it has not, so the table is filled in as uproot
    asks whether it holds something. A leaf points at the leaf that counts it, so building one branch may build another.

    Args:
        record: The tree's record.
        uproot_file: uproot's file, which knows the classes.
        branch_pointers: The top-level branches.
        build_branch: Has uproot read the top-level branch of a given number, which adds its objects to this table.
    """

    def __init__(
        self, record: Stream, uproot_file: Any, branch_pointers: list[Pointer], build_branch: Callable[[int], Any]
    ) -> None:
        super().__init__()
        self._record = record
        self._uproot_file = uproot_file
        self._build_branch = build_branch
        self._branch_positions = [pointer.position for pointer in branch_pointers]
        self._built: dict[int, Any] = {}
        self._begun: set[int] = set()  # also those that are being built, or that failed

    def branch(self, number: int) -> Any:
        """Return a top-level branch. It is built at most once, so a second try at one that failed is a KeyError."""
        if number not in self._begun:
            self._begun.add(number)
            self._built[number] = self._build_branch(number)
        return self._built[number]

    def __contains__(self, reference: Any) -> bool:
        if not super().__contains__(reference):
            self._fill_in(reference)
        return super().__contains__(reference)

    def _fill_in(self, reference: int) -> None:
        """Add the class that a reference leads to, or else build the branch that it leads into."""
        position = self._record.position_of(reference)
        if position < self._branch_positions[0]:
            return
        class_name = self._record.class_at(position)
        if class_name:
            self[reference] = self._uproot_file.class_named(class_name)
            return
        number = bisect_right(self._branch_positions, position) - 1
        if number not in self._begun:
            self.branch(number)


class _ScannedBranch:
    """The BranchNode of a branch whose names are read straight from the tree's record.

    Args:
        record: The tree's record.
        pointer: Where the branch is in it.
        build: Returns uproot's object for the branch.
    """

    def __init__(self, record: Stream, pointer: Pointer, build: Callable[[], Any]) -> None:
        self._record = record
        self._build = build

        stream = record.at(pointer.object_position)
        if pointer.class_name != "TBranch":  # the other classes start with the TBranch that they derive from
            stream.enter_object()
        self._version = stream.enter_object().version
        if self._version not in _BRANCH_VERSIONS or pointer.class_name not in _BRANCH_CLASSES:
            raise UnknownLayoutError
        self._name_position = stream.position
        self.name = stream.read_name()

    def uproot_branch(self) -> Any:
        """Return uproot's TBranch, and build it if that has not been done."""
        return self._build()

    def _stream_at_children(self) -> Stream:
        """Return a stream at the array of sub-branches, which the array of leaves follows."""
        stream = self._record.at(self._name_position)
        stream.skip_objects(2)  # its name, and how its areas are drawn
        stream.position += _BRANCH_BYTES_BEFORE_FEATURES
        if self._version == _BRANCH_VERSIONS[-1]:
            stream.skip_objects()  # the TIOFeatures
        stream.position += _BRANCH_BYTES_AFTER_FEATURES
        return stream

    def children(self) -> list[BranchNode]:
        """Return the branches into which this one was split."""
        try:
            pointers = self._stream_at_children().read_array()
            return [
                _ScannedBranch(self._record, pointer, partial(self._uproot_child, number))
                for number, pointer in enumerate(pointers)
            ]
        except _LAYOUT_ERRORS:
            return BuiltBranch(self.uproot_branch()).children()

    def _uproot_child(self, number: int) -> Any:
        """Return uproot's object for a sub-branch, which is built along with its parent."""
        return self.uproot_branch().branches[number]

    def leaf_names(self) -> list[str]:
        """Return the names of the branch's leaves."""
        try:
            stream = self._stream_at_children()
            stream.skip_objects()
            names = []
            for pointer in stream.read_array():
                leaf = stream.at(pointer.object_position)
                leaf.enter_object()  # each class of leaf starts with the TLeaf that it derives from
                name, _ = leaf.read_name_and_title()
                names.append(name)
            return names
        except _LAYOUT_ERRORS:
            return BuiltBranch(self.uproot_branch()).leaf_names()
