"""`fit: likelihood`: the fit, and its results in the form that the default estimator gives."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from taubr.config.schema import Config
from taubr.errors import TaubrError, located
from taubr.inference.likelihood.fitting import Fit, fit
from taubr.inference.likelihood.goodness import goodness
from taubr.inference.limits.intervals import ONE_SIGMA, Inference
from taubr.inference.linear.estimation import Solution, best_equations, first_guess, require_determined
from taubr.inference.linear.propagation import Errors, propagate, shifts_of
from taubr.model.error_sources import error_sources
from taubr.model.model import Model, Observed
from taubr.results.limit import Limit
from taubr.results.measurement import Measurement
from taubr.stats.covariance import Floats

_RIVAL_CHI2 = 9.0


def fitted(model: Model, data: Observed, rows: list[int], roots: list[Floats]) -> tuple[Fit, Solution, list[Floats]]:
    """Started from each of the default estimator's solutions, `roots`. The ratios of other good minima come last."""
    guess = first_guess(model, data, rows)
    require_determined(model, guess, rows)
    fits = []
    for start in roots:
        with suppress(TaubrError):
            fits.append(fit(model, data, rows, start))
    fits = fits or [fit(model, data, rows, guess)]
    best, *others = [found for found in fits if found.best.value <= min(f.best.value for f in fits) + _RIVAL_CHI2]
    modes, errors = len(model.modes), np.sqrt(np.diagonal(best.covariance))
    rivals = [f.best.x[:modes] for f in others if (np.abs(f.best.x - best.best.x) > errors + 1e-12)[:modes].any()]
    equations = best_equations(model, data, best.filled.x[: len(guess)], rows)
    return best, Solution(equations, best.best.x[: len(guess)], *goodness(best)), rivals


def errors_of(found: Fit, solution: Solution, data: Observed) -> tuple[Errors, dict[str, Floats], Floats]:
    """With each systematic's moves, of shape (directions, parameters), and the response of all parameters."""
    model, size, modes = solution.model, len(solution.values), len(solution.ratios)
    of_samples = found.from_counts()
    nuisance_sources = np.array(found.likelihood.templates.sources)
    covariances: dict[str, Floats] = {}
    moves: dict[str, Floats] = {}
    sources = error_sources(model, data.covariance)
    for source in sources:
        nuisances = size + np.flatnonzero(nuisance_sources == source.name)
        moves[source.name] = found.moves[:size, [*source.parameters, *nuisances]].T
        if source.is_solved_again:
            continue
        covariances[source.name] = moves[source.name].T @ moves[source.name]
        if source.name in of_samples:
            covariances[source.name] += of_samples[source.name][:size, :size]
    shifts: dict[str, Floats] = {}
    for source in sorted(sources, key=lambda source: source.parameters):
        if source.has_shifts:
            names = [model.parameters[position].name for position in source.parameters]
            shifts |= shifts_of(source.name, names, found.moves[:modes, source.parameters])
    response = found.response[:size] @ found.likelihood.rows.basis
    errors = Errors(
        {source: part[:modes, :modes] for source, part in covariances.items()},
        shifts,
        propagate(solution, data).fractions_covariance,
        np.sum(list(covariances.values()), axis=0),
        response[:modes],
    )
    return errors, moves, response


def constrained_nuisances(found: Fit) -> dict[str, Measurement]:
    """In sigmas. A table or a set of replicas is shown by its one direction that moves the counts most."""
    likelihood, model, names = found.likelihood, found.likelihood.model, dict(found.likelihood.model.constrained)
    for position, source in enumerate(likelihood.templates.sources, len(model.parameters)):
        names |= {} if source in names.values() else {position: source}
    pulls, errors = found.best.x - likelihood.centres, np.sqrt(np.diagonal(found.covariance))
    return {
        name: Measurement(float(pulls[p] / likelihood.widths[p]), float(errors[p] / likelihood.widths[p]))
        for p, name in names.items()
    }


def intervals_and_limits(found: Fit, config: Config, is_expected: bool, seed: int) -> Mapping[str, Any]:
    intervals, limits = {}, {}
    for position, (name, mode) in enumerate(config.modes.items()):
        if mode.fixed is None:
            with located(f"the interval of modes.{name}"):
                inference = Inference(found, position, mode.limit or ONE_SIGMA, seed)
                intervals[name] = inference.interval()
                if mode.limit:
                    interval, cls, bands, significance = inference.limits(is_expected)
                    limits[name] = Limit(mode.limit, interval, cls, tuple(bands), significance)
    return {"intervals": intervals, "limits": limits}
