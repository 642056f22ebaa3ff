"""Warnings about a finished result: where its values or its linear errors should not be trusted.

These read only what users can read of a result. Unless a comment says otherwise, the thresholds are judgements.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import compress
from typing import Any, Protocol

import numpy as np

from taubr.errors import quote_names
from taubr.inference.linear.inverse import WeakModes
from taubr.stats.covariance import Floats
from taubr.stats.paper import RELIABLE_SIGNIFICANCE, Determinant
from taubr.warnings.precedence import in_place_of
from taubr.warnings.warning import CodedWarning

LEAST_P_VALUE = 1e-3  # for every test: of a fit, between periods, of a cross-check and of closure

_UNPHYSICAL_SIGMAS = 2  # how far a ratio may lie outside [0, 1]
_NEGATIVE_SCALE_SIGMAS = 3  # how far a free scale may lie below 0
_MOST_CURVATURE = 0.25  # how far from linear a derived quantity may be at one sigma, in units of its error
# The factor by which efficiencies at 0 or 1 may raise an error. A likelihood's intervals allow for them, so there it
# takes far more to be worth a warning.
_MOST_EDGE_FACTOR = 1.1
_MOST_EDGE_FACTOR_OF_LIKELIHOOD = 3.0

# Guards against rounding, where there is no error to compare with:
_NEGLIGIBLE_RATIO = 1e-12
_NEGLIGIBLE_ERROR = 1e-15
_NEGLIGIBLE_RELATIVE_ERROR = 1e-7  # of a derived quantity, whose derivatives are numerical


class ValueWithError(Protocol):
    """Anything that has a value and its error, as a `Measurement` has."""

    @property
    def value(self) -> float: ...
    @property
    def error(self) -> float: ...


class ToyCounts(Protocol):
    """How many toys were drawn, and how many of them have no solution."""

    @property
    def count(self) -> int: ...
    @property
    def failed(self) -> int: ...


class CheckedResult(Protocol):
    """The attributes of a result that the checks read. docs/outputs.md describes each."""

    @property
    def modes(self) -> Sequence[str]: ...
    @property
    def branching_ratios(self) -> Floats: ...
    @property
    def errors(self) -> Floats: ...
    @property
    def determinant(self) -> Determinant: ...
    @property
    def reliable(self) -> bool: ...
    @property
    def chi2(self) -> float: ...
    @property
    def ndf(self) -> int: ...
    @property
    def p_value(self) -> float | None: ...
    @property
    def toys(self) -> ToyCounts | None: ...
    @property
    def intervals(self) -> Mapping[str, tuple[float, float]]: ...
    @property
    def nuisances(self) -> Mapping[str, ValueWithError]: ...
    @property
    def compatibility(self) -> Mapping[str, Any] | None: ...
    @property
    def metadata(self) -> Mapping[str, Any]: ...


def check_result(
    result: CheckedResult, edge_variances: Floats, weak_modes: WeakModes | None, accept: Collection[str]
) -> Iterator[CodedWarning]:
    """Run the checks on a result, before it is blinded.

    Args:
        result: The result.
        edge_variances: What the efficiencies at exactly 0 or 1 would add to each measured ratio's variance, if their
            Clopper-Pearson intervals were their errors, of shape (modes,).
        weak_modes: The modes whose linear errors do not hold, or None if the result is reliable.
        accept: The codes that the config accepts.
    """
    if weak_modes is not None:
        yield from _nearly_singular(result, weak_modes)
    yield from _failed_toys(result)
    yield from _unphysical_ratio(result)
    yield from _efficiency_at_zero_or_one(result, edge_variances)
    # Periods that disagree spoil the whole fit too.
    yield from in_place_of(_periods_disagree(result), _poor_fit(result), accept=accept)
    yield from _negative_scale(result)


def _nearly_singular(result: CheckedResult, weak_modes: WeakModes) -> Iterator[CodedWarning]:
    """Warn of a result that is not `reliable`: det/sigma is under the paper's 10, and so is its weakest direction."""
    if result.intervals:
        advice = "Quote the likelihood's intervals."
    elif result.toys:
        advice = "Quote the toys' intervals."
    else:
        advice = "Check them with `taubr toys`."
    if weak_modes.are_alike:
        cause = "the efficiency matrix is nearly singular"
    else:
        cause = "an efficiency is too uncertain"
        advice = f"Use more MC. {advice}"
    if not weak_modes.is_weak.all():
        advice += " The errors of the other modes hold."
    yield CodedWarning(
        code="nearly_singular",
        template=(
            "det/sigma is {significance:.3g}, under {threshold:g}: {cause}, and the linear error of {modes} is "
            "unreliable. {advice}"
        ),
        shown={
            "threshold": RELIABLE_SIGNIFICANCE,
            "cause": cause,
            "modes": quote_names(compress(result.modes, weak_modes.is_weak)),
            "advice": advice,
        },
        measured={"significance": result.determinant.significance},
    )


def _failed_toys(result: CheckedResult) -> Iterator[CodedWarning]:
    """Warn if any toy has no solution."""
    if result.toys and result.toys.failed:
        yield CodedWarning(
            code="failed_toys",
            template="{failed} of {count} toys have no solution, and are left out of their summary.",
            measured={"failed": result.toys.failed, "count": result.toys.count},
        )


