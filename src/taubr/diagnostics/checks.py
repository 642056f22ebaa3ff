"""Running the checks on each period, before the solution and after it. This order is the order of the warnings."""

from collections.abc import Iterator, Sequence

from taubr.counts.totals.totals import Totals
from taubr.diagnostics.inputs.backgrounds import empty_backgrounds, inconsistent_backgrounds
from taubr.diagnostics.inputs.counts import check_inputs
from taubr.diagnostics.inputs.generated import check_generated
from taubr.diagnostics.inputs.periods import check_shared_events
from taubr.diagnostics.inputs.productions import check_productions
from taubr.diagnostics.solved.few_events import check_few_events
from taubr.diagnostics.solved.fit import (
    correlated_data_counts,
    format_1_counts,
    likelihood_more_precise,
    unmatched_not_subtracted,
)
from taubr.diagnostics.solved.mc_noise import check_mc_noise
from taubr.diagnostics.solved.normalisation import check_normalisation
from taubr.diagnostics.solved.other_tau import check_pairs, second_solutions
from taubr.diagnostics.solved.period import SolvedPeriod
from taubr.diagnostics.solved.saved_counts import incomplete_counts
from taubr.diagnostics.solved.systematics import check_shifts, check_variations
from taubr.inference.analysis import Problem, Solved
from taubr.warnings.warning import CodedWarning


def check_problem(problem: Problem) -> list[CodedWarning]:
    """Return the warnings about inputs that may not be right, before anything is solved.

    Raises:
        TaubrError: The inputs cannot be right.
    """
    model, data = problem.full
    warnings_by_period = []
    for totals, period in zip(problem.periods, model.periods, strict=True):
        with totals.samples.period_in_errors():  # so that an error names the period
            period_warnings = [
                *check_productions(totals),
                *check_generated(totals),
                *check_inputs(totals, period.efficiency.mean),
                *empty_backgrounds(totals),
            ]
        warnings_by_period.append(period_warnings)
    return [
        *_name_periods(problem.periods, warnings_by_period),
        *inconsistent_backgrounds(model, data, problem.rows),
        *check_shared_events(problem),
    ]


def check_solution(solved: Solved) -> Iterator[CodedWarning]:
    """Yield the warnings about a solved analysis: first those about each period, and then those about the whole."""
    periods = solved.problem.periods
    warnings_by_period = []
    for totals, (period, period_rows) in zip(periods, solved.solution.model.periods_with_rows(), strict=True):
        solved_period = SolvedPeriod(
            totals=totals,
            solution=solved.solution,
            period=period,
            response=solved.errors.response[:, period_rows],
            covariance=solved.covariance,
        )
        warnings_by_period.append(list(_check_period(solved_period, solved)))
    yield from _name_periods(periods, warnings_by_period)
    yield from second_solutions(solved.solution, solved.other_solutions)
    yield from check_mc_noise(solved)
    yield from check_shifts(solved)
    yield from likelihood_more_precise(solved)
    yield from format_1_counts(solved)
    yield from incomplete_counts(solved)


def _check_period(solved_period: SolvedPeriod, solved: Solved) -> Iterator[CodedWarning]:
    """Yield the warnings about one period of the solved analysis."""
    yield from check_few_events(solved_period, has_likelihood=solved.fit is not None)
    yield from unmatched_not_subtracted(solved_period)
    yield from check_variations(solved_period)
    yield from check_pairs(solved_period, solved.problem.periods, solved.data_as_solved)
    gradient_of_decays = solved_period.period.decays.gradient(solved.solution.values)
    yield from check_normalisation(solved_period, error_of_decays=solved.error_of(gradient_of_decays))
    yield from correlated_data_counts(solved_period)


def _name_periods(
    periods: Sequence[Totals], warnings_by_period: Sequence[Sequence[CodedWarning]]
) -> Iterator[CodedWarning]:
    """Yield every period's warnings, each with the name of its period in front unless all periods have it."""
    for totals, period_warnings in zip(periods, warnings_by_period, strict=True):
        for warning in period_warnings:
            if all(warning in others for others in warnings_by_period):
                yield warning
            else:
                yield warning.located(f"periods.{totals.samples.period}")
