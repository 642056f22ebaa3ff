"""The cutflow, and the plots' histograms scaled to the result."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from taubr.config.looks import Steps
from taubr.counts.counts import TallyKey
from taubr.counts.histograms import CUTFLOW, FARTHEST, Binning
from taubr.counts.looks import rows_of
from taubr.counts.recipes import Recipe
from taubr.counts.totals import Totals, forced_factors
from taubr.result.plot import Plot
from taubr.solving.analysis import Solved
from taubr.solving.building import simulated_ratios
from taubr.solving.expected import with_simulated_ratios
from taubr.stats.covariance import Floats, standard_deviations
from taubr.stats.model import Period
from taubr.stats.pairs import PairEfficiency
from taubr.stats.products import Products

NO_MODE = "no mode"
_MOST_BINS, _TAILS = 50, 0.002
_CLEAR_SIGNAL = 10  # sigmas
Sparse = Mapping[Binning, Products]


def cutflow(solved: Solved) -> dict[str, Any] | None:
    """Plain sums of weights, over all periods. Productions have their scale, and shared samples count once."""
    periods = list(zip(solved.problem.periods, solved.solution.model.periods, strict=True))
    named = [getattr(totals.config.preselection, "named", {}) for totals, _ in periods]
    if not any(isinstance(totals.config.preselection, Steps) and totals.samples.recipes for totals, _ in periods):
        return None
    steps, sums = list(dict.fromkeys(step for own in named for step in own)), dict[tuple[str, str], Floats]()
    for (totals, period), own in zip(periods, named, strict=True):
        passed = [
            next((k for k, step in enumerate(own) if step not in steps[:n]), len(own)) for n in range(len(steps) + 1)
        ]
        for sample, recipe in totals.samples.recipes.items():
            section, _, name = ("mc", "", "") if recipe.rules else sample.partition(".")
            origin = period.mc if recipe.rules else period.backgrounds[name].sample if name else totals.samples.period
            if recipe.steps and origin == totals.samples.period:
                table = _dense(_sparse(totals, recipe, CUTFLOW), len(own) + 1, 1)[0, 0]
                table = _by_mode(table, len(recipe.modes) + 1 if recipe.rules else 1) * totals.scale_of(recipe)
                for line, levels in zip(recipe.modes if recipe.rules else [name], table, strict=False):
                    sums[section, line] = sums.get((section, line), 0) + np.cumsum(levels[::-1])[::-1][passed]
    parts = {kind: {name: part for (k, name), part in sums.items() if k == kind} for kind in ("mc", "backgrounds")}
    return {"steps": ["all", *steps], "data": sums.get(("data", "")), **parts}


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
            edges, tables = _tables(totals, name, given.bins, len(views))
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
        shapes += [_by_mode(part * factors[:, None] ** power, size) for power, part in enumerate(table, 1)]
    expected = period.row_scales(values, len(modes))[rows] @ efficiency.at(ratios)[rows] * period.shares(ratios)
    scales = np.append(expected, 0)[:size] / np.where(shapes[0].sum(axis=1) != 0, shapes[0].sum(axis=1), np.inf)
    if len(expected) < size and rows == [len(period.selections)] and period.normalisation != "sample":
        # The fit does not use this row, so the decays of no mode are not in the model: they are what B leaves.
        scales, decays, generated = scales * ratios.sum(), period.decays.at(values), totals.composition
        if totals.counts_other_decays:
            is_absolute = period.normalisation == "given"
            scales[-1] = decays * (
                (1 - ratios.sum()) / generated[-1] if is_absolute else ratios.sum() / generated[:-1].sum()
            )
    scaled = shapes * np.array([scales, scales**2])[..., None]
    return {name: scaled[:, j] for j, name in enumerate([*modes, NO_MODE]) if j < len(modes) or scaled[0, j].any()}


def _by_mode(table: Floats, modes: int) -> Floats:
    """From (columns, bins), where the columns may be pairs of modes."""
    return (
        np.asarray(table.reshape(modes, -1, table.shape[-1]).sum(axis=1))
        if table.any()
        else np.zeros((modes, table.shape[-1]))
    )


def _sparse(totals: Totals, recipe: Recipe, name: str) -> Sparse:
    return totals.counts.tallies[TallyKey(recipe.sample)].histograms.named(name)


def _tables(totals: Totals, name: str, given: Sequence[float] | None, views: int) -> tuple[Floats, dict[str, Floats]]:
    """The edges, and each sample's sums, of shape (2, views, columns, bins + 2)."""
    sparse = {key: _sparse(totals, recipe, name) for key, recipe in totals.samples.recipes.items() if recipe.plots}
    if given:
        return np.array(given), {key: _dense(part, len(given) + 1, views) for key, part in sparse.items()}
    exponent, first, count, are_whole = _automatic_bins(list(sparse.values()))
    edges = np.ldexp(first + np.arange(count + 1.0), exponent) - 0.5 * are_whole
    return edges, {key: _dense(part, count + 2, views, exponent, first) for key, part in sparse.items()}


def _dense(sparse: Sparse, size: int, views: int, exponent: int = 0, first: int = 0) -> Floats:
    columns = max((binning.columns for binning in sparse), default=1)
    table = np.zeros((2, views, columns, size))
    for binning, sums in sparse.items():
        bins, view, column, is_square = binning.entries(sums)
        if binning.exponent is not None:
            coarse = (bins >> min(exponent - binning.exponent, 62)) - first + 1
            bins = np.where(np.abs(bins) >= FARTHEST, bins, coarse).clip(0, size - 1)
        # Counts with and without `pairs` may have been added. The partner is then taken to be of no mode.
        column = column if binning.columns == columns else (column + 1) * binning.columns - 1
        np.add.at(table, (is_square, view, column, bins), sums.values)
    return table


def _automatic_bins(samples: Sequence[Sparse]) -> tuple[int, int, int, bool]:
    """The exponent of their width, the first and their number, and whether each is for one whole number."""
    lows, highs, exponents, are_whole = list[float](), list[float](), [], True
    for sparse in samples:
        values, weights = [np.zeros(0)], [np.zeros(0)]
        for binning, sums in sparse.items():
            bins, *_, is_square = binning.entries(sums)
            kept = (np.abs(bins) < FARTHEST) & (is_square == 0)
            values.append(np.ldexp(bins[kept].astype(float), binning.exponent or 0))
            weights.append(sums.values[kept])
            exponents.append(binning.exponent or 0)
        places, position = np.unique(np.concatenate(values), return_inverse=True)
        if len(places) and (sizes := np.cumsum(np.bincount(position, np.concatenate(weights))))[-1]:
            bulk = places[np.argmax(sizes / sizes[-1] > _TAILS) : np.argmax(sizes / sizes[-1] >= 1 - _TAILS) + 1]
            lows, highs, are_whole = [*lows, bulk[0]], [*highs, bulk[-1]], are_whole and not (places % 1).any()
    if not lows:
        return max(exponents, default=0), 0, 1, False
    exponent = max(*exponents, math.ceil(math.log2(max((max(highs) - min(lows)) / (_MOST_BINS - 1), 1e-300))))
    are_whole = are_whole and exponent <= 0
    exponent = 0 if are_whole else exponent
    first, last = (math.floor(math.ldexp(edge, -exponent)) for edge in (min(lows), max(highs)))
    return exponent, first, last - first + 1, are_whole
