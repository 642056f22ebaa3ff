"""The fit of a model to its data, and the covariance of the result by source of error.

With J the Jacobian of the rows' means, V the covariance of their residuals and P the constraints' precisions,

    cov(x) = inv(J^T inv(V) J + P)        response = cov(x) J^T inv(V)

A source's share V_s of V gives response V_s response^T, and a constrained parameter p shifts x by
cov(x)[:, p] / width_p for one sigma of its constraint. These add up to cov(x) exactly.

That is the likelihood's own covariance. The one that is quoted has what -2 ln L leaves out, too:

    the dropped shifts   A part d of a systematic's shift of the means may not be profiled. The fit responds to it all
                         the same, so one sigma of that alpha shifts x by cov(x)[:, alpha] - response d.
    the pulled noise     A shift is known only within its own noise: see `taubr.inference.pulled_noise`.
    the second order     Part of the information is the templates' noise: see `second_order`.

They come from Fisher's information, and not from the Hessian. So the response and the shifts are the fit's exact
derivatives only for data that the model meets, and they take no account of the parameters' bounds.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from taubr.errors import FitError
from taubr.inference.likelihood.division import divide_or_zero
from taubr.inference.likelihood.failures import not_settled, require_positive_decays, row_names
from taubr.inference.likelihood.function import Likelihood, Point
from taubr.inference.likelihood.minimising import covariance_factor, minimise, nearest_allowed
from taubr.inference.likelihood.second_order import SecondOrder
from taubr.inference.pulled_noise import pulled_noise
from taubr.inference.systematics import systematic_sources
from taubr.model.components import sizes_by_row
from taubr.model.error_sources import DATA_STAT
from taubr.model.model import Model, Observed
from taubr.model.pairs import PairEfficiency
from taubr.stats.covariance import Floats, propagate_covariance, standard_deviations

# These are judgements.
NO_EVENTS = 1e-2  # a fitted mean below this is one that only the rounding of the deviance keeps from 0
_FAR_START = 10  # sigmas: a start that is further from any row's count is not one at which to set the correlations
_MAX_PASSES = 30  # of setting the correlations and minimising
_SETTLED_SHIFT = 0.005  # sigmas: the passes end when no parameter moves further
_SNAP_TO_BOUND = 1e-3  # sigmas: a parameter that ends this near its bound is put on it

_ROUNDING = 1e-12  # relative to a parameter, or to a variance


@dataclass(frozen=True)
class Fit:
    """The result of a fit.

    Attributes:
        likelihood: The likelihood, with its correlations set at the result.
        best: Its minimum.
        error_point: Where the errors are taken. It is the minimum, but with an event or more of each free component,
            and with the data that are expected there.
    """

    likelihood: Likelihood
    best: Point
    error_point: Point

    @cached_property
    def row_covariances(self) -> dict[str, Floats]:
        """V_s, of shape (rows, rows), for the data, the MC and each background's sample, by source of error."""
        rows = self.likelihood.rows
        # A remainder is given at least one event too, or a ratio of 1 would have no error.
        least_means = np.where(rows.is_selection, 0, rows.weights)
        of_data = self.likelihood.data_covariance(np.maximum(self.error_point.means, least_means))
        return {DATA_STAT: of_data} | self.likelihood.sample_covariances(self.error_point.x)

    @cached_property
    def _weighted_jacobian(self) -> Floats:
        """inv(V) J, of shape (rows, parameters). It is solved in units of the rows' errors, which may differ widely."""
        covariance = np.sum(list(self.row_covariances.values()), axis=0)
        errors = np.sqrt(np.diagonal(covariance))[:, None]
        correlation = covariance / errors / errors.T + _ROUNDING * np.eye(len(covariance))
        return np.asarray(np.linalg.solve(correlation, self.error_point.jacobian / errors) / errors)

    @cached_property
    def covariance(self) -> Floats:
        """The likelihood's own cov(x), of shape (parameters, parameters)."""
        information = self.error_point.jacobian.T @ self._weighted_jacobian + np.diag(self.likelihood.precisions)
        factor = covariance_factor(self.likelihood, information)
        return np.asarray(factor @ factor.T)

    @property
    def errors(self) -> Floats:
        """The likelihood's own error of each parameter."""
        return np.sqrt(np.diagonal(self.covariance))

    @cached_property
    def response(self) -> Floats:
        """dx / d count, of shape (parameters, the likelihood's rows)."""
        return np.asarray(self.covariance @ self._weighted_jacobian.T)

    @cached_property
    def constraint_shifts(self) -> Floats:
        """Column p is the shift of x for +1 sigma of the constraint on p. The shape is (parameters, parameters)."""
        return np.asarray(self.covariance * np.sqrt(self.likelihood.precisions))

    @property
    def _error_values(self) -> Floats:
        """The model's parameters at the error point, without the alphas."""
        return self.error_point.x[: len(self.likelihood.model.parameters)]

    @cached_property
    def dropped_shifts(self) -> Floats:
        """Column p is d, the shift of the means for +1 sigma of p that is not profiled. Shape (rows, parameters).

        It is the raw less the profiled odd change, times the components' sizes. Only an alpha can have one.
        """
        templates = self.likelihood.templates
        sizes = sizes_by_row(self.likelihood.model, self._error_values)
        first_model_rows = np.argmax(templates.basis != 0, axis=1)  # a row lies within one period, and has its sizes
        of_alphas = np.einsum("ic,aic->ia", sizes[first_model_rows], templates.raw_odd - templates.odd)
        return np.hstack([np.zeros((len(of_alphas), len(self._error_values))), of_alphas])

    @cached_property
    def raw_shifts(self) -> Floats:
        """`constraint_shifts`, with the response to what was dropped. The shape is (parameters, parameters)."""
        return np.asarray(self.constraint_shifts - self.response @ self.dropped_shifts)

    @cached_property
    def systematic_positions(self) -> dict[str, int]:
        """The position in x of each systematic that is one parameter, by its name."""
        model = self.likelihood.model
        positions = {}
        for source in systematic_sources(model):
            if model.systematics[source.systematic].kind.is_one_parameter:
                positions[source.systematic] = len(model.parameters) + self.likelihood.templates.sources.index(
                    source.name
                )
        return positions

    @cached_property
    def added_covariances(self) -> dict[str, Floats]:
        """The covariance of x from each sample's size that -2 ln L leaves out, by source of error, if it has any."""
        likelihood = self.likelihood
        pulls = {name: float(self.best.x[position]) for name, position in self.systematic_positions.items()}
        added = pulled_noise(likelihood.model, self._error_values, pulls, self.response @ likelihood.rows.basis)
        if self.second_order is not None:
            for source, covariance in self.second_order.added_covariances().items():
                added[source] = added.get(source, 0) + covariance
        return added

    @cached_property
    def second_order(self) -> SecondOrder | None:
        """The errors' second-order term in the noise of the templates, or None where there can be none."""
        return SecondOrder.of(
            model=self.likelihood.model,
            values=self._error_values,
            basis=self.likelihood.rows.basis,
            row_covariances=self.row_covariances,
            response=self.response,
            covariance=self.covariance,
        )

    def covariances_from_samples(self) -> dict[str, Floats]:
        """Return the covariance of x from the size of the data, the MC and each background, by source of error."""
        return {
            source: propagate_covariance(self.response, covariance) + self.added_covariances.get(source, 0)
            for source, covariance in self.row_covariances.items()
        }

    @cached_property
    def excess_covariance(self) -> Floats:
        """The total covariance of x less the likelihood's own. It need not be positive."""
        from_dropped_shifts = self.raw_shifts @ self.raw_shifts.T - self.constraint_shifts @ self.constraint_shifts.T
        return np.asarray(sum(self.added_covariances.values(), start=from_dropped_shifts))

    @property
    def total_covariance(self) -> Floats:
        """The covariance of x that is quoted, of shape (parameters, parameters)."""
        return self.covariance + self.excess_covariance

    @property
    def total_errors(self) -> Floats:
        """The error of each parameter that is quoted."""
        return standard_deviations(self.total_covariance)

    def with_errors_at(self, point: Point) -> "Fit":
        """Return this fit with its errors taken at another point, such as the best one for a tested ratio."""
        return replace(self, error_point=_error_point(self.likelihood, point))

    def extrapolate(self, start: Point, parameter: int, value: float) -> Floats:
        """Return where x would go from `start` if one parameter were moved to this value, and all were linear."""
        covariances = self.covariance[parameter]
        x = start.x + covariances * (value - start.x[parameter]) / covariances[parameter]
        x[parameter] = value
        return nearest_allowed(self.likelihood, x, held=[parameter])


