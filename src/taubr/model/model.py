"""The one model of the counts, which every estimator asks.

    expected[i] = N * sum_j eps[i, j](B) * B[j] + sum over backgrounds of scale * b[i]

This is the paper's f = eps B, multiplied by the number of decays N, with the backgrounds added.

A period has a row i for each selection and a last row for the preselection. The model's rows are those of its periods,
one after the other. `values` holds a number for each parameter, and starts with the ratios B of all modes. Where a
shape starts with "...", there may be further axes in front, such as one for a batch of toys.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from taubr.counts.totals.totals import Totals
from taubr.model.data_covariance import PredictedCovariance, exclusive_covariance
from taubr.model.efficiency import Efficiency
from taubr.model.mc_links import McLink
from taubr.model.pairs import PairEfficiency
from taubr.normalisation import NormalisationKind
from taubr.stats.covariance import Floats
from taubr.systematics.kind import SystematicKind


@dataclass(frozen=True)
class Parameter:
    """A ratio, a factor of N, or a background's scale.

    It is free, or constrained to its value within its error, or constant if that error is zero.

    Attributes:
        source: Its name in the error budget.
        value: Its given value, or a first guess if it is free.
        error: The error of the given value.
        free: Whether it is solved for.
        name: What tells it from the other parameters of its source.
    """

    source: str
    value: float
    error: float = 0.0
    free: bool = False
    name: str = ""


@dataclass(frozen=True)
class Scale:
    """N or a background's scale: a constant times the product of some parameters.

    Attributes:
        parameters: The positions of those parameters in `values`.
        constant: The constant.
    """

    parameters: tuple[int, ...]
    constant: float = 1.0

    def at(self, values: Floats) -> Floats:
        """Return the scale, of shape (...), for `values` of shape (..., parameters)."""
        factors = values[..., list(self.parameters)]
        return np.asarray(self.constant * factors.prod(axis=-1))

    def gradient(self, values: Floats) -> Floats:
        """Return its derivative by every parameter, of shape (..., parameters): the product of the other factors."""
        gradient = np.zeros_like(values)
        for position in self.parameters:
            other_positions = tuple(other for other in self.parameters if other != position)
            gradient[..., position] = Scale(other_positions, self.constant).at(values)
        return gradient


@dataclass(frozen=True)
class Observed:
    """Counts, of shape (rows,), with their covariance, of shape (rows, rows)."""

    counts: Floats
    covariance: Floats


@dataclass(frozen=True)
class Background:
    """One background in one period.

    Attributes:
        unscaled: Its counts b before the scale.
        scale: What multiplies them.
        sample: Periods whose backgrounds name the same sample have one and the same error from its size.
        event_weight: What one more of its events would add to an unscaled count; 0 if it is given as numbers.
    """

    unscaled: Observed
    scale: Scale
    sample: str = ""
    event_weight: float = 0.0


@dataclass(frozen=True)
class Correction:
    """How the errors of one table of correction factors move one period's counts, linearly.

    Each array has the shape (rows, errors), and holds the change for +1 sigma of each of the table's errors.

    Attributes:
        table: What identifies the table's bins, factors and errors. Periods with the same one share its errors.
        origin: The file and the columns that it was read from, or None if it has no errors. Corrections with the same
            origin are one table under several names.
        of_mc: The change of eps(B) @ shares, as a function of B and the shares.
        of_backgrounds: The change of each background's unscaled counts.
        of_data: The change of the data, where the table weighs those.
    """

    table: str
    origin: str | None
    of_mc: Callable[[Floats, Floats], Floats]
    of_backgrounds: Mapping[str, Floats]
    of_data: Floats


@dataclass(frozen=True)
class Period:
    """What was recorded and simulated under one set of conditions. Shapes here count only this period's rows.

    Attributes:
        selections: The names of its rows, but for the last row, which is the preselection.
        efficiency: The matrix eps.
        decays: The number of decays N.
        normalisation: What fixes N.
        backgrounds: The backgrounds, by name.
        predicted_covariance: What predicts the data's covariance, or None where only the data themselves can tell it.
        corrections: The tables of factors that have errors, by name.
        mc: Periods that name the same MC have one and the same error from its size.
        event_weights: What one more MC event would add to an efficiency in each column; 0 for given numbers.
        totals: The counts that it was built from, if any. `shift_noise` takes the noise of the systematics from them.
    """

    selections: tuple[str, ...]
    efficiency: Efficiency
    decays: Scale
    normalisation: NormalisationKind
    backgrounds: Mapping[str, Background] = field(default_factory=dict)
    predicted_covariance: PredictedCovariance | None = None
    corrections: Mapping[str, Correction] = field(default_factory=dict)
    mc: str = ""
    event_weights: Floats | float = 0.0
    totals: Totals | None = None

    @property
    def rows(self) -> int:
        """The number of its rows: the selections and the preselection."""
        return len(self.selections) + 1

    def shares(self, ratios: Floats) -> Floats:
        """Return the share of the decays in each column of eps, of shape (..., columns).

        These are the ratios B, and then 1 - sum(B) if eps has a column for the decays of no mode.
        """
        if not self._has_column_of_no_mode(ratios):
            return ratios
        share_of_no_mode = 1 - ratios.sum(axis=-1, keepdims=True)
        return np.concatenate([ratios, share_of_no_mode], axis=-1)

    def _has_column_of_no_mode(self, ratios: Floats) -> bool:
        """Return whether eps has one column more than there are modes."""
        return bool(self.efficiency.mean.shape[1] > ratios.shape[-1])

    def fractions(self, ratios: Floats, noise: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """Return f = eps(B) @ shares, and its derivative by B.

        Every decay may be preselected, even one of no mode. If eps has no column for those, they are taken to pass as
        the modes do on average, so the last row is sum(p B) / sum(B), where p is the last row of eps.

        Args:
            ratios: B, of shape (..., modes).
            noise: What a toy adds to eps, of shape (..., rows, columns).

        Returns:
            f, of shape (..., rows), and df/dB, of shape (..., rows, modes).
        """
        modes = ratios.shape[-1]
        shares = self.shares(ratios)
        efficiency = self.efficiency.at(ratios) + noise  # (..., rows, columns)
        fractions = np.einsum("...ij,...j->...i", efficiency, shares)

        # A larger ratio adds its own column of eps, takes as much from the column of no mode, and changes the partners.
        of_no_mode = efficiency[..., modes:].sum(axis=-1, keepdims=True)  # 0 without that column
        jacobian = np.zeros((*fractions.shape, modes))
        jacobian += efficiency[..., :modes] - of_no_mode
        jacobian += self.efficiency.jacobian_through_partner(ratios, shares)

        if not self._has_column_of_no_mode(ratios):
            sum_of_ratios = _one_if_zero(ratios.sum(axis=-1))
            passing = efficiency[..., -1, :]
            # Taking out the first mode's p keeps the mean exact where all p are equal.
            excess_passing = passing - passing[..., :1]
            mean_passing = passing[..., 0] + (excess_passing * ratios).sum(axis=-1) / sum_of_ratios
            fractions[..., -1] = mean_passing
            jacobian[..., -1, :] = (jacobian[..., -1, :] - fractions[..., -1:]) / sum_of_ratios[..., None]
        return fractions, jacobian

    def row_scales(self, values: Floats, modes: int) -> Floats:
        """Return what turns eps @ shares into counts, of shape (rows,): N, and in the last row N / sum(shares)."""
        scales = np.full(self.rows, self.decays.at(values))
        scales[-1] /= _one_if_zero(self.shares(values[:modes]).sum())
        return scales

    def background(self, values: Floats) -> Floats:
        """Return the sum of the scaled backgrounds, of shape (..., rows)."""
        counts = np.zeros((*values.shape[:-1], self.rows))
        for background in self.backgrounds.values():
            counts += background.scale.at(values)[..., None] * background.unscaled.counts
        return counts

    def background_jacobian(self, values: Floats) -> Floats:
        """Return the derivative of `background` by the parameters, of shape (..., rows, parameters)."""
        jacobian = np.zeros((*values.shape[:-1], self.rows, values.shape[-1]))
        for background in self.backgrounds.values():
            jacobian += background.scale.gradient(values)[..., None, :] * background.unscaled.counts[:, None]
        return jacobian

    def data_covariance(self, values: Floats, modes: int, exactly: bool = False) -> Floats:
        """Return the covariance that the data would have at these parameters, of shape (rows, rows).

        Args:
            values: The parameters, of shape (parameters,).
            modes: The number of modes.
            exactly: Make single candidates add to each variance exactly what they add to the count, even where the
                MC's own events agree with that within their noise.
        """
        prediction = self.predicted_covariance or PredictedCovariance()
        fractions, _ = self.fractions(values[:modes])
        signal = self.decays.at(values) * fractions
        if prediction.recorded:
            counts = signal + self.background(values)
            covariance = prediction.recorded.covariance(prediction.recorded.totals, counts, exactly=True)
        else:
            if prediction.signal:
                covariance = prediction.signal.covariance(self.decays_by_column(values, modes), signal, exactly)
            else:
                covariance = exclusive_covariance(signal)
            for name, background in self.backgrounds.items():
                scale = background.scale.at(values)
                counts = scale * background.unscaled.counts
                if name in prediction.backgrounds:
                    pattern = prediction.backgrounds[name]
                    covariance += pattern.covariance(scale * pattern.totals, counts, exactly)
                else:
                    covariance += exclusive_covariance(counts)
        # Events of weight w have w times the variance of unweighted ones with the same sum.
        return np.asarray(covariance * np.sqrt(np.outer(prediction.weights, prediction.weights)))

    def decays_by_column(self, values: Floats, modes: int) -> Floats:
        """Return the number of decays in each column of the MC's tally: by mode and no mode, or by pair of those."""
        ratios = values[:modes]
        shares = np.append(self.shares(ratios), 0)[: modes + 1]
        decays: Floats = self.decays.at(values) * shares
        if not isinstance(self.efficiency, PairEfficiency):
            return decays
        partner_ratios, _ = self.efficiency.partners.at(ratios)
        return np.outer(decays, partner_ratios).ravel()

    def covariance_of_known_overlaps(self, values: Floats, modes: int) -> tuple[Floats, Floats]:
        """Return the part of `data_covariance` whose overlaps between selections are known, for unweighted events.

        Returns:
            That covariance, of shape (rows, rows); and the counts of the backgrounds that it leaves out because they
            are given as numbers, of shape (rows,).
        """
        unweighted = replace(self.predicted_covariance or PredictedCovariance(), weights=1.0)
        known_backgrounds = {
            name: background
            for name, background in self.backgrounds.items()
            if name in unweighted.backgrounds or unweighted.recorded
        }
        known = replace(self, backgrounds=known_backgrounds, predicted_covariance=unweighted)
        counts_left_out = self.background(values) - known.background(values)
        return known.data_covariance(values, modes, exactly=True), counts_left_out

    def correction_shifts(self, name: str, values: Floats, modes: int) -> Floats:
        """Return how expected - data changes for +1 sigma of each error of one table, of shape (rows, errors)."""
        correction = self.corrections[name]
        ratios = values[:modes]
        shifts = correction.of_mc(ratios, self.shares(ratios)) * self.row_scales(values, modes)[:, None]
        for background_name, background in self.backgrounds.items():
            shifts += background.scale.at(values) * correction.of_backgrounds[background_name]
        return np.asarray(shifts - correction.of_data)


