"""The bytes of a branch's entries -> numbers, for leaves, vectors and vectors of vectors."""

import math
import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from taubr.errors import TaubrError
from taubr.expressions.columns import Array
from taubr.reading.trees.arrays import refuse_depth
from taubr.reading.trees.blocks import Block

_VECTOR_HEADER = 6  # the length in bytes and the version, before the number of items
_TEXT = "the length of the text"
_LEAF_TYPES = {"O": "?", "B": "i1", "S": "i2", "I": "i4", "L": "i8", "G": "i8", "F": "f4", "D": "f8"}


class Entries(NamedTuple):
    data: Any
    number: int
    sizes: Array | None  # in bytes, where the basket records them
    counts: Callable[[int], Array]  # where it does not: the counting branch's values, for this many entries


class Leaf(NamedTuple):
    """As in `p4[n][4]/D`, whose counter is n and whose shape is (4,)."""

    name: str
    dtype: np.dtype[Any]
    counter: str | None
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return self.dtype.itemsize * math.prod(self.shape)


Decoder = Callable[[Entries], Block]


def decoder_for(branch: Any, interpretation: Any, members: tuple[str, ...]) -> Decoder | None:
    """None for what is left to uproot. The member of a plain branch is one of its leaves."""
    import uproot

    if leaves := plain_leaves(branch):
        wanted = next((leaf for leaf in leaves if (leaf.name,) == members), leaves[-1])
        if wanted.counter == _TEXT:
            name = ".".join([branch.name, *members])
            raise TaubrError(
                f"{name!r} is text, or follows text in a leaf list. Only the numbers before that can be used."
            )
        refuse_depth(wanted.name, len(wanted.shape) + (wanted.counter is not None))
        return partial(_array, wanted, 0) if len(leaves) == 1 else partial(_from_leaf_list, leaves, wanted)
    if members:
        return None
    content, header, counter = interpretation, 0, None
    if type(content) is uproot.AsJagged:
        content, header, counter = content.content, int(content.header_bytes), ""
    if type(content) is uproot.AsDtype and content.from_dtype.base.kind in "biuf":
        leaf = Leaf(branch.name, content.from_dtype.base, counter, content.from_dtype.shape)
        refuse_depth(leaf.name, len(leaf.shape) + (counter is not None))
        return partial(_array, leaf, header)
    outer: Any = content.model if type(content) is uproot.AsObjects and branch.top_level else None
    vector = uproot.containers.AsVector
    if type(outer) is vector and outer.header and type(outer.values) is vector and not outer.values.header:
        dtype = outer.values.values
        return partial(_vectors_of_vectors, dtype) if isinstance(dtype, np.dtype) and dtype.kind in "biuf" else None
    return None


def plain_leaves(branch: Any) -> list[Leaf]:
    """The leaves of a branch that was made from a list such as `n/I:hits[n]/F`, if all are plain numbers."""
    found: list[Leaf] = []
    for leaf in branch.member("fLeaves"):
        if leaf.classname == "TLeafC" and found:  # the rest of the entry is taken as one array of bytes
            return [*found, Leaf(leaf.member("fName"), np.dtype("S1"), _TEXT, ())]
        code = _LEAF_TYPES.get(leaf.classname.removeprefix("TLeaf"))
        if code is None:
            return []
        dtype = np.dtype(">" + (code.replace("i", "u") if leaf.member("fIsUnsigned") else code))
        counter = leaf.member("fLeafCount")
        bounds = re.findall(r"\[([^\]]*)\]", leaf.member("fTitle"))[counter is not None :]
        shape = tuple(int(bound) for bound in bounds if bound.isdecimal())
        if len(shape) != len(bounds) or math.prod(shape) != leaf.member("fLen"):
            return []
        found.append(Leaf(leaf.member("fName"), dtype, None if counter is None else counter.member("fName"), shape))
    return found


