"""One period's counts, with the config's numbers that complete them: given N_j, scales, and the data's own numbers."""

from dataclasses import replace
from functools import cached_property

from taubr.config.selections import counts_by_row
from taubr.counts.counts import TallyKey
from taubr.counts.exclusive import with_total
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.counts.totals.kept_share import is_beyond_cut
from taubr.counts.totals.mc_totals import McTotals
from taubr.counts.totals.other_decays import OtherDecays
from taubr.errors import TaubrError


class Totals(McTotals):
    """The tallies from which one period's model is built: the MC's, as in `McTotals`, the data's and the backgrounds'.

    `match_counts` makes them, once it has checked that the counts belong to the config.
    """

    @cached_property
    def other_decays(self) -> OtherDecays:
        """What the MC says of the decays of no mode."""
        return OtherDecays(self)

    @cached_property
    def data(self) -> Tally | None:
        """The data's tally, whether counted or typed into the config. None under `fractions` or `data.expected`."""
        if self.config.data.counts is not None:
            return self._typed_data()
        if "data" not in self.samples.recipes:
            return None
        tally = self.counts.tallies[TallyKey("data")]
        histograms = self.config.data.histograms
        if histograms and isinstance(histograms.total, float):
            return with_total(tally, histograms.total)
        return tally

    def _typed_data(self) -> Tally:
        """Return the tally of `data.counts`, which are unweighted events in exclusive selections."""
        data = self.config.data
        selections = self.config.selections
        assert data.counts is not None
        given_counts = counts_by_row(selections, data.counts)
        tally = Tally.empty(len(selections), 1)
        tally.sums[:PRESELECTED, 0] = [given_counts.get(name) for name in selections]
        tally.sums[PRESELECTED] = tally.sums[:PRESELECTED].sum()
        total = data.total or tally.sums[PRESELECTED, 0]
        return with_total(replace(tally, squares=tally.sums), total)

    @property
    def has_binned_data(self) -> bool:
        """Whether the data are histograms or typed counts, so that nothing is known of single events."""
        data = self.config.data
        is_from_python = self.counts.recipes.get(TallyKey("data")) == ""  # such histograms have no digest
        return data.histograms is not None or data.counts is not None or is_from_python

    def background(self, name: str, variation: str = "") -> Tally:
        """Return a background's tally under a variation, before its scale.

        Where a variation's errors were not counted, as they do not bear on B, the nominal ones stand in.
        """
        recipe = self.samples.recipes[f"backgrounds.{name}"]
        nominal = self.counts.tallies[TallyKey(recipe.sample)]
        if not variation or variation not in recipe.changes:
            return nominal
        # A sideband of the data is varied only by a systematic that names it.
        systematic, _, _ = variation.rpartition(".")
        if self._is_read_from_data(recipe.sample) and not self.config.systematics[systematic].samples:
            return nominal
        varied = self.counts.tallies[recipe.key_under(variation)]
        if varied.products is None:
            return replace(nominal, sums=varied.sums, outside=varied.outside)
        return varied

    def generated_events(self, name: str, variation: str = "") -> float:
        """Return the number of generated events of a background that is given by its cross section."""
        generated = self.config.backgrounds[name].generated
        if generated and generated.value:
            events = generated.value
        else:
            events = float(self.background(name, variation).outside[0, 0])
        if events <= 0:
            raise TaubrError(f"backgrounds.{name}.generated is {events:g}, and must be positive. Check it.")
        return events

    def background_fraction(self, name: str) -> float:
        """Return the share of a background's events that its `cut` keeps, which its scale must make up for.

        Raises:
            TaubrError: It has a `fraction`, though the cut was applied to its `generated` too.
        """
        fraction = self.config.backgrounds[name].fraction
        if fraction is None:
            return 1.0
        for total in self.samples.recipes[f"backgrounds.{name}"].totals():
            if not is_beyond_cut(total, self.background(name)):
                raise TaubrError(
                    f"backgrounds.{name}.fraction has no meaning, as the `cut` itself was applied to "
                    f"{total.config_key}. Remove it."
                )
        return fraction

    def identify_events(self, sample: str) -> set[str]:
        """Return what identifies a sample's events: its files' digests, or its sums if it was filled from arrays."""
        key = TallyKey(sample)
        digests = self._file_digests(sample)
        if digests or key not in self.counts.tallies:
            return digests
        sums = self.counts.tallies[key].sums
        # The MC's N_j do not change with its selections or scale factors. Other samples' sizes may agree by chance.
        if key.is_mc and len(self.config.modes) > 1:
            sums = sums[ALL]
        # The last digits depend on the order of the sum, and so on the selections.
        return {" ".join(f"{value:.10g}" for value in sums.ravel())}

    def _is_read_from_data(self, sample: str) -> bool:
        """Return whether a sample was read from files of the data that are not also the MC's, under whatever paths."""
        recorded_files = self._file_digests("data") - self._file_digests("mc")
        return not recorded_files.isdisjoint(self._file_digests(sample))

    def _file_digests(self, sample: str) -> set[str]:
        """Return the digests of the files that were counted for a sample."""
        return {file.digest for file in self.counts.inputs if file.sample == sample}
