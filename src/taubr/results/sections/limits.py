"""What only the likelihood gives: an interval for each ratio, and limits on rare modes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from taubr.errors import prefix_errors
from taubr.results import drawing
from taubr.results.binned import Binned
from taubr.results.blinding import Blinding
from taubr.results.inputs import Inputs
from taubr.results.limit import Limit, two_digits
from taubr.results.report_blocks import Block, ReportFigure
from taubr.results.section import Section
from taubr.results.sections.metadata import is_expected, notice
from taubr.results.sections.names import mode_axis
from taubr.results.sections.ratios import Basics
from taubr.results.table import Cell, Formula, Table
from taubr.stats.covariance import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDEST_LINEAR_RANGE = 20  # of the expected limits in the figure: a judgement of when the small ones vanish
_EXPORTED_COLUMNS = (
    "level",
    "cls",
    "cls_expected_-2",
    "cls_expected_-1",
    "cls_expected_median",
    "cls_expected_+1",
    "cls_expected_+2",
    "feldman_cousins_low",
    "feldman_cousins_high",
    "significance",
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LimitValues:
    """The intervals and limits. Both are empty unless the fit is a likelihood.

    Attributes:
        intervals: By measured mode, the low and the high end of its 68.3% interval. Empty without the likelihood.
        limits: By mode that has a `limit` in the config, its `Limit`.
    """

    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    limits: dict[str, Limit] = field(default_factory=dict)


class _Reads(Basics, LimitValues):
    """What this section reads of a result."""


class LimitsSection(Section):
    """The intervals and limits. Blinding moves the intervals with the ratios, and keeps only the expected limits."""

    name = "limits"
    values_class = LimitValues
    heading = "Limits"
    null_means = math.inf  # an interval without an upper end

    def compute(self, inputs: Inputs) -> LimitValues:
        """Return the likelihood's intervals and limits, or none for the default fit."""
        solved = inputs.solved
        if solved.fit is None:
            return LimitValues()
        from taubr.inference.limits.intervals import ratio_intervals  # and with it scipy.optimize

        configs = [totals.config for totals in solved.problem.periods]
        data_are_predicted = all(config.data.expected for config in configs) or bool(solved.problem.hidden)
        intervals = {}
        limits = {}
        for position, (name, mode) in enumerate(configs[0].modes.items()):
            if mode.fixed is not None:
                continue
            with prefix_errors(f"the interval of modes.{name}"):
                intervals[name], limit = ratio_intervals(
                    solved.fit, position, limit_level=mode.limit, is_expected=data_are_predicted, seed=inputs.seed
                )
            if limit is not None:
                limits[name] = Limit(
                    limit.level, limit.feldman_cousins, limit.cls, limit.cls_expected, limit.significance
                )
        return LimitValues(intervals=intervals, limits=limits)

    def blind(self, values: LimitValues, blinding: Blinding) -> LimitValues:
        """Return the intervals with the offsets, and the expected limits alone."""
        intervals = {}
        for mode, (low, high) in values.intervals.items():
            offset = blinding.offset(mode)
            intervals[mode] = (low + offset, high + offset)
        limits = {}
        for mode, limit in values.limits.items():
            limits[mode] = replace(limit, feldman_cousins=None, cls=None, significance=None)
        return LimitValues(intervals=intervals, limits=limits)

    def decode(self, stored: Mapping[str, Any]) -> LimitValues:
        """Return the stored values. In a blind result a null is what was left out, and else it is infinity."""
        values: LimitValues = super().decode(stored)
        if stored["metadata"].get("blind"):
            return values
        limits = {}
        for mode, limit in values.limits.items():
            cls = math.inf if limit.cls is None else limit.cls
            significance = math.inf if limit.significance is None else limit.significance
            limits[mode] = replace(limit, cls=cls, significance=significance)
        return replace(values, limits=limits)

    def printed_tables(self, result: _Reads) -> list[Table]:
        """Return the table of the limits. The intervals stand beside the ratios."""
        title = "Expected limits (as fractions)" if is_expected(result) else "Limits (as fractions)"
        return _rounded_tables(result, title, with_band=True)

    def latex_tables(self, result: _Reads) -> list[Table]:
        """Return the table of the limits, without the expected band."""
        return _rounded_tables(result, "Limits, as fractions", with_band=False)  # so that it fits a page

    def csv_tables(self, result: _Reads) -> list[Table]:
        """Return the tables of the intervals and of the limits, where there are any."""
        tables = []
        if result.intervals:
            intervals = Table.from_matrix(
                "Intervals at 68.3% CL",
                name="intervals",
                rows=mode_axis(result),
                columns=("edge", ("low", "high")),
                values=np.array(list(result.intervals.values())),
            )
            tables.append(intervals)
        if result.limits:
            limits = Table.from_matrix(
                "Limits",
                rows=("mode", tuple(result.limits)),
                columns=("quantity", _EXPORTED_COLUMNS),
                values=np.array([_exported_numbers(limit) for limit in result.limits.values()]),
            )
            tables.append(limits)
        return tables

    def optional_files(self) -> list[str]:
        """Return the two tables' files in each format that has them."""
        return ["intervals.csv", "intervals.yaml", "limits.tex", "limits.csv", "limits.yaml"]

    def summary_lines(self, result: _Reads) -> list[str]:
        """Return a reminder of what a likelihood fit gives."""
        if not result.intervals:
            return []
        return ["The ratios are a likelihood fit, and cannot be negative. Quote the intervals where they are uneven"]

    def figures(self, result: _Reads) -> list[ReportFigure]:
        """Return the figure of the limits, if there are any."""
        if not result.limits:
            return []
        caption = "Each CLs limit, against those expected if the mode did not exist."
        return [ReportFigure("limits", caption, lambda: _draw_limits(result))]

    def report_opening(self, result: _Reads) -> list[Block]:
        """Return the table of the limits, which stands under that of the ratios."""
        return [*self.printed_tables(result)]

    def report_chapter(self, _result: _Reads, figures: Sequence[ReportFigure]) -> list[Block]:
        """Return the figure alone, as the table opens the report."""
        return [*figures]

    def histograms(self, result: _Reads) -> dict[str, Binned]:
        """Return the ends of the intervals, and the observed CLs limits."""
        histograms = {}
        if result.intervals:
            low, high = np.array(list(result.intervals.values())).T
            histograms["interval_low"] = Binned((mode_axis(result),), low)
            histograms["interval_high"] = Binned((mode_axis(result),), high)
        observed = {mode: limit.cls for mode, limit in result.limits.items() if limit.cls is not None}
        if observed:
            axis = ("mode", tuple(observed))
            histograms["limits"] = Binned((axis,), np.array(list(observed.values())))
        return histograms


