"""The goodness of fit: -2 ln L at the minimum, which is measured from a model that meets every measurement.

A shift that is not profiled may be real all the same, and must not show as a misfit. So chi2 is that of a second fit
with the raw shifts, wherever those are not the profiled ones. It is then corrected for their noise.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc, xlogy

from taubr.errors import FitError
from taubr.inference.likelihood.fitting import Fit, settled_fit
from taubr.inference.likelihood.function import EMPTY_ROW_EVENTS
from taubr.inference.likelihood.minimising import covariance_factor
from taubr.inference.pulled_noise import LinearMisfit, chi2_with_noise, noisy_systematics
from taubr.stats.covariance import Floats, correlation

# These are judgements.
_GAUSSIAN_EVENTS = 25  # with as many in each row, the deviance is taken to be distributed as chi2
_TOYS = 4000
_SMALLEST_TOY_P_VALUE = 10 / _TOYS  # further out too few toys are left, and a formula carries the tail on
_TIE = 1e-3  # in chi2: a toy with the observed counts must count as being as bad as they are


class Goodness(NamedTuple):
    """The goodness of a fit.

    Attributes:
        chi2: -2 ln L at the minimum, corrected for the shifts' noise, or 0 if there is no degree of freedom.
        ndf: The degrees of freedom.
        p_value: The probability of a chi2 as large, or None if there is no degree of freedom.
    """

    chi2: float
    ndf: int
    p_value: float | None


def goodness_of_fit(fit: Fit) -> Goodness:
    """Return chi2, its degrees of freedom and the p-value.

    ndf = rows + constraints - the directions in which the fit can move. A free parameter that rests on its bound cannot
    move, and so gives one back. The p-value is that of the chi2 distribution if every row has 25 effective events or
    more, and otherwise comes from toys.
    """
    if _degrees_of_freedom(fit, _fitted_directions(fit)) > 0:
        fit = _with_raw_shifts(fit)
    factor = _fitted_directions(fit)
    ndf = _degrees_of_freedom(fit, factor)
    if ndf <= 0:
        return Goodness(chi2=0.0, ndf=0, p_value=None)

    chi2 = max(fit.best.value, 0.0) * _noise_correction(fit)
    events = _effective_events(fit)
    if events.min() >= _GAUSSIAN_EVENTS:
        return Goodness(chi2, ndf, p_value=float(chdtrc(ndf, chi2)))
    toys = _toy_chi2(fit, events, factor)
    return Goodness(chi2, ndf, p_value=_p_value_from_toys(chi2, ndf, toys))


def _on_bounds(fit: Fit) -> list[int]:
    """Return the positions of the free parameters that rest on their bounds."""
    likelihood = fit.likelihood
    return [position for position in likelihood.model.free if fit.best.x[position] == likelihood.lower_bounds[position]]


def _fitted_directions(fit: Fit) -> Floats:
    """Return the factor of the parameters' covariance, of shape (parameters, the directions in which they can move)."""
    return covariance_factor(fit.likelihood, fit.likelihood.information(fit.best), held=_on_bounds(fit))


def _degrees_of_freedom(fit: Fit, directions: Floats) -> int:
    """Return rows + constraints - directions."""
    return int(len(fit.best.means) + np.count_nonzero(fit.likelihood.precisions) - directions.shape[1])


def _with_raw_shifts(fit: Fit) -> Fit:
    """Return the fit in which the whole of every shift is profiled.

    Should that one fail, the given fit is returned. `_noise_correction` then allows for its dropped shifts, linearly.
    """
    templates = fit.likelihood.templates
    if np.array_equal(templates.odd, templates.raw_odd) and np.array_equal(templates.even, templates.raw_even):
        return fit
    raw_templates = replace(templates, odd=templates.raw_odd, even=templates.raw_even)
    with suppress(FitError):
        return settled_fit(replace(fit.likelihood, templates=raw_templates), fit.best.x)
    return fit


def _noise_correction(fit: Fit) -> float:
    """Return the factor on -2 ln L that allows for the shifts' own noise.

    The fit is made linear and Gaussian about its minimum. The factor is that problem's `chi2_with_noise`, over its chi2
    with the shifts as the likelihood has them, which is exact.
    """
    likelihood = fit.likelihood
    model = likelihood.model
    values = fit.error_point.x[: len(model.parameters)]
    noisy = {name: fit.systematic_positions[name] for name in noisy_systematics(model, values)}
    if not (noisy or fit.dropped_shifts.any()):
        return 1.0

    as_fitted = _linear_misfit(fit, dropped_shifts=0 * fit.dropped_shifts, noisy=[])
    if as_fitted.chi2() < _TIE:
        return 1.0

    raw = _linear_misfit(fit, fit.dropped_shifts, noisy=list(noisy.values()))
    pulls = {name: float(fit.best.x[position]) for name, position in noisy.items()}
    basis = likelihood.rows.basis
    to_residuals = np.pad(basis, ((0, len(raw.residuals) - len(basis)), (0, 0)))  # the constraints see no counts
    return chi2_with_noise(raw, model, values, pulls, to_residuals) / as_fitted.chi2()


