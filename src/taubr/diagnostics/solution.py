"""Warnings about a solved result: where its values or its linear errors should not be trusted."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import Any, Protocol

import numpy as np

from taubr.errors import listed
from taubr.inference.linear.estimation import Solution
from taubr.stats.covariance import Floats
from taubr.stats.paper import RELIABLE_SIGNIFICANCE, Determinant
from taubr.warnings.warning import CodedWarning

LEAST_P_VALUE = 1e-3
_WORTH_PROFILING = 0.2
_MOST_CURVATURE = 0.25  # how far from linear a quantity may be at one sigma, in sigmas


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


def check_result(result: CheckedResult, edge_variances: Floats) -> Iterator[CodedWarning]:
    """`edge_variances` is what the elements at 0 or 1 would add to each ratio's variance, given their intervals."""
    yield from _nearly_singular(result)
    yield from _failed_toys(result)
    yield from _unphysical(result)
    yield from _efficiencies_at_edges(result, edge_variances)
    yield from list(_unlike_periods(result)) or _poor_fit(result)
    yield from _negative_scales(result)


def _nearly_singular(result: CheckedResult) -> Iterator[CodedWarning]:
    if not result.reliable:
        advice = "Quote the toys' intervals." if result.toys else "Check them with `taubr toys`."
        advice = "Quote the likelihood's intervals." if result.intervals else advice
        yield CodedWarning.from_text(
            "nearly_singular",
            (
                f"det/sigma is {result.determinant.significance:.3g}, under {RELIABLE_SIGNIFICANCE:g}: the efficiency "
                f"matrix is nearly singular and the linear errors are unreliable. {advice}"
            ),
        )


def _failed_toys(result: CheckedResult) -> Iterator[CodedWarning]:
    if result.toys and result.toys.failed:
        yield CodedWarning.from_text(
            "failed_toys",
            f"{result.toys.failed} of {result.toys.count} toys have no solution, and are left out of their summary.",
        )


def _unphysical(result: CheckedResult) -> Iterator[CodedWarning]:
    ratios = result.branching_ratios
    if outside := listed(
        compress(
            result.modes,
            np.maximum(-ratios, ratios - (np.inf if result.metadata["relative"] else 1)) > 2 * result.errors + 1e-12,
        )
    ):
        yield CodedWarning.from_text(
            "unphysical",
            (
                f"the ratio of {outside} is more than 2 sigma outside [0, 1]. Check the normalisation and the backgrounds."
            ),
        )


def _efficiencies_at_edges(result: CheckedResult, edge_variances: Floats) -> Iterator[CodedWarning]:
    # A likelihood's intervals allow for them, so there it takes far more to be worth a word.
    errors, (factor, words) = result.errors, (3, "threefold") if result.intervals else (1.1, "by 10%")
    if raised := listed(compress(result.modes, np.sqrt(errors**2 + edge_variances) > factor * errors + 1e-15)):
        yield CodedWarning.from_text(
            "efficiencies_at_edges",
            (
                "efficiencies at exactly 0 or 1 have no binomial error, but their Clopper-Pearson intervals could raise "
                f"the error of {raised} {words} or more. Use more MC."
            ),
        )


def _unlike_periods(result: CheckedResult) -> Iterator[CodedWarning]:
    test = result.compatibility
    if test and test["ndf"] and test["p_value"] < LEAST_P_VALUE:
        yield CodedWarning.from_text(
            "unlike_periods",
            (
                f"the periods disagree with one another: chi2/ndf is {test['chi2']:.1f}/{test['ndf']}. Compare their own "
                "results, and check each one's MC and normalisation."
            ),
        )


def _negative_scales(result: CheckedResult) -> Iterator[CodedWarning]:
    free_scales = {name: result.nuisances[name] for name in result.metadata.get("free", ())}
    if negative := listed(name for name, scale in free_scales.items() if scale.value < -3 * scale.error):
        yield CodedWarning.from_text(
            "negative_scales",
            f"the fitted scale of {negative} is over 3 sigma below 0. Check its sample and its control region.",
        )


def _poor_fit(result: CheckedResult) -> Iterator[CodedWarning]:
    if result.p_value is not None and result.p_value < LEAST_P_VALUE:
        yield CodedWarning.from_text(
            "poor_fit",
            (
                f"the selections disagree with one another{', or want a ratio below 0' * bool(result.intervals)}: "
                f"chi2/ndf is {result.chi2:.1f}/{result.ndf}, with all errors. Check the MC and the backgrounds."
            ),
        )


def gain_from_likelihood(solution: Solution, errors: Floats, best: Floats) -> Iterator[CodedWarning]:
    """`best` are the errors with scales, fixed ratios and systematics in the fit's weights."""
    model, gains = solution.model, 1 - best / np.where(errors > 0, errors, np.inf)
    if helped := [mode for mode in model.measured if gains[mode] >= _WORTH_PROFILING and errors[mode] > 1e-12]:
        yield CodedWarning.from_text(
            "gain_from_likelihood",
            (
                f"`fit: likelihood` would shrink the error of {listed(model.modes[mode] for mode in helped)} by up to "
                f"{gains[helped].max():.0%}, as the selections can constrain the scales and systematics."
            ),
        )


def doubtful_quantity(name: str, quantity: ValueWithError, curvature: float) -> Iterator[CodedWarning]:
    """`curvature` is how far a derived quantity is from its tangent, one sigma away."""
    if not np.isfinite(quantity.value + quantity.error):
        yield CodedWarning.from_text(
            "doubtful_quantity", f"derived.{name} has no finite value or error at these ratios."
        )
    elif quantity.error > 1e-7 * abs(quantity.value) and not curvature <= _MOST_CURVATURE * quantity.error:
        yield CodedWarning.from_text(
            "doubtful_quantity",
            (
                f"derived.{name} is far from linear within its error, as when a denominator is near zero. "
                "Its error is unreliable."
            ),
        )


def failed_closure(passed: bool) -> Iterator[CodedWarning]:
    if not passed:
        yield CodedWarning.from_text("failed_closure", "the closure test failed.")
