"""The correction of a least-squares fit for the noise of its templates.

A fit solves L (data - expected) = 0. Its weights L are made of the same MC as the expected counts, so the equations do
not hold on average at the true parameters, and the result is pulled towards the MC's mixture. That is regression
dilution. The cure is to weigh each MC event by the L that the fit would have without that event, which is independent
of it. In the terms of `taubr.inference.weight_noise`, with h the leverage of one event, that makes the equations

    L (data - expected) + sum_ic K_ic s_c = 0        K_ic = misfit_share_ic * G_ic / (1 - h_ic)

They are still linear in the data. So a misfit, such as a systematic's, does not feed the correction.

Data that are made from the MC itself, as expected data are, have its noise too and need no correction. They show it
by a chi2 far under its degrees of freedom. So only the share min(1, 2 chi2 / ndf) of the correction moves the result.
The errors always have all of it, as real data would.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from taubr.inference.weight_noise import (
    MOST_NOISE_SHARE,
    LinearFit,
    WeightNoise,
    inverse_beyond_noise,
    second_order_strength,
    sum_of_squares,
)
from taubr.model.components import varied_templates
from taubr.model.model import Model
from taubr.model.noisy_templates import NoisyTemplates
from taubr.model.shift_noise import ShiftNoise
from taubr.stats.covariance import Floats, propagate_covariance

# These are judgements.
_MOST_LEVERAGE = 0.9  # the cap on h. An event that is alone in its row has h = 1 and G = 0
_NESTED_COVARIANCE = 0.75  # the covariance of a selection with one that holds it, over its variance, is about 1
_LEAST_REAL_MISFIT = 0.5  # chi2 / ndf. Real data lie under it in 1 of 30 fits of 20 bins, and hardly ever with 60

_ROUNDING = 1e-9  # of the largest variance


@dataclass(frozen=True)
class Dilution:
    """What the correction adds to a fit's equations. Its estimates are the fit's unknowns, one for each equation.

    Attributes:
        fit: The fit whose weights are corrected.
        noises: How the weights follow each sample.
        coefficients: K for each of those, of shape (unknowns, its rows, its templates).
        data_offsets: What is added to the data to take back the share of the correction that they do not need, of shape
            (the model's rows,).
        needed_share: The share of the correction that the data need.
    """

    fit: LinearFit
    noises: Sequence[WeightNoise]
    coefficients: Sequence[Floats]
    data_offsets: Floats
    needed_share: float = 1.0

    @classmethod
    def of(cls, fit: LinearFit, noises: Sequence[WeightNoise]) -> "Dilution | None":
        """Return the correction, or None if it is negligible. It is scaled down if `noise_share` would exceed 0.75."""
        coefficients = []
        for noise in noises:
            left_without_event = 1 - noise.leverages.clip(0, _MOST_LEVERAGE)  # of V_ii
            coefficients.append(noise.gradients * noise.misfit_shares / left_without_event)
        dilution = cls(fit, noises, coefficients, data_offsets=np.zeros(fit.model.rows))
        if dilution.noise_share > MOST_NOISE_SHARE:
            return dilution.scaled(MOST_NOISE_SHARE / dilution.noise_share)

        offsets, _ = dilution.offsets(fit.values)
        bias_sigmas = float(np.linalg.norm(fit.whitening @ offsets))
        strength = second_order_strength(dilution.noise_share, bias_sigmas)
        return dilution.scaled(strength) if strength else None

    @cached_property
    def by_size(self) -> list[Floats]:
        """sum_i K_ic for each sample, of shape (unknowns, its templates)."""
        return [coefficients.sum(axis=1) for coefficients in self.coefficients]

    def offsets(self, values: Floats) -> tuple[Floats, Floats]:
        """Return sum_ic K_ic s_c and its derivatives, for parameters of shape (..., parameters).

        Returns:
            The offsets, of shape (..., unknowns), and their Jacobian, of shape (..., unknowns, parameters).
        """
        parameters, unknowns = self.fit.directions.shape
        offsets = np.zeros((*values.shape[:-1], unknowns))
        jacobian = np.zeros((*offsets.shape, parameters))
        for noise, by_size in zip(self.noises, self.by_size, strict=True):
            sizes, size_jacobian = noise.templates.sizes(values)
            offsets += sizes @ by_size.T
            jacobian += by_size @ size_jacobian
        return offsets, jacobian

    @cached_property
    def offset_jacobians(self) -> dict[str, Floats]:
        """By source, that sample's part of the offsets' Jacobian, of shape (unknowns, parameters)."""
        jacobians: dict[str, Floats] = {}
        for noise, by_size in zip(self.noises, self.by_size, strict=True):
            source = noise.templates.source
            jacobians[source] = jacobians.get(source, 0) + by_size @ noise.size_jacobian
        return jacobians

    @cached_property
    def noise_matrix(self) -> Floats:
        """E, the share of the fit's information that is noise, of shape (unknowns, unknowns).

        It is the derivative of the offsets by the unknowns. The corrected fit responds to the data by inv(1 - E) L.
        """
        return np.asarray(np.sum(list(self.offset_jacobians.values()), axis=0) @ self.fit.directions)

    @property
    def noise_share(self) -> float:
        """The largest eigenvalue of E, which belongs to the combination of the unknowns that is most diluted."""
        return float(np.linalg.eigvals(self.noise_matrix).real.max())

    @cached_property
    def to_parameters(self) -> Floats:
        """How the parameters move with the left sides of the equations, of shape (parameters, unknowns)."""
        return np.asarray(self.fit.directions @ np.linalg.inv(np.eye(len(self.noise_matrix)) - self.noise_matrix))

    def _row_offsets(self, values: Floats, source: str | None = None) -> Floats:
        """Return b_i = sum_c K_ic s_c over one source's templates or over all, of shape (unknowns, the fit's rows)."""
        offsets = np.zeros_like(self.fit.response)
        for noise, coefficients in zip(self.noises, self.coefficients, strict=True):
            if source in (None, noise.templates.source):
                sizes, _ = noise.templates.sizes(values)
                offsets[:, noise.templates.rows] += coefficients @ sizes
        return offsets

    def scatter(self, values: Floats) -> dict[str, Floats]:
        """Return the covariance that the response leaves out, by source, of shape (parameters, parameters).

        It has two terms, and any direction in which their sum is negative is left out.

        - The correction takes out the mean b_i of each row's product of weight and residual. That product also varies
          about its mean, by b_i^2 more than if the two were independent. The sources share the sum over the rows in
          proportion to what each alone would give.
        - A sample's events act through their own weights L_i - K_ic / T_ic, and not through L_i.
        """
        of_products = sum_of_squares(self._row_offsets(values), self.fit.noise_covariance)
        whitening = self.fit.whitening
        weights = {}
        for source in self.offset_jacobians:
            weights[source] = np.square(whitening @ self._row_offsets(values, source)).sum()
        sum_of_weights = sum(weights.values()) or 1
        covariances = {source: of_products * weight / sum_of_weights for source, weight in weights.items()}

        for noise, coefficients in zip(self.noises, self.coefficients, strict=True):
            sizes, _ = noise.templates.sizes(values)
            relative_errors = np.sqrt(noise.templates.variances) * noise.inverse_templates
            changes = coefficients * sizes
            # The pulls are those at the diluted sizes, so each event's own part is brought up to date.
            event_weights = (sizes - noise.sizes) * noise.templates.variances * noise.inverse_templates
            pulls = noise.sample_pulls + self.fit.response[:, noise.templates.rows, None] * event_weights
            cross_term = np.tensordot(changes, pulls, axes=([1, 2], [1, 2]))
            square_term = np.tensordot(changes, changes * relative_errors**2, axes=([1, 2], [1, 2]))
            covariances[noise.templates.source] += square_term - cross_term - cross_term.T

        to_parameters = self.to_parameters @ self.fit.estimate_covariance @ whitening.T
        scatter = {}
        for source, covariance in covariances.items():
            variances, axes = np.linalg.eigh(propagate_covariance(whitening, covariance))
            scatter[source] = propagate_covariance(to_parameters @ axes, np.diag(variances.clip(0)))
        return scatter

    def scatter_by_row(self, values: Floats) -> Floats:
        """Return the b_i as shifts of the parameters, of shape (parameters, the fit's rows).

        Each parameter's are scaled so that their `sum_of_squares` is its whole variance in `scatter`.
        """
        shifts = self.to_parameters @ self._row_offsets(values)
        of_products = np.diagonal(sum_of_squares(shifts, self.fit.noise_covariance))
        whole = np.diagonal(np.sum(list(self.scatter(values).values()), axis=0))
        return np.asarray(shifts * np.sqrt(whole / np.where(of_products > 0, of_products, np.inf))[:, None])

    def scaled(self, factor: float) -> "Dilution":
        """Return this share of the correction."""
        return replace(self, coefficients=[factor * coefficients for coefficients in self.coefficients])

    def moving_by(self, share: float, values: Floats) -> "Dilution":
        """Return the whole correction, with the data offset so that only this share of it acts at these parameters."""
        offsets, _ = self.offsets(values)
        _, jacobian = self.fit.model.expected(self.fit.values)
        return replace(self, needed_share=share, data_offsets=-(1 - share) * jacobian @ self.fit.directions @ offsets)

    def under(self, varied: Model, values: Floats, noise: ShiftNoise | None, side: str) -> "Dilution":
        """Return the correction for a varied model that is weighed by these weights.

        The weights follow only the nominal templates' noise. So each K is multiplied by how much of that the varied
        template has, cov(varied, nominal) / var(nominal). That is r for a factor r on the same events, and 0 for other
        files. Data that have the nominal noise are likewise offset only for the events that the variation keeps.

        Args:
            varied: The varied model.
            values: The nominal solution.
            noise: That of the systematic. Without it, the variation is taken to have the same events in each row.
            side: The variation's name.
        """
        model = self.fit.model
        nominal = self.fit.basis @ varied_templates(model, model, self.fit.values)
        changes = self.fit.basis @ varied_templates(model, varied, self.fit.values) - nominal

        of_varied = []
        of_kept_events = []
        for weight_noise, coefficients in zip(self.noises, self.coefficients, strict=True):
            templates = weight_noise.templates
            cells = np.ix_(templates.rows, templates.components)
            factors = 1 + changes[cells] * inverse_beyond_noise(nominal[cells], templates.variances)
            retained = factors if noise is None else 1 + self._noise_gains(templates, noise, side)
            kept_shares = np.divide(retained, factors, out=np.zeros_like(factors), where=factors != 0).clip(0, 1)
            of_varied.append(coefficients * retained)
            of_kept_events.append(coefficients * kept_shares)
        for_data = replace(self, coefficients=of_kept_events).moving_by(self.needed_share, values)
        return replace(self, coefficients=of_varied, data_offsets=for_data.data_offsets)

    def _noise_gains(self, templates: NoisyTemplates, noise: ShiftNoise, side: str) -> Floats:
        """Return cov(varied - nominal, nominal) / var(nominal) of some templates, of shape (rows, templates)."""
        period = [rows for _, rows in self.fit.model.periods_with_rows()].index(templates.period_rows)
        basis = self.fit.basis[templates.rows, templates.period_rows]
        gains = np.zeros_like(templates.values)
        for component in np.unique(templates.components).tolist():
            of_template = noise.of_template(period, component, {side: 1.0})
            with_nominal = ((basis @ of_template.with_nominal) * basis).sum(axis=1)
            variances = ((basis @ of_template.of_nominal) * basis).sum(axis=1)
            has_noise = variances > _ROUNDING * variances.max()
            gains[:, templates.components == component] = (with_nominal / np.where(has_noise, variances, np.inf))[
                :, None
            ]
        return gains


def share_needed(chi2: float, ndf: int) -> float:
    """Return the share of the correction that data with this misfit need.

    >>> share_needed(0, 100), share_needed(25, 100), share_needed(400, 100)
    (0.0, 0.5, 1.0)
    """
    return min(1.0, chi2 / (_LEAST_REAL_MISFIT * ndf)) if ndf else 0.0


def exclusive_basis(covariance: Floats) -> Floats:
    """Return combinations of rows in which each is less the rows that lie within it, of shape (rows, rows).

    The correction treats the rows one by one, so this makes it the same for nested selections as for their exclusive
    parts. A row lies within another if their covariance is over 0.75 of its own variance. A mistake does little harm,
    as any combinations give the same fit to first order.

    >>> exclusive_basis(np.array([[5.0, 3.0], [3.0, 3.0]])).tolist()
    [[1.0, -1.0], [0.0, 1.0]]

    Args:
        covariance: That of the rows' counts, of shape (rows, rows).
    """
    basis = np.eye(len(covariance))
    covariance = covariance.copy()
    least_variance = _ROUNDING * np.diagonal(covariance).max()
    while True:
        has_changed = False
        for inner in np.argsort(np.diagonal(covariance), kind="stable"):
            variance = covariance[inner, inner]
            # An empty remainder leaves the total equal to the last row within it, and rounding must not swap the two.
            is_as_large = np.diagonal(covariance) >= variance - least_variance
            is_outer = (covariance[inner] > _NESTED_COVARIANCE * variance) & is_as_large
            is_outer[inner] = False
            # Each subtraction lowers a variance by half of the inner one or more, so this comes to an end.
            if variance > least_variance and is_outer.any():
                basis[is_outer] -= basis[inner]
                covariance[is_outer] -= covariance[inner]
                covariance[:, is_outer] -= covariance[:, [inner]]
                has_changed = True
        if not has_changed:
            return basis
