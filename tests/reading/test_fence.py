"""Only `reading/fast` may know uproot's internals, and only `reading/readers.py` may import it."""

import ast
from pathlib import Path

import pytest

import taubr

PACKAGE = Path(taubr.__file__).parent
FAST = PACKAGE / "reading" / "fast"
DOOR = PACKAGE / "reading" / "readers.py"

# What may be named after `uproot.`. Each is in uproot's reference for users.
PUBLIC_NAMES = {"open", "recreate", "classes", "Model", "AsDtype", "AsJagged", "AsDouble32", "AsFloat16"}
PUBLIC_NAMES |= {"ZLIB", "LZMA", "LZ4", "ZSTD", "writing", "writing.identify"}
# These have no underscore, but they take or give objects that uproot does not document.
INTERNAL_ATTRIBUTES = {"field_records", "column_records", "alias_column_records", "page_link_list", "postprocess"}
NAMED_TUPLE_METHODS = {"_asdict", "_replace", "_fields", "_make"}


def imported_names(node):
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        return [f"{node.module}.{alias.name}" for alias in node.names]
    return []


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLE_METHODS


def uses_of_internals(code, may_hold_uproot_objects):
    """Python does not tell whose an object is, so where it may be uproot's, only `self` has private attributes."""
    uses = []
    for node in ast.walk(ast.parse(code)):
        dotted = imported_names(node)
        if isinstance(node, ast.Attribute):
            dotted.append(ast.unparse(node))
            is_own = isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")
            if node.attr in INTERNAL_ATTRIBUTES or (may_hold_uproot_objects and is_private(node.attr) and not is_own):
                uses.append(node.attr)
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "setattr", "hasattr"):
            name = getattr(node.args[1], "value", None)
            if may_hold_uproot_objects and isinstance(name, str) and is_private(name):
                uses.append(name)
        for name in dotted:
            below_uproot = name.removeprefix("uproot.")
            is_public = below_uproot in PUBLIC_NAMES or below_uproot.startswith("writing.identify.to_")
            if name.startswith("uproot.") and "(" not in name and not is_public:
                uses.append(name)
    return uses


def modules_outside_the_fence():
    paths = [path for path in PACKAGE.rglob("*.py") if FAST not in path.parents]
    return {path: path.read_text(encoding="utf-8") for path in paths}


def test_uproots_internals_are_used_only_inside_the_fence():
    uses = {}
    for path, code in modules_outside_the_fence().items():
        may_hold_uproot_objects = "uproot" in code or "RootFile" in code or PACKAGE / "reading" in path.parents
        uses[path.relative_to(PACKAGE)] = uses_of_internals(code, may_hold_uproot_objects)
    assert {path: names for path, names in uses.items() if names} == {}


@pytest.mark.parametrize(
    "code",
    [
        "branch._index = 1",
        "self._branch._lookup",
        "getattr(tree, '_chunk')",
        "import uproot.deserialization",
        "from uproot.source import cursor",
        "from uproot import _util",
        "uproot.source.chunk.Chunk.wrap(file, data)",
        "ntuple.page_link_list",
    ],
)
def test_the_fence_notices(code):
    assert uses_of_internals(code, may_hold_uproot_objects=True)


def test_the_fast_reader_has_one_door():
    imports = set()
    for path, code in modules_outside_the_fence().items():
        for node in ast.walk(ast.parse(code)):
            imports |= {(path, name) for name in imported_names(node) if f"{name}.".startswith("taubr.reading.fast.")}
    assert imports == {(DOOR, "taubr.reading.fast")}
