"""Small seeded samples, and ways to run and compare analyses."""

import copy
import hashlib
import importlib.util
import json
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from click.testing import CliRunner

import taubr
from taubr.cli import main
from taubr.expressions.evaluation import Evaluation
from taubr.expressions.program import Program
from taubr.expressions.scope import Scope

PROJECT = Path(__file__).parent.parent
CONFIG = {
    "mc": {"files": "mc.root", "weight": "w"},
    "data": {"files": "data.root"},
    "preselection": "p > 1",
    "modes": {
        "a": "mode == 0",
        "b": "mode == 1",
        "c": "mode == 2",
        "d": {"truth": "rest", "fixed": {"value": 0.1, "error": 0.004}},
    },
    "selections": {"low": "x < 0.6", "middle": "0.4 < x < 1.6", "high": "1.5 < x < 2.6"},
}
NUMBERS = {
    "modes": ["a", "b"],
    "selections": ["s", "t"],
    "efficiency": {"values": [[0.7, 0.2], [0.4, 0.6]], "errors": [[0.007, 0.002], [0.004, 0.006]]},
    "fractions": {"values": [0.27, 0.36], "errors": [0.003, 0.004]},
}
COUNTING = {"modes": ["a"], "efficiency": {"values": [[1]], "errors": [[0.001]]}, "normalisation": {"decays": 1e6}}


def config(base=CONFIG, /, **changes):
    """`mc__weight=...` changes a nested key, and None removes one."""
    changed = copy.deepcopy(base)
    for path, value in changes.items():
        *parents, key = path.split("__")
        section = changed
        for parent in parents:
            section = section.setdefault(parent, {})
        section[key] = value
        if value is None:
            del section[key]
    return changed


def simulate(seed, events, ratios=(0.4, 0.3, 0.2, 0.1), taus=None):
    """x peaks at the mode's number. An event's candidates share its smearing, so they are correlated."""
    rng = np.random.default_rng(seed)
    counts = rng.integers(0, 4, events) if taus is None else np.full(events, taus)
    mode = rng.choice(len(ratios), counts.sum(), p=ratios).astype(np.int32)
    x = mode + np.repeat(rng.normal(0, 0.2, events), counts) + rng.normal(0, 0.25, len(mode))
    columns = {"mode": mode, "x": x.astype(np.float32), "p": rng.exponential(4 + 2 * mode)}
    weight = rng.normal(1, 0.3, events) * rng.choice([1, -1], events, p=[0.9, 0.1])
    return {name: ak.unflatten(values, counts) for name, values in columns.items()} | {"w": weight}


_WRITTEN = {}  # the bytes of small files, by all that they were written from
_LARGEST_KEPT = 2**20


def write(path, branches, name="Events", kind="ttree", basket=700, others=(), **options):
    """Many tests start from the same files, which uproot is slow to write. A new file may be a copy of such a one."""
    if others or Path(path).exists():
        _write(path, branches, name, kind, basket, others, options)
        return
    key = hashlib.sha256(pickle.dumps((str(path), branches, name, kind, basket, repr(options)))).digest()
    if key in _WRITTEN:
        Path(path).write_bytes(_WRITTEN[key])
        return
    _write(path, branches, name, kind, basket, others, options)
    if Path(path).stat().st_size < _LARGEST_KEPT:
        _WRITTEN[key] = Path(path).read_bytes()


def _write(path, branches, name, kind, basket, others, options):
    with Path(path).open("w+b") as stream, uproot.recreate(stream, **options) as file:
        for key, content in {name: branches, **dict(others)}.items():
            if isinstance(content, dict):
                arrays = {branch: ak.Array(values) for branch, values in content.items()}
                types = {branch: values.type.content for branch, values in arrays.items()}
                tree = file.mktree(key, types) if kind == "ttree" else file.mkrntuple(key, ak.Array(arrays).layout.form)
                for start in range(0, len(next(iter(arrays.values()))), basket):
                    tree.extend(
                        {branch: ak.to_packed(values[start : start + basket]) for branch, values in arrays.items()}
                    )
            else:
                file[key] = content


def part(branches, rows):
    return {name: values[rows] for name, values in branches.items()}


def saved(content, path="analysis.json"):
    Path(path).write_text(json.dumps(content), encoding="utf-8")
    return path


def cli(*arguments, status=0):
    outcome = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome


def refusal(content, **options):
    with pytest.raises(taubr.TaubrError) as caught:
        taubr.run(content, **options)
    return str(caught.value)


