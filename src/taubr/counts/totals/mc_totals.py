"""One period's MC samples, completed with the config's given N_j and scales, and added up.

A sample is generic if both taus of an event decay freely. In signal MC, a production with `forced`, one tau of every
event decays to the forced mode. With K = modes + 1, arrays over the modes end with an element for no mode.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from taubr.counts.counts import Counts
from taubr.counts.samples.recipes import ModeRule, Recipe, is_skimmed
from taubr.counts.samples.sample_files import find_production, given_number
from taubr.counts.samples.samples import Samples
from taubr.counts.tally import ALL, Tally
from taubr.counts.totals.kept_share import kept_shares, with_kept_totals, with_sampling_errors
from taubr.counts.totals.skims import outside_totals, with_unseen
from taubr.errors import TaubrError
from taubr.expressions.columns import Array

_SMALLEST_SQUARES = 1e-300  # a guard against 0 / 0 for a mode with no MC


class _ForcedTau(NamedTuple):
    """What signal MC gives without `pairs`.

    Attributes:
        tally: Its sums, of the forced mode alone.
        generated: The N_j that they are to be completed to, and NaN where there is none. Shape (K,).
        seen_squares: The squared weights of its events, where the two halves of one forced tau are separate candidates
            in `tally.squares`. Shape (K,).
        factors: What each column of the counted sums was multiplied by. Shape (K^2,) for those by pair, or else (K,).
    """

    tally: Tally
    generated: Array
    seen_squares: Array | None
    factors: Array


class McTotals:
    """The n_ij and N_j of one period's MC, from its counts and the numbers that only the config has.

    Attributes:
        samples: The period's samples.
        config: Its config.
        counts: Its counts, as they were counted.
    """

    def __init__(self, samples: Samples, counts: Counts) -> None:
        self.samples = samples
        self.config = samples.config
        self.counts = counts

    @cached_property
    def mc(self) -> Tally | None:
        """The nominal tally of all the MC. None if the config gives the efficiencies as numbers."""
        return self.mc_under("") if self.samples.mc_recipes else None

    def mc_under(self, variation: str, completed: bool = True) -> Tally:
        """Return the sum of all the MC's samples under a variation; if `completed`, with what skims dropped."""
        tallies = [self.sample_tally(recipe, variation, completed) for recipe in self.samples.mc_recipes]
        return sum(tallies[1:], tallies[0])

    def sample_tally(self, recipe: Recipe, variation: str = "", completed: bool = True) -> Tally:
        """Return what one sample adds to the MC: its tally times its scale, without `pairs`.

        Args:
            recipe: The sample's recipe. Of signal MC, only the forced tau is kept.
            variation: The variation, or "" for the nominal tally.
            completed: Whether the decays that a skim dropped are added.
        """
        counted = self.counted(recipe, variation)
        generated = self.given_generated(recipe, counted)
        shares = kept_shares(self.config, recipe, counted)
        tally = with_kept_totals(counted, shares)
        seen_squares = None
        if recipe.forced:
            tally, generated, seen_squares, _ = self._forced_tau_alone(recipe, tally, generated)
        if completed:
            tally = with_sampling_errors(with_unseen(tally, generated, seen_squares=seen_squares), shares)
        return replace(tally, pairs=None, change_products=None).scaled(self.sample_scale(recipe))

    def column_factors(self, recipe: Recipe) -> Array:
        """Return what `sample_tally` multiplies each column of a sample's nominal sums by.

        The shape is (K^2,) if it starts from the sums by pair, and otherwise (K,).
        """
        factors = np.ones(len(recipe.modes) + 1)
        if recipe.forced:
            counted = self.counted(recipe)
            factors = self._forced_tau_alone(recipe, counted, self.given_generated(recipe, counted)).factors
        return factors * self.sample_scale(recipe)

    def counted(self, recipe: Recipe, variation: str = "") -> Tally:
        """Return a sample's tally under a variation, with any factors that the systematic has for this sample alone."""
        tally = self.counts.tallies[recipe.key_under(variation)]
        name, _, side = variation.rpartition(".")
        if name not in self.samples.systematics:
            return tally
        factors = self.samples.systematics[name].sample_factors(side, recipe.sample)
        return tally if factors is None else tally.with_scale_factors(factors)

    def given_generated(self, recipe: Recipe, tally: Tally, whole: bool = False) -> Array:
        """Return N_j of a sample's skimmed modes, and NaN for the others, from its `counted` tally. Shape (K,).

        They are in the units of its own weights, before its scale. Unless `whole`, any `fraction` has multiplied them.
        For the forced mode of signal MC, `counts_forced_events` says what the number is of.
        """
        skimmed_modes = [rule.name for rule in recipe.rules if is_skimmed(rule)]
        given = {mode: given_number(self.config, recipe, mode) for mode in skimmed_modes}
        generated = outside_totals(tally, recipe.modes, given)
        if recipe.forced and self._has_totals_of_both_taus(recipe, tally):
            generated[recipe.forced_column] = generated[:-1].sum() / 2
        return generated if whole else generated * kept_shares(self.config, recipe, tally)

    def sample_scale(self, recipe: Recipe) -> float:
        """Return the factor on all of a sample's weights: a production's `scale`, and otherwise 1."""
        production = find_production(self.config, recipe)
        return production.scale if production else 1.0

    @property
    def generic_recipes(self) -> list[Recipe]:
        """The recipes of the MC's samples, without those of signal MC."""
        return [recipe for recipe in self.samples.mc_recipes if not recipe.forced]

    def counts_forced_events(self, recipe: Recipe, tally: Tally) -> bool:
        """Return whether `given_generated` has a number of events for signal MC, and not of decays to its mode.

        A ready number is of events, unless it is the mode's own number of decays and cannot be turned into one. So is
        an expression that adds up sums, as over a tree of runs, which shows in that its squared weights are unknown.
        An expression of the truth counts decays, of which an event may have two.
        """
        if not _is_ready_sum(_forced_rule(recipe), recipe, tally):
            return False
        return not self._reads_decays_by_mode(recipe, tally) or self._has_totals_of_both_taus(recipe, tally)

    def _reads_decays_by_mode(self, recipe: Recipe, tally: Tally) -> bool:
        """Return whether signal MC takes the forced mode's own `generated`, and that counts decays in its files.

        The mode's `generated` counts decays in the generic MC. It does here too if the other modes' are filled beside
        it. If those are all empty, it was filled for the forced tau alone. One that other modes share, as a cutflow's
        first bin, cannot be of one mode's decays.
        """
        forced_rule = _forced_rule(recipe)
        production = find_production(self.config, recipe)
        assert production is not None
        of_mode = self.config.modes[forced_rule.name].generated
        if production.generated.get(forced_rule.name, of_mode) != of_mode:
            return False
        other_rules = [rule for rule in recipe.rules if rule is not forced_rule and is_skimmed(rule)]
        if any(rule.generated == forced_rule.generated for rule in other_rules):
            return False
        if other_rules:
            return any(tally.outside[0, recipe.modes.index(rule.name)] != 0 for rule in other_rules)
        generic_rules = [rule for generic in self.generic_recipes for rule in generic.rules]
        return any(rule.name == forced_rule.name and rule.generated == forced_rule.generated for rule in generic_rules)

    def _has_totals_of_both_taus(self, recipe: Recipe, tally: Tally) -> bool:
        """Return whether ready totals of signal MC count every decay of both taus, and so sum to twice its events."""
        if tally.pairs is None or not all(_is_ready_sum(rule, recipe, tally) for rule in recipe.rules):
            return False
        has_other_modes = np.delete(tally.sums[ALL], recipe.forced_column).any()
        tallies = [self.counts.tallies[other.key] for other in self.samples.mc_recipes if other.key.is_production]
        has_decays_of_no_mode = any(other.sums[ALL, -1] for other in tallies)
        return bool(has_other_modes) and not has_decays_of_no_mode and self._reads_decays_by_mode(recipe, tally)

    def _forced_tau_alone(self, recipe: Recipe, tally: Tally, generated: Array) -> _ForcedTau:
        """Return the sums of signal MC, with every column emptied but the forced mode's.

        Only the forced tau has the usual partners: the other one always has a partner of the forced mode, which would
        bias its efficiency. Where both taus decay to the forced mode, each counts as half of the forced one. That takes
        the sums by pair, and the number of events. Without either, all taus of the mode are kept.

        Args:
            recipe: The recipe of the signal MC.
            tally: Its tally.
            generated: What `given_generated` returns for it. Shape (K,).
        """
        column = recipe.forced_column
        n_columns = len(generated)
        is_forced = np.arange(n_columns) == column
        generated = np.where(is_forced, generated, np.nan)
        counts_events = self.counts_forced_events(recipe, tally)
        counts_decays = not counts_events and not np.isnan(generated[column])
        has_both_taus = bool(tally.sums[ALL, ~is_forced].any())
        pairs = tally.pairs
        has_generated_pairs = pairs is not None and has_counted_pairs(pairs, n_columns)

        if pairs is None or not has_both_taus or (counts_decays and not has_generated_pairs):
            factors = is_forced.astype(float)
            forced = tally.scaled(factors)
            if counts_events and has_both_taus:  # the other tau adds its share of such decays
                decays_per_event = 1 + self.generic_shares(recipe)[column]
                generated = generated * decays_per_event
                forced = with_kept_totals(forced, np.full(n_columns, decays_per_event))
            # What is left no longer has the counted number of candidates an event.
            return _ForcedTau(replace(forced, multiplicity=np.zeros(3)), generated, None, factors)

        factors = forced_factors(column, n_columns)
        forced = pairs.scaled(factors).summed_over_partners()
        outside = tally.outside.copy()
        if counts_decays:
            # An event of two forced decays has 2 w in N_ff and 2 w^2 in its squares, so both are halved.
            outside[:, column] = pairs.outside @ factors
            generated[column] = outside[0, column]
        else:
            forced = replace(forced, outside_derivatives=tally.outside_derivatives)
            if self._has_totals_of_both_taus(recipe, tally):
                outside[:, column] = tally.outside[:, :-1].sum(axis=1) / 2
        forced = replace(forced, outside=outside, multiplicity=np.zeros(3))
        return _ForcedTau(forced, generated, _variances_of_totals(forced), factors)

    def generic_shares(self, needed_by: Recipe) -> Array:
        """Return each mode's share of the generic MC, which is how the other tau of signal MC decays. Shape (K,).

        Raises:
            TaubrError: There is no generic production. The message names the signal MC `needed_by`.
        """
        if not any(recipe.key.is_production for recipe in self.generic_recipes):
            raise TaubrError(
                f"mc.{needed_by.sample} is skimmed, and no generic production tells how its other taus were generated. "
                "Add one, or take `generated` from a tree that has the truth of both taus."
            )
        return np.asarray(self.composition / self.composition.sum())

    @cached_property
    def composition(self) -> Array:
        """N_j of the generic MC, as signal MC says nothing of the ratios. With none, each mode has 1. Shape (K,)."""
        generated = [self.sample_tally(recipe).sums[ALL] for recipe in self.generic_recipes]
        if not generated:
            return np.append(np.ones(len(self.config.modes)), 0)
        return np.asarray(np.sum(generated, axis=0))

    def generated(self) -> tuple[Array | None, Array | None]:
        """Return N_j, and the effective number of decays (sum w)^2 / sum w^2 behind it, each of shape (modes,).

        For efficiencies that are given as numbers, both are `efficiency.generated`, which may be None.
        """
        if self.mc is None:
            given = self.config.efficiency.generated if self.config.efficiency else None
            return given, given
        n_modes = len(self.config.modes)
        generated = self.mc.sums[ALL, :n_modes]
        squares = self.mc.squares[ALL, :n_modes]
        return generated, generated**2 / np.maximum(squares, _SMALLEST_SQUARES)

    @cached_property
    def event_weights(self) -> Array:
        """What one more MC event would add to an efficiency of each mode: 1 over its effective number of decays.

        It is 0 where that is unknown, and for no mode. Shape (K,).
        """
        _, effective = self.generated()
        if effective is None:
            return np.zeros(len(self.config.modes) + 1)
        weights = 1 / np.where(effective > 0, effective, np.inf)
        return np.append(weights, 0)


