"""The workspace's test of itself: its own fit against the result. Each text follows "the workspace cannot carry"."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from taubr.errors import FitError, quote_names
from taubr.results.sections.workspace.correlated import has_correlated_modes, misstated_samples
from taubr.results.sections.workspace.layout import Layout
from taubr.results.sections.workspace.own_fit import OwnFit

# These are judgements of what is worth a word.
_NOTABLE_ERROR_CHANGE = 0.03  # relative
NOTABLE_VALUE_CHANGE = 0.1  # sigmas
_NOTABLE_VARIANCE_SHARE = 0.02  # from which a part of the variance is named as a cause
_FEW_EVENTS_PER_BIN = 100  # Gaussian errors on counts of m events bias a fit of n bins by up to sqrt(n / m) sigma

_ROUNDING = 1e-12  # of a ratio: unitarity leaves a single mode no error, but for this


class Comparison(NamedTuple):
    """One number of one mode in the workspace's own fit and in the result, with the result's error as its measure."""

    position: int
    in_workspace: float
    in_result: float
    error: float

    @property
    def size(self) -> float:
        """The difference, over the error."""
        return abs(self.in_workspace - self.in_result) / self.error


def list_differences(layout: Layout, fit: OwnFit, has_omissions: bool) -> list[str]:
    """Return a text for the errors, and one for the values, if they differ between the workspace and the result.

    Args:
        layout: The analysis.
        fit: The workspace's own fit.
        has_omissions: Whether HistFactory is already known to lack a part of the analysis.
    """
    values, errors = _compare_at_result(layout, fit)
    values = [value for value in values if value.size > NOTABLE_VALUE_CHANGE]
    errors = [error for error in errors if error.size > _NOTABLE_ERROR_CHANGE]
    errors_at_limits = []
    if not errors:
        errors_at_limits = [error for error in _compare_at_limits(layout, fit) if error.size > _NOTABLE_ERROR_CHANGE]
    if not (values or errors or errors_at_limits):
        return []

    causes = _likely_causes(layout, fit)
    if has_omissions:
        causes.insert(0, "what is listed above")
    reason = f"The likely cause is {'; or '.join(causes)}." if causes else "The cause is not known."

    texts = []
    for quantity, comparisons in (("error", errors), ("error near the limit", errors_at_limits), ("value", values)):
        if comparisons:
            texts.append(f"{_describe(layout, quantity, comparisons)} {reason}")
            reason = "The cause is likely the same." if causes else reason
    return texts


def distance_from_result(layout: Layout, fit: OwnFit) -> float:
    """Return the largest difference of a ratio or of its error between the workspace and the result, in its errors."""
    values, errors = _compare_at_result(layout, fit)
    return max(comparison.size for comparison in values + errors)


def _compare_at_result(layout: Layout, fit: OwnFit) -> tuple[list[Comparison], list[Comparison]]:
    """Return the comparisons of the measured ratios, and those of their errors.

    The likelihood takes its errors with an event or more of each free component, and so the workspace's are too.
    """
    inputs = layout.inputs
    raised = {}
    if inputs.solved.fit:
        error_values = inputs.solved.fit.error_point.x
        for position in layout.free:
            if error_values[position] > inputs.parameter_values[position]:
                raised[position] = float(error_values[position])
    error_point = fit.moved_to(raised) if raised else fit

    values = []
    errors = []
    for position in inputs.model.measured:
        value = float(inputs.parameter_values[position])
        error = inputs.parameter_error(position)
        measure = max(error, _ROUNDING * abs(value), np.finfo(float).tiny)
        values.append(Comparison(position, fit.value(position), value, measure))
        errors.append(Comparison(position, error_point.error(position), error, measure))
    return values, errors


def _compare_at_limits(layout: Layout, fit: OwnFit) -> list[Comparison]:
    """Return the comparison of each sought ratio's error, for the data that it would give near its limit.

    The signal's own errors count there, though they have no part in the error of a ratio of 0.
    """
    likelihood_fit = layout.inputs.solved.fit
    if likelihood_fit is None or not layout.sought:
        return []
    from taubr.inference.limits.asymptotic import Profile  # and with it scipy.optimize

    unpulled = fit.with_samples_as_counted()
    comparisons = []
    for position, near_limit in layout.sought.items():
        profile = Profile(likelihood_fit, position)
        value = min(near_limit, profile.upper_bound)
        with suppress(FitError):  # the data that are expected there may leave another parameter open
            error = float(likelihood_fit.with_errors_at(profile.expectation(value)).total_errors[position])
            if error > 0:
                in_workspace = unpulled.moved_to({position: value}).error(position)
                comparisons.append(Comparison(position, in_workspace, error, error))
    return comparisons


def _describe(layout: Layout, quantity: str, comparisons: list[Comparison]) -> str:
    """Return the sentences that give both numbers of the worst of these comparisons, and name the other modes."""
    modes = layout.inputs.model.modes
    worst, *others = sorted(comparisons, key=lambda comparison: -comparison.size)
    # Two digits of the error, and one more, so that the two numbers always differ.
    largest = max(abs(worst.in_workspace), abs(worst.in_result), worst.error)
    digits = 3 + min(int(np.log10(largest / worst.error) + 0.5), 6)
    text = (
        f"the {quantity} of {modes[worst.position]!r}: it gives {worst.in_workspace:.{digits}g}, and the result has "
        f"{worst.in_result:.{digits}g}"
    )
    if quantity == "value":
        text += f" +- {worst.error:.2g}"
    if others:
        text += f". It differs less for {quote_names(modes[other.position] for other in others)}"
    return f"{text}."


def _likely_causes(layout: Layout, fit: OwnFit) -> list[str]:
    """Return what may make the workspace's fit differ, of all that this analysis has."""
    causes = []
    independent = misstated_samples(layout, fit)
    if independent:
        causes.append(
            f"the errors of {quote_names(independent)}, which are binomial, shared by periods or otherwise correlated, "
            "but are independent here, for having too many bins or too few events"
        )
    if layout.inputs.solved.fit is None:
        causes += _causes_in_default_fit(layout, fit)
    else:
        causes += _causes_in_likelihood(layout)
    if _has_few_events_as_shapes(layout, fit):
        causes.append("a sample whose bins are correlated, and whose errors are therefore Gaussian and not Poisson")
    if has_correlated_modes(layout, fit):
        causes.append("the MC's correlations between modes, as from the two taus of an event")
    return causes


