"""The model's parameters, from the config."""

from collections.abc import Mapping

from taubr.config.document import KeyPath
from taubr.config.periods import sets
from taubr.config.schema import Config
from taubr.counts.samples.samples import Samples
from taubr.counts.totals.totals import Totals
from taubr.model.model import Parameter, Scale
from taubr.normalisation import GivenNumber
from taubr.stats.covariance import Floats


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
        kind = samples.config.normalisation_kind
        # The parameters are numbered in the order of their keys. Seeded toys draw them in that order.
        positions = {}
        for factor in sorted(kind.factors, key=lambda factor: factor.key):
            positions[factor.key] = self._add(samples, factor.key, "normalisation", factor.given)
        return Scale(tuple(positions[factor.key] for factor in kind.factors), kind.constant)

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

    def _add(self, samples: Samples, path: KeyPath, source: str, given: GivenNumber | None) -> int:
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
