"""The figures of a likelihood fit."""

import numpy as np
from matplotlib.figure import Figure

from taubr.output.drawing import ORANGE, SKY, in_rows, legend, mode_labels, plain
from taubr.results.likelihood import pulls
from taubr.results.result import Result
from taubr.results.summary import notice

_MOST_PULLS = 40


def pulls_figure(result: Result) -> Figure:
    every = pulls(result)
    telling = sorted(every, key=lambda name: every[name].error - abs(every[name].value))[:_MOST_PULLS]
    shown = {name: pull for name, pull in every.items() if name in telling}
    figure, (panel,) = in_rows(list(map(plain, shown)), 1)
    panel.axvspan(-2, 2, color=SKY, alpha=0.2, linewidth=0)
    panel.axvspan(-1, 1, color=SKY, alpha=0.45, linewidth=0, label="before the fit")
    values, errors = np.transpose([(pull.value, pull.error) for pull in shown.values()])
    panel.errorbar(values, range(len(shown)), xerr=errors, fmt="o", color="black", markersize=4, label="after")
    rest = f"; {len(every) - len(shown)} that moved less are not shown" * (len(every) > len(shown))
    panel.set_xlabel(f"Pull, in sigmas of the constraint{rest}")
    legend(figure, panel)
    return figure


def limits_figure(result: Result) -> Figure:
    limits = result.limits
    labels = zip(mode_labels(result, list(limits)), limits.values(), strict=True)
    figure, (panel,) = in_rows([f"{label}, {limit.confidence}" for label, limit in labels], 1)
    numbers = np.array([[*limit.cls_expected, limit.cls] for limit in limits.values()], float).T
    rows, (*bands, observed) = np.arange(len(limits)), np.where(np.isfinite(numbers), numbers, np.nan)
    for band, colour, name in ((0, ORANGE, "95% expected"), (1, SKY, "68% expected")):
        panel.barh(rows, bands[4 - band] - bands[band], 0.6, bands[band], color=colour, label=name)
    panel.vlines(bands[2], rows - 0.3, rows + 0.3, color="black", linestyle="--", label="median")
    if not notice(result):
        panel.plot(observed, rows, "o", color="black", label="observed")
    if np.nanmax(bands[2], initial=0) > 20 * np.nanmin(bands[2], initial=1):
        panel.set_xscale("log")
    else:
        panel.set_xlim(left=0)
        panel.ticklabel_format(axis="x", useMathText=True)
    panel.set_xlabel("CLs upper limit on the branching fraction", loc="center")
    legend(figure, panel)
    return figure
