"""The keys for looking at an analysis: the preselection's steps, plots and cross-checks."""

import math
from typing import Annotated, Any

from pydantic import AfterValidator, Field, PlainValidator, TypeAdapter

from taubr.config.fields import Expression, Name, Section
from taubr.config.selections import Edges
from taubr.config.values import Defines, one_or_more

PRESELECTION = "preselection"  # among a plot's selections


class Steps(str):
    """A preselection's whole expression, which knows its named steps."""

    named: dict[str, str]


def _preselection(value: Any) -> str | None:
    if not isinstance(value, dict):
        return _PLAIN.validate_python(value)
    named = {name: text for name, text in _NAMED.validate_python(value).items() if text is not None}
    if "all" in named:
        raise ValueError("'all' is the cutflow's first line. Give the step another name.")
    whole = Steps(" and ".join(f"({text})" for text in named.values()))
    whole.named = named
    return whole or None


_PLAIN: TypeAdapter[str] = TypeAdapter(Expression, config={"defer_build": True})
_NAMED: TypeAdapter[dict[str, str | None]] = TypeAdapter(dict[Name, Expression | None], config={"defer_build": True})
Preselection = Annotated[str | None, PlainValidator(_preselection, json_schema_input_type=Expression | Defines)]


def _finite(edges: tuple[float, ...]) -> tuple[float, ...]:
    if not all(map(math.isfinite, edges)):
        raise ValueError("must be finite in a plot. What lies beyond them is kept in the flow bins.")
    return edges


class Plot(Section):
    """Data against the MC and the backgrounds. A bare expression is its `of`."""

    of: Expression
    """The quantity, of a candidate or of its event."""
    bins: Annotated[Edges, AfterValidator(_finite)] | None = None
    """By default, 25 to 50 that hold nearly all candidates; or one for each whole number."""
    selections: Annotated[list[Name], Field(min_length=1), one_or_more(str)] = [PRESELECTION]
    """One figure for each. `preselection` stands for all preselected candidates."""
    label: Name | None = None
    """Of the x axis. Mathematics goes between dollar signs."""


class CrossCheck(Section):
    """The analysis again, with a change in data and MC alike."""

    preselection: Expression | None = None
    """ANDed into the preselection, to take a subset."""
    define: Defines = {}
    """Other values for names in `define`, such as a threshold."""
