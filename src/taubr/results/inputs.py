"""What the sections are computed from."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from taubr.config.schema import Config
from taubr.counts.counts import Counts
from taubr.counts.samples.samples import Samples
from taubr.inference.analysis import Solved
from taubr.inference.linear.inverse import Inverse, WeakModes
from taubr.model.model import Model
from taubr.stats.covariance import Floats
from taubr.stats.paper import RELIABLE_SIGNIFICANCE, Determinant
from taubr.warnings.warning import CodedWarning


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """A solved analysis, with the few quantities that several sections need, each computed once.

    Attributes:
        samples: The config, as its periods and their samples.
        counts: What was counted.
        solved: The solution with its errors.
        toys: How many toys were asked for, or None.
        seed: That of all random numbers.
        warnings: Where a section adds its warnings. A blind result masks their numbers.
        unmasked_warnings: The same, for warnings that quote only numbers which a blind result shows anyway.
    """

    samples: Samples
    counts: Counts
    solved: Solved
    toys: int | None
    seed: int
    warnings: list[CodedWarning] = field(default_factory=list)
    unmasked_warnings: list[CodedWarning] = field(default_factory=list)

    @property
    def config(self) -> Config:
        return self.samples.config

    @property
    def model(self) -> Model:
        return self.solved.solution.model

    @property
    def parameter_values(self) -> Floats:
        """The value of each of the model's parameters at the solution. The first ones are the ratios."""
        return self.solved.solution.values

    @cached_property
    def inverse(self) -> Inverse:
        """The efficiency matrix and its inverse at the solution."""
        return Inverse.at(self.solved.solution)

    @cached_property
    def determinant(self) -> Determinant:
        return self.inverse.determinant()

    @cached_property
    def is_reliable(self) -> bool:
        """Whether linear errors hold: by the paper's test, or else by that of the matrix's weakest direction.

        Under `pairs`, a fit combines the selections by how they depend on the ratios, df/dB, and not by eps. Those
        combinations of eps can be singular by accident where the fit is not, so df/dB then has the last word.
        """
        if self.determinant.reliable or self.inverse.weakest_significance() >= RELIABLE_SIGNIFICANCE:
            return True
        solution = self.solved.solution
        if not solution.ndf:
            return False
        return Inverse.at(solution, through_partner=True).weakest_significance() >= RELIABLE_SIGNIFICANCE

    @property
    def weak_modes(self) -> WeakModes | None:
        """The modes whose linear errors do not hold, or None if the result is reliable."""
        if self.is_reliable:
            return None
        return self.inverse.weak_modes(self.solved.covariance, self.model.measured)

    @cached_property
    def fitted_scales(self) -> dict[str, int]:
        """The position among the parameters of each scale and N that the selections determine, by its source."""
        model = self.model
        # Any other N is given, or follows from the normalisation's own equation.
        implied = [period.decays.parameters[0] for period in model.periods if not period.normalisation.is_relative]
        positions = [position for position in model.free if position not in model.measured + implied]
        return {model.parameters[position].source: position for position in positions}

    def parameter_error(self, position: int) -> float:
        """Return the total error of the parameter at this position."""
        gradient = np.zeros(len(self.parameter_values))
        gradient[position] = 1
        return self.solved.error_of(gradient)
