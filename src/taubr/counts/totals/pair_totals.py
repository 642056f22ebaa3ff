"""The sums n_ijk and N_jk of all the MC, from which the efficiency under `pairs` follows:

    eps_ij(B) = sum_k B'_k n_ijk / N_jk

n_ijk counts the candidates of mode j that pass selection i and whose partner is of mode k, and N_jk all generated ones.
K is the number of modes plus one, for no mode. Each sample's N_jk comes from the first of these that applies:

1. It is not skimmed, and N_jk is counted with its candidates.
2. A tree of generated decays has the truth of both taus, and N_jk is counted there.
3. N_jk is estimated from the samples' totals T: see `_independent_decays` and `_forced_decays`.

T has the shape (samples, K), and is in the units of each sample's own weights, before its scale. For a generic sample
it is N_j. For signal MC it is its `generated`, which is mostly a number of events.

An estimated N_jk does not fluctuate by itself, but with the T that it is made from. Its error is therefore propagated
from theirs, through the Jacobian d N_jk / d T.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from taubr.config.schema import Pairs
from taubr.counts.correction_derivatives import STRIDE, CorrectionDerivatives
from taubr.counts.overlaps import Sparse, sparse_matrix
from taubr.counts.products import Products
from taubr.counts.samples.recipes import Recipe, is_skimmed
from taubr.counts.tally import ALL, Tally
from taubr.counts.totals.kept_share import kept_shares, with_kept_totals, with_sampling_errors
from taubr.counts.totals.mc_totals import McTotals, forced_factors, has_counted_pairs
from taubr.counts.totals.missing_sums import lacks_sums_by_pair
from taubr.counts.totals.pair_skims import with_unseen_pairs
from taubr.errors import TaubrError
from taubr.expressions.columns import Array

# The imaginary step h of `_jacobian`. Any value will do for which (h / T)^2 is far below the precision of a double.
_COMPLEX_STEP = 1e-30
# The relative difference between N_jk and N_kj that rounding alone may leave.
_ROUNDING = 1e-9
# Of the candidates of other modes in signal MC, the share whose partner must be forced for them to be its other taus,
# and not forced ones whose truth failed. It is a judgement.
_LEAST_FORCED_PARTNERS = 0.9

# It returns one sample's N_jk, of shape (K, K), from T. It must accept a complex T: see `_jacobian`.
_Estimator = Callable[[Array], Array]


class NoPairsError(TaubrError):
    """The counts do not give the efficiency of each pair of modes."""


@dataclass(frozen=True)
class PairSums:
    """The sums by pair of all the MC's samples, each times its scale.

    Attributes:
        tally: n_ijk, and N_jk in the row ALL. The pair (j, k) is in the column j * K + k.
        seen: The same, before the events that skims dropped were added.
        products: The covariance from which the errors follow, or None if it was not counted. If no N_jk is estimated,
            it is `tally.products`. Otherwise it is that of a wider table, with one more column for each T, whose
            row ALL
            holds that T. The first K^2 columns of that row then have only the counted share of N_jk.
        by_total: d N_jk / d T, with T flattened. Shape (K, K, samples * K), or (K, K, 0) if no N_jk is estimated.
        samples: Each sample's own sums, in the order of the MC's recipes.
    """

    tally: Tally
    seen: Tally
    products: Products | None
    by_total: Array
    samples: Sequence["SamplePairs"] = ()

    def sample_map(self, index: int) -> Sparse:
        """Return the linear map from one sample's completed sums to the table of `products`, both flattened."""
        sample = self.samples[index]
        n_rows, n_pairs = sample.completed.sums.shape
        n_columns, _, n_totals = self.by_total.shape
        cells = np.arange(n_rows * n_pairs)
        if n_totals == 0:
            return sparse_matrix(cells, cells, np.tile(sample.factors, n_rows), shape=(len(cells), len(cells)))
        maps = _cell_maps(sample, index, (len(self.samples), n_columns))
        return sparse_matrix(
            np.concatenate([cell_map.targets for cell_map in maps]),
            np.tile(cells, len(maps)),
            np.concatenate([cell_map.coefficients for cell_map in maps]),
            shape=(n_rows * (n_pairs + n_totals), len(cells)),
        )


