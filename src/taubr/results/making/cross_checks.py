"""The config's cross-checks, and scans of one define."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from taubr.diagnostics.cross_checks import doubtful_check, unsolved_check
from taubr.errors import TaubrError, located
from taubr.inference.analysis import Problem, Solved, analyse
from taubr.inference.differences import difference, problem_under
from taubr.inference.linear.least_squares import p_value
from taubr.model.building.builder import simulated_ratios
from taubr.model.building.expected import with_simulated_ratios
from taubr.results.scan import Scan
from taubr.stats.covariance import Floats, standard_deviations


def cross_checks(solved: Solved) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """With their warnings. One that cannot be solved does not cost the result."""
    found, warnings = {}, list[str]()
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


def scanned(solved: Solved, define: str, keys: Mapping[str, str], warnings: list[str]) -> Scan:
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
            warnings = [*warnings, str(error)]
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
        tuple(warnings),
        bool(config.blind),
        is_expected,
        labels,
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
