"""The one model of the counts, which every estimator asks.

    expected[i] = N * sum_j eps[i, j](B) * B[j] + sum over backgrounds of scale * b[i]

A period has a row i for each selection and a last row for the preselection; the model's rows are those of its periods,
one after the other. `values` holds a number for each parameter, and may have batch axes in front.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from taubr.model.data_covariance import PredictedCovariance, exclusive_covariance
from taubr.model.efficiency import Efficiency
from taubr.model.pairs import PairEfficiency
from taubr.normalisation import NormalisationKind
from taubr.stats.covariance import Floats
from taubr.systematics.kind import SystematicKind


@dataclass(frozen=True)
class Parameter:
    """Free, or constrained to its value within its error, or constant if that is zero."""

    source: str  # its name in the error budget
    value: float  # of a free one, a first guess
    error: float = 0.0
    free: bool = False
    name: str = ""  # what tells it from others of its source


@dataclass(frozen=True)
class Scale:
    """N or a background's scale: a constant times some parameters, which are given by their positions."""

    parameters: tuple[int, ...]
    constant: float = 1.0

    def at(self, values: Floats) -> Floats:
        return np.asarray(self.constant * values[..., list(self.parameters)].prod(axis=-1))

    def gradient(self, values: Floats) -> Floats:
        found = np.zeros_like(values)
        for parameter in self.parameters:
            found[..., parameter] = Scale(tuple(set(self.parameters) - {parameter}), self.constant).at(values)
        return found


@dataclass(frozen=True)
class Observed:
    counts: Floats  # (rows,)
    covariance: Floats  # (rows, rows)


@dataclass(frozen=True)
class Background:
    unscaled: Observed
    scale: Scale
    sample: str = ""  # periods whose backgrounds name the same one share its events
    event_weight: float = 0.0  # what one more of its events would add to a count; 0 if it is given as numbers


@dataclass(frozen=True)
class Correction:
    """The errors of a table of factors, which are many parameters that move the counts linearly."""

    table: str  # periods that name the same one share those parameters
    # The changes for +1 sigma of each parameter, of shape (rows, many):
    of_mc: Callable[[Floats, Floats], Floats]  # of eps(B) @ shares, given B and the shares
    of_backgrounds: Mapping[str, Floats]  # of their unscaled counts
    of_data: Floats


