"""The figure of one plot: the data on the stacked modes and backgrounds, and their ratio below."""

from itertools import cycle
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from taubr.results import drawing
from taubr.results.sections.limits import LimitValues
from taubr.results.sections.metadata import is_blind
from taubr.results.sections.plots.plot import Plot, stack_total
from taubr.results.sections.ratios import Basics
from taubr.stats.covariance import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Petroff's ten colours, which are made for stacks and for colour-blind readers. Backgrounds are grey.
_COLOURS = (
    "#3f90da",
    "#ffa90e",
    "#bd1f01",
    "#832db6",
    "#92dadd",
    "#a96b59",
    "#e76300",
    "#b9ac70",
    "#94a4a2",
    "#717581",
)
_GREYS = ("0.35", "0.8", "0.55", "0.15")

# Further and smaller modes are drawn as one, in the last colour.
_MOST_MODES = len(_COLOURS) - 1
_LEAST_SHARE = 0.002  # a judgement of what can be seen

_DEFAULT_REACH = 0.2  # how far from 1 the lower panel goes if no data set that
_DATA_LABEL = drawing.legend_label("data")
_BAND_LABEL = drawing.legend_label("MC statistics")
_BAND_STYLE = {"fill": False, "hatch": "/////", "edgecolor": "0.3", "linewidth": 0}
_POINT_STYLE = {"fmt": "o", "color": "black", "markersize": 3.5, "linewidth": 1}


class FigureReads(Basics, LimitValues):
    """What the figure reads of a result."""


class _Layer(NamedTuple):
    """One filled histogram of the stack."""

    label: str
    colour: str
    histogram: Floats


def draw_plot(result: FigureReads, plot: Plot, selection: str) -> "Figure":
    """Return the figure of one plot in one selection."""
    figure = drawing.new_figure(7.2, 5.2)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    predicted, variances = stack_total(plot)[:, 1:-1]

    _draw_stack(top, _layers(result, plot), plot.edges)
    _draw_bands(top, bottom, plot.edges, predicted, np.sqrt(variances))
    if plot.data is None:
        reach = _DEFAULT_REACH
        bottom.text(0.5, 0.75, "no data are shown", transform=bottom.transAxes, ha="center", va="center")
    else:
        reach = _draw_data(top, bottom, plot.edges, predicted, plot.data)

    title = drawing.plain(selection, 50)
    if plot.omitted:
        title += f", without {drawing.plain(', '.join(plot.omitted))}"
    y_title = "Share of the candidates" if is_blind(result) else "Candidates / bin"
    top.set(xlabel="", xlim=(plot.edges[0], plot.edges[-1]), ylabel=y_title)
    top.set_ylim(bottom=min(0, predicted.min()))
    top.set_title(title, loc="left", size=13)
    bottom.set(xlabel=drawing.drawable(plot.label, 60), ylim=(1 - reach, 1 + reach))
    bottom.set_ylabel("Data / MC", loc="center")
    _add_legend(figure, top)
    return figure


def _layers(result: FigureReads, plot: Plot) -> list[_Layer]:
    """Return the backgrounds, and then the modes from the smallest. Up to nine modes keep their colours everywhere."""
    sizes = {mode: abs(histogram[0].sum()) for mode, histogram in plot.modes.items()}
    least_size = _LEAST_SHARE * sum(sizes.values())
    largest = sorted(sizes, key=lambda mode: sizes[mode])[-_MOST_MODES:]
    drawn_alone = [mode for mode in largest if sizes[mode] > least_size or mode in result.limits]
    coloured = list(plot.modes) if len(plot.modes) <= _MOST_MODES else drawn_alone
    colours = dict(zip(coloured, _COLOURS, strict=False))

    layers = []
    for (name, histogram), grey in zip(plot.backgrounds.items(), cycle(_GREYS)):
        if histogram.any():
            layers.append(_Layer(drawing.plain(name), grey, histogram))
    smaller = [histogram for mode, histogram in plot.modes.items() if mode not in drawn_alone and histogram.any()]
    if smaller:
        layers.append(_Layer("smaller modes", _COLOURS[-1], np.sum(smaller, axis=0)))
    for mode, label in zip(drawn_alone, drawing.mode_labels(result, drawn_alone), strict=True):
        layers.append(_Layer(label, colours[mode], plot.modes[mode]))
    return layers


def _draw_stack(panel: Any, layers: list[_Layer], edges: Floats) -> None:
    """Draw the layers on top of one another."""
    import hist
    import mplhep

    if not layers:
        return
    stack = []
    for layer in layers:
        histogram = hist.Hist(hist.axis.Variable(edges), storage=hist.storage.Weight())
        histogram[...] = layer.histogram.T
        stack.append(histogram)
    mplhep.histplot(
        stack,
        ax=panel,
        flow="none",
        yerr=False,
        stack=True,
        histtype="fill",
        color=[layer.colour for layer in layers],
        label=[drawing.legend_label(layer.label) for layer in layers],
    )


def _over_predicted(values: Floats, predicted: Floats) -> Floats:
    """Return values over the predicted counts, with NaN where nothing is predicted."""
    return values / np.where(predicted > 0, predicted, np.nan)


def _draw_bands(top: Any, bottom: Any, edges: Floats, predicted: Floats, errors: Floats) -> None:
    """Draw the stack's errors as a hatched band in both panels."""
    top.stairs(predicted + errors, edges, baseline=predicted - errors, label=_BAND_LABEL, **_BAND_STYLE)
    relative_errors = _over_predicted(errors, predicted)
    upper = np.nan_to_num(1 + relative_errors, nan=1)
    lower = np.nan_to_num(1 - relative_errors, nan=1)
    bottom.stairs(upper, edges, baseline=lower, **_BAND_STYLE)
    bottom.axhline(1, color="0.4", linewidth=1)


def _draw_data(top: Any, bottom: Any, edges: Floats, predicted: Floats, data: Floats) -> float:
    """Draw the data in both panels, and return how far from 1 the lower panel should reach."""
    counts = data[0, 1:-1]
    errors = np.sqrt(data[1, 1:-1])
    centres = (edges[1:] + edges[:-1]) / 2
    is_filled = errors > 0
    top.errorbar(centres[is_filled], counts[is_filled], errors[is_filled], label=_DATA_LABEL, **_POINT_STYLE)
    bottom.errorbar(centres, _over_predicted(counts, predicted), _over_predicted(errors, predicted), **_POINT_STYLE)

    # Four bars in five fit with a margin. The few in the sparse tails should not squeeze all the others.
    bar_ends = _over_predicted(np.abs(counts - predicted) + errors, predicted)[predicted > 0]
    if len(bar_ends) == 0:
        return _DEFAULT_REACH
    return float(np.clip(1.3 * np.quantile(bar_ends, 0.8), 0.03, 1))


def _add_legend(figure: "Figure", panel: Any) -> None:
    """Put the legend on the right, with the data first and the band last."""
    handles, labels = panel.get_legend_handles_labels()

    def place(index: int) -> int:
        return {_DATA_LABEL: 0, _BAND_LABEL: 2}.get(labels[index], 1)

    order = sorted(range(len(labels)), key=place)
    figure.legend(
        [handles[index] for index in order],
        [labels[index] for index in order],
        loc="outside right upper",
        fontsize=11,
        handletextpad=0.3,
    )
