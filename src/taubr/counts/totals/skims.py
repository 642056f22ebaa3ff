"""Completing a skimmed sample's tally with the decays that never reached its tree."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from taubr.counts.counts import Counts
from taubr.counts.products import Products
from taubr.counts.squares import is_lumped, typical_weight
from taubr.counts.tally import ALL, Tally
from taubr.expressions.columns import Array


def outside_totals(tally: Tally, modes: tuple[str, ...], given: Mapping[str, float | None]) -> Array:
    """N_j of the modes in `given`, where None stands for what was found in the files; NaN in the other columns."""
    return np.array(
        [
            (given[mode] or found) if mode in given else np.nan
            for mode, found in zip((*modes, ""), tally.outside[0], strict=True)
        ]
    )


def with_unseen(tally: Tally, totals: Array, fluctuating: bool = True) -> Tally:
    """The unseen decays are further events that pass nothing, so an unweighted element's error stays binomial."""
    columns = np.flatnonzero(~np.isnan(totals))
    if not len(columns):
        return tally
    seen, seen_squares = tally.sums[ALL, columns], tally.squares[ALL, columns]
    # Where the source of N_j gives no squared weights, the unseen are taken to be weighted like the seen.
    typical = typical_weight(seen, seen_squares)
    known = tally.outside[1, columns] - seen_squares
    is_per_event = ~is_lumped(totals[columns], tally.outside[1, columns], seen, seen_squares)
    variances = np.where((known > 0) & is_per_event, known, np.abs(totals[columns] - seen) * typical) * fluctuating
    covariance = np.diag(variances)
    events, candidates, candidates_squared = tally.multiplicity
    if events and variances.any() and abs(candidates**2 - events * candidates_squared) <= 1e-12 * candidates**2:
        # Every event has the same number of candidates, so the skim dropped whole events of that size.
        covariance += (candidates / events - 1) * np.outer(variances, variances) / variances.sum()

    sums, squares = tally.sums.copy(), tally.squares.copy()
    sums[ALL, columns], squares[ALL, columns] = totals[columns], seen_squares + variances
    cells = sums.size - sums.shape[1] + columns
    left, right = np.triu_indices(len(cells))
    unseen = Products(cells[left] * sums.size + cells[right], covariance[left, right])
    completed = replace(tally, sums=sums, squares=squares, products=tally.products and tally.products + unseen)
    return completed.with_given_totals(columns)


def nominal_mc(counts: Counts) -> Tally | None:
    """All the MC's selected and generated sums, as far as counts alone can tell, for display."""
    parts = [tally for key, tally in counts.tallies.items() if key.is_mc and key.is_nominal]
    if not parts or any(key.sample.startswith("productions.") for key in counts.tallies):  # their scales are not known
        return None
    total = sum(parts[1:], parts[0])
    return with_unseen(total, outside_totals(total, counts.modes, counts.generated))
