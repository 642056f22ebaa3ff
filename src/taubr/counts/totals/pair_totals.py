"""The MC's pair sums over all its samples, with N_jk from where the config and the files give it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from taubr.counts.products import Products
from taubr.counts.samples.recipes import Recipe, is_skimmed
from taubr.counts.tally import ALL, Tally
from taubr.counts.totals.mc_totals import McTotals, forced_factors
from taubr.counts.totals.pair_skims import with_unseen_pairs
from taubr.errors import TaubrError
from taubr.expressions.columns import Array

_TINY = 1e-30


class NoPairsError(TaubrError):
    """The counts do not give the efficiency of each pair of modes."""


@dataclass(frozen=True)
class PairSums:
    """Where a skim's N_jk was not counted, it is estimated from totals T: each sample's N_j, or its events."""

    tally: Tally  # with the columns j * K + k
    seen: Tally  # before the events that skims dropped were added
    spread: Products | None  # as `tally.products`, with a further column for each T, whose last row holds that T
    by_total: Array  # d N_jk / d T, of shape (K, K, totals)


@dataclass(frozen=True)
class _Part:
    """One sample. `estimate` gives its N_jk from the totals of all, of shape (samples, K), if they were not counted."""

    seen: Tally
    whole: Tally
    factors: Array  # on its columns
    to_totals: Array  # what each column's N adds to the total of its own mode
    estimate: Callable[[Array], Array] | None = None


def pair_sums(totals: McTotals, variation: str = "") -> PairSums:
    recipes, size = totals.samples.mc_recipes, len(totals.config.modes) + 1
    tallies = [totals.counts.tallies[recipe.key_under(variation)] for recipe in recipes]
    for recipe, tally in zip(recipes, tallies, strict=True):
        lacks_slopes = (
            totals.config.pairs
            and tally.pairs
            and len(tally.pairs.correction_derivatives.by_name) < len(tally.correction_derivatives.by_name)
        )
        if tally.pairs is None or lacks_slopes:
            raise NoPairsError(
                f"pairs: the counts of {recipe.key_under(variation)} have no sums over pairs of taus, as they were "
                "made without `pairs` or by taubr 0.1. Count again with this config."
            )
    # In the units of each sample's own weights.
    sizes = np.array(
        [
            np.nan_to_num(totals.given_generated(r, t))
            if r.forced
            else totals.part(r, variation).sums[ALL] / totals.scale_of(r)
            for r, t in zip(recipes, tallies, strict=True)
        ]
    )
    parts = [_part(totals, number, tally, sizes) for number, tally in enumerate(tallies)]
    whole, seen = ([getattr(part, name).scaled(part.factors) for part in parts] for name in ("whole", "seen"))
    tally = sum(whole[1:], whole[0])
    if totals.config.pairs is True and not tally.sums[ALL].reshape(size, size)[:-1, :-1].any():
        raise NoPairsError(
            "pairs: no MC event has two taus of the modes. If a row holds one candidate, name its partner's truth with "
            "`pairs: {other: {sigMode: tagMode}}`, or tie an event's rows with `event_id`."
        )
    found = PairSums(tally, sum(seen[1:], seen[0]), tally.products, np.zeros((size, size, 0)))
    if not any(part.estimate for part in parts):
        return found
    # The imaginary part of f(T + i h) is h f'(T), with no rounding error.
    nudged = sizes + 1j * _TINY * np.eye(sizes.size).reshape(-1, *sizes.shape)
    slopes = [
        sum(p.estimate(point).imag * p.factors.reshape(size, size) for p in parts if p.estimate) for point in nudged
    ]
    spread = tally.products and sum((_with_totals(p, k, sizes.size) for k, p in enumerate(parts)), Products.none())
    return replace(found, spread=spread, by_total=np.stack(slopes, axis=-1) / _TINY)


def _part(totals: McTotals, number: int, tally: Tally, sizes: Array) -> _Part:
    recipe, pairs, size = totals.samples.mc_recipes[number], tally.pairs, sizes.shape[1]
    assert pairs is not None
    factors, to_totals = np.full(size**2, totals.scale_of(recipe)), np.ones(size**2)
    seen, in_tree = pairs.sums[ALL].reshape(size, size), pairs.outside[0].reshape(size, size)
    counted = np.array([*(rule.counted for rule in recipe.pair_rules), False])
    is_one_sided = False
    if recipe.forced:
        column = recipe.modes.index(recipe.forced)
        is_one_sided = bool(recipe.other_names) and not np.delete(seen, column, axis=0).any()
        of_forced = np.repeat(np.eye(size)[column], size) if is_one_sided else forced_factors(column, size)
        to_totals = of_forced if totals.counts_forced_events(recipe, tally) else np.ceil(of_forced)
        factors = factors * (1 if totals.config.pairs else of_forced)  # as in the plain tally
    if not any(map(is_skimmed, recipe.rules)):
        return _Part(pairs, pairs, factors, to_totals)
    estimate = None
    if np.isfinite(in_tree).all() and in_tree[:-1, :-1].any():
        generated = in_tree
        both_taus = not recipe.other_names or np.allclose(
            in_tree[np.ix_(counted, counted)], in_tree[np.ix_(counted, counted)].T, rtol=1e-9
        )
    else:
        _require_complete(recipe, seen)

        # With one candidate a row, N_j may count just one side.
        is_one_sided |= bool(recipe.other_names) and totals.config.normalisation_kind.counts_one_side
        estimate = _of_signal(totals, number, tally, is_one_sided) if recipe.forced else _of_independent_decays(number)
        generated, both_taus = estimate(sizes), not is_one_sided
    whole = with_unseen_pairs(pairs, generated, counted, both_taus, bool(recipe.other_names))
    return _Part(pairs, whole, factors, to_totals, estimate)


def _require_complete(recipe: Recipe, seen: Array) -> None:
    remedy = "give every mode a `generated` expression over one tree that has the truth of both taus"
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


def _of_independent_decays(number: int) -> Callable[[Array], Array]:
    """N_jk = N_j N_k / sum(N)."""
    return lambda sizes: np.outer(sizes[number], sizes[number]) / sizes[number].sum()


def _of_signal(totals: McTotals, number: int, tally: Tally, is_one_sided: bool) -> Callable[[Array], Array]:
    """Each event has the forced tau, and another that decays as in the generic productions."""
    recipes = totals.samples.mc_recipes
    try:
        totals.generic_shares(recipes[number])
    except TaubrError as error:
        raise NoPairsError(f"pairs: {error}") from None
    column, of_events = (
        recipes[number].modes.index(str(recipes[number].forced)),
        totals.counts_forced_events(recipes[number], tally),
    )
    generic = np.array([totals.scale_of(recipe) * (not recipe.forced) for recipe in recipes])

    def estimate(sizes: Array) -> Array:
        shares = generic @ sizes / (generic @ sizes).sum()
        events = sizes[number, column] / (1 if of_events or is_one_sided else 1 + shares[column])
        forced = events * np.outer(np.eye(len(shares))[column], shares)
        return np.asarray(forced if is_one_sided else forced + forced.T)

    return estimate


def _with_totals(part: _Part, number: int, totals: int) -> Products:
    """The part's products in the wider table. Each N adds to its own cell if it was counted, and to its total."""
    assert part.whole.products is not None
    (rows, columns), size = part.whole.sums.shape, math.isqrt(len(part.factors))
    row, column = np.divmod(np.arange(rows * columns), columns)
    is_last, width = row == rows - 1, columns + totals
    maps = (
        (row * width + column, part.factors[column] * ~(is_last & (part.estimate is not None))),
        (row * width + columns + number * size + column // size, part.to_totals[column] * is_last),
    )
    left, right, values = part.whole.products.entries(rows * columns)
    pieces = (
        Products.from_entries(a[left], b[right], values * f[left] * g[right], rows * width)
        for (a, f), (b, g) in product(maps, repeat=2)
    )
    return sum(pieces, Products.none())
