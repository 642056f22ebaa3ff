"""Linear propagation of every input's error to the ratios and the fractions."""

from dataclasses import dataclass

import numpy as np

from taubr.stats.covariance import Floats, transformed
from taubr.stats.inversion import Solution, mc_covariance
from taubr.stats.normalisation import normalisation_equation
from taubr.stats.paper import Determinant, determinant_from
from taubr.stats.problem import Problem


@dataclass(frozen=True)
class Errors:
    """Over all modes, the fixed ones included."""

    sources: dict[str, Floats]
    shifts: dict[str, Floats]
    fractions_covariance: Floats
    response: Floats  # dB / d(count in a selection)


def _responses(problem: Problem, solution: Solution) -> tuple[Floats, Floats, Floats]:
    """d(B, N) by the selections' counts and the normalisation's constant; dB by each fixed ratio; dB by f."""
    ratios, decays, combination = solution.ratios, solution.decays, solution.combination
    measured, size = problem.measured, len(problem.measured)
    rows = combination @ problem.efficiency[:-1]
    by_ratio, by_decays = normalisation_equation(problem, ratios, decays)
    jacobian = np.block([[decays * rows, (rows @ ratios)[:, None]], [by_ratio[None], np.array([[by_decays]])]])
    inverse = np.zeros((len(ratios) + 1, size + 1))
    inverse[[*measured, -1]] = np.linalg.inv(jacobian[:, [*measured, -1]])
    by_fixed = -inverse[:-1] @ jacobian[:, problem.fixed] + np.eye(len(ratios))[:, problem.fixed]
    by_fraction = np.zeros((len(ratios), combination.shape[1]))
    by_fraction[measured] = np.linalg.solve(rows[:, measured], combination)
    return np.hstack([inverse[:, :-1] @ combination, inverse[:, -1:]]), by_fixed, by_fraction


def propagate(problem: Problem, solution: Solution) -> Errors:
    response, by_fixed, by_fraction = _responses(problem, solution)
    fractions = problem.signal[:-1] / solution.decays
    to_ratios = response[:-1].copy()
    to_fractions = (np.eye(len(fractions), len(fractions) + 1) - np.outer(fractions, response[-1])) / solution.decays
    normalisation_shift = to_ratios[:, -1] * problem.normalisation.error
    fractions_shift = to_fractions[:, -1] * problem.normalisation.error
    if problem.normalisation.kind != "sample":
        to_ratios[:, -1] = to_fractions[:, -1] = 0  # the preselected count plays no part
    fractions_covariance = np.outer(fractions_shift, fractions_shift)

    def through_fractions(covariance: Floats) -> Floats:
        # Unitarity ties the fractions together, so there it is the counts that are taken as independent.
        if problem.diagonal_fractions and problem.normalisation.kind == "unitarity":
            covariance = np.diag(np.diagonal(covariance))
        part = transformed(to_fractions, covariance)
        if problem.diagonal_fractions and problem.normalisation.kind != "unitarity":
            part = np.diag(np.diagonal(part))
        fractions_covariance[...] += part
        return transformed(by_fraction, part)

    sources = {
        "data_stat": through_fractions(problem.data.covariance),
        "mc_stat": transformed(to_ratios, mc_covariance(problem, solution.ratios, solution.decays)),
    }
    shifts = {}
    for name, background in problem.backgrounds.items():
        moved = background.scale_shift
        sources[f"background:{name}"] = through_fractions(background.covariance + np.outer(moved, moved))
        if moved.any():
            shifts[f"background:{name}"] = -to_ratios @ moved
    one_parameter = {
        f"fixed:{name}": slope * error
        for slope, (name, (_, error)) in zip(by_fixed.T, problem.fixed_ratios.items(), strict=True)
    }
    if problem.normalisation.error:
        one_parameter["normalisation"] = normalisation_shift
    sources |= {name: np.outer(shift, shift) for name, shift in one_parameter.items()}
    return Errors(sources, shifts | one_parameter, fractions_covariance, to_ratios[:, :-1])


def sandwich_factors(problem: Problem, solution: Solution) -> tuple[Floats, Floats]:
    """The (left) inverse of the measured modes' efficiencies, padded such that d inv = -left @ d eps @ right."""
    measured = problem.measured
    rows = solution.combination @ problem.efficiency[:-1, measured]
    inverse = np.linalg.solve(rows, solution.combination)
    right = np.zeros((len(problem.modes), inverse.shape[1]))
    right[measured] = inverse
    return np.pad(inverse, [(0, 0), (0, 1)]), right


def reliability(problem: Problem, solution: Solution) -> Determinant:
    """det / sigma(det). With more selections than modes, that of the square system which the fit's weights make."""
    _, right = sandwich_factors(problem, solution)
    relative_variance = problem.efficiency_covariance.of_sum(np.pad(right.T, [(0, 1), (0, 0)]))
    used = problem.efficiency[:-1, problem.measured][solution.combination.any(axis=0)]
    if used.shape[0] == used.shape[1]:
        sign, log_magnitude = np.linalg.slogdet(used)
        return determinant_from(sign, log_magnitude, relative_variance)
    return determinant_from(1, np.linalg.slogdet(used.T @ used)[1] / 2, relative_variance)
