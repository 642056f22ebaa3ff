"""The values and errors that a workspace implies: its own likelihood's minimum, and Fisher's information there.

The gammas belong to one bin each, so they are solved bin by bin, as by Barlow and Beeston. With n the count, mu the
mean, and t = 1 - n / mu, a cell of mean y and relative error r is at its best where

    gamma = 1 - t y r^2             under a Gaussian constraint
    gamma = 1 / (1 + t y r^2)       under a Poisson one

The other parameters then take steps of Fisher's scoring. With J = d mu / dx, P the constraints' precisions, and W the
variance of mu from the gammas,

    gradient of -ln L = J^T t + P (x - centre)        information = J^T diag(1 / (mu + W)) J + P

A shared gamma of m events has the centre 1 and P = m / gamma, which makes its constraint a Poisson one.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from taubr.results.sections.workspace.workspace import ALPHA_BOUND, Workspace
from taubr.stats.covariance import Floats, standard_deviations

# These are judgements.
_MAX_STEPS = 60
_SETTLED_STEP = 0.003  # sigmas
_GAMMA_PASSES = 4  # for each step. They start from the last step's gammas, so a few are enough

# These guard against division by zero.
_LEAST_FACTOR = 1e-10  # stands for a normfactor of 0
_LEAST_MEAN = 1e-6  # events
_LEAST_INFORMATION = 1e-12  # of a combination of the parameters, relative to that of each by itself


@dataclass(frozen=True)
class OwnFit:
    """A workspace at one point.

    Attributes:
        workspace: The workspace.
        x: Its parameters.
        gammas: Those of its cells, of shape (bins, components).
    """

    workspace: Workspace
    x: Floats
    gammas: Floats

    @cached_property
    def cell_means(self) -> Floats:
        """What each cell adds to its bin's mean, before its gamma, of shape (bins, components)."""
        return self.workspace.cell_means(self.x)

    @cached_property
    def jacobian(self) -> Floats:
        """J, of shape (bins, parameters)."""
        return self.workspace.jacobian(self.x, self.gammas)

    @cached_property
    def means(self) -> Floats:
        """mu, of shape (bins,)."""
        return np.asarray(np.maximum((self.gammas * self.cell_means).sum(axis=1), _LEAST_MEAN))

    @cached_property
    def variances(self) -> Floats:
        """mu + W, of shape (bins,)."""
        return self.means + _gamma_variances(self.workspace, self.cell_means, self.gammas)

    @cached_property
    def precisions(self) -> Floats:
        """P, of shape (parameters,). It is 0 for a normfactor, and 1 for a normsys or a shape."""
        precisions = np.ones(len(self.x))
        precisions[list(self.workspace.free.values())] = 0
        shared = self.workspace.shared_gammas
        precisions[shared] = self.workspace.shared_events / self.x[shared]
        return precisions

    @cached_property
    def information(self) -> Floats:
        """Fisher's information, of shape (parameters, parameters)."""
        return np.asarray(self.jacobian.T @ (self.jacobian / self.variances[:, None]) + np.diag(self.precisions))

    @cached_property
    def covariance(self) -> Floats:
        """cov(x), of shape (parameters, parameters)."""
        return _invert(self.information)

    @property
    def errors(self) -> Floats:
        """The error of each parameter."""
        return standard_deviations(self.covariance)

    @cached_property
    def response(self) -> Floats:
        """dx / d count, of shape (parameters, bins)."""
        return np.asarray(self.covariance @ self.jacobian.T / self.variances)

    def with_samples_as_counted(self) -> "OwnFit":
        """Return this point with every gamma at 1, and every shape of a sample at 0."""
        x = self.x.copy()
        x[self.workspace.shared_gammas] = 1
        x[self.workspace.alphas] *= [not shape.is_of_sample for shape in self.workspace.shapes]
        return OwnFit(self.workspace, x, np.ones_like(self.gammas))

    def moved_to(self, values: dict[int, float]) -> "OwnFit":
        """Return this point with the parameters of these positions in taubr's model at these values of taubr's."""
        x = self.x.copy()
        for position, value in values.items():
            index = self.workspace.free[position]
            x[index] = max(value / self.workspace.factors[index].unit, _LEAST_FACTOR)
        return replace(self, x=x)

    def value(self, position: int) -> float:
        """Return the value of the free parameter at this position in taubr's model, in taubr's units."""
        index = self.workspace.free[position]
        if self.x[index] <= _LEAST_FACTOR:
            return 0.0
        return float(self.x[index] * self.workspace.factors[index].unit)

    def error(self, position: int) -> float:
        """Return the error of that parameter, likewise."""
        index = self.workspace.free[position]
        return float(self.errors[index] * self.workspace.factors[index].unit)


