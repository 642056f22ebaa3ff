"""The model's parameters, from the config."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from taubr.config.document import KeyPath
from taubr.config.periods import sets
from taubr.config.schema import Config
from taubr.config.selections import members
from taubr.config.values import Value
from taubr.counts.samples.samples import Samples
from taubr.counts.totals.totals import Totals
from taubr.model.model import Parameter, Scale
from taubr.stats.covariance import Floats


def normalisation_of(config: Config) -> Literal["sample", "unitarity", "given", "free"]:
    if not isinstance(config.normalisation, str) or (config.fractions and config.normalisation == "sample"):
        return "given"
    return config.normalisation


def ratio_parameters(config: Config, fixed: Mapping[str, tuple[float, float]], guesses: Floats) -> list[Parameter]:
    return [
        Parameter(f"fixed:{mode}", *fixed[mode]) if mode in fixed else Parameter(f"ratio:{mode}", guess, free=True)
        for mode, guess in zip(config.modes, guesses, strict=False)
    ]


class Parameters:
    """Gathers the parameters of all periods. A value at the top level is one for all; one in a period is its own."""

    def __init__(self, ratios: list[Parameter]) -> None:
        self.found = ratios
        self._positions: dict[tuple[str, KeyPath], int] = {}

    def decays(self, samples: Samples) -> Scale:
        given = samples.config.normalisation
        if isinstance(given, str):  # given `fractions` are the counts of one decay
            value = Value.model_construct(value=1.0) if normalisation_of(samples.config) == "given" else None
            return Scale((self._add(samples, ("normalisation",), "normalisation", value),))
        if given.decays:
            return Scale((self._add(samples, ("normalisation", "decays"), "normalisation", given.decays),))
        cross_section = self._add(samples, ("normalisation", "cross_section"), "normalisation", given.cross_section)
        return Scale((self._luminosity(samples), cross_section), given.decays_per_event)

    def background(self, totals: Totals, name: str, variation: str) -> Scale:
        samples, section, source = totals.samples, totals.config.backgrounds[name], f"background:{name}"
        if section.cross_section is None:
            value = None if isinstance(section.scale, str) else section.scale
            return Scale((self._add(samples, ("backgrounds", name, "scale"), source, value),))
        cross_section = self._add(samples, ("backgrounds", name, "cross_section"), source, section.cross_section)
        return Scale((self._luminosity(samples), cross_section), 1 / totals.generated_events(name, variation))

    def _luminosity(self, samples: Samples) -> int:
        path = ("luminosity",) if samples.config.luminosity else ("normalisation", "luminosity")
        return self._add(samples, path, "normalisation", samples.config.given_luminosity)

    def _add(self, samples: Samples, path: KeyPath, source: str, given: Value | None) -> int:
        """The parameter's position. It is free if no value is given, and each period then has its own."""
        period = samples.period if given is None or sets(samples.loaded.own_keys, path) else ""
        if (period, path) not in self._positions:
            self._positions[period, path] = len(self.found)
            if source == "normalisation" or given is None:
                source, name = ":".join(filter(None, [source, period])), str(path[-1])
            else:
                name = period or "all"
            value, error = (given.value, given.error) if given else (1.0, 0.0)
            self.found.append(Parameter(source, value, error, given is None, name))
        return self._positions[period, path]


def relative_factors(config: Config, name: str, side: str, columns: int) -> Floats:
    """What a systematic's `relative` multiplies the efficiencies by. The preselection's row stays."""
    systematic = config.systematics[name]
    factors = np.ones((len(config.selections) + 1, columns))
    written = members(config.selections)
    rows = [whole in (systematic.selections or written) for whole, bins in written.items() for _ in bins]
    modes = [mode in (systematic.modes or config.modes) for mode in config.modes]
    factors[:-1, : len(modes)] += (systematic.relative or 0) * (1 if side == "up" else -1) * np.outer(rows, modes)
    return factors
