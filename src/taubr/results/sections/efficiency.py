"""The efficiency matrix eps and its inverse, with their errors from the size of the MC."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from taubr.counts.tally import ALL
from taubr.model.efficiency import edge_widths
from taubr.results import drawing
from taubr.results.binned import Binned
from taubr.results.blinding import Blinding
from taubr.results.inputs import Inputs
from taubr.results.measurement import significant
from taubr.results.report_blocks import Block, Folded, ReportFigure
from taubr.results.section import HistogramReader, Section
from taubr.results.sections.names import all_modes, mode_axis, selection_axis
from taubr.results.sections.ratios import Basics
from taubr.results.table import Table
from taubr.stats.covariance import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The inverse's covariance has (modes x selections)^2 numbers. It is kept up to this size, a judgement of what a file
# should hold.
_MOST_INVERSE_MODES = 16
_MOST_INVERSE_SELECTIONS = 80

_MOST_MODES_UNFOLDED = 12  # in the report's table of generated decays
_ONLY_IN_HISTOGRAMS = ("efficiency", "efficiency_errors", "efficiency_intervals", "inverse", "inverse_errors")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EfficiencyValues:
    """What the MC says of the selections.

    Attributes:
        generated: N_j, the generated decays of each mode, of shape (all modes,). None for given efficiencies.
        efficiency: The share of each mode that each selection takes, preselection included, of shape (selections,
            all modes). With `pairs` it is that at the measured ratios. `hist("efficiency")` is its transpose.
        efficiency_errors: Its errors, of shape (selections, all modes).
        efficiency_intervals: The low and high end of each element, of shape (selections, all modes, 2): the
            Clopper-Pearson interval at exactly 0 or 1, and elsewhere the value less and plus its error.
        inverse: The inverse of the measured modes' efficiencies, of shape (modes, selections). With more selections
            than modes, it is the left inverse that the fit's weights make.
        inverse_errors: Its errors, of shape (modes, selections).
        inverse_covariance: Its covariance, of shape (modes, selections, modes, selections). None beyond 16 modes or
            80 selections.
    """

    generated: Floats | None
    efficiency: Floats
    efficiency_errors: Floats
    efficiency_intervals: Floats
    inverse: Floats
    inverse_errors: Floats
    inverse_covariance: Floats | None = None


class _Reads(Basics, EfficiencyValues):
    """What this section reads of a result."""


class EfficiencySection(Section):
    """The matrices, which blinding leaves as they are."""

    name = "efficiency"
    values_class = EfficiencyValues
    heading = "Efficiency"

    def compute(self, inputs: Inputs) -> EfficiencyValues:
        """Return the matrices at the solution, with the measured modes' columns before the fixed ones'."""
        inverse = inputs.inverse
        columns = inputs.model.measured + inputs.model.fixed
        efficiency = inverse.efficiency[:, columns]
        errors = np.sqrt(np.maximum(inverse.efficiency_variances[:, columns], 0))

        # An element at 0 reaches only upwards, and one at 1 only downwards.
        widths = _clopper_pearson_widths(inputs)[:, columns]
        is_at_edge = widths > 0
        below = np.where(is_at_edge, np.where(efficiency == 0, 0, widths), errors)
        above = np.where(is_at_edge, np.where(efficiency == 0, widths, 0), errors)

        mode_count, selection_count = inverse.values.shape
        is_small = mode_count <= _MOST_INVERSE_MODES and selection_count <= _MOST_INVERSE_SELECTIONS
        generated = _generated_decays(inputs)
        return EfficiencyValues(
            generated=None if generated is None else generated[columns],
            efficiency=efficiency,
            efficiency_errors=errors,
            efficiency_intervals=np.stack([efficiency - below, efficiency + above], axis=-1),
            inverse=inverse.values,
            inverse_errors=inverse.errors(),
            inverse_covariance=inverse.covariance() if is_small else None,
        )

    def blind(self, values: EfficiencyValues, _blinding: Blinding) -> EfficiencyValues:
        """Return the matrices unchanged."""
        return values

    def latex_tables(self, result: _Reads) -> list[Table]:
        """Return the efficiencies with their errors, in percent."""
        return [_efficiency_table(result)]

    def csv_tables(self, result: _Reads) -> list[Table]:
        """Return the efficiencies with their errors."""
        return [_efficiency_table(result)]

    def summary_lines(self, result: _Reads) -> list[str]:
        """Return a reminder if the efficiencies depend on the ratios."""
        if result.metadata.get("pairs"):
            return ["The efficiencies follow the other tau's decay, and are those at the measured ratios"]
        return []

    def figures(self, result: _Reads) -> list[ReportFigure]:
        """Return the figure of the efficiency matrix."""
        caption = (
            "The share of each mode that each selection takes, preselection included. Blank cells are zero, and a dot "
            "is a value too small to fit."
        )
        return [ReportFigure("efficiency", caption, lambda: _draw_efficiency(result))]

    def report_chapter(self, result: _Reads, figures: Sequence[ReportFigure]) -> list[Block]:
        """Return the figure, and the table of N_j if the efficiencies come from MC."""
        if result.generated is None:
            return [*figures]
        rows = []
        for mode, decays in zip(all_modes(result), result.generated, strict=True):
            rows.append([mode, f"{decays:,.0f}" if decays >= 1000 else f"{decays:.4g}"])
        table = Table("Generated decays", ["mode", "N_j"], rows)
        return [*figures, Folded("The MC behind each mode", table, starts_open=len(rows) <= _MOST_MODES_UNFOLDED)]

    def histograms(self, result: _Reads) -> dict[str, Binned]:
        """Return the efficiencies, the ends of their intervals, and the inverse."""
        # In a histogram x is the mode, so the efficiencies are transposed and the inverse is not.
        axes = (("mode", all_modes(result)), selection_axis(result))
        return {
            "efficiency": Binned(axes, result.efficiency.T, result.efficiency_errors.T),
            "efficiency_low": Binned(axes, result.efficiency_intervals[..., 0].T),
            "efficiency_high": Binned(axes, result.efficiency_intervals[..., 1].T),
            "inverse": Binned((mode_axis(result), selection_axis(result)), result.inverse, result.inverse_errors),
        }

    def encode(self, result: _Reads) -> dict[str, Any]:
        """Return the keys, without that of the inverse's covariance if it is too large to keep."""
        stored = super().encode(result)
        if result.inverse_covariance is None:
            del stored["inverse_covariance"]
        return stored

    def encode_beside_histograms(self, result: _Reads) -> dict[str, Any]:
        """Return the keys that no histogram holds."""
        return {key: value for key, value in self.encode(result).items() if key not in _ONLY_IN_HISTOGRAMS}

    def read_histograms(self, _stored: Mapping[str, Any], histogram: HistogramReader) -> dict[str, Any]:
        """Return the matrices from their histograms, with the efficiencies transposed back."""
        efficiency = histogram("efficiency")
        inverse = histogram("inverse")
        low = histogram("efficiency_low").values().T
        high = histogram("efficiency_high").values().T
        return {
            "efficiency": efficiency.values().T,
            "efficiency_errors": np.sqrt(efficiency.variances().T),
            "efficiency_intervals": np.stack([low, high], axis=-1),
            "inverse": inverse.values(),
            "inverse_errors": np.sqrt(inverse.variances()),
        }


