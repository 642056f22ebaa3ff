"""What `efficiency` and `fractions` must satisfy, which give numbers in place of samples."""

import math
from typing import Any

import numpy as np

from taubr.config.document import KeyPath
from taubr.config.schema import Config, Efficiency, Fractions
from taubr.config.violations import Violations, exactly_one
from taubr.errors import TaubrError
from taubr.stats.covariance import require_covariance

_Shape = tuple[int, ...]


def efficiency_rules(config: Config) -> Violations:
    """Require efficiencies with their errors, or else the counts that give them, for every selection and mode."""
    efficiency = config.efficiency
    if not efficiency:
        return
    rows = len(config.selections)
    columns = len(config.modes)
    if efficiency.selected is None and efficiency.generated is None:
        yield from _values_and_errors_rules(efficiency, "efficiency", (rows, columns))
    elif efficiency.model_fields_set == {"selected", "generated"}:
        yield from _non_negative_array_rules(efficiency.selected, ("efficiency", "selected"), (rows, columns))
        yield from _non_negative_array_rules(efficiency.generated, ("efficiency", "generated"), (columns,))
    else:
        yield ("efficiency",), "takes `selected` with `generated`, or else `values` with `errors` or `covariance`."


def fractions_rules(config: Config) -> Violations:
    """Require a fraction, with its error, for every selection."""
    if config.fractions:
        yield from _values_and_errors_rules(config.fractions, "fractions", (len(config.selections),))


def _values_and_errors_rules(section: Efficiency | Fractions, key: str, shape: _Shape) -> Violations:
    """Require `values` of the given shape, which may be negative, with either their `errors` or their `covariance`."""
    if section.values is None or section.values.shape != shape:
        yield (key, "values"), _describe_wrong_shape(section.values, shape)
    yield from exactly_one(section, (key,), "errors", "covariance")
    if section.errors is not None:
        yield from _non_negative_array_rules(section.errors, (key, "errors"), shape)
    if section.covariance is not None:
        yield from _covariance_rules(section.covariance, (key, "covariance"), shape)


def _covariance_rules(covariance: Any, path: KeyPath, values_shape: _Shape) -> Violations:
    """Require a symmetric, positive semi-definite covariance of values that have the shape `values_shape`.

    For values of shape (rows, columns), it has the shape (rows * columns, rows * columns) or (rows, columns, rows,
    columns).
    """
    size = math.prod(values_shape)
    matrix_shape = (size, size)
    tensor_shape = (*values_shape, *values_shape)
    if np.shape(covariance) not in (matrix_shape, tensor_shape):
        yield path, _describe_wrong_shape(covariance, matrix_shape)
        return
    try:
        require_covariance(covariance.reshape(matrix_shape))
    except TaubrError as error:
        yield path, str(error)


def _non_negative_array_rules(array: Any, path: KeyPath, shape: _Shape) -> Violations:
    """Require an array of the given shape with no negative element."""
    if np.shape(array) != shape:
        yield path, _describe_wrong_shape(array, shape)
    elif (array < 0).any():
        yield path, "cannot be negative."


def _describe_wrong_shape(array: Any, shape: _Shape) -> str:
    """Return the message for an array that is None, or does not have the given shape."""
    problem = "is missing" if array is None else f"has shape {list(np.shape(array))}"
    return f"{problem}, and must have shape {list(shape)}. Rows are selections and columns are modes."
