"""Finding a branch of a TTree by any of its names."""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any, TypeVar

from taubr.errors import TaubrError, listed
from taubr.reading.fast.baskets import BranchReader
from taubr.reading.fast.entries import plain_leaves
from taubr.reading.fast.outlines import Outline, Twig
from taubr.reading.rootfile import RootFile
from taubr.reading.trees.arrays import has_members

_BASE_CLASS = 1  # the type of a TBranchElement
Match = TypeVar("Match")
Place = tuple[Twig, tuple[str, ...]]  # a branch, and the leaf or the members that remain to be taken from it


def _bare(name: str) -> str:
    return name.partition("[")[0].rstrip(".")


class TTreeBranches:
    def __init__(self, file: RootFile, name: str) -> None:
        self._file, self._outline = file, (outline := Outline(file, name))
        self.entries, self.weight, self.width = outline.entries, outline.weight, len(outline.branches)
        self.aliases, self.friends, self.has_index = outline.aliases, outline.friends, outline.has_index
        self._top = {_bare(twig.name): twig for twig in reversed(outline.branches)}

    @cached_property
    def _every(self) -> list[tuple[str, Twig, bool]]:
        """Each branch's whole name, the branch, and whether it holds others."""
        return list(self._walk(self._outline.branches, []))

    def _walk(self, twigs: list[Twig], outer: list[str]) -> Iterator[tuple[str, Twig, bool]]:
        for twig in twigs:
            parts, children = _bare(twig.name).split("."), twig.children()
            # A sub-branch's own name may repeat the end of its parent's.
            repeated = max(
                n for n in range(min(len(parts) - 1, len(outer)) + 1) if parts[:n] == outer[len(outer) - n :]
            )
            yield ".".join(outer + parts[repeated:]), twig, bool(children)
            yield from self._walk(children, outer + parts[repeated:])

    @cached_property
    def _by_name(self) -> dict[str, dict[str, Twig]]:
        found: dict[str, dict[str, Twig]] = {}
        for dotted, twig, _ in self._every:
            parts = dotted.split(".")
            # As in ROOT, a split object's member may be named without the objects that hold it.
            for start in range(1 if self._top.get(dotted) is twig else len(parts)):
                found.setdefault(".".join(parts[start:]), {}).setdefault(dotted, twig)
        return found

    @cached_property
    def _leaves(self) -> list[tuple[str, Twig, str]]:
        """The leaves that are not named as their branch is."""
        return [
            (f"{dotted}.{leaf}", twig, leaf)
            for dotted, twig, holds_others in self._every
            for leaf in ([] if holds_others else twig.leaves())
            if leaf != _bare(twig.name) and re.fullmatch(r"\w+", leaf)
        ]

    def names(self) -> list[str]:
        lists = {id(twig) for _, twig, _ in self._leaves if len(twig.leaves()) > 1}
        plain = [dotted for dotted, twig, holds_others in self._every if not holds_others and id(twig) not in lists]
        return plain + [dotted for dotted, twig, _ in self._leaves if id(twig) in lists]

    def _locate(self, name: str) -> Place | None:
        parts = name.split(".")
        for length in range(len(parts), 0, -1):
            prefix = ".".join(parts[:length])
            twig = self._top.get(prefix) or _only(prefix, self._by_name.get(prefix, {}))
            if twig is None:
                continue
            if (children := twig.children()) and length == len(parts):
                members = listed(child.name for child in children)
                raise TaubrError(f"{name!r} is an object. Name one of its members: {members}.")
            if not children and _holds(twig.build(), name, tuple(parts[length:])):
                return twig, tuple(parts[length:])
            return None
        return _only(name, {dotted: (twig, (leaf,)) for dotted, twig, leaf in self._leaves if leaf == name})

    def find(self, name: str) -> Place | None:
        if (place := self._locate(name) or self._inherited(name)) is None:
            return None
        branch = place[0].build()
        return (place[0], ()) if len(branch.member("fLeaves")) == 1 and branch.classname == "TBranch" else place

    def _inherited(self, name: str) -> Place | None:
        """A split object keeps tau.pt as tau.Particle.pt if it has it from a base class."""
        first, last = name.partition(".")[0], name.rpartition(".")[2]
        for dotted, twig, holds_others in self._every if first != name and first in self._top else ():
            if not holds_others and dotted.startswith(f"{first}.") and dotted.endswith(f".{last}"):
                bases, branch = set(), twig.build()
                while (branch := branch.parent).classname == "TBranchElement":
                    bases |= {_bare(branch.name).rpartition(".")[2]} if branch.member("fType") == _BASE_CLASS else set()
                if [part for part in dotted.split(".") if part not in bases] == name.split("."):
                    return twig, ()
        return None

    def type_of(self, name: str) -> str:
        twig, members = self._place(name)
        leaf = next((leaf for leaf in plain_leaves(twig.build()) if (leaf.name,) == members), None)
        if leaf is None or leaf.dtype.kind == "S":
            return str(twig.build().typename)
        kind = {"float32": "float", "float64": "double", "bool": "bool"}.get(leaf.dtype.name, f"{leaf.dtype.name}_t")
        return kind + "[]" * (leaf.counter is not None) + "".join(f"[{length}]" for length in leaf.shape)

    def reader(self, name: str) -> BranchReader:
        twig, members = self._place(name)
        return BranchReader(name, twig.build(), members, self._file.storage)

    def _place(self, name: str) -> Place:
        place = self.find(name)
        assert place is not None
        return place


def _only(name: str, matches: dict[str, Match]) -> Match | None:
    if name not in matches and len(matches) > 1:
        raise TaubrError(f"{name!r} could be any of {listed(matches)}. Write the whole name.")
    return matches.get(name) or next(iter(matches.values()), None)


def _holds(branch: Any, name: str, members: tuple[str, ...]) -> bool:
    if branch.classname == "TBranch":
        leaves = [leaf.member("fName") for leaf in branch.member("fLeaves")]
        if len(leaves) > 1 and not members:
            raise TaubrError(f"{name!r} is a list of leaves. Name one of them, as in {name}.{leaves[0]}.")
        return not members or (len(members) == 1 and members[0] in leaves)
    return not members or has_members(branch.interpretation.awkward_form(branch.file), members)
