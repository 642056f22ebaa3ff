"""Warnings about the backgrounds' counts."""

from collections.abc import Iterator
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from taubr.counts.tally import ALL, PRESELECTED
from taubr.counts.totals.totals import Totals
from taubr.errors import quote_names
from taubr.model.model import Model, Observed, Period
from taubr.stats.covariance import Floats
from taubr.warnings.warning import CodedWarning

_COUNT_TOLERANCE = 1e-4  # of a background's largest count: a judgement, which allows for typed and rounded numbers
_TINY = 1e-300  # a guard against dividing by 0


def empty_backgrounds(totals: Totals) -> Iterator[CodedWarning]:
    """Warn of each background from files that has no count in any row that the solution uses."""
    uses_preselected_count = totals.config.normalisation_kind.uses_preselected_count
    used_rows = slice(ALL) if uses_preselected_count else slice(PRESELECTED)
    for name, section in totals.config.backgrounds.items():
        if section.counts is None and not totals.background(name).sums[used_rows].any():
            yield CodedWarning(
                code="empty_background",
                template=(
                    "backgrounds.{name} is empty: none of its events is selected, so nothing is subtracted. Check its "
                    "`files`, `cut` and `weight`, or remove it."
                ),
                shown={"name": name},
            )


def inconsistent_backgrounds(model: Model, data: Observed, used_rows: list[int]) -> Iterator[CodedWarning]:
    """Warn if a redundant selection's background does not follow from those of the other selections.

    A selection that is a linear combination of earlier ones, in the MC and the data alike, is left out of the fit.
    Each background should be the same combination, to within 1e-4 of its largest count.

    Args:
        model: The model, with full correlations.
        data: The data, likewise.
        used_rows: The model's rows of the selections that the fit uses.
    """
    for period, period_rows in model.periods_with_rows():
        is_used = np.isin(np.arange(period_rows.start, period_rows.stop - 1), used_rows)  # (selections,)
        if is_used.all():
            continue
        redundant_selections = list(compress(period.selections, ~is_used))
        combinations = _linear_combinations(period, data.covariance[period_rows], is_used)
        for name, background in period.backgrounds.items():
            counts = background.unscaled.counts
            selected_counts = counts[:-1]
            mismatch = combinations @ selected_counts[is_used] - selected_counts[~is_used]
            is_inconsistent = np.abs(mismatch) > _COUNT_TOLERANCE * np.abs(counts).max()
            if is_inconsistent.any():
                yield CodedWarning(
                    code="inconsistent_background",
                    template=(
                        "the selection {selections} follows from earlier ones and is left out, but its count in "
                        "backgrounds.{name} does not follow from theirs. Check those counts."
                    ),
                    shown={"selections": quote_names(compress(redundant_selections, is_inconsistent)), "name": name},
                )


def _linear_combinations(period: Period, data_covariance: Floats, is_used: NDArray[np.bool_]) -> Floats:
    """Return the coefficients that give each redundant selection from the used ones, of shape (redundant, used).

    Args:
        period: The period, whose efficiencies show the relations that hold in the MC.
        data_covariance: Its rows of the data's covariance, which show those that hold in the data.
        is_used: Whether the fit uses each selection, of shape (selections,).
    """
    scaled_covariance = data_covariance / np.abs(data_covariance).max(initial=_TINY)
    selection_rows = np.hstack([period.efficiency.mean, scaled_covariance])[:-1]
    coefficients = np.linalg.lstsq(selection_rows[is_used].T, selection_rows[~is_used].T)[0]
    return np.asarray(coefficients.T)
