"""The equations n_i - b_i = N sum_j eps_ij B_j and all that is known of their inputs.

Vectors of counts, and the efficiency matrix, have one row a selection and a last row for the preselection.
"""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from taubr.stats.covariance import Floats, MatrixCovariance


@dataclass(frozen=True)
class Observed:
    counts: Floats
    covariance: Floats


@dataclass(frozen=True)
class Background:
    """`counts` and `covariance` are already scaled to the data."""

    counts: Floats
    covariance: Floats
    scale_shift: Floats  # the change of the counts for +1 sigma of the scale


@dataclass(frozen=True)
class Normalisation:
    kind: Literal["sample", "unitarity", "given"]
    decays: float = 1.0
    error: float = 0.0


@dataclass(frozen=True)
class Problem:
    """The columns of `efficiency` are the modes in any order; `measured` and `fixed` say which is which."""

    modes: tuple[str, ...]
    selections: tuple[str, ...]
    efficiency: Floats
    efficiency_covariance: MatrixCovariance
    data: Observed
    normalisation: Normalisation
    backgrounds: dict[str, Background] = field(default_factory=dict)
    fixed_ratios: dict[str, tuple[float, float]] = field(default_factory=dict)  # value and error, in the modes' order
    diagonal_fractions: bool = False

    @property
    def measured(self) -> list[int]:
        return [column for column, mode in enumerate(self.modes) if mode not in self.fixed_ratios]

    @property
    def fixed(self) -> list[int]:
        return [self.modes.index(mode) for mode in self.fixed_ratios]

    @property
    def fixed_values(self) -> Floats:
        return np.array([value for value, _ in self.fixed_ratios.values()])

    @property
    def signal(self) -> Floats:
        return self.data.counts - sum(background.counts for background in self.backgrounds.values())

    @property
    def signal_covariance(self) -> Floats:
        """The statistical part alone."""
        return self.data.covariance + sum(background.covariance for background in self.backgrounds.values())