def limit_cell(limit: Limit) -> Formula:
    """Return a limit as a table's cell, which reads as the limit prints."""
    after = f" at {limit.confidence}"
    if limit.cls is None:
        median = limit.cls_expected[2]
        return Formula(f"< {two_digits(median)}", before="expected ", after=after)
    return Formula(f"< {two_digits(limit.cls)}", after=after)


def _interval_cell(low: float, high: float) -> Formula:
    """Return an interval of fractions as a table's cell."""
    return Formula(f"[{two_digits(low)}, {two_digits(high)}]")


def _rounded_tables(result: _Reads, title: str, *, with_band: bool) -> list[Table]:
    """Return the table of limits that people read, if there are limits."""
    header = ["mode", "CLs limit", "expected"]
    if with_band:
        header.append("its 68% band")
    header += ["Feldman-Cousins", "significance"]

    rows = []
    for mode, limit in result.limits.items():
        _, band_low, median, band_high, _ = limit.cls_expected
        row: list[Cell] = [mode, limit_cell(limit), Formula(two_digits(median))]
        if with_band:
            row.append(_interval_cell(band_low, band_high))
        row.append("" if limit.feldman_cousins is None else _interval_cell(*limit.feldman_cousins))
        row.append("" if limit.significance is None else Formula(f"{limit.significance:.1f}"))
        rows.append(row)
    return [Table(title, header, rows)] if rows else []


def _exported_numbers(limit: Limit) -> Floats:
    """Return a limit's numbers in the order of `_EXPORTED_COLUMNS`, with NaN for what blinding has left out."""
    feldman_cousins = (None, None) if limit.feldman_cousins is None else limit.feldman_cousins
    return np.array([limit.level, limit.cls, *limit.cls_expected, *feldman_cousins, limit.significance], float)


def _draw_limits(result: _Reads) -> "Figure":
    """Return the figure of each observed limit on the bands of the expected ones."""
    mode_labels = drawing.mode_labels(result, list(result.limits))
    limits = list(result.limits.values())
    labels = [f"{label}, {limit.confidence}" for label, limit in zip(mode_labels, limits, strict=True)]
    figure, (panel,) = drawing.row_panels(labels)
    rows = np.arange(len(limits))

    numbers = np.array([[*limit.cls_expected, limit.cls] for limit in limits], float)
    numbers[~np.isfinite(numbers)] = np.nan  # which is not drawn
    low_95, low_68, median, high_68, high_95, observed = numbers.T
    panel.barh(rows, high_95 - low_95, height=0.6, left=low_95, color=drawing.ORANGE, label="95% expected")
    panel.barh(rows, high_68 - low_68, height=0.6, left=low_68, color=drawing.SKY, label="68% expected")
    panel.vlines(median, rows - 0.3, rows + 0.3, color="black", linestyle="--", label="median")
    if not notice(result):
        panel.plot(observed, rows, "o", color="black", label="observed")

    if np.nanmax(median, initial=0) > _WIDEST_LINEAR_RANGE * np.nanmin(median, initial=1):
        panel.set_xscale("log")
    else:
        panel.set_xlim(left=0)
        panel.ticklabel_format(axis="x", useMathText=True)
    panel.set_xlabel("CLs upper limit on the branching fraction", loc="center")
    drawing.add_legend(figure, panel)
    return figure
