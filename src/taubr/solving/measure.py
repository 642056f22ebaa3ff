"""Gathering a solved analysis into a Result."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from taubr import limits
from taubr.counts.counts import Counts
from taubr.counts.record import input_record
from taubr.counts.samples import Samples
from taubr.counts.totals import Totals
from taubr.diagnostics.solution import check_result
from taubr.errors import TaubrError
from taubr.result.measurement import Measurement
from taubr.result.result import Result
from taubr.result.toys import Toys
from taubr.solving.analysis import Solved, analyse
from taubr.solving.derived import derive
from taubr.solving.matching import require_match
from taubr.stats.covariance import Floats, correlation, standard_deviations
from taubr.stats.efficiency import edge_widths
from taubr.stats.inverse import Inverse
from taubr.stats.least_squares import p_value
from taubr.stats.paper import RELIABLE_SIGNIFICANCE
from taubr.stats.propagation import fractions_of
from taubr.stats.toys import draw_ratios
from taubr.version import __version__

_AUTOMATIC_TOYS = 20_000
_AUTOMATIC_TOY_ELEMENTS = 2 * 10**7  # about a second's work
_LARGEST_INVERSE_TENSOR = 16


def measure(samples: Samples, counts: Counts, toys: int | None, seed: int, earlier: Iterable[str] = ()) -> Result:
    """`earlier` are warnings that the caller has found."""
    require_match(samples, counts)
    config, totals, outside = samples.config, Totals(samples, counts), samples.loaded.outside_ratios
    solved = analyse(totals)
    solution, errors, systematics = solved.solution, solved.errors, solved.systematics
    model, (period,) = solution.model, solution.model.periods
    derived = derive(config.derived, model.modes, solution.ratios, errors.sources | systematics.sources)
    inverse = Inverse.at(solution)
    determinant = inverse.determinant()
    is_reliable = determinant.reliable or inverse.weakest_significance() >= RELIABLE_SIGNIFICANCE
    if toys is None and not is_reliable:
        affordable = min(_AUTOMATIC_TOYS, _AUTOMATIC_TOY_ELEMENTS // inverse.efficiency.size)
        toys = affordable if affordable >= 1000 else None
    elements, decays = inverse.efficiency[:-1, : len(model.modes)], float(period.decays.at(solution.values))
    generated, effective = totals.generated()
    widths = np.zeros_like(elements) if effective is None else edge_widths(elements, effective)
    result = Result(
        title=config.title,
        modes=tuple(config.measured_modes),
        fixed_modes=tuple(outside.fixed),
        selections=tuple(model.selections.values()),
        labels={name: mode.label for name, mode in config.modes.items() if mode.label},
        fixed={name: Measurement(*ratio) for name, ratio in outside.fixed.items()},
        references={name: Measurement(*ratio) for name, ratio in outside.references.items()},
        **_ratios(solved),
        derived=derived.quantities,
        derived_errors=derived.budget,
        generated=None if generated is None else generated[model.measured + model.fixed],
        **_matrices(inverse, model.measured + model.fixed, widths),
        data_counts=None if config.fractions else solved.data.counts[:-1],
        background_counts={
            name: part.scale.at(solution.values) * part.unscaled.counts[:-1]
            for name, part in period.backgrounds.items()
        },
        decays=None if config.fractions else decays,
        fractions=fractions_of(solution, solved.data)[0],
        fractions_covariance=errors.fractions_covariance,
        determinant=determinant,
        reliable=is_reliable,
        chi2=solution.chi2,
        ndf=solution.ndf,
        p_value=p_value(solution.chi2, solution.ndf),
        redundant_selections=tuple(name for row, name in model.selections.items() if row not in solved.rows),
        toys=None if toys is None else _toys(solved, toys, seed),
        warnings=(),
        metadata=_metadata(samples, counts),
        counts=counts,
    )
    edge_variances = errors.response[:, :-1] ** 2 @ np.square(decays * widths * solution.ratios).sum(axis=1)
    warnings = [*counts.warnings, *earlier, *solved.warnings, *derived.warnings]
    warnings += check_result(result, edge_variances[model.measured])
    return replace(result, warnings=tuple(dict.fromkeys(warnings)))


def _ratios(solved: Solved) -> dict[str, Any]:
    ratios, measured, systematics = solved.solution.ratios, solved.solution.model.measured, solved.systematics
    block, sources = np.ix_(measured, measured), solved.errors.sources | systematics.sources
    if_independent = solved.errors_if_independent.sources | systematics.sources
    covariance: Floats = np.sum(list(sources.values()), axis=0)
    # Unitarity leaves the sum no variance but that of rounding.
    of_sum = covariance.sum() if covariance.sum() > 1e-12 * np.trace(covariance) else 0.0
    return {
        "branching_ratios": ratios[measured],
        "errors": standard_deviations(covariance[block]),
        "errors_independent": standard_deviations(np.sum(list(if_independent.values()), axis=0))[measured],
        "covariance": covariance[block],
        "correlation": correlation(covariance[block]),
        "covariance_sources": {name: source[block] for name, source in sources.items()},
        "shifts": {name: shift[measured] for name, shift in (solved.errors.shifts | systematics.shifts).items()},
        "variations": {
            name: {side: shift[measured] for side, shift in sides.items()} for name, sides in systematics.sides.items()
        },
        "sum_of_ratios": Measurement(float(ratios.sum()), float(np.sqrt(of_sum))),
    }


def _matrices(inverse: Inverse, order: list[int], widths: Floats) -> dict[str, Any]:
    efficiency, widths = inverse.efficiency[:-1, order], widths[:, order]
    errors = np.sqrt(np.maximum(inverse.spread.variances()[:-1, order], 0))
    below, above = (np.where(widths > 0, widths * side, errors) for side in (efficiency != 0, efficiency == 0))
    is_small = len(inverse.values) <= _LARGEST_INVERSE_TENSOR and len(efficiency) <= limits.COUNTED_SELECTIONS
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
    ratios = draw_ratios(solved.solution, solved.data, solved.systematics.shifts.values(), int(count), int(seed))
    return Toys.summarise(ratios, solved.solution.ratios[measured], int(seed))


def _metadata(samples: Samples, counts: Counts) -> dict[str, Any]:
    return {
        "taubr_version": __version__,
        "config": samples.loaded.text,
        "inputs": [input_record(file) for file in counts.inputs],
        "skipped_files": list(counts.skipped),
        "pdg_edition": samples.loaded.outside_ratios.pdg_edition,
        "pairs": bool(samples.config.pairs),
        "expected": samples.config.data.expected is not None,
    }
