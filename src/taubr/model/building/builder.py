"""The periods' configs and counts -> the Model and the data."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from taubr.counts.samples.sharing import shared_events
from taubr.counts.totals.totals import Totals
from taubr.model.building.expected import expected_data
from taubr.model.building.parameters import Parameters, ratio_parameters
from taubr.model.building.periods import PeriodBuilder
from taubr.model.model import Model, Observed, Period, VariedModels
from taubr.stats.covariance import Floats


class Builder:
    """`independent` gives the model of `correlations: none`. `with_pairs` turns `pairs` on for that period."""

    def __init__(self, periods: Sequence[Totals], independent: bool, with_pairs: Totals | None = None) -> None:
        self._totals, self._independent = periods, independent
        fixed = periods[0].samples.loaded.outside_ratios.fixed
        self._parameters = Parameters(ratio_parameters(periods[0].config, fixed, simulated_ratios(periods)))
        by_name = {totals.samples.period: totals for totals in periods}
        shared = shared_events([t.samples for t in periods], lambda part, sample: by_name[part.period].files_of(sample))
        self._builders = [
            PeriodBuilder(
                totals,
                self._parameters,
                {part: first for (name, part), first in shared.items() if name == totals.samples.period},
                independent,
                bool(totals.config.pairs) or totals is with_pairs,
            )
            for totals in periods
        ]

    def model(self, with_systematics: bool = True) -> Model:
        periods = tuple(self._each(lambda builder: builder.nominal))
        model = Model(self._totals[0].counts.modes, tuple(self._parameters.found), periods, {}, self._independent)
        named = {name: part for t in self._totals for name, part in t.samples.systematics.items() if with_systematics}
        systematics = {
            name: VariedModels(
                systematic,
                {
                    side: replace(model, periods=tuple(self._each(partial(PeriodBuilder.varied, name=name, side=side))))
                    for side in systematic.variations
                },
            )
            for name, systematic in named.items()
        }
        return replace(model, systematics=systematics)

    def data(self, model: Model) -> Observed:
        counts, covariance = np.zeros(model.rows), np.zeros((model.rows, model.rows))
        for totals, builder, (period, span) in zip(self._totals, self._builders, model.spans(), strict=True):
            with totals.samples.within():
                part = builder.data() or expected_data(
                    replace(model, periods=(period,)), totals, simulated_ratios(self._totals)
                )
            counts[span], covariance[span, span] = part.counts, part.covariance
        return Observed(counts, covariance)

    def _each(self, build: Callable[[PeriodBuilder], Period]) -> Iterator[Period]:
        for totals, builder in zip(self._totals, self._builders, strict=True):
            with totals.samples.within():
                period = build(builder)
            yield period


def simulated_ratios(periods: Sequence[Totals]) -> Floats:
    """The MC's own ratios, which are the first guess, and the truth of expected data. A mode with a limit has none."""
    totals = next((totals for totals in periods if totals.mc is not None), periods[0])
    modes = len(totals.config.modes)
    if totals.mc is None or totals.composition[:modes].sum() <= 0:
        return np.full(modes, 1 / modes)
    is_absolute = not totals.config.normalisation_kind.fixes_sum_of_ratios and totals.other_decays.are_counted
    sizes = totals.composition * [*(not mode.limit for mode in totals.config.modes.values()), True]
    return np.asarray(sizes[:modes] / (sizes[: modes + is_absolute].sum() or 1))
