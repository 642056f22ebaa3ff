"""Ranges of bytes from a file, wherever it is."""

import io
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import IO

Version = tuple[int | str, ...]
Span = tuple[int, int]  # where a range of bytes starts, and its length
Bytes = bytes | memoryview

_SAMPLED_BYTES = 16_384


def scheme_of(location: str) -> str | None:
    found = re.match(r"([a-zA-Z][\w+.-]+)://", location)
    return found[1].lower() if found else None


def sampled_spans(size: int) -> list[Span]:
    """A file's start, middle and end. They identify it, and the outer two usually hold its list of objects."""
    length = min(_SAMPLED_BYTES, size)
    return [(start, length) for start in (0, (size - length) // 2, size - length) if length]


class Storage(io.RawIOBase):
    """A read-only file, as uproot takes it, that also reads many ranges at once."""

    def __init__(self, size: int, version: Version | None = None) -> None:
        self.size = size
        self.version = version  # changes whenever the file does; None if nothing is known that would
        self._position = 0

    def read_ranges(self, spans: Sequence[Span]) -> list[Bytes]:
        raise NotImplementedError

    def expect(self, span: Span) -> None:
        """A hint that some of these bytes will be read soon."""

    def read_range(self, start: int, length: int) -> bytes:
        length = min(length, self.size - start)
        return bytes(self.read_ranges([(start, length)])[0]) if length > 0 else b""

    def read(self, length: int = -1) -> bytes:
        data = self.read_range(self._position, self.size if length < 0 else length)
        self._position += len(data)
        return data

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = int(offset) + (0, self._position, self.size)[whence]
        return self._position

    def seekable(self) -> bool:
        return True

    def readable(self) -> bool:
        return True


class LocalFile(Storage):
    # Plain reads cost little beside inflating, and a memory map would count against a batch job's memory.
    def __init__(self, file: IO[bytes]) -> None:
        status = os.fstat(file.fileno())
        super().__init__(status.st_size, (status.st_mtime_ns, status.st_ctime_ns))
        self._file = file

    @classmethod
    def at(cls, path: str) -> "LocalFile":
        return cls(Path(path).open("rb"))

    def read_ranges(self, spans: Sequence[Span]) -> list[Bytes]:
        found: list[Bytes] = []
        for start, length in spans:
            self._file.seek(start)
            found.append(self._file.read(length))
        return found

    def close(self) -> None:
        self._file.close()
        super().close()
