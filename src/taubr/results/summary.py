"""The tables and lines in which a result is shown, in a terminal, a notebook or the report."""

from html import escape

import numpy as np

from taubr.errors import listed
from taubr.results.budget import budget_table, derived_table, statistical_and_other
from taubr.results.likelihood import free_nuisances, limits_table, sides
from taubr.results.looks import cross_checks_table, cutflow_table
from taubr.results.measurement import (
    PERCENT,
    never_zero,
    percent_beside,
    power_of_ten,
    rounded,
    significant,
    with_error,
)
from taubr.results.table import Table
from taubr.results.values import Values
from taubr.stats.covariance import Floats, correlation, standard_deviations
from taubr.stats.paper import RELIABLE_SIGNIFICANCE

EXPECTED = "Expected data, not a measurement"
BLIND = "Blind analysis: each ratio is moved by a hidden amount"


def is_expected(result: Values) -> bool:
    """Whether predicted counts stand in for data."""
    return bool(result.metadata["expected"])


def is_blind(result: Values) -> bool:
    return bool(result.metadata.get("blind"))


def notice(result: Values) -> str:
    """What every output must say, as its numbers are no measurement. Mostly nothing."""
    return ". ".join([BLIND] * is_blind(result) + [EXPECTED] * is_expected(result))


def ratios_table(result: Values) -> Table:
    rows = []
    columns = (result.branching_ratios, result.errors, *statistical_and_other(result), result.errors_independent)
    for mode, numbers in zip(result.modes, 100 * np.transpose(columns), strict=True):
        rows.append([mode, with_error(numbers[0], numbers[1], PERCENT), *rounded(*numbers, unit=PERCENT)[2:]])
    rows += [
        [f"{mode} (fixed)", _percent(ratio.value, ratio.error), "", "", ""] for mode, ratio in result.fixed.items()
    ]
    header = ["mode", "B +- total", "stat", "syst", "total if independent"]
    for row in rows:
        row[1] = "hidden" if is_blind(result) and row[0] in result.limits else row[1]
    if result.intervals:
        header.insert(2, "68% interval")
        for row, mode in zip(rows, result.modes + result.fixed_modes, strict=True):
            row.insert(2, "+{1} -{2}".format(*sides(result, mode)) if mode in result.intervals else "")
    if result.references:
        header += ["reference", "pull"]
        for row, mode in zip(rows, result.modes + result.fixed_modes, strict=True):
            row += _beside_reference(result, mode)
    kind = "Blinded b" if is_blind(result) else "Expected b" if is_expected(result) else "B"
    return Table(f"{kind}ranching ratios (%)", header, rows)


def _percent(value: float, error: float) -> str:
    return with_error(100 * value, 100 * error, PERCENT) if error else significant(100 * value, 6, PERCENT)


def _count(count: float) -> str:
    return never_zero(count, f"{count:,.0f}")


def _share(share: float) -> str:
    return never_zero(100 * share, f"{100 * share:.1f}", PERCENT)


def _beside_reference(result: Values, mode: str) -> list[str]:
    reference = result.references.get(mode)
    if reference is None:
        return ["", ""]
    spread = np.hypot(result[mode].error, reference.error)
    pull = f"{(result[mode].value - reference.value) / spread:+.1f}" if spread and mode in result.modes else ""
    if reference.error:
        return [_percent(reference.value, reference.error), pull]
    return [percent_beside(reference.value, result[mode].error), pull]


def periods_table(result: Values) -> Table:
    columns = [
        [
            _percent(value, error) if np.isfinite(value) else ""
            for value, error in zip(part["branching_ratios"], part["errors"], strict=True)
        ]
        for part in result.periods.values()
    ]
    if len(result.periods) > len(result.modes):
        return Table(
            "Each period alone (%)",
            ["period", *result.modes],
            [[name, *column] for name, column in zip(result.periods, columns, strict=True)],
        )
    return Table("Each period alone (%)", ["mode", *result.periods], list(zip(result.modes, *columns, strict=True)))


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
    decays = [
        result.periods[name.partition("/")[0]]["decays"] if result.periods else result.decays or 1
        for name in result.selections
    ]
    signal = np.array(decays)[:, None] * result.efficiency * ratios
    background = np.zeros(len(signal)) + sum(result.background_counts.values())
    total = signal.sum(axis=1) + background
    total = np.where(total != 0, total, np.inf)
    main = [(result.modes + result.fixed_modes)[column] for column in signal.argmax(axis=1)]
    return main, signal.max(axis=1) / total, background / total


def selections_table(result: Values) -> Table:
    modes, main, background = purities(result)
    errors = standard_deviations(result.fractions_covariance)
    counts = [] if result.data_counts is None else result.data_counts.tolist()
    columns = {
        "selection": result.selections,
        "expected" if is_expected(result) else "data": list(map(_count, counts)),
        "background (%)": list(map(_share, background)) if result.background_counts else [],
        "fraction f (%)": list(map(_percent, result.fractions, errors)),
        "main mode": modes,
        "purity (%)": list(map(_share, main)),
    }
    filled = {name: cells for name, cells in columns.items() if cells}
    return Table("Counts and purities", list(filled), list(zip(*filled.values(), strict=True)))


