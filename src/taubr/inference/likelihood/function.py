"""-2 ln L of the model, with its gradient.

    -2 ln L = sum_i D_i + z^T (inv(K) - 1) z + sum_p ((x_p - centre_p) / width_p)^2

x holds the model's parameters and then the systematics' alphas. D_i is row i's Poisson deviance, with the finite sizes
of the MC and the backgrounds profiled. z is the residuals over their errors, and K their correlation, so the second
term is zero for independent rows. With many events D_i = z_i^2, and the first two terms are the usual chi2 with the
full covariance. Whether a row is Poisson or Gaussian is settled once, in `rows`, so nothing jumps during a fit.

`Likelihood.at` takes these steps, and each has its formula in its docstring:

    _expectation        x -> the mean of each row. `soften` keeps the templates positive
    _profile_samples    the means -> D_i. `_sample_counts` says which templates are counts, and of how many events
    _jacobian           the derivatives of the means by x
    Linearisation       D_i -> z_i

Words used here:

    component           a mode, the decays of no mode, or a background: a column of the templates
    sample              the simulated or recorded events behind one component
    deviance residual   r_i = +-sqrt(D_i), which is positive where more is expected than seen
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from taubr.inference.likelihood.deviance import deviance
from taubr.inference.likelihood.division import TINY, divide_or_zero
from taubr.inference.likelihood.rows import Rows
from taubr.model.error_sources import error_sources, sample_covariances
from taubr.model.model import Model
from taubr.model.templates import Templates, bend, component_sizes
from taubr.stats.covariance import Floats, propagate_covariance

# These four are judgements.
EMPTY_ROW_EVENTS = 1e-3  # added to each mean in a variance, so that an empty row's information is finite
_SOFTENING_KNEE = 0.1  # below this share of itself a template falls exponentially, and so never through zero
_MAX_Z_DERIVATIVE = 1.25  # the cap on dz / dr, which is 1 for many events
_MAX_Z_BEYOND_RESIDUAL = 10  # the cap on |z| - |r| at the best fit. z explodes for an event where none is expected

# These guard against rounding and division by zero.
_MIN_COUNT_UNIT = 0.1  # of the weight of a recorded event
_MIN_EIGENVALUE = 1e-9  # of K
_MIN_RESIDUAL = 1e-4  # for a smaller |r|, dr / d mean = t / r is too near 0 / 0
_OCCUPIED_ROW_SMEARING = 1e-4  # of the least variance, in a row with events: a mean of 0 must stay all but impossible


@dataclass(frozen=True)
class Point:
    """The likelihood at one x. Arrays have the shape (rows,), unless they say otherwise.

    Attributes:
        x: The model's parameters and then the alphas, of shape (parameters,).
        value: -2 ln L.
        gradient: Its derivatives by x, of shape (parameters,).
        mean_gradient: Its derivatives by each row's mean.
        deviance_residuals: r = +-sqrt(D), which is positive where more is expected than seen.
        residual_derivatives: dr / d mean.
        means: The expected counts, with each sample as it was counted.
        fitted_means: The expected counts, with each sample's true mean fitted too.
        jacobian: The derivatives of `fitted_means` by x, with the samples held where they were fitted, of shape
            (rows, parameters).
        sample_variances: The variance of each mean that comes from the samples' sizes.
        poisson_sample_variances: The share of that which comes from counts, and not from Gaussian errors.
        sample_third_cumulants: The third cumulant of each mean, from those counts.
        largest_event_weights: The most that one more event of a sample would add to each mean.
        template_offsets: The fitted templates less the counted ones, of shape (rows, components).
    """

    x: Floats
    value: float
    gradient: Floats
    mean_gradient: Floats
    deviance_residuals: Floats
    residual_derivatives: Floats
    means: Floats
    fitted_means: Floats
    jacobian: Floats
    sample_variances: Floats
    poisson_sample_variances: Floats
    sample_third_cumulants: Floats
    largest_event_weights: Floats
    template_offsets: Floats


class Linearisation(NamedTuple):
    """The z of the correlation term, as a linear function of the deviance residual r about the best fit.

        z = best_z + derivatives * (r - best_residuals)

    r itself would not do as z: in a sparse row its mean is not zero, and that would add up over many correlated rows.
    So the correlations act on the plain residual, and r only carries it away from the best fit. With
    sigma^2 = (the data's variance at the mean) + (the samples' variance), all at the best fit:

    Attributes:
        best_z: (mean - count) / sigma, clipped to +-(10 + |r|), of shape (rows,).
        best_residuals: r, of shape (rows,).
        derivatives: dz / dr = 1 / (sigma dr / d mean), capped at 1.25, of shape (rows,).
    """

    best_z: Floats
    best_residuals: Floats
    derivatives: Floats


class SoftenedTemplates(NamedTuple):
    """What the systematics make of the templates. Arrays have the shape (rows, components).

    Attributes:
        changes: The varied templates less the nominal ones.
        factors: The varied templates over the nominal ones, or 1 where those are not positive.
        derivatives: The derivative of each change by the change before softening.
    """

    changes: Floats
    factors: Floats
    derivatives: Floats


class _SampleCounts(NamedTuple):
    """The statistical error of each cell of the templates. Arrays have the shape (rows, components).

    Attributes:
        event_weights: What one effective event adds to the template. It is 0 in a Gaussian cell.
        events: The number of effective events.
        gaussian_variances: The template's variance in a Gaussian cell, and 0 in the others.
    """

    event_weights: Floats
    events: Floats
    gaussian_variances: Floats


class _Expectation(NamedTuple):
    """What the model expects at one x, before the samples are fitted.

    Attributes:
        means: The expected counts, of shape (rows,).
        nominal_jacobian: The derivatives of the counts without systematics, of shape (rows, the model's parameters).
        sizes: The factor on each template, which is N B or a scale, of shape (rows, components).
        size_jacobians: For each period, the sizes' derivatives, of shape (components, the model's parameters).
        varied: What the systematics make of the templates.
        bend_derivatives: d bend(alpha) / d alpha, of shape (alphas,).
    """

    means: Floats
    nominal_jacobian: Floats
    sizes: Floats
    size_jacobians: list[Floats]
    varied: SoftenedTemplates
    bend_derivatives: Floats


class _ProfiledRows(NamedTuple):
    """The rows with their samples fitted. The attributes that are not described here are those of `Point`.

    Attributes:
        deviances: D, of shape (rows,).
        half_derivatives: Half of dD / d mean, of shape (rows,).
        template_offsets: The fitted templates less the counted ones, of shape (rows, components).
    """

    deviances: Floats
    half_derivatives: Floats
    template_offsets: Floats
    fitted_means: Floats
    sample_variances: Floats
    poisson_sample_variances: Floats
    sample_third_cumulants: Floats
    largest_event_weights: Floats


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of one set of measurements.

    The last three attributes depend on the result, but are held fixed during a minimisation.
    `with_correlations_at` sets them.

    Attributes:
        model: The model.
        rows: What is counted.
        templates: The model taken apart by component, for these rows.
        counts: The data, of shape (rows,).
        centres: The measured value of each constrained parameter, of shape (parameters,).
        template_offsets: What the samples of an Asimov data set add to the templates, of shape (rows, components).
            It is 0 for real data.
        is_used: Which rows enter -2 ln L, of shape (rows,).
        dispersion: The data's covariance over sqrt(mean_i mean_k), as `Rows.dispersion` gives it.
        correlation: K, of shape (rows, rows).
        linearisation: How z follows from the deviances.
    """

    model: Model
    rows: Rows
    templates: Templates
    counts: Floats
    centres: Floats
    template_offsets: Floats
    is_used: NDArray[np.bool_]
    dispersion: Floats
    correlation: Floats
    linearisation: Linearisation

    @classmethod
    def uncorrelated(cls, model: Model, rows: Rows, templates: Templates) -> "Likelihood":
        """Return the likelihood of the rows' data as if the rows were independent, which is where a fit starts."""
        row_count = len(rows.basis)
        zeros = np.zeros(row_count)
        return cls(
            model=model,
            rows=rows,
            templates=templates,
            counts=rows.data.counts,
            centres=np.append(model.nominal, np.zeros(len(templates.sources))),
            template_offsets=np.zeros_like(templates.nominal),
            is_used=np.ones(row_count, bool),
            dispersion=np.diag(rows.weights),
            correlation=np.eye(row_count),
            linearisation=Linearisation(best_z=zeros, best_residuals=zeros, derivatives=zeros),
        )

    def with_correlations_at(self, best_x: Floats, error_x: Floats) -> "Likelihood":
        """Return this likelihood with the dispersion, K and the linearisation of z set for a new best fit.

        K is the correlation of the data's covariance plus the samples'. Both are taken with every alpha at 0.

        Args:
            best_x: The best fit so far, about which z is linearised.
            error_x: Where the covariances are taken: the best fit, but with some events of every free component.
        """
        values, alphas = self._split(error_x)
        nominal = self.at_expected_counts(np.append(values, np.zeros_like(alphas)))
        updated = replace(self, dispersion=self.rows.dispersion(self.model, values, nominal.sample_variances))

        covariance = updated.data_covariance(nominal.means) + sum(self.sample_covariances(error_x).values())
        errors = np.sqrt(updated.data_variances(nominal.means) + nominal.sample_variances)
        correlation = covariance / errors / errors[:, None]
        return replace(updated, correlation=correlation, linearisation=updated._linearise(best_x))

    def _linearise(self, best_x: Floats) -> Linearisation:
        """Return the linearisation of z about this point, by the formulae of `Linearisation`."""
        best = self.at(best_x)
        errors = np.sqrt(self.data_variances(best.means) + best.sample_variances)
        max_z = _MAX_Z_BEYOND_RESIDUAL + np.abs(best.deviance_residuals)
        return Linearisation(
            best_z=np.clip((best.means - self.counts) / errors, -max_z, max_z),
            best_residuals=best.deviance_residuals,
            derivatives=np.minimum(1 / (best.residual_derivatives * errors), _MAX_Z_DERIVATIVE),
        )

    def asimov(self, point: Point) -> "Likelihood":
        """Return the likelihood with the data, the samples and the constraints all at what this point expects.

        Every residual is then 0 at that point, and z = r.
        """
        zeros = np.zeros_like(self.counts)
        return replace(
            self,
            counts=point.fitted_means,
            centres=point.x,
            template_offsets=point.template_offsets,
            linearisation=Linearisation(best_z=zeros, best_residuals=zeros, derivatives=np.ones_like(zeros)),
        )

    # The parameters

    @cached_property
    def widths(self) -> Floats:
        """The width of each parameter's constraint: infinite if it is free, 0 if it is constant, and 1 for an alpha."""
        of_model = [np.inf if parameter.free else parameter.error for parameter in self.model.parameters]
        return np.append(of_model, np.ones(len(self.templates.sources)))

    @cached_property
    def precisions(self) -> Floats:
        """1 / width^2 of each constrained parameter, and 0 for the free and the constant ones."""
        return divide_or_zero(1, self.widths**2)

    @cached_property
    def lower_bounds(self) -> Floats:
        """The least value of each parameter. No ratio, N or scale is negative, unless it was given so."""
        of_model = [0 if parameter.free or parameter.value >= 0 else -np.inf for parameter in self.model.parameters]
        return np.append(of_model, np.full(len(self.templates.sources), -np.inf))

    def _split(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the model's parameters and the alphas."""
        first_alpha = len(self.model.parameters)
        return x[:first_alpha], x[first_alpha:]

    # Variances

    @cached_property
    def count_units(self) -> Floats:
        """u, a Poisson row's variance over its mean, of shape (rows,). It is count / u that is taken as Poisson.

        u is 1 for unweighted single candidates, and at least 0.1 of an event's weight. A Gaussian row has u = 1.
        """
        of_poisson_rows = np.maximum(np.diagonal(self.dispersion), _MIN_COUNT_UNIT * self.rows.weights)
        return np.where(self.rows.is_poisson, of_poisson_rows, 1)

    @cached_property
    def whitening(self) -> Floats:
        """W, of shape (rows in use, rows), with W.T @ W = inv(K) over the rows in use, and 0 for the others.

        The eigenvalues of K are raised to 1e-9 if they are below that.
        """
        eigenvalues, eigenvectors = np.linalg.eigh(self.correlation[np.ix_(self.is_used, self.is_used)])
        whitening = np.zeros((len(eigenvalues), len(self.is_used)))
        whitening[:, self.is_used] = eigenvectors.T / np.sqrt(np.maximum(eigenvalues, _MIN_EIGENVALUE))[:, None]
        return whitening

    def data_variances(self, means: Floats) -> Floats:
        """Return the variance of each row's count, given the means. Both have the shape (rows,).

        It is u * max(mean, 0) in a Poisson row, and the measured variance in a Gaussian one, plus the least variance.
        """
        of_poisson_rows = self.count_units * means.clip(0)
        of_gaussian_rows = np.diagonal(self.rows.data.covariance).clip(0)
        return np.where(self.rows.is_poisson, of_poisson_rows, of_gaussian_rows) + self.rows.least_variances

    def data_covariance(self, means: Floats) -> Floats:
        """Return the covariance of the counts, of shape (rows, rows): the dispersion, scaled up to these means."""
        variances = self.data_variances(means)
        scales = np.sqrt(variances / self.count_units)
        covariance: Floats = self.dispersion * scales * scales[:, None]
        np.fill_diagonal(covariance, variances)
        return covariance

    def sample_covariances(self, x: Floats) -> dict[str, Floats]:
        """Return the covariance of the means from the size of the MC and of each background, by source of error."""
        values, _ = self._split(x)
        of_model_rows = sample_covariances(error_sources(self.model), values)
        return {
            source: propagate_covariance(self.rows.basis, covariance) for source, covariance in of_model_rows.items()
        }

    def residual_variances(self, point: Point, extra_events: float = EMPTY_ROW_EVENTS) -> Floats:
        """Return the variance of each row's count less its mean, as if the fitted mean had `extra_events` more."""
        means = point.fitted_means.clip(0) + extra_events * self.count_units
        return self.data_variances(means) + point.sample_variances

    def information(self, point: Point, extra_events: float = EMPTY_ROW_EVENTS) -> Floats:
        """Return Fisher's information, J^T inv(V) J + diag(precisions), of shape (parameters, parameters).

        V has the correlation K and the `residual_variances`. This is half of the Hessian of -2 ln L only where every
        residual is 0, as for Asimov data: the terms in the residuals are left out on purpose, which keeps it positive.
        """
        errors = np.sqrt(self.residual_variances(point, extra_events))
        whitened_jacobian = self.whitening @ (point.jacobian / errors[:, None])
        return np.asarray(whitened_jacobian.T @ whitened_jacobian + np.diag(self.precisions))

    # -2 ln L

    def at(self, x: Floats) -> Point:
        """Return -2 ln L at x, by the formula at the top of this module, with its gradient and each row's state.

        Each term depends on x through the means. The samples are at their best fit, so that their own change adds
        nothing to first order, and

            gradient = 2 [(dD / d mean) / 2 + ((inv(K) - 1) z) dz/dr dr / d mean] @ J + 2 (x - centres) / widths^2

        This is exact, but for the limit that `_deviance_residuals` takes where |r| <= 1e-4.
        """
        expectation = self._expectation(x)
        profiled = self._profile_samples(expectation)
        jacobian = self._jacobian(expectation, profiled.template_offsets)
        residuals, residual_derivatives = self._deviance_residuals(profiled)

        best_z, best_residuals, z_derivatives = self.linearisation
        z = (best_z + z_derivatives * (residuals - best_residuals)) * self.is_used
        correlated_z = self.whitening.T @ (self.whitening @ z) - z  # (inv(K) - 1) z
        offsets = x - self.centres

        deviance_term = profiled.deviances @ self.is_used
        correlation_term = z @ correlated_z
        constraint_term = offsets**2 @ self.precisions

        # Half of each term's derivatives: by the means for the first two, and by x for the last.
        of_deviances = profiled.half_derivatives * self.is_used
        of_correlations = correlated_z * z_derivatives * residual_derivatives
        of_constraints = offsets * self.precisions

        return Point(
            x=x,
            value=float(deviance_term + correlation_term + constraint_term),
            gradient=2 * ((of_deviances + of_correlations) @ jacobian + of_constraints),
            mean_gradient=2 * (of_deviances + of_correlations),
            deviance_residuals=residuals,
            residual_derivatives=residual_derivatives,
            means=expectation.means,
            fitted_means=profiled.fitted_means,
            jacobian=jacobian,
            sample_variances=profiled.sample_variances,
            poisson_sample_variances=profiled.poisson_sample_variances,
            sample_third_cumulants=profiled.sample_third_cumulants,
            largest_event_weights=profiled.largest_event_weights,
            template_offsets=profiled.template_offsets,
        )

    def at_expected_counts(self, x: Floats, rows: NDArray[np.bool_] | None = None) -> Point:
        """Return the point x as if some rows held just what is expected there, and so did not pull their samples.

        Args:
            x: The parameters.
            rows: Which rows, of shape (rows,). By default they are those in use.
        """
        if rows is None:
            rows = self.is_used
        counts = np.where(rows, self._expectation(x).means, self.counts)
        return replace(self, counts=counts).at(x)

    def means_at(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the means at x with each sample as it was counted, and their Jacobian, of shape (rows, parameters)."""
        expectation = self._expectation(x)
        return expectation.means, self._jacobian(expectation, self.template_offsets)

    def _expectation(self, x: Floats) -> _Expectation:
        """Return the mean of each row at x, with what its derivatives need.

            change[i, c] = soften(sum over alphas of alpha * odd[i, c] + bend(alpha) * even[i, c])
            mean[i] = (the model's count)[i] + sum_c size[c] * (change[i, c] + factor[i, c] * template_offset[i, c])

        Under `pairs` the model's count follows the ratios, while the changes are those at the start of the fit.
        """
        templates = self.templates
        values, alphas = self._split(x)

        sizes = np.empty_like(templates.nominal)
        size_jacobians = []
        for rows, period in zip(templates.periods, self.model.periods, strict=True):
            period_sizes, size_jacobian = component_sizes(self.model, period, values)
            sizes[rows] = period_sizes
            size_jacobians.append(size_jacobian)

        bent_alphas, bend_derivatives = bend(alphas)
        changes = np.tensordot(alphas, templates.odd, 1) + np.tensordot(bent_alphas, templates.even, 1)
        varied = soften(self._yields, changes)

        model_counts, model_jacobian = self.model.expected(values)
        template_changes = varied.changes + varied.factors * self.template_offsets
        return _Expectation(
            means=self.rows.basis @ model_counts + (sizes * template_changes).sum(axis=1),
            nominal_jacobian=self.rows.basis @ model_jacobian,
            sizes=sizes,
            size_jacobians=size_jacobians,
            varied=varied,
            bend_derivatives=bend_derivatives,
        )

    def _jacobian(self, expectation: _Expectation, template_offsets: Floats) -> Floats:
        """Return the derivatives of `_expectation`'s means by x, with the samples held at these offsets.

        The shape is (rows, parameters), and that of the offsets (rows, components).
        """
        templates = self.templates
        varied = expectation.varied

        by_size = varied.changes + varied.factors * template_offsets
        through_sizes = []
        for rows, size_jacobian in zip(templates.periods, expectation.size_jacobians, strict=True):
            through_sizes.append(by_size[rows] @ size_jacobian)
        by_value = expectation.nominal_jacobian + np.vstack(through_sizes)  # (rows, the model's parameters)

        # A change acts directly, and through factor = 1 + change / nominal on the offset.
        by_change = expectation.sizes * varied.derivatives * (1 + divide_or_zero(template_offsets, self._yields))
        through_odd = np.einsum("ic,aic->ia", by_change, templates.odd)
        through_even = np.einsum("ic,aic->ia", by_change, templates.even)
        by_alpha = through_odd + through_even * expectation.bend_derivatives  # (rows, alphas)
        return np.hstack([by_value, by_alpha])

    @cached_property
    def _yields(self) -> Floats:
        """The templates, with 0 in each remainder. Its cells are differences, which systematics move linearly."""
        return np.where(self.rows.is_selection[:, None], self.templates.nominal, 0)

    @cached_property
    def _sample_counts(self) -> _SampleCounts:
        """Each cell of the templates as m effective events of weight a, or else as a Gaussian number.

        A cell with the value T and the variance V has a m = T and a^2 m = V:

            a = V / max(T, sqrt(V))        m = max(V / a^2 + template_offset / a, 0)

        So signed weights that cancel leave at least one effective event, and T - a m is then a constant. An empty cell
        has m = 0 but for the offset, and the a of one more event of its sample. It counts as empty if
        V <= 1e-9 a^2 and |T| <= 1e-6 a, which allows for the rounding in a difference of selections.
        """
        nominal = self.templates.nominal
        variances = self.templates.variances
        next_event_weights = self.templates.event_weights
        is_count = self._cells_that_are_counts()

        has_no_variance = variances <= 1e-9 * next_event_weights**2
        has_no_value = np.abs(nominal) <= 1e-6 * next_event_weights
        is_empty = is_count & has_no_variance & has_no_value

        event_weights = np.where(is_count, variances / np.maximum(nominal, np.sqrt(variances) + TINY), 0)
        event_weights = np.where(is_empty, next_event_weights, event_weights)
        counted_events = np.where(is_empty, 0, divide_or_zero(variances, event_weights**2))
        events = counted_events + divide_or_zero(self.template_offsets, event_weights)
        return _SampleCounts(event_weights, events.clip(0), gaussian_variances=np.where(is_count, 0, variances))

    def _cells_that_are_counts(self) -> NDArray[np.bool_]:
        """Return which cells of the templates have Poisson errors, of shape (rows, components).

        The others are Gaussian: those given as numbers, those in the remainder of a preselection, and those whose size
        is not positive when the free parameters are 1 and the rest at their centres. A negative scale makes no count.
        """
        is_count = (self.templates.event_weights > 0) & self.rows.is_selection[:, None]
        typical_values, _ = self._split(np.where(np.isinf(self.widths), 1, self.centres))
        for rows, period in zip(self.templates.periods, self.model.periods, strict=True):
            sizes, _ = component_sizes(self.model, period, typical_values)
            is_count[rows] &= sizes > 0
        return is_count

    def _profile_samples(self, expectation: _Expectation) -> _ProfiledRows:
        """Return each row's deviance, with the true mean of each of its samples fitted.

        A systematic scales a sample's events with its template. So with scale = size * factor, an effective event of a
        cell adds max(scale, 0) * a to the row, and a Gaussian cell adds scale^2 V to its variance.
        """
        cells = self._sample_counts
        scales = expectation.sizes * expectation.varied.factors  # (rows, components)
        event_weights = scales.clip(0) * cells.event_weights
        yields = event_weights * cells.events
        gaussian_variances = scales**2 * cells.gaussian_variances

        deviances, half_derivatives, yield_shifts = self._row_deviances(
            other_means=expectation.means - yields.sum(axis=1),
            gaussian_variances=gaussian_variances.sum(axis=1),
            event_weights=event_weights,
        )
        fitted_yields = yields + yield_shifts
        poisson_variances = (fitted_yields * event_weights).sum(axis=1)

        # A Gaussian cell is pulled by its variance times the row's derivative.
        shifts = yield_shifts - gaussian_variances * half_derivatives[:, None]
        return _ProfiledRows(
            deviances=deviances,
            half_derivatives=half_derivatives,
            template_offsets=self.template_offsets + shifts / np.where(scales != 0, scales, np.inf),
            fitted_means=expectation.means + shifts.sum(axis=1),
            sample_variances=poisson_variances + gaussian_variances.sum(axis=1),
            poisson_sample_variances=poisson_variances,
            sample_third_cumulants=(fitted_yields * event_weights**2).sum(axis=1),
            largest_event_weights=event_weights.max(axis=1),
        )

    def _row_deviances(
        self, other_means: Floats, gaussian_variances: Floats, event_weights: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return D, half of dD / d mean, and how far the fit moves each sample's yield.

        This gives `deviance` its arguments, in each row's units u. With L the row's least variance:

            row                     n           offset * u               v * u^2 - gaussian_variances     highest t
            Poisson, with events    count / u   other_means              1e-4 L                           1
            Poisson, empty          0           other_means + L / u      L                                1
            Gaussian                0           other_means - count      the data's variance + L          none

        In an empty row D = 2 mean would go on falling below a mean of zero. L rounds it off there, into a parabola.

        Args:
            other_means: The means less the yields of the cells that are counts, of shape (rows,).
            gaussian_variances: The variance of the other cells together, of shape (rows,).
            event_weights: What an effective event of each cell adds to its row, of shape (rows, components).
        """
        units = self.count_units
        is_poisson = self.rows.is_poisson
        is_occupied = is_poisson & (self.counts > 0)
        is_empty = is_poisson & (self.counts <= 0)

        # At a mean of 0 a Poisson row has only its least variance, and a Gaussian one all of its own.
        data_variances = self.data_variances(np.zeros_like(other_means))
        variances = np.where(is_occupied, _OCCUPIED_ROW_SMEARING, 1) * data_variances + gaussian_variances
        offsets = other_means - np.where(is_poisson, 0, self.counts)
        offsets += np.where(is_empty, self.rows.least_variances / units, 0)

        in_units = deviance(
            n=np.where(is_occupied, self.counts / units, 0),
            offset=offsets / units,
            v=variances / units**2,
            a=event_weights / units[:, None],
            m=self._sample_counts.events,
            max_t=np.where(is_poisson, 1, np.inf),
        )
        return in_units.values, in_units.t / units, in_units.yield_shifts * units[:, None]

    def _deviance_residuals(self, profiled: _ProfiledRows) -> tuple[Floats, Floats]:
        """Return r = +-sqrt(D) and dr / d mean, each of shape (rows,).

        The derivative is (dD / d mean) / (2 r). Where |r| <= 1e-4 its limit for r -> 0 is taken, which is 1 over the
        error of the row's residual.
        """
        residuals = np.sign(profiled.half_derivatives) * np.sqrt(profiled.deviances)
        exact = profiled.half_derivatives / np.where(residuals != 0, residuals, 1)
        limit = 1 / np.sqrt(self.data_variances(profiled.fitted_means) + profiled.sample_variances)
        return residuals, np.where(np.abs(residuals) > _MIN_RESIDUAL, exact, limit)


def soften(nominal: Floats, changes: Floats) -> SoftenedTemplates:
    """Return the changes of the templates, softened where they would take one through zero.

    The factor f = 1 + change / nominal is kept down to 0.1. Below that it becomes

        0.1 exp(max(f / 0.1 - 1, -100))

    which joins on with the same derivative. A cell whose nominal value is not positive keeps its change.

    >>> soften(np.array([10.0, 10.0, 0.0]), np.array([-5.0, -10.0, -1.0])).changes.round(3).tolist()
    [-5.0, -9.632, -1.0]

    Args:
        nominal: The templates, of shape (rows, components).
        changes: What the systematics add to them, of the same shape.
    """
    linear_factors = 1 + divide_or_zero(changes, nominal)
    derivatives = np.exp(np.clip(linear_factors / _SOFTENING_KNEE - 1, -100, 0))  # 1 above the knee
    factors = np.where(linear_factors < _SOFTENING_KNEE, _SOFTENING_KNEE * derivatives, linear_factors)
    softened_changes = np.where(derivatives < 1, nominal * (factors - 1), changes)
    return SoftenedTemplates(changes=softened_changes, factors=factors, derivatives=derivatives)
