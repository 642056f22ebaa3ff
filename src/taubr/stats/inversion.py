"""From a Problem to the ratios: plain inversion when square, generalised least squares when not."""

from dataclasses import dataclass

import numpy as np

from taubr.errors import TaubrError
from taubr.stats.covariance import Floats, transformed
from taubr.stats.least_squares import independent_rows, least_squares
from taubr.stats.normalisation import normalisation_equation, solve_ratios
from taubr.stats.problem import Problem
from taubr.stats.rank import require_full_rank

_MAX_ITERATIONS = 200


@dataclass(frozen=True)
class Solution:
    ratios: Floats  # of all modes, the fixed ones included
    decays: float
    combination: Floats  # (measured modes, selections): the equations that were solved
    chi2: float = 0.0
    ndf: int = 0


def informative_selections(problem: Problem) -> list[int]:
    """All selections but those that repeat earlier ones, as a union of them does, in data and MC alike."""
    selections = list(range(len(problem.selections)))
    if len(selections) == len(problem.measured):
        return selections
    spread = problem.efficiency_covariance.of_product(np.ones(len(problem.modes)))
    blocks = (problem.efficiency, problem.data.counts[:, None], problem.data.covariance, spread)
    return independent_rows(*(block[:-1] for block in blocks))


def mc_covariance(problem: Problem, ratios: Floats, decays: float) -> Floats:
    """The covariance of the predicted counts that the size of the MC causes."""
    scale = np.full(len(problem.efficiency), decays)
    scale[-1] /= ratios.sum() or 1.0
    return np.asarray(problem.efficiency_covariance.of_product(ratios) * np.outer(scale, scale))


def solve(problem: Problem, rows: list[int]) -> Solution:
    """Solve the equations of the selections in `rows`."""
    efficiency = problem.efficiency[:-1, problem.measured]
    require_full_rank(efficiency, problem.selections, [problem.modes[column] for column in problem.measured])
    chosen = np.eye(len(efficiency))[rows]
    if len(rows) == len(problem.measured):
        return _solve_combined(problem, chosen)
    # The MC's part of the covariance depends on B, so the weights are iterated.
    solution = _solve_combined(problem, least_squares(efficiency[rows], np.eye(len(rows))).left_inverse @ chosen)
    for _ in range(_MAX_ITERATIONS):
        design, covariance = _linearised(problem, solution)
        fit = least_squares(design[rows], covariance[np.ix_(rows, rows)])
        previous, solution = solution, _solve_combined(problem, fit.left_inverse @ chosen)
        if np.abs(solution.ratios - previous.ratios).max() <= 1e-11 * np.abs(solution.ratios).max():
            break
    else:
        raise TaubrError(
            "the least-squares fit does not settle: the selections contradict one another, or the MC is too small "
            "to weigh them. Check the backgrounds, or keep one selection for each mode."
        )
    residuals = (problem.signal - solution.decays * problem.efficiency @ solution.ratios)[rows]
    if (np.abs(fit.exact @ residuals) > 1e-4 * np.abs(fit.exact) @ np.abs(problem.signal[rows]) + 1e-9).any():
        raise TaubrError(
            "there are more selections than measured modes, and they contradict one another where they have no "
            "error. Give errors on the inputs, or keep one selection for each mode."
        )
    pulls = fit.whitening @ residuals
    return Solution(solution.ratios, solution.decays, solution.combination, float(pulls @ pulls), len(pulls))


def _solve_combined(problem: Problem, combination: Floats) -> Solution:
    inputs = (problem.efficiency, problem.signal, problem.fixed_values, np.array(problem.normalisation.decays))
    ratios, decays = solve_ratios(problem, combination, *(values[None] for values in inputs))
    if not (np.isfinite(ratios).all() and 0 < decays[0] < np.inf):
        raise TaubrError(
            f"`normalisation: {problem.normalisation.kind}` finds no positive number of decays. The data select "
            "nothing, or the backgrounds and fixed modes exceed them: check data.cut, the preselection and the scales."
        )
    return Solution(ratios[0], float(decays[0]), combination)


def _linearised(problem: Problem, solution: Solution) -> tuple[Floats, Floats]:
    """The design matrix and the statistical covariance of the selections' counts, with N eliminated."""
    ratios, decays = solution.ratios, solution.decays
    efficiency = problem.efficiency[:-1]
    design = efficiency[:, problem.measured]
    folding = np.eye(len(efficiency), len(efficiency) + 1)
    if problem.normalisation.kind == "unitarity":
        # The parameters are the yields N B, whose sum sets the fixed modes' yields.
        feed = efficiency[:, problem.fixed] @ problem.fixed_values
        design = design + feed[:, None] / ratios[problem.measured].sum()
    elif problem.normalisation.kind == "sample":
        by_ratio, by_decays = normalisation_equation(problem, ratios, decays)
        folding[:, -1] = -efficiency @ ratios / by_decays
        design = design + np.outer(folding[:, -1], by_ratio[problem.measured]) / decays
    observed = transformed(folding, problem.signal_covariance)
    if problem.diagonal_fractions:
        observed = np.diag(np.diagonal(observed))
    return design, observed + transformed(folding, mc_covariance(problem, ratios, decays))
