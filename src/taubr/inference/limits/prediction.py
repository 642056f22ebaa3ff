"""What the sparse rows that see a ratio should hold, at each value of it, by all the other measurements.

Those others are the constraints, the samples' own counts, and the rows that are well filled or do not see the ratio.
They are fitted without the sparse rows. Their uncertainty then makes each sparse row's mean a random number, as Cousins
and Highland proposed, with the skew of a gamma distribution where it comes from few events.

The errors are propagated linearly, about that fit. A free parameter that the other measurements do not determine is not
integrated over: at each value of the ratio it is held at its best fit to all the data.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from taubr.inference.likelihood.division import TINY, divide_or_zero, nonzero
from taubr.inference.likelihood.function import Likelihood, Point
from taubr.inference.likelihood.minimising import covariance_factor, minimise, unitarity_coefficients
from taubr.inference.limits.asymptotic import Profile
from taubr.stats.covariance import Floats, correlation, standard_deviations

# These are judgements.
_SAMPLED_PLACES = np.array([0.05, 0.5, 0.95])  # of a range: where to look for the rows that see the ratio
_NEGLIGIBLE_INFORMATION = 1e-3  # the share of the information on the ratio in the rows that are taken not to see it
_WELL_FILLED = 50  # events, from which a row is Gaussian enough to be one of the other measurements
_WELL_FILLED_LEADING = 2000  # the same for the row that sees the ratio best, whose steps of one event show longest
_UNDETERMINED_GROWTH = 25  # a free parameter whose variance grows this much without the sparse rows is undetermined
_DRAWN_ROWS = 3  # the samples' errors are drawn in these first rows. In the others they are summed over in closed form

_SMALLEST_MEAN = 1e-30  # events. It keeps the logarithm of a drawn mean finite


@dataclass(frozen=True)
class Prediction:
    """The distribution of the sparse rows' means, in events, at one value of the ratio.

    Arrays have the shape (sparse rows,), unless they say otherwise.

    Attributes:
        means: The central values.
        covariance: The covariance that is integrated over by drawing, of shape (sparse rows, sparse rows).
        third_cumulants: Those of the counts from which that covariance comes.
        independent_variances: Further variances, which are independent from row to row. They are integrated over in
            closed form, as negative binomials.
        coarsest_event_shifts: What one more event in the coarsest other measurement would add to each mean. That is
            the sample or control row in which one event would look most like signal.
        sample_event_weights: What one more event of each row's own coarsest sample would add to it.
        sample_events: How many events of that size would give the row's variance from its samples' counts.
        other_residuals: The residuals of the other rows and of the constraints, decorrelated and in sigmas.
        total: The sum of the rows' counts, where nothing else fixes N. All outcomes then have the same. Else None.
    """

    means: Floats
    covariance: Floats
    third_cumulants: Floats
    independent_variances: Floats
    coarsest_event_shifts: Floats
    sample_event_weights: Floats
    sample_events: Floats
    other_residuals: Floats
    total: int | None = None

    def with_more_sample_events(self, events: Floats) -> "Prediction":
        """Return the prediction as if each row's coarsest sample had that many more events.

        e events of weight a add e a to the mean, e a^2 to the variance and e a^3 to the third cumulant.
        """
        variances = events * self.sample_event_weights**2
        is_drawn = np.arange(len(events)) < _DRAWN_ROWS
        drawn_variances = np.where(is_drawn, variances, 0)
        return replace(
            self,
            means=self.means + events * self.sample_event_weights,
            covariance=self.covariance + np.diag(drawn_variances),
            third_cumulants=self.third_cumulants + drawn_variances * self.sample_event_weights,
            independent_variances=self.independent_variances + np.where(is_drawn, 0, variances),
        )

    def for_ranking(self) -> "Prediction":
        """Return the prediction with the gaps of thin samples filled, or one event in a gap would outrank all others.

        A row whose sample has m events gets 1 / (1 + m) more. These are scaled down, if need be, so that they come to
        at most one event plus half of those that the samples have.
        """
        has_sample = self.sample_event_weights > 0
        added_events = np.where(has_sample, 1 / (1 + self.sample_events), 0)
        most_added = 1 + self.sample_events @ has_sample / 2
        scale = min(most_added / nonzero(added_events.sum()), 1)
        return self.with_more_sample_events(added_events * scale)

    def against_an_excess(self, observed: NDArray[np.int64]) -> "Prediction":
        """Return the prediction with one more event in the coarsest measurement.

        That is Fay and Feuer's rule for the interval of a weighted sum. Any other row with observed events may likewise
        owe them to a gap in a thin sample. So where its own sample's event is larger than what it has just gained, that
        sample of m events gets 1 / (1 + m) more.
        """
        shifts = self.coarsest_event_shifts
        with_one_more = replace(
            self,
            means=self.means + shifts,
            covariance=self.covariance + np.outer(shifts, shifts),
            third_cumulants=self.third_cumulants + shifts**3,
        )
        may_have_gap = (observed > 0) & (shifts < self.sample_event_weights)
        return with_one_more.with_more_sample_events(np.where(may_have_gap, 1 / (1 + self.sample_events), 0))

    def draw_means(self, normals: Floats) -> Floats:
        """Return random means, of shape (draws, sparse rows), from as many standard normal numbers.

        The numbers are given the means' correlation, which makes them z. Wilson and Hilferty's cube then skews them:

            mean + error * (max(1 - s^2 + s z, 0)^3 - 1) / (3 s)        s = third cumulant / (3 error^3)

        For a mean that rests on k events, s = 1 / (3 sqrt(k)), and this is a gamma distribution of shape k. s is
        clipped to between 1e-6, which is a Gaussian, and 1 / 3, which is one event. A draw below 1e-30 is raised to
        that. If the total is fixed, each draw is scaled to it.
        """
        errors = standard_deviations(self.covariance)
        eigenvalues, eigenvectors = np.linalg.eigh(correlation(self.covariance))
        z = normals @ (eigenvectors * np.sqrt(eigenvalues.clip(0))) @ eigenvectors.T

        s = np.clip(self.third_cumulants / np.maximum(errors**3, TINY) / 3, 1e-6, 1 / 3)
        cubes = (1 - s**2 + s * z).clip(0) ** 3
        means: Floats = np.maximum(self.means + errors * (cubes - 1) / (3 * s), _SMALLEST_MEAN)
        if self.total is not None:
            means = means * self.total / means.sum(axis=1, keepdims=True)
        return means


class Predictions(NamedTuple):
    """The predictions over a range of the ratio.

    Attributes:
        by_value: The prediction at each value.
        follows_data: Whether any parameter follows the sparse rows' own best fit, as nothing else determines it.
    """

    by_value: list[Prediction]
    follows_data: bool


class MeanResponse(NamedTuple):
    """How the sparse rows' means follow the fit to the other measurements, to first order.

    Attributes:
        shifts: Their shifts for one sigma along each independent direction of that fit, of shape
            (sparse rows, directions).
        by_count: Their derivatives by each row's count, of shape (sparse rows, rows). Like the fit's own response, they
            leave out the terms in the residuals.
    """

    shifts: Floats
    by_count: Floats


def sparse_rows(profile: Profile, low: float, high: float) -> NDArray[np.int64]:
    """Return the sparse Poisson rows that see the ratio in this range, the one that sees it best first.

    A row's share of the information is the largest that it has at 5%, 50% and 95% of the range. The rows with the least
    are left out, as long as their shares add up to 0.001 at most. A row is sparse if it has under 50 fitted events, or
    under 2,000 if it is the first.
    """
    likelihood = profile.fit.likelihood
    values = low + (high - low) * _SAMPLED_PLACES
    shares = np.max([_information_shares(profile, value) for value in values], axis=0)

    rows = np.argsort(-shares, kind="stable")
    shares_from_here_on = np.cumsum(shares[rows][::-1])[::-1]
    rows = rows[shares_from_here_on > _NEGLIGIBLE_INFORMATION]

    events = profile.fit.best.fitted_means[rows] / likelihood.rows.weights[rows]
    well_filled = np.where(np.arange(len(rows)) == 0, _WELL_FILLED_LEADING, _WELL_FILLED)
    return np.asarray(rows[likelihood.rows.is_poisson[rows] & (events < well_filled)])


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


def observed_counts(likelihood: Likelihood, rows: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return the events in these rows: each count over the weight of an event, rounded, and not below 0."""
    events = likelihood.counts[rows].clip(0) / likelihood.rows.weights[rows]
    return np.asarray(np.round(events), np.int64)


