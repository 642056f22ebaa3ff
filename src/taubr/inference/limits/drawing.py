"""Random means for the sparse bins, from random repetitions of every other measurement.

This is how the nuisance parameters are integrated over, as Cousins and Highland proposed. A draw has one standard
normal number for each cause of error: each other row, each constraint, each cell of a sample, and each bin's
dispersion. From those, at one value of the ratio:

1. The other rows' counts and the constraints' centres move, and their fit follows linearly. That moves x.
2. Each cell's yield follows x linearly, but for the systematics' bend. It also takes the changes that are not profiled.
3. It moves with the statistical error of its sample, and is kept from falling below zero.
4. The cells add up to a background and a signal, each of which is kept from falling below zero too.

No background's draw depends on the signal. So P(no event | B) / P(no event | 0) is the mean of exp(-signal), whatever
the background is. All yields here are in events, and arrays over the cells have the shape (bins, components).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from taubr.inference.likelihood.division import TINY, divide_or_zero
from taubr.inference.limits.yields import Integers
from taubr.model.templates import bend
from taubr.stats.covariance import Floats

EXACT_SHAPE = 1e12  # a gamma distribution of this shape is a Gaussian, and as a factor it is 1
_SMALLEST_MEAN = 1e-30  # events. It keeps the logarithm of a drawn mean finite
_SMALLEST_SHAPE = 1e-6  # a guard, for a sum of yields that cancel


class Counted(NamedTuple):
    """Measured numbers that may rest on few events. All attributes have the same shape.

    Attributes:
        means: Their central values.
        variances: Their variances.
        third_cumulants: Their third cumulants, which are 0 for Gaussian numbers.
        event_weights: What one more event would add to each. It is 0 for Gaussian numbers.
    """

    means: Floats
    variances: Floats
    third_cumulants: Floats
    event_weights: Floats

    def with_more_events(self, events: Floats) -> "Counted":
        """Return the numbers with more events: e of weight a add e a, e a^2 and e a^3 to the three cumulants."""
        weights = self.event_weights
        return Counted(
            means=self.means + events * weights,
            variances=self.variances + events * weights**2,
            third_cumulants=self.third_cumulants + events * weights**3,
            event_weights=weights,
        )

    @property
    def shapes(self) -> Floats:
        """The shape of the gamma distribution that is as skewed. For a sum of m like events it is m."""
        ratios = divide_or_zero(self.variances, self.third_cumulants)
        return np.where(self.third_cumulants > 0, np.minimum(self.variances * ratios**2, EXACT_SHAPE), EXACT_SHAPE)


def skewed(normals: Floats, shapes: Floats) -> Floats:
    """Return numbers of mean 0 and variance 1 that are as skewed as gamma distributions, from standard normal ones.

    This is Wilson and Hilferty's cube. A shape k below 1, where that fails, is taken as 1.

        sqrt(k) (max(1 - s^2 + s z, 0)^3 - 1)        s = 1 / (3 sqrt(k))

    >>> skewed(np.array([-9.0, 2.0, 2.0]), shapes=np.array([4, 4, EXACT_SHAPE])).round(2).tolist()
    [-2.0, 2.45, 2.0]
    """
    s = 1 / (3 * np.sqrt(np.maximum(shapes, 1)))
    roots = np.maximum(1 - s**2 + s * normals, 0)
    return np.asarray((roots * roots * roots - 1) / (3 * s))


class Normals(NamedTuple):
    """Standard normal numbers for each cause of error, with their correlations.

    Attributes:
        other_rows: Of shape (draws, other rows).
        constraints: Of shape (draws, constraints). Those of the alphas are last.
        samples: Of shape (draws, drawn bins, components).
        dispersion: For the background and the signal, of shape (2, draws, bins). None if the counts are Poisson.
    """

    other_rows: Floats
    constraints: Floats
    samples: Floats
    dispersion: Floats | None


@dataclass(frozen=True)
class Causes:
    """The causes of error and their correlations, which are the same at every value of the ratio.

    Each factor F is symmetric, and F @ F is a correlation matrix.

    Attributes:
        row_factor: That of the other rows' residuals.
        constraint_count: The number of constraints.
        drawn_bins: The bins in which the samples' errors are drawn. In the others they are summed over in closed form.
        sample_factors: That of each component's errors between those bins, for the components that have any.
        component_count: The number of all components.
        dispersions: What the counts' variance over their mean exceeds 1 by, for the background and the signal, of
            shape (2, bins). Two candidates of one event do that.
        dispersion_factors: The factors of that excess, of shape (2, bins, bins).
    """

    row_factor: Floats
    constraint_count: int
    drawn_bins: Integers
    sample_factors: dict[int, Floats]
    component_count: int
    dispersions: Floats
    dispersion_factors: Floats

    @property
    def _sizes(self) -> list[int]:
        """How many causes there are of each kind, in the order of `Normals`."""
        of_samples = len(self.drawn_bins) * len(self.sample_factors)
        of_dispersion = self.dispersions.size if self.dispersions.any() else 0
        return [len(self.row_factor), self.constraint_count, of_samples, of_dispersion]

    @property
    def count(self) -> int:
        """The number of causes."""
        return sum(self._sizes)

    def correlate(self, independent: Floats) -> Normals:
        """Return the causes' numbers, from independent standard normal ones of shape (draws, causes)."""
        draw_count = len(independent)
        of_rows, of_constraints, of_samples, of_dispersion = np.split(independent, np.cumsum(self._sizes)[:-1], axis=1)

        samples = np.zeros((draw_count, len(self.drawn_bins), self.component_count))
        by_component = of_samples.reshape(draw_count, len(self.sample_factors), len(self.drawn_bins))
        for position, (component, factor) in enumerate(self.sample_factors.items()):
            samples[:, :, component] = by_component[:, position] @ factor

        dispersion = None
        if self.dispersions.any():
            dispersion = of_dispersion.reshape(draw_count, 2, -1).transpose(1, 0, 2) @ self.dispersion_factors
        return Normals(of_rows @ self.row_factor, of_constraints, samples, dispersion)


