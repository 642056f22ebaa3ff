"""The experiment without a signal, from which the expected limits come.

It is what the constraints and the control rows predict, which are the rows that do not see the ratio. So the expected
limits do not follow the counts of the rows that do, and nor does the choice of a method or of a range for them.

The one exception is a free parameter that the control rows do not determine, such as the scale of a background that
lies wholly under the signal. Only the data can give it. It is fitted to all of them, beside the ratio.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from taubr.inference.likelihood.division import nonzero
from taubr.inference.likelihood.fitting import Fit, with_one_event_each
from taubr.inference.likelihood.function import Likelihood
from taubr.inference.likelihood.minimising import minimise
from taubr.inference.limits.asymptotic import Profile
from taubr.inference.limits.bins import leading_positions, with_constraints_at_centres
from taubr.inference.limits.prediction import hold_undetermined
from taubr.stats.covariance import Floats

_SIGNAL_EVENTS = 3  # about the least that can be excluded: with these, it is judged which rows see the ratio
_PASSES = 2  # of fitting and setting the correlations. The first still has those of the fit to all the data


def profile_without_signal(profile: Profile) -> Profile:
    """Return the ratio's profile for the Asimov data set that the control rows and the constraints predict."""
    likelihood = profile.fit.likelihood
    ratio = profile.parameter
    x = with_constraints_at_centres(profile, 0.0)

    one_event = with_one_event_each(likelihood.model, x)[ratio]
    sensitivity = min(_SIGNAL_EVENTS * one_event if one_event > 0 else profile.error, profile.upper_bound / 2)
    with_signal = with_one_event_each(likelihood.model, with_constraints_at_centres(profile, sensitivity))
    point = likelihood.at_expected_counts(with_signal)
    sees_ratio = _rows_that_see_ratio(profile, sensitivity, variances=likelihood.residual_variances(point))

    control = replace(likelihood, is_used=~sees_ratio)
    held = hold_undetermined([ratio], likelihood=likelihood, others=control, point=point)
    if len(held) > 1:
        x = _fit_undetermined(profile, start=minimise(control, x, held).x, undetermined=held)

    for _ in range(_PASSES):
        x = minimise(replace(likelihood, is_used=~sees_ratio), x, held).x
        likelihood = _with_expected_counts(likelihood, x, rows=sees_ratio)

    asimov = likelihood.asimov(likelihood.at(x))
    error_point = asimov.at_expected_counts(with_one_event_each(likelihood.model, x))
    return Profile(Fit(asimov, asimov.at(x), error_point), ratio)


def _rows_that_see_ratio(profile: Profile, sensitivity: float, variances: Floats) -> NDArray[np.bool_]:
    """Return the rows that hold all but 0.001 of sum signal^2 / variance, for a ratio at the sensitivity.

    The signal is what a row's mean gains or loses from a ratio of 0 on. A row in which the fitted signal exceeds the
    count's error sees the ratio too, since a fit without a signal would take that for background.
    """

    def means_at(value: float) -> Floats:
        """Return the rows' means for this value of the ratio."""
        means, _ = profile.fit.likelihood.means_at(with_constraints_at_centres(profile, value))
        return means

    without_signal = means_at(0.0)
    information = (means_at(sensitivity) - without_signal) ** 2 / variances
    sees_ratio = (means_at(profile.value) - without_signal) ** 2 > variances
    sees_ratio[leading_positions(information / nonzero(information.sum()))] = True
    return np.asarray(sees_ratio)


def _fit_undetermined(profile: Profile, start: Floats, undetermined: list[int]) -> Floats:
    """Return `start` with these parameters fitted to all the data. The ratio is one of them, and is then put at 0.

    The constrained parameters stay as they are in `start`, and the other free ones may follow.
    """
    likelihood = profile.fit.likelihood
    is_free = np.isinf(likelihood.widths)
    held = np.flatnonzero(~is_free).tolist()
    x = start.copy()
    x[undetermined] = minimise(likelihood, np.where(is_free, profile.fit.best.x, start), held).x[undetermined]
    x[profile.parameter] = 0
    return x


def _with_expected_counts(likelihood: Likelihood, x: Floats, rows: NDArray[np.bool_]) -> Likelihood:
    """Return the likelihood with these rows' counts at what x expects, and with its correlations set there."""
    means, _ = likelihood.means_at(x)
    expecting = replace(likelihood, counts=np.where(rows, means, likelihood.counts))
    return expecting.with_correlations_at(best_x=x, error_x=with_one_event_each(likelihood.model, x))
