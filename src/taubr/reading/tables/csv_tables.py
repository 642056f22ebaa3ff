"""Correction tables in CSV, as people and spreadsheets save them.

Each row is one bin. This table has an axis `p` of ranges and an axis `charge` that is matched by value:

    p_min, p_max, charge, ratio, error
    0.5,   1.0,   +,      0.98,  0.01
    0.5,   1.0,   -,      0.97,  0.01
"""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from taubr.config.corrections import Correction
from taubr.config.text import read_text
from taubr.errors import TaubrError, quote_names, suggest_name
from taubr.expressions.tables import Bin, single_value_span

_SEPARATORS = ",;\t|"  # in the order in which they are tried
_SIGN_SPANS = {"+": (math.ulp(0.0), math.inf), "-": (-math.inf, 0.0)}  # as [low, high), so that 0 is in neither
_BLANK_CELLS = ("", "nan", "na", "n/a", "#n/a", "null", "none")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # 1,250 may be 1250 or 1.25

# Two guards against rounding. A cell matches a number in `rows` even if it has been through single precision, and a
# program's 0.30000000000000004 and a typed 0.3 are one edge.
_MATCH_TOLERANCE = 1e-7
_EDGE_DIGITS = 12

# These affect only messages.
_HEADER_SEARCH_ROWS = 20  # the rows from which to suggest a column, when no header is found
_QUOTED_CHARACTERS = 40  # of a faulty cell


class _Row(NamedTuple):
    """One row of the file.

    Attributes:
        place: Where the file has it, for messages, such as "row 7".
        cells: Its cells, normalised.
    """

    place: str
    cells: list[str]


@dataclass(frozen=True)
class _Sheet:
    """A CSV file as text, with the means to read its cells and to say what is wrong with them.

    Attributes:
        path: The file.
        separator: The character between its cells.
        header: The names of the columns, normalised.
        rows: The rows below the header, without blank ones, comments and repeats of the header.
    """

    path: Path
    separator: str
    header: list[str]
    rows: list[_Row]

    def find_column(self, name: str) -> int:
        """Return the position of the one column that has this name."""
        normalised_name = _normalise(name)
        if normalised_name not in self.header:
            raise TaubrError(f"{self.path} has no column {name!r}. {suggest_name(name, self.header)}")
        if self.header.count(normalised_name) > 1:
            raise TaubrError(f"{self.path} has the column {name!r} twice. Keep one.")
        return self.header.index(normalised_name)

    def require_complete_rows(self) -> None:
        """Refuse a row that ends before the last named column, or has anything after it."""
        last_named_column = max(position for position, name in enumerate(self.header) if name)
        width = last_named_column + 1
        for row in self.rows:
            if len(row.cells) < width or any(row.cells[width:]):
                raise TaubrError(
                    f"{self.path}: {row.place} has {len(row.cells)} cells and the header has {width}. "
                    "Is there a decimal comma, or a note among the rows?"
                )

    def parse_number(self, cell: str) -> float | None:
        """Return the number in a cell, or None if it holds no plain number.

        A comma is a decimal comma. But in a file whose separator is the comma too, "1,250" may well mean 1250, so it is
        not taken as a number at all.
        """
        if self.separator == "," and _MAYBE_THOUSANDS.fullmatch(cell):
            return None
        text = cell.replace(",", ".")
        if not _NUMBER.fullmatch(text):
            return None
        return float(text)

    def read_number(self, row: _Row, column: int, may_be_blank: bool = False) -> float:
        """Return the number that a row must have in a column. A blank cell gives NaN, where that is allowed."""
        cell = row.cells[column]
        if may_be_blank and cell in _BLANK_CELLS:
            return math.nan
        number = self.parse_number(cell)
        if number is None:
            raise TaubrError(
                f"{self.path}: {row.place} has {cell[:_QUOTED_CHARACTERS]!r} in the column {self.header[column]!r}, "
                "which is not a plain number. Write one as 0.98."
            )
        return number

    def has_value(self, row: _Row, column: int, wanted: str) -> bool:
        """Return whether a row has the wanted value in a column, as text or as a number: 0.90 matches 0.9."""
        cell = row.cells[column]
        wanted = _normalise(wanted)
        if cell == wanted:
            return True
        cell_number = self.parse_number(cell)
        wanted_number = self.parse_number(wanted)
        if cell_number is None or wanted_number is None:
            return False
        return math.isclose(cell_number, wanted_number, rel_tol=_MATCH_TOLERANCE)


