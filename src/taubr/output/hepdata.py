"""A HEPData submission, through hepdata-lib."""

import html
import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from taubr.errors import TaubrError, import_extra
from taubr.output.matrices import Matrix, matrices
from taubr.output.tex_text import is_safe_label
from taubr.results.budget import error_budget
from taubr.results.result import Result
from taubr.results.summary import is_blind, notice

_DIGITS = 12  # a nearly singular covariance does not survive the usual rounding


def _text(name: str) -> str:
    """HEPData shows HTML and renders what stands between dollar signs, and takes 1-2 for a bin."""
    text = html.escape(name, quote=False).replace("$", r"\$")
    return f'"{text}"' if re.fullmatch(r"[\d\s.eE+-]+", text) and re.search(r"\d\s*-\s*[+-]?[\d.]", text) else text


def write_submission(result: Result, folder: Path) -> None:
    with warnings.catch_warnings(record=True):  # it imports ROOT where that is installed, and changes the filters
        library = import_extra("hepdata_lib", "hepdata", "exporting to HEPData")
    note = notice(result) and f"{notice(result)}. "

    def names(kind: str, listed: Any) -> Any:
        labels = {mode: label for mode, label in result.labels.items() if kind == "mode" and is_safe_label(label)}
        return [html.escape(labels[name], quote=False) if name in labels else _text(name) for name in listed]

    def variable(name: str, values: Any, errors: dict[str, Any] | None = None) -> Any:
        """A column of names, or with `errors` (which may be empty) one of numbers."""
        is_independent = errors is None
        made = library.Variable(name, is_independent=is_independent, is_binned=False, zero_uncertainties_warning=False)
        made.digits, made.values = _DIGITS, list(values) if is_independent else np.ravel(values).tolist()
        if note and not is_independent:  # a qualifier stays with the numbers when a table is downloaded
            made.add_qualifier("data", "blind" if is_blind(result) else "expected")
        for source, sizes in (errors or {}).items():
            uncertainty = library.Uncertainty(_text(source), is_symmetric=True)
            uncertainty.values = np.ravel(sizes).tolist()
            made.add_uncertainty(uncertainty)
        return made

    def add_table(name: str, description: str, *variables: Any) -> None:
        table = library.Table(name)
        table.description, table.keywords["observables"] = note + description, ["EFF" if name == "Efficiency" else "BR"]
        table.location = _text(f"Made with taubr {result.metadata['taubr_version']}")  # its place in a paper is unknown
        for column in variables:
            table.add_variable(column)
        submission.add_table(table)

    def add_matrix(name: str, matrix: Matrix) -> None:
        rows, columns = names(matrix.row_kind, matrix.rows), names(matrix.column_kind, matrix.columns)
        add_table(
            name.capitalize(),
            f"{matrix.description}.",
            variable(matrix.row_kind, [row for row in rows for _ in columns]),
            variable(f"{'other ' * (matrix.row_kind == matrix.column_kind)}{matrix.column_kind}", columns * len(rows)),
            variable(
                name,
                matrix.values,
                {} if matrix.errors is None else {"mc_stat" if name == "efficiency" else "total": matrix.errors},
            ),
        )

    submission = library.Submission()
    submission.comment = note + " ".join(
        _text(line) for line in (result.title or "Branching ratios.", *result.warnings)
    )
    ratios = variable("branching ratio", result.branching_ratios, error_budget(result))
    columns = [variable("mode", names("mode", result.modes)), ratios]
    if result.limits:
        columns.append(variable("upper limit (CLs)", [str(result.limits.get(mode, "-")) for mode in result.modes], {}))
    add_table("Branching ratios", "Branching ratios, as fractions.", *columns)
    for name, matrix in matrices(result).items():
        if name != "budget" and np.isfinite(matrix.values).all():  # the ratios carry the budget as their errors
            add_matrix(name, matrix)
    finite = {
        name: quantity for name, quantity in result.derived.items() if np.isfinite(quantity.value + quantity.error)
    }
    if finite:
        values, errors = np.transpose([(quantity.value, quantity.error) for quantity in finite.values()])
        quantities = variable("quantity", names("quantity", finite))
        add_table(
            "Derived", "Functions of the branching ratios.", quantities, variable("value", values, {"total": errors})
        )
    # The library validates an archive that it leaves in the working folder, where it would make the folder invalid.
    previous = Path.cwd()
    os.chdir(folder)
    try:
        submission.create_files()
        Path("submission.tar.gz").unlink()
    except AssertionError:
        raise TaubrError(
            "hepdata-validator refuses the submission, for the reasons above. Rename what it names."
        ) from None
    finally:
        os.chdir(previous)
