"""Pseudo-experiments, which show the ratios' spread without the linear approximation."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from taubr import limits
from taubr.errors import TaubrError
from taubr.inference.toys import draw_ratios
from taubr.results import drawing
from taubr.results.blinding import Blinding
from taubr.results.inputs import Inputs
from taubr.results.measurement import PERCENT, rounded
from taubr.results.report_blocks import ReportFigure
from taubr.results.section import Section
from taubr.results.sections.correlations import CorrelationValues
from taubr.results.sections.metadata import kind_of_values
from taubr.results.sections.ratios import Basics
from taubr.results.sections.reliability import ReliabilityValues
from taubr.results.table import Table
from taubr.stats.covariance import Floats, correlation, standard_deviations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The ends of the central 95% interval, those of the 68.27% one (a Gaussian's one sigma), and the median.
_QUANTILES = (0.025, 0.15865525393145707, 0.5, 0.8413447460685429, 0.975)

# Toys that nobody asked for are drawn where the linear errors are unreliable. These bounds are judgements.
_MOST_AUTOMATIC_TOYS = 20_000
_LEAST_AUTOMATIC_TOYS = 1000  # if no more are affordable, none are drawn
_AUTOMATIC_TOY_ELEMENTS = 2 * 10**7  # toys times the efficiency matrix's elements: about a second's work


@dataclass(frozen=True, eq=False)
class Toys:
    """The summary of the toys, over the measured modes.

    Near a singular matrix the ratios have no mean and no variance. Use the median and the intervals there.

    Attributes:
        count: How many toys were drawn.
        seed: That of their random numbers.
        failed: How many have no solution. They are left out of all that follows.
        bias: Their mean less the result's ratios, of shape (modes,).
        errors: Their standard deviations, of shape (modes,).
        covariance: Their covariance, of shape (modes, modes).
        median: Their median, of shape (modes,).
        interval_68: The low and the high end of their central 68.27%, of shape (modes, 2).
        interval_95: The low and the high end of their central 95%, of shape (modes, 2).
    """

    count: int
    seed: int
    failed: int
    bias: Floats
    errors: Floats
    covariance: Floats
    median: Floats
    interval_68: Floats
    interval_95: Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ToyValues:
    """The toys, if any were drawn.

    Attributes:
        toys: Their summary, a `Toys`. None unless they were asked for or the linear errors are unreliable.
    """

    toys: Toys | None


class _Reads(Basics, CorrelationValues, ReliabilityValues, ToyValues):
    """What this section reads of a result."""


class ToysSection(Section):
    """The toys. Blinding moves their median and their intervals with the ratios."""

    name = "toys"
    values_class = ToyValues
    heading = "Toys"

    def compute(self, inputs: Inputs) -> ToyValues:
        """Return the summary of the toys that were asked for, or that unreliable errors call for."""
        count = _automatic_count(inputs) if inputs.toys is None else inputs.toys
        return ToyValues(toys=None if count is None else _run_toys(inputs, count))

    def blind(self, values: ToyValues, blinding: Blinding) -> ToyValues:
        """Return the summary with the offsets in its median and intervals. Its bias and spread do not move."""
        if values.toys is None:
            return values
        shifted = replace(
            values.toys,
            median=values.toys.median + blinding.offsets,
            interval_68=values.toys.interval_68 + blinding.offsets[:, None],
            interval_95=values.toys.interval_95 + blinding.offsets[:, None],
        )
        return ToyValues(toys=shifted)

    def printed_tables(self, result: _Reads) -> list[Table]:
        """Return the table of the toys, if there are any."""
        return [] if result.toys is None else [_toys_table(result, result.toys)]

    def summary_lines(self, result: _Reads) -> list[str]:
        """Return a line on how well the toys bear out the linear errors."""
        if result.toys is None:
            return []
        if not result.reliable:
            return ["The toys' mean and variance are not finite here: use their intervals"]
        largest = np.abs(correlation(result.toys.covariance) - result.correlation).max()
        return [f"The toys' correlations differ from the analytic ones by at most {largest:.3f}"]

    def figures(self, result: _Reads) -> list[ReportFigure]:
        """Return the figure of the toys' intervals, if there are toys."""
        toys = result.toys
        if toys is None:
            return []
        caption = "The toys' quantile intervals against those of the linear errors."
        return [ReportFigure("toys", caption, lambda: _draw_intervals(result, toys))]


