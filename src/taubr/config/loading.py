"""Loading a path or a dict as a checked config, or raising one error that lists all that is wrong with it."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from taubr import limits
from taubr.config.document import Document, parse_document
from taubr.config.messages import config_error, schema_violations
from taubr.config.outside_ratios import OutsideRatios, look_up_outside_ratios
from taubr.config.periods import is_set_by_period, merge_period
from taubr.config.record import blind_recorded_text, recorded_text, without_secrets
from taubr.config.rules.analysis import config_rules
from taubr.config.rules.periods import joint_period_rules, period_form_rules
from taubr.config.schema import Config
from taubr.config.text import NOT_TEXT, UNREADABLE, read_text
from taubr.config.violations import Violation
from taubr.errors import TaubrError, prefix_errors, quote_names
from taubr.redaction import redact_text

PathOrDict = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class LoadedConfig:
    """A checked config, with where it came from.

    Attributes:
        config: The keys. With periods it is the first period's config, which serves for what all periods share.
        folder: What the config's paths are relative to.
        text: The config for the record in the outputs, and so without passwords.
        periods: Each period's whole config, by name. It is empty if there are no periods.
        period_keys: In the config of one period, the keys that the period sets itself, as they were written.
    """

    config: Config
    folder: Path
    text: str
    periods: Mapping[str, "LoadedConfig"] = field(default_factory=dict)
    period_keys: Any = None

    @cached_property
    def outside_ratios(self) -> OutsideRatios:
        """The fixed and reference ratios. They are looked up on first use, as counting alone does not need the PDG."""
        return look_up_outside_ratios(self.config)


def load_config(path_or_dict: PathOrDict) -> LoadedConfig:
    """Return the checked config. No input file is opened.

    Args:
        path_or_dict: A YAML or JSON file, whose paths are relative to its folder; or the same keys as a dict, whose
            paths are relative to the working directory.

    Raises:
        TaubrError: If the config cannot be read or breaks any rule.
    """
    if isinstance(path_or_dict, Mapping):
        content = _to_json_types(path_or_dict)
        text = json.dumps(without_secrets(content))
        return _load_document(Document(content), name="config", folder=Path.cwd(), text=text)

    path = Path(os.path.expanduser(path_or_dict))  # noqa: PTH111  (Path.expanduser raises for an unknown user)
    written_text = read_text(path)
    with prefix_errors(str(path)):
        document = _parse_without_showing_secrets(written_text)
        _require_readable_values(path, written_text, document)
    text = recorded_text(written_text, document.content)
    return _load_document(document, name=str(path), folder=path.absolute().parent, text=text)


def _to_json_types(value: Any, depth: int = 0) -> Any:
    """Return a config that is written in Python, or any part of it, as JSON would hold it."""
    if depth > limits.CONFIG_DEPTH:
        raise TaubrError(f"config: it is nested more than {limits.CONFIG_DEPTH} deep. Does it contain itself?")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()

    if isinstance(value, Mapping):
        return {str(key): _to_json_types(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        # A covariance can have millions of floats, which are spared the call.
        return [item if type(item) is float else _to_json_types(item, depth + 1) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or isinstance(value, str | int | float):
        return value
    raise TaubrError(f"config: it holds a {type(value).__name__}. Use text, numbers, arrays, paths, lists and dicts.")


def _parse_without_showing_secrets(text: str) -> Document:
    """Return the parsed text, or raise an error that holds no secret.

    A syntax error quotes its line and cuts it short, after which a URL in it may no longer be recognised. So the error
    is raised again from the text without its secrets.
    """
    try:
        return parse_document(text)
    except TaubrError:
        parse_document(redact_text(text))
        raise


def _require_readable_values(path: Path, text: str, document: Document) -> None:
    """Refuse a file in which undecodable bytes seemed to be in a comment, but were in a value, as in 'run #1 ...'."""
    if UNREADABLE not in text or UNREADABLE not in str(document.content):
        return
    file_has_that_character = UNREADABLE.encode() in path.read_bytes()
    if not file_has_that_character:
        raise TaubrError(f"the config {NOT_TEXT}")


def _load_document(document: Document, name: str, folder: Path, text: str) -> LoadedConfig:
    """Return the checked config of a parsed document.

    Args:
        document: The content, with its lines.
        name: What messages call the config.
        folder: What its paths are relative to.
        text: Its text for the record, which is replaced if the analysis is blind.
    """
    content = document.content
    if not isinstance(content, dict):
        raise TaubrError(
            f"{name}: a config is keys with values, at least `modes` and `selections`. `taubr demo` writes one."
        )

    if content.get("blind") is not None:
        text = blind_recorded_text(content)
    elif "blind" in content and document.lines:
        # In a file, `blind: #1 phrase` must not unblind. In Python, None is the usual way to leave a key out.
        message = "has no phrase. Give one, in quotes if it has a #; or remove the key."
        raise config_error(document, name, [(("blind",), message)])

    if not content.get("periods"):
        config, violations = _validate(content, is_period=False)
        if config is None or violations:
            raise config_error(document, name, violations)
        return LoadedConfig(config, folder, text)

    configs = _validate_periods(document, name)
    periods = {}
    for period, period_config in configs.items():
        periods[period] = LoadedConfig(period_config, folder, text, period_keys=content["periods"][period])
    first_config = next(iter(configs.values()))
    return LoadedConfig(first_config, folder, text, periods=periods)


def _validate_periods(document: Document, name: str) -> dict[str, Config]:
    """Return each period's whole config, by name, or raise the error that lists what is wrong with them."""
    keys_by_period = document.content["periods"]
    violations = list(period_form_rules(keys_by_period))
    if violations:
        raise config_error(document, name, violations)

    shared_keys = {key: value for key, value in document.content.items() if key != "periods"}
    configs = {}
    violations_by_period = {}
    for period, period_keys in keys_by_period.items():
        validated = _validate(merge_period(shared_keys, period_keys), is_period=True)
        violations_by_period[period] = validated.violations
        if validated.config is not None:
            configs[period] = validated.config

    violations = _combine_period_violations(violations_by_period, keys_by_period)
    if not violations:
        violations = list(joint_period_rules(configs, keys_by_period))
    if violations:
        raise config_error(document, name, violations)
    return configs


