"""What each systematic does to the solution."""

from collections.abc import Container, Mapping
from dataclasses import dataclass

from taubr.errors import prefix_errors
from taubr.inference.linear.estimation import solve_with_new_weights, solve_with_same_weights
from taubr.inference.linear.solution import Solution
from taubr.model.error_sources import SystematicError, error_sources
from taubr.model.model import Model, Observed
from taubr.model.shift_noise import ShiftNoise, shift_noise
from taubr.stats.covariance import Floats
from taubr.systematics.kind import SystematicKind


@dataclass(frozen=True)
class SystematicEffect:
    """How one systematic moves the solved parameters, of which the first are the ratios of all modes.

    Attributes:
        name: Its name in the config.
        source: Its name in the error budget.
        kind: The systematic itself.
        changes: For each variation, the varied less the nominal parameters, of shape (parameters,).
        shifts: Rows whose outer products sum to its covariance, of shape (rows, parameters).
        solutions: The solution under each variation. The likelihood makes none.
    """

    name: str
    source: str
    kind: SystematicKind
    changes: Mapping[str, Floats]
    shifts: Floats
    solutions: Mapping[str, Solution]


def solve_under_systematics(
    solution: Solution, data: Observed, rows: list[int], without_errors: Container[str]
) -> list[SystematicEffect]:
    """Return each systematic's effect on the default fit, by solving the analysis again under each variation.

    `rows` are those of the selections that the nominal `solution` used. The systematics named in `without_errors`
    keep the nominal weights, as their counts lack what they would be weighed by.
    """
    model = solution.model
    effects = []
    for source in systematic_sources(model):
        systematic = model.systematics[source.systematic]
        # Between periods, the nominal weights already allow for the systematic.
        is_weighed_anew = systematic.kind.has_mc_errors and len(model.periods) == 1
        if source.systematic in without_errors:
            is_weighed_anew = False
        noise = _counted_noise(solution, source.systematic, is_weighed_anew)
        solutions = {}
        for side, varied_model in systematic.models.items():
            with prefix_errors(f"systematics.{source.systematic}.{side}"):
                if is_weighed_anew:
                    solutions[side] = solve_with_new_weights(solution, varied_model, data, rows, noise, side)
                else:
                    solutions[side] = solve_with_same_weights(solution, varied_model, data, noise, side)
        changes = {side: varied.values - solution.values for side, varied in solutions.items()}
        shifts = systematic.kind.one_sigma(changes)
        effects.append(SystematicEffect(source.systematic, source.name, systematic.kind, changes, shifts, solutions))
    return effects


def _counted_noise(solution: Solution, systematic: str, is_weighed_anew: bool) -> ShiftNoise | None:
    """Return the noise of a systematic's shift, if the solution's correction for dilution needs it and it is known."""
    model = solution.model
    dilution = solution.equations.dilution
    if dilution is None or not model.systematics[systematic].kind.is_one_parameter:
        return None
    if is_weighed_anew and dilution.needed_share == 1:
        return None
    noise = shift_noise(model, systematic, solution.values)
    return None if noise.is_estimated else noise


def profiled_systematics(solution: Solution, shifts: Mapping[str, Floats], response: Floats) -> list[SystematicEffect]:
    """Return each systematic's effect on a likelihood fit.

    The change under a variation is linear: response @ (nominal expected counts - varied expected counts).

    Args:
        solution: The best fit.
        shifts: By source, the fit's response to one sigma of each nuisance, of shape (nuisances, parameters).
        response: The derivative of the fitted parameters by the data, of shape (parameters, rows).
    """
    model = solution.model
    nominal_counts, _ = model.expected(solution.values)
    effects = []
    for source in systematic_sources(model):
        systematic = model.systematics[source.systematic]
        changes = {}
        for side, varied_model in systematic.models.items():
            varied_counts, _ = varied_model.expected(solution.values)
            changes[side] = response @ (nominal_counts - varied_counts)
        effects.append(
            SystematicEffect(source.systematic, source.name, systematic.kind, changes, shifts[source.name], {})
        )
    return effects


def systematic_sources(model: Model) -> list[SystematicError]:
    """Return those of the model's sources of error that are systematics."""
    return [source for source in error_sources(model) if isinstance(source, SystematicError)]
