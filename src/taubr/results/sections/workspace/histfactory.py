"""Writing the model as HistFactory JSON.

Each period is a channel, each of its selections a bin, and each mode and background a sample. A sample's modifiers are:

    normfactor           a measured ratio, or a free scale or N
    normsys              a fixed ratio, a scale or N that has an error; a histosys if that error is large
    histosys             a systematic, or the errors of a correction
    staterror, shapesys  the size of the sample
"""

from typing import Any

import numpy as np

from taubr.model.components import background_names
from taubr.model.model import Period, Scale
from taubr.model.templates import Templates
from taubr.results.distinct import distinct_name
from taubr.results.inputs import Inputs
from taubr.stats.covariance import Floats

Json = dict[str, Any]

# Samples whose bins are all known this well share one parameter a bin. The value is a judgement.
_PRECISE_SAMPLE = 0.05

# A normsys is a power, and so departs from a Gaussian factor soon after one large sigma. The value is a judgement.
_LARGEST_NORMSYS = 0.1

_PLAIN_POWERS = range(-2, 2)  # a free parameter from 0.01 to under 100 is near enough to 1 for a minimiser


class HistFactoryWriter:
    """Writes one workspace from templates that are nowhere negative."""

    def __init__(self, inputs: Inputs, templates: Templates) -> None:
        self._inputs = inputs
        self._model = inputs.model
        self._templates = templates
        self._factor_names: dict[int, str] = {}  # of the normfactors, by their parameter's position
        self._factor_settings: dict[str, Json] = {}  # by their name
        self._stat_names: dict[tuple[str, ...], str] = {}  # by channel, or by channel and sample
        self._units = self._model.nominal  # the value of each parameter at which the samples' yields are given

        # HistFactory has no place for a normalisation's own equation, so such an N is held at its fitted value.
        held = [period.decays.parameters[0] for period in self._model.periods if period.normalisation.has_own_equation]
        for position in self._model.free:
            if position in held:
                self._units[position] = inputs.parameter_values[position]
            else:
                self._add_normfactor(position)

    def workspace(self, is_bin: Any) -> Json:
        """Return the workspace, whose bins are the templates' rows for which `is_bin` is true."""
        solved = self._inputs.solved
        counts = self._templates.basis @ solved.data.counts
        channels = []
        observations = []
        periods = zip(solved.problem.periods, self._model.periods, self._templates.periods, strict=True)
        for totals, period, span in periods:
            channel = totals.samples.period or "selections"
            rows = span.start + np.flatnonzero(is_bin[span])
            channels.append({"name": channel, "samples": self._samples(channel, period, rows)})
            observations.append({"name": channel, "data": counts[rows].tolist()})
        return {
            "channels": channels,
            "observations": observations,
            "measurements": self._measurements(),
            "version": "1.0.0",
        }

    def _add_normfactor(self, position: int) -> None:
        """Name the free parameter at this position, and choose its unit, its starting value and its bounds.

        Minimisers need it near 1. So a very small or large one is in units of a power of ten, as in "rare/1e-8".
        """
        model = self._model
        value = max(self._inputs.parameter_values[position], 0)
        error = self._inputs.parameter_error(position)
        name = model.modes[position] if position < len(model.modes) else model.parameters[position].source

        size = max(value, error)
        power = int(np.floor(np.log10(size))) if size else 0
        unit = 1.0
        if power not in _PLAIN_POWERS:
            unit = 10.0**power
            name = f"{name}/1e{power}"

        start = float(max(value, error / 10))  # off the bound at 0
        upper_bound = float(2 * value + 20 * error)  # far beyond any interval or limit
        self._units[position] = unit
        self._factor_names[position] = name
        self._factor_settings[name] = {"name": name, "inits": [start / unit], "bounds": [[0.0, upper_bound / unit]]}

    def _measurements(self) -> list[Json]:
        """Return a measurement for each measured mode. Those with a limit come first, as pyhf takes the first."""
        modes = self._model.modes
        mode_settings = self._inputs.solved.problem.periods[0].config.modes
        positions = sorted(self._model.measured, key=lambda position: not mode_settings[modes[position]].limit)
        parameters = list(self._factor_settings.values())
        measurements = []
        for position in positions:
            config = {"poi": self._factor_names[position], "parameters": parameters}
            measurements.append({"name": modes[position], "config": config})
        return measurements

    def _samples(self, channel: str, period: Period, rows: Any) -> list[Json]:
        """Return one channel's samples in these rows of the templates: the modes, and then the backgrounds."""
        samples = []
        for component, mode in enumerate(self._model.modes):
            # A mode's scale is N times its ratio, whose position among the parameters is that of its component.
            scale = Scale((*period.decays.parameters, component), period.decays.constant)
            samples.append(self._sample(mode, channel=channel, scale=scale, rows=rows, component=component))
        first_background = len(self._model.modes) + 1  # after the decays of no mode
        for component, name in enumerate(background_names(self._model), first_background):
            if name in period.backgrounds:
                scale = period.backgrounds[name].scale
                sample_name = distinct_name(f"background:{name}", self._model.modes)
                samples.append(self._sample(sample_name, channel=channel, scale=scale, rows=rows, component=component))
        return samples

    def _sample(self, name: str, *, channel: str, scale: Scale, rows: Any, component: int) -> Json:
        """Return the sample whose yields are `scale` times one component of the templates."""
        templates = self._templates
        size = float(scale.at(self._units))
        yields = size * templates.nominal[rows, component]
        modifiers = self._scale_modifiers(scale, yields)

        for direction in range(len(templates.sources)):
            odd = size * templates.odd[direction, rows, component]
            even = size * templates.even[direction, rows, component]
            if odd.any() or even.any():
                modifiers.append(_histosys(self._direction_name(direction), yields, odd=odd, even=even))

        errors = abs(size) * np.sqrt(templates.variances[rows, component]) * (yields > 0)
        if errors.any():
            if (errors <= _PRECISE_SAMPLE * np.abs(yields)).all():
                modifiers.append(_modifier(self._stat_name(channel), "staterror", errors.tolist()))
            else:
                # Events that were counted are constrained by a Poisson, and given numbers by a Gaussian.
                is_counted = templates.event_weights[rows, component].any()
                kind = "shapesys" if is_counted else "staterror"
                modifiers.append(_modifier(self._stat_name(channel, name), kind, errors.tolist()))
        return {"name": name, "data": yields.tolist(), "modifiers": modifiers}

    def _stat_name(self, *owner: str) -> str:
        """Return the name of the modifier for the samples' sizes in a channel, or for that of one sample in it."""
        if owner not in self._stat_names:
            self._stat_names[owner] = distinct_name(":".join(["stat", *owner]), self._stat_names.values())
        return self._stat_names[owner]

    def _scale_modifiers(self, scale: Scale, yields: Floats) -> list[Json]:
        """Return a modifier for each of a scale's parameters that is free or has an error."""
        modifiers = []
        for position in scale.parameters:
            parameter = self._model.parameters[position]
            if position in self._factor_names:
                modifiers.append(_modifier(self._factor_names[position], "normfactor", None))
            elif position in self._model.constrained and parameter.value:
                name = self._model.constrained[position]
                relative_error = parameter.error / parameter.value
                if abs(relative_error) < _LARGEST_NORMSYS:
                    modifiers.append(_modifier(name, "normsys", {"hi": 1 + relative_error, "lo": 1 - relative_error}))
                else:
                    modifiers.append(_histosys(name, yields, odd=relative_error * yields, even=np.zeros_like(yields)))
        return modifiers

    def _direction_name(self, direction: int) -> str:
        """Return the name of one of the templates' nuisances: its source, with a number if the source has several."""
        sources = self._templates.sources
        source = sources[direction]
        if sources.count(source) == 1:
            return source
        return distinct_name(f"{source}:{direction - sources.index(source)}", sources)


def _modifier(name: str, kind: str, data: Any) -> Json:
    """Return a modifier as pyhf's schema has it."""
    return {"name": name, "type": kind, "data": data}


def _histosys(name: str, yields: Floats, *, odd: Floats, even: Floats) -> Json:
    """Return the modifier that changes the yields by even + odd at +1 sigma, and by even - odd at -1 sigma."""
    high = yields + even + odd
    low = yields + even - odd
    return _modifier(name, "histosys", {"hi_data": high.tolist(), "lo_data": low.tolist()})
