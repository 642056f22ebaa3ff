"""One period's MC samples, completed with the config's given N_j and scales, and added up.

A sample is generic if both taus of an event decay freely. In signal MC, a production with `forced`, one tau of every
event decays to the forced mode. With K = modes + 1, arrays over the modes end with an element for no mode.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from taubr.counts.counts import Counts
from taubr.counts.samples.recipes import Recipe, is_skimmed
from taubr.counts.samples.sample_files import find_production, given_number
from taubr.counts.samples.samples import Samples
from taubr.counts.tally import ALL, Tally
from taubr.counts.totals.skims import outside_totals, with_unseen
from taubr.errors import TaubrError
from taubr.expressions.columns import Array

_SMALLEST_SQUARES = 1e-300  # a guard against 0 / 0 for a mode with no MC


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
        tally = self.counts.tallies[recipe.key_under(variation)]
        generated = self.given_generated(recipe, tally)
        if recipe.forced:
            tally, generated = self._forced_tau_alone(recipe, tally, generated)
        if completed:
            tally = with_unseen(tally, generated)
        return replace(tally, pairs=None).scaled(self.sample_scale(recipe))

    def given_generated(self, recipe: Recipe, tally: Tally) -> Array:
        """Return N_j of a sample's skimmed modes, before its scale, and NaN for the others. Shape (K,)."""
        skimmed_modes = [rule.name for rule in recipe.rules if is_skimmed(rule)]
        given = {mode: given_number(self.config, recipe, mode) for mode in skimmed_modes}
        return outside_totals(tally, recipe.modes, given)

    def sample_scale(self, recipe: Recipe) -> float:
        """Return the factor on all of a sample's weights: a production's `scale`, and otherwise 1."""
        production = find_production(self.config, recipe)
        return production.scale if production else 1.0

    @property
    def generic_recipes(self) -> list[Recipe]:
        """The recipes of the MC's samples, without those of signal MC."""
        return [recipe for recipe in self.samples.mc_recipes if not recipe.forced]

    def counts_forced_events(self, recipe: Recipe, tally: Tally) -> bool:
        """Return whether the `generated` of signal MC is a number of events, and not of decays to the forced mode.

        A ready number is of events. So is an expression that adds up sums, as over a tree of runs, which shows in that
        its squared weights are unknown. An expression of the truth counts decays, of which an event may have two.
        """
        rules = {rule.name: rule for rule in recipe.rules}
        forced_rule = rules[str(recipe.forced)]
        if forced_rule.has_ready_total:
            return True
        has_unknown_squares = bool(np.isnan(tally.outside[1, recipe.forced_column]))
        return forced_rule.has_total_in_other_tree and has_unknown_squares

    def _forced_tau_alone(self, recipe: Recipe, tally: Tally, generated: Array) -> tuple[Tally, Array]:
        """Return the tally and the N_j of signal MC, with every column emptied but the forced mode's.

        Only the forced tau has the usual partners: the other one always has a partner of the forced mode, which would
        bias its efficiency. Where both taus decay to the forced mode, each counts as half of the forced one. That takes
        the sums by pair. Without them, or if N_j counts decays, all taus of the mode are kept.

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

        if tally.pairs is not None and has_both_taus and not counts_decays:
            forced_pairs = tally.pairs.scaled(forced_factors(column, n_columns))
            forced = replace(forced_pairs.summed_over_partners(), outside=tally.outside)
        else:
            forced = tally.scaled(is_forced.astype(float))
            if counts_events and has_both_taus:  # the other tau adds its share of such decays
                generated = generated * (1 + self.generic_shares(recipe)[column])
        # What is left no longer has the counted number of candidates an event.
        return replace(forced, multiplicity=np.zeros(3)), generated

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
