"""Pseudo-experiments: every input is drawn from its Gaussian, and the equations are solved without linearising."""

from collections.abc import Iterable

import numpy as np

from taubr.inference.linear.estimation import Solution
from taubr.inference.linear.propagation import as_if_independent
from taubr.model.error_sources import ErrorSource, error_sources, sample_covariances
from taubr.model.model import Model, Observed
from taubr.stats.covariance import Floats, MatrixCovariance, square_root

_ELEMENTS_PER_BATCH = 1_000_000


def draw_ratios(solution: Solution, data: Observed, shifts: Iterable[Floats], count: int, seed: int) -> Floats:
    """The measured modes' ratios, one row a toy; NaN where a toy has no solution.

    The systematic `shifts` and the corrections are added linearly, and a fit's weights are held.
    """
    model, rng = solution.model, np.random.default_rng(seed)
    sources = [source for source in error_sources(model, data.covariance) if not source.is_solved_again]
    # A background's scale is drawn with the counts. The other parameters are drawn themselves.
    errors = np.zeros(len(model.parameters))
    for source in sources:
        if not source.is_in_fractions:
            errors[source.parameters] = source.parameter_errors
    of_decays = sorted({position for period in model.periods for position in period.decays.parameters})
    others = [position for position in np.flatnonzero(errors).tolist() if position not in model.fixed + of_decays]
    counts_root = square_root(_counts_covariance(solution, data, sources))
    spreads = [period.efficiency.covariance(solution.ratios) for period in model.periods]
    systematics = np.array(list(shifts)).reshape(-1, len(model.modes))
    toys = np.empty((count, len(model.measured)))
    batch = max(1, _ELEMENTS_PER_BATCH // (model.rows * len(model.modes)))
    for start in range(0, count, batch):
        size = min(batch, count - start)
        noise = _efficiency_noise(model, spreads, rng, size)
        counts = data.counts + rng.standard_normal((size, counts_root.shape[1])) @ counts_root.T
        values = np.tile(solution.values, (size, 1))
        for drawn in (model.fixed, of_decays, others):
            values[:, drawn] += rng.standard_normal((size, len(drawn))) * errors[drawn]
        ratios = solution.equations.roots(values, counts, noise)[:, : len(model.modes)]
        ratios += rng.standard_normal((size, len(systematics))) @ systematics
        toys[start : start + size] = ratios[:, model.measured]
    return toys


def _efficiency_noise(
    model: Model, spreads: list[MatrixCovariance], rng: np.random.Generator, size: int
) -> list[Floats]:
    """Periods that share their MC get one draw, each in proportion to its own errors."""
    drawn: dict[str, tuple[Floats, Floats]] = {}
    noise = {}
    for number in sorted(range(len(spreads)), key=lambda k: -model.periods[k].efficiency.mean.shape[1]):
        sample, variances = model.periods[number].mc, spreads[number].variances().clip(0)
        if sample not in drawn:
            drawn[sample] = spreads[number].deviations(rng, size), variances
        deviations, of_first = (part[..., : variances.shape[1]] for part in drawn[sample])
        noise[number] = (
            deviations * np.sqrt(variances / np.where(of_first > 0, of_first, np.inf))
            if len(spreads) > 1
            else deviations
        )
    return [noise[number] for number in range(len(spreads))]


def _counts_covariance(solution: Solution, data: Observed, sources: list[ErrorSource]) -> Floats:
    model, values = solution.model, solution.values
    _, jacobian = model.expected(values)
    in_fractions = [source for source in sources if source.is_in_fractions]
    scale_shifts = np.hstack([source.parameter_shifts(jacobian) for source in in_fractions])
    covariance: Floats = np.sum(list(sample_covariances(in_fractions, values).values()), axis=0)
    covariance += scale_shifts @ scale_shifts.T
    if model.diagonal_fractions:
        covariance = as_if_independent(solution, data, covariance)
    for source in sources:
        if not (source.is_in_fractions or source.is_in_efficiencies):
            shifts = source.count_shifts(values)
            covariance = sum(sample_covariances([source], values).values(), covariance + shifts @ shifts.T)
    return covariance
