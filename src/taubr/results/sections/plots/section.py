"""The section of the config's plots."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from taubr.results.binned import Binned
from taubr.results.blinding import Blinding
from taubr.results.inputs import Inputs
from taubr.results.report_blocks import Block, Gallery, Note, ReportFigure
from taubr.results.section import Section
from taubr.results.sections.metadata import is_blind
from taubr.results.sections.periods import PeriodValues
from taubr.results.sections.plots.figure import FigureReads, draw_plot
from taubr.results.sections.plots.plot import Plot
from taubr.results.sections.plots.stacking import stack_plots
from taubr.stats.covariance import Floats

_LONGEST_NAME = 50  # characters of a plot's or a selection's name in that of a file, which systems limit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PlotValues:
    """The plots of data against MC.

    Attributes:
        plots: By the plot's name and then by selection, a `Plot`. With periods the selection is "PERIOD/NAME".
    """

    plots: dict[str, dict[str, Plot]] = field(default_factory=dict)


class _Reads(FigureReads, PeriodValues, PlotValues):
    """What this section reads of a result."""


class PlotsSection(Section):
    """The plots. Blinding scales the data and the stack each to a sum of 1.

    A blind analysis's plots are already stacked at the MC's own ratios, and lack the data in which a search could show.
    """

    name = "plots"
    values_class = PlotValues
    heading = "Data against MC"

    def compute(self, inputs: Inputs) -> PlotValues:
        """Return every plot, scaled to the result."""
        return PlotValues(plots=stack_plots(inputs.solved))

    def blind(self, values: PlotValues, blinding: Blinding) -> PlotValues:
        """Return every plot with unit area."""
        plots: dict[str, dict[str, Plot]] = {}
        for name, selection, plot in _each_plot(values):
            inflation = blinding.offset(f"{name}/{selection}")
            plots.setdefault(name, {})[selection] = _with_unit_area(plot, inflation)
        return PlotValues(plots=plots)

    def figures(self, result: _Reads) -> list[ReportFigure]:
        """Return a figure for each plot and selection, with a name that is safe for a file."""
        notice = "Blind: stacked at the MC's own ratios, not at the data's" if is_blind(result) else ""
        figures = []
        for name, selection, plot in _each_plot(result):
            stem = f"{name[:_LONGEST_NAME]}_{selection[:_LONGEST_NAME]}"
            figure = ReportFigure(
                name=re.sub(r"[^\w+-]", "_", stem),
                caption=f"{name}, in {selection}.",
                draw=partial(draw_plot, result, plot, selection),
                notice=notice,
            )
            figures.append(figure)
        return figures

    def report_chapter(self, result: _Reads, figures: Sequence[ReportFigure]) -> list[Block]:
        """Return a note on how the modes are stacked, and the figures side by side."""
        if not figures:
            return []
        if is_blind(result):
            stacking = "The modes are stacked at the MC's own ratios, and the data and the stack each sum to 1."
        else:
            stacking = "The modes are stacked at the measured ratios."
        return [Note(f"{stacking} The band is the error from the samples' sizes alone."), Gallery(figures)]

    def histograms(self, result: _Reads) -> dict[str, Binned]:
        """Return the data, each mode and each background of every plot, as plots/NAME/SELECTION/SAMPLE."""
        histograms = {}
        for name, selection, plot in _each_plot(result):
            # A period is a folder of its own. Any other / is part of the selection's name.
            selection_folders = selection.split("/", 1) if result.periods else [selection]
            by_sample = plot.stacked if plot.data is None else {"data": plot.data, **plot.stacked}
            axis = (plot.label, ())
            for sample, (sums, variances) in by_sample.items():
                folders = ("plots", name, *selection_folders, sample)
                histogram = Binned((axis,), sums, np.sqrt(variances), edges=plot.edges, folders=folders)
                histograms["/".join(folders)] = histogram
        return histograms


def _each_plot(values: PlotValues) -> Iterator[tuple[str, str, Plot]]:
    """Yield each plot with its name and its selection."""
    for name, by_selection in values.plots.items():
        for selection, plot in by_selection.items():
            yield name, selection, plot


def _with_unit_area(plot: Plot, inflation: float) -> Plot:
    """Return a plot whose data and whose stack each sum to 1.

    The data's variances would then sum to 1 over the count. So they are raised by `inflation`, a hidden few percent.
    """
    data = None
    if plot.data is not None:
        data = _divided(plot.data, plot.data[0].sum())
        data[1] *= 1 + inflation
    total = float(sum(histogram[0].sum() for histogram in plot.stacked.values()))
    return replace(
        plot,
        data=data,
        modes={name: _divided(histogram, total) for name, histogram in plot.modes.items()},
        backgrounds={name: _divided(histogram, total) for name, histogram in plot.backgrounds.items()},
    )


def _divided(histogram: Floats, total: float) -> Floats:
    """Return a copy of a histogram with its sums over `total`, and its variances over the square, unless that is 0."""
    if total == 0:
        return histogram.copy()
    return np.asarray(histogram / np.array([[total], [total**2]]))
