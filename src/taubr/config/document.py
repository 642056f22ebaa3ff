"""Parsing YAML or JSON into dicts, lists and text, with the line of each key.

YAML scalars stay text, and the schema decides what each one is. So a mode may be named `no` or `1`, and `1e-3` is a
number. For that, the content is built here from the parser's events, and not by the YAML library's loader.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

from ruamel.yaml import YAML, events
from ruamel.yaml.error import YAMLError

from taubr import limits
from taubr.errors import TaubrError

# A place in a config, as the keys and list positions that lead to it: ("modes", "pi", "fixed").
KeyPath = tuple[str | int, ...]

TOO_MANY_ENTRIES = f"a list or mapping has over {limits.CONFIG_ITEMS} entries. Is this the right file?"
_TOO_DEEP = f"the config is nested more than {limits.CONFIG_DEPTH} deep. Is this the right file?"

_NULL_WORDS = ("", "~", "null", "Null", "NULL")
_TEXT_TAG = "tag:yaml.org,2002:str"  # written as !!str. It is the only tag allowed, as it changes nothing here.

# From this length on, speed matters more than the leniency of the pure Python parser, and JSON gets no line numbers.
# It is a judgement of the longest config that is typed by hand.
_LARGE_TEXT_CHARACTERS = 50_000


@dataclass
class Document:
    """A parsed config that is not yet checked.

    Attributes:
        content: Nested dicts and lists. The values in them are text or None from YAML, and also numbers from JSON.
        lines: The line of each key, counted from 1. It is empty for a dict from Python, and for a large JSON file.
    """

    content: Any
    lines: dict[KeyPath, int] = field(default_factory=dict)

    def line_of(self, path: KeyPath) -> int | None:
        """Return the line of a key, or else that of the nearest key around it, or None if no line is known."""
        while path:
            if path in self.lines:
                return self.lines[path]
            path = path[:-1]
        return None


def parse_document(text: str) -> Document:
    """Return the content of JSON or YAML text.

    >>> parse_document("modes: [no, 1e-3]")
    Document(content={'modes': ['no', '1e-3']}, lines={('modes',): 1})

    Raises:
        TaubrError: If the text is neither. The message gives the line.
    """
    try:
        content = json.loads(text, object_pairs_hook=_build_json_object)
    except (ValueError, RecursionError):
        return _parse_yaml(text)

    # The JSON parser gives no lines. The slower YAML parser does, and can read nearly all JSON.
    document = Document(content)
    if len(text) < _LARGE_TEXT_CHARACTERS:
        with suppress(TaubrError):
            document.lines = _parse_yaml(text).lines
    return document


def _build_json_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return the pairs as a dict, unless a key is repeated or there are too many."""
    content = dict(pairs)
    if len(content) < len(pairs) or len(pairs) > limits.CONFIG_ITEMS:
        raise ValueError  # the YAML parser then finds the line and the cause
    return content


def _parse_yaml(text: str) -> Document:
    """Return the content of YAML text, with its lines."""
    text = _replace_harmless_tabs(text)
    is_small = len(text) < _LARGE_TEXT_CHARACTERS
    try:
        event_stream = YAML(typ="safe", pure=is_small).parse(text)
        return _DocumentBuilder(iter(event_stream)).build()
    except (YAMLError, AssertionError, ValueError, OverflowError) as error:
        raise TaubrError(_describe_syntax_error(text, error)) from None


def _replace_harmless_tabs(text: str) -> str:
    """Return the text without the tabs that the parser refuses although their meaning is plain.

    Those are tabs in JSON, after a value, and on a blank line. A tab that indents YAML stays, and is refused.
    """
    if "\t" not in text:
        return text
    if text.lstrip().startswith("{"):
        return text.replace("\t", " ")
    lines = [line.rstrip(" \t") for line in text.split("\n")]
    return re.sub(r"(?<=\S) *\t[ \t]*", " ", "\n".join(lines))


