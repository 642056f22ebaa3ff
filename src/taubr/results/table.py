"""A table of text, and its plain and HTML forms."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape


@dataclass(frozen=True)
class Table:
    """The first column holds names, the others numbers."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def text(self) -> str:
        widths = [max(map(_width, column)) for column in zip(self.header, *self.rows, strict=True)]

        def line(cells: Sequence[str]) -> str:
            gaps = [" " * (width - _width(cell)) for cell, width in zip(cells, widths, strict=True)]
            return "  ".join([cells[0] + gaps[0], *map(str.__add__, gaps[1:], cells[1:])]).rstrip()

        return "\n".join(
            [self.title, line(self.header), line(["-" * width for width in widths]), *map(line, self.rows)]
        )

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            others = "".join(f"<{tag}>{escape(cell).replace(' +- ', ' ± ')}</{tag}>" for cell in cells[1:])
            return f"<tr><th>{escape(cells[0])}</th>{others}</tr>"

        body = "".join(row(cells, "td") for cells in self.rows)
        head = f"<caption>{escape(self.title)}</caption><thead>{row(self.header, 'th')}</thead>"
        return f"<table>{head}<tbody>{body}</tbody></table>"


def _width(text: str) -> int:
    return sum(0 if unicodedata.combining(char) else 1 + (unicodedata.east_asian_width(char) in "WF") for char in text)
