"""The model as a HistFactory workspace, with what that form cannot carry."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from taubr.inference.analysis import Solved
from taubr.model.model import Period, Scale
from taubr.model.pairs import PairEfficiency
from taubr.model.templates import Templates, backgrounds_of
from taubr.stats.covariance import Floats, correlation, standard_deviations, transformed

_MOST_CELLS = 20_000
_PRECISE = 0.05  # samples whose bins are all known this well share one parameter a bin
_CORRELATED = 0.03


def workspace_of(solved: Solved) -> dict[str, Any] | None:
    """None for `fractions`, which are no counts, and for a matrix too large to be of use."""
    model, periods = solved.solution.model, solved.problem.periods
    if any(totals.config.fractions for totals in periods) or model.rows * len(model.modes) > _MOST_CELLS:
        return None
    if solved.fit:
        rows, templates = solved.fit.likelihood.rows, solved.fit.likelihood.templates
        kept = np.array(rows.names, bool)
    else:
        templates = Templates.of(model, solved.solution.values, np.eye(model.rows))
        kept = np.isin(np.arange(model.rows), solved.problem.rows)
    # pyhf cannot fit a bin whose mean is 0 or less whatever its parameters.
    has_mean = templates.nominal.clip(0).any(axis=1)
    omissions, kept = list(_omissions(solved, templates, kept, has_mean)), kept & has_mean
    templates = replace(templates, nominal=templates.nominal.clip(0))
    writer, counts = _Writer(solved, templates), templates.basis @ solved.data.counts
    channels, observations = [], []
    for totals, period, span in zip(periods, model.periods, templates.periods, strict=True):
        name, own = totals.samples.period or "selections", np.flatnonzero(kept[span]) + span.start
        channels.append({"name": name, "samples": list(writer.samples(name, period, own))})
        observations.append({"name": name, "data": counts[own].tolist()})
    ordered = sorted(model.measured, key=lambda mode: not periods[0].config.modes[model.modes[mode]].limit)
    settings = list(writer.settings.values())
    measurements = [
        {"name": model.modes[mode], "config": {"poi": writer.names[mode], "parameters": settings}} for mode in ordered
    ]
    spec = {"channels": channels, "observations": observations, "measurements": measurements, "version": "1.0.0"}
    return {"histfactory": spec, "omissions": omissions}


class _Writer:
    def __init__(self, solved: Solved, templates: Templates) -> None:
        self._solved, self._model, self._templates = solved, solved.solution.model, templates
        self.names: dict[int, str] = {}
        self.settings: dict[str, dict[str, Any]] = {}
        self._units = self._model.nominal  # the value of each parameter at which the samples' yields are given
        held = [p.decays.parameters[0] for p in self._model.periods if p.normalisation.has_own_equation]
        for position in self._model.free:
            self._units[position] = solved.solution.values[position]
            if position not in held:
                self._add_factor(position)

    def _add_factor(self, position: int) -> None:
        """Minimisers need it near 1, so a very small or large one is in units of a power of ten, which its name has."""
        model, values = self._model, self._solved.solution.values
        value, error = max(values[position], 0), self._solved.error_of(np.eye(len(values))[position])
        power = int(np.floor(np.log10(max(value, error) or 1)))
        power = 0 if -2 <= power <= 1 else power
        name = model.modes[position] if position < len(model.modes) else model.parameters[position].source
        name, unit = f"{name}/1e{power}" if power else name, 10.0**power
        self.names[position], self._units[position] = name, unit
        bounds = [[0.0, float(2 * value + 20 * error) / unit]]
        self.settings[name] = {"name": name, "inits": [float(max(value, error / 10)) / unit], "bounds": bounds}

    def samples(self, channel: str, period: Period, rows: Any) -> Iterator[dict[str, Any]]:
        model, decays = self._model, period.decays
        scales = {j: (mode, Scale((*decays.parameters, j), decays.constant)) for j, mode in enumerate(model.modes)}
        for place, name in enumerate(backgrounds_of(model), len(model.modes) + 1):
            if name in period.backgrounds:
                scales[place] = f"background:{name}", period.backgrounds[name].scale
        for place, (name, scale) in scales.items():
            size = float(scale.at(self._units))
            yields = size * self._templates.nominal[rows, place]
            modifiers = [
                *self._factors(scale, yields),
                *self._shapes(size, rows, place),
                *self._noise(f"{channel}:{name}", channel, size, rows, place),
            ]
            yield {"name": name, "data": yields.tolist(), "modifiers": modifiers}

    def _factors(self, scale: Scale, yields: Floats) -> Iterator[dict[str, Any]]:
        for position in scale.parameters:
            parameter = self._model.parameters[position]
            if position in self.names:
                yield _modifier(self.names[position], "normfactor", None)
            elif position in self._model.constrained and parameter.value:
                name, relative = self._model.constrained[position], parameter.error / parameter.value
                # A normsys is a power, and so leaves a Gaussian factor soon after one large sigma.
                if abs(relative) < 0.1:
                    yield _modifier(name, "normsys", {"hi": 1 + relative, "lo": 1 - relative})
                else:
                    yield _histosys(name, yields, relative * yields, 0 * yields)

    def _shapes(self, size: float, rows: Any, place: int) -> Iterator[dict[str, Any]]:
        templates = self._templates
        for number, source in enumerate(templates.sources):
            odd, even = (size * part[number, rows, place] for part in (templates.odd, templates.even))
            if odd.any() or even.any():
                name = (
                    source
                    if templates.sources.count(source) == 1
                    else f"{source}:{number - templates.sources.index(source)}"
                )
                yield _histosys(name, size * templates.nominal[rows, place], odd, even)

    def _noise(self, sample: str, channel: str, size: float, rows: Any, place: int) -> Iterator[dict[str, Any]]:
        yields, errors = size * self._templates.nominal[rows, place], np.sqrt(self._templates.variances[rows, place])
        errors = abs(size) * errors * (yields > 0)
        if not errors.any():
            return
        if (errors <= _PRECISE * np.abs(yields)).all():
            yield _modifier(f"stat:{channel}", "staterror", errors.tolist())
        else:
            is_counted = self._templates.event_weights[rows, place].any()
            yield _modifier(f"stat:{sample}", "shapesys" if is_counted else "staterror", errors.tolist())


def _modifier(name: str, kind: str, data: Any) -> dict[str, Any]:
    return {"name": name, "type": kind, "data": data}


def _histosys(name: str, yields: Floats, odd: Floats, even: Floats) -> dict[str, Any]:
    sides = {"hi_data": (yields + even + odd).tolist(), "lo_data": (yields + even - odd).tolist()}
    return _modifier(name, "histosys", sides)


def _omissions(solved: Solved, templates: Templates, kept: Any, has_mean: Any) -> Iterator[str]:
    model, values, basis = solved.solution.model, solved.solution.values, templates.basis[kept]
    if any(isinstance(period.efficiency, PairEfficiency) for period in model.periods):
        yield "`pairs`: the efficiencies are held at the measured ratios, so the errors lack the other tau's part."
    for kind in sorted(
        {period.normalisation.name for period in model.periods if period.normalisation.has_own_equation}
    ):
        yield f"`normalisation: {kind}`: N is held at its fitted value, so the errors of common modes differ."
    covariance = transformed(basis, solved.data_as_solved.covariance)
    counts = basis @ solved.data_as_solved.counts
    shared = np.abs(correlation(covariance) - np.eye(len(basis)))[np.ix_(counts >= 10, counts >= 10)].max(initial=0)
    shared = max(shared, 0.0 if solved.fit else _overlap(covariance))
    if shared > _CORRELATED:
        yield (
            f"selections that overlap or share events: their counts are correlated by up to {shared:.0%}, and "
            "HistFactory takes them as independent."
        )
    if (np.abs(standard_deviations(covariance) ** 2 - counts) > 2 * _CORRELATED * counts + 2).any():
        yield "weighted data, or two candidates of one event in a selection: HistFactory takes each count as Poisson."
    if (templates.nominal[kept] < 0).any() or (templates.odd[:, kept, -1] != 0).any():
        yield "negative yields, which are set to 0, or the errors of corrections to the data."
    is_lifted = solved.fit and (solved.fit.best.drift[templates.nominal == 0] > 0).any()
    if is_lifted or (templates.basis @ solved.data.counts)[kept & ~has_mean].any():
        yield "data where a sample has no event: its mean stays 0 there, and a bin that has no sample is left out."
    if len({period.mc for period in model.periods}) < len(model.periods):
        yield "MC that periods share: its errors are taken as independent between them."
    if any(not parameter.value and parameter.error for parameter in model.parameters) or (values[model.free] < 0).any():
        yield "a ratio or scale that is 0 with an error, or negative: it is held at 0 or above."


def _overlap(covariance: Floats) -> float:
    """Sparse selections are correlated by chance, but hardly by half."""
    largest = float(np.abs(correlation(covariance) - np.eye(len(covariance))).max())
    return largest if largest > 0.5 else 0.0
