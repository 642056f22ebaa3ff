"""The one list of the sources of error, which the fits, the toys and the cross-checks all read.

A source says how it disturbs the comparison of the expected counts with the data. It can do so in three ways:

    sample_covariance   a covariance of the counts, from the finite size of a sample
    parameters          parameters of the model that are known only within their errors
    count_shifts        further independent causes, each of which shifts the expected counts

Every method takes `values`, the model's parameters, of shape (parameters,).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations, permutations
from typing import ClassVar, NamedTuple

import numpy as np

from taubr.model.mc_links import MatrixProduct
from taubr.model.model import Model, Period
from taubr.stats.covariance import Floats, symmetric_covariance_factor, without_negative_variances

DATA_STAT = "data_stat"
MC_STAT = "mc_stat"


@dataclass(frozen=True)
class ErrorSource:
    """One line of the error budget.

    Attributes:
        model: The model whose counts it disturbs.
        name: Its name in the budget.
        is_in_fractions: It acts on data - backgrounds. So it is part of cov(f), which `correlations: none` makes
            diagonal.
        is_in_efficiencies: It acts on eps, where toys draw it so as not to linearise the inversion.
        is_solved_again: The default fit does not propagate it, but solves the analysis under each of its variations.
    """

    model: Model
    name: str

    is_in_fractions: ClassVar[bool] = False
    is_in_efficiencies: ClassVar[bool] = False
    is_solved_again: ClassVar[bool] = False

    @property
    def parameters(self) -> list[int]:
        """The positions of the model's parameters that belong to this source and are not free."""
        return self.model.given_by_source.get(self.name, [])

    @property
    def is_fixed_ratio(self) -> bool:
        """Whether it is the ratio of a fixed mode."""
        return any(position < len(self.model.modes) for position in self.parameters)

    @property
    def has_shifts(self) -> bool:
        """Whether the result lists how its parameters shift the ratios. A fixed ratio is listed even if it is exact."""
        return self.is_fixed_ratio or bool(self.parameter_errors.any())

    @property
    def parameter_errors(self) -> Floats:
        """The errors of `parameters`."""
        return np.array([self.model.parameters[position].error for position in self.parameters], float)

    def sample_covariance(self, values: Floats) -> Floats | None:  # noqa: ARG002
        """Return the covariance of the counts from a finite sample, of shape (rows, rows), or None if it has none."""
        return None

    def count_shifts(self, values: Floats) -> Floats:  # noqa: ARG002
        """Return the change of the expected counts for +1 sigma of each further cause, of shape (rows, causes)."""
        return np.zeros((self.model.rows, 0))

    def parameter_shifts(self, jacobian: Floats) -> Floats:
        """Return the change of the expected counts for +1 sigma of each parameter, of shape (rows, its parameters).

        `jacobian` is the derivative of the expected counts by all parameters, of shape (rows, parameters).
        """
        return jacobian[:, self.parameters] * self.parameter_errors


@dataclass(frozen=True)
class DataStatistics(ErrorSource):
    """The size of the data. `covariance` is the measured or the predicted one, whichever the estimator uses."""

    covariance: Floats

    is_in_fractions = True

    def sample_covariance(self, values: Floats) -> Floats:  # noqa: ARG002
        """Return the data's covariance."""
        return self.covariance


@dataclass(frozen=True)
class McStatistics(ErrorSource):
    """The size of the MC that gives the efficiencies."""

    name: str = MC_STAT

    is_in_efficiencies = True

    def sample_covariance(self, values: Floats) -> Floats:
        """Return N^2 cov(eps @ B). The covariance of eps itself is in `taubr.model.mc_covariance`."""
        ratios = values[: len(self.model.modes)]
        return self._product_covariance(values, [period.shares(ratios) for period in self.model.periods])

    def column_covariance(self, values: Floats, column: int) -> Floats:
        """Return N^2 cov(eps[:, column]), which is what one mode would give alone at a ratio of 1."""
        vectors = [np.eye(period.efficiency.mean.shape[1])[column] for period in self.model.periods]
        return self._product_covariance(values, vectors)

    def _product_covariance(self, values: Floats, vectors: list[Floats]) -> Floats:
        """Return N^2 cov(eps @ vector), of shape (rows, rows), given a vector for each period."""
        modes = len(self.model.modes)
        ratios = values[:modes]
        blocks = []
        products: dict[str, MatrixProduct] = {}  # eps @ vector, by MC
        for (period, rows), vector in zip(self.model.periods_with_rows(), vectors, strict=True):
            product = MatrixProduct(period.efficiency.covariance(ratios), vector)
            of_fractions = product.covariance.product_covariance(product.vector)
            decays = period.row_scales(values, modes)  # N, for each row
            blocks.append(_PeriodBlock(rows, of_fractions * np.outer(decays, decays), period.mc, decays))
            products.setdefault(period.mc, product)

        between = {}
        for (first, second), link in self.model.links.mc.items():
            between[first, second] = link.product_covariance(products[first], products[second])
        return _join_periods(blocks, self.model.rows, between)