def edge_variances(inputs: Inputs) -> Floats:
    """Return what the efficiencies at exactly 0 or 1 would add to each ratio's variance, of shape (modes,).

    They have no binomial error. If the width w[i, j] of one's interval were its error, it would shift the count of
    selection i by N w[i, j] B[j], and the ratios by their response to that count. But all the selections in which a
    mode has no MC event have none together, and so share one interval, however many bins they are cut into. So each
    mode adds, in each period, the square of its largest shift.
    """
    model = inputs.model
    widths = _clopper_pearson_widths(inputs)
    variances = np.zeros(len(model.measured))
    start = 0
    for period, rows in model.periods_with_rows():
        stop = start + len(period.selections)
        decays = period.decays.at(inputs.parameter_values)
        count_shifts = decays * widths[start:stop] * inputs.solved.solution.ratios  # (selections, all modes)
        response = inputs.solved.errors.response[model.measured, rows.start : rows.stop - 1]
        shifts = response[:, :, None] * count_shifts  # (modes, selections, all modes)
        variances += np.square(shifts).max(axis=1, initial=0).sum(axis=1)
        start = stop
    return variances


def _clopper_pearson_widths(inputs: Inputs) -> Floats:
    """Return the length of the interval of each efficiency at 0 or 1, and 0 for the others.

    The shape is (selections, all modes), with the modes in the config's order.
    """
    efficiency = inputs.inverse.efficiency
    effective_decays = []
    for totals in inputs.solved.problem.periods:
        effective = totals.generated()[1]
        if effective is None:  # given efficiencies are taken to come from infinitely many decays
            effective = np.full(efficiency.shape[1], np.inf)
        effective_decays.append(np.tile(effective, (len(totals.config.selections), 1)))
    return edge_widths(efficiency, np.vstack(effective_decays))


def _generated_decays(inputs: Inputs) -> Floats | None:
    """Return N_j in the config's order, summed over the MC samples, or None if the config gives efficiencies without.

    Events that periods share count once, with their weights in the period whose name sorts first.
    """
    problem = inputs.solved.problem
    n_modes = len(inputs.model.modes)
    total = np.zeros(n_modes)
    for totals in problem.periods:
        generated, _ = totals.generated()
        if generated is None:
            return None
        if problem.sharing.first_user(totals, "mc") != totals.samples.period:
            continue
        total += generated
        for recipe in totals.samples.mc_recipes:
            repeated_shares = problem.sharing.repeated_shares(totals, recipe)
            if repeated_shares.any():
                total -= (repeated_shares * totals.sample_tally(recipe).sums[ALL])[:n_modes]
    return total


def _efficiency_table(result: _Reads) -> Table:
    """Return the table of the efficiencies with their errors."""
    table = Table.from_matrix(
        "Efficiency of each selection for each mode",
        rows=selection_axis(result),
        columns=("mode", all_modes(result)),
        values=result.efficiency,
        errors=result.efficiency_errors,
    )
    return replace(table, in_percent=True, error_name="mc_stat", observable="EFF")


def _draw_efficiency(result: _Reads) -> "Figure":
    """Return the figure of the efficiency matrix."""
    fixed_labels = [f"{label} (fixed)" for label in drawing.mode_labels(result, result.fixed_modes)]
    size = max(result.efficiency.shape)

    def cell_text(percent: float) -> str:
        # A tiny leak from a common mode can outweigh a rare one, so only zero is blank.
        if not percent:
            return ""
        text = drawing.percent_in_cell(percent, size)
        if text:
            return text
        return significant(percent, 2, "%") if size <= 8 else "·"

    figure = drawing.heat_map(
        100 * result.efficiency,
        rows=[drawing.plain(selection) for selection in result.selections],
        columns=drawing.mode_labels(result, result.modes) + fixed_labels,
        title="Efficiency (%)",
        cell_text=cell_text,
        cmap="Blues",
        vmin=0,
    )
    figure.axes[0].set(xlabel="True mode", ylabel="Selection")
    return figure
