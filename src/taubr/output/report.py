"""report.html, one page that needs no network, and its figures as files."""

import base64
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from taubr.output.drawing import save_figure, styled
from taubr.output.figures import draw_figures
from taubr.output.names import plot_figures
from taubr.results import budget, likelihood, looks, summary
from taubr.results.result import Result

_CSS_PIXELS_PER_INCH = 88
_LONGEST_CONFIG = 200_000


def _save_figures(result: Result, folder: Path) -> dict[str, dict[str, Any]]:
    folder.mkdir()
    images = {}
    with styled():
        for name, figure in draw_figures(result):
            save_figure(figure, folder, name)
            data = base64.b64encode((folder / f"{name}.png").read_bytes()).decode()
            images[name] = {"data": data, "width": round(figure.get_figwidth() * _CSS_PIXELS_PER_INCH)}
    return images


def write_report(result: Result, folder: Path, stamp: str) -> None:
    source = files("taubr.output").joinpath("report.html.jinja").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(source)
    config = result.metadata["config"]
    page = template.render(
        result=result,
        summary=summary,
        budget=budget,
        looks=looks,
        plots=plot_figures(result),
        likelihood=likelihood,
        images=_save_figures(result, folder / "plots"),
        config=config if len(config) <= _LONGEST_CONFIG else config[:_LONGEST_CONFIG] + "\n… (whole in results.json)",
        stamp=stamp,
    )
    (folder / "report.html").write_text(page, encoding="utf-8", errors="backslashreplace")
