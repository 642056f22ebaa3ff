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
from taubr.model.model import Observed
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
    slopes, errors = model.expected(values)[1], np.array([parameter.error for parameter in model.parameters])
    held = model.held
    moves = {source: following[:, positions] * errors[positions] for source, positions in held.items()}

    # What moves the counts: the data, and each background with its scale.
    in_counts = {"data_stat": data.covariance}
    for name, covariance in model.background_covariances(values).items():
        moved = (slopes * errors)[:, held.get(f"background:{name}", [])]
        in_counts[f"background:{name}"] = covariance + moved @ moved.T
    if model.diagonal_fractions:
        in_counts = {name: as_if_independent(solution, data, covariance) for name, covariance in in_counts.items()}
    sources = {"data_stat": data.covariance, "mc_stat": model.mc_covariance(values)} | in_counts
    of_parameters = transformed(response, np.sum(list(sources.values()), axis=0))
    sources = {name: transformed(to_ratios, covariance) for name, covariance in sources.items()}
    fractions_covariance = transformed(to_fractions, np.sum(list(in_counts.values()), axis=0))
    shifts: dict[str, Floats] = {}
    for source in [*filter(moves.__contains__, in_counts), *(source for source in moves if source not in in_counts)]:
        move, is_ratio = moves[source], held[source][0] < modes
        if is_ratio or move.any():
            shifts |= shifts_of(source, [model.parameters[position].name for position in held[source]], move[:modes])
            if source not in in_counts:
                sources[source] = move[:modes] @ move[:modes].T
                of_parameters += move @ move.T
                fractions_covariance += 0 if is_ratio else (by_parameter @ move) @ (by_parameter @ move).T
    for name, moved in model.correction_moves(values).items():
        move = response @ moved
        sources[f"correction:{name}"] = move[:modes] @ move[:modes].T
        of_parameters += move @ move.T
    return Errors(sources, shifts, fractions_covariance, of_parameters, to_ratios)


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
    if any(period.normalisation != "sample" for period in model.periods):
        # Unitarity ties the fractions together, so there it is the counts that are taken as independent.
        return np.diag(np.diagonal(covariance))
    # Under `sample` it is the fractions. Each moves the counts, the preselected one too, in the way that keeps N.
    _, direct, by_parameter = fractions_of(solution, data)
    of_fractions = transformed(direct + by_parameter @ responses(solution.equations, values)[0], covariance)
    of_decays = {period.decays.parameters[0] for period in model.periods}
    known = replace(
        model,
        parameters=tuple(replace(p, free=p.free and k not in of_decays) for k, p in enumerate(model.parameters)),
        periods=tuple(replace(period, normalisation="given") for period in model.periods),
    )
    selections = list(model.selections)
    moves = model.expected(values)[1] @ responses(Equations(known, solution.equations.combination), values)[0]
    moves[selections] = np.eye(model.rows)[selections]
    return transformed(moves[:, selections] / direct.sum(axis=1), np.diag(np.diagonal(of_fractions)))
