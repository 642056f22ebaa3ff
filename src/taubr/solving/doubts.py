"""Warnings about a solved result: where its linear errors should not be trusted."""

from collections.abc import Iterator

import numpy as np

from taubr.errors import listed
from taubr.result.result import Result
from taubr.stats.covariance import Floats
from taubr.stats.paper import RELIABLE_SIGNIFICANCE

LEAST_P_VALUE = 1e-3


def doubts(result: Result, edge_variances: Floats) -> Iterator[str]:
    """`edge_variances` is what the elements at 0 or 1 would add to each ratio's variance, given their intervals."""
    if not result.reliable:
        advice = "Quote the toys' intervals." if result.toys else "Check them with `taubr toys`."
        yield (
            f"det/sigma is {result.determinant.significance:.3g}, under {RELIABLE_SIGNIFICANCE:g}: the efficiency "
            f"matrix is nearly singular and the linear errors are unreliable. {advice}"
        )
    if result.toys and result.toys.failed:
        yield f"{result.toys.failed} of {result.toys.count} toys have no solution, and are left out of their summary."
    ratios, errors = result.branching_ratios, result.errors
    if outside := _modes(result, np.maximum(-ratios, ratios - 1) > 2 * errors + 1e-12):
        yield (
            f"the ratio of {outside} is more than 2 sigma outside [0, 1]. Check the normalisation and the backgrounds."
        )
    if raised := _modes(result, np.sqrt(errors**2 + edge_variances) > 1.1 * errors + 1e-15):
        yield (
            "efficiencies at exactly 0 or 1 have no binomial error, but their Clopper-Pearson intervals could raise "
            f"the error of {raised} by 10% or more. Use more MC."
        )
    if result.p_value is not None and result.p_value < LEAST_P_VALUE:
        yield (
            f"the selections disagree with one another: chi2/ndf is {result.chi2:.1f}/{result.ndf}, with statistical "
            "errors alone. Check the MC and the backgrounds."
        )


def _modes(result: Result, chosen: Floats | np.typing.NDArray[np.bool_]) -> str:
    return listed(mode for mode, is_chosen in zip(result.modes, chosen, strict=True) if is_chosen)
