"""Opening a path or URL, and turning whatever then goes wrong into one message."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from taubr.errors import BadFileError, TaubrError
from taubr.reading.storage.base import LocalFile, Storage, url_scheme
from taubr.reading.storage.remote import BusyServerError
from taubr.reading.storage.xrootd import XRootDFile
from taubr.redaction import redact_library_message, redact_location

# Both are judgements, which trade bytes that may go unused against round trips to the server.
WHOLE_FILE_BYTES = 2**21  # a remote file that is known to be at most this size comes in one request
FIRST_REQUEST_BYTES = 2**16  # of any other remote file, the first request asks for this much


def open_storage(location: str, size: int | None = None) -> Storage:
    """Open a file on a disk, a web server or an XRootD server.

    Args:
        location: A path, or a URL. Any scheme but http and https is taken for XRootD's.
        size: The size in bytes that the file is known to have, if any. A small remote file is then fetched whole.
    """
    scheme = url_scheme(location)
    if scheme is None:
        return LocalFile(Path(location).open("rb"))

    first_bytes = FIRST_REQUEST_BYTES
    if size and size <= WHOLE_FILE_BYTES:
        first_bytes = size

    if scheme in ("http", "https"):
        from taubr.reading.storage.web import WebFile  # here, so that a run on local files need not import requests

        return WebFile(location, first_bytes)
    return XRootDFile(location, first_bytes)


@contextmanager
def explain_read_errors(location: str, branch: str | None = None) -> Iterator[None]:
    """Turn any failure inside into an error that names the file, the cause and the remedy, and holds no secret.

    A damaged file can make uproot raise nearly anything, so every exception is caught. Only a TaubrError, which has its
    message already, and a MemoryError, which is not the file's fault, pass unchanged.

    Args:
        location: The path or URL of the file that is read inside.
        branch: The branch that is read inside, if its type might be the cause.

    Raises:
        TaubrError: If the server is busy. That is no BadFileError, so that the file is not skipped.
        BadFileError: For any other failure.
    """
    try:
        yield
    except (TaubrError, MemoryError):
        raise
    except Exception as error:
        raise _explain_failure(error, location, branch) from None


def _explain_failure(error: Exception, location: str, branch: str | None) -> TaubrError:
    """Return the error that the user sees in place of a library's or the system's."""
    cause = redact_library_message(_short_cause(error), location).rstrip(".")
    if isinstance(error, BusyServerError):
        return TaubrError(
            f"{redact_location(location)} cannot be read now: {cause}. A busy server is no reason to skip a file. Run "
            "again later, with fewer workers (-j), or with a longer TAUBR_TIMEOUT."
        )

    if isinstance(error, FileNotFoundError) and ".root:" in location:  # uproot's way to name a tree
        remedy = "Name the tree with the key `tree`, not after a colon."
    elif "compression algorithm" in cause:
        cause = cause.split(" (")[0]
        remedy = "Rewrite it with ROOT, as in: hadd -f505 new.root old.root"
    elif isinstance(error, OSError):
        remedy = "Check the path or URL."
    elif branch:
        remedy = f"Either it is damaged, or uproot cannot read the type of {branch!r}. Write an object split."
    else:
        remedy = "It may be damaged: copy or write it again."
    return BadFileError(f"{redact_location(location)} cannot be read: {cause}. {remedy}")


def _short_cause(error: Exception) -> str:
    """Return the system's words for an error, or else the first line of its message, or else its class's name."""
    system_message = getattr(error, "strerror", None)
    if system_message:
        return str(system_message)
    first_line = str(error).strip().split("\n")[0]
    if first_line:
        return first_line
    return type(error).__name__
