"""Taking the numbers out of the errors of a blind analysis."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from taubr.errors import TaubrError

_THRESHOLDS = ("0", "1", "10", "25")  # which messages quote
_NUMBER = re.compile(r"""('[^']*'(?!\w)|"[^"]*"|`[^`]*`|\b[^\W\d][\w.']*)|-?\d+(?:\.\d+)?(?:e[+-]?\d+)?""")


def without_numbers(message: str) -> str:
    """
    >>> without_numbers("the ratios of '3pi' in periods.run1 sum to 1.054 +- 1.1e-3, the MC's to 2.")
    "the ratios of '3pi' in periods.run1 sum to # +- #, the MC's to #."
    """
    return _NUMBER.sub(lambda found: found[0] if found[1] or found[0] in _THRESHOLDS else "#", message)


@contextmanager
def hiding_numbers(is_blind: bool) -> Iterator[None]:
    """In the messages of a blind analysis's errors."""
    try:
        yield
    except TaubrError as error:
        raise (TaubrError(without_numbers(str(error))) if is_blind else error) from None
