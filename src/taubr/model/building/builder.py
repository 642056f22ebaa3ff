"""The periods' configs and counts -> the Model and the data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from taubr.counts.totals.sharing import Sharing
from taubr.counts.totals.totals import Totals
from taubr.model.building.expected import expected_data, expected_truth
from taubr.model.building.links import LinkBuilder, element_links
from taubr.model.building.parameters import ParameterList, ratio_parameters
from taubr.model.building.periods import PeriodBuilder
from taubr.model.model import Links, Model, Observed, Period, VariedModels
from taubr.stats.covariance import Floats


class Builder:
    """Builds the model of all periods, and the data that it is compared with.

    Args:
        periods: Each period's counts with its config.
        independent: Build the model of `correlations: none`.
        with_pairs: A period in which `pairs` is turned on whatever its config says, to test whether it would matter.
            Such a model serves only for its counts and that period's own errors, and has no links between periods.
        sharing: What the periods have in common, if that is known already.
    """

    def __init__(
        self,
        periods: Sequence[Totals],
        independent: bool,
        with_pairs: Totals | None = None,
        sharing: Sharing | None = None,
    ) -> None:
        self._periods = periods
        self._independent = independent
        fixed_ratios = periods[0].samples.loaded.outside_ratios.fixed
        self._parameters = ParameterList(ratio_parameters(periods[0].config, fixed_ratios, simulated_ratios(periods)))

        self.sharing = Sharing(periods) if sharing is None else sharing
        self._links = LinkBuilder(periods, self.sharing) if with_pairs is None else None
        self._builders = []
        for totals in periods:
            uses_pairs = bool(totals.config.pairs) or totals is with_pairs
            self._builders.append(PeriodBuilder(totals, self._parameters, self.sharing, independent, uses_pairs))

    def model(self, with_systematics: bool = True) -> Model:
        """Return the model, by default with a varied model for each variation of each systematic."""
        periods = []
        for totals, builder in zip(self._periods, self._builders, strict=True):
            with totals.samples.period_in_errors():
                periods.append(builder.nominal)
        model = Model(
            modes=self._periods[0].counts.modes,
            parameters=tuple(self._parameters.parameters),  # building the periods has added theirs
            periods=tuple(periods),
            diagonal_fractions=self._independent,
        )
        links = self._build_links(model)
        if not with_systematics:
            return replace(model, links=links)

        kinds = {}
        for totals in self._periods:
            kinds.update(totals.samples.systematics)
        systematics = {}
        for name, kind in kinds.items():
            varied = {side: replace(model, periods=self._varied_periods(name, side)) for side in kind.variations}
            systematics[name] = VariedModels(kind, varied)
        return replace(model, systematics=systematics, links=links)

    def _build_links(self, model: Model) -> Links:
        """Return what the model's periods have in common."""
        if self._links is None or len(self._periods) == 1:
            return Links()
        if not self._independent:
            return self._links.full_links(model)
        if not self._links.has_mc_overlap():
            return Links()
        full = Builder(self._periods, independent=False, sharing=self.sharing).model(with_systematics=False)
        return element_links(full)

    def _varied_periods(self, systematic: str, side: str) -> tuple[Period, ...]:
        """Return every period under one variation of a systematic."""
        periods = []
        for totals, builder in zip(self._periods, self._builders, strict=True):
            with totals.samples.period_in_errors():
                periods.append(builder.varied(systematic, side))
        return tuple(periods)

    def data(self, model: Model) -> Observed:
        """Return the data of all periods. A period with `data.expected` has predicted ones."""
        counts = np.zeros(model.rows)
        covariance = np.zeros((model.rows, model.rows))
        truths = {}  # by period, the parameters at which its data are expected
        for totals, builder, (period, rows) in zip(
            self._periods, self._builders, model.periods_with_rows(), strict=True
        ):
            with totals.samples.period_in_errors():
                data = builder.data()
                if data is None:
                    period_alone = replace(model, periods=(period,))
                    truths[totals] = expected_truth(period_alone, totals, simulated_ratios(self._periods))
                    data = expected_data(period_alone, truths[totals])
            counts[rows] = data.counts
            covariance[rows, rows] = data.covariance
        if self._links is None or self._independent:
            return Observed(counts, covariance)
        return self._links.with_shared_events(model, Observed(counts, covariance), truths)


def simulated_ratios(periods: Sequence[Totals]) -> Floats:
    """Return the MC's own ratios, of shape (modes,). They are the first guess, and the truth of expected data.

    They are those of the first period that has MC, and are all equal if none has. A mode with a `limit` is absent.
    They are shares of all decays if the MC tells how many are of no mode, and the normalisation does not leave those
    out. Otherwise they are shares of the modes' own sum.
    """
    totals = next((totals for totals in periods if totals.mc is not None), periods[0])
    modes = len(totals.config.modes)
    if totals.mc is None or totals.composition[:modes].sum() <= 0:
        return np.full(modes, 1 / modes)
    is_present = [not mode.limit for mode in totals.config.modes.values()]
    generated = totals.composition[:modes] * is_present
    all_decays = generated.sum()
    if totals.other_decays.are_in_denominator:
        all_decays += totals.other_decays.generated
    return np.asarray(generated / (all_decays or 1))
