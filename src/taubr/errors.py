"""The package's errors, and the phrases that their messages share."""

import difflib
import importlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from taubr.redaction import redact_text

# Only this much of a name is compared with the options, as the time of a comparison grows with the length.
_COMPARED_CHARACTERS = 200


class TaubrError(Exception):
    """The input cannot be used. The message names the cause and the remedy.

    Passwords and tokens are taken out of any URL in the message, so that it can be shown or logged.
    """

    def __init__(self, *message: object) -> None:
        arguments = [redact_text(argument) if isinstance(argument, str) else argument for argument in message]
        super().__init__(*arguments)


class BadFileError(TaubrError):
    """A file cannot be read, as opposed to being misdescribed by the config. `--skip-bad-files` skips such a file."""


class FitError(TaubrError):
    """A likelihood fit gives no number."""

    def __init__(self, cause: str) -> None:
        # An error is made again from its own message when it is located or unpickled, and must not repeat the prefix.
        if "likelihood fit" in cause:
            super().__init__(cause)
        else:
            super().__init__(f"the likelihood fit failed: {cause}")


@contextmanager
def prefix_errors(where: str) -> Iterator[None]:
    """Put `where`, such as a config key or a file, in front of the message of any TaubrError raised inside.

    The error keeps its class. A BadFileError that already names `where` is left as it is.
    """
    try:
        yield
    except TaubrError as error:
        if isinstance(error, BadFileError) and where in str(error):
            raise
        raise type(error)(f"{where}: {error}") from None


def quote_names(names: Iterable[str], max_names: int = 12) -> str:
    """Return the names in quotes, for a message. Those beyond `max_names` are only counted.

    >>> quote_names(["e", "mu", "pi", "rho"], 2)
    "'e', 'mu' and 2 more"
    """
    all_names = list(names)
    text = ", ".join(repr(name) for name in all_names[:max_names])
    if len(all_names) > max_names:
        text += f" and {len(all_names) - max_names} more"
    return text


def closest_name(name: str, options: Iterable[str]) -> str | None:
    """Return the option that is spelt most like `name`, ignoring case, or None if none is much like it."""
    options_by_folded = {option.casefold(): option for option in options}
    folded_name = name.casefold()[:_COMPARED_CHARACTERS]
    matches = difflib.get_close_matches(folded_name, options_by_folded, n=1)
    if not matches:
        return None
    return options_by_folded[matches[0]]


def suggest_name(name: str, options: Collection[str]) -> str:
    """Return the sentence that ends a message about an unknown name: what was likely meant, or else the choices.

    >>> suggest_name("tau_pt", ["Tau_pt", "nJet"])
    "Did you mean 'Tau_pt'?"
    >>> suggest_name("weight", ["Tau_pt", "nJet"])
    "The choices are 'Tau_pt', 'nJet'."
    """
    likely_name = closest_name(name, options)
    if likely_name:
        return f"Did you mean {likely_name!r}?"
    if options:
        return f"The choices are {quote_names(options, max_names=20)}."
    return "There are none."


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import and return a module of an optional dependency.

    Args:
        module: What to import, such as "XRootD.client".
        extra: The extra of taubr that installs it, such as "xrootd".
        purpose: What needs it, as the subject of the message, such as "reading a.root".

    Raises:
        TaubrError: If the import fails. The message says how to install the extra.
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise TaubrError(
            f"{purpose} needs the extra taubr[{extra}] ({error}). "
            f"Install it from your taubr checkout with: pip install '.[{extra}]'"
        ) from None
