"""A file's identity, which tells it from other files and changes when it is rewritten."""

import hashlib
from dataclasses import dataclass, field

from taubr.reading.storage.base import Storage, Version, sampled_spans
from taubr.reading.storage.opening import explain_read_errors, open_storage

ROOT_SIGNATURE = b"root\0"  # the first bytes of every ROOT file

_DIGEST_CHARACTERS = 32  # of a SHA-256 in hexadecimal. Counts files hold these digests, so this must stay.
_HASHED_AT_ONCE_BYTES = 2**23  # bounds the memory for hashing a whole file
_LARGE_FILE_VERSION = 1_000_000  # ROOT adds this to the version in the header of a file with 64-bit pointers
_CHAIN_CLASS_NAME = b"\x06TChain"  # as ROOT stores a class's name: its length, then its letters


@dataclass(frozen=True)
class FileIdentity:
    """What is known of a file from its size and a few of its bytes.

    Attributes:
        location: The path or URL. It is left out of the repr, because Dask logs the arguments of a task that fails,
            and a URL may hold secrets.
        size: The length in bytes.
        digest: A hash of the size, the start (with ROOT's UUID and dates), the middle and the end. It is the same for
            every copy of the file.
        version: What the disk or server says of the file's state, or None if it says nothing that can be trusted.
        is_root: Whether it starts as a ROOT file does.
        has_uuid: Whether its header has a UUID. Without one, different files can have the same `digest`.
        may_hold_chain: Whether the sampled bytes name the class TChain.
        whole_digest: A hash of every byte. It is taken only where `digest` is not enough.
    """

    location: str = field(repr=False)
    size: int
    digest: str
    version: Version | None
    is_root: bool
    has_uuid: bool
    may_hold_chain: bool = False
    whole_digest: str | None = None


def identify(location: str) -> FileIdentity:
    """Open the file at a path or URL, and return its identity."""
    with explain_read_errors(location), open_storage(location) as storage:
        return identify_open_file(location, storage)


def identify_open_file(location: str, storage: Storage) -> FileIdentity:
    """Return the identity of a file that is open as `storage`."""
    spans = sampled_spans(storage.size)
    sampled_bytes = b"".join(storage.read_ranges(spans))
    digest = hashlib.sha256(str(storage.size).encode() + sampled_bytes)
    return FileIdentity(
        location=location,
        size=storage.size,
        digest=digest.hexdigest()[:_DIGEST_CHARACTERS],
        version=storage.version,
        is_root=sampled_bytes.startswith(ROOT_SIGNATURE),
        has_uuid=_has_uuid(sampled_bytes),
        may_hold_chain=_CHAIN_CLASS_NAME in sampled_bytes,
    )


def _has_uuid(header: bytes) -> bool:
    """Return whether a ROOT file's first bytes hold a UUID other than the zeros that `?reproducible` writes."""
    root_version = int.from_bytes(header[4:8], "big")
    # In a large file, three pointers before the UUID are 4 bytes wider each.
    uuid_start = 59 if root_version >= _LARGE_FILE_VERSION else 47
    uuid = header[uuid_start : uuid_start + 16]
    return any(uuid)


def whole_digest(storage: Storage) -> str:
    """Return a hash of every byte of an open file."""
    digest = hashlib.sha256()
    for start in range(0, storage.size, _HASHED_AT_ONCE_BYTES):
        digest.update(storage.read_range(start, _HASHED_AT_ONCE_BYTES))
    return digest.hexdigest()[:_DIGEST_CHARACTERS]
