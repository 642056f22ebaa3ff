"""Correction tables in correctionlib's JSON.

A correction there is a tree. Each node divides the space of the inputs, by category or by bins, and each leaf is a
number. correctionlib evaluates the tree at a point, but does not tell the bins, which the errors need. So the tree is
walked here to find the *box* that each leaf covers, and the library then gives the value at a point inside each box.

Every input is one of three kinds:

- An *axis* is looked up for each candidate. These are the config's `axes`.
- An input in the config's `rows` is held fixed.
- At most one input is left, and chooses the variation. The config's `value` and errors are keys of that one.
"""

import gzip
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np

from taubr.config.corrections import Correction
from taubr.errors import TaubrError, import_extra, quote_names, suggest_name
from taubr.expressions.columns import Array
from taubr.expressions.tables import Bin, single_value_span

Interval = tuple[float, float]  # [low, high)
Box = dict[str, Interval]  # by the name of the input. On an input that it does not name, a box is unbounded.
Inputs = Mapping[str, Any]  # values, by the name of the input

_UNBOUNDED = (-math.inf, math.inf)
_GZIP_SIGNATURE = b"\x1f\x8b"
# What a file that is not correctionlib's JSON makes gzip, json, the library or the walk through the tree raise.
_MALFORMED_FILE_ERRORS = (OSError, EOFError, ValueError, KeyError, TypeError, IndexError, RuntimeError)


@dataclass(frozen=True)
class _Evaluator:
    """A correction of correctionlib, with the inputs that the config holds fixed.

    Attributes:
        compiled: The library's object, which evaluates the correction.
        input_types: "real", "int" or "string" for each input, in the order in which the library takes them.
        fixed_texts: The config's `rows`.
        variation_input: The name of the input that chooses the variation, if there is one.
    """

    compiled: Any
    input_types: dict[str, str]
    fixed_texts: Mapping[str, str]
    variation_input: str | None

    def convert(self, name: str, value: Any) -> str | float | int:
        """Return a text or a number as the type that the input of this name takes."""
        input_type = self.input_types[name]
        if input_type == "string":
            return str(value)
        if input_type == "int":
            return int(float(value))
        return float(value)

    def fixed_inputs(self, variation: str | None) -> Inputs:
        """Return the value of every input that is no axis, for the variation with this key."""
        inputs = {name: self.convert(name, text) for name, text in self.fixed_texts.items()}
        if self.variation_input is not None:
            inputs[self.variation_input] = self.convert(self.variation_input, variation)
        return inputs

    def evaluate(self, points: Sequence[Inputs], variation: str | None) -> Array:
        """Return the correction's value for one variation at each point on the axes, of shape (points,)."""
        fixed_inputs = self.fixed_inputs(variation)
        values = []
        for point in points:
            inputs = {**point, **fixed_inputs}
            arguments = [inputs[name] for name in self.input_types]
            values.append(self.compiled.evaluate(*arguments))
        return np.array(values)


def read_json_bins(path: Path, correction: Correction) -> tuple[list[Bin], list[bool]]:
    """Return a bin for each leaf of a correction in a correctionlib file, which may be gzipped.

    Returns:
        The bins, and for each axis whether it is one of ranges. An axis of integers is matched by value instead.
    """
    correctionlib = import_extra("correctionlib", "correctionlib", f"reading {path}")
    try:
        raw = path.read_bytes()
        if raw.startswith(_GZIP_SIGNATURE):
            raw = gzip.decompress(raw)
        document = json.loads(raw)

        definitions = {definition["name"]: definition for definition in document["corrections"]}
        if correction.name not in definitions:
            given_name = "" if correction.name is None else correction.name
            raise TaubrError(f"needs the `name` of a correction in {path}. {suggest_name(given_name, definitions)}")

        correction_set = correctionlib.CorrectionSet.from_string(json.dumps(document))
        return _build_bins(definitions[correction.name], correction_set[correction.name], correction)
    except _MALFORMED_FILE_ERRORS as error:
        raise TaubrError(f"{path} cannot be used as correctionlib JSON: {error}. Check the file and `rows`.") from None


