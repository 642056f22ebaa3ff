"""Pseudo-experiments: every input is drawn from its Gaussian, and the equations are solved without linearising."""

from collections.abc import Iterable

import numpy as np

from taubr.stats.covariance import Floats, square_root
from taubr.stats.estimation import Solution
from taubr.stats.model import Observed
from taubr.stats.propagation import as_if_independent

_ELEMENTS_PER_BATCH = 1_000_000


def draw_ratios(solution: Solution, data: Observed, shifts: Iterable[Floats], count: int, seed: int) -> Floats:
    """The measured modes' ratios, one row a toy; NaN where a toy has no solution.

    The systematic `shifts` are added linearly, and the weights of a least-squares fit are held.
    """
    model, rng = solution.model, np.random.default_rng(seed)
    errors = np.array([parameter.error for parameter in model.parameters])
    of_decays = sorted({position for period in model.periods for position in period.decays.parameters})
    # The other parameters only scale backgrounds, and so are drawn with the counts.
    scale_errors = errors.copy()
    scale_errors[model.fixed + of_decays] = 0
    counts_root = square_root(_counts_covariance(solution, data, scale_errors))
    spreads = [period.efficiency.covariance(solution.ratios) for period in model.periods]
    systematics = np.array(list(shifts)).reshape(-1, len(model.modes))
    toys = np.empty((count, len(model.measured)))
    batch = max(1, _ELEMENTS_PER_BATCH // (model.rows * len(model.modes)))
    for start in range(0, count, batch):
        size = min(batch, count - start)
        noise = [spread.deviations(rng, size) for spread in spreads]
        counts = data.counts + rng.standard_normal((size, counts_root.shape[1])) @ counts_root.T
        values = np.tile(solution.values, (size, 1))
        for drawn in (model.fixed, of_decays):
            values[:, drawn] += rng.standard_normal((size, len(drawn))) * errors[drawn]
        ratios = solution.equations.roots(values, counts, noise)[:, : len(model.modes)]
        ratios += rng.standard_normal((size, len(systematics))) @ systematics
        toys[start : start + size] = ratios[:, model.measured]
    return toys


def _counts_covariance(solution: Solution, data: Observed, scale_errors: Floats) -> Floats:
    model, values = solution.model, solution.values
    moved = model.expected(values)[1] * scale_errors
    covariance: Floats = data.covariance + sum(model.background_covariances(values).values()) + moved @ moved.T
    return as_if_independent(solution, data, covariance) if model.diagonal_fractions else covariance
