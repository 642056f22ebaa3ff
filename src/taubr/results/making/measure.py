"""Counts -> a Result or a scan: checked, solved, cross-checked, and blinded if so asked."""

from collections.abc import Iterable
from dataclasses import replace

from taubr.counts.counts import Counts
from taubr.counts.samples.samples import Samples
from taubr.results.making.blinding import blinded
from taubr.results.making.cross_checks import cross_checks
from taubr.results.making.gathering import result_of
from taubr.results.result import Result
from taubr.results.solving import explained_by, solve_checked
from taubr.warnings.blind_messages import hiding_numbers
from taubr.warnings.listed import warning_fields
from taubr.warnings.warning import CodedWarning


def measure(
    samples: Samples, counts: Counts, toys: int | None, seed: int, earlier: Iterable[CodedWarning] = ()
) -> Result:
    """`earlier` are warnings that the caller has found."""
    solved, doubts = solve_checked(samples, counts)
    with hiding_numbers(bool(samples.config.blind)), explained_by(doubts):
        result, of_result = result_of(samples, counts, solved, toys, seed)
    checks, of_checks = cross_checks(solved)
    doubts += of_result
    if samples.config.blind:
        result, doubts = blinded(result, solved), [warning.blinded() for warning in doubts]
    warnings = warning_fields([*counts.warnings, *earlier, *doubts, *of_checks], samples.config.accept)
    return replace(result, cross_checks=checks, **warnings)
