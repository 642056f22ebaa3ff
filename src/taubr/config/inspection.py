"""The keys for looking at an analysis: the preselection's steps, plots and cross-checks."""

import math
from typing import Annotated, Any

from pydantic import AfterValidator, Field, PlainValidator, TypeAdapter

from taubr.config.fields import Expression, Name, Section
from taubr.config.selections import Edges
from taubr.config.values import Defines, one_or_more

PRESELECTION = "preselection"  # what a plot's `selections` call all preselected candidates


class Steps(str):
    """The whole expression of a preselection that is written as named steps.

    Attributes:
        named: Each step's expression, in order, by the name of its line in the cutflow.
    """

    named: dict[str, str]


_EXPRESSION: TypeAdapter[str] = TypeAdapter(Expression, config={"defer_build": True})
_NAMED_STEPS: TypeAdapter[dict[str, str | None]] = TypeAdapter(
    dict[Name, Expression | None], config={"defer_build": True}
)


def _to_preselection(value: Any) -> str | None:
    """Return a preselection as one expression, or None if it is written as steps and all of them are empty.

    >>> _to_preselection({"trigger": "fired", "unused": None, "barrel": "abs(eta) < 1.4"})
    '(fired) and (abs(eta) < 1.4)'
    """
    if not isinstance(value, dict):
        return _EXPRESSION.validate_python(value)

    written_steps = _NAMED_STEPS.validate_python(value)
    steps = {name: expression for name, expression in written_steps.items() if expression is not None}
    if "all" in steps:
        raise ValueError("'all' is the cutflow's first line. Give the step another name.")
    if not steps:
        return None
    preselection = Steps(" and ".join(f"({expression})" for expression in steps.values()))
    preselection.named = steps
    return preselection


Preselection = Annotated[str | None, PlainValidator(_to_preselection, json_schema_input_type=Expression | Defines)]


def _check_finite(edges: tuple[float, ...]) -> tuple[float, ...]:
    """Refuse an infinite edge, which cannot be drawn."""
    if not all(math.isfinite(edge) for edge in edges):
        raise ValueError("must be finite in a plot. What lies beyond them is kept in the flow bins.")
    return edges


class Plot(Section):
    """A histogram of the data against the MC and the backgrounds. A bare expression is short for `{of: ...}`."""

    of: Expression
    """The quantity to plot, which may be a candidate's or its event's."""
    bins: Annotated[Edges, AfterValidator(_check_finite)] | None = None
    """By default, 25 to 50 bins that hold nearly all candidates; or, for whole numbers, one bin for each."""
    selections: Annotated[list[Name], Field(min_length=1), one_or_more(str)] = [PRESELECTION]
    """The selections to plot, with one figure for each. `preselection` stands for all preselected candidates."""
    label: Name | None = None
    """The label of the x axis. Mathematics goes between dollar signs."""


class CrossCheck(Section):
    """The analysis run again with one change, which is made in data and MC alike."""

    preselection: Expression | None = None
    """A further cut, ANDed into the preselection, to measure on a subset such as the barrel."""
    define: Defines = {}
    """Other values for names in `define`, such as a threshold."""
