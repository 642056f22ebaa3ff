"""The coordinates y in which -2 ln L is minimised. They start at one point, and their errors there are 1.

A mean is a product of parameters, as in N B (1 + 0.1 alpha). If the data fix it to 1e-4, then B and alpha can move only
along a valley that bends by a hundred times its width within one sigma. A remainder that must be 0 is narrower still.
Straight steps only creep along such a valley. But in terms of the means themselves it is straight, and so the curved
coordinates are made linear in the means.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from taubr.inference.likelihood.function import Likelihood, Point
from taubr.stats.covariance import Floats

_MAX_NEWTON_STEPS = 12  # a judgement: products of parameters take under five
_PLACED = 1e-5  # sigmas: the last step of Newton's method, which leaves an error of about its square


class Place(NamedTuple):
    """The parameters at some coordinates.

    Attributes:
        x: The parameters, of shape (parameters,). They may be beyond their bounds.
        jacobian: dx / dy, of shape (parameters, directions).
    """

    x: Floats
    jacobian: Floats


@dataclass(frozen=True)
class StraightCoordinates:
    """Coordinates that are linear in the parameters: x = origin.x + factor @ y.

    Attributes:
        origin: The point at y = 0.
        factor: F, of shape (parameters, directions), such that F @ F.T is the covariance there.
    """

    origin: Point
    factor: Floats

    def place(self, y: Floats) -> Place | None:
        """Return the parameters at y."""
        return Place(self.origin.x + self.factor @ y, self.factor)


@dataclass(frozen=True)
class CurvedCoordinates(StraightCoordinates):
    """Coordinates that are linear in the means, and in the constrained parameters.

        y = F^T [J^T inv(V) (means(x) - means(origin)) + P (x - origin.x)]

    J is the means' Jacobian at the origin, V their residuals' covariance and P the constraints' precisions. So y is
    how far a linear fit would move if the data moved as the means do. Near the origin it is the straight y.

    Attributes:
        likelihood: The likelihood.
        extra_events: What is added to each mean in V, as it was for F.
    """

    likelihood: Likelihood
    extra_events: float

    @cached_property
    def _by_means(self) -> Floats:
        """dy / d mean = F^T J^T inv(V), of shape (directions, rows)."""
        errors = np.sqrt(self.likelihood.residual_variances(self.origin, self.extra_events))
        whitening = self.likelihood.whitening / errors
        return np.asarray((whitening @ self.origin.jacobian @ self.factor).T @ whitening)

    @cached_property
    def _by_constraints(self) -> Floats:
        """F^T P, of shape (directions, parameters)."""
        return np.asarray(self.factor.T * self.likelihood.precisions)

    def _coordinates(self, means: Floats, x: Floats) -> Floats:
        """Return y for these means and parameters."""
        return self._by_means @ (means - self.origin.means) + self._by_constraints @ (x - self.origin.x)

    def place(self, y: Floats) -> Place | None:
        """Return the parameters at y, by Newton's method from the straight ones, or None if that finds none."""
        x = self.origin.x + self.factor @ y
        for _ in range(_MAX_NEWTON_STEPS):
            means, mean_jacobian = self.likelihood.means_at(x)
            by_straight = (self._by_means @ mean_jacobian + self._by_constraints) @ self.factor  # dy / d straight y
            try:
                jacobian = self.factor @ np.linalg.inv(by_straight)
            except np.linalg.LinAlgError:
                return None
            missing = y - self._coordinates(means, x)
            x = x + jacobian @ missing
            if np.abs(missing).max() < _PLACED:
                return Place(x, jacobian)
        return None

    @property
    def least_squares_step(self) -> Floats:
        """The y that a fit by least squares would give, with the weights of the origin."""
        return self._coordinates(self.likelihood.counts, self.likelihood.centres)