def _linear_misfit(fit: Fit, dropped_shifts: Floats, noisy: list[int]) -> LinearMisfit:
    """Return the residuals of the rows, and then those of the constraints in sigmas, as linear in the parameters.

    Args:
        fit: The fit.
        dropped_shifts: What to add to the derivatives of the means, of shape (rows, parameters).
        noisy: The positions of the alphas that are to be the misfit's pulls. Their constraints are left to it.
    """
    likelihood = fit.likelihood
    best = fit.best
    _, fitted_jacobian = likelihood.means_at(best.x)
    jacobian = fitted_jacobian + dropped_shifts
    unpulled_means = best.means + dropped_shifts @ best.x - jacobian[:, noisy] @ best.x[noisy]

    # A pull scales a sample's noise with its template. For the noisy shifts that is a part of the pulled noise.
    unpulled_x = best.x.copy()
    unpulled_x[noisy] = 0
    sample_errors = np.sqrt(likelihood.at_expected_counts(unpulled_x).sample_variances)
    sample_correlation = correlation(np.sum(list(likelihood.sample_covariances(fit.error_point.x).values()), axis=0))
    of_data = likelihood.data_covariance(best.fitted_means.clip(0) + EMPTY_ROW_EVENTS * likelihood.count_units)
    covariance = of_data + sample_correlation * np.outer(sample_errors, sample_errors)

    constrained = np.setdiff1d(np.flatnonzero(likelihood.precisions), noisy)
    to_sigmas = np.diag(np.sqrt(likelihood.precisions))[constrained]  # (constraints, parameters)
    derivatives = np.vstack([jacobian, to_sigmas])
    directions = covariance_factor(likelihood, likelihood.information(best), held=[*_on_bounds(fit), *noisy])
    return LinearMisfit(
        residuals=np.append(likelihood.counts - unpulled_means, to_sigmas @ (likelihood.centres - best.x)),
        covariance=block_diag(covariance, np.eye(len(constrained))),
        design=derivatives @ directions,
        shifts=derivatives[:, noisy],
    )


def _effective_events(fit: Fit) -> Floats:
    """Return for each row the mean of the Poisson count that is as skewed as its residual.

    That is variance^3 / (third cumulant)^2, with the cumulants of the data and of the samples added. It is infinite for
    a Gaussian row.
    """
    likelihood = fit.likelihood
    units = likelihood.count_units
    variances = likelihood.residual_variances(fit.best)
    means = fit.best.fitted_means.clip(0) + EMPTY_ROW_EVENTS * units
    third_cumulants = means * units**2 + fit.best.sample_third_cumulants
    return np.where(likelihood.rows.is_poisson, variances**3 / third_cumulants**2, np.inf)


def _toy_chi2(fit: Fit, events: Floats, factor: Floats) -> Floats:
    """Return the chi2 of each toy, of shape (toys,).

    A toy draws a Poisson count for each sparse row, and a standard normal residual for each other row and each
    constraint, all independently. It is not fitted. A fit would take off the square of its score, to first order, so

        chi2 = max(sum of the deviances - |the residuals, projected on the directions that a fit can follow|^2, 0)

    Args:
        fit: The fit.
        events: The effective events of each row, of shape (rows,).
        factor: The factor of the parameters' covariance, of shape (parameters, directions).
    """
    likelihood = fit.likelihood
    rng = np.random.default_rng(0)
    sparse = np.flatnonzero(events < _GAUSSIAN_EVENTS)
    means = events[sparse]
    counts = rng.poisson(means, (_TOYS, len(sparse)))

    residuals = rng.standard_normal((_TOYS, len(events) + len(fit.best.x)))  # (toys, rows and then parameters)
    residuals[:, len(events) :] *= likelihood.precisions > 0
    deviances = np.square(residuals)
    deviances[:, sparse] = 2 * (means - counts + xlogy(counts, counts / means))
    residuals[:, sparse] = (counts - means) / np.sqrt(means)

    errors = np.sqrt(likelihood.residual_variances(fit.best))
    residual_jacobian = np.vstack([fit.best.jacobian / errors[:, None], np.diag(np.sqrt(likelihood.precisions))])
    fitted_directions, _ = np.linalg.qr(residual_jacobian @ factor)
    gains = np.square(residuals @ fitted_directions).sum(axis=1)
    return np.asarray((deviances.sum(axis=1) - gains).clip(0))


def _p_value_from_toys(chi2: float, ndf: int, toys: Floats) -> float:
    """Return the share of the toys whose chi2 is as large, with a formula for the tail beyond their reach.

    The tail is that of a scaled chi2 distribution with the toys' mean and variance, or that of the plain one for `ndf`
    if that is larger. It raises the p-value to 10 / 4,000 at most.
    """
    share_of_toys = np.mean(toys >= chi2 - _TIE)
    scale = max(toys.var() / (2 * toys.mean() + 1e-12), 1e-12)  # every toy may be 0
    scaled_tail = min(chdtrc(toys.mean() / scale, chi2 / scale), _SMALLEST_TOY_P_VALUE)
    plain_tail = min(chdtrc(ndf, chi2), _SMALLEST_TOY_P_VALUE)
    return float(max(share_of_toys, scaled_tail, plain_tail))
