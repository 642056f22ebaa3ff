"""What the figures share: colours, labels, and panels with one row a label."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from taubr.result.result import Result

# Okabe and Ito's colours, which stay distinct with every common kind of colour blindness.
BLUE, ORANGE, SKY, RED, GREY = "#0072B2", "#E69F00", "#56B4E9", "#D55E00", "#777777"
_MOST_LABELS = 80
WIDTH = 9.0


def plain(text: str) -> str:
    text = " ".join(text.split())
    return (text if len(text) <= 32 else text[:31] + "…").replace("$", r"\$")


def mode_labels(result: Result, modes: Sequence[str]) -> list[str]:
    def drawable(text: str) -> str:
        if len(text) < 200 and text.count("$") % 2 == 0 and "$" in text:
            try:
                MathTextParser("path").parse(text)
            except (ValueError, RecursionError):
                return plain(text)
            return text
        return plain(text)

    return [drawable(result.labels[mode]) if mode in result.labels else plain(mode) for mode in modes]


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