@dataclass(frozen=True)
class SamplePairs:
    """One sample's sums by pair, in the units of its own weights.

    Attributes:
        seen: Its pair tally, as it was counted.
        completed: The same, with the events that a skim dropped.
        factors: What each column is multiplied by in the sum over the samples. Shape (K^2,).
        total_coefficients: The c_jk in this sample's T_j = sum_k c_jk N_jk. Shape (K^2,).
        estimator: What gave its N_jk, if they were not counted.
    """

    seen: Tally
    completed: Tally
    factors: Array
    total_coefficients: Array
    estimator: _Estimator | None = None


class GeneratedPairs(NamedTuple):
    """N_jk, of shape (K, K), and whether that of any sample was estimated and not counted."""

    sums: Array
    is_estimated: bool


def generated_pairs(totals: McTotals, variation: str = "") -> GeneratedPairs:
    """Return N_jk of the generic MC, whose partners are a fair sample of all decays.

    Signal MC would add the partners that were forced. If there is no other MC, its forced taus' N_jk stand in.

    Raises:
        NoPairsError: As for `pair_sums`.
    """
    recipes = totals.samples.mc_recipes
    n_columns = len(totals.config.modes) + 1
    samples, _ = _pairs_by_sample(totals, variation)
    sums = np.zeros(n_columns**2)
    is_estimated = False
    for recipe, sample in zip(recipes, samples, strict=True):
        if not recipe.forced:
            factors = sample.factors
        elif not totals.generic_recipes:
            factors = totals.sample_scale(recipe) * forced_factors(recipe.forced_column, n_columns)
        else:
            continue
        sums += sample.completed.sums[ALL] * factors
        is_estimated |= sample.estimator is not None
    return GeneratedPairs(sums.reshape(n_columns, n_columns), is_estimated)


def pair_sums(totals: McTotals, variation: str = "") -> PairSums:
    """Return the MC's sums by pair under a variation.

    Raises:
        NoPairsError: The counts do not know the other tau, or a skim's N_jk can be neither counted nor estimated.
    """
    n_columns = len(totals.config.modes) + 1
    samples, sample_totals = _pairs_by_sample(totals, variation)

    completed_tallies = [sample.completed.scaled(sample.factors) for sample in samples]
    seen_tallies = [sample.seen.scaled(sample.factors) for sample in samples]
    tally = sum(completed_tallies[1:], completed_tallies[0])
    seen = sum(seen_tallies[1:], seen_tallies[0])

    generated = tally.sums[ALL].reshape(n_columns, n_columns)
    # Events with one tau each cannot be told from those whose other tau is of no mode, unless `pairs.other` names it.
    if not isinstance(totals.config.pairs, Pairs) and not generated[:-1, :-1].any():
        raise NoPairsError(
            "pairs: no MC event has two taus of the modes. If a row holds one candidate, name its partner's truth with "
            "`pairs: {other: {sigMode: tagMode}}`, or tie an event's rows with `event_id`."
        )

    if all(sample.estimator is None for sample in samples):
        return PairSums(tally, seen, tally.products, np.zeros((n_columns, n_columns, 0)), samples)
    products = None
    if tally.products is not None:
        products = Products.none()
        for index, sample in enumerate(samples):
            products += _products_with_totals(sample, index, sample_totals.shape)
    by_total = _jacobian(samples, sample_totals)
    if not variation:  # only the nominal tallies have derivatives
        derivatives = _derivatives_through_totals(totals, by_total).shifted(tally.sums.size - n_columns**2)
        tally = replace(tally, correction_derivatives=tally.correction_derivatives + derivatives)
    return PairSums(tally, seen, products, by_total, samples)


def _pairs_by_sample(totals: McTotals, variation: str) -> tuple[list[SamplePairs], Array]:
    """Return the sums by pair of each MC sample, and T."""
    recipes = totals.samples.mc_recipes
    for recipe in recipes:
        _require_pair_tally(totals, recipe, variation)
    sample_totals = np.array([_sample_total(totals, recipe, variation) for recipe in recipes])
    samples = [_sample_pairs(totals, index, variation, sample_totals) for index in range(len(recipes))]
    return samples, sample_totals


def _require_pair_tally(totals: McTotals, recipe: Recipe, variation: str) -> None:
    """Refuse a sample whose sums were not split by pair, or that lacks anything else that `pairs` needs."""
    key = recipe.key_under(variation)
    is_lacking = totals.counts.tallies[key].pairs is None
    if totals.config.pairs:
        is_lacking = lacks_sums_by_pair(totals.counts, recipe, key)
    if not is_lacking:
        return
    raise NoPairsError(
        f"pairs: the counts of {key} have no sums over pairs of taus, as they, or some of them, were "
        "made without `pairs` or by taubr 0.1. Count again with this config."
    )


