"""How far the asymptotic formulae hold for one ratio at one value."""

import numpy as np

from taubr.inference.likelihood.minimising import covariance_root
from taubr.inference.limits.asymptotic import Profile

_EVENTS = (12, 24)  # below the first they are not used, and from the second alone
_RIPPLE = (1 / 40, 1 / 20)  # the estimate's steps, over its error. A coverage swings by a quarter of this


def trust(profile: Profile, value: float) -> float:
    """From 0 to 1. To first order the estimate is sum_i c_i n_i, and it must be neither skewed nor coarse.

    Its skewness is that of a Poisson count of some number of events. Its steps, of one event, are washed out by other
    rows and by systematics, as far as its characteristic function shows.
    """
    likelihood, parameter = profile.fit.likelihood, profile.parameter
    point, is_poisson = profile.expectation(value), likelihood.rows.is_poisson
    means, units = point.means.clip(0) + 1e-3 * likelihood.units, likelihood.units
    root, variances = (
        covariance_root(likelihood, likelihood.information(point, 1e-3)),
        likelihood.variances(point, 1e-3),
    )
    weighted = likelihood.decorrelation @ (point.slopes @ (root @ root[parameter]) / np.sqrt(variances))
    c = np.abs(likelihood.decorrelation.T @ weighted / np.sqrt(variances))

    coarsest = (c * point.event_weights).max()  # an event that a sample happens to lack
    third = c**3 @ (is_poisson * units**2 * means + point.skew) + coarsest**3
    events = (c**2 @ (variances - point.noise + point.counted_noise) + coarsest**2) ** 3 / third**2 if third else np.inf
    shares, steps = is_poisson * c**2 * likelihood.rows.weights * means, c * likelihood.rows.weights
    step, variance = steps[np.argmax(shares)] * shares.any() + 1e-150, root[parameter] @ root[parameter]
    by_rows = (is_poisson * means / likelihood.rows.weights) @ (1 - np.cos(2 * np.pi * steps / step))
    washing = by_rows + 2 * np.pi**2 * max(variance - shares.sum(), 0) / step**2
    ripple = step / np.sqrt(variance) * np.exp(-min(washing, 100))
    return float(np.interp(events, _EVENTS, (0, 1)) * np.interp(ripple, _RIPPLE, (1, 0)))
