"""Choosing an export by its name, and writing it into a folder."""

import json
from pathlib import Path

from taubr.errors import TaubrError, suggest_name
from taubr.output.latex import latex_files
from taubr.output.spreadsheet import BLIND_FILE, EXPECTED_FILE, csv_files
from taubr.output.staging import staged
from taubr.results.result import Result
from taubr.results.section import sections_of
from taubr.results.sections.metadata import EXPECTED, is_blind, is_expected

_FORMATS = ("latex", "csv", "hepdata", "pyhf")
_TABLE_SUFFIXES = {"latex": ".tex", "csv": ".csv", "hepdata": ".yaml"}
_OMISSIONS_FILE = "NOT_CARRIED.txt"


def write_export(result: Result, kind: str, folder: Path) -> None:
    """Write a result into a folder as "latex", "csv", "hepdata" or "pyhf".

    If the folder has an earlier export of that kind, its files that this result lacks are removed, as they would hold
    the earlier result's numbers.
    """
    with staged(folder) as scratch:
        if kind == "hepdata":
            from taubr.output.hepdata import write_submission

            write_submission(result, scratch)
        else:
            for name, text in text_files(result, kind).items():
                (scratch / name).write_text(text, encoding="utf-8")
        written = {path.name for path in scratch.iterdir()}
        has_earlier_export = any((folder / name).exists() for name in written)
    if has_earlier_export:
        for name in _optional_files(result, kind) - written:
            (folder / name).unlink(missing_ok=True)


def text_files(result: Result, kind: str) -> dict[str, str]:
    """Return the files of a "latex", "csv" or "pyhf" export by name, the main one first."""
    writers = {"latex": latex_files, "csv": csv_files, "pyhf": _pyhf_files}
    if kind not in writers:
        raise TaubrError(f"there is no format {kind!r}. {suggest_name(kind, _FORMATS)}")
    return writers[kind](result)


def export_omissions(result: Result, kind: str) -> list[str]:
    """Return what this format cannot carry of this result. Only a workspace leaves anything out."""
    if kind != "pyhf" or result.workspace is None:
        return []
    return [f"the workspace cannot carry {omission}" for omission in result.workspace["omissions"]]


def _optional_files(result: Result, kind: str) -> set[str]:
    """Return the names of the files that an export of this kind has for some results only."""
    if kind == "pyhf":
        return {_OMISSIONS_FILE, EXPECTED_FILE}
    names = {EXPECTED_FILE, BLIND_FILE} if kind == "csv" else set()
    for section in sections_of(type(result)):  # also those that blinding hides
        names.update(name for name in section.optional_files() if name.endswith(_TABLE_SUFFIXES[kind]))
    return names


def _pyhf_files(result: Result) -> dict[str, str]:
    """Return the workspace, and the notes on what it lacks and on expected data, by file name."""
    if is_blind(result):
        raise TaubrError("a workspace holds the data's counts, and this result is blind. Export it after unblinding.")
    if result.workspace is None:
        raise TaubrError(
            "this result has no workspace: it is from `fractions`, from a matrix of over 20,000 elements, or from "
            "taubr 0.1. Give the data as counts, and run or solve again."
        )
    files = {"workspace.json": json.dumps(result.workspace["histfactory"], indent=1) + "\n"}
    lines = [f"The workspace cannot carry {omission}\n" for omission in result.workspace["omissions"]]
    if lines:
        files[_OMISSIONS_FILE] = "".join(lines)
    if is_expected(result):
        files[EXPECTED_FILE] = f"{EXPECTED}: the observations are predicted.\n"
    return files
