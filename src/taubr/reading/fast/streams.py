"""Stepping through the bytes of a ROOT object, to take a few members without building the rest.

An object starts with its length and version. A pointer is null, the position of an object that came earlier, or a
length, a class and the object. A class is spelt out the first time, and is later given by that position.
"""

import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

_HAS_LENGTH, _IS_CLASS, _NEW_CLASS = 0x4000_0000, 0x8000_0000, 0xFFFF_FFFF
_IS_REFERENCED = 0x10
_MAP_OFFSET = 2
_WORD, _HEADER = struct.Struct(">I"), struct.Struct(">IH")


class UnknownLayoutError(ValueError):
    pass


class Pointed(NamedTuple):
    kind: str
    pointer: int  # the positions of the pointer, and of the object
    start: int


class Stream:
    def __init__(self, data: memoryview, key_length: int, position: int = 0) -> None:
        self.data, self.key_length, self.position = data, key_length, position

    def at(self, position: int) -> "Stream":
        return Stream(self.data, self.key_length, position)

    def position_of(self, reference: int) -> int:
        return reference - _MAP_OFFSET - self.key_length

    def numbers(self, layout: str) -> tuple[Any, ...]:
        values = struct.unpack_from(layout, self.data, self.position)
        self.position += struct.calcsize(layout)
        return values

    def text(self) -> str:
        length, self.position = self.data[self.position], self.position + 1
        if length == 255:
            (length,) = self.numbers(">I")
        self.position += length
        return str(self.data[self.position - length : self.position], "utf-8", "surrogateescape")

    def enter(self) -> tuple[int, int]:
        """The version of the object that starts here, and where it ends."""
        length, version = _HEADER.unpack_from(self.data, self.position)
        if length & (_HAS_LENGTH | _IS_CLASS) != _HAS_LENGTH:
            raise UnknownLayoutError("an object does not give its length")
        end = self.position + 4 + length - _HAS_LENGTH
        self.position += _HEADER.size
        return version, end

    def skip(self, objects: int = 1) -> None:
        for _ in range(objects):
            self.position = self.enter()[1]

    def _skip_tobject(self) -> None:
        self.position += 12 if self.data[self.position + 9] & _IS_REFERENCED else 10

    def name(self) -> str:
        """Of the TNamed that starts here. Its title comes next."""
        self.enter()
        self._skip_tobject()
        return self.text()

    def named(self) -> tuple[str, str]:
        """The name and title of an object that derives straight from TNamed. Its own members come next."""
        self.enter()
        return self.name(), self.text()

    def class_at(self, position: int) -> str | None:
        """The class that is spelt out there, if one is."""
        if _WORD.unpack_from(self.data, position)[0] != _NEW_CLASS:
            return None
        return bytes(self.data[position + 4 : position + 1024]).partition(b"\0")[0].decode("latin-1")

    def pointer(self) -> Pointed | None:
        """Steps over a pointer and its object."""
        start = self.position
        (word,) = _WORD.unpack_from(self.data, start)
        if word & (_HAS_LENGTH | _IS_CLASS) != _HAS_LENGTH:
            self.position += 4
            if word and not 0 <= self.position_of(word) < start:
                raise UnknownLayoutError("a pointer leads nowhere")
            return self.at(self.position_of(word)).pointer() if word else None
        self.position += 4 + word - _HAS_LENGTH
        (tag,) = _WORD.unpack_from(self.data, start + 4)
        kind = self.class_at(start + 4 if tag == _NEW_CLASS else self.position_of(tag - _IS_CLASS))
        if kind is None:
            raise UnknownLayoutError("a pointer has no class")
        return Pointed(kind, start, start + 8 + (len(kind) + 1) * (tag == _NEW_CLASS))

    def enter_collection(self) -> tuple[int, int]:
        """The number of items in the TObjArray or TList that starts here, and where it ends."""
        _, end = self.enter()
        self._skip_tobject()
        self.text()
        return self.numbers(">i")[0], end

    def array(self) -> list[Pointed]:
        """Steps over a TObjArray."""
        size, end = self.enter_collection()
        self.position += 4
        items = [item for _ in range(size) if (item := self.pointer())]
        if self.position != end:
            raise UnknownLayoutError("an array does not end where it should")
        return items

    def listed(self) -> Iterator["Stream"]:
        """The items of the TList that the pointer here leads to. The pointer is stepped over at once."""
        found = self.pointer()
        return self.at(found.start)._list_items() if found else iter(())

    def _list_items(self) -> Iterator["Stream"]:
        for _ in range(self.enter_collection()[0]):
            if item := self.pointer():
                yield self.at(item.start)
            self.text()
