"""The kinds of value in a config, and how each is read from what people type."""

import math
import re
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, model_validator
from pydantic.json_schema import WithJsonSchema

from taubr.errors import TaubrError, nearest
from taubr.expressions.syntax import parse

_NUMBER = re.compile(r"[+-]?(\d+(_\d+)*\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


class UnknownKey(NamedTuple):
    """Stands in for the value of an unknown key, to carry the hint into pydantic's error."""

    hint: str


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _prepare(cls, content: Any) -> Any:
        if not isinstance(content, dict):
            return content
        prepared = {}
        for key, value in content.items():
            name = key.replace("normalization", "normalisation")
            if name != key and name in content:
                raise ValueError(f"has both {key!r} and {name!r}. Keep one.")
            if name not in cls.model_fields:
                prepared[key] = UnknownKey(
                    "Put a space after the colon." if ":" in key else nearest(key, cls.model_fields)
                )
            elif value is not None:
                prepared[name] = value
        return prepared


def to_number(value: Any) -> float:
    if isinstance(value, str):
        text = value.strip().replace("−", "-")
        if re.fullmatch(r"[+-]?[\d.]+(,\d+)+(\.\d+)?([eE][+-]?\d+)?", text):
            raise ValueError(f"{value} has a decimal comma or a thousands separator. Write 0.5 and 1000.")
        if not _NUMBER.fullmatch(text):
            raise ValueError(f"{value[:60]!r} is not a number. Write one as 0.005 or 5e-3.")
        value = float(text)
    if isinstance(value, bool) or not isinstance(value, int | float) or abs(value) > 1e100 or math.isnan(value):
        raise ValueError("must be a finite number.")
    return float(value)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) or (isinstance(value, str) and bool(re.match(r"\s*[-+−.\d]", value)))


def _text(value: Any) -> Any:
    return str(value) if isinstance(value, int | float) else value


def _name(value: str) -> str:
    if not value.strip() or not value.isprintable():
        raise ValueError("cannot be blank or hold control characters. Put text with backslashes in 'single quotes'.")
    return value


def _expression(text: str) -> str:
    try:
        parse(text)
    except TaubrError as error:
        raise ValueError(str(error)) from None
    return text


def _template(text: str) -> str:
    if "{}" not in text:
        raise ValueError("needs {} for the replica's number, as in 'Weight_{}', and the quotes around it.")
    _expression(text.replace("{}", "0"))
    return text


def keyword(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def to_switch(value: Any, forms: str = "true or false") -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "yes", "on", "false", "no", "off"):
        raise ValueError(f"must be {forms}, not {value!r:.60}.")
    return word in ("true", "yes", "on")


def _switch(value: Any) -> bool:
    return to_switch(value)  # pydantic would fill a second argument


def as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def require_known(name: str, section: str, info: ValidationInfo) -> None:
    """The context holds the names in each section, so that a wrong name is reported along with all other errors."""
    known = (info.context or {}).get(section)
    if known is not None and name not in known:
        raise ValueError(f"{name!r} is not in `{section}`. {nearest(name, known)}")


def _member_of(section: str) -> Callable[[str, ValidationInfo], str]:
    def check(name: str, info: ValidationInfo) -> str:
        require_known(name, section, info)
        return name

    return check


def _numbers(value: Any, depth: int = 0) -> Any:
    if isinstance(value, list) and depth < 4:
        return [item if type(item) is float else _numbers(item, depth + 1) for item in value]
    return to_number(value)


def _array(value: Any) -> Any:
    numbers = _numbers(value)
    try:
        array = np.array(numbers, float)
    except ValueError:
        raise ValueError("has rows of different lengths. Is there a missing number, or a decimal comma?") from None
    if not (np.abs(array) < 1e100).all():
        raise ValueError("must hold finite numbers.")
    return array


_SCALAR = WithJsonSchema({"type": ["string", "number"]})
Text = Annotated[str, BeforeValidator(_text), _SCALAR]
Name = Annotated[str, BeforeValidator(_text), AfterValidator(_name)]
Expression = Annotated[str, BeforeValidator(_text), AfterValidator(_expression), _SCALAR]
Template = Annotated[str, AfterValidator(_template)]
Number = Annotated[float, BeforeValidator(to_number), WithJsonSchema({"type": "number"})]
Switch = Annotated[bool, BeforeValidator(_switch)]
Positive = Annotated[Number, Field(gt=0)]
NumberArray = Annotated[Any, BeforeValidator(_array), WithJsonSchema({"type": "array"})]
Files = Annotated[list[Name], Field(min_length=1), BeforeValidator(as_list, json_schema_input_type=str | list[str])]
ModeName = Annotated[Name, AfterValidator(_member_of("modes"))]
SelectionName = Annotated[Name, AfterValidator(_member_of("selections"))]
BackgroundName = Annotated[Name, AfterValidator(_member_of("backgrounds"))]