def _build_bins(definition: dict[str, Any], compiled: Any, correction: Correction) -> tuple[list[Bin], list[bool]]:
    """Return the bins of one correction, and for each axis whether it is one of ranges.

    Args:
        definition: The correction as the JSON has it.
        compiled: The library's object for the same correction.
        correction: Its keys in the config.
    """
    input_types = {variable["name"]: variable["type"] for variable in definition["inputs"]}
    evaluator = _Evaluator(
        compiled=compiled,
        input_types=input_types,
        fixed_texts=correction.rows,
        variation_input=_find_variation_input(definition["name"], input_types, correction),
    )

    # The bins are those of the nominal factors. The variations are evaluated at the same points.
    nominal_inputs = evaluator.fixed_inputs(correction.value)
    spans_by_bin = []
    points = []
    for box in _leaf_boxes(definition["data"], {}, nominal_inputs):
        spans = {axis: box.get(axis, _UNBOUNDED) for axis in correction.axes}
        spans_by_bin.append(list(spans.values()))
        points.append({axis: evaluator.convert(axis, _point_inside(span)) for axis, span in spans.items()})

    factors = evaluator.evaluate(points, correction.value)  # (bins,), as are the errors
    uncorrelated = _evaluate_errors(evaluator, points, factors=factors, keys=correction.uncorrelated)
    correlated = _evaluate_errors(evaluator, points, factors=factors, keys=correction.correlated)

    bins = []
    for number, bin_spans in enumerate(spans_by_bin):
        bins.append(Bin(f"bin {number}", bin_spans, factors[number], uncorrelated[number], correlated[number]))
    is_range = [input_types[axis] == "real" for axis in correction.axes]
    return bins, is_range


def _find_variation_input(correction_name: str, input_types: dict[str, str], correction: Correction) -> str | None:
    """Return the name of the input that chooses the variation, or None if the config leaves no input open.

    Raises:
        TaubrError: If the config's `axes`, `rows` and `value` do not account for exactly the correction's inputs.
    """
    given_inputs = [*correction.axes, *correction.rows]
    for name in given_inputs:
        if name not in input_types:
            raise TaubrError(f"{correction_name!r} has no input {name!r}. {suggest_name(name, input_types)}")

    open_inputs = [name for name in input_types if name not in given_inputs]
    expected_open_inputs = 0 if correction.value is None else 1
    has_text_axis = any(input_types[axis] == "string" for axis in correction.axes)
    if len(open_inputs) != expected_open_inputs or has_text_axis:
        raise TaubrError(
            f"{correction_name!r} has the inputs {quote_names(input_types)}. "
            "Give each number in `axes`, and each text in `rows`. "
            "Leave out only the one that chooses the variation, and give its nominal key as `value`."
        )

    if open_inputs:
        return open_inputs[0]
    if correction.uncorrelated or correction.correlated:
        raise TaubrError("errors are keys of the input that chooses the variation. Give its nominal key as `value`.")
    return None


def _evaluate_errors(
    evaluator: _Evaluator, points: Sequence[Inputs], factors: Array, keys: Sequence[str] | None
) -> Array:
    """Return each bin's error of one kind, of shape (bins,).

    A key holds either errors, such as 0.02, or shifted factors, such as 1.00 beside a nominal 0.98, and the file does
    not say which. Its values v are taken as shifted factors if they are nearer to the nominal factors f than to zero,
    that is if sum |v - f| < sum |v| over the bins. Its shift is then v - f, and otherwise v. The error is the mean of
    |shift| over the keys, with the sign of the first key's shift.

    Args:
        evaluator: The correction.
        points: A point inside each bin.
        factors: The nominal factors, of shape (bins,).
        keys: The variation's key, or those of its up and down sides. Without any, the errors are 0.
    """
    if not keys:
        return np.zeros_like(factors)

    shifts = []
    for key in keys:
        values = evaluator.evaluate(points, key)
        differences = values - factors
        are_shifted_factors = np.abs(differences).sum() < np.abs(values).sum()
        shifts.append(differences if are_shifted_factors else values)
    mean_size = np.abs(shifts).mean(axis=0)
    return np.asarray(np.sign(shifts[0]) * mean_size)


def _point_inside(interval: Interval) -> float:
    """Return a finite number in an interval: its one value, its middle, or a point near its finite end."""
    low, high = interval
    if interval == single_value_span(low):
        return low
    if math.isfinite(low + high):
        return (low + high) / 2
    if math.isfinite(low):
        return low + 1
    return min(high - 1, 0)


# Walking the tree


