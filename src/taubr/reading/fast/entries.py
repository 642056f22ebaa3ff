"""Decoding the bytes of a branch's entries, for leaves, leaf lists, vectors and vectors of vectors.

All the entries are decoded together by numpy. No loop here is over entries.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from taubr.errors import TaubrError
from taubr.expressions.columns import Array
from taubr.reading.trees.arrays import NUMBER_KINDS, refuse_deep_lists
from taubr.reading.trees.blocks import Block
from taubr.reading.trees.leaves import Leaf, choose_leaf, plain_leaves

_VECTOR_HEADER_BYTES = 6  # the length in bytes and the version, before the number of items
_LENGTH_BYTES = 4  # of a vector's number of items
_UNNAMED_COUNTER = ""  # for a vector, whose length varies though no leaf counts it


class EntryBytes(NamedTuple):
    """The bytes of consecutive entries.

    Attributes:
        data: The entries, one after another.
        entries: Their number.
        sizes: The bytes of each entry, or None if the baskets do not record them. Shape (entries,).
        read_counter: Given the number of entries, returns the values of the branch that counts this one. It is used
            where the sizes are needed and not recorded.
    """

    data: Any
    entries: int
    sizes: Array | None
    read_counter: Callable[[int], Array]


Decoder = Callable[[EntryBytes], Block]


def choose_decoder(branch: Any, interpretation: Any, members: tuple[str, ...]) -> Decoder | None:
    """Return the function that decodes a branch's entries, or None if that is left to uproot.

    Args:
        branch: uproot's TBranch.
        interpretation: uproot's interpretation of it.
        members: The leaf to take from a leaf list, or the members to take from an object.
    """
    leaves = plain_leaves(branch)
    if leaves:
        leaf = choose_leaf(branch.name, leaves, members)
        if len(leaves) == 1:
            return partial(_decode_numbers, leaf=leaf, header_bytes=0)
        return partial(_decode_leaf_in_list, leaves=leaves, wanted=leaf)
    if members:
        return None

    decoder = _decoder_of_numbers(branch, interpretation)
    if decoder is None:
        decoder = _decoder_of_nested_vectors(branch, interpretation)
    return decoder


def _decoder_of_numbers(branch: Any, interpretation: Any) -> Decoder | None:
    """Return the decoder of a number, an array or a vector of numbers, or None for anything else."""
    import uproot

    # Types are compared exactly, as uproot's subclasses of these mean other layouts.
    if type(interpretation) is uproot.AsJagged:
        items = interpretation.content
        header_bytes = int(interpretation.header_bytes)
        counter = _UNNAMED_COUNTER
    else:
        items = interpretation
        header_bytes = 0
        counter = None
    if type(items) is not uproot.AsDtype or items.from_dtype.base.kind not in NUMBER_KINDS:
        return None

    leaf = Leaf(name=branch.name, dtype=items.from_dtype.base, counter=counter, shape=items.from_dtype.shape)
    refuse_deep_lists(leaf.name, leaf.dimensions)
    return partial(_decode_numbers, leaf=leaf, header_bytes=header_bytes)


def _decoder_of_nested_vectors(branch: Any, interpretation: Any) -> Decoder | None:
    """Return the decoder of a top-level vector of vectors of numbers, or None for anything else."""
    import uproot

    if type(interpretation) is not uproot.AsObjects or not branch.top_level:
        return None
    outer = interpretation.model
    if type(outer) is not uproot.containers.AsVector or not outer.header:
        return None
    inner = outer.values
    if type(inner) is not uproot.containers.AsVector or inner.header:
        return None
    if not isinstance(inner.values, np.dtype) or inner.values.kind not in NUMBER_KINDS:
        return None
    return partial(_decode_nested_vectors, dtype=inner.values)


def _decode_numbers(raw: EntryBytes, leaf: Leaf, header_bytes: int) -> Block:
    """Decode entries that each hold `header_bytes` of no interest, and then the numbers of one leaf."""
    entries = raw.entries
    if leaf.counter is None:
        content = np.frombuffer(raw.data, leaf.dtype)
        return _shaped_block(leaf, content, entries, counts=None)

    if header_bytes:
        sizes = _required_sizes(raw)
        counts = (sizes - header_bytes) // leaf.item_bytes  # (entries,)
        content = _gather_runs(
            raw.data,
            leaf.dtype,
            starts=_starts(sizes) + header_bytes,
            lengths=counts * math.prod(leaf.shape),
        )
        return _shaped_block(leaf, content, entries, counts)

    content = np.frombuffer(raw.data, leaf.dtype)
    if raw.sizes is None:
        counts = raw.read_counter(entries)
    elif leaf.item_bytes > 1:
        counts = raw.sizes // leaf.item_bytes
    else:
        counts = raw.sizes
    return _shaped_block(leaf, content, entries, counts)


def _decode_leaf_in_list(raw: EntryBytes, leaves: list[Leaf], wanted: Leaf) -> Block:
    """Decode one leaf from entries that each hold all the leaves, one after another."""
    entries = raw.entries
    fixed_bytes = sum(leaf.item_bytes for leaf in leaves if leaf.counter is None)
    counter_names = {leaf.counter for leaf in leaves if leaf.counter is not None}
    sizes = _required_sizes(raw) if counter_names else np.full(entries, fixed_bytes)
    counts_by_counter = _counts_from_sizes(leaves, wanted, varying_bytes=sizes - fixed_bytes)

    positions = _starts(sizes)  # of the present leaf in each entry, (entries,)
    for leaf in leaves:
        counts = None if leaf.counter is None else counts_by_counter[leaf.counter]
        if leaf is wanted:
            items = np.ones(entries, np.intp) if counts is None else counts
            content = _gather_runs(raw.data, leaf.dtype, positions, lengths=math.prod(leaf.shape) * items)
            block = _shaped_block(leaf, content, entries, counts)
        if leaf.name in counter_names:
            counter_values = _number_at_every_byte(raw.data, leaf.dtype)[positions]
            counts_by_counter[leaf.name] = counter_values.astype(np.intp)
        leaf_bytes = leaf.item_bytes if counts is None else leaf.item_bytes * counts
        positions = positions + leaf_bytes

    if not np.array_equal(positions, np.cumsum(sizes)) or positions[-1] != len(raw.data):
        raise ValueError("a basket's entries do not fit its leaves")
    return block


def _counts_from_sizes(leaves: list[Leaf], wanted: Leaf, varying_bytes: Array) -> dict[str, Array]:
    """Return the values of a counter that lies in another branch, by its name, or nothing if no counter does.

    They follow from the entries' sizes, provided that it is the only counter of the leaf list.

    Args:
        leaves: The leaf list.
        wanted: The leaf that is being read, for the message.
        varying_bytes: The bytes that the counted leaves take in each entry. Shape (entries,).
    """
    counter_names = {leaf.counter for leaf in leaves if leaf.counter is not None}
    if counter_names <= {leaf.name for leaf in leaves}:
        return {}
    if len(counter_names) > 1:
        raise TaubrError(
            f"{wanted.name!r} is in a leaf list whose arrays have several counters, and one of them is in another "
            "branch. Give each array a branch of its own."
        )
    bytes_per_count = sum(leaf.item_bytes for leaf in leaves if leaf.counter is not None)
    return {counter_names.pop(): varying_bytes // bytes_per_count}


def _decode_nested_vectors(raw: EntryBytes, dtype: np.dtype[Any]) -> Block:
    """Decode entries that each hold a header, the number of vectors, and then each vector's length and numbers."""
    sizes = _required_sizes(raw)
    integer_at = _number_at_every_byte(raw.data, np.dtype(">i4"))
    positions = _starts(sizes) + _VECTOR_HEADER_BYTES  # of the next byte to read in each entry, (entries,)
    counts = integer_at[positions].astype(np.intp)  # (entries,)
    positions += _LENGTH_BYTES
    if ((counts < 0) | (_LENGTH_BYTES * counts > sizes)).any():
        raise ValueError("a basket's entries do not fit its vectors")

    first_vectors = _starts(counts)  # the number of each entry's first vector, (entries,)
    vector_starts = np.empty(counts.sum(), np.intp)  # (vectors,)
    vector_lengths = np.empty_like(vector_starts)
    rows = np.arange(raw.entries)
    for k in range(counts.max()):  # the k-th vector of all the entries that have one
        rows = rows[counts[rows] > k]
        vectors = first_vectors[rows] + k
        lengths = integer_at[positions[rows]]
        vector_starts[vectors] = positions[rows] + _LENGTH_BYTES
        vector_lengths[vectors] = lengths
        positions[rows] += _LENGTH_BYTES + lengths * dtype.itemsize

    if not np.array_equal(positions, np.cumsum(sizes)):
        raise ValueError("a basket's entries do not fit its vectors")
    content = _gather_runs(raw.data, dtype, vector_starts, vector_lengths)
    return Block(content, counts, vector_lengths)


