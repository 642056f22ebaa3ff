"""The JSON Schema, and the reference page that is made from it.

After a change to the schema, run: python -m taubr.config.reference > docs/config.md
"""

from typing import Any

from taubr.config.fields import Section
from taubr.config.schema import Config

_INTRODUCTION = """# Config reference

Generated from the schema by `python -m taubr.config.reference`; `taubr schema` prints the same as JSON Schema.

A config is YAML 1.2 or JSON, in UTF-8, UTF-16 or Windows-1252. Unknown and repeated keys are errors, and a key with
no value counts as absent. Keyword values may be in any case. Anchors and merges work. Put a value in 'single quotes'
if it holds `: ` or starts with one of ``! * & ` %``. See also [expressions](expressions.md) and [inputs](inputs.md).

The symbols are those of the [method](method.md). N_j is the number of decays of mode j in the MC, and n_ij is the
number of those that pass selection i. The data hold N decays, and n_i candidates that pass selection i. The fraction
f_i is n_i, less its background, over N.
"""

# The page's words for JSON Schema's plain types. Every other one is text. Null is not shown, as any key may be empty.
_WORDS_FOR_TYPES = {
    "array": "list",
    "number": "number",
    "integer": "number",
    "boolean": "`true` or `false`",
    "null": "",
}


def json_schema() -> dict[str, Any]:
    """Return the JSON Schema of a config as it may be written, for editors to check and complete it."""
    schema = Config.model_json_schema()
    for section in (schema, *schema["$defs"].values()):
        properties = section["properties"]
        for key in list(properties):
            american_key = key.replace("normalisation", "normalization")
            properties[american_key] = properties[key]

    # The periods may each give their own selections.
    schema["required"] = ["modes"]
    schema["anyOf"] = [{"required": ["selections"]}, {"required": ["periods"]}]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def reference_page() -> str:
    """Return the Markdown of docs/config.md, which has a table of keys for each section."""
    schema = Config.model_json_schema()
    section_schemas = {"Top level": schema, **schema["$defs"]}
    classes = _subclasses_by_name(Section)

    lines = [_INTRODUCTION]
    for heading, section_schema in section_schemas.items():
        lines.append(f"## {heading}\n")
        lines.append(f"{section_schema['description']}\n")
        lines += _table_of_keys(section_schema, classes[section_schema["title"]])
        lines.append("")
    return "\n".join(lines)


def _subclasses_by_name(base: type[Section]) -> dict[str, type[Section]]:
    """Return all the classes that derive from `base`, at any depth."""
    classes = {}
    for subclass in base.__subclasses__():
        classes[subclass.__name__] = subclass
        classes.update(_subclasses_by_name(subclass))
    return classes


def _table_of_keys(section_schema: dict[str, Any], section: type[Section]) -> list[str]:
    """Return the lines of one section's table."""
    required_keys = section_schema.get("required", ())
    lines = ["| key | form | default | meaning |", "|---|---|---|---|"]
    for key, key_schema in section_schema["properties"].items():
        form = _describe_form(key_schema)
        default = "required" if key in required_keys else _describe_default(key_schema.get("default"))
        # From the class, as pydantic's schema leaves out a description that repeats that of the key's own section.
        meaning = section.model_fields[key].description
        lines.append(f"| `{key}` | {form} | {default} | {meaning} |")
    return lines


def _describe_default(default: Any) -> str:
    """Return a default as it would be typed, or nothing if it is empty or a list."""
    if default in (None, "", {}) or isinstance(default, list):
        return ""
    return f"`{str(default).lower()}`"


def _describe_form(schema: dict[str, Any]) -> str:
    """Return in words the forms that a piece of JSON Schema allows.

    >>> _describe_form({"anyOf": [{"type": "number"}, {"$ref": "#/$defs/Value"}, {"type": "null"}]})
    'number or [Value](#value)'
    """
    if "$ref" in schema:
        name = schema["$ref"].rsplit("/", 1)[-1]
        return f"[{name}](#{name.lower()})"
    if "anyOf" in schema:
        distinct_forms = dict.fromkeys(_describe_form(option) for option in schema["anyOf"])
        return " or ".join(form for form in distinct_forms if form)
    if "const" in schema:
        return f"`{schema['const']}`"
    if "enum" in schema:
        return " or ".join(f"`{value}`" for value in schema["enum"])
    if schema["type"] == "object":
        if "additionalProperties" in schema:
            return f"names, each with {_describe_form(schema['additionalProperties'])}"
        return "keys"
    return _WORDS_FOR_TYPES.get(str(schema["type"]), "text")


if __name__ == "__main__":
    print(reference_page(), end="")
