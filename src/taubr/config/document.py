"""YAML or JSON text -> dicts, lists and text, with the line of each key.

YAML scalars stay text, and the schema decides what each one is. So a mode may be named `no` or `1`,
and `1e-3` is a number.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import YAMLError

from taubr import limits
from taubr.errors import TaubrError

KeyPath = tuple[str | int, ...]
_NULLS = ("", "~", "null", "Null", "NULL")
_LARGE = 50_000  # characters; above this, speed matters more than the pure parser's leniency
TOO_MANY = f"a list or mapping has over {limits.CONFIG_ITEMS} entries. Is this the right file?"
_TOO_DEEP = f"the config is nested more than {limits.CONFIG_DEPTH} deep. Is this the right file?"


@dataclass
class Document:
    content: Any
    lines: dict[KeyPath, int] = field(default_factory=dict)

    def line_of(self, path: KeyPath) -> int | None:
        return next((self.lines[path[:n]] for n in range(len(path), 0, -1) if path[:n] in self.lines), None)


def parse_document(text: str) -> Document:
    try:
        content = json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError):
        return _parse_yaml(text)
    document = Document(content)
    if len(text) < _LARGE:
        with suppress(TaubrError):
            document.lines = _parse_yaml(text).lines
    return document


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs) or len(pairs) > limits.CONFIG_ITEMS:
        raise ValueError  # the YAML parser then finds the line and the cause
    return dict(pairs)


def _parse_yaml(text: str) -> Document:
    if text.lstrip().startswith("{"):  # tabs may indent JSON
        text = text.replace("\t", " ")
    # A tab after a value or on a blank line is harmless, but the parser refuses it.
    text = "\n".join(line.rstrip(" \t") for line in text.split("\n")) if "\t" in text else text
    text = re.sub(r"(?<=\S) *\t[ \t]*", " ", text) if "\t" in text else text
    try:
        return _Builder(iter(YAML(typ="safe", pure=len(text) < _LARGE).parse(text))).build()
    except (YAMLError, AssertionError, ValueError, OverflowError) as error:
        raise TaubrError(_explain(text, error)) from None


def _explain(text: str, error: Exception) -> str:
    mark = getattr(error, "problem_mark", None)
    number = mark.line if mark else text.count("\n", 0, getattr(error, "position", 0))
    lines = text.split("\n")
    line = lines[min(number, len(lines) - 1)]
    problem = getattr(error, "problem", None) or getattr(error, "reason", None) or error
    if re.match(r" *\t", line):
        return f"line {number + 1}: this line is indented with a tab, which YAML forbids. Use spaces."
    start = getattr(error, "context_mark", None)
    begun = f", in what begins on line {start.line + 1}" if start and 0 < start.line < number else ""
    return (
        f"line {number + 1}: this is not valid YAML ({problem}{begun}): {line.strip()[:100]!r}. Check the indentation "
        "and brackets, and put a value in 'single quotes' if it holds ': ' or a backslash, or starts with ! * & ` or %."
    )


class _Builder:
    """Builds the content from the parser's events, counting what aliases would expand to."""

    def __init__(self, stream: Iterator[Any]) -> None:
        self._stream = stream
        self._lines: dict[KeyPath, int] = {}
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._size = 0
        self._aliased = 0

    def build(self) -> Document:
        content = None
        for event in self._stream:
            if isinstance(event, events.NodeEvent):
                found = self._value(event, ())
                if content is not None and found is not None:
                    raise _at(event, "a second YAML document starts here. Remove the --- before it.")
                content = content if found is None else found
        return Document(content, self._lines)

    def _value(self, event: Any, path: KeyPath) -> Any:
        if isinstance(event, events.AliasEvent):
            return self._alias(event)
        if event.tag is not None and str(event.tag) != "tag:yaml.org,2002:str":
            raise _at(event, "YAML reads a leading ! as a tag. Put the value in quotes, or write `not`.")
        if len(path) > limits.CONFIG_DEPTH:
            raise _at(event, _TOO_DEEP)
        before = self._size
        self._size += 1
        value: Any
        if isinstance(event, events.ScalarEvent):
            value = None if not event.style and event.value in _NULLS else event.value
        else:
            value = (self._mapping if isinstance(event, events.MappingStartEvent) else self._sequence)(path)
        if event.anchor:
            self._anchors[event.anchor] = value, self._size - before
        return value

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            raise _at(event, f"YAML reads *{event.anchor} as an alias, and no such anchor is complete. Quote a glob.")
        value, size = self._anchors[event.anchor]
        self._size += size
        self._aliased += size
        if self._aliased > limits.CONFIG_ALIASED_VALUES:
            raise _at(event, f"the aliases expand to over {limits.CONFIG_ALIASED_VALUES} values. Use fewer.")
        return value

    def _children(self) -> Iterator[Any]:
        for number, event in enumerate(self._stream):
            if isinstance(event, events.CollectionEndEvent):
                return
            if number == limits.CONFIG_ITEMS:
                raise _at(event, TOO_MANY)
            yield event

    def _sequence(self, path: KeyPath) -> list[Any]:
        items: list[Any] = []
        starts = []
        for event in self._children():
            if not isinstance(event, events.ScalarEvent):
                self._lines[(*path, len(items))] = event.start_mark.line + 1
            items.append(self._value(event, (*path, len(items))))
            starts.append(event)
        # [0,7, 0,2] is spaced in two ways, which [0,7,0,2] and [0, 7, 0, 2] are not.
        split = [pair for pair in pairwise(starts) if _is_split_number(*pair)]
        if split and len(split) < len(items) - 1 and len(split) * 2 <= len(items):
            raise _decimal_comma(*split[0])
        return items

    def _mapping(self, path: KeyPath) -> dict[str, Any]:
        content: dict[str, Any] = {}
        written: dict[str, int] = {}
        previous = None
        for event in self._children():
            if not isinstance(event, events.ScalarEvent):
                raise _at(event, "a key must be a plain name. Put it in quotes.")
            if _is_split_number(previous, event):
                raise _decimal_comma(previous, event)
            self._value(event, path)
            key, line = event.value, event.start_mark.line + 1
            previous = next(self._stream)
            value = self._value(previous, (*path, key))
            if key == "<<" and not event.style:
                for merged in value if isinstance(value, list) else [value]:
                    if not isinstance(merged, dict):
                        raise _at(event, "<< merges mappings alone. Point it at the anchor of one.")
                    content |= {name: item for name, item in merged.items() if name not in content}
            elif key in written:
                raise _at(event, f"the key {key!r} is repeated; it is first on line {written[key]}. Keep one.")
            else:
                content[key] = value
                written[key] = self._lines[(*path, key)] = line
        return content


def _is_split_number(first: Any, second: Any) -> bool:
    return bool(
        isinstance(first, events.ScalarEvent)
        and isinstance(second, events.ScalarEvent)
        and second.start_mark.index == first.end_mark.index + 1
        and not (first.style or second.style)
        and re.search(r"(?<![\w.])\d+$", first.value)
        and re.match(r"\d+(?![\d.])", second.value)
    )


def _decimal_comma(first: Any, second: Any) -> TaubrError:
    whole, part = first.value, second.value
    other = f", or {whole}{part} if it separates thousands" if len(part) == 3 and whole != "0" else ""
    return _at(first, f"{whole},{part} has a decimal comma. Write {whole}.{part}{other}.")


def _at(event: Any, message: str) -> TaubrError:
    return TaubrError(f"line {event.start_mark.line + 1}: {message}")
