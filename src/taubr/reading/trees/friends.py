"""A tree with its friends, which have more branches for the same entries."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np

from taubr.errors import BadFileError, TaubrError, nearest
from taubr.expressions.columns import Column
from taubr.reading.rootfile import RootFile
from taubr.reading.trees.blocks import Block, Layouts
from taubr.reading.trees.tree import Tree

_IDENTIFIERS = (
    *("event", "evt", "Event", "eventNumber", "EventNumber", "event_number", "__event__"),
    *("run", "Run", "runNumber", "RunNumber", "run_number", "__run__", "luminosityBlock"),
)
_COMPARED_ENTRIES = 2_000

Opener = Callable[[str], RootFile]


class Member(NamedTuple):
    prefix: str  # its branches can be named as PREFIX.BRANCH
    tree: Tree


def member_of(tree: Tree, prefix: str | None = None) -> Member:
    return Member(prefix or tree.name.rpartition("/")[2], tree)


class TreeWithFriends:
    """A name is sought in the tree, then in the given friends, then in those that were saved with any of these.

    A saved friend is opened only if a name leads that far, so one that is not used need not exist.
    """

    def __init__(self, tree: Tree, given: Sequence[Member], open_file: Opener) -> None:
        self.tree, self.entries, self._open_file = tree, tree.entries, open_file
        self._members = [member_of(tree), *given]
        self.aliases = {name: text for _, part in reversed(self._members) for name, text in part.aliases.items()}
        self._unopened = [(part, saved) for _, part in self._members for saved in part.saved_friends]
        self._unopened = [pair for pair in self._unopened if pair[1].name not in (prefix for prefix, _ in given)]
        self._places: dict[str, tuple[Tree, str] | None] = {}
        for _, friend in given:
            self._require_aligned(friend)

    def _every(self) -> Iterator[Member]:
        yield from list(self._members)
        while self._unopened:
            owner, saved = self._unopened[0]
            try:
                file = self._open_file(owner.file.locate(saved.file)) if saved.file else owner.file
                name = file.find_tree(saved.tree)
            except BadFileError as error:
                raise BadFileError(
                    f"{owner.description} was saved with the friend {saved.name!r}, but {error} If it has moved, give "
                    f"it in `friends`, with `name: {saved.name}`."
                ) from None
            del self._unopened[0]
            known = next((tree for _, tree in self._members if (tree.file, tree.name) == (file, name)), None)
            self._members.append(member := Member(saved.name, known or Tree(file, name)))
            self._unopened += [] if known else [(member.tree, saved) for saved in member.tree.saved_friends]
            yield member

    def _require_aligned(self, friend: Tree) -> None:
        pair = f"{friend.description} is a friend of {self.tree.description}"
        if friend.has_index:
            raise TaubrError(
                f"{pair}, and has an index from BuildIndex. Indexed friends are not supported: write it with one entry "
                "for each of the tree's, in the same order, and without the index."
            )
        if friend.entries != self.entries:
            raise TaubrError(
                f"{pair}, but has {friend.entries} entries for its {self.entries}. Check that the two belong together."
            )

    def _place(self, name: str) -> tuple[Tree, str] | None:
        if name not in self._places:
            places = (_place_in(member, name) for member in self._every())
            place = next(filter(None, places), None)
            if place and place[0] is not self.tree:
                self._require_aligned(place[0])
            self._places[name] = place
        return self._places[name]

    def _found(self, name: str) -> tuple[Tree, str]:
        place = self._place(name)
        assert place is not None
        return place

    def find(self, name: str) -> Hashable:
        place = self._place(name)
        return place and (place[0], place[0].find(place[1]))

    def has(self, name: str) -> bool:
        return self._place(name) is not None

    def absence(self, name: str) -> str:
        owner, _, member = name.rpartition(".")
        if owner and _is_in_all(owner, self.tree):
            return f"there is no member {member!r} of {owner!r} in {self.tree.description}. Check the name."
        known = [*self.aliases, *(branch for _, tree in self._members for branch in tree.names())]
        also = ", nor in its friends" * (len(self._members) > 1)
        return f"there is no branch {name!r} in {self.tree.description}{also}. {nearest(name, known)}"

    def columns(self, entries: range) -> Callable[[str], Column]:
        layouts = Layouts()

        def read(name: str) -> Column:
            tree, branch = self._found(name)
            return tree.read(branch, entries, layouts)

        return read

    def share(self, names: Sequence[str], part: int, parts: int) -> range:
        """One of nearly equal ranges of entries, cut where the branches' baskets end."""
        edges = [tree.edges(branch) for tree, branch in map(self._found, names)] or [[0, self.entries]]
        common = sorted(set(edges[0]).intersection(*edges[1:]))
        usable = common if len(common) > parts else max(edges, key=len)
        start, stop = (min(usable, key=lambda edge: abs(edge - self.entries * k / parts)) for k in (part, part + 1))
        return range(start, stop)

    def through(
        self, chunks: Iterable[range], share: range, names: Sequence[str], ids: Sequence[str]
    ) -> Iterator[range]:
        """The chunks of a share, with these branches fetched ahead, and with the friends' identifiers checked."""
        wanted: dict[Tree, list[str]] = {self.tree: []}
        for tree, branch in map(self._found, names):
            wanted.setdefault(tree, []).append(branch)
        shared = [
            (friend, name)
            for friend in list(wanted)[1:]
            for name in dict.fromkeys([*ids, *_IDENTIFIERS])
            if _is_in_all(name, self.tree, friend)
        ]
        for friend, name in shared:
            wanted[friend].append(name)
            wanted[self.tree].append(name)
        fetching = [ahead for tree, branches in wanted.items() if (ahead := tree.read_ahead(branches, share))]
        for entries in chunks:
            for ahead in fetching:
                ahead.move_to(entries)
            for friend, name in shared:
                if not _agree(self.tree.block(name, entries), friend.block(name, entries)):
                    raise TaubrError(
                        f"{name!r} differs between {self.tree.description} and its friend, {friend.description}, so "
                        "their entries are not the same events. Pair the right files, and write the friend in the "
                        "same order, which RDataFrame does not keep with several threads."
                    )
            yield entries
        for ahead in fetching:
            ahead.close()

    def hidden(self, names: Sequence[str]) -> Iterator[tuple[str, Tree, str]]:
        """Each name that is taken from one tree, though an open friend has other values for it in its first entries."""
        entries = range(min(self.entries, _COMPARED_ENTRIES))
        for name, member in product(names, self._members[1:]):
            tree, branch = self._found(name)
            is_rival = member.tree is not tree and member.tree.entries == self.entries and not member.tree.has_index
            if is_rival and name in (branch, f"{member.prefix}.{branch}") and _is_in_all(branch, tree, member.tree):
                with suppress(TaubrError):  # the friend's is not needed, so it need not be readable
                    if not _agree(tree.block(branch, entries), member.tree.block(branch, entries)):
                        yield branch, tree, member.prefix


def _is_in_all(name: str, *trees: Tree) -> bool:
    try:
        return all(tree.has(name) for tree in trees)
    except TaubrError:  # it is an object
        return False


def _agree(one: Block, other: Block) -> bool:
    """To the precision of the narrower type, as a friend may keep an event number in 32 bits or in a float."""
    kind = min(one.content.dtype, other.content.dtype, key=lambda dtype: (dtype.itemsize, dtype.kind != "f"))
    with np.errstate(all="ignore"):
        return np.array_equal(one.content.astype(kind), other.content.astype(kind), equal_nan=True)


def _place_in(member: Member, name: str) -> tuple[Tree, str] | None:
    options = dict.fromkeys([name, name.removeprefix(f"{member.prefix}.")])
    return next(((member.tree, branch) for branch in options if member.tree.has(branch)), None)
