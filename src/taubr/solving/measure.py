"""Solving, and gathering everything into a Result."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from taubr import limits
from taubr.config.loading import LoadedConfig
from taubr.counts.counts import Counts
from taubr.counts.record import input_record
from taubr.counts.samples import Samples
from taubr.counts.totals import Totals
from taubr.diagnostics.backgrounds import inconsistent_backgrounds
from taubr.diagnostics.inputs import check_inputs
from taubr.diagnostics.solution import check_result
from taubr.diagnostics.systematics import weight_variations
from taubr.errors import TaubrError
from taubr.result.measurement import Measurement
from taubr.result.result import Result
from taubr.result.toys import Toys
from taubr.solving.derived import derive
from taubr.solving.inputs import Inputs
from taubr.solving.matching import require_match
from taubr.solving.systematics import Systematics, evaluate_systematics
from taubr.stats import inversion
from taubr.stats.covariance import Floats, correlation, sandwich_tensor, standard_deviations
from taubr.stats.efficiency import edge_widths
from taubr.stats.least_squares import p_value
from taubr.stats.problem import Problem
from taubr.stats.propagation import propagate, reliability, sandwich_factors
from taubr.stats.toys import draw_ratios
from taubr.version import __version__

_AUTOMATIC_TOYS = 20_000
_AUTOMATIC_TOY_ELEMENTS = 2 * 10**7  # about a second's work
_LARGEST_INVERSE_TENSOR = 16


def measure(samples: Samples, counts: Counts, toys: int | None, seed: int, earlier: Iterable[str] = ()) -> Result:
    """`earlier` are warnings that the caller has found."""
    config, totals = samples.config, Totals(samples, counts)
    require_match(samples, counts)
    inputs = Inputs(totals)
    warnings = [*counts.warnings, *earlier, *check_inputs(totals, inputs.efficiency.values)]
    warnings += weight_variations(samples)

    # Which selections are redundant shows only in the correlations, even where those are then ignored.
    problem = inputs.problem(independent=False)
    rows = inversion.informative_selections(problem)
    warnings += inconsistent_backgrounds(problem, rows)
    independent = inputs.problem(independent=True)
    problem = independent if config.correlations == "none" else problem
    solution = inversion.solve(problem, rows)
    errors = propagate(problem, solution)
    systematics = evaluate_systematics(inputs, problem, rows, solution, errors)
    plain = errors if problem is independent else propagate(independent, inversion.solve(independent, rows))

    sources = errors.sources | systematics.sources
    derived = derive(config.derived, problem.modes, solution.ratios, sources)
    determinant = reliability(problem, solution)
    if toys is None and not determinant.reliable:
        affordable = min(_AUTOMATIC_TOYS, _AUTOMATIC_TOY_ELEMENTS // problem.efficiency.size)
        toys = affordable if affordable >= 1000 else None
    generated = inputs.efficiency.effective_generated
    widths = (
        np.zeros_like(problem.efficiency[:-1]) if generated is None else edge_widths(problem.efficiency[:-1], generated)
    )
    result = Result(
        title=config.title,
        modes=tuple(config.measured_modes),
        fixed_modes=tuple(problem.fixed_ratios),
        selections=problem.selections,
        labels={name: mode.label for name, mode in config.modes.items() if mode.label},
        fixed={name: Measurement(*ratio) for name, ratio in inputs.outside.fixed.items()},
        references={name: Measurement(*ratio) for name, ratio in inputs.outside.references.items()},
        **_ratios(problem, solution, sources, plain.sources | systematics.sources),
        shifts={name: shift[problem.measured] for name, shift in (errors.shifts | systematics.shifts).items()},
        variations={
            name: {side: shift[problem.measured] for side, shift in sides.items()}
            for name, sides in systematics.sides.items()
        },
        derived=derived.quantities,
        derived_errors=derived.budget,
        generated=None if (n_j := inputs.efficiency.generated) is None else n_j[problem.measured + problem.fixed],
        **_matrices(problem, solution, widths),
        data_counts=None if config.fractions else problem.data.counts[:-1],
        background_counts={name: background.counts[:-1] for name, background in problem.backgrounds.items()},
        decays=None if config.fractions else solution.decays,
        fractions=problem.signal[:-1] / solution.decays,
        fractions_covariance=errors.fractions_covariance,
        determinant=determinant,
        reliable=determinant.reliable,
        chi2=solution.chi2,
        ndf=solution.ndf,
        p_value=p_value(solution.chi2, solution.ndf),
        redundant_selections=tuple(name for row, name in enumerate(problem.selections) if row not in rows),
        toys=None if toys is None else _toys(problem, solution, systematics, toys, seed),
        warnings=(),
        metadata=_metadata(samples.loaded, inputs),
        counts=counts,
    )
    edge_variances = errors.response**2 @ np.square(solution.decays * widths * solution.ratios).sum(axis=1)
    warnings += [*systematics.warnings, *derived.warnings, *check_result(result, edge_variances[problem.measured])]
    return replace(result, warnings=tuple(dict.fromkeys(warnings)))


def _ratios(
    problem: Problem, solution: inversion.Solution, sources: dict[str, Floats], if_independent: dict[str, Floats]
) -> dict[str, Any]:
    measured, block = problem.measured, np.ix_(problem.measured, problem.measured)
    covariance: Floats = np.sum(list(sources.values()), axis=0)
    # Unitarity leaves the sum no variance but that of rounding.
    of_sum = covariance.sum() if covariance.sum() > 1e-12 * np.trace(covariance) else 0.0
    return {
        "branching_ratios": solution.ratios[measured],
        "errors": standard_deviations(covariance[block]),
        "errors_independent": standard_deviations(np.sum(list(if_independent.values()), axis=0))[measured],
        "covariance": covariance[block],
        "correlation": correlation(covariance[block]),
        "covariance_sources": {name: source[block] for name, source in sources.items()},
        "sum_of_ratios": Measurement(float(solution.ratios.sum()), float(np.sqrt(of_sum))),
    }


def _matrices(problem: Problem, solution: inversion.Solution, widths: Floats) -> dict[str, Any]:
    order, covariance = problem.measured + problem.fixed, problem.efficiency_covariance
    left, right = sandwich_factors(problem, solution)
    efficiency, widths = problem.efficiency[:-1, order], widths[:, order]
    errors = np.sqrt(np.maximum(covariance.variances()[:-1, order], 0))
    below, above = (np.where(widths > 0, widths * side, errors) for side in (efficiency != 0, efficiency == 0))
    is_small = len(left) <= _LARGEST_INVERSE_TENSOR and len(efficiency) <= limits.COUNTED_SELECTIONS
    return {
        "efficiency": efficiency,
        "efficiency_errors": errors,
        "efficiency_intervals": np.stack([efficiency - below, efficiency + above], axis=-1),
        "inverse": left[:, :-1],
        "inverse_errors": np.sqrt(np.maximum(covariance.of_sandwich(left, right), 0)),
        "inverse_covariance": sandwich_tensor(left, covariance, right) if is_small else None,
    }


def _toys(problem: Problem, solution: inversion.Solution, systematics: Systematics, count: int, seed: int) -> Toys:
    most = limits.TOY_VALUES // len(problem.measured)
    if not 2 <= count <= most or seed < 0:
        raise TaubrError(f"give from 2 to {most} toys and a seed of 0 or more, not {count} and {seed}.")
    ratios = draw_ratios(problem, solution, systematics.shifts.values(), int(count), int(seed))
    return Toys.summarise(ratios, solution.ratios[problem.measured], int(seed))


def _metadata(loaded: LoadedConfig, inputs: Inputs) -> dict[str, Any]:
    return {
        "taubr_version": __version__,
        "config": loaded.text,
        "inputs": [input_record(file) for file in inputs.counts.inputs],
        "skipped_files": list(inputs.counts.skipped),
        "pdg_edition": inputs.outside.pdg_edition,
        "expected": loaded.config.data.expected is not None,
    }
