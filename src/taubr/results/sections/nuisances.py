"""The fitted parameters other than the ratios: free scales and N, and under the likelihood the pulls."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from taubr.results import drawing
from taubr.results.binned import Binned
from taubr.results.blinding import Blinding
from taubr.results.inputs import Inputs
from taubr.results.measurement import Measurement
from taubr.results.report_blocks import Block, Folded, ReportFigure
from taubr.results.section import Section
from taubr.results.sections.ratios import Basics
from taubr.results.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PULLS_DRAWN = 40  # a judgement of what stays legible


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NuisanceValues:
    """The nuisances after the fit.

    Attributes:
        nuisances: By source, a `Measurement`. A free scale or N is in its own units, and `metadata["free"]` names
            those. Under the likelihood each constrained parameter is here too, as its pull in sigmas.
    """

    nuisances: dict[str, Measurement] = field(default_factory=dict)


class _Reads(Basics, NuisanceValues):
    """What this section reads of a result."""


class NuisancesSection(Section):
    """The nuisances. Blinding leaves out a fitted N, and keeps the others."""

    name = "nuisances"
    values_class = NuisanceValues
    heading = "Nuisances"

    def compute(self, inputs: Inputs) -> NuisanceValues:
        """Return the likelihood's pulls, if any, and then the free scales and N."""
        nuisances: dict[str, Measurement] = {}
        if inputs.solved.fit is not None:
            from taubr.inference.likelihood.solving import nuisance_pulls  # and with it scipy.optimize

            for name, pull in nuisance_pulls(inputs.solved.fit).items():
                nuisances[name] = Measurement(pull.value, pull.error)
        for source, position in inputs.fitted_scales.items():
            nuisances[source] = Measurement(float(inputs.parameter_values[position]), inputs.parameter_error(position))
        return NuisanceValues(nuisances=nuisances)

    def blind(self, values: NuisanceValues, blinding: Blinding) -> NuisanceValues:
        """Return the nuisances without a fitted N."""
        kept = {name: nuisance for name, nuisance in values.nuisances.items() if name not in blinding.fitted_decays}
        return NuisanceValues(nuisances=kept)

    def csv_tables(self, result: _Reads) -> list[Table]:
        """Return the values and the errors, as two columns."""
        if not result.nuisances:
            return []
        title = "Nuisances after the fit, in sigmas; a free scale or N in its own units"
        return [Table.from_measurements(title, "source", result.nuisances)]

    def optional_files(self) -> list[str]:
        """Return the table's file in each format that has it."""
        return ["nuisances.csv", "nuisances.yaml"]

    def summary_lines(self, result: _Reads) -> list[str]:
        """Return a line for each free scale or N, and a reminder if the ratios are only relative."""
        lines = [f"Fitted {name} = {result.nuisances[name]}" for name in result.metadata.get("free", ())]
        if result.metadata.get("relative"):
            lines.append(f"N was fitted, so the ratios are relative to the fixed {', '.join(result.fixed_modes)}")
        return lines

    def figures(self, result: _Reads) -> list[ReportFigure]:
        """Return the figure of the pulls, if there are any."""
        pulls = _pulls(result)
        if not pulls:
            return []
        caption = "How far the fit moves each constrained parameter, and how well it then knows it."
        return [ReportFigure("nuisances", caption, lambda: _draw_pulls(pulls))]

    def report_chapter(self, result: _Reads, figures: Sequence[ReportFigure]) -> list[Block]:
        """Return the figure, and the table of all pulls folded away."""
        rows = []
        for name, pull in _pulls(result).items():
            value = round(pull.value, 2) + 0.0  # which turns -0.0 into 0.0
            rows.append([name, f"{value:+.2f}", f"{pull.error:.2f}"])
        if not rows:
            return []
        table = Table("Nuisances after the fit (in sigmas)", ["source", "pull", "error"], rows)
        return [*figures, Folded("All nuisances", table)]

    def histograms(self, result: _Reads) -> dict[str, Binned]:
        """Return the nuisances with their errors, if there are any."""
        if not result.nuisances:
            return {}
        return {"nuisances": Binned.from_measurements("source", result.nuisances)}


def _pulls(result: _Reads) -> dict[str, Measurement]:
    """Return the constrained nuisances, which are in sigmas."""
    return {name: pull for name, pull in result.nuisances.items() if name not in result.metadata["free"]}


def _draw_pulls(pulls: dict[str, Measurement]) -> "Figure":
    """Return the figure of the pulls. Of very many, it has those that the fit has moved or constrained most."""
    ranked = sorted(pulls, key=lambda name: pulls[name].error - abs(pulls[name].value))
    names = [name for name in pulls if name in ranked[:_MOST_PULLS_DRAWN]]
    figure, (panel,) = drawing.row_panels([drawing.plain(name) for name in names])
    panel.axvspan(-2, 2, color=drawing.SKY, alpha=0.2, linewidth=0)
    panel.axvspan(-1, 1, color=drawing.SKY, alpha=0.45, linewidth=0, label="before the fit")
    values = [pulls[name].value for name in names]
    errors = [pulls[name].error for name in names]
    panel.errorbar(values, range(len(names)), xerr=errors, fmt="o", color="black", markersize=4, label="after")

    axis_title = "Pull, in sigmas of the constraint"
    if len(names) < len(pulls):
        axis_title += f"; {len(pulls) - len(names)} that moved less are not shown"
    panel.set_xlabel(axis_title)
    drawing.add_legend(figure, panel)
    return figure
