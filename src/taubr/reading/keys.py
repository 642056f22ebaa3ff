"""The keys in a ROOT file, and what they tell of whether the file was closed.

A ROOT file is a row of records. Each starts with a key, which gives the record's length, date, position and folder,
and then its class and name. Closing a file writes a list of the keys, and that list is all that uproot looks at. A job
that was killed leaves no list, or one that is out of date. This module notices that from ROOT's file format alone.
"""

import struct
from typing import Any, NamedTuple

from taubr.reading.storage.base import Bytes, Storage

# The fixed start of a key, from ROOT's TKey.
_VERSION = slice(4, 6)
_OBJECT_BYTES = slice(6, 10)
_DATE = slice(10, 14)  # these bytes sort by time
_FIXED_BYTES = 18
_LAST_NARROW_VERSION = 1000  # later versions hold positions in 8 bytes, and not in 4
_NARROW_POSITIONS = struct.Struct(">ii")
_WIDE_POSITIONS = struct.Struct(">qq")
BYTES_BEFORE_NAMES = _FIXED_BYTES + _WIDE_POSITIONS.size  # at most

_LONG_TEXT = 255  # in place of a text's length, this says that the length follows in four bytes
_BASKET_CLASS = b"\x07TBasket"  # as a key spells it, with its length


class KeyPositions(NamedTuple):
    """The positions that a key holds.

    Attributes:
        record: Where in the file the record says that it starts.
        folder: Where in the file the record of its folder starts.
        names: Where in the key the class and the name start.
    """

    record: int
    folder: int
    names: int


def read_text(data: Bytes, position: int) -> tuple[str, int]:
    r"""Return the TString that starts at `position`, and the position after it.

    >>> read_text(b"\x03tau...", 0)
    ('tau', 4)
    """
    length = data[position]
    start = position + 1
    if length == _LONG_TEXT:
        (length,) = struct.unpack_from(">I", data, start)
        start += 4
    stop = start + length
    return str(data[start:stop], "utf-8", "surrogateescape"), stop


def read_key_positions(key: Bytes) -> KeyPositions:
    """Return the positions in the key that these bytes start with."""
    version = int.from_bytes(key[_VERSION], "big")
    layout = _WIDE_POSITIONS if version > _LAST_NARROW_VERSION else _NARROW_POSITIONS
    record, folder = layout.unpack_from(key, _FIXED_BYTES)
    return KeyPositions(record, folder, names=_FIXED_BYTES + layout.size)


def read_key_names(key: Bytes) -> tuple[str, str]:
    """Return the class and the name in the key that these bytes start with."""
    class_name, position = read_text(key, read_key_positions(key).names)
    name, _ = read_text(key, position)
    return class_name, name


def has_no_later_events(storage: Storage, uproot_file: Any) -> bool:
    """Return whether the file was closed or written, and no events were added after that.

    Closing or writing a file lists its free space, and puts its length into the header. A job that then went on has
    left a basket just past that length.
    """
    if not uproot_file.fSeekFree:
        return False

    key_bytes = BYTES_BEFORE_NAMES + len(_BASKET_CLASS)
    key = storage.read_range(uproot_file.fEND, key_bytes)
    if len(key) < key_bytes or _BASKET_CLASS not in key:
        return True
    if read_key_positions(key).record != uproot_file.fEND:
        return True

    # A basket that is older than the list of free space belongs to a tree that was deleted.
    free_space_key = storage.read_range(uproot_file.fSeekFree, _DATE.stop)
    return key[_DATE] < free_space_key[_DATE]


def listed_keys_are_valid(storage: Storage, directory: Any) -> bool:
    """Return whether each listed key of the top folder still points at an object of the listed size.

    An AutoSave frees the place of the one before it, to which an earlier list of keys may still point.
    """
    listed_keys = [directory.key(name) for name in directory.keys(recursive=False)]
    stored_keys = storage.read_ranges([(key.fSeekKey, key.fKeylen) for key in listed_keys])
    listed_sizes = [key.fObjlen for key in listed_keys]
    stored_sizes = [int.from_bytes(key[_OBJECT_BYTES], "big") for key in stored_keys]
    return stored_sizes == listed_sizes
