"""Turning what JSON holds back into the types that a section's values declare."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from taubr.stats.covariance import Floats


def decode_fields(values_class: Any, stored: Mapping[str, Any], null: float) -> Any:
    """Return a dataclass from the stored keys that are named as its fields.

    A field whose key is absent, as in a file of an earlier format, takes its default.

    Args:
        values_class: The dataclass.
        stored: Parsed JSON, which may have other keys too.
        null: What a null stands for where the type is a plain float. In an array it is always NaN.
    """
    annotations = get_type_hints(values_class)
    arguments = {}
    for field in fields(values_class):
        if field.name in stored:
            arguments[field.name] = decode(annotations[field.name], stored[field.name], null)
    return values_class(**arguments)


def decode(annotation: Any, stored: Any, null: float) -> Any:
    """Return a stored value as the annotated type. What is annotated as `Any` stays as JSON has it.

    >>> decode(dict[str, tuple[float, float]], {"pi": [0.0, None]}, null=float("inf"))
    {'pi': (0.0, inf)}
    >>> decode(Floats | None, [1, None], null=0.0)
    array([ 1., nan])
    """
    if stored is None:
        return null if annotation is float else None
    if annotation == Floats:
        return np.array(stored, float)
    if is_dataclass(annotation):
        return decode_fields(annotation, stored, null)

    container = get_origin(annotation)
    item_types = get_args(annotation)
    if container in (Union, UnionType):
        present_type = next(option for option in item_types if option is not NoneType)
        return decode(present_type, stored, null)
    if container is dict:
        return {key: decode(item_types[1], item, null) for key, item in stored.items()}
    if container in (tuple, list):
        return container(decode(item_types[0], item, null) for item in stored)
    return stored


def lists_as_arrays(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return a stored mapping with its lists as arrays of floats, for values that have no type of their own."""
    return {key: np.array(item, float) if isinstance(item, list) else item for key, item in stored.items()}