def _one_if_zero(denominator: Floats) -> Floats:
    """Return the denominator with 1 in place of 0, for a quotient whose numerator is then 0 too."""
    return np.where(denominator == 0, 1.0, denominator)


@dataclass(frozen=True)
class VariedModels:
    """A systematic, with the whole model under each of its variations."""

    kind: SystematicKind
    models: Mapping[str, "Model"]


@dataclass(frozen=True)
class Links:
    """How samples of different periods are correlated, where they have events in common and are not one and the same.

    Each pair is listed in one order only. The data's own correlations are in their covariance.

    Attributes:
        mc: By two values of `Period.mc`, the covariance between those efficiencies.
        backgrounds: By a background's name, and then by two values of `Background.sample`, the covariance between
            those unscaled counts, of shape (the first's rows, the second's rows).
        data: The positions of each two periods whose data have events in common, whether those are selected or not.
    """

    mc: Mapping[tuple[str, str], McLink] = field(default_factory=dict)
    backgrounds: Mapping[str, Mapping[tuple[str, str], Floats]] = field(default_factory=dict)
    data: tuple[tuple[int, int], ...] = ()


@dataclass(frozen=True)
class Model:
    """The expected counts of all periods as a function of one list of parameters.

    With N = 1000, one mode of B = 0.2 and an efficiency of 0.5, and 30 events of background:

    >>> from taubr.model.efficiency import ConstantEfficiency
    >>> from taubr.normalisation import GivenDecays
    >>> from taubr.stats.covariance import ColumnCovariance
    >>> eps = ConstantEfficiency(np.array([[0.5], [1.0]]), ColumnCovariance.independent(np.zeros((2, 1))))
    >>> fakes = Background(Observed(np.array([30.0, 30.0]), np.zeros((2, 2))), Scale(()))
    >>> ratio, decays = Parameter("pi", 0.2, free=True), Parameter("normalisation", 1000, 10)
    >>> period = Period(("selected",), eps, Scale((1,)), GivenDecays(decays), {"fakes": fakes})
    >>> model = Model(("pi",), (ratio, decays), (period,))
    >>> counts, jacobian = model.expected(model.nominal)
    >>> counts[0].item(), jacobian[0].tolist()
    (130.0, [500.0, 0.1])

    Attributes:
        modes: The names of all modes, measured and fixed.
        parameters: The ratios of `modes`, and then the factors of N and of the backgrounds' scales.
        periods: The periods. An analysis without `periods` has one.
        systematics: By name, each systematic with its varied models.
        diagonal_fractions: Whether cov(f) is taken to be diagonal, as under `correlations: none`.
        links: What the periods have in common. A varied model has none, as it is never asked for its errors.
    """

    modes: tuple[str, ...]
    parameters: tuple[Parameter, ...]
    periods: tuple[Period, ...]
    systematics: Mapping[str, VariedModels] = field(default_factory=dict)
    diagonal_fractions: bool = False
    links: Links = field(default_factory=Links)

    def expected(self, values: Floats, noise: list[Floats] | None = None) -> tuple[Floats, Floats]:
        """Return the expected counts N * f + backgrounds, and their derivatives by the parameters.

        Args:
            values: The parameters, of shape (..., parameters).
            noise: What a toy adds to each period's eps.

        Returns:
            The counts, of shape (..., rows), and their Jacobian, of shape (..., rows, parameters).
        """
        modes = len(self.modes)
        counts = []
        jacobians = []
        for number, period in enumerate(self.periods):
            fractions, fractions_by_ratio = period.fractions(values[..., :modes], noise[number] if noise else 0.0)
            decays = period.decays.at(values)[..., None]
            counts.append(decays * fractions + period.background(values))

            jacobian = period.background_jacobian(values)
            jacobian += fractions[..., None] * period.decays.gradient(values)[..., None, :]
            jacobian[..., :modes] += decays[..., None] * fractions_by_ratio
            jacobians.append(jacobian)
        return np.concatenate(counts, axis=-1), np.concatenate(jacobians, axis=-2)

    @property
    def nominal(self) -> Floats:
        """The given value or first guess of each parameter, as a new array."""
        return np.array([parameter.value for parameter in self.parameters], float)

    @cached_property
    def free(self) -> list[int]:
        """The positions of the parameters that are solved for."""
        return [position for position, parameter in enumerate(self.parameters) if parameter.free]

    @cached_property
    def measured(self) -> list[int]:
        """The positions of the measured modes."""
        return [position for position in self.free if position < len(self.modes)]

    @cached_property
    def fixed(self) -> list[int]:
        """The positions of the fixed modes."""
        return [position for position in range(len(self.modes)) if not self.parameters[position].free]

    @cached_property
    def given_by_source(self) -> dict[str, list[int]]:
        """The positions of the parameters that are not free, by their source."""
        positions_by_source: dict[str, list[int]] = {}
        for position, parameter in enumerate(self.parameters):
            if not parameter.free:
                positions_by_source.setdefault(parameter.source, []).append(position)
        return positions_by_source

    @cached_property
    def constrained(self) -> dict[int, str]:
        """By position, a name for each parameter that has an error: its source, or SOURCE:NAME if that has several."""
        names = {}
        for source, positions in self.given_by_source.items():
            uncertain = [position for position in positions if self.parameters[position].error]
            for position in uncertain:
                names[position] = source if len(uncertain) == 1 else f"{source}:{self.parameters[position].name}"
        return names

    @property
    def has_unitarity(self) -> bool:
        """Whether the ratios must sum to 1."""
        return any(period.normalisation.fixes_sum_of_ratios for period in self.periods)

    @property
    def is_relative(self) -> bool:
        """Whether the ratios are known only relative to the fixed ones, as no period knows its N otherwise."""
        return all(period.normalisation.is_relative for period in self.periods)

    @cached_property
    def rows(self) -> int:
        """The number of rows of all periods together."""
        return sum(period.rows for period in self.periods)

    @cached_property
    def selections(self) -> dict[int, str]:
        """The name of each selection, by its row. The preselections' rows are left out."""
        names: dict[int, str] = {}
        for period, rows in self.periods_with_rows():
            names.update(enumerate(period.selections, rows.start))
        return names

    def periods_with_rows(self) -> Iterator[tuple[Period, slice]]:
        """Yield each period with the slice of the model's rows that it has."""
        start = 0
        for period in self.periods:
            yield period, slice(start, start + period.rows)
            start += period.rows

    def without_systematics(self) -> "Model":
        """Return this model without its systematics and the errors of its corrections."""
        periods = tuple(replace(period, corrections={}) for period in self.periods)
        return replace(self, periods=periods, systematics={})
