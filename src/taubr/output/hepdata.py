"""The result's tables as a HEPData submission, through hepdata-lib."""

import html
import math
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from taubr.errors import TaubrError, import_extra
from taubr.output.tex_text import is_safe_label
from taubr.results import contents
from taubr.results.result import Result
from taubr.results.sections.metadata import is_blind, notice
from taubr.results.table import Cell, Formula, Number, Table
from taubr.warnings.listed import labelled_warnings

_DIGITS = 12  # a nearly singular covariance does not survive the usual rounding


def write_submission(result: Result, folder: Path) -> None:
    """Write a validated submission into a folder. A table with a value that is not finite is left out."""
    with warnings.catch_warnings(record=True):  # it imports ROOT where that is installed, and changes the filters
        library = import_extra("hepdata_lib", "hepdata", "exporting to HEPData")
    converter = _Converter(library, result)
    submission = library.Submission()
    submission.comment = converter.comment()
    for table in contents.hepdata_tables(result):
        if all(math.isfinite(number.value) for number in table.numbers()):
            submission.add_table(converter.table(table))
    _create_files(submission, folder)


class _Converter:
    """Turns one result's tables into those of hepdata-lib, whose columns are called variables."""

    def __init__(self, library: Any, result: Result) -> None:
        self._library = library
        self._result = result

    def comment(self) -> str:
        """Return the submission's comment: the title, and then the warnings."""
        sentences = [self._result.title or "Branching ratios."]
        sentences += [f"{heading}: {text}" for heading, text in labelled_warnings(self._result)]
        return self._with_notice(" ".join(map(_plain_text, sentences)))

    def table(self, table: Table) -> Any:
        """Return the library's table."""
        converted = self._library.Table(table.name.capitalize())
        converted.description = self._with_notice(f"{_plain_text(table.title)}.")
        converted.keywords["observables"] = [table.observable]
        # This should be the table's place in a paper, which is not known here.
        converted.location = _plain_text(f"Made with taubr {self._result.metadata['taubr_version']}")
        variables = self._matrix_variables(table) if table.column_kind else self._column_variables(table)
        for variable in variables:
            converted.add_variable(variable)
        return converted

    def _column_variables(self, table: Table) -> list[Any]:
        """Return the rows' names, and a variable for each column."""
        variables = [self._names_variable(table.row_kind, self._shown_names(table.row_kind, table.row_names))]
        for column, heading in enumerate(table.column_names, 1):
            cells = [row[column] for row in table.rows]
            variables.append(self._values_variable(_plain_text(heading), cells, table.error_name))
        return variables

    def _matrix_variables(self, table: Table) -> list[Any]:
        """Return a matrix as HEPData takes it, with a line for each element: its row, its column and its value."""
        row_names = self._shown_names(table.row_kind, table.row_names)
        column_names = self._shown_names(table.column_kind, table.column_names)
        element_rows = []
        element_columns = []
        cells: list[Cell] = []
        for row_name, row in zip(row_names, table.rows, strict=True):
            element_rows += [row_name] * len(column_names)
            element_columns += column_names
            cells += row[1:]

        column_heading = table.column_kind
        if table.column_kind == table.row_kind:
            column_heading = f"other {table.column_kind}"
        return [
            self._names_variable(table.row_kind, element_rows),
            self._names_variable(column_heading, element_columns),
            self._values_variable(table.name, cells, table.error_name),
        ]

    def _shown_names(self, kind: str, names: Sequence[str]) -> list[str]:
        """Return the names of rows or columns, with a mode's label in place of its name if that is safe to render."""
        labels = self._result.labels if kind == "mode" else {}
        shown = []
        for name in names:
            if name in labels and is_safe_label(labels[name]):
                shown.append(html.escape(labels[name], quote=False))
            else:
                shown.append(_plain_text(name))
        return shown

    def _names_variable(self, heading: str, names: list[str]) -> Any:
        """Return an independent variable."""
        return self._variable(heading, names, is_independent=True)

    def _values_variable(self, heading: str, cells: Sequence[Cell], error_name: str) -> Any:
        """Return a dependent variable, with the errors of its numbers."""
        variable = self._variable(heading, [_cell_value(cell) for cell in cells], is_independent=False)
        if notice(self._result):  # a qualifier stays with the numbers when a table is downloaded
            variable.add_qualifier("data", "blind" if is_blind(self._result) else "expected")
        for source, errors in _errors_by_source(cells, error_name).items():
            uncertainty = self._library.Uncertainty(_plain_text(source), is_symmetric=True)
            uncertainty.values = errors
            variable.add_uncertainty(uncertainty)
        return variable

    def _variable(self, heading: str, values: Sequence[str | float], *, is_independent: bool) -> Any:
        """Return a variable that is not binned."""
        variable = self._library.Variable(
            heading, is_independent=is_independent, is_binned=False, zero_uncertainties_warning=False
        )
        variable.digits = _DIGITS
        variable.values = values
        return variable

    def _with_notice(self, text: str) -> str:
        """Return a text after any notice of blind or expected data."""
        result_notice = notice(self._result)
        return f"{result_notice}. {text}" if result_notice else text


def _cell_value(cell: Cell) -> str | float:
    """Return what HEPData shows in a cell."""
    if isinstance(cell, Number):
        return float(cell.value)
    if isinstance(cell, Formula):
        return str(cell)
    return _plain_text(cell)


def _errors_by_source(cells: Sequence[Cell], error_name: str) -> dict[str, list[float]]:
    """Return each of the cells' kinds of error as a list over all the cells, with 0 where a cell does not have it."""
    by_source: dict[str, list[float]] = {}
    for index, cell in enumerate(cells):
        if not isinstance(cell, Number):
            continue
        errors = cell.error_sources
        if errors is None:
            errors = {} if cell.error is None else {error_name: cell.error}
        for source, error in errors.items():
            if source not in by_source:
                by_source[source] = [0.0] * len(cells)
            by_source[source][index] = float(error)
    return by_source


def _plain_text(name: str) -> str:
    r"""Return a user's text such that HEPData shows it as typed.

    HEPData shows HTML, renders what stands between dollar signs, and takes 1-2 for a bin.

    >>> print(_plain_text("<b> 5$"), _plain_text("1-2"))
    &lt;b&gt; 5\$ "1-2"
    """
    text = html.escape(name, quote=False).replace("$", r"\$")
    is_numeric = re.fullmatch(r"[\d\s.eE+-]+", text)
    has_range = re.search(r"\d\s*-\s*[+-]?[\d.]", text)
    return f'"{text}"' if is_numeric and has_range else text


def _create_files(submission: Any, folder: Path) -> None:
    """Write and validate the submission's files."""
    # The library validates an archive that it leaves in the working folder, where it would make the folder invalid.
    working_folder = Path.cwd()
    os.chdir(folder)
    try:
        submission.create_files()
        Path("submission.tar.gz").unlink()
    except AssertionError:
        raise TaubrError(
            "hepdata-validator refuses the submission, for the reasons above. Rename what it names."
        ) from None
    finally:
        os.chdir(working_folder)
