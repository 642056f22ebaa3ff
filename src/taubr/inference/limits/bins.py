"""The bins whose counts the construction lists: the sparse rows that see the ratio, with like periods added up.

If two periods have the same signal over background in a selection, only the sum of their counts says anything of the
ratio. So they are one bin, and a search is the same however it is split into periods.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from taubr.inference.likelihood.division import divide_or_zero, nonzero
from taubr.inference.likelihood.function import Likelihood
from taubr.inference.likelihood.minimising import covariance_factor, nearest_allowed, unitarity_coefficients
from taubr.inference.limits.asymptotic import Profile
from taubr.inference.limits.yields import Integers, cell_yields
from taubr.stats.covariance import Floats

# These are judgements.
_SAMPLED_PLACES = np.array([0.05, 0.5, 0.95])  # of a range: where to look for the rows that see the ratio
_NEGLIGIBLE_INFORMATION = 1e-3  # the share of the information on the ratio in the rows that are taken not to see it
_WELL_FILLED = 50  # events, from which a bin is Gaussian enough to be one of the other measurements
_WELL_FILLED_LEADING = 2000  # the same for the bin that sees the ratio best, whose steps of one event show longest
_SWAMPED = 10  # the variance of a remainder's mean over that of its count, from which its skew no longer shows
_ALIKE_PURITY = 1.2  # adding rows whose signal over background differs by this factor loses under 1% of the information
_ALIKE_ERROR = 0.05  # the most by which the relative errors of their means may differ
_ALIKE_WEIGHT = 0.01  # and the weights of their events, relatively


class Bins(NamedTuple):
    """The sparse bins that see a ratio, the one that sees it best first.

    Attributes:
        rows: The likelihood's rows that are in them.
        sums: The matrix of 0 and 1 that adds those up, of shape (bins, those rows).
        observed: The events in each bin: its counts over the weight of an event, rounded, and not below 0.
        has_all_information: Whether no other row sees the ratio.
    """

    rows: Integers
    sums: Floats
    observed: Integers
    has_all_information: bool


def sparse_bins(profile: Profile, low: float, high: float) -> Bins:
    """Return the sparse Poisson bins that see the ratio in this range.

    A bin's share of the information is the largest that it has at 5%, 50% and 95% of the range. A bin is sparse if its
    fitted or its observed events are under 50. The bound is 2,000 for the first bin, and for the other periods of a
    selection that is sparse, since they may share a sample with it.
    """
    likelihood = profile.fit.likelihood
    values = low + (high - low) * _SAMPLED_PLACES
    sums = _sums_over_like_periods(profile, values[1])  # (bins, rows)
    shares = np.max([sums @ _information_shares(profile, value) for value in values], axis=0)
    sums = sums[leading_positions(shares)]

    observed = np.round(sums @ (likelihood.counts.clip(0) / likelihood.rows.weights))
    events = np.minimum(observed, sums @ (profile.fit.best.fitted_means / likelihood.rows.weights))
    first_rows = sums.argmax(axis=1)
    may_be_sparse = _are_counts(profile)[first_rows] & (events < _WELL_FILLED_LEADING)
    is_sparse = may_be_sparse & ((events < _WELL_FILLED) | (np.arange(len(sums)) == 0))
    names = np.array(_selection_names(likelihood))[first_rows]
    is_sparse |= may_be_sparse & likelihood.rows.is_selection[first_rows] & np.isin(names, names[is_sparse])

    rows = np.flatnonzero(sums[is_sparse].any(axis=0))
    return Bins(
        rows=rows,
        sums=sums[np.ix_(is_sparse, rows)],
        observed=observed[is_sparse].astype(np.int64),
        has_all_information=bool(is_sparse.all()),
    )


def _are_counts(profile: Profile) -> NDArray[np.bool_]:
    """Return which rows are Poisson, but for a remainder whose mean's variance is over 10 times its count's.

    A remainder is a difference of large numbers, so their errors can swamp it. Its residual is then Gaussian.
    """
    likelihood = profile.fit.likelihood
    rows = likelihood.rows
    point = profile.fit.error_point
    count_variances = likelihood.count_units * np.maximum(likelihood.counts, rows.weights)
    mean_variances = point.sample_variances + _variances_from_constraints(likelihood, point.jacobian)
    return np.asarray(rows.is_poisson & (rows.is_selection | (mean_variances <= _SWAMPED * count_variances)))


def _variances_from_constraints(likelihood: Likelihood, jacobian: Floats) -> Floats:
    """Return the variance that the constrained parameters give each row's mean, before any fit."""
    return np.asarray(jacobian**2 @ divide_or_zero(1, likelihood.precisions))