def predict(profile: Profile, rows: NDArray[np.int64], values: Floats) -> Predictions:
    """Return what the other measurements predict for the sparse rows at each value of the ratio.

    Args:
        profile: The ratio's profile.
        rows: The sparse rows, the one that sees the ratio best first.
        values: The values of the ratio, in rising order.
    """
    likelihood = profile.fit.likelihood
    is_other_row = np.isin(np.arange(len(likelihood.counts)), rows, invert=True)
    others = replace(likelihood, is_used=is_other_row)

    # The first value may be 0, where the data may be impossible. So the second stands in for it, here and below.
    held = [profile.parameter]
    for point in (profile.fit.error_point, profile.expectation(values[1]), profile.expectation(values[-1])):
        held = _hold_undetermined(held, likelihood=likelihood, others=others, point=point)
    follows_data = len(held) > 1

    best_fits = {}
    if follows_data:
        # Outwards from the best value, so that each fit starts from its neighbour.
        for value in sorted(values[1:], key=lambda value: abs(value - profile.value)):
            best_fits[value] = profile.at(float(value)).x

    # Where N follows the data, the rows' total says nothing of the ratio, and only how it is shared out does.
    total = None
    if len(rows) > 1 and all(period.decays.parameters[0] in held for period in likelihood.model.periods):
        observed_total = int(observed_counts(likelihood, rows).sum())
        total = observed_total if observed_total > 0 else None

    predictions = []
    x = profile.fit.best.x
    for value in values:
        start = x.copy()
        if follows_data:
            start[held] = best_fits[max(value, values[1])][held]
        start[profile.parameter] = value
        x = minimise(others, start, held).x
        prediction = _predict_at(others, x, rows=rows, held=held)
        predictions.append(replace(prediction, total=total))
    return Predictions(predictions, follows_data)


