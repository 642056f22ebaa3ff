"""The noise of a systematic's shift, from the finite samples that it is worked out with.

A side s changes a component's template T by T_s - T. Both are made from sums over events, T = n / N for a mode, so to
first order

    d T_s = T_s (d n_s / n_s - d N_s / N_s)

and the covariance of the changes follows from that of the sums, in `taubr.counts.totals.varied_sums`. A background has
no N. Different components are taken to be independent.

A *combination* gives each side a coefficient: {"up": 0.5, "down": -0.5} is the change (T_up - T_down) / 2. Components
are numbered as in `components`, and periods by their place in the model.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from taubr.counts.tally import ALL
from taubr.counts.totals.varied_sums import ColumnSums, VariedSums
from taubr.model.components import background_names, component_sizes, row_factors, varied_templates
from taubr.model.error_sources import BackgroundError, ErrorSource, McStatistics, error_sources
from taubr.model.mc_covariance import CountedCovariance
from taubr.model.model import Model, Period
from taubr.model.pairs import PairEfficiency
from taubr.stats.covariance import Floats, symmetric_covariance_factor

# Of a template's largest variance: a variance under this is rounding, as that of weights in single precision.
_ROUNDING = 1e-11

Combination = Mapping[str, float]


class Noise(NamedTuple):
    """The covariances of one change and of the nominal that it is a change of. Each has the shape (rows, rows).

    Attributes:
        of_change: cov(change[i], change[k]).
        with_nominal: cov(change[i], nominal[k]).
        of_nominal: cov(nominal[i], nominal[k]).
    """

    of_change: Floats
    with_nominal: Floats
    of_nominal: Floats


def shift_noise(model: Model, systematic: str, values: Floats) -> "ShiftNoise":
    """Return the noise of a systematic that is one parameter, at the parameters `values`. It is worked out on demand.

    Replicas have too many sides for this.
    """
    assert model.systematics[systematic].kind.is_one_parameter
    return ShiftNoise(model, systematic, values)


@dataclass(frozen=True, eq=False)
class ShiftNoise:
    """The noise of one systematic's changes. It keeps dense matrices, so hold only one at a time.

    Attributes:
        model: The nominal model, with its systematics.
        systematic: The systematic's name.
        values: The parameters, which give the components' sizes and, under `pairs`, the efficiencies.
    """

    model: Model
    systematic: str
    values: Floats

    def of_template(self, period: int, component: int, combination: Combination) -> Noise:
        """Return the noise of a change of one component's template, over the period's rows."""
        covariance = self._covariance(period, component)
        with_versions = np.tensordot(self._coefficients(combination), covariance, axes=1)  # (rows, V, rows)
        return Noise(self._coefficients(combination) @ with_versions, with_versions[:, 0], covariance[0, :, 0])

    def between(self, period: int, component: int, first: Combination, second: Combination) -> Floats:
        """Return the covariance between two changes of one component's template, of shape (rows, rows)."""
        covariance = self._covariance(period, component)
        return np.asarray(self._coefficients(second) @ np.tensordot(self._coefficients(first), covariance, axes=1))

    def is_exact(self, period: int, component: int) -> bool:
        """Return whether every side multiplies each row of a template by a factor r that has no noise.

        That is so for `relative`, for a constant weight, and for a component that the systematic leaves alone. The test
        is that change - r * nominal has no variance, with r = change / nominal.
        """
        if not self._varied_samples(period, component):
            return True
        variances = np.einsum("viwi->vwi", self._covariance(period, component))
        relative_changes = self._relative_changes(period, component)  # (V, rows)
        for version, relative in enumerate(relative_changes[1:], start=1):
            left = variances[version, version] - 2 * relative * variances[version, 0] + relative**2 * variances[0, 0]
            if (left > _ROUNDING * variances[0, 0].max()).any():
                return False
        return True

    @property
    def is_estimated(self) -> bool:
        """Whether the counts lack some change's products, as older ones do, so that its noise is overstated."""
        for period, by_role in zip(self.model.periods, self._sums, strict=True):
            for role, samples in by_role.items():
                columns = range(period.efficiency.mean.shape[1] if role == "mc" else 1)
                if any(sample.is_estimated(column) for sample, column in product(samples, columns)):
                    return True
        return False

    def of_counts(self, combination: Combination) -> Noise:
        """Return the noise of a change of the expected counts, over all the model's rows.

        It is the sum over the components, each times its size squared. Periods that have events in common are
        correlated as `_join_periods` says.
        """
        return Noise(*np.sum(list(self.of_counts_by_source(combination).values()), axis=0))

    def of_counts_by_source(self, combination: Combination) -> dict[str, Noise]:
        """Return the part of `of_counts` that the MC and each background has, by its name in the error budget."""
        modes = len(self.model.modes)
        noise = {}
        for source in error_sources(self.model):
            if isinstance(source, McStatistics):
                noise[source.name] = self._of_sample(source, range(modes + 1), combination)
            elif isinstance(source, BackgroundError):
                component = modes + 1 + background_names(self.model).index(source.background)
                noise[source.name] = self._of_sample(source, [component], combination)
        return noise

    def _of_sample(self, source: ErrorSource, components: Sequence[int], combination: Combination) -> Noise:
        """Return the noise of the counts that the MC or one background gives."""
        noise = np.zeros((3, self.model.rows, self.model.rows))
        for number, (period, rows) in enumerate(self.model.periods_with_rows()):
            sizes, _ = component_sizes(self.model, period, self.values)
            for component in components:
                if sizes[component]:
                    of_template = self.of_template(number, component, combination)
                    noise[:, rows, rows] += sizes[component] ** 2 * np.array(of_template)
        if len(self.model.periods) > 1:
            nominal_covariance = source.sample_covariance(self.values)
            assert nominal_covariance is not None
            _join_periods(noise, nominal_covariance, [rows for _, rows in self.model.periods_with_rows()])
        return Noise(*noise)

    # One component

    @cached_property
    def _varied_models(self) -> Mapping[str, Model]:
        """The model under each side."""
        return self.model.systematics[self.systematic].models

    def _coefficients(self, combination: Combination) -> Floats:
        """Return a combination's coefficient of the nominal, which is 0, and of each side. The shape is (V,)."""
        assert combination.keys() <= self._varied_models.keys()
        return np.array([0.0, *(combination.get(side, 0.0) for side in self._varied_models)])

    @cached_property
    def _templates(self) -> Floats:
        """The nominal templates and then those under each side, of shape (V, the model's rows, components)."""
        versions = (self.model, *self._varied_models.values())
        return np.array([varied_templates(self.model, version, self.values) for version in versions])

    def _period_templates(self, period: int, component: int) -> Floats:
        """Return one component's template in each version, of shape (V, the period's rows)."""
        _, rows = list(self.model.periods_with_rows())[period]
        return self._templates[:, rows, component]

    def _relative_changes(self, period: int, component: int) -> Floats:
        """Return each version's change over the nominal template, or 0 where that is 0. The shape is (V, rows)."""
        templates = self._period_templates(period, component)
        return np.asarray((templates - templates[0]) / np.where(templates[0] == 0, np.inf, templates[0]))

    def _background(self, component: int) -> str | None:
        """Return the name of the background that a component is, or None if it is none."""
        return dict(enumerate(background_names(self.model), start=len(self.model.modes) + 1)).get(component)

    @cached_property
    def _sums(self) -> list[dict[str, list[VariedSums]]]:
        """For each period, the samples of each role that has a varied one: "mc", or "backgrounds.NAME"."""
        variations = [f"{self.systematic}.{side}" for side in self._varied_models]
        sums = []
        for period in self.model.periods:
            by_role: dict[str, list[VariedSums]] = {}
            if period.totals is not None:
                for recipe in period.totals.samples.recipes.values():
                    if recipe.sample != "data":
                        by_role.setdefault(recipe.key.role, []).append(VariedSums(period.totals, recipe, variations))
            sums.append({role: samples for role, samples in by_role.items() if any(one.is_varied for one in samples)})
        return sums

    def _varied_samples(self, period: int, component: int) -> list[VariedSums]:
        """Return the samples that make up a component, or none if the systematic only multiplies its template."""
        if component < self.model.periods[period].efficiency.mean.shape[1]:
            return self._sums[period].get("mc", [])
        background = self._background(component)
        return [] if background is None else self._sums[period].get(f"backgrounds.{background}", [])

    @cached_property
    def _known(self) -> dict[tuple[int, int], Floats]:
        """What `_covariance` has worked out, by period and component."""
        return {}

    def _covariance(self, period: int, component: int) -> Floats:
        """Return the covariance of a nominal template and each side's change of it, of shape (V, rows, V, rows)."""
        if (period, component) not in self._known:
            if not self._varied_samples(period, component):
                noise = self._noise_of_factors(period, component)
            elif self._background(component) is None:
                noise = self._noise_of_mode(period, component)
            else:
                noise = self._noise_of_background(period, component)
            self._known[period, component] = noise
        return self._known[period, component]

    def _nominal_covariance(self, number: int, component: int) -> Floats:
        """Return the model's own covariance of one template, of shape (rows, rows)."""
        period = self.model.periods[number]
        background = self._background(component)
        if background is not None and background in period.backgrounds:
            return period.backgrounds[background].unscaled.covariance
        n_columns = period.efficiency.mean.shape[1]
        if component >= n_columns:
            return np.zeros((period.rows, period.rows))

        modes = len(self.model.modes)
        covariance = period.efficiency.covariance(self.values[:modes])
        if isinstance(covariance, CountedCovariance):  # its dense form is kept, and the sparse one is slow
            of_column = covariance.tensor()[:, component, :, component]
        else:
            of_column = covariance.product_covariance(np.eye(n_columns)[component])
        factors = row_factors(period, self.values[:modes])
        return np.asarray(of_column * np.outer(factors, factors))

    def _noise_of_factors(self, period: int, component: int) -> Floats:
        """Return the noise of changes that are exact multiples of the nominal template, row by row."""
        multiples = self._relative_changes(period, component)
        multiples[0] = 1
        nominal = self._nominal_covariance(period, component)
        return np.asarray(multiples[:, :, None, None] * nominal[:, None, :] * multiples)

    def _noise_of_mode(self, number: int, column: int) -> Floats:
        """Return the noise of a mode's efficiencies n / N, to which several samples may add."""
        period = self.model.periods[number]
        samples = [sample.column(column) for sample in self._varied_samples(number, column)]
        sums = np.sum([sample.sums for sample in samples], axis=0)
        generated = sums[:, ALL, None]  # (V, 1)
        efficiencies = sums[:, :ALL] / generated

        by_count = self._exact_factors(number, column, efficiencies) / generated
        by_total = by_count * efficiencies
        if _has_no_preselection(period):
            by_count[:, -1] = 0
            by_total[:, -1] = 0
        covariance = np.sum([_propagate(sample, by_count, by_total) for sample in samples], axis=0)

        if isinstance(period.efficiency, PairEfficiency):
            covariance = _with_nominal_variances(covariance, self._nominal_covariance(number, column).diagonal())
        return np.asarray(covariance)

    def _exact_factors(self, number: int, column: int, efficiencies: Floats) -> Floats:
        """Return what multiplies each version's n / N in a mode's template. Both have the shape (V, rows)."""
        nominal = self.model.periods[number]
        if not isinstance(nominal.efficiency, PairEfficiency):
            templates = self._period_templates(number, column)
            return np.divide(templates, efficiencies, out=np.ones_like(templates), where=efficiencies != 0)

        factors = []
        for model in (self.model, *self._varied_models.values()):
            period = model.periods[number]
            assert isinstance(period.efficiency, PairEfficiency)
            on_efficiency = np.broadcast_to(period.efficiency.factors, period.efficiency.mean.shape)[:, column]
            factors.append(on_efficiency * period.decays.constant / nominal.decays.constant)
        return np.asarray(factors * row_factors(nominal, self.values[: len(self.model.modes)]))

    def _noise_of_background(self, number: int, component: int) -> Floats:
        """Return the noise of a background's counts."""
        (varied_sums,) = self._varied_samples(number, component)
        sample = varied_sums.column(0)
        templates = self._period_templates(number, component)
        counts = sample.sums[:, :ALL]
        by_count = np.divide(templates, counts, out=np.ones_like(templates), where=counts != 0)
        covariance = _propagate(sample, by_count, by_total=np.zeros_like(templates))

        period = self.model.periods[number]
        assert period.totals is not None
        if period.totals.config.backgrounds[str(self._background(component))].generated is not None:
            covariance = _with_known_total(covariance, templates, self._nominal_covariance(number, component))
        return covariance


