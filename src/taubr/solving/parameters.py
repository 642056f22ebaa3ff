"""The model's parameters, from the config."""

import math
from collections.abc import Mapping
from typing import Literal

import numpy as np

from taubr.config.schema import Config
from taubr.stats.covariance import Floats
from taubr.stats.model import Parameter


def normalisation_of(config: Config) -> Literal["sample", "unitarity", "given"]:
    if not isinstance(config.normalisation, str) or (config.fractions and config.normalisation == "sample"):
        return "given"
    return config.normalisation


def ratio_parameters(config: Config, fixed: Mapping[str, tuple[float, float]], guesses: Floats) -> list[Parameter]:
    return [
        Parameter(f"fixed:{mode}", *fixed[mode]) if mode in fixed else Parameter(f"ratio:{mode}", guess, free=True)
        for mode, guess in zip(config.modes, guesses, strict=False)
    ]


def decays_parameter(config: Config) -> Parameter:
    given = config.normalisation
    if isinstance(given, str):  # given `fractions` are the counts of one decay
        return Parameter("normalisation", 1.0, free=normalisation_of(config) != "given")
    factors = [factor for factor in (given.decays, given.luminosity, given.cross_section) if factor]
    decays = math.prod(factor.value for factor in factors) * (1 if given.decays else given.decays_per_event)
    return Parameter("normalisation", decays, decays * math.hypot(*(factor.error / factor.value for factor in factors)))


def relative_factors(config: Config, name: str, side: str, columns: int) -> Floats:
    """What a systematic's `relative` multiplies the efficiencies by. The preselection's row stays."""
    systematic = config.systematics[name]
    factors = np.ones((len(config.selections) + 1, columns))
    rows = [selection in (systematic.selections or config.selections) for selection in config.selections]
    modes = [mode in (systematic.modes or config.modes) for mode in config.modes]
    factors[:-1, : len(modes)] += (systematic.relative or 0) * (1 if side == "up" else -1) * np.outer(rows, modes)
    return factors
