"""A config and its counts -> the Model and the data."""

from dataclasses import replace

import numpy as np

from taubr.config.schema import Variation
from taubr.counts.pair_totals import pair_sums
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.counts.totals import Totals, counts_other_decays
from taubr.errors import TaubrError, located
from taubr.solving import observed
from taubr.solving.efficiency import (
    counted_efficiency,
    given_efficiency,
    pair_efficiency,
    require_mc,
    without_preselection,
)
from taubr.solving.expected import expected_data
from taubr.solving.parameters import decays_parameter, normalisation_of, ratio_parameters, relative_factors
from taubr.solving.remainder import columns_of, partners_of, without_selected_strays
from taubr.solving.scatter import scatter_of
from taubr.stats.efficiency import Efficiency
from taubr.stats.model import Background, Model, Observed, Parameter, Period, Scale
from taubr.stats.pairs import PairEfficiency
from taubr.stats.scatter import Scatter


class Builder:
    """`independent` gives the model of `correlations: none`, and `with_pairs` that of `pairs` even where it is off."""

    def __init__(self, totals: Totals, independent: bool, with_pairs: bool = False) -> None:
        self._totals, self._config, self._independent = totals, totals.config, independent
        self._with_pairs = with_pairs or bool(self._config.pairs)

    def model(self, with_systematics: bool = True) -> Model:
        config, totals = self._config, self._totals
        efficiency = self._efficiency("")
        sizes = np.ones(len(config.modes))
        if totals.mc is not None:  # the MC's own ratios are the first guess, and the truth of expected data
            is_absolute = normalisation_of(config) != "unitarity" and counts_other_decays(config, totals.mc)
            sizes = totals.mc.sums[ALL, : len(sizes) + is_absolute]
        parameters = (
            *ratio_parameters(config, totals.samples.loaded.outside_ratios.fixed, sizes / sizes.sum()),
            decays_parameter(config),
            *(Parameter(f"background:{name}", b.scale.value, b.scale.error) for name, b in config.backgrounds.items()),
        )
        model = Model(totals.counts.modes, parameters, (self._period(efficiency),), {}, self._independent)
        systematics = {
            name: {side: replace(model, periods=(self._varied(efficiency, name, side),)) for side in systematic.sides}
            for name, systematic in config.systematics.items()
            if with_systematics
        }
        return replace(model, systematics=systematics)

    def data(self, model: Model) -> Observed:
        if self._config.fractions:
            return observed.from_fractions(self._config.fractions)
        if self._config.data.expected:
            return expected_data(model, self._config.data.expected)
        assert self._totals.data is not None
        return observed.from_tally(self._totals.data, self._independent, self._totals.has_binned_data)

    def _period(self, efficiency: Efficiency, key: str = "", variation: Variation | None = None) -> Period:
        config, decays = self._config, len(self._config.modes)
        factors = variation.background_factor if variation else {}
        backgrounds = {
            name: Background(self._background(name, key), Scale((position,), factors.get(name, 1.0)))
            for position, name in enumerate(config.backgrounds, decays + 1)
        }
        scatter = self._scatter(key)
        scale = Scale((decays,), (variation and variation.normalisation_factor) or 1.0)
        return Period(self._totals.counts.selections, efficiency, scale, normalisation_of(config), backgrounds, scatter)

    def _scatter(self, variation: str) -> Scatter | None:
        """A variation whose errors were not counted is not weighed, and needs none."""
        totals = self._totals
        if totals.counts.has_format_1 and not self._config.data.expected:
            return None  # published numbers can be made again: these are weighed as they were
        if self._independent or totals.mc is None:
            return scatter_of(totals, None, variation, self._independent)
        mc = pair_sums(totals, variation).tally if self._with_pairs else totals.mc_under(variation)
        return scatter_of(totals, mc, variation, self._independent) if mc.products else None

    def _varied(self, efficiency: Efficiency, name: str, side: str) -> Period:
        systematic, key = self._config.systematics[name], f"{name}.{side}"
        if any(key in recipe.changes for recipe in self._totals.samples.mc_recipes):
            with located(f"systematics.{key}"):
                efficiency = self._efficiency(key, efficiency)
        period = self._period(efficiency, key, systematic.sides[side])
        if not systematic.relative:
            return period
        factors, scatter = relative_factors(self._config, name, side, len(self._config.modes) + 1), period.scatter
        if scatter and scatter.signal:
            by_column = np.repeat(factors, len(scatter.signal.totals) // factors.shape[1], axis=1)
            scatter = replace(scatter, signal=scatter.signal.scaled(by_column))
        return replace(period, efficiency=efficiency.scaled(factors[:, : efficiency.mean.shape[1]]), scatter=scatter)

    def _efficiency(self, variation: str, nominal: Efficiency | None = None) -> Efficiency:
        config, modes = self._config, self._totals.counts.modes
        if config.efficiency:
            return given_efficiency(modes, config.efficiency, self._independent)
        tally = self._totals.mc_under(variation)
        require_mc(modes, tally)
        columns = columns_of(config, tally) if nominal is None else nominal.mean.shape[1]
        if columns > len(modes) and tally.sums[ALL, -1] <= 0:
            raise TaubrError("it has no candidates of no mode, though the MC has. Add a mode with `truth: rest`.")
        if columns > len(modes) and tally.sums[PRESELECTED, -1] <= 0:
            raise TaubrError(
                "`normalisation: sample` cannot find the number of decays: the modes leave some decays out, and none "
                "of those pass the preselection. Give a luminosity or {decays: N}; or unitarity, for shares of these "
                "modes."
            )
        kept = without_selected_strays(columns, config)
        if self._with_pairs:
            sums, like = pair_sums(self._totals, variation), nominal if isinstance(nominal, PairEfficiency) else None
            partners = like.partners if like else partners_of(config, sums.tally, columns)
            return pair_efficiency(sums, columns, partners, self._independent, like).scaled(kept)
        efficiency = counted_efficiency(tally, columns, self._independent).scaled(kept)
        is_preselected = config.counts_events or self._histograms_are_preselected(tally)
        return efficiency if is_preselected else without_preselection(efficiency)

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
        return observed.from_tally(self._totals.background(name, variation), self._independent)
