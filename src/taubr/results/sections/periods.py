"""Each period solved alone, and whether the periods agree."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from taubr.counts.totals.totals import Totals
from taubr.errors import TaubrError
from taubr.inference.analysis import Problem, analyse
from taubr.inference.linear.goodness import between_periods
from taubr.inference.linear.least_squares import p_value
from taubr.results import drawing
from taubr.results.blinding import Blinding
from taubr.results.decoding import lists_as_arrays
from taubr.results.inputs import Inputs
from taubr.results.report_blocks import ReportFigure
from taubr.results.section import Section
from taubr.results.sections.ratios import Basics
from taubr.results.table import Cell, Number, Table
from taubr.stats.covariance import Floats, standard_deviations

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PeriodValues:
    """The periods, if the config has any.

    Attributes:
        periods: By period, a dict of the "branching_ratios" and "errors" that it gives alone, of shape (modes,), and of
            its "decays" N in the common solution. The first two are NaN if it cannot be solved alone.
        compatibility: A dict of the "chi2", "ndf" and "p_value" between the periods. None without periods.
    """

    periods: dict[str, dict[str, Any]] = field(default_factory=dict)
    compatibility: dict[str, Any] | None = None


class _Reads(Basics, PeriodValues):
    """What this section reads of a result."""


class PeriodsSection(Section):
    """The periods. Blinding moves their ratios by the same offsets, and leaves out any N that is not given."""

    name = "periods"
    values_class = PeriodValues
    heading = "Periods"

    def compute(self, inputs: Inputs) -> PeriodValues:
        """Return each period's own solution, and the chi2 between the periods."""
        if not inputs.samples.periods:
            return PeriodValues()
        solved = inputs.solved
        periods = {}
        for totals, period in zip(solved.problem.periods, inputs.model.periods, strict=True):
            ratios, errors = _solve_alone(totals, inputs.model.measured)
            decays = float(period.decays.at(inputs.parameter_values))
            periods[totals.samples.period] = {"branching_ratios": ratios, "errors": errors, "decays": decays}
        chi2, ndf = between_periods(solved.solution, solved.data, solved.problem.rows)
        return PeriodValues(periods=periods, compatibility={"chi2": chi2, "ndf": ndf, "p_value": p_value(chi2, ndf)})

    def blind(self, values: PeriodValues, blinding: Blinding) -> PeriodValues:
        """Return the periods with the offsets, and without any N that follows from the data."""
        periods = {}
        for name, period in values.periods.items():
            periods[name] = {
                "branching_ratios": period["branching_ratios"] + blinding.offsets,
                "errors": period["errors"],
                "decays": period["decays"] if blinding.may_show_decays else None,
            }
        return PeriodValues(periods=periods, compatibility=values.compatibility)

    def decode(self, stored: Mapping[str, Any]) -> PeriodValues:
        """Return the stored values, with each period's ratios and errors as arrays."""
        periods = {name: lists_as_arrays(period) for name, period in stored.get("periods", {}).items()}
        return PeriodValues(periods=periods, compatibility=stored.get("compatibility"))

    def tables(self, result: _Reads) -> list[Table]:
        """Return each period's own ratios, which are left blank where it has none."""
        if not result.periods:
            return []
        rows = []
        for index, mode in enumerate(result.modes):
            row: list[Cell] = [mode]
            for period in result.periods.values():
                ratio = period["branching_ratios"][index]
                text = None if np.isfinite(ratio) else ""
                row.append(Number(ratio, period["errors"][index], text))
            rows.append(row)
        return [Table("Each period alone", ["mode", *result.periods], rows, in_percent=True, column_kind="period")]

    def printed_tables(self, result: _Reads) -> list[Table]:
        """Return the same table, turned if that makes it narrower."""
        # The longer of the two lists runs down the page.
        if len(result.periods) > len(result.modes):
            return [table.transposed() for table in self.tables(result)]
        return self.tables(result)

    def summary_lines(self, result: _Reads) -> list[str]:
        """Return the line on whether the periods agree."""
        test = result.compatibility
        if test is None or not test["ndf"]:
            return []
        return [f"Between the periods, chi2/ndf = {test['chi2']:.1f}/{test['ndf']}, p = {test['p_value']:.3g}"]

    def figures(self, result: _Reads) -> list[ReportFigure]:
        """Return the figure of the periods, if there are any."""
        if not result.periods:
            return []
        caption = "Each period solved alone, against all together. Errors that the periods share are in every bar."
        return [ReportFigure("periods", caption, lambda: _draw_periods(result))]


def _solve_alone(totals: Totals, measured: list[int]) -> tuple[Floats, Floats]:
    """Return the measured ratios and their errors from one period, or NaN if it does not determine every mode."""
    try:
        alone = analyse(Problem.of([totals]))
    except TaubrError:
        return np.full(len(measured), np.nan), np.full(len(measured), np.nan)
    return alone.solution.ratios[measured], standard_deviations(alone.covariance)[measured]


def _draw_periods(result: _Reads) -> "Figure":
    """Return the figure of each period's own ratios against the common ones."""
    offsets = {}
    for name, period in result.periods.items():
        offsets[name] = drawing.Offsets(period["branching_ratios"] - result.branching_ratios, period["errors"])
    labels = drawing.mode_labels(result, result.modes)
    return drawing.offsets_figure(
        labels, result.errors, offsets, band_label="together", quantity="period alone − together"
    )
