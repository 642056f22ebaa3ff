"""The report's figures. Their sizes grow with the number of modes."""

from collections.abc import Callable, Iterator
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from taubr.output.drawing import (
    BLUE,
    GREY,
    MARKERS,
    ORANGE,
    RED,
    SKY,
    WIDTH,
    in_rows,
    label_axis,
    legend,
    marked,
    mode_labels,
    plain,
)
from taubr.output.fit_figures import limits_figure, pulls_figure
from taubr.output.names import plot_figures, standard_figures
from taubr.output.plots import plot_figure
from taubr.results.budget import shown_budget, statistical_and_other
from taubr.results.measurement import power_of_ten, significant
from taubr.results.result import Result
from taubr.results.summary import is_blind, is_expected, notice, purities, significance, verdict
from taubr.stats.covariance import Floats
from taubr.stats.paper import RELIABLE_SIGNIFICANCE

_MOST_ANNOTATED = 60
_WIDEST_LINEAR_RANGE = 1e4


def _span_decades(panel: Any, sizes: Floats, lowest: float) -> None:
    """A logarithmic x axis, with a linear stretch around zero if the `lowest` point to draw needs it."""
    if lowest > 0:
        panel.set_xscale("log")
    else:
        decades = np.log10(sizes[sizes > 0])
        panel.set_xscale("symlog", linthresh=10 ** np.floor(decades.min()), linscale=max(1, np.ptp(decades) / 4))
    panel.xaxis.get_major_locator().set_params(numticks=7)


def _origin(result: Result) -> str:
    return "blinded" if is_blind(result) else "expected" if is_expected(result) else "measured"


def _ratios(result: Result) -> Figure:
    figure, (overview, detail) = in_rows(mode_labels(result, result.modes), 3, 2)
    rows, ratios, errors = np.arange(len(result.modes)), 100 * result.branching_ratios, 100 * result.errors
    statistical, origin = 100 * statistical_and_other(result)[0], _origin(result)
    known = [row for row, mode in enumerate(result.modes) if mode in result.references]
    references = [result.references[result.modes[row]] for row in known]
    values, spreads = 100 * np.reshape([(given.value, given.error) for given in references], (-1, 2)).T
    has_rare = any(map(power_of_ten, ratios, errors))  # no one linear scale shows such a mode beside the others
    ones, below, above = np.ones_like(ratios), errors, errors
    if result.intervals:
        below, above = np.abs(100 * np.transpose(list(result.intervals.values())) - ratios).clip(max=20 * errors)
        statistical = np.minimum(statistical, [below, above])
    detail_unit = np.where(errors > 0, errors, np.inf) if has_rare else ones
    # On the scale of the ratios the errors are too small to see, so the second panel has them on their own.
    for panel, zero, unit in ((overview, 0 * ones, ones), (detail, ratios, detail_unit)):
        centres = (ratios - zero) / unit
        panel.barh(rows, (below + above) / unit, 0.55, centres - below / unit, color=SKY, label="total error")
        style: dict[str, Any] = {"fmt": "o", "color": "black", "markersize": 4, "label": f"{origin}, stat. error"}
        panel.errorbar(centres, rows, xerr=statistical / unit, **style)
        if known:
            style |= {"fmt": "D", "color": RED, "label": "reference"}
            panel.errorbar(
                (values - zero[known]) / unit[known], np.add(known, 0.25), xerr=spreads / unit[known], **style
            )
    if has_rare:
        _span_decades(overview, np.maximum(np.abs(ratios), errors), min([*(ratios - below), *(values - spreads)]))
    overview.set_xlabel("Branching ratio (%)")
    detail.set_xlabel((f"Offset from {origin}" if known else "Error") + (" / total error" if has_rare else " (%)"))
    legend(figure, overview)
    return figure


