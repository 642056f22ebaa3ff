"""report.html, one page that needs no network, and its figures as files."""

import base64
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import jinja2

from taubr.results import contents
from taubr.results.drawing import save_figure, styled
from taubr.results.result import Result
from taubr.results.sections.metadata import notice
from taubr.warnings.listed import labelled_warnings

_CSS_PIXELS_PER_INCH = 88  # a judgement, at which the figures' text is about as large as the page's


class _Image(NamedTuple):
    """A figure as the page embeds it: its PNG in base64, and its width in CSS pixels."""

    data: str
    width: int


def write_report(result: Result, folder: Path, stamp: str) -> None:
    """Write report.html and plots/ into a folder. `stamp` is an HTML comment that tells which result the page shows."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["kind"] = lambda block: type(block).__name__
    source = files("taubr.output").joinpath("report.html.jinja").read_text(encoding="utf-8")
    page = environment.from_string(source).render(
        stamp=stamp,
        result=result,
        notice=notice(result),
        warnings=labelled_warnings(result),
        opening=contents.report_opening(result),
        summary_lines=contents.summary_lines(result),
        chapters=contents.report_chapters(result),
        images=_save_figures(result, folder / "plots"),
    )
    (folder / "report.html").write_text(page, encoding="utf-8", errors="backslashreplace")


def _save_figures(result: Result, folder: Path) -> dict[str, _Image]:
    """Draw every figure into a new folder, and return each one's image by its name."""
    folder.mkdir()
    images = {}
    with styled():
        for name, figure in contents.draw_figures(result):
            save_figure(figure, folder, name)
            png = (folder / f"{name}.png").read_bytes()
            width = round(figure.get_figwidth() * _CSS_PIXELS_PER_INCH)
            images[name] = _Image(base64.b64encode(png).decode(), width)
    return images
