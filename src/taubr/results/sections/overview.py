"""The main table and figure, which set each ratio beside its errors, its interval, its limit and its reference."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from taubr.results import drawing
from taubr.results.blinding import Blinding
from taubr.results.inputs import Inputs
from taubr.results.measurement import (
    PERCENT,
    in_percent,
    percent_beside,
    power_of_ten,
    rounded,
    whole_count,
    with_error,
)
from taubr.results.report_blocks import Block, Note, ReportFigure
from taubr.results.section import Section
from taubr.results.sections.budget import BudgetValues, errors_by_source, statistical_errors, systematic_errors
from taubr.results.sections.correlations import CorrelationValues
from taubr.results.sections.limits import LimitValues, limit_cell
from taubr.results.sections.metadata import is_blind, is_expected, kind_of_values
from taubr.results.sections.names import all_modes
from taubr.results.sections.ratios import Basics, mode_ratio
from taubr.results.sections.selections import SelectionValues
from taubr.results.table import Cell, Formula, Number, Table
from taubr.stats.covariance import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FINITE_STAND_IN = 1e9  # for the open side of an interval, as infinity would stop the other numbers' rounding
_LONGEST_BAR = 20  # errors: an interval without an end is drawn this far


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OverviewValues:
    """The overview has no values of its own. It shows those of other sections."""


class _Reads(Basics, BudgetValues, CorrelationValues, LimitValues, SelectionValues):
    """What this section reads of a result."""


class OverviewSection(Section):
    """The ratios as each output opens with them. In a blind result, they come with their offsets."""

    name = "overview"
    values_class = OverviewValues
    heading = "Branching ratios"

    def compute(self, _inputs: Inputs) -> OverviewValues:
        """Return no values."""
        return OverviewValues()

    def blind(self, values: OverviewValues, _blinding: Blinding) -> OverviewValues:
        """Return no values. What the overview shows is blinded by the sections that hold it."""
        return values

    def printed_tables(self, result: _Reads) -> list[Table]:
        """Return the table of the ratios, in percent."""
        return [_printed_table(result)]

    def latex_tables(self, result: _Reads) -> list[Table]:
        """Return the table for ratios.tex."""
        return [_latex_table(result)]

    def csv_tables(self, result: _Reads) -> list[Table]:
        """Return the table for ratios.csv, in which each ratio has its errors and its row of the covariance."""
        columns = ("branching_ratio", "error", "stat", "syst", *(f"covariance:{mode}" for mode in result.modes))
        values = np.column_stack([_ratios_with_errors(result), result.covariance])
        table = Table.from_matrix(
            "Branching ratios", name="ratios", rows=("mode", result.modes), columns=("quantity", columns), values=values
        )
        return [table]

    def hepdata_tables(self, result: _Reads) -> list[Table]:
        """Return the table of the ratios with their budget."""
        return [_hepdata_table(result)]

    def summary_lines(self, result: _Reads) -> list[str]:
        """Return the line with the sum of the ratios, and N if that may be shown."""
        total = in_percent(result.sum_of_ratios.value, result.sum_of_ratios.error).removesuffix(PERCENT)
        ratios = "blinded ratios" if is_blind(result) else "ratios"
        line = f"Sum of all {ratios} = {total} %"
        if result.decays:
            line += f", of N = {whole_count(result.decays)} decays"
        return [line]

    def figures(self, result: _Reads) -> list[ReportFigure]:
        """Return the figure of the ratios."""
        caption = "The ratios with their statistical and total errors; on the right, the errors magnified."
        return [ReportFigure("branching_ratios", caption, lambda: _draw_ratios(result))]

    def report_opening(self, result: _Reads) -> list[Block]:
        """Return the table of the ratios, and a note on its columns."""
        note = Note(
            "“stat” is the data's statistical error, and “syst” all else, the size of the MC included. “total if "
            "independent” is what independent binomial errors and a diagonal cov(f) would have given."
        )
        return [_printed_table(result), note]

    def report_chapter(self, _result: _Reads, figures: Sequence[ReportFigure]) -> list[Block]:
        """Return the figure alone, as the table opens the report."""
        return [*figures]


def _ratios_with_errors(result: _Reads) -> Floats:
    """Return each ratio and its total, statistical and systematic error, of shape (modes, 4)."""
    columns = [result.branching_ratios, result.errors, statistical_errors(result), systematic_errors(result)]
    return np.column_stack(columns)


def _is_hidden(result: _Reads, mode: str) -> bool:
    """Return whether this is the mode of a blind search, whose ratio is its offset alone and so must not be shown."""
    return is_blind(result) and mode in result.limits


def _printed_table(result: _Reads) -> Table:
    """Return the table for the terminal, a notebook and the report, which has the fixed modes too."""
    header = ["mode", "B +- total", "stat", "syst", "total if independent"]
    rows = []
    percents = 100 * np.column_stack([_ratios_with_errors(result), result.errors_independent])
    for mode, (ratio, total_error, *other_errors) in zip(result.modes, percents, strict=True):
        ratio_text = "hidden" if _is_hidden(result, mode) else with_error(ratio, total_error, PERCENT)
        _, _, *error_texts = rounded(ratio, total_error, *other_errors, unit=PERCENT)
        rows.append([mode, ratio_text, *error_texts])
    for mode, fixed in result.fixed.items():
        rows.append([f"{mode} (fixed)", in_percent(fixed.value, fixed.error), "", "", ""])

    if result.intervals:
        header.insert(2, "68% interval")
        for row, mode in zip(rows, all_modes(result), strict=True):
            interval_text = ""
            if mode in result.intervals:
                up, down = _interval_sides(result, mode)
                interval_text = f"+{up} -{down}"
            row.insert(2, interval_text)
    if result.references:
        header += ["reference", "pull"]
        for row, mode in zip(rows, all_modes(result), strict=True):
            row += _reference_and_pull(result, mode)

    title = "Branching ratios"
    if is_blind(result):
        title = "Blinded branching ratios"
    elif is_expected(result):
        title = "Expected branching ratios"
    return Table(title, header, rows, in_percent=True)


def _interval_sides(result: _Reads, mode: str) -> tuple[str, str]:
    """Return how far a mode's interval reaches up and down from its ratio, in percent.

    The shorter side sets the decimal place, unless it is under a third of the longer one.
    """
    ratio = mode_ratio(result, mode).value
    low, high = result.intervals[mode]
    up = high - ratio
    down = ratio - low
    finite_sides = [side for side in (up, down) if 0 < side < math.inf]
    precision = max(min(finite_sides, default=0), max(finite_sides, default=0) / 3)
    finite_up = min(up, _FINITE_STAND_IN)
    _, _, up_text, down_text = rounded(100 * ratio, 100 * precision, 100 * finite_up, 100 * down, unit=PERCENT)
    if not high < math.inf:
        up_text = "inf"
    return up_text, down_text


def _reference_and_pull(result: _Reads, mode: str) -> list[str]:
    """Return the cells of a mode's reference, and of (ratio - reference) over their two errors in quadrature."""
    reference = result.references.get(mode)
    if reference is None:
        return ["", ""]
    ratio = mode_ratio(result, mode)
    combined_error = np.hypot(ratio.error, reference.error)
    pull_text = ""
    if combined_error and mode in result.modes:
        pull_text = f"{(ratio.value - reference.value) / combined_error:+.1f}"
    if reference.error:
        return [in_percent(reference.value, reference.error), pull_text]
    return [percent_beside(reference.value, ratio.error), pull_text]


