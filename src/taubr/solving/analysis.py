"""Counts -> Model -> the solution with its errors and the warnings on the way."""

from dataclasses import dataclass, replace

import numpy as np

from taubr.counts.totals import Totals
from taubr.diagnostics.backgrounds import empty_backgrounds, inconsistent_backgrounds, unaccounted_strays
from taubr.diagnostics.evidence import Evidence
from taubr.diagnostics.few_events import check_events
from taubr.diagnostics.files import old_weights
from taubr.diagnostics.generated import check_generated
from taubr.diagnostics.inputs import check_inputs
from taubr.diagnostics.normalisation import check_normalisation
from taubr.diagnostics.pairs import second_solutions
from taubr.diagnostics.variations import check_variations
from taubr.solving.building import Builder
from taubr.solving.other_tau import check_pairs
from taubr.solving.systematics import Systematics, evaluate_systematics
from taubr.stats.covariance import Floats
from taubr.stats.estimation import Solution, informative_rows, solve
from taubr.stats.model import Model, Observed
from taubr.stats.pairs import PairEfficiency
from taubr.stats.propagation import Errors, propagate
from taubr.stats.roots import solve_with_rivals


@dataclass(frozen=True)
class Solved:
    solution: Solution
    data: Observed
    rows: list[int]  # of the selections that were used
    errors: Errors
    errors_if_independent: Errors
    systematics: Systematics
    warnings: list[str]


def analyse(totals: Totals) -> Solved:
    config = totals.config
    is_independent = config.correlations == "none"
    full, independent = Builder(totals, independent=False), Builder(totals, independent=True)
    model = full.model(with_systematics=not is_independent)
    warnings = [
        *check_generated(totals),
        *check_inputs(totals, model.periods[0].efficiency.mean),
        *empty_backgrounds(totals),
    ]

    # Which selections are redundant shows only in the correlations, even where those are then ignored.
    data = full.data(model)
    rows = informative_rows(model, data)
    warnings += inconsistent_backgrounds(model, data, rows)
    plain_model = independent.model(with_systematics=is_independent)
    plain_data = independent.data(plain_model)
    if is_independent:
        model, data = plain_model, plain_data
    solution, rivals = _solve(model, data, rows)
    errors = propagate(solution, data)
    plain = errors if is_independent else propagate(solve(plain_model, plain_data, rows, solution.values), plain_data)
    systematics = evaluate_systematics(config, solution, data, rows, errors)
    covariance, (period,) = np.sum(list((errors.sources | systematics.sources).values()), axis=0), model.periods
    evidence, by_parameter = (
        Evidence(totals, solution, period, errors.response, covariance),
        period.decays.gradient(solution.values),
    )
    warnings += [
        *check_events(evidence),
        *unaccounted_strays(evidence),
        *check_variations(evidence),
        *second_solutions(solution, rivals),
        *check_pairs(totals, solution, data, rows, errors.response, evidence.errors),
        *check_normalisation(evidence, abs(float(by_parameter @ errors.of_parameters @ by_parameter)) ** 0.5),
    ]
    if totals.counts.has_format_1 and solution.ndf:
        current = Builder(Totals(totals.samples, replace(totals.counts, has_format_1=False)), is_independent).model()
        warnings += old_weights(solve(current, data, rows).ratios - solution.ratios, evidence.errors)
    return Solved(solution, data, rows, errors, plain, systematics, warnings + systematics.warnings)


def _solve(model: Model, data: Observed, rows: list[int]) -> tuple[Solution, list[Floats]]:
    """With the ratios of any other solutions, which only pairs can give."""
    efficiency = model.periods[0].efficiency
    if not isinstance(efficiency, PairEfficiency):
        return solve(model, data, rows), []
    return solve_with_rivals(model, data, rows, efficiency.partners.is_complete)
