"""Running the diagnostics on each period, before the solution and after it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from taubr.counts.totals.pair_totals import pair_sums
from taubr.counts.totals.totals import Totals
from taubr.diagnostics import backgrounds
from taubr.diagnostics.few_events import check_events
from taubr.diagnostics.files import old_weights
from taubr.diagnostics.generated import check_generated
from taubr.diagnostics.inputs import check_inputs, correlated_counts
from taubr.diagnostics.normalisation import check_normalisation
from taubr.diagnostics.other_tau import check_pairs
from taubr.diagnostics.pairs import second_solutions
from taubr.diagnostics.productions import check_productions
from taubr.diagnostics.solution import gain_from_likelihood
from taubr.diagnostics.solved_period import SolvedPeriod
from taubr.diagnostics.systematics import check_systematics
from taubr.diagnostics.variations import check_variations
from taubr.inference.analysis import Problem, Solved, analyse
from taubr.inference.linear.estimation import best_equations
from taubr.inference.linear.propagation import propagate
from taubr.model.building.data_covariance import pattern_of
from taubr.model.data_covariance import PredictedCovariance
from taubr.model.error_sources import error_sources
from taubr.stats.covariance import Floats, standard_deviations
from taubr.warnings.warning import CodedWarning


def check_problem(problem: Problem) -> list[CodedWarning]:
    """Raises for inputs that cannot be right, and warns of those that may not be."""
    model, data = problem.full
    found = []
    for totals, period in zip(problem.periods, model.periods, strict=True):
        with totals.samples.within():
            checks = (check_productions(totals), check_generated(totals), check_inputs(totals, period.efficiency.mean))
            found.append([*(warning for check in checks for warning in check), *backgrounds.empty_backgrounds(totals)])
    return [*_by_period(problem.periods, found), *backgrounds.inconsistent_backgrounds(model, data, problem.rows)]


def check_solution(solved: Solved) -> Iterator[CodedWarning]:
    periods, solution = solved.problem.periods, solved.solution
    evidence = [
        SolvedPeriod(totals, solution, period, solved.errors.response[:, span], solved.covariance)
        for totals, (period, span) in zip(periods, solution.model.spans(), strict=True)
    ]
    yield from _by_period(periods, [list(_check_period(part, solved)) for part in evidence])
    yield from second_solutions(solution, solved.other_solutions)
    yield from check_systematics(solved)
    if solution.ndf and not solved.fit and len(periods) == 1 and not solution.model.diagonal_fractions:
        yield from gain_from_likelihood(solution, standard_deviations(solved.covariance), _best_errors(solved))
    if periods[0].counts.has_format_1 and solution.ndf and not solved.fit:
        current = analyse(Problem.of([Totals(periods[0].samples, replace(periods[0].counts, has_format_1=False))]))
        yield from old_weights(current.solution.ratios - solution.ratios, standard_deviations(solved.covariance))


def _best_errors(solved: Solved) -> Floats:
    """Those of a fit that has every error in its weights."""
    solution, data, model = solved.solution, solved.data, solved.solution.model
    best = replace(solution, equations=best_equations(model, data, solution.values, solved.problem.rows))
    errors = propagate(best, data)
    shifts = [source.count_shifts(solution.values) for source in error_sources(model) if source.is_solved_again]
    moves = errors.response @ np.hstack([np.zeros((model.rows, 0)), *shifts])
    return standard_deviations(np.sum(list(errors.sources.values()), axis=0) + moves @ moves.T)


def _check_period(evidence: SolvedPeriod, solved: Solved) -> Iterator[CodedWarning]:
    totals, period, values = evidence.totals, evidence.period, evidence.solution.values
    yield from check_events(evidence, has_likelihood=solved.fit is not None)
    yield from backgrounds.unaccounted_unmatched(evidence)
    yield from check_variations(evidence)
    yield from check_pairs(evidence, solved.problem.periods, solved.data_as_solved)
    yield from check_normalisation(evidence, solved.error_of(period.decays.gradient(values)))
    if totals.has_binned_data and totals.config.counts_events and totals.config.correlations == "full":
        mc = pair_sums(totals).tally if totals.config.pairs else totals.mc_under("")
        exclusive, as_in_mc = (
            replace(period, predicted_covariance=scatter).data_covariance(values, len(totals.config.modes))
            for scatter in (PredictedCovariance(), PredictedCovariance(pattern_of(mc)))
        )
        yield from correlated_counts(evidence, as_in_mc - exclusive)


def _by_period(periods: Sequence[Totals], warnings: Sequence[Sequence[CodedWarning]]) -> Iterable[CodedWarning]:
    """Each names its period, unless all periods have it."""
    for totals, own in zip(periods, warnings, strict=True):
        for warning in own:
            is_common = all(warning in others for others in warnings)
            yield warning if is_common else warning.located(f"periods.{totals.samples.period}")
