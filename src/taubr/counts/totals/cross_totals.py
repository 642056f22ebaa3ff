"""The covariance between the MC's sums of two periods, after all that completes each of them.

A period's efficiencies come from one table of sums: `McTotals.mc`, or with `pairs` that of `PairSums`. Each of its
samples reaches that table in three steps, and the cross products follow each:

    seen = to_seen @ counted        a production's scale, and the forced tau of signal MC
    completed = seen + unseen       the decays that a skim dropped
    table += to_table @ completed   with `pairs`: the scale, and the totals from which N_jk is estimated
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from taubr.counts.overlaps import Sparse, sparse_covariance, sparse_matrix
from taubr.counts.tally import ALL, Tally
from taubr.counts.totals.kept_share import kept_shares
from taubr.counts.totals.pair_totals import pair_sums
from taubr.counts.totals.sharing import SampleOverlap
from taubr.counts.totals.totals import Totals
from taubr.errors import TaubrError
from taubr.expressions.columns import Array

_ROUNDING = 1e-9  # the relative difference between two totals of the same events


class SampleSteps(NamedTuple):
    """How one sample reaches its period's table.

    Attributes:
        partners: The number of the other tau's modes by which its counted sums must be split; 1 for none.
        to_seen: The first map, of shape (seen cells, counted cells).
        seen: Its sums before the decays that a skim dropped are added.
        completed: Its sums after that.
        whole_totals: N_j in the units of its own weights, without any `fraction`. Shape (K,).
        has_fraction: Whether a `fraction` has multiplied some N_j.
        to_table: The last map, of shape (the table's cells, seen cells).
    """

    partners: int
    to_seen: Sparse
    seen: Tally
    completed: Tally
    whole_totals: Array
    has_fraction: bool
    to_table: Sparse

    @property
    def columns(self) -> int:
        """The number of columns of `seen` and `completed`."""
        return int(self.seen.sums.shape[1])


def sample_steps(totals: Totals) -> dict[str, SampleSteps]:
    """Return the steps of each of a period's MC samples, by its name."""
    n_columns = len(totals.config.modes) + 1
    sums = pair_sums(totals) if totals.config.pairs else None
    steps = {}
    for index, recipe in enumerate(totals.samples.mc_recipes):
        by_mode = totals.sample_tally(recipe)
        if sums is not None:
            seen = sums.samples[index].seen
            completed = sums.samples[index].completed
            partners = n_columns
            to_seen = _identity(seen.sums.size)
            to_table = sums.sample_map(index)
        else:
            seen = totals.sample_tally(recipe, completed=False)
            completed = by_mode
            factors = totals.column_factors(recipe)
            partners = len(factors) // n_columns
            cells = np.arange(seen.sums.size * partners)
            shape = (seen.sums.size, len(cells))
            to_seen = sparse_matrix(cells // partners, cells, np.tile(factors, len(seen.sums)), shape)
            to_table = _identity(seen.sums.size)

        shares = kept_shares(totals.config, recipe, totals.counted(recipe))
        steps[recipe.sample] = SampleSteps(
            partners=partners,
            to_seen=to_seen,
            seen=seen,
            completed=completed,
            whole_totals=by_mode.sums[ALL] / shares / totals.sample_scale(recipe),
            has_fraction=bool((shares != 1).any()),
            to_table=to_table,
        )
    return steps


def _identity(size: int) -> Sparse:
    """Return the unit matrix."""
    cells = np.arange(size)
    return sparse_matrix(cells, cells, np.ones(size), shape=(size, size))


def mc_cross_covariance(
    overlaps: Sequence[SampleOverlap], first_steps: dict[str, SampleSteps], second_steps: dict[str, SampleSteps]
) -> Sparse:
    """Return the covariance between the flattened tables of two periods.

    Args:
        overlaps: Each two of their MC samples that have events in common. There must be some.
        first_steps: What `sample_steps` gives for the first period.
        second_steps: The same for the second.

    Raises:
        TaubrError: A period has `pairs`, and the cross products were counted without.
    """
    terms = []
    for overlap in overlaps:
        first = first_steps[overlap.first.recipe.sample]
        second = second_steps[overlap.second.recipe.sample]
        products = overlap.products
        if products.first.partners < first.partners or products.second.partners < second.partners:
            raise TaubrError(
                f"pairs: the MC that the periods {overlap.first.period!r} and {overlap.second.period!r} share was "
                "counted without `pairs`. Count again with this config."
            )
        counted = products.with_partners(first.partners, second.partners).matrix()
        seen = first.to_seen @ counted @ second.to_seen.T
        completed = _completed_covariance(first, second, seen, overlap.first.files == overlap.second.files)
        terms.append(first.to_table @ completed @ second.to_table.T)
    return sum(terms[1:], terms[0])


def _completed_covariance(first: SampleSteps, second: SampleSteps, seen: Sparse, have_same_files: bool) -> Sparse:
    """Return the covariance between two samples' completed sums, from that between their seen ones.

    The decays that a skim dropped have no rows, so the two periods are taken to share them as they share the seen ones.
    Let U and U' be what those decays add to each sample's own covariance, and r_j the correlation between the two seen
    N_j. For any cell c of the first sample, they then add

        cov(c, N'_j) = U[c, N_j] r_j sqrt(U'[N'_j, N'_j] / U[N_j, N_j])

    and likewise with the samples exchanged. That is exactly U where both give the events the same weights and cut, as
    two tags do, and exactly 0 where they have no event in common.

    With a `fraction`, N_j is a share of a total that no cut has touched, and not a sum over the seen events. So the
    formula gives all of each covariance with a total, from the samples' whole covariances in place of U and U'. And r_j
    is 1 if both have the same whole N_j from the same files, even if their cuts keep different halves of it.

    Args:
        first: One sample.
        second: The other.
        seen: The covariance between their seen sums, of shape (the first's cells, the second's cells).
        have_same_files: Whether they read the same files.
    """
    correlations = _correlations_of_totals(first, second, seen)
    first_added = sparse_covariance(first.completed)
    second_added = sparse_covariance(second.completed)
    if first.has_fraction or second.has_fraction:
        is_same_total = have_same_files & np.isclose(first.whole_totals, second.whole_totals, rtol=_ROUNDING, atol=0)
        correlations[np.repeat(is_same_total, len(correlations) // len(is_same_total))] = 1
        seen = seen.multiply(_is_count(first)[:, None]).multiply(_is_count(second))
    else:
        first_added -= sparse_covariance(first.seen)
        second_added -= sparse_covariance(second.seen)

    with_second_totals = _with_other_totals((first, first_added), (second, second_added), correlations)
    with_first_totals = _with_other_totals((second, second_added), (first, first_added), correlations)
    return seen + with_second_totals + with_first_totals.T


def _correlations_of_totals(first: SampleSteps, second: SampleSteps, seen: Sparse) -> Array:
    """Return r for each column, by pair if both samples are. One without seen events takes that of all together."""
    n_totals = min(first.columns, second.columns)
    first_totals = _total_picker(first, n_totals)
    second_totals = _total_picker(second, n_totals)
    covariances = (first_totals.T @ seen @ second_totals).diagonal()
    first_variances = _variances(first_totals, sparse_covariance(first.seen))
    second_variances = _variances(second_totals, sparse_covariance(second.seen))
    errors = np.sqrt(first_variances * second_variances)
    correlations = np.full(n_totals, covariances.sum() / (errors.sum() or 1))
    return np.asarray(np.divide(covariances, errors, out=correlations, where=errors > 0))


def _with_other_totals(
    first: tuple[SampleSteps, Sparse], other: tuple[SampleSteps, Sparse], correlations: Array
) -> Sparse:
    """Return cov(c, N'_j) by the formula of `_completed_covariance`, given each sample with its U.

    Both orders give the covariance between the totals, so each takes half of it. If only one sample is split by the
    other tau, that one takes all; and what the other gives its N'_j is spread over the pairs in proportion.
    """
    sample, added = first
    other_sample, other_added = other
    totals = _total_picker(sample, len(correlations))
    other_totals = _total_picker(other_sample, len(correlations))
    variances = _variances(totals, added)
    regression = correlations * np.sqrt(
        _variances(other_totals, other_added) / np.where(variances > 0, variances, np.inf)
    )

    share_of_totals = 0.5 if sample.columns == other_sample.columns else float(sample.columns > other_sample.columns)
    shares = np.where(_is_count(sample), 1, share_of_totals)
    if sample.columns < other_sample.columns:
        by_pair = other_totals.multiply(other_sample.completed.sums.reshape(-1, 1))
        by_mode = other_totals.T @ other_sample.completed.sums.ravel()
        other_totals = by_pair.multiply(1 / np.where(by_mode != 0, by_mode, np.inf))
    return (added @ totals).multiply(shares[:, None]).multiply(regression) @ other_totals.T


def _is_count(sample: SampleSteps) -> Array:
    """Return whether each cell of a sample's sums is before the row ALL."""
    n_cells = sample.seen.sums.size
    return np.asarray(np.arange(n_cells) < n_cells - sample.columns)


def _variances(totals: Sparse, covariance: Sparse) -> Array:
    """Return the variance of each total, given the matrix that picks them."""
    return np.asarray((totals.T @ covariance @ totals).diagonal().clip(0))


def _total_picker(sample: SampleSteps, n_totals: int) -> Sparse:
    """Return the matrix, of shape (cells, totals), that takes a sample's row ALL. It sums over partners if need be."""
    n_cells = sample.seen.sums.size
    columns = np.arange(sample.columns)
    totals = columns // (sample.columns // n_totals)
    return sparse_matrix(n_cells - sample.columns + columns, totals, np.ones(len(columns)), shape=(n_cells, n_totals))
