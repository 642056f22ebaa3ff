"""One period's counts, with the config's numbers that complete them: given N_j, scales, and the data's own numbers."""

from dataclasses import replace
from functools import cached_property

from taubr.config.selections import by_bin
from taubr.counts.counts import TallyKey
from taubr.counts.exclusive import with_total
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.counts.totals.mc_totals import McTotals
from taubr.counts.totals.other_decays import OtherDecays
from taubr.errors import TaubrError


class Totals(McTotals):
    @cached_property
    def other_decays(self) -> OtherDecays:
        return OtherDecays(self)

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
