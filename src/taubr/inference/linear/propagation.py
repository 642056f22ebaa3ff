"""Linear propagation of every input's error to the ratios and the fractions.

The solution makes some equations hold. Let J be their derivatives by the free parameters, and C those by the data.
When the data move by dn, or the expected counts by -dn, the parameters move by

    response @ dn,    response = inv(J) @ C,    of shape (parameters, rows)

So a source with the covariance V in the counts gives response @ V @ response.T. In the paper's case the response is
inv(eps) / N, the data's V is N^2 cov(f), and the MC's V is N^2 cov(eps @ B). Their sum is the paper's cov(B):

    cov(B) = inv(eps) @ (cov(f) + cov(eps @ B)) @ inv(eps).T

For one mode with eps = 0.5 +- 0.01, N = 1000 and 100 events, B = 0.2 and the response is 1 / 500. The data's error of
10 events gives 0.02, and the MC's 1000 * 0.01 * 0.2 = 2 events give 0.004.

In a fit, J holds the correction for dilution, which makes the response larger. That is the errors' second-order term.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from taubr.inference.linear.dilution import Dilution
from taubr.inference.linear.equations import Equations
from taubr.inference.linear.solution import Solution
from taubr.inference.pulled_noise import pulled_noise
from taubr.model.error_sources import DATA_STAT, ErrorSource, error_sources
from taubr.model.model import Observed
from taubr.normalisation import AlreadyNormalised
from taubr.stats.covariance import Floats, covariance_factor, propagate_covariance, standard_deviations

_ROUNDING = 1e-8  # of a parameter: the root of what rounding leaves of a variance of 0
_PARALLEL = 1 - 1e-9  # the cosine between two shifts that are the same but for rounding


@dataclass(frozen=True)
class Errors:
    """The errors of a solution from every source but the systematics. The modes include the fixed ones.

    Attributes:
        sources: Each source's covariance of the ratios, of shape (modes, modes).
        shifts: The change of the ratios for +1 sigma of each source that is one parameter, of shape (modes,).
        fractions_covariance: cov(f), of shape (selections, selections).
        parameter_covariance: That of all parameters from all these sources, of shape (parameters, parameters).
        response: The derivative of the ratios by the data, of shape (modes, rows).
    """

    sources: dict[str, Floats]
    shifts: dict[str, Floats]
    fractions_covariance: Floats
    parameter_covariance: Floats
    response: Floats

    @property
    def covariance(self) -> Floats:
        """The sum of `sources`."""
        return np.asarray(np.sum(list(self.sources.values()), axis=0))


class Responses(NamedTuple):
    """How the solved parameters move.

    Attributes:
        to_data: Their derivative by the data, of shape (parameters, rows).
        to_parameters: Their derivative by each parameter that is not free, of shape (parameters, parameters). The
            columns of the free ones are 0.
    """

    to_data: Floats
    to_parameters: Floats


def responses(equations: Equations, values: Floats) -> Responses:
    """Return how the solution at `values` must move for its equations to go on holding."""
    free = equations.model.free
    jacobian = equations.jacobian(values)  # (equations, parameters)
    inverse = np.zeros((len(values), len(free)))
    inverse[free] = np.linalg.inv(jacobian[:, free])
    return Responses(to_data=inverse @ equations.by_counts, to_parameters=np.eye(len(values)) - inverse @ jacobian)


class Fractions(NamedTuple):
    """f = (data - backgrounds) / N of each selection.

    Attributes:
        values: f, of shape (selections,).
        by_data: Its derivative by the data, with the parameters held, of shape (selections, rows).
        by_parameter: Its derivative by the parameters, of shape (selections, parameters).
    """

    values: Floats
    by_data: Floats
    by_parameter: Floats

    def response_to_data(self, response: Floats) -> Floats:
        """Return the whole derivative of f by the data, as N and the free scales follow them by `response`."""
        return np.asarray(self.by_data + self.by_parameter @ response)


def measured_fractions(solution: Solution, data: Observed) -> Fractions:
    """Return the measured fractions, with their derivatives."""
    model = solution.model
    values = solution.values
    decays = np.zeros(model.rows)
    fractions = np.zeros(model.rows)
    by_parameter = np.zeros((model.rows, len(values)))
    for period, rows in model.periods_with_rows():
        decays[rows] = period.decays.at(values)
        fractions[rows] = (data.counts[rows] - period.background(values)) / decays[rows]
        through_decays = np.outer(fractions[rows], period.decays.gradient(values))
        by_parameter[rows] = -(period.background_jacobian(values) + through_decays) / decays[rows, None]
    selections = list(model.selections)
    return Fractions(fractions[selections], np.diag(1 / decays)[selections], by_parameter[selections])


def propagate(solution: Solution, data: Observed) -> Errors:
    """Return the errors of a solution from each of the model's sources, but for those that are solved again."""
    model = solution.model
    values = solution.values
    modes = len(model.modes)
    response = responses(solution.equations, values)
    fractions = measured_fractions(solution, data)
    _, jacobian = model.expected(values)

    covariances: dict[str, Floats] = {}  # of all parameters
    shifts: dict[str, Floats] = {}
    signal_covariance = np.zeros((model.rows, model.rows))  # of data - backgrounds
    fractions_covariance = np.zeros((len(model.selections), len(model.selections)))
    for source in error_sources(model, data.covariance):
        if source.is_solved_again:
            continue
        parameter_shifts = response.to_parameters[:, source.parameters] * source.parameter_errors
        if source.has_shifts:
            names = [model.parameters[position].name for position in source.parameters]
            shifts |= named_shifts(source.name, names, parameter_shifts[:modes])

        if source.is_in_fractions:
            of_counts = _covariance_of_counts(source, values, jacobian)
            if model.diagonal_fractions:
                of_counts = as_if_independent(solution, data, of_counts)
            signal_covariance += of_counts
            covariances[source.name] = propagate_covariance(response.to_data, of_counts)
            continue

        all_shifts = np.hstack([parameter_shifts, response.to_data @ source.count_shifts(values)])
        covariances[source.name] = all_shifts @ all_shifts.T
        of_sample = source.sample_covariance(values)
        if of_sample is not None:
            covariances[source.name] += propagate_covariance(response.to_data, of_sample)
        if source.parameters and not source.is_fixed_ratio:  # a given N divides f
            fraction_shifts = fractions.by_parameter @ parameter_shifts
            fractions_covariance += fraction_shifts @ fraction_shifts.T

    for name, covariance in pulled_noise(model, values, solution.pulls, response.to_data).items():
        covariances[name] = covariances[name] + covariance
    if solution.equations.dilution is not None:
        _add_second_order(covariances, solution.equations.dilution, values)
    fractions_covariance += propagate_covariance(fractions.response_to_data(response.to_data), signal_covariance)
    return Errors(
        sources={name: covariance[:modes, :modes] for name, covariance in covariances.items()},
        shifts=shifts,
        fractions_covariance=fractions_covariance,
        parameter_covariance=np.sum(list(covariances.values()), axis=0),
        response=response.to_data[:modes],
    )


