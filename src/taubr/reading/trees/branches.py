"""Finding a branch of a TTree by any of its names.

As in ROOT, one branch can have several names. The member `pt` of a split object `evt.tau` is `evt.tau.pt`, `tau.pt`
and, if nothing else is called so, `pt`. A name may also go on past a branch: into a leaf list, as `kin.pt` does, or
into an object that was stored whole.
"""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from taubr.errors import TaubrError, quote_names
from taubr.reading.rootfile import RootFile
from taubr.reading.trees.arrays import has_members
from taubr.reading.trees.blocks import BlockReader
from taubr.reading.trees.headers import BranchNode
from taubr.reading.trees.leaves import Leaf, plain_leaves
from taubr.reading.trees.uproot_reader import UprootBranchReader, read_tree_header

_BASE_CLASS_TYPE = 1  # ROOT's fType of a TBranchElement that holds a base class
_CPP_TYPES = {"float32": "float", "float64": "double", "bool": "bool"}  # integers are numpy's names with "_t"
Match = TypeVar("Match")


class _Target(NamedTuple):
    """What a name stands for: a branch, and the leaf or the members that remain to be taken from it."""

    node: BranchNode
    members: tuple[str, ...]


class _NamedBranch(NamedTuple):
    """A branch at any depth, with its dotted name from the top of the tree, and whether it has sub-branches."""

    full_name: str
    node: BranchNode
    is_split: bool


class _NamedLeaf(NamedTuple):
    """A leaf, with its dotted name from the top of the tree, its branch and its own name."""

    full_name: str
    node: BranchNode
    name: str


class TTreeBranches:
    """The branches of one TTree, by name.

    Attributes:
        header: What the tree says of itself.
    """

    def __init__(self, file: RootFile, name: str) -> None:
        self._file = file
        if file.fast_reader is None:
            self.header = read_tree_header(file, name)
        else:
            self.header = file.fast_reader.read_tree_header(file.key(name), file.storage)
        # Of two branches with one name, the first is taken.
        self._top_level = {_bare_name(node.name): node for node in reversed(self.header.branches)}

    # The next three are made only if a name is not simply a top-level branch, as they visit the whole tree.

    @cached_property
    def _all_branches(self) -> list[_NamedBranch]:
        """The branches at every depth, each before its sub-branches."""
        return list(_walk(self.header.branches, parent_path=[]))

    @cached_property
    def _branches_by_short_name(self) -> dict[str, dict[str, BranchNode]]:
        """For each name that may be written, the branches that it could mean, by their full names."""
        by_short_name: dict[str, dict[str, BranchNode]] = {}
        for branch in self._all_branches:
            if self._top_level.get(branch.full_name) is branch.node:
                short_names = [branch.full_name]
            else:  # as in ROOT, a split object's member may be named without the objects that hold it
                path = branch.full_name.split(".")
                short_names = [".".join(path[start:]) for start in range(len(path))]
            for short_name in short_names:
                matches = by_short_name.setdefault(short_name, {})
                matches.setdefault(branch.full_name, branch.node)
        return by_short_name

    @cached_property
    def _named_leaves(self) -> list[_NamedLeaf]:
        """The leaves that are not named as their branch is."""
        leaves = []
        for branch in self._all_branches:
            if branch.is_split:
                continue
            for leaf_name in branch.node.leaf_names():
                has_name_of_branch = leaf_name == _bare_name(branch.node.name)
                if not has_name_of_branch and re.fullmatch(r"\w+", leaf_name):
                    leaves.append(_NamedLeaf(f"{branch.full_name}.{leaf_name}", branch.node, leaf_name))
        return leaves

    def names(self) -> list[str]:
        """Return the full name of each branch that holds data. A leaf list is named leaf by leaf, at the end."""
        listed_leaves = [leaf for leaf in self._named_leaves if len(leaf.node.leaf_names()) > 1]
        leaf_lists = {leaf.node for leaf in listed_leaves}
        branch_names = [
            branch.full_name for branch in self._all_branches if not branch.is_split and branch.node not in leaf_lists
        ]
        return branch_names + [leaf.full_name for leaf in listed_leaves]

    def find(self, name: str) -> _Target | None:
        """Return what a name stands for, or None if the tree has no such thing.

        Raises:
            TaubrError: The name is ambiguous, or is that of a split object or a whole leaf list.
        """
        target = self._find_branch_or_leaf(name)
        if target is None:
            target = self._find_inherited_member(name)
        if target is None:
            return None

        branch = target.node.uproot_branch()
        if len(branch.member("fLeaves")) == 1 and branch.classname == "TBranch":
            return _Target(target.node, ())  # the branch and its only leaf are the same thing
        return target

    def _find_branch_or_leaf(self, name: str) -> _Target | None:
        """Take the longest start of the name that is a branch, and the rest as its members. Or else take a leaf."""
        path = name.split(".")
        for length in range(len(path), 0, -1):
            node = self._find_node(".".join(path[:length]))
            if node is not None:
                return _target_in(node, name, members=tuple(path[length:]))

        leaves = {leaf.full_name: _Target(leaf.node, (name,)) for leaf in self._named_leaves if leaf.name == name}
        return _only_match(name, leaves)

    def _find_node(self, name: str) -> BranchNode | None:
        """Return the branch with this full or short name, if there is one."""
        if name in self._top_level:
            return self._top_level[name]
        return _only_match(name, self._branches_by_short_name.get(name, {}))

    def _find_inherited_member(self, name: str) -> _Target | None:
        """Return the branch tau.Particle.pt for the name tau.pt, if Particle is a base class of the split object."""
        path = name.split(".")
        if len(path) == 1 or path[0] not in self._top_level:
            return None

        for branch in self._all_branches:
            has_same_ends = branch.full_name.startswith(f"{path[0]}.") and branch.full_name.endswith(f".{path[-1]}")
            if branch.is_split or not has_same_ends:
                continue
            base_classes = _enclosing_base_classes(branch.node.uproot_branch())
            path_without_bases = [step for step in branch.full_name.split(".") if step not in base_classes]
            if path_without_bases == path:
                return _Target(branch.node, ())
        return None

    def type_name(self, name: str) -> str:
        """Return the C++ type of a name that the tree has."""
        target = self._known_target(name)
        branch = target.node.uproot_branch()
        for leaf in plain_leaves(branch):
            if target.members == (leaf.name,) and leaf.dtype.kind != "S":
                return _leaf_type_name(leaf)
        return str(branch.typename)

    def reader(self, name: str) -> BlockReader:
        """Return a reader of a name that the tree has."""
        target = self._known_target(name)
        branch = target.node.uproot_branch()
        if self._file.fast_reader is None:
            return UprootBranchReader(name, branch, target.members)
        return self._file.fast_reader.open_branch(name, branch, target.members, self._file.storage)

    def _known_target(self, name: str) -> _Target:
        """Return what a name stands for, where the caller has already found that the tree has it."""
        target = self.find(name)
        assert target is not None
        return target