def read_csv_bins(path: Path, correction: Correction) -> tuple[list[Bin], list[bool]]:
    """Return a bin for each row of a CSV file that the correction's `rows` keep.

    A row whose factor is blank gives a bin whose value is NaN, which is a hole. Its errors may be blank too.

    Returns:
        The bins, and for each axis whether it is one of ranges rather than matched by value.
    """
    if correction.value is None:
        raise TaubrError(f"needs `value`, the column of {path.name} that holds the factors.")
    sheet = _read_sheet(path, factor_name=correction.value)

    axis_columns = [_find_axis_columns(sheet, axis) for axis in correction.axes]
    uncorrelated_columns = _find_error_columns(sheet, correction.uncorrelated)
    correlated_columns = _find_error_columns(sheet, correction.correlated)

    sheet.require_complete_rows()
    kept_rows = _select_rows(sheet, correction)
    _require_no_typo(sheet, correction, kept_rows=kept_rows, axis_columns=axis_columns)

    factor_column = sheet.find_column(correction.value)
    bins = []
    for row in kept_rows:
        factor = sheet.read_number(row, factor_column, may_be_blank=True)
        is_hole = math.isnan(factor)
        uncorrelated = _read_error(sheet, row, uncorrelated_columns, may_be_blank=is_hole)
        correlated = _read_error(sheet, row, correlated_columns, may_be_blank=is_hole)
        if not is_hole and not math.isfinite(factor + uncorrelated + correlated):
            raise TaubrError(
                f"{path}: {row.place} has an infinite factor or error. Mend it, or leave its factor blank."
            )
        spans = [_read_span(sheet, row, columns) for columns in axis_columns]
        bins.append(Bin(row.place, spans, factor, uncorrelated, correlated))

    is_range = [len(columns) == 2 for columns in axis_columns]
    return bins, is_range


def _normalise(cell: str) -> str:
    """Return a cell or a name in lower case, with single spaces, and with a hyphen for a typeset minus or dash."""
    with_hyphens = cell.replace("−", "-").replace("–", "-")
    return " ".join(with_hyphens.split()).casefold()


def _read_sheet(path: Path, factor_name: str) -> _Sheet:
    """Read a CSV file whose separator is not known, and which may have lines above its header.

    The header is the first row that has `factor_name` among several cells, under the first separator that gives one.
    """
    text = read_text(path, "table")
    normalised_name = _normalise(factor_name)
    likeliest_header: list[str] = []  # the row with the most cells, for the message if there is no header
    for separator in _SEPARATORS:
        rows = _split_rows(text, separator, path)
        for position, row in enumerate(rows):
            if normalised_name in row.cells and len(row.cells) > 1:
                header = [name.removeprefix("#").strip() for name in row.cells]
                data_rows = [later_row for later_row in rows[position + 1 :] if _holds_data(later_row, header_row=row)]
                return _Sheet(path=path, separator=separator, header=header, rows=data_rows)

        for row in rows[:_HEADER_SEARCH_ROWS]:
            if len(row.cells) > len(likeliest_header):
                likeliest_header = row.cells
    raise TaubrError(f"{path} has no column {factor_name!r}. {suggest_name(factor_name, likeliest_header)}")


def _split_rows(text: str, separator: str, path: Path) -> list[_Row]:
    """Return all rows of a file's text, split at this separator and normalised."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = []
    try:
        for cells in reader:
            normalised_cells = [_normalise(cell) for cell in cells]
            rows.append(_Row(place=f"row {reader.line_num}", cells=normalised_cells))
    except csv.Error as error:
        raise TaubrError(f"{path} cannot be read as CSV: {error}. Save it again.") from None
    return rows


def _holds_data(row: _Row, header_row: _Row) -> bool:
    """Return whether a row is neither blank, nor a comment, nor the header again, as in files that were joined."""
    return any(row.cells) and not row.cells[0].startswith("#") and row.cells != header_row.cells


def _find_axis_columns(sheet: _Sheet, axis: str) -> list[int]:
    """Return the positions of an axis's two columns AXIS_min and AXIS_max, or else of its one column AXIS."""
    has_value_column = _normalise(axis) in sheet.header
    has_edge_column = _normalise(f"{axis}_min") in sheet.header
    if has_value_column and not has_edge_column:
        return [sheet.find_column(axis)]
    return [sheet.find_column(f"{axis}_min"), sheet.find_column(f"{axis}_max")]


