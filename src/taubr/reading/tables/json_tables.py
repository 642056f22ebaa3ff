"""Correction tables in correctionlib's JSON. The library gives the values, and the file's tree gives the bins."""

import gzip
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np

from taubr.config.corrections import Correction
from taubr.errors import TaubrError, import_extra, listed, nearest
from taubr.expressions.columns import Array
from taubr.expressions.tables import Bin, exactly

Box = dict[str, tuple[float, float]]
_EVERYWHERE = (-math.inf, math.inf)


def json_bins(path: Path, correction: Correction) -> tuple[list[Bin], list[bool]]:
    """The bins, and whether each axis is of ranges."""
    library = import_extra("correctionlib", "correctionlib", f"reading {path}")
    try:
        raw = path.read_bytes()
        content = json.loads(gzip.decompress(raw) if raw[:2] == b"\x1f\x8b" else raw)
        known = {entry["name"]: entry for entry in content["corrections"]}
        if correction.name not in known:
            raise TaubrError(f"needs the `name` of a correction in {path}. {nearest(correction.name or '', known)}")
        function = library.CorrectionSet.from_string(json.dumps(content))[correction.name]
        return _bins(known[correction.name], function, correction)
    except (OSError, EOFError, ValueError, KeyError, TypeError, IndexError, RuntimeError) as error:
        raise TaubrError(f"{path} cannot be used as correctionlib JSON: {error}. Check the file and `rows`.") from None


def _bins(entry: dict[str, Any], function: Any, correction: Correction) -> tuple[list[Bin], list[bool]]:
    kinds = {variable["name"]: variable["type"] for variable in entry["inputs"]}
    for name in (*correction.axes, *correction.rows):
        if name not in kinds:
            raise TaubrError(f"{entry['name']!r} has no input {name!r}. {nearest(name, kinds)}")
    open_inputs = [name for name in kinds if name not in correction.axes and name not in correction.rows]
    if len(open_inputs) != (correction.value is not None) or any(kinds[axis] == "string" for axis in correction.axes):
        raise TaubrError(
            f"{entry['name']!r} has the inputs {listed(kinds)}. Give each number in `axes`, and each text in `rows`. "
            "Leave out only the one that chooses the variation, and give its nominal key as `value`."
        )
    if (correction.uncorrelated or correction.correlated) and not open_inputs:
        raise TaubrError("errors are keys of the input that chooses the variation. Give its nominal key as `value`.")
    convert: dict[str, Any] = {"string": str, "real": float, "int": lambda number: int(float(number))}

    def held(key: str | None) -> dict[str, Any]:
        return {
            name: convert[kinds[name]](text)
            for name, text in (correction.rows | dict.fromkeys(open_inputs, key)).items()
        }

    boxes = list(_leaves(entry["data"], {}, held(correction.value)))
    points = [
        {axis: convert[kinds[axis]](_inside(*box.get(axis, _EVERYWHERE))) for axis in correction.axes} for box in boxes
    ]

    def at(key: str | None) -> Array:
        return np.array([function.evaluate(*map((point | held(key)).get, kinds)) for point in points])

    values = at(correction.value)
    errors = [_errors(values, list(map(at, keys or ()))) for keys in (correction.uncorrelated, correction.correlated)]
    spans = [[box.get(axis, _EVERYWHERE) for axis in correction.axes] for box in boxes]
    bins = [Bin(f"bin {k}", span, values[k], errors[0][k], errors[1][k]) for k, span in enumerate(spans)]
    return bins, [kinds[axis] == "real" for axis in correction.axes]


def _errors(values: Array, given: Sequence[Array]) -> Array:
    """Files hold either errors or shifted factors, whichever the numbers are nearer to. The first key sets the sign."""
    shifts = [part - values if np.abs(part - values).sum() < np.abs(part).sum() else part for part in given]
    return np.asarray(np.sign(shifts[0]) * np.abs(shifts).mean(axis=0)) if shifts else np.zeros_like(values)


def _inside(low: float, high: float) -> float:
    if (low, high) == exactly(low):
        return low
    return (low + high) / 2 if math.isfinite(low + high) else low + 1 if math.isfinite(low) else min(high - 1, 0)


def _leaves(node: Any, box: Box, held: Mapping[str, Any]) -> Iterator[Box]:
    """The box of each number in the tree, for these held inputs."""
    if not isinstance(node, dict):
        yield box
    elif node["nodetype"] == "category" and node["input"] in held:
        options = {item["key"]: item["value"] for item in node["content"]}
        if (child := options.get(held[node["input"]], node.get("default"))) is None:
            raise TaubrError(f"{node['input']!r} cannot be {held[node['input']]!r}. It takes {listed(options)}.")
        yield from _leaves(child, box, held)
    elif node["nodetype"] == "category":
        keys = sorted(item["key"] for item in node["content"])
        parts = [(exactly(item["key"]), item["value"]) for item in node["content"]]
        if node.get("default") is not None:
            parts += [((low + 1, high), node["default"]) for low, high in pairwise([-math.inf, *keys, math.inf])]
        for span, child in parts:
            yield from _within(child, box, {node["input"]: span}, held)
    elif node["nodetype"] in ("binning", "multibinning"):
        yield from _binned(node, box, held)
    else:
        raise TaubrError(f"it has a {node['nodetype']} node, and only bins have errors. Write it as an expression.")


def _binned(node: dict[str, Any], box: Box, held: Mapping[str, Any]) -> Iterator[Box]:
    names, axes = (node["inputs"], node["edges"]) if "inputs" in node else ([node["input"]], [node["edges"]])
    edges = [
        np.linspace(a["low"], a["high"], a["n"] + 1).tolist() if isinstance(a, dict) else list(map(float, a))
        for a in axes
    ]
    if node["flow"] == "clamp":
        edges = [[-math.inf, *axis[1:-1], math.inf] for axis in edges]
    for spans, child in zip(product(*map(pairwise, edges)), node["content"], strict=True):
        yield from _within(child, box, dict(zip(names, spans, strict=True)), held)
    if not isinstance(node["flow"], str):  # one more node for all that is outside
        for parts in product(*([(-math.inf, axis[0]), (axis[0], axis[-1]), (axis[-1], math.inf)] for axis in edges)):
            if parts != tuple((axis[0], axis[-1]) for axis in edges):
                yield from _within(node["flow"], box, dict(zip(names, parts, strict=True)), held)
    elif node["flow"] not in ("clamp", "error"):
        raise TaubrError(f"its flow is {node['flow']!r}, which no table of bins can hold. Use clamp, error or a value.")


def _within(node: Any, box: Box, spans: Box, held: Mapping[str, Any]) -> Iterator[Box]:
    box = dict(box)
    for name, (low, high) in spans.items():
        outer = box.get(name, _EVERYWHERE)
        box[name] = max(low, outer[0]), min(high, outer[1])
        if not (low <= held[name] < high if name in held else box[name][0] < box[name][1]):
            return
    yield from _leaves(node, box, held)
