"""Which selections a fit uses, whether those determine the parameters, and where it starts."""

import numpy as np

from taubr.errors import TaubrError, quote_names
from taubr.inference.linear.weights import linearise, unknown_count
from taubr.model.error_sources import (
    McStatistics,
)
from taubr.model.model import Model, Observed, Period
from taubr.model.shared_data import rows_with_shared_data
from taubr.stats.covariance import Floats
from taubr.stats.rank import independent_rows, require_full_rank

_SINGULAR = 1e-11  # a singular value over the largest, under which it is rounding


def first_guess(model: Model, data: Observed, rows: list[int], ratios: Floats | None = None) -> Floats:
    """Return parameters to start from, in which each free N gives the used selections as many counts as the data have.

    The measured ratios are `ratios`, or by default those of the MC.
    """
    values = model.nominal
    if ratios is not None:
        values[model.measured] = ratios
    for period, period_rows in model.periods_with_rows():
        position = period.decays.parameters[0]
        if model.parameters[position].free:
            used = [row - period_rows.start for row in rows if period_rows.start <= row < period_rows.stop]
            fractions, _ = period.fractions(values[: len(model.modes)])
            selected_fraction = np.abs(fractions[used]).sum()
            selected_data = np.abs(data.counts[period_rows][used]).sum()
            values[position] = selected_data / (selected_fraction or 1) if selected_data else 1
    return values


def require_determined(model: Model, values: Floats, rows: list[int]) -> None:
    """Refuse selections that do not determine every measured mode, and every free scale and N."""
    efficiency = np.vstack([period.efficiency.mean for period in model.periods])
    of_measured = efficiency[np.ix_(list(model.selections), model.measured)]
    measured_modes = [model.modes[position] for position in model.measured]
    require_full_rank(of_measured, list(model.selections.values()), measured_modes)

    unknowns = unknown_count(model)
    if unknowns <= len(model.measured) and unknowns <= len(rows):
        return
    design = linearise(model, values, rows).design
    design = design / np.maximum(np.abs(design).max(axis=1, keepdims=True), 1e-300)
    singular_values = np.linalg.svd(design, compute_uv=False)
    if len(singular_values) < unknowns or singular_values[-1] < _SINGULAR * singular_values[0]:
        others = [model.parameters[position].source for position in model.free if position not in model.measured]
        raise TaubrError(
            f"the selections cannot tell {quote_names(dict.fromkeys(others))} from the ratios. Each "
            "free scale or N needs a selection that shows it, such as a control region, or one of a fixed mode."
        )


def informative_rows(model: Model, data: Observed) -> list[int]:
    """Return the rows of the selections to use: all but those that follow from earlier ones, as their union does.

    A selection is left out only if one relation holds for its efficiencies, its data and both their covariances.
    """
    all_rows = list(model.selections)
    if len(all_rows) == unknown_count(model):
        return all_rows
    modes = len(model.modes)
    used = []
    for period, period_rows in model.periods_with_rows():
        efficiency = period.efficiency.mean
        mc_covariance = period.efficiency.covariance(model.nominal[:modes]).product_covariance(
            np.ones(efficiency.shape[1])
        )
        counts = data.counts[period_rows]
        kept = independent_rows(
            efficiency[:-1], counts[:-1, None], data.covariance[period_rows][:-1], mc_covariance[:-1]
        )
        empty = [row for row in np.flatnonzero(counts[:-1] == 0).tolist() if row not in kept]
        if empty and period.predicted_covariance:
            kept = _with_empty_by_chance(period, first_guess(model, data, all_rows), modes, kept, empty)
        used += [period_rows.start + row for row in kept]
    return _without_rows_of_other_periods(model, data, used)


def _without_rows_of_other_periods(model: Model, data: Observed, rows: list[int]) -> list[int]:
    """Return `rows` without the selections that follow from those of other periods, which have the same data.

    The relation must hold for the expected counts whatever the free and the constrained parameters are. So a
    selection that two periods have is kept in both if each has an N of its own, as it ties those together.
    """
    is_shared = rows_with_shared_data(model, data.covariance)
    candidates = [row for row in rows if is_shared[row] and data.covariance[row, row] > 0]
    if not candidates:
        return rows
    values = first_guess(model, data, rows)
    _, jacobian = model.expected(values)
    design = jacobian[np.ix_(candidates, [*model.free, *model.constrained])]
    design = design / np.maximum(np.abs(design).max(axis=0), 1e-300)
    mc_covariance = McStatistics(model).sample_covariance(values)
    kept = independent_rows(
        design, data.counts[candidates, None], data.covariance[candidates], mc_covariance[candidates]
    )
    redundant = set(candidates).difference(candidates[place] for place in kept)
    return [row for row in rows if row not in redundant]


def _with_empty_by_chance(period: Period, values: Floats, modes: int, kept: list[int], empty: list[int]) -> list[int]:
    """Return `kept` with those of the `empty` rows that could have held events of their own.

    Two selections that are empty by chance look like copies in the data, but their predicted covariance tells them
    apart. The rows are counted within the period.
    """
    predicted, counts_of_given_backgrounds = period.covariance_of_known_overlaps(values, modes)
    has_no_other_events = ~predicted.any(axis=1)
    predicted += np.diag(counts_of_given_backgrounds * has_no_other_events)
    candidates = kept + empty
    independent = [candidates[place] for place in independent_rows(predicted[candidates, :-1])]
    return sorted({*kept, *independent})