def _describe_syntax_error(text: str, error: Exception) -> str:
    """Return the message for an error of the YAML parser, with the line that it is about.

    The parser's errors share no attributes, so each is asked for with a default.
    """
    problem_mark = getattr(error, "problem_mark", None)
    if problem_mark:
        line_index = problem_mark.line
    else:
        position = getattr(error, "position", 0)
        line_index = text.count("\n", 0, position)
    lines = text.split("\n")
    line = lines[min(line_index, len(lines) - 1)]

    if re.match(r" *\t", line):
        return f"line {line_index + 1}: this line is indented with a tab, which YAML forbids. Use spaces."

    problem = getattr(error, "problem", None)  # of an error in the syntax
    reason = getattr(error, "reason", None)  # of a forbidden character
    if problem:
        cause = str(problem)
    elif reason:
        cause = str(reason)
    else:
        cause = str(error)

    # An unclosed bracket or quote is noticed only lines later.
    context_mark = getattr(error, "context_mark", None)
    if context_mark and 0 < context_mark.line < line_index:
        cause += f", in what begins on line {context_mark.line + 1}"
    return (
        f"line {line_index + 1}: this is not valid YAML ({cause}): {line.strip()[:100]!r}. Check the indentation "
        "and brackets, and put a value in 'single quotes' if it holds ': ' or a backslash, or starts with ! * & ` or %."
    )


class _Anchored(NamedTuple):
    """A value that has an anchor, with the number of values in it once its own aliases are expanded."""

    value: Any
    size: int


class _DocumentBuilder:
    """Builds a document from the YAML parser's events.

    An event is a scalar, an alias, or the start or the end of a list or mapping. Each `_read` method takes from the
    stream all the events of one value. Aliases are not copied, but what they would expand to is counted and limited,
    because the schema walks through every copy.
    """

    def __init__(self, event_stream: Iterator[Any]) -> None:
        self._event_stream = event_stream
        self._lines: dict[KeyPath, int] = {}
        self._anchors: dict[str, _Anchored] = {}
        self._value_count = 0  # so far, with the aliases expanded
        self._aliased_value_count = 0  # those of them that aliases stand for

    def build(self) -> Document:
        """Return the stream's one document. Empty ones, as after a final ---, are ignored."""
        content = None
        for event in self._event_stream:
            if not isinstance(event, events.NodeEvent):
                continue
            value = self._read_value(event, ())
            if value is None:
                continue
            if content is not None:
                raise _error_at(event, "a second YAML document starts here. Remove the --- before it.")
            content = value
        return Document(content, self._lines)

    def _read_value(self, event: Any, path: KeyPath) -> Any:
        """Return the value that starts with `event`, and whose place in the config is `path`."""
        if isinstance(event, events.AliasEvent):
            return self._read_alias(event)
        if event.tag is not None and str(event.tag) != _TEXT_TAG:
            raise _error_at(event, "YAML reads a leading ! as a tag. Put the value in quotes, or write `not`.")
        if len(path) > limits.CONFIG_DEPTH:
            raise _error_at(event, _TOO_DEEP)

        count_before = self._value_count
        self._value_count += 1
        value: Any
        if isinstance(event, events.ScalarEvent):
            is_null = _is_unquoted(event) and event.value in _NULL_WORDS
            value = None if is_null else event.value
        elif isinstance(event, events.MappingStartEvent):
            value = self._read_mapping(path)
        else:
            value = self._read_list(path)

        if event.anchor:
            self._anchors[event.anchor] = _Anchored(value, size=self._value_count - count_before)
        return value

    def _read_alias(self, event: Any) -> Any:
        """Return the value that an alias stands for. An anchor is known only after its end, so none can hold itself."""
        if event.anchor not in self._anchors:
            raise _error_at(
                event, f"YAML reads *{event.anchor} as an alias, and no such anchor is complete. Quote a glob."
            )
        anchored = self._anchors[event.anchor]
        self._value_count += anchored.size
        self._aliased_value_count += anchored.size
        if self._aliased_value_count > limits.CONFIG_ALIASED_VALUES:
            raise _error_at(event, f"the aliases expand to over {limits.CONFIG_ALIASED_VALUES} values. Use fewer.")
        return anchored.value

    def _entry_events(self) -> Iterator[Any]:
        """Yield the first event of each entry of the open list or mapping. The caller reads the rest of the entry."""
        for position, event in enumerate(self._event_stream):
            if isinstance(event, events.CollectionEndEvent):
                return
            if position == limits.CONFIG_ITEMS:
                raise _error_at(event, TOO_MANY_ENTRIES)
            yield event

    def _read_list(self, path: KeyPath) -> list[Any]:
        """Return the items of the list that has just begun."""
        items: list[Any] = []
        item_events = []
        for event in self._entry_events():
            item_path = (*path, len(items))
            if not isinstance(event, events.ScalarEvent):
                self._lines[item_path] = _line_number(event)
            items.append(self._read_value(event, item_path))
            item_events.append(event)
        _refuse_decimal_commas(item_events)
        return items

    def _read_mapping(self, path: KeyPath) -> dict[str, Any]:
        """Return the keys and values of the mapping that has just begun, with those that `<<` merges into it."""
        content: dict[str, Any] = {}
        key_lines: dict[str, int] = {}  # of the keys that are written here, which may replace merged ones
        value_event = None
        for key_event in self._entry_events():
            if not isinstance(key_event, events.ScalarEvent):
                raise _error_at(key_event, "a key must be a plain name. Put it in quotes.")
            # In {value: 1,5} YAML reads the 5 as the next key.
            if _looks_like_decimal_comma(value_event, key_event):
                raise _decimal_comma_error(value_event, key_event)
            self._read_value(key_event, path)  # a key too may have a tag or an anchor
            key = key_event.value

            value_event = next(self._event_stream)
            value = self._read_value(value_event, (*path, key))

            if key == "<<" and _is_unquoted(key_event):
                _merge_into(content, value, key_event)
                continue
            if key in key_lines:
                raise _error_at(
                    key_event, f"the key {key!r} is repeated; it is first on line {key_lines[key]}. Keep one."
                )
            content[key] = value
            key_lines[key] = _line_number(key_event)
            self._lines[(*path, key)] = key_lines[key]
        return content


