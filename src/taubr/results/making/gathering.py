"""Gathering a solved analysis into a Result."""

from contextlib import suppress
from typing import Any

import numpy as np

from taubr import limits
from taubr.counts.counts import Counts
from taubr.counts.record import input_record
from taubr.counts.samples.samples import Samples
from taubr.diagnostics.checks import check_solution
from taubr.diagnostics.solution import check_result
from taubr.errors import TaubrError
from taubr.inference.analysis import Problem, Solved, analyse
from taubr.inference.linear.estimation import between_periods
from taubr.inference.linear.inverse import Inverse
from taubr.inference.linear.least_squares import p_value
from taubr.inference.linear.propagation import fractions_of
from taubr.inference.toys import draw_ratios
from taubr.model.efficiency import edge_widths
from taubr.results.making.cutflow import cutflow
from taubr.results.making.derived import derive
from taubr.results.making.plots import plots
from taubr.results.making.workspace import workspace_of
from taubr.results.measurement import Measurement
from taubr.results.result import Result
from taubr.results.toys import Toys
from taubr.stats.covariance import Floats, correlation, standard_deviations
from taubr.stats.paper import RELIABLE_SIGNIFICANCE
from taubr.version import __version__
from taubr.warnings.warning import CodedWarning

_AUTOMATIC_TOYS = 20_000
_AUTOMATIC_TOY_ELEMENTS = 2 * 10**7  # about a second's work
_MOST_INVERSE_MODES, _MOST_INVERSE_SELECTIONS = 16, 80  # for which the covariance of the inverse is kept


