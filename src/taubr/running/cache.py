"""Partial counts on disk, so that a rerun does only what is missing."""

import hashlib
import json
import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from taubr.counts.counts import Counts
from taubr.counts.record import from_record, to_record

_CHECKSUM_BYTES = 32


def default_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111  (there may be no home)
    return Path(os.environ.get("TAUBR_CACHE_DIR") or Path(base) / "taubr").absolute()


def _code_digest() -> str:
    """Counts made by other code are not trusted, even under the same version number."""
    package = Path(__file__).parent.parent
    parts = ("expressions", "stats", "reading", "counts", "diagnostics", "counting", "running")
    files = sorted(file for part in parts for file in (package / part).glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


CODE_DIGEST = _code_digest()  # at import, so that it is of the code that runs even if the files change later


def entry_path(folder: Path, description: Any) -> Path:
    name = hashlib.sha256(repr((CODE_DIGEST, description)).encode()).hexdigest()
    return folder / name[:2] / f"{name[2:]}.counts"


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def load(path: Path) -> tuple[Counts, int] | None:
    """The counts and the number of entries behind them; None if the entry is absent or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    content = stored[_CHECKSUM_BYTES:]
    if stored[:_CHECKSUM_BYTES] != _checksum(path, content):
        return None
    header, _, numbers = content.partition(b"\n")
    description, entries = json.loads(header)
    return from_record(description, np.frombuffer(numbers, "<f8")), entries


def store(path: Path, counts: Counts, entries: int) -> None:
    description, numbers = to_record(counts)
    content = json.dumps([description, entries]).encode() + b"\n" + numbers.astype("<f8").tobytes()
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
