"""The minimum of -2 ln L within the parameters' bounds and unitarity, with some parameters held."""

import warnings
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, nnls

from taubr.errors import FitError
from taubr.inference.likelihood.division import nonzero
from taubr.inference.likelihood.function import Likelihood, Point
from taubr.stats.covariance import Floats

# These are judgements. A fall of 1e-7 in -2 ln L is a distance of 0.0003 sigma, and one of 1e-2 is 0.1 sigma.
_MAX_RUNS = 12  # of SLSQP
_MAX_ITERATIONS = 60  # in one run
_CONVERGED_FALL = 1e-7  # what -2 ln L may still have to fall
_STALLED_FALL = 1e-2  # the same, where it falls no further: a corner can hide the minimum from the gradient

# These guard against rounding.
_MIN_INFORMATION = 1e-14  # in any direction, where each parameter alone has 1
_ON_BOUND = 1e-7  # sigmas: a parameter this near its bound rests on it
_BOUND_TOLERANCE = 1e-6  # sigmas: how far beyond a bound SLSQP's point may be, and still be accepted


class _Coordinates(NamedTuple):
    """Coordinates y about a point, in which the covariance is the unit matrix: x = point.x + factor @ y.

    Attributes:
        factor: The covariance's factor, of shape (parameters, directions).
        bound_normals: The unit vector in y that leads away from each bound, of shape (bounds, directions).
        bound_distances: How far the point is from each bound, in sigmas, of shape (bounds,).
    """

    factor: Floats
    bound_normals: Floats
    bound_distances: Floats

    def distances_at(self, y: Floats) -> Floats:
        """Return how far y is from each bound, in sigmas. It is negative beyond the bound."""
        return self.bound_normals @ y + self.bound_distances


def unitarity_coefficients(likelihood: Likelihood) -> Floats:
    """Return c, of shape (parameters,), such that unitarity is c @ x = 1. Without unitarity, c is 0."""
    coefficients = np.zeros(len(likelihood.widths))
    if likelihood.model.has_unitarity:
        coefficients[: len(likelihood.model.modes)] = 1
    return coefficients


def covariance_factor(likelihood: Likelihood, information: Floats, held: Collection[int] = ()) -> Floats:
    """Return F, of shape (parameters, directions), such that F @ F.T is the covariance of the parameters.

    That is the inverse of the information, over the directions in which x may move. Those keep unitarity, and leave the
    constant and the held parameters alone.

    Args:
        likelihood: The likelihood.
        information: Fisher's information, of shape (parameters, parameters).
        held: The positions of the parameters to hold.

    Raises:
        FitError: If some direction has no information.
    """
    floating = [int(position) for position in np.flatnonzero(likelihood.widths) if position not in held]
    # Each is scaled to an information of 1, since a ratio may be 1e-9 and N 1e9.
    diagonal = np.diagonal(information)[floating]
    directions = np.eye(len(information))[:, floating] / np.sqrt(np.where(diagonal > 0, diagonal, 1))

    sum_changes = unitarity_coefficients(likelihood) @ directions
    if sum_changes.any():
        # The first singular vector lies along the change of the sum, and the others leave the sum as it is.
        _, _, singular_vectors = np.linalg.svd(sum_changes[None])
        directions = directions @ singular_vectors[1:].T

    eigenvalues, eigenvectors = np.linalg.eigh(directions.T @ information @ directions)
    if len(eigenvalues) and not eigenvalues[0] > _MIN_INFORMATION:
        raise FitError(
            "the data leave some combination of the ratios, N and the free scales open. Check that each has events in "
            "a selection that shows it."
        )
    return np.asarray(directions @ eigenvectors / np.sqrt(eigenvalues))


def nearest_allowed(likelihood: Likelihood, x: Floats, held: Collection[int] = ()) -> Floats:
    """Return values near x that are within the bounds and keep unitarity.

    What the ratios' sum lacks of 1 is shared among those that are not held. The free ones take it in proportion to
    their values, or equally if all are 0. If none is free, the fixed ones take it in proportion to min(width, 1)^2.
    """
    x = np.maximum(x, likelihood.lower_bounds)
    in_sum = unitarity_coefficients(likelihood)
    if not in_sum.any():
        return x

    movable = in_sum.copy()
    movable[list(held)] = 0
    free = movable * np.isinf(likelihood.widths)
    if not free.any():
        shares = movable * np.minimum(likelihood.widths, 1) ** 2
    elif free @ x == 0:
        shares = free
    else:
        shares = free * x

    missing = 1 - in_sum @ x
    x = x + missing * shares / nonzero(shares.sum())
    return np.asarray(np.maximum(x, likelihood.lower_bounds))


