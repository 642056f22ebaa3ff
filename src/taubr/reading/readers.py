"""The choice between the two readers of trees, and the only door to the fast one.

The environment variable TAUBR_READER chooses the reader:

- `fast`, the default, decodes most branches itself and relies on uproot's internals. See `taubr.reading.fast`.
- `uproot` uses uproot's public interface alone. It gives the same numbers, and refuses what uproot would misread.

Any release of uproot may change its internals. So the fast reader is tried on a small file with known contents before
its first use in a process. If it fails there, or cannot even be imported, the `uproot` reader takes its place.
"""

import os
from functools import cache
from typing import Any, NamedTuple, Protocol

from taubr.errors import TaubrError
from taubr.reading.storage.base import Storage
from taubr.reading.trees.blocks import BlockReader
from taubr.reading.trees.headers import SavedChain, TreeHeader

_VARIABLE = "TAUBR_READER"
_FAST = "fast"
_UPROOT = "uproot"


class FastReader(Protocol):
    """All that the rest of the package may ask of `taubr.reading.fast`. Keys, branches and files are uproot's."""

    def read_tree_header(self, key: Any, storage: Storage) -> TreeHeader:
        """Return the header of a TTree, without building its branches."""

    def read_chain(self, key: Any, storage: Storage) -> SavedChain:
        """Return the contents of a saved TChain."""

    def open_branch(self, name: str, branch: Any, members: tuple[str, ...], storage: Storage) -> BlockReader:
        """Return a reader of a TTree's branch, or of one leaf or member in it."""

    def open_field(self, ntuple: Any, field_id: int, storage: Storage) -> BlockReader | None:
        """Return a reader of an RNTuple's field, or None if the field is left to uproot."""

    def recover_keys(self, uproot_file: Any, storage: Storage) -> dict[str, Any]:
        """Return the keys of a file that has no valid list of them, by path."""


class _Trial(NamedTuple):
    """The outcome of trying the fast reader: the reader if it works, or else what went wrong."""

    reader: FastReader | None
    failure: str


def requested_reader() -> str:
    """Return the value of TAUBR_READER without checking it, or "fast" if it is unset or empty."""
    return os.environ.get(_VARIABLE) or _FAST


def require_known_reader(requested: str) -> None:
    """Raise a TaubrError unless `requested` is the name of a reader."""
    if requested not in (_FAST, _UPROOT):
        raise TaubrError(f"{_VARIABLE} is {requested!r}. Set it to {_FAST!r}, which is the default, or to {_UPROOT!r}.")


def load_fast_reader(requested: str) -> FastReader | None:
    """Return the fast reader if it is the one requested and works with the installed uproot, or else None."""
    require_known_reader(requested)
    if requested == _UPROOT:
        return None
    return _try_fast_reader().reader


def reader_in_use() -> str:
    """Return "fast" or "uproot": the reader that this process uses, after any fallback.

    Raises:
        TaubrError: TAUBR_READER names no reader.
    """
    if load_fast_reader(requested_reader()) is None:
        return _UPROOT
    return _FAST


def fast_reader_needed(problem: str, remedy: str) -> TaubrError:
    """Return the error for an input that only the fast reader can read.

    It is not a BadFileError: the file is sound, so `--skip-bad-files` must not drop it.

    Args:
        problem: What is special about the input, as a clause without a full stop.
        remedy: A sentence that says how to change the input so that both readers take it.
    """
    failure = _try_fast_reader().failure
    if failure:
        why_not = f"That reader does not work with the installed packages ({failure}), so update taubr or use others."
    else:
        why_not = f"Unset {_VARIABLE} to use it."
    return TaubrError(f"{problem}, so only taubr's fast reader can read it. {why_not} Or else: {remedy}")


@cache
def _try_fast_reader() -> _Trial:
    """Import the fast reader and run its self-check, once in each process."""
    try:
        from taubr.reading import fast

        fast.check_against_known_file()
    except MemoryError:
        raise
    except Exception as error:  # a changed uproot can fail in any way
        first_line = str(error).strip().partition("\n")[0]
        return _Trial(reader=None, failure=f"{type(error).__name__}: {first_line}")
    return _Trial(reader=fast, failure="")
