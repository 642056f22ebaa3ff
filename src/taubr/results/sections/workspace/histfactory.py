"""Writing a workspace as HistFactory JSON.

Each period is a channel, each of its selections a bin, and each mode and background a sample. A sample's modifiers are:

    normfactor           a measured ratio, or a free scale or N
    normsys              a fixed ratio, a scale or N that has an error; a histosys if that error is large
    histosys             a systematic, the errors of a correction, or those of a sample whose bins are correlated
    staterror, shapesys  the size of the sample
    shapefactor          the size of a sample that periods share, whose counts are a further channel
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from taubr.results.distinct import distinct_name
from taubr.results.sections.workspace.workspace import ALPHA_BOUND, Channel, Factor, Workspace

Json = dict[str, Any]


class HistFactoryWriter:
    """Writes one workspace."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._stat_names: dict[tuple[str, ...], str] = {}  # by channel, or by channel and sample
        self._taken_names = workspace.names

    def write(self, measured: Mapping[str, int]) -> Json:
        """Return the JSON, with a measurement for each of these modes, given with its position in taubr's model."""
        workspace = self._workspace
        channels = []
        observations = []
        for channel in workspace.channels:
            samples = [self._sample(channel, component) for component in self._components(channel)]
            channels.append({"name": channel.name, "samples": samples})
            observations.append({"name": channel.name, "data": workspace.counts[channel.bins].tolist()})
        for gammas in workspace.shared:
            events = gammas.events.tolist()
            sample = {"name": gammas.name, "data": events, "modifiers": [_modifier(gammas.name, "shapefactor", None)]}
            channels.append({"name": gammas.name, "samples": [sample]})
            observations.append({"name": gammas.name, "data": events})

        parameters = [_normfactor_settings(factor) for factor in workspace.factors if factor.is_free]
        bounded = [shape for shape in workspace.shapes if shape.lower_bound > -ALPHA_BOUND]
        parameters += [{"name": shape.name, "bounds": [[shape.lower_bound, ALPHA_BOUND]]} for shape in bounded]
        measurements = []
        for mode, position in measured.items():
            factor = workspace.factors[workspace.free[position]]
            measurements.append({"name": mode, "config": {"poi": factor.name, "parameters": parameters}})
        return {"channels": channels, "observations": observations, "measurements": measurements, "version": "1.0.0"}

    def _components(self, channel: Channel) -> list[int]:
        """Return a channel's components, and any others that a shape changes there, as a correction does the data."""
        components = set(channel.components)
        for shape in self._workspace.shapes:
            components.update(np.flatnonzero(shape.odd[channel.bins].any(axis=0)).tolist())
        return sorted(components)

    def _sample(self, channel: Channel, component: int) -> Json:
        """Return one component of a channel as a sample."""
        workspace = self._workspace
        name = workspace.sample_names[component]
        cells = (channel.bins, component)
        yields = workspace.yields[cells]
        modifiers = [_factor_modifier(factor) for factor in workspace.factors if factor.cells[cells].any()]

        for shape in workspace.shapes:
            odd = shape.odd[cells]
            even = shape.even[cells]
            if odd.any() or even.any():
                sides = {"hi_data": (yields + even + odd).tolist(), "lo_data": (yields + even - odd).tolist()}
                modifiers.append(_modifier(shape.name, "histosys", sides))
            if shape.overall is not None and shape.overall[cells].any():
                modifiers.append(_normsys(shape.name, float(shape.overall[cells][0])))

        shared = [gammas for gammas in workspace.shared if gammas.component == component and channel in gammas.channels]
        modifiers += [_modifier(gammas.name, "shapefactor", None) for gammas in shared]

        errors = workspace.relative_errors[cells] * yields
        if workspace.is_pooled[cells].any():
            modifiers.append(self._pooled_modifier(channel, component))
        elif errors.any():
            kind = "shapesys" if workspace.is_poisson[cells].any() else "staterror"
            modifiers.append(_modifier(self._stat_name(channel.name, name), kind, errors.tolist()))
        return {"name": name, "data": yields.tolist(), "modifiers": modifiers}

    def _pooled_modifier(self, channel: Channel, component: int) -> Json:
        """Return one sample's share of its channel's common staterror.

        HistFactory takes that gamma's error to be sqrt(sum of error^2) / (sum of yield), over the samples as they are
        written, whatever their factors. So the errors r sqrt(yield * sum of yield) give it the error r.
        """
        workspace = self._workspace
        pooled_yields = (workspace.yields * workspace.is_pooled)[channel.bins]
        products = pooled_yields[:, component] * pooled_yields.sum(axis=1)
        errors = workspace.relative_errors[channel.bins, component] * np.sqrt(products)
        return _modifier(self._stat_name(channel.name), "staterror", errors.tolist())

    def _stat_name(self, *owner: str) -> str:
        """Return the name of the modifier for the samples' sizes in a channel, or for that of one sample in it."""
        if owner not in self._stat_names:
            self._stat_names[owner] = distinct_name(":".join(["stat", *owner]), self._taken_names)
            self._taken_names.add(self._stat_names[owner])
        return self._stat_names[owner]


def _normfactor_settings(factor: Factor) -> Json:
    """Return a normfactor's starting value and bounds."""
    start = max(factor.value, factor.error / 10)  # off the bound at 0
    upper_bound = 2 * factor.value + 20 * factor.error  # far beyond any interval or limit
    return {"name": factor.name, "inits": [start], "bounds": [[0.0, upper_bound]]}


def _factor_modifier(factor: Factor) -> Json:
    """Return a factor's normfactor or normsys."""
    if factor.is_free:
        return _modifier(factor.name, "normfactor", None)
    return _normsys(factor.name, factor.relative_error)


def _normsys(name: str, relative_error: float) -> Json:
    """Return the normsys that has this error."""
    return _modifier(name, "normsys", {"hi": 1 + relative_error, "lo": 1 - relative_error})


def _modifier(name: str, kind: str, data: Any) -> Json:
    """Return a modifier as pyhf's schema has it."""
    return {"name": name, "type": kind, "data": data}
