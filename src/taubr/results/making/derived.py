"""Functions of the ratios, with their errors."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from taubr.config.schema import Config
from taubr.diagnostics.solution import doubtful_quantity
from taubr.errors import located
from taubr.expressions.columns import Column
from taubr.expressions.evaluation import Evaluation
from taubr.expressions.program import Program
from taubr.expressions.scope import Scope
from taubr.results.measurement import Measurement
from taubr.stats.covariance import Floats, standard_deviations
from taubr.warnings.warning import CodedWarning


@dataclass
class Derived:
    quantities: dict[str, Measurement] = field(default_factory=dict)
    budget: dict[str, dict[str, float]] = field(default_factory=dict)
    warnings: list[CodedWarning] = field(default_factory=list)


def derive(config: Config, ratios: Floats, sources: Mapping[str, Floats]) -> Derived:
    """The sources are over all modes, so a fixed mode's correlation with the measured ones is kept."""
    if not config.derived:
        return Derived()
    texts, modes, outside = config.derived, (*config.modes, *config.parameters), config.parameters
    ratios = np.append(ratios, [parameter.value for parameter in outside.values()])
    sources = {name: np.pad(part, (0, len(outside))) for name, part in sources.items()}
    for name, parameter in outside.items():
        sources |= {f"parameter:{name}": np.diag([(mode == name) * parameter.error**2 for mode in modes])}
    covariance: Floats = np.sum(list(sources.values()), axis=0)
    steps = 1e-5 * np.maximum(np.abs(ratios), standard_deviations(covariance))
    steps[steps == 0] = 1e-15
    program = Program()
    scope = Scope(program, texts)

    def at(position: int, *offsets: Floats) -> Floats:
        points = ratios + np.vstack(offsets)
        evaluation = Evaluation(program, lambda mode: Column(points[:, modes.index(mode)]), range(len(points)))
        return np.broadcast_to(evaluation[position].doubles(), len(points))

    found = Derived()
    for name, text in texts.items():
        with located(f"derived.{name}"), np.errstate(all="ignore"):
            position = scope.compile(text)
            value = at(position, np.zeros(len(modes)))[0]
            gradient = (at(position, np.diag(steps)) - at(position, -np.diag(steps))) / (2 * steps)
            budget = {source: np.sqrt(np.maximum(gradient @ part @ gradient, 0)) for source, part in sources.items()}
            error = float(np.linalg.norm(list(budget.values())))
            one_sigma = covariance @ gradient / (error or 1)
            curvature = np.abs(at(position, one_sigma, -one_sigma) - value - [error, -error]).max()
        found.quantities[name] = Measurement(float(value), error)
        found.budget[name] = {source: float(part) for source, part in budget.items()}
        found.warnings += doubtful_quantity(name, found.quantities[name], float(curvature))
    return found