@dataclass(frozen=True)
class BackgroundError(ErrorSource):
    """The size of one background's sample, and the error of its scale."""

    background: str

    is_in_fractions = True

    def sample_covariance(self, values: Floats) -> Floats:
        """Return scale^2 times the covariance of the background's unscaled counts."""
        blocks = []
        for period, rows in self.model.periods_with_rows():
            if self.background in period.backgrounds:
                background = period.backgrounds[self.background]
                scale = background.scale.at(values)
                covariance = scale**2 * background.unscaled.covariance
                blocks.append(_PeriodBlock(rows, covariance, background.sample, np.full(period.rows, scale)))
        return _join_periods(blocks, self.model.rows, self.model.links.backgrounds.get(self.background, {}))


@dataclass(frozen=True)
class OutsideNumber(ErrorSource):
    """A fixed ratio, or the numbers that give N. It has parameters and nothing else."""


@dataclass(frozen=True)
class CorrectionError(ErrorSource):
    """The errors of one table of correction factors.

    One cell of one table is one parameter, under however many names the config uses the table. So an error of 1% on
    each of three tracks adds up to 3%, and not to 1.7%.

    Attributes:
        names: The config's names for the table. The source takes the first.
    """

    names: tuple[str, ...]

    def uses(self) -> Iterator[tuple[Period, slice, str]]:
        """Yield each period that uses the table, with its rows and the name under which it does."""
        for period, rows in self.model.periods_with_rows():
            for name in self.names:
                if name in period.corrections:
                    yield period, rows, name

    def count_shifts(self, values: Floats) -> Floats:
        """Return a column for each error of the table. Periods that use the same table share its columns."""
        shifts_by_table: dict[str, Floats] = {}
        for period, rows, name in self.uses():
            shifts = period.correction_shifts(name, values, len(self.model.modes))
            table = period.corrections[name].table
            if table not in shifts_by_table:
                shifts_by_table[table] = np.zeros((self.model.rows, shifts.shape[1]))
            shifts_by_table[table][rows] += shifts
        return np.hstack(list(shifts_by_table.values()))


@dataclass(frozen=True)
class SystematicError(ErrorSource):
    """One entry of the config's `systematics`."""

    systematic: str

    is_solved_again = True

    def count_shifts(self, values: Floats) -> Floats:
        """Return the one-sigma shifts that its kind makes of the expected counts under each variation."""
        systematic = self.model.systematics[self.systematic]
        nominal_counts, _ = self.model.expected(values)
        changes = {}
        for side, varied_model in systematic.models.items():
            varied_counts, _ = varied_model.expected(values)
            changes[side] = varied_counts - nominal_counts
        return systematic.kind.one_sigma(changes).T


def error_sources(model: Model, data_covariance: Floats | None = None) -> list[ErrorSource]:
    """Return every source of error, in the order of the error budget.

    Args:
        model: The model.
        data_covariance: That of the data, of shape (rows, rows). Without it, the list has only the model's own errors.
    """
    sources: list[ErrorSource] = []
    if data_covariance is not None:
        sources.append(DataStatistics(model, DATA_STAT, data_covariance))
    sources.append(McStatistics(model))

    backgrounds = dict.fromkeys(name for period in model.periods for name in period.backgrounds)
    sources += [BackgroundError(model, f"background:{name}", name) for name in backgrounds]

    listed = {source.name for source in sources}
    outside_numbers = [OutsideNumber(model, name) for name in model.given_by_source if name not in listed]
    sources += [source for source in outside_numbers if source.has_shifts]

    sources += [CorrectionError(model, f"correction:{names[0]}", names) for names in _names_by_table(model)]
    sources += [SystematicError(model, f"systematic:{name}", name) for name in model.systematics]
    return sources


