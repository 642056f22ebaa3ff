"""The MC's pair sums over all its samples, with N_jk from where the config and the files give it."""

from dataclasses import dataclass

import numpy as np

from taubr.config.schema import Normalisation
from taubr.counts.pair_skims import with_unseen_pairs
from taubr.counts.recipes import Recipe, is_skimmed
from taubr.counts.skims import with_unseen
from taubr.counts.tally import ALL, Tally
from taubr.counts.totals import Totals
from taubr.errors import TaubrError
from taubr.expressions.columns import Array


class NoPairsError(TaubrError):
    """The counts do not give the efficiency of each pair of modes."""


@dataclass(frozen=True)
class PairSums:
    tally: Tally  # with the columns j * K + k
    from_totals: bool  # N_jk is N_j N_k / sum(N)
    seen: Tally  # before the events that a skim dropped were added


def pair_sums(totals: Totals, variation: str = "") -> PairSums:
    whole, seen, from_totals = [], [], False
    for recipe in totals.samples.mc_recipes:
        key = recipe.key_under(variation)
        tally = totals.counts.tallies[key]
        if tally.pairs is None:
            raise NoPairsError(
                f"pairs: the counts of {key} have no sums over pairs of taus, as they were made without `pairs` or by "
                "taubr 0.1. Count again with this config."
            )
        seen.append(tally.pairs)
        whole.append(tally.pairs)
        if any(map(is_skimmed, recipe.rules)):
            generated, from_totals = _generated_pairs(totals, recipe, tally, tally.pairs)
            counted = np.array([*(rule.counted for rule in recipe.pair_rules), False])
            both_taus = _counts_both_taus(totals, recipe, generated[np.ix_(counted, counted)], from_totals)
            whole[-1] = with_unseen_pairs(tally.pairs, generated, counted, both_taus, bool(recipe.other_names))
    found, size = PairSums(sum(whole[1:], whole[0]), from_totals, sum(seen[1:], seen[0])), len(totals.config.modes) + 1
    if totals.config.pairs is True and not found.tally.sums[ALL].reshape(size, size)[:-1, :-1].any():
        raise NoPairsError(
            "pairs: no MC event has two taus of the modes. If a row holds one candidate, name its partner's truth with "
            "`pairs: {other: {sigMode: tagMode}}`, or tie an event's rows with `event_id`."
        )
    return found


def _generated_pairs(totals: Totals, recipe: Recipe, tally: Tally, pairs: Tally) -> tuple[Array, bool]:
    """A skimmed sample's N_jk, and whether that had to be made from its N_j."""
    size = len(recipe.modes) + 1
    in_tree, seen = pairs.outside[0].reshape(size, size), pairs.sums[ALL].reshape(size, size)
    if np.isfinite(in_tree).all() and in_tree[:-1, :-1].any():
        return in_tree, False
    remedy = "give every mode a `generated` expression over one tree that has the truth of both taus"
    if not all(rule.counted for rule in recipe.pair_rules):
        raise NoPairsError(
            f"pairs: {recipe.sample} is skimmed and does not give every mode, so its N_j do not tell how the other "
            f"taus were generated. To mend that, {remedy}."
        )
    if seen[-1, :-1].any() or seen[:-1, -1].any():
        raise NoPairsError(
            "pairs: the MC is skimmed and has taus of no mode, of which it is not known how many were generated. Add a "
            f"mode with `truth: rest` and its `generated`, or {remedy}."
        )
    by_mode = with_unseen(tally, totals.given_generated(recipe, tally)).sums[ALL]
    return np.outer(by_mode, by_mode) / by_mode.sum(), True


def _counts_both_taus(totals: Totals, recipe: Recipe, generated: Array, from_totals: bool) -> bool:
    """Whether N_j counts both taus of an event. With one candidate a row, it may count just one side."""
    if not recipe.other_names:
        return True
    given = totals.config.normalisation
    if from_totals:
        return not (isinstance(given, Normalisation) and given.decays_per_event == 1)
    return bool(np.allclose(generated, generated.T, rtol=1e-9))
