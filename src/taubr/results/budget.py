"""The error budget: by source, and as tables show it."""

from collections.abc import Mapping

import numpy as np

from taubr.results.measurement import PERCENT, rounded_budget
from taubr.results.table import Table
from taubr.results.values import Values
from taubr.stats.covariance import Floats, standard_deviations

_MOST_LINES = 20


def error_budget(result: Values) -> dict[str, Floats]:
    return {name: standard_deviations(source) for name, source in result.covariance_sources.items()}


def statistical_and_other(result: Values) -> tuple[Floats, Floats]:
    """The data's statistical error, and all the others together, the MC's size included."""
    others = [source for name, source in result.covariance_sources.items() if name != "data_stat"]
    return standard_deviations(result.covariance_sources["data_stat"]), standard_deviations(np.sum(others, axis=0))


def _condensed(errors: Mapping[str, Floats], groups: Mapping[str, str]) -> dict[str, Floats]:
    """With each group as one line, and then the smallest lines as one, so that it fits a screen."""
    variances: dict[str, Floats] = {}
    for source, error in errors.items():
        line = f"group:{groups[source]}" if source in groups else source
        variances[line] = variances.get(line, 0) + error**2
    if len(variances) > _MOST_LINES:
        total = np.maximum(np.sum(list(variances.values()), axis=0), 1e-300)
        lines = [line for line in variances if line not in ("data_stat", "mc_stat")]
        lines.sort(key=lambda line: (line.startswith("group:"), np.nan_to_num(variances[line] / total).max()))
        small = lines[: len(variances) - _MOST_LINES + 1]
        variances[f"{len(small)} smaller ones"] = np.sum([variances.pop(line) for line in small], axis=0)
    return {line: np.sqrt(variance) for line, variance in variances.items()}


def shown_budget(result: Values) -> dict[str, Floats]:
    return _condensed(error_budget(result), result.groups)


def budget_in_percent(result: Values) -> list[list[str]]:
    """[mode][source, then total]."""
    errors = 100 * np.transpose([*shown_budget(result).values(), result.errors])
    return [
        rounded_budget(100 * ratio, row, PERCENT) for ratio, row in zip(result.branching_ratios, errors, strict=True)
    ]


def budget_table(result: Values) -> Table:
    """The longer of the two lists runs down the page."""
    budget, cells = [*shown_budget(result), "total"], budget_in_percent(result)
    title = "Error budget (absolute, in %)"
    if len(result.modes) > max(len(budget), 10):
        return Table(title, ["mode", *budget], [[mode, *row] for mode, row in zip(result.modes, cells, strict=True)])
    return Table(title, ["source", *result.modes], [[name, *row] for name, *row in zip(budget, *cells, strict=True)])


def derived_table(result: Values) -> Table:
    parts = list(result.derived_errors.values())
    lines = _condensed({source: np.array([part[source] for part in parts]) for source in parts[0]}, result.groups)
    budgets = [
        rounded_budget(quantity.value, [*errors, quantity.error])
        for quantity, errors in zip(result.derived.values(), np.transpose(list(lines.values())), strict=True)
    ]
    rows = zip([*lines, "total"], *budgets, strict=True)
    return Table("Errors of the derived quantities", ["source", *result.derived], list(rows))
