"""How far the relative changes of a bin's events can scatter, under replicas and under a table's errors.

These sources have many parameters, and a fit profiles them whole. If the events of a bin change by r with a scatter of
rho, the bin's shift has rho times the noise of its count. A fit then gains the spurious information

    rho^2 * sum over the bins of (the simulated samples' variance / the whole variance)

on the parameter. So the noise matters only with many bins, a small MC and a scatter of several percent. The functions
here bound rho for one sigma in any direction of a source's parameters.
"""

from dataclasses import replace

import numpy as np

from taubr.counts.tally import PRESELECTED, Tally
from taubr.expressions.tables import Table
from taubr.model.error_sources import CorrectionError, SystematicError
from taubr.model.shift_noise import ShiftNoise
from taubr.stats.covariance import Floats


def scatter_under_replicas(source: SystematicError, values: Floats) -> float | None:
    """Return the bound for replicas, or None if the counts lack their noise.

    The noise is counted for the first few. Their scatter is taken to grow with their shift, up to the size that all the
    replicas' spread has.
    """
    model = source.model
    systematic = model.systematics[source.systematic]
    counted = {side: systematic.models[side] for side in systematic.kind.sides_with_noise}
    with_counted_sides = replace(model, systematics={source.systematic: replace(systematic, models=counted)})
    noise = ShiftNoise(with_counted_sides, source.systematic, values)
    if noise.is_estimated:
        return None

    rows = list(model.selections)
    expected, _ = model.expected(values)
    counts = np.where(expected > 0, expected, np.inf)[rows]
    squared_scatters = 0.0
    squared_shifts = 0.0
    for side, varied in counted.items():
        of_change, with_nominal, of_nominal = (matrix.diagonal()[rows] for matrix in noise.of_counts({side: 1}))
        # What is a multiple of the nominal's noise is the same for all of a bin's events.
        scattered = of_change - with_nominal**2 / np.where(of_nominal > 0, of_nominal, np.inf)
        squared_scatters += max(scattered.sum(), 0) / (of_nominal.sum() or 1)
        squared_shifts += ((varied.expected(values)[0] - expected)[rows] ** 2 / counts).sum()
    if not squared_shifts:
        return None
    squared_spread = (source.count_shifts(values)[rows] ** 2 / counts[:, None]).sum()
    return float(np.sqrt(squared_scatters * squared_spread / squared_shifts))


def scatter_under_table(source: CorrectionError) -> float:
    """Return the bound for a table: the largest that any simulated sample has, added up over the table's names."""
    scatter_by_name: dict[str, float] = {}
    for period, _, name in source.uses():
        totals = period.totals
        assert totals is not None
        for recipe in totals.samples.recipes.values():
            if recipe.sample != "data":
                tally = totals.counts.tallies[recipe.key]
                scatter = _scatter_in_tally(tally, name, totals.samples.lookups[name].table)
                scatter_by_name[name] = max(scatter, scatter_by_name.get(name, 0))
    return sum(scatter_by_name.values())


def _scatter_in_tally(tally: Tally, name: str, table: Table) -> float:
    """Return the bound for one sample, from the weight n_b that each of its selected cells has in each bin of a table.

    With n = sum_b n_b, and the relative errors c_b that the bins share and u_b that each has alone,

        rho^2 sum_cells n = sum_cells sum_b n_b (c_b - the cell's mean c)^2 + max_b sum_cells n_b (1 - n_b / n) u_b^2

    Candidates that each take m factors from the table have up to m times that scatter.
    """
    cells, bins, derivatives = tally.correction_derivatives.entries(name)
    selected = np.abs(tally.sums[:PRESELECTED])
    is_kept = (cells < selected.size) & (derivatives * table.values[bins] != 0)
    if not (is_kept.any() and selected.any()):
        return 0.0
    cells = cells[is_kept]
    bins = bins[is_kept]
    weights = np.abs(derivatives[is_kept] * table.values[bins])
    shares = weights / np.bincount(cells, weights)[cells]

    shared_errors = table.correlated[bins] / table.values[bins]
    deviations = shared_errors - np.bincount(cells, shares * shared_errors)[cells]
    single_errors = table.uncorrelated[bins] / table.values[bins]
    of_worst_bin = np.bincount(bins, weights * (1 - shares) * single_errors**2).max()
    factors_per_candidate = max(weights.sum() / selected.sum(), 1)
    return float(factors_per_candidate * np.sqrt((weights @ deviations**2 + max(of_worst_bin, 0)) / weights.sum()))
