"""The model's parameters, from the config."""

from collections.abc import Mapping

from taubr.config.document import KeyPath
from taubr.config.periods import is_set_by_period
from taubr.config.schema import Config
from taubr.counts.samples.samples import Samples
from taubr.counts.totals.totals import Totals
from taubr.model.model import Parameter, Scale
from taubr.normalisation import GivenNumber
from taubr.stats.covariance import Floats

_NORMALISATION = "normalisation"  # the source of error of whatever gives N


def ratio_parameters(config: Config, fixed: Mapping[str, tuple[float, float]], guesses: Floats) -> list[Parameter]:
    """Return a parameter for each mode's ratio.

    Args:
        config: The config.
        fixed: The value and the error of each fixed mode.
        guesses: The first guess of each ratio, of shape (modes,).
    """
    parameters = []
    for mode, guess in zip(config.modes, guesses, strict=False):
        if mode in fixed:
            value, error = fixed[mode]
            parameters.append(Parameter(f"fixed:{mode}", value, error))
        else:
            parameters.append(Parameter(f"ratio:{mode}", guess, free=True))
    return parameters


class ParameterList:
    """Collects the parameters of all periods, after the ratios.

    A number at the config's top level is one parameter for all periods. One that a period sets is that period's own,
    and so is every parameter that is solved for.
    """

    def __init__(self, ratios: list[Parameter]) -> None:
        self.parameters = ratios
        self._positions: dict[tuple[str, KeyPath], int] = {}  # by period and key; "" for all periods

    def decays(self, samples: Samples) -> Scale:
        """Return one period's N, and add its parameters if they are new."""
        kind = samples.config.normalisation_kind
        # The parameters are numbered in the order of their keys. Seeded toys draw them in that order.
        positions = {}
        for factor in sorted(kind.factors, key=lambda factor: factor.key):
            positions[factor.key] = self._position(samples, factor.key, _NORMALISATION, factor.given)
        return Scale(tuple(positions[factor.key] for factor in kind.factors), kind.constant)

    def background(self, totals: Totals, name: str, variation: str) -> Scale:
        """Return a background's scale in one period, and add its parameters if they are new.

        It is the config's `scale`, or luminosity * cross section / generated events. Either is for the whole sample,
        and so is divided by the `fraction` that its cut keeps.
        """
        samples = totals.samples
        section = totals.config.backgrounds[name]
        source = f"background:{name}"
        fraction = totals.background_fraction(name)
        if section.cross_section is None:
            given = None if isinstance(section.scale, str) else section.scale  # the one word is "free"
            return Scale((self._position(samples, ("backgrounds", name, "scale"), source, given),), 1 / fraction)
        cross_section = self._position(samples, ("backgrounds", name, "cross_section"), source, section.cross_section)
        luminosity_key = ("luminosity",) if totals.config.luminosity else ("normalisation", "luminosity")
        luminosity = self._position(samples, luminosity_key, _NORMALISATION, totals.config.given_luminosity)
        return Scale((luminosity, cross_section), 1 / (fraction * totals.generated_events(name, variation)))

    def _position(self, samples: Samples, key: KeyPath, source: str, given: GivenNumber | None) -> int:
        """Return the position of the parameter that has this key in this period, and add it if it is new.

        Args:
            samples: The period.
            key: The parameter's place in the config.
            source: Its source of error.
            given: Its value and error, or None if it is free.
        """
        is_per_period = given is None or is_set_by_period(samples.loaded.period_keys, key)
        period = samples.period if is_per_period else ""
        if (period, key) in self._positions:
            return self._positions[period, key]

        # Each period's own N is a source of its own. A background's given scales are one source in all periods.
        if source == _NORMALISATION or given is None:
            source = f"{source}:{period}" if period else source
            name = str(key[-1])
        else:
            name = period or "all"
        if given is None:
            parameter = Parameter(source, value=1.0, free=True, name=name)
        else:
            parameter = Parameter(source, value=given.value, error=given.error, name=name)
        self._positions[period, key] = len(self.parameters)
        self.parameters.append(parameter)
        return self._positions[period, key]
