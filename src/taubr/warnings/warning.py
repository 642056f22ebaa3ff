"""A warning: a code, a text and its numbers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from taubr.warnings.blind_messages import HIDDEN, without_numbers


@dataclass(frozen=True)
class HiddenNumber:
    """What takes the place of a measured number in a blind analysis. It prints as #, or as #% for a percentage."""

    def __format__(self, specification: str) -> str:
        return f"{HIDDEN}%" if specification.endswith("%") else HIDDEN


@dataclass(frozen=True, eq=False)
class CodedWarning:
    """A reason to distrust an analysis, which does not stop it.

    The values are kept apart from the text, so that blinding hides the measured ones and no others:

    >>> warning = CodedWarning(
    ...     code="unphysical_ratio",
    ...     template="{mode} is {ratio:.2f}, more than {sigmas} sigma above 1.",
    ...     shown={"mode": "3pi", "sigmas": 2},
    ...     measured={"ratio": 1.2345},
    ... )
    >>> warning.text
    '3pi is 1.23, more than 2 sigma above 1.'
    >>> warning.blinded().text
    '3pi is #, more than 2 sigma above 1.'

    Two warnings are equal if they have the same code and text. So one that many files or periods give is listed once,
    whether it was just made or was read from the cache.

    Attributes:
        code: Its name in `taubr.warnings.codes`, by which a config accepts it.
        template: The text, with a `str.format` field for each value. It is never an f-string: a user's text goes in
            as a value, where its braces mean nothing.
        shown: The values that a blind analysis shows too: names, pieces of advice, and constants such as thresholds.
        measured: The numbers that a blind analysis hides: all that come from the events, the config or the solution.
        quoted: Finished messages, such as an error's, in which the measured numbers cannot be told from the rest.
        location: What stands in front of the text, such as "periods.run1: ".
    """

    code: str
    template: str
    shown: Mapping[str, str | float] = field(default_factory=dict)
    measured: Mapping[str, float | HiddenNumber] = field(default_factory=dict)
    quoted: Mapping[str, str] = field(default_factory=dict)
    location: str = ""

    @classmethod
    def from_text(cls, code: str, text: str) -> "CodedWarning":
        """Return a warning whose text is finished, as that of a stored one is."""
        return cls(code=code, template="{text}", quoted={"text": text})

    @cached_property
    def text(self) -> str:
        """The message, with its values filled in."""
        return self.location + self.template.format(**self.shown, **self.measured, **self.quoted)

    def located(self, where: str) -> "CodedWarning":
        """Return this warning with a place, such as "periods.run1", in front of its text."""
        return replace(self, location=f"{where}: {self.location}")

    def blinded(self) -> "CodedWarning":
        """Return this warning with # in place of each measured number, which it then no longer holds.

        A quoted message loses its numbers as the errors of a blind analysis do.
        """
        measured = dict.fromkeys(self.measured, HiddenNumber())
        quoted = {name: without_numbers(message) for name, message in self.quoted.items()}
        return replace(self, measured=measured, quoted=quoted)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, CodedWarning):
            return NotImplemented
        return self.code == other.code and self.text == other.text

    def __hash__(self) -> int:
        return hash((self.code, self.text))
