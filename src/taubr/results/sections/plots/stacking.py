"""The plots' histograms, scaled to the result. A mode's shape is the MC's, and its size is what the model expects."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from taubr.counts.samples.inspection import selection_rows
from taubr.counts.samples.recipes import Recipe
from taubr.counts.totals.mc_totals import forced_factors
from taubr.counts.totals.totals import Totals
from taubr.inference.analysis import Solved
from taubr.model.building.builder import simulated_ratios
from taubr.model.building.expected import with_simulated_ratios
from taubr.model.model import Period
from taubr.model.pairs import PairEfficiency
from taubr.results.distinct import distinct_name
from taubr.results.sections.plots.binning import plot_histograms, sum_over_partners
from taubr.results.sections.plots.plot import Plot, stack_total
from taubr.stats.covariance import Floats, standard_deviations

NO_MODE = "no mode"

_CLEAR_SIGNAL = 10  # sigmas: a judgement of what a search would find beyond doubt


def stack_plots(solved: Solved) -> dict[str, dict[str, Plot]]:
    """Return each of the config's plots, by its name and then by its selection, which starts with any "PERIOD/"."""
    sought_modes = _sought_modes(solved)
    values = _stacking_values(solved, sought_modes)
    plots: dict[str, dict[str, Plot]] = {}
    for totals, (period, span) in zip(solved.problem.periods, solved.solution.model.periods_with_rows(), strict=True):
        hidden_rows = {row - span.start for row in solved.problem.hidden}
        stacker = _PeriodStacker(totals, period, values, hidden_rows, sought_modes)
        prefix = f"{totals.samples.period}/" if totals.samples.period else ""
        for name in totals.config.plots:
            for selection, plot in stacker.plots(name).items():
                plots.setdefault(name, {})[prefix + selection] = plot
    return plots


def _sought_modes(solved: Solved) -> list[str]:
    """Return the modes that a blind analysis searches for."""
    config = solved.problem.periods[0].config
    if not config.blind:
        return []
    return [name for name, mode in config.modes.items() if mode.limit]


def _stacking_values(solved: Solved, sought_modes: Iterable[str]) -> Floats:
    """Return the values of the model's parameters at which the plots are stacked.

    In a blind analysis the stack's composition would give the result away, so the ratios are the MC's own. A mode that
    is searched for is then drawn at its error.
    """
    if not solved.problem.periods[0].config.blind:
        return solved.solution.values
    model = solved.solution.model
    values = with_simulated_ratios(model, solved.solution.values, simulated_ratios(solved.problem.periods))[0]
    errors = standard_deviations(solved.covariance)
    for mode in sought_modes:
        position = model.modes.index(mode)
        values[position] = errors[position]
    return values


def _could_show(plot: Plot, sought_modes: Iterable[str]) -> bool:
    """Return whether a signal that the search would find beyond doubt could be seen in this plot too.

    A sought mode is stacked at one sigma. With s ten times that in each bin, the test is sum(s^2 / (|stack| + 1)) > 1.
    """
    poisson_variances = np.abs(stack_total(plot)[0]) + 1
    for mode in sought_modes:
        signal = _CLEAR_SIGNAL * plot.modes[mode][0]
        if np.square(signal) @ (1 / poisson_variances) > 1:
            return True
    return False


