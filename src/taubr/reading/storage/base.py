"""The interface by which ranges of bytes are read from a file, wherever it is, and that interface for a disk.

A *location* is a path or a URL. A *span* is a range of bytes, given as (start, length).
"""

import io
import os
import re
from collections.abc import Sequence
from typing import IO

Version = tuple[int | str, ...]  # what a disk or a server says of a file's state, such as its time of modification
Span = tuple[int, int]  # where a range of bytes starts, and its length
Bytes = bytes | memoryview

# The length of each of the three spans that identify a file. It enters the digests in counts files, so it must stay.
_SAMPLED_BYTES = 16_384


def url_scheme(location: str) -> str | None:
    """Return a URL's scheme in lower case, such as "https", or None for a path."""
    match = re.match(r"([a-zA-Z][\w+.-]+)://", location)
    if not match:
        return None
    return match[1].lower()


def sampled_spans(size: int) -> list[Span]:
    """Return the spans at the start, the middle and the end of a file of `size` bytes.

    They identify the file, and the outer two usually hold its list of objects. In a small file they overlap.

    >>> sampled_spans(100_000)
    [(0, 16384), (41808, 16384), (83616, 16384)]
    """
    length = min(_SAMPLED_BYTES, size)
    if length == 0:
        return []
    last_start = size - length
    return [(0, length), (last_start // 2, length), (last_start, length)]


class Storage(io.RawIOBase):
    """A read-only file object, as uproot takes it, that can also read many spans at once.

    A subclass supplies `read_ranges`.

    Attributes:
        size: The file's length in bytes.
        version: A value that changes whenever the file does, or None if nothing is known that would.
    """

    def __init__(self, size: int, version: Version | None = None) -> None:
        self.size = size
        self.version = version
        self._position = 0

    def read_ranges(self, spans: Sequence[Span]) -> list[Bytes]:
        """Return the bytes of each span, in the order given."""
        raise NotImplementedError

    def prefetch(self, span: Span) -> None:
        """Take a hint that some of these bytes will be read soon. Only a remote file acts on it."""

    def read_range(self, start: int, length: int) -> bytes:
        """Return the bytes of one span, or as many of them as lie before the file's end."""
        length = min(length, self.size - start)
        if length <= 0:
            return b""
        (data,) = self.read_ranges([(start, length)])
        return bytes(data)

    def read(self, length: int = -1) -> bytes:
        """Return the next `length` bytes, or by default all that are left."""
        if length < 0:
            length = self.size
        data = self.read_range(self._position, length)
        self._position += len(data)
        return data

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move to `offset` from the start, the present position or the end, and return the new position."""
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}
        self._position = origins[whence] + int(offset)
        return self._position

    def seekable(self) -> bool:
        """Return True, as any position can be read."""
        return True

    def readable(self) -> bool:
        """Return True, as the file is open for reading."""
        return True


class LocalFile(Storage):
    """An open file on a disk. Its version is the times of its last modification and of its last change of status.

    It uses plain reads. They cost little beside inflating, and a memory map would count against a batch job's memory.
    """

    def __init__(self, file: IO[bytes]) -> None:
        status = os.fstat(file.fileno())
        super().__init__(size=status.st_size, version=(status.st_mtime_ns, status.st_ctime_ns))
        self._file = file

    def read_ranges(self, spans: Sequence[Span]) -> list[Bytes]:
        """Return the bytes of each span, reading one after another."""
        contents: list[Bytes] = []
        for start, length in spans:
            self._file.seek(start)
            contents.append(self._file.read(length))
        return contents

    def close(self) -> None:
        """Close the underlying file too."""
        self._file.close()
        super().close()