def _hold_undetermined(held: list[int], likelihood: Likelihood, others: Likelihood, point: Point) -> list[int]:
    """Return `held`, and after it the free parameters whose variance is 25 times as large without the sparse rows.

    They are added one by one, the worst first, since holding one may determine the rest.

    Args:
        held: The parameters that are held already.
        likelihood: The likelihood of all the measurements.
        others: That without the sparse rows.
        point: Where to compare them.
    """
    extra_events = 1 / len(point.means)
    full_information = likelihood.information(point, extra_events)
    # A trace of the full information keeps this invertible, and caps the growth at 10,000.
    other_information = others.information(point, extra_events) + 1e-4 * full_information
    is_free = np.isinf(likelihood.widths)
    while True:
        other_variances = np.square(covariance_factor(likelihood, other_information, held)).sum(axis=1)
        full_variances = np.square(covariance_factor(likelihood, full_information, held)).sum(axis=1)
        growth = np.where(is_free, divide_or_zero(other_variances, full_variances), 0)
        if growth.max() < _UNDETERMINED_GROWTH:
            return held
        held = [*held, int(np.argmax(growth))]


def mean_response(others: Likelihood, point: Point, rows: NDArray[np.int64], held: list[int]) -> MeanResponse:
    """Return how the sparse rows' means follow the fit to the other measurements.

    With F @ F.T that fit's covariance, the shifts are J[rows] F, and d mean / d count = J[rows] F F^T J^T inv(V).

    Args:
        others: The likelihood without the sparse rows.
        point: Its minimum.
        rows: The sparse rows.
        held: The parameters that are held in the fit.
    """
    factor = covariance_factor(others, others.information(point), held)
    errors = np.sqrt(others.residual_variances(point))
    shifts = point.jacobian[rows] @ factor
    whitened_shifts = others.whitening @ (point.jacobian @ factor / errors[:, None])  # (other rows, directions)
    return MeanResponse(shifts, by_count=shifts @ whitened_shifts.T @ others.whitening / errors)


