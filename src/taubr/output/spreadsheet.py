"""CSV tables, in full precision and as fractions."""

import csv
import io
from collections.abc import Iterable, Sequence

import numpy as np

from taubr.output.matrices import matrices
from taubr.results.budget import statistical_and_other
from taubr.results.result import Result
from taubr.results.summary import BLIND, EXPECTED, is_blind, is_expected
from taubr.stats.covariance import Floats

EXPECTED_FILE, BLIND_FILE = "EXPECTED.txt", "BLIND.txt"


def _as_text(name: str | float) -> str | float:
    """A leading apostrophe keeps a spreadsheet from reading a name as a formula."""
    return f"'{name}" if isinstance(name, str) and name.lstrip().startswith(("=", "+", "-", "@")) else name


def csv_table(header: Iterable[str], names: Sequence[str | float], values: Floats) -> str:
    text = io.StringIO()
    # Quoting all names also keeps a ; in one from splitting the cell where that is the separator.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(map(_as_text, header))
    writer.writerows([_as_text(name), *row] for name, row in zip(names, values.tolist(), strict=True))
    return text.getvalue()


def csv_files(result: Result) -> dict[str, str]:
    def table(header: list[str], names: Sequence[str], values: Floats) -> str:
        return csv_table([header[0] + " (blind)" * is_blind(result), *header[1:]], names, values)

    header = ["mode", "branching_ratio", "error", "stat", "syst", *(f"covariance:{mode}" for mode in result.modes)]
    numbers = np.column_stack(
        [result.branching_ratios, result.errors, *statistical_and_other(result), result.covariance]
    )
    files = {"ratios.csv": table(header, result.modes, numbers)}
    for name, matrix in matrices(result).items():
        files[f"{name}.csv"] = table([matrix.row_kind, *matrix.columns], matrix.rows, matrix.values)
        if matrix.errors is not None:
            files[f"{name}_errors.csv"] = table([matrix.row_kind, *matrix.columns], matrix.rows, matrix.errors)
    if result.derived:
        derived = np.array([(quantity.value, quantity.error) for quantity in result.derived.values()])
        files["derived.csv"] = table(["quantity", "value", "error"], list(result.derived), derived)
    if is_expected(result):  # a further row, column or comment would break the programs that read the tables
        files[EXPECTED_FILE] = f"{EXPECTED}: the tables in this folder are predicted from `data.expected`.\n"
    return files | ({BLIND_FILE: f"{BLIND}.\n"} if is_blind(result) else {})