def _names_by_table(model: Model) -> list[tuple[str, ...]]:
    """Return the corrections' names in groups, of which each has all the names under which one table is read."""
    origins: dict[str, set[str]] = {}  # of each name, as periods may give it different files
    for period in model.periods:
        for name, correction in period.corrections.items():
            origins.setdefault(name, set())
            if correction.origin is not None:
                origins[name].add(correction.origin)

    group_of = {name: number for number, name in enumerate(origins)}
    for first, second in combinations(origins, 2):
        if origins[first] & origins[second]:
            kept, dropped = sorted((group_of[first], group_of[second]))
            group_of = {name: kept if group == dropped else group for name, group in group_of.items()}
    groups = dict.fromkeys(group_of.values())
    return [tuple(name for name in origins if group_of[name] == group) for group in groups]


def sample_covariances(sources: list[ErrorSource], values: Floats) -> dict[str, Floats]:
    """Return the covariance of the counts, of shape (rows, rows), for each of these sources that is a finite sample."""
    covariances = {source.name: source.sample_covariance(values) for source in sources}
    return {name: covariance for name, covariance in covariances.items() if covariance is not None}


def constraint_shifts(model: Model, values: Floats) -> Floats:
    """Return the change of the expected counts for +1 sigma of every cause but the finite samples.

    These are the scales, fixed ratios, corrections and systematics. The shape is (rows, causes), and the causes are
    independent, so their covariance of the counts is shifts @ shifts.T.

    Under unitarity a fixed ratio cannot rise alone. The measured ratios then fall by as much together, each in
    proportion to its value, so that the derivative by a fixed ratio B_f is

        d expected / d B_f - sum_m (B_m / sum(B_m)) d expected / d B_m,    m over the measured modes
    """
    _, jacobian = model.expected(values)
    if model.has_unitarity:
        measured_ratios = values[model.measured]
        portions = measured_ratios / (measured_ratios.sum() or 1)
        by_measured_sum = jacobian[:, model.measured] @ portions  # (rows,)
        jacobian[:, model.fixed] -= by_measured_sum[:, None]
    columns = []
    for source in error_sources(model):
        columns.append(source.parameter_shifts(jacobian))
        columns.append(source.count_shifts(values))
    return np.hstack(columns)


class _PeriodBlock(NamedTuple):
    """The covariance of one period's rows, the name of the sample that it comes from, and each row's factor on that."""

    rows: slice
    covariance: Floats
    sample: str
    scales: Floats


def _join_periods(blocks: list[_PeriodBlock], rows: int, between: Mapping[tuple[str, str], Floats]) -> Floats:
    """Return the periods' covariances as one matrix, of shape (rows, rows).

    Periods with separate samples are independent. Those that have the same sample fluctuate together, so the block
    between them is sqrt(V_1) @ sqrt(V_2).T. That is V where both have the same V.

    Args:
        blocks: Each period's own covariance.
        rows: The number of the model's rows.
        between: For two samples that have events in common, the covariance between them before their scales.
    """
    joined = np.zeros((rows, rows))
    for first in blocks:
        for second in blocks:
            if first is second:
                joined[first.rows, first.rows] = first.covariance
            elif first.sample == second.sample:
                joined[first.rows, second.rows] = (
                    symmetric_covariance_factor(first.covariance) @ symmetric_covariance_factor(second.covariance).T
                )
    if not between:
        return joined

    for first, second in permutations(blocks, 2):
        if (first.sample, second.sample) in between:
            covariance = between[first.sample, second.sample] * np.outer(first.scales, second.scales)
            joined[first.rows, second.rows] = covariance
            joined[second.rows, first.rows] = covariance.T
    # What a skim dropped and a known total are estimated for each block by itself, so the blocks may not quite agree.
    return without_negative_variances(joined)
