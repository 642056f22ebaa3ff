"""The chi2 of a least-squares fit, which has every error in V, and its part between periods.

Wherever a function here takes `rows`, those are the model's rows of the selections that are used.
"""

from dataclasses import replace

import numpy as np

from taubr.errors import TaubrError
from taubr.inference.linear.least_squares import p_value
from taubr.inference.linear.solution import Solution
from taubr.inference.linear.thin_rows import variance_factors
from taubr.inference.linear.weights import (
    Linearised,
    Weights,
    filled_data_covariance,
    linearise,
    residual_covariance,
    weights_at,
    with_idle_preselections,
)
from taubr.inference.pulled_noise import LinearMisfit, chi2_with_noise, noisy_systematics
from taubr.model.error_sources import (
    SystematicError,
    constraint_shifts,
    error_sources,
)
from taubr.model.model import Model, Observed
from taubr.stats.covariance import Floats, propagate_covariance, standard_deviations, whitening_matrix

_CONTRADICTION = 1e-4  # of the counts in a relation that has no error; numbers typed to five digits stay under it
_NEGLIGIBLE = 1e-9  # a count or a singular value that is rounding


def with_chi2(solution: Solution, data: Observed, rows: list[int]) -> Solution:
    """Return the solution with its chi2, for which V has every error.

    But for the correction for dilution, chi2 is made of the misfit alone, so it does not depend on the weights that the
    solution used.
    """
    shifts = constraint_shifts(solution.model, solution.values)
    weights = weights_at(solution.model, data, solution.values, rows, shifts)
    fit = weights.fit
    expected, _ = solution.model.expected(solution.values)
    residuals = (data.counts - expected)[rows]
    allowed = _CONTRADICTION * np.abs(fit.exact) @ np.abs(data.counts[rows]) + _NEGLIGIBLE
    if (np.abs(fit.exact @ residuals) > allowed).any():
        raise TaubrError(
            "there are more selections than measured modes, and they contradict one another where they have no "
            "error. Give errors on the inputs, or keep one selection for each mode."
        )
    chi2 = _chi2(solution, data, rows, weights)
    return replace(solution, chi2=chi2, ndf=fit.ndf, p_value=p_value(chi2, fit.ndf))


def _chi2(solution: Solution, data: Observed, rows: list[int], weights: Weights) -> float:
    """Return chi2 of the residuals of the used selections, with what the noise of the templates changes in it.

    The minimum of chi2 fits that noise too, so chi2 is taken at the corrected solution. And with u = inv(V) r there, a
    row gives about u_i^2 / inv(V)_ii to it, which is divided by the row's factor in `thin_rows`.
    """
    model = solution.model
    expected, _ = model.expected(solution.values)
    residuals = (data.counts - expected)[rows]
    if solution.weight_noises is None:
        return weights.fit.chi2(residuals)

    to_residuals = weights.linear.to_residuals
    left_inverse = weights.fit.left_inverse
    from_minimum = np.zeros(len(left_inverse))  # the unknowns at the fit's own minimum, less those at the solution
    if solution.equations.dilution is not None and len(model.periods) == 1:
        from_minimum = weights_at(model, data, solution.values, rows, shifts=None).fit.left_inverse @ residuals
    elif solution.equations.dilution is not None:
        # The fit weighs with the profiled shifts. How far the whole ones would move its minimum is no misfit.
        at_minimum, _ = model.expected(solution.weight_noises.fit.values)
        from_minimum = left_inverse @ to_residuals @ (at_minimum - expected)
    of_unknowns = whitening_matrix(propagate_covariance(left_inverse, weights.covariance))
    pulls = np.append(weights.fit.whitening @ residuals, of_unknowns @ from_minimum)

    whitening = (
        np.vstack([weights.fit.whitening, of_unknowns @ left_inverse])
        @ to_residuals
        @ np.linalg.inv(solution.weight_noises.fit.basis)
    )
    weighted_residuals = pulls @ whitening
    inverse_variances = np.square(whitening).sum(axis=0)
    squared_pulls = weighted_residuals**2 / np.where(inverse_variances > 0, inverse_variances, np.inf)
    factors = variance_factors(solution.weight_noises, solution.values, weighted_residuals)
    return max(float(pulls @ pulls + squared_pulls @ (1 / factors - 1)), 0.0)