def _add_second_order(covariances: dict[str, Floats], dilution: Dilution, values: Floats) -> None:
    """Give each noisy sample its second-order term, in place. The covariances are those of all parameters.

    That is the scatter of the correction, and what the correction added to the data's covariance D. Without a sample
    whose share of the information is E, D would be (1 - E) D (1 - E)^T. The difference is moved to that sample.
    """
    # Under `correlations: none` the data give N no error, and its rounding must not count as one.
    has_error = standard_deviations(covariances[DATA_STAT]) > _ROUNDING * np.abs(values)
    for source, scatter in dilution.scatter(values).items():
        undoing = np.eye(len(scatter)) - dilution.fit.directions @ dilution.offset_jacobians[source]
        moved = _excess(covariances[DATA_STAT] * np.outer(has_error, has_error), undoing)
        covariances[DATA_STAT] = covariances[DATA_STAT] - moved
        covariances[source] = covariances[source] + moved + scatter


def _excess(covariance: Floats, undoing: Floats) -> Floats:
    """Return covariance - undoing @ covariance @ undoing.T, in those directions in which that is positive.

    So both the result and what it leaves of the covariance are covariances.

    >>> _excess(np.diag([4.0, 4.0]), np.diag([0.5, 1.1])).round(9).tolist()
    [[3.0, 0.0], [0.0, 0.0]]
    """
    errors = standard_deviations(covariance)
    units = np.where(errors > 0, errors, np.inf)[:, None]
    factor = covariance_factor(covariance)
    if not factor.size:
        return np.zeros_like(covariance)
    whitened, *_ = np.linalg.lstsq(factor / units, undoing @ factor / units, rcond=None)
    shares, directions = np.linalg.eigh(np.eye(len(whitened)) - whitened @ whitened.T)
    return propagate_covariance(factor @ directions, np.diag(shares.clip(0, 1)))


