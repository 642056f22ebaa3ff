"""Warnings about cross-checks and scans."""

from collections.abc import Iterator

from taubr.diagnostics.solved.result import LEAST_P_VALUE
from taubr.warnings.warning import CodedWarning


def check_cross_check(key: str, chi2: float, ndf: int, p_value: float | None) -> Iterator[CodedWarning]:
    """Warn if a cross-check changes nothing, or differs from the nominal result with a p-value under 0.001.

    Args:
        key: Its place in the config, such as "cross_checks.tight".
        chi2: That of the differences of the ratios.
        ndf: Its degrees of freedom.
        p_value: The larger of those with the data's own covariance and with the predicted one. None if ndf is 0.
    """
    if p_value is None:
        yield CodedWarning(
            code="cross_check_no_effect",
            template="{key} changes no ratio in any way, so it checks nothing. Check its expressions.",
            shown={"key": key},
        )
    elif p_value < LEAST_P_VALUE:
        yield CodedWarning(
            code="cross_check_failed",
            template=(
                "{key} fails: it differs from the nominal result with chi2/ndf = {chi2:.1f}/{ndf}. The MC or a "
                "background does not describe what it changes: plot that quantity."
            ),
            shown={"key": key},
            measured={"chi2": chi2, "ndf": ndf},
        )


def unsolved_cross_check(error: Exception) -> Iterator[CodedWarning]:
    """Warn that solving a cross-check raised this error, whose message names the cross-check."""
    yield CodedWarning(
        code="cross_check_unsolved",
        template="{error} That cross-check has no result.",
        quoted={"error": str(error)},
    )


def unsolved_scan_value(error: Exception) -> Iterator[CodedWarning]:
    """Warn that solving at one value of a scan raised this error, whose message names the value."""
    yield CodedWarning(code="scan_value_unsolved", template="{error}", quoted={"error": str(error)})