def _predict_at(others: Likelihood, x: Floats, rows: NDArray[np.int64], held: list[int]) -> Prediction:
    """Return the prediction for the sparse rows, about the best fit to the other measurements.

    With w an event's weight, u a row's unit and s^2 its samples' variance, and before all is put in units of w:

        independent variance = min(s^2, 2 mean^2) from the fourth row on, and 0 in the first three
        third cumulant = sum over other rows of (what one of its events adds)^3 * its events
                         + the samples' own, if the row has no independent variance + (u - w)^2 mean

    `_covariance_of_means` has the covariance.

    Args:
        others: The likelihood without the sparse rows.
        x: Its minimum.
        rows: The sparse rows.
        held: The parameters that are held, of which the first is the ratio.
    """
    point = others.at_expected_counts(x, rows=~others.is_used)  # the sparse rows must not pull their samples
    means = point.means[rows].clip(0)
    weights = others.rows.weights[rows]
    units = others.count_units

    response = mean_response(others, point, rows=rows, held=held)
    # What one event in each other Poisson row adds to each mean, of shape (sparse rows, rows).
    event_shifts = response.by_count * np.where(others.rows.is_poisson, units, 0)

    is_drawn = np.arange(len(rows)) < _DRAWN_ROWS
    independent_variances = np.where(is_drawn, 0, np.minimum(point.sample_variances[rows], 2 * means**2))
    covariance = _covariance_of_means(
        others, point, rows=rows, fit_shifts=response.shifts, counted_elsewhere=weights * means + independent_variances
    )

    from_other_rows = event_shifts**3 @ (point.fitted_means.clip(0) / units)
    from_samples = np.where(independent_variances == 0, point.sample_third_cumulants[rows], 0)
    from_overdispersion = (units[rows] - weights) ** 2 * means
    third_cumulants = from_other_rows + from_samples + from_overdispersion

    coarsest_event_shifts = _coarsest_event(others, point, rows=rows, ratio=held[0], event_shifts=event_shifts)
    sample_event_weights = point.largest_event_weights[rows]
    row_residuals = others.whitening @ point.deviance_residuals
    pulls = (point.x - others.centres) * np.sqrt(others.precisions)
    return Prediction(
        means=means / weights,
        covariance=covariance / np.outer(weights, weights),
        third_cumulants=third_cumulants / weights**3,
        independent_variances=independent_variances / weights**2,
        coarsest_event_shifts=coarsest_event_shifts / weights,
        sample_event_weights=sample_event_weights / weights,
        sample_events=divide_or_zero(point.poisson_sample_variances[rows], sample_event_weights**2),
        other_residuals=np.append(row_residuals, pulls),
    )


def _covariance_of_means(
    others: Likelihood, point: Point, rows: NDArray[np.int64], fit_shifts: Floats, counted_elsewhere: Floats
) -> Floats:
    """Return the covariance that the sparse rows' means are drawn with, of shape (sparse rows, sparse rows).

        fit_shifts @ fit_shifts.T + K[i, k] sigma_i sigma_k - diag(counted_elsewhere)        sigma^2 = u mean + s^2

    So it is all that the counts scatter by, less what the negative binomials give. Negative eigenvalues are set to 0.

    Args:
        others: The likelihood without the sparse rows.
        point: Its minimum.
        rows: The sparse rows.
        fit_shifts: The means' shifts along each direction of that fit, of shape (sparse rows, directions).
        counted_elsewhere: The variance of each row's negative binomial, of shape (sparse rows,).
    """
    errors = np.sqrt(others.count_units[rows] * point.means[rows].clip(0) + point.sample_variances[rows])
    of_counts = fit_shifts @ fit_shifts.T + others.correlation[np.ix_(rows, rows)] * np.outer(errors, errors)
    eigenvalues, eigenvectors = np.linalg.eigh(of_counts - np.diag(counted_elsewhere))
    return np.asarray((eigenvectors * eigenvalues.clip(0)) @ eigenvectors.T)


def _coarsest_event(
    others: Likelihood, point: Point, rows: NDArray[np.int64], ratio: int, event_shifts: Floats
) -> Floats:
    """Return what the one further event that would look most like signal adds to each sparse row's mean.

    It may be an event of a sparse row's coarsest sample, or one in another row, whose negative shifts count as 0. It is
    the one with the largest sum_i shift_i (d mean_i / d ratio) / max(error_i, an event's weight)^2.

    Args:
        others: The likelihood without the sparse rows.
        point: Its minimum.
        rows: The sparse rows.
        ratio: The ratio's position among the parameters.
        event_shifts: What one event in each row adds to the means, of shape (sparse rows, rows).
    """
    candidates = np.hstack([np.diag(point.largest_event_weights[rows]), event_shifts.clip(0)])
    errors = np.sqrt(others.residual_variances(point)[rows]).clip(others.rows.weights[rows])
    sensitivities = point.jacobian[rows, ratio] / errors**2
    return candidates[:, np.argmax(sensitivities @ candidates)]
