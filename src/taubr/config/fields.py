"""The kinds of value in a config, and how each is read from what people type.

YAML gives every scalar as text, while JSON and Python also give numbers and booleans. The types at the end of this
module take all of those. A validator refuses a value by raising ValueError, whose text is put after the key's name:
"modes.pi.fixed: must be a finite number."
"""

import math
import re
from collections.abc import Callable, Collection
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, model_validator
from pydantic.json_schema import WithJsonSchema

from taubr.errors import TaubrError, suggest_name
from taubr.expressions.syntax import parse

# Stricter than float(), which also takes "nan", "inf" and the digits of other scripts.
_NUMBER = re.compile(r"[+-]?(\d+(_\d+)*\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_NUMBER_WITH_COMMAS = re.compile(r"[+-]?[\d.]+(,\d+)+(\.\d+)?([eE][+-]?\d+)?")

# A larger number is taken as infinite. This guards against overflow: doubles end near 1e308, and errors get squared.
_LARGEST_NUMBER = 1e100
_MAX_ARRAY_DIMENSIONS = 4  # those of the efficiency matrix's covariance, [i][j][k][l]

_TRUE_WORDS = ("true", "yes", "on")
FALSE_WORDS = ("false", "no", "off")


class UnknownKey(NamedTuple):
    """A stand-in for the value of an unknown key, which carries a hint into pydantic's error about that key."""

    hint: str


class Section(BaseModel):
    """The base of every mapping with fixed keys in a config.

    The docstrings of its subclasses and of their keys are for users, as they become the JSON Schema and the reference
    page. Validators are built on first use, which keeps the import quick.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _prepare_keys(cls, content: Any) -> Any:
        """Take the American spelling, drop the keys that have no value, and give each unknown key a hint."""
        if not isinstance(content, dict):
            return content
        prepared = {}
        for written_key, value in content.items():
            key = written_key.replace("normalization", "normalisation")
            if key != written_key and key in content:
                raise ValueError(f"has both {written_key!r} and {key!r}. Keep one.")
            if key not in cls.model_fields:
                prepared[written_key] = UnknownKey(_hint_for_unknown_key(written_key, cls.model_fields))
            elif value is not None:
                prepared[key] = value
        return prepared


def _hint_for_unknown_key(key: str, known_keys: Collection[str]) -> str:
    """Return a sentence on what was likely meant."""
    if ":" in key:  # YAML reads {value:1} as the one key "value:1"
        return "Put a space after the colon."
    return suggest_name(key, known_keys)


def to_number(value: Any) -> float:
    """Return a number, or the text of one, as a finite float.

    >>> to_number(" 5e-3")
    0.005
    """
    if isinstance(value, str):
        value = _parse_number(value)
    is_numeric = isinstance(value, int | float) and not isinstance(value, bool)
    if not is_numeric or abs(value) > _LARGEST_NUMBER or math.isnan(value):
        raise ValueError("must be a finite number.")
    return float(value)


def _parse_number(written: str) -> float:
    """Return the number that a text holds. It may have the typographic minus sign of a pasted table."""
    text = written.strip().replace("−", "-")
    if _NUMBER_WITH_COMMAS.fullmatch(text):
        raise ValueError(f"{written} has a decimal comma or a thousands separator. Write 0.5 and 1000.")
    if not _NUMBER.fullmatch(text):
        raise ValueError(f"{written[:60]!r} is not a number. Write one as 0.005 or 5e-3.")
    return float(text)


def to_keyword(value: Any) -> Any:
    """Return text in lower case and without spaces around it, and anything else as it is."""
    if isinstance(value, str):
        return value.strip().lower()
    return value


def to_switch(value: Any, allowed_forms: str = "true or false") -> bool:
    """Return the boolean that true, yes, on, false, no or off means. `allowed_forms` is for the error's message."""
    word = to_keyword(str(value))
    if word in _TRUE_WORDS:
        return True
    if word in FALSE_WORDS:
        return False
    raise ValueError(f"must be {allowed_forms}, not {value!r:.60}.")


def _to_plain_switch(value: Any) -> bool:
    """Call `to_switch` with one argument. Given that function itself, pydantic would fill the second."""
    return to_switch(value)


def to_list(value: Any) -> Any:
    """Return a list as it is, and anything else as a list of one."""
    return value if isinstance(value, list) else [value]


def _to_text(value: Any) -> Any:
    """Return a number as text, since JSON and Python may give a name or an expression as a number."""
    return str(value) if isinstance(value, int | float) else value


def _to_array(value: Any) -> Any:
    """Return nested lists of numbers as an array of finite floats."""
    numbers = _to_nested_numbers(value)
    try:
        array = np.array(numbers, float)
    except ValueError:
        raise ValueError("has rows of different lengths. Is there a missing number, or a decimal comma?") from None
    if not (np.abs(array) < _LARGEST_NUMBER).all():
        raise ValueError("must hold finite numbers.")
    return array


def _to_nested_numbers(value: Any, depth: int = 0) -> Any:
    """Return nested lists with each item as a float."""
    if not isinstance(value, list) or depth >= _MAX_ARRAY_DIMENSIONS:
        return to_number(value)
    # A covariance can have millions of floats, so those are left for `_to_array` to check all at once.
    return [item if type(item) is float else _to_nested_numbers(item, depth + 1) for item in value]


def _check_name(name: str) -> str:
    """Refuse a blank name, or one with a control character, as a LaTeX command in double quotes can give."""
    if not name.strip() or not name.isprintable():
        raise ValueError("cannot be blank or hold control characters. Put text with backslashes in 'single quotes'.")
    return name


def _check_expression(text: str) -> str:
    """Refuse an expression whose syntax is wrong. Its names are checked later, against the files."""
    try:
        parse(text)
    except TaubrError as error:
        raise ValueError(str(error)) from None
    return text


def _check_template(text: str) -> str:
    """Refuse a text that does not become an expression when a number is put in for its {}."""
    if "{}" not in text:
        raise ValueError("needs {} for the replica's number, as in 'Weight_{}', and the quotes around it.")
    _check_expression(text.replace("{}", "0"))
    return text


def names_in_section(section: str, info: ValidationInfo) -> list[str] | None:
    """Return the names that a top-level section such as `modes` has, or None if they are not known.

    `loading` puts the names into pydantic's context before anything is validated. So a wrong name is reported along
    with all other errors, and not only once those are put right.
    """
    if not info.context:
        return None
    names: list[str] | None = info.context.get(section)
    return names


def require_name_in_section(name: str, section: str, info: ValidationInfo) -> None:
    """Refuse a name that a top-level section such as `modes` does not have."""
    known_names = names_in_section(section, info)
    if known_names is not None and name not in known_names:
        raise ValueError(f"{name!r} is not in `{section}`. {suggest_name(name, known_names)}")


def _name_checker(section: str) -> Callable[[str, ValidationInfo], str]:
    """Return a validator that takes only the names in a top-level section."""

    def check(name: str, info: ValidationInfo) -> str:
        """Return the name if the section has it."""
        require_name_in_section(name, section, info)
        return name

    return check


_TEXT_OR_NUMBER_SCHEMA = WithJsonSchema({"type": ["string", "number"]})

Text = Annotated[str, BeforeValidator(_to_text), _TEXT_OR_NUMBER_SCHEMA]
Name = Annotated[str, BeforeValidator(_to_text), AfterValidator(_check_name)]
Expression = Annotated[str, BeforeValidator(_to_text), AfterValidator(_check_expression), _TEXT_OR_NUMBER_SCHEMA]
Template = Annotated[str, AfterValidator(_check_template)]
Files = Annotated[list[Name], Field(min_length=1), BeforeValidator(to_list, json_schema_input_type=str | list[str])]

Switch = Annotated[bool, BeforeValidator(_to_plain_switch)]
Number = Annotated[float, BeforeValidator(to_number), WithJsonSchema({"type": "number"})]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
NumberArray = Annotated[Any, BeforeValidator(_to_array), WithJsonSchema({"type": "array"})]

ModeName = Annotated[Name, AfterValidator(_name_checker("modes"))]
SelectionName = Annotated[Name, AfterValidator(_name_checker("selections"))]
BackgroundName = Annotated[Name, AfterValidator(_name_checker("backgrounds"))]
