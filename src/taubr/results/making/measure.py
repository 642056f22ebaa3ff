"""Counts -> a Result or a scan: checked, solved, cross-checked, and blinded if so asked."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

from taubr.counts.counts import Counts
from taubr.counts.samples.samples import Samples
from taubr.counts.totals.matching import matched
from taubr.diagnostics.checks import check_problem, check_solution
from taubr.errors import FitError
from taubr.inference.analysis import Problem, Solved, analyse
from taubr.results.making.blinding import blinded, hiding_numbers, without_numbers
from taubr.results.making.cross_checks import cross_checks, scanned
from taubr.results.making.gathering import result_of
from taubr.results.result import Result
from taubr.results.scan import Scan


def measure(samples: Samples, counts: Counts, toys: int | None, seed: int, earlier: Iterable[str] = ()) -> Result:
    """`earlier` are warnings that the caller has found."""
    solved, doubts = _solved(samples, counts)
    with hiding_numbers(samples.config), _explained_by(doubts):
        result = result_of(samples, counts, solved, toys, seed)
    checks, of_checks = cross_checks(solved)
    doubts += result.warnings
    if samples.config.blind:
        result, doubts = blinded(result, solved), list(map(without_numbers, doubts))
    warnings = tuple(dict.fromkeys([*counts.warnings, *earlier, *doubts, *of_checks]))
    return replace(result, cross_checks=checks, warnings=warnings)


def measure_scan(samples: Samples, counts: Counts, define: str, keys: Mapping[str, str]) -> Scan:
    solved, doubts = _solved(samples, counts)
    doubts += check_solution(solved)
    doubts = list(map(without_numbers, doubts)) if samples.config.blind else doubts
    return scanned(solved, define, keys, list(dict.fromkeys([*counts.warnings, *doubts])))


def _solved(samples: Samples, counts: Counts) -> tuple[Solved, list[str]]:
    periods = matched(samples, counts)
    with hiding_numbers(samples.config):
        problem = Problem.of(periods)
        doubts = check_problem(problem)
        with _explained_by(doubts):
            return analyse(problem), doubts


@contextmanager
def _explained_by(doubts: Sequence[str]) -> Iterator[None]:
    """A fit that fails leaves no result to carry the warnings, and the first of them is often the cause."""
    try:
        yield
    except FitError as error:
        raise (FitError(f"{error} This may be why: {doubts[0]}") if doubts else error) from None