def _merge_into(content: dict[str, Any], merged: Any, key_event: Any) -> None:
    """Add to `content` the keys that it lacks, from the mapping or the list of mappings that follows `<<`."""
    mappings = merged if isinstance(merged, list) else [merged]
    for mapping in mappings:
        if not isinstance(mapping, dict):
            raise _error_at(key_event, "<< merges mappings alone. Point it at the anchor of one.")
        for key, value in mapping.items():
            content.setdefault(key, value)


def _refuse_decimal_commas(item_events: list[Any]) -> None:
    """Refuse a list such as [0,7, 0,2], which YAML would read as four numbers.

    It shows by being spaced in two ways, which [0,7,0,2] and [0, 7, 0, 2] are not.
    """
    split_numbers = [pair for pair in pairwise(item_events) if _looks_like_decimal_comma(*pair)]
    if not split_numbers:
        return
    has_other_commas = len(split_numbers) < len(item_events) - 1
    has_two_items_for_each = 2 * len(split_numbers) <= len(item_events)
    if has_other_commas and has_two_items_for_each:
        raise _decimal_comma_error(*split_numbers[0])


def _looks_like_decimal_comma(first: Any, second: Any) -> bool:
    """Return whether two events are whole numbers with only a comma between them."""
    if not (isinstance(first, events.ScalarEvent) and isinstance(second, events.ScalarEvent)):
        return False
    if second.start_mark.index != first.end_mark.index + 1:
        return False
    if not (_is_unquoted(first) and _is_unquoted(second)):
        return False
    first_ends_in_whole_number = re.search(r"(?<![\w.])\d+$", first.value) is not None
    second_starts_with_whole_number = re.match(r"\d+(?![\d.])", second.value) is not None
    return first_ends_in_whole_number and second_starts_with_whole_number


def _decimal_comma_error(first: Any, second: Any) -> TaubrError:
    """Return the error for a number that a comma has split into two events."""
    before = first.value
    after = second.value
    remedy = f"Write {before}.{after}"
    if len(after) == 3 and before != "0":
        remedy += f", or {before}{after} if it separates thousands"
    return _error_at(first, f"{before},{after} has a decimal comma. {remedy}.")


def _is_unquoted(scalar_event: Any) -> bool:
    """Return whether a scalar is written bare: not in quotes, and not as a block."""
    return not scalar_event.style


def _line_number(event: Any) -> int:
    """Return the line on which an event starts, counted from 1."""
    line_index: int = event.start_mark.line
    return line_index + 1


def _error_at(event: Any, message: str) -> TaubrError:
    """Return an error whose message starts with the event's line."""
    return TaubrError(f"line {_line_number(event)}: {message}")
