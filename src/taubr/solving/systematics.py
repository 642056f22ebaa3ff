"""Each systematic's shift: the analysis is solved again under each of its variations."""

from dataclasses import dataclass, field

import numpy as np

from taubr.config.schema import Config
from taubr.diagnostics import systematics as doubts
from taubr.errors import located
from taubr.stats.covariance import Floats, standard_deviations
from taubr.stats.estimation import Solution, solve
from taubr.stats.least_squares import independent_rows
from taubr.stats.model import Model, Observed
from taubr.stats.propagation import Errors, propagate


@dataclass
class Systematics:
    """Over all modes, by the name of the source."""

    shifts: dict[str, Floats] = field(default_factory=dict)
    sides: dict[str, dict[str, Floats]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def sources(self) -> dict[str, Floats]:
        return {name: np.outer(shift, shift) for name, shift in self.shifts.items()}


def evaluate_systematics(
    config: Config, solution: Solution, data: Observed, rows: list[int], errors: Errors
) -> Systematics:
    found, model = Systematics(), solution.model
    for name, models in model.systematics.items():
        sides = found.sides[f"systematic:{name}"] = {}
        for side, varied in models.items():
            with located(f"systematics.{name}.{side}"):
                moved = solve(varied, data, rows, solution.values)
            sides[side] = moved.ratios - solution.ratios
            if config.systematics[name].sides[side].files:
                noise = standard_deviations(errors.sources["mc_stat"] + propagate(moved, data).sources["mc_stat"])
                found.warnings += doubts.shift_within_noise(f"{name}.{side}", sides[side], noise)
            if len(rows) < len(model.selections):
                found.warnings += doubts.broken_redundancy(f"{name}.{side}", _rank(model, data), _rank(varied, data))
        found.shifts[f"systematic:{name}"] = (sides["up"] - sides["down"]) / 2 if "down" in sides else sides["up"]
    total = standard_deviations(np.sum(list((errors.sources | found.sources).values()), axis=0))
    for name in model.systematics:
        if "down" in (sides := found.sides[f"systematic:{name}"]):
            found.warnings += doubts.sides_moving_together(name, model.modes, sides["up"], sides["down"], total)
    return found


def _rank(model: Model, data: Observed) -> int:
    """Of the efficiencies with the data, which keeps every relation between the selections that holds for both."""
    return sum(
        len(independent_rows(period.efficiency.mean[:-1], data.covariance[span][:-1])) for period, span in model.spans()
    )
