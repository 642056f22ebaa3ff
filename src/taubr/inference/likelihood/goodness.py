"""The goodness of fit: -2 ln L at the minimum, which is measured from a model that meets every measurement."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, xlogy

from taubr.inference.likelihood.fitting import Fit
from taubr.inference.likelihood.function import EMPTY_ROW_EVENTS
from taubr.inference.likelihood.minimising import covariance_factor
from taubr.stats.covariance import Floats

# These are judgements.
_GAUSSIAN_EVENTS = 25  # with as many in each row, the deviance is taken to be distributed as chi2
_TOYS = 4000
_SMALLEST_TOY_P_VALUE = 10 / _TOYS  # further out too few toys are left, and a formula carries the tail on
_TIE = 1e-3  # in chi2: a toy with the observed counts must count as being as bad as they are


class Goodness(NamedTuple):
    """The goodness of a fit.

    Attributes:
        chi2: -2 ln L at the minimum, or 0 if there is no degree of freedom.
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
    likelihood = fit.likelihood
    best = fit.best
    on_bounds = [
        position for position in likelihood.model.free if best.x[position] == likelihood.lower_bounds[position]
    ]
    factor = covariance_factor(likelihood, likelihood.information(best), held=on_bounds)
    ndf = int(len(best.means) + np.count_nonzero(likelihood.precisions) - factor.shape[1])
    if ndf <= 0:
        return Goodness(chi2=0.0, ndf=0, p_value=None)

    chi2 = max(best.value, 0.0)
    events = _effective_events(fit)
    if events.min() >= _GAUSSIAN_EVENTS:
        return Goodness(chi2, ndf, p_value=float(chdtrc(ndf, chi2)))
    toys = _toy_chi2(fit, events, factor)
    return Goodness(chi2, ndf, p_value=_p_value_from_toys(chi2, ndf, toys))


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
