import ast
import inspect
from graphlib import TopologicalSorter
from importlib.resources import files
from pathlib import Path

import taubr
from taubr.cli import main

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
LAYERS = [
    "version",
    "limits",
    "redaction",
    "errors",
    "expressions",
    "stats",
    "config",
    "reading",
    "counts",
    "result",
    "diagnostics",
    "counting",
    "running",
    "solving",
    "output",
    "starter",
    "demo",
    "stages",
    "analysis",
    "cli",
    "__main__",
    "__init__",
]


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    positional, named = (
        [p.name for p in parameters if (p.kind == p.KEYWORD_ONLY) == keyword] for keyword in (False, True)
    )
    return " ".join([*positional, *["*"] * bool(named), *named])


def test_the_public_names():
    assert set(taubr.__all__) == {*FUNCTIONS, "Counts", "Result", "TaubrError", "stats"}
    assert set(taubr.stats.__all__) == {*STATS, "Determinant"}
    assert {name: arguments(getattr(taubr, name)) for name in FUNCTIONS} == FUNCTIONS
    assert {name: arguments(getattr(taubr.stats, name)) for name in STATS} == STATS
    assert all(inspect.isclass(getattr(taubr, name)) for name in ("Counts", "Result", "TaubrError"))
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


def test_imports_run_one_way():
    between = {(name.split(".")[0], other.split(".")[0]) for name, others in imports().items() for other in others}
    assert {(own, other) for own, other in between if LAYERS.index(other) > LAYERS.index(own)} == set()
    assert {other for own, other in between if own == "stats"} == {"stats", "errors"}
    assert not between & {("solving", "reading"), ("solving", "counting"), ("solving", "running")}
    assert not between & {("output", "solving"), ("output", "counting"), ("output", "running")}


def test_no_modules_import_one_another_in_a_circle():
    assert "result.result" in TopologicalSorter(imports()).static_order()  # which raises for a circle
