"""The warnings of a result, a scan or a closure test, as users see them."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

from taubr.warnings.warning import CodedWarning


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ListedWarnings:
    """Every warning, whether or not the config accepts it.

    Attributes:
        warnings: The text of each warning. They are not raised.
        warning_codes: The code of each, in the same order.
        accepted_codes: Those of the codes that the config's `accept` lists.
    """

    warnings: tuple[str, ...] = ()
    warning_codes: tuple[str, ...] = ()
    accepted_codes: tuple[str, ...] = ()


def warning_fields(warnings: Iterable[CodedWarning], accept: Collection[str]) -> dict[str, Any]:
    """Return the fields of a `ListedWarnings`, in which a warning that is repeated is listed once."""
    distinct = dict.fromkeys((warning.text, warning.code) for warning in warnings)
    codes = tuple(code for _, code in distinct)
    return {
        "warnings": tuple(text for text, _ in distinct),
        "warning_codes": codes,
        "accepted_codes": tuple(code for code in dict.fromkeys(codes) if code in accept),
    }


def coded_warnings(listed: ListedWarnings) -> list[CodedWarning]:
    """Return the listed warnings as objects again, so that they can join another list."""
    return [
        CodedWarning.from_text(code, text) for code, text in zip(listed.warning_codes, listed.warnings, strict=True)
    ]


def labelled_warnings(listed: ListedWarnings) -> list[tuple[str, str]]:
    """Return each warning as every output shows it: a heading, and its text with its code.

    >>> listed = ListedWarnings(warnings=("too few events.",), warning_codes=("few_data_events",))
    >>> labelled_warnings(listed)
    [('Warning', 'too few events. [few_data_events]')]
    """
    labelled = []
    for warning in coded_warnings(listed):
        heading = "Accepted warning" if warning.code in listed.accepted_codes else "Warning"
        labelled.append((heading, f"{warning.text} [{warning.code}]"))
    return labelled


def fails_strict(listed: ListedWarnings) -> bool:
    """Return whether there is a warning that the config does not accept."""
    return any(code not in listed.accepted_codes for code in listed.warning_codes)