@dataclass(frozen=True)
class _PeriodStacker:
    """Makes one period's plots.

    Attributes:
        totals: The period's counts.
        period: Its part of the model.
        values: The parameters at which to stack.
        hidden_rows: Those of its own rows whose data a blind search has put aside.
        sought_modes: The modes of a blind search.
    """

    totals: Totals
    period: Period
    values: Floats
    hidden_rows: set[int]
    sought_modes: list[str]

    @property
    def _modes(self) -> list[str]:
        """All modes, in the config's order."""
        return list(self.totals.config.modes)

    @property
    def _ratios(self) -> Floats:
        return self.values[: len(self._modes)]

    def plots(self, name: str) -> dict[str, Plot]:
        """Return the plot of this name in each of its selections."""
        settings = self.totals.config.plots[name]
        label = settings.label or settings.of
        selections = list(dict.fromkeys(settings.selections))
        edges, in_all_selections = plot_histograms(self.totals, name, settings.bins, len(selections))

        plots = {}
        for index, selection in enumerate(selections):
            rows = list(selection_rows(self.totals.config, selection))  # several, if the selection is binned
            # By sample, each of shape (2, columns, bins + 2).
            histograms = {sample: histogram[:, index] for sample, histogram in in_all_selections.items()}
            backgrounds = self._scaled_backgrounds(histograms)
            plot = Plot(
                label=label,
                edges=edges,
                data=None,
                modes=self._scaled_modes(histograms, rows),
                backgrounds=backgrounds,
                omitted=tuple(background for background in self.period.backgrounds if background not in backgrounds),
            )
            is_hidden = not self.hidden_rows.isdisjoint(rows) or _could_show(plot, self.sought_modes)
            if "data" in histograms and not is_hidden:
                plot = replace(plot, data=histograms["data"][:, 0])
            plots[selection] = plot
        return plots

    def _scaled_backgrounds(self, histograms: Mapping[str, Floats]) -> dict[str, Floats]:
        """Return the histogram of each background that has one, with its scale."""
        scaled = {}
        for name, background in self.period.backgrounds.items():
            histogram = histograms.get(f"backgrounds.{name}")
            if histogram is not None:
                scale = background.scale.at(self.values)
                scaled[name] = np.array([[scale], [scale**2]]) * histogram[:, 0]
        return scaled

    def _scaled_modes(self, histograms: Mapping[str, Floats], rows: list[int]) -> dict[str, Floats]:
        """Return each mode's histogram in the selection that has these rows, and that of no mode if it is filled."""
        shapes = self._mc_shapes(histograms)
        scales = self._mode_scales(shapes[0].sum(axis=1), rows)
        scaled = shapes * np.array([scales, scales**2])[..., None]  # (2, modes + 1, bins + 2)
        by_mode = {mode: scaled[:, column] for column, mode in enumerate(self._modes)}
        if scaled[0, -1].any():
            by_mode[distinct_name(NO_MODE, self._modes)] = scaled[:, -1]
        return by_mode

    def _mc_shapes(self, histograms: Mapping[str, Floats]) -> Floats:
        """Return the histograms of all MC samples together, by mode and then no mode: (2, modes + 1, bins + 2)."""
        row_count = len(self._modes) + 1
        any_histogram = next(iter(histograms.values()))
        shapes = np.zeros((2, row_count, any_histogram.shape[-1]))
        for recipe in self.totals.samples.mc_recipes:
            histogram = histograms[recipe.sample]
            if not histogram.any():
                continue
            sums, variances = histogram
            weights = self._column_weights(recipe, len(sums))[:, None]
            shapes[0] += sum_over_partners(sums * weights, row_count)
            shapes[1] += sum_over_partners(variances * weights**2, row_count)
        return shapes

    def _column_weights(self, recipe: Recipe, column_count: int) -> Floats:
        """Return the factor on each column of one MC sample, whose columns are modes or pairs of modes."""
        row_count = len(self._modes) + 1
        is_by_pair = column_count > row_count
        weights = np.full(column_count, self.totals.sample_scale(recipe))
        efficiency = self.period.efficiency
        if is_by_pair and isinstance(efficiency, PairEfficiency):
            # The MC's partners are reweighted to those at the stacked ratios.
            pair_weights = efficiency.pair_weights(self._ratios).ravel()
            weights[: efficiency.generated.size] *= pair_weights
            if recipe.forced:
                weights[-row_count:] = 0  # signal MC's candidates of no mode
        elif recipe.forced:
            # Of signal MC, only the forced tau counts.
            forced_column = self._modes.index(recipe.forced)
            if is_by_pair:
                weights *= forced_factors(forced_column, row_count)
            else:
                weights[np.arange(row_count) != forced_column] = 0
        return weights

    def _mode_scales(self, mc_totals: Floats, rows: list[int]) -> Floats:
        """Return the factors that take the MC's totals to the expected counts, N eps B, summed over these rows.

        Both the totals and the factors are by mode and then no mode, of shape (modes + 1,).
        """
        period = self.period
        ratios = self._ratios
        row_scales = period.row_scales(self.values, len(ratios))[rows]
        expected = row_scales @ period.efficiency.at(ratios)[rows] * period.shares(ratios)
        has_column_of_no_mode = len(expected) == len(mc_totals)
        if not has_column_of_no_mode:
            expected = np.append(expected, 0)
        scales = np.asarray(expected / np.where(mc_totals != 0, mc_totals, np.inf))

        is_preselection = rows == [len(period.selections)]
        if has_column_of_no_mode or not is_preselection or period.normalisation.uses_preselected_count:
            return scales
        # The model's preselected count spreads all N decays over the modes. The fit does not use that row here, so each
        # mode gets only its own N B, and the decays of no mode are what the ratios leave.
        scales *= ratios.sum()
        other_decays = self.totals.other_decays
        if other_decays.generated and not other_decays.may_be_a_background:
            scales[-1] = self._no_mode_scale()
        return scales

    def _no_mode_scale(self) -> float:
        """Return the factor on the MC's decays of no mode, where the model does not have them.

        With a given N, they are the share 1 - sum(B) of it. Otherwise they keep the MC's proportion to the modes.
        """
        decays = self.period.decays.at(self.values)
        total_ratio = self._ratios.sum()
        if self.period.normalisation.is_given:
            return float(decays * ((1 - total_ratio) / self.totals.other_decays.generated))
        return float(decays * (total_ratio / self.totals.composition[:-1].sum()))
