"""One period's config and counts -> its rows of the Model, as they stand or under a variation."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from taubr.config.schema import Variation
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.counts.totals.pair_totals import pair_sums
from taubr.counts.totals.sharing import Sharing
from taubr.counts.totals.totals import Totals
from taubr.errors import TaubrError, prefix_errors
from taubr.model.building import observed
from taubr.model.building.corrections import build_corrections
from taubr.model.building.data_covariance import build_predicted_covariance
from taubr.model.building.efficiency import (
    counted_efficiency,
    given_efficiency,
    pair_efficiency,
    require_mc,
    without_preselection,
)
from taubr.model.building.other_decays import (
    efficiency_column_count,
    partner_rule,
    varied_partner_rule,
    without_selected_unmatched,
)
from taubr.model.building.parameters import ParameterList
from taubr.model.data_covariance import PredictedCovariance
from taubr.model.efficiency import Efficiency
from taubr.model.model import Background, Observed, Period, Scale
from taubr.model.pairs import PairEfficiency
from taubr.stats.covariance import Floats

_NOMINAL = ""  # the name of no variation
_SINGLE_PRECISION = 1e-6  # the rounding that sums from histograms may have


class _Matrix(NamedTuple):
    """An efficiency matrix with the MC's tally that it is made from, which is None for given numbers."""

    efficiency: Efficiency
    mc: Tally | None


class PeriodBuilder:
    """Builds one period of the model.

    Args:
        totals: The period's counts with its config.
        parameters: The parameters of all periods, to which this one's are added.
        sharing: What the periods have in common.
        independent: Build the model of `correlations: none`.
        with_pairs: Let the efficiencies follow the other tau.
    """

    def __init__(
        self, totals: Totals, parameters: ParameterList, sharing: Sharing, independent: bool, with_pairs: bool
    ) -> None:
        self._totals = totals
        self._config = totals.config
        self._parameters = parameters
        self._sharing = sharing
        self._independent = independent
        self._with_pairs = with_pairs

    @cached_property
    def nominal(self) -> Period:
        """The period under no variation."""
        matrix = self._matrix(_NOMINAL, self._independent)
        period = self._period(matrix, _NOMINAL)
        if not self._totals.samples.lookups:
            return period
        # A table's errors go through the derivatives of eps by the sums, which only the full covariance has.
        with_correlations = self._matrix(_NOMINAL, independent=False) if self._independent else matrix
        corrections = build_corrections(self._totals, with_correlations.efficiency, matrix.mc)
        return replace(period, corrections=corrections)

    def varied(self, name: str, side: str) -> Period:
        """Return the period under one variation of a systematic, which another period alone may have."""
        if name not in self._config.systematics:
            return self.nominal
        systematic = self._totals.samples.systematics[name]
        variation = f"{name}.{side}"
        period = self.nominal
        samples = self._totals.samples
        is_counted = any(variation in recipe.changes for recipe in samples.recipes.values())
        scales_production = any(
            systematic.sample_factors(side, recipe.sample) is not None for recipe in samples.mc_recipes
        )
        if is_counted or scales_production:
            with prefix_errors(f"systematics.{variation}"):
                period = self._period(self._matrix(variation, self._independent), variation)
        period = _with_scales_varied(replace(period, corrections={}), systematic.variations[side])
        for background in period.backgrounds:
            factors = systematic.sample_factors(side, f"backgrounds.{background}")
            if factors is not None:
                period = _with_background_varied(period, background, factors)
        factors = systematic.efficiency_factors(side, len(self._config.modes) + 1)
        return period if factors is None else _with_efficiency_varied(period, factors)

    def data(self) -> Observed | None:
        """Return the period's data, or None for expected data, which follow from the whole model."""
        if self._config.fractions:
            return observed.from_fractions(self._config.fractions)
        if self._totals.data is None:
            return None
        return observed.from_tally(self._totals.data, self._independent, self._totals.has_binned_data)

    def _period(self, matrix: _Matrix, variation: str) -> Period:
        """Return the period with these efficiencies, and with its backgrounds as counted under the variation."""
        samples = self._totals.samples
        decays = self._parameters.decays(samples)
        backgrounds = {name: self._background(name, variation) for name in self._config.backgrounds}
        return Period(
            selections=samples.selections,
            efficiency=matrix.efficiency,
            decays=decays,
            normalisation=self._config.normalisation_kind,
            backgrounds=backgrounds,
            predicted_covariance=self._predicted_covariance(matrix.mc, variation),
            mc=self._sharing.first_user(self._totals, "mc"),
            event_weights=self._totals.event_weights[: matrix.efficiency.mean.shape[1]],
            totals=self._totals,
        )

    def _predicted_covariance(self, mc: Tally | None, variation: str) -> PredictedCovariance | None:
        """Return what predicts the data's covariance, or None where a fit is weighed by the data's own."""
        # Counts of format 1 are weighed as their release did, so that published numbers can be made again.
        needs_prediction = self._config.data.expected or self._config.uses_likelihood
        if self._totals.counts.has_format_1 and not needs_prediction:
            return None
        if mc is not None and mc.products is None:  # a variation whose errors were not counted is never weighed
            return None
        return build_predicted_covariance(self._totals, mc, variation, self._independent)

    def _matrix(self, variation: str, independent: bool) -> _Matrix:
        """Return the efficiencies under a variation."""
        config = self._config
        totals = self._totals
        if config.efficiency:
            return _Matrix(given_efficiency(totals.counts.modes, config.efficiency, independent), None)

        tally = totals.mc_under(variation)
        require_mc(totals.counts.modes, tally)
        columns = efficiency_column_count(totals)
        if columns > len(config.modes) and tally.sums[PRESELECTED, -1] <= 0:
            raise TaubrError(
                "`normalisation: sample` cannot find the number of decays: the modes leave some decays out, and none "
                "of those pass the preselection. Give a luminosity or {decays: N}; or unitarity, for shares of these "
                "modes."
            )
        factors = without_selected_unmatched(columns, config)
        repeats = (len(tally.sums) - 1) // len(factors)  # 2 in a cross-check's joint tally, and else 1
        factors = np.tile(factors, (repeats, 1))

        if self._with_pairs:
            sums = pair_sums(totals, variation)
            nominal = self.nominal.efficiency if variation else None
            if isinstance(nominal, PairEfficiency):
                partners = varied_partner_rule(nominal.partners, totals, variation)
                by_pair = pair_efficiency(sums, columns, partners, independent, nominal)
            else:
                by_pair = pair_efficiency(sums, columns, partner_rule(totals, columns), independent)
            return _Matrix(by_pair.scaled(factors), sums.tally)

        efficiency = counted_efficiency(tally, columns, independent).scaled(factors)
        if not (config.counts_events or self._histograms_are_preselected(tally)):
            efficiency = without_preselection(efficiency)
        return _Matrix(efficiency, tally)

    def _histograms_are_preselected(self, mc: Tally) -> bool:
        """Return whether the data's total is just its histogram's sum, and the MC's flow bins give its counterpart.

        Otherwise the data's total counts every decay.
        """
        data = self._totals.data
        if data is None or not np.isclose(data.sums[PRESELECTED], data.sums[ALL], rtol=_SINGLE_PRECISION).all():
            return False
        selected = mc.sums[:PRESELECTED].sum(axis=0)
        return not np.allclose(selected, mc.sums[PRESELECTED], rtol=_SINGLE_PRECISION)

    def _background(self, name: str, variation: str) -> Background:
        """Return one background under a variation."""
        totals = self._totals
        section = self._config.backgrounds[name]
        if section.counts is not None:
            unscaled = observed.from_numbers(self._config, section)
            event_weight = 0.0
        else:
            tally = totals.background(name, variation)
            unscaled = observed.from_tally(tally, self._independent)
            if section.generated is not None and not self._independent:
                unscaled = observed.with_known_total(unscaled, tally, totals.generated_events(name, variation))
            event_weight = float(totals.background(name).typical_weights()[0])
        return Background(
            unscaled=unscaled,
            scale=self._parameters.background(totals, name, variation),
            sample=self._sharing.first_user(totals, f"backgrounds.{name}"),
            event_weight=event_weight,
        )