def _bare_name(name: str) -> str:
    """Return a branch's name without an array's bounds or a final dot."""
    return name.partition("[")[0].rstrip(".")


def _walk(nodes: list[BranchNode], parent_path: list[str]) -> Iterator[_NamedBranch]:
    """Yield these branches and all below them, with their full names."""
    for node in nodes:
        path = _join_paths(parent_path, _bare_name(node.name).split("."))
        children = node.children()
        yield _NamedBranch(".".join(path), node, is_split=bool(children))
        yield from _walk(children, path)


def _join_paths(parent_path: list[str], child_path: list[str]) -> list[str]:
    """Return the full path of a sub-branch, whose stored name may repeat the end of its parent's.

    >>> _join_paths(["evt", "tau"], ["tau", "pt"])
    ['evt', 'tau', 'pt']
    """
    longest_overlap = min(len(child_path) - 1, len(parent_path))
    for overlap in range(longest_overlap, 0, -1):
        if child_path[:overlap] == parent_path[-overlap:]:
            return parent_path + child_path[overlap:]
    return parent_path + child_path


def _only_match(name: str, matches: dict[str, Match]) -> Match | None:
    """Return the match whose full name is `name`, or else the only one, or None. Refuse a choice among several."""
    if name in matches:
        return matches[name]
    if len(matches) > 1:
        raise TaubrError(f"{name!r} could be any of {quote_names(matches)}. Write the whole name.")
    return next(iter(matches.values()), None)


def _target_in(node: BranchNode, name: str, members: tuple[str, ...]) -> _Target | None:
    """Return the target of a name that starts with this branch, or None if the branch does not hold the members."""
    children = node.children()
    if children and not members:
        child_names = quote_names(child.name for child in children)
        raise TaubrError(f"{name!r} is an object. Name one of its members: {child_names}.")
    if children:  # its members are branches, and none of them matched
        return None
    if _holds_members(node.uproot_branch(), name, members):
        return _Target(node, members)
    return None


def _holds_members(branch: Any, name: str, members: tuple[str, ...]) -> bool:
    """Return whether a branch without sub-branches has this leaf, or its objects have these members."""
    if branch.classname != "TBranch":
        return not members or has_members(branch.interpretation.awkward_form(branch.file), members)

    leaf_names = [leaf.member("fName") for leaf in branch.member("fLeaves")]
    if members:
        return len(members) == 1 and members[0] in leaf_names
    if len(leaf_names) > 1:
        raise TaubrError(f"{name!r} is a list of leaves. Name one of them, as in {name}.{leaf_names[0]}.")
    return True


def _enclosing_base_classes(branch: Any) -> set[str]:
    """Return the names of those branches above this one that stand for base classes."""
    base_classes = set()
    parent = branch.parent
    while parent.classname == "TBranchElement":
        if parent.member("fType") == _BASE_CLASS_TYPE:
            base_classes.add(_bare_name(parent.name).rpartition(".")[2])
        parent = parent.parent
    return base_classes


def _leaf_type_name(leaf: Leaf) -> str:
    """Return a leaf's type as uproot would write a branch's, such as `double[][4]`."""
    type_name = _CPP_TYPES.get(leaf.dtype.name, f"{leaf.dtype.name}_t")
    if leaf.counter is not None:
        type_name += "[]"
    for length in leaf.shape:
        type_name += f"[{length}]"
    return type_name