def inputs_table(result: Values) -> Table:
    rows = [
        [file["sample"], file["path"], "" if file["entries"] is None else f"{file['entries']:,}", f"{file['size']:,}"]
        for file in result.metadata["inputs"]
    ]
    return Table("Input files", ["sample", "file", "entries", "bytes"], rows)


def toys_table(result: Values) -> Table:
    toys = result.toys
    assert toys is not None
    rows = []
    for index, mode in enumerate(result.modes):
        (low, high), wide, error = toys.interval_68[index], toys.interval_95[index], result.errors[index]
        numbers = 100 * np.array([toys.median[index], (high - low) / 2, low, high, *wide])
        median, _, *edges = rounded(*numbers, unit=PERCENT)
        moments = [f"{toys.bias[index] / error:+.3f}", f"{toys.errors[index] / error:.3f}"] if error else ["", ""]
        rows.append([mode, median, "[{}, {}]".format(*edges[:2]), "[{}, {}]".format(*edges[2:]), *moments])
    header = ["mode", "median", "68% interval", "95% interval", "bias / sigma", "toy sigma / sigma"]
    return Table(f"{toys.count} toys, seed {toys.seed} (%)", header, rows)


def significance(result: Values) -> str:
    value = result.determinant.significance
    if not result.determinant.reliable and round(value, 1) >= RELIABLE_SIGNIFICANCE:
        return f"{np.floor(100 * value) / 100:.2f}"  # rounding up would contradict the verdict
    return significant(value, 3) if power_of_ten(value) else never_zero(value, f"{value:.1f}")


def verdict(result: Values) -> str:
    """The paper's test of the determinant, and whether the linear errors hold. The two can disagree."""
    start, threshold = f"det/sigma = {significance(result)}", f"{RELIABLE_SIGNIFICANCE:g}"
    if result.reliable == result.determinant.reliable:
        return f"{start}: {'reliable' if result.reliable else 'UNRELIABLE'} (the threshold is {threshold})"
    if result.reliable:
        return f"{start}: under the paper's {threshold}, but the linear errors hold"
    return f"{start}: not under the paper's {threshold}, but the linear errors are UNRELIABLE"


def facts(result: Values) -> list[str]:
    lines = [f"{name} = {quantity}" for name, quantity in result.derived.items()]
    total = _percent(result.sum_of_ratios.value, result.sum_of_ratios.error).removesuffix(PERCENT)
    lines.append(
        f"Sum of all {'blinded ' * is_blind(result)}ratios = {total} %"
        + (f", of N = {_count(result.decays)} decays" if result.decays else "")
    )
    lines.append(verdict(result))
    if result.metadata.get("pairs"):
        lines.append("The efficiencies follow the other tau's decay, and are those at the measured ratios")
    if result.intervals:
        lines.append(
            "The ratios are a likelihood fit, and cannot be negative. Quote the intervals where they are uneven"
        )
    if hidden := result.metadata.get("hidden"):
        lines.append(f"The predicted backgrounds stand in for the data in {listed(hidden)}, also in chi2")
    if result.ndf:
        lines.append(f"chi2/ndf = {result.chi2:.1f}/{result.ndf}, p = {result.p_value:.3g}")
    if (test := result.compatibility) and test["ndf"]:
        lines.append(f"Between the periods, chi2/ndf = {test['chi2']:.1f}/{test['ndf']}, p = {test['p_value']:.3g}")
    lines += [f"Fitted {name} = {value}" for name, value in free_nuisances(result).items()]
    if result.metadata.get("relative"):
        lines.append(f"N was fitted, so the ratios are relative to the fixed {', '.join(result.fixed_modes)}")
    if result.redundant_selections:
        lines.append(f"Left out, as they follow from earlier selections: {', '.join(result.redundant_selections)}")
    if result.toys and result.reliable:
        largest = np.abs(correlation(result.toys.covariance) - result.correlation).max()
        lines.append(f"The toys' correlations differ from the analytic ones by at most {largest:.3f}")
    elif result.toys:
        lines.append("The toys' mean and variance are not finite here: use their intervals")
    return lines


def _tables(result: Values) -> list[Table]:
    tables = {
        ratios_table: True,
        limits_table: result.limits,
        budget_table: True,
        periods_table: result.periods,
        derived_table: result.derived,
        toys_table: result.toys,
        cutflow_table: result.cutflow,
        cross_checks_table: result.cross_checks,
    }
    return [table(result) for table, content in tables.items() if content]


def as_text(result: Values) -> str:
    title = "".join(char if char.isprintable() else " " for char in result.title).strip()
    tables = (table.text() for table in _tables(result))
    return "\n\n".join(filter(None, [title, BLIND * is_blind(result), *tables, "\n".join(facts(result))]))


def as_html(result: Values) -> str:
    warnings = [f"<p><strong>Warning:</strong> {escape(warning)}</p>" for warning in result.warnings]
    lines = [f"<p>{escape(line)}</p>" for line in facts(result)]
    return "".join(
        [f"<h4>{escape(result.title)}</h4>", *warnings, *(table.html() for table in _tables(result)), *lines]
    )
