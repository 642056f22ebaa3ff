"""What a tally was made from, as far as its recipe's digest does not say.

A digest must be the same for all counts that may be added, and must stay as it was released. So whatever may differ
between jobs, or matters only under some configs, is recorded here.
"""

from dataclasses import dataclass
from typing import TypeVar

Value = TypeVar("Value")

# Stands for the digest of the rules for the other tau, in a sum of tallies that had different ones.
_MIXED_RULES = "mixed"


@dataclass(frozen=True)
class TallyOrigin:
    """How one tally was counted. None means that it is not known, as in counts files of formats 1 and 2.

    Attributes:
        has_own_files: Whether it is of a variation that has its own files. If not, it must hold the same events as its
            sample's nominal tally.
        with_pairs: Whether the config had `pairs`.
        pair_rules: The digest of the rules that told the other tau's mode.
        patterns: The `files` of the sample and of its friends, as the config had them but without secrets. Only the
            first tally of each set of files has them.
    """

    has_own_files: bool | None = None
    with_pairs: bool | None = None
    pair_rules: str | None = None
    patterns: tuple[str, ...] = ()

    def differs_in_own_files(self, has_own_files: bool | None) -> bool:
        """Return whether the tally is known to have its own files where another is known not to, or the reverse."""
        return {self.has_own_files, has_own_files} == {True, False}

    def __add__(self, other: "TallyOrigin") -> "TallyOrigin":
        """Return the origin of the sum of two tallies, which must not differ in `has_own_files`."""
        return TallyOrigin(
            has_own_files=_common(self.has_own_files, other.has_own_files, if_different=None),
            with_pairs=_common(self.with_pairs, other.with_pairs, if_different=False),
            pair_rules=_common(self.pair_rules, other.pair_rules, if_different=_MIXED_RULES),
            patterns=tuple(dict.fromkeys(self.patterns + other.patterns)),
        )


UNKNOWN_ORIGIN = TallyOrigin()


def _common(first: Value | None, second: Value | None, if_different: Value | None) -> Value | None:
    """Return the value that both have, or the only one that is known."""
    if first is None:
        return second
    if second is None or first == second:
        return first
    return if_different
