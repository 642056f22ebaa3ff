"""The minimum of -2 ln L within the parameters' bounds and unitarity, with some parameters held."""

import warnings
from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize, nnls

from taubr.errors import FitError
from taubr.inference.likelihood.coordinates import CurvedCoordinates, Place, StraightCoordinates
from taubr.inference.likelihood.division import nonzero
from taubr.inference.likelihood.failures import not_settled, require_positive_decays, undetermined
from taubr.inference.likelihood.function import Likelihood, Point
from taubr.inference.likelihood.other_sides import OtherSide, starts_on_other_sides
from taubr.model.pairs import PairEfficiency
from taubr.stats.covariance import Floats

# These are judgements. A fall of 1e-7 in -2 ln L is a distance of 0.0003 sigma, and one of 1e-2 is 0.1 sigma.
_MAX_RUNS = 14  # of SLSQP
_MAX_ITERATIONS = 60  # in one run
_FIRST_ITERATIONS = 15  # in the first run, which needs fewer unless the valley is curved
_CONVERGED_FALL = 1e-7  # what -2 ln L may still have to fall
_STALLED_FALL = 1e-2  # the same, where it falls no further: a corner can hide the minimum from the gradient
_STALLED_GAIN = 1e-5  # a run that lowers -2 ln L by less has stalled
_CREASE_STEPS = (0.3, 0.03, 0.003, 0.0003)  # sigmas: the steps that are tried from a corner
_MAX_CREASE_GRADIENTS = 12  # that are collected around a corner
_STEEP = 100  # the factor by which a first step may be too long, and SLSQP's line search still shorten it in time
_LEAST_SQUARES_GAIN = 0.5  # a step of least squares is taken if it leaves under this share of -2 ln L
_MISFIT = 5  # sigmas in one row
_OFF_THE_SADDLE = 0.1  # the least |alpha| of the first run on another side
_OTHER_SIDE_GAIN = 1e-4  # by which a minimum on another side must be lower, so that rounding does not choose
_INVOLVED = 0.1  # of the largest share in a direction without information: a parameter with less is not named
_MAX_PAIRED_RATIO = 2  # under `pairs`. It is far enough from 1 that no error of a measured ratio reaches it

# These guard against rounding.
_MIN_INFORMATION = 1e-14  # in any direction, where each parameter alone has 1
_ON_BOUND = 1e-7  # sigmas: a parameter this near its bound rests on it
_BOUND_TOLERANCE = 1e-6  # sigmas: how far beyond a bound SLSQP's point may be, and still be accepted


class _Bounds(NamedTuple):
    """The bounds of the parameters that can move. Each attribute has the shape (bounds,).

    Attributes:
        positions: The position in x of each bound's parameter.
        values: The bounds.
        signed_errors: The parameters' errors, with a minus sign for an upper bound.
    """

    positions: NDArray[np.intp]
    values: Floats
    signed_errors: Floats

    @classmethod
    def of(cls, likelihood: Likelihood, factor: Floats) -> "_Bounds":
        """Return the bounds, given the factor of the parameters' covariance."""
        errors = np.linalg.norm(factor, axis=1)
        positions = np.tile(np.arange(len(errors)), 2)
        values = np.append(likelihood.lower_bounds, _upper_bounds(likelihood))
        signed_errors = np.append(errors, -errors)
        can_be_reached = np.isfinite(values) & (signed_errors != 0)
        return cls(positions[can_be_reached], values[can_be_reached], signed_errors[can_be_reached])

    def with_one_more(self, position: int, value: float, signed_error: float) -> "_Bounds":
        """Return these bounds and another."""
        return _Bounds(
            np.append(self.positions, position),
            np.append(self.values, value),
            np.append(self.signed_errors, signed_error),
        )

    def distances(self, x: Floats) -> Floats:
        """Return how far x is from each bound, in sigmas. It is negative beyond the bound."""
        return (x[self.positions] - self.values) / self.signed_errors

    def normals(self, jacobian: Floats) -> Floats:
        """Return the distances' derivatives by y, of shape (bounds, directions), given dx / dy."""
        return jacobian[self.positions] / self.signed_errors[:, None]

    def clip(self, x: Floats) -> Floats:
        """Return x with each parameter that is beyond its bound put on it."""
        is_beyond = self.distances(x) < 0
        x = x.copy()
        x[self.positions[is_beyond]] = self.values[is_beyond]
        return x


