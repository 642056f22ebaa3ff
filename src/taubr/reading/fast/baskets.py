"""A TTree's baskets: the bytes of each entry, and where each begins."""

import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from taubr.errors import TaubrError
from taubr.expressions.columns import Array
from taubr.reading.fast.compression import inflated
from taubr.reading.fast.entries import Decoder, Entries, decoder_for
from taubr.reading.fast.packed import corrected_interpretation, refuse_packed_members
from taubr.reading.storage.base import Bytes, Storage
from taubr.reading.trees.arrays import to_block
from taubr.reading.trees.blocks import Block, Need, Pieces, joined

_KEY = struct.Struct(">i2xi4xh")  # bytes on disk, bytes of the content when inflated, bytes of the key
_KEY_END = struct.Struct(">iiB")  # entries; where their data end, counted from the start of the key; and a flag
_DISPLACED, _WITHOUT_TABLE = 40, 80  # the flag is at least this
_GROUP_BYTES = 2**18  # smaller baskets are decoded together, as each call of numpy has its cost
_REWRITE = "Write a plain copy, as with: hadd -O new.root old.root"


class Basket(NamedTuple):
    data: Any
    entries: int
    table: Any  # the start of each entry, as big-endian integers counted from the key's start; or nothing
    key_length: int
    oddity: str = ""  # a feature that uproot cannot read


class BranchReader:
    """Numbers and lists of them are decoded here. Objects and packed floats are left to uproot."""

    def __init__(self, name: str, branch: Any, members: tuple[str, ...], storage: Storage) -> None:
        self._name, self._branch, self._members, self._storage = name, branch, members, storage
        self._interpretation = corrected_interpretation(branch) or branch.interpretation
        self._decode: Decoder | None = decoder_for(branch, self._interpretation, members)
        if members and self._decode is None:
            refuse_packed_members(name, branch, members)
        self._embedded = branch.embedded_baskets  # in the tree's own record, as after an AutoSave
        on_disk = branch.num_baskets - len(self._embedded)
        starts, lengths = (branch.member(part)[:on_disk].tolist() for part in ("fBasketSeek", "fBasketBytes"))
        self._spans = list(zip(starts, lengths, strict=True))
        self._pieces = Pieces([int(edge) for edge in branch.entry_offsets], self._load)
        self._counter: BranchReader | None = None

    @property
    def edges(self) -> Sequence[int]:
        return self._pieces.edges

    def read(self, entries: range) -> Block:
        return joined(self._pieces.parts(entries))

    def needs(self, entries: range) -> Iterator[Need]:
        on_disk = (k for k in self._pieces.covering(entries) if k < len(self._spans))
        return (Need(self.edges[k], self.edges[k + 1], self._spans[k]) for k in on_disk)

    def _load(self, first: int, stop: int) -> list[Block]:
        if self._decode is None:
            return [self._load_with_uproot(first, stop)]
        blocks, group, size, start = [], [], 0, self.edges[first]
        for number, basket in enumerate(self._baskets(first, stop), first + 1):
            group += [basket] if basket.entries else []
            size += len(basket.data)
            if group and (size >= _GROUP_BYTES or number == stop):
                blocks.append(self._decode(_entries(group, self._counts_from(start))))
                group, size, start = [], 0, self.edges[number]
        return blocks

    def _baskets(self, first: int, stop: int) -> Iterator[Basket]:
        yield from map(_unpacked, self._storage.read_ranges(self._spans[first:stop]))
        for basket in self._embedded[max(first - len(self._spans), 0) : max(stop - len(self._spans), 0)]:
            flag = self._branch.tree.chunk.raw_data[basket.cursor.index + basket.member("fKeylen") - 1]
            if flag >= _DISPLACED:
                feature = "kGenerateOffsetMap" if flag >= _WITHOUT_TABLE else "TTree::SetCircular"
                raise TaubrError(f"{self._name!r} was written with {feature} and never flushed. {_REWRITE}")
            starts = b"" if basket.byte_offsets is None else basket.byte_offsets[:-1].astype(">i4").tobytes()
            yield Basket(memoryview(basket.data), basket.num_entries, starts, 0)

    def _counts_from(self, start: int) -> Callable[[int], Array]:
        """For baskets that leave their entries' lengths to the branch that counts them."""

        def counts(entries: int) -> Array:
            if self._counter is None:
                leaf = self._branch.count_leaf
                self._counter = BranchReader(self._name, leaf.parent, (leaf.member("fName"),), self._storage)
            values: Array = self._counter.read(range(start, start + entries)).content
            return values.astype(np.int64)

        return counts

    def _load_with_uproot(self, first: int, stop: int) -> Block:
        start = self.edges[first]
        end = wanted = self.edges[stop]
        while self._members and end in self.edges[:-1]:  # uproot 5.7 fails on objects if a range ends with a basket
            end += 1
        try:
            array = self._branch.array(self._interpretation, entry_start=start, entry_stop=end)[: wanted - start]
        except Exception:
            if oddity := next((basket.oddity for basket in self._baskets(first, stop) if basket.oddity), None):
                raise TaubrError(
                    f"{self._name!r} holds objects or packed floats, which cannot be read from a tree that was "
                    f"written with {oddity}. {_REWRITE}"
                ) from None
            raise
        return to_block(array, self._name, self._members)


def _unpacked(record: Bytes) -> Basket:
    stored, size, key_length = _KEY.unpack_from(record)
    entries, last, flag = _KEY_END.unpack_from(record, key_length - _KEY_END.size)
    data, border = inflated(memoryview(record)[key_length:], size), last - key_length
    # A table has its own length before it, and an unused slot after it. A circular tree adds a second table.
    tables, rest = divmod(size - border, 4 * (entries + 2))
    if stored != len(record) or rest or not 0 <= tables <= 2:
        raise ValueError("a basket is laid out in an unknown way")
    table: Any = data[border + 4 : size - 4][: 4 * entries]
    oddity = "TTree::SetCircular" if tables == 2 else "kGenerateOffsetMap" if flag >= _WITHOUT_TABLE else ""
    if table[:4] == bytes(4):  # it holds the lengths of the entries before each
        starts = key_length + np.cumsum(np.frombuffer(table, ">i4"))
        table, oddity = starts.astype(">i4").tobytes(), "kGenerateOffsetMap"
    return Basket(data[:border], entries, table, key_length, oddity)


def _entries(baskets: Sequence[Basket], counts: Callable[[int], Array]) -> Entries:
    data, table = (
        parts[0] if len(parts) == 1 else b"".join(parts)
        for parts in ([basket.data for basket in baskets], [basket.table for basket in baskets])
    )
    number = sum(basket.entries for basket in baskets)
    if len(table) != 4 * number:
        return Entries(data, number, None, counts)
    starts = np.frombuffer(table, ">i4").astype(np.int32)
    sizes, last = np.empty_like(starts), -1
    np.subtract(starts[1:], starts[:-1], out=sizes[:-1])
    for basket in baskets:
        last += basket.entries
        sizes[last] = basket.key_length + len(basket.data) - starts[last]
    return Entries(data, number, sizes, counts)