def _find_error_columns(sheet: _Sheet, names: Sequence[str] | None) -> list[int]:
    """Return the positions of the columns of one kind of error: none, one, or those of the up and down errors."""
    if names is None:
        return []
    return [sheet.find_column(name) for name in names]


def _select_rows(sheet: _Sheet, correction: Correction) -> list[_Row]:
    """Return the rows that have all the values in the correction's `rows`. There must be some."""
    rows = sheet.rows
    for name, wanted in correction.rows.items():
        column = sheet.find_column(name)
        matching_rows = [row for row in rows if sheet.has_value(row, column, wanted)]
        if not matching_rows:
            distinct_values = dict.fromkeys(row.cells[column] for row in rows)
            raise TaubrError(
                f"{sheet.path} has no row with {name} = {wanted}. "
                f"It has {quote_names(distinct_values)}: choose one in `rows`."
            )
        rows = matching_rows
    if not rows:
        raise TaubrError(f"{sheet.path} has a header and no rows. Check the file.")
    return rows


def _require_no_typo(
    sheet: _Sheet, correction: Correction, kept_rows: list[_Row], axis_columns: list[list[int]]
) -> None:
    """Refuse a table in which a mistyped cell seems to have left a row out.

    With `rows: {variable: muonID}`, a row that says "muonI" would silently leave a hole in the table. A row is taken as
    meant to be kept if it fails just one of the conditions, by a value that no other row has, and no kept row has its
    bin. If only one row is kept, a value that occurs once is nothing unusual, so nothing is checked.
    """
    if len(kept_rows) <= 1:
        return

    wanted_by_column = {sheet.find_column(name): wanted for name, wanted in correction.rows.items()}
    value_counts = {column: Counter(row.cells[column] for row in sheet.rows) for column in wanted_by_column}
    kept_bins = {_axis_cells(row, axis_columns) for row in kept_rows}

    for row in sheet.rows:
        failed_columns = [
            column for column, wanted in wanted_by_column.items() if not sheet.has_value(row, column, wanted)
        ]
        if len(failed_columns) != 1:
            continue
        column = failed_columns[0]
        cell = row.cells[column]
        if value_counts[column][cell] == 1 and _axis_cells(row, axis_columns) not in kept_bins:
            raise TaubrError(
                f"{sheet.path}: {row.place} alone has {cell[:_QUOTED_CHARACTERS]!r} in the column "
                f"{sheet.header[column]!r}, and its bin is missing among the rows with {wanted_by_column[column]}. "
                "Mend that cell, or remove the row."
            )


def _axis_cells(row: _Row, axis_columns: list[list[int]]) -> tuple[str, ...]:
    """Return the cells that say which bin a row is for."""
    cells = []
    for columns in axis_columns:
        cells += [row.cells[column] for column in columns]
    return tuple(cells)


def _read_error(sheet: _Sheet, row: _Row, columns: list[int], may_be_blank: bool) -> float:
    """Return a row's error of one kind: (|up| + |down|) / 2 of two columns, and 0 of none.

    A single column keeps its sign, which matters if the error is correlated.
    """
    errors = [sheet.read_number(row, column, may_be_blank) for column in columns]
    if not errors:
        return 0.0
    if len(errors) == 1:
        return errors[0]
    up, down = errors
    return (abs(up) + abs(down)) / 2


def _read_span(sheet: _Sheet, row: _Row, columns: list[int]) -> tuple[float, float]:
    """Return the range [low, high) that a row covers on one axis, from that axis's one or two columns."""
    if len(columns) == 1:
        cell = row.cells[columns[0]].lstrip("'")  # in a spreadsheet, '+ keeps a sign from starting a formula
        if cell in _SIGN_SPANS:
            return _SIGN_SPANS[cell]
        return single_value_span(sheet.read_number(row, columns[0]))

    low_column, high_column = columns
    low = _round_edge(sheet.read_number(row, low_column))
    high = _round_edge(sheet.read_number(row, high_column))
    if low >= high:
        raise TaubrError(
            f"{sheet.path}: {row.place} has {low:g} and {high:g} as {sheet.header[low_column]} and "
            f"{sheet.header[high_column]}. The first must be the lower."
        )
    return low, high


def _round_edge(edge: float) -> float:
    """Return a bin's edge to `_EDGE_DIGITS` significant digits, so that neighbouring bins meet exactly."""
    return float(f"{edge:.{_EDGE_DIGITS}g}")