class _Descent(NamedTuple):
    """The lowest point that a descent has found, and whether that is a minimum."""

    point: Point
    has_converged: bool


def _upper_bounds(likelihood: Likelihood) -> Floats:
    """Return the most that each parameter may be: 2 for a measured ratio under `pairs`, and otherwise infinity.

    A ratio far above 1 leaves the other tau a negative one. The efficiencies can then cancel to within the MC's errors,
    and ever larger ratios would explain any data.
    """
    model = likelihood.model
    bounds = np.full(len(likelihood.widths), np.inf)
    if any(isinstance(period.efficiency, PairEfficiency) for period in model.periods):
        bounds[model.measured] = _MAX_PAIRED_RATIO
    return bounds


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
        FitError: If some direction has no information, or none that is finite.
    """
    floating = [int(position) for position in np.flatnonzero(likelihood.widths) if position not in held]
    is_finite = np.isfinite(information[np.ix_(floating, floating)]).all(axis=1)
    if not is_finite.all():  # as where the parameters have run off until they overflow
        raise undetermined(likelihood, np.array(floating)[~is_finite])

    # Each is scaled to an information of 1, since a ratio may be 1e-9 and N 1e9.
    diagonal = np.diagonal(information)[floating]
    scales = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    directions = np.eye(len(information))[:, floating] / scales

    sum_changes = unitarity_coefficients(likelihood) @ directions
    if sum_changes.any():
        # The first singular vector lies along the change of the sum, and the others leave the sum as it is.
        _, _, singular_vectors = np.linalg.svd(sum_changes[None])
        directions = directions @ singular_vectors[1:].T

    eigenvalues, eigenvectors = np.linalg.eigh(directions.T @ information @ directions)
    if len(eigenvalues) and not eigenvalues[0] > _MIN_INFORMATION:
        scaled_changes = np.abs(directions @ eigenvectors[:, 0])[floating] * scales
        is_involved = ~(scaled_changes < _INVOLVED * scaled_changes.max())  # which holds for NaN too
        raise undetermined(likelihood, np.array(floating)[is_involved])
    return np.asarray(directions @ eigenvectors / np.sqrt(eigenvalues))


def nearest_allowed(likelihood: Likelihood, x: Floats, held: Collection[int] = ()) -> Floats:
    """Return values near x that are within the bounds and keep unitarity.

    What the ratios' sum lacks of 1 is shared among those that are not held. The free ones take it in proportion to
    their values, or equally if all are 0. If none is free, the fixed ones take it in proportion to min(width, 1)^2.
    """
    upper_bounds = _upper_bounds(likelihood)
    upper_bounds[list(held)] = np.inf
    x = np.clip(x, likelihood.lower_bounds, upper_bounds)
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

    A systematic whose two sides go the same way can give -2 ln L a minimum on each side, with a saddle between them.
    So the descent is repeated from wherever `starts_on_other_sides` suspects a lower minimum.

    Args:
        likelihood: The likelihood.
        start: The first guess, of shape (parameters,).
        held: The positions of the parameters that stay as they are in `start`.

    Raises:
        FitError: If the lowest point that is found is no minimum.
    """
    lowest = _descend(likelihood, start, held)
    for _ in range(2 * len(likelihood.templates.sources)):  # each alpha has two sides
        if not lowest.has_converged:
            break
        starts = starts_on_other_sides(likelihood, lowest.point, held)
        descents = (_descend_on_other_side(likelihood, other_side, held) for other_side in starts)
        to_beat = lowest.point.value - _OTHER_SIDE_GAIN
        lower = next((descent for descent in descents if descent.point.value < to_beat), None)
        if lower is None:
            break
        lowest = lower
    if not lowest.has_converged:
        raise not_settled(likelihood, lowest.point)
    return lowest.point


