"""Solving for the ratios and the number of decays together, in closed form."""

import numpy as np

from taubr.stats.covariance import Floats
from taubr.stats.problem import Problem


def solve_ratios(
    problem: Problem, combination: Floats, efficiency: Floats, signal: Floats, fixed: Floats, decays: Floats
) -> tuple[Floats, Floats]:
    """B of all modes, and N, for a batch of inputs along the first axis. NaN where there is no solution.

    `combination` turns the selections' equations into as many as there are measured modes.
    """
    measured = problem.measured
    rows = combination @ efficiency[:, :-1]
    sides = np.stack([signal[:, :-1] @ combination.T, np.einsum("tij,tj->ti", rows[:, :, problem.fixed], fixed)], -1)
    solved = np.linalg.solve(rows[:, :, measured], sides)
    # All the ratios are linear in 1 / N: B = slope / N + offset.
    slope, offset = np.zeros((2, len(signal), len(problem.modes)))
    slope[:, measured], offset[:, measured], offset[:, problem.fixed] = solved[..., 0], -solved[..., 1], fixed
    with np.errstate(all="ignore"):
        if problem.normalisation.kind == "unitarity":
            decays = slope.sum(axis=1) / (1 - offset.sum(axis=1))
        elif problem.normalisation.kind == "sample":
            decays = _decays_in_sample(signal[:, -1], efficiency[:, -1], slope, offset)
        return slope / decays[:, None] + offset, decays


def _decays_in_sample(preselected: Floats, passing: Floats, slope: Floats, offset: Floats) -> Floats:
    """The root of preselected * sum(B) / N = sum(p B), a quadratic in 1 / N. At the other root, sum(B) is near 0."""
    a = preselected * slope.sum(axis=1)
    b = preselected * offset.sum(axis=1) - (passing * slope).sum(axis=1)
    c = -(passing * offset).sum(axis=1)
    decays = np.where((preselected > 0) & (a > 0), 2 * a / (np.sqrt(b * b - 4 * a * c) - b), np.nan)
    # With one preselection efficiency for all modes the answer is plain, whatever sum(B) is.
    return np.where(np.ptp(passing, axis=1) == 0, preselected / passing[:, 0], decays)


def normalisation_equation(problem: Problem, ratios: Floats, decays: float) -> tuple[Floats, float]:
    """The derivatives, by each B and by N, of what the normalisation holds fixed: preselected count, sum(B) or N."""
    if problem.normalisation.kind == "unitarity":
        return np.ones_like(ratios), 0.0
    if problem.normalisation.kind == "given":
        return np.zeros_like(ratios), 1.0
    passing = problem.efficiency[-1]
    if np.ptp(passing) == 0:
        return np.zeros_like(ratios), float(passing[0])
    mean = float(passing @ ratios / ratios.sum())
    return decays * (passing - mean) / ratios.sum(), mean
