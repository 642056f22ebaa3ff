"""Whether the linear errors can be trusted: the paper's test of the determinant, and the final verdict."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from taubr.results import drawing
from taubr.results.blinding import Blinding
from taubr.results.inputs import Inputs
from taubr.results.measurement import never_zero, power_of_ten, significant
from taubr.results.report_blocks import ReportFigure
from taubr.results.section import Section
from taubr.stats.paper import RELIABLE_SIGNIFICANCE, Determinant

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ReliabilityValues:
    """How far the efficiency matrix is from singular.

    Attributes:
        determinant: The efficiency matrix's determinant, with the attributes `value`, `error` and `significance`. The
            last is |det| / sigma, which the paper asks to be 10 or more.
        reliable: Whether the linear errors hold. They can do so under the paper's 10, as when many modes are each well
            separated.
    """

    determinant: Determinant
    reliable: bool


class ReliabilitySection(Section):
    """The determinant, which blinding leaves as it is."""

    name = "reliability"
    values_class = ReliabilityValues
    heading = "Reliability"
    null_means = math.inf  # the significance of a matrix that has no errors

    def compute(self, inputs: Inputs) -> ReliabilityValues:
        """Return the determinant, and whether the linear errors hold."""
        return ReliabilityValues(determinant=inputs.determinant, reliable=inputs.is_reliable)

    def blind(self, values: ReliabilityValues, _blinding: Blinding) -> ReliabilityValues:
        """Return both unchanged."""
        return values

    def summary_lines(self, result: ReliabilityValues) -> list[str]:
        """Return the line on det/sigma."""
        return [_verdict(result)]

    def figures(self, result: ReliabilityValues) -> list[ReportFigure]:
        """Return the figure of det/sigma."""
        caption = (
            "The paper's test asks that the efficiency matrix's determinant be 10 or more of its errors from zero. "
            "Linear errors can hold below that."
        )
        return [ReportFigure("determinant", caption, lambda: _draw_significance(result))]


def _significance_text(determinant: Determinant) -> str:
    """Return det/sigma, rounded."""
    significance = determinant.significance
    if not determinant.reliable and round(significance, 1) >= RELIABLE_SIGNIFICANCE:
        return f"{math.floor(100 * significance) / 100:.2f}"  # rounding up would contradict the verdict
    if power_of_ten(significance):
        return significant(significance, 3)
    return never_zero(significance, f"{significance:.1f}")


def _verdict(result: ReliabilityValues) -> str:
    """Return a line on the paper's test of the determinant and on the linear errors. The two can disagree."""
    start = f"det/sigma = {_significance_text(result.determinant)}"
    threshold = f"{RELIABLE_SIGNIFICANCE:g}"
    if result.reliable == result.determinant.reliable:
        word = "reliable" if result.reliable else "UNRELIABLE"
        return f"{start}: {word} (the threshold is {threshold})"
    if result.reliable:
        return f"{start}: under the paper's {threshold}, but the linear errors hold"
    return f"{start}: not under the paper's {threshold}, but the linear errors are UNRELIABLE"


def _draw_significance(result: ReliabilityValues) -> "Figure":
    """Return the figure of det/sigma against the paper's threshold, on a logarithmic axis."""
    figure = drawing.new_figure(drawing.WIDTH, 1.8)
    panel = figure.subplots()
    position = min(max(result.determinant.significance, 1e-3), 1e6)  # so that 0 and infinity have a place
    left_end = min(1, position / 4)
    right_end = max(100, 6 * position)
    panel.axvspan(left_end, RELIABLE_SIGNIFICANCE, color=drawing.ORANGE, alpha=0.3, linewidth=0)
    panel.axvline(RELIABLE_SIGNIFICANCE, color=drawing.RED)
    panel.text(RELIABLE_SIGNIFICANCE, 0.8, "  the paper's threshold", va="center")

    panel.plot(position, 0.35, "o", color="black", markersize=9)
    is_above = result.determinant.reliable  # the number is written on the side away from the threshold
    panel.annotate(
        _significance_text(result.determinant),
        xy=(position, 0.35),
        xytext=(9 if is_above else -9, 0),
        textcoords="offset points",
        va="center",
        ha="left" if is_above else "right",
    )
    panel.set_title(_verdict(result), size=13)
    panel.set(xscale="log", xlim=(left_end, right_end), ylim=(0, 1), yticks=[], xlabel=r"det / $\sigma$(det)")
    return figure
