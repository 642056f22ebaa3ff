"""Writing outputs whole or not at all: into a scratch folder first, then by renaming."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from taubr.errors import TaubrError


def _unwritable(folder: Path, error: OSError) -> TaubrError:
    return TaubrError(f"cannot write to the output folder {folder}: {error.strerror or error}. Choose another with -o.")


def require_writable(folder: Path) -> None:
    """Find out before the counting, and create nothing."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    try:
        tempfile.TemporaryDirectory(prefix=".taubr-", dir=existing).cleanup()
    except OSError as error:
        raise _unwritable(folder, error) from None


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` if all goes well."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".taubr-", dir=folder) as name:
            scratch = Path(name)
            yield scratch
            moves = {path: folder / path.relative_to(scratch) for path in sorted(scratch.rglob("*")) if path.is_file()}
            for target in moves.values():
                target.parent.mkdir(exist_ok=True)
                if target.is_dir():
                    raise TaubrError(
                        f"cannot write {target}, which is a folder. Move it away, or choose another place."
                    )
            for path, target in moves.items():
                path.replace(target)
    except OSError as error:
        raise _unwritable(folder, error) from None


def write_new(path: Path, text: str) -> None:
    if os.path.lexists(path):
        raise TaubrError(f"{path} exists already. Choose another name with -o, or remove it.")
    with staged(path.parent) as scratch:
        (scratch / path.name).write_text(text, encoding="utf-8")
