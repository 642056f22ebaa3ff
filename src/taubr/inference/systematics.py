"""Each systematic's shift: the analysis is solved again under each of its variations."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from taubr.config.schema import Systematic
from taubr.diagnostics import systematics as diagnostics
from taubr.errors import located
from taubr.inference.linear.estimation import Solution, solve, solve_like
from taubr.inference.linear.least_squares import independent_rows
from taubr.inference.linear.propagation import Errors, propagate
from taubr.model.model import Model, Observed, one_sigma
from taubr.stats.covariance import Floats, standard_deviations, transformed


@dataclass
class Systematics:
    """Over all modes, by the name of the source."""

    moves: dict[str, Floats] = field(default_factory=dict)  # rows whose outer products sum to its covariance
    of_parameters: dict[str, Floats] = field(default_factory=dict)  # the same over all parameters
    sides: dict[str, dict[str, Floats]] = field(default_factory=dict)  # not of replicas
    warnings: list[str] = field(default_factory=list)

    @property
    def shifts(self) -> dict[str, Floats]:
        return {name: self.moves[name][0] for name in self.sides}

    @property
    def sources(self) -> dict[str, Floats]:
        return {name: moves.T @ moves for name, moves in self.moves.items()}


def solved_systematics(
    keys: Mapping[str, Systematic], solution: Solution, data: Observed, rows: list[int], errors: Errors
) -> Systematics:
    warnings, model, changes = list[str](), solution.model, dict[str, dict[str, Floats]]()
    for name, models in model.systematics.items():
        # The periods' weights already allow for the systematic, and replicas have no errors of their own to weigh by.
        holds_weights = len(model.periods) > 1 or keys[name].replicas
        for side, varied in models.items():
            with located(f"systematics.{name}.{side}"):
                moved = (
                    solve_like(solution, varied, data) if holds_weights else solve(varied, data, rows, solution.values)
                )
            changes.setdefault(name, {})[side] = moved.values - solution.values
            if keys[name].sides[side].files:
                noise = standard_deviations(errors.sources["mc_stat"] + propagate(moved, data).sources["mc_stat"])
                warnings += diagnostics.shift_within_noise(f"{name}.{side}", moved.ratios - solution.ratios, noise)
            if len(rows) < len(model.selections) and not keys[name].replicas:
                warnings += diagnostics.broken_redundancy(f"{name}.{side}", _rank(model, data), _rank(varied, data))
    moves = {name: one_sigma(sides) for name, sides in changes.items()}
    return _gathered(model, errors, changes, moves, warnings)


def profiled_systematics(
    keys: Mapping[str, Systematic], solution: Solution, errors: Errors, moves: dict[str, Floats], response: Floats
) -> Systematics:
    """A likelihood gives the `moves` itself. The changes under each side follow from its `response` to the counts."""
    warnings, model, values, changes = list[str](), solution.model, solution.values, dict[str, dict[str, Floats]]()
    for name, models in model.systematics.items():
        for side, varied in models.items():
            change = response @ (model.expected(values)[0] - varied.expected(values)[0])
            changes.setdefault(name, {})[side] = change
            if keys[name].sides[side].files:
                both = transformed(errors.response, model.mc_covariance(values) + varied.mc_covariance(values))
                warnings += diagnostics.shift_within_noise(
                    f"{name}.{side}", change[: len(both)], standard_deviations(both)
                )
    return _gathered(model, errors, changes, moves, warnings)


def _gathered(
    model: Model, errors: Errors, changes: dict[str, dict[str, Floats]], moves: dict[str, Floats], warnings: list[str]
) -> Systematics:
    """`changes`, by side, and `moves` are over all parameters."""
    modes = len(model.modes)
    found = Systematics({f"systematic:{name}": move[:, :modes] for name, move in moves.items()}, moves, {}, warnings)
    total = standard_deviations(np.sum(list((errors.sources | found.sources).values()), axis=0))
    for name, of_parameters in changes.items():
        sides = {side: change[:modes] for side, change in of_parameters.items()}
        if "up" not in sides:
            found.warnings += diagnostics.replicas_off_centre(name, np.array(list(sides.values())), total)
            continue
        found.sides[f"systematic:{name}"] = sides
        if "down" in sides:
            found.warnings += diagnostics.sides_moving_together(name, model.modes, sides["up"], sides["down"], total)
    return found


def _rank(model: Model, data: Observed) -> int:
    """Of the efficiencies with the data, which keeps every relation between the selections that holds for both."""
    return sum(
        len(independent_rows(period.efficiency.mean[:-1], data.covariance[span][:-1])) for period, span in model.spans()
    )
