"""A path or a dict -> a checked config, or one error that lists all that is wrong with it."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from pydantic import ValidationError

from taubr import limits
from taubr.config.document import Document, KeyPath, parse_document
from taubr.config.fields import UnknownKey
from taubr.config.outside_ratios import OutsideRatios, outside_ratios
from taubr.config.periods import laid_over, malformed, period_rules, sets
from taubr.config.rules.analysis import breaches
from taubr.config.schema import Config
from taubr.config.text import NOT_TEXT, UNREADABLE, read_text
from taubr.errors import TaubrError, listed, located
from taubr.redaction import redacted, shown

ConfigSource = str | os.PathLike[str] | Mapping[str, Any]
_MOST_ERRORS = 50
_HIDDEN = "HIDDEN"
_EXPECTED = {
    "dict_type": "keys with values, as in {name: value}",
    "model_type": "keys with values, as in {key: value}",
    "list_type": "a list, as in [a, b]",
    "string_type": "one piece of text; put it in quotes if it holds brackets or ': '",
    "float_type": "a number or a name",
}


@dataclass(frozen=True)
class LoadedConfig:
    config: Config
    folder: Path  # what its paths are relative to
    text: str  # for the record in the outputs, and so without passwords
    # With periods, each has a whole config of its own. `config` is then the first's, for what all share.
    periods: Mapping[str, "LoadedConfig"] = field(default_factory=dict)
    own_keys: Any = None  # of a period: what it sets itself

    @cached_property
    def outside_ratios(self) -> OutsideRatios:
        """Looked up on first use, as counting alone does not need the PDG."""
        return outside_ratios(self.config)


def load_config(source: ConfigSource) -> LoadedConfig:
    if isinstance(source, Mapping):
        content = _plain(source)
        return _load(Document(content), "config", Path.cwd(), json.dumps(_public(content)))
    path = Path(os.path.expanduser(source))  # noqa: PTH111  (Path.expanduser raises for an unknown user)
    text = read_text(path)
    with located(str(path)):
        document = _parse(text)
        # What looked like a comment was inside a value, unless the file itself has that character.
        if UNREADABLE in text and UNREADABLE in str(document.content) and UNREADABLE.encode() not in path.read_bytes():
            raise TaubrError(f"the config {NOT_TEXT}")
    return _load(document, str(path), path.absolute().parent, _public_text(text, document.content))


def _parse(text: str) -> Document:
    try:
        return parse_document(text)
    except TaubrError:
        parse_document(redacted(text))  # the same error, with no secret in the line that it quotes and cuts short
        raise


def _public(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _public(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_public(item) for item in value]
    return shown(value) if isinstance(value, str) and shown(value) != value.strip() else value


def _public_text(text: str, content: Any) -> str:
    """The text as written, or as JSON where escapes or folded lines hide a URL's secrets from a search."""
    public, cleaned = _public(content), redacted(text)
    if public == content and cleaned == text:
        return text
    with suppress(TaubrError):
        if parse_document(cleaned).content == public:
            return cleaned
    return json.dumps(public, indent=2, ensure_ascii=False)


def _without_data(content: Any) -> Any:
    """For the record of a blind run, as data may be given as numbers."""
    if not isinstance(content, dict):
        return content
    found = dict(content)
    if "fractions" in found:
        found["fractions"] = _HIDDEN
    if isinstance(data := found.get("data"), dict):
        found["data"] = data | dict.fromkeys({"counts", "total", "histograms"} & set(data), _HIDDEN)
    if isinstance(periods := found.get("periods"), dict):
        found["periods"] = {name: _without_data(keys) for name, keys in periods.items()}
    return found


