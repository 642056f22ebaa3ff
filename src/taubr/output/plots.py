"""A figure of data against the stacked modes and backgrounds."""

from itertools import cycle

import hist
import mplhep
import numpy as np
from matplotlib.figure import Figure

from taubr.output.drawing import drawable, mode_labels, plain
from taubr.results.plot import Plot
from taubr.results.result import Result
from taubr.results.summary import is_blind
from taubr.stats.covariance import Floats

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
_MOST_MODES, _LEAST_SHARE = 9, 0.002  # smaller ones are drawn as one


def _histogram(edges: Floats, sums: Floats) -> "hist.Hist[hist.storage.Weight]":
    found = hist.Hist(hist.axis.Variable(edges), storage=hist.storage.Weight())
    found[...] = sums.T
    return found


def _layers(result: Result, plot: Plot) -> list[tuple[str, str, Floats]]:
    """The label, colour and sums of each, the smallest first. A mode has one colour in every figure."""
    sizes = {name: abs(part[0].sum()) for name, part in plot.modes.items()}
    shown = [
        name
        for name in sorted(sizes, key=sizes.__getitem__)[-_MOST_MODES:]
        if sizes[name] > _LEAST_SHARE * sum(sizes.values()) or name in result.limits
    ]
    colours = dict(zip(plot.modes if len(plot.modes) <= _MOST_MODES else shown, _COLOURS, strict=False))
    layers = [
        (plain(name), grey, part) for (name, part), grey in zip(plot.backgrounds.items(), cycle(_GREYS)) if part.any()
    ]
    if small := [part for name, part in plot.modes.items() if name not in shown and part.any()]:
        layers.append(("smaller modes", _COLOURS[-1], np.sum(small, axis=0)))
    return layers + [
        (label, colours[name], plot.modes[name]) for name, label in zip(shown, mode_labels(result, shown), strict=True)
    ]


def plot_figure(result: Result, plot: Plot, selection: str) -> Figure:
    figure = Figure((7.2, 5.2), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    layers, edges = _layers(result, plot), plot.edges
    total, variances = sum(plot.stacked.values(), np.zeros((2, len(edges) + 1)))[:, 1:-1]
    if layers:
        labels, colours, sums = zip(*layers, strict=True)
        stack = [_histogram(edges, part) for part in sums]
        # A space keeps matplotlib from hiding a label that starts with an underscore.
        style = {"stack": True, "histtype": "fill", "color": list(colours), "label": [f" {label}" for label in labels]}
        mplhep.histplot(stack, ax=top, flow="none", yerr=False, **style)
    band = {"fill": False, "hatch": "/////", "edgecolor": "0.3", "linewidth": 0}
    errors, unit = np.sqrt(variances), np.where(total > 0, total, np.nan)
    top.stairs(total + errors, edges, baseline=total - errors, label=" MC statistics", **band)
    bottom.stairs(
        np.nan_to_num(1 + errors / unit, nan=1), edges, baseline=np.nan_to_num(1 - errors / unit, nan=1), **band
    )
    bottom.axhline(1, color="0.4", linewidth=1)
    reach = 0.2
    if plot.data is not None:
        values, spread, middles = plot.data[0, 1:-1], np.sqrt(plot.data[1, 1:-1]), (edges[1:] + edges[:-1]) / 2
        points = {"fmt": "o", "color": "black", "markersize": 3.5, "linewidth": 1}
        top.errorbar(middles[spread > 0], values[spread > 0], spread[spread > 0], label=" data", **points)
        bottom.errorbar(middles, values / unit, spread / unit, **points)
        offsets = ((np.abs(values - total) + spread) / unit)[total > 0]
        reach = float(np.clip(1.3 * np.quantile(offsets, 0.8), 0.03, 1)) if len(offsets) else reach
    top.set(
        xlabel="",
        xlim=(edges[0], edges[-1]),
        ylabel="Share of the candidates" if is_blind(result) else "Candidates / bin",
    )
    if plot.data is None:
        bottom.text(0.5, 0.75, "no data are shown", transform=bottom.transAxes, ha="center", va="center")
    top.set_ylim(bottom=min(0, total.min()))
    top.set_title(
        plain(selection, 50) + f", without {plain(', '.join(plot.omitted))}" * bool(plot.omitted), loc="left", size=13
    )
    bottom.set(xlabel=drawable(plot.label, 60), ylim=(1 - reach, 1 + reach))
    bottom.set_ylabel("Data / MC", loc="center")
    handles, names = top.get_legend_handles_labels()
    order = sorted(range(len(names)), key=lambda k: (names[k] != " data", names[k] == " MC statistics"))
    figure.legend(
        [handles[k] for k in order],
        [names[k] for k in order],
        loc="outside right upper",
        fontsize=11,
        handletextpad=0.3,
    )
    return figure
