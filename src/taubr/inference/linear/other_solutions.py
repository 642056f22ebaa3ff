"""Choosing among the solutions of equations that are not linear in the ratios.

A veto of events with two electrons leaves N B (1 - B) of them, so B and 1 - B give the same count.
"""

from dataclasses import replace

import numpy as np

from taubr.errors import TaubrError
from taubr.inference.linear.equations import Equations
from taubr.inference.linear.estimation import NoSolutionError, solve, unweighted_equations
from taubr.inference.linear.propagation import propagate
from taubr.inference.linear.solution import Solution
from taubr.inference.linear.used_rows import first_guess
from taubr.model.model import Model, Observed
from taubr.stats.covariance import Floats, standard_deviations

_PHYSICAL_SIGMAS = 4.0  # how far outside the physical region chance may put a true solution
_RULED_OUT_CHI2 = 9.0  # a fit that is worse by more than this, three sigma, is ruled out
_SAME_RATIOS = 1e-6  # two solutions that differ by less are one
_FARTHEST_OUTSIDE = 0.2  # a solution with a ratio this far outside [0, 1] is not worth a fit

# These bound the time that the search takes.
_RANDOM_STARTS = 8
_MOST_SOLUTIONS = 8


def solve_with_other_solutions(
    model: Model, data: Observed, rows: list[int], is_complete: bool
) -> tuple[Solution, list[Solution]]:
    """Return the physical solution nearest to the first guess, and any others that the data allow.

    If no solution is physical, that from the first guess is returned.

    Args:
        model: The model.
        data: The data.
        rows: The rows of the selections to use.
        is_complete: The modes are all the decays there are, so that physical ratios sum to 1.
    """
    failure = None
    try:
        from_guess = [solve(model, data, rows)]
        equations = from_guess[0].equations
    except NoSolutionError as error:
        failure = error
        from_guess = []
        equations = unweighted_equations(model, first_guess(model, data, rows), rows)

    physical = [solution for solution in from_guess if _is_physical(solution, data, is_complete)]
    tried = [solution.ratios for solution in from_guess]
    for start in _solutions_from_many_starts(equations, data, rows):
        start_ratios = start[: len(model.modes)]
        if len(tried) >= _MOST_SOLUTIONS or _is_among(start_ratios, tried):
            continue
        try:
            solution = solve(model, data, rows, start)  # with weights of its own
            if not _is_among(solution.ratios, tried) and _is_physical(solution, data, is_complete):
                physical.append(solution)
        except TaubrError:
            continue
        tried.append(start_ratios)

    largest_chi2 = min((solution.chi2 for solution in from_guess + physical), default=0) + _RULED_OUT_CHI2
    allowed = [solution for solution in physical if solution.chi2 <= largest_chi2] or from_guess
    if not allowed:
        assert failure is not None
        raise failure

    # The solution from the first guess is reported if it fits as well, even if it is unphysical.
    candidates = allowed + [solution for solution in from_guess if solution.chi2 <= largest_chi2]
    distinct: list[Solution] = []
    for solution in candidates:
        if not _is_among(solution.ratios, [known.ratios for known in distinct]):
            distinct.append(solution)
    reported, *others = distinct

    guessed_ratios = [solution.ratios for solution in from_guess]
    listed = []
    for other in others:
        is_from_guess = _is_among(other.ratios, guessed_ratios)
        if is_from_guess or not _needs_negative_ratios(other, reported, data, rows):
            listed.append(other)
    return reported, listed


def _needs_negative_ratios(other: Solution, reported: Solution, data: Observed, rows: list[int]) -> bool:
    """Return whether another solution is ruled out once neither it nor the reported one may have a negative ratio.

    Its errors cannot tell that. Under a tag, a negative ratio can all but cancel the tag's rate, and N and the errors
    then grow until every ratio seems to be compatible with 0.
    """
    if not _negative_modes(other):
        return False
    try:
        excess = _chi2_without_negative_ratios(other, data, rows) - _chi2_without_negative_ratios(reported, data, rows)
    except TaubrError:  # a fit that fails rules nothing out
        return False
    return excess > _RULED_OUT_CHI2


def _negative_modes(solution: Solution) -> list[int]:
    """Return the positions of the measured modes whose ratio is below 0."""
    return [position for position in solution.model.measured if solution.ratios[position] < 0]


def _chi2_without_negative_ratios(solution: Solution, data: Observed, rows: list[int]) -> float:
    """Return chi2 near a solution, with its most negative ratio held at 0, and then the next, until none is left.

    Raises:
        TaubrError: A fit fails, or no ratio would be left to fit.
    """
    while negative_modes := _negative_modes(solution):
        if len(solution.model.measured) == 1:
            raise NoSolutionError("no measured ratio is positive.")
        lowest = min(negative_modes, key=solution.ratios.__getitem__)
        parameters = list(solution.model.parameters)
        parameters[lowest] = replace(parameters[lowest], value=0.0, free=False)
        start = solution.values.copy()
        start[lowest] = 0
        solution = solve(replace(solution.model, parameters=tuple(parameters)), data, rows, start)
    return solution.chi2


def _solutions_from_many_starts(equations: Equations, data: Observed, rows: list[int]) -> Floats:
    """Return the parameters that Newton's method reaches from all over the ratios' simplex, one solution a row."""
    model = equations.model
    measured_count = len(model.measured)
    near_corners = 0.85 * np.eye(measured_count) + 0.1 / measured_count  # one mode has most of the decays
    inside = np.random.default_rng(0).dirichlet(np.ones(measured_count + 1), _RANDOM_STARTS)[:, 1:]
    left_by_fixed = max(1 - model.nominal[model.fixed].sum(), 0.1)
    starts = [first_guess(model, data, rows, left_by_fixed * shares) for shares in np.vstack([near_corners, inside])]

    solutions = equations.solve(np.array(starts), data.counts)
    ratios = solutions[:, model.measured]
    is_plausible = (ratios > -_FARTHEST_OUTSIDE) & (ratios < 1 + _FARTHEST_OUTSIDE)
    return solutions[is_plausible.all(axis=1)]


def _is_among(ratios: Floats, others: list[Floats]) -> bool:
    """Return whether these ratios are those of one of the other solutions."""
    return any(np.abs(ratios - other).max() < _SAME_RATIOS for other in others)


def _is_physical(solution: Solution, data: Observed, is_complete: bool) -> bool:
    """Return whether, within 4 sigma, no ratio is negative and their sum is at most 1; or is 1, if `is_complete`.

    The sum of relative ratios may be anything.
    """
    covariance = propagate(solution, data).covariance
    lowest = -_PHYSICAL_SIGMAS * standard_deviations(covariance) - 1e-9
    if not (solution.ratios >= lowest).all():
        return False
    if solution.model.is_relative:
        return True
    excess = solution.ratios.sum() - 1
    allowed = _PHYSICAL_SIGMAS * np.sqrt(max(covariance.sum(), 0)) + 1e-6
    return bool(abs(excess) <= allowed if is_complete else excess <= allowed)
