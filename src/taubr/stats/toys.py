"""Pseudo-experiments: every input is drawn from its Gaussian, and the equations are solved without linearising."""

from collections.abc import Iterable

import numpy as np

from taubr.stats.covariance import Floats, square_root
from taubr.stats.inversion import Solution
from taubr.stats.normalisation import solve_ratios
from taubr.stats.problem import Problem

_ELEMENTS_PER_BATCH = 1_000_000


def draw_ratios(problem: Problem, solution: Solution, shifts: Iterable[Floats], count: int, seed: int) -> Floats:
    """The measured modes' ratios, one row a toy; NaN where a toy has no solution.

    The systematic `shifts` are added linearly, and the weights of a least-squares fit are held.
    """
    rng = np.random.default_rng(seed)
    signal_root = square_root(_signal_covariance(problem))
    fixed_errors = np.array([error for _, error in problem.fixed_ratios.values()])
    systematics = np.array(list(shifts)).reshape(-1, len(problem.modes))
    toys = np.empty((count, len(problem.measured)))
    batch = max(1, _ELEMENTS_PER_BATCH // problem.efficiency.size)
    for start in range(0, count, batch):
        size = min(batch, count - start)
        ratios, _ = solve_ratios(
            problem,
            solution.combination,
            problem.efficiency + problem.efficiency_covariance.deviations(rng, size),
            problem.signal + rng.standard_normal((size, signal_root.shape[1])) @ signal_root.T,
            problem.fixed_values + rng.standard_normal((size, len(fixed_errors))) * fixed_errors,
            problem.normalisation.decays + rng.standard_normal(size) * problem.normalisation.error,
        )
        ratios += rng.standard_normal((size, len(systematics))) @ systematics
        toys[start : start + size] = ratios[:, problem.measured]
    return toys


def _signal_covariance(problem: Problem) -> Floats:
    scales = sum(np.outer(part.scale_shift, part.scale_shift) for part in problem.backgrounds.values())
    covariance = problem.signal_covariance + scales
    if not problem.diagonal_fractions:
        return covariance
    folding = np.eye(len(covariance))
    if problem.normalisation.kind == "sample":  # independent fractions: hold the total and vary the counts
        folding[:, -1] -= problem.signal / problem.signal[-1]
    return np.diag(np.diagonal(folding @ covariance @ folding.T))
