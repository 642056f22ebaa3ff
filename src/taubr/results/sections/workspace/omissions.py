"""What of an analysis a HistFactory workspace cannot carry. Each text follows "the workspace cannot carry"."""

from typing import Any

import numpy as np

from taubr.inference.analysis import Solved
from taubr.model.model import Model
from taubr.model.pairs import PairEfficiency
from taubr.model.shared_data import rows_with_shared_data
from taubr.model.templates import Templates
from taubr.stats.covariance import Floats, correlation, propagate_covariance, standard_deviations

# All are judgements of what is worth a word.
_NOTABLE_CORRELATION = 0.03
_NOTABLE_VARIANCE_SHARE = 2 * _NOTABLE_CORRELATION  # by which a count's variance may differ from the count
_VARIANCE_SLACK = 2  # on top of that, for small counts

# Selections with fewer events than this are correlated by chance, but hardly by half.
_LEAST_COUNT = 10
_CORRELATION_BY_CHANCE = 0.5


def list_omissions(solved: Solved, templates: Templates, *, is_fitted: Any, has_mean: Any) -> list[str]:
    """Return a text for each way in which the workspace differs from the analysis.

    Args:
        solved: The analysis.
        templates: Its templates, with any negative yields still in them.
        is_fitted: For each of the templates' rows, whether the fit uses it.
        has_mean: For each of those rows, whether any sample has a positive yield in it.
    """
    return [
        *_held_at_the_solution(solved),
        *_not_independent_poisson(solved, templates.basis[is_fitted]),
        *_not_positive(solved, templates, is_fitted, has_mean),
        *_shared_or_bounded(solved),
    ]


def _held_at_the_solution(solved: Solved) -> list[str]:
    """Return the omissions of what depends on the ratios in taubr, and is constant in the workspace."""
    periods = solved.solution.model.periods
    omissions = []
    if any(isinstance(period.efficiency, PairEfficiency) for period in periods):
        omissions.append(
            "`pairs`: the efficiencies are held at the measured ratios, so the errors lack the other tau's part."
        )
    kinds = {period.normalisation.name for period in periods if period.normalisation.has_own_equation}
    omissions += [
        f"`normalisation: {kind}`: N is held at its fitted value, so the errors of common modes differ."
        for kind in sorted(kinds)
    ]
    return omissions


def _not_independent_poisson(solved: Solved, basis: Floats) -> list[str]:
    """Return the omissions of the data's covariance. `basis` takes the model's rows to those that are fitted."""
    data = solved.data_as_solved
    covariance = propagate_covariance(basis, data.covariance)
    counts = basis @ data.counts
    omissions = []

    correlations = np.abs(correlation(covariance) - np.eye(len(basis)))
    is_well_filled = counts >= _LEAST_COUNT
    largest = correlations[np.ix_(is_well_filled, is_well_filled)].max(initial=0)
    if not solved.fit and correlations.max() > _CORRELATION_BY_CHANCE:
        largest = correlations.max()
    if largest > _NOTABLE_CORRELATION:
        omissions.append(
            f"selections that overlap or share events: their counts are correlated by up to {largest:.0%}, and "
            "HistFactory takes them as independent."
        )

    excess_variances = np.abs(standard_deviations(covariance) ** 2 - counts)
    if (excess_variances > _NOTABLE_VARIANCE_SHARE * counts + _VARIANCE_SLACK).any():
        omissions.append(
            "weighted data, or two candidates of one event in a selection: HistFactory takes each count as Poisson."
        )
    return omissions


def _not_positive(solved: Solved, templates: Templates, is_fitted: Any, has_mean: Any) -> list[str]:
    """Return the omissions of yields that are negative or empty, and of changes to the data."""
    omissions = []
    has_negative_yields = (templates.nominal[is_fitted] < 0).any()
    has_corrected_data = (templates.odd[:, is_fitted, -1] != 0).any()  # the last component is the data
    if has_negative_yields or has_corrected_data:
        omissions.append("negative yields, which are set to 0, or the errors of corrections to the data.")

    counts = templates.basis @ solved.data.counts
    has_data_without_mean = counts[is_fitted & ~has_mean].any()
    # The likelihood can raise a sample's yield where that sample has no event.
    has_raised_yield = solved.fit is not None and (solved.fit.best.template_offsets[templates.nominal == 0] > 0).any()
    if has_raised_yield or has_data_without_mean:
        omissions.append(
            "data where a sample has no event: its mean stays 0 there, and a bin that has no sample is left out."
        )
    return omissions


def _shared_or_bounded(solved: Solved) -> list[str]:
    """Return the omissions of events that periods share, and of parameters that would go below 0."""
    model = solved.solution.model
    omissions = []
    if len({period.mc for period in model.periods}) < len(model.periods) or model.links.mc:
        omissions.append("MC that periods share: its errors are taken as independent between them.")
    if _has_shared_background(model):
        omissions.append("a background's sample that periods share: its errors are taken as independent between them.")
    if rows_with_shared_data(model, solved.problem.full.data.covariance).any():
        omissions.append("data events that periods share: each is counted in every period that selects it.")
    has_uncertain_zero = any(parameter.error and not parameter.value for parameter in model.parameters)
    has_negative_value = (solved.solution.values[model.free] < 0).any()
    if has_uncertain_zero or has_negative_value:
        omissions.append("a ratio or scale that is 0 with an error, or negative: it is held at 0 or above.")
    return omissions


def _has_shared_background(model: Model) -> bool:
    """Return whether two periods have correlated errors from the size of a background's sample."""
    samples = []
    for period in model.periods:
        for name, background in period.backgrounds.items():
            if background.unscaled.covariance.any():
                samples.append((name, background.sample))
    return len(set(samples)) < len(samples) or bool(model.links.backgrounds)
