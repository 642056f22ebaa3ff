"""The templates that come from finite samples, each with its noise and with the size that multiplies it.

    expected[i] = sum_c size[c] * template[i, c]

Unlike `components`, this keeps the covariance of each sample's templates. And under `pairs` each pair of modes is a
template of its own, of the size N B[j] B'[k], so that no template depends on the parameters.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from taubr.counts.products import Indices
from taubr.model.components import background_names, row_factors
from taubr.model.error_sources import MC_STAT, BackgroundError, error_sources
from taubr.model.model import Model, Period
from taubr.model.pairs import PairEfficiency
from taubr.stats.covariance import Floats, FullCovariance, MatrixCovariance


@dataclass(frozen=True)
class NoisyTemplates:
    """The templates of the MC or of one background, in one period, for some combinations of that period's rows.

    Attributes:
        source: The sample's name in the error budget.
        sample: Periods in which one source has the same sample have the same noise.
        period: The period.
        modes: The number of the model's modes.
        background: The background's name, or None for the MC.
        period_rows: The model's rows that the period has.
        row_factors: What multiplies each of those rows of the sample's own matrix, of shape (the period's rows,).
        covariance: That of the sample's own matrix, which has the shape (the period's rows, templates).
        rows: Which of all the combinations are of this period's selections, of shape (rows,).
        values: The templates in those combinations, of shape (rows, templates).
        variances: Their variances, of the same shape.
        is_counted: Which templates are sums over events, and not numbers with Gaussian errors, of shape (templates,).
        components: The component that each template belongs to, as `components` numbers them, of shape (templates,).
    """

    source: str
    sample: str
    period: Period
    modes: int
    background: str | None
    period_rows: slice
    row_factors: Floats
    covariance: MatrixCovariance
    rows: Indices
    values: Floats
    variances: Floats
    is_counted: NDArray[np.bool_]
    components: Indices

    def sizes(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the size of each template and its derivatives, for parameters of shape (..., parameters).

        Returns:
            The sizes, of shape (..., templates), and their Jacobian, of shape (..., templates, parameters).
        """
        if self.background is not None:
            scale = self.period.backgrounds[self.background].scale
            return scale.at(values)[..., None], scale.gradient(values)[..., None, :]

        shares, shares_by_ratio = self._shares(values[..., : self.modes])
        decays = self.period.decays.at(values)[..., None]
        jacobian = shares[..., None] * self.period.decays.gradient(values)[..., None, :]
        jacobian[..., : self.modes] += decays[..., None] * shares_by_ratio
        return decays * shares, jacobian

    def _shares(self, ratios: Floats) -> tuple[Floats, Floats]:
        """Return each of the MC's templates' share of the decays, and its derivatives by the ratios."""
        shares = self.period.shares(ratios)
        columns = shares.shape[-1]
        by_ratio = np.vstack([np.eye(self.modes), -np.ones(self.modes)])[:columns]  # no mode has 1 - sum(B)
        if not isinstance(self.period.efficiency, PairEfficiency):
            return shares, by_ratio

        partner_ratios, partners_by_ratio = self.period.efficiency.partners.at(ratios)
        of_pairs = shares[..., :, None] * partner_ratios[..., None, :]  # (..., J, K)
        through_mode = by_ratio[:, None, :] * partner_ratios[..., None, :, None]  # (..., J, K, modes)
        through_partner = shares[..., :, None, None] * partners_by_ratio[..., None, :, :]
        batch = ratios.shape[:-1]
        return of_pairs.reshape(*batch, -1), (through_mode + through_partner).reshape(*batch, -1, self.modes)


def noisy_templates(model: Model, basis: Floats) -> list[NoisyTemplates]:
    """Return the templates of every sample that has an error, period by period.

    Args:
        model: The model.
        basis: Combinations of its rows, each within one period, of shape (combinations, the model's rows).
    """
    backgrounds = [source for source in error_sources(model) if isinstance(source, BackgroundError)]
    samples = []
    for period, period_rows in model.periods_with_rows():
        samples.append(_of_mc(model, period, period_rows, basis))
        in_period = [source for source in backgrounds if source.background in period.backgrounds]
        samples += [_of_background(source, period, period_rows, basis) for source in in_period]
    return [sample for sample in samples if sample.variances.any()]


def _selection_rows(basis: Floats, period_rows: slice) -> Indices:
    """Return the combinations that are made of one period's selections alone.

    One that has the preselection is left out. It is a single row, and its count need not be a sum of sizes times
    templates: without a column for no mode, the preselection is divided by the sum of the ratios.
    """
    has_preselection = basis[:, period_rows.stop - 1] != 0
    return np.flatnonzero(basis[:, period_rows].any(axis=1) & ~has_preselection)


def _of_mc(model: Model, period: Period, period_rows: slice, basis: Floats) -> NoisyTemplates:
    """Return one period's efficiencies. The preselection's row is divided by the sum of the MC's own shares."""
    modes = len(model.modes)
    mc_ratios = model.nominal[:modes]
    efficiency = period.efficiency
    components = np.arange(efficiency.mean.shape[1])
    is_counted = np.broadcast_to(np.asarray(period.event_weights) > 0, components.shape)
    if isinstance(efficiency, PairEfficiency):
        components = np.repeat(components, len(efficiency.partners.receivers))
        efficiency = efficiency.by_pair

    factors = row_factors(period, mc_ratios)
    rows = _selection_rows(basis, period_rows)
    combinations = basis[rows, period_rows]
    covariance = efficiency.covariance(mc_ratios)
    return NoisyTemplates(
        source=MC_STAT,
        sample=period.mc,
        period=period,
        modes=modes,
        background=None,
        period_rows=period_rows,
        row_factors=factors,
        covariance=covariance,
        rows=rows,
        values=combinations @ efficiency.mean,
        variances=covariance.combination_variances(combinations).clip(0),
        is_counted=is_counted[components],
        components=components,
    )


def _of_background(source: BackgroundError, period: Period, period_rows: slice, basis: Floats) -> NoisyTemplates:
    """Return one background's unscaled counts in one period."""
    model = source.model
    background = period.backgrounds[source.background]
    rows = _selection_rows(basis, period_rows)
    combinations = basis[rows, period_rows]
    covariance = FullCovariance(background.unscaled.covariance[:, None, :, None])
    component = len(model.modes) + 1 + background_names(model).index(source.background)
    return NoisyTemplates(
        source=source.name,
        sample=background.sample,
        period=period,
        modes=len(model.modes),
        background=source.background,
        period_rows=period_rows,
        row_factors=np.ones(period.rows),
        covariance=covariance,
        rows=rows,
        values=combinations @ background.unscaled.counts[:, None],
        variances=covariance.combination_variances(combinations).clip(0),
        is_counted=np.array([background.event_weight > 0]),
        components=np.array([component]),
    )
