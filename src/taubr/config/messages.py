"""Wording what is wrong with a config: pydantic's errors in the user's terms, and all violations as one error."""

from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import ValidationError

from taubr.config.document import Document, KeyPath
from taubr.config.fields import UnknownKey
from taubr.config.violations import Violation
from taubr.errors import TaubrError

_MAX_LISTED_VIOLATIONS = 50  # a judgement: about one screen

# What was expected, by the type of pydantic's error.
_EXPECTED_FORMS = {
    "dict_type": "keys with values, as in {name: value}",
    "model_type": "keys with values, as in {key: value}",
    "list_type": "a list, as in [a, b]",
    "string_type": "one piece of text; put it in quotes if it holds brackets or ': '",
    "float_type": "a number or a name",
}


def config_error(document: Document, name: str, violations: Iterable[Violation]) -> TaubrError:
    """Return one error that lists the violations in the order of their lines, each once.

    A line of it reads "analysis.yaml: line 3: mc.wieght: unknown key. Did you mean 'weight'?"

    Args:
        document: The config that has them.
        name: Its file's path, or "config" for a dict.
        violations: All that is wrong with it.
    """

    def line_or_zero(violation: Violation) -> int:
        """Return the violation's line. Those without one come first."""
        path, _ = violation
        line = document.line_of(path)
        return 0 if line is None else line

    distinct_violations = sorted(dict.fromkeys(violations), key=line_or_zero)
    count = len(distinct_violations)

    lines = []
    if count > 1:
        lines.append(f"the config has {count} errors:")
    for path, message in distinct_violations[:_MAX_LISTED_VIOLATIONS]:
        lines.append(f"{_describe_place(document, name, path)}: {message}")
    if count > _MAX_LISTED_VIOLATIONS:
        lines.append(f"and {count - _MAX_LISTED_VIOLATIONS} more")
    return TaubrError("\n".join(lines))


def _describe_place(document: Document, name: str, path: KeyPath) -> str:
    """Return the file, the line and the key, as far as they are known."""
    place = name
    line = document.line_of(path)
    if line:
        place += f": line {line}"
    dotted_path = ".".join(str(key) for key in path)
    if dotted_path:
        place += f": {dotted_path}"
    return place


def schema_violations(error: ValidationError, content: Any) -> list[Violation]:
    """Return the problems that pydantic has met in a config's content, each with its key as the user wrote it."""
    violations = []
    for problem in error.errors(include_url=False):
        path = _path_as_written(problem["loc"], content)
        violations.append((path, _describe_problem(problem)))
    return violations


def _path_as_written(location: KeyPath, content: Any) -> KeyPath:
    """Return pydantic's location of a problem without the keys that the user did not write.

    Those are the keys that short forms stand for, and the names that pydantic gives to the members of a union.

    >>> _path_as_written(("modes", "pi", "truth"), {"modes": {"pi": "mode = 1"}})
    ('modes', 'pi')
    """
    path: list[str | int] = []
    for key in location:
        if isinstance(content, dict):
            if key == "normalisation" and key not in content:
                key = "normalization"
            is_written = key in content
        else:
            is_written = isinstance(content, list) and isinstance(key, int)
        if is_written:
            path.append(key)
            content = content[key]
    return tuple(path)


def _describe_problem(problem: Mapping[str, Any]) -> str:
    """Return the message for one of pydantic's problems, as words that follow the key's name."""
    problem_type = problem["type"]
    value = problem["input"]
    if isinstance(value, UnknownKey):
        return f"unknown key. {value.hint}"
    if problem_type == "missing":
        key = problem["loc"][-1]
        if key == "truth_axis":
            return f"needs the key {key!r}: x or y, the axis that holds the modes."
        return f"needs the key {key!r}."
    if problem_type == "value_error":  # from one of this package's validators, and so already worded
        return str(problem["ctx"]["error"])
    if problem_type == "too_short" or value is None:
        return "is empty. Give it a value."
    if problem_type in _EXPECTED_FORMS:
        return f"must be {_EXPECTED_FORMS[problem_type]}."
    requirement = problem["msg"].replace("Input should", "must")
    return f"{requirement}, not {value!r:.60}."