def minimise(likelihood: Likelihood, start: Floats, held: Collection[int] = ()) -> Point:
    """Return the minimum of -2 ln L.

    SLSQP is run in coordinates whose errors are 1. Those are made anew, and it is run again, until the gradient
    promises a fall of under 1e-7; or of under 1e-2, if the last run gained under 1e-7.

    Args:
        likelihood: The likelihood.
        start: The first guess, of shape (parameters,).
        held: The positions of the parameters that stay as they are in `start`.

    Raises:
        FitError: If -2 ln L or its gradient is not finite, or 12 runs find no minimum.
    """
    point = likelihood.at(nearest_allowed(likelihood, start, held))
    previous_value = np.inf
    for _ in range(_MAX_RUNS):
        if not np.isfinite(point.value + point.gradient.sum()):
            break
        coordinates = _coordinates_about(likelihood, point, held)
        expected_fall = _expected_fall(point, coordinates)
        has_stalled = previous_value - point.value < _CONVERGED_FALL
        if expected_fall < _CONVERGED_FALL or (has_stalled and expected_fall < _STALLED_FALL):
            return point
        previous_value = point.value
        point = _run_slsqp(likelihood, point, coordinates)
    raise FitError(
        "it does not settle on a minimum. Check that the MC and the backgrounds can explain every selection, and that "
        "no variation is larger than what it varies. Under `normalisation: free`, the fixed mode must have events."
    )


def _coordinates_about(likelihood: Likelihood, point: Point, held: Collection[int]) -> _Coordinates:
    """Return coordinates whose errors are 1 at this point, with the bounds of the parameters that can move."""
    # One event is spread over the rows, so that empty ones do not make the steps tiny.
    information = likelihood.information(point, extra_events=1 / len(point.means))
    factor = covariance_factor(likelihood, information, held)
    errors = np.linalg.norm(factor, axis=1)
    bounded = np.flatnonzero(np.isfinite(likelihood.lower_bounds) & (errors > 0))
    return _Coordinates(
        factor=factor,
        bound_normals=factor[bounded] / errors[bounded, None],
        bound_distances=(point.x - likelihood.lower_bounds)[bounded] / errors[bounded],
    )


def _expected_fall(point: Point, coordinates: _Coordinates) -> float:
    """Return how far -2 ln L would still fall if it were a parabola: |g|^2, with g half of its gradient in y.

    Whatever of g only presses parameters against the bounds on which they rest is taken out first.
    """
    half_gradient = coordinates.factor.T @ point.gradient / 2
    active_normals = coordinates.bound_normals[coordinates.bound_distances < _ON_BOUND]
    if len(active_normals) == 0:
        return float(half_gradient @ half_gradient)
    _, remaining_length = nnls(active_normals.T, half_gradient, maxiter=100 * len(active_normals))
    return float(remaining_length**2)


def _run_slsqp(likelihood: Likelihood, start: Point, coordinates: _Coordinates) -> Point:
    """Return the lowest point within the bounds that one run of SLSQP visits, whether or not it reports success."""
    best = start

    def half_rise(y: Floats) -> tuple[float, Floats]:
        """Return half of the rise of -2 ln L, and its gradient in y. Its Hessian is near 1, as SLSQP first assumes.

        A trial beyond a bound takes the value and the gradient on that bound, where the likelihood is defined.
        """
        nonlocal best
        point = start
        if y.any():
            x = start.x + coordinates.factor @ y
            point = likelihood.at(np.maximum(x, likelihood.lower_bounds))
        if point.value < best.value and (coordinates.distances_at(y) > -_BOUND_TOLERANCE).all():
            best = point
        return (point.value - start.value) / 2, coordinates.factor.T @ point.gradient / 2

    constraints = []
    if len(coordinates.bound_distances):
        constraints.append(
            {"type": "ineq", "fun": coordinates.distances_at, "jac": lambda _: coordinates.bound_normals}
        )
    origin = np.zeros(coordinates.factor.shape[1])
    options = {"ftol": _CONVERGED_FALL / 100, "maxiter": _MAX_ITERATIONS}
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        minimize(half_rise, origin, jac=True, method="SLSQP", constraints=constraints, options=options)
    return best
