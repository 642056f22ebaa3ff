"""One period's config and counts -> its part of the Model, as it stands or under a variation."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.counts.totals.pair_totals import PairSums, pair_sums
from taubr.counts.totals.totals import Totals
from taubr.errors import TaubrError, located
from taubr.model.building import observed
from taubr.model.building.corrections import corrections_of
from taubr.model.building.data_covariance import predicted_covariance_of
from taubr.model.building.efficiency import (
    counted_efficiency,
    given_efficiency,
    pair_efficiency,
    require_mc,
    without_preselection,
)
from taubr.model.building.other_decays import columns_of, partners_of, without_selected_unmatched
from taubr.model.building.parameters import Parameters
from taubr.model.efficiency import Efficiency
from taubr.model.model import Background, Observed, Period
from taubr.model.pairs import PairEfficiency


class PeriodBuilder:
    """`independent` gives the model of `correlations: none`.

    `shared` names, for "mc" and "backgrounds.NAME", an earlier period that has the same events.
    """

    def __init__(
        self, totals: Totals, parameters: Parameters, shared: Mapping[str, str], independent: bool, with_pairs: bool
    ) -> None:
        self._totals, self._config, self._parameters = totals, totals.config, parameters
        self._shared, self._independent, self._with_pairs = shared, independent, with_pairs

    @cached_property
    def nominal(self) -> Period:
        efficiency, mc = self._efficiency("", self._independent)
        period = self._period(efficiency, mc, "")
        if not self._totals.samples.lookups:
            return period
        exact = replace(period, efficiency=self._efficiency("", independent=False)[0]) if self._independent else period
        return replace(period, corrections=corrections_of(self._totals, exact, mc))

    def varied(self, name: str, side: str) -> Period:
        if name not in self._config.systematics:
            return self.nominal
        systematic, key = self._totals.samples.systematics[name], f"{name}.{side}"
        period, variation = self.nominal, systematic.variations[side]
        if any(key in recipe.changes for recipe in self._totals.samples.recipes.values()):
            with located(f"systematics.{key}"):
                period = self._period(*self._efficiency(key, self._independent), key)
        backgrounds = {
            background: replace(
                part,
                scale=replace(
                    part.scale, constant=part.scale.constant * variation.background_factor.get(background, 1)
                ),
            )
            for background, part in period.backgrounds.items()
        }
        decays = replace(period.decays, constant=period.decays.constant * (variation.normalisation_factor or 1))
        period = replace(period, decays=decays, backgrounds=backgrounds, corrections={})
        factors = systematic.efficiency_factors(side, len(self._config.modes) + 1)
        if factors is None:
            return period
        scatter = period.predicted_covariance
        if scatter and scatter.signal:
            by_column = np.repeat(factors, len(scatter.signal.totals) // factors.shape[1], axis=1)
            scatter = replace(scatter, signal=scatter.signal.scaled(by_column))
        efficiency = period.efficiency.scaled(factors[:, : period.efficiency.mean.shape[1]])
        return replace(period, efficiency=efficiency, predicted_covariance=scatter)

    def data(self) -> Observed | None:
        """None for expected data, which follow from the whole model."""
        if self._config.fractions:
            return observed.from_fractions(self._config.fractions)
        tally = self._totals.data
        return observed.from_tally(tally, self._independent, self._totals.has_binned_data) if tally else None

    def _period(self, efficiency: Efficiency, mc: Tally | None, variation: str) -> Period:
        totals, samples = self._totals, self._totals.samples
        decays = self._parameters.decays(samples)
        backgrounds = {
            name: Background(
                self._background(name, variation),
                self._parameters.background(totals, name, variation),
                self._shared.get(f"backgrounds.{name}", samples.period),
                0.0 if section.counts is not None else float(totals.background(name).typical_weights()[0]),
            )
            for name, section in self._config.backgrounds.items()
        }
        # Counts of format 1 are weighed as they were, so that published numbers can be made again. A variation whose
        # errors were not counted is not weighed at all.
        is_as_released = totals.counts.has_format_1 and not (self._config.data.expected or self._config.uses_likelihood)
        is_unweighed = is_as_released or (mc and not mc.products)
        scatter = None if is_unweighed else predicted_covariance_of(totals, mc, variation, self._independent)
        kind, sample = self._config.normalisation_kind, self._shared.get("mc", samples.period)
        event_weights = totals.event_weights[: efficiency.mean.shape[1]]
        return Period(
            samples.selections, efficiency, decays, kind, backgrounds, scatter, mc=sample, event_weights=event_weights
        )

    def _efficiency(self, variation: str, independent: bool) -> tuple[Efficiency, Tally | None]:
        """With the tally that it is made from."""
        config, totals = self._config, self._totals
        if config.efficiency:
            return given_efficiency(totals.counts.modes, config.efficiency, independent), None
        tally, columns = totals.mc_under(variation), columns_of(totals)
        require_mc(totals.counts.modes, tally)
        if columns > len(config.modes) and tally.sums[PRESELECTED, -1] <= 0:
            raise TaubrError(
                "`normalisation: sample` cannot find the number of decays: the modes leave some decays out, and none "
                "of those pass the preselection. Give a luminosity or {decays: N}; or unitarity, for shares of these "
                "modes."
            )
        kept = without_selected_unmatched(columns, config)
        kept = np.tile(kept, ((len(tally.sums) - 1) // len(kept), 1))  # twice over in a joint tally
        if self._with_pairs:
            sums = pair_sums(totals, variation)
            return self._by_pair(sums, columns, independent, bool(variation)).scaled(kept), sums.tally
        efficiency = counted_efficiency(tally, columns, independent).scaled(kept)
        is_preselected = config.counts_events or self._histograms_are_preselected(tally)
        return efficiency if is_preselected else without_preselection(efficiency), tally

    def _by_pair(self, sums: PairSums, columns: int, independent: bool, is_varied: bool) -> PairEfficiency:
        like = self.nominal.efficiency if is_varied else None
        if isinstance(like, PairEfficiency):
            return pair_efficiency(sums, columns, like.partners, independent, like)
        return pair_efficiency(sums, columns, partners_of(self._totals, columns), independent)

    def _histograms_are_preselected(self, mc: Tally) -> bool:
        """Whether the data's total is just its histogram's sum, whose MC counterpart the flow bins then give."""
        data = self._totals.data
        if data is None or not np.isclose(data.sums[PRESELECTED], data.sums[ALL], rtol=1e-6).all():
            return False
        return not np.allclose(mc.sums[:PRESELECTED].sum(axis=0), mc.sums[PRESELECTED], rtol=1e-6)

    def _background(self, name: str, variation: str) -> Observed:
        section = self._config.backgrounds[name]
        if section.counts is not None:
            return observed.from_numbers(self._config, section)
        tally = self._totals.background(name, variation)
        counted = observed.from_tally(tally, self._independent)
        if section.generated is None or self._independent:
            return counted
        return observed.of_known_total(counted, tally, self._totals.generated_events(name, variation))
