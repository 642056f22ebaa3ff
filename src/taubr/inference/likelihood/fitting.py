"""The fit of a model to its data, and the covariance of the result by source.

With J the slopes of the rows' means, V the covariance of their residuals and P the constraints' precisions,

    cov(x) = inv(J^T inv(V) J + P)        response = cov(x) J^T inv(V)

A part V_s of V gives response V_s response^T, and a constrained parameter p shifts x by cov(x)[:, p] / width_p for one
sigma of its constraint. These add up to cov(x) exactly.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from taubr.errors import FitError, listed
from taubr.inference.likelihood.function import Likelihood, Point
from taubr.inference.likelihood.minimising import allowed, covariance_root, minimum
from taubr.inference.likelihood.rows import Rows
from taubr.model.model import Model, Observed
from taubr.model.pairs import PairEfficiency
from taubr.model.templates import Templates
from taubr.stats.covariance import Floats, transformed

_MOST_PASSES = 30
_STILL = 0.005  # sigmas


@dataclass(frozen=True)
class Fit:
    likelihood: Likelihood
    best: Point
    filled: Point  # where the errors are taken: as `best`, but with an event or more of each free component

    @cached_property
    def row_covariances(self) -> dict[str, Floats]:
        rows = self.likelihood.rows  # a remainder is given one event too, lest a ratio of 1 have no error
        of_data = self.likelihood.data_covariance(
            np.maximum(self.filled.means, rows.weights * ~np.array(rows.names, bool))
        )
        return {"data_stat": of_data} | self.likelihood.sample_covariances(self.filled.x)

    @cached_property
    def _weighted_slopes(self) -> Floats:
        """inv(V) J."""
        whole = np.sum(list(self.row_covariances.values()), axis=0)
        errors = np.sqrt(np.diagonal(whole))[:, None]
        unit = whole / errors / errors.T + 1e-12 * np.eye(len(whole))
        return np.asarray(np.linalg.solve(unit, self.filled.slopes / errors) / errors)

    @cached_property
    def covariance(self) -> Floats:
        information = self.filled.slopes.T @ self._weighted_slopes + np.diag(self.likelihood.precisions)
        root = covariance_root(self.likelihood, information)
        return np.asarray(root @ root.T)

    @cached_property
    def response(self) -> Floats:
        """dx / d(count), of shape (parameters, the likelihood's rows)."""
        return np.asarray(self.covariance @ self._weighted_slopes.T)

    @cached_property
    def moves(self) -> Floats:
        """[x, p]: the shift of x for one sigma of the constraint on p."""
        return np.asarray(self.covariance * np.sqrt(self.likelihood.precisions))

    def from_counts(self) -> dict[str, Floats]:
        """The covariance of x from the data, the MC and each background's sample."""
        return {source: transformed(self.response, part) for source, part in self.row_covariances.items()}

    def along(self, parameter: int, value: float, start: Point | None = None) -> Floats:
        """Where the best fit would be with the parameter at that value, if all were linear."""
        x, column = (start or self.best).x, self.covariance[parameter]
        moved = x + column * (value - x[parameter]) / column[parameter]
        moved[parameter] = value
        return allowed(self.likelihood, moved, [parameter])


def fit(model: Model, data: Observed, selections: list[int], start: Floats) -> Fit:
    """`start` holds the model's parameters, and `selections` the rows to use."""
    found = _fit(model, data, selections, start)
    if any(isinstance(period.efficiency, PairEfficiency) for period in model.periods):  # whose templates follow B
        found = _fit(model, data, selections, found.best.x[: len(start)])
    found.likelihood.rows.require_no_sparse_overlap(found.row_covariances["data_stat"])
    _require_explained(found)
    return found


def _fit(model: Model, data: Observed, selections: list[int], start: Floats) -> Fit:
    values = with_events(model, start)
    rows = Rows.of(model, data, selections, values)
    likelihood = Likelihood.of(model, rows, Templates.of(model, values, rows.basis))
    x = allowed(likelihood, np.append(values, np.zeros(len(likelihood.templates.sources))))
    for _ in range(_MOST_PASSES):  # the correlations depend on the result a little
        likelihood = likelihood.weighed_at(x, with_events(model, x))
        best = minimum(likelihood, x)
        found = Fit(
            likelihood, best, likelihood.asimov(best).without_pull(with_events(model, best.x), likelihood.is_used)
        )
        errors = np.sqrt(np.diagonal(found.covariance))
        if (np.abs(best.x - x) <= _STILL * errors + 1e-12 * np.abs(x)).all():
            at_bound = np.where(best.x - likelihood.lowest < 1e-3 * errors, likelihood.lowest, best.x)
            return replace(found, best=likelihood.at(allowed(likelihood, at_bound)))
        x = best.x
    raise FitError("its correlations do not settle. Check that the MC and the backgrounds can explain the data.")


def with_events(model: Model, x: Floats) -> Floats:
    """With each free ratio or scale large enough to give one selected event, so that none has an error of zero."""
    x = x.copy()
    x[model.free] = x[model.free].clip(0)
    slopes = model.expected(x[: len(model.parameters)])[1]
    per_unit = np.zeros(slopes.shape[1])
    for period, span in model.spans():
        if period.predicted_covariance:
            in_events = (slopes[span] / np.reshape(period.predicted_covariance.weights, (-1, 1))).clip(0)
            per_unit += in_events[:-1].sum(axis=0)
            if period.normalisation.uses_preselected_count:  # N has the total's events, even where none is selected
                per_unit[period.decays.parameters[0]] += in_events[-1, period.decays.parameters[0]]
    x[model.free] = np.maximum(x, np.append(1 / np.where(per_unit > 0, per_unit, np.inf), x[len(per_unit) :]))[
        model.free
    ]
    return x


def _require_explained(found: Fit) -> None:
    likelihood, best = found.likelihood, found.best
    is_unexplained = likelihood.rows.is_poisson & (likelihood.counts > 0) & (best.fitted < 1e-2 * likelihood.units)
    is_unexplained &= (best.means <= 0) & ~best.slopes.any(axis=1)
    if names := listed(likelihood.rows.names[row] or "none of them" for row in np.flatnonzero(is_unexplained)):
        raise FitError(
            f"the data have events in the selection {names}, where neither a mode nor a background can have any. "
            "Add the background that is missing."
        )
    if not all(period.decays.at(best.x) > 0 for period in likelihood.model.periods):
        raise FitError("it finds no positive number of decays. Check the data, the backgrounds and the normalisation.")