def _heatmap(
    values: Floats, columns: list[str], rows: list[str], title: str, text: Callable[[float], str], **scale: Any
) -> Figure:
    most = max(len(rows), len(columns))
    cell = min(max(6.5 / most, 0.26), 0.9, 16 / most)
    figure = Figure((max(3 + cell * len(columns), 6), 2 + min(cell, 0.55) * len(rows)), layout="constrained")
    panel = figure.subplots()
    image = panel.imshow(values, aspect="auto", interpolation="nearest", **scale)
    angle = 90 if most > 20 else 0 if max(map(len, columns)) <= 8 * cell else 45
    label_axis(panel.xaxis, columns, rotation=angle, ha="right" if angle == 45 else "center")
    label_axis(panel.yaxis, rows)
    figure.colorbar(image, label=title, aspect=10 + min(len(rows), 30)).minorticks_off()
    if most <= _MOST_ANNOTATED:
        is_dark = image.to_rgba(values)[..., :3] @ [0.3, 0.59, 0.11] < 0.5
        for (row, column), value in np.ndenumerate(values):
            if shown := text(value):
                colour = "white" if is_dark[row, column] else "black"
                panel.text(
                    column,
                    row,
                    shown,
                    ha="center",
                    va="center",
                    color=colour,
                    size=min(12, 12 * cell + 5.5),
                    in_layout=False,
                )
    return figure


def _percent(size: int) -> Callable[[float], str]:
    """The more cells there are, the fewer digits fit; what would round to nothing is left blank."""
    if size > 16:
        return lambda value: f"{value:.0f}" if abs(value) >= 0.5 else ""
    return lambda value: f"{value:.1f}" if abs(value) >= 0.995 else f"{value:.2f}" if abs(value) >= 0.005 else ""


def _efficiency(result: Result) -> Figure:
    columns = mode_labels(result, result.modes) + [
        f"{name} (fixed)" for name in mode_labels(result, result.fixed_modes)
    ]
    values, rows = 100 * result.efficiency, list(map(plain, result.selections))
    size = max(values.shape)

    def text(value: float) -> str:
        """A tiny leak from a common mode can outweigh a rare one, so only zero is blank."""
        if not value:
            return ""
        return _percent(size)(value) or (significant(value, 2, "%") if size <= 8 else "·")

    figure = _heatmap(values, columns, rows, "Efficiency (%)", text, cmap="Blues", vmin=0)
    figure.axes[0].set(xlabel="True mode", ylabel="Selection")
    return figure


def _correlation(result: Result) -> Figure:
    labels, least = mode_labels(result, result.modes), 0.5 if len(result.modes) <= 16 else 5

    def text(value: float) -> str:
        return f"{value:.0f}" if abs(value) >= least else ""

    return _heatmap(
        100 * result.correlation, labels, labels, "Correlation (%)", text, cmap="RdBu_r", vmin=-100, vmax=100
    )


def _budget(result: Result) -> Figure:
    budget = shown_budget(result)
    shares = 100 * np.square(list(budget.values())) / np.where(result.errors > 0, result.errors, np.inf) ** 2
    labels, sources = mode_labels(result, result.modes), list(map(plain, budget))
    text = _percent(max(shares.shape))
    return _heatmap(shares, labels, sources, "Share of variance (%)", text, cmap="Oranges", vmin=0, vmax=100)


def _selections(result: Result) -> Figure:
    figure, (sizes, purity) = in_rows(list(map(plain, result.selections)), 1, 1)
    rows, has_counts = np.arange(len(result.selections)), result.data_counts is not None
    amounts = result.fractions if result.data_counts is None else result.data_counts
    sizes.barh(rows, amounts, 0.7, color=GREY)
    counted = "Expected candidates" if is_expected(result) else "Candidates in data"
    sizes.set_xlabel(counted if has_counts else "Fraction of decays")
    filled = amounts[amounts > 0]
    if filled.size and filled.max() > _WIDEST_LINEAR_RANGE * filled.min():
        _span_decades(sizes, filled, filled.min())
        sizes.set_xlim(filled.min() / 10, 2 * filled.max())
    else:
        sizes.set_xlim(left=0)
        sizes.locator_params(axis="x", nbins=4)
    _, main, background = purities(result)
    purity.barh(rows, 100 * main, 0.7, color=BLUE, label="main mode")
    purity.barh(rows, 100 * (1 - main - background), 0.7, 100 * main, color=SKY, label="other modes")
    if result.background_counts:
        purity.barh(rows, 100 * background, 0.7, 100 * (1 - background), color=ORANGE, label="background")
    purity.set(xlabel="Composition (%)", xlim=(0, 100))
    legend(figure, purity)
    return figure