def _plain(value: Any, depth: int = 0) -> Any:
    """A config written in Python, as JSON would hold it."""
    if depth > limits.CONFIG_DEPTH:
        raise TaubrError(f"config: it is nested more than {limits.CONFIG_DEPTH} deep. Does it contain itself?")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [item if type(item) is float else _plain(item, depth + 1) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or isinstance(value, str | int | float):
        return value
    raise TaubrError(f"config: it holds a {type(value).__name__}. Use text, numbers, arrays, paths, lists and dicts.")


def _load(document: Document, name: str, folder: Path, text: str) -> LoadedConfig:
    content = document.content
    if not isinstance(content, dict):
        raise TaubrError(
            f"{name}: a config is keys with values, at least `modes` and `selections`. `taubr demo` writes one."
        )
    if content.get("blind", "") is None and document.lines:  # in Python, None is the usual way to leave a key out
        _refuse(document, name, [(("blind",), "has no phrase. Give one, in quotes if it has a #; or remove the key.")])
    if content.get("blind") is not None:
        text = json.dumps(_without_data(_public(content)) | {"blind": _HIDDEN}, indent=2, ensure_ascii=False)
    own = content.get("periods")
    if not own:
        config, found = _validate(content, is_period=False)
        if config is None or found:
            _refuse(document, name, found)
        return LoadedConfig(config, folder, text)
    if found := list(malformed(own)):
        _refuse(document, name, found)
    configs: dict[str, Config] = {}
    base = {key: value for key, value in content.items() if key != "periods"}
    where: dict[tuple[KeyPath, str], list[str]] = {}
    for period, keys in own.items():
        config, of_period = _validate(laid_over(base, keys), is_period=True)
        configs |= {period: config} if config else {}
        for path, message in of_period:
            where.setdefault((("periods", period, *path) if path and sets(keys, path) else path, message), []).append(
                period
            )
    for (path, message), periods in where.items():
        is_plain = len(periods) == len(own) or path[:1] == ("periods",)
        found.append((path, message if is_plain else f"in the period {listed(periods)}: {message}"))
    if found := found or list(period_rules(configs, own)):
        _refuse(document, name, found)
    loaded = {period: LoadedConfig(config, folder, text, own_keys=own[period]) for period, config in configs.items()}
    return LoadedConfig(next(iter(configs.values())), folder, text, loaded)


def _validate(content: dict[str, Any], is_period: bool) -> tuple[Config | None, list[tuple[KeyPath, str]]]:
    sections = {key: content.get(key) for key in ("modes", "selections")}
    sections |= {key: content.get(key) or {} for key in ("backgrounds", "derived", "parameters")}
    names = {key: list(map(str, section)) for key, section in sections.items() if isinstance(section, dict | list)}
    try:
        config = Config.model_validate(content, context=names)
    except ValidationError as error:
        if (
            public := _public(content)
        ) != content:  # a value that is quoted and cut short may no longer look like a URL
            return None, _validate(public, is_period)[1] or [((), "a URL stands where it has no meaning.")]
        return None, [
            (_as_written(problem, content), _describe(problem)) for problem in error.errors(include_url=False)
        ]
    return config, list(breaches(config, is_period))


def _refuse(document: Document, name: str, found: list[tuple[KeyPath, str]]) -> NoReturn:
    found = sorted(dict.fromkeys(found), key=lambda breach: document.line_of(breach[0]) or 0)
    lines = []
    for path, message in found[:_MOST_ERRORS]:
        line = document.line_of(path)
        place = [name, f"line {line}" if line else "", ".".join(map(str, path))]
        lines.append(": ".join([*filter(None, place), message]))
    if len(found) > _MOST_ERRORS:
        lines.append(f"and {len(found) - _MOST_ERRORS} more")
    raise TaubrError("\n".join([f"the config has {len(found)} errors:"] * (len(found) > 1) + lines))


def _as_written(problem: Mapping[str, Any], content: Any) -> KeyPath:
    """The error's location without the keys that short forms stand for."""
    path: list[str | int] = []
    for key in problem["loc"]:
        if isinstance(content, dict) and key == "normalisation" and key not in content:
            key = "normalization"
        if isinstance(content, dict) and key in content or isinstance(content, list) and isinstance(key, int):  # noqa: RUF021
            path.append(key)
            content = content[key]
    return tuple(path)


def _describe(problem: Mapping[str, Any]) -> str:
    kind, given = problem["type"], problem["input"]
    if isinstance(given, UnknownKey):
        return f"unknown key. {given.hint}"
    if kind == "missing":
        advice = ": x or y, the axis that holds the modes" if problem["loc"][-1] == "truth_axis" else ""
        return f"needs the key {problem['loc'][-1]!r}{advice}."
    if kind == "value_error":
        return str(problem["ctx"]["error"])
    if kind == "too_short" or given is None:
        return "is empty. Give it a value."
    if kind in _EXPECTED:
        return f"must be {_EXPECTED[kind]}."
    return f"{problem['msg'].replace('Input should', 'must')}, not {given!r:.60}."
