"""What the figures share: colours, labels, and panels with one row a label."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
import mplhep
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from taubr.results.result import Result
from taubr.results.studies.scan import Scan

# Okabe and Ito's colours, which stay distinct with every common kind of colour blindness.
BLUE, ORANGE, SKY, RED, GREY = "#0072B2", "#E69F00", "#56B4E9", "#D55E00", "#777777"
_MOST_LABELS = 80
WIDTH = 9.0
MARKERS = tuple(zip("osD^v", (BLUE, RED, "black", ORANGE, GREY), strict=True))
_DOTS_PER_INCH = 140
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


def plain(text: str, longest: int = 32) -> str:
    text = " ".join(text.split())
    return (text if len(text) <= longest else text[: longest - 1] + "…").replace("$", r"\$")


def drawable(text: str, longest: int = 32) -> str:
    """A label, with its mathematics if matplotlib can set that."""
    if len(text) < 200 and text.count("$") % 2 == 0 and "$" in text:
        try:
            MathTextParser("path").parse(text)
        except (ValueError, RecursionError):
            return plain(text, longest)
        return text
    return plain(text, longest)


def mode_labels(result: Result | Scan, modes: Sequence[str]) -> list[str]:
    return [drawable(result.labels[mode]) if mode in result.labels else plain(mode) for mode in modes]


def marked(figure: Figure, notice: str) -> Figure:
    """On each, as a figure travels without its report."""
    if notice:
        figure.set_figheight(figure.get_figheight() + 0.3)
        figure.supxlabel(notice, color=RED, size=13, weight="bold")
    return figure


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.style.context(["default", mplhep.style.ROOT, _STYLE]), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a glyph that no font has is drawn as a box
        yield


def save_figure(figure: Figure, folder: Path, name: str) -> None:
    figure.savefig(folder / f"{name}.png", dpi=_DOTS_PER_INCH)
    figure.set_layout_engine("none")  # it is laid out now, and doing that again takes as long as drawing
    figure.savefig(folder / f"{name}.pdf")


def label_axis(axis: Any, labels: Sequence[str], **style: Any) -> None:
    step = math.ceil(len(labels) / _MOST_LABELS)
    axis.set_ticks(range(0, len(labels), step), labels[::step], fontsize=12 if len(labels) <= 20 else 9, **style)
    axis.set_ticks([], minor=True)
    axis.set_tick_params(length=0)


def in_rows(labels: Sequence[str], *widths: float) -> tuple[Figure, Any]:
    """Panels side by side, with one row a label."""
    height = 1.5 + min(0.36 * len(labels), 4 + 0.14 * min(len(labels), _MOST_LABELS))
    figure = Figure((WIDTH, height), layout="constrained")
    panels = figure.subplots(1, len(widths), sharey=True, width_ratios=widths, squeeze=False)[0]
    for panel in panels:
        label_axis(panel.yaxis, labels)
        panel.set_ylim(len(labels) - 0.5, -0.5)
        panel.grid(axis="y", color="0.9", linestyle="-")
        panel.set_axisbelow(True)
        panel.use_sticky_edges = False
    return figure, panels


def legend(figure: Figure, *panels: Any) -> None:
    entries = {
        label: handle for panel in panels for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=min(len(entries), 6))
