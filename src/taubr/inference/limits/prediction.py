"""What the sparse bins should hold, at each value of a ratio, by all the other measurements.

Those others are the constraints, the samples' own counts, and the rows that are well filled or do not see the ratio.
They are fitted without the sparse bins. This module makes that fit and its response, and `drawing` turns them into
random means.

A free parameter that the other measurements do not determine is not integrated over: at each value of the ratio it is
held at its best fit to all the data.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from taubr.errors import FitError
from taubr.inference.likelihood.division import divide_or_zero
from taubr.inference.likelihood.fitting import with_one_event_each
from taubr.inference.likelihood.function import Likelihood, Point
from taubr.inference.likelihood.minimising import covariance_factor, minimise
from taubr.inference.limits.asymptotic import Profile
from taubr.inference.limits.bins import Bins, with_constraints_at_centres
from taubr.inference.limits.drawing import Causes, Counted, Prediction
from taubr.inference.limits.yields import (
    Yields,
    cell_changes,
    cell_yields,
    sample_correlations,
    sum_over_same_events,
    yield_jacobian,
)
from taubr.model.model import Period, Scale
from taubr.stats.covariance import Floats, correlation, symmetric_covariance_factor

# These are judgements.
_UNDETERMINED_GROWTH = 25  # a free parameter whose variance grows this much without the sparse rows is undetermined
_DRAWN_BINS = 3  # the samples' errors are drawn in these first bins. In the others they are summed over in closed form
_SHARED_COVARIANCE = 0.01  # of a bin's mean: if its samples' covariances with other bins add up to more, they are drawn
_MAX_SUMMED_EVENTS = 100  # the closed form takes a step for each event, so fuller bins are drawn too
_NEGLIGIBLE_DISPERSION = 1e-3  # of a count's variance


class Predictions(NamedTuple):
    """The predictions over a range of the ratio.

    Attributes:
        by_value: The prediction at each value.
        correlations: Those of each component's statistical errors, of shape (components, bins, bins).
    """

    by_value: list[Prediction]
    correlations: Floats


class FitResponse(NamedTuple):
    """How the fit to the other measurements follows them, to first order, without the terms in the residuals.

    Attributes:
        by_count: dx / d count, of shape (rows, parameters). It is 0 for the rows that are not in the fit.
        by_constraint: The shift of x for one sigma of each constraint, of shape (constraints, parameters).
    """

    by_count: Floats
    by_constraint: Floats


class _OtherFit(NamedTuple):
    """The fit to the other measurements at one value of the ratio.

    Attributes:
        x: Its minimum.
        response: How it follows them.
        rows: The errors of its rows' residuals.
        residuals: Those of its rows and of the constraints, decorrelated and in sigmas.
    """

    x: Floats
    response: FitResponse
    rows: Counted
    residuals: Floats


def predict(profile: Profile, bins: Bins, values: Floats) -> Predictions:
    """Return what the other measurements predict for the sparse bins at each value of the ratio.

    Args:
        profile: The ratio's profile.
        bins: The sparse bins.
        values: The values of the ratio, in rising order.
    """
    likelihood = profile.fit.likelihood
    is_other_row = np.isin(np.arange(len(likelihood.counts)), bins.rows, invert=True)
    others = replace(likelihood, is_used=is_other_row)

    # The first value may be 0, where the data may be impossible. So the second stands in for it, here and below.
    held = [profile.parameter]
    for point in (profile.fit.error_point, profile.expectation(values[1]), profile.expectation(values[-1])):
        held = hold_undetermined(held, likelihood=likelihood, others=others, point=point)
    fits = _fit_at_each_value(profile, others, values=values, held=held)

    # Where N follows the data, the bins' total says nothing of the ratio, and only how it is shared out does.
    total = None
    decays_follow_data = all(period.decays.parameters[0] in held for period in likelihood.model.periods)
    if len(bins.observed) > 1 and decays_follow_data and bins.observed.any():
        total = int(bins.observed.sum())

    predictor = _Predictor(others, bins, ratio=profile.parameter, lowest_x=fits[0].x, highest_x=fits[-1].x)
    return Predictions([predictor.at(fit, total) for fit in fits], predictor.bin_correlations)


def _fit_at_each_value(profile: Profile, others: Likelihood, values: Floats, held: list[int]) -> list[_OtherFit]:
    """Return the other measurements' fits. The held parameters after the ratio are at their best for all the data."""
    follows_data = len(held) > 1
    best_fits = {}
    if follows_data:
        # Outwards from the best value, so that each fit starts from its neighbour.
        for value in sorted(values[1:], key=lambda value: abs(value - profile.value)):
            best_fits[value] = profile.at(float(value)).x

    x = with_constraints_at_centres(profile, values[-1])
    _, jacobian = others.means_at(x)
    is_seen_by_others = jacobian[others.is_used, profile.parameter].any() or others.model.has_unitarity

    def start_at(value: float, near: Floats) -> Floats:
        """Return x with the held parameters where they belong at this value."""
        start = near.copy()
        if follows_data:
            start[held] = best_fits[max(value, values[1])][held]
        start[profile.parameter] = value
        return start

    fits = [_fit_others(others, start=start_at(values[1], x), held=held)]
    if not follows_data and not is_seen_by_others:  # the fit is the same at every value
        return [fits[0]._replace(x=start_at(value, fits[0].x)) for value in values]

    for value in values[2:]:
        fits.append(_fit_others(others, start=start_at(value, fits[-1].x), held=held))
    lowest_start = start_at(values[0], fits[0].x)
    try:
        lowest = _fit_others(others, start=lowest_start, held=held)
    except FitError:  # a row that only this mode fills says nothing of N at a ratio of 0
        lowest = fits[0]._replace(x=lowest_start)
    return [lowest, *fits]