def _causes_in_default_fit(layout: Layout, fit: OwnFit) -> list[str]:
    """Return the ways in which the default fit differs from a likelihood, for this analysis."""
    solution = layout.inputs.solved.solution
    workspace = fit.workspace
    causes = []
    has_spare_bins = len(workspace.counts) > len(workspace.free)
    is_nuisance = [not factor.is_free for factor in workspace.factors]
    is_nuisance += [not shape.is_of_sample for shape in workspace.shapes]
    nuisance_errors = fit.errors[: workspace.alphas.stop][is_nuisance]
    if (nuisance_errors**2 < 1 - _NOTABLE_VARIANCE_SHARE).any():
        causes.append("that pyhf constrains the systematics and scales with the data, as only `fit: likelihood` does")
    if solution.equations.dilution is not None:
        causes.append("the noise of the templates, for which taubr corrects the fit and enlarges its errors")
    if solution.model.systematics and not causes:
        causes.append("that the default fit solves again under each variation, while pyhf's errors are linear")
    if has_spare_bins and not causes:
        causes.append("that the default fit is one of least squares, and pyhf's is that of `fit: likelihood`")
    return causes


def _causes_in_likelihood(layout: Layout) -> list[str]:
    """Return what taubr's likelihood adds to HistFactory's, for this analysis."""
    fit = layout.inputs.solved.fit
    assert fit is not None
    measured = layout.inputs.model.measured
    causes = []
    added_variances = np.diagonal(sum(fit.added_covariances.values(), start=np.zeros_like(fit.covariance)))
    if (np.abs(added_variances) > _NOTABLE_VARIANCE_SHARE * fit.errors**2)[measured].any():
        causes.append("the noise of the templates and of the systematics' shifts, for which taubr enlarges its errors")
    templates = layout.templates
    is_profiled = templates.odd.any(axis=(1, 2))
    if (templates.odd != templates.raw_odd)[is_profiled].any():
        causes.append("a shift that taubr profiles in part, whose other part follows its pull in the workspace")
    return causes


def _has_few_events_as_shapes(layout: Layout, fit: OwnFit) -> bool:
    """Return whether a sample whose errors are shapes has a count of few events."""
    templates = layout.templates
    is_counted = (templates.event_weights > 0) & (templates.nominal > 0)
    few_events = _FEW_EVENTS_PER_BIN * len(layout.rows)
    has_few_events = is_counted & (templates.nominal**2 < few_events * templates.variances)
    return bool(has_few_events[layout.rows][:, list(fit.workspace.correlated)].any())
