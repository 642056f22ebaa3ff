"""The result's tables in LaTeX. They need no package."""

import re
from collections.abc import Mapping, Sequence

from taubr.output.tex_text import escape, label_as_latex
from taubr.results import contents
from taubr.results.measurement import PERCENT
from taubr.results.result import Result
from taubr.results.sections.metadata import notice
from taubr.results.table import Cell, Formula, Table
from taubr.warnings.listed import labelled_warnings

_ROWS_A_PAGE = 40
_FLOATS_A_BATCH = 4  # LaTeX can hold back only a few floats, so the page is cleared after so many
_EXACT_DIGITS = 4  # of a number that has no error
_OPENING = r"""\documentclass{article}
\addtolength{\textwidth}{4cm}
\addtolength{\oddsidemargin}{-2cm}
\begin{document}

"""
_CLOSING = "\n\\end{document}\n"


def latex_files(result: Result) -> dict[str, str]:
    """Return by file name a document with the warnings and all the tables, and then each table alone."""
    files = {}
    for table in contents.latex_tables(result):
        files[f"{table.name}.tex"] = _table_source(table, result.labels, notice(result))
    document = _OPENING
    for heading, text in labelled_warnings(result):
        document += f"\\noindent\\textbf{{{heading}:}} {escape(text)}\n\n"
    document += "\n".join(files.values()) + _CLOSING
    return {"tables.tex": document, **files}


def _table_source(table: Table, mode_labels: Mapping[str, str], result_notice: str) -> str:
    """Return a table as one float, or as many as it takes for each to fit a page."""
    caption = escape(table.title)
    if table.in_percent:
        caption += r", in \%"
    if result_notice:  # in every caption, as each table can be used alone
        caption = f"{result_notice}. {caption}"

    def heading(cell: Cell, kind: str) -> str:
        if kind == "mode" and isinstance(cell, str) and cell in mode_labels:
            return label_as_latex(mode_labels[cell])
        return _cell_source(cell, table.in_percent)

    header = [escape(table.row_kind)] + [heading(cell, table.column_kind) for cell in table.header[1:]]
    rows = []
    for name, *cells in table.rows:
        rows.append([heading(name, table.row_kind)] + [_cell_source(cell, table.in_percent) for cell in cells])

    floats: list[str] = []
    for top in range(0, len(rows), _ROWS_A_PAGE):
        for left in range(1, len(header), table.latex_columns):
            lines = [header, *rows[top : top + _ROWS_A_PAGE]]
            page = [[cells[0], *cells[left : left + table.latex_columns]] for cells in lines]
            source = _float_source(f"{caption} (continued)" if floats else caption, page)
            if (len(floats) + 1) % _FLOATS_A_BATCH == 0:
                source += r"\clearpage"
            floats.append(source + "\n")
    return "\n".join(floats)


def _float_source(caption: str, page: Sequence[Sequence[str]]) -> str:
    """Return one `table` environment. `page` has the cells' LaTeX, with the header first."""
    row_sources = []
    for name, *cells in page:
        # The braces keep a name that starts with [ or * from becoming an argument of the line break before it.
        row_sources.append(" & ".join(["{" + name + "}", *cells]) + r" \\")
    alignment = "l" + "r" * (len(page[0]) - 1)
    lines = [
        r"\begin{table}[!htbp]\centering\small",
        r"\caption{" + caption + ".}",
        r"\begin{tabular}{" + alignment + "}",
        r"\hline",
        row_sources[0],
        r"\hline",
        *row_sources[1:],
        r"\hline",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines)


def _cell_source(cell: Cell, in_percent: bool) -> str:
    """Return one cell in LaTeX: text escaped, and numbers as mathematics."""
    if isinstance(cell, str):
        return escape(cell)
    if isinstance(cell, Formula):
        return escape(cell.before) + _mathematics(cell.text) + escape(cell.after)
    text = cell.rounded(in_percent, _EXACT_DIGITS)
    return _mathematics(text) if text else ""


def _mathematics(number: str) -> str:
    r"""Return a number as the terminal has it, with its error, power of ten and unit, as LaTeX's mathematics.

    >>> print(_mathematics("(1.00 +- 0.04)e-5 %"), _mathematics("12,345"))
    $(1.00 \pm 0.04) \times 10^{-5}\,\%$ $12\,345$
    """
    source = re.sub(r"(?<=\d),(?=\d)", r"\\,", number)
    source = re.sub(r"e([+-]?\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", source)
    source = source.replace("+-", r"\pm")
    source = source.replace("inf", r"\infty")
    source = source.replace(PERCENT, r"\,\%")
    return f"${source}$"
