"""The keys of a table of correction factors."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from taubr.config.fields import Expression, Name, Section, Text, to_keyword
from taubr.config.values import Defines, one_or_more

_ErrorColumns = Annotated[list[Name], Field(min_length=1, max_length=2), one_or_more(str)]


class Correction(Section):
    """A table of factors, usable by its name in any weight or scale factor. See [corrections](corrections.md)."""

    table: Name
    """A CSV file, a ROOT file or correctionlib JSON. The path is relative to the config file."""
    histogram: Name | None = None
    """In a ROOT file: the TH1, TH2 or TH3 that holds the factors."""
    name: Name | None = None
    """In correctionlib JSON: which of the file's corrections to use."""
    axes: Annotated[Defines, Field(min_length=1)]
    """Each axis with the expression to look up. In CSV, the axis `p` is the columns `p_min` and `p_max`, or `p`."""
    rows: dict[Name, Text] = {}
    """Keep only the rows that have these values. For correctionlib, the inputs that are held fixed."""
    value: Name | None = None
    """The column of the factors. For correctionlib, the key of the nominal ones."""
    uncorrelated: _ErrorColumns | None = None
    """The column of the errors that are independent from bin to bin. Two columns, [up, down], are averaged."""
    correlated: _ErrorColumns | None = None
    """The column, or [up, down], of the errors that move all bins together."""
    where: Expression | None = None
    """The candidates to correct. Elsewhere the factor is 1."""
    outside: Annotated[Literal["error", "nearest", "one"], BeforeValidator(to_keyword)] = "error"
    """For a candidate that is in no bin: stop with an error, take the nearest bin, or take the factor 1."""
    group: Name | None = None
    """Corrections and systematics with the same group share one line in the error budget's tables."""
