"""The tables and lines in which a result is shown, in a terminal, a notebook or the report."""

from collections.abc import Sequence
from html import escape

import numpy as np

from taubr.result.measurement import Unit, in_units, power_of, rounded
from taubr.result.table import Table
from taubr.result.values import Values
from taubr.stats.covariance import Floats, correlation, standard_deviations
from taubr.stats.paper import RELIABLE_SIGNIFICANCE


def error_budget(result: Values) -> dict[str, Floats]:
    return {name: standard_deviations(source) for name, source in result.covariance_sources.items()}


def statistical_and_other(result: Values) -> tuple[Floats, Floats]:
    """The data's statistical error, and all the others together, the MC's size included."""
    others = [source for name, source in result.covariance_sources.items() if name != "data_stat"]
    return standard_deviations(result.covariance_sources["data_stat"]), standard_deviations(np.sum(others, axis=0))


def units_of(result: Values) -> dict[str, Unit]:
    return {mode: Unit.of(result[mode].value, result[mode].error) for mode in result.modes + result.fixed_modes}


def ratios_table(result: Values) -> Table:
    rows, units = [], units_of(result)
    columns = (result.branching_ratios, result.errors, *statistical_and_other(result), result.errors_independent)
    for mode, numbers in zip(result.modes, np.transpose(columns), strict=True):
        value, error, *parts = rounded(*units[mode].factor * numbers)
        rows.append([units[mode].named(mode), f"{value} +- {error}", *parts])
    rows += [
        [units[mode].named(f"{mode} (fixed)"), _percent(ratio.value, ratio.error, units[mode].factor), "", "", ""]
        for mode, ratio in result.fixed.items()
    ]
    header = ["mode", "B +- total", "stat", "syst", "total if independent"]
    if result.references:
        header += ["reference", "pull"]
        for row, (mode, unit) in zip(rows, units.items(), strict=True):
            row += _beside_reference(result, mode, unit.factor)
    return Table(f"{subject(result)} ({in_units(units.values())})", header, rows)


def subject(result: Values) -> str:
    return "Expected branching ratios" if result.metadata["expected"] else "Branching ratios"


def _percent(value: float, error: float, factor: float = 100) -> str:
    return " +- ".join(rounded(factor * value, factor * error)[: 2 if error else 1])


def _beside_reference(result: Values, mode: str, factor: float) -> list[str]:
    reference = result.references.get(mode)
    if reference is None:
        return ["", ""]
    spread = np.hypot(result[mode].error, reference.error)
    pull = f"{(result[mode].value - reference.value) / spread:+.1f}" if spread and mode in result.modes else ""
    if reference.error:
        return [_percent(reference.value, reference.error, factor), pull]
    return [rounded(factor * reference.value, factor * result[mode].error)[0], pull]


def _with_extra_digit(errors: Sequence[float]) -> list[str]:
    """One digit more than the last, the total, has; so that small sources show."""
    return rounded(0, errors[-1] / 10, *errors)[2:]


def budget_cells(result: Values) -> list[list[str]]:
    """[mode][source, then total], each mode in its unit."""
    errors = np.transpose([*error_budget(result).values(), result.errors])
    return [_with_extra_digit(unit.factor * row) for row, unit in zip(errors, units_of(result).values(), strict=False)]


def budget_table(result: Values) -> Table:
    """The longer of the two lists runs down the page."""
    budget, cells, units = [*error_budget(result), "total"], budget_cells(result), units_of(result)
    modes = [units[mode].named(mode) for mode in result.modes]
    title = f"Error budget (absolute, in {in_units(map(units.__getitem__, result.modes))})"
    if len(modes) > max(len(budget), 10):
        return Table(title, ["mode", *budget], [[mode, *row] for mode, row in zip(modes, cells, strict=True)])
    return Table(title, ["source", *modes], [[name, *row] for name, *row in zip(budget, *cells, strict=True)])


def derived_table(result: Values) -> Table:
    names, budgets = [], []
    for name, quantity in result.derived.items():
        power = power_of(quantity.value, quantity.error)
        names.append(Unit(power).named(name))
        budgets.append([error / 10.0**power for error in (*result.derived_errors[name].values(), quantity.error)])
    rows = zip([*result.covariance_sources, "total"], *map(_with_extra_digit, budgets), strict=True)
    return Table("Errors of the derived quantities", ["source", *names], list(rows))


def modes_table(result: Values) -> Table:
    assert result.generated is not None
    rows = [
        [mode, f"{total:,.0f}" if total >= 1000 else f"{total:.4g}"]
        for mode, total in zip(result.modes + result.fixed_modes, result.generated, strict=True)
    ]
    return Table("Generated decays", ["mode", "N_j"], rows)


