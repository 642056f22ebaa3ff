"""Opening a TTree without building the branches that are not used.

uproot takes a third of a millisecond to build a branch, and a NanoAOD has 1,500. Here the tree's record is only
stepped through for names, and uproot builds a branch when it is asked for. Whatever is laid out otherwise than
expected is left to uproot's own reading of the whole tree.
"""

import struct
from bisect import bisect_right
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

from taubr.reading.fast.streams import Pointed, Stream, UnknownLayoutError
from taubr.reading.rootfile import RootFile

_TREE_VERSIONS, _BRANCH_VERSIONS = (19, 20), (12, 13)  # the later of each adds a TIOFeatures
_EMPTY_ARRAY = struct.pack(">IH", 0x4000_0015, 3) + struct.pack(">HII", 1, 0, 0) + bytes(9)
_SURPRISES = (ValueError, LookupError, AttributeError, TypeError, struct.error)


class Twig(Protocol):
    """A branch, of which only the names are known until it is built."""

    name: str

    def children(self) -> list["Twig"]: ...
    def leaves(self) -> list[str]: ...
    def build(self) -> Any: ...


class SavedFriend(NamedTuple):
    name: str
    file: str  # empty for the tree's own
    tree: str


class Outline:
    """What a TTree says of itself, and its top-level branches."""

    def __init__(self, file: RootFile, name: str) -> None:
        self._file, self._name = file, name
        self._record = file.record(name)
        self.branches: list[Twig]
        try:
            self._scan()
        except _SURPRISES:
            tree, leaves = self._whole, self._whole.member("fLeaves")
            self.entries, self.weight = int(tree.num_entries), float(tree.member("fWeight"))
            self.branches = [_BuiltTwig(branch) for branch in tree.branches]
            self._after_branches = leaves.cursor.index
        self.aliases, self.has_index, self.friends = read_additions(self._record.at(self._after_branches))

    @cached_property
    def _whole(self) -> Any:
        return self._file.get(self._name)

    def _scan(self) -> None:
        stream = self._record.at(0)
        if self._file.classes[self._name] != "TTree":  # a TNtuple wraps one
            stream.enter()
        self._start = stream.position
        self.entries, self.weight = enter_tree(stream)
        self._before_branches = stream.position
        self._pointers = stream.array()
        self._after_branches = stream.position
        self.branches = [
            _ScannedTwig(self._record, item, partial(self._build, k)) for k, item in enumerate(self._pointers)
        ]

    @cached_property
    def _shell(self) -> tuple[Any, Any]:
        """uproot's model of this tree with no branches, to be the parent of those that are built; and the record."""
        import uproot

        file, data = self._file.in_uproot, self._record.data
        body = bytes(data[self._start + 4 : self._before_branches]) + 2 * _EMPTY_ARRAY + bytes(28)
        wrap = partial(uproot.source.chunk.Chunk.wrap, file.source)
        bare = wrap(struct.pack(">I", 0x4000_0000 + len(body)) + body)
        cursor = uproot.source.cursor.Cursor(0)
        tree = file.class_named("TTree").read(bare, cursor, {"breadcrumbs": ()}, file, file, self._file.key(self._name))
        return tree.postprocess(wrap(data), cursor, {}, file), tree.chunk

    @cached_property
    def _known(self) -> "_References":
        return _References(self._record, self._file.in_uproot, self._pointers, self._read_branch)

    def _read_branch(self, number: int) -> Any:
        import uproot

        (tree, chunk), file = self._shell, self._file.in_uproot
        cursor = uproot.source.cursor.Cursor(self._pointers[number].pointer, -self._record.key_length, self._known)
        branch = uproot.deserialization.read_object_any(chunk, cursor, {"breadcrumbs": ()}, file, file, tree)
        branch._index = number  # which uproot would look up in the parent's empty list
        return branch

    def _build(self, number: int) -> Any:
        try:
            return self._known.branch(number)
        except Exception:  # as when a class differs from uproot's own model of it
            return self._whole.branches[number]


