"""-2 ln L of the model, with its gradient.

    -2 ln L = sum_i D_i + z^T (inv(K) - 1) z + sum_p ((x_p - centre_p) / width_p)^2

x holds the model's parameters and then the systematics' alphas. D_i is row i's Poisson deviance, with the noise of the
MC and the backgrounds profiled. z is the residuals over their errors, and K their correlation, so the second term is
zero for independent rows. With many events D_i = z_i^2, and the first two terms are the usual chi2 with the full
covariance. There are no regimes, and so nothing jumps.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from taubr.inference.likelihood.deviance import deviance
from taubr.inference.likelihood.rows import Rows
from taubr.model.error_sources import error_sources, sample_covariances
from taubr.model.model import Model
from taubr.model.templates import Templates, bend, sizes_of
from taubr.stats.covariance import Floats, transformed

_KNEE = 0.1  # below this share of itself, a template falls exponentially, and so never through zero
_STEEPEST = 1.25


@dataclass(frozen=True)
class Point:
    """The likelihood at one x. Arrays run over the rows, unless they say otherwise."""

    x: Floats
    value: float  # -2 ln L
    gradient: Floats  # (parameters,)
    deviances: Floats
    roots: Floats  # sqrt(D), positive where more is expected than seen
    root_slopes: Floats  # by the row's mean
    means: Floats
    slopes: Floats  # of the means, of shape (rows, parameters)
    fitted: Floats  # the means with the samples' noise fitted too
    noise: Floats  # the variance of each mean, from the samples' sizes
    counted_noise: Floats  # the part of that which is not Gaussian
    skew: Floats  # its third cumulant
    event_weights: Floats  # the most that one more event of a sample would add
    drift: Floats  # (rows, components): the fitted templates less the counted ones


@dataclass(frozen=True)
class Likelihood:
    model: Model
    rows: Rows
    templates: Templates
    counts: Floats
    centres: Floats  # (parameters,)
    drift: Floats  # added to the templates, for the samples of an Asimov data set
    is_used: NDArray[np.bool_]
    # These are held fixed in a fit, and set by `weighed_at`:
    dispersion: Floats  # as Rows.dispersion
    correlation: Floats  # K
    anchor: Floats  # z, sqrt(D) and dz / d sqrt(D) of each row at the best fit: of shape (3, rows)

    @classmethod
    def of(cls, model: Model, rows: Rows, templates: Templates) -> "Likelihood":
        size, centres = len(rows.basis), np.append(model.nominal, np.zeros(len(templates.sources)))
        drift, is_used = np.zeros_like(templates.nominal), np.ones(size, bool)
        plain = np.diag(rows.weights), np.eye(size), np.zeros((3, size))
        return cls(model, rows, templates, rows.data.counts, centres, drift, is_used, *plain)

    @cached_property
    def widths(self) -> Floats:
        """Infinite for a free parameter, and 0 for a constant."""
        own = [np.inf if parameter.free else parameter.error for parameter in self.model.parameters]
        return np.append(own, np.ones(len(self.templates.sources)))

    @cached_property
    def precisions(self) -> Floats:
        return np.asarray(1 / np.where(self.widths > 0, self.widths, np.inf) ** 2)

    @cached_property
    def lowest(self) -> Floats:
        """No ratio, N or scale is negative, unless it was given so."""
        own = [0 if parameter.free or parameter.value >= 0 else -np.inf for parameter in self.model.parameters]
        return np.append(own, np.full(len(self.templates.sources), -np.inf))

    @cached_property
    def units(self) -> Floats:
        """A Poisson row's variance over its mean. The count in these units is what is Poisson."""
        return np.where(self.rows.is_poisson, np.maximum(np.diagonal(self.dispersion), 0.1 * self.rows.weights), 1)

    @cached_property
    def decorrelation(self) -> Floats:
        """W with W.T @ W = inv(K), over the rows in use."""
        variances, directions = np.linalg.eigh(self.correlation[np.ix_(self.is_used, self.is_used)])
        found = np.zeros((len(variances), len(self.is_used)))
        found[:, self.is_used] = directions.T / np.sqrt(np.maximum(variances, 1e-9))[:, None]
        return found

    @cached_property
    def _cells(self) -> tuple[Floats, Floats, Floats]:
        """Each template as a * m, with the variance a^2 m; and the variances that are Gaussian instead."""
        values, variances, event_weights = (
            self.templates.nominal,
            self.templates.variances,
            self.templates.event_weights,
        )
        is_counted = (event_weights > 0) & np.array(self.rows.names, bool)[:, None]
        typical = np.where(np.isinf(self.widths), 1, self.centres)[: len(self.model.parameters)]
        for rows, period in zip(self.templates.periods, self.model.periods, strict=True):
            is_counted[rows] &= sizes_of(self.model, period, typical)[0] > 0  # a negative scale makes no count
        is_empty = is_counted & (variances <= 1e-9 * event_weights**2) & (np.abs(values) <= 1e-6 * event_weights)
        # Signed weights that cancel leave at least one effective event, and the rest as an offset.
        a = np.where(is_empty, event_weights, is_counted * variances / np.maximum(values, np.sqrt(variances) + 1e-200))
        m = np.where(is_empty, 0, variances / np.where(a > 0, a, np.inf) ** 2) + self.drift / np.where(a > 0, a, np.inf)
        return a, m.clip(0), variances * ~is_counted

    def data_variances(self, means: Floats) -> Floats:
        gaussian = np.diagonal(self.rows.data.covariance).clip(0)
        return np.where(self.rows.is_poisson, self.units * means.clip(0), gaussian) + self.rows.least_variances

    def data_covariance(self, means: Floats) -> Floats:
        scales = np.sqrt(self.data_variances(means) / self.units)
        covariance: Floats = self.dispersion * scales * scales[:, None]
        np.fill_diagonal(covariance, self.data_variances(means))
        return covariance

    def sample_covariances(self, x: Floats) -> dict[str, Floats]:
        """From the sizes of the MC and of each background, by source."""
        values = x[: len(self.model.parameters)]
        every = sample_covariances(error_sources(self.model), values)
        return {source: transformed(self.rows.basis, part) for source, part in every.items()}

    def weighed_at(self, best: Floats, filled: Floats) -> "Likelihood":
        """With the covariance at `filled`, which is the best fit but with some events of every free component."""
        values, alphas = np.split(filled, [len(self.model.parameters)])
        plain = self.without_pull(np.append(values, 0 * alphas), self.is_used)
        found = replace(self, dispersion=self.rows.dispersion(self.model, values, plain.noise))
        covariance = found.data_covariance(plain.means) + sum(self.sample_covariances(filled).values())
        errors, point = np.sqrt(found.data_variances(plain.means) + plain.noise), found.at(best)
        # sqrt(D) has a negative mean in sparse rows, which would add up over many of them. So the correlations act on
        # the plain residual, and sqrt(D) only carries it away from the best fit.
        spread = np.sqrt(found.data_variances(point.means) + point.noise)
        residuals = np.clip((point.means - self.counts) / spread, -10 - np.abs(point.roots), 10 + np.abs(point.roots))
        anchor = np.array([residuals, point.roots, np.minimum(1 / (point.root_slopes * spread), _STEEPEST)])
        return replace(found, correlation=covariance / errors / errors[:, None], anchor=anchor)

    def asimov(self, point: Point) -> "Likelihood":
        """With every measurement at what this point expects."""
        anchor = np.outer([0, 0, 1], np.ones_like(self.counts))
        return replace(self, counts=point.fitted, centres=point.x, drift=point.drift, anchor=anchor)

    def without_pull(self, x: Floats, rows: NDArray[np.bool_]) -> Point:
        """At x, as if these rows held just what is expected there, and so did not pull their samples."""
        return replace(self, counts=np.where(rows, self.at(x).means, self.counts)).at(x)

    def variances(self, point: Point, floor: float = 0.0) -> Floats:
        """Of each row's residual, as if it had `floor` more events."""
        return self.data_variances(point.fitted.clip(0) + floor * self.units) + point.noise

    def information(self, point: Point, floor: float) -> Floats:
        """Fisher's, of shape (parameters, parameters)."""
        design = self.decorrelation @ (point.slopes / np.sqrt(self.variances(point, floor))[:, None])
        return np.asarray(design.T @ design + np.diag(self.precisions))

    def at(self, x: Floats) -> Point:
        templates, (a, m, gaussian), units = self.templates, self._cells, self.units
        values, alphas = x[: len(self.model.parameters)], x[len(self.model.parameters) :]
        sizes, size_slopes = np.empty_like(a), []
        for rows, period in zip(templates.periods, self.model.periods, strict=True):
            sizes[rows], by_parameter = sizes_of(self.model, period, values)
            size_slopes.append(by_parameter)
        bent, bending = bend(alphas)
        changes = np.tensordot(alphas, templates.odd, 1) + np.tensordot(bent, templates.even, 1)
        changes, factors, softening = _kept_positive(templates.nominal, changes)
        expected, slopes = (self.rows.basis @ part for part in self.model.expected(values))
        means = expected + (sizes * (changes + factors * self.drift)).sum(axis=1)

        # Each row in its own units. An empty one is given a rounded corner below a mean of zero.
        scales, is_poisson = sizes * factors, self.rows.is_poisson
        event_weights, spreads = scales.clip(0) * a, scales**2 * gaussian
        softness = np.where(is_poisson & (self.counts > 0), 1e-4, 1)  # a mean of 0 must stay all but impossible
        rest = softness * self.data_variances(np.zeros_like(means)) + spreads.sum(axis=1)
        offset = means - (event_weights * m).sum(axis=1) - np.where(is_poisson, 0, self.counts)
        offset += self.rows.least_variances / units * (is_poisson & (self.counts <= 0))
        events, highest = np.where(is_poisson, self.counts.clip(0) / units, 0), np.where(is_poisson, 1, np.inf)
        row = deviance(events, offset / units, rest / units**2, event_weights / units[:, None], m, highest)
        tension, shifts = row.tension / units, row.shifts * units[:, None]
        noise, skew = (
            ((event_weights * m + shifts) * event_weights).sum(axis=1),
            ((event_weights * m + shifts) * event_weights**2).sum(axis=1),
        )
        shifts -= spreads * tension[:, None]
        drift = self.drift + shifts / np.where(scales != 0, scales, np.inf)

        by_size = changes + factors * drift
        slopes += np.vstack([by_size[rows] @ part for rows, part in zip(templates.periods, size_slopes, strict=True)])
        by_change = sizes * softening * (1 + drift / np.where(templates.nominal > 0, templates.nominal, np.inf))
        odd, even = (np.einsum("ic,aic->ia", by_change, part) for part in (templates.odd, templates.even))
        slopes = np.hstack([slopes, odd + even * bending])

        fitted, counted, noise = means + shifts.sum(axis=1), noise, noise + spreads.sum(axis=1)
        roots = np.sign(tension) * np.sqrt(row.values)
        at_zero = 1 / np.sqrt(self.data_variances(fitted) + noise)
        root_slopes = np.where(np.abs(roots) > 1e-4, tension / np.where(roots != 0, roots, 1), at_zero)
        residuals = (self.anchor[0] + self.anchor[2] * (roots - self.anchor[1])) * self.is_used
        coupled, pulls = self.decorrelation.T @ (self.decorrelation @ residuals) - residuals, x - self.centres
        value = row.values @ self.is_used + residuals @ coupled + pulls**2 @ self.precisions
        by_mean = tension * self.is_used + coupled * self.anchor[2] * root_slopes
        gradient = 2 * (by_mean @ slopes + pulls * self.precisions)
        return Point(
            x,
            float(value),
            gradient,
            row.values,
            roots,
            root_slopes,
            means,
            slopes,
            fitted,
            noise,
            counted,
            skew,
            event_weights.max(axis=1),
            drift,
        )


def _kept_positive(nominal: Floats, changes: Floats) -> tuple[Floats, Floats, Floats]:
    """The changes, softened where they would take a template through zero; its factor; and the softening's slope."""
    factors = 1 + changes / np.where(nominal > 0, nominal, np.inf)
    softening = np.exp(np.clip(factors / _KNEE - 1, -100, 0))
    factors = np.where(factors < _KNEE, _KNEE * softening, factors)
    return np.where(softening < 1, nominal * (factors - 1), changes), factors, softening
