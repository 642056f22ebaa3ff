"""Reading a TTree's baskets: the bytes of their entries, and where each entry begins.

A basket's record is a key and then a payload, which may be compressed. The payload holds the entries' bytes. If the
entries differ in size, a table of their starts follows. Two features of ROOT change that:

- Under kGenerateOffsetMap the table is left out where a counter branch gives the lengths, and otherwise holds sizes.
- In a circular tree a second table follows the first.
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from taubr.errors import TaubrError
from taubr.expressions.columns import Array
from taubr.reading.fast.compression import inflate
from taubr.reading.fast.entries import Decoder, EntryBytes, choose_decoder
from taubr.reading.storage.base import Bytes, Storage
from taubr.reading.trees.baskets import CIRCULAR, OFFSET_MAP, OFFSET_MAP_FLAG, REWRITE_ADVICE, BasketReader
from taubr.reading.trees.blocks import Block, BlockReader
from taubr.reading.trees.packed import refuse_packed_members

_KEY_START = struct.Struct(">i2xi4xh")  # bytes on disk, bytes of the payload when inflated, and bytes of the key
_KEY_END = struct.Struct(">iiB")  # entries; where their bytes end, counted from the start of the key; and a flag
_SLOT_BYTES = 4  # of each number in a table
# Baskets are decoded together until they reach this size, as each call of numpy has its cost. It is a judgement.
_GROUP_BYTES = 2**18


class _Basket(NamedTuple):
    """One inflated basket.

    Attributes:
        data: The bytes of its entries.
        entries: Their number.
        table: The start of each entry, as big-endian 4-byte integers. Empty if the basket does not record them.
        origin: What the table has for the start of `data`. That is the key's length, as ROOT counts from the key.
        special_feature: A feature of ROOT that it was written with and that uproot cannot read, or "".
    """

    data: Any
    entries: int
    table: Any
    origin: int
    special_feature: str = ""


def open_branch(name: str, branch: Any, members: tuple[str, ...], storage: Storage) -> BlockReader:
    """Return a reader of one of uproot's branches. The first three arguments are those of BasketReader."""
    return _FastBranchReader(name, branch, members, storage)


class _FastBranchReader(BasketReader):
    """Decodes numbers and lists of them by itself. Objects and packed floats are left to uproot."""

    def __init__(self, name: str, branch: Any, members: tuple[str, ...], storage: Storage) -> None:
        super().__init__(name, branch, members)
        self._storage = storage
        self._counter_reader: BlockReader | None = None
        self._decoder = choose_decoder(branch, self._interpretation, members)
        if members and self._decoder is None:
            refuse_packed_members(name, branch, members)

    def _load(self, first: int, stop: int) -> list[Block]:
        """Return the entries of the baskets from number `first` up to `stop`."""
        if self._decoder is None:
            return [self._load_with_uproot(first, stop)]
        return self._decode_in_groups(self._decoder, first, stop)

    def _decode_in_groups(self, decode: Decoder, first: int, stop: int) -> list[Block]:
        """Return a block for each group of consecutive baskets that together reach _GROUP_BYTES."""
        blocks = []
        group: list[_Basket] = []
        group_bytes = 0
        group_start = self.edges[first]
        for number, basket in enumerate(self._baskets(first, stop), start=first):
            if basket.entries:
                group.append(basket)
            group_bytes += len(basket.data)
            is_last = number == stop - 1
            if group and (group_bytes >= _GROUP_BYTES or is_last):
                blocks.append(decode(_join_baskets(group, partial(self._read_counter, group_start))))
                group = []
                group_bytes = 0
                group_start = self.edges[number + 1]
        return blocks

    def _baskets(self, first: int, stop: int) -> Iterator[_Basket]:
        """Yield the baskets from number `first` up to `stop`, and inflate each only when it is asked for."""
        for record in self._storage.read_ranges(self._spans[first:stop]):
            yield _unpack_basket(record)
        for embedded in self._embedded_among(first, stop):
            offsets = embedded.byte_offsets  # (entries + 1,), counted from the start of the data
            table = b"" if offsets is None else offsets[:-1].astype(">i4").tobytes()
            yield _Basket(data=memoryview(embedded.data), entries=embedded.num_entries, table=table, origin=0)

    def _read_counter(self, first_entry: int, entries: int) -> Array:
        """Return the values of the leaf that counts this branch, for baskets that have no table. Shape (entries,)."""
        if self._counter_reader is None:
            leaf = self._branch.count_leaf
            self._counter_reader = _FastBranchReader(self._name, leaf.parent, (leaf.member("fName"),), self._storage)
        counts: Array = self._counter_reader.read(range(first_entry, first_entry + entries)).content
        return counts.astype(np.int64)

    def _load_with_uproot(self, first: int, stop: int) -> Block:
        """Have uproot read the baskets. If it fails because of how the tree was written, say so."""
        try:
            array = self._array_from_uproot(first, stop)
        except Exception:
            for basket in self._baskets(first, stop):
                if basket.special_feature:
                    raise TaubrError(
                        f"{self._name!r} holds objects or packed floats, which cannot be read from a tree that was "
                        f"written with {basket.special_feature}. {REWRITE_ADVICE}"
                    ) from None
            raise
        return self._to_block(array)


