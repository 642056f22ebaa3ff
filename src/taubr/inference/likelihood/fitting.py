"""The fit of a model to its data, and the covariance of the result by source of error.

With J the Jacobian of the rows' means, V the covariance of their residuals and P the constraints' precisions,

    cov(x) = inv(J^T inv(V) J + P)        response = cov(x) J^T inv(V)

A source's share V_s of V gives response V_s response^T, and a constrained parameter p shifts x by
cov(x)[:, p] / width_p for one sigma of its constraint. These add up to cov(x) exactly.

They come from Fisher's information, and not from the Hessian. So the response and the shifts are the fit's exact
derivatives only for data that the model meets, and they take no account of the parameters' bounds.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from taubr.errors import FitError, quote_names
from taubr.inference.likelihood.division import divide_or_zero
from taubr.inference.likelihood.function import Likelihood, Point
from taubr.inference.likelihood.minimising import covariance_factor, minimise, nearest_allowed
from taubr.inference.likelihood.rows import build_rows
from taubr.model.error_sources import DATA_STAT
from taubr.model.model import Model, Observed
from taubr.model.pairs import PairEfficiency
from taubr.model.templates import Templates
from taubr.stats.covariance import Floats, propagate_covariance

# These are judgements.
NO_EVENTS = 1e-2  # a fitted mean below this is one that only the rounding of the deviance keeps from 0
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
        """cov(x), of shape (parameters, parameters)."""
        information = self.error_point.jacobian.T @ self._weighted_jacobian + np.diag(self.likelihood.precisions)
        factor = covariance_factor(self.likelihood, information)
        return np.asarray(factor @ factor.T)

    @property
    def errors(self) -> Floats:
        """The error of each parameter."""
        return np.sqrt(np.diagonal(self.covariance))

    @cached_property
    def response(self) -> Floats:
        """dx / d count, of shape (parameters, the likelihood's rows)."""
        return np.asarray(self.covariance @ self._weighted_jacobian.T)

    @cached_property
    def constraint_shifts(self) -> Floats:
        """Column p is the shift of x for +1 sigma of the constraint on p. The shape is (parameters, parameters)."""
        return np.asarray(self.covariance * np.sqrt(self.likelihood.precisions))

    def covariances_from_samples(self) -> dict[str, Floats]:
        """Return the covariance of x from the size of the data, the MC and each background, by source of error."""
        return {
            source: propagate_covariance(self.response, covariance)
            for source, covariance in self.row_covariances.items()
        }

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
    _require_positive_decays(fit)
    return fit


def _fit_with_fixed_templates(model: Model, data: Observed, selections: list[int], start: Floats) -> Fit:
    """Return the fit with the rows and the templates made at `start`.

    The correlations depend a little on the result. So they are set and the minimum is found, in turn, until no
    parameter moves by more than 0.005 sigma.
    """
    values = with_one_event_each(model, start)
    rows = build_rows(model, data, selections, values)
    templates = Templates.of(model, values, rows.basis)
    likelihood = Likelihood.uncorrelated(model, rows, templates)
    x = nearest_allowed(likelihood, np.append(values, np.zeros(len(templates.sources))))

    for _ in range(_MAX_PASSES):
        likelihood = likelihood.with_correlations_at(best_x=x, error_x=with_one_event_each(model, x))
        best = minimise(likelihood, x)
        error_point = likelihood.asimov(best).at_expected_counts(with_one_event_each(model, best.x))
        fit = Fit(likelihood, best, error_point)
        if (np.abs(best.x - x) <= _SETTLED_SHIFT * fit.errors + _ROUNDING * np.abs(x)).all():
            return _snap_to_bounds(fit)
        x = best.x
    raise FitError("its correlations do not settle. Check that the MC and the backgrounds can explain the data.")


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
        names = np.where(likelihood.rows.is_selection, likelihood.rows.names, "none of them")
        raise FitError(
            f"the data have events in the selection {quote_names(names[is_unexplained].tolist())}, where neither a "
            "mode nor a background can have any. Add the background that is missing."
        )


def _require_positive_decays(fit: Fit) -> None:
    """Raise a FitError unless the fitted N of every period is positive."""
    if not all(period.decays.at(fit.best.x) > 0 for period in fit.likelihood.model.periods):
        raise FitError("it finds no positive number of decays. Check the data, the backgrounds and the normalisation.")
