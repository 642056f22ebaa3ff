"""Choosing among the roots of equations that are not linear in the ratios.

A veto of events with two electrons leaves N B (1 - B) of them, so B and 1 - B give the same count.
"""

from contextlib import suppress

import numpy as np

from taubr.errors import TaubrError
from taubr.inference.linear.equations import Equations
from taubr.inference.linear.estimation import NoRootError, Solution, first_guess, solve, unweighted_equations
from taubr.inference.linear.propagation import propagate
from taubr.model.model import Model, Observed
from taubr.stats.covariance import Floats, standard_deviations

_PHYSICAL_SIGMAS = 4.0
_RIVAL_CHI2 = 9.0  # a fit that is worse by more than this is ruled out
_RANDOM_STARTS = 8
_MOST_ROOTS = 8


def solve_with_other_solutions(
    model: Model, data: Observed, rows: list[int], is_complete: bool
) -> tuple[Solution, list[Solution]]:
    """The physical solution nearest to the first guess, and any others that the data allow.

    `is_complete` says that the modes are all the decays there are, so that physical ratios sum to 1.
    """
    try:
        near = [solve(model, data, rows)]
    except NoRootError as error:
        near, failure = [], error
    equations = near[0].equations if near else unweighted_equations(model, first_guess(model, data, rows), rows)
    physical = [solution for solution in near if _is_physical(solution, data, is_complete)]
    known = [solution.ratios for solution in near]
    for root in _roots(equations, data, rows):
        if len(known) < _MOST_ROOTS and not _is_among(root[: len(model.modes)], known):
            with suppress(TaubrError):
                found = solve(model, data, rows, root)
                if not _is_among(found.ratios, known) and _is_physical(found, data, is_complete):
                    physical.append(found)
                known += [root[: len(model.modes)]]
    least = min((solution.chi2 for solution in near + physical), default=0)
    allowed = [solution for solution in physical if solution.chi2 <= least + _RIVAL_CHI2] or near
    if not allowed:
        raise failure
    # A root near the first guess that fits as well is reported even if it is unphysical.
    others = [*allowed[1:], *(solution for solution in near if solution.chi2 <= least + _RIVAL_CHI2)]
    rivals: list[Solution] = []
    for solution in others:
        rivals += [] if _is_among(solution.ratios, [known.ratios for known in (allowed[0], *rivals)]) else [solution]
    return allowed[0], rivals


def _roots(equations: Equations, data: Observed, rows: list[int]) -> Floats:
    """Those that Newton's method reaches from near each corner of the ratios' simplex, and from points inside it."""
    model, size = equations.model, len(equations.model.measured)
    shares = np.vstack(
        [0.85 * np.eye(size) + 0.1 / size, np.random.default_rng(0).dirichlet(np.ones(size + 1), _RANDOM_STARTS)[:, 1:]]
    )
    room = max(1 - model.nominal[model.fixed].sum(), 0.1)
    roots = equations.roots(np.array([first_guess(model, data, rows, room * start) for start in shares]), data.counts)
    ratios = roots[:, model.measured]
    return roots[((ratios > -0.2) & (ratios < 1.2)).all(axis=1)]


def _is_among(ratios: Floats, others: list[Floats]) -> bool:
    return any(np.abs(ratios - other).max() < 1e-6 for other in others)


def _is_physical(solution: Solution, data: Observed, is_complete: bool) -> bool:
    covariance: Floats = np.sum(list(propagate(solution, data).sources.values()), axis=0)
    excess, allowed = solution.ratios.sum() - 1, _PHYSICAL_SIGMAS * np.sqrt(max(covariance.sum(), 0)) + 1e-6
    is_positive = (solution.ratios >= -_PHYSICAL_SIGMAS * standard_deviations(covariance) - 1e-9).all()
    is_relative = solution.model.is_relative
    return bool(is_positive and (is_relative or (abs(excess) if is_complete else excess) <= allowed))