def _covariance_of_counts(source: ErrorSource, values: Floats, jacobian: Floats) -> Floats:
    """Return one source's whole covariance of the counts, of shape (rows, rows), given the model's Jacobian."""
    shifts = np.hstack([source.parameter_shifts(jacobian), source.count_shifts(values)])
    covariance: Floats = shifts @ shifts.T
    of_sample = source.sample_covariance(values)
    return covariance if of_sample is None else of_sample + covariance


def named_shifts(source: str, names: list[str], shifts: Floats) -> dict[str, Floats]:
    """Return a source's shifts of the ratios, under the names that the result gives them.

    If all its parameters move the ratios along one line, as a luminosity and a cross section do, there is one shift
    whose size is their sum in quadrature. Otherwise each parameter that moves them has its own, as SOURCE:NAME.

    Args:
        source: The source's name.
        names: The names of its parameters.
        shifts: The change of the ratios for +1 sigma of each, of shape (modes, names).
    """
    sizes = np.linalg.norm(shifts, axis=0)
    largest = shifts[:, np.argmax(sizes)]
    is_parallel = np.abs(largest @ shifts) >= _PARALLEL * sizes * sizes.max()
    if is_parallel.all():
        return {source: largest * (np.linalg.norm(sizes) / (sizes.max() or 1))}
    return {f"{source}:{name}": shift for name, shift in zip(names, shifts.T, strict=True) if shift.any()}


def as_if_independent(solution: Solution, data: Observed, covariance: Floats) -> Floats:
    """Return what `correlations: none` puts in place of a covariance of the counts, of shape (rows, rows).

    That is its diagonal, unless N is the preselected count in every period. It is then the fractions that are taken as
    independent, as in the paper, and this is the covariance of the counts that gives them their variances and no more.
    (Unitarity ties the fractions together, so there it must be the counts.)
    """
    model = solution.model
    values = solution.values
    if not all(period.normalisation.uses_preselected_count for period in model.periods):
        return np.diag(np.diagonal(covariance))

    fractions = measured_fractions(solution, data)
    fractions_by_data = fractions.response_to_data(responses(solution.equations, values).to_data)
    fraction_variances = np.diagonal(propagate_covariance(fractions_by_data, covariance))

    # One fraction alone must move. So its count moves, and the preselected count follows in the way that keeps N.
    positions_of_decays = {period.decays.parameters[0] for period in model.periods}
    parameters = [
        replace(parameter, free=False) if position in positions_of_decays else parameter
        for position, parameter in enumerate(model.parameters)
    ]
    periods = [replace(period, normalisation=AlreadyNormalised()) for period in model.periods]  # it has no equation
    with_decays_held = replace(model, parameters=tuple(parameters), periods=tuple(periods))
    response = responses(replace(solution.equations, model=with_decays_held), values).to_data
    _, jacobian = model.expected(values)
    selections = list(model.selections)
    counts_by_count = jacobian @ response  # of which the preselections' rows are wanted
    counts_by_count[selections] = np.eye(model.rows)[selections]
    inverse_decays = fractions.by_data.sum(axis=1)
    counts_by_fraction = counts_by_count[:, selections] / inverse_decays
    return propagate_covariance(counts_by_fraction, np.diag(fraction_variances))
