"""What the selections hold: the data's counts, the backgrounds, and the fractions f = (data - backgrounds) / N."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from taubr.inference.linear.propagation import measured_fractions
from taubr.results import drawing
from taubr.results.binned import Binned
from taubr.results.blinding import Blinding
from taubr.results.inputs import Inputs
from taubr.results.measurement import PERCENT, in_percent, never_zero, whole_count
from taubr.results.report_blocks import Block, ReportFigure
from taubr.results.section import HistogramReader, Section
from taubr.results.sections.efficiency import EfficiencyValues
from taubr.results.sections.metadata import is_blind, is_expected
from taubr.results.sections.names import all_modes, selection_axis
from taubr.results.sections.periods import PeriodValues
from taubr.results.sections.ratios import Basics, mode_ratio
from taubr.results.table import Table
from taubr.stats.covariance import Floats, standard_deviations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDEST_LINEAR_RANGE = 1e4  # of the selections' sizes in the figure: a judgement of when the small ones vanish


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SelectionValues:
    """What was found in each selection.

    Attributes:
        data_counts: The data before any subtraction, of shape (selections,). None if blind, or with `fractions`.
        background_counts: By background, its scaled counts, of shape (selections,).
        decays: N, the number of tau decays in the data, over all periods. None with `fractions`, and in a blind result
            unless the config gives it.
        fractions: f = (data - backgrounds) / N, of shape (selections,). NaN if blind.
        fractions_covariance: That of f from the data, the backgrounds and the normalisation, of shape (selections,
            selections). NaN if blind.
        redundant_selections: The names of the selections that were left out, as they follow from earlier ones.
    """

    data_counts: Floats | None
    background_counts: dict[str, Floats]
    decays: float | None
    fractions: Floats
    fractions_covariance: Floats
    redundant_selections: tuple[str, ...]


class _Reads(Basics, EfficiencyValues, PeriodValues, SelectionValues):
    """What this section reads of a result."""


class SelectionsSection(Section):
    """The counts and fractions. Blinding leaves out all that comes from the data, and the report's chapter."""

    name = "selections"
    values_class = SelectionValues
    heading = "Selections"

    def compute(self, inputs: Inputs) -> SelectionValues:
        """Return the counts and fractions of every selection, also of those that the fit leaves out."""
        solved = inputs.solved
        model = inputs.model
        rows = list(model.selections)  # the model has rows for the preselection too
        data_counts = None
        decays = None
        if not any(totals.config.fractions for totals in solved.problem.periods):
            data_counts = solved.data.counts[rows]
            decays = float(sum(period.decays.at(inputs.parameter_values) for period in model.periods))
        redundant = [name for row, name in model.selections.items() if row not in solved.problem.rows]
        return SelectionValues(
            data_counts=data_counts,
            background_counts={name: counts[rows] for name, counts in _scaled_backgrounds(inputs).items()},
            decays=decays,
            fractions=measured_fractions(solved.solution, solved.data)[0],
            fractions_covariance=solved.errors.fractions_covariance,
            redundant_selections=tuple(redundant),
        )

    def blind(self, values: SelectionValues, blinding: Blinding) -> SelectionValues:
        """Return the values without the data's counts, the fractions, or an N that follows from the data."""
        return SelectionValues(
            data_counts=None,
            background_counts=values.background_counts,
            decays=values.decays if blinding.may_show_decays else None,
            fractions=np.full_like(values.fractions, np.nan),
            fractions_covariance=np.full_like(values.fractions_covariance, np.nan),
            redundant_selections=values.redundant_selections,
        )

    def summary_lines(self, result: _Reads) -> list[str]:
        """Return a line on any redundant selections."""
        if not result.redundant_selections:
            return []
        return [f"Left out, as they follow from earlier selections: {', '.join(result.redundant_selections)}"]

    def figures(self, result: _Reads) -> list[ReportFigure]:
        """Return the figure of the selections' sizes and composition, unless the result is blind."""
        if is_blind(result):
            return []
        caption = "The size of each selection, and its composition at the measured ratios."
        return [ReportFigure("selections", caption, lambda: _draw_selections(result))]

    def report_chapter(self, result: _Reads, figures: Sequence[ReportFigure]) -> list[Block]:
        """Return the figure and the table of counts and purities, unless the result is blind."""
        if is_blind(result):
            return []
        return [*figures, _selections_table(result)]

    def histograms(self, result: _Reads) -> dict[str, Binned]:
        """Return the fractions and their covariance."""
        selections = selection_axis(result)
        other_selections = ("other_selection", result.selections)
        errors = standard_deviations(result.fractions_covariance)
        return {
            "fractions": Binned((selections,), result.fractions, errors),
            "fractions_covariance": Binned((selections, other_selections), result.fractions_covariance),
        }

    def encode_beside_histograms(self, result: _Reads) -> dict[str, Any]:
        """Return the keys without the fractions' covariance."""
        stored = self.encode(result)
        del stored["fractions_covariance"]
        return stored

    def read_histograms(self, _stored: Mapping[str, Any], histogram: HistogramReader) -> dict[str, Any]:
        """Return the fractions' covariance from its histogram."""
        return {"fractions_covariance": histogram("fractions_covariance").values()}


