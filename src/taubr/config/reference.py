"""The JSON Schema, and the reference page made from it: python -m taubr.config.reference > docs/config.md"""

from typing import Any

from taubr.config import corrections, samples, selections, values
from taubr.config import inspection as looks
from taubr.config import schema as top
from taubr.config.schema import Config

_INTRODUCTION = """# Config reference

Generated from the schema by `python -m taubr.config.reference`; `taubr schema` prints the same as JSON Schema.

A config is YAML 1.2 or JSON, in UTF-8, UTF-16 or Windows-1252. Unknown and repeated keys are errors, and a key with
no value counts as absent. Keyword values may be in any case. Anchors and merges work. Put a value in 'single quotes'
if it holds `: ` or starts with one of ``! * & ` %``. See also [expressions](expressions.md) and [inputs](inputs.md).
"""


def json_schema() -> dict[str, Any]:
    schema = Config.model_json_schema()
    for section in (schema, *schema["$defs"].values()):
        keys = section["properties"]
        keys |= {key.replace("normalisation", "normalization"): keys[key] for key in keys}
    # The periods may each give their own selections.
    schema |= {"required": ["modes"], "anyOf": [{"required": ["selections"]}, {"required": ["periods"]}]}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def _form(schema: dict[str, Any]) -> str:
    if "$ref" in schema:
        name = schema["$ref"].rsplit("/", 1)[-1]
        return f"[{name}](#{name.lower()})"
    if "anyOf" in schema:
        return " or ".join(dict.fromkeys(filter(None, map(_form, schema["anyOf"]))))
    if "const" in schema:
        return f"`{schema['const']}`"
    if "enum" in schema:
        return " or ".join(f"`{value}`" for value in schema["enum"])
    if schema["type"] == "object":
        return (
            f"names, each with {_form(schema['additionalProperties'])}" if "additionalProperties" in schema else "keys"
        )
    if schema["type"] == "array":
        return "list"
    return {"number": "number", "integer": "number", "boolean": "`true` or `false`", "null": ""}.get(
        str(schema["type"]), "text"
    )


def reference_page() -> str:
    schema = Config.model_json_schema()
    lines, classes = (
        [_INTRODUCTION],
        vars(values) | vars(samples) | vars(corrections) | vars(selections) | vars(looks) | vars(top),
    )
    for name, section in {"Top level": schema, **schema["$defs"]}.items():
        lines += [
            f"## {name}\n",
            f"{section['description']}\n",
            "| key | form | default | meaning |",
            "|---|---|---|---|",
        ]
        for key, field in section["properties"].items():
            default = field.get("default")
            shown = (
                "required"
                if key in section.get("required", ())
                else ""
                if default in (None, "", [], {}) or isinstance(default, list)
                else f"`{str(default).lower()}`"
            )
            meaning = classes[section["title"]].model_fields[key].description
            lines.append(f"| `{key}` | {_form(field)} | {shown} | {meaning} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    print(reference_page(), end="")
