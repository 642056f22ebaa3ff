"""How far the asymptotic formulae hold for one ratio at one value.

To first order the ratio's estimate is sum_i c_i n_i, over the rows' counts. The formulae take it to be Gaussian, so it
must be neither skewed, as a count of few events is, nor coarse, as any bare count is with its steps of one event.
"""

import numpy as np

from taubr.inference.likelihood.function import EMPTY_ROW_EVENTS, Likelihood, Point
from taubr.inference.likelihood.minimising import covariance_factor
from taubr.inference.limits.asymptotic import Profile
from taubr.inference.limits.yields import cell_yields, sum_over_same_events
from taubr.stats.covariance import Floats

# These are judgements. The coverage that they give is in docs/validation.md.
_EVENTS_RANGE = (12, 24)  # below the first the formulae are not used, and from the second they are used alone
_RIPPLE_RANGE = (1 / 40, 1 / 20)  # the reverse. A coverage swings by a quarter of the ripple


def asymptotic_weight(profile: Profile, value: float) -> float:
    """Return the weight, from 0 to 1, that the asymptotic formulae get if the ratio has this value.

    It is the product of two linear ramps. One rises from 0 to 1 as `_effective_events` goes from 12 to 24. The other
    falls from 1 to 0 as `_ripple` goes from 1 / 40 to 1 / 20, which for a bare count is from 1,600 events to 400.
    """
    likelihood = profile.fit.likelihood
    point = profile.expectation(value)
    factor = covariance_factor(likelihood, likelihood.information(point))
    ratio_covariances = factor @ factor[profile.parameter]  # (parameters,)
    ratio_variance = factor[profile.parameter] @ factor[profile.parameter]

    # c = inv(V) J cov(x)[:, ratio]. Its signs are dropped, so that the skews of different rows cannot cancel.
    errors = np.sqrt(likelihood.residual_variances(point))
    whitened = likelihood.whitening @ (point.jacobian @ ratio_covariances / errors)
    coefficients = np.abs(likelihood.whitening.T @ whitened / errors)  # (rows,)

    events = _effective_events(likelihood, point, coefficients)
    ripple = _ripple(likelihood, point, coefficients, ratio_variance)
    return float(np.interp(events, _EVENTS_RANGE, (0, 1)) * np.interp(ripple, _RIPPLE_RANGE, (1, 0)))


def weight_of_observed_events(events: int) -> float:
    """Return the most weight that the formulae get in a CLs limit, if the bins that see the ratio hold these events.

    Few events are no Gaussian number, however many were expected.
    """
    return float(np.interp(events, _EVENTS_RANGE, (0, 1)))


def _poisson_means(likelihood: Likelihood, point: Point) -> Floats:
    """Return the mean of each Poisson row, kept just above 0; and 0 for each Gaussian row."""
    means = point.means.clip(0) + EMPTY_ROW_EVENTS * likelihood.count_units
    return np.where(likelihood.rows.is_poisson, means, 0)


def _effective_events(likelihood: Likelihood, point: Point, coefficients: Floats) -> float:
    """Return the mean of the Poisson count that is as skewed as the estimate: variance^3 / (third cumulant)^2.

        variance = sum_i c_i^2 (the data's variance) + sum over the samples' counts of m g^2 + G^2
        third cumulant = sum_i c_i^3 u_i^2 mean_i + sum over the samples' counts of m g^3 + G^3

    u is a row's unit. A sample's count has m events, each of which adds g to the estimate, through all the periods
    that share it. G is the largest g, and stands for an event that the sample happens to lack. Constraints and the
    samples' Gaussian errors are left out. With no skew it is infinite.
    """
    yields = cell_yields(likelihood, point.x)
    through_row = coefficients[:, None] * yields.event_weights  # (rows, components)
    g = sum_over_same_events(through_row, likelihood.sharing.cell_ids)
    of_samples = yields.events * through_row  # over the rows that share a count, these add up to m g

    of_data = coefficients**3 @ (likelihood.count_units**2 * _poisson_means(likelihood, point))
    third_cumulant = of_data + (of_samples * g**2).sum() + g.max() ** 3
    if third_cumulant == 0:
        return np.inf
    data_variances = likelihood.residual_variances(point) - point.sample_variances
    variance = coefficients**2 @ data_variances + (of_samples * g).sum() + g.max() ** 2
    return float(variance**3 / third_cumulant**2)


def _ripple(likelihood: Likelihood, point: Point, coefficients: Floats, ratio_variance: float) -> float:
    """Return the size of the estimate's steps over its error, times how much of them other errors leave visible.

    An event of weight w_i moves the estimate by s_i = c_i w_i. The step s is that of the Poisson row that adds most to
    the variance. What is left of steps of that size is the estimate's characteristic function at 2 pi / s:

        ripple = s / error * exp(-min(damping, 100))
        damping = sum_i (mean_i / w_i) (1 - cos(2 pi s_i / s)) + 2 pi^2 (the rest of the variance) / s^2

    So rows whose steps differ smear them, as do systematics, and rows with the same step do not.
    """
    weights = likelihood.rows.weights
    means = _poisson_means(likelihood, point)
    row_steps = coefficients * weights
    row_variances = coefficients**2 * weights * means

    step = 1e-150  # its square is still above 0
    if row_variances.any():
        step += row_steps[np.argmax(row_variances)]

    damping_by_rows = (means / weights) @ (1 - np.cos(2 * np.pi * row_steps / step))
    other_variance = max(ratio_variance - row_variances.sum(), 0)
    damping = damping_by_rows + 2 * np.pi**2 * other_variance / step**2
    return float(step / np.sqrt(ratio_variance) * np.exp(-min(damping, 100)))
