"""Writing outputs whole or not at all: into a scratch folder first, and then by renaming."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from taubr.errors import TaubrError

_SCRATCH_PREFIX = ".taubr-"


def require_writable(folder: Path) -> None:
    """Refuse an output folder that cannot be written to, so that this shows before the counting. Nothing is left.

    If the folder does not exist yet, the nearest of its parents that does is tried.
    """
    candidates = [folder, *folder.absolute().parents]
    nearest_existing = next(path for path in candidates if os.path.lexists(path))
    try:
        trial_folder = tempfile.TemporaryDirectory(prefix=_SCRATCH_PREFIX, dir=nearest_existing)
        trial_folder.cleanup()
    except OSError as error:
        raise _unwritable_error(folder, error) from None


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into `folder` if the context ends without an error.

    The scratch folder is inside `folder`, and so on the same file system, where a rename replaces a file in one step.

    Raises:
        TaubrError: In place of any OSError, also one from within the context.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=_SCRATCH_PREFIX, dir=folder) as scratch_name:
            scratch = Path(scratch_name)
            yield scratch
            _move_files(scratch, folder)
    except OSError as error:
        raise _unwritable_error(folder, error) from None


def write_new_file(path: Path, text: str) -> None:
    """Write a text file, but refuse to replace anything."""
    if os.path.lexists(path):
        raise TaubrError(f"{path} exists already. Choose another name with -o, or remove it.")
    with staged(path.parent) as scratch:
        (scratch / path.name).write_text(text, encoding="utf-8")


def _move_files(scratch: Path, folder: Path) -> None:
    """Move every file under `scratch` to the same place under `folder`. All places are checked before any is filled."""
    targets = {}
    for path in sorted(scratch.rglob("*")):
        if not path.is_file():
            continue
        target = folder / path.relative_to(scratch)
        target.parent.mkdir(exist_ok=True)
        if target.is_dir():
            raise TaubrError(f"cannot write {target}, which is a folder. Move it away, or choose another place.")
        targets[path] = target
    for path, target in targets.items():
        path.replace(target)


def _unwritable_error(folder: Path, error: OSError) -> TaubrError:
    """Return the error for users that says why the system would not write to a folder."""
    reason = str(error) if error.strerror is None else error.strerror
    return TaubrError(f"cannot write to the output folder {folder}: {reason}. Choose another with -o.")
