"""Compare this checkout with a commit: python benchmarks/against_release.py COMMIT FOLDER [CASE...]

Both versions run the same seeded analyses through the public functions. Every number that the commit saves must come
out again, and so must every text that it prints or exports. New keys are allowed. FOLDER keeps the inputs and the
commit's outputs, so a second comparison runs this checkout alone. A CASE is a glob, such as 'trial00*'.

A further analysis joins as a folder in FOLDER with a case.json such as {"config": "/path/to/analysis.yaml"}.
"""

import difflib
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import uproot

import taubr

from release_cases import write_cases

PROJECT = Path(__file__).resolve().parent.parent
TOLERANCE = 1e-8  # of the largest number in an array
LIKELIHOOD_TOLERANCE = 1e-5  # a minimiser stops at another step when sums are rounded otherwise
ROUNDING = 1e-13  # numbers under this are what is left of an exact 0
VERSIONS = ("format_version", "taubr_version")


def saved_outputs(case):
    result = taubr.run(case["config"], jobs=1, cache=False, toys=case.get("toys"))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        taubr.save(result, folder, report=False)
        taubr.export(result, "latex", folder / "latex")
        taubr.export(result, "csv", folder / "csv")
        with uproot.open(folder / "results.root") as file:
            objects = dict.fromkeys(file.keys(cycle=False), True)
        return {
            "results": json.loads((folder / "results.json").read_text()),
            "objects in results.root": objects,
            "printed": without_codes(repr(result)),
            "printed after loading": without_codes(repr(taubr.load(folder))),
            "notebook": without_codes(result._repr_html_()).replace("><", ">\n<"),
            "latex": {path.name: without_codes(path.read_text()) for path in folder.glob("latex/*")},
            "csv": {path.name: csv_cells(path) for path in folder.glob("csv/*")},
        }


def without_codes(text):
    """Releases before format 3 print no code after a warning."""
    return re.sub(r"(?<=\.) \{?\[\}?[a-z0-9_\\{}]+\]\}?(?=\n|$|<)", "", text)


def csv_cells(path):
    words, numbers = [], []
    for cell in path.read_text().replace("\n", ",").split(","):
        try:
            numbers.append(float(cell))
        except ValueError:
            words.append(cell)
    return {"words": " ".join(words), "numbers": numbers}


def outputs_of(case):
    """What the imported taubr gives for one case. A refusal is an output too."""
    commands = {"run": lambda: saved_outputs(case)}
    if case.get("closure"):
        commands["closure"] = lambda: str(taubr.closure(case["config"], jobs=1, cache=False))
    if case.get("scan"):
        commands["scan"] = lambda: str(taubr.scan(case["config"], *case["scan"], jobs=1, cache=False))
    outputs = {}
    for name, command in commands.items():
        try:
            outputs[name] = command()
        except taubr.TaubrError as error:
            outputs[name] = f"refused: {error}"
    return outputs


def as_numbers(value):
    """A number or a regular nested list as an array, with NaN for null. None for anything else."""
    if isinstance(value, str | dict):
        return None
    try:
        return np.array(value, float)
    except (TypeError, ValueError):
        return None


