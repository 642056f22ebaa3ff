"""Each systematic's shift: the analysis is solved again under each of its variations."""

from dataclasses import dataclass, field

import numpy as np

from taubr.errors import listed, located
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
                if (np.abs(sides[side]) <= 3 * noise).all():
                    found.warnings.append(
                        f"systematics.{name}.{side}: the shift is smaller than three times its own MC noise in every "
                        "mode, so it mostly measures the size of the samples. Use larger ones."
                    )
            if len(rows) < len(problem.selections) and _rank(varied) > _rank(problem):
                found.warnings.append(
                    f"systematics.{name}.{side} changes selections that follow from one another in ways that do not, "
                    "so its shift depends on their order. Drop the redundant selections."
                )
        found.shifts[f"systematic:{name}"] = (sides["up"] - sides["down"]) / 2 if "down" in sides else sides["up"]
        if "down" in sides and (modes := _moving_together(problem, sides["up"], sides["down"], statistical)):
            found.warnings.append(
                f"systematics.{name}: up and down move {listed(modes)} the same way, so half their difference "
                "understates the effect. Check the variations, or keep the larger one alone."
            )
    return found


def _rank(problem: Problem) -> int:
    """Of the efficiencies with the data, which keeps every relation between the selections that holds for both."""
    return len(independent_rows(problem.efficiency[:-1], problem.data.covariance[:-1]))


def _moving_together(problem: Problem, up: Floats, down: Floats, statistical: Floats) -> list[str]:
    # A mode that is hardly moved at first order is moved the same way at second order, which does no harm.
    largest = max(np.abs(up).max(), np.abs(down).max())
    matters = np.minimum(np.abs(up), np.abs(down)) > np.maximum(np.minimum(0.05 * largest, 0.1 * statistical), 1e-12)
    return [mode for mode, together in zip(problem.modes, matters & (up * down > 0), strict=True) if together]