def _sample_total(totals: McTotals, recipe: Recipe, variation: str) -> Array:
    """Return one sample's row of T, of shape (K,)."""
    if recipe.forced:
        tally = totals.counts.tallies[recipe.key_under(variation)]
        return np.nan_to_num(totals.given_generated(recipe, tally))
    return np.asarray(totals.sample_tally(recipe, variation).sums[ALL] / totals.sample_scale(recipe))


def _sample_pairs(totals: McTotals, index: int, variation: str, sample_totals: Array) -> SamplePairs:
    """Return the sums by pair of the MC sample with this index, given T."""
    recipe = totals.samples.mc_recipes[index]
    tally = totals.counted(recipe, variation)
    shares = kept_shares(totals.config, recipe, tally)
    pairs = with_kept_totals(tally, shares).pairs
    assert pairs is not None
    n_columns = len(recipe.modes) + 1
    seen = pairs.sums[ALL].reshape(n_columns, n_columns)
    has_lone_rows = bool(recipe.other_names)  # a row holds one candidate

    factors = np.full(n_columns**2, totals.sample_scale(recipe))
    total_coefficients = np.ones(n_columns**2)
    is_one_sided = False  # whether N counts just one tau of each event
    if recipe.forced:
        has_other_modes = np.delete(seen, recipe.forced_column, axis=0).any()
        is_one_sided = has_lone_rows and not has_other_modes
        is_forced = np.arange(n_columns) == recipe.forced_column
        all_forced_decays = np.repeat(is_forced, n_columns).astype(float)
        forced_tau = all_forced_decays if is_one_sided else forced_factors(recipe.forced_column, n_columns)
        total_coefficients = forced_tau if totals.counts_forced_events(recipe, tally) else all_forced_decays
        if not totals.config.pairs:  # only the forced tau is used then, as in the plain tally
            factors = factors * forced_tau

    if not any(is_skimmed(rule) for rule in recipe.rules):
        return SamplePairs(seen=pairs, completed=pairs, factors=factors, total_coefficients=total_coefficients)

    is_counted = np.array([rule.counted for rule in recipe.pair_rules] + [False])  # (K,)
    if has_counted_pairs(pairs, n_columns):
        generated = pairs.outside[0].reshape(n_columns, n_columns)
        estimator = None
        # With one candidate a row, that tree may have just one side. N_jk and N_kj then differ.
        among_counted = generated[np.ix_(is_counted, is_counted)]
        counts_both_taus = not has_lone_rows or np.allclose(among_counted, among_counted.T, rtol=_ROUNDING)
    else:
        _require_every_decay(recipe, seen)
        counts_one_side = has_lone_rows and totals.config.normalisation_kind.counts_one_side
        if counts_one_side and not _is_forced_on_either_side(recipe, seen):
            is_one_sided = True
        estimator = _choose_estimator(totals, index, tally, is_one_sided=is_one_sided)
        generated = estimator(sample_totals)
        pairs = _without_generated_tree(pairs)
        counts_both_taus = not (is_one_sided or counts_one_side)

    completed = with_unseen_pairs(
        pairs, generated, is_counted=is_counted, counts_both_taus=counts_both_taus, has_lone_rows=has_lone_rows
    )
    completed = with_sampling_errors(completed, np.repeat(shares, n_columns))
    return SamplePairs(
        seen=pairs, completed=completed, factors=factors, total_coefficients=total_coefficients, estimator=estimator
    )


def _without_generated_tree(pairs: Tally) -> Tally:
    """Return a pair tally without what a tree of generated decays gave, for a sample whose N_jk are estimated.

    A tree that does not tell the partners has all its taus in the pairs with no mode. Their squared weights would add
    to the error of T a second time, beside those of the estimated pairs. The derivatives come through T.
    """
    return replace(pairs, outside=np.full_like(pairs.outside, np.nan), outside_derivatives=CorrectionDerivatives())


def _is_forced_on_either_side(recipe: Recipe, seen: Array) -> bool:
    """Return whether a sample is signal MC whose candidate may be the tau that is not forced. `seen` is its N_jk."""
    if not recipe.forced:
        return False
    of_other_modes = np.abs(np.delete(seen, recipe.forced_column, axis=0))
    return bool(of_other_modes[:, recipe.forced_column].sum() > _LEAST_FORCED_PARTNERS * of_other_modes.sum())


