"""Completing a skimmed sample's tally with the decays that never reached its tree.

In a skim, the row ALL counts only the candidates that were kept: the seen ones. The true N_j comes from the config, a
histogram or another tree. The difference is the unseen decays, which are added as further events that pass nothing.

They fluctuate as any events do, and that keeps an efficiency's error binomial. Take 1000 unweighted decays, of which
400 are in the tree and n = 300 are selected. The 600 unseen ones raise var(N) from 400 to 1000, while var(n) and
cov(n, N) stay 300. For eps = n / N = 0.3, that gives

    var(eps) = (var(n) - 2 eps cov(n, N) + eps^2 var(N)) / N^2 = 210 / 1000^2 = eps (1 - eps) / N
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from taubr.counts.counts import Counts
from taubr.counts.products import Products
from taubr.counts.squares import is_lumped, typical_weight
from taubr.counts.tally import ALL, Tally
from taubr.expressions.columns import Array

_ROUNDING = 1e-12  # relative; a guard for the comparison of two products of large whole numbers


def outside_totals(tally: Tally, modes: tuple[str, ...], given: Mapping[str, float | None]) -> Array:
    """Return N_j of the skimmed modes, and NaN in the other columns. Shape (modes + 1,).

    Args:
        tally: The MC sample's tally.
        modes: The names of its columns, but for the last, which is of no mode.
        given: For each skimmed mode, the config's number, or None for the N_j that was read from the files.
    """
    totals = np.full(len(modes) + 1, np.nan)
    for column, mode in enumerate(modes):
        if mode in given:
            totals[column] = tally.outside[0, column] if given[mode] is None else given[mode]
    return totals


def with_unseen(tally: Tally, totals: Array, fluctuating: bool = True, seen_squares: Array | None = None) -> Tally:
    """Return the tally with the decays that a skim dropped added to its row ALL, and to that row's errors.

    Args:
        tally: The sample's tally, as it was counted.
        totals: N_j, or NaN in a column that is complete already. Shape (columns,).
        fluctuating: Whether the unseen decays add to the errors.
        seen_squares: The sum of the squared weights of the decays that were seen, if that is not the row ALL of
            `squares`. Shape (columns,).
    """
    if seen_squares is None:
        seen_squares = tally.squares[ALL]
    columns = np.flatnonzero(~np.isnan(totals))
    if len(columns) == 0:
        return tally
    variances = _unseen_variances(tally, totals, seen_squares, columns) if fluctuating else np.zeros(len(columns))

    sums = tally.sums.copy()
    squares = tally.squares.copy()
    sums[ALL, columns] = totals[columns]
    squares[ALL, columns] += variances

    products = tally.products
    if products is not None:
        covariance = _unseen_covariance(variances, tally.multiplicity)
        first_total_cell = sums.size - sums.shape[1]
        cells = first_total_cell + columns
        left, right = np.triu_indices(len(cells))
        products = products + Products(cells[left] * sums.size + cells[right], covariance[left, right])
    completed = replace(tally, sums=sums, squares=squares, products=products)
    return completed.with_given_totals(columns)


def _unseen_variances(tally: Tally, totals: Array, seen_squares: Array, columns: Array) -> Array:
    """Return the sum of the squared weights of the unseen decays, for each of these columns.

    It is that of all generated decays less that of the seen ones, if what gave N_j also gave its squared weights an
    event at a time, and the difference is positive. Otherwise the unseen are taken to be weighted like the seen:

        |N_j - sum_seen w| * sum_seen w^2 / |sum_seen w|
    """
    generated = totals[columns]
    generated_squares = tally.outside[1, columns]
    seen = tally.sums[ALL, columns]
    seen_squares = seen_squares[columns]

    counted = generated_squares - seen_squares
    is_per_event = ~is_lumped(generated, generated_squares, seen, seen_squares)
    estimated = np.abs(generated - seen) * typical_weight(seen, seen_squares)
    return np.asarray(np.where((counted > 0) & is_per_event, counted, estimated))


def _unseen_covariance(variances: Array, multiplicity: Array) -> Array:
    """Return the covariance of the unseen decays between modes, of shape (skimmed modes, skimmed modes).

    If every event in the tree has the same number m of candidates, the skim is taken to have dropped whole events of
    that size, whose taus decay independently. With v the variances, that gives

        cov_jk = v_j delta_jk + (m - 1) v_j v_k / sum(v)

    Otherwise each unseen decay is taken for an event of its own, and only the first term is left.
    """
    covariance = np.diag(variances)
    n_events, sum_of_sizes, sum_of_squared_sizes = multiplicity
    if n_events == 0 or not variances.any():
        return covariance
    # (sum m)^2 = events * sum m^2 holds only if all m are equal.
    are_sizes_equal = abs(sum_of_sizes**2 - n_events * sum_of_squared_sizes) <= _ROUNDING * sum_of_sizes**2
    if are_sizes_equal:
        event_size = sum_of_sizes / n_events
        covariance += (event_size - 1) * np.outer(variances, variances) / variances.sum()
    return covariance


def nominal_mc(counts: Counts) -> Tally | None:
    """Return all the MC's nominal sums in one tally, as far as counts without their config can tell, for display.

    It is None if there is no MC, or if there are productions, whose scales only the config has.
    """
    tallies = [tally for key, tally in counts.tallies.items() if key.is_mc and key.is_nominal]
    if not tallies or any(key.is_production for key in counts.tallies):
        return None
    mc = sum(tallies[1:], tallies[0])
    return with_unseen(mc, outside_totals(mc, counts.modes, counts.generated))
