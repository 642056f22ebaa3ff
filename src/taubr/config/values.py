"""Numbers with errors, and the short forms in which keys may be written."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from taubr.config.fields import Expression, Name, NonNegative, Number, Section, to_list


def short_for(key: str, section: type[Section], short_type: Any) -> BeforeValidator:
    """Return a validator that reads a bare value as {key: value}, so that `fixed: 0.1` is `fixed: {value: 0.1}`.

    Args:
        key: The key that the bare value stands for.
        section: The class of the long form, for the JSON Schema.
        short_type: The type of the bare value, for the JSON Schema.
    """

    def expand(value: Any) -> Any:
        """Return the long form."""
        return value if isinstance(value, dict) else {key: value}

    return BeforeValidator(expand, json_schema_input_type=short_type | section)


def one_or_more(item_type: Any) -> BeforeValidator:
    """Return a validator that reads a bare item as a list of one. `item_type` is for the JSON Schema."""
    return BeforeValidator(to_list, json_schema_input_type=item_type | list[item_type])


class Value(Section):
    """A number with its error. A bare number has no error."""

    value: Number
    """The central value."""
    error: NonNegative = 0.0
    """One standard deviation, in the same units."""


class Ratio(Section):
    """A branching ratio from outside: a bare number, a value with its error, or a PDG identifier."""

    value: Annotated[Number, Field(ge=0, le=1)] | None = None
    """A fraction, not a percentage: 0.178 for 17.8%."""
    error: NonNegative = 0.0
    """One standard deviation."""
    pdg: Name | None = None
    """An identifier such as S035.7, looked up with the extra `pdg`. The result records the PDG's edition."""


def _check_positive(number: Value) -> Value:
    """Refuse a central value that is not above 0."""
    if number.value <= 0:
        raise ValueError(f"must be greater than 0, not {number.value:g}.")
    return number


# `Any` in these names means in the long form or as a bare number.
AnyValue = Annotated[Value, short_for("value", Value, float)]
AnyRatio = Annotated[Ratio, short_for("value", Ratio, float)]
PositiveValue = Annotated[AnyValue, AfterValidator(_check_positive)]
Defines = dict[Name, Expression]
