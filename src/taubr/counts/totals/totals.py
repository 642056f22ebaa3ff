"""One period's counts, with the config's numbers that complete them: given N_j, scales, and the data's own numbers."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from taubr.config.selections import by_bin
from taubr.counts.counts import Counts, TallyKey
from taubr.counts.exclusive import with_total
from taubr.counts.samples.recipes import Recipe, is_skimmed
from taubr.counts.samples.sample_files import given_number, production_of
from taubr.counts.samples.samples import Samples
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.counts.totals.skims import outside_totals, with_unseen
from taubr.errors import TaubrError
from taubr.expressions.columns import Array


class Totals:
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

    @cached_property
    def counts_other_decays(self) -> bool:
        """Whether the MC's candidates of no mode are the other decays, in their right number beside each N_j."""
        config = self.config
        if (
            self.mc is None
            or self.composition[-1] <= 0
            or any(recipe.totals() for recipe in self.samples.mc_recipes if not recipe.forced)
        ):
            return False
        if any(mode.files and not mode.truth for mode in config.modes.values()):
            return False
        return not (config.mc.unmatched == "ignore" and config.backgrounds)  # which may be subtracting them

    @property
    def has_uncounted_decays(self) -> bool:
        """Whether the MC has candidates of no mode, and does not tell how many such decays there are."""
        return self.mc is not None and self.composition[-1] > 0 and not self.counts_other_decays

    @cached_property
    def data(self) -> Tally | None:
        given = self.config.data
        if given.counts is not None:
            tally = Tally.empty(len(self.config.selections), 1)
            tally.sums[:PRESELECTED, 0] = [
                *map(by_bin(self.config.selections, given.counts).get, self.config.selections)
            ]
            tally.sums[PRESELECTED] = tally.sums[:PRESELECTED].sum()
            return with_total(replace(tally, squares=tally.sums), given.total or tally.sums[PRESELECTED, 0])
        if "data" not in self.samples.recipes:
            return None
        tally, histograms = self.counts.tallies[TallyKey("data")], given.histograms
        return with_total(tally, histograms.total) if histograms and isinstance(histograms.total, float) else tally

    @property
    def has_binned_data(self) -> bool:
        data = self.config.data
        return data.histograms is not None or data.counts is not None or self.counts.recipes.get(TallyKey("data")) == ""

    def background(self, name: str, variation: str = "") -> Tally:
        """Where a variation's errors were not counted, as they do not bear on B, the nominal ones stand in."""
        recipe, systematic = self.samples.recipes[f"backgrounds.{name}"], variation.rpartition(".")[0]
        nominal = self.counts.tallies[TallyKey(recipe.sample)]
        if variation not in recipe.changes or not variation:
            return nominal
        if self._is_recorded(recipe.sample) and not self.config.systematics[systematic].samples:
            return nominal
        tally = self.counts.tallies[recipe.key_under(variation)]
        return replace(nominal, sums=tally.sums, outside=tally.outside) if tally.products is None else tally

    def generated_events(self, name: str, variation: str = "") -> float:
        """Of a background that is given by its cross section."""
        given = self.config.backgrounds[name].generated
        events = given.value if given and given.value else float(self.background(name, variation).outside[0, 0])
        if events <= 0:
            raise TaubrError(f"backgrounds.{name}.generated is {events:g}, and must be positive. Check it.")
        return events

    def files_of(self, sample: str) -> set[str]:
        """Their digests; or, for arrays that were filled in, something that tells the sample's events."""
        digests = {file.digest for file in self.counts.inputs if file.sample == sample}
        tally = self.counts.tallies.get(TallyKey(sample))
        if digests or tally is None:
            return digests
        # The MC's N_j do not change with its selections or scale factors. Other samples' sizes may agree by chance.
        return {
            repr((tally.sums[ALL] if TallyKey(sample).is_mc and len(self.config.modes) > 1 else tally.sums).tolist())
        }

    def _is_recorded(self, sample: str) -> bool:
        """Whether it was read from the data's files, under whatever names."""
        own, data, mc = (
            {file.digest for file in self.counts.inputs if file.sample == key} for key in (sample, "data", "mc")
        )
        return bool(own & data - mc)


def forced_factors(column: int, size: int) -> Array:
    """On the pairs (j, k) of signal MC, such that they count the forced tau alone."""
    factors = np.zeros((size, size))
    factors[column], factors[column, column] = 1, 0.5
    return factors.ravel()