def fit_workspace(workspace: Workspace) -> OwnFit:
    """Return the workspace's best fit. It starts from taubr's result, and so takes only a few steps."""
    of_factors = [_LEAST_FACTOR if factor.is_free else -ALPHA_BOUND for factor in workspace.factors]
    of_shapes = [shape.lower_bound for shape in workspace.shapes]
    lower_bounds = np.concatenate([of_factors, of_shapes, np.full_like(workspace.shared_events, _LEAST_FACTOR)])
    centres = np.zeros_like(lower_bounds)
    centres[workspace.shared_gammas] = 1
    x = np.maximum(workspace.start, lower_bounds)
    gammas = np.ones_like(workspace.yields)
    previous_step = np.zeros_like(x)
    damping = 1.0

    for _ in range(_MAX_STEPS):
        gammas, t = _best_gammas(workspace, workspace.cell_means(x), gammas)
        fit = OwnFit(workspace, x, gammas)
        gradient = fit.jacobian.T @ t + fit.precisions * (x - centres)
        is_moving = (x > lower_bounds) | (gradient < 0)
        step = np.zeros_like(x)
        step[is_moving] = -_invert(fit.information[np.ix_(is_moving, is_moving)]) @ gradient[is_moving]

        # Fisher's information is not the curvature, so the steps may overshoot. One that turns back shows that.
        if step @ fit.information @ previous_step < 0:
            damping /= 2
        step = np.maximum(x + damping * step, lower_bounds) - x
        has_settled = step @ fit.information @ step < _SETTLED_STEP**2 and previous_step.any()
        if has_settled or not step.any():
            break
        x = np.maximum(x + step, lower_bounds)
        previous_step = step
    return fit


def _best_gammas(workspace: Workspace, cell_means: Floats, gammas: Floats) -> tuple[Floats, Floats]:
    """Return gammas that are nearer to their best than these, and each bin's t.

    With W held, the mean is mu = mu_0 - t W, where mu_0 is that with every gamma at 1. That is a quadratic in mu. A
    Poisson constraint acts as a Gaussian one of variance gamma r^2, so W is set anew in each pass.
    """
    counts = workspace.counts
    unpulled_means = cell_means.sum(axis=1)
    reach = _owned_means(workspace, cell_means) * workspace.relative_errors**2  # y r^2
    for _ in range(_GAMMA_PASSES):
        variances = _gamma_variances(workspace, cell_means, gammas)
        lowest_means = unpulled_means - variances
        means = (lowest_means + np.sqrt(lowest_means**2 + 4 * counts.clip(0) * variances)) / 2
        t = (unpulled_means - counts) / (np.maximum(means, _LEAST_MEAN) + variances)

        pulls = t[:, None] * reach
        # These two are the same at the solution, and each converges on its own side.
        of_counts = np.where(pulls > 0, 1 / (1 + pulls.clip(0)), 1 - pulls * gammas)
        gammas = np.where(workspace.is_poisson, of_counts, (1 - pulls).clip(0))
    return gammas, t


def _gamma_variances(workspace: Workspace, cell_means: Floats, gammas: Floats) -> Floats:
    """Return W, the variance of each bin's mean from its gammas, of shape (bins,)."""
    of_gammas = workspace.relative_errors**2 * np.where(workspace.is_poisson, gammas, 1)
    return np.asarray((cell_means * _owned_means(workspace, cell_means) * of_gammas).sum(axis=1))


def _owned_means(workspace: Workspace, cell_means: Floats) -> Floats:
    """Return what each cell's gamma multiplies: the cell itself, or all the pooled cells of its bin."""
    pooled_means = (cell_means * workspace.is_pooled).sum(axis=1, keepdims=True)
    return np.where(workspace.is_pooled, pooled_means, cell_means)


def _invert(information: Floats) -> Floats:
    """Return the inverse of an information matrix. What it leaves undetermined gets a huge variance."""
    scales = np.sqrt(np.diagonal(information))
    scales = np.where(scales > 0, scales, 1)
    outer_scales = np.outer(scales, scales)
    invertible = information / outer_scales + _LEAST_INFORMATION * np.eye(len(scales))
    return np.asarray(np.linalg.inv(invertible) / outer_scales)