def _require_every_decay(recipe: Recipe, seen: Array) -> None:
    """Refuse to estimate N_jk of a sample whose N_j do not cover every decay. `seen` is its counted N_jk."""
    remedy = "give every mode a `generated` expression over one tree that has the truth of both taus"
    if recipe.event_id:
        remedy += ", in one row or in two rows with the branches of `event_id`"

    if not all(rule.counted for rule in recipe.pair_rules):
        raise NoPairsError(
            f"pairs: {recipe.sample} is skimmed and does not give every mode, so its N_j do not tell how the other "
            f"taus were generated. To mend that, {remedy}, or give a mode's own MC as a `forced` production."
        )
    if seen[-1, :-1].any() or seen[:-1, -1].any():
        raise NoPairsError(
            "pairs: the MC is skimmed and has taus of no mode, of which it is not known how many were generated. Add a "
            f"mode with `truth: rest` and its `generated`, or {remedy}."
        )


def _choose_estimator(totals: McTotals, index: int, tally: Tally, *, is_one_sided: bool) -> _Estimator:
    """Return the function of T that estimates N_jk of the MC sample with this index and tally."""
    recipes = totals.samples.mc_recipes
    recipe = recipes[index]
    if not recipe.forced:
        return partial(_independent_decays, index=index)
    try:
        totals.generic_shares(recipe)  # which refuses signal MC with no generic production beside it
    except TaubrError as error:
        raise NoPairsError(f"pairs: {error}") from None
    return partial(
        _forced_decays,
        index=index,
        forced_column=recipe.forced_column,
        generic_scales=np.array([0.0 if other.forced else totals.sample_scale(other) for other in recipes]),
        counts_events=totals.counts_forced_events(recipe, tally),
        is_one_sided=is_one_sided,
    )


def _independent_decays(sample_totals: Array, *, index: int) -> Array:
    """Return N_jk = N_j N_k / sum(N) for the generic sample with this index, whose two taus decay independently.

    >>> _independent_decays(np.array([[60.0, 40.0]]), index=0).tolist()
    [[36.0, 24.0], [24.0, 16.0]]
    """
    generated = sample_totals[index]
    return np.asarray(np.outer(generated, generated) / generated.sum())


def _forced_decays(
    sample_totals: Array,
    *,
    index: int,
    forced_column: int,
    generic_scales: Array,
    counts_events: bool,
    is_one_sided: bool,
) -> Array:
    """Return N_jk of signal MC: each event has the forced tau, and another that decays as in the generic samples.

    With E events, the forced mode f, and the share s_k of mode k in the generic samples,

        N_jk = E (delta_jf s_k + s_j delta_kf)

    The first term is the forced tau, and the second is the other one. An event has 1 + s_f decays to the mode f.

    Args:
        sample_totals: T. Shape (samples, K).
        index: The signal MC's row in T.
        forced_column: f.
        generic_scales: The scale of each generic sample, and 0 for signal MC. Shape (samples,).
        counts_events: Whether its T is E, and not the number of decays to f.
        is_one_sided: Whether only the forced tau is a candidate. Then T is E, and there is no second term.
    """
    generic_totals = generic_scales @ sample_totals  # (K,)
    shares = generic_totals / generic_totals.sum()
    events = sample_totals[index, forced_column]
    if not (counts_events or is_one_sided):
        events = events / (1 + shares[forced_column])
    is_forced = np.eye(len(shares))[forced_column]
    forced_tau = events * np.outer(is_forced, shares)
    return np.asarray(forced_tau if is_one_sided else forced_tau + forced_tau.T)