def leading_positions(shares: Floats) -> Integers:
    """Return the positions of these shares from the largest down, without the last that add up to 0.001 at most.

    >>> leading_positions(np.array([0.0004, 0.3, 0.0007, 0.6989])).tolist()
    [3, 1, 2]
    """
    positions = np.argsort(-shares.round(9), kind="stable")  # so that rounding does not order equal ones
    shares_from_here_on = np.cumsum(shares[positions][::-1])[::-1]
    return np.asarray(positions[shares_from_here_on > _NEGLIGIBLE_INFORMATION])


def with_constraints_at_centres(profile: Profile, value: float) -> Floats:
    """Return x with the ratio at this value, the other free parameters at their best, and no constraint pulled."""
    likelihood = profile.fit.likelihood
    x = np.where(np.isinf(likelihood.widths), profile.fit.best.x, likelihood.centres)
    x[profile.parameter] = value
    return nearest_allowed(likelihood, x, held=[profile.parameter])


def _sums_over_like_periods(profile: Profile, value: float) -> Floats:
    """Return the matrix, of shape (bins, rows), that adds up the rows of each selection in the periods that are alike.

    A Poisson row joins the first earlier bin of its selection whose first row agrees with it in three things, at this
    value of the ratio: in signal over background, within a factor 1.2; in the relative error of the mean, within 0.05;
    and in the weight of an event, within 1%. The background has one more event of its coarsest sample, so that empty
    samples compare too.
    """
    likelihood = profile.fit.likelihood
    rows = likelihood.rows
    if len(likelihood.model.periods) == 1:
        return np.eye(len(rows.names))

    x = with_constraints_at_centres(profile, value)
    yields = cell_yields(likelihood, x)
    signals = yields.values[:, profile.parameter].clip(0)
    backgrounds = np.delete(yields.values, profile.parameter, axis=1).sum(axis=1).clip(0)
    backgrounds += np.delete(yields.event_weights, profile.parameter, axis=1).max(axis=1)
    errors = _relative_errors(likelihood, x, sample_variances=yields.variances.sum(axis=1))

    def are_alike(row: int, other: int) -> bool:
        """Return whether two rows of one selection may be added up."""
        lower, higher = sorted([signals[row] * backgrounds[other], signals[other] * backgrounds[row]])
        has_like_error = abs(errors[row] - errors[other]) <= _ALIKE_ERROR
        has_like_weight = abs(rows.weights[row] / rows.weights[other] - 1) <= _ALIKE_WEIGHT
        return bool(higher <= _ALIKE_PURITY * lower and has_like_error and has_like_weight)

    names = _selection_names(likelihood)
    first_rows = np.arange(len(names))  # of each row's bin
    bins_by_name: dict[str, list[int]] = {}
    for row in np.flatnonzero(rows.is_poisson & rows.is_selection).tolist():
        earlier = bins_by_name.setdefault(names[row], [])
        alike = [other for other in earlier if are_alike(row, other)]
        if alike:
            first_rows[row] = alike[0]
        else:
            earlier.append(row)
    return np.asarray(np.unique(first_rows)[:, None] == first_rows, float)


def _selection_names(likelihood: Likelihood) -> list[str]:
    """Return the name of each row's selection, without that of its period."""
    if len(likelihood.model.periods) == 1:
        return list(likelihood.rows.names)
    return [name.partition("/")[2] for name in likelihood.rows.names]


def _relative_errors(likelihood: Likelihood, x: Floats, sample_variances: Floats) -> Floats:
    """Return the error of each row's mean from its samples and the constraints, over that mean."""
    means, jacobian = likelihood.means_at(x)
    return divide_or_zero(np.sqrt(sample_variances + _variances_from_constraints(likelihood, jacobian)), means)


def _information_shares(profile: Profile, value: float) -> Floats:
    """Return each row's share of the variance of the ratio's estimate at this value, of shape (rows,).

    The nuisance parameters are held, so that a control region does not count as seeing the ratio. A free N is not, nor
    are the ratios that unitarity ties to this one: the rows that fix those see the ratio too.
    """
    likelihood = profile.fit.likelihood
    model = likelihood.model
    floating = {profile.parameter}
    floating.update(period.decays.parameters[0] for period in model.periods)
    floating.update(np.flatnonzero(unitarity_coefficients(likelihood)).tolist())
    floating.intersection_update(model.free)

    point = profile.expectation(value)
    held = set(range(len(point.x))) - floating
    factor = covariance_factor(likelihood, likelihood.information(point), held)
    variances = (point.jacobian @ factor @ factor[profile.parameter]) ** 2 / likelihood.residual_variances(point)
    return np.asarray(variances / nonzero(variances.sum()))
