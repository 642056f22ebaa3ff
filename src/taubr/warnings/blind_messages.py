"""Taking the numbers out of the errors of a blind analysis.

An error is plain text, so its numbers have to be searched for. A warning knows its own: see `CodedWarning.blinded`.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from taubr.errors import TaubrError

HIDDEN = "#"  # what is printed in place of a number

_QUOTED_THRESHOLDS = ("0", "1", "10", "25")  # constants that messages quote, and that they need to make sense
_NAME_OR_NUMBER = re.compile(
    r"""
    (?P<name>
        '[^']*'(?!\w) | "[^"]*" | `[^`]*`   # anything in quotes, such as '3pi'
        | \b[^\W\d][\w.']*                  # a word or a key, such as MC's or periods.run1
    )
    | -?\d+ (?:\.\d+)? (?:e[+-]?\d+)?
    """,
    re.VERBOSE,
)


def without_numbers(message: str) -> str:
    """Return the message with # for each number that is not in quotes, part of a word, or 0, 1, 10 or 25.

    >>> without_numbers("the ratios of '3pi' in periods.run1 sum to 1.054 +- 1.1e-3, the MC's to 2.")
    "the ratios of '3pi' in periods.run1 sum to # +- #, the MC's to #."
    """

    def replacement(match: re.Match[str]) -> str:
        if match["name"] or match[0] in _QUOTED_THRESHOLDS:
            return match[0]
        return HIDDEN

    return _NAME_OR_NUMBER.sub(replacement, message)


@contextmanager
def hiding_numbers(is_blind: bool) -> Iterator[None]:
    """Take the numbers out of any `TaubrError` that is raised inside, if the analysis is blind."""
    try:
        yield
    except TaubrError as error:
        if is_blind:
            # Without `from None`, a traceback would show the original message too.
            raise TaubrError(without_numbers(str(error))) from None
        raise error from None
