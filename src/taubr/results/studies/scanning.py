"""A scan of one define."""

from collections.abc import Mapping

import numpy as np

from taubr.counts.counts import Counts
from taubr.counts.samples.samples import Samples
from taubr.diagnostics.checks import check_solution
from taubr.diagnostics.cross_checks import unsolved_scan_value
from taubr.errors import TaubrError, located
from taubr.inference.analysis import Problem, Solved, analyse
from taubr.inference.differences import difference, problem_under
from taubr.model.building.builder import simulated_ratios
from taubr.model.building.expected import with_simulated_ratios
from taubr.results.solving import solve_checked
from taubr.results.studies.scan import Scan
from taubr.stats.covariance import Floats, standard_deviations
from taubr.warnings.listed import warning_fields
from taubr.warnings.warning import CodedWarning


def measure_scan(samples: Samples, counts: Counts, define: str, keys: Mapping[str, str]) -> Scan:
    solved, doubts = solve_checked(samples, counts)
    doubts += check_solution(solved)
    doubts = [warning.blinded() for warning in doubts] if samples.config.blind else doubts
    return scanned(solved, define, keys, list(dict.fromkeys([*counts.warnings, *doubts])))


def scanned(solved: Solved, define: str, keys: Mapping[str, str], warnings: list[CodedWarning]) -> Scan:
    """`keys` name each value's check. A value at which there is no solution has NaN."""
    config, model = solved.problem.periods[0].config, solved.solution.model
    numbers = np.full((3, len(keys), len(model.measured)), np.nan)
    for row, key in enumerate(keys.values()):
        try:
            with located(key):
                problem = problem_under(solved, key)
                numbers[0, row] = _expected_errors(solved, problem)
                change = difference(solved, problem, key)
                numbers[1:, row] = change.values, standard_deviations(change.covariance)
        except TaubrError as error:
            warnings = [*warnings, *unsolved_scan_value(error)]
    is_expected = all(totals.config.data.expected for totals in solved.problem.periods)
    labels = {name: mode.label for name, mode in config.modes.items() if mode.label}
    modes, (errors, shifts, shift_errors) = tuple(config.measured_modes), numbers
    return Scan(
        define,
        tuple(keys),
        modes,
        errors,
        shifts,
        shift_errors,
        bool(config.blind),
        is_expected,
        labels,
        **warning_fields(warnings, config.accept),
    )


def _expected_errors(nominal: Solved, problem: Problem) -> Floats:
    """At the MC's own ratios. The data give only the size of the experiment: N and any free scales, once for all."""
    model = problem.full[0]
    values = model.nominal
    others = [position for position in model.free if position not in model.measured]
    values[others] = nominal.solution.values[others]
    values, _ = with_simulated_ratios(model, values, simulated_ratios(problem.periods))
    solved = analyse(problem.with_counts(model.expected(values)[0], values))
    return standard_deviations(solved.covariance)[model.measured]