def enter_tree(stream: Stream) -> tuple[int, float]:
    """The entries and the weight of the TTree that starts here. Its array of branches comes next."""
    version, _ = stream.enter()
    if version not in _TREE_VERSIONS:
        raise UnknownLayoutError(f"a TTree has the unknown version {version}")
    stream.skip(4)  # its name, and how its lines, areas and markers are drawn
    entries, weight, cluster_ranges = stream.numbers(">q32xd16xI48x")
    stream.position += 2 * (1 + 8 * cluster_ranges)
    stream.skip(version >= 20)
    return entries, weight


def read_additions(stream: Stream) -> tuple[dict[str, str], bool, list[SavedFriend]]:
    """A tree's aliases, whether it has an index, and its friends. They follow the array of leaves that starts here."""
    stream.skip()
    aliases = {item.name(): item.text() for item in stream.listed()}
    for size in (8, 4):  # the arrays of an obsolete kind of index
        (length,) = stream.numbers(">i")
        stream.position += size * length
    has_index = stream.pointer() is not None
    return aliases, has_index, [SavedFriend(*item.named(), item.text()) for item in stream.listed()]


class _References(dict[int, Any]):
    """uproot's table of the classes and objects that it has met, filled in as it asks for those that it has not.

    A leaf points at the leaf that counts it, so building one branch may build another.
    """

    def __init__(self, record: Stream, file: Any, pointers: list[Pointed], read_branch: Callable[[int], Any]) -> None:
        super().__init__()
        self._record, self._file, self._read_branch = record, file, read_branch
        self._starts = [item.pointer for item in pointers]
        self._branches: dict[int, Any] = {}
        self._begun: set[int] = set()

    def branch(self, number: int) -> Any:
        if number not in self._begun:
            self._begun.add(number)
            self._branches[number] = self._read_branch(number)
        return self._branches[number]

    def __contains__(self, reference: Any) -> bool:
        position = self._record.position_of(reference)
        if not super().__contains__(reference) and position >= self._starts[0]:
            if kind := self._record.class_at(position):
                self[reference] = self._file.class_named(kind)
            elif (number := bisect_right(self._starts, position) - 1) not in self._begun:
                self.branch(number)
        return super().__contains__(reference)


class _ScannedTwig:
    def __init__(self, record: Stream, item: Pointed, build: Callable[[], Any]) -> None:
        self._record, self.build = record, build
        stream = record.at(item.start)
        if item.kind != "TBranch":  # the other kinds wrap one
            stream.enter()
        self._version, _ = stream.enter()
        if self._version not in _BRANCH_VERSIONS or item.kind not in ("TBranch", "TBranchElement", "TBranchObject"):
            raise UnknownLayoutError
        self._after_version = stream.position
        self.name = stream.name()

    def _at_children(self) -> Stream:
        stream = self._record.at(self._after_version)
        stream.skip(2)
        stream.position += 24  # numbers that describe its baskets, here and below
        stream.skip(self._version >= 13)
        stream.position += 44
        return stream

    def children(self) -> list[Twig]:
        try:
            return [
                _ScannedTwig(self._record, item, partial(self._build_child, k))
                for k, item in enumerate(self._at_children().array())
            ]
        except _SURPRISES:
            return _BuiltTwig(self.build()).children()

    def _build_child(self, number: int) -> Any:
        return self.build().branches[number]

    def leaves(self) -> list[str]:
        try:
            stream = self._at_children()
            stream.skip()
            leaves = [stream.at(item.start) for item in stream.array()]
            for leaf in leaves:
                leaf.enter()  # each kind of leaf wraps a TLeaf
            return [leaf.named()[0] for leaf in leaves]
        except _SURPRISES:
            return _BuiltTwig(self.build()).leaves()


class _BuiltTwig:
    def __init__(self, branch: Any) -> None:
        self._branch, self.name = branch, branch.name

    def children(self) -> list[Twig]:
        return [_BuiltTwig(child) for child in self._branch.branches]

    def leaves(self) -> list[str]:
        return [leaf.member("fName") for leaf in self._branch.member("fLeaves")]

    def build(self) -> Any:
        return self._branch
