"""LaTeX tables, in percent and with PDG rounding. They need no package."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from taubr.output.matrices import Matrix, matrices
from taubr.output.tex_text import escape, label
from taubr.results.budget import budget_in_percent, shown_budget, statistical_and_other
from taubr.results.likelihood import limits_table, sides
from taubr.results.looks import cutflow_table
from taubr.results.measurement import PERCENT, rounded, significant, with_error
from taubr.results.result import Result
from taubr.results.summary import is_blind, notice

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


def _mathematics(number: str) -> str:
    """A number as the terminal has it, with its error, power of ten and unit."""
    number = re.sub(r"e([+-]?\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", number)
    return "${}$".format(number.replace("+-", r"\pm").replace("inf", r"\infty").replace(PERCENT, r"\,\%"))


def _cell(text: str) -> str:
    """Of the table of limits, such as < 2.1e-8 at 90% CL."""
    numbers, _, level = text.removeprefix("expected ").partition(" at ")
    return text and "expected " * text.startswith("exp") + _mathematics(numbers) + f" at {escape(level)}" * bool(level)


def _sum(text: str) -> str:
    return _mathematics(text.replace(",", r"\,"))


def _with_error(value: float, error: float, unit: str = "") -> str:
    return _mathematics(with_error(value, error, unit) if error else significant(value, 4, unit))


def latex_files(result: Result) -> dict[str, str]:
    """A document with all the tables, then each table alone."""
    note = notice(result) and f"{notice(result)}. "  # in every caption, as each table can be used alone

    def names(kind: str, listed: Sequence[str]) -> list[str]:
        return [
            label(result.labels[name]) if kind == "mode" and name in result.labels else escape(name) for name in listed
        ]

    def table(matrix: Matrix, cells: Sequence[Sequence[str]], unit: str, columns: int) -> str:
        rows = [[name, *row] for name, row in zip(names(matrix.row_kind, matrix.rows), cells, strict=True)]
        return _tables(
            note + matrix.description + unit,
            [matrix.row_kind, *names(matrix.column_kind, matrix.columns)],
            rows,
            columns,
        )

    numbers = 100 * np.transpose([result.branching_ratios, result.errors, *statistical_and_other(result)])
    ratios = [
        [name, *map(_mathematics, rounded(*row, unit=PERCENT))]
        for name, row in zip(names("mode", result.modes), numbers, strict=True)
    ]
    header = ["mode", "$B$", "total error", "stat.", "syst."]
    if result.intervals:
        header.append(r"68\% interval")
        for row, mode in zip(ratios, result.modes, strict=True):
            up, down = (_mathematics(side).strip("$") for side in sides(result, mode)[1:])
            row.append(f"${{}}^{{+{up}}}_{{-{down}}}$")
    if result.limits:
        header.append("limit, as a fraction")
        for row, mode in zip(ratios, result.modes, strict=True):
            row.append(_cell(str(result.limits.get(mode, ""))))
            row[1] = "hidden" if is_blind(result) and mode in result.limits else row[1]
    caption = note + r"Branching ratios, in \%" + (f": {escape(result.title.rstrip('. '))}" if result.title else "")
    found = matrices(result)
    efficiency = [
        [_with_error(value, error, PERCENT) for value, error in row]
        for row in 100 * np.stack([result.efficiency, result.efficiency_errors], axis=-1)
    ]
    budget = [[_mathematics(cell) if "e" in cell else cell for cell in row] for row in budget_in_percent(result)]
    files = {
        "ratios.tex": _tables(caption, header, ratios, 6),
        "budget.tex": table(replace(found["budget"], columns=(*shown_budget(result), "total")), budget, r", in \%", 5),
        "efficiency.tex": table(found["efficiency"], efficiency, r", in \%", 4),
        "correlation.tex": table(
            found["correlation"], [[f"${x:.2f}$" for x in row] for row in result.correlation], "", 8
        ),
    }
    if result.limits:
        shown = limits_table(result)
        header = [escape(title) for title in shown.header if "band" not in title]  # so that it fits a page
        rows = [[*names("mode", [mode]), *map(_cell, cells[:2] + cells[3:])] for mode, *cells in shown.rows]
        files["limits.tex"] = _tables(note + "Limits, as fractions", header, rows, 4)
    if result.periods:
        alone = [
            [
                _with_error(100 * value, 100 * error, PERCENT) if np.isfinite(value) else ""
                for value, error in zip(part["branching_ratios"], part["errors"], strict=True)
            ]
            for part in result.periods.values()
        ]
        files["periods.tex"] = table(found["periods"], list(zip(*alone, strict=True)), r", in \%", 4)
    if result.cutflow:
        files["cutflow.tex"] = table(
            found["cutflow"], [list(map(_sum, row[1:-1])) for row in cutflow_table(result).rows], "", 6
        )
    if checks := found.get("cross_checks"):
        cells = [
            [_with_error(x, dx, PERCENT) for x, dx in row]
            for row in 100 * np.dstack([checks.values, np.asarray(checks.errors)])
        ]
        files["cross_checks.tex"] = table(checks, cells, r", in \%", 4)
    if result.derived:
        derived = [
            [escape(name), _with_error(quantity.value, quantity.error)] for name, quantity in result.derived.items()
        ]
        files["derived.tex"] = _tables(note + "Derived quantities", ["quantity", "value"], derived, 1)
    warnings = "".join(f"\\noindent\\textbf{{Warning:}} {escape(warning)}\n\n" for warning in result.warnings)
    return {"tables.tex": _OPENING + warnings + "\n".join(files.values()) + "\n\\end{document}\n", **files}
