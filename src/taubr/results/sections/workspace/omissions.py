"""What of an analysis a HistFactory workspace cannot carry. Each text follows "the workspace cannot carry"."""

from contextlib import suppress

import numpy as np

from taubr.errors import FitError, quote_names
from taubr.inference.analysis import Solved
from taubr.model.error_sources import DATA_STAT
from taubr.model.pairs import PairEfficiency
from taubr.model.shared_data import rows_with_shared_data
from taubr.results.sections.workspace.layout import Layout
from taubr.results.sections.workspace.own_fit import OwnFit
from taubr.stats.covariance import correlation, propagate_covariance

# All are judgements of what is worth a word.
_NOTABLE_CORRELATION = 0.03
_NOTABLE_VARIANCE_SHARE = 2 * _NOTABLE_CORRELATION  # by which a count's variance may differ from the count
_VARIANCE_SLACK = 2  # on top of that, for small counts

# Selections with fewer events than this are correlated by chance, but hardly by half.
_LEAST_COUNT = 10
_CORRELATION_BY_CHANCE = 0.5

_NOTABLE_YIELD = 0.1  # of its bin's error: what an empty cell may gain, or a cell may lose beyond 0
_NOTABLE_LIMIT_CHANGE = 0.02
_SIGMAS_REACHED = 2  # of a systematic, by an interval or a limit


def list_omissions(layout: Layout, fit: OwnFit) -> list[str]:
    """Return a text for each part of the analysis that HistFactory has no form for. `fit` is the workspace's own."""
    solved = layout.inputs.solved
    return [
        *_held_at_the_solution(solved),
        *_not_independent_poisson(layout),
        *_not_positive(layout, fit),
        *_shared_or_bounded(solved),
    ]


def list_omissions_of_limits(layout: Layout, fit: OwnFit) -> list[str]:
    """Return a text for what changes no ratio or error, but does change an interval or a limit."""
    return [*_without_floor(layout, fit), *_other_methods(layout)]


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


def _not_independent_poisson(layout: Layout) -> list[str]:
    """Return the omissions of the data's covariance."""
    solved = layout.inputs.solved
    is_fitted = layout.is_fitted
    if solved.fit:  # which predicts the covariance of sparse rows
        counts = solved.fit.likelihood.counts[is_fitted]
        covariance = solved.fit.row_covariances[DATA_STAT][np.ix_(is_fitted, is_fitted)]
        variances = solved.fit.likelihood.data_variances(solved.fit.likelihood.counts)[is_fitted]
    else:
        basis = layout.templates.basis[is_fitted]
        counts = basis @ solved.data.counts
        covariance = propagate_covariance(basis, solved.data.covariance)
        variances = np.diagonal(covariance)
    omissions = []

    correlations = np.abs(correlation(covariance) - np.eye(len(counts)))
    is_well_filled = counts >= _LEAST_COUNT
    largest = correlations[np.ix_(is_well_filled, is_well_filled)].max(initial=0)
    if not solved.fit and correlations.max() > _CORRELATION_BY_CHANCE:
        largest = correlations.max()
    if largest > _NOTABLE_CORRELATION:
        omissions.append(
            f"selections that overlap or share events: their counts are correlated by up to {largest:.0%}, and "
            "HistFactory takes them as independent."
        )

    excess_variances = np.abs(variances - counts)
    if (excess_variances > _NOTABLE_VARIANCE_SHARE * counts + _VARIANCE_SLACK).any():
        omissions.append(
            "weighted data, or two candidates of one event in a selection: HistFactory takes each count as Poisson."
        )
    return omissions


