"""A file's identity, which changes when it is rewritten."""

import hashlib
from dataclasses import dataclass, field

from taubr.reading.storage.base import Storage, Version, sampled_spans
from taubr.reading.storage.opening import open_storage, reading

_PIECE_BYTES = 2**23


@dataclass(frozen=True)
class FileIdentity:
    location: str = field(repr=False)  # Dask logs the arguments of a task that fails, and a URL may hold secrets
    size: int
    digest: str  # the same for every copy of the file
    version: Version | None
    is_root: bool
    has_uuid: bool  # without one, different files can have one `digest`
    may_hold_chain: bool = False
    whole_digest: str | None = None  # taken only where `digest` is not enough


def identity_of(location: str, storage: Storage) -> FileIdentity:
    """The digest is of the size, and of the start (with ROOT's UUID and dates), the middle and the end."""
    sampled = b"".join(storage.read_ranges(sampled_spans(storage.size)))
    digest = hashlib.sha256(str(storage.size).encode() + sampled).hexdigest()[:32]
    # ROOT's `?reproducible` writes a UUID of zeros. The header of a large file has wider pointers before it.
    uuid = sampled[59:75] if int.from_bytes(sampled[4:8], "big") >= 1_000_000 else sampled[47:63]
    is_root, may_hold_chain = sampled[:5] == b"root\0", b"\x06TChain" in sampled
    return FileIdentity(location, storage.size, digest, storage.version, is_root, any(uuid), may_hold_chain)


def identify(location: str) -> FileIdentity:
    with reading(location), open_storage(location) as storage:
        return identity_of(location, storage)


def whole_digest(storage: Storage) -> str:
    digest = hashlib.sha256()
    for start in range(0, storage.size, _PIECE_BYTES):
        digest.update(storage.read_range(start, _PIECE_BYTES))
    return digest.hexdigest()[:32]