def with_noise_in_chi2(solution: Solution, data: Observed, rows: list[int]) -> Solution:
    """Return the solution with a chi2 that allows for the noise of the systematics' shifts. Nothing else changes.

    The solution's chi2 takes the shifts for exact, and has a correction for the noise of the nominal templates. That
    correction is in proportion to the squared residuals, so it shrinks as far as the shifts' noise explains those:

        chi2 = with noise + (the solution's - if exact) * min(with noise / if exact, 1)
    """
    model = solution.model
    noisy = noisy_systematics(model, solution.values) if solution.ndf else []
    if not noisy:
        return solution
    linear = linearise(model, solution.values, rows)
    misfit = _misfit(model, data, solution.values, rows, linear, noisy)
    with_noise = chi2_with_noise(misfit, model, solution.values, dict.fromkeys(noisy, 0.0), linear.to_residuals)
    if_exact = misfit.chi2()
    share_left = with_noise / if_exact if with_noise < if_exact else 1.0
    chi2 = max(with_noise + share_left * (solution.chi2 - if_exact), 0.0)  # only rounding can make it negative
    return replace(solution, chi2=chi2, p_value=p_value(chi2, solution.ndf))


def _misfit(
    model: Model, data: Observed, values: Floats, rows: list[int], linear: Linearised, noisy: list[str]
) -> LinearMisfit:
    """Return the residuals with the raw shifts of the systematics named in `noisy`, and every other error in V."""
    sources = [source for source in error_sources(model) if isinstance(source, SystematicError)]
    noisy_shifts = [source.count_shifts(values) for source in sources if source.systematic in noisy]
    others = {name: systematic for name, systematic in model.systematics.items() if name not in noisy}
    other_shifts = constraint_shifts(replace(model, systematics=others), values)
    expected, _ = model.expected(values)
    shifts = np.hstack([np.zeros((model.rows, 0)), *noisy_shifts])
    data_covariance = filled_data_covariance(model, data, values, rows, np.hstack([other_shifts, shifts]))
    return LinearMisfit(
        residuals=linear.to_residuals
        @ (data.counts - expected),  # a likelihood's N need not give the preselected count
        covariance=residual_covariance(model, data, values, linear.to_residuals, other_shifts, data_covariance),
        design=with_idle_preselections(model, data, linear),
        shifts=linear.to_residuals @ shifts,
    )


def between_periods(solution: Solution, data: Observed, rows: list[int]) -> tuple[float, int]:
    """Return the part of chi2, and of its degrees of freedom, that goes away when each period has ratios of its own."""
    model = solution.model
    values = model.nominal  # a likelihood's pulls are left out, as V has their errors
    values[model.free] = solution.values[model.free]
    linear = linearise(model, values, rows)
    noisy = noisy_systematics(model, values)
    together = _misfit(model, data, values, rows, linear, noisy)

    # Each period gets its own copy of the design's columns. The copies may repeat one another, so a basis is taken.
    copies = []
    for _, period_rows in model.periods_with_rows():
        is_in_period = np.isin(rows, range(period_rows.start, period_rows.stop))
        copies.append(linear.design * is_in_period[:, None])
    errors = standard_deviations(together.covariance + together.shifts @ together.shifts.T)
    units = np.where(errors > 0, errors, 1)[:, None]
    columns = np.hstack(copies) / units
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    directions, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
    apart = replace(together, design=directions[:, singular_values > _NEGLIGIBLE] * units)

    pulls = dict.fromkeys(noisy, 0.0)
    chi2_together = chi2_with_noise(together, model, values, pulls, linear.to_residuals)
    chi2_apart = chi2_with_noise(apart, model, values, pulls, linear.to_residuals)
    return max(chi2_together - chi2_apart, 0.0), together.if_exact.ndf - apart.if_exact.ndf
