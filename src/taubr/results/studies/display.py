"""How a closure test and a scan show themselves: as text in a terminal, and as HTML in a notebook."""

from html import escape

from taubr.results.table import Table
from taubr.warnings.listed import ListedWarnings, labelled_warnings

Paragraph = list[Table | str]  # tables and lines of text, with no blank line between them


def paragraphs_as_text(paragraphs: list[Paragraph]) -> str:
    """Return the paragraphs for a terminal, with a blank line between one and the next."""
    texts = []
    for paragraph in paragraphs:
        lines = [item.text() if isinstance(item, Table) else item for item in paragraph]
        texts.append("\n".join(lines))
    return "\n\n".join(texts)


def text_with_warnings(text: str, warnings: ListedWarnings) -> str:
    """Return the text followed by a line for each warning."""
    warning_lines = [f"{heading}: {warning}" for heading, warning in labelled_warnings(warnings)]
    return "\n".join([text, *warning_lines])


def html_with_warnings(paragraphs: list[Paragraph], warnings: ListedWarnings) -> str:
    """Return the warnings and then the paragraphs as HTML."""
    elements = []
    for heading, warning in labelled_warnings(warnings):
        elements.append(f"<p><strong>{heading}:</strong> {escape(warning)}</p>")
    for paragraph in paragraphs:
        for item in paragraph:
            if isinstance(item, Table):
                elements.append(item.html())
            else:
                elements.append(f"<p>{escape(item)}</p>")
    return "".join(elements)