def _automatic_count(inputs: Inputs) -> int | None:
    """Return how many toys to draw unasked, or None. A likelihood needs none, as it has its own intervals."""
    if inputs.is_reliable or inputs.solved.fit:
        return None
    matrix_elements = inputs.model.rows * len(inputs.model.modes)
    affordable = min(_MOST_AUTOMATIC_TOYS, _AUTOMATIC_TOY_ELEMENTS // matrix_elements)
    return affordable if affordable >= _LEAST_AUTOMATIC_TOYS else None


def _run_toys(inputs: Inputs, count: int) -> Toys:
    """Draw and solve this many toys, and return their summary."""
    solved = inputs.solved
    measured = inputs.model.measured
    most = limits.TOY_VALUES // len(measured)
    if not 2 <= count <= most or inputs.seed < 0:
        raise TaubrError(f"give from 2 to {most} toys and a seed of 0 or more, not {count} and {inputs.seed}.")

    seed = int(inputs.seed)
    toy_ratios = draw_ratios(solved.solution, solved.data_as_solved, solved.shifts_for_toys(), int(count), seed)
    return _summarise(toy_ratios, solved.solution.ratios[measured], seed)


def _summarise(toy_ratios: Floats, ratios: Floats, seed: int) -> Toys:
    """Return the summary of toys of shape (toys, modes), which are not finite where a toy has no solution."""
    has_solution = np.isfinite(toy_ratios).all(axis=1)
    kept = toy_ratios if has_solution.all() else toy_ratios[has_solution]  # the array may be too large to copy idly
    if len(kept) < 2:
        raise TaubrError("hardly any toy has a solution. Ask for more toys.")
    covariance = np.atleast_2d(np.asarray(np.cov(kept.T), float))
    quantiles = np.array([np.quantile(column, _QUANTILES) for column in kept.T])  # (modes, 5)
    return Toys(
        count=len(toy_ratios),
        seed=seed,
        failed=len(toy_ratios) - len(kept),
        bias=kept.mean(axis=0) - ratios,
        errors=standard_deviations(covariance),
        covariance=covariance,
        median=quantiles[:, 2],
        interval_68=quantiles[:, [1, 3]],
        interval_95=quantiles[:, [0, 4]],
    )


def _toys_table(result: _Reads, toys: Toys) -> Table:
    """Return the table of the toys' intervals, and of their bias and spread in units of the linear errors."""
    rows = []
    for index, mode in enumerate(result.modes):
        low, high = toys.interval_68[index]
        half_width = (high - low) / 2  # which sets the decimal place
        percents = 100 * np.array([toys.median[index], half_width, low, high, *toys.interval_95[index]])
        median, _, low_68, high_68, low_95, high_95 = rounded(*percents, unit=PERCENT)
        row = [mode, median, f"[{low_68}, {high_68}]", f"[{low_95}, {high_95}]"]

        linear_error = result.errors[index]
        if linear_error:
            row += [f"{toys.bias[index] / linear_error:+.3f}", f"{toys.errors[index] / linear_error:.3f}"]
        else:
            row += ["", ""]
        rows.append(row)
    header = ["mode", "median", "68% interval", "95% interval", "bias / sigma", "toy sigma / sigma"]
    return Table(f"{toys.count} toys, seed {toys.seed}", header, rows, in_percent=True)


def _draw_intervals(result: _Reads, toys: Toys) -> "Figure":
    """Return the figure of the toys' intervals, in units of the linear errors."""
    figure, (panel,) = drawing.row_panels(drawing.mode_labels(result, result.modes))
    rows = np.arange(len(result.modes))
    bands = ((toys.interval_95, drawing.SKY, "95% of toys"), (toys.interval_68, drawing.BLUE, "68% of toys"))
    for interval, colour, label in bands:
        low, high = (interval.T - result.branching_ratios) / drawing.as_divisor(result.errors)
        panel.barh(rows, high - low, height=0.6, left=low, color=colour, label=label)
    for gaussian_end in (-1.96, -1, 1, 1.96):
        panel.axvline(gaussian_end, color="black", linestyle="--", linewidth=1, label="linear errors")
    panel.set_xlabel(f"(toy − {kind_of_values(result)}) / linear error")
    drawing.add_legend(figure, panel)
    return figure
