"""Linear propagation of every input's error to the ratios and the fractions.

The solution makes some equations hold. Let `slopes` be their derivatives by the free parameters, and `by_counts` those
by the data. When the data move by dn, or the expected counts by -dn, the parameters move by

    response @ dn,    response = inv(slopes) @ by_counts,    of shape (parameters, rows)

So a source with the covariance V in the counts gives response @ V @ response.T. In the paper's case the response is
inv(eps) / N, and the MC's V is N^2 cov(eps @ B). For one mode with eps = 0.5 +- 0.01, N = 1000 and 100 events, B = 0.2
and the response is 1 / 500. The data's 10 give 0.02, and the MC's 1000 * 0.01 * 0.2 = 2 give 0.004.
"""

from dataclasses import dataclass, replace

import numpy as np

from taubr.inference.linear.equations import Equations
from taubr.inference.linear.estimation import Solution
from taubr.model.error_sources import ErrorSource, error_sources
from taubr.model.model import Observed
from taubr.normalisation import AlreadyNormalised
from taubr.stats.covariance import Floats, transformed


@dataclass(frozen=True)
class Errors:
    """Over all modes, the fixed ones included."""

    sources: dict[str, Floats]  # (modes, modes)
    shifts: dict[str, Floats]  # (modes,), for +1 sigma of the sources that are one parameter
    fractions_covariance: Floats  # (selections, selections)
    of_parameters: Floats  # the covariance of all parameters, from all these sources
    response: Floats  # dB / d(count), of shape (modes, rows)


def responses(equations: Equations, values: Floats) -> tuple[Floats, Floats]:
    """How the solved parameters move with the data, and with each parameter that is not free."""
    model = equations.model
    _, slopes = equations.misfit(values, np.zeros(model.rows))
    inverse = np.zeros((len(values), len(model.free)))
    inverse[model.free] = np.linalg.inv(slopes[:, model.free])
    return inverse @ equations.by_counts, np.eye(len(values)) - inverse @ slopes


def fractions_of(solution: Solution, data: Observed) -> tuple[Floats, Floats, Floats]:
    """f = (data - backgrounds) / N of each selection, with its derivatives by the data and by the parameters."""
    model, values = solution.model, solution.values
    fractions, decays, by_parameter = np.zeros(model.rows), np.zeros(model.rows), np.zeros((model.rows, len(values)))
    for period, span in model.spans():
        background, slopes = period.background(values), period.background_slopes(values)
        decays[span] = period.decays.at(values)
        fractions[span] = (data.counts[span] - background) / decays[span]
        by_parameter[span] = -(slopes + np.outer(fractions[span], period.decays.gradient(values))) / decays[span, None]
    rows = list(model.selections)
    return fractions[rows], np.diag(1 / decays)[rows], by_parameter[rows]


def propagate(solution: Solution, data: Observed) -> Errors:
    model, values, modes = solution.model, solution.values, len(solution.model.modes)
    response, following = responses(solution.equations, values)
    _, direct, by_parameter = fractions_of(solution, data)
    to_ratios, to_fractions = response[:modes], direct + by_parameter @ response
    _, jacobian = model.expected(values)

    sources: dict[str, Floats] = {}
    shifts: dict[str, Floats] = {}
    of_parameters = np.zeros((len(values), len(values)))
    counts_in_fractions = np.zeros((model.rows, model.rows))
    fractions_covariance = np.zeros((len(model.selections), len(model.selections)))
    for source in error_sources(model, data.covariance):
        if source.is_solved_again:
            continue
        parameter_moves = following[:, source.parameters] * source.parameter_errors
        if source.has_shifts:
            names = [model.parameters[position].name for position in source.parameters]
            shifts |= shifts_of(source.name, names, parameter_moves[:modes])
        if source.is_in_fractions:
            of_counts = covariance_in_fractions(source, values, jacobian)
            if model.diagonal_fractions:
                of_counts = as_if_independent(solution, data, of_counts)
            counts_in_fractions += of_counts
            covariance = transformed(response, of_counts)
        else:
            moves = np.hstack([parameter_moves, response @ source.count_shifts(values)])
            covariance = moves @ moves.T
            of_sample = source.sample_covariance(values)
            if of_sample is not None:
                covariance += transformed(response, of_sample)
            if source.parameters and source.parameters[0] >= modes:  # N divides f
                fractions_covariance += (by_parameter @ parameter_moves) @ (by_parameter @ parameter_moves).T
        of_parameters += covariance
        sources[source.name] = covariance[:modes, :modes]
    fractions_covariance += transformed(to_fractions, counts_in_fractions)
    return Errors(sources, shifts, fractions_covariance, of_parameters, to_ratios)


def covariance_in_fractions(source: ErrorSource, values: Floats, jacobian: Floats) -> Floats:
    """Return the whole covariance of data - backgrounds from one source, of shape (rows, rows)."""
    shifts = np.hstack([source.parameter_shifts(jacobian), source.count_shifts(values)])
    of_sample = source.sample_covariance(values)
    return np.asarray(shifts @ shifts.T if of_sample is None else of_sample + shifts @ shifts.T)


def shifts_of(source: str, names: list[str], moves: Floats) -> dict[str, Floats]:
    """One shift if a source's parameters all move the ratios the same way, and else one for each. (modes, names)."""
    sizes = np.linalg.norm(moves, axis=0)
    largest = moves[:, np.argmax(sizes)]
    if (np.abs(largest @ moves) >= (1 - 1e-9) * sizes * sizes.max()).all():
        return {source: largest * (np.linalg.norm(sizes) / (sizes.max() or 1))}
    return {f"{source}:{name}": move for name, move in zip(names, moves.T, strict=True) if move.any()}


def as_if_independent(solution: Solution, data: Observed, covariance: Floats) -> Floats:
    """What `correlations: none` puts in place of this covariance of the counts."""
    model, values = solution.model, solution.values
    if any(not period.normalisation.uses_preselected_count for period in model.periods):
        # Unitarity ties the fractions together, so there it is the counts that are taken as independent.
        return np.diag(np.diagonal(covariance))
    # Under `sample` it is the fractions. Each moves the counts, the preselected one too, in the way that keeps N.
    _, direct, by_parameter = fractions_of(solution, data)
    of_fractions = transformed(direct + by_parameter @ responses(solution.equations, values)[0], covariance)
    of_decays = {period.decays.parameters[0] for period in model.periods}
    known = replace(
        model,
        parameters=tuple(replace(p, free=p.free and k not in of_decays) for k, p in enumerate(model.parameters)),
        periods=tuple(replace(period, normalisation=AlreadyNormalised()) for period in model.periods),
    )
    selections = list(model.selections)
    moves = model.expected(values)[1] @ responses(Equations(known, solution.equations.combination), values)[0]
    moves[selections] = np.eye(model.rows)[selections]
    return transformed(moves[:, selections] / direct.sum(axis=1), np.diag(np.diagonal(of_fractions)))
