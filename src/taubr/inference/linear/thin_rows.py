"""The variance of a row with few MC events, for the default fit's chi2.

V takes the MC's variance from the MC's own count. A row with 3 events where 9 are expected then looks far more precise
than it is, and like a misfit. So chi2 takes the variance at the templates that the data and the samples give together,
as Barlow and Beeston fit them. Let template c give the row the mean mu_c, in events of the weight w_c. The fitted
residual over its variance, u, then solves

    count = fitted + u * (the data's variance at `fitted`)        fitted = sum_c mu_c / (1 - w_c u) + u * gaussian

`gaussian` is the variance of the templates that are not counts. A template that is empty in the row can take up any
excess, so u is at most 1 / w_c for it too.

A sample that periods share follows all their rows together, and not each by itself. So it makes no row count as thin.
"""

from dataclasses import dataclass

import numpy as np

from taubr.inference.weight_noise import WeightNoises, inverse_beyond_noise
from taubr.model.components import component_sizes, next_event_weights
from taubr.model.noisy_templates import NoisyTemplates
from taubr.stats.covariance import Floats

_NEGLIGIBLE_LEVERAGE = 0.01  # a judgement: a row with over 100 events of each template keeps its variance
_BISECTIONS = 50  # which reach rounding
_ROUNDING = 1e-9  # of the range of u: a row with a smaller u has no residual to speak of


@dataclass(frozen=True)
class _Rows:
    """What makes up each row's variance. Arrays have the shape (rows,), unless they say otherwise.

    Attributes:
        means: mu_c of the templates that are counts, and 0 for the others, of shape (rows, templates).
        event_weights: w_c, of the same shape.
        gaussian_variances: The variance of the other templates.
        heaviest_events: The most that one more event of any sample would add.
        leverages: The largest share of the variance that one event gives, or 0 where the data are not counts.
    """

    means: Floats
    event_weights: Floats
    gaussian_variances: Floats
    heaviest_events: Floats
    leverages: Floats


def variance_factors(noises: WeightNoises, values: Floats, weighted_residuals: Floats) -> Floats:
    """Return each row's variance at the fitted templates over that at the counted ones, of shape (rows,).

    A factor comes in as the row's largest leverage goes from 0.01 to 0.02. A row without any MC has the data's own
    variance, and its factor is what one MC event weighs, if that is over 1.

    Args:
        noises: The fit's samples.
        values: The parameters at the result.
        weighted_residuals: inv(V) r, which is each row's residual over its variance at the counted templates.
    """
    fit = noises.fit
    rows = _rows(noises, values)
    diluted_counts, _ = fit.expected
    noise_variances = np.diagonal(fit.noise_covariance)
    expected = np.abs(fit.basis @ fit.model.expected(values)[0])
    data_variances = np.diagonal(fit.data_covariance)
    per_count = data_variances * inverse_beyond_noise(np.abs(diluted_counts), noise_variances)

    def residuals_at(weighted: Floats) -> Floats:
        """Return the count less the counted templates' mean, for which u would be `weighted`."""
        pulled = rows.event_weights * weighted[:, None]
        change = (rows.means * pulled / (1 - pulled)).sum(axis=1) + rows.gaussian_variances * weighted
        return np.asarray(change + weighted * per_count * np.abs(expected + change))

    of_samples = (rows.means * rows.event_weights).sum(axis=1) + rows.gaussian_variances
    residuals = weighted_residuals * (of_samples + per_count * expected)

    # u lies between 0 and the pole for an excess. For a deficit it ends where the fitted count would be 0.
    heaviest = np.maximum(rows.heaviest_events, rows.event_weights.max(axis=1))
    low = np.where(residuals < 0, -1 / np.where(per_count > 0, per_count, np.inf), 0)
    high = np.where(residuals < 0, 0, 1 / np.where(heaviest > 0, heaviest, np.inf))
    least_resolved = _ROUNDING * (high - low)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_too_high = residuals_at(middle) > residuals
        low = np.where(is_too_high, low, middle)
        high = np.where(is_too_high, middle, high)
    fitted = (low + high) / 2

    is_resolved = (np.abs(fitted) > least_resolved) & (fitted * weighted_residuals > 0)
    factors = np.divide(weighted_residuals, fitted, out=np.ones_like(fitted), where=is_resolved)
    strengths = (rows.leverages / _NEGLIGIBLE_LEVERAGE - 1).clip(0, 1)
    is_empty = (expected == 0) & (noise_variances == 0)
    return np.asarray(np.where(is_empty, np.maximum(heaviest, 1), 1 + strengths * (factors - 1)))


def _rows(noises: WeightNoises, values: Floats) -> _Rows:
    """Return the templates of all samples side by side, at these parameters."""
    fit = noises.fit
    row_count = len(fit.basis)
    means = []
    event_weights = []
    gaussian_variances, heaviest_events, leverages = np.zeros((3, row_count))
    for noise in noises.by_sample:
        templates = noise.templates
        rows = templates.rows
        sizes, _ = templates.sizes(values)
        is_count = (noise.inverse_templates > 0) & (sizes > 0)
        weights = np.zeros((row_count, len(sizes)))
        weights[rows] = is_count * sizes * templates.variances * noise.inverse_templates
        variances = np.zeros_like(weights)
        variances[rows] = sizes**2 * templates.variances
        event_weights.append(weights)
        means.append(variances / np.where(weights > 0, weights, np.inf))
        gaussian_variances += (variances * (weights == 0)).sum(axis=1)

        of_components, _ = component_sizes(fit.model, templates.period, values)
        heaviest_events[rows] = (of_components * next_event_weights(fit.model, templates.period)).max()
        if templates.period.predicted_covariance is not None and not _is_shared(templates, noises):
            leverages[rows] = np.maximum(leverages[rows], noise.leverages.max(axis=1))
    return _Rows(np.hstack(means), np.hstack(event_weights), gaussian_variances, heaviest_events, leverages)


def _is_shared(templates: NoisyTemplates, noises: WeightNoises) -> bool:
    """Return whether another period has the sample of these templates, or some of its events."""
    for other in (noise.templates for noise in noises.by_sample):
        if other is not templates and (other.source, other.sample) == (templates.source, templates.sample):
            return True
    links = noises.fit.model.links
    linked_pairs = links.mc if templates.background is None else links.backgrounds.get(templates.background, {})
    return any(templates.sample in pair for pair in linked_pairs)
