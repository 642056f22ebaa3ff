"""Counts together with the config's numbers that complete them: given N_j, and the data's total."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from taubr.config.schema import Config
from taubr.counts.counts import Counts, TallyKey
from taubr.counts.exclusive import with_total
from taubr.counts.recipes import Recipe, is_skimmed
from taubr.counts.samples import Samples, outside_number
from taubr.counts.skims import outside_totals, with_unseen
from taubr.counts.tally import ALL, Tally
from taubr.expressions.columns import Array


def counts_other_decays(config: Config, mc: Tally) -> bool:
    """Whether the MC's candidates of no mode are the other decays, in their right number beside each N_j."""
    if mc.sums[ALL, -1] <= 0 or any(
        mode.generated or (mode.files and not mode.truth) for mode in config.modes.values()
    ):
        return False
    return not (config.mc.unmatched == "ignore" and config.backgrounds)  # which may be subtracting them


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
    def has_uncounted_decays(self) -> bool:
        """Whether the MC has candidates of no mode, and does not tell how many such decays there are."""
        return self.mc is not None and self.mc.sums[ALL, -1] > 0 and not counts_other_decays(self.config, self.mc)

    def background(self, name: str, variation: str = "") -> Tally:
        """Where a variation's errors were not counted, as they do not bear on B, the nominal ones stand in."""
        recipe, systematic = self.samples.recipes[f"backgrounds.{name}"], variation.rpartition(".")[0]
        nominal = self.counts.tallies[TallyKey(recipe.sample)]
        if not variation or (self._is_recorded(recipe.sample) and not self.config.systematics[systematic].samples):
            return nominal
        tally = self.counts.tallies[recipe.key_under(variation)]
        return replace(nominal, sums=tally.sums) if tally.products is None else tally

    def _is_recorded(self, sample: str) -> bool:
        """Whether it was read from the data's files, under whatever names."""
        own, data, mc = (
            {file.digest for file in self.counts.inputs if file.sample == key} for key in (sample, "data", "mc")
        )
        return bool(own & data - mc)

    @property
    def has_binned_data(self) -> bool:
        return self.config.data.histograms is not None or self.counts.recipes.get(TallyKey("data")) == ""
