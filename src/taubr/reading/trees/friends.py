"""A tree with its friends, which have more branches for the same entries."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from taubr.errors import BadFileError, TaubrError, suggest_name
from taubr.expressions.columns import Column
from taubr.reading.rootfile import RootFile
from taubr.reading.trees.blocks import Block
from taubr.reading.trees.headers import SavedFriend
from taubr.reading.trees.tree import Tree, TreeBranch, column_reader

# The usual names of event and run numbers. A branch of such a name must agree between a tree and its friend.
_EVENT_NUMBERS = ("event", "evt", "Event", "eventNumber", "EventNumber", "event_number", "__event__")
_RUN_NUMBERS = ("run", "Run", "runNumber", "RunNumber", "run_number", "__run__", "luminosityBlock")
# A judgement: enough entries to tell two branches of one name apart, and few enough to cost nothing.
_COMPARED_ENTRIES = 2_000


class PrefixedTree(NamedTuple):
    """A tree whose branches can also be named as PREFIX.BRANCH."""

    prefix: str
    tree: Tree


class HiddenBranch(NamedTuple):
    """A friend's branch that is not read, because another tree has one of that name, with other values.

    Attributes:
        name: The name of both branches.
        used_tree: The tree whose branch is read.
        friend_prefix: The prefix that would choose the friend's.
    """

    name: str
    used_tree: Tree
    friend_prefix: str


def with_prefix(tree: Tree, prefix: str | None = None) -> PrefixedTree:
    """Return a tree with this prefix, or by default with its own name without its folder."""
    if not prefix:
        prefix = tree.name.rpartition("/")[2]
    return PrefixedTree(prefix, tree)


class TreeWithFriends:
    """A tree and its friends, read as one.

    A name is sought in the tree, then in the given friends, then in those that were saved with any of these. A saved
    friend is opened only if a name leads that far, so one that is not used need not exist.

    Args:
        tree: The sample's tree.
        given_friends: The friends that the config gives. Each replaces a saved friend whose name is its prefix.
        open_file: Returns the open file at a location, for saved friends.

    Attributes:
        tree: The sample's tree.
        entries: Its number of entries, which every friend in use must have too.
        aliases: The aliases of the tree and of the given friends. Of two with one name, the earlier tree's holds.
    """

    def __init__(self, tree: Tree, given_friends: Sequence[PrefixedTree], open_file: Callable[[str], RootFile]) -> None:
        self.tree = tree
        self.entries = tree.entries
        self._open_file = open_file
        self._open_trees = [with_prefix(tree), *given_friends]
        self._branches: dict[str, TreeBranch | None] = {}

        self.aliases: dict[str, str] = {}
        for prefixed in reversed(self._open_trees):
            self.aliases.update(prefixed.tree.aliases)

        given_prefixes = {friend.prefix for friend in given_friends}
        self._unopened_friends: list[tuple[Tree, SavedFriend]] = []  # each with the tree that it was saved with
        for _, owner in self._open_trees:
            for saved in owner.saved_friends:
                if saved.name not in given_prefixes:
                    self._unopened_friends.append((owner, saved))

        for friend in given_friends:
            self._require_aligned(friend.tree)

    def _trees_in_search_order(self) -> Iterator[PrefixedTree]:
        """Yield the open trees, and then open the saved friends one by one for as long as more are asked for."""
        yield from list(self._open_trees)
        while self._unopened_friends:
            yield self._open_next_saved_friend()

    def _open_next_saved_friend(self) -> PrefixedTree:
        """Open the first unopened friend, and queue its own. If that fails it stays first, and so fails again."""
        owner, saved = self._unopened_friends[0]
        try:
            file = self._open_file(owner.file.locate(saved.file)) if saved.file else owner.file
            name = file.find_tree(saved.tree)
        except BadFileError as error:
            raise BadFileError(
                f"{owner.description} was saved with the friend {saved.name!r}, but {error} If it has moved, give "
                f"it in `friends`, with `name: {saved.name}`."
            ) from None
        del self._unopened_friends[0]

        # Trees may be friends of one another, so one that is already open must not queue its friends again.
        tree = next((tree for _, tree in self._open_trees if tree.file is file and tree.name == name), None)
        if tree is None:
            tree = Tree(file, name)
            self._unopened_friends += [(tree, further) for further in tree.saved_friends]
        friend = PrefixedTree(saved.name, tree)
        self._open_trees.append(friend)
        return friend

    def _require_aligned(self, friend: Tree) -> None:
        """Raise a TaubrError unless a friend's entries can be matched to the tree's by their order."""
        relation = f"{friend.description} is a friend of {self.tree.description}"
        if friend.has_index:
            raise TaubrError(
                f"{relation}, and has an index from BuildIndex. Indexed friends are not supported: write it with one "
                "entry for each of the tree's, in the same order, and without the index."
            )
        if friend.entries != self.entries:
            raise TaubrError(
                f"{relation}, but has {friend.entries} entries for its {self.entries}. Check that the two belong "
                "together."
            )

    def _locate(self, name: str) -> TreeBranch | None:
        """Return the branch that a name stands for, or None. Each name is sought once."""
        if name not in self._branches:
            self._branches[name] = self._search(name)
        return self._branches[name]

    def _search(self, name: str) -> TreeBranch | None:
        """Return the branch in the first tree that has the name, as it is or without that tree's prefix."""
        for prefix, tree in self._trees_in_search_order():
            for branch_name in (name, name.removeprefix(f"{prefix}.")):
                if tree.has(branch_name):
                    if tree is not self.tree:
                        self._require_aligned(tree)
                    return TreeBranch(tree, branch_name)
        return None

    def _known_branch(self, name: str) -> TreeBranch:
        """Return the branch of a name, where the caller has already found that some tree has it."""
        branch = self._locate(name)
        assert branch is not None
        return branch

    def find(self, name: str) -> Hashable:
        """Return a value that is the same for all the names of one branch, or None if there is no such branch."""
        branch = self._locate(name)
        if branch is None:
            return None
        return branch.tree, branch.tree.find(branch.name)

    def has(self, name: str) -> bool:
        """Return whether the tree or a friend has a branch of this name."""
        return self._locate(name) is not None

    def missing_name_message(self, name: str) -> str:
        """Return the message for a name that no tree has."""
        owner, _, member = name.rpartition(".")
        if owner and _all_have(owner, self.tree):
            return f"there is no member {member!r} of {owner!r} in {self.tree.description}. Check the name."

        known_names = list(self.aliases)
        for _, tree in self._open_trees:
            known_names += tree.names()
        where = self.tree.description
        if len(self._open_trees) > 1:
            where += ", nor in its friends"
        return f"there is no branch {name!r} in {where}. {suggest_name(name, known_names)}"

    def columns(self, entries: range) -> Callable[[str], Column]:
        """Return a function that reads these entries of any name that the tree or a friend has."""
        return column_reader(self._known_branch, entries)

    def entry_share(self, names: Sequence[str], index: int, shares: int) -> range:
        """Return one of several nearly equal ranges of entries, cut where baskets end.

        The cuts fall where the baskets of all the branches end together, so that no basket is read twice. If there are
        too few such places, they follow the branch with the most baskets.

        Args:
            names: The branches that will be read.
            index: Which range to return, from 0.
            shares: The number of ranges.
        """
        edges_by_branch: list[Sequence[int]] = []
        for name in names:
            branch = self._known_branch(name)
            edges_by_branch.append(branch.tree.edges(branch.name))
        if not edges_by_branch:
            edges_by_branch.append([0, self.entries])

        common_edges = sorted(set(edges_by_branch[0]).intersection(*edges_by_branch[1:]))
        edges = common_edges if len(common_edges) > shares else max(edges_by_branch, key=len)
        start = _nearest_edge(edges, self.entries * index / shares)
        stop = _nearest_edge(edges, self.entries * (index + 1) / shares)
        return range(start, stop)

    def iterate_chunks(
        self, chunks: Iterable[range], share: range, names: Sequence[str], event_id: Sequence[str]
    ) -> Iterator[range]:
        """Yield the chunks, while fetching remote baskets ahead and checking that the friends hold the same events.

        Args:
            chunks: The ranges of entries that will be read, in order.
            share: The range of entries to fetch ahead.
            names: The branches that will be read. Only the friends that have one of them are checked.
            event_id: The branches of the config's `event_id`, which are compared besides the usual identifiers.

        Raises:
            TaubrError: An identifier differs between the tree and a friend.
        """
        names_by_tree: dict[Tree, list[str]] = {self.tree: []}
        for name in names:
            branch = self._known_branch(name)
            names_by_tree.setdefault(branch.tree, []).append(branch.name)

        friends_in_use = [tree for tree in names_by_tree if tree is not self.tree]
        identifiers = self._shared_identifiers(friends_in_use, event_id)
        for identifier in identifiers:
            names_by_tree[identifier.tree].append(identifier.name)
            names_by_tree[self.tree].append(identifier.name)

        read_aheads = []
        for tree, branch_names in names_by_tree.items():
            read_ahead = tree.read_ahead(branch_names, share)
            if read_ahead is not None:
                read_aheads.append(read_ahead)

        for entries in chunks:
            for read_ahead in read_aheads:
                read_ahead.move_to(entries)
            for identifier in identifiers:
                self._require_same_events(identifier, entries)
            yield entries
        for read_ahead in read_aheads:
            read_ahead.close()

    def _shared_identifiers(self, friends: list[Tree], event_id: Sequence[str]) -> list[TreeBranch]:
        """Return those branches of the friends that identify an event, and that the tree has too."""
        names = dict.fromkeys([*event_id, *_EVENT_NUMBERS, *_RUN_NUMBERS])
        identifiers = []
        for friend in friends:
            identifiers += [TreeBranch(friend, name) for name in names if _all_have(name, self.tree, friend)]
        return identifiers

    def _require_same_events(self, identifier: TreeBranch, entries: range) -> None:
        """Raise a TaubrError if a friend's identifier differs from the tree's in these entries."""
        friend, name = identifier
        if not _same_values(self.tree.block(name, entries), friend.block(name, entries)):
            raise TaubrError(
                f"{name!r} differs between {self.tree.description} and its friend, {friend.description}, so "
                "their entries are not the same events. Pair the right files, and write the friend in the "
                "same order, which RDataFrame does not keep with several threads."
            )

    def hidden_branches(self, names: Sequence[str]) -> Iterator[HiddenBranch]:
        """Yield each of these names that is read from one tree, though an open friend has other values for it."""
        open_friends = self._open_trees[1:]
        for name in names:
            used = self._known_branch(name)
            for friend in open_friends:
                could_mean_friend = name in (used.name, f"{friend.prefix}.{used.name}")
                if could_mean_friend and self._has_other_values(friend.tree, used):
                    yield HiddenBranch(used.name, used.tree, friend.prefix)

    def _has_other_values(self, friend: Tree, used: TreeBranch) -> bool:
        """Return whether a usable friend has a branch of the same name, which differs in its first entries."""
        is_aligned = friend.entries == self.entries and not friend.has_index
        if friend is used.tree or not is_aligned or not _all_have(used.name, used.tree, friend):
            return False
        entries = range(min(self.entries, _COMPARED_ENTRIES))
        try:
            return not _same_values(used.tree.block(used.name, entries), friend.block(used.name, entries))
        except TaubrError:  # the friend's branch is not needed, so it need not be readable
            return False


def _nearest_edge(edges: Sequence[int], entry: float) -> int:
    """Return the edge that is nearest to an entry, or the first of two that are equally near."""
    return min(edges, key=lambda edge: abs(edge - entry))


def _all_have(name: str, *trees: Tree) -> bool:
    """Return whether each of the trees has a branch of this name that is not a split object."""
    try:
        return all(tree.has(name) for tree in trees)
    except TaubrError:  # it is an object
        return False


def _same_values(one: Block, other: Block) -> bool:
    """Return whether two blocks hold the same numbers, to the precision of the narrower type.

    A friend may keep an event number in 32 bits, or in a float.
    """
    narrower = min(one.content.dtype, other.content.dtype, key=_precision)
    with np.errstate(all="ignore"):
        return np.array_equal(one.content.astype(narrower), other.content.astype(narrower), equal_nan=True)


def _precision(dtype: np.dtype[Any]) -> tuple[int, bool]:
    """Return a key that sorts types by the digits that they hold. A float has fewer than an integer of its size."""
    return dtype.itemsize, dtype.kind != "f"
