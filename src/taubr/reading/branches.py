"""Finding a branch of a TTree or a field of an RNTuple by any of its names."""

import re
from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate
from typing import Any

from taubr.errors import TaubrError, listed


class TTreeBranches:
    def __init__(self, tree: Any) -> None:
        self._tree = tree

    @cached_property
    def _by_name(self) -> dict[str, dict[str, Any]]:
        found: dict[str, dict[str, Any]] = {}
        for dotted, branch in self._walk(self._tree, ""):
            parts = dotted.split(".")
            # As in ROOT, a split object's member may be named without the objects that hold it.
            for start in range(1 if branch.parent is self._tree else len(parts)):
                found.setdefault(".".join(parts[start:]), {})[dotted] = branch
        return found

    def _walk(self, parent: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        for branch in parent.branches:
            parts, outer = re.sub(r"\[.*", "", branch.name).rstrip(".").split("."), prefix.split(".") if prefix else []
            # A sub-branch's own name may repeat the end of its parent's.
            repeated = max(
                n for n in range(min(len(parts) - 1, len(outer)) + 1) if parts[:n] == outer[len(outer) - n :]
            )
            dotted = ".".join(outer + parts[repeated:])
            yield dotted, branch
            yield from self._walk(branch, dotted)

    def names(self) -> list[str]:
        return [dotted for dotted, branch in self._walk(self._tree, "") if not branch.branches]

    def locate(self, name: str) -> tuple[Any, tuple[str, ...]] | None:
        """The branch, and the members that remain to be taken from its objects."""
        parts = name.split(".")
        for length in range(len(parts), 0, -1):
            prefix = ".".join(parts[:length])
            matches = self._by_name.get(prefix)
            if not matches:
                continue
            if prefix not in matches and len(matches) > 1:
                raise TaubrError(f"{prefix!r} could be any of {listed(matches)}. Write the whole name.")
            branch = matches[prefix] if prefix in matches else next(iter(matches.values()))
            if branch.branches and length == len(parts):
                raise TaubrError(f"{name!r} is an object. Name one of its members: {listed(branch.keys())}.")
            return None if branch.branches else (branch, tuple(parts[length:]))
        return None

    def edges(self, branch: Any) -> list[int]:
        return [int(edge) for edge in branch.entry_offsets]


class RNTupleFields:
    def __init__(self, ntuple: Any) -> None:
        self._ntuple = ntuple

    def names(self) -> list[str]:
        return list(self._walk(self._ntuple, ""))

    def _walk(self, parent: Any, prefix: str) -> Iterator[str]:
        for field in parent.fields:
            yield from self._walk(field, f"{prefix}{field.name}.") if field.fields else [prefix + field.name]

    def locate(self, name: str) -> tuple[Any, tuple[str, ...]] | None:
        field = self._ntuple
        for part in name.split("."):
            field = next((child for child in field.fields if child.name == part), None)
            if field is None:
                return None
        return field, ()

    def edges(self, _: Any) -> list[int]:
        return [0, *accumulate(cluster.num_entries for cluster in self._ntuple.cluster_summaries)]
