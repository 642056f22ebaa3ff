"""Numbers with errors, and the short forms in which keys may be written."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from taubr.config.fields import (
    Expression,
    Name,
    Number,
    Section,
    as_list,
)


def short_for(key: str, section: type[Section], short: Any) -> BeforeValidator:
    """Reads a bare value as {key: value}."""

    def expand(value: Any) -> Any:
        return value if isinstance(value, dict) else {key: value}

    return BeforeValidator(expand, json_schema_input_type=short | section)


def one_or_more(item: Any) -> BeforeValidator:
    return BeforeValidator(as_list, json_schema_input_type=item | list[item])


class Value(Section):
    """A number with its error. A bare number has none."""

    value: Number
    """The central value."""
    error: Annotated[Number, Field(ge=0)] = 0.0
    """One standard deviation, in the same units."""


class Ratio(Section):
    """A branching ratio from outside: a bare number, a value with its error, or a PDG identifier."""

    value: Annotated[Number, Field(ge=0, le=1)] | None = None
    """A fraction, not a percentage."""
    error: Annotated[Number, Field(ge=0)] = 0.0
    """One standard deviation."""
    pdg: Name | None = None
    """An identifier such as S035.7, looked up with the extra `pdg`. The edition is recorded."""


def _positive(given: Value) -> Value:
    if given.value <= 0:
        raise ValueError(f"must be greater than 0, not {given.value:g}.")
    return given


AnyValue = Annotated[Value, short_for("value", Value, float)]
PositiveValue = Annotated[AnyValue, AfterValidator(_positive)]
AnyRatio = Annotated[Ratio, short_for("value", Ratio, float)]
Defines = dict[Name, Expression]
