"""Stepping through the bytes of a ROOT object, to take a few members without building the rest.

ROOT's format, as far as it is needed here:

- An object starts with its length in bytes and its class's version, so it can be skipped without being understood.
- A pointer is null, or a reference to an object that came earlier, or else a length, a class and the object itself.
- A class is spelt out the first time, and is later given by a reference to that place.
- A reference is a position that is counted from the start of the record's key, plus two.
"""

import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

from taubr.reading.keys import read_text

# These are ROOT's kByteCountMask, kClassMask, kNewClassTag, kIsReferenced and kMapOffset.
HAS_LENGTH = 0x4000_0000
_IS_CLASS = 0x8000_0000
_NEW_CLASS = 0xFFFF_FFFF
_IS_REFERENCED = 0x10
_REFERENCE_OFFSET = 2

WORD = struct.Struct(">I")
_OBJECT_HEADER = struct.Struct(">IH")  # the length and the version
_TOBJECT_BYTES = 10  # its version, its identifier and its flags
_PROCESS_ID_BYTES = 2  # these follow if the object is referenced
_LONGEST_CLASS_NAME = 1020  # a guard, so that little is copied in looking for the name's end


class UnknownLayoutError(ValueError):
    """The bytes are not laid out as this reader expects."""


class ObjectHeader(NamedTuple):
    """The version of an object's class, and the position at which the object ends."""

    version: int
    end: int


class Pointer(NamedTuple):
    """A pointer to an object.

    Attributes:
        class_name: The object's class.
        position: Where the pointer that holds the object starts.
        object_position: Where the object itself starts.
    """

    class_name: str
    position: int
    object_position: int


class Stream:
    """A position in an inflated record, which moves on as members are read.

    Attributes:
        data: The record, without its key.
        key_length: The length of that key, which references include.
        position: The index in `data` of the next byte to read.
    """

    def __init__(self, data: memoryview, key_length: int, position: int = 0) -> None:
        self.data = data
        self.key_length = key_length
        self.position = position

    def at(self, position: int) -> "Stream":
        """Return another stream over the same record, at this position."""
        return Stream(self.data, self.key_length, position)

    def position_of(self, reference: int) -> int:
        """Return the position that a reference leads to."""
        return reference - _REFERENCE_OFFSET - self.key_length

    def read_numbers(self, layout: str) -> tuple[Any, ...]:
        """Read numbers by a format of the `struct` module."""
        numbers = struct.unpack_from(layout, self.data, self.position)
        self.position += struct.calcsize(layout)
        return numbers

    def read_text(self) -> str:
        """Read a TString."""
        text, self.position = read_text(self.data, self.position)
        return text

    def enter_object(self) -> ObjectHeader:
        """Read the header of the object that starts here. Its first base class or member comes next."""
        word, version = _OBJECT_HEADER.unpack_from(self.data, self.position)
        if word & (HAS_LENGTH | _IS_CLASS) != HAS_LENGTH:
            raise UnknownLayoutError("an object does not give its length")
        end = self.position + WORD.size + word - HAS_LENGTH
        self.position += _OBJECT_HEADER.size
        return ObjectHeader(version, end)

    def skip_objects(self, number: int = 1) -> None:
        """Step over whole objects."""
        for _ in range(number):
            self.position = self.enter_object().end

    def _skip_tobject(self) -> None:
        """Step over a TObject, which unlike other objects does not give its length."""
        lowest_flags = self.data[self.position + _TOBJECT_BYTES - 1]
        self.position += _TOBJECT_BYTES
        if lowest_flags & _IS_REFERENCED:
            self.position += _PROCESS_ID_BYTES

    def read_name(self) -> str:
        """Read the name of the TNamed that starts here. Its title comes next."""
        self.enter_object()
        self._skip_tobject()
        return self.read_text()

    def read_name_and_title(self) -> tuple[str, str]:
        """Read the name and title of an object that derives straight from TNamed. Its own members come next."""
        self.enter_object()
        name = self.read_name()
        title = self.read_text()
        return name, title

    def class_at(self, position: int) -> str | None:
        """Return the class that is spelt out at a position, or None if none is."""
        (tag,) = WORD.unpack_from(self.data, position)
        if tag != _NEW_CLASS:
            return None
        start = position + WORD.size
        name, _, _ = bytes(self.data[start : start + _LONGEST_CLASS_NAME]).partition(b"\0")
        return name.decode("latin-1")

    def read_pointer(self) -> Pointer | None:
        """Step over a pointer and its object, and return where the object is. Return None for a null pointer."""
        start = self.position
        (word,) = WORD.unpack_from(self.data, start)
        self.position += WORD.size
        if word == 0:
            return None

        if word & (HAS_LENGTH | _IS_CLASS) != HAS_LENGTH:  # a reference to an earlier pointer
            earlier = self.position_of(word)
            if not 0 <= earlier < start:
                raise UnknownLayoutError("a pointer leads nowhere")
            return self.at(earlier).read_pointer()

        tag_position = self.position
        self.position += word - HAS_LENGTH
        (tag,) = WORD.unpack_from(self.data, tag_position)
        is_spelt_out = tag == _NEW_CLASS
        class_position = tag_position if is_spelt_out else self.position_of(tag - _IS_CLASS)
        class_name = self.class_at(class_position)
        if class_name is None:
            raise UnknownLayoutError("a pointer has no class")

        object_position = tag_position + WORD.size
        if is_spelt_out:
            object_position += len(class_name) + 1  # a zero byte ends the name
        return Pointer(class_name, start, object_position)

    def _enter_collection(self) -> tuple[int, int]:
        """Return the number of items in the TObjArray or TList that starts here, and the position of its end."""
        header = self.enter_object()
        self._skip_tobject()
        self.read_text()  # the collection's name
        (size,) = self.read_numbers(">i")
        return size, header.end

    def read_array(self) -> list[Pointer]:
        """Step over a TObjArray, and return its pointers that are not null."""
        size, end = self._enter_collection()
        self.position += WORD.size  # the array's lower bound
        pointers = []
        for _ in range(size):
            pointer = self.read_pointer()
            if pointer is not None:
                pointers.append(pointer)
        if self.position != end:
            raise UnknownLayoutError("an array does not end where it should")
        return pointers

    def read_list(self) -> list["Stream"]:
        """Step over a pointer to a TList, and return a stream at the start of each item."""
        pointer = self.read_pointer()
        if pointer is None:
            return []
        return list(self.at(pointer.object_position)._list_items())

    def _list_items(self) -> Iterator["Stream"]:
        """Yield a stream at the start of each item of the TList that starts here."""
        size, _ = self._enter_collection()
        for _ in range(size):
            pointer = self.read_pointer()
            if pointer is not None:
                yield self.at(pointer.object_position)
            self.read_text()  # the item's option
