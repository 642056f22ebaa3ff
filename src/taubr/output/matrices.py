"""The result's tables of plain numbers, as the exports share them."""

from dataclasses import dataclass

import numpy as np

from taubr.results.budget import error_budget
from taubr.results.looks import cutflow_lines
from taubr.results.result import Result
from taubr.stats.covariance import Floats, correlation


@dataclass(frozen=True)
class Matrix:
    description: str
    row_kind: str
    rows: tuple[str, ...]
    column_kind: str
    columns: tuple[str, ...]
    values: Floats
    errors: Floats | None = None


def matrices(result: Result) -> dict[str, Matrix]:
    modes, budget = result.modes, error_budget(result) | {"total": result.errors}
    statistical = correlation(result.covariance_sources["data_stat"])
    found = {
        "budget": Matrix(
            "Absolute errors by source", "mode", modes, "source", tuple(budget), np.transpose(list(budget.values()))
        ),
        "efficiency": Matrix(
            "Efficiency of each selection for each mode",
            "selection",
            result.selections,
            "mode",
            modes + result.fixed_modes,
            result.efficiency,
            result.efficiency_errors,
        ),
        "correlation": Matrix("Correlations of the branching ratios", "mode", modes, "mode", modes, result.correlation),
        "covariance": Matrix("Covariance of the branching ratios", "mode", modes, "mode", modes, result.covariance),
    }
    found["correlation_stat"] = Matrix(
        "Correlations from the data's statistics alone", "mode", modes, "mode", modes, statistical
    )
    if result.shifts:
        shifts = np.transpose(list(result.shifts.values()))
        found["shifts"] = Matrix("Signed shifts for +1 sigma", "mode", modes, "source", tuple(result.shifts), shifts)
    if result.intervals:
        edges = np.array(list(result.intervals.values()))
        found["intervals"] = Matrix("Intervals at 68.3% CL", "mode", modes, "edge", ("low", "high"), edges)
    if result.limits:
        numbers = [
            [x.level, x.cls, *x.cls_expected, *(x.feldman_cousins or (None, None)), x.significance]
            for x in result.limits.values()
        ]
        bands = (f"cls_expected_{band}" for band in ("-2", "-1", "median", "+1", "+2"))
        columns = ("level", "cls", *bands, "feldman_cousins_low", "feldman_cousins_high", "significance")
        found["limits"] = Matrix("Limits", "mode", tuple(result.limits), "quantity", columns, np.array(numbers, float))
    if result.nuisances:
        fitted = np.array([(nuisance.value, nuisance.error) for nuisance in result.nuisances.values()])
        about = "Nuisances after the fit, in sigmas; a free scale or N in its own units"
        found["nuisances"] = Matrix(about, "source", tuple(result.nuisances), "quantity", ("value", "error"), fitted)
    if result.cutflow:
        lines, steps = cutflow_lines(result), tuple(result.cutflow["steps"])
        found["cutflow"] = Matrix("Sums of weights", "sample", tuple(lines), "step", steps, np.array([*lines.values()]))
    if checks := result.cross_checks:
        values, errors = (np.transpose([check[key] for check in checks.values()]) for key in ("difference", "errors"))
        about = "Differences of the cross-checks from the nominal result"
        found["cross_checks"] = Matrix(about, "mode", modes, "check", tuple(checks), values, errors)
    if result.periods:
        values, errors = (
            np.transpose([part[key] for part in result.periods.values()]) for key in ("branching_ratios", "errors")
        )
        found["periods"] = Matrix("Each period alone", "mode", modes, "period", tuple(result.periods), values, errors)
    return found
