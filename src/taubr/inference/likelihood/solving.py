"""`fit: likelihood`: the fit, and its results in the form that the default estimator gives."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from taubr.errors import TaubrError
from taubr.inference.likelihood.fitting import Fit, fit_model
from taubr.inference.likelihood.goodness import goodness_of_fit
from taubr.inference.linear.estimation import with_best_weights
from taubr.inference.linear.propagation import Errors, named_shifts, propagate
from taubr.inference.linear.solution import Solution
from taubr.inference.linear.used_rows import first_guess, require_determined
from taubr.model.error_sources import ErrorSource, error_sources
from taubr.model.model import Model, Observed
from taubr.stats.covariance import Floats

_COMPARABLE_CHI2 = 9.0  # three sigma: the data do not rule out a minimum that is within this of the lowest


class LikelihoodSolution(NamedTuple):
    """The outcome of fitting from every start.

    Attributes:
        fit: The fit that is reported.
        solution: Its parameters and goodness of fit, in the form that the default estimator gives.
        other_solutions: The ratios at any other minima that are about as good, each of shape (modes,).
    """

    fit: Fit
    solution: Solution
    other_solutions: list[Floats]


class LikelihoodErrors(NamedTuple):
    """The errors of a fit. The parameters here are the model's, without the alphas.

    Attributes:
        errors: The budget of every source but the systematics, in the form that the default estimator gives.
        constraint_shifts: By source of error, the shift of the parameters for +1 sigma of each of its constraints, of
            shape (constraints, parameters). The systematics' errors are made from these.
        response: d parameter / d count, of shape (parameters, the model's rows).
    """

    errors: Errors
    constraint_shifts: dict[str, Floats]
    response: Floats


class Pull(NamedTuple):
    """A constrained parameter after the fit: its offset from its centre, and its error, in its constraint's sigmas."""

    value: float
    error: float


def solve_by_likelihood(model: Model, data: Observed, rows: list[int], starts: list[Floats]) -> LikelihoodSolution:
    """Fit from each start, and return the first fit whose -2 ln L is within 9 of the lowest.

    A later fit that is within 9 too is listed as another solution, if some ratio differs by more than its error.

    Args:
        model: The model.
        data: The data, over the model's rows.
        rows: The model's rows to use.
        starts: The parameters at each of the default estimator's solutions, the preferred one first. If there is none,
            or the fit fails from all, it starts from a first guess.
    """
    guess = first_guess(model, data, rows)
    require_determined(model, guess, rows)
    fits = []
    for start in starts:
        with suppress(TaubrError):
            fits.append(fit_model(model, data, rows, start))
    if not fits:
        fits.append(fit_model(model, data, rows, guess))

    lowest_chi2 = min(fit.best.value for fit in fits)
    chosen, *other_fits = [fit for fit in fits if fit.best.value <= lowest_chi2 + _COMPARABLE_CHI2]

    mode_count = len(model.modes)
    ratios = chosen.best.x[:mode_count]
    least_difference = chosen.errors[:mode_count] + 1e-12  # an exact ratio may differ by rounding
    other_solutions = []
    for other in other_fits:
        other_ratios = other.best.x[:mode_count]  # the alphas that follow may differ in number from fit to fit
        if (np.abs(other_ratios - ratios) > least_difference).any():
            other_solutions.append(other_ratios)

    parameter_count = len(model.parameters)
    equations = with_best_weights(model, data, chosen.error_point.x[:parameter_count], rows).equations
    chi2, ndf, p_value = goodness_of_fit(chosen)
    solution = Solution(equations, chosen.best.x[:parameter_count], chi2, ndf, p_value)
    return LikelihoodSolution(chosen, solution, other_solutions)


def likelihood_errors(fit: Fit, solution: Solution, data: Observed) -> LikelihoodErrors:
    """Return the fit's errors, split by the model's list of the sources of error.

    A source's covariance is the sum of the outer products of its constraints' shifts, plus what the size of its sample
    gives. `taubr.inference.likelihood.fitting` has the formulae.
    """
    parameter_count = len(solution.values)
    mode_count = len(solution.ratios)
    sources = error_sources(solution.model, data.covariance)
    shifts = {source.name: _constraint_shifts(fit, source) for source in sources}
    from_samples = fit.covariances_from_samples()

    covariances = {}  # (parameters, parameters)
    for source in sources:
        if source.is_solved_again:  # a systematic, which joins the budget later, with its own details
            continue
        covariance = shifts[source.name].T @ shifts[source.name]
        if source.name in from_samples:
            covariance += from_samples[source.name][:parameter_count, :parameter_count]
        covariances[source.name] = covariance

    ratio_covariances = {name: covariance[:mode_count, :mode_count] for name, covariance in covariances.items()}
    ratio_shifts = _ratio_shifts(fit, sources)
    fractions_covariance = propagate(solution, data).fractions_covariance
    parameter_covariance = np.sum(list(covariances.values()), axis=0)
    response = fit.response[:parameter_count] @ fit.likelihood.rows.basis
    whole_response = fit.response if fit.second_order is None else fit.second_order.amplified(fit.response)
    of_ratios = whole_response[:mode_count] @ fit.likelihood.rows.basis
    errors = Errors(ratio_covariances, ratio_shifts, fractions_covariance, parameter_covariance, of_ratios)
    return LikelihoodErrors(errors, shifts, response)


def _constraint_shifts(fit: Fit, source: ErrorSource) -> Floats:
    """Return the shifts for +1 sigma of a source's parameters and alphas, of shape (those, the model's parameters)."""
    first_alpha = len(source.model.parameters)
    alpha_sources = np.array(fit.likelihood.templates.sources)
    alphas = first_alpha + np.flatnonzero(alpha_sources == source.name)
    return fit.raw_shifts[:first_alpha, [*source.parameters, *alphas]].T


def _ratio_shifts(fit: Fit, sources: list[ErrorSource]) -> dict[str, Floats]:
    """Return the signed shifts of the ratios, of shape (modes,), that the result lists, in the parameters' order."""
    model = fit.likelihood.model
    shifts: dict[str, Floats] = {}
    for source in sorted(sources, key=lambda source: source.parameters):
        if source.has_shifts:
            names = [model.parameters[position].name for position in source.parameters]
            shifts |= named_shifts(source.name, names, fit.constraint_shifts[: len(model.modes), source.parameters])
    return shifts


def nuisance_pulls(fit: Fit) -> dict[str, Pull]:
    """Return the pull of each constrained parameter and each systematic, by name.

    A table or a set of replicas has several alphas. It is shown by the first, which moves the counts most.
    """
    likelihood = fit.likelihood
    names = dict(likelihood.model.constrained)  # by position in x
    for position, source in enumerate(likelihood.templates.sources, start=len(likelihood.model.parameters)):
        if source not in names.values():
            names[position] = source

    offsets = fit.best.x - likelihood.centres
    errors = fit.total_errors
    pulls = {}
    for position, name in names.items():
        width = likelihood.widths[position]
        pulls[name] = Pull(value=float(offsets[position] / width), error=float(errors[position] / width))
    return pulls
