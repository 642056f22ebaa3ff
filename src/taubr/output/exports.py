"""Choosing an export by its name."""

from pathlib import Path

from taubr.errors import TaubrError, nearest
from taubr.output.latex import latex_files
from taubr.output.spreadsheet import EXPECTED_FILE, csv_files
from taubr.output.staging import staged
from taubr.result.result import Result

_TEXT_FORMATS = {"latex": latex_files, "csv": csv_files}
_OPTIONAL = {
    "latex": ["derived.tex", "periods.tex"],
    "csv": ["derived.csv", "shifts.csv", "periods.csv", "periods_errors.csv", EXPECTED_FILE],
    "hepdata": ["derived.yaml", "shifts.yaml", "periods.yaml"],
}


def text_files(result: Result, kind: str) -> dict[str, str]:
    """The contents by file name, the main one first."""
    if kind not in _TEXT_FORMATS:
        raise TaubrError(f"there is no format {kind!r}. {nearest(kind, [*_TEXT_FORMATS, 'hepdata'])}")
    return _TEXT_FORMATS[kind](result)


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