def _scaled_backgrounds(inputs: Inputs) -> dict[str, Floats]:
    """Return each background's counts in all of the model's rows, with 0 in the periods that lack it."""
    counts: dict[str, Floats] = {}
    for period, rows in inputs.model.periods_with_rows():
        for name, background in period.backgrounds.items():
            if name not in counts:
                counts[name] = np.zeros(inputs.model.rows)
            counts[name][rows] = background.scale.at(inputs.parameter_values) * background.unscaled.counts
    return counts


class _Composition(NamedTuple):
    """What each selection is predicted to hold at the measured ratios.

    Attributes:
        main_modes: The name of the mode that gives it the most.
        purities: That mode's share, of shape (selections,).
        background_shares: The share of all backgrounds together, of shape (selections,).
    """

    main_modes: list[str]
    purities: Floats
    background_shares: Floats


def _composition(result: _Reads) -> _Composition:
    """Return the selections' composition, in which mode j gives selection i the count N eps[i, j] B[j]."""
    modes = all_modes(result)
    ratios = np.array([mode_ratio(result, mode).value for mode in modes])
    decays = np.array([_decays_behind(result, selection) for selection in result.selections])
    signal = decays[:, None] * result.efficiency * ratios  # (selections, all modes)
    background = sum(result.background_counts.values(), np.zeros(len(signal)))
    total = signal.sum(axis=1) + background
    total = np.where(total != 0, total, np.inf)  # an empty selection has shares of 0
    return _Composition(
        main_modes=[modes[column] for column in signal.argmax(axis=1)],
        purities=signal.max(axis=1) / total,
        background_shares=background / total,
    )


def _decays_behind(result: _Reads, selection: str) -> float:
    """Return N of a selection's period, or 1 if the data are given as fractions."""
    if result.periods:
        period, _, _ = selection.partition("/")
        return float(result.periods[period]["decays"])
    return result.decays or 1.0


def _selections_table(result: _Reads) -> Table:
    """Return the table of each selection's count, fraction and purity."""

    def percents(shares: Floats) -> list[str]:
        return [never_zero(100 * share, f"{100 * share:.1f}", PERCENT) for share in shares]

    composition = _composition(result)
    columns = {"selection": list(result.selections)}
    if result.data_counts is not None:
        heading = "expected" if is_expected(result) else "data"
        columns[heading] = [whole_count(count) for count in result.data_counts]
    if result.background_counts:
        columns["background (%)"] = percents(composition.background_shares)
    fraction_errors = standard_deviations(result.fractions_covariance)
    columns["fraction f (%)"] = list(map(in_percent, result.fractions, fraction_errors))
    columns["main mode"] = composition.main_modes
    columns["purity (%)"] = percents(composition.purities)
    rows = list(zip(*columns.values(), strict=True))
    return Table("Counts and purities", list(columns), rows)


def _draw_selections(result: _Reads) -> "Figure":
    """Return the figure of the selections' sizes, beside their composition."""
    labels = [drawing.plain(selection) for selection in result.selections]
    figure, (size_panel, composition_panel) = drawing.row_panels(labels, widths=(1, 1))
    _draw_sizes(size_panel, result)
    _draw_composition(composition_panel, result)
    drawing.add_legend(figure, composition_panel)
    return figure


def _draw_sizes(panel: Any, result: _Reads) -> None:
    """Draw a bar for each selection's count, or for its fraction if there are no counts."""
    if result.data_counts is None:
        sizes = result.fractions
        panel.set_xlabel("Fraction of decays")
    else:
        sizes = result.data_counts
        panel.set_xlabel("Expected candidates" if is_expected(result) else "Candidates in data")
    panel.barh(np.arange(len(sizes)), sizes, height=0.7, color=drawing.GREY)

    positive = sizes[sizes > 0]
    if positive.size and positive.max() > _WIDEST_LINEAR_RANGE * positive.min():
        drawing.span_decades(panel, positive, positive.min())
        panel.set_xlim(positive.min() / 10, 2 * positive.max())
    else:
        panel.set_xlim(left=0)
        panel.locator_params(axis="x", nbins=4)


def _draw_composition(panel: Any, result: _Reads) -> None:
    """Draw for each selection the shares of its main mode, the other modes and the backgrounds, end to end."""
    _, main, background = _composition(result)
    other_modes = 1 - main - background
    rows = np.arange(len(main))
    panel.barh(rows, 100 * main, height=0.7, color=drawing.BLUE, label="main mode")
    panel.barh(rows, 100 * other_modes, height=0.7, left=100 * main, color=drawing.SKY, label="other modes")
    if result.background_counts:
        left = 100 * (1 - background)
        panel.barh(rows, 100 * background, height=0.7, left=left, color=drawing.ORANGE, label="background")
    panel.set(xlabel="Composition (%)", xlim=(0, 100))
