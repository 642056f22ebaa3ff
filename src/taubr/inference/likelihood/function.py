"""-2 ln L of the model, with its gradient. docs/formula.md has the whole formula.

    -2 ln L = D + the correlation term + sum_p ((x_p - centre_p) / width_p)^2

x holds the model's parameters and then the systematics' alphas. D is the Poisson deviance of the rows, with the finite
sizes of the MC and the backgrounds profiled. The correlation term is zero for independent rows. With many events the
first two terms are the usual chi2 with the full covariance. Each step has its module:

    rows                what is counted, and whether it is Poisson or Gaussian. That is settled once, so nothing jumps
    cells               how each template was measured in each row, and what the systematics make of it
    pair_cells          under `pairs`, the pairs of modes in each cell, and how its fitted error follows the ratios
    shared_samples      which cells are one measurement for several periods
    profiling           the rows' counts, means and cells -> D, by `deviance` and `joint_deviance`
    correlation_term    the rows' residuals -> the correlation term

Words used here:

    component           a mode, the decays of no mode, or a background: a column of the templates
    sample              the simulated or recorded events behind one component
    cell                one component in one row
    size                what multiplies a component's template: N B, or a background's scale
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from taubr.inference.likelihood.cells import Cells, VariedCells, derivatives_by_alpha, vary_cells
from taubr.inference.likelihood.correlation_term import Correlations, Linearisation, correlation_term
from taubr.inference.likelihood.deviance import CellTerms
from taubr.inference.likelihood.division import divide_or_zero
from taubr.inference.likelihood.pair_cells import PairCells
from taubr.inference.likelihood.profiling import RowData, deviance_residuals, profile
from taubr.inference.likelihood.rows import Rows, build_rows
from taubr.inference.likelihood.shared_samples import SharedSamples
from taubr.model.components import component_sizes
from taubr.model.error_sources import error_sources, sample_covariances
from taubr.model.model import Model, Observed
from taubr.model.templates import Templates
from taubr.stats.covariance import Floats, propagate_covariance

EMPTY_ROW_EVENTS = 1e-3  # a judgement: added to each mean in a variance, so that an empty row's information is finite
_MIN_COUNT_UNIT = 0.1  # of the weight of a recorded event: a guard against division by zero


@dataclass(frozen=True)
class Point:
    """The likelihood at one x. Arrays have the shape (rows,), unless they say otherwise.

    Attributes:
        x: The model's parameters and then the alphas, of shape (parameters,).
        value: -2 ln L.
        gradient: Its derivatives by x, of shape (parameters,).
        mean_gradient: Its derivatives by each row's mean.
        deviance_residuals: r = +-sqrt(D), which is positive where more is expected than seen. A row that shares a cell
            has no D of its own, and has its plain residual over its error.
        means: The expected counts, with each sample as it was counted.
        fitted_means: The expected counts, with each sample's true mean fitted too.
        jacobian: The derivatives of `fitted_means` by x, with the samples held where they were fitted, of shape
            (rows, parameters).
        sample_variances: The variance of each mean that comes from its cells, with the counts at their fitted means.
        sample_third_cumulants: The third cumulant of each mean, from those counts.
        template_offsets: The fitted templates less the measured ones, of shape (rows, components).
    """

    x: Floats
    value: float
    gradient: Floats
    mean_gradient: Floats
    deviance_residuals: Floats
    means: Floats
    fitted_means: Floats
    jacobian: Floats
    sample_variances: Floats
    sample_third_cumulants: Floats
    template_offsets: Floats


class _Expectation(NamedTuple):
    """What the model expects at one x, before the samples are fitted.

    Attributes:
        means: The expected counts, of shape (rows,).
        yields: What each cell adds to them, of shape (rows, components).
        nominal_jacobian: The derivatives of the counts without systematics, of shape (rows, the model's parameters).
        sizes: The factor on each template, of shape (rows, components).
        size_jacobians: For each period, the sizes' derivatives, of shape (components, the model's parameters).
        varied: What the systematics make of the cells.
        ratios: The ratios in x, of shape (modes,).
        partner_factors: phi, the factor on each cell's offset from its counted value, of shape (rows, components).
    """

    means: Floats
    yields: Floats
    nominal_jacobian: Floats
    sizes: Floats
    size_jacobians: list[Floats]
    varied: VariedCells
    ratios: Floats
    partner_factors: Floats


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of one set of measurements.

    The last three attributes depend on the result, but are held fixed during a minimisation.
    `with_correlations_at` sets them.

    Attributes:
        model: The model.
        rows: What is counted.
        templates: The model taken apart by component, for these rows.
        cells: How each cell of the templates was measured.
        pair_cells: The pairs of modes behind the cells, under `pairs`.
        sharing: Which cells are one measurement for several rows.
        counts: The data, of shape (rows,).
        centres: The measured value of each constrained parameter, of shape (parameters,).
        template_offsets: What the samples of an Asimov data set add to the cells, of shape (rows, components).
            It is 0 for real data.
        is_used: Which rows enter -2 ln L, of shape (rows,).
        dispersion: The data's covariance over sqrt(mean_i mean_k), as `Rows.dispersion` gives it.
        correlations: K, and what the deviance has of it.
        linearisation: How z follows from the deviances.
    """

    model: Model
    rows: Rows
    templates: Templates
    cells: Cells
    pair_cells: PairCells
    sharing: SharedSamples
    counts: Floats
    centres: Floats
    template_offsets: Floats
    is_used: NDArray[np.bool_]
    dispersion: Floats
    correlations: Correlations
    linearisation: Linearisation

    @classmethod
    def uncorrelated(cls, model: Model, data: Observed, selections: list[int], values: Floats) -> "Likelihood":
        """Return the likelihood without its correlation term, which is where a fit starts.

        Args:
            model: The model.
            data: The data, over the model's rows.
            selections: The model's rows to use.
            values: The model's parameters at which the rows and the templates are made. Every free component must have
                some events there.
        """
        rows = build_rows(model, data, selections, values)
        templates = Templates.of(model, values, rows.basis)
        cells = Cells.of(model, rows, templates)
        sharing = SharedSamples.of(model, rows, templates, cells, values)
        row_count = len(rows.basis)
        return cls(
            model=model,
            rows=rows,
            templates=templates,
            cells=cells,
            pair_cells=PairCells.of(model, rows, cells, values),
            sharing=sharing,
            counts=rows.data.counts,
            centres=np.append(model.nominal, np.zeros(len(templates.sources))),
            template_offsets=np.zeros_like(templates.nominal),
            is_used=np.ones(row_count, bool),
            dispersion=np.diag(rows.weights),
            correlations=Correlations.none(sharing),
            linearisation=Linearisation.about_zero(row_count),
        )

    def with_correlations_at(self, best_x: Floats, error_x: Floats) -> "Likelihood":
        """Return this likelihood with the dispersion, K and the linearisation of z set for a new best fit.

        K is the correlation of the data's covariance plus the samples'. The data's is taken at the fitted means, so
        that a row with events has a variance even where the samples have a gap. The samples' is taken as they were
        counted, and with every alpha at 0.

        Args:
            best_x: The best fit so far, about which z is linearised.
            error_x: Where the covariances are taken: the best fit, but with some events of every free component.
        """
        values, alphas = self._split(error_x)
        nominal = self._expectation(np.append(values, np.zeros_like(alphas)))
        of_samples = np.sum(list(self.sample_covariances(error_x).values()), axis=0)
        sample_variances = np.diagonal(of_samples).clip(0)  # rounding may leave those of an exact row below 0
        np.fill_diagonal(of_samples, sample_variances)
        updated = replace(self, dispersion=self.rows.dispersion(self.model, values, sample_variances))

        added_events = self._expectation(error_x).means - self._expectation(best_x).means
        means = updated.at(best_x).fitted_means + added_events
        of_data = updated.data_covariance(means)
        steps = self.cells.steps
        in_deviance = self.sharing.covariance(nominal.sizes * steps, divide_or_zero(self.templates.variances, steps**2))
        np.fill_diagonal(in_deviance, np.diagonal(of_data) + (nominal.sizes**2 * self.templates.variances).sum(axis=1))
        correlations = Correlations.of(
            of_data + of_samples, in_deviance, events=np.diagonal(of_data) / updated.count_units**2, shared=self.sharing
        )
        updated = replace(updated, correlations=correlations)
        return replace(updated, linearisation=updated._linearise(best_x, counted=nominal))

    def _linearise(self, best_x: Floats, counted: _Expectation) -> Linearisation:
        """Return the linearisation of z about this point. `counted` has the yields with which K was made."""
        best = self._expectation(best_x)
        data = self._row_data(best)
        cells = self._cell_terms(best)
        profiled = profile(data, cells, self.sharing, self.is_used)
        residuals = deviance_residuals(data, cells, profiled, self.sharing, self.correlations.shares)
        linearisation = Linearisation.about(
            residuals, best.means - self.counts, profiled.values, correlations=self.correlations, shared=self.sharing
        )

        modes = slice(len(self.model.modes))
        fitted_yields = best.yields + (cells.a + cells.b) * residuals.pulls
        relative_total_errors = np.sqrt(self.templates.event_weights[:, modes])  # 1 / sqrt(N_j), or 0 for given numbers
        counted_parts = self.pair_cells.by_known_total(counted.yields[:, modes], counted.sizes[:, modes])
        fitted_parts = self.pair_cells.by_known_total(fitted_yields[:, modes], best.sizes[:, modes])
        return linearisation.with_binomial_shifts(
            counted=counted_parts * (relative_total_errors / self.correlations.group_errors[:, None])[:, :, None],
            fitted=fitted_parts * (relative_total_errors / residuals.errors[:, None])[:, :, None],
            shared=self.sharing,
        )

    def asimov(self, point: Point) -> "Likelihood":
        """Return the likelihood with the data, the samples and the constraints all at what this point expects.

        Every residual is then 0 at that point, and z = r.
        """
        return replace(
            self,
            counts=point.fitted_means,
            centres=point.x,
            template_offsets=point.template_offsets,
            linearisation=Linearisation.about_zero(len(self.counts)),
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

    @property
    def correlation(self) -> Floats:
        """K, the correlation of the rows' residuals, of shape (rows, rows)."""
        return self.correlations.full

    @property
    def whitening(self) -> Floats:
        """W, of shape (rows in use, rows), with W.T @ W = inv(K) over the rows in use, and 0 for the others."""
        return self.correlations.whitening(self.is_used)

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

        Each term depends on x through the means. The cells are at their best fit, so that their own change adds
        nothing to first order, and the deviance's gradient is 2 t @ J, with J taken at the fitted cells. The gradient
        is exact, but for the limit that dr / d mean takes where |r| <= 1e-4.
        """
        expectation = self._expectation(x)
        data = self._row_data(expectation)
        cells = self._cell_terms(expectation)
        profiled = profile(data, cells, self.sharing, self.is_used)
        jacobian = self._jacobian(expectation, profiled.pulls)
        offsets = x - self.centres
        excesses = expectation.means - self.counts

        value = profiled.values @ self.is_used + offsets**2 @ self.precisions
        half_mean_gradient = profiled.t * self.is_used
        half_gradient = half_mean_gradient @ jacobian + offsets * self.precisions

        if self.correlations.has_term:
            residuals = deviance_residuals(data, cells, profiled, self.sharing, self.correlations.shares)
            term = correlation_term(
                self.correlations, self.linearisation, residuals, excesses, shared=self.sharing, is_used=self.is_used
            )
            value += term.value
            half_mean_gradient += term.by_summed_mean + term.by_mean
            if self.sharing.has_groups:  # the sum of a group's rows pulls the cells otherwise than the rows do
                half_gradient += term.by_summed_mean @ self._jacobian(expectation, residuals.pulls)
                half_gradient += term.by_mean @ self._jacobian(expectation)
            else:
                half_gradient += term.by_summed_mean @ jacobian

        yield_shifts = (cells.a + cells.b) * profiled.pulls
        count_variances = cells.a**2 * (cells.m + profiled.pulls)
        signed_roots = np.sign(profiled.t) * np.sqrt(profiled.values)
        if self.sharing.has_groups:
            plain_residuals = excesses / np.sqrt(data.residual_variances(cells, profiled.pulls))
            signed_roots = np.where(self.sharing.is_in_group, plain_residuals, signed_roots)
        return Point(
            x=x,
            value=float(value),
            gradient=2 * half_gradient,
            mean_gradient=2 * half_mean_gradient,
            deviance_residuals=signed_roots,
            means=expectation.means,
            fitted_means=expectation.means + yield_shifts.sum(axis=1),
            jacobian=jacobian,
            sample_variances=(count_variances + cells.b**2).sum(axis=1),
            sample_third_cumulants=(count_variances * cells.a).sum(axis=1),
            template_offsets=self.template_offsets + self.cells.steps * profiled.pulls,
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
        return expectation.means, self._jacobian(expectation)

    @cached_property
    def measured_cells(self) -> Floats:
        """The measured value of each cell, or that of the Asimov data set, of shape (rows, components)."""
        return self.cells.values + self.template_offsets

    def _expectation(self, x: Floats) -> _Expectation:
        """Return the mean of each row at x, with what its derivatives need.

            yield[i, c] = size[c] * (factor[i, c] * (counted[i, c] + phi[i, c] * offset[i, c]) + addition[i, c])
            mean[i] = sum_c yield[i, c] + (the model's count)[i] - sum_c size[c] * template[i, c]

        The last two terms cancel, unless the templates depend on the ratios, as they do under `pairs` and in the
        remainder of a preselection. The model's count then follows the ratios, while the templates stay as they are.
        The offsets are those of an Asimov data set.
        """
        templates = self.templates
        values, alphas = self._split(x)

        sizes = np.empty_like(templates.nominal)
        size_jacobians = []
        for rows, period in zip(templates.periods, self.model.periods, strict=True):
            period_sizes, size_jacobian = component_sizes(self.model, period, values)
            sizes[rows] = period_sizes
            size_jacobians.append(size_jacobian)

        varied = vary_cells(self.cells, templates, alphas)
        ratios = values[: len(self.model.modes)]
        partner_factors = self.pair_cells.factors(ratios)
        contents = varied.factors * (self.cells.values + partner_factors * self.template_offsets) + varied.additions
        model_counts, model_jacobian = self.model.expected(values)
        return _Expectation(
            means=self.rows.basis @ model_counts + (sizes * (contents - templates.nominal)).sum(axis=1),
            yields=sizes * contents,
            nominal_jacobian=self.rows.basis @ model_jacobian,
            sizes=sizes,
            size_jacobians=size_jacobians,
            varied=varied,
            ratios=ratios,
            partner_factors=partner_factors,
        )

    def _jacobian(self, expectation: _Expectation, pulls: Floats | float = 0.0) -> Floats:
        """Return the derivatives of `_expectation`'s means by x, with the cells held at these pulls.

        The shape is (rows, parameters), and that of the pulls (rows, components).
        """
        templates = self.templates
        varied = expectation.varied
        offsets = self.template_offsets + self.cells.steps * pulls
        true_values = self.cells.values + expectation.partner_factors * offsets

        by_size = varied.factors * true_values + varied.additions - templates.nominal
        through_sizes = []
        for rows, size_jacobian in zip(templates.periods, expectation.size_jacobians, strict=True):
            through_sizes.append(by_size[rows] @ size_jacobian)
        by_value = expectation.nominal_jacobian + np.vstack(through_sizes)  # (rows, the model's parameters)
        if self.pair_cells.periods:
            by_partner_factor = expectation.sizes * varied.factors * offsets * (expectation.partner_factors > 0)
            by_value[:, : len(self.model.modes)] += self.pair_cells.factor_jacobian(
                expectation.ratios, by_partner_factor
            )

        by_alpha = derivatives_by_alpha(self.cells, varied, expectation.sizes, true_values)
        return np.hstack([by_value, by_alpha])

    def _row_data(self, expectation: _Expectation) -> RowData:
        """Return what is seen and expected in each row."""
        return RowData(
            counts=self.counts,
            means=expectation.means,
            units=self.count_units,
            is_poisson=self.rows.is_poisson,
            least_variances=self.data_variances(np.zeros_like(self.counts)),
        )

    @cached_property
    def _events_and_room(self) -> tuple[Floats, Floats]:
        """The events of each count, and the sigmas by which each Gaussian cell can fall. Shapes (rows, components)."""
        cells = self.cells
        events = divide_or_zero(self.measured_cells, cells.event_weights).clip(0)
        sigmas_above_zero = divide_or_zero(self.measured_cells, cells.gaussian_errors).clip(0)
        return events, np.where(cells.is_signed, np.inf, sigmas_above_zero)

    def _cell_terms(self, expectation: _Expectation) -> CellTerms:
        """Return the cells as the deviance takes them. Systematics and partners scale a cell's events and error."""
        scales = expectation.sizes * expectation.varied.factors * expectation.partner_factors
        events, room = self._events_and_room
        return CellTerms(
            a=scales.clip(0) * self.cells.event_weights, m=events, b=scales * self.cells.gaussian_errors, c=room
        )