def _has_no_preselection(period: Period) -> bool:
    """Return whether the last row of eps was set to exactly 1, as for histograms whose total counts every decay."""
    assert period.totals is not None
    return not period.totals.config.counts_events and bool((period.efficiency.mean[-1] == 1).all())


def _propagate(sample: ColumnSums, by_count: Floats, by_total: Floats) -> Floats:
    """Return what one sample adds to the covariance of a template and its changes, of shape (V, rows, V, rows).

    Args:
        sample: The sample's sums in the template's column.
        by_count: d T / d n of each version, of shape (V, rows).
        by_total: -d T / d N, of the same shape.
    """

    def to_changes(fluctuations: Floats) -> Floats:
        """Turn those of (X, D_1, ...), of shape (V, R, any), into those of (T, T_1 - T, ...)."""
        of_sums = fluctuations.copy()
        of_sums[1:] += sample.has_nominal_events[1:, None, None] * fluctuations[0]
        of_sums *= sample.factors[..., None]
        of_templates = by_count[..., None] * of_sums[:, :ALL] - by_total[..., None] * of_sums[:, ALL, None]
        of_templates[1:] -= of_templates[0]
        return np.asarray(of_templates)

    n_versions, n_rows = by_count.shape
    one_side = to_changes(sample.covariance.reshape(n_versions, n_rows + 1, -1))
    transposed = one_side.reshape(n_versions * n_rows, -1).T
    both_sides = to_changes(transposed.reshape(n_versions, n_rows + 1, -1))
    return both_sides.reshape(n_versions, n_rows, n_versions, n_rows)


