"""The config's cross-checks, and scans of one define."""

from typing import Any

from taubr.diagnostics.cross_checks import doubtful_check, unsolved_check
from taubr.errors import TaubrError, located
from taubr.inference.analysis import Solved
from taubr.inference.differences import difference, problem_under
from taubr.inference.linear.least_squares import p_value
from taubr.stats.covariance import standard_deviations
from taubr.warnings.warning import CodedWarning


def cross_checks(solved: Solved) -> tuple[dict[str, dict[str, Any]], list[CodedWarning]]:
    """With their warnings. One that cannot be solved does not cost the result."""
    found, warnings = {}, list[CodedWarning]()
    for name in solved.problem.periods[0].config.cross_checks:
        key = f"cross_checks.{name}"
        try:
            with located(key):
                change = difference(solved, problem_under(solved, key), key)
        except TaubrError as error:
            warnings += unsolved_check(error)
            continue
        (chi2, ndf), errors = change.chi2(change.covariance), standard_deviations(change.covariance)
        chance, if_predicted = p_value(chi2, ndf), p_value(*change.chi2(change.if_predicted))
        found[name] = {"difference": change.values, "errors": errors, "chi2": chi2, "ndf": ndf, "p_value": chance}
        warnings += doubtful_check(key, chi2, ndf, None if chance is None else max(chance, if_predicted or 0))
    return found, warnings
