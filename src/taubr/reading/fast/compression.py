"""Inflating ROOT's compressed records."""

from typing import Any

import deflate

from taubr.reading.storage.base import Bytes

_HEADER = 9  # of a block: two letters for the algorithm, one byte, and two sizes of three bytes


def inflated(payload: Bytes, size: int) -> memoryview:
    """A record is stored as it is, or as blocks of up to 16 MB that are compressed one by one."""
    payload = memoryview(payload)
    if len(payload) == size:
        return payload
    blocks = []
    while payload:
        stored, full = int.from_bytes(payload[3:6], "little"), int.from_bytes(payload[6:9], "little")
        blocks.append(_block(payload[: _HEADER + stored], full))
        payload = payload[_HEADER + stored :]
    data = memoryview(blocks[0] if len(blocks) == 1 else b"".join(blocks))
    if len(data) != size:
        raise ValueError("a record inflates to the wrong size")
    return data


def _block(block: memoryview, size: int) -> Any:
    algorithm = bytes(block[:2])
    if algorithm == b"ZL":
        return deflate.zlib_decompress(block[_HEADER:], size)  # libdeflate is over twice as fast as zlib
    if algorithm == b"ZS":
        import cramjam

        return cramjam.zstd.decompress(block[_HEADER:], output_len=size)
    import uproot

    chunk = uproot.source.chunk.Chunk.wrap(_Unnamed, bytes(block))
    return uproot.compression.decompress(chunk, uproot.source.cursor.Cursor(0), {}, len(block), size).raw_data


class _Unnamed:
    """Stands for the file in uproot's messages."""

    file_path = ""
