"""The selections that are empty in the data and in the nominal prediction, but that an error of the model could fill.

If +1 sigma of a scale would move 50 events into a bin, and none is seen there, the bin limits that scale. The default
fit does not constrain its systematics, and leaves such a bin out. The likelihood keeps it.
"""

import numpy as np
from numpy.typing import NDArray

from taubr.model.components import varied_templates
from taubr.model.model import Model, Observed
from taubr.model.shift_noise import ShiftNoise, shift_noise
from taubr.stats.covariance import Floats, correlation

# A judgement: selections that a variation fills with so many of the same events would count one absence twice.
_MAX_CORRELATION = 0.4


def with_fillable_selections(model: Model, data: Observed, rows: list[int]) -> list[int]:
    """Return `rows`, with the empty selections that a variation, a correction or a background's scale could fill.

    Only Poisson counts are added, since an empty Gaussian one has no error. Of those that overlap, only the first is.

    Args:
        model: The model.
        data: The data, over the model's rows.
        rows: The rows of the selections that are informative in the nominal model.
    """
    nominal_counts, _ = model.expected(model.nominal)
    is_candidate = (nominal_counts == 0) & (data.counts == 0)
    is_candidate[rows] = False
    for period, period_rows in model.periods_with_rows():
        is_candidate[period_rows.stop - 1] = False  # the preselection
        if period.predicted_covariance is None:
            is_candidate[period_rows] = False
    if not is_candidate.any():
        return rows

    # Every component must be present, also a mode that is sought and a background whose scale is given as 0.
    values = np.where(model.nominal > 0, model.nominal, 1 / len(model.modes))
    is_filled = _is_moved_by_corrections(model, values)
    for period, period_rows in model.periods_with_rows():
        is_filled[period_rows] |= period.background(values) != 0
    overlaps = np.zeros((model.rows, model.rows), bool)
    for name, systematic in model.systematics.items():
        for side, varied in systematic.models.items():
            is_filled_here = is_candidate[:, None] & (varied_templates(model, varied, values) != 0)
            is_filled |= is_filled_here.any(axis=1)
            if systematic.kind.is_one_parameter:
                overlaps |= _overlaps(shift_noise(model, name, values), side, is_filled_here)

    added: list[int] = []
    for row in np.flatnonzero(is_candidate & is_filled).tolist():
        if not overlaps[row, added].any():
            added.append(row)
    return sorted(rows + added)


def _is_moved_by_corrections(model: Model, values: Floats) -> NDArray[np.bool_]:
    """Return which rows the error of a correction moves, as where a factor is 0 within its error. Shape (rows,)."""
    is_moved = np.zeros(model.rows, bool)
    for period, rows in model.periods_with_rows():
        for name in period.corrections:
            is_moved[rows] |= period.correction_shifts(name, values, len(model.modes)).any(axis=1)
    return is_moved


def _overlaps(noise: ShiftNoise, side: str, is_filled: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return which rows one variation fills with many of the same events, of shape (rows, rows).

    `is_filled` tells which empty cells it fills, and has the shape (rows, components).
    """
    overlaps = np.zeros((len(is_filled), len(is_filled)), bool)
    for period, (_, rows) in enumerate(noise.model.periods_with_rows()):
        for component in np.flatnonzero(is_filled[rows].sum(axis=0) > 1).tolist():
            covariance = noise.of_template(period, component, {side: 1.0}).of_change
            overlaps[rows, rows] |= correlation(covariance) > _MAX_CORRELATION
    return overlaps
