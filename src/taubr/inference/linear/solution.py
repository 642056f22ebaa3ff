"""What a fit gives: the parameters, and the equations that they solve."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from taubr.inference.linear.equations import Equations
from taubr.inference.weight_noise import WeightNoises
from taubr.model.model import Model
from taubr.stats.covariance import Floats


@dataclass(frozen=True)
class Solution:
    """The parameters at which the model matches the data.

    Attributes:
        equations: The equations that were solved. In a fit, their combination holds the final weights.
        values: All parameters, of shape (parameters,).
        chi2: The misfit of the selections, with every error.
        ndf: Its degrees of freedom, which are 0 for a square problem.
        p_value: The chance of such a chi2, or None without degrees of freedom.
        weight_noises: How a least-squares fit's weights follow its samples' noise, or None where they cannot.
        pulls: By name, how far the weights pull each systematic that they hold, in sigmas.
    """

    equations: Equations
    values: Floats
    chi2: float = 0.0
    ndf: int = 0
    p_value: float | None = None
    weight_noises: WeightNoises | None = None
    pulls: Mapping[str, float] = field(default_factory=dict)

    @property
    def model(self) -> Model:
        """The model that was solved."""
        return self.equations.model

    @property
    def ratios(self) -> Floats:
        """The ratios of all modes, the fixed ones included."""
        return self.values[: len(self.model.modes)]