@dataclass(frozen=True)
class Period:
    """What was recorded and simulated under one set of conditions."""

    selections: tuple[str, ...]
    efficiency: Efficiency
    decays: Scale
    normalisation: NormalisationKind
    backgrounds: Mapping[str, Background] = field(default_factory=dict)
    predicted_covariance: PredictedCovariance | None = None  # None where only the data can tell their covariance
    corrections: Mapping[str, Correction] = field(default_factory=dict)
    mc: str = ""  # periods that name the same MC share its events
    event_weights: Floats | float = (
        0.0  # what one more MC event would add to an efficiency in each column; 0 for numbers
    )

    def shares(self, ratios: Floats) -> Floats:
        """The share of the decays in each column of eps: B, and 1 - sum(B) for the decays of no mode."""
        if self.efficiency.mean.shape[1] == ratios.shape[-1]:
            return ratios
        return np.concatenate([ratios, 1 - ratios.sum(axis=-1, keepdims=True)], axis=-1)

    def fractions(self, ratios: Floats, noise: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """f = eps(B) B, of shape (..., rows), and df/dB, of shape (..., rows, modes). `noise` is added to eps."""
        shares, modes = self.shares(ratios), ratios.shape[-1]
        efficiency = self.efficiency.at(ratios) + noise
        values = np.einsum("...ij,...j->...i", efficiency, shares)
        slopes = efficiency[..., :modes] - efficiency[..., modes:].sum(axis=-1, keepdims=True)
        slopes = slopes + self.efficiency.through_partner(ratios, shares) + np.zeros_like(values)[..., None]
        # Every decay may be preselected. Those that the columns leave out are taken to pass as the others do on
        # average, so the last row is sum(p B) / sum(B). Taking p[0] out keeps that exact where all p are equal.
        if shares is ratios:
            total, first = _nonzero(ratios.sum(axis=-1)), efficiency[..., -1, 0]
            values[..., -1] = first + ((efficiency[..., -1, :] - first[..., None]) * ratios).sum(axis=-1) / total
            slopes[..., -1, :] = (slopes[..., -1, :] - values[..., -1:]) / total[..., None]
        return values, slopes

    def row_scales(self, values: Floats, modes: int) -> Floats:
        """What turns eps @ shares into counts: N, and in the last row N / sum(shares)."""
        scales = np.full(len(self.selections) + 1, self.decays.at(values))
        scales[-1] /= _nonzero(self.shares(values[:modes]).sum())
        return scales

    def background(self, values: Floats) -> Floats:
        """The backgrounds' counts together, of shape (..., rows)."""
        parts = (part.scale.at(values)[..., None] * part.unscaled.counts for part in self.backgrounds.values())
        return sum(parts, np.zeros((*values.shape[:-1], len(self.selections) + 1)))

    def data_covariance(self, values: Floats, modes: int, exactly: bool = False) -> Floats:
        """That which the data would have at these parameters, of shape (rows, rows)."""
        scatter, ratios, decays = (
            self.predicted_covariance or PredictedCovariance(),
            values[:modes],
            self.decays.at(values),
        )
        signal = decays * self.fractions(ratios)[0]
        if scatter.recorded:
            covariance = scatter.recorded.covariance(scatter.recorded.totals, signal + self.background(values), True)
        else:
            yields = decays * np.append(self.shares(ratios), 0)[: modes + 1]
            if isinstance(self.efficiency, PairEfficiency):
                yields = np.outer(yields, self.efficiency.partners.at(ratios)[0]).ravel()
            covariance = (
                scatter.signal.covariance(yields, signal, exactly) if scatter.signal else exclusive_covariance(signal)
            )
            for name, part in self.backgrounds.items():
                scale, pattern = part.scale.at(values), scatter.backgrounds.get(name)
                counts = scale * part.unscaled.counts
                covariance += (
                    pattern.covariance(scale * pattern.totals, counts, exactly)
                    if pattern
                    else exclusive_covariance(counts)
                )
        return np.asarray(covariance * np.sqrt(np.outer(scatter.weights, scatter.weights)))

    def counted_covariance(self, values: Floats, modes: int) -> tuple[Floats, Floats]:
        """`data_covariance` of unweighted events, without the backgrounds of unknown overlaps; and their counts."""
        scatter = replace(self.predicted_covariance or PredictedCovariance(), weights=1.0)
        known = {name: b for name, b in self.backgrounds.items() if name in scatter.backgrounds or scatter.recorded}
        period = replace(self, backgrounds=known, predicted_covariance=scatter)
        return period.data_covariance(values, modes, exactly=True), self.background(values) - period.background(values)

    def correction_moves(self, name: str, values: Floats, modes: int) -> Floats:
        correction, ratios = self.corrections[name], values[:modes]
        moves = correction.of_mc(ratios, self.shares(ratios)) * self.row_scales(values, modes)[:, None]
        for background, part in self.backgrounds.items():
            moves += part.scale.at(values) * correction.of_backgrounds[background]
        return np.asarray(moves - correction.of_data)  # more data act as fewer expected counts do

    def background_slopes(self, values: Floats) -> Floats:
        """Their derivatives, of shape (..., rows, parameters)."""
        slopes = np.zeros((*values.shape[:-1], len(self.selections) + 1, values.shape[-1]))
        for part in self.backgrounds.values():
            slopes += part.scale.gradient(values)[..., None, :] * part.unscaled.counts[:, None]
        return slopes


def _nonzero(total: Floats) -> Floats:
    return np.where(total == 0, 1.0, total)


@dataclass(frozen=True)
class VariedModels:
    """A systematic, with the whole model under each of its variations."""

    kind: SystematicKind
    models: Mapping[str, "Model"]


@dataclass(frozen=True)
class Model:
    """The first parameters are the ratios of `modes`.

    With N = 1000, one mode of B = 0.2 and an efficiency of 0.5, and 30 events of background:

    >>> from taubr.normalisation import GivenDecays
    >>> from taubr.stats.covariance import ColumnCovariance
    >>> from taubr.model.efficiency import ConstantEfficiency
    >>> eps = ConstantEfficiency(np.array([[0.5], [1.0]]), ColumnCovariance.independent(np.zeros((2, 1))))
    >>> fakes = Background(Observed(np.array([30.0, 30.0]), np.zeros((2, 2))), Scale(()))
    >>> parameters = (Parameter("pi", 0.2, free=True), Parameter("normalisation", 1000, 10))
    >>> given = GivenDecays(parameters[1])
    >>> model = Model(("pi",), parameters, (Period(("s",), eps, Scale((1,)), given, {"fakes": fakes}),))
    >>> counts, slopes = model.expected(model.nominal)
    >>> counts[0].item(), slopes[0].tolist()
    (130.0, [500.0, 0.1])
    """

    modes: tuple[str, ...]
    parameters: tuple[Parameter, ...]
    periods: tuple[Period, ...]
    systematics: Mapping[str, VariedModels] = field(default_factory=dict)
    diagonal_fractions: bool = False  # `correlations: none`

    @property
    def nominal(self) -> Floats:
        return np.array([parameter.value for parameter in self.parameters], float)

    @cached_property
    def free(self) -> list[int]:
        return [position for position, parameter in enumerate(self.parameters) if parameter.free]

    @cached_property
    def measured(self) -> list[int]:
        return [position for position in self.free if position < len(self.modes)]

    @cached_property
    def fixed(self) -> list[int]:
        return [position for position in range(len(self.modes)) if not self.parameters[position].free]

    @cached_property
    def held(self) -> dict[str, list[int]]:
        """The parameters that are not free, by their source."""
        found: dict[str, list[int]] = {}
        for position, parameter in enumerate(self.parameters):
            if not parameter.free:
                found.setdefault(parameter.source, []).append(position)
        return found

    @cached_property
    def constrained(self) -> dict[int, str]:
        """The parameters that have an error, each with a name of its own."""
        found: dict[int, str] = {}
        for source, positions in self.held.items():
            uncertain = [position for position in positions if self.parameters[position].error]
            found |= {p: f"{source}:{self.parameters[p].name}" if len(uncertain) > 1 else source for p in uncertain}
        return found

    @property
    def has_unitarity(self) -> bool:
        """Whether the ratios must sum to 1."""
        return any(period.normalisation.fixes_sum_of_ratios for period in self.periods)

    @property
    def is_relative(self) -> bool:
        """Whether the ratios are known only relative to the fixed ones, as no period knows its N otherwise."""
        return all(period.normalisation.is_relative for period in self.periods)

    def without_systematics(self) -> "Model":
        return replace(self, periods=tuple(replace(period, corrections={}) for period in self.periods), systematics={})

    def spans(self) -> Iterator[tuple[Period, slice]]:
        """Each period with its rows."""
        start = 0
        for period in self.periods:
            yield period, slice(start, start := start + len(period.selections) + 1)

    @cached_property
    def rows(self) -> int:
        return sum(len(period.selections) + 1 for period in self.periods)

    @cached_property
    def selections(self) -> dict[int, str]:
        """By their rows."""
        return {row: name for period, span in self.spans() for row, name in enumerate(period.selections, span.start)}

    def expected(self, values: Floats, noise: list[Floats] | None = None) -> tuple[Floats, Floats]:
        """The counts, of shape (..., rows), and their derivatives, of shape (..., rows, parameters).

        `noise` is added to each period's efficiencies, for toys.
        """
        counts, slopes = [], []
        for number, period in enumerate(self.periods):
            fractions, by_ratio = period.fractions(values[..., : len(self.modes)], noise[number] if noise else 0.0)
            background, slope = period.background(values), period.background_slopes(values)
            decays = period.decays.at(values)[..., None]
            slope += fractions[..., None] * period.decays.gradient(values)[..., None, :]
            slope[..., : len(self.modes)] += decays[..., None] * by_ratio
            counts.append(decays * fractions + background)
            slopes.append(slope)
        return np.concatenate(counts, axis=-1), np.concatenate(slopes, axis=-2)