def purities(result: Values) -> tuple[list[str], Floats, Floats]:
    """For each selection: its main mode, and the predicted shares of that mode and of the backgrounds."""
    ratios = np.array([result[mode].value for mode in result.modes + result.fixed_modes])
    signal = (result.decays or 1) * result.efficiency * ratios
    background = np.zeros(len(signal)) + sum(result.background_counts.values())
    total = signal.sum(axis=1) + background
    total = np.where(total != 0, total, np.inf)
    main = [(result.modes + result.fixed_modes)[column] for column in signal.argmax(axis=1)]
    return main, signal.max(axis=1) / total, background / total


def selections_table(result: Values) -> Table:
    modes, main, background = purities(result)
    errors = standard_deviations(result.fractions_covariance)
    units = list(map(Unit.of, result.fractions, errors))
    columns = {
        "selection": [unit.named(name) for unit, name in zip(units, result.selections, strict=True)],
        "data": [] if result.data_counts is None else [f"{count:,.0f}" for count in result.data_counts],
        "background (%)": [f"{100 * share:.1f}" for share in background] if result.background_counts else [],
        f"fraction f ({in_units(units)})": list(map(_percent, result.fractions, errors, (u.factor for u in units))),
        "main mode": modes,
        "purity (%)": [f"{100 * share:.1f}" for share in main],
    }
    filled = {name: cells for name, cells in columns.items() if cells}
    return Table("Counts and purities", list(filled), list(zip(*filled.values(), strict=True)))


def inputs_table(result: Values) -> Table:
    rows = [
        [file["sample"], file["path"], f"{file['entries']:,}", f"{file['size']:,}"]
        for file in result.metadata["inputs"]
    ]
    return Table("Input files", ["sample", "file", "entries", "bytes"], rows)


def toys_table(result: Values) -> Table:
    toys = result.toys
    assert toys is not None
    rows, units = [], units_of(result)
    for index, mode in enumerate(result.modes):
        (low, high), wide, error = toys.interval_68[index], toys.interval_95[index], result.errors[index]
        numbers = units[mode].factor * np.array([toys.median[index], (high - low) / 2, low, high, *wide])
        median, _, *edges = rounded(*numbers)
        moments = [f"{toys.bias[index] / error:+.3f}", f"{toys.errors[index] / error:.3f}"] if error else ["", ""]
        rows.append(
            [units[mode].named(mode), median, "[{}, {}]".format(*edges[:2]), "[{}, {}]".format(*edges[2:]), *moments]
        )
    header = ["mode", "median", "68% interval", "95% interval", "bias / sigma", "toy sigma / sigma"]
    return Table(f"{toys.count} toys, seed {toys.seed} ({in_units(units.values())})", header, rows)


def facts(result: Values) -> list[str]:
    lines = [f"{name} = {quantity}" for name, quantity in result.derived.items()]
    whole = result.sum_of_ratios
    shown = str(whole) if power_of(whole.value, whole.error) else f"{_percent(whole.value, whole.error)} %"
    total = f"Sum of all ratios = {shown}"
    lines.append(total + (f", of N = {result.decays:,.0f} decays" if result.decays else ""))
    verdict = f"{'reliable' if result.reliable else 'UNRELIABLE'} (the threshold is {RELIABLE_SIGNIFICANCE:g})"
    if result.reliable and not result.determinant.reliable:
        verdict = f"under {RELIABLE_SIGNIFICANCE:g} only as there are many modes. The linear errors hold"
    lines.append(f"det/sigma = {result.determinant.significance:.1f}: {verdict}")
    if result.metadata.get("pairs"):
        lines.append("The efficiencies follow the other tau's decay, and are those at the measured ratios")
    if result.ndf:
        lines.append(f"chi2/ndf = {result.chi2:.1f}/{result.ndf}, p = {result.p_value:.3g}")
    if result.redundant_selections:
        lines.append(f"Left out, as they follow from earlier selections: {', '.join(result.redundant_selections)}")
    if result.toys and result.reliable:
        largest = np.abs(correlation(result.toys.covariance) - result.correlation).max()
        lines.append(f"The toys' correlations differ from the analytic ones by at most {largest:.3f}")
    elif result.toys:
        lines.append("The toys' mean and variance are not finite here: use their intervals")
    return lines


def _tables(result: Values) -> list[Table]:
    optional = ((derived_table, result.derived), (toys_table, result.toys))
    return [ratios_table(result), budget_table(result), *(table(result) for table, content in optional if content)]


def as_text(result: Values) -> str:
    title = "".join(char if char.isprintable() else " " for char in result.title).strip()
    return "\n\n".join(filter(None, [title, *(table.text() for table in _tables(result)), "\n".join(facts(result))]))


def as_html(result: Values) -> str:
    warnings = [f"<p><strong>Warning:</strong> {escape(warning)}</p>" for warning in result.warnings]
    lines = [f"<p>{escape(line)}</p>" for line in facts(result)]
    return "".join(
        [f"<h4>{escape(result.title)}</h4>", *warnings, *(table.html() for table in _tables(result)), *lines]
    )