def fit_model(model: Model, data: Observed, selections: list[int], start: Floats) -> Fit:
    """Return the fit of the model to the data.

    Args:
        model: The model.
        data: The data, over the model's rows.
        selections: The model's rows to use.
        start: A first guess of the model's parameters.

    Raises:
        FitError: If the fit finds no minimum, or one that cannot explain the data.
        TaubrError: If sparse selections overlap in part.
    """
    fit = _fit_with_fixed_templates(model, data, selections, start)
    if any(isinstance(period.efficiency, PairEfficiency) for period in model.periods):
        # These templates depend on the ratios, so they are made once more at the result.
        fit = _fit_with_fixed_templates(model, data, selections, fit.best.x[: len(start)])
    fit.likelihood.rows.require_no_sparse_overlap(fit.row_covariances[DATA_STAT])
    _require_explained_events(fit)
    require_positive_decays(model, fit.best.x)
    return fit


def _fit_with_fixed_templates(model: Model, data: Observed, selections: list[int], start: Floats) -> Fit:
    """Return the fit with the rows and the templates made at `start`, or nearer to the data if that is far off.

    Correlations that are taken far from the data, even in one row, can lead the fit further off. So can the templates
    of a remainder, which hold what the ratios' sum lacks of 1. A fit without the correlations then gives the start.
    """
    likelihood, x = _uncorrelated_at(model, data, selections, start)
    if np.abs(likelihood.at(x).deviance_residuals).max() > _FAR_START:
        nearer = minimise(likelihood, x).x
        likelihood, x = _uncorrelated_at(model, data, selections, nearer[: len(start)])
        x = minimise(likelihood, x).x  # anew, as a table's alphas depend on where the templates are made
    return settled_fit(likelihood, x)