def _unpack_basket(record: Bytes) -> _Basket:
    """Return the basket in a record of the file."""
    record_bytes, payload_bytes, key_length = _KEY_START.unpack_from(record)
    entries, data_end, flag = _KEY_END.unpack_from(record, key_length - _KEY_END.size)
    payload = inflate(memoryview(record)[key_length:], payload_bytes)
    data_bytes = data_end - key_length

    # A table has its own length before it, and an unused slot after it.
    tables, leftover_bytes = divmod(payload_bytes - data_bytes, _SLOT_BYTES * (entries + 2))
    if record_bytes != len(record) or leftover_bytes or not 0 <= tables <= 2:
        raise ValueError("a basket is laid out in an unknown way")
    table_start = data_bytes + _SLOT_BYTES
    table: Any = payload[table_start : table_start + _SLOT_BYTES * entries]  # empty if there is none

    special_feature = ""
    if table[:_SLOT_BYTES] == bytes(_SLOT_BYTES):  # no start is 0, so it holds the size of the entry before each
        starts = key_length + np.cumsum(np.frombuffer(table, ">i4"))
        table = starts.astype(">i4").tobytes()
        special_feature = OFFSET_MAP
    elif tables == 2:
        special_feature = CIRCULAR
    elif flag >= OFFSET_MAP_FLAG:
        special_feature = OFFSET_MAP
    return _Basket(payload[:data_bytes], entries, table, origin=key_length, special_feature=special_feature)


def _join_baskets(baskets: Sequence[_Basket], read_counter: Callable[[int], Array]) -> EntryBytes:
    """Return the entries of consecutive baskets as one run of bytes, with their sizes if all the baskets give them."""
    data = _join_bytes([basket.data for basket in baskets])
    table = _join_bytes([basket.table for basket in baskets])
    entries = sum(basket.entries for basket in baskets)
    if len(table) != _SLOT_BYTES * entries:
        return EntryBytes(data, entries, sizes=None, read_counter=read_counter)

    starts = np.frombuffer(table, ">i4").astype(np.int32)  # (entries,)
    sizes = np.empty_like(starts)
    np.subtract(starts[1:], starts[:-1], out=sizes[:-1])
    # Each basket counts its starts afresh, so its last entry ends with its data, and not at the next start.
    last_entry = -1
    for basket in baskets:
        last_entry += basket.entries
        sizes[last_entry] = basket.origin + len(basket.data) - starts[last_entry]
    return EntryBytes(data, entries, sizes=sizes, read_counter=read_counter)


def _join_bytes(pieces: list[Any]) -> Any:
    """Return the pieces as one, without copying a single piece."""
    return pieces[0] if len(pieces) == 1 else b"".join(pieces)
