"""The API reference, made from the public signatures and docstrings: python -m taubr.api_reference > docs/api.md"""

import dataclasses
import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, get_args

import taubr
import taubr.stats

_INTRODUCTION = """# API reference

Generated from the docstrings by `python -m taubr.api_reference`; `help()` shows the same. The [guide](python.md) has
examples. The names on this page are public and will keep working. All other modules and attributes are private."""

_VALUE_TYPES_INTRODUCTION = "Results and closure tests hold these. They are not imported or constructed by name."

# The public fields of each class whose other fields are private.
_ONLY_PUBLIC_FIELDS: dict[type, tuple[str, ...]] = {taubr.Counts: ("modes", "selections")}

_BLOCK_HEADINGS = ("Args:", "Attributes:", "Returns:", "Raises:")


@dataclasses.dataclass(frozen=True)
class Docstring:
    """A Google-style docstring, taken apart.

    Attributes:
        paragraphs: The text, formulae and examples outside the blocks.
        blocks: What stands under each heading, such as "Args:", without its indentation.
    """

    paragraphs: list[str]
    blocks: dict[str, str]

    def entries(self, heading: str) -> dict[str, str]:
        """Return the description of each name in a block, on one line. There are none if the block is absent."""
        entries = {}
        for entry in re.split(r"\n(?=\S)", self.blocks.get(heading, "")):  # an indented line continues an entry
            name, colon, description = entry.partition(":")
            if colon:
                entries[name] = _on_one_line(description)
        return entries


def parse_docstring(documented: object) -> Docstring:
    """Return the docstring of a function, a property or a class, taken apart. Nothing is inherited."""
    text = inspect.cleandoc(documented.__doc__ or "")
    paragraphs = []
    blocks: dict[str, str] = {}
    heading = None
    for paragraph in text.split("\n\n"):
        first_line, _, other_lines = paragraph.partition("\n")
        if first_line in _BLOCK_HEADINGS:
            heading = first_line
            blocks[heading] = textwrap.dedent(other_lines)
        elif heading is not None and paragraph.startswith(" "):  # the block goes on after a blank line
            blocks[heading] += "\n" + textwrap.dedent(paragraph)
        elif paragraph:
            heading = None
            paragraphs.append(paragraph)
    return Docstring(paragraphs, blocks)


def exported_objects() -> dict[str, Any]:
    """Return every public function and class, by its full name."""
    exported = {}
    for module in (taubr, taubr.stats):
        for name in module.__all__:
            member = getattr(module, name)
            if not inspect.ismodule(member):
                exported[f"{module.__name__}.{name}"] = member
    return exported


def value_types() -> list[type]:
    """Return the dataclasses that are not exported, but that the public fields of exported classes can hold."""
    exported = list(exported_objects().values())
    held_types: list[type] = []
    annotations = []
    for member in exported:
        annotations += [field.type for field in _public_fields(member)]
    while annotations:
        annotation = annotations.pop()
        annotations += get_args(annotation)  # as the Limit in dict[str, Limit]
        is_new = annotation not in exported and annotation not in held_types
        if is_new and isinstance(annotation, type) and dataclasses.is_dataclass(annotation):
            held_types.append(annotation)
            annotations += [field.type for field in _public_fields(annotation)]
    return sorted(held_types, key=lambda held_type: held_type.__name__)


def argument_descriptions(function: Callable[..., Any]) -> dict[str, str]:
    """Return the description of each argument of a function, which is empty if its docstring has none."""
    described = parse_docstring(function).entries("Args:")
    names = [name for name in inspect.signature(function).parameters if name != "self"]
    return {name: described.get(name, "") for name in names}


def field_descriptions(owner: type) -> dict[str, str]:
    """Return the description of each public field of a class, which is empty if no docstring has one.

    It comes from the first `Attributes:` along the class's `__mro__` that has it. The order is the docstrings' too.
    """
    names = [field.name for field in _public_fields(owner)]
    descriptions: dict[str, str] = {}
    for base in owner.__mro__:
        for name, description in parse_docstring(base).entries("Attributes:").items():
            if name in names:
                descriptions.setdefault(name, description)
    for name in names:
        descriptions.setdefault(name, "")
    return descriptions