def _uncorrelated_at(model: Model, data: Observed, selections: list[int], start: Floats) -> tuple[Likelihood, Floats]:
    """Return the likelihood without correlations that is made at these parameters, and the x to start from."""
    values = with_one_event_each(model, start)
    likelihood = Likelihood.uncorrelated(model, data, selections, values)
    return likelihood, nearest_allowed(likelihood, np.append(values, np.zeros(len(likelihood.templates.sources))))


def settled_fit(likelihood: Likelihood, x: Floats) -> Fit:
    """Return the fit of a likelihood, starting from x.

    The correlations depend a little on the result. So they are set and the minimum is found, in turn, until no
    parameter moves by more than 0.005 sigma.
    """
    model = likelihood.model
    for _ in range(_MAX_PASSES):
        likelihood = likelihood.with_correlations_at(best_x=x, error_x=with_one_event_each(model, x))
        best = minimise(likelihood, x)
        fit = Fit(likelihood, best, _error_point(likelihood, best))
        if (np.abs(best.x - x) <= _SETTLED_SHIFT * fit.errors + _ROUNDING * np.abs(x)).all():
            return _snap_to_bounds(fit)
        x = best.x
    raise not_settled(likelihood, best)


def _error_point(likelihood: Likelihood, point: Point) -> Point:
    """Return the point with an event or more of each free component, and with the data that are expected there."""
    return likelihood.asimov(point).at_expected_counts(with_one_event_each(likelihood.model, point.x))


def _snap_to_bounds(fit: Fit) -> Fit:
    """Return the fit with each parameter that is within 0.001 sigma of its bound put on it, so that 0 is exactly 0."""
    likelihood = fit.likelihood
    is_near_bound = fit.best.x - likelihood.lower_bounds < _SNAP_TO_BOUND * fit.errors
    x = np.where(is_near_bound, likelihood.lower_bounds, fit.best.x)
    return replace(fit, best=likelihood.at(nearest_allowed(likelihood, x)))


def with_one_event_each(model: Model, x: Floats) -> Floats:
    """Return x with each free parameter raised, if need be, to where it gives one selected event.

    A component with no events would have a Poisson error of zero. `x` may have alphas after the model's parameters.
    """
    x = x.copy()
    x[model.free] = x[model.free].clip(0)
    _, jacobian = model.expected(x[: len(model.parameters)])

    events_per_unit = np.zeros(len(model.parameters))
    for period, span in model.periods_with_rows():
        if period.predicted_covariance is None:  # Gaussian data have no events to count
            continue
        weights = np.reshape(period.predicted_covariance.weights, (-1, 1))
        by_row = (jacobian[span] / weights).clip(0)  # (the selections and the preselection, parameters)
        events_per_unit += by_row[:-1].sum(axis=0)
        if period.normalisation.uses_preselected_count:  # N has the preselected events, even where none is selected
            decays = period.decays.parameters[0]
            events_per_unit[decays] += by_row[-1, decays]

    for_one_event = divide_or_zero(1, events_per_unit)
    x[model.free] = np.maximum(x[model.free], for_one_event[model.free])
    return x


def _require_explained_events(fit: Fit) -> None:
    """Raise a FitError if a Poisson row has events, though nothing is expected there and no parameter can add any."""
    likelihood = fit.likelihood
    best = fit.best
    has_events = likelihood.rows.is_poisson & (likelihood.counts > 0)
    expects_nothing = (best.means <= 0) & (best.fitted_means < NO_EVENTS * likelihood.count_units)
    is_unexplained = has_events & expects_nothing & ~best.jacobian.any(axis=1)
    if is_unexplained.any():
        raise FitError(
            f"the data have events in {row_names(likelihood, np.flatnonzero(is_unexplained))}, where neither a mode "
            "nor a background can have any. Add the background that is missing."
        )
