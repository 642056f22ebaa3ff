"""The error budget: the ratios' covariance by source, and the signed shifts."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from taubr.results import drawing
from taubr.results.binned import Binned
from taubr.results.blinding import Blinding
from taubr.results.inputs import Inputs
from taubr.results.measurement import PERCENT, rounded_budget
from taubr.results.report_blocks import ReportFigure
from taubr.results.section import HistogramReader, Section
from taubr.results.sections.names import mode_axis, mode_pair_axes
from taubr.results.sections.ratios import Basics
from taubr.results.table import Cell, Formula, Table
from taubr.stats.covariance import Floats, standard_deviations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Both are judgements of what fits a screen.
_MOST_LINES = 20
_MOST_MODES_ACROSS = 10

_EXPORTED_TITLE = "Absolute errors by source"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BudgetValues:
    """Where the errors come from.

    Attributes:
        covariance_sources: By source of error, a matrix of shape (modes, modes). Together they sum to `covariance`.
        shifts: By source that is one parameter, the signed change of the ratios for +1 sigma, of shape (modes,). For a
            background it is that of its scale alone.
        variations: By systematic, the change of the ratios under each side that it has, "up" and "down", of shape
            (modes,).
        groups: By source, the group that the config puts it in, if any.
    """

    covariance_sources: dict[str, Floats]
    shifts: dict[str, Floats]
    variations: dict[str, dict[str, Floats]]
    groups: dict[str, str] = field(default_factory=dict)


class _Reads(Basics, BudgetValues):
    """What this section reads of a result."""


def errors_by_source(result: BudgetValues) -> dict[str, Floats]:
    """Return each source's errors on the ratios, of shape (modes,)."""
    return {source: standard_deviations(covariance) for source, covariance in result.covariance_sources.items()}


def statistical_errors(result: BudgetValues) -> Floats:
    """Return the errors from the data's statistics, of shape (modes,)."""
    return standard_deviations(result.covariance_sources["data_stat"])


def systematic_errors(result: BudgetValues) -> Floats:
    """Return the errors from all other sources together, the MC's size included, of shape (modes,)."""
    others = [covariance for source, covariance in result.covariance_sources.items() if source != "data_stat"]
    return standard_deviations(np.sum(others, axis=0))


def condensed_budget(errors: Mapping[str, Floats], groups: Mapping[str, str]) -> dict[str, Floats]:
    """Return a budget that fits a screen: each group is one line, and beyond 20 lines so are the smallest ones.

    Errors are added in quadrature. A line's size is its largest share of any quantity's variance. The two statistical
    errors always keep their lines, and a group keeps its line before a single source does.

    Args:
        errors: By source, the errors on some quantities, of shape (quantities,).
        groups: By source, its group, if it has one.
    """
    variances: dict[str, Floats] = {}
    for source, source_errors in errors.items():
        line = f"group:{groups[source]}" if source in groups else source
        variances[line] = variances.get(line, 0) + source_errors**2

    if len(variances) > _MOST_LINES:
        total = np.maximum(np.sum(list(variances.values()), axis=0), 1e-300)  # never 0, as it divides

        def importance(line: str) -> tuple[bool, float]:
            largest_share = np.nan_to_num(variances[line] / total).max()
            return line.startswith("group:"), largest_share

        mergeable = [line for line in variances if line not in ("data_stat", "mc_stat")]
        mergeable.sort(key=importance)
        smallest = mergeable[: len(variances) - _MOST_LINES + 1]
        merged = [variances.pop(line) for line in smallest]
        variances[f"{len(smallest)} smaller ones"] = np.sum(merged, axis=0)
    return {line: np.sqrt(variance) for line, variance in variances.items()}


