"""The fast path: TTree baskets of plain numbers, inflated by libdeflate and viewed in place.

It rests on the file format and on uproot's documented interface. What it does not recognise is left to uproot.
"""

import struct
from typing import Any

import deflate
import numpy as np

from taubr.reading.arrays import Block
from taubr.reading.storage import Storage

_KEY = struct.Struct(">i2xi4xh")  # bytes on disk, bytes of the content when inflated, bytes of the key
_KEY_END = struct.Struct(">iix")  # entries, and where their data end, counted from the start of the key
_BLOCK_HEADER = 9


class BasketReader:
    def __init__(self, branch: Any, storage: Storage, dtype: np.dtype[Any], entry_header: int | None) -> None:
        self._branch = branch
        self._storage = storage
        self._dtype = dtype
        self._entry_header = entry_header  # bytes before each entry's numbers; None for a flat branch
        self._starts = branch.member("fBasketSeek")[: branch.num_baskets].tolist()
        self._lengths = branch.member("fBasketBytes")[: branch.num_baskets].tolist()

    @classmethod
    def for_branch(cls, branch: Any, storage: Storage) -> "BasketReader | None":
        import uproot

        try:
            content, entry_header = branch.interpretation, None
            if type(content) is uproot.AsJagged:
                content, entry_header = content.content, int(content.header_bytes)
            if type(content) is not uproot.AsDtype or content.from_dtype.kind not in "biuf" or branch.embedded_baskets:
                return None
            return cls(branch, storage, content.from_dtype, entry_header)
        except (AttributeError, KeyError, TypeError):  # a version of uproot that describes branches otherwise
            return None

    def read(self, first: int, stop: int) -> list[Block] | None:
        """The baskets from `first` up to `stop`, or None if one is laid out in an unknown way."""
        records = self._storage.read_ranges(list(zip(self._starts[first:stop], self._lengths[first:stop], strict=True)))
        blocks = [self._decode(memoryview(record)) for record in records]
        return None if any(block is None for block in blocks) else [block for block in blocks if block is not None]

    def _decode(self, record: memoryview) -> Block | None:
        stored, size, key_length = _KEY.unpack_from(record)
        entries, last = _KEY_END.unpack_from(record, key_length - _KEY_END.size)
        if stored != len(record):
            return None
        data, border, itemsize = self._inflate(record[key_length:], size), last - key_length, self._dtype.itemsize
        if self._entry_header is None:
            return Block(data[:border].view(self._dtype)) if border == entries * itemsize else None
        if size - border != 4 * (entries + 2):
            return None
        offsets = data[border + 4 :].view(">i4")
        offsets[-1] = last  # the format leaves this slot unused
        if not self._entry_header:
            return Block(data[:border].view(self._dtype), offsets, key_length, itemsize)
        counts = (np.diff(offsets) - self._entry_header) // itemsize
        positions = np.repeat(np.arange(1, entries + 1) * self._entry_header, counts)
        positions += np.arange(len(positions)) * itemsize
        at_every_byte = np.ndarray(max(border - itemsize + 1, 0), self._dtype, data, strides=(1,))
        return Block(at_every_byte[positions], np.concatenate([[0], np.cumsum(counts)]))

    def _inflate(self, payload: memoryview, size: int) -> Any:
        """A writable array of bytes."""
        if len(payload) == size:
            data: Any = np.frombuffer(payload, np.uint8)
        elif bytes(payload[:2]) == b"ZL" and int.from_bytes(payload[6:9], "little") == size:
            data = np.frombuffer(deflate.zlib_decompress(payload[_BLOCK_HEADER:], size), np.uint8)
        else:
            import uproot

            chunk = uproot.source.chunk.Chunk.wrap(self._branch.file.source, np.frombuffer(payload, np.uint8))
            data = uproot.compression.decompress(chunk, uproot.source.cursor.Cursor(0), {}, len(payload), size).raw_data
        if len(data) != size:
            raise ValueError("a basket inflates to the wrong size")
        return data if data.flags.writeable else data.copy()
