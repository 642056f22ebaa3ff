"""From counts to a `Result`: solved, checked, computed section by section, and blinded if the config asks for it."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from taubr.counts.counts import Counts
from taubr.counts.samples.samples import Samples
from taubr.diagnostics.checks import check_solution
from taubr.diagnostics.solved.result import check_result
from taubr.results.blinding import Blinding
from taubr.results.inputs import Inputs
from taubr.results.result import Result
from taubr.results.section import Section, field_values, sections_of
from taubr.results.sections.efficiency import edge_variances
from taubr.results.solving import explain_fit_errors, solve_checked
from taubr.warnings.blind_messages import hiding_numbers
from taubr.warnings.listed import warning_fields
from taubr.warnings.warning import CodedWarning


def measure(
    samples: Samples, counts: Counts, toys: int | None, seed: int, earlier: Iterable[CodedWarning] = ()
) -> Result:
    """Return the result of an analysis.

    Args:
        samples: The config, as its periods and their samples.
        counts: What was counted for it.
        toys: How many toys to draw. With None, there are toys only if the linear errors are unreliable.
        seed: That of all random numbers.
        earlier: Warnings that the caller has found.
    """
    is_blind = bool(samples.config.blind)
    solved, input_warnings = solve_checked(samples, counts)
    inputs = Inputs(samples=samples, counts=counts, solved=solved, toys=toys, seed=seed)

    with hiding_numbers(is_blind), explain_fit_errors(input_warnings):
        values = {section: section.compute(inputs) for section in sections_of(Result)}
        result = _assemble(values)
        warnings = [
            *input_warnings,
            *check_solution(solved),
            *inputs.warnings,
            *check_result(result, edge_variances(inputs), inputs.weak_modes, accept=samples.config.accept),
        ]

    if is_blind:
        blinding = Blinding(inputs)
        result = _assemble({section: section.blind(true_values, blinding) for section, true_values in values.items()})
        warnings = [warning.blinded() for warning in warnings]

    every_warning = [*counts.warnings, *earlier, *warnings, *inputs.unmasked_warnings]
    return replace(result, **warning_fields(every_warning, samples.config.accept))


def _assemble(values: Mapping[Section, Any]) -> Result:
    """Return the result that holds each section's values."""
    attributes: dict[str, Any] = {}
    for section, section_values in values.items():
        attributes |= field_values(section.values_class, section_values)
    return Result(**attributes)
