"""A result as the terminal and a notebook show it: its tables, and then its summary lines."""

from html import escape

from taubr.results import contents
from taubr.results.sections.metadata import BLIND, is_blind
from taubr.results.sections.ratios import Basics


def as_text(result: Basics) -> str:
    """Return the result for a terminal, without its warnings."""
    paragraphs = []
    # A control character in the title could change the terminal's state.
    title = "".join(character if character.isprintable() else " " for character in result.title).strip()
    if title:
        paragraphs.append(title)
    if is_blind(result):
        paragraphs.append(BLIND)
    paragraphs += [table.text() for table in contents.printed_tables(result)]
    paragraphs.append("\n".join(contents.summary_lines(result)))
    return "\n\n".join(paragraphs)


def as_html(result: Basics, warnings: list[tuple[str, str]]) -> str:
    """Return the result for a notebook. Each of `warnings` is a heading and a text."""
    elements = [f"<h4>{escape(result.title)}</h4>"]
    elements += [f"<p><strong>{heading}:</strong> {escape(text)}</p>" for heading, text in warnings]
    elements += [table.html() for table in contents.printed_tables(result)]
    elements += [f"<p>{escape(line)}</p>" for line in contents.summary_lines(result)]
    return "".join(elements)