def _not_positive(layout: Layout, fit: OwnFit) -> list[str]:
    """Return the omissions of yields that are empty."""
    solved = layout.inputs.solved
    templates = layout.templates
    omissions = []
    counts = templates.basis @ solved.data.counts
    has_data_without_mean = counts[layout.is_fitted & ~layout.has_mean].any()
    has_raised_yield = False
    if solved.fit:  # which can raise a sample's yield where that sample has no event
        raised = layout.as_yields(solved.fit.best.template_offsets * (layout.nominal == 0))
        raised_means = (fit.workspace.sizes(fit.x) * raised).sum(axis=1)
        has_raised_yield = (raised_means > _NOTABLE_YIELD * np.sqrt(fit.variances)).any()
    if has_raised_yield or has_data_without_mean:
        omissions.append(
            "data where a sample has no event: its mean stays 0 there, and a bin that has no sample is left out."
        )
    return omissions


def _shared_or_bounded(solved: Solved) -> list[str]:
    """Return the omissions of data that periods share, and of parameters that would go below 0."""
    model = solved.solution.model
    omissions = []
    if rows_with_shared_data(model, solved.problem.full.data.covariance).any():
        omissions.append("data events that periods share: each is counted in every period that selects it.")
    has_uncertain_zero = any(parameter.error and not parameter.value for parameter in model.parameters)
    has_negative_value = (solved.solution.values[model.free] < 0).any()
    if has_uncertain_zero or has_negative_value:
        omissions.append("a ratio or scale that is 0 with an error, or negative: it is held at 0 or above.")
    return omissions


def _without_floor(layout: Layout, fit: OwnFit) -> list[str]:
    """Return the omission of the likelihood's floor under each yield, if a systematic comes near enough to need it."""
    if not layout.has_floors:
        return []
    templates = layout.templates
    point = fit.moved_to(layout.sought)
    yields = fit.workspace.yields
    lowest_changes = layout.as_yields(templates.even) - np.abs(layout.as_yields(templates.odd))
    lowest_means = fit.workspace.sizes(point.x) * (yields + _SIGMAS_REACHED * lowest_changes)
    is_below_zero = lowest_means < -_NOTABLE_YIELD * np.sqrt(point.variances)[:, None]
    is_below_zero &= yields >= 0
    is_below_zero[:, :, -1] = False  # a correction to the data is no yield
    sources = dict.fromkeys(np.array(templates.sources)[is_below_zero.any(axis=(1, 2))].tolist())
    if not sources:
        return []
    omission = (
        f"the floor under a yield: {quote_names(sources)} takes one below 0 within {_SIGMAS_REACHED} sigma, where "
        "taubr keeps it positive. Intervals and limits may differ."
    )
    return [omission]


def _other_methods(layout: Layout) -> list[str]:
    """Return the omissions of the ways in which taubr sets limits, where pyhf's asymptotic test would differ."""
    fit = layout.inputs.solved.fit
    if fit is None or not layout.sought:
        return []
    from taubr.inference.limits.asymptotic import Profile  # and with it scipy.optimize
    from taubr.inference.limits.expected import profile_without_signal
    from taubr.inference.limits.regime import asymptotic_weight

    omissions = []
    for position, near_limit in layout.sought.items():
        mode = layout.inputs.model.modes[position]
        profile = Profile(fit, position)
        if asymptotic_weight(profile, 0.0) < 1:
            omissions.append(f"the construction of the limits on {mode!r}: with so few events, use pyhf's toys.")
            continue
        # An expected limit goes as 1 / sqrt(q_A), which is compared at about that limit for the two Asimov data sets.
        value = min(near_limit - profile.value, profile.upper_bound)
        with suppress(FitError):  # the limits' own section reports that
            change = profile_without_signal(profile).sqrt_q_asimov(value) / profile.sqrt_q_asimov(value) - 1
            if abs(change) > _NOTABLE_LIMIT_CHANGE:
                direction = "higher" if change > 0 else "lower"
                omissions.append(
                    f"the expected limits on {mode!r}: pyhf expects what a fit to all the data gives, and taubr what "
                    f"the constraints and control regions give. That makes pyhf's about {abs(change):.0%} {direction}."
                )
    return omissions
