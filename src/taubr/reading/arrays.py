"""Awkward and numpy arrays -> flat contents with offsets."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from taubr.errors import TaubrError, nearest
from taubr.expressions.columns import Array, Column, Layout


@dataclass(frozen=True)
class Block:
    """Consecutive entries of a branch. Entry k of a jagged one starts at content[(offsets[k] - origin) // unit].

    That form takes a basket's byte offsets as they are, since most are never looked at.
    """

    content: Array
    offsets: Array | None = None
    origin: int = 0
    unit: int = 1

    def __len__(self) -> int:
        return len(self.content) if self.offsets is None else len(self.offsets) - 1

    def values(self, start: int, stop: int) -> Array:
        if self.offsets is not None:
            start, stop = ((int(self.offsets[entry]) - self.origin) // self.unit for entry in (start, stop))
        return self.content[start:stop]

    def counts(self, start: int, stop: int) -> Array:
        assert self.offsets is not None
        offsets = self.offsets[start : stop + 1]
        return np.diff(offsets.astype(offsets.dtype.newbyteorder("="))) // self.unit


def to_block(array: Any, name: str, members: tuple[str, ...] = ()) -> Block:
    """Numbers, or one list of numbers an entry. None becomes NaN, or an empty list."""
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
    if array.ndim > 2:
        raise TaubrError(f"{name!r} has lists within lists, which cannot be used. Store one number a candidate.")
    offsets = None
    if array.ndim == 2 and isinstance(array.layout, ak.contents.ListOffsetArray):  # the usual case needs no copy
        offsets, array = np.asarray(array.layout.offsets), ak.Array(array.layout.content)
    elif array.ndim == 2:
        offsets = np.concatenate([[0], np.cumsum(ak.to_numpy(ak.fill_none(ak.num(array, axis=1), 0)))])
        array = ak.flatten(array, axis=1)
    content = ak.to_numpy(array)
    if content.dtype.kind not in "biuf":
        raise TaubrError(f"{name!r} does not hold numbers, and only numbers can be used.")
    if np.ma.is_masked(content):
        content = content.astype(np.float64).filled(np.nan)
    return Block(np.asarray(content), offsets)


class ArraysInMemory:
    """A record array, or a mapping of names to arrays, read as a tree would be."""

    def __init__(self, arrays: Any) -> None:
        if not isinstance(arrays, Mapping) and not getattr(arrays, "fields", None):
            raise TaubrError("the events must be an awkward record array, or a dict of arrays by branch name.")
        self._arrays = arrays
        self._fields: list[str] = list(arrays if isinstance(arrays, Mapping) else arrays.fields)
        self.entries = len(next(iter(arrays.values()), ()) if isinstance(arrays, Mapping) else arrays)

    def _locate(self, name: str) -> tuple[str, tuple[str, ...]] | None:
        if name in self._fields:
            return name, ()
        # NanoEvents holds Tau_pt as Tau.pt.
        for field, *members in (name.split("."), name.split("_", 1)):
            if field in self._fields and members[0] in getattr(self._arrays[field], "fields", ()):
                return field, tuple(members)
        return None

    def lacks(self, name: str) -> str | None:
        return None if self._locate(name) else f"the arrays have no field {name!r}. {nearest(name, self._fields)}"

    def read(self, name: str) -> Column:
        place = self._locate(name)
        assert place is not None
        block = to_block(self._arrays[place[0]], name, place[1])
        if len(block) != self.entries:
            raise TaubrError(f"{name!r} has {len(block)} rows and others have {self.entries}. Give equal lengths.")
        layout = None if block.offsets is None else Layout(block.counts(0, len(block)))
        return Column(block.values(0, len(block)), layout, None, name)