def _with_nominal_variances(covariance: Floats, variances: Floats) -> Floats:
    """Return the covariance with each row scaled such that the nominal template has these variances, of shape (rows,).

    The changes are counted without regard to the other tau, whereas `pairs` weighs the events by its mode. In each row
    a change is split into a multiple of the nominal's fluctuation and an uncorrelated rest. The first is scaled as the
    nominal is. So is the rest, but never down: knowing the partner steadies the nominal, and not what migrates.
    """
    n_versions, n_rows = covariance.shape[:2]
    with_nominal = np.einsum("vii->vi", covariance[:, :, 0])  # (V, rows)
    counted = with_nominal[0]
    is_known = counted > _ROUNDING * counted.max()
    scales = np.sqrt(np.divide(variances.clip(0), counted, out=np.ones(n_rows), where=is_known))
    multiples = np.divide(with_nominal, counted, out=np.zeros_like(with_nominal), where=is_known)

    scales_of_rest = np.maximum(scales, 1)
    mixing = np.eye(n_versions)[..., None] * scales_of_rest  # (V, V, rows)
    mixing[:, 0] += multiples * (scales - scales_of_rest)
    one_side = np.einsum("vai,aibk->vibk", mixing, covariance)
    return np.asarray(np.einsum("vibk,wbk->viwk", one_side, mixing))


