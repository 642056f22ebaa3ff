"""A config and its counts -> the Problem to solve, as it stands or under a variation."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from taubr.config.schema import Config, Variation
from taubr.counting.binned import with_total
from taubr.counting.counts import Counts, TallyKey
from taubr.counting.recipes import Recipe, sources_of
from taubr.counting.tally import ALL, PRESELECTED, Tally
from taubr.solving import observed
from taubr.solving.efficiency import CountedEfficiency, GivenEfficiency, total_mc
from taubr.solving.expected import expected_data
from taubr.solving.outside_ratios import outside_ratios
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
    def __init__(self, config: Config, counts: Counts) -> None:
        self.config, self.counts = config, counts
        self.sources = sources_of(config)
        self.outside = outside_ratios(config)
        # A sample's variations, those from other files included.
        self._recipes: dict[str, Recipe] = {}
        for source in self.sources:
            recipe = self._recipes.get(source.recipe.sample, source.recipe)
            self._recipes[recipe.sample] = replace(recipe, changes=recipe.changes | source.recipe.changes)
        self.mc_recipes = [recipe for recipe in self._recipes.values() if recipe.rules]

    @cached_property
    def efficiency(self) -> CountedEfficiency | GivenEfficiency:
        if self.config.efficiency:
            return GivenEfficiency(self.counts.modes, self.config.efficiency)
        tally = total_mc(self.config, self.mc_recipes, self.counts)
        return CountedEfficiency(
            self.counts.modes, tally, self.config.counts_events or self._histograms_are_preselected(tally)
        )

    @cached_property
    def data_tally(self) -> Tally | None:
        if "data" not in self._recipes:
            return None
        tally, histograms = self.counts.tallies[TallyKey("data")], self.config.data.histograms
        return with_total(tally, histograms.total) if histograms and isinstance(histograms.total, float) else tally

    @property
    def has_binned_data(self) -> bool:
        return self.config.data.histograms is not None or self.counts.recipes.get(TallyKey("data")) == ""

    def _histograms_are_preselected(self, mc: Tally) -> bool:
        """Whether the data's total is just its histogram's sum, whose MC counterpart the flow bins then give."""
        data = self.data_tally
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
            {name: (ratio.value, ratio.error) for name, ratio in self.outside.fixed.items()},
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
        if isinstance(self.efficiency, CountedEfficiency) and any(key in recipe.changes for recipe in self.mc_recipes):
            efficiency = replace(self.efficiency, tally=total_mc(self.config, self.mc_recipes, self.counts, key))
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
        if self.data_tally is None:  # expected data are filled in from the rest of the problem
            return Observed(np.zeros(0), np.zeros((0, 0)))
        return observed.from_tally(self.data_tally, independent, self.has_binned_data)

    def _backgrounds(
        self, independent: bool, key: str = "", variation: Variation | None = None
    ) -> dict[str, Background]:
        backgrounds = {}
        for name, section in self.config.backgrounds.items():
            if section.counts is None:
                recipe = self._recipes[f"backgrounds.{name}"]
                tally = self.counts.tallies[recipe.key_under(key)]
                if tally.products is None:
                    tally = replace(self.counts.tallies[TallyKey(recipe.sample)], sums=tally.sums)
                unscaled = observed.from_tally(tally, independent)
            else:
                unscaled = observed.from_numbers(self.config, section)
            factor = variation.background_factor.get(name, 1.0) if variation else 1.0
            backgrounds[name] = observed.scaled_background(section, unscaled, factor)
        return backgrounds
