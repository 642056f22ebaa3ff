"""The kinds of normalisation: the ways in which an analysis learns N, its number of decays.

    data - backgrounds = N * eps @ B

The selections measure only the product N * B, so something else must fix N. Each kind is one class here. The rest of
the package asks a kind what `NormalisationKind` declares, and never which kind it is.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from taubr.stats.covariance import Floats


class GivenNumber(Protocol):
    """A number from the config, with its error."""

    @property
    def value(self) -> float: ...

    @property
    def error(self) -> float: ...


class Factor(NamedTuple):
    """One parameter of the product that makes N.

    Attributes:
        key: Its place in the config, which tells whether periods share it.
        given: Its value and error, or None if it is solved for.
    """

    key: tuple[str, ...]
    given: GivenNumber | None


@dataclass(frozen=True)
class NormalisationKind:
    """What every kind of normalisation tells the model, the estimators and the checks.

    Attributes:
        name: The word for it in messages.
        is_given: N comes from outside the data.
        is_from_config: N is a number of the config, so a systematic can vary it and no data file may be skipped.
        uses_preselected_count: The preselected count must match its prediction, which is one more equation.
        fixes_sum_of_ratios: The ratios must sum to 1, which is one more equation.
        is_relative: The selections determine N through a fixed mode, so the ratios are relative to that mode.
    """

    name: ClassVar[str]
    is_given: ClassVar[bool] = False
    is_from_config: ClassVar[bool] = False
    uses_preselected_count: ClassVar[bool] = False
    fixes_sum_of_ratios: ClassVar[bool] = False
    is_relative: ClassVar[bool] = False

    @property
    def has_own_equation(self) -> bool:
        """Whether an equation beside those of the selections fixes N."""
        return self.uses_preselected_count or self.fixes_sum_of_ratios

    @property
    def factors(self) -> tuple[Factor, ...]:
        """The parameters whose product, times `constant`, is N. By default N is one parameter, which is solved for."""
        return (Factor(("normalisation",), None),)

    @property
    def constant(self) -> float:
        """The exact number that multiplies `factors`."""
        return 1.0

    @property
    def luminosity(self) -> GivenNumber | None:
        """The luminosity, if this kind gives one. Backgrounds with a cross section then share it."""
        return None

    @property
    def counts_one_side(self) -> bool:
        """Whether N and the generated N_j count only one of each event's two taus."""
        return False

    def solve_for_decays(self, yields: Floats, offsets: Floats, preselected: Floats, passing: Floats) -> Floats:
        """Return N from this kind's own equation, in closed form, for ratios B = yields / N + offsets.

        Only a kind with `has_own_equation` is asked. Every array has a first axis for a batch of toys.

        Args:
            yields: inv(eps) @ (data - backgrounds), and 0 for fixed modes. Shape (batch, modes).
            offsets: The part of B that does not depend on N: the fixed ratios, and minus their feed into the measured
                modes. Shape (batch, modes).
            preselected: The preselected data less the preselected backgrounds. Shape (batch,).
            passing: The preselection's efficiency p for each mode, and perhaps last for the decays of no mode. Shape
                (batch, modes) or (batch, modes + 1).

        Returns:
            N, or NaN where there is no solution. Shape (batch,).
        """
        raise NotImplementedError


@dataclass(frozen=True)
class PreselectedSample(NormalisationKind):
    """`normalisation: sample`, in which N is the preselected count over the share of decays that are preselected."""

    name = "sample"
    uses_preselected_count = True

    def solve_for_decays(self, yields: Floats, offsets: Floats, preselected: Floats, passing: Floats) -> Floats:
        """Return the N for which the preselected count is as predicted.

        Where the MC gives the efficiency p_0 of the decays of no mode, the equation is linear in N:

            preselected / N = sum(p B) + p_0 (1 - sum(B))

        Otherwise those decays are taken to pass as the modes do on average, which is a quadratic in 1 / N:

            preselected / N = sum(p B) / sum(B)
        """
        if passing.shape[1] > yields.shape[1]:
            passing_of_no_mode = passing[:, -1]
            excess_passing = passing[:, :-1] - passing[:, -1:]
            numerator = preselected - (excess_passing * yields).sum(axis=1)
            denominator = passing_of_no_mode + (excess_passing * offsets).sum(axis=1)
            return np.asarray(numerator / denominator)

        # a / N^2 + b / N + c = 0. At its other solution, sum(B) is near 0.
        a = preselected * yields.sum(axis=1)
        b = preselected * offsets.sum(axis=1) - (passing * yields).sum(axis=1)
        c = -(passing * offsets).sum(axis=1)
        has_solution = (preselected > 0) & (a > 0)
        decays = np.where(has_solution, 2 * a / (np.sqrt(b * b - 4 * a * c) - b), np.nan)

        # With one preselection efficiency for all modes, N = preselected / p whatever sum(B) is.
        all_pass_alike = np.ptp(passing, axis=1) == 0
        return np.where(all_pass_alike, preselected / passing[:, 0], decays)


@dataclass(frozen=True)
class Unitarity(NormalisationKind):
    """`normalisation: unitarity`, in which N is whatever makes the ratios sum to 1."""

    name = "unitarity"
    fixes_sum_of_ratios = True

    def solve_for_decays(self, yields: Floats, offsets: Floats, preselected: Floats, passing: Floats) -> Floats:  # noqa: ARG002
        """Return the N for which sum(yields) / N + sum(offsets) = 1."""
        return np.asarray(yields.sum(axis=1) / (1 - offsets.sum(axis=1)))


@dataclass(frozen=True)
class RelativeToFixedMode(NormalisationKind):
    """`normalisation: free`, in which N is fitted with the ratios, and a fixed mode sets their scale."""

    name = "free"
    is_relative = True


@dataclass(frozen=True)
class GivenDecays(NormalisationKind):
    """`normalisation: {decays: N}`."""

    decays: GivenNumber

    name = "given"
    is_given = True
    is_from_config = True

    @property
    def factors(self) -> tuple[Factor, ...]:
        return (Factor(("normalisation", "decays"), self.decays),)


@dataclass(frozen=True)
class GivenLuminosity(NormalisationKind):
    """`normalisation: {luminosity: L, cross_section: S}`, in which N = L * S * decays_per_event.

    The two numbers are None only in a config that its rules are about to refuse.
    """

    integrated_luminosity: GivenNumber | None
    cross_section: GivenNumber | None
    decays_per_event: float

    name = "given"
    is_given = True
    is_from_config = True

    @property
    def factors(self) -> tuple[Factor, ...]:
        return (
            Factor(("normalisation", "luminosity"), self.integrated_luminosity),
            Factor(("normalisation", "cross_section"), self.cross_section),
        )

    @property
    def constant(self) -> float:
        return self.decays_per_event

    @property
    def luminosity(self) -> GivenNumber | None:
        return self.integrated_luminosity

    @property
    def counts_one_side(self) -> bool:
        return self.decays_per_event == 1


class _Exact(NamedTuple):
    """A number without an error."""

    value: float
    error: float = 0.0


@dataclass(frozen=True)
class AlreadyNormalised(NormalisationKind):
    """`fractions` in place of data. They are the counts of one decay, so N is exactly 1."""

    name = "given"
    is_given = True

    @property
    def factors(self) -> tuple[Factor, ...]:
        return (Factor(("normalisation",), _Exact(1.0)),)


KINDS_BY_KEYWORD: dict[str, NormalisationKind] = {
    kind.name: kind() for kind in (PreselectedSample, Unitarity, RelativeToFixedMode)
}