def _descend_on_other_side(likelihood: Likelihood, side: OtherSide, held: Collection[int]) -> _Descent:
    """Return the descent from a start whose alpha keeps its sign in a first run, as a long step could cross 0."""
    start = likelihood.at(side.x)
    factor = _factor_at(likelihood, start, held)
    alpha = side.x[side.position]
    nearest_to_zero = np.sign(alpha) * min(abs(alpha), _OFF_THE_SADDLE)
    bounds = _Bounds.of(likelihood, factor).with_one_more(side.position, nearest_to_zero, np.sign(alpha))
    point = _run_slsqp(likelihood, StraightCoordinates(start, factor), bounds, _FIRST_ITERATIONS)
    return _descend(likelihood, point.x, held)


def _extra_events(point: Point) -> float:
    """Return what is added to each mean in a step's variances: one event in all, so that empty rows allow a step."""
    return 1 / len(point.means)


def _factor_at(likelihood: Likelihood, point: Point, held: Collection[int]) -> Floats:
    """Return the factor of the covariance at this point, whose columns are the steps of one sigma."""
    return covariance_factor(likelihood, likelihood.information(point, _extra_events(point)), held)


def _descend(likelihood: Likelihood, start: Floats, held: Collection[int]) -> _Descent:
    """Return the point below `start` at which the gradient vanishes, as far as the bounds let it.

    SLSQP is run in coordinates whose errors are 1. Those are made anew, straight and curved in turn, and it is run
    again, until the gradient promises a fall of under 1e-7. If both kinds have been tried and a run gains under 1e-5,
    then `_leave_corner` decides.
    """
    point = likelihood.at(nearest_allowed(likelihood, start, held))
    previous_value = np.inf
    for run in range(_MAX_RUNS):
        if not np.isfinite(point.value + point.gradient.sum()):
            break
        try:
            factor = _factor_at(likelihood, point, held)
        except FitError:
            require_positive_decays(likelihood.model, point.x)
            if run > 0 and np.abs(point.deviance_residuals[likelihood.is_used]).max() > _MISFIT:
                break  # the parameters have run off in pursuit of data that they cannot meet
            raise
        bounds = _Bounds.of(likelihood, factor)
        slope = _least_slope([point], factor, bounds)
        if slope @ slope < _CONVERGED_FALL:
            return _Descent(point, has_converged=True)
        if run >= 2 and previous_value - point.value < _STALLED_GAIN:
            point, is_minimum = _leave_corner(likelihood, point, factor, held)
            if is_minimum:
                return _Descent(point, has_converged=True)

        previous_value = point.value
        curved = CurvedCoordinates(point, factor, likelihood, _extra_events(point))
        if np.linalg.norm(slope) > _STEEP:
            nearer = _by_least_squares(curved, held)
            if nearer.value < _LEAST_SQUARES_GAIN * point.value:
                point = nearer
                continue
        coordinates = curved if run % 2 else StraightCoordinates(point, factor)
        iterations = _FIRST_ITERATIONS if run == 0 else _MAX_ITERATIONS
        point = _run_slsqp(likelihood, coordinates, bounds, iterations, unit=_unit_of_rise(slope, curved))
    return _Descent(point, has_converged=False)


def _least_slope(points: list[Point], factor: Floats, bounds: _Bounds) -> Floats:
    """Return g, of shape (directions,): half of the gradient in y. Were -2 ln L a parabola, it would fall by |g|^2.

    Whatever of g only presses parameters against the bounds on which the first point rests is taken out. Of several
    points, it is the shortest weighted mean of their g.
    """
    half_gradients = np.array([factor.T @ point.gradient / 2 for point in points])
    active_normals = bounds.normals(factor)[bounds.distances(points[0].x) < _ON_BOUND]
    if len(points) == 1 and len(active_normals) == 0:
        return np.asarray(half_gradients[0])

    # A last row asks the points' weights to sum to 1. It is met only in part, which scales all weights alike.
    vectors = np.vstack([half_gradients, -active_normals]).T
    is_point = np.arange(vectors.shape[1]) < len(points)
    length = max(float(np.linalg.norm(half_gradients[0])), _CONVERGED_FALL)
    matrix = np.vstack([vectors, length * is_point])
    target = np.append(np.zeros(len(vectors)), length)
    weights, _ = nnls(matrix, target, maxiter=100 * len(is_point))
    return np.asarray(vectors @ weights / weights[is_point].sum())


