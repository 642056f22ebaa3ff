"""The package's own errors, and the pieces that their messages share."""

import difflib
import importlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from taubr.redaction import redacted


class TaubrError(Exception):
    """Bad input. The message names the cause and the mend."""

    def __init__(self, *message: object) -> None:
        super().__init__(*(redacted(part) if isinstance(part, str) else part for part in message))


class BadFileError(TaubrError):
    """A file that cannot be read, as opposed to one that the config misdescribes."""


class FitError(TaubrError):
    """A likelihood fit that gives no number."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause if "likelihood fit" in cause else f"the likelihood fit failed: {cause}")


@contextmanager
def located(where: str) -> Iterator[None]:
    """Put `where` in front of the message of an error raised inside, unless it already names that file."""
    try:
        yield
    except TaubrError as error:
        if isinstance(error, BadFileError) and where in str(error):
            raise
        raise type(error)(f"{where}: {error}") from None


def listed(names: Iterable[str], most: int = 12) -> str:
    every = list(names)
    shown = ", ".join(repr(name) for name in every[:most])
    return shown + (f" and {len(every) - most} more" if len(every) > most else "")


def closest(name: str, options: Iterable[str]) -> str | None:
    by_folded = {option.casefold(): option for option in options}
    close = difflib.get_close_matches(name.casefold()[:200], by_folded, n=1)
    return by_folded[close[0]] if close else None


def nearest(name: str, options: Collection[str]) -> str:
    """A sentence to end a message with: the likely intended name, or else the choices."""
    if close := closest(name, options):
        return f"Did you mean {close!r}?"
    return f"The choices are {listed(options, 20)}." if options else "There are none."


def import_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise TaubrError(
            f"{purpose} needs the extra taubr[{extra}] ({error}). "
            f"Install it from your taubr checkout with: pip install '.[{extra}]'"
        ) from None
