"""Warnings about cross-checks."""

from collections.abc import Iterator

from taubr.diagnostics.solution import LEAST_P_VALUE
from taubr.warnings.warning import CodedWarning


def doubtful_check(key: str, chi2: float, ndf: int, p_value: float | None) -> Iterator[CodedWarning]:
    """`p_value` is the larger of those with the data's own covariance and with the predicted one."""
    if p_value is None:
        yield CodedWarning.from_text(
            "doubtful_check", f"{key} changes no ratio in any way, so it checks nothing. Check its expressions."
        )
    elif p_value < LEAST_P_VALUE:
        yield CodedWarning.from_text(
            "doubtful_check",
            (
                f"{key} fails: it differs from the nominal result with chi2/ndf = {chi2:.1f}/{ndf}. The MC or a background "
                "does not describe what it changes: plot that quantity."
            ),
        )


def unsolved_check(error: Exception) -> Iterator[CodedWarning]:
    yield CodedWarning.from_text("unsolved_check", f"{error} That cross-check has no result.")


def unsolved_scan_value(error: Exception) -> Iterator[CodedWarning]:
    yield CodedWarning.from_text("unsolved_scan_value", str(error))
