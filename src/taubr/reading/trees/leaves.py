"""The leaves of a plain branch, which is one that was made from a list such as `n/I:hits[n]/F`."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from taubr.errors import TaubrError
from taubr.reading.trees.arrays import refuse_deep_lists

_TEXT_COUNTER = "the length of the text"  # stands for a counter, and cannot be the name of a real one
# numpy's type for the letter that ends a leaf's class, as in TLeafF.
_LEAF_TYPES = {"O": "?", "B": "i1", "S": "i2", "I": "i4", "L": "i8", "G": "i8", "F": "f4", "D": "f8"}


class Leaf(NamedTuple):
    """One leaf of numbers. In `p4[n][4]/D`, the counter is n and the shape is (4,).

    Attributes:
        name: The leaf's name.
        dtype: The type of one number, in the file's byte order.
        counter: The leaf that gives each entry's number of items, or None if an entry has exactly one.
        shape: The fixed dimensions of one item.
    """

    name: str
    dtype: np.dtype[Any]
    counter: str | None
    shape: tuple[int, ...]

    @property
    def item_bytes(self) -> int:
        return self.dtype.itemsize * math.prod(self.shape)

    @property
    def dimensions(self) -> int:
        if self.counter is None:
            return len(self.shape)
        return len(self.shape) + 1


def plain_leaves(branch: Any) -> list[Leaf]:
    """Return the leaves of one of uproot's branches, or nothing unless they are plain numbers.

    Text after the first leaf ends the list: the rest of the entry is then taken as one array of bytes.
    """
    leaves: list[Leaf] = []
    for uproot_leaf in branch.member("fLeaves"):
        if uproot_leaf.classname == "TLeafC" and leaves:
            text = Leaf(name=uproot_leaf.member("fName"), dtype=np.dtype("S1"), counter=_TEXT_COUNTER, shape=())
            return [*leaves, text]
        leaf = _describe_leaf(uproot_leaf)
        if leaf is None:
            return []
        leaves.append(leaf)
    return leaves


def _describe_leaf(uproot_leaf: Any) -> Leaf | None:
    """Return what one of uproot's leaves holds, or None if that is not plain numbers of a known shape."""
    type_code = _LEAF_TYPES.get(uproot_leaf.classname.removeprefix("TLeaf"))
    if type_code is None:
        return None
    if uproot_leaf.member("fIsUnsigned"):
        type_code = type_code.replace("i", "u")

    counter_leaf = uproot_leaf.member("fLeafCount")
    bounds = re.findall(r"\[([^\]]*)\]", uproot_leaf.member("fTitle"))  # "p4[n][4]" gives ["n", "4"]
    fixed_bounds = bounds if counter_leaf is None else bounds[1:]
    if not all(bound.isdecimal() for bound in fixed_bounds):
        return None
    shape = tuple(int(bound) for bound in fixed_bounds)
    if math.prod(shape) != uproot_leaf.member("fLen"):
        return None

    counter = None if counter_leaf is None else counter_leaf.member("fName")
    return Leaf(name=uproot_leaf.member("fName"), dtype=np.dtype(">" + type_code), counter=counter, shape=shape)


def choose_leaf(branch_name: str, leaves: list[Leaf], members: tuple[str, ...]) -> Leaf:
    """Return the leaf that `members` names, or else the last one.

    The last is the only leaf of a simple branch, or else the text behind which the named leaf lies.

    Raises:
        TaubrError: The leaf is text, lies behind text, or has too many dimensions.
    """
    chosen = next((leaf for leaf in leaves if members == (leaf.name,)), leaves[-1])
    if chosen.counter == _TEXT_COUNTER:
        name = ".".join([branch_name, *members])
        raise TaubrError(f"{name!r} is text, or follows text in a leaf list. Only the numbers before that can be used.")
    refuse_deep_lists(chosen.name, chosen.dimensions)
    return chosen