def _latex_table(result: _Reads) -> Table:
    """Return the table for a paper, in which the ratio and each error have a column."""
    header: list[Cell] = ["mode", Formula("B"), "total error", "stat.", "syst."]
    if result.intervals:
        header.append("68% interval")
    if result.limits:
        header.append("limit, as a fraction")

    rows = []
    for mode, percents in zip(result.modes, 100 * _ratios_with_errors(result), strict=True):
        row: list[Cell] = [mode, *map(Formula, rounded(*percents, unit=PERCENT))]
        if _is_hidden(result, mode):
            row[1] = "hidden"
        if result.intervals:
            up, down = _interval_sides(result, mode)
            row.append(Formula("{}^{+" + up + "}_{-" + down + "}"))
        if result.limits:
            row.append(limit_cell(result.limits[mode]) if mode in result.limits else "")
        rows.append(row)

    title = "Branching ratios, in %"
    if result.title:
        title += ": " + result.title.rstrip(". ")
    return Table(title, header, rows, name="ratios", latex_columns=6)


def _hepdata_table(result: _Reads) -> Table:
    """Return the table for HEPData, in which each ratio carries its whole error budget."""
    header = ["mode", "branching ratio"]
    if result.limits:
        header.append("upper limit (CLs)")

    budget = errors_by_source(result)
    rows = []
    for index, mode in enumerate(result.modes):
        error_sources = {source: errors[index] for source, errors in budget.items()}
        row: list[Cell] = [mode, Number(result.branching_ratios[index], error_sources=error_sources)]
        if result.limits:
            row.append(limit_cell(result.limits[mode]) if mode in result.limits else "-")
        rows.append(row)
    return Table("Branching ratios, as fractions", header, rows, name="branching ratios")


