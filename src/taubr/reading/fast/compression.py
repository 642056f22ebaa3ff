"""Inflating ROOT's compressed records.

A record is stored as it is, or as blocks of up to 16 MB that are compressed one by one. A block starts with a header:
two letters for the algorithm, one byte for its version, and the compressed and the inflated size in three bytes each.
"""

from typing import Any

import deflate

from taubr.reading.storage.base import Bytes

_HEADER_BYTES = 9
_ALGORITHM = slice(0, 2)
_COMPRESSED_SIZE = slice(3, 6)
_INFLATED_SIZE = slice(6, 9)


def inflate(payload: Bytes, size: int) -> memoryview:
    """Return the content of a record, which is known to have `size` bytes when inflated."""
    remaining = memoryview(payload)
    if len(remaining) == size:
        return remaining

    blocks = []
    while remaining:
        block_end = _HEADER_BYTES + int.from_bytes(remaining[_COMPRESSED_SIZE], "little")
        blocks.append(_inflate_block(remaining[:block_end]))
        remaining = remaining[block_end:]

    content = memoryview(blocks[0] if len(blocks) == 1 else b"".join(blocks))
    if len(content) != size:
        raise ValueError("a record inflates to the wrong size")
    return content


def _inflate_block(block: memoryview) -> Any:
    """Return the inflated bytes of one block, which starts with its header."""
    algorithm = bytes(block[_ALGORITHM])
    size = int.from_bytes(block[_INFLATED_SIZE], "little")
    if algorithm == b"ZL":
        return deflate.zlib_decompress(block[_HEADER_BYTES:], size)  # libdeflate is over twice as fast as zlib
    if algorithm == b"ZS":
        import cramjam

        return cramjam.zstd.decompress(block[_HEADER_BYTES:], output_len=size)

    import uproot

    chunk = uproot.source.chunk.Chunk.wrap(_UnnamedSource, bytes(block))
    cursor = uproot.source.cursor.Cursor(0)
    return uproot.compression.decompress(chunk, cursor, {}, len(block), size).raw_data


class _UnnamedSource:
    """Stands for the file in uproot's messages."""

    file_path = ""
