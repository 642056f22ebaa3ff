"""Awkward and numpy arrays -> flat contents with counts."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from taubr.errors import TaubrError, nearest
from taubr.expressions.columns import Column
from taubr.reading.trees.blocks import Block, Layouts


def refuse_depth(name: str, dimensions: int) -> None:
    if dimensions > 2:
        raise TaubrError(f"{name!r} has {dimensions} dimensions, and at most two can be used. Store it with fewer.")


def has_members(form: Any, members: tuple[str, ...]) -> bool:
    """Whether the objects of an awkward form have the first member, that has the second, and so on."""
    for member in members:
        while not form.is_record and hasattr(form, "content"):
            form = form.content
        if not form.is_record or member not in form.fields:
            return False
        form = form.content(member)
    return True


def to_block(array: Any, name: str, members: tuple[str, ...] = ()) -> Block:
    """None becomes NaN, or an empty list."""
    import awkward as ak

    if isinstance(array, np.ndarray):  # awkward takes only the machine's byte order
        array = array.astype(array.dtype.newbyteorder("="), copy=False)
    array = ak.Array(array)
    for member in members:
        if member not in array.fields:
            raise TaubrError(f"there is no member {member!r} in {name!r}. {nearest(member, array.fields)}")
        array = array[member]
    if array.fields:
        raise TaubrError(f"{name!r} is an object. Name one of its members, as in {name}.{array.fields[0]}.")
    refuse_depth(name, array.ndim - 1)
    levels = []
    while array.ndim > 1:
        levels.append(np.asarray(ak.to_numpy(ak.fill_none(ak.num(array, axis=1), 0))))
        array = ak.flatten(array, axis=1)
    content = ak.to_numpy(array)
    if content.dtype.kind not in "biuf":
        raise TaubrError(f"{name!r} does not hold numbers, and only numbers can be used.")
    if np.ma.is_masked(content):
        content = content.astype(np.float64).filled(np.nan)
    return Block(np.asarray(content), *levels)


class ArraysInMemory:
    """A record array, or a mapping of names to arrays, read as a tree would be."""

    def __init__(self, arrays: Any) -> None:
        if not isinstance(arrays, Mapping) and not getattr(arrays, "fields", None):
            raise TaubrError("the events must be an awkward record array, or a dict of arrays by branch name.")
        self._arrays = arrays
        self._fields: list[str] = list(arrays if isinstance(arrays, Mapping) else arrays.fields)
        self.entries = len(next(iter(arrays.values()), ()) if isinstance(arrays, Mapping) else arrays)
        self.aliases: dict[str, str] = {}
        self._layouts = Layouts()

    def _locate(self, name: str) -> tuple[str, tuple[str, ...]] | None:
        if name in self._fields:
            return name, ()
        # NanoEvents holds Tau_pt as Tau.pt.
        for field, *members in (name.split("."), name.split("_", 1)):
            form = (
                getattr(getattr(self._arrays[field], "layout", None), "form", None) if field in self._fields else None
            )
            if form is not None and has_members(form, tuple(members)):
                return field, tuple(members)
        return None

    def _counted_by(self, name: str) -> Any:
        """NanoEvents has no nTau, which is the length of Tau."""
        collection: Any = self._arrays[name[1:]] if name.startswith("n") and name[1:] in self._fields else None
        return collection if getattr(collection, "fields", None) and collection.ndim == 2 else None

    def find(self, name: str) -> Hashable:
        return self._locate(name) or (None if self._counted_by(name) is None else name)

    def has(self, name: str) -> bool:
        return self.find(name) is not None

    def absence(self, name: str) -> str:
        members = [f"{field}.{part}" for field in self._fields for part in getattr(self._arrays[field], "fields", ())]
        return f"the arrays have no field {name!r}. {nearest(name, self._fields + members)}"

    def read(self, name: str) -> Column:
        import awkward as ak

        place = self._locate(name)
        array, members = (self._arrays[place[0]], place[1]) if place else (ak.num(self._counted_by(name), axis=1), ())
        block = to_block(array, name, members)
        if len(block) != self.entries:
            raise TaubrError(f"{name!r} has {len(block)} rows and others have {self.entries}. Give equal lengths.")
        return self._layouts.column(block, name)