def _with_known_total(covariance: Floats, templates: Floats, nominal: Floats) -> Floats:
    """Return a background's covariance in a sample whose number of generated events is known.

    That takes c b b^T from the covariance of the counts b: see `with_known_total`. Here it takes c y y^T, where y holds
    b and its changes, with c at most 1 / (y^T V^-1 y) so that no variance turns negative.

    Args:
        covariance: V, for a Poisson number of events, of shape (V, rows, V, rows).
        templates: The counts of each version, of shape (V, rows).
        nominal: The model's covariance of b, which tells c.
    """
    counts = templates[0]
    if not counts.any():
        return covariance
    coefficient = max(float(np.trace(covariance[0, :, 0] - nominal)), 0) / (counts @ counts)
    changes = np.append(counts, templates[1:] - counts)
    poisson = covariance.reshape(len(changes), -1)
    significance = changes @ np.linalg.pinv(poisson, rcond=_ROUNDING, hermitian=True) @ changes
    coefficient /= max(coefficient * significance, 1)
    return np.asarray(covariance - coefficient * np.outer(changes, changes).reshape(covariance.shape))


def _join_periods(noise: Floats, nominal_covariance: Floats, period_rows: list[slice]) -> None:
    """Fill in, in place, the blocks of one sample's noise between periods that have events in common.

    Only the nominal counts' covariance between periods is counted. So in each period the fluctuations are written as

        nominal = L z        change = A z + R y

    where z and y are independent, with unit covariance. The counts tell cov(z, z') between two periods, and cov(y, y')
    is taken to be the same. That is exact where both periods have the same sample and the same variation, and wherever
    a change is an exact multiple of the nominal.

    Args:
        noise: The matrices of `Noise`, of shape (3, rows, rows), with each period's own blocks.
        nominal_covariance: The model's covariance of the sample's counts, of shape (rows, rows).
        period_rows: The rows of each period.
    """
    factors: dict[int, _Factors] = {}
    for (first, rows), (second, other_rows) in combinations(enumerate(period_rows), 2):
        if not nominal_covariance[rows, other_rows].any():
            continue
        for number in {first, second}.difference(factors):
            own_rows = period_rows[number]
            factors[number] = _factorise(Noise(*noise[:, own_rows, own_rows]), nominal_covariance[own_rows, own_rows])
        for one, another in ((first, second), (second, first)):
            block = (period_rows[one], period_rows[another])
            left = factors[one]
            right = factors[another]
            correlation = left.whitening @ nominal_covariance[block] @ right.whitening.T  # cov(z, z')
            through_nominal = left.with_nominal @ correlation
            noise[0][block] = through_nominal @ right.with_nominal.T + left.residual @ correlation @ right.residual.T
            noise[1][block] = through_nominal @ right.nominal.T
            noise[2][block] = left.nominal @ correlation @ right.nominal.T


class _Factors(NamedTuple):
    """L, A and R of `_join_periods` for one period, and what turns the model's counts into z. Each is (rows, rows)."""

    nominal: Floats
    with_nominal: Floats
    residual: Floats
    whitening: Floats


def _factorise(noise: Noise, nominal_covariance: Floats) -> _Factors:
    """Return the factors of one period's noise. `nominal_covariance` has the correlations between the modes too."""
    nominal = symmetric_covariance_factor(noise.of_nominal)
    with_nominal = noise.with_nominal @ _inverse_factor(nominal).T
    residual = symmetric_covariance_factor(noise.of_change - with_nominal @ with_nominal.T)
    return _Factors(nominal, with_nominal, residual, _inverse_factor(symmetric_covariance_factor(nominal_covariance)))


def _inverse_factor(factor: Floats) -> Floats:
    """Return the inverse of a covariance's factor, without the combinations whose variance is rounding."""
    return np.asarray(np.linalg.pinv(factor, rcond=np.sqrt(_ROUNDING)))
