"""The result's warnings, as they are stored. `measure` gathers them once all other sections are done."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from taubr.redaction import redact_text
from taubr.results.blinding import Blinding
from taubr.results.inputs import Inputs
from taubr.results.section import Section
from taubr.warnings.codes import UNCODED
from taubr.warnings.listed import ListedWarnings


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WarningValues(ListedWarnings):
    """The warnings of a result."""


class WarningsSection(Section):
    """The warnings. A blind result keeps them, and each one masks its own numbers before it is listed."""

    name = "warnings"
    values_class = WarningValues

    def compute(self, _inputs: Inputs) -> WarningValues:
        """Return no warnings yet."""
        return WarningValues()

    def blind(self, values: WarningValues, _blinding: Blinding) -> WarningValues:
        """Return the warnings unchanged."""
        return values

    def decode(self, stored: Mapping[str, Any]) -> WarningValues:
        """Return the stored warnings with their codes."""
        # A file of format 1 may hold the secrets of URLs, and those of formats 1 and 2 have no codes.
        texts = tuple(redact_text(text) for text in stored["warnings"])
        return WarningValues(
            warnings=texts,
            warning_codes=tuple(stored.get("warning_codes", [UNCODED] * len(texts))),
            accepted_codes=tuple(stored.get("accepted_codes", ())),
        )
