"""Finding the objects of a file that was never closed, and so has no list of them."""

import struct
from collections.abc import Iterator
from typing import Any

from taubr.reading.fast.streams import Stream
from taubr.reading.storage.base import Storage

_WINDOW_BYTES = 2**22
_KEY_BYTES = 2**16  # the most that a key can take
_KEY = ">iH4x4xHH"  # the bytes of the record, its version, the bytes of the key, and its cycle
_SIZE, _DATE = slice(6, 10), slice(10, 14)  # in a key; the date's bytes sort by time
_NOT_OBJECTS = ("TBasket", "TFile", "RBlob")


def has_no_later_events(storage: Storage, file: Any) -> bool:
    """Closing or writing a file lists its free space. A job that then went on has left a basket past the end."""
    if not file.fSeekFree:
        return False
    head = storage.read_range(file.fEND, 2**7)
    if b"\x07TBasket" not in head[:42] or len(head) < 42 or places_of(Stream(memoryview(head), 0))[0] != file.fEND:
        return True
    return head[_DATE] < storage.read_range(file.fSeekFree, 14)[_DATE]  # an older one is of a tree that was deleted


def is_still_listed_rightly(storage: Storage, directory: Any) -> bool:
    """An AutoSave frees the place of the one before it, to which an earlier list of objects may still point."""
    keys = [directory.key(name) for name in directory.keys(recursive=False)]
    heads = storage.read_ranges([(key.fSeekKey, key.fKeylen) for key in keys])
    return [int.from_bytes(head[_SIZE], "big") for head in heads] == [key.fObjlen for key in keys]


def places_of(stream: Stream) -> tuple[Any, ...]:
    """Where the record that starts here says that it is, and where its folder is. Its class and name come next."""
    return stream.numbers(">qq" if stream.numbers(_KEY)[1] > 1000 else ">ii")


def _records(storage: Storage, position: int) -> Iterator[tuple[int, Stream]]:
    """The file's records, in order, up to the first that is not whole."""
    window, start = memoryview(b""), position
    while position + 34 <= storage.size:
        if min(position + _KEY_BYTES, storage.size) > start + len(window):
            window, start = memoryview(storage.read_range(position, _WINDOW_BYTES)), position
        stream = Stream(window[position - start :], 0)
        (length,) = struct.unpack_from(">i", stream.data)
        if length >= 0:  # or else it is a gap that a deleted object left
            if not 0 < length <= storage.size - position or places_of(stream.at(0))[0] != position:
                return
            yield position, stream
        position += abs(length)


def recovered_keys(storage: Storage, file: Any) -> dict[str, Any]:
    """By path, uproot's key of the latest cycle of each object, as TFile::Recover finds them."""
    import uproot

    folders, found = {file.fBEGIN: ""}, dict[str, Any]()
    for position, stream in _records(storage, file.fBEGIN):
        _, folder = places_of(stream)
        kind, name = stream.text(), stream.text()
        if kind.startswith("TDirectory") and folder in folders:
            folders[position] = f"{folders[folder]}{name}/"
        elif kind not in _NOT_OBJECTS and name != "StreamerInfo" and folder in folders:
            chunk = uproot.source.chunk.Chunk.wrap(file.source, bytes(stream.data[:_KEY_BYTES]))
            key = uproot.reading.ReadOnlyKey(chunk, uproot.source.cursor.Cursor(0), {}, file, file.root_directory, True)
            path = folders[folder] + name
            found[path] = max(key, found.get(path, key), key=lambda either: either.fCycle)
    return found
