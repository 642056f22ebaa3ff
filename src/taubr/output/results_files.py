"""results.json and results.root, each of which gives the Result back. Each section encodes and decodes its own keys."""

import json
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pydantic_core import PydanticSerializationError, to_json

from taubr.errors import TaubrError
from taubr.output.counts_file import counts_content, read_counts_from_open_file
from taubr.output.root import (
    FORMAT_VERSION,
    histogram_checksums,
    read_checked_histogram,
    read_metadata,
    require_known_format,
    write_root,
)
from taubr.reading.rootfile import RootFile
from taubr.reading.storage.opening import explain_read_errors
from taubr.results import contents
from taubr.results.binned import Binned
from taubr.results.result import Result
from taubr.results.section import Section, field_values, sections_of
from taubr.results.sections.metadata import is_blind


def results_json(result: Result) -> bytes:
    """Return the content of results.json. It has one key a line, so that it can be read and compared by eye."""
    stored: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for section in sections_of(type(result)):
        stored |= section.encode(result)
    lines = [b"  " + _strict_json(key) + b": " + _strict_json(value) for key, value in stored.items()]
    return b"{\n" + b",\n".join(lines) + b"\n}\n"


def write_results_root(result: Result, path: Path) -> None:
    """Write results.root: the result's histograms, its other keys as JSON, and all that a counts file holds."""
    stored: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for section in sections_of(type(result)):
        stored |= section.encode_beside_histograms(result)

    counts_histograms: dict[str, Binned] = {}
    metadata: dict[str, Any] = {"format_version": FORMAT_VERSION}
    if result.counts:
        counts_histograms, metadata = counts_content(result.counts)
    metadata |= {"taubr_version": result.metadata["taubr_version"], "result": stored}

    result_histograms = contents.histograms(result)
    metadata["histogram_checksums"] = histogram_checksums(result_histograms)
    histograms = result_histograms | counts_histograms
    title_note = " (blind)" if is_blind(result) else ""
    write_root(path, histograms, _strict_json(metadata).decode(), title_note)


def read_result(path: Path) -> Result:
    """Return the result in an output folder, a results.root or a results.json, of any format version so far."""
    if path.is_dir():
        path = path / "results.root"
    suffix = path.suffix.lower()
    with explain_read_errors(str(path)):
        if suffix in (".yaml", ".yml"):
            raise TaubrError(f"{path} is a config. Give the output folder of `taubr run`.")
        if suffix != ".json":
            return _read_results_root(path)
        stored = json.loads(path.read_bytes())
        require_known_format(stored, path, "results")
        return _decode_result(stored)


def _read_results_root(path: Path) -> Result:
    """Return the result in a results.root, with its counts if the file has them."""
    with RootFile(str(path)) as file:
        metadata = read_metadata(file, "results")
        stored = metadata.get("result")
        require_known_format(stored, path, "results")
        assert isinstance(stored, dict)
        for section in sections_of(Result):
            if not _is_hidden(section, stored):
                stored |= section.read_histograms(stored, partial(read_checked_histogram, file, metadata))
        result = _decode_result(stored)
        if "counts" not in metadata:
            return result
        return replace(result, counts=read_counts_from_open_file(file, metadata))


def _decode_result(stored: Mapping[str, Any]) -> Result:
    """Return the result that these keys of results.json describe."""
    attributes: dict[str, Any] = {}
    for section in sections_of(Result):
        values = section.empty_values() if _is_hidden(section, stored) else section.decode(stored)
        attributes |= field_values(section.values_class, values)
    return Result(**attributes)


def _is_hidden(section: Section, stored: Mapping[str, Any]) -> bool:
    """Return whether a stored result is blind, and so has nothing of this section."""
    return section.is_hidden_when_blind and bool(stored["metadata"].get("blind"))


def _strict_json(value: Any) -> bytes:
    """Return strict JSON, with null for what is not finite. pydantic's encoder is ten times as fast as Python's."""
    try:
        return to_json(value, inf_nan_mode="null", fallback=_as_builtin)
    except PydanticSerializationError:
        # A file's name is not valid Unicode. Python's encoder lets it pass, and such characters then become "?".
        text = json.dumps(value, default=_as_builtin, ensure_ascii=False).encode(errors="replace")
        return to_json(json.loads(text), inf_nan_mode="null")


def _as_builtin(item: Any) -> Any:
    """Return an array or a numpy number as Python's lists and numbers, and any other object as its attributes."""
    if isinstance(item, np.ndarray | np.generic):
        return item.tolist()
    return vars(item)