def _with_scales_varied(period: Period, variation: Variation) -> Period:
    """Return the period with a variation's `normalisation_factor` and `background_factor` applied."""

    def multiplied(scale: Scale, factor: float) -> Scale:
        """Return the scale times the factor."""
        return replace(scale, constant=scale.constant * factor)

    backgrounds = {}
    for name, background in period.backgrounds.items():
        factor = variation.background_factor.get(name, 1)
        backgrounds[name] = replace(background, scale=multiplied(background.scale, factor))
    decays = multiplied(period.decays, variation.normalisation_factor or 1)
    return replace(period, decays=decays, backgrounds=backgrounds)


def _with_background_varied(period: Period, name: str, factors: Floats) -> Period:
    """Return the period with factors on one background's counts, of shape (rows, 1), and so on all covariances."""
    background = period.backgrounds[name]
    unscaled = background.unscaled
    varied = Observed(unscaled.counts * factors[:, 0], unscaled.covariance * np.outer(factors, factors))
    backgrounds = {**period.backgrounds, name: replace(background, unscaled=varied)}

    prediction = period.predicted_covariance
    if prediction and name in prediction.backgrounds:
        patterns = {**prediction.backgrounds, name: prediction.backgrounds[name].scaled(factors)}
        prediction = replace(prediction, backgrounds=patterns)
    return replace(period, backgrounds=backgrounds, predicted_covariance=prediction)


def _with_efficiency_varied(period: Period, factors: Floats) -> Period:
    """Return the period with factors on eps, of shape (rows, modes + 1), and so on the data's predicted covariance."""
    prediction = period.predicted_covariance
    if prediction and prediction.signal:
        partners = len(prediction.signal.totals) // factors.shape[1]  # 1 without `pairs`
        prediction = replace(prediction, signal=prediction.signal.scaled(np.repeat(factors, partners, axis=1)))
    columns = period.efficiency.mean.shape[1]
    return replace(period, efficiency=period.efficiency.scaled(factors[:, :columns]), predicted_covariance=prediction)
