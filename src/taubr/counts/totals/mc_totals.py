"""One period's MC samples, completed with the config's given N_j and scales."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from taubr.counts.counts import Counts
from taubr.counts.samples.recipes import Recipe, is_skimmed
from taubr.counts.samples.sample_files import given_number, production_of
from taubr.counts.samples.samples import Samples
from taubr.counts.tally import ALL, Tally
from taubr.counts.totals.skims import outside_totals, with_unseen
from taubr.errors import TaubrError
from taubr.expressions.columns import Array


class McTotals:
    def __init__(self, samples: Samples, counts: Counts) -> None:
        self.samples, self.config, self.counts = samples, samples.config, counts

    def given_generated(self, recipe: Recipe, tally: Tally) -> Array:
        """N_j of the recipe's skimmed modes, and NaN for the others."""
        given = {rule.name: given_number(self.config, recipe, rule.name) for rule in recipe.rules if is_skimmed(rule)}
        return outside_totals(tally, recipe.modes, given)

    def scale_of(self, recipe: Recipe) -> float:
        production = production_of(self.config, recipe)
        return production.scale if production else 1.0

    def mc_under(self, variation: str, completed: bool = True) -> Tally:
        """All the MC's samples in one tally; if `completed`, with the decays that skims dropped."""
        parts = [self.part(recipe, variation, completed) for recipe in self.samples.mc_recipes]
        return sum(parts[1:], parts[0])

    def part(self, recipe: Recipe, variation: str = "", completed: bool = True) -> Tally:
        tally = self.counts.tallies[recipe.key_under(variation)]
        totals = self.given_generated(recipe, tally)
        if recipe.forced:
            tally, totals = self._forced_taus(recipe, tally, totals)
        return replace(with_unseen(tally, totals) if completed else tally, pairs=None).scaled(self.scale_of(recipe))

    def counts_forced_events(self, recipe: Recipe, tally: Tally) -> bool:
        """Whether signal MC's `generated` is of events. An expression of the truth counts decays."""
        column = recipe.modes.index(str(recipe.forced))
        keys = {rule.name: rule.generated or {} for rule in recipe.rules}[str(recipe.forced)]
        return "source" in keys or bool("tree" in keys and np.isnan(tally.outside[1, column]))

    def _forced_taus(self, recipe: Recipe, tally: Tally, totals: Array) -> tuple[Tally, Array]:
        """Only the forced tau of signal MC has the usual partners. Where both taus decay so, each is half of it."""
        column, size = recipe.modes.index(str(recipe.forced)), len(totals)
        is_forced, is_of_events = np.arange(size) == column, self.counts_forced_events(recipe, tally)
        totals = np.where(is_forced, totals, np.nan)
        has_both_taus = bool(tally.sums[ALL, ~is_forced].any())
        if tally.pairs and has_both_taus and (is_of_events or np.isnan(totals[column])):
            kept = replace(tally.pairs.scaled(forced_factors(column, size)).over_partners(), outside=tally.outside)
        else:
            kept = tally.scaled(1.0 * is_forced)
            if is_of_events and has_both_taus:  # the other tau adds its share of such decays
                totals = totals * (1 + self.generic_shares(recipe)[column])
        return replace(kept, multiplicity=np.zeros(3)), totals

    def generic_shares(self, needed_by: Recipe) -> Array:
        if not any(not recipe.forced for recipe in self.samples.mc_recipes if production_of(self.config, recipe)):
            raise TaubrError(
                f"mc.{needed_by.sample} is skimmed, and no generic production tells how its other taus were generated. "
                "Add one, or take `generated` from a tree that has the truth of both taus."
            )
        return np.asarray(self.composition / self.composition.sum())

    @cached_property
    def composition(self) -> Array:
        """N_j, and last that of no mode, without the signal productions, which say nothing of the ratios."""
        generic = [recipe for recipe in self.samples.mc_recipes if not recipe.forced]
        parts = [self.part(recipe).sums[ALL] for recipe in generic]
        return np.sum(parts, axis=0) if parts else np.append(np.ones(len(self.config.modes)), 0)

    @cached_property
    def mc(self) -> Tally | None:
        return self.mc_under("") if self.samples.mc_recipes else None

    def generated(self) -> tuple[Array | None, Array | None]:
        """N_j of the modes, and the effective counts (sum w)^2 / sum w^2 behind it. None for given efficiencies."""
        if self.mc is None:
            given = self.config.efficiency.generated if self.config.efficiency else None
            return given, given
        totals, squares = (cells[ALL, : len(self.config.modes)] for cells in (self.mc.sums, self.mc.squares))
        return totals, totals**2 / np.maximum(squares, 1e-300)

    @cached_property
    def event_weights(self) -> Array:
        """What one more MC event would add to an efficiency of each mode, and of no mode. 0 where that is unknown."""
        totals, effective = self.generated()
        if totals is None or effective is None:
            return np.zeros(len(self.config.modes) + 1)
        return np.append(1 / np.where(effective > 0, effective, np.inf), 0)


def forced_factors(column: int, size: int) -> Array:
    """On the pairs (j, k) of signal MC, such that they count the forced tau alone."""
    factors = np.zeros((size, size))
    factors[column], factors[column, column] = 1, 0.5
    return factors.ravel()
