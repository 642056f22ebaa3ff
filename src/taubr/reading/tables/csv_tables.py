"""Correction tables in CSV, as people and spreadsheets save them."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from taubr.config.corrections import Correction
from taubr.config.text import read_text
from taubr.errors import TaubrError, listed, nearest
from taubr.expressions.tables import Bin, exactly

_SIGNS = {"+": (math.ulp(0.0), math.inf), "-": (-math.inf, 0.0)}
_NO_VALUE = ("", "nan", "na", "n/a", "#n/a", "null", "none")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII)


def _plain(cell: str) -> str:
    return " ".join(cell.replace("−", "-").replace("–", "-").split()).casefold()


class _Sheet:
    """The header is the first row that has the `value` column, under whichever separator gives that."""

    def __init__(self, path: Path, value: str) -> None:
        self.path, text, headers = path, read_text(path, "table"), list[str]()
        for self._separator in ",;\t|":
            reader = csv.reader(io.StringIO(text), delimiter=self._separator, skipinitialspace=True)
            try:
                rows = [(reader.line_num, list(map(_plain, row))) for row in reader]
            except csv.Error as error:
                raise TaubrError(f"{path} cannot be read as CSV: {error}. Save it again.") from None
            start = next((k for k, (_, row) in enumerate(rows) if _plain(value) in row and len(row) > 1), None)
            if start is not None:
                self.header = [name.removeprefix("#").strip() for name in rows[start][1]]
                self.rows = [
                    (f"row {line}", row)
                    for line, row in rows[start + 1 :]
                    if any(row) and row != rows[start][1] and not row[0].startswith("#")
                ]
                return
            headers = max([headers, *(row for _, row in rows[:20])], key=len)
        raise TaubrError(f"{path} has no column {value!r}. {nearest(value, headers)}")

    def column(self, name: str) -> int:
        found = [position for position, known in enumerate(self.header) if known == _plain(name)]
        if not found:
            raise TaubrError(f"{self.path} has no column {name!r}. {nearest(name, self.header)}")
        if len(found) > 1:
            raise TaubrError(f"{self.path} has the column {name!r} twice. Keep one.")
        return found[0]

    def require_whole(self, place: str, row: list[str]) -> None:
        used = max(position for position, name in enumerate(self.header) if name) + 1
        if len(row) < used or any(row[used:]):
            raise TaubrError(
                f"{self.path}: {place} has {len(row)} cells and the header has {used}. Is there a decimal comma, or "
                "a note among the rows?"
            )

    def maybe_number(self, cell: str) -> float | None:
        if self._separator != "," or not re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell):  # that may be thousands
            cell = cell.replace(",", ".")
        return float(cell) if _NUMBER.fullmatch(cell) else None

    def number(self, place: str, row: list[str], column: int, may_lack: bool = False) -> float:
        number = math.nan if may_lack and row[column] in _NO_VALUE else self.maybe_number(row[column])
        if number is None:
            raise TaubrError(
                f"{self.path}: {place} has {row[column][:40]!r} in the column {self.header[column]!r}, which is not a "
                "plain number. Write one as 0.98."
            )
        return number

    def matches(self, cell: str, wanted: str) -> bool:
        number, other = self.maybe_number(cell), self.maybe_number(_plain(wanted))
        return cell == _plain(wanted) or (
            number is not None and other is not None and math.isclose(number, other, rel_tol=1e-7)
        )


def csv_bins(path: Path, correction: Correction) -> tuple[list[Bin], list[bool]]:
    """The bins, and whether each axis is of ranges."""
    if correction.value is None:
        raise TaubrError(f"needs `value`, the column of {path.name} that holds the factors.")
    sheet = _Sheet(path, correction.value)
    is_range = [_plain(axis) not in sheet.header or _plain(f"{axis}_min") in sheet.header for axis in correction.axes]
    axes = [
        [sheet.column(f"{axis}_{end}") for end in ("min", "max")] if ranged else [sheet.column(axis)]
        for axis, ranged in zip(correction.axes, is_range, strict=True)
    ]
    errors = [list(map(sheet.column, names or ())) for names in (correction.uncorrelated, correction.correlated)]
    bins = []
    kept = _kept_rows(sheet, correction)
    _require_no_typo(sheet, correction, kept, [column for columns in axes for column in columns])
    for place, row in kept:
        value = sheet.number(place, row, sheet.column(correction.value), may_lack=True)
        sizes = [_error([sheet.number(place, row, column, math.isnan(value)) for column in part]) for part in errors]
        if not math.isnan(value) and not math.isfinite(value + sum(sizes)):
            raise TaubrError(f"{path}: {place} has an infinite factor or error. Mend it, or leave its factor blank.")
        bins.append(Bin(place, [_span(sheet, place, row, columns) for columns in axes], value, *sizes))
    return bins, is_range


def _kept_rows(sheet: _Sheet, correction: Correction) -> list[tuple[str, list[str]]]:
    rows = sheet.rows
    for place, row in rows:
        sheet.require_whole(place, row)
    for name, wanted in correction.rows.items():
        column, before = sheet.column(name), rows
        if not (rows := [(place, row) for place, row in rows if sheet.matches(row[column], wanted)]):
            held = listed(dict.fromkeys(row[column] for _, row in before))
            raise TaubrError(f"{sheet.path} has no row with {name} = {wanted}. It has {held}: choose one in `rows`.")
    if not rows:
        raise TaubrError(f"{sheet.path} has a header and no rows. Check the file.")
    return rows


def _require_no_typo(sheet: _Sheet, correction: Correction, kept: list[tuple[str, list[str]]], axes: list[int]) -> None:
    """A row that `rows` leaves out by a value that no other has, though its bin is missing, was meant to be kept."""
    filters = {sheet.column(name): wanted for name, wanted in correction.rows.items()}
    seen = Counter((column, row[column]) for _, row in sheet.rows for column in filters)
    bins = {tuple(row[axis] for axis in axes) for _, row in kept}
    for place, row in sheet.rows if len(kept) > 1 else ():
        odd = [column for column, wanted in filters.items() if not sheet.matches(row[column], wanted)]
        if len(odd) == 1 and seen[odd[0], row[odd[0]]] == 1 and tuple(row[axis] for axis in axes) not in bins:
            raise TaubrError(
                f"{sheet.path}: {place} alone has {row[odd[0]][:40]!r} in the column {sheet.header[odd[0]]!r}, and its "
                f"bin is missing among the rows with {filters[odd[0]]}. Mend that cell, or remove the row."
            )


def _error(sides: Sequence[float]) -> float:
    """A single column keeps its sign, which matters if it is correlated."""
    return sides[0] if len(sides) == 1 else sum(map(abs, sides)) / 2


def _span(sheet: _Sheet, place: str, row: list[str], columns: list[int]) -> tuple[float, float]:
    if len(columns) == 1:
        return _SIGNS.get(row[columns[0]].lstrip("'")) or exactly(sheet.number(place, row, columns[0]))
    # A program's 0.30000000000000004 and a typed 0.3 are one edge.
    low, high = (float(f"{sheet.number(place, row, column):.12g}") for column in columns)
    if not low < high:
        names = " and ".join(sheet.header[column] for column in columns)
        raise TaubrError(f"{sheet.path}: {place} has {low:g} and {high:g} as {names}. The first must be the lower.")
    return low, high
