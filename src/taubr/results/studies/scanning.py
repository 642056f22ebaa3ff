"""Computing a scan of one define. Each value was counted as a cross-check of the nominal analysis."""

from collections.abc import Mapping

import numpy as np

from taubr.counts.counts import Counts
from taubr.counts.samples.samples import Samples
from taubr.diagnostics.checks import check_solution
from taubr.diagnostics.solved.cross_checks import unsolved_scan_value
from taubr.errors import TaubrError, prefix_errors
from taubr.inference.analysis import Problem, Solved, analyse
from taubr.inference.differences import difference, problem_under
from taubr.model.building.builder import simulated_ratios
from taubr.model.building.expected import with_simulated_ratios
from taubr.results.solving import solve_checked
from taubr.results.studies.scan import Scan
from taubr.stats.covariance import Floats, standard_deviations
from taubr.warnings.listed import warning_fields


def measure_scan(samples: Samples, counts: Counts, define: str, check_names: Mapping[str, str]) -> Scan:
    """Return each ratio's expected error and its shift, for each value of a define.

    A value at which there is no solution gives a warning, and leaves NaN in what could not be computed.

    Args:
        samples: The analysis, with a cross-check for each value.
        counts: Its counts, with those of the cross-checks.
        define: The name of the define.
        check_names: For each value, the name under which it was counted.
    """
    nominal, nominal_warnings = solve_checked(samples, counts)
    nominal_warnings += check_solution(nominal)
    if samples.config.blind:
        nominal_warnings = [warning.blinded() for warning in nominal_warnings]
    warnings = [*counts.warnings, *nominal_warnings]

    shape = (len(check_names), len(nominal.solution.model.measured))  # (values, modes)
    expected_errors = np.full(shape, np.nan)
    shifts = np.full(shape, np.nan)
    shift_errors = np.full(shape, np.nan)
    for row, check_name in enumerate(check_names.values()):
        try:
            with prefix_errors(check_name):
                problem = problem_under(nominal, check_name)
                expected_errors[row] = _expected_errors(nominal, problem)
                shift = difference(nominal, problem, check_name)
                shifts[row] = shift.values
                shift_errors[row] = standard_deviations(shift.covariance)
        except TaubrError as error:
            unsolved = unsolved_scan_value(error)  # which may quote a count or a ratio
            warnings += [warning.blinded() for warning in unsolved] if samples.config.blind else unsolved

    period_totals = nominal.problem.periods
    config = period_totals[0].config
    return Scan(
        define=define,
        values=tuple(check_names),
        modes=tuple(config.measured_modes),
        expected_errors=expected_errors,
        shifts=shifts,
        shift_errors=shift_errors,
        blind=bool(config.blind),
        expected=all(totals.config.data.expected for totals in period_totals),
        labels={name: mode.label for name, mode in config.modes.items() if mode.label},
        **warning_fields(warnings, samples.config.accept),
    )


def _expected_errors(nominal: Solved, problem: Problem) -> Floats:
    """Return the measured ratios' total errors, shape (modes,), if the data were just as the MC predicts.

    The prediction is at the MC's own ratios. The data give only the size of the experiment: N and any free scales,
    which come from the nominal solution and so are the same for every value of the define.

    Args:
        nominal: The solved analysis at the define's nominal value.
        problem: The analysis at another value.
    """
    model, _ = problem.full
    parameters = model.nominal
    free_scales = [position for position in model.free if position not in model.measured]  # N among them
    parameters[free_scales] = nominal.solution.values[free_scales]
    parameters, _ = with_simulated_ratios(model, parameters, simulated_ratios(problem.periods))

    predicted_counts, _ = model.expected(parameters)
    solved = analyse(problem.with_counts(predicted_counts, parameters))
    return standard_deviations(solved.covariance)[model.measured]