def _fit_others(others: Likelihood, start: Floats, held: list[int]) -> _OtherFit:
    """Return the fit to the other measurements. A Poisson row of unit u has the third cumulant u^2 mean."""
    x = minimise(others, start, held).x
    point = others.at_expected_counts(x, rows=~others.is_used)  # the sparse rows must not pull their samples

    is_used = others.is_used
    units = np.where(others.rows.is_poisson, others.count_units, 0)[is_used]
    rows = Counted(
        means=np.zeros_like(units),
        variances=others.residual_variances(point)[is_used],
        third_cumulants=units**2 * point.fitted_means[is_used].clip(0),
        event_weights=units,
    )
    row_residuals = others.whitening @ point.deviance_residuals
    pulls = (x - others.centres) * np.sqrt(others.precisions)
    return _OtherFit(x, fit_response(others, point, held), rows, residuals=np.append(row_residuals, pulls))


def hold_undetermined(held: list[int], likelihood: Likelihood, others: Likelihood, point: Point) -> list[int]:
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


def fit_response(others: Likelihood, point: Point, held: list[int]) -> FitResponse:
    """Return how the fit to the other measurements follows them.

    With C that fit's covariance, dx / d count = C J^T inv(V), and the constraint on p shifts x by C[:, p] / width_p.

    Args:
        others: The likelihood without the sparse rows.
        point: Its minimum.
        held: The parameters that are held in the fit.
    """
    factor = covariance_factor(others, others.information(point), held)
    errors = np.sqrt(others.residual_variances(point))[:, None]
    whitened_shifts = others.whitening @ (point.jacobian @ factor / errors)  # (other rows, directions)
    constrained = np.flatnonzero(others.precisions)
    return FitResponse(
        by_count=(others.whitening.T @ whitened_shifts / errors) @ factor.T,
        by_constraint=factor[constrained] @ factor.T / others.widths[constrained, None],
    )


