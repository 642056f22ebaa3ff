"""The design A and the covariance V of a least-squares fit near one point, and the weights that follow from them.

Wherever a function here takes `rows`, those are the model's rows of the selections that are used.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from taubr.inference.linear.dilution import exclusive_basis
from taubr.inference.linear.equations import Equations
from taubr.inference.linear.least_squares import LeastSquares, least_squares
from taubr.inference.linear.unpredicted_events import with_unpredicted_events
from taubr.model.error_sources import (
    error_sources,
    sample_covariances,
)
from taubr.model.exhaustive import idle_preselections
from taubr.model.model import Model, Observed
from taubr.model.shared_data import with_shared_data
from taubr.stats.covariance import Floats, propagate_covariance
from taubr.stats.rank import independent_rows

_LARGEST_PULL = 2.0  # sigmas; a judgement of how far a sound analysis may pull what fills a row
_ROUNDING = 1e-9  # of the variances that a row's is the difference of


class Linearised(NamedTuple):
    """The fit near one point.

    Attributes:
        design: A, of shape (used selections, unknowns).
        to_residuals: Takes data - expected in all rows to the residuals of the used selections, once N has followed the
            preselected count. Its shape is (used selections, rows).
        directions: The change of the parameters with each unknown, of shape (parameters, unknowns).
    """

    design: Floats
    to_residuals: Floats
    directions: Floats


class Weights(NamedTuple):
    """The least-squares fit near one point.

    Attributes:
        linear: Its design.
        covariance: V, of shape (used selections, used selections).
        fit: The matrices that follow from those two.
    """

    linear: Linearised
    covariance: Floats
    fit: LeastSquares


def weights_at(model: Model, data: Observed, values: Floats, rows: list[int], shifts: Floats | None) -> Weights:
    """Return the least-squares fit for A and V at these parameters. `shifts` are as in `residual_covariance`.

    Where they join V, the fit can pull them, so the data have their `filled_data_covariance`.
    """
    linear = linearise(model, values, rows)
    data_covariance = None if shifts is None else filled_data_covariance(model, data, values, rows, shifts)
    covariance = residual_covariance(model, data, values, linear.to_residuals, shifts, data_covariance)
    if shifts is None:
        return Weights(linear, covariance, least_squares(linear.design, covariance))
    fit = least_squares(with_idle_preselections(model, data, linear), covariance)
    of_unknowns = fit.left_inverse[: linear.design.shape[1]]
    return Weights(linear, covariance, replace(fit, left_inverse=of_unknowns))


def linearise(model: Model, values: Floats, rows: list[int]) -> Linearised:
    """Return the design matrix at these parameters, with the normalisation's equations held exactly.

    So the design has only those directions of the free parameters that keep these equations. And under `sample`, a
    preselected count that is 1% high raises N by 1%, and with it the signal expected in every selection:

        A = (d expected / d free) @ (those directions)
        residual_i = r_i - r_P * (d expected_i / d N) / (d expected_P / d N),    r = data - expected, P = preselection
    """
    _, jacobian = model.expected(values)  # (rows, parameters)

    # These units give N, the scales and the ratios effects of like size, so that rounding loses none of them.
    effect_sizes = np.linalg.norm(jacobian[:, model.free], axis=0)
    units = 1 / np.where(effect_sizes > 0, effect_sizes, 1)
    constraints = Equations.of_normalisation(model).jacobian(values)[:, model.free] * units
    _, _, right_vectors = np.linalg.svd(constraints / np.linalg.norm(constraints, axis=1, keepdims=True))
    allowed_directions = right_vectors[len(constraints) :].T * units[:, None]  # the null space of the constraints
    design = jacobian[np.ix_(rows, model.free)] @ allowed_directions

    to_residuals = np.eye(model.rows)
    for period, period_rows in model.periods_with_rows():
        if period.normalisation.uses_preselected_count:
            preselection = period_rows.stop - 1
            by_decays = jacobian[:, period.decays.parameters[0]]
            to_residuals[:, preselection] -= by_decays / by_decays[preselection]
    directions = np.zeros((len(values), design.shape[1]))
    directions[model.free] = allowed_directions
    return Linearised(design, to_residuals[rows], directions)


def with_idle_preselections(model: Model, data: Observed, linear: Linearised) -> Floats:
    """Return the design with a further unknown for each preselected count whose remainder is idle.

    The fit then takes no notice of that count, by which it would rule out any variation of the selected ones.
    """
    idle = idle_preselections(model, data)
    if not idle:
        return linear.design
    columns = np.hstack([linear.design, linear.to_residuals[:, idle]])
    return columns[:, independent_rows(columns.T)]


def predicted_data_covariance(model: Model, data: Observed, values: Floats) -> Floats:
    """Return the data's covariance as the model predicts it, or their own where it cannot, of shape (rows, rows)."""
    predicted = data.covariance.copy()
    for period, period_rows in model.periods_with_rows():
        if period.predicted_covariance:
            predicted[period_rows, period_rows] = period.data_covariance(values, len(model.modes))
    return with_shared_data(model, data, values, predicted)


