"""Opening a path or URL, and turning whatever then goes wrong into one message."""

from collections.abc import Iterator
from contextlib import contextmanager

from taubr.errors import BadFileError, TaubrError
from taubr.reading.storage.base import LocalFile, Storage, scheme_of
from taubr.reading.storage.remote import WHOLE_BYTES, BusyServerError
from taubr.reading.storage.xrootd import XRootDFile
from taubr.redaction import shown, without_secrets_of

_FIRST_BYTES = 2**16


def open_storage(location: str, size: int | None = None) -> Storage:
    """With the `size` that it is known to have, a small remote file is fetched whole."""
    scheme, first_bytes = scheme_of(location), size if size and size <= WHOLE_BYTES else _FIRST_BYTES
    if scheme in ("http", "https"):
        from taubr.reading.storage.web import WebFile

        return WebFile(location, first_bytes)
    return XRootDFile(location, first_bytes) if scheme else LocalFile.at(location)


@contextmanager
def reading(location: str, branch: str | None = None) -> Iterator[None]:
    try:
        yield
    except (TaubrError, MemoryError):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error).strip().split("\n")[0] or type(error).__name__
        cause = without_secrets_of(location, cause).rstrip(".")
        if isinstance(error, BusyServerError):
            raise TaubrError(
                f"{shown(location)} cannot be read now: {cause}. A busy server is no reason to skip a file. Run again "
                "later, with fewer workers (-j), or with a longer TAUBR_TIMEOUT."
            ) from None
        mend = "Check the path or URL." if isinstance(error, OSError) else "It may be damaged: copy or write it again."
        if isinstance(error, FileNotFoundError) and ".root:" in location:
            mend = "Name the tree with the key `tree`, not after a colon."
        elif "compression algorithm" in cause:
            cause = cause.split(" (")[0]
            mend = "Rewrite it with ROOT, as in: hadd -f505 new.root old.root"
        elif branch and not isinstance(error, OSError):
            mend = f"Either it is damaged, or uproot cannot read the type of {branch!r}. Write an object split."
        raise BadFileError(f"{shown(location)} cannot be read: {cause}. {mend}") from None
