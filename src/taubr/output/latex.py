"""LaTeX tables, in percent or powers of ten, with PDG rounding. They need no package."""

from collections.abc import Sequence

import numpy as np

from taubr.output.matrices import Matrix, matrices, remark
from taubr.output.tex_text import escape, label
from taubr.result.measurement import in_units, power_of, rounded
from taubr.result.result import Result
from taubr.result.summary import budget_cells, statistical_and_other, subject, units_of

_ROWS_A_TABLE = 40
_OPENING = r"""\documentclass{article}
\addtolength{\textwidth}{4cm}
\addtolength{\oddsidemargin}{-2cm}
\begin{document}

"""


def _tables(caption: str, header: Sequence[str], rows: Sequence[Sequence[str]], columns: int) -> str:
    """As many tables as it takes for each to fit a page."""
    parts: list[str] = []
    for top in range(0, len(rows), _ROWS_A_TABLE):
        for left in range(1, len(header), columns):
            shown = [[cells[0], *cells[left : left + columns]] for cells in (header, *rows[top : top + _ROWS_A_TABLE])]
            # The braces keep a name that starts with [ or * from becoming an argument of the line break before it.
            head, *body = (" & ".join([f"{{{cells[0]}}}", *cells[1:]]) + r" \\" for cells in shown)
            lines = [
                r"\begin{table}[!htbp]\centering\small",
                f"\\caption{{{caption}{' (continued)' if parts else ''}.}}",
                f"\\begin{{tabular}}{{l{'r' * (len(shown[0]) - 1)}}}",
                *(r"\hline", head, r"\hline", *body, r"\hline"),
                r"\end{tabular}",
                r"\end{table}" + (r"\clearpage" if len(parts) % 4 == 3 else ""),  # LaTeX holds few floats back
            ]
            parts.append("\n".join(lines) + "\n")
    return "\n".join(parts)


def _with_error(value: float, error: float) -> str:
    power = power_of(value, error)
    value, error = value / 10.0**power, error / 10.0**power
    # An efficiency of exactly 1 keeps an error from rounding.
    text = "{} \\pm {}".format(*rounded(value, error)) if error > 1e-9 * abs(value) else f"{value:.4g}"
    return f"$({text}) \\times 10^{{{power}}}$" if power else f"${text}$"


def latex_files(result: Result) -> dict[str, str]:
    """A document with all the tables, then each table alone."""

    def names(kind: str, listed: Sequence[str]) -> list[str]:
        return [
            label(result.labels[name]) if kind == "mode" and name in result.labels else escape(name) for name in listed
        ]

    units = list(units_of(result).values())[: len(result.modes)]
    with_units = [
        unit.named(name, "$[10^{{{}}}]$") for unit, name in zip(units, names("mode", result.modes), strict=True)
    ]
    in_percent = ", in " + in_units(units, r"\%")

    def table(
        matrix: Matrix, cells: Sequence[Sequence[str]], unit: str, columns: int, heads: Sequence[str] = ()
    ) -> str:
        rows = [[name, *row] for name, row in zip(heads or names(matrix.row_kind, matrix.rows), cells, strict=True)]
        return _tables(
            matrix.description + unit, [matrix.row_kind, *names(matrix.column_kind, matrix.columns)], rows, columns
        )

    numbers = np.transpose([result.branching_ratios, result.errors, *statistical_and_other(result)])
    ratios = [
        [name, *(f"${cell}$" for cell in rounded(*unit.factor * row))]
        for name, unit, row in zip(with_units, units, numbers, strict=True)
    ]
    caption = subject(result) + in_percent + (f": {escape(result.title.rstrip('. '))}" if result.title else "")
    found = matrices(result)
    efficiency = [
        map(_with_error, *pair) for pair in zip(100 * result.efficiency, 100 * result.efficiency_errors, strict=True)
    ]
    files = {
        "ratios.tex": _tables(caption, ["mode", "$B$", "total error", "stat.", "syst."], ratios, 4),
        "budget.tex": table(found["budget"], budget_cells(result), in_percent, 5, with_units),
        "efficiency.tex": table(found["efficiency"], [list(row) for row in efficiency], r", in \%", 4),
        "correlation.tex": table(
            found["correlation"], [[f"${x:.2f}$" for x in row] for row in result.correlation], "", 8
        ),
    }
    if result.derived:
        derived = [
            [escape(name), _with_error(quantity.value, quantity.error)] for name, quantity in result.derived.items()
        ]
        files["derived.tex"] = _tables("Derived quantities" + remark(result), ["quantity", "value"], derived, 1)
    warnings = "".join(f"\\noindent\\textbf{{Warning:}} {escape(warning)}\n\n" for warning in result.warnings)
    return {"tables.tex": _OPENING + warnings + "\n".join(files.values()) + "\n\\end{document}\n", **files}
