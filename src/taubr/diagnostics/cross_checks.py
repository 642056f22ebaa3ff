"""Warnings about cross-checks."""

from collections.abc import Iterator

from taubr.diagnostics.solution import LEAST_P_VALUE


def doubtful_check(key: str, chi2: float, ndf: int, p_value: float | None) -> Iterator[str]:
    """`p_value` is the larger of those with the data's own covariance and with the predicted one."""
    if p_value is None:
        yield f"{key} changes no ratio in any way, so it checks nothing. Check its expressions."
    elif p_value < LEAST_P_VALUE:
        yield (
            f"{key} fails: it differs from the nominal result with chi2/ndf = {chi2:.1f}/{ndf}. The MC or a background "
            "does not describe what it changes: plot that quantity."
        )


def unsolved_check(error: Exception) -> Iterator[str]:
    yield f"{error} That cross-check has no result."