def _determinant(result: Result) -> Figure:
    figure = Figure((WIDTH, 1.8), layout="constrained")
    panel = figure.subplots()
    position = min(max(result.determinant.significance, 1e-3), 1e6)
    low, high = min(1, position / 4), max(100, 6 * position)
    panel.axvspan(low, RELIABLE_SIGNIFICANCE, color=ORANGE, alpha=0.3, linewidth=0)
    panel.axvline(RELIABLE_SIGNIFICANCE, color=RED)
    panel.text(RELIABLE_SIGNIFICANCE, 0.8, "  the paper's threshold", va="center")
    panel.plot(position, 0.35, "o", color="black", markersize=9)
    offset, side = (9, "left") if result.determinant.reliable else (-9, "right")  # away from the threshold
    panel.annotate(
        significance(result), (position, 0.35), (offset, 0), textcoords="offset points", va="center", ha=side
    )
    panel.set_title(verdict(result), size=13)
    panel.set(xscale="log", xlim=(low, high), ylim=(0, 1), yticks=[], xlabel=r"det / $\sigma$(det)")
    return figure


def _beside_result(result: Result, band: str, offsets: dict[str, tuple[Floats, Floats]], title: str) -> Figure:
    """Others' offsets from the result with their errors, in units of the result's own error."""
    figure, (panel,) = in_rows(mode_labels(result, result.modes), 1)
    figure.set_figheight(figure.get_figheight() + 0.05 * min(len(offsets) * len(result.modes), 80))
    rows, unit = np.arange(len(result.modes)), np.where(result.errors > 0, result.errors, np.inf)
    panel.axvspan(-1, 1, color=SKY, alpha=0.35, linewidth=0, label=band)
    panel.axvline(0, color=GREY, linewidth=1)
    places = np.linspace(-0.4, 0.4, len(offsets) + 2)[1:-1]
    for (name, (values, errors)), place, (marker, colour) in zip(offsets.items(), places, cycle(MARKERS), strict=False):
        style = {"fmt": marker, "color": colour, "markersize": 4, "label": " " + plain(name)}
        panel.errorbar(values / unit, rows + place, xerr=errors / unit, **style)
    panel.set_xlabel(f"({title}) / error of the result")
    legend(figure, panel)
    return figure


def _periods(result: Result) -> Figure:
    alone = {name: (p["branching_ratios"] - result.branching_ratios, p["errors"]) for name, p in result.periods.items()}
    return _beside_result(result, "together", alone, "period alone − together")


def _cross_checks(result: Result) -> Figure:
    checks = {name: (check["difference"], check["errors"]) for name, check in result.cross_checks.items()}
    return _beside_result(result, "nominal error", checks, "check − nominal")


def _toys(result: Result) -> Figure:
    toys = result.toys
    assert toys is not None
    figure, (panel,) = in_rows(mode_labels(result, result.modes), 1)
    rows, unit = np.arange(len(result.modes)), np.where(result.errors > 0, result.errors, np.inf)
    for interval, colour, name in ((toys.interval_95, SKY, "95% of toys"), (toys.interval_68, BLUE, "68% of toys")):
        low, high = (interval.T - result.branching_ratios) / unit
        panel.barh(rows, high - low, 0.6, low, color=colour, label=name)
    for edge in (-1.96, -1, 1, 1.96):
        panel.axvline(edge, color="black", linestyle="--", linewidth=1, label="linear errors")
    panel.set_xlabel(f"(toy − {_origin(result)}) / linear error")
    legend(figure, panel)
    return figure


def draw_figures(result: Result) -> Iterator[tuple[str, Figure]]:
    drawings = {
        "branching_ratios": _ratios,
        "efficiency": _efficiency,
        "correlation": _correlation,
        "error_budget": _budget,
        "selections": _selections,
        "determinant": _determinant,
        "periods": _periods,
        "toys": _toys,
        "cross_checks": _cross_checks,
        "nuisances": pulls_figure,
        "limits": limits_figure,
    }
    for name in standard_figures(result):
        yield name, marked(drawings[name](result), notice(result))
    for stem, (name, selection) in plot_figures(result).items():
        note = "Blind: stacked at the MC's own ratios, not at the data's" if is_blind(result) else notice(result)
        yield stem, marked(plot_figure(result, result.plots[name][selection], selection), note)