class BudgetSection(Section):
    """The budget, which blinding leaves as it is. People see it condensed, and programs get every source."""

    name = "budget"
    values_class = BudgetValues
    heading = "Error budget"

    def compute(self, inputs: Inputs) -> BudgetValues:
        """Return each source's covariance and shifts, over the measured modes."""
        solved = inputs.solved
        measured = inputs.model.measured
        block = np.ix_(measured, measured)
        shifts = {source: shift[measured] for source, shift in solved.errors.shifts.items()}
        variations = {}
        for effect in solved.systematics:
            if effect.kind.is_one_parameter:
                shifts[effect.source] = effect.shifts[0][measured]
                variations[effect.source] = {side: change[measured] for side, change in effect.changes.items()}
        return BudgetValues(
            covariance_sources={source: covariance[block] for source, covariance in solved.sources.items()},
            shifts=shifts,
            variations=variations,
            groups=_source_groups(inputs),
        )

    def blind(self, values: BudgetValues, _blinding: Blinding) -> BudgetValues:
        """Return the budget unchanged."""
        return values

    def printed_tables(self, result: _Reads) -> list[Table]:
        """Return the condensed budget, in percent."""
        lines, rows = _rounded_rows(result)
        table = Table("Error budget (absolute, in %)", ["mode", *lines], rows, column_kind="source")
        # The longer of the two lists runs down the page.
        if len(result.modes) > max(len(lines), _MOST_MODES_ACROSS):
            return [table]
        return [table.transposed()]

    def latex_tables(self, result: _Reads) -> list[Table]:
        """Return the condensed budget, with a row for each mode."""
        lines, text_rows = _rounded_rows(result)
        rows: list[list[Cell]] = []
        for mode, *texts in text_rows:
            # Only a power of ten needs to be set as mathematics.
            cells = [Formula(text) if "e" in text else text for text in texts]
            rows.append([mode, *cells])
        return [Table(_EXPORTED_TITLE, ["mode", *lines], rows, in_percent=True, column_kind="source", latex_columns=5)]

    def csv_tables(self, result: _Reads) -> list[Table]:
        """Return the errors from every source, and the signed shifts."""
        errors = errors_by_source(result) | {"total": result.errors}
        return [_modes_by_source(result, errors, title=_EXPORTED_TITLE, name="budget"), *_shifts_tables(result)]

    def hepdata_tables(self, result: _Reads) -> list[Table]:
        """Return the signed shifts."""
        return _shifts_tables(result)  # the ratios carry the budget there, as their errors

    def optional_files(self) -> list[str]:
        """Return the files of the shifts, which a result without one-parameter sources lacks."""
        return ["shifts.csv", "shifts.yaml"]

    def figures(self, result: _Reads) -> list[ReportFigure]:
        """Return the figure of each source's share of the variance."""
        caption = "Each source's share of each ratio's variance."
        return [ReportFigure("error_budget", caption, lambda: _draw_shares(result))]

    def histograms(self, result: _Reads) -> dict[str, Binned]:
        """Return each source's covariance and each signed shift."""
        histograms = {}
        for source, covariance in result.covariance_sources.items():
            histograms[f"covariance_sources/{source}"] = Binned(mode_pair_axes(result), covariance)
        for source, shift in result.shifts.items():
            histograms[f"shifts/{source}"] = Binned((mode_axis(result),), shift)
        return histograms

    def encode_beside_histograms(self, result: _Reads) -> dict[str, Any]:
        """Return the keys with the sources' names, in order, in place of their matrices."""
        return self.encode(result) | {"covariance_sources": list(result.covariance_sources)}

    def read_histograms(self, stored: Mapping[str, Any], histogram: HistogramReader) -> dict[str, Any]:
        """Return the covariance of each source that the stored keys name."""
        sources = stored["covariance_sources"]
        matrices = {source: histogram(f"covariance_sources/{source}").values() for source in sources}
        return {"covariance_sources": matrices}


def _source_groups(inputs: Inputs) -> dict[str, str]:
    """Return the group of each systematic and correction that has one, by its source."""
    groups = {}
    for period in inputs.samples.all_periods:
        for name, systematic in period.config.systematics.items():
            if systematic.group:
                groups[f"systematic:{name}"] = systematic.group
        for name, correction in period.config.corrections.items():
            if correction.group:
                groups[f"correction:{name}"] = correction.group
    return groups


def _rounded_rows(result: _Reads) -> tuple[list[str], list[list[str]]]:
    """Return the condensed budget's lines, the total last; and for each mode, its name and their errors in percent."""
    budget = condensed_budget(errors_by_source(result), result.groups) | {"total": result.errors}
    percents = 100 * np.transpose(list(budget.values()))  # (modes, lines)
    rows = []
    for mode, ratio, errors in zip(result.modes, result.branching_ratios, percents, strict=True):
        rows.append([mode, *rounded_budget(100 * ratio, errors, PERCENT)])
    return list(budget), rows


def _modes_by_source(result: _Reads, by_source: Mapping[str, Floats], *, title: str, name: str) -> Table:
    """Return a table with a row for each mode and a column for each source."""
    values = np.transpose(list(by_source.values()))
    columns = ("source", tuple(by_source))
    return Table.from_matrix(title, name=name, rows=mode_axis(result), columns=columns, values=values)


def _shifts_tables(result: _Reads) -> list[Table]:
    """Return the table of the signed shifts, if there are any."""
    if not result.shifts:
        return []
    return [_modes_by_source(result, result.shifts, title="Signed shifts for +1 sigma", name="shifts")]


def _draw_shares(result: _Reads) -> "Figure":
    """Return the figure of each line's share of each ratio's variance."""
    budget = condensed_budget(errors_by_source(result), result.groups)
    shares = 100 * np.square(list(budget.values())) / drawing.as_divisor(result.errors) ** 2  # (lines, modes)
    return drawing.heat_map(
        shares,
        rows=[drawing.plain(line) for line in budget],
        columns=drawing.mode_labels(result, result.modes),
        title="Share of variance (%)",
        cell_text=lambda share: drawing.percent_in_cell(share, max(shares.shape)),
        cmap="Oranges",
        vmin=0,
        vmax=100,
    )