def differences(old, new, tolerance, where=""):
    """Yields a line for each place in which `new` departs from `old`."""
    if where.endswith("derived_errors"):  # the root of a variance that is only rounding is far above that rounding
        old, new = (
            {name: (as_numbers(list(errors.values())) ** 2).tolist() for name, errors in both.items()}
            for both in (old, new)
        )
        where += ", squared"
    old_numbers, new_numbers = as_numbers(old), as_numbers(new)
    if isinstance(old, dict) and isinstance(new, dict):
        if where.endswith(("covariance_sources", "shifts")) and list(old) != list(new):
            yield f"{where}: {list(old)} became {list(new)}"
        for key in old:
            if key not in new:
                yield f"{where}/{key} is gone"
            elif key not in VERSIONS:
                yield from differences(old[key], new[key], tolerance, f"{where}/{key}")
    elif old_numbers is not None and new_numbers is not None and old_numbers.shape == new_numbers.shape:
        largest = np.abs(old_numbers[np.isfinite(old_numbers)]).max(initial=0)
        if not np.allclose(new_numbers, old_numbers, rtol=0, atol=tolerance * largest + ROUNDING, equal_nan=True):
            yield f"{where} moved by {np.nanmax(np.abs(new_numbers - old_numbers)):.3g}, of {largest:.3g}"
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for position, (old_item, new_item) in enumerate(zip(old, new, strict=True)):
            yield from differences(old_item, new_item, tolerance, f"{where}/{position}")
    elif old != new:
        changed = difflib.unified_diff(str(old).splitlines(), str(new).splitlines(), lineterm="", n=0)
        yield "\n      ".join([f"{where}:", *(line[:300] for line in list(changed)[3:9])])


def has_other_toys(old, new):
    """Whether the two runs have different toys from what seems one distribution.

    Toys are drawn along the eigenvectors of a covariance. Rounding turns those whose eigenvalues are equal.
    """
    if isinstance(old, str) or isinstance(new, str) or not (old["results"]["toys"] and new["results"]["toys"]):
        return False
    old_toys, new_toys = old["results"]["toys"], new["results"]["toys"]
    if not any(differences(old_toys, new_toys, TOLERANCE)):
        return False
    allowed = 5 * np.array(old_toys["errors"]) * np.sqrt(2 / old_toys["count"])
    return all((np.abs(np.subtract(old_toys[key], new_toys[key])) <= allowed).all() for key in ("bias", "errors"))


def record(commit, cases):
    """Stores the outputs of the imported taubr, which is that of the commit."""
    for folder in map(Path, cases):
        outputs = outputs_of(json.loads((folder / "case.json").read_text()))
        (folder / f"{commit}.json").write_text(json.dumps(outputs))


def record_with_commit(commit, cases):
    with tempfile.TemporaryDirectory() as checkout:
        archive = subprocess.run(["git", "archive", commit, "src"], cwd=PROJECT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", checkout], input=archive.stdout, check=True)
        environment = os.environ | {"PYTHONPATH": f"{checkout}/src"}
        subprocess.run([sys.executable, __file__, "--record", commit, *cases], env=environment, check=True)


def compare(commit, folder, patterns):
    """Prints every difference, and returns the number of cases that have one."""
    write_cases(folder)
    cases = sorted({path.parent for pattern in patterns or ["*"] for path in folder.glob(f"{pattern}/case.json")})
    if not cases:
        sys.exit(f"{folder} has no such case.")
    if unrecorded := [case for case in cases if not (case / f"{commit}.json").exists()]:
        record_with_commit(commit, unrecorded)
    differing = 0
    for case in cases:
        old = json.loads((case / f"{commit}.json").read_text())
        new = outputs_of(json.loads((case / "case.json").read_text()))
        is_likelihood = isinstance(old["run"], dict) and old["run"]["results"]["metadata"]["fit"] == "likelihood"
        if has_other_toys(old["run"], new["run"]):
            print(f"{case.name} has other toys, of the same mean and spread. They and its printed tables are left out.")
            del old["run"]["results"]["toys"]
            del old["run"]["printed"], old["run"]["printed after loading"], old["run"]["notebook"]
        lines = list(differences(old, new, LIKELIHOOD_TOLERANCE if is_likelihood else TOLERANCE))
        if lines:
            differing += 1
            print(case.name, *lines[:6], sep="\n   ", flush=True)
    print(f"{len(cases) - differing} of {len(cases)} analyses give what {commit} gives.")
    return differing


if __name__ == "__main__":
    if sys.argv[1] == "--record":
        record(sys.argv[2], sys.argv[3:])
    else:
        sys.exit(bool(compare(sys.argv[1], Path(sys.argv[2]).resolve(), sys.argv[3:])))
