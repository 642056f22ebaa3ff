"""The one kind of table, with its plain and HTML forms. `taubr.output` renders it as LaTeX, CSV and HEPData."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from html import escape

from taubr.results.binned import Axis
from taubr.results.measurement import PERCENT, Measurement, significant, with_error
from taubr.stats.covariance import Floats


@dataclass(frozen=True)
class Number:
    """A cell that people read rounded, and that CSV and HEPData give with every digit.

    Attributes:
        value: A ratio is a fraction here, even in a table that shows it in percent.
        error: Its error, or None if it has none.
        text: How it is shown to people. By default it is rounded with its error, by the PDG's rule.
        error_sources: The parts of its error by name, which HEPData lists in place of `error`.
    """

    value: float
    error: float | None = None
    text: str | None = None
    error_sources: Mapping[str, float] | None = None

    def rounded(self, in_percent: bool, exact_digits: int = 6) -> str:
        """Return the text that people read. A value without an error keeps `exact_digits` significant digits."""
        if self.text is not None:
            return self.text
        factor = 100 if in_percent else 1
        unit = PERCENT if in_percent else ""
        if not self.error:
            return significant(factor * self.value, exact_digits, unit)
        return with_error(factor * self.value, factor * self.error, unit)


@dataclass(frozen=True)
class Formula:
    """A cell of finished text, such as "< 2.1e-8", that LaTeX sets as mathematics. It must hold no user's text.

    Attributes:
        text: The mathematics, as the terminal shows it.
        before: Words in front of it.
        after: Words behind it.
    """

    text: str
    before: str = ""
    after: str = ""

    def __str__(self) -> str:
        return self.before + self.text + self.after


Cell = str | Number | Formula  # a plain string stays text in every output, and is escaped there


@dataclass(frozen=True)
class Table:
    """A table whose first column holds names, and whose other columns hold numbers.

    Attributes:
        title: Its caption or description, without a full stop.
        header: The columns' headings. The first says what the rows are; if that is "mode", LaTeX and HEPData show the
            modes' labels in place of their names.
        rows: For each row its name, and then its cells.
        name: The stem of its file in an export. By default, the name of its section.
        in_percent: Whether people see its numbers in percent. The title then says so.
        column_kind: What the columns are, such as "mode", if the table is a matrix. Empty if each column is a
            quantity of its own.
        latex_columns: How many columns of numbers fit a page. LaTeX continues a wider table in another.
        error_name: What HEPData calls the numbers' error.
        observable: HEPData's keyword for what the numbers are.

    >>> table = Table("Ratios", ["mode", "B"], [["pi", Number(0.10812, 0.00052)]], in_percent=True)
    >>> print(table.text())
    Ratios (%)
    mode              B
    ----  -------------
    pi    10.81 +- 0.05
    """

    title: str
    header: Sequence[Cell]
    rows: Sequence[Sequence[Cell]]
    name: str = ""
    in_percent: bool = False
    column_kind: str = ""
    latex_columns: int = 4
    error_name: str = "total"
    observable: str = "BR"

    @classmethod
    def from_matrix(
        cls, title: str, *, rows: Axis, columns: Axis, values: Floats, errors: Floats | None = None, name: str = ""
    ) -> "Table":
        """Return the table of a matrix, whose `values` and `errors` have the shape (rows, columns)."""
        row_kind, row_names = rows
        column_kind, column_names = columns
        cell_rows: list[list[Cell]] = []
        for index, row_name in enumerate(row_names):
            if errors is None:
                numbers = map(Number, values[index].tolist())
            else:
                numbers = map(Number, values[index].tolist(), errors[index].tolist())
            cell_rows.append([row_name, *numbers])
        return cls(title, [row_kind, *column_names], cell_rows, name=name, column_kind=column_kind)

    @classmethod
    def from_measurements(cls, title: str, row_kind: str, measurements: Mapping[str, Measurement]) -> "Table":
        """Return a table with a row for each measurement, and the columns "value" and "error"."""
        rows: list[list[Cell]] = []
        for name, measurement in measurements.items():
            rows.append([name, Number(measurement.value), Number(measurement.error)])
        return cls(title, [row_kind, "value", "error"], rows, column_kind="quantity")

    @property
    def row_kind(self) -> str:
        return str(self.header[0])

    @property
    def row_names(self) -> list[str]:
        return [str(row[0]) for row in self.rows]

    @property
    def column_names(self) -> list[str]:
        """The headings of all columns but the first."""
        return [str(heading) for heading in self.header[1:]]

    def numbers(self) -> list[Number]:
        """Return the cells that are a `Number`, row by row."""
        numbers: list[Number] = []
        for row in self.rows:
            numbers += [cell for cell in row if isinstance(cell, Number)]
        return numbers

    def transposed(self) -> "Table":
        """Return this matrix with its rows as columns."""
        header, *rows = zip(self.header, *self.rows, strict=True)
        return replace(self, header=[self.column_kind, *header[1:]], rows=rows, column_kind=self.row_kind)

    def text_rows(self) -> list[list[str]]:
        """Return the rows as people read them, without the header."""
        return [self._texts(row) for row in self.rows]

    def text(self) -> str:
        """Return the table for a terminal, with the names aligned left and the numbers right."""
        header = self._texts(self.header)
        rows = self.text_rows()
        widths = [max(map(_display_width, column)) for column in zip(header, *rows, strict=True)]
        rule = ["-" * width for width in widths]
        lines = [_aligned(cells, widths) for cells in (header, rule, *rows)]
        return "\n".join([self._title_with_unit(), *lines])

    def html(self) -> str:
        """Return the table for a notebook or the report."""
        caption = escape(self._title_with_unit())
        head = _html_row(self._texts(self.header), "th")
        body = "".join(_html_row(cells, "td") for cells in self.text_rows())
        return f"<table><caption>{caption}</caption><thead>{head}</thead><tbody>{body}</tbody></table>"

    def _title_with_unit(self) -> str:
        """Return the title as the terminal and HTML show it."""
        return f"{self.title} (%)" if self.in_percent else self.title

    def _texts(self, cells: Sequence[Cell]) -> list[str]:
        """Return one row's cells as people read them."""
        return [cell.rounded(self.in_percent) if isinstance(cell, Number) else str(cell) for cell in cells]


def _aligned(cells: Sequence[str], widths: Sequence[int]) -> str:
    """Return one line of a plain table."""
    padded = []
    for column, (cell, width) in enumerate(zip(cells, widths, strict=True)):
        gap = " " * (width - _display_width(cell))
        padded.append(cell + gap if column == 0 else gap + cell)
    return "  ".join(padded).rstrip()


def _display_width(text: str) -> int:
    """Return how many columns of a terminal a text takes: none for an accent, and two for a wide Asian character."""
    width = 0
    for character in text:
        if not unicodedata.combining(character):
            is_wide = unicodedata.east_asian_width(character) in ("W", "F")
            width += 2 if is_wide else 1
    return width


def _html_row(cells: Sequence[str], tag: str) -> str:
    """Return one row in HTML. Its name is a heading, and the other cells have this tag."""
    html = f"<tr><th>{escape(cells[0])}</th>"
    for cell in cells[1:]:
        content = escape(cell).replace(" +- ", " ± ")
        html += f"<{tag}>{content}</{tag}>"
    return html + "</tr>"
