"""report.html, one page that needs no network, and its figures as files."""

import base64
import warnings
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.style
import mplhep

from taubr.output.figures import draw_figures
from taubr.result import budget, likelihood, summary
from taubr.result.result import Result

_DOTS_PER_INCH = 140
_CSS_PIXELS_PER_INCH = 88
_LONGEST_CONFIG = 200_000
_STYLE = {
    "font.family": ["TeX Gyre Heros", "DejaVu Sans"],
    "font.size": 12,
    "axes.labelsize": 13,
    "axes.linewidth": 1,
    "legend.fontsize": 12,
    "mathtext.fontset": "dejavusans",
    "mathtext.default": "it",
    **{f"{axis}tick.labelsize": 11 for axis in "xy"},
    **{f"{axis}tick.major.size": 6 for axis in "xy"},
    **{f"{axis}tick.minor.size": 3 for axis in "xy"},
}


def _save_figures(result: Result, folder: Path) -> dict[str, dict[str, Any]]:
    folder.mkdir()
    images = {}
    with matplotlib.style.context(["default", mplhep.style.ROOT, _STYLE]), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a glyph that no font has is drawn as a box
        for name, figure in draw_figures(result):
            figure.savefig(folder / f"{name}.png", dpi=_DOTS_PER_INCH)
            figure.set_layout_engine("none")  # it is laid out now, and doing that again takes as long as drawing
            figure.savefig(folder / f"{name}.pdf")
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
        likelihood=likelihood,
        images=_save_figures(result, folder / "plots"),
        config=config if len(config) <= _LONGEST_CONFIG else config[:_LONGEST_CONFIG] + "\n… (whole in results.json)",
        stamp=stamp,
    )
    (folder / "report.html").write_text(page, encoding="utf-8", errors="backslashreplace")