def result_of(
    samples: Samples, counts: Counts, solved: Solved, toys: int | None, seed: int
) -> tuple[Result, list[CodedWarning]]:
    problem, config, outside = solved.problem, samples.config, samples.loaded.outside_ratios
    solution, model = solved.solution, solved.solution.model
    derived, inverse = derive(config, solution.ratios, solved.sources), Inverse.at(solution)
    determinant = inverse.determinant()
    is_reliable = determinant.reliable or inverse.weakest_significance() >= RELIABLE_SIGNIFICANCE
    if toys is None and not is_reliable and not solved.fit:
        affordable = min(_AUTOMATIC_TOYS, _AUTOMATIC_TOY_ELEMENTS // (model.rows * len(model.modes)))
        toys = affordable if affordable >= 1000 else None
    widths = _edge_widths(problem, inverse.efficiency)
    result = Result(
        title=config.title,
        modes=tuple(config.measured_modes),
        fixed_modes=tuple(outside.fixed),
        selections=samples.selections,
        labels={name: mode.label for name, mode in config.modes.items() if mode.label},
        fixed={name: Measurement(*ratio) for name, ratio in outside.fixed.items()},
        references={name: Measurement(*ratio) for name, ratio in outside.references.items()},
        **_ratios(solved),
        derived=derived.quantities,
        derived_errors=derived.budget,
        **_matrices(inverse, model.measured + model.fixed, widths),
        **_counts(solved),
        determinant=determinant,
        reliable=is_reliable,
        chi2=solution.chi2,
        ndf=solution.ndf,
        p_value=solution.p_value,
        redundant_selections=tuple(name for row, name in model.selections.items() if row not in problem.rows),
        toys=None if toys is None else _toys(solved, toys, seed),
        metadata=_metadata(samples, counts) | {"free": list(_free_parameters(solved))},
        groups=_groups(samples),
        **_by_fit(solved, seed),
        **(_periods(solved) if samples.periods else {}),
        workspace=workspace_of(solved),
        cutflow=cutflow(solved),
        plots=plots(solved),
        counts=counts,
    )
    decays = np.array([period.decays.at(solution.values) for period in model.periods for _ in period.selections])
    at_edges = np.square(decays[:, None] * widths * solution.ratios).sum(axis=1)
    edge_variances = solved.errors.response[np.ix_(model.measured, list(model.selections))] ** 2 @ at_edges
    return result, [*check_solution(solved), *derived.warnings, *check_result(result, edge_variances)]


def _counts(solved: Solved) -> dict[str, Any]:
    model, values, periods = solved.solution.model, solved.solution.values, solved.problem.periods
    rows, backgrounds = list(model.selections), dict[str, Floats]()
    for period, span in model.spans():
        for name, part in period.backgrounds.items():
            backgrounds.setdefault(name, np.zeros(model.rows))[span] = part.scale.at(values) * part.unscaled.counts
    by_sample = {period.mc: totals.generated()[0] for totals, period in zip(periods, model.periods, strict=True)}
    generated = [part for part in by_sample.values() if part is not None]
    has_counts = not any(totals.config.fractions for totals in periods)
    return {
        "generated": np.sum(generated, axis=0)[model.measured + model.fixed]
        if len(generated) == len(by_sample)
        else None,
        "data_counts": solved.data.counts[rows] if has_counts else None,
        "background_counts": {name: counts[rows] for name, counts in backgrounds.items()},
        "decays": float(sum(period.decays.at(values) for period in model.periods)) if has_counts else None,
        "fractions": fractions_of(solved.solution, solved.data)[0],
        "fractions_covariance": solved.errors.fractions_covariance,
    }


def _edge_widths(problem: Problem, efficiency: Floats) -> Floats:
    unknown = np.full(efficiency.shape[1], np.inf)
    effective = [(totals.generated()[1], len(totals.config.selections)) for totals in problem.periods]
    return edge_widths(
        efficiency, np.vstack([np.tile(unknown if n is None else n, (rows, 1)) for n, rows in effective])
    )


def _groups(samples: Samples) -> dict[str, str]:
    return {
        f"{kind}:{name}": section.group
        for part in samples.parts
        for kind, sections in (("systematic", part.config.systematics), ("correction", part.config.corrections))
        for name, section in sections.items()
        if section.group
    }


def _by_fit(solved: Solved, seed: int) -> dict[str, Any]:
    if solved.fit is None:
        return {"nuisances": _free_parameters(solved)}
    from taubr.inference.likelihood.solving import constrained_nuisances, intervals_and_limits

    configs = [totals.config for totals in solved.problem.periods]
    is_expected = all(config.data.expected for config in configs) or bool(solved.problem.hidden)
    nuisances = constrained_nuisances(solved.fit) | _free_parameters(solved)
    return {"nuisances": nuisances, **intervals_and_limits(solved.fit, configs[0], is_expected, seed)}


def _free_parameters(solved: Solved) -> dict[str, Measurement]:
    """The scales and N that were fitted."""
    model, values = solved.solution.model, solved.solution.values
    implied = [period.decays.parameters[0] for period in model.periods if not period.normalisation.is_relative]
    return {
        model.parameters[position].source: Measurement(
            float(values[position]), solved.error_of(np.eye(len(values))[position])
        )
        for position in model.free
        if position not in model.measured + implied
    }


def _periods(solved: Solved) -> dict[str, Any]:
    """Each period solved alone, and whether they agree."""
    model, found = solved.solution.model, {}
    for totals, period in zip(solved.problem.periods, model.periods, strict=True):
        ratios = errors = np.full(len(model.modes), np.nan)
        with suppress(TaubrError):  # alone, it may not determine every mode
            alone = analyse(Problem.of([totals]))
            ratios, errors = alone.solution.ratios, standard_deviations(alone.covariance)
        decays = float(period.decays.at(solved.solution.values))
        found[totals.samples.period] = {
            "branching_ratios": ratios[model.measured],
            "errors": errors[model.measured],
            "decays": decays,
        }
    chi2, ndf = between_periods(solved.solution, solved.data, solved.problem.rows)
    return {"periods": found, "compatibility": {"chi2": chi2, "ndf": ndf, "p_value": p_value(chi2, ndf)}}


def _ratios(solved: Solved) -> dict[str, Any]:
    ratios, measured = solved.solution.ratios, solved.solution.model.measured
    with_sides = [effect for effect in solved.systematics if effect.kind.is_one_parameter]
    shifts = solved.errors.shifts | {effect.source: effect.shifts[0] for effect in with_sides}
    block, sources, covariance = np.ix_(measured, measured), solved.sources, solved.covariance
    # Unitarity leaves the sum no variance but that of rounding.
    of_sum = covariance.sum() if covariance.sum() > 1e-12 * np.trace(covariance) else 0.0
    return {
        "branching_ratios": ratios[measured],
        "errors": standard_deviations(covariance[block]),
        "errors_independent": standard_deviations(solved.covariance_if_independent())[measured],
        "covariance": covariance[block],
        "correlation": correlation(covariance[block]),
        "covariance_sources": {name: source[block] for name, source in sources.items()},
        "shifts": {name: shift[measured] for name, shift in shifts.items()},
        "variations": {
            effect.source: {side: change[measured] for side, change in effect.changes.items()} for effect in with_sides
        },
        "sum_of_ratios": Measurement(float(ratios.sum()), float(np.sqrt(of_sum))),
    }


def _matrices(inverse: Inverse, order: list[int], widths: Floats) -> dict[str, Any]:
    efficiency, widths = inverse.efficiency[:, order], widths[:, order]
    errors = np.sqrt(np.maximum(inverse.efficiency_variances[:, order], 0))
    below, above = (np.where(widths > 0, widths * side, errors) for side in (efficiency != 0, efficiency == 0))
    is_small = len(inverse.values) <= _MOST_INVERSE_MODES and len(efficiency) <= _MOST_INVERSE_SELECTIONS
    return {
        "efficiency": efficiency,
        "efficiency_errors": errors,
        "efficiency_intervals": np.stack([efficiency - below, efficiency + above], axis=-1),
        "inverse": inverse.values,
        "inverse_errors": inverse.errors(),
        "inverse_covariance": inverse.covariance() if is_small else None,
    }


def _toys(solved: Solved, count: int, seed: int) -> Toys:
    measured = solved.solution.model.measured
    most = limits.TOY_VALUES // len(measured)
    if not 2 <= count <= most or seed < 0:
        raise TaubrError(f"give from 2 to {most} toys and a seed of 0 or more, not {count} and {seed}.")
    ratios = draw_ratios(
        solved.solution,
        solved.data_as_solved,
        (row for moves in solved.systematic_shifts.values() for row in moves),
        int(count),
        int(seed),
    )
    return Toys.summarise(ratios, solved.solution.ratios[measured], int(seed))


def _metadata(samples: Samples, counts: Counts) -> dict[str, Any]:
    return {
        "taubr_version": __version__,
        "config": samples.loaded.text,
        "inputs": [input_record(file) for file in counts.inputs],
        "skipped_files": list(counts.skipped),
        "pdg_edition": samples.loaded.outside_ratios.pdg_edition,
        "fit": "likelihood" if samples.config.uses_likelihood else "least_squares",
        "blind": False,
        "pairs": any(bool(part.config.pairs) for part in samples.parts),
        "relative": all(part.config.normalisation_kind.is_relative for part in samples.parts),
        "expected": any(part.config.data.expected is not None for part in samples.parts),
    }