@dataclass(frozen=True)
class _Points:
    """What the figure draws, in percent.

    Attributes:
        ratios: Of shape (modes,).
        below: How far the total error, or the likelihood's interval, reaches down, of shape (modes,).
        above: How far it reaches up.
        statistical: The statistical errors, of shape (modes,), or (2, modes) if they differ down and up.
        reference_rows: The positions of the modes that have a reference.
        references: Those references.
        reference_errors: Their errors.
    """

    ratios: Floats
    below: Floats
    above: Floats
    statistical: Floats
    reference_rows: list[int]
    references: Floats
    reference_errors: Floats

    @classmethod
    def from_result(cls, result: _Reads) -> "_Points":
        """Return the points of a result."""
        ratios = 100 * result.branching_ratios
        errors = 100 * result.errors
        statistical = 100 * statistical_errors(result)
        below = errors
        above = errors
        if result.intervals:
            interval_ends = 100 * np.transpose(list(result.intervals.values()))  # (2, modes)
            below, above = np.abs(interval_ends - ratios).clip(max=_LONGEST_BAR * errors)
            statistical = np.minimum(statistical, [below, above])

        reference_rows = [row for row, mode in enumerate(result.modes) if mode in result.references]
        references = [result.references[result.modes[row]] for row in reference_rows]
        return cls(
            ratios=ratios,
            below=below,
            above=above,
            statistical=statistical,
            reference_rows=reference_rows,
            references=100 * np.array([reference.value for reference in references]),
            reference_errors=100 * np.array([reference.error for reference in references]),
        )

    def draw(self, panel: Any, origins: Floats, units: Floats, label: str) -> None:
        """Draw each mode's row as (x - origin) / unit, with its own origin and unit."""
        rows = np.arange(len(self.ratios))
        centres = (self.ratios - origins) / units
        widths = (self.below + self.above) / units
        lefts = centres - self.below / units
        panel.barh(rows, widths, height=0.55, left=lefts, color=drawing.SKY, label="total error")
        panel.errorbar(centres, rows, xerr=self.statistical / units, fmt="o", color="black", markersize=4, label=label)
        if self.reference_rows:
            reference_units = units[self.reference_rows]
            panel.errorbar(
                (self.references - origins[self.reference_rows]) / reference_units,
                np.add(self.reference_rows, 0.25),
                xerr=self.reference_errors / reference_units,
                fmt="D",
                color=drawing.RED,
                markersize=4,
                label="reference",
            )


def _draw_ratios(result: _Reads) -> "Figure":
    """Return the figure of the ratios. Their errors are too small to see on that scale, so they get a second panel."""
    figure, (overview, detail) = drawing.row_panels(drawing.mode_labels(result, result.modes), widths=(3, 2))
    points = _Points.from_result(result)
    errors = 100 * result.errors
    ones = np.ones_like(errors)
    kind = kind_of_values(result)
    label = f"{kind}, stat. error"
    # No one linear scale shows a very rare mode beside the others.
    has_rare_mode = any(map(power_of_ten, points.ratios, errors))

    points.draw(overview, origins=np.zeros_like(errors), units=ones, label=label)
    overview.set_xlabel("Branching ratio (%)")
    if has_rare_mode:
        lowest = min([*(points.ratios - points.below), *(points.references - points.reference_errors)])
        drawing.span_decades(overview, np.maximum(np.abs(points.ratios), errors), lowest)

    detail_units = drawing.as_divisor(errors) if has_rare_mode else ones
    points.draw(detail, origins=points.ratios, units=detail_units, label=label)
    quantity = f"Offset from {kind}" if points.reference_rows else "Error"
    detail.set_xlabel(f"{quantity} / total error" if has_rare_mode else f"{quantity} (%)")
    drawing.add_legend(figure, overview)
    return figure
