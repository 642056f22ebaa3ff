"""The total covariance and correlation of the ratios."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from taubr.results import drawing
from taubr.results.binned import Binned
from taubr.results.blinding import Blinding
from taubr.results.inputs import Inputs
from taubr.results.report_blocks import ReportFigure
from taubr.results.section import HistogramReader, Section
from taubr.results.sections.budget import BudgetValues
from taubr.results.sections.names import mode_axis, mode_pair_axes
from taubr.results.sections.ratios import Basics
from taubr.results.table import Cell, Formula, Table
from taubr.stats.covariance import Floats, correlation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLE = "Correlations of the branching ratios"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CorrelationValues:
    """How the ratios vary together.

    Attributes:
        covariance: That of the ratios from all sources of error, of shape (modes, modes).
        correlation: The same as correlation coefficients, from -1 to 1, of shape (modes, modes).
    """

    covariance: Floats
    correlation: Floats


class _Reads(Basics, BudgetValues, CorrelationValues):
    """What this section reads of a result."""


class CorrelationsSection(Section):
    """The two matrices, which blinding leaves as they are. results.root holds them as histograms alone."""

    name = "correlations"
    values_class = CorrelationValues
    heading = "Correlations"

    def compute(self, inputs: Inputs) -> CorrelationValues:
        """Return the sum of all sources' covariances over the measured modes, and its correlation."""
        measured = inputs.model.measured
        covariance = inputs.solved.covariance[np.ix_(measured, measured)]
        return CorrelationValues(covariance=covariance, correlation=correlation(covariance))

    def blind(self, values: CorrelationValues, _blinding: Blinding) -> CorrelationValues:
        """Return both matrices unchanged."""
        return values

    def latex_tables(self, result: _Reads) -> list[Table]:
        """Return the correlation matrix, with two decimals."""
        rows: list[list[Cell]] = []
        for mode, coefficients in zip(result.modes, result.correlation, strict=True):
            cells = [Formula(f"{coefficient:.2f}") for coefficient in coefficients]
            rows.append([mode, *cells])
        return [Table(_TITLE, ["mode", *result.modes], rows, name="correlation", column_kind="mode", latex_columns=8)]

    def csv_tables(self, result: _Reads) -> list[Table]:
        """Return the correlation, the covariance, and the correlation from the data's statistics alone."""

        def table(name: str, title: str, values: Floats) -> Table:
            modes = mode_axis(result)
            return Table.from_matrix(title, name=name, rows=modes, columns=modes, values=values)

        statistical = correlation(result.covariance_sources["data_stat"])
        return [
            table("correlation", _TITLE, result.correlation),
            table("covariance", "Covariance of the branching ratios", result.covariance),
            table("correlation_stat", "Correlations from the data's statistics alone", statistical),
        ]

    def figures(self, result: _Reads) -> list[ReportFigure]:
        """Return the figure of the correlation matrix."""
        caption = "Correlations of the ratios, from all sources of error. The smallest are left blank."
        return [ReportFigure("correlation", caption, lambda: _draw_correlation(result))]

    def histograms(self, result: _Reads) -> dict[str, Binned]:
        """Return both matrices."""
        axes = mode_pair_axes(result)
        return {"covariance": Binned(axes, result.covariance), "correlation": Binned(axes, result.correlation)}

    def encode_beside_histograms(self, _result: _Reads) -> dict[str, Any]:
        """Return no keys, as the histograms hold both matrices."""
        return {}

    def read_histograms(self, _stored: Mapping[str, Any], histogram: HistogramReader) -> dict[str, Any]:
        """Return both matrices from their histograms."""
        return {name: histogram(name).values() for name in ("covariance", "correlation")}


def _draw_correlation(result: _Reads) -> "Figure":
    """Return the figure of the correlation matrix. In a large one, only the larger coefficients are written out."""
    labels = drawing.mode_labels(result, result.modes)
    least_written = 0.5 if len(result.modes) <= 16 else 5

    def cell_text(percent: float) -> str:
        return f"{percent:.0f}" if abs(percent) >= least_written else ""

    return drawing.heat_map(
        100 * result.correlation,
        rows=labels,
        columns=labels,
        title="Correlation (%)",
        cell_text=cell_text,
        cmap="RdBu_r",
        vmin=-100,
        vmax=100,
    )