def _block(leaf: Leaf, content: Array, entries: int, counts: Array | None) -> Block:
    levels, items = ([], entries) if counts is None else ([counts], len(content) // math.prod(leaf.shape))
    for length in leaf.shape:
        levels.append(np.full(items, length, np.int32))
        items *= length
    if items != len(content):
        raise ValueError("a basket does not hold a whole number of entries")
    return Block(content, *levels)


def _array(leaf: Leaf, header: int, entries: Entries) -> Block:
    """Each entry is `header` bytes and then numbers."""
    if leaf.counter is None:
        return _block(leaf, np.frombuffer(entries.data, leaf.dtype), entries.number, None)
    if entries.sizes is None and not header:
        return _block(leaf, np.frombuffer(entries.data, leaf.dtype), entries.number, entries.counts(entries.number))
    sizes = _sizes(entries)
    if not header:
        counts = sizes // leaf.size if leaf.size > 1 else sizes
        return _block(leaf, np.frombuffer(entries.data, leaf.dtype), entries.number, counts)
    counts = (sizes - header) // leaf.size
    content = _runs(entries.data, leaf.dtype, _starts(sizes) + header, counts * math.prod(leaf.shape))
    return _block(leaf, content, entries.number, counts)


def _sizes(entries: Entries) -> Array:
    if entries.sizes is None:
        raise ValueError("a basket does not tell where its entries begin")
    return entries.sizes


def _starts(lengths: Array) -> Array:
    starts: Array = np.cumsum(lengths, dtype=np.intp) - lengths
    return starts


def _at_every_byte(data: Any, dtype: np.dtype[Any]) -> Array:
    return np.ndarray(max(len(data) - dtype.itemsize + 1, 0), dtype, data, strides=(1,))


def _runs(data: Any, dtype: np.dtype[Any], starts: Array, lengths: Array) -> Array:
    """From each start, that many numbers: (starts [10, 30], lengths [2, 1]) takes 4-byte ones at 10, 14 and 30."""
    positions = np.repeat(starts - _starts(lengths) * dtype.itemsize, lengths)
    positions += np.arange(0, len(positions) * dtype.itemsize, dtype.itemsize)
    values: Array = _at_every_byte(data, dtype)[positions]
    return values


def _from_leaf_list(leaves: list[Leaf], wanted: Leaf, entries: Entries) -> Block:
    """Each entry holds the leaves one after another. All entries are stepped through together."""
    fixed = sum(leaf.size for leaf in leaves if leaf.counter is None)
    sizes = _sizes(entries) if any(leaf.counter for leaf in leaves) else np.full(entries.number, fixed)
    position, counters = _starts(sizes), dict[str | None, Array]()
    outside = {leaf.counter for leaf in leaves} - {None, *(leaf.name for leaf in leaves)}
    if len(outside) == 1 and all(leaf.counter in (None, *outside) for leaf in leaves):
        counters[outside.pop()] = (sizes - fixed) // sum(leaf.size for leaf in leaves if leaf.counter)
    elif outside:
        raise TaubrError(
            f"{wanted.name!r} is in a leaf list whose arrays have several counters, and one of them is in another "
            "branch. Give each array a branch of its own."
        )
    for leaf in leaves:
        counts = counters[leaf.counter] if leaf.counter else None
        if leaf is wanted:
            lengths = math.prod(leaf.shape) * (np.ones(entries.number, np.intp) if counts is None else counts)
            block = _block(leaf, _runs(entries.data, leaf.dtype, position, lengths), entries.number, counts)
        if any(other.counter == leaf.name for other in leaves):
            counters[leaf.name] = _at_every_byte(entries.data, leaf.dtype)[position].astype(np.intp)
        position = position + leaf.size * (1 if counts is None else counts)
    if not np.array_equal(position, np.cumsum(sizes)) or position[-1] != len(entries.data):
        raise ValueError("a basket's entries do not fit its leaves")
    return block


def _vectors_of_vectors(dtype: np.dtype[Any], entries: Entries) -> Block:
    """An entry is a header, the number of vectors, and then each vector's length and numbers."""
    sizes, words = _sizes(entries), _at_every_byte(entries.data, np.dtype(">i4"))
    position = _starts(sizes) + _VECTOR_HEADER + 4
    counts = words[position - 4].astype(np.intp)
    if ((counts < 0) | (4 * counts > sizes)).any():
        raise ValueError("a basket's entries do not fit its vectors")
    first, rows = _starts(counts), np.arange(entries.number)
    starts, lengths = np.empty((2, counts.sum()), np.intp)
    for k in range(counts.max()):  # the k-th vector of all the entries that have one
        rows = rows[counts[rows] > k]
        starts[first[rows] + k] = position[rows] + 4
        lengths[first[rows] + k] = length = words[position[rows]]
        position[rows] += 4 + length * dtype.itemsize
    if not np.array_equal(position, np.cumsum(sizes)):
        raise ValueError("a basket's entries do not fit its vectors")
    return Block(_runs(entries.data, dtype, starts, lengths), counts, lengths)
