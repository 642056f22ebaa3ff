"""The result's tables as CSV, with every digit, and with ratios as fractions."""

import csv
import io
import math
from collections.abc import Callable, Iterable, Sequence

from taubr.results import contents
from taubr.results.result import Result
from taubr.results.sections.metadata import BLIND, EXPECTED, is_blind, is_expected
from taubr.results.table import Cell, Number, Table
from taubr.stats.covariance import Floats

EXPECTED_FILE = "EXPECTED.txt"
BLIND_FILE = "BLIND.txt"

_FORMULA_STARTS = ("=", "+", "-", "@")  # what a spreadsheet takes for the start of a formula


def csv_files(result: Result) -> dict[str, str]:
    """Return the files by name, the main one first. A table whose numbers have errors gives NAME_errors.csv too."""
    files = {}
    for table in contents.csv_tables(result):
        first_heading = f"{table.row_kind} (blind)" if is_blind(result) else table.row_kind
        header = [first_heading, *table.column_names]
        files[f"{table.name}.csv"] = _csv_text([header, *_rows(table, _value)])
        if any(number.error is not None for number in table.numbers()):
            files[f"{table.name}_errors.csv"] = _csv_text([header, *_rows(table, _error)])

    # These are files of their own, as a further row, column or comment would break the programs that read the tables.
    if is_expected(result):
        files[EXPECTED_FILE] = f"{EXPECTED}: the tables in this folder are predicted from `data.expected`.\n"
    if is_blind(result):
        files[BLIND_FILE] = f"{BLIND}.\n"
    return files


def csv_table(header: Iterable[str], names: Sequence[str | float], values: Floats) -> str:
    """Return the CSV of an array of shape (rows, columns), in which each row starts with its name."""
    rows = [[name, *row] for name, row in zip(names, values.tolist(), strict=True)]
    return _csv_text([list(header), *rows])


def _rows(table: Table, convert: Callable[[Cell], str | float]) -> list[list[str | float]]:
    """Return a table's rows, each as its name and then its converted cells."""
    return [[str(name), *map(convert, cells)] for name, *cells in table.rows]


def _value(cell: Cell) -> str | float:
    """Return a cell's number, or else its text."""
    return float(cell.value) if isinstance(cell, Number) else str(cell)


def _error(cell: Cell) -> float:
    """Return the error of a cell's number, or NaN if it has none."""
    if isinstance(cell, Number) and cell.error is not None:
        return float(cell.error)
    return math.nan


def _csv_text(rows: Iterable[Sequence[str | float]]) -> str:
    """Return rows as CSV."""
    text = io.StringIO()
    # Quoting all names also keeps a ; in one from splitting the cell where that is the separator.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    for row in rows:
        writer.writerow(map(_never_a_formula, row))
    return text.getvalue()


def _never_a_formula(cell: str | float) -> str | float:
    """Return a cell, with a leading apostrophe if a spreadsheet would read its text as a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell
