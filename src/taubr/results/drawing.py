"""What the figures share: colours, labels, the style, and the common kinds of panel.

matplotlib is imported only when something is drawn, so any module may import this one.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from taubr.stats.covariance import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct with every common kind of colour blindness.
BLUE = "#0072B2"
ORANGE = "#E69F00"
SKY = "#56B4E9"
RED = "#D55E00"
GREY = "#777777"

# All sizes and limits in this module are judgements of what stays legible.
WIDTH = 9.0  # inches
_DOTS_PER_INCH = 140
_MOST_LABELS = 80  # on one axis; beyond that, only some rows are labelled
_MOST_ANNOTATED = 60  # rows or columns of a heat map whose cells show their numbers
_LONGEST_FORMULA = 200  # characters
_MARKERS = (("o", BLUE), ("s", RED), ("D", "black"), ("^", ORANGE), ("v", GREY))
_STYLE = {
    "font.family": ["TeX Gyre Heros", "DejaVu Sans"],
    "font.size": 12,
    "axes.labelsize": 13,
    "axes.linewidth": 1,
    "legend.fontsize": 12,
    "mathtext.fontset": "dejavusans",
    "mathtext.default": "it",
    "xtick.labelsize": 11,
    "ytick.labelsize": 11,
    "xtick.major.size": 6,
    "ytick.major.size": 6,
    "xtick.minor.size": 3,
    "ytick.minor.size": 3,
}

_LUMINANCE_OF_RGB = (0.3, 0.59, 0.11)  # the usual weights of television's grey scale


class Labelled(Protocol):
    """A result or a scan, as far as its modes' labels go."""

    @property
    def labels(self) -> Mapping[str, str]: ...


class Offsets(NamedTuple):
    """How far another result is from this one, and the error to draw on that, each of shape (modes,)."""

    values: Floats
    errors: Floats


def plain(text: str, longest: int = 32) -> str:
    """Return a text on one line, cut to `longest` characters, in which matplotlib will see no mathematics."""
    text = " ".join(text.split())
    if len(text) > longest:
        text = text[: longest - 1] + "…"
    return text.replace("$", r"\$")


def drawable(text: str, longest: int = 32) -> str:
    """Return a label with its mathematics if matplotlib can set that, and else as plain text."""
    from matplotlib.mathtext import MathTextParser

    has_mathematics = "$" in text and text.count("$") % 2 == 0
    if not has_mathematics or len(text) >= _LONGEST_FORMULA:
        return plain(text, longest)
    try:
        MathTextParser("path").parse(text)
    except (ValueError, RecursionError):
        return plain(text, longest)
    return text


def mode_labels(result: Labelled, modes: Sequence[str]) -> list[str]:
    """Return what to draw for each of these modes: its label, or else its name."""
    return [drawable(result.labels[mode]) if mode in result.labels else plain(mode) for mode in modes]


def as_divisor(errors: Floats) -> Floats:
    """Return the errors with infinity in place of 0, so that what is drawn in units of them is then 0."""
    return np.where(errors > 0, errors, np.inf)


@contextmanager
def styled() -> Iterator[None]:
    """Draw in taubr's style, whatever the user's own matplotlib settings are."""
    import matplotlib.style
    import mplhep

    with matplotlib.style.context(["default", mplhep.style.ROOT, _STYLE]), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a glyph that no font has is drawn as a box
        yield


def new_figure(width: float, height: float) -> "Figure":
    """Return an empty figure of this size in inches."""
    from matplotlib.figure import Figure

    return Figure((width, height), layout="constrained")


def marked(figure: "Figure", notice: str) -> "Figure":
    """Return the figure with any notice under it. Each figure needs it, as figures travel without their report."""
    if notice:
        figure.set_figheight(figure.get_figheight() + 0.3)
        figure.supxlabel(notice, color=RED, size=13, weight="bold")
    return figure


def save_figure(figure: "Figure", folder: Path, name: str) -> None:
    """Write a figure as NAME.png and NAME.pdf."""
    figure.savefig(folder / f"{name}.png", dpi=_DOTS_PER_INCH)
    figure.set_layout_engine("none")  # it is laid out by now, and doing that again takes as long as drawing
    figure.savefig(folder / f"{name}.pdf")


def add_legend(figure: "Figure", panel: Any) -> None:
    """Put a panel's legend above the figure, with each label once."""
    handles, labels = panel.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=min(len(entries), 6))


def row_panels(labels: Sequence[str], widths: Sequence[float] = (1,)) -> tuple["Figure", Any]:
    """Return a figure and its panels, which stand side by side and have one row for each label, the first on top."""
    height_if_few = 0.36 * len(labels)
    height_if_many = 4 + 0.14 * min(len(labels), _MOST_LABELS)
    figure = new_figure(WIDTH, 1.5 + min(height_if_few, height_if_many))
    panels = figure.subplots(1, len(widths), sharey=True, width_ratios=widths, squeeze=False)[0]
    for panel in panels:
        _label_axis(panel.yaxis, labels)
        panel.set_ylim(len(labels) - 0.5, -0.5)
        panel.grid(axis="y", color="0.9", linestyle="-")
        panel.set_axisbelow(True)
        panel.use_sticky_edges = False
    return figure, panels


def span_decades(panel: Any, sizes: Floats, lowest: float) -> None:
    """Make the x axis logarithmic, with a linear stretch around zero if the `lowest` point to draw needs that."""
    if lowest > 0:
        panel.set_xscale("log")
    else:
        decades = np.log10(sizes[sizes > 0])
        linear_up_to = 10 ** np.floor(decades.min())
        panel.set_xscale("symlog", linthresh=linear_up_to, linscale=max(1, np.ptp(decades) / 4))
    panel.xaxis.get_major_locator().set_params(numticks=7)


def offsets_figure(
    labels: Sequence[str], errors: Floats, offsets: Mapping[str, Offsets], *, band_label: str, quantity: str
) -> "Figure":
    """Return a figure of how far other results are from this one, in units of this one's errors.

    Args:
        labels: Those of the modes.
        errors: This result's errors, of shape (modes,).
        offsets: Those of each other result, by its name.
        band_label: What the legend calls the band of one error around this result.
        quantity: What the offsets are, for the axis's title.
    """
    figure, (panel,) = row_panels(labels)
    point_count = len(offsets) * len(labels)
    figure.set_figheight(figure.get_figheight() + 0.05 * min(point_count, 80))
    panel.axvspan(-1, 1, color=SKY, alpha=0.35, linewidth=0, label=band_label)
    panel.axvline(0, color=GREY, linewidth=1)

    rows = np.arange(len(labels))
    unit = as_divisor(errors)
    places_in_row = np.linspace(-0.4, 0.4, len(offsets) + 2)[1:-1]
    for name, place, (marker, colour) in zip(offsets, places_in_row, cycle(_MARKERS), strict=False):
        panel.errorbar(
            offsets[name].values / unit,
            rows + place,
            xerr=offsets[name].errors / unit,
            fmt=marker,
            color=colour,
            markersize=4,
            label=legend_label(plain(name)),
        )
    panel.set_xlabel(f"({quantity}) / error of the result")
    add_legend(figure, panel)
    return figure


def legend_label(text: str) -> str:
    """Return a label with a space in front, as matplotlib would hide one that starts with an underscore."""
    return f" {text}"


def heat_map(
    values: Floats,
    *,
    rows: Sequence[str],
    columns: Sequence[str],
    title: str,
    cell_text: Callable[[float], str],
    **colour_scale: Any,
) -> "Figure":
    """Return a figure of a matrix in colours, which grows with the matrix.

    Args:
        values: Of shape (rows, columns).
        rows: The rows' labels.
        columns: The columns' labels.
        title: That of the colour bar.
        cell_text: Gives what is written in the cell of a value.
        **colour_scale: matplotlib's `cmap`, `vmin` and `vmax`.
    """
    size = max(len(rows), len(columns))
    cell_inches = min(max(6.5 / size, 0.26), 0.9, 16 / size)
    width = max(3 + cell_inches * len(columns), 6)
    height = 2 + min(cell_inches, 0.55) * len(rows)
    figure = new_figure(width, height)
    panel = figure.subplots()
    image = panel.imshow(values, aspect="auto", interpolation="nearest", **colour_scale)

    if size > 20:
        _label_axis(panel.xaxis, columns, rotation=90, ha="center")
    elif max(map(len, columns)) <= 8 * cell_inches:
        _label_axis(panel.xaxis, columns, rotation=0, ha="center")
    else:
        _label_axis(panel.xaxis, columns, rotation=45, ha="right")
    _label_axis(panel.yaxis, rows)
    colour_bar = figure.colorbar(image, label=title, aspect=10 + min(len(rows), 30))
    colour_bar.minorticks_off()

    if size > _MOST_ANNOTATED:
        return figure
    is_dark = image.to_rgba(values)[..., :3] @ _LUMINANCE_OF_RGB < 0.5
    font_size = min(12, 12 * cell_inches + 5.5)
    for (row, column), value in np.ndenumerate(values):
        text = cell_text(value)
        if text:
            colour = "white" if is_dark[row, column] else "black"
            panel.text(column, row, text, ha="center", va="center", color=colour, size=font_size, in_layout=False)
    return figure


def percent_in_cell(percent: float, size: int) -> str:
    """Return the text in a cell of a heat map that has `size` rows or columns.

    The more cells there are, the fewer digits fit. What would round to nothing is left blank.
    """
    magnitude = abs(percent)
    if size > 16:
        return f"{percent:.0f}" if magnitude >= 0.5 else ""
    if magnitude >= 0.995:
        return f"{percent:.1f}"
    return f"{percent:.2f}" if magnitude >= 0.005 else ""


def _label_axis(axis: Any, labels: Sequence[str], **style: Any) -> None:
    """Put the labels at 0, 1, 2 and so on, or only some of them if there are too many."""
    step = math.ceil(len(labels) / _MOST_LABELS)
    font_size = 12 if len(labels) <= 20 else 9
    axis.set_ticks(range(0, len(labels), step), labels[::step], fontsize=font_size, **style)
    axis.set_ticks([], minor=True)
    axis.set_tick_params(length=0)
