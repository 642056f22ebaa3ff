"""The keys of a table of correction factors."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from taubr.config.fields import Expression, Name, Section, Text, keyword
from taubr.config.values import Defines, one_or_more

_Errors = Annotated[list[Name], Field(min_length=1, max_length=2), one_or_more(str)]


class Correction(Section):
    """A table of factors, usable by its name in any weight or scale factor. See [corrections](corrections.md)."""

    table: Name
    """A CSV file, a ROOT file or correctionlib JSON. The path is relative to the config file."""
    histogram: Name | None = None
    """In a ROOT file: the TH1, TH2 or TH3 of the factors."""
    name: Name | None = None
    """In correctionlib JSON: the correction."""
    axes: Annotated[Defines, Field(min_length=1)]
    """For each axis of the table, the expression to look up. `p` means the columns `p_min` and `p_max`, or `p`."""
    rows: dict[Name, Text] = {}
    """Keep only the rows that have these values. For correctionlib, the inputs that are held fixed."""
    value: Name | None = None
    """The column of the factors. For correctionlib, the key of the nominal ones."""
    uncorrelated: _Errors | None = None
    """The column of the errors that are independent from bin to bin; or [up, down], which are averaged."""
    correlated: _Errors | None = None
    """The same for the errors that move all bins together."""
    where: Expression | None = None
    """The candidates to correct. Elsewhere the factor is 1."""
    outside: Annotated[Literal["error", "nearest", "one"], BeforeValidator(keyword)] = "error"
    """What a candidate that is in no bin gets."""
    group: Name | None = None
    """Sources with the same group are joined in the error budget's tables."""

    @property
    def expressions(self) -> list[str]:
        return [*self.axes.values(), *filter(None, [self.where])]
