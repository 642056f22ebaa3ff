"""Counts -> a solved analysis, with the warnings about its inputs."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from taubr.counts.counts import Counts
from taubr.counts.samples.samples import Samples
from taubr.counts.totals.matching import matched
from taubr.diagnostics.checks import check_problem
from taubr.errors import FitError
from taubr.inference.analysis import Problem, Solved, analyse
from taubr.warnings.blind_messages import hiding_numbers
from taubr.warnings.warning import CodedWarning


def solve_checked(samples: Samples, counts: Counts) -> tuple[Solved, list[CodedWarning]]:
    periods = matched(samples, counts)
    with hiding_numbers(bool(samples.config.blind)):
        problem = Problem.of(periods)
        doubts = check_problem(problem)
        with explained_by(doubts):
            return analyse(problem), doubts


@contextmanager
def explained_by(doubts: Sequence[CodedWarning]) -> Iterator[None]:
    """A fit that fails leaves no result to carry the warnings, and the first of them is often the cause."""
    try:
        yield
    except FitError as error:
        raise (FitError(f"{error} This may be why: {doubts[0].text}") if doubts else error) from None
