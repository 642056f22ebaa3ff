"""How a fit's weights follow the noise of its own templates, which is what first-order errors leave out.

With more selections than unknowns, a count d_i moves the estimates by L_i, where L = cov A^T inv(V). Both the design A
and the covariance V are made of the templates T. So a template that is high by chance in one row changes that row's
weight, and lowers its residual too. For independent rows, with s_c the size of template c,

    d L_i / d T_ic = Pi_ii * G_ic        G_ic = cov @ d s_c / d x - L_i * d V_ii / d T_ic

Pi is the weight matrix of the misfit, chi2 = r^T Pi r, which is 0 for a square problem. V_ii follows T_ic through the
data's predicted variance, and through the sample's own if that is a sum over events. With one template G is 0, as the
weights are then equal whatever it is.

Where rows share events, each row takes its share of tr(Pi V_s) for the sample's covariance V_s, and L_i stands for the
mean pull on the estimates of the events in row i:

    misfit_share_ic = var(T_ic) * (Pi V_s)_ii / (V_s)_ii
    G_ic = cov @ d s_c / d x - s_c * cov(estimates, d_i) / expected_i - s_c * cov(L @ expected, T_ic) / T_ic

The default fit takes its correction from these, and the likelihood its second-order errors.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from taubr.model.model import Model
from taubr.model.noisy_templates import NoisyTemplates
from taubr.stats.covariance import Floats, correlation, whitening_matrix

# The most of a fit's information that is put down to noise. It is a judgement, which keeps the result finite where the
# templates hardly differ. Such a fit is warned of long before.
MOST_NOISE_SHARE = 0.75

# Second-order terms that are smaller than both of these are left out, so that a fit with ample MC stays the plain one
# that can be checked by hand. They are judgements.
_NEGLIGIBLE_BIAS = 0.05  # sigmas
_NEGLIGIBLE_NOISE_SHARE = 0.01  # which would raise an error by 1%

_ROUNDING = 1e-9  # of a typical variance


@dataclass(frozen=True)
class LinearFit:
    """A fit near one point, over rows that are combinations of the model's.

    Attributes:
        model: The model.
        values: Its parameters.
        basis: The combinations, of shape (rows, the model's rows).
        response: L, the derivative of the estimates by each row's count, of shape (estimates, rows).
        directions: The change of the model's parameters with each estimate, of shape (parameters, estimates).
        estimate_covariance: cov, to first order, of shape (estimates, estimates).
        misfit_weights: Pi, of shape (rows, rows).
        data_covariance: The data's part of V, of shape (rows, rows).
        sample_covariances: V_s of the MC and of each background, by source, of shape (rows, rows).
    """

    model: Model
    values: Floats
    basis: Floats
    response: Floats
    directions: Floats
    estimate_covariance: Floats
    misfit_weights: Floats
    data_covariance: Floats
    sample_covariances: Mapping[str, Floats]

    @cached_property
    def expected(self) -> tuple[Floats, Floats]:
        """The expected counts, of shape (rows,), and their Jacobian, of shape (rows, parameters)."""
        counts, jacobian = self.model.expected(self.values)
        return self.basis @ counts, self.basis @ jacobian

    @cached_property
    def whitening(self) -> Floats:
        """Turns the estimates that have an error into independent numbers of variance 1. Shape (any, estimates)."""
        return whitening_matrix(self.estimate_covariance)

    @cached_property
    def covariance(self) -> Floats:
        """That of the estimates with the model's parameters, of shape (estimates, parameters)."""
        return self.estimate_covariance @ self.directions.T

    @cached_property
    def noise_covariance(self) -> Floats:
        """The sum of `sample_covariances`."""
        return np.asarray(np.sum(list(self.sample_covariances.values()), axis=0))

    @cached_property
    def data_pulls(self) -> Floats:
        """cov(estimates, d_i) / expected_i, of shape (estimates, rows).

        V may hold constraints too, whose shifts follow the templates as the data's variance does. As L V = cov A^T,
        their covariance with the estimates is what the data and the samples leave of that. A shift is a factor on a
        selection, and none on a small difference of two. So a row takes that part from its own selection, undivided.
        """
        counts, jacobian = self.expected
        noise_variances = np.diagonal(self.noise_covariance)
        with_data = self.response @ self.data_covariance
        with_constraints = self.covariance @ jacobian.T - with_data - self.response @ self.noise_covariance

        to_selections = np.linalg.solve(self.basis @ self.basis.T, self.basis).T  # (the model's rows, rows)
        inverse_selected = inverse_beyond_noise(to_selections @ counts, to_selections**2 @ noise_variances)
        is_own_selection = self.basis * to_selections.T  # 1 for the selection that the others were taken out of
        of_constraints = (with_constraints @ to_selections.T * inverse_selected) @ is_own_selection.T
        return np.asarray(with_data * inverse_beyond_noise(counts, noise_variances) + of_constraints)


@dataclass(frozen=True)
class WeightNoise:
    """How the weights follow the templates of one sample in one period. Its rows are those of the templates.

    Attributes:
        templates: The templates.
        sizes: s, of shape (templates,).
        size_jacobian: Its derivatives, of shape (templates, parameters).
        misfit_shares: As at the top of this module, of shape (rows, templates).
        gradients: G, of shape (estimates, rows, templates).
        leverages: The share of a row's V_ii that comes from one event of each template, of shape (rows, templates). It
            is 0 for numbers with Gaussian errors.
        inverse_templates: 1 / T_ic, of the same shape, and 0 for such numbers.
        sample_pulls: cov(L @ expected, T_ic) / T_ic, of the shape of G. It is 0 for such numbers too.
    """

    templates: NoisyTemplates
    sizes: Floats
    size_jacobian: Floats
    misfit_shares: Floats
    gradients: Floats
    leverages: Floats
    inverse_templates: Floats
    sample_pulls: Floats


class WeightNoises(NamedTuple):
    """A fit, and how its weights follow each of its samples."""

    fit: LinearFit
    by_sample: Sequence[WeightNoise]


def weight_noise(fit: LinearFit, samples: Sequence[NoisyTemplates]) -> list[WeightNoise]:
    """Return how the fit's weights follow each of these samples, whose templates are in the fit's rows."""
    counts, _ = fit.expected
    noise_variances = np.diagonal(fit.noise_covariance)
    data_variances = np.diagonal(fit.data_covariance)
    row_variances = data_variances + noise_variances

    noises = []
    for templates in samples:
        rows = templates.rows
        sizes, size_jacobian = templates.sizes(fit.values)
        inverse_templates = inverse_beyond_noise(templates.values, templates.variances) * templates.is_counted
        sample_pulls = _covariance_with_estimates(fit, templates, samples) * inverse_templates
        gradients = (fit.covariance @ size_jacobian.T)[:, None, :] - sizes * sample_pulls
        template_variances = sizes**2 * templates.variances  # what each template adds to V_ii

        if templates.period.predicted_covariance is not None:
            gradients -= sizes * fit.data_pulls[:, rows, None]
            data_per_count = data_variances * inverse_beyond_noise(np.abs(counts), noise_variances)
            template_variances += np.abs(sizes * templates.values) * data_per_count[rows, None]

        inverse_events = templates.variances * inverse_templates**2
        noises.append(
            WeightNoise(
                templates=templates,
                sizes=sizes,
                size_jacobian=size_jacobian,
                misfit_shares=templates.variances * _misfit_per_variance(fit, templates.source)[rows, None],
                gradients=gradients,
                leverages=_divide(template_variances * inverse_events, row_variances[rows, None]),
                inverse_templates=inverse_templates,
                sample_pulls=sample_pulls,
            )
        )
    return noises


def _misfit_per_variance(fit: LinearFit, source: str) -> Floats:
    """Return (Pi V_s)_ii / (V_s)_ii, of shape (rows,), or Pi_ii in a row to which the source adds no variance."""
    covariance = fit.sample_covariances[source]
    variances = np.diagonal(covariance)
    weights = np.diagonal(fit.misfit_weights).copy()
    has_variance = variances > _ROUNDING * np.median(variances)
    np.divide((fit.misfit_weights * covariance).sum(axis=1), variances, out=weights, where=has_variance)
    return weights


def _covariance_with_estimates(fit: LinearFit, templates: NoisyTemplates, samples: Sequence[NoisyTemplates]) -> Floats:
    """Return cov(L @ expected, T_ic), of shape (estimates, the templates' rows, templates).

    It is exact within a period, and between periods that have the very same sample. What else the source's covariance
    holds, as between samples that have only some events in common, is shared out by the templates' variances.
    """
    by_model_row = fit.response @ fit.basis
    weights = np.zeros((len(fit.response), templates.period.rows, len(templates.components)))
    for other in samples:
        is_same_sample = (other.source, other.sample) == (templates.source, templates.sample)
        if is_same_sample and (other.period.rows, len(other.components)) == weights.shape[1:]:
            other_sizes, _ = other.sizes(fit.values)
            weights += (by_model_row[:, other.period_rows] * other.row_factors)[..., None] * other_sizes
    combinations = fit.basis[templates.rows, templates.period_rows]
    covariance = combinations @ templates.covariance.covariance_with_sums(weights)

    sizes, _ = templates.sizes(fit.values)
    unexplained = fit.response @ fit.sample_covariances[templates.source][:, templates.rows] - covariance @ sizes
    shares = _divide(sizes * templates.variances, (templates.variances @ sizes**2)[:, None])
    return np.asarray(covariance + unexplained[..., None] * shares)


def second_order_strength(noise_share: float, bias_sigmas: float = 0.0) -> float:
    """Return the factor on a fit's second-order terms. It rises from 0 where they are negligible to 1 at twice that.

    >>> second_order_strength(0.001, 0.01), second_order_strength(0.001, 0.1), second_order_strength(0.3)
    (0.0, 1.0, 1.0)
    """
    size = max(noise_share / _NEGLIGIBLE_NOISE_SHARE, bias_sigmas / _NEGLIGIBLE_BIAS)
    return min(max(size - 1, 0.0), 1.0)


def sum_of_squares(row_biases: Floats, noise_covariance: Floats) -> Floats:
    """Return sum_ik b_i b_k^T corr_ik^2, which for independent rows is the sum of the outer products of the b_i.

    Args:
        row_biases: b, what each row adds to the estimates' bias, of shape (estimates, rows).
        noise_covariance: The samples' covariance of the rows, of shape (rows, rows).
    """
    return np.asarray(row_biases @ correlation(noise_covariance) ** 2 @ row_biases.T)


def inverse_beyond_noise(means: Floats, variances: Floats) -> Floats:
    """Return mean / max(mean^2, variance): 1 / mean, but going to 0 where signed weights leave under one event.

    >>> inverse_beyond_noise(np.array([4.0, 1.0, 0.0]), np.array([4.0, 4.0, 0.0])).tolist()
    [0.25, 0.25, 0.0]
    """
    return _divide(means, np.maximum(means**2, variances))


def _divide(numerators: Floats, denominators: Floats) -> Floats:
    """Return the quotients, with 0 where the denominator is not positive."""
    return np.asarray(numerators / np.where(denominators > 0, denominators, np.inf))