def _combine_period_violations(
    violations_by_period: Mapping[str, list[Violation]], keys_by_period: Mapping[str, Any]
) -> list[Violation]:
    """Return the violations of all periods, each at the key where it was written.

    One in a key that a period sets is put under that period. One in a shared key is given once, and names the periods
    that it affects unless it affects all.
    """
    affected_periods: dict[Violation, list[str]] = {}
    for period, violations in violations_by_period.items():
        for path, message in violations:
            if path and is_set_by_period(keys_by_period[period], path):
                path = ("periods", period, *path)
            affected_periods.setdefault((path, message), []).append(period)

    combined = []
    for (path, message), periods in affected_periods.items():
        affects_all = len(periods) == len(keys_by_period)
        path_names_period = path[:1] == ("periods",)
        if not (affects_all or path_names_period):
            message = f"in the period {quote_names(periods)}: {message}"
        combined.append((path, message))
    return combined


class _Validated(NamedTuple):
    """The outcome of checking one config.

    Attributes:
        config: The config, or None if its content does not fit the schema.
        violations: Those of the schema, or else those of the rules across keys.
    """

    config: Config | None
    violations: list[Violation]


def _validate(content: dict[str, Any], is_period: bool) -> _Validated:
    """Check a config's content against the schema and, if it fits, against the rules across keys."""
    try:
        config = Config.model_validate(content, context=_names_by_section(content))
    except ValidationError as error:
        public_content = without_secrets(content)
        if public_content == content:
            return _Validated(None, schema_violations(error, content))

        # A value that a message quotes and cuts short may no longer look like a URL, and would keep its secret. So the
        # messages are those of the content without secrets.
        violations = _validate(public_content, is_period).violations
        if not violations:
            violations = [((), "a URL stands where it has no meaning.")]
        return _Validated(None, violations)
    return _Validated(config, list(config_rules(config, is_period)))


def _names_by_section(content: dict[str, Any]) -> dict[str, list[str]]:
    """Return the names that other keys may refer to, for each section whose form lets them be known."""
    names = {}
    for key in ("modes", "selections", "backgrounds", "derived", "parameters"):
        section = content.get(key)
        is_required = key in ("modes", "selections")
        if isinstance(section, dict | list):
            names[key] = [str(name) for name in section]
        elif not section and not is_required:
            names[key] = []
    return names