def public_members(owner: type) -> dict[str, Any]:
    """Return the public methods and properties that an exported class itself defines, by name."""
    if owner in _ONLY_PUBLIC_FIELDS or owner not in exported_objects().values():
        return {}
    members = {}
    for name, member in vars(owner).items():
        is_method_or_property = inspect.isfunction(member) or isinstance(member, property)
        if is_method_or_property and not name.startswith("_"):
            members[name] = member
    return members


def reference_page() -> str:
    """Return the whole page, in Markdown."""
    paragraphs = [_INTRODUCTION]
    for full_name, member in exported_objects().items():
        if inspect.isclass(member):
            paragraphs.append(f"## class {full_name}")  # links ignore case, and must tell `Scan` from `scan`
            paragraphs += _class_paragraphs(member)
        else:
            paragraphs.append(f"## {full_name}")
            paragraphs += _function_paragraphs(member)

    paragraphs += ["## Value types", _VALUE_TYPES_INTRODUCTION]
    for value_type in value_types():
        paragraphs.append(f"### {value_type.__name__}")
        paragraphs += _class_paragraphs(value_type)
    return "\n\n".join(paragraphs) + "\n"


def _public_fields(owner: Any) -> list[dataclasses.Field[Any]]:
    """Return the public fields of a dataclass, inherited ones too. Anything else has none."""
    if not dataclasses.is_dataclass(owner):
        return []
    fields = [field for field in dataclasses.fields(owner) if not field.name.startswith("_")]
    if owner in _ONLY_PUBLIC_FIELDS:
        return [field for field in fields if field.name in _ONLY_PUBLIC_FIELDS[owner]]
    return fields


def _function_paragraphs(function: Callable[..., Any]) -> list[str]:
    """Return a function's signature, its text, its arguments, and what it returns and raises."""
    docstring = parse_docstring(function)
    paragraphs = [f"`{_signature_without_types(function)}`"]
    paragraphs += [_as_markdown(paragraph) for paragraph in docstring.paragraphs]
    arguments = argument_descriptions(function)
    if arguments:
        paragraphs.append(_table("argument", arguments))
    if "Returns:" in docstring.blocks:
        paragraphs.append(f"**Returns:** {_on_one_line(docstring.blocks['Returns:'])}")
    for error_name, condition in docstring.entries("Raises:").items():
        paragraphs.append(f"**Raises `{error_name}`:** {condition}")
    return paragraphs


def _class_paragraphs(owner: type) -> list[str]:
    """Return a class's text, its fields and properties, and its methods."""
    paragraphs = [_as_markdown(paragraph) for paragraph in parse_docstring(owner).paragraphs]
    attributes = field_descriptions(owner)
    method_paragraphs = []
    for name, member in public_members(owner).items():
        if isinstance(member, property):
            attributes[name] = _on_one_line(" ".join(parse_docstring(member).paragraphs))
        else:
            method_paragraphs.append(f"### {owner.__name__}.{name}")
            method_paragraphs += _function_paragraphs(member)
    if attributes:
        paragraphs.append(_table("attribute", attributes))
    return paragraphs + method_paragraphs


def _signature_without_types(function: Callable[..., Any]) -> str:
    """Return a function's name with its arguments and defaults. Types print differently in each Python and numpy."""
    parameters = dict(inspect.signature(function).parameters)
    parameters.pop("self", None)
    untyped = [parameter.replace(annotation=inspect.Parameter.empty) for parameter in parameters.values()]
    return f"{function.__name__}{inspect.Signature(untyped)}"


def _as_markdown(paragraph: str) -> str:
    """Return a docstring's paragraph with an example or an indented formula fenced as code."""
    if paragraph.startswith(">>>"):
        return f"```pycon\n{paragraph}\n```"
    if paragraph.startswith(" "):
        return f"```\n{textwrap.dedent(paragraph)}\n```"
    return re.sub(r"::$", ":", paragraph)  # reStructuredText announces code with two colons


def _table(kind: str, descriptions: dict[str, str]) -> str:
    """Return a Markdown table of names and what they mean."""
    lines = [f"| {kind} | meaning |", "|---|---|"]
    for name, description in descriptions.items():
        cell = description.replace("|", r"\|")
        lines.append(f"| `{name}` | {cell} |")
    return "\n".join(lines)


def _on_one_line(text: str) -> str:
    """Return the text with one space for each run of white space."""
    return " ".join(text.split())


if __name__ == "__main__":
    print(reference_page(), end="")
