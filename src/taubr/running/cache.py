"""Partial counts on disk, so that a rerun does only what is missing."""

import hashlib
import json
import os
import uuid
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from taubr.counts.counts import Counts
from taubr.counts.record import from_record, to_record
from taubr.errors import BadFileError
from taubr.reading.storage.identity import FileIdentity, identify
from taubr.reading.trees.inputs import Input
from taubr.redaction import shown

_CHECKSUM_BYTES = 32


def default_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111  (there may be no home)
    return Path(os.environ.get("TAUBR_CACHE_DIR") or Path(base) / "taubr").absolute()


def _code_digest() -> str:
    """Counts made by other code are not trusted, even under the same version number."""
    package = Path(__file__).parent.parent
    files = sorted(package.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


# Taken at import: a process that outlives an upgrade still runs the code that it loaded.
CODE_DIGEST = _code_digest()


def entry_path(folder: Path, description: Any) -> Path:
    name = hashlib.sha256(repr((CODE_DIGEST, description)).encode()).hexdigest()
    return folder / name[:2] / f"{name[2:]}.counts"


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def recorded(friends: Sequence[FileIdentity]) -> tuple[tuple[str, str], ...]:
    return tuple((shown(file.location), file.digest) for file in friends)


def _state(file: FileIdentity) -> str:
    return repr((file.digest, file.version))


def load(path: Path) -> tuple[Counts, int, str | None, tuple[tuple[str, str], ...]] | None:
    """What `store` was given; None if the entry is absent or damaged, or a saved friend has changed."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    content = stored[_CHECKSUM_BYTES:]
    if stored[:_CHECKSUM_BYTES] != _checksum(path, content):
        return None
    header, _, numbers = content.partition(b"\n")
    description, entries, whole_digest, friends, saved = json.loads(header)
    with suppress(BadFileError):
        if all(_state(identify(location)) == state for location, state in saved.items()):
            counts = from_record(description, np.frombuffer(numbers, "<f8"))
            return counts, entries, whole_digest, tuple(map(tuple, friends))
    return None


def store(
    path: Path, found: Input, counts: Counts, entries: int, whole_digest: str | None, friends: Sequence[FileIdentity]
) -> None:
    """The given friends are in the entry's name. Saved ones are known only once the tree is open, so they go inside."""
    saved = {file.location: _state(file) for file in friends if file not in found.files}
    if any(shown(location) != location for location in saved):  # a URL's secrets are written nowhere
        return
    description, numbers = to_record(counts)
    header = json.dumps([description, entries, whole_digest, recorded(friends), saved])
    content = header.encode() + b"\n" + numbers.astype("<f8").tobytes()
    draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(_checksum(path, content) + content)
        draft.replace(path)
    except OSError:  # a full or read-only cache must not cost the run
        with suppress(OSError):
            draft.unlink()


def holds(path: Path | None) -> bool:
    return path is not None and os.path.exists(path)  # noqa: PTH110  (Path.exists raises in a forbidden folder)