def _forced_rule(recipe: Recipe) -> ModeRule:
    """Return the rule of the forced mode of signal MC."""
    return next(rule for rule in recipe.rules if rule.name == recipe.forced)


def _is_ready_sum(rule: ModeRule, recipe: Recipe, tally: Tally) -> bool:
    """Return whether a mode's total was added up beforehand, as in a histogram or a tree of runs."""
    has_unknown_squares = bool(np.isnan(tally.outside[1, recipe.modes.index(rule.name)]))
    return rule.has_ready_total or (rule.has_total_in_other_tree and has_unknown_squares)


def _variances_of_totals(tally: Tally) -> Array | None:
    """Return var(N_j), the sum over events of their squared additions to N_j, if it was counted. Shape (K,)."""
    if tally.products is None:
        return None
    n_columns = tally.sums.shape[1]
    left, right = np.divmod(tally.products.keys, tally.sums.size)
    columns = left - (tally.sums.size - n_columns)
    is_variance = (left == right) & (columns >= 0)
    return np.bincount(columns[is_variance], tally.products.values[is_variance], n_columns)


def has_counted_pairs(pairs: Tally, n_columns: int) -> bool:
    """Return whether a tree of generated decays gave the N_jk of this pair tally. `n_columns` is K.

    A tree of single taus that nothing ties gives none: all its taus seem to have a partner of no mode.
    """
    generated = pairs.outside[0].reshape(n_columns, n_columns)
    return bool(np.isfinite(generated).all() and generated[:-1, :-1].any())


def forced_factors(column: int, n_columns: int) -> Array:
    """Return the factor on each pair (j, k) of signal MC such that the sums count the forced tau alone. Shape (K^2,).

    An event whose taus both decay to the forced mode has two candidates of it, so each counts half. With K = 3, and the
    forced mode in column 1:

    >>> forced_factors(1, 3).reshape(3, 3).tolist()
    [[0.0, 0.0, 0.0], [1.0, 0.5, 1.0], [0.0, 0.0, 0.0]]
    """
    factors = np.zeros((n_columns, n_columns))
    factors[column] = 1
    factors[column, column] = 0.5
    return factors.ravel()
