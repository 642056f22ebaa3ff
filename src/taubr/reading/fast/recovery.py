"""Finding the objects of a file that was never closed, and so has no valid list of them."""

import struct
from collections.abc import Iterator
from typing import Any

from taubr.reading.keys import BYTES_BEFORE_NAMES, read_key_names, read_key_positions
from taubr.reading.storage.base import Storage

_WINDOW_BYTES = 2**22  # the file is read in pieces of this size; a judgement
_LONGEST_KEY_BYTES = 2**16  # a key gives its own length in two bytes
_NOT_OBJECTS = ("TBasket", "TFile", "RBlob")


def recover_keys(uproot_file: Any, storage: Storage) -> dict[str, Any]:
    """Return uproot's key of the latest cycle of each object, by path, as TFile::Recover finds them."""
    folder_paths = {uproot_file.fBEGIN: ""}  # by the position of the folder's record
    keys: dict[str, Any] = {}
    for position, key_bytes in _records(storage, uproot_file.fBEGIN):
        folder = read_key_positions(key_bytes).folder
        class_name, name = read_key_names(key_bytes)
        if folder not in folder_paths:
            continue

        path = folder_paths[folder] + name
        if class_name.startswith("TDirectory"):
            folder_paths[position] = f"{path}/"
        elif class_name not in _NOT_OBJECTS and name != "StreamerInfo":
            key = _uproot_key(uproot_file, key_bytes)
            if path not in keys or key.fCycle >= keys[path].fCycle:
                keys[path] = key
    return keys


def _records(storage: Storage, position: int) -> Iterator[tuple[int, memoryview]]:
    """Yield the position of each record, and bytes that start with its key, up to the first that is not whole."""
    window = memoryview(b"")
    window_start = position
    while position + BYTES_BEFORE_NAMES <= storage.size:
        key_limit = min(position + _LONGEST_KEY_BYTES, storage.size)
        if key_limit > window_start + len(window):
            window = memoryview(storage.read_range(position, _WINDOW_BYTES))
            window_start = position

        key_bytes = window[position - window_start :]
        (length,) = struct.unpack_from(">i", key_bytes)
        if length < 0:  # a gap that a deleted object left
            position += -length
            continue

        fits_in_file = 0 < length <= storage.size - position
        if not fits_in_file or read_key_positions(key_bytes).record != position:
            return
        yield position, key_bytes
        position += length


def _uproot_key(uproot_file: Any, key_bytes: memoryview) -> Any:
    """Return uproot's object for the key that these bytes start with."""
    import uproot

    chunk = uproot.source.chunk.Chunk.wrap(uproot_file.source, bytes(key_bytes[:_LONGEST_KEY_BYTES]))
    cursor = uproot.source.cursor.Cursor(0)
    return uproot.reading.ReadOnlyKey(chunk, cursor, {}, uproot_file, uproot_file.root_directory, read_strings=True)