def _jacobian(samples: Sequence[SamplePairs], sample_totals: Array) -> Array:
    """Return d N_jk / d T of the sum over the samples whose N_jk is estimated. Shape (K, K, samples * K).

    The derivatives are taken by a complex step. For an analytic function that is real on the real axis,

        f(T + i h) = f(T) + i h f'(T) + O(h^2),    so that    f'(T) = Im f(T + i h) / h + O(h^2)

    Unlike a finite difference, this subtracts no nearly equal numbers. So h can be tiny, the result is exact to
    rounding, and no formula for a derivative has to be kept in step with its estimator. For x^2 at x = 3:

    >>> round(((3 + 1e-30j) ** 2).imag / 1e-30, 12)
    6.0

    In return, an estimator may only add, subtract, multiply and divide T. An `abs`, a clip or a cast to float would
    give a wrong derivative.
    """
    n_columns = sample_totals.shape[1]
    imaginary_parts = np.zeros((n_columns, n_columns, sample_totals.size))
    for position in range(sample_totals.size):
        stepped_totals = sample_totals.astype(complex)
        stepped_totals.flat[position] += 1j * _COMPLEX_STEP
        for sample in samples:
            if sample.estimator is not None:
                factors = sample.factors.reshape(n_columns, n_columns)
                imaginary_parts[:, :, position] += sample.estimator(stepped_totals).imag * factors
    return imaginary_parts / _COMPLEX_STEP


def _derivatives_through_totals(totals: McTotals, by_total: Array) -> CorrectionDerivatives:
    """Return d N_jk / d factor = (d N_jk / d T) (d T / d factor) of the estimated N_jk, whose cells are j * K + k.

    A correction moves T where it is in the weight of what is counted. `by_total` is as in `PairSums`.
    """
    n_columns = len(by_total)
    jacobian = by_total.reshape(n_columns**2, -1, n_columns)  # (K^2, samples, K)
    derivatives = CorrectionDerivatives()
    for index, recipe in enumerate(totals.samples.mc_recipes):
        if not recipe.corrections:
            continue
        if recipe.forced:
            counted = totals.counted(recipe)
            of_totals = counted.outside_derivatives.scaled(kept_shares(totals.config, recipe, counted))
        else:
            tally = totals.sample_tally(recipe).scaled(1 / totals.sample_scale(recipe))
            of_totals = tally.correction_derivatives.shifted(n_columns - tally.sums.size)
        for name in of_totals.by_name:
            columns, bins, values = of_totals.entries(name)
            is_total = columns >= 0  # the other rows have been shifted below 0
            changes = jacobian[:, index, columns[is_total]] * values[is_total]  # (K^2, entries)
            keys = np.arange(n_columns**2)[:, None] * STRIDE + bins[is_total]
            derivatives += CorrectionDerivatives({name: Products.collect(keys.ravel(), changes.ravel())})
    return derivatives


class _CellMap(NamedTuple):
    """A linear map between two tables, in which the cell c adds `coefficients[c]` times itself to `targets[c]`."""

    targets: Array
    coefficients: Array


def _cell_maps(sample: SamplePairs, index: int, totals_shape: tuple[int, ...]) -> list[_CellMap]:
    """Return the two terms of the linear map A from one sample's cells to the wider table of `PairSums`.

    That table has a further column for each T. Each n_ijk keeps its place, and so does N_jk if it was counted. And each
    N_jk adds to the sample's T_j.

    Args:
        sample: The sample's sums.
        index: Its row in T.
        totals_shape: The shape of T, which is (samples, K).
    """
    n_samples, n_columns = totals_shape
    n_rows, n_pairs = sample.completed.sums.shape
    width = n_pairs + n_samples * n_columns
    rows, pair_columns = np.divmod(np.arange(n_rows * n_pairs), n_pairs)  # of each cell
    is_total = rows == n_rows - 1

    is_estimated = is_total & (sample.estimator is not None)
    to_same_place = _CellMap(rows * width + pair_columns, sample.factors[pair_columns] * ~is_estimated)
    modes = pair_columns // n_columns
    total_columns = n_pairs + index * n_columns + modes
    to_total = _CellMap(rows * width + total_columns, sample.total_coefficients[pair_columns] * is_total)
    return [to_same_place, to_total]


def _products_with_totals(sample: SamplePairs, index: int, totals_shape: tuple[int, ...]) -> Products:
    """Return one sample's products in the wider table, A cov(x) A^T. `_cell_maps` has A and the arguments."""
    assert sample.completed.products is not None
    n_samples, n_columns = totals_shape
    n_rows, n_pairs = sample.completed.sums.shape
    width = n_pairs + n_samples * n_columns

    left, right, values = sample.completed.products.entries(n_rows * n_pairs)
    products = Products.none()
    for left_map, right_map in product(_cell_maps(sample, index, totals_shape), repeat=2):
        products += Products.from_entries(
            left=left_map.targets[left],
            right=right_map.targets[right],
            values=values * left_map.coefficients[left] * right_map.coefficients[right],
            cells=n_rows * width,
        )
    return products