def _shaped_block(leaf: Leaf, content: Array, entries: int, counts: Array | None) -> Block:
    """Return a leaf's numbers as a block, in which each fixed dimension is a level of equally long lists.

    Args:
        leaf: What the numbers are.
        content: The numbers of all entries. Shape (numbers,).
        entries: The number of entries.
        counts: The items in each entry, or None if the leaf has no counter. Shape (entries,).
    """
    if counts is None:
        counts_by_depth = []
        items = entries
    else:
        counts_by_depth = [counts]
        items = len(content) // math.prod(leaf.shape)
    for length in leaf.shape:
        counts_by_depth.append(np.full(items, length, np.int32))
        items *= length
    if items != len(content):
        raise ValueError("a basket does not hold a whole number of entries")
    return Block(content, *counts_by_depth)


def _required_sizes(raw: EntryBytes) -> Array:
    """Return the entries' sizes, for a layout that cannot be decoded without them."""
    if raw.sizes is None:
        raise ValueError("a basket does not tell where its entries begin")
    return raw.sizes


def _starts(lengths: Array) -> Array:
    """Return where each of consecutive pieces starts: the lengths [2, 3, 1] give [0, 2, 5]."""
    starts: Array = np.cumsum(lengths, dtype=np.intp) - lengths
    return starts


def _number_at_every_byte(data: Any, dtype: np.dtype[Any]) -> Array:
    """Return a view whose element i is the number that starts at byte i, so that numbers need not be aligned."""
    length = max(len(data) - dtype.itemsize + 1, 0)
    return np.ndarray(length, dtype, data, strides=(1,))


def _gather_runs(data: Any, dtype: np.dtype[Any], starts: Array, lengths: Array) -> Array:
    """Return the numbers of several runs as one array. Run i has `lengths[i]` numbers, from byte `starts[i]` on.

    >>> data = bytes([0, 7, 8, 0, 0, 9])
    >>> _gather_runs(data, np.dtype("u1"), starts=np.array([1, 5]), lengths=np.array([2, 1])).tolist()
    [7, 8, 9]
    """
    # A number's byte is where it would be if the runs had no gaps, plus all the gaps before its run.
    gap_bytes = starts - _starts(lengths) * dtype.itemsize  # (runs,)
    positions = np.repeat(gap_bytes, lengths)  # (numbers,)
    positions += np.arange(0, len(positions) * dtype.itemsize, dtype.itemsize)
    numbers: Array = _number_at_every_byte(data, dtype)[positions]
    return numbers