class _Predictor:
    """What turns a fit to the other measurements into a `Prediction`.

    Args:
        others: The likelihood without the sparse rows.
        bins: The sparse bins.
        ratio: The ratio's position among the parameters.
        lowest_x: The fit at the lowest value of the ratio.
        highest_x: That at the highest.

    Attributes:
        bin_correlations: Those of each component's statistical errors, of shape (components, bins, bins).
    """

    def __init__(self, others: Likelihood, bins: Bins, ratio: int, lowest_x: Floats, highest_x: Floats) -> None:
        self._others = others
        self._rows = bins.rows
        self._ratio = ratio
        self._to_events = bins.sums / others.rows.weights[bins.rows]  # (bins, their rows)
        self._first_rows = bins.rows[bins.sums.argmax(axis=1)]
        self._is_in_bin = bins.sums > 0

        odd, even = cell_changes(others)
        raw_odd, raw_even = cell_changes(others, raw=True)
        self._template_changes = np.concatenate([even, raw_odd - odd, raw_even - even])

        labels = others.sharing.cell_ids
        self._labels_within_bins = labels[bins.rows] + labels.size * bins.sums.argmax(axis=0)[:, None]

        error_x = with_one_event_each(others.model, highest_x)
        self._row_correlations = sample_correlations(others, error_x, bins.rows)
        covariances = self._covariances_with_one_more_event(cell_yields(others, error_x))
        self.bin_correlations = np.array([correlation(covariance) for covariance in covariances])

        is_drawn = np.arange(len(bins.sums)) < _DRAWN_BINS
        is_drawn |= self._must_be_drawn(lowest_x) | self._must_be_drawn(highest_x)
        drawn_bins = np.flatnonzero(is_drawn)
        sample_factors = {}
        for component in np.flatnonzero(covariances.any(axis=(1, 2))).tolist():
            among_drawn = self.bin_correlations[component][np.ix_(drawn_bins, drawn_bins)]
            sample_factors[component] = symmetric_covariance_factor(among_drawn)

        excesses = self._excess_dispersions(lowest_x, highest_x)
        self._causes = Causes(
            row_factor=symmetric_covariance_factor(others.correlation[np.ix_(others.is_used, others.is_used)]),
            constraint_count=int(np.count_nonzero(others.precisions)),
            drawn_bins=drawn_bins,
            sample_factors=sample_factors,
            component_count=len(covariances),
            dispersions=np.array([np.diagonal(excess) for excess in excesses]),
            dispersion_factors=np.array([symmetric_covariance_factor(correlation(excess)) for excess in excesses]),
        )

    def _covariances(self, variances: Floats) -> Floats:
        """Return each component's covariance between the bins, from the variances of all the likelihood's cells."""
        errors = np.sqrt(variances[self._rows]).T[:, None, :] * self._to_events  # (components, bins, their rows)
        return np.asarray(errors @ self._row_correlations @ errors.transpose(0, 2, 1))

    def _covariances_with_one_more_event(self, yields: Yields) -> Floats:
        """Return `_covariances` with a further event in each cell, so that an empty one shows what it shares."""
        return self._covariances(yields.variances + yields.event_weights**2)

    def _must_be_drawn(self, x: Floats) -> NDArray[np.bool_]:
        """Return for which bins the closed form will not do at x: they share their samples' errors, or are too full."""
        yields = cell_yields(self._others, x)
        means = self._to_events @ yields.values[self._rows].sum(axis=1)
        covariance = self._covariances_with_one_more_event(yields).sum(axis=0)
        shared = covariance.sum(axis=1) - np.diagonal(covariance)
        return np.asarray((shared > _SHARED_COVARIANCE * means.clip(0)) | (means > _MAX_SUMMED_EVENTS))

    def _excess_dispersions(self, lowest_x: Floats, highest_x: Floats) -> list[Floats]:
        """Return (the counts' covariance) / sqrt(mean_i mean_k) - 1 for the background and for the signal.

        The background's is the fit's. The signal's is from what the modes' covariance and means gain over the range.
        Each has the shape (bins, bins), and its eigenvalues under 0.001 are set to 0.
        """
        others = self._others
        lowest_means, _ = others.means_at(lowest_x)
        means, covariance = self._bin_moments(lowest_means, others.dispersion)
        low_means, low_covariance = self._moments_of_modes(lowest_x)
        high_means, high_covariance = self._moments_of_modes(highest_x)
        return [_excess(means, covariance), _excess(high_means - low_means, high_covariance - low_covariance)]

    def _moments_of_modes(self, x: Floats) -> tuple[Floats, Floats]:
        """Return `_bin_moments` for the model without its backgrounds, at x."""
        rows = self._others.rows
        model = self._others.model
        model = replace(model, periods=tuple(_without_backgrounds(period) for period in model.periods))
        values = x[: len(model.parameters)]
        counts, _ = model.expected(values)
        dispersion = rows.dispersion(model, values, sample_variances=np.zeros(len(rows.basis)))
        return self._bin_moments(rows.basis @ counts, dispersion)

    def _bin_moments(self, row_means: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
        """Return the bins' means and the covariance of their counts, from the means and dispersion of all rows."""
        means = row_means[self._rows].clip(0)
        scales = self._to_events * np.sqrt(means)
        return self._to_events @ means, scales @ dispersion[np.ix_(self._rows, self._rows)] @ scales.T

    def at(self, fit: _OtherFit, total: int | None) -> Prediction:
        """Return the prediction about a fit to the other measurements."""
        others = self._others
        x = fit.x
        response = fit.response
        yields = cell_yields(others, x)
        jacobian = self._to_events @ yield_jacobian(others, x, self._rows)

        is_signal = np.zeros(jacobian.shape[1:], bool)
        is_signal[:, self._ratio] = others.rows.is_selection[self._first_rows]

        return Prediction(
            causes=self._causes,
            cells=self._cells(yields),
            is_yield=~(self._is_in_bin @ others.cells.is_signed[self._rows]),
            is_signal=is_signal,
            other_rows=fit.rows,
            by_count=response.by_count[others.is_used],
            by_constraint=response.by_constraint,
            jacobian=jacobian,
            alphas=x[len(others.model.parameters) :],
            changes=self._further_changes(yields.sizes, jacobian=jacobian, by_count=response.by_count),
            other_residuals=fit.residuals,
            total=total,
        )

    def _cells(self, yields: Yields) -> Counted:
        """Return the bins' cells. An event of a sample that a bin's periods share adds to all of them at once."""
        rows = self._rows
        row_weights = yields.event_weights[rows] / self._others.rows.weights[rows, None]
        bin_weights = sum_over_same_events(row_weights, self._labels_within_bins)  # (the bins' rows, components)
        return Counted(
            means=self._to_events @ yields.values[rows],
            variances=np.einsum("cii->ic", self._covariances(yields.variances)).clip(0),
            third_cumulants=self._is_in_bin @ (yields.events[rows] * row_weights * bin_weights**2),
            event_weights=np.array([bin_weights[is_in_bin].max(axis=0) for is_in_bin in self._is_in_bin]),
        )

    def _further_changes(self, sizes: Floats, jacobian: Floats, by_count: Floats) -> Floats:
        """Return `Prediction.changes`: the profiled even changes, and the odd and the even ones that are not profiled.

        What such a change adds to the other rows' means acts on their fit as fewer counts would. So a change that a
        control region has too cancels through a free scale.
        """
        changes = sizes * self._template_changes
        x_shifts = -changes.sum(axis=2) @ by_count
        return np.asarray(self._to_events @ changes[:, self._rows] + np.tensordot(x_shifts, jacobian, 1))


def _without_backgrounds(period: Period) -> Period:
    """Return the period with the scale of each background at 0."""
    no_scale = Scale(parameters=(), constant=0.0)
    backgrounds = {name: replace(background, scale=no_scale) for name, background in period.backgrounds.items()}
    return replace(period, backgrounds=backgrounds)


def _excess(means: Floats, covariance: Floats) -> Floats:
    """Return covariance / sqrt(mean_i mean_k) - 1, with 0 for its eigenvalues under 0.001."""
    scales = divide_or_zero(1, np.sqrt(means.clip(0)))
    eigenvalues, eigenvectors = np.linalg.eigh((covariance - np.diag(means)) * np.outer(scales, scales))
    eigenvalues[eigenvalues < _NEGLIGIBLE_DISPERSION] = 0
    return np.asarray((eigenvectors * eigenvalues) @ eigenvectors.T)
