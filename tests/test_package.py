import ast
import inspect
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
    "export": "results --format -o",
    "init": "file -o",
    "schema": "",
    "demo": "folder --no-report",
}
LAYERS = [
    "limits",
    "errors",
    "expressions",
    "stats",
    "config",
    "reading",
    "counting",
    "result",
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


def test_imports_run_one_way():
    package, backwards = Path(taubr.__file__).parent, []
    for path in package.rglob("*.py"):
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("taubr."):
                layer = node.module.split(".")[1]
                if LAYERS.index(layer) > LAYERS.index(own) or (own == "stats" and layer not in ("stats", "errors")):
                    backwards.append((path.name, node.module))
    assert backwards == []
