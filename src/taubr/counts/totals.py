"""Counts together with the config's numbers that complete them: given N_j, and the data's total."""

from functools import cached_property

import numpy as np

from taubr.counts.counts import Counts, TallyKey
from taubr.counts.exclusive import with_total
from taubr.counts.recipes import Recipe, is_skimmed
from taubr.counts.samples import Samples, outside_number
from taubr.counts.skims import outside_totals, with_unseen
from taubr.counts.tally import ALL, Tally
from taubr.expressions.columns import Array


class Totals:
    def __init__(self, samples: Samples, counts: Counts) -> None:
        self.samples, self.config, self.counts = samples, samples.config, counts

    def given_generated(self, recipe: Recipe, tally: Tally) -> Array:
        """N_j of the recipe's skimmed modes, and NaN for the others."""
        given = {rule.name: outside_number(self.config.modes[rule.name]) for rule in recipe.rules if is_skimmed(rule)}
        return outside_totals(tally, recipe.modes, given)

    def mc_under(self, variation: str) -> Tally:
        """All the MC's samples in one tally, with the decays that skims dropped."""
        parts = []
        for recipe in self.samples.mc_recipes:
            tally = self.counts.tallies[recipe.key_under(variation)]
            parts.append(with_unseen(tally, self.given_generated(recipe, tally)))
        return sum(parts[1:], parts[0])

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
    def data(self) -> Tally | None:
        if "data" not in self.samples.recipes:
            return None
        tally, histograms = self.counts.tallies[TallyKey("data")], self.config.data.histograms
        return with_total(tally, histograms.total) if histograms and isinstance(histograms.total, float) else tally

    @property
    def has_binned_data(self) -> bool:
        return self.config.data.histograms is not None or self.counts.recipes.get(TallyKey("data")) == ""
