"""The plots' histograms, scaled to the result."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from taubr.counts.samples.inspection import rows_of
from taubr.counts.totals.mc_totals import forced_factors
from taubr.counts.totals.totals import Totals
from taubr.inference.analysis import Solved
from taubr.model.building.builder import simulated_ratios
from taubr.model.building.expected import with_simulated_ratios
from taubr.model.model import Period
from taubr.model.pairs import PairEfficiency
from taubr.results.making.histograms import by_mode, tables_of
from taubr.results.plot import Plot
from taubr.stats.covariance import Floats, standard_deviations

NO_MODE = "no mode"
_CLEAR_SIGNAL = 10  # sigmas


def plots(solved: Solved) -> dict[str, dict[str, Plot]]:
    found, model, values = dict[str, dict[str, Plot]](), solved.solution.model, solved.solution.values
    config = solved.problem.periods[0].config
    sought = {name: j for j, (name, mode) in enumerate(config.modes.items()) if mode.limit and config.blind}
    if config.blind:  # the stack's composition would be the result. A mode that is sought is drawn at its error
        values = with_simulated_ratios(model, values, simulated_ratios(solved.problem.periods))[0]
        values[list(sought.values())] = standard_deviations(solved.covariance)[list(sought.values())]
    for totals, (period, span) in zip(solved.problem.periods, model.spans(), strict=True):
        for name, given in totals.config.plots.items():
            views = list(dict.fromkeys(given.selections))
            edges, tables = tables_of(totals, name, given.bins, len(views))
            for view, selection in enumerate(views):
                rows, own = list(rows_of(totals.config, selection)), {key: t[:, view] for key, t in tables.items()}
                backgrounds = {
                    key: part.scale.at(values) ** np.array([[1], [2]]) * own[f"backgrounds.{key}"][:, 0]
                    for key, part in period.backgrounds.items()
                    if f"backgrounds.{key}" in own
                }
                omitted, modes = (
                    tuple(k for k in period.backgrounds if k not in backgrounds),
                    _modes(totals, period, values, rows, own),
                )
                plot = Plot(given.label or given.of, edges, None, modes, backgrounds, omitted)
                is_hidden = any(span.start + row in solved.problem.hidden for row in rows) or _could_show(plot, sought)
                plot = plot if is_hidden or "data" not in own else replace(plot, data=own["data"][:, 0])
                found.setdefault(name, {})[f"{totals.samples.period}/" * bool(totals.samples.period) + selection] = plot
    return found


def _could_show(plot: Plot, sought: Iterable[str]) -> bool:
    """Whether a signal that the search would find beyond doubt could be seen here too."""
    total = np.abs(sum(part[0] for part in plot.stacked.values())) + 1
    return any(np.square(_CLEAR_SIGNAL * plot.modes[mode][0]) @ (1 / total) > 1 for mode in sought)


def _modes(
    totals: Totals, period: Period, values: Floats, rows: list[int], tables: Mapping[str, Floats]
) -> dict[str, Floats]:
    """Each mode's shape is the MC's, and its size what the model expects. The tables are (2, columns, bins)."""
    modes, ratios, efficiency = list(totals.config.modes), values[: len(totals.config.modes)], period.efficiency
    size, shapes = len(modes) + 1, np.zeros((2, len(modes) + 1, next(iter(tables.values())).shape[-1]))
    for recipe in totals.samples.mc_recipes:
        table, is_by_pair = tables[recipe.sample], tables[recipe.sample].shape[1] > size
        if not table.any():
            continue
        factors = np.full(table.shape[1], totals.scale_of(recipe))
        if is_by_pair and isinstance(efficiency, PairEfficiency):
            factors[: efficiency.generated.size] *= efficiency.pair_weights(ratios).ravel()
            factors[-size:] *= not recipe.forced
        elif recipe.forced:
            column = modes.index(recipe.forced)
            factors *= forced_factors(column, size) if is_by_pair else np.arange(size) == column
        shapes += [by_mode(part * factors[:, None] ** power, size) for power, part in enumerate(table, 1)]
    expected = period.row_scales(values, len(modes))[rows] @ efficiency.at(ratios)[rows] * period.shares(ratios)
    scales = np.append(expected, 0)[:size] / np.where(shapes[0].sum(axis=1) != 0, shapes[0].sum(axis=1), np.inf)
    if len(expected) < size and rows == [len(period.selections)] and not period.normalisation.uses_preselected_count:
        # The fit does not use this row, so the decays of no mode are not in the model: they are what B leaves.
        scales, decays, generated = scales * ratios.sum(), period.decays.at(values), totals.composition
        if totals.other_decays.are_counted:
            is_absolute = period.normalisation.is_given
            scales[-1] = decays * (
                (1 - ratios.sum()) / generated[-1] if is_absolute else ratios.sum() / generated[:-1].sum()
            )
    scaled = shapes * np.array([scales, scales**2])[..., None]
    return {name: scaled[:, j] for j, name in enumerate([*modes, NO_MODE]) if j < len(modes) or scaled[0, j].any()}
