"""The hidden offsets of a blind analysis. Each section says in its `blind` method what it does with them."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from taubr.results.inputs import Inputs
from taubr.stats.covariance import Floats

# The offsets are upwards, so that every ratio stays positive and its functions stay defined. Their range and their
# formula are part of what a release promises: a blind result must not move with an upgrade.
_LEAST_OFFSET = 0.01
_GREATEST_OFFSET = 0.06


@dataclass(frozen=True)
class Blinding:
    """What a section needs to know to blind its values."""

    inputs: Inputs

    def offset(self, name: str) -> float:
        """Return a number from 0.01 to 0.06 that follows from the config's phrase and this name alone."""
        digest = hashlib.sha256(f"{self.inputs.config.blind}\0{name}".encode()).digest()
        uniform = int.from_bytes(digest[:8], "big") / 2**64
        return _LEAST_OFFSET + uniform * (_GREATEST_OFFSET - _LEAST_OFFSET)

    @cached_property
    def offsets(self) -> Floats:
        """What is added to each measured ratio, of shape (measured modes,)."""
        return np.array([self.offset(mode) for mode in self.inputs.config.measured_modes])

    @cached_property
    def shifted_ratios(self) -> Floats:
        """The ratios of all modes in the config's order, the measured ones with their offsets."""
        ratios = self.inputs.solved.solution.ratios.copy()
        ratios[self.inputs.model.measured] += self.offsets
        return ratios

    @property
    def may_show_decays(self) -> bool:
        """Whether every N comes from outside the data. Any other N would tell of the data's counts."""
        return all(period.normalisation.is_given for period in self.inputs.model.periods)

    @cached_property
    def fitted_decays(self) -> set[str]:
        """The names of the nuisances that are a fitted N, and so must be left out."""
        model = self.inputs.model
        decay_sources = {model.parameters[period.decays.parameters[0]].source for period in model.periods}
        return decay_sources & set(self.inputs.fitted_scales)
