"""Selections that take every preselected candidate, under `normalisation: sample`.

Their remainder, the preselected less the selected count, is 0 in every sample and has no variance. For the model's
remainder to vanish too, the ratios must sum to 1. A variation of the selected counts leaves the preselected count
alone, and so moves that sum.

But the sum may be 1 already: by unitarity, as the decays of no mode make it up, or by the remainder of another period.
The remainder is then idle. All that it could do is to rule the variation out, however real that is.
"""

from collections.abc import Mapping

import numpy as np

from taubr.model.model import Model, Observed, Period
from taubr.stats.covariance import Floats

_ROUNDING = 1e-9  # of the preselected count: what is left of an exact 0 in a difference of sums


def idle_remainders(model: Model, data: Observed, remainders: Mapping[int, Floats]) -> list[int]:
    """Return the positions of the periods whose remainder is idle.

    Of several that each set the ratios' sum, that of the period with the most preselected candidates is not.

    Args:
        model: The model.
        data: The data, over the model's rows.
        remainders: By a period's position, the combination of its rows that is its remainder, of shape (its rows,).
    """
    idle = []
    setting_the_sum = {}  # by position, the preselected count
    for position, (period, rows) in enumerate(model.periods_with_rows()):
        if position not in remainders or not _always_vanishes(remainders[position], period, data.counts[rows]):
            continue
        idle.append(position)
        has_column_of_no_mode = period.efficiency.mean.shape[1] > len(model.modes)
        if not (model.has_unitarity or has_column_of_no_mode):
            setting_the_sum[position] = data.counts[rows][-1]
    if setting_the_sum:
        idle.remove(max(setting_the_sum, key=lambda position: setting_the_sum[position]))
    return idle


def _always_vanishes(remainder: Floats, period: Period, counts: Floats) -> bool:
    """Return whether a remainder is 0 in one period's data, for each of its modes, and for each of its backgrounds."""
    backgrounds = [background.unscaled.counts for background in period.backgrounds.values()]
    samples = np.column_stack([counts, period.efficiency.mean, *backgrounds])
    return bool((np.abs(remainder @ samples) <= _ROUNDING * np.abs(samples[-1])).all())


def idle_preselections(model: Model, data: Observed) -> list[int]:
    """Return the preselection's row of each period whose exclusive selections leave an idle remainder."""
    remainders = {}
    for position, period in enumerate(model.periods):
        if period.normalisation.uses_preselected_count:
            remainders[position] = np.append(-np.ones(len(period.selections)), 1)
    last_rows = [rows.stop - 1 for _, rows in model.periods_with_rows()]
    return [last_rows[position] for position in idle_remainders(model, data, remainders)]
