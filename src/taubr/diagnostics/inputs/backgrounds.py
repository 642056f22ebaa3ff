"""Warnings about the backgrounds' counts."""

from collections.abc import Iterable, Iterator
from itertools import compress

import numpy as np

from taubr.counts.tally import ALL, PRESELECTED
from taubr.counts.totals.totals import Totals
from taubr.errors import quote_names
from taubr.model.error_sources import BackgroundError, McStatistics, error_sources
from taubr.model.model import Model, Observed
from taubr.model.shared_data import rows_with_shared_data
from taubr.stats.covariance import Floats, propagate_covariance, standard_deviations
from taubr.warnings.warning import CodedWarning

_COUNT_TOLERANCE = 1e-4  # of a background's largest count: a judgement, which allows for typed and rounded numbers
_MISMATCH_SIGMAS = 4  # between periods, whose backgrounds may be separate samples: a judgement
_ROUNDING = 1e-7  # the share of a row's length that rounding may leave of an exact relation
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
    Each background should be the same combination, to within 1e-4 of its largest count. A selection that
    follows only with those of other periods is compared with them.

    Args:
        model: The model, with full correlations.
        data: The data, likewise.
        used_rows: The model's rows of the selections that the fit uses.
    """
    is_shared = rows_with_shared_data(model, data.covariance)
    repeated_rows = []
    for period, period_rows in model.periods_with_rows():
        rows = np.arange(period_rows.start, period_rows.stop - 1)  # of the selections
        is_used = np.isin(rows, used_rows)
        if is_used.all():
            continue
        # The efficiencies show the relations that hold in the MC, and the data's covariance those in the data.
        description = np.hstack([period.efficiency.mean[:-1], _in_units_of_largest(data.covariance[period_rows])[:-1]])
        combinations, leftovers = _linear_combinations(description[is_used], description[~is_used])
        needs_other_periods = is_shared[rows[~is_used]] & (leftovers > _ROUNDING)
        repeated_rows += rows[~is_used][needs_other_periods].tolist()

        redundant_selections = list(compress(period.selections, ~is_used))
        for name, background in period.backgrounds.items():
            counts = background.unscaled.counts
            selected_counts = counts[:-1]
            mismatch = combinations @ selected_counts[is_used] - selected_counts[~is_used]
            is_inconsistent = (np.abs(mismatch) > _COUNT_TOLERANCE * np.abs(counts).max()) & ~needs_other_periods
            if is_inconsistent.any():
                yield _inconsistent_background(name, compress(redundant_selections, is_inconsistent))
    if repeated_rows:
        shared_rows = [row for row in used_rows if is_shared[row]]
        yield from _inconsistent_between_periods(model, data, used_rows=shared_rows, repeated_rows=repeated_rows)


def _inconsistent_between_periods(
    model: Model, data: Observed, *, used_rows: list[int], repeated_rows: list[int]
) -> Iterator[CodedWarning]:
    """Warn if a selection repeats the data of other periods, and not their backgrounds.

    The electrons under a muon tag are the events of the muons under an electron tag, for example. Each period may have
    its own names, scales and samples for the backgrounds. So it is their scaled sum that must agree, to within 4 sigma
    of their samples' statistics.

    Args:
        model: The model, with full correlations.
        data: The data, likewise.
        used_rows: The rows that the fit uses, of the periods that share data.
        repeated_rows: The rows that it leaves out, as they follow from those of other periods.
    """
    values = model.nominal
    sources = [source for source in error_sources(model) if isinstance(source, BackgroundError)]
    if not sources:
        return
    mc_covariance = McStatistics(model).sample_covariance(values)
    description = np.hstack([_in_units_of_largest(data.covariance), _in_units_of_largest(mc_covariance)])
    combinations, _ = _linear_combinations(description[used_rows], description[repeated_rows])
    identity = np.eye(model.rows)
    to_mismatch = combinations @ identity[used_rows] - identity[repeated_rows]  # (repeated, rows)

    counts = np.array([_scaled_counts(model, source.background) for source in sources])  # (backgrounds, rows)
    mismatches = counts @ to_mismatch.T  # (backgrounds, repeated)
    covariance = np.sum([source.sample_covariance(values) for source in sources], axis=0)
    errors = standard_deviations(propagate_covariance(to_mismatch, covariance))
    tolerance = _COUNT_TOLERANCE * np.abs(counts).max()
    is_sum_inconsistent = np.abs(mismatches.sum(axis=0)) > tolerance + _MISMATCH_SIGMAS * errors

    repeated_selections = [model.selections[row] for row in repeated_rows]
    for source, mismatch in zip(sources, mismatches, strict=True):
        is_inconsistent = is_sum_inconsistent & (np.abs(mismatch) > tolerance)
        if is_inconsistent.any():
            yield _inconsistent_background(source.background, compress(repeated_selections, is_inconsistent))


def _scaled_counts(model: Model, name: str) -> Floats:
    """Return a background's counts at its given scales, of shape (rows,). They are 0 in a period that lacks it."""
    counts = np.zeros(model.rows)
    for period, rows in model.periods_with_rows():
        if name in period.backgrounds:
            background = period.backgrounds[name]
            counts[rows] = background.scale.at(model.nominal) * background.unscaled.counts
    return counts


def _inconsistent_background(name: str, selections: Iterable[str]) -> CodedWarning:
    """Return the warning that a background's counts in these redundant selections do not follow from the others."""
    return CodedWarning(
        code="inconsistent_background",
        template=(
            "the selection {selections} follows from earlier ones and is left out, but its count in "
            "backgrounds.{name} does not follow from theirs. Check those counts."
        ),
        shown={"selections": quote_names(selections), "name": name},
    )


def _in_units_of_largest(matrix: Floats) -> Floats:
    """Return a matrix divided by its largest magnitude."""
    return np.asarray(matrix / np.abs(matrix).max(initial=_TINY))


def _linear_combinations(used: Floats, redundant: Floats) -> tuple[Floats, Floats]:
    """Return the combinations of the used rows of a matrix that come nearest to its redundant rows.

    Returns:
        The coefficients, of shape (redundant, used), and the share of each redundant row's length that they leave
        unexplained, of shape (redundant,).
    """
    coefficients = np.asarray(np.linalg.lstsq(used.T, redundant.T)[0].T, float)
    leftovers = np.linalg.norm(redundant - coefficients @ used, axis=1)
    return coefficients, leftovers / np.maximum(np.linalg.norm(redundant, axis=1), _TINY)