def _leave_corner(likelihood: Likelihood, corner: Point, factor: Floats, held: Collection[int]) -> _Descent:
    """Return a point below one at which SLSQP has stalled, or else that point, which may be the minimum.

    -2 ln L has creases, as where one empty sample takes over from another in explaining a bin's events. A minimum may
    lie in one, though the gradient on neither side of it vanishes. So wherever a step downhill fails, the gradient
    beyond the crease joins those that are known. The point is a minimum once they together promise a fall under 1e-2.
    """
    bounds = _Bounds.of(likelihood, factor)
    around = [corner]
    for _ in range(_MAX_CREASE_GRADIENTS):
        slope = _least_slope(around, factor, bounds)
        if slope @ slope < _STALLED_FALL:
            return _Descent(corner, has_converged=True)
        downhill = -factor @ slope / np.linalg.norm(slope)
        for step in _CREASE_STEPS:
            trial = likelihood.at(nearest_allowed(likelihood, corner.x + step * downhill, held))
            if trial.value < corner.value - _STALLED_GAIN:
                return _Descent(trial, has_converged=False)
        if not np.isfinite(trial.gradient).all():
            break
        around.append(trial)
    return _Descent(corner, has_converged=False)


def _by_least_squares(coordinates: CurvedCoordinates, held: Collection[int]) -> Point:
    """Return the point that one step of least squares leads to, or the origin if there is none.

    Far from the data this is safer than the gradient, which would rather inflate the samples' errors than meet a count.
    """
    likelihood = coordinates.likelihood
    with np.errstate(all="ignore"):
        place = coordinates.place(coordinates.least_squares_step)
        return coordinates.origin if place is None else likelihood.at(nearest_allowed(likelihood, place.x, held))


def _unit_of_rise(slope: Floats, coordinates: CurvedCoordinates) -> float:
    """Return the unit of -2 ln L in which SLSQP's first step, which is as long as the slope, has a sensible length.

    That is 1, unless a row with events has a negative mean. The deviance is then a wall, whose slope may be 1e10 times
    the distance to the data.
    """
    length = float(np.linalg.norm(slope))
    if length < _STEEP:
        return 1.0
    steepness = length / max(float(np.linalg.norm(coordinates.least_squares_step)), 1)
    return steepness if steepness > _STEEP else 1.0


def _run_slsqp(
    likelihood: Likelihood, coordinates: StraightCoordinates, bounds: _Bounds, iterations: int, unit: float = 1.0
) -> Point:
    """Return the lowest point within the bounds that one run of SLSQP visits, whether or not it reports success.

    It takes at most so many iterations, and sees -2 ln L divided by `unit`.
    """
    start = coordinates.origin
    best = start

    @lru_cache(maxsize=1)  # the value and the bounds are asked for one after the other
    def place_at(y: tuple[float, ...]) -> Place:
        """Return the parameters at y. Where curved coordinates have none, the straight ones stand in."""
        place = coordinates.place(np.array(y))
        return Place(start.x + coordinates.factor @ y, coordinates.factor) if place is None else place

    def half_rise(y: Floats) -> tuple[float, Floats]:
        """Return half of the rise of -2 ln L, and its gradient in y. Its Hessian is near 1, as SLSQP first assumes.

        A trial beyond a bound takes the value and the gradient on that bound, where the likelihood is defined.
        """
        nonlocal best
        place = place_at(tuple(y))
        point = likelihood.at(bounds.clip(place.x)) if y.any() else start
        if point.value < best.value and (bounds.distances(place.x) > -_BOUND_TOLERANCE).all():
            best = point
        return (point.value - start.value) / (2 * unit), place.jacobian.T @ point.gradient / (2 * unit)

    constraints = []
    if len(bounds.positions):
        constraints.append(
            {
                "type": "ineq",
                "fun": lambda y: bounds.distances(place_at(tuple(y)).x),
                "jac": lambda y: bounds.normals(place_at(tuple(y)).jacobian),
            }
        )
    origin = np.zeros(coordinates.factor.shape[1])
    options = {"ftol": _CONVERGED_FALL / 100, "maxiter": iterations}
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        minimize(half_rise, origin, jac=True, method="SLSQP", constraints=constraints, options=options)
    return best
