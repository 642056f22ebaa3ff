"""What a TTree or a TChain says of itself, in the form in which both readers give it."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol


class BranchNode(Protocol):
    """A branch in a TTree's hierarchy. Its names are cheap to ask for, while uproot's object for it may not be.

    Attributes:
        name: The branch's name as it is stored, which may end in a dot or in an array's bounds.
    """

    name: str

    def __hash__(self) -> int: ...

    def children(self) -> list["BranchNode"]:
        """Return the branches into which this one was split."""

    def leaf_names(self) -> list[str]:
        """Return the names of the branch's leaves."""

    def uproot_branch(self) -> Any:
        """Return uproot's TBranch, and build it if that has not been done."""


class BuiltBranch:
    """The BranchNode of a branch that uproot has already built."""

    def __init__(self, branch: Any) -> None:
        self._branch = branch
        self.name: str = branch.name

    def children(self) -> list[BranchNode]:
        """Return the branches into which this one was split."""
        return [BuiltBranch(child) for child in self._branch.branches]

    def leaf_names(self) -> list[str]:
        """Return the names of the branch's leaves."""
        return [leaf.member("fName") for leaf in self._branch.member("fLeaves")]

    def uproot_branch(self) -> Any:
        """Return uproot's TBranch."""
        return self._branch


class SavedFriend(NamedTuple):
    """A friend that was saved with a tree by TTree::AddFriend.

    Attributes:
        name: The name by which the tree knows it.
        file: Its file as the job named it, or "" if it is in the tree's own file.
        tree: Its path in that file.
    """

    name: str
    file: str
    tree: str


@dataclass(frozen=True)
class TreeHeader:
    """All that taubr uses of a TTree, apart from its baskets.

    Attributes:
        entries: The number of entries.
        weight: The weight from TTree::SetWeight.
        branches: The top-level branches.
        aliases: The expression of each alias from TTree::SetAlias.
        has_index: Whether it has an index from TTree::BuildIndex.
        friends: The friends that were saved with it.
    """

    entries: int
    weight: float
    branches: list[BranchNode]
    aliases: dict[str, str]
    has_index: bool
    friends: list[SavedFriend]


def header_from_uproot(tree: Any) -> TreeHeader:
    """Return the header of a TTree of which uproot has read every member."""
    # The TTree that Geant4 writes is of a version from before weights, aliases, indices and friends. In one that has
    # aliases the others must be there too, or else a friend could be overlooked.
    may_be_missing = not tree.has_member("fAliases")
    weight = tree.member("fWeight", none_if_missing=may_be_missing)
    index = tree.member("fTreeIndex", none_if_missing=may_be_missing)
    friend_elements = tree.member("fFriends", none_if_missing=may_be_missing)

    friends = []
    for element in friend_elements or ():
        friend = SavedFriend(
            name=str(element.member("fName")),
            file=str(element.member("fTitle")),
            tree=str(element.member("fTreeName")),
        )
        friends.append(friend)

    return TreeHeader(
        entries=int(tree.num_entries),
        weight=1.0 if weight is None else float(weight),
        branches=[BuiltBranch(branch) for branch in tree.branches],
        aliases=dict(tree.aliases),
        has_index=index is not None,
        friends=friends,
    )


class ChainedFile(NamedTuple):
    """One file of a TChain, as the chain names it, and the tree to read there."""

    path: str
    tree: str


class SavedChain(NamedTuple):
    """A TChain that was written to a file.

    Attributes:
        files: Its files, in order.
        has_own_settings: Whether the chain itself has a weight, aliases or friends.
    """

    files: list[ChainedFile]
    has_own_settings: bool
