"""Each systematic's shift: the analysis is solved again under each of its variations."""

from dataclasses import dataclass, field

import numpy as np

from taubr.diagnostics import systematics as doubts
from taubr.errors import located
from taubr.solving.inputs import Inputs
from taubr.stats import inversion
from taubr.stats.covariance import Floats, standard_deviations
from taubr.stats.least_squares import independent_rows
from taubr.stats.problem import Problem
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
    inputs: Inputs, problem: Problem, rows: list[int], solution: inversion.Solution, errors: Errors
) -> Systematics:
    found = Systematics()
    statistical = standard_deviations(errors.sources["data_stat"] + errors.sources["mc_stat"])
    for name, systematic in inputs.config.systematics.items():
        sides = found.sides[f"systematic:{name}"] = {}
        for side, variation in systematic.sides.items():
            with located(f"systematics.{name}.{side}"):
                varied = inputs.varied(problem, name, side)
                moved = inversion.solve(varied, rows)
            sides[side] = moved.ratios - solution.ratios
            if variation.files:
                noise = standard_deviations(errors.sources["mc_stat"] + propagate(varied, moved).sources["mc_stat"])
                found.warnings += doubts.shift_within_noise(f"{name}.{side}", sides[side], noise)
            if len(rows) < len(problem.selections):
                found.warnings += doubts.broken_redundancy(f"{name}.{side}", _rank(problem), _rank(varied))
        found.shifts[f"systematic:{name}"] = (sides["up"] - sides["down"]) / 2 if "down" in sides else sides["up"]
        if "down" in sides:
            found.warnings += doubts.sides_moving_together(name, problem.modes, sides["up"], sides["down"], statistical)
    return found


def _rank(problem: Problem) -> int:
    """Of the efficiencies with the data, which keeps every relation between the selections that holds for both."""
    return len(independent_rows(problem.efficiency[:-1], problem.data.covariance[:-1]))
