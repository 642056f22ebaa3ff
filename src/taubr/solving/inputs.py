"""A config and its counts -> the Problem to solve, as it stands or under a variation."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from taubr.config.schema import Config, Variation
from taubr.counts.counts import TallyKey
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.counts.totals import Totals
from taubr.solving import observed
from taubr.solving.efficiency import CountedEfficiency, GivenEfficiency
from taubr.solving.expected import expected_data
from taubr.stats.covariance import Floats
from taubr.stats.problem import Background, Normalisation, Observed, Problem


def normalisation_of(config: Config) -> Normalisation:
    given = config.normalisation
    if isinstance(given, str):
        return Normalisation("given" if config.fractions and given == "sample" else given)
    factors = [factor for factor in (given.decays, given.luminosity, given.cross_section) if factor]
    decays = math.prod(factor.value for factor in factors) * (1 if given.decays else given.decays_per_event)
    return Normalisation("given", decays, decays * math.hypot(*(factor.error / factor.value for factor in factors)))


def relative_factors(config: Config, name: str, side: str) -> Floats:
    """What a systematic's `relative` multiplies the efficiencies by. The preselection's row stays."""
    systematic = config.systematics[name]
    rows = [selection in (systematic.selections or config.selections) for selection in config.selections]
    columns = [mode in (systematic.modes or config.modes) for mode in config.modes]
    change = (systematic.relative or 0) * (1 if side == "up" else -1)
    return np.asarray(1 + change * np.outer([*rows, False], columns), float)


class Inputs:
    def __init__(self, totals: Totals) -> None:
        self.totals, self.config, self.counts = totals, totals.config, totals.counts
        self.outside = totals.samples.loaded.outside_ratios

    @cached_property
    def efficiency(self) -> CountedEfficiency | GivenEfficiency:
        if self.config.efficiency:
            return GivenEfficiency(self.counts.modes, self.config.efficiency)
        tally = self.totals.mc
        assert tally is not None
        return CountedEfficiency(
            self.counts.modes, tally, self.config.counts_events or self._histograms_are_preselected(tally)
        )

    def _histograms_are_preselected(self, mc: Tally) -> bool:
        """Whether the data's total is just its histogram's sum, whose MC counterpart the flow bins then give."""
        data = self.totals.data
        if data is None or not np.isclose(data.sums[PRESELECTED], data.sums[ALL], rtol=1e-6).all():
            return False
        return not np.allclose(mc.sums[:PRESELECTED].sum(axis=0), mc.sums[PRESELECTED], rtol=1e-6)

    def problem(self, independent: bool) -> Problem:
        config = self.config
        problem = Problem(
            self.counts.modes,
            self.counts.selections,
            self.efficiency.values,
            self.efficiency.covariance(independent),
            self._data(independent),
            normalisation_of(config),
            self._backgrounds(independent),
            self.outside.fixed,
            independent,
        )
        if config.data.expected and isinstance(self.efficiency, CountedEfficiency):
            return replace(problem, data=expected_data(config, self.counts, self.efficiency.tally, problem))
        return problem

    def varied(self, nominal: Problem, name: str, side: str) -> Problem:
        """The nominal errors stand in where a variation's own were not counted, as they then do not bear on B."""
        variation, key = self.config.systematics[name].sides[side], f"{name}.{side}"
        values, covariance = nominal.efficiency, nominal.efficiency_covariance
        is_fit = len(nominal.selections) > len(nominal.measured)
        if isinstance(self.efficiency, CountedEfficiency) and any(
            key in recipe.changes for recipe in self.totals.samples.mc_recipes
        ):
            efficiency = replace(self.efficiency, tally=self.totals.mc_under(key))
            values = efficiency.values
            if efficiency.tally.products is not None and (is_fit or variation.files):
                covariance = efficiency.covariance(nominal.diagonal_fractions)
        if self.config.systematics[name].relative:
            factors = relative_factors(self.config, name, side)
            values, covariance = values * factors, covariance.scaled(factors) if is_fit else covariance
        decays = nominal.normalisation.decays * (variation.normalisation_factor or 1)
        return replace(
            nominal,
            efficiency=values,
            efficiency_covariance=covariance,
            backgrounds=self._backgrounds(nominal.diagonal_fractions, key, variation),
            normalisation=replace(nominal.normalisation, decays=decays),
        )

    def _data(self, independent: bool) -> Observed:
        if self.config.fractions:
            return observed.from_fractions(self.config.fractions)
        if self.totals.data is None:  # expected data are filled in from the rest of the problem
            return Observed(np.zeros(0), np.zeros((0, 0)))
        return observed.from_tally(self.totals.data, independent, self.totals.has_binned_data)

    def _backgrounds(
        self, independent: bool, key: str = "", variation: Variation | None = None
    ) -> dict[str, Background]:
        backgrounds = {}
        for name, section in self.config.backgrounds.items():
            if section.counts is None:
                recipe = self.totals.samples.recipes[f"backgrounds.{name}"]
                tally = self.counts.tallies[recipe.key_under(key)]
                if tally.products is None:
                    tally = replace(self.counts.tallies[TallyKey(recipe.sample)], sums=tally.sums)
                unscaled = observed.from_tally(tally, independent)
            else:
                unscaled = observed.from_numbers(self.config, section)
            factor = variation.background_factor.get(name, 1.0) if variation else 1.0
            backgrounds[name] = observed.scaled_background(section, unscaled, factor)
        return backgrounds
