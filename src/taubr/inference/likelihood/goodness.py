"""The goodness of fit: -2 ln L at the minimum, against a model that meets every measurement."""

import numpy as np
from scipy.special import chdtrc, xlogy

from taubr.inference.likelihood.fitting import Fit
from taubr.inference.likelihood.minimising import covariance_root

_GAUSSIAN_FROM = 25  # events in each row
_TOYS = 4000


def goodness(found: Fit) -> tuple[float, int, float | None]:
    """chi2, its degrees of freedom, and the p-value. A free parameter that rests on its bound gives one back."""
    likelihood, best = found.likelihood, found.best
    resting = [p for p in likelihood.model.free if best.x[p] == likelihood.lowest[p]]
    root = covariance_root(likelihood, likelihood.information(best, 1e-3), resting)
    constraints = np.count_nonzero(likelihood.precisions)
    ndf, chi2 = len(best.means) + constraints - root.shape[1], max(best.value, 0.0)
    if ndf <= 0:
        return 0.0, 0, None
    # Each row's residual is taken as that of the Poisson count which has the same skewness.
    variances, units = likelihood.variances(best, 1e-3), likelihood.units
    third = (best.fitted.clip(0) + 1e-3 * units) * units**2 + best.skew
    events = np.where(likelihood.rows.is_poisson, variances**3 / third**2, np.inf)
    if events.min() >= _GAUSSIAN_FROM:
        return chi2, int(ndf), float(chdtrc(ndf, chi2))

    # With few events the deviance is not distributed as chi2. In a toy, a fit would take off the square of its score.
    rng, is_sparse = np.random.default_rng(0), events < _GAUSSIAN_FROM
    counts, means = rng.poisson(events[is_sparse], (_TOYS, is_sparse.sum())), events[is_sparse]
    residuals = rng.standard_normal((_TOYS, len(events) + len(best.x)))
    residuals[:, len(events) :] *= likelihood.precisions > 0
    deviances = np.square(residuals)
    deviances[:, np.flatnonzero(is_sparse)] = 2 * (means - counts + xlogy(counts, counts / means))
    residuals[:, np.flatnonzero(is_sparse)] = (counts - means) / np.sqrt(means)
    design = np.vstack([best.slopes / np.sqrt(variances)[:, None], np.diag(np.sqrt(likelihood.precisions))])
    gains = np.square(residuals @ np.linalg.qr(design @ root)[0]).sum(axis=1)
    toys = (deviances.sum(axis=1) - gains).clip(0)
    # A chi2 of the same mean and variance carries the tail on, and is never taken to be thinner than the plain one.
    scale = max(toys.var() / (2 * toys.mean() + 1e-12), 1e-12)
    tail = min(chdtrc(toys.mean() / scale, chi2 / scale), 10 / _TOYS)
    return chi2, int(ndf), float(max(np.mean(toys >= chi2 - 1e-3), tail, min(chdtrc(ndf, chi2), 10 / _TOYS)))