def _leaf_boxes(node: Any, box: Box, fixed_inputs: Inputs) -> Iterator[Box]:
    """Yield the box of each number under a node that can be reached with these fixed inputs.

    Args:
        node: A node of the tree, or a number.
        box: The region that the nodes above have left to this one.
        fixed_inputs: The value of every input that is no axis.
    """
    if not isinstance(node, dict):
        yield box
        return

    node_type = node["nodetype"]
    if node_type == "category" and node["input"] in fixed_inputs:
        child = _choose_category(node, key=fixed_inputs[node["input"]])
        yield from _leaf_boxes(child, box, fixed_inputs)
        return

    if node_type == "category":
        children = _category_children(node)
    elif node_type in ("binning", "multibinning"):
        children = _binning_children(node)
    else:
        raise TaubrError(f"it has a {node_type} node, and only bins have errors. Write it as an expression.")

    for child_region, child in children:
        child_box = _narrow_box(box, child_region, fixed_inputs)
        if child_box is not None:
            yield from _leaf_boxes(child, child_box, fixed_inputs)


def _choose_category(node: dict[str, Any], key: Any) -> Any:
    """Return the child of a category node for one key, or else the node's default."""
    children = {item["key"]: item["value"] for item in node["content"]}
    child = children.get(key, node.get("default"))
    if child is None:
        raise TaubrError(f"{node['input']!r} cannot be {key!r}. It takes {quote_names(children)}.")
    return child


def _category_children(node: dict[str, Any]) -> Iterator[tuple[Box, Any]]:
    """Yield each child of a category node over an axis of integers, after the region that it covers.

    A default covers all other integers, so it comes once for each gap between the keys and once for each end.
    """
    axis = node["input"]
    for item in node["content"]:
        yield {axis: single_value_span(item["key"])}, item["value"]

    if node.get("default") is not None:
        keys = sorted(item["key"] for item in node["content"])
        for key, next_key in pairwise([-math.inf, *keys, math.inf]):
            yield {axis: (key + 1, next_key)}, node["default"]


def _binning_children(node: dict[str, Any]) -> Iterator[tuple[Box, Any]]:
    """Yield each child of a node that bins one input or several, after the region that it covers.

    The node's `flow` says what lies outside its edges. With "clamp" the outer bins reach to infinity, and with "error"
    nothing is there. Otherwise it is one more child, for all that is outside.
    """
    if "inputs" in node:
        names = node["inputs"]
        edges = [_expand_edges(axis_edges) for axis_edges in node["edges"]]
    else:
        names = [node["input"]]
        edges = [_expand_edges(node["edges"])]

    flow = node["flow"]
    if flow == "clamp":
        edges = [[-math.inf, *axis_edges[1:-1], math.inf] for axis_edges in edges]

    # The content lists the bins with the last input running fastest, as product does.
    intervals_by_axis = [pairwise(axis_edges) for axis_edges in edges]
    for intervals, child in zip(product(*intervals_by_axis), node["content"], strict=True):
        yield dict(zip(names, intervals, strict=True)), child

    if not isinstance(flow, str):
        for intervals in _regions_outside(edges):
            yield dict(zip(names, intervals, strict=True)), flow
    elif flow not in ("clamp", "error"):
        raise TaubrError(f"its flow is {flow!r}, which no table of bins can hold. Use clamp, error or a value.")


def _expand_edges(edges: dict[str, Any] | list[Any]) -> list[float]:
    """Return the edges of one axis. The JSON lists them, perhaps with "inf" as text, or gives n equal bins."""
    if isinstance(edges, dict):
        uniform_edges: list[float] = np.linspace(edges["low"], edges["high"], edges["n"] + 1).tolist()
        return uniform_edges
    return [float(edge) for edge in edges]


def _regions_outside(edges: list[list[float]]) -> list[tuple[Interval, ...]]:
    """Return the 3^n - 1 regions that surround a grid of n axes: below, within or above each, but not within all.

    >>> _regions_outside([[0, 1, 2]])
    [((-inf, 0),), ((2, inf),)]
    """
    grid = tuple((axis_edges[0], axis_edges[-1]) for axis_edges in edges)
    thirds_by_axis = [[(-math.inf, low), (low, high), (high, math.inf)] for low, high in grid]
    return [region for region in product(*thirds_by_axis) if region != grid]


def _narrow_box(box: Box, region: Box, fixed_inputs: Inputs) -> Box | None:
    """Return the overlap of a box with a child's region, or None if it is empty or excludes a fixed input's value."""
    overlap = dict(box)
    for name, (low, high) in region.items():
        box_low, box_high = box.get(name, _UNBOUNDED)
        overlap_low = max(low, box_low)
        overlap_high = min(high, box_high)
        overlap[name] = (overlap_low, overlap_high)

        if name in fixed_inputs:
            if not low <= fixed_inputs[name] < high:
                return None
        elif overlap_low >= overlap_high:
            return None
    return overlap