def python(*arguments):
    """The output of a fresh interpreter. ROOT, coffea and hepdata-lib run there, as they change the whole process."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=600, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def in_root(code, then=""):
    """Runs the C++ function `make` of the code, and then Python. Gives the JSON on the last line that is printed."""
    script = f"import json, os, sys, ROOT\nassert ROOT.gInterpreter.Declare(sys.argv[1])\nROOT.make()\n{then}"
    printed = python("-c", script, code)
    return json.loads(printed.splitlines()[-1]) if then else None


def selected(selection, files="data.root", **data):
    """The result of counting one selection in some data."""
    return taubr.run(config(COUNTING, selections={"s": selection}, data={"files": files, **data}), jobs=1)


def write_flags(path):
    write(path, {"good": np.ones(200_000, np.int8)}, basket=20_000, compression=None)


def clear_flags(path, number):
    """In a basket that the sampled digest does not see."""
    with uproot.open(path) as file:
        start = int(file["Events/good"].member("fBasketSeek")[2]) + 1000
    with Path(path).open("r+b") as stream:
        stream.seek(start)
        stream.write(bytes(number))


def needs(*, module=None, program=None):
    """Skips without an optional tool, unless TAUBR_TEST_EVERYTHING is set."""
    present = importlib.util.find_spec(module) if module else shutil.which(program)
    return pytest.mark.skipif(
        not present and not os.environ.get("TAUBR_TEST_EVERYTHING"), reason=f"needs {module or program}"
    )


def assert_covariance(found, expected, tolerance=1e-9, errors=None):
    errors = np.sqrt(np.diag(expected)) if errors is None else np.asarray(errors)
    np.testing.assert_allclose((np.asarray(found) - expected) / np.outer(errors, errors), 0, atol=tolerance)


def assert_same(found, expected, tolerance=1e-9):
    np.testing.assert_allclose(found.branching_ratios, expected.branching_ratios, rtol=tolerance)
    assert_covariance(found.covariance, expected.covariance, tolerance)


def assert_standard_normal(pulls):
    """Each column is held to 3.3 of its own statistical errors, as over a hundred are tested."""
    allowed, one_sigma = 3.3 / np.sqrt(len(pulls)), 0.6827
    np.testing.assert_allclose(pulls.mean(axis=0), 0, atol=allowed)
    np.testing.assert_allclose(pulls.std(axis=0), 1, atol=allowed / np.sqrt(2))
    covered = (np.abs(pulls) < 1).mean(axis=0)
    np.testing.assert_allclose(covered, one_sigma, atol=allowed * np.sqrt(one_sigma * (1 - one_sigma)))


def has_warning(result, *words):
    """Of a result, whose warnings are texts, or of counts, whose warnings still have their codes."""
    texts = [getattr(warning, "text", warning) for warning in result.warnings]
    return any(all(word in text for word in words) for text in texts)


def evaluate(text, read, entries, defines=None, has=bool):
    """An expression's values as lists, with None for what is missing."""
    program = Program(lambda name: name if has(name) else None)
    step = Scope(program, defines or {}).compile(text)
    column = Evaluation(program, read, range(entries))[step]
    data = column.data if column.data.ndim else np.full(entries, column.data)
    values = (
        ak.Array(data) if column.present is None else ak.mask(data, np.broadcast_to(column.present, data.shape).copy())
    )
    return (values if column.layout is None else ak.unflatten(values, column.layout.counts)).tolist()


def counted(matrix, seen, decays, **changes):
    """A config of exact efficiencies and plain counts. The selections are s0, s1... and the modes m0, m1..."""
    return {
        "modes": [f"m{j}" for j in range(len(matrix[0]))],
        "selections": [f"s{i}" for i in range(len(seen))],
        "efficiency": {"values": matrix, "errors": np.zeros_like(matrix)},
        "data": {"counts": {f"s{i}": count for i, count in enumerate(seen)}},
        "normalisation": {"decays": decays},
    } | changes


def search(seen, background, signal=(1.0,), level=0.9, **changes):
    """For the mode `rare` among 1e8 decays, in one selection or its bins."""
    selections = {"window": {"bins": list(range(len(signal) + 1))} if len(signal) > 1 else None}
    own = {"modes": {"rare": {"limit": level}}, "selections": selections, "data": {"counts": {"window": seen}}}
    backgrounds = {"backgrounds": {"known": {"counts": {"window": background}}}}
    return counted(np.transpose([signal]), [], 1e8) | own | backgrounds | changes


_PYHF = """
import json, sys, numpy as np, pyhf
pyhf.set_backend("numpy", pyhf.optimize.scipy_optimizer(tolerance=1e-10))
workspace = pyhf.Workspace(json.loads(open(sys.argv[1]).read()))
model, points = workspace.model(), json.loads(sys.argv[2])
data = workspace.data(model)
best, least = pyhf.infer.mle.fit(data, model, return_fitted_val=True)
rise = lambda value: float(pyhf.infer.mle.fixed_poi_fit(value, data, model, return_fitted_val=True)[1] - least)
tests = [pyhf.infer.hypotest(value, data, model, return_expected_set=True) for value in points[:6]]
print(json.dumps({
    "poi": best[model.config.poi_index],
    "values": {name: best[model.config.par_slice(name)][0] for name in model.config.par_order},
    "cls": [[float(observed), list(map(float, expected))] for observed, expected in tests],
    "rises": list(map(rise, points[6:])),
    "significance": np.sqrt(max(rise(0), 0)) if points else None,
}))
"""


def with_pyhf(spec, points):
    """pyhf's fit of a workspace, with CLs at the first six values of its ratio, and the profile's rise at the rest."""
    return json.loads(python("-c", _PYHF, saved(spec, "workspace.json"), json.dumps(list(points))))
