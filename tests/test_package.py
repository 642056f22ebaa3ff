import ast
import inspect
import re
from graphlib import TopologicalSorter
from importlib.resources import files
from itertools import product
from pathlib import Path

import taubr
from taubr.cli import main

from support import PROJECT

# What has been released must keep working, so these lists only grow.
FUNCTIONS = {
    "run": "config * jobs scheduler cache skip_bad_files toys seed",
    "count": "config * jobs scheduler cache skip_bad_files",
    "fill": "config events sample",
    "from_histograms": "config * selected generated truth_axis data total",
    "solve": "config counts * toys seed",
    "closure": "config * jobs scheduler cache seed distort",
    "scan": "config define values * jobs scheduler cache skip_bad_files",
    "save": "result folder * report",
    "load": "path",
    "export": "result format folder",
    "save_counts": "counts path",
    "load_counts": "path",
}
STATS = {
    "inverse_covariance": "efficiency uncertainty",
    "inverse_variances": "efficiency uncertainty",
    "ratio_covariance": "efficiency uncertainty fractions fractions_uncertainty",
    "determinant": "efficiency uncertainty",
    "monte_carlo_inverse_covariance": "efficiency uncertainty count seed",
    "approximate_inverse_errors": "efficiency uncertainty",
    "approximate_ratio_errors": "efficiency uncertainty fractions fractions_uncertainty",
}
COMMANDS = {
    "run": "config -o -j --scheduler --no-cache --skip-bad-files --no-report --strict",
    "count": "config -o -j --scheduler --no-cache --skip-bad-files --job",
    "merge": "files -o",
    "solve": "--counts config -o --no-report --strict",
    "check": "config --strict",
    "toys": "-n --counts config --seed -o -j --scheduler --no-cache --skip-bad-files --no-report --strict",
    "closure": "--distort config --seed -j --scheduler --no-cache --strict",
    "scan": "config define values -o -j --scheduler --no-cache --skip-bad-files --no-report --strict",
    "export": "results --format -o",
    "init": "file data -o",
    "schema": "",
    "demo": "folder --no-report",
}
# A module is in the layer whose name is the longest that its own starts with.
LAYERS = [
    "version",
    "limits",
    "redaction",
    "errors",
    "warnings",
    "expressions",
    "stats",
    "normalisation",
    "config",
    "systematics",
    "config.rules",
    "config.loading",
    "reading",
    "counts",
    "diagnostics.counting",
    "counts.filling",
    "running",
    "model",
    "inference",
    "diagnostics",
    "results",
    "output",
    "starter",
    "demo",
    "stages",
    "analysis",
    "cli",
    "__main__",
    "__init__",
    "api_reference",
]


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    positional, named = (
        [p.name for p in parameters if (p.kind == p.KEYWORD_ONLY) == keyword] for keyword in (False, True)
    )
    return " ".join([*positional, *["*"] * bool(named), *named])


def test_the_public_names():
    assert set(taubr.__all__) == {*FUNCTIONS, "Closure", "Counts", "Result", "Scan", "TaubrError", "stats"}
    assert set(taubr.stats.__all__) == {*STATS, "Determinant"}
    assert {name: arguments(getattr(taubr, name)) for name in FUNCTIONS} == FUNCTIONS
    assert {name: arguments(getattr(taubr.stats, name)) for name in STATS} == STATS
    assert all(inspect.isclass(getattr(taubr, name)) for name in ("Closure", "Counts", "Result", "Scan", "TaubrError"))
    assert files("taubr").joinpath("py.typed").is_file()


def test_the_commands():
    assert {
        name: " ".join(option.opts[0] for option in command.params) for name, command in main.commands.items()
    } == COMMANDS


def imports():
    """For each module, those of the package that it imports anywhere, even for types alone."""
    package = Path(taubr.__file__).parent
    paths = {".".join(path.relative_to(package).with_suffix("").parts): path for path in package.rglob("*.py")}
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    top, *parts = ".".join(filter(None, [getattr(node, "module", None), alias.name])).split(".")
                    options = (".".join(option) for option in (parts, [*parts, "__init__"], parts[:-1], ["__init__"]))
                    found[name] |= {next(filter(paths.get, options))} if top == "taubr" else set()
    return found


def layer_of(module):
    return max((layer for layer in LAYERS if f"{module}.".startswith(f"{layer}.")), key=len)


def test_imports_run_one_way():
    between = {(layer_of(name), layer_of(other)) for name, others in imports().items() for other in others}
    assert {(user, used) for user, used in between if LAYERS.index(used) > LAYERS.index(user)} == set()
    assert {used for user, used in between if user == "stats"} == {"stats", "errors"}
    assert not between & set(
        product(["model", "inference", "diagnostics", "results"], ["reading", "counts.filling", "running"])
    )
    assert not between & set(product(["output"], ["model", "inference", "counts.filling", "running"]))


def test_the_architecture_page_names_what_exists():
    page, package = (PROJECT / "docs/architecture.md").read_text(encoding="utf-8"), Path(taubr.__file__).parent
    paths = re.findall(r"`([\w/]+\.py)`", page.replace("`__init__.py`", ""))
    assert len(paths) > 20
    assert [path for path in paths if not (package / path).is_file()] == []


def test_no_modules_import_one_another_in_a_circle():
    assert "results.result" in TopologicalSorter(imports()).static_order()  # which raises for a circle