@dataclass(frozen=True)
class Prediction:
    """The distribution of the sparse bins' means at one value of the ratio.

    Attributes:
        causes: The causes of error.
        cells: Each cell's yield, with the error from the size of its sample.
        is_yield: Which cells cannot be negative. The others are signed on purpose, as a subtracted background is.
        is_signal: Which cells are the signal.
        other_rows: How far the other rows' counts lie above those that were fitted, with their errors. The means are 0
            unless events are added.
        by_count: dx / d (another row's count), of shape (other rows, parameters).
        by_constraint: The shift of x for one sigma of each constraint, of shape (constraints, parameters).
        jacobian: d yield / dx, of shape (parameters, bins, components).
        alphas: The fitted alphas, which are the last of the parameters.
        changes: What the yields gain from one unit of each of `_drivers`, of shape (3 alphas, bins, components). The
            fit's response to the same change in the other rows is taken off.
        other_residuals: The residuals of the other rows and of the constraints, decorrelated and in sigmas.
        total: The sum of the bins' counts, where nothing else fixes N. All outcomes then have the same. Else None.
    """

    causes: Causes
    cells: Counted
    is_yield: NDArray[np.bool_]
    is_signal: NDArray[np.bool_]
    other_rows: Counted
    by_count: Floats
    by_constraint: Floats
    jacobian: Floats
    alphas: Floats
    changes: Floats
    other_residuals: Floats
    total: int | None

    def with_more_events(self, in_cells: Floats, in_other_rows: Floats | None = None) -> "Prediction":
        """Return the prediction as if the samples, and perhaps the other rows, had these further events."""
        other_rows = self.other_rows if in_other_rows is None else self.other_rows.with_more_events(in_other_rows)
        return replace(self, cells=self.cells.with_more_events(in_cells), other_rows=other_rows)

    @cached_property
    def central_means(self) -> Floats:
        """The background and the signal with nothing drawn, of shape (2, bins)."""
        return self._sum_cells(self._floored(self.cells.means)).clip(0)

    @cached_property
    def _summed_cells(self) -> tuple[Floats, Floats]:
        """The mean that each cell starts from, and the variance that is left to the closed form.

        In a drawn bin those are its yield and 0. Elsewhere a Gaussian cell has the moments of max(Gaussian, 0), so that
        its yield means the same in every bin. With t = yield / error, they are

            error (t Phi(t) + phi(t))        error^2 ((t^2 + 1) Phi(t) + t phi(t)) - mean^2
        """
        cells = self.cells
        is_summed = np.ones(cells.means.shape, bool)
        is_summed[self.causes.drawn_bins] = False

        errors = np.sqrt(cells.variances)
        is_floored = is_summed & (cells.third_cumulants == 0) & self.is_yield & (cells.means < 5 * errors)
        is_floored &= errors > 0
        t = np.where(is_floored, divide_or_zero(cells.means, errors), 0)
        densities = np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)
        means = errors * (t * ndtr(t) + densities)
        variances = cells.variances * ((t**2 + 1) * ndtr(t) + t * densities) - means**2
        return np.where(is_floored, means, cells.means), np.where(is_floored, variances, cells.variances * is_summed)

    @cached_property
    def shapes(self) -> Floats:
        """mean^2 / variance of the background and the signal, for the errors that are summed over in closed form.

        Each drawn mean has a further factor, which is a gamma of mean 1 and this shape. The array's shape is (2, bins).
        """
        cell_means, cell_variances = self._summed_cells
        means = self._sum_cells(self._floored(cell_means)).clip(0)
        variances = self._sum_cells(cell_variances)
        shapes = divide_or_zero(np.minimum(means**2, EXACT_SHAPE * variances), variances)
        return np.where(variances > TINY, shapes.clip(_SMALLEST_SHAPE, EXACT_SHAPE), EXACT_SHAPE)

    def draw_means(self, normals: Normals) -> Floats:
        """Return the background and the signal in each draw, of shape (2, draws, bins).

        These are the four steps at the top of this module. If the total is fixed, each draw is scaled to it.
        """
        rows = self.other_rows
        count_shifts = rows.means + np.sqrt(rows.variances) * skewed(normals.other_rows, rows.shapes)
        x_shifts = count_shifts @ self.by_count + normals.constraints @ self.by_constraint

        cell_means, _ = self._summed_cells
        yields = cell_means + np.tensordot(x_shifts, self.jacobian, 1)  # (draws, bins, components)
        if self.changes.any():
            yields += np.tensordot(self._drivers(x_shifts, normals.constraints), self.changes, 1)
        drawn_bins = self.causes.drawn_bins
        yields[:, drawn_bins] = self._with_sample_errors(yields[:, drawn_bins], normals.samples)

        means: Floats = np.maximum(self._sum_cells(self._floored(yields)), _SMALLEST_MEAN)
        if normals.dispersion is not None:
            means = self._with_dispersion(means, normals.dispersion)
        if self.total is not None:
            means *= self.total / means.sum(axis=(0, 2))[:, None]
        return means

    def _drivers(self, x_shifts: Floats, constraint_normals: Floats) -> Floats:
        """Return what multiplies the systematics' changes beyond the Jacobian, of shape (draws, 3 alphas).

            the profiled even change        bend(alpha), less its tangent at the fitted alpha
            the odd change that is left     z, the number drawn for its constraint, so that no fit narrows it
            the even change that is left    bend(z)

        Where no other row sees a systematic, alpha = z, and the yields follow its whole raw interpolation.
        """
        alpha_shifts = x_shifts[:, -len(self.alphas) :]
        z = constraint_normals[:, -len(self.alphas) :]
        fitted_bends, derivatives = bend(self.alphas)
        drawn_bends, _ = bend(self.alphas + alpha_shifts)
        z_bends, _ = bend(z)
        return np.hstack([drawn_bends - fitted_bends - derivatives * alpha_shifts, z, z_bends])

    def _with_sample_errors(self, yields: Floats, normals: Floats) -> Floats:
        """Return the drawn bins' yields, of shape (draws, those bins, components), with their samples' errors.

        A positive yield takes its error as a factor, which is not below 0. Any other takes it as a term. A sample of
        under one event has a relative error of 1, which keeps the mean of its draws right.
        """
        cells = Counted(*(numbers[self.causes.drawn_bins] for numbers in self.cells))
        errors = np.sqrt(cells.variances * np.minimum(cells.shapes, 1))
        shifts = errors * skewed(normals, cells.shapes)
        is_factor = (cells.means > 0) & self.is_yield[self.causes.drawn_bins]
        factors = np.maximum(1 + shifts / np.where(is_factor, cells.means, 1), 0)
        return np.where(is_factor, yields * factors, yields + shifts)

    def _with_dispersion(self, means: Floats, normals: Floats) -> Floats:
        """Return the means times gammas of mean 1 and shape max(mean / excess, 1), which add the excess variance."""
        excesses = self.causes.dispersions[:, None]
        shapes = np.where(excesses > 0, divide_or_zero(means, excesses), EXACT_SHAPE).clip(1, EXACT_SHAPE)
        return np.asarray(np.maximum(means * (1 + skewed(normals, shapes) / np.sqrt(shapes)), _SMALLEST_MEAN))

    def _floored(self, yields: Floats) -> Floats:
        """Return these yields with 0 in place of each negative one, unless it is signed on purpose."""
        return np.maximum(yields, np.where(self.is_yield, 0, -np.inf))

    def _sum_cells(self, numbers: Floats) -> Floats:
        """Return the sums over the background's cells and the signal's: (..., bins, components) to (2, ..., bins)."""
        is_in_sum = np.array([~self.is_signal, self.is_signal], float)
        return np.array([np.einsum("...ic,ic->...i", numbers, cells) for cells in is_in_sum])
