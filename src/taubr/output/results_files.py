"""results.json and results.root, each of which gives the Result back."""

import json
import math
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from pydantic_core import PydanticSerializationError, to_json

from taubr.counts.counts import Counts
from taubr.errors import TaubrError
from taubr.output.counts_file import counts_content, counts_in
from taubr.output.root import FORMAT_VERSION, key_for, read_metadata, require_known_format, write_root
from taubr.reading.rootfile import RootFile
from taubr.reading.storage.opening import reading
from taubr.redaction import redacted, shown
from taubr.results.binned import binned_forms
from taubr.results.limit import Limit
from taubr.results.measurement import Measurement
from taubr.results.plot import Plot
from taubr.results.result import Result
from taubr.results.summary import is_blind
from taubr.results.toys import Toys
from taubr.stats.paper import Determinant
from taubr.warnings.codes import UNCODED

# The matrices that results.root holds as histograms alone: the key of the errors, if any, and whether x and y swap.
_HISTOGRAMMED = {
    "covariance": (None, False),
    "correlation": (None, False),
    "efficiency": ("efficiency_errors", True),
    "inverse": ("inverse_errors", False),
    "fractions_covariance": (None, False),
}


def _encode(value: Any) -> bytes:
    """Strict JSON, with null for what is not finite. This encoder is ten times as fast as the standard one."""

    def plain(item: Any) -> Any:
        return item.tolist() if isinstance(item, np.ndarray | np.generic) else vars(item)

    try:
        return to_json(value, inf_nan_mode="null", fallback=plain)
    except PydanticSerializationError:  # a file's name is not valid Unicode
        text = json.dumps(value, default=plain, ensure_ascii=False).encode(errors="replace")
        return to_json(json.loads(text), inf_nan_mode="null")


def _content(result: Result) -> dict[str, Any]:
    content = {"format_version": FORMAT_VERSION} | {field.name: getattr(result, field.name) for field in fields(result)}
    del content["counts"]
    if result.inverse_covariance is None:
        del content["inverse_covariance"]
    return content


def results_json(result: Result) -> bytes:
    """One key a line, so that it can be read and compared by eye."""
    return (
        b"{\n"
        + b",\n".join(b"  %s: %s" % (_encode(key), _encode(value)) for key, value in _content(result).items())
        + b"\n}\n"
    )


def write_results_root(result: Result, path: Path) -> None:
    forms, metadata = counts_content(result.counts) if result.counts else ({}, {"format_version": FORMAT_VERSION})
    binned = {"efficiency_intervals", *_HISTOGRAMMED, *(errors for errors, _ in _HISTOGRAMMED.values())}
    content = {key: value for key, value in _content(result).items() if key not in binned}
    content["covariance_sources"] = list(result.covariance_sources)
    metadata |= {"taubr_version": result.metadata["taubr_version"], "result": content}
    write_root(
        path, binned_forms(result) | forms, {"metadata": _encode(metadata).decode()}, " (blind)" * is_blind(result)
    )


def read_result(path: Path) -> Result:
    path = path / "results.root" if path.is_dir() else path
    with reading(str(path)):
        if path.suffix.lower() == ".json":
            content = json.loads(path.read_bytes())
            require_known_format(content, path, "results")
            return _result(content, None)
        if path.suffix.lower() in (".yaml", ".yml"):
            raise TaubrError(f"{path} is a config. Give the output folder of `taubr run`.")
        with RootFile(str(path)) as file:
            metadata = read_metadata(file, "results")
            content = metadata.get("result")
            require_known_format(content, path, "results")
            assert isinstance(content, dict)
            for name, (errors, is_swapped) in _HISTOGRAMMED.items():
                histogram = file.get(name)
                content[name] = histogram.values().T if is_swapped else histogram.values()
                if errors:
                    content[errors] = np.sqrt(histogram.variances().T if is_swapped else histogram.variances())
            edges = [file.get(f"efficiency_{side}").values().T for side in ("low", "high")]
            content["efficiency_intervals"] = np.stack(edges, axis=-1)
            sources = content["covariance_sources"]
            content["covariance_sources"] = {
                name: file.get(key_for(f"covariance_sources/{name}")).values() for name in sources
            }
            return _result(content, counts_in(file, metadata) if "counts" in metadata else None)


def _arrays(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _arrays(item) for key, item in value.items()}
    return np.array(value, float) if isinstance(value, list | np.ndarray) else value


def _result(content: dict[str, Any], counts: Counts | None) -> Result:
    values: dict[str, Any] = {"inverse_covariance": None, "counts": counts}
    values["warning_codes"] = (UNCODED,) * len(content["warnings"])
    for key, value in content.items():
        if key in (
            "modes",
            "fixed_modes",
            "selections",
            "warnings",
            "warning_codes",
            "accepted_codes",
            "redundant_selections",
        ):
            values[key] = tuple(map(redacted, value) if key == "warnings" else value)
        elif key in ("fixed", "references", "derived", "nuisances"):
            values[key] = {name: Measurement(**_finite_or(math.nan, item)) for name, item in value.items()}
        elif key == "derived_errors":
            values[key] = {name: _finite_or(math.nan, item) for name, item in value.items()}
        elif key == "sum_of_ratios":
            values[key] = Measurement(**value)
        elif key == "determinant":
            values[key] = Determinant(**_finite_or(math.inf, value))
        elif key == "intervals":
            values[key] = {name: _unbounded(edges) for name, edges in value.items()}
        elif key == "limits":
            values[key] = {name: _limit(item, content["metadata"]["blind"]) for name, item in value.items()}
        elif key == "cutflow":
            values[key] = value and _arrays(value | {"steps": None}) | {"steps": value["steps"]}
        elif key == "plots":
            values[key] = {name: {key: _plot(item) for key, item in own.items()} for name, own in value.items()}
        elif key == "workspace":
            values[key] = value
        elif key == "toys":
            values[key] = value and Toys(**_arrays(value))
        elif key != "format_version":
            values[key] = _without_secrets(value) if key == "metadata" else _arrays(value)
    return Result(**values)


def _without_secrets(metadata: dict[str, Any]) -> dict[str, Any]:
    """A file of format 1 may hold those of URLs, which saving or exporting it again must not pass on."""
    return metadata | {
        "config": redacted(metadata["config"]),
        "inputs": [file | {"path": shown(file["path"])} for file in metadata["inputs"]],
        "skipped_files": list(map(shown, metadata["skipped_files"])),
    }


def _plot(content: dict[str, Any]) -> Plot:
    return Plot(**_arrays(content | {"omitted": None}) | {"omitted": tuple(content["omitted"])})


def _limit(content: dict[str, Any], is_blind: bool) -> Limit:
    known = {key: _unbounded(value) for key, value in content.items() if value is not None or not is_blind}
    hidden: dict[str, Any] = dict.fromkeys(content)
    return Limit(**hidden | known)


def _unbounded(value: Any) -> Any:
    return tuple(map(_unbounded, value)) if isinstance(value, list) else math.inf if value is None else value


def _finite_or(default: float, numbers: dict[str, float | None]) -> dict[str, float]:
    return {key: default if number is None else number for key, number in numbers.items()}
