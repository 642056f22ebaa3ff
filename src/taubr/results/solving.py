"""Counts -> a solved analysis, with the warnings about its inputs. A result and a scan both start here."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from taubr.counts.counts import Counts
from taubr.counts.samples.samples import Samples
from taubr.counts.totals.matching import match_counts
from taubr.diagnostics.checks import check_problem
from taubr.errors import FitError
from taubr.inference.analysis import Problem, Solved, analyse
from taubr.warnings.blind_messages import hiding_numbers
from taubr.warnings.warning import CodedWarning


def solve_checked(samples: Samples, counts: Counts) -> tuple[Solved, list[CodedWarning]]:
    """Return the solution for some counts, and the warnings that its inputs give before anything is solved.

    Raises:
        TaubrError: If the counts do not belong to the config, or have no solution. In a blind analysis the message
            hides the numbers that the data give.
    """
    period_totals = match_counts(samples, counts)
    with hiding_numbers(bool(samples.config.blind)):
        problem = Problem.of(period_totals)
        warnings = check_problem(problem)
        with explain_fit_errors(warnings):
            solved = analyse(problem)
    return solved, warnings


@contextmanager
def explain_fit_errors(warnings: Sequence[CodedWarning]) -> Iterator[None]:
    """Add the first warning to the message of a fit that fails inside this context.

    Such a fit leaves no result to carry the warnings, and the first of them is often the cause.
    """
    try:
        yield
    except FitError as error:
        if not warnings:
            raise error from None
        raise FitError(f"{error} This may be why: {warnings[0].text}") from None
