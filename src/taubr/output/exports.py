"""Choosing an export by its name."""

import json
from pathlib import Path

from taubr.errors import TaubrError, nearest
from taubr.output.latex import latex_files
from taubr.output.spreadsheet import BLIND_FILE, EXPECTED_FILE, csv_files
from taubr.output.staging import staged
from taubr.results.result import Result
from taubr.results.summary import EXPECTED, is_blind, is_expected

_OMISSIONS_FILE = "NOT_CARRIED.txt"
_TABLES = ("derived", "shifts", "periods", "intervals", "limits", "nuisances", "cutflow", "cross_checks")
_OPTIONAL = {
    "latex": [f"{name}.tex" for name in ("derived", "periods", "limits", "cutflow", "cross_checks")],
    "csv": [
        *(f"{name}.csv" for name in (*_TABLES, "periods_errors", "cross_checks_errors")),
        EXPECTED_FILE,
        BLIND_FILE,
    ],
    "hepdata": [f"{name}.yaml" for name in _TABLES],
    "pyhf": [_OMISSIONS_FILE, EXPECTED_FILE],
}


def omissions(result: Result, kind: str) -> list[str]:
    """What this format cannot carry of this result."""
    parts = result.workspace["omissions"] if kind == "pyhf" and result.workspace else []
    return [f"the workspace cannot carry {part}" for part in parts]


def _pyhf_files(result: Result) -> dict[str, str]:
    if is_blind(result):
        raise TaubrError("a workspace holds the data's counts, and this result is blind. Export it after unblinding.")
    if result.workspace is None:
        raise TaubrError(
            "this result has no workspace: it is from `fractions`, from a matrix of over 20,000 elements, or from "
            "taubr 0.1. Give the data as counts, and run or solve again."
        )
    files = {"workspace.json": json.dumps(result.workspace["histfactory"], indent=1) + "\n"}
    if lines := omissions(result, "pyhf"):
        files[_OMISSIONS_FILE] = "".join(f"T{line[1:]}\n" for line in lines)
    return files | ({EXPECTED_FILE: f"{EXPECTED}: the observations are predicted.\n"} if is_expected(result) else {})


def text_files(result: Result, kind: str) -> dict[str, str]:
    """The contents by file name, the main one first."""
    formats = {"latex": latex_files, "csv": csv_files, "pyhf": _pyhf_files}
    if kind not in formats:
        raise TaubrError(f"there is no format {kind!r}. {nearest(kind, _OPTIONAL)}")
    return formats[kind](result)


def write_export(result: Result, kind: str, folder: Path) -> None:
    with staged(folder) as scratch:
        if kind == "hepdata":
            from taubr.output.hepdata import write_submission

            write_submission(result, scratch)
        else:
            for name, text in text_files(result, kind).items():
                (scratch / name).write_text(text, encoding="utf-8")
        written = {path.name for path in scratch.iterdir()}
        is_repeat = any((folder / name).exists() for name in written)
    for name in set(_OPTIONAL[kind]) - written if is_repeat else ():  # they would hold an earlier result's numbers
        (folder / name).unlink(missing_ok=True)
