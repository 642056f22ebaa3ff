"""The best fit, with some parameters held."""

import warnings
from collections.abc import Collection

import numpy as np
from scipy.optimize import minimize, nnls

from taubr.errors import FitError
from taubr.inference.likelihood.function import Likelihood, Point
from taubr.stats.covariance import Floats

_MOST_RUNS = 12
_SETTLED = 1e-7  # what -2 ln L may still have to fall
_GOOD_ENOUGH = 1e-2  # the same, where it falls no further: a corner can hide the minimum from the slopes


def in_sum(likelihood: Likelihood) -> Floats:
    """1 for each ratio if unitarity holds their sum at 1, and else 0."""
    has_unitarity = likelihood.model.has_unitarity
    return np.asarray(np.arange(len(likelihood.widths)) < len(likelihood.model.modes) * has_unitarity, float)


def covariance_root(likelihood: Likelihood, information: Floats, held: Collection[int] = ()) -> Floats:
    """W, of shape (parameters, directions), with W @ W.T the covariance. Moves along it keep unitarity."""
    floating = [int(p) for p in np.flatnonzero(likelihood.widths) if p not in held]
    own = np.diagonal(information)[floating]
    directions = np.eye(len(information))[:, floating] / np.sqrt(np.where(own > 0, own, 1))
    if (tie := in_sum(likelihood) @ directions).any():
        directions = directions @ np.linalg.svd(tie[None])[2][1:].T
    precisions, axes = np.linalg.eigh(directions.T @ information @ directions)
    if len(precisions) and not precisions[0] > 1e-14:
        raise FitError(
            "the data leave some combination of the ratios, N and the free scales open. Check that each has events in "
            "a selection that shows it."
        )
    return np.asarray(directions @ axes / np.sqrt(precisions))


def allowed(likelihood: Likelihood, x: Floats, held: Collection[int] = ()) -> Floats:
    """The nearest values that are within the bounds and keep unitarity."""
    x, ratios = np.maximum(x, likelihood.lowest), in_sum(likelihood)
    if ratios.any():
        movable = ratios * np.isin(np.arange(len(x)), list(held), invert=True)
        is_free = movable * np.isinf(likelihood.widths)
        shares = (
            is_free * (x if is_free @ x else 1) if is_free.any() else movable * np.minimum(likelihood.widths, 1) ** 2
        )
        x = np.maximum(x + (1 - ratios @ x) * shares / (shares.sum() or 1), likelihood.lowest)
    return x


def minimum(likelihood: Likelihood, start: Floats, held: Collection[int] = ()) -> Point:
    """SLSQP, in variables whose errors are 1, which are made anew until the slopes show a minimum."""
    point, before = likelihood.at(allowed(likelihood, start, held)), np.inf
    for _ in range(_MOST_RUNS):
        if not np.isfinite(point.value + point.gradient.sum()):
            break
        root = covariance_root(likelihood, likelihood.information(point, 1 / len(point.means)), held)
        errors = np.linalg.norm(root, axis=1)
        bounded = np.flatnonzero(np.isfinite(likelihood.lowest) & (errors > 0))
        normals, room = root[bounded] / errors[bounded, None], (point.x - likelihood.lowest)[bounded] / errors[bounded]
        slopes, pressing = root.T @ point.gradient / 2, normals[room < 1e-7]
        left = nnls(pressing.T, slopes, maxiter=100 * len(pressing))[1] ** 2 if len(pressing) else slopes @ slopes
        if left < _SETTLED or (before - point.value < _SETTLED and left < _GOOD_ENOUGH):
            return point
        before, point = point.value, _descend(likelihood, point, root, normals, room)
    raise FitError(
        "it does not settle on a minimum. Check that the MC and the backgrounds can explain every selection, and that "
        "no variation is larger than what it varies. Under `normalisation: free`, the fixed mode must have events."
    )


def _descend(likelihood: Likelihood, start: Point, root: Floats, normals: Floats, room: Floats) -> Point:
    best = start

    def half(y: Floats) -> tuple[float, Floats]:
        nonlocal best
        x = start.x + root @ y
        point = likelihood.at(np.maximum(x, likelihood.lowest)) if y.any() else start
        if point.value < best.value and (normals @ y + room > -1e-6).all():
            best = point
        return (point.value - start.value) / 2, root.T @ point.gradient / 2

    bounds = [{"type": "ineq", "fun": lambda y: normals @ y + room, "jac": lambda _: normals}] * bool(len(room))
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        options = {"ftol": _SETTLED / 100, "maxiter": 60}
        minimize(half, np.zeros(root.shape[1]), jac=True, method="SLSQP", constraints=bounds, options=options)
    return best