def _unphysical_ratio(result: CheckedResult) -> Iterator[CodedWarning]:
    """Warn if a ratio is over 2 sigma below 0 or above 1. One that is relative to a reference mode may exceed 1."""
    ratios = result.branching_ratios
    upper_bound = np.inf if result.metadata["relative"] else 1
    distances_outside = np.maximum(-ratios, ratios - upper_bound)
    is_unphysical = distances_outside > _UNPHYSICAL_SIGMAS * result.errors + _NEGLIGIBLE_RATIO
    if is_unphysical.any():
        yield CodedWarning(
            code="unphysical_ratio",
            template=(
                "the ratio of {modes} is more than {threshold} sigma outside [0, 1]. Check the normalisation and the "
                "backgrounds."
            ),
            shown={"modes": quote_names(compress(result.modes, is_unphysical)), "threshold": _UNPHYSICAL_SIGMAS},
        )


def _efficiency_at_zero_or_one(result: CheckedResult, edge_variances: Floats) -> Iterator[CodedWarning]:
    """Warn if sqrt(error^2 + edge variance) exceeds a ratio's error by 10%, or threefold in a likelihood."""
    if result.intervals:
        most_factor = _MOST_EDGE_FACTOR_OF_LIKELIHOOD
        in_words = "threefold"
    else:
        most_factor = _MOST_EDGE_FACTOR
        in_words = "by 10%"
    raised_errors = np.sqrt(result.errors**2 + edge_variances)
    is_raised = raised_errors > most_factor * result.errors + _NEGLIGIBLE_ERROR
    if is_raised.any():
        yield CodedWarning(
            code="efficiency_at_zero_or_one",
            template=(
                "efficiencies at exactly 0 or 1 have no binomial error, but their Clopper-Pearson intervals could "
                "raise the error of {modes} {how_much} or more. Use more MC."
            ),
            shown={"modes": quote_names(compress(result.modes, is_raised)), "how_much": in_words},
        )


def _periods_disagree(result: CheckedResult) -> Iterator[CodedWarning]:
    """Warn if the p-value between the periods is under 0.001."""
    compatibility = result.compatibility
    if compatibility and compatibility["ndf"] and compatibility["p_value"] < LEAST_P_VALUE:
        yield CodedWarning(
            code="periods_disagree",
            template=(
                "the periods disagree with one another: chi2/ndf is {chi2:.1f}/{ndf}. Compare their own "
                "results, and check each one's MC and normalisation."
            ),
            measured={"chi2": compatibility["chi2"], "ndf": compatibility["ndf"]},
        )


def _poor_fit(result: CheckedResult) -> Iterator[CodedWarning]:
    """Warn if the fit's p-value is under 0.001."""
    if result.p_value is not None and result.p_value < LEAST_P_VALUE:
        # A likelihood keeps the ratios from going negative, which can cost it chi2.
        other_cause = ", or want a ratio below 0" if result.intervals else ""
        yield CodedWarning(
            code="poor_fit",
            template=(
                "the selections disagree with one another{other_cause}: "
                "chi2/ndf is {chi2:.1f}/{ndf}, with all errors. Check the MC and the backgrounds."
            ),
            shown={"other_cause": other_cause},
            measured={"chi2": result.chi2, "ndf": result.ndf},
        )


def _negative_scale(result: CheckedResult) -> Iterator[CodedWarning]:
    """Warn if a free scale is fitted over 3 sigma below 0."""
    negative_scales = []
    for name in result.metadata.get("free", ()):
        scale = result.nuisances[name]
        if scale.value < -_NEGATIVE_SCALE_SIGMAS * scale.error:
            negative_scales.append(name)
    if negative_scales:
        yield CodedWarning(
            code="negative_scale",
            template=(
                "the fitted scale of {names} is over {threshold} sigma below 0. Check its sample and its control "
                "region."
            ),
            shown={"names": quote_names(negative_scales), "threshold": _NEGATIVE_SCALE_SIGMAS},
        )


def check_derived_quantity(name: str, quantity: ValueWithError, curvature: float) -> Iterator[CodedWarning]:
    """Warn if a derived quantity is not finite, or departs from linear by over a quarter of its error.

    Args:
        name: Its name in `derived`.
        quantity: Its value and its linear error.
        curvature: How far it is from its tangent, one sigma away. NaN, if it has no value there, counts as too far.
    """
    if not np.isfinite(quantity.value + quantity.error):
        yield CodedWarning(
            code="derived_not_finite",
            template="derived.{name} has no finite value or error at these ratios.",
            shown={"name": name},
        )
        return
    has_error = quantity.error > _NEGLIGIBLE_RELATIVE_ERROR * abs(quantity.value)
    is_linear = curvature <= _MOST_CURVATURE * quantity.error
    if has_error and not is_linear:
        yield CodedWarning(
            code="derived_nonlinear",
            template=(
                "derived.{name} is far from linear within its error, as when a denominator is near zero. "
                "Its error is unreliable."
            ),
            shown={"name": name},
        )


def failed_closure(passed: bool) -> Iterator[CodedWarning]:
    """Warn unless the closure test passed."""
    if not passed:
        yield CodedWarning(code="closure_failed", template="the closure test failed.")
