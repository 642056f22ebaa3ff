"""The result's tables of plain numbers, as the exports share them."""

from dataclasses import dataclass

import numpy as np

from taubr.result.result import Result
from taubr.result.summary import error_budget
from taubr.stats.covariance import Floats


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
    return {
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