def exclusive_rows(model: Model, data: Observed, values: Floats, rows: list[int]) -> Floats:
    """Return the matrix that takes each row that is used out of those that hold it, of shape (rows, rows).

    Under `sample` the preselection is used too, and becomes the count of the candidates that no selection takes.
    """
    covariance = predicted_data_covariance(model, data, values)
    basis = np.eye(model.rows)
    for period, period_rows in model.periods_with_rows():
        used = [row for row in rows if period_rows.start <= row < period_rows.stop]
        if period.normalisation.uses_preselected_count:
            used.append(period_rows.stop - 1)
        if used:
            block = np.ix_(used, used)
            basis[block] = exclusive_basis(with_unpredicted_events(covariance[block], data.covariance[block]))
    return basis


def filled_data_covariance(model: Model, data: Observed, values: Floats, rows: list[int], shifts: Floats) -> Floats:
    """Return the data's predicted covariance, raised in the rows that the fit can fill far beyond the nominal MC.

    A variation may move 50 candidates into a bin, or into the remainder under `sample`, where the MC predicts 1. The
    data then vary by sqrt(50) there, and not by 1. So in each of the `exclusive_rows`

        variance = max(predicted, min(observed, reach - predicted))        reach = w * (expected + 2 * |shifts|)

    where w is the data's variance per count. That is the predicted variance unless the fit can double the row, and it
    does not grow with an excess that nothing in the model explains. A row without a predicted variance has the observed
    one.

    Args:
        model: The model.
        data: The data.
        values: The parameters.
        rows: The rows of the selections that are used.
        shifts: The change of the expected counts with each cause of error, of shape (the model's rows, causes).

    Returns:
        A matrix of shape (the model's rows, the model's rows).
    """
    covariance = predicted_data_covariance(model, data, values)
    if model.diagonal_fractions:
        return covariance
    basis = exclusive_rows(model, data, values, rows)
    predicted = np.diagonal(propagate_covariance(basis, covariance))
    observed = np.diagonal(propagate_covariance(basis, data.covariance))
    rounding = _ROUNDING * np.square(basis) @ np.diagonal(covariance)

    counts = basis @ data.counts
    per_count = observed / np.where(counts > 0, counts, np.inf)
    expected, _ = model.expected(values)
    reach = per_count * ((basis @ expected).clip(0) + _LARGEST_PULL * np.linalg.norm(basis @ shifts, axis=1))
    variances = np.where(predicted > rounding, np.minimum(observed, reach - predicted), observed)
    added = np.where(variances - predicted > rounding, variances - predicted, 0)
    to_rows: Floats = np.linalg.inv(basis).astype(float)
    return covariance + propagate_covariance(to_rows, np.diag(added))


def residual_covariance(
    model: Model,
    data: Observed,
    values: Floats,
    to_residuals: Floats,
    shifts: Floats | None,
    data_covariance: Floats | None = None,
) -> Floats:
    """Return V, of shape (used selections, used selections).

    It has the data as the model predicts them, the backgrounds' samples and the MC. `shifts`, of shape (rows, causes),
    adds such errors as those of the scales, fixed ratios, corrections and systematics. `data_covariance`, of shape
    (rows, rows), takes the place of the predicted one.
    """
    if data_covariance is None:
        data_covariance = predicted_data_covariance(model, data, values)
    sources = error_sources(model, data_covariance)
    in_fractions = sample_covariances([source for source in sources if source.is_in_fractions], values)
    others = sample_covariances([source for source in sources if not source.is_in_fractions], values)

    covariance = propagate_covariance(to_residuals, np.sum(list(in_fractions.values()), axis=0))
    if model.diagonal_fractions:
        covariance = np.diag(np.diagonal(covariance))
    covariance = covariance + propagate_covariance(to_residuals, np.sum(list(others.values()), axis=0))

    covariance = with_unpredicted_events(covariance, propagate_covariance(to_residuals, data.covariance))

    if shifts is not None:
        residual_shifts = to_residuals @ shifts
        covariance = covariance + residual_shifts @ residual_shifts.T
    return covariance


def unknown_count(model: Model) -> int:
    """Return the number of free parameters that the normalisation's equations leave to the selections."""
    return len(model.free) - len(Equations.of_normalisation(model).by_counts)
