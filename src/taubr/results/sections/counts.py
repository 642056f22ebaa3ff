"""The counts that a result was solved from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from taubr.counts.counts import Counts
from taubr.results.inputs import Inputs
from taubr.results.section import Section


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CountsValues:
    """The counts, with which the analysis can be solved again.

    Attributes:
        counts: The `Counts`. None if blind, and when loaded from results.json, which does not hold them.
    """

    counts: Counts | None = None


class CountsSection(Section):
    """The counts, which a blind result hides. They are not JSON: results.root holds them as a counts file does."""

    name = "counts"
    values_class = CountsValues

    def compute(self, inputs: Inputs) -> CountsValues:
        """Return the counts as they were given."""
        return CountsValues(counts=inputs.counts)

    def encode(self, _result: CountsValues) -> dict[str, Any]:
        """Return no keys."""
        return {}

    def decode(self, _stored: Mapping[str, Any]) -> CountsValues:
        """Return no counts. The reader of results.root adds them."""
        return CountsValues()
