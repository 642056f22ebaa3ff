"""What the fit was allowed to constrain of each systematic."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from taubr.errors import quote_names
from taubr.model.components import component_names, sizes_by_row
from taubr.model.significant_shifts import TemplateChanges, template_changes
from taubr.results.blinding import Blinding
from taubr.results.inputs import Inputs
from taubr.results.report_blocks import Block, Folded, Note, ReportFigure
from taubr.results.section import Section
from taubr.results.table import Cell, Table

ALL = "all"
PART = "part"
NONE = "none"

_SHARE_WORTH_A_LINE = 0.9  # a judgement: the terminal names a systematic of which less is profiled


@dataclass(frozen=True)
class Profiled:
    """What a fit could constrain of one systematic. Its error counts the whole shift in any case.

    Attributes:
        kept: "all"; "part", if some of the shift was within its noise; or "none", under `profile: false`.
        share: The size of the profiled shift over that of the whole one. A size is sqrt(sum(shift^2 / (expected + 1)))
            over the selections and the variations.
        shapes: For each mode or background whose shift was not kept whole, the shapes that were. These are "overall
            size", polynomials along a binned selection such as "mass (degree 1)", and single selections or bins. With
            periods, the keys are "PERIOD/NAME".
    """

    kept: str
    share: float
    shapes: dict[str, list[str]]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProfiledValues:
    """What was profiled of the systematics.

    Attributes:
        profiled: By the name of each systematic, its `Profiled`. It is empty unless the systematics enter the fit,
            as they do under the likelihood and between periods.
    """

    profiled: dict[str, Profiled] = field(default_factory=dict)


class ProfiledSection(Section):
    """What was profiled. It follows from the simulated samples, so blinding leaves it as it is."""

    name = "profiled"
    values_class = ProfiledValues
    heading = "Nuisances"

    def compute(self, inputs: Inputs) -> ProfiledValues:
        """Return what was kept of each systematic, if they enter the fit."""
        if inputs.solved.fit is None and len(inputs.model.periods) == 1:
            return ProfiledValues()
        return ProfiledValues(profiled={name: _profiled(inputs, name) for name in inputs.model.systematics})

    def blind(self, values: ProfiledValues, _blinding: Blinding) -> ProfiledValues:
        """Return the values unchanged."""
        return values

    def summary_lines(self, result: ProfiledValues) -> list[str]:
        """Return a line that names the systematics of which much was left out as noise."""
        noisy = []
        for name, profiled in result.profiled.items():
            if profiled.kept == PART and profiled.share < _SHARE_WORTH_A_LINE:
                noisy.append(name)
        if not noisy:
            return []
        return [f"Of the shift of {quote_names(noisy)}, only the part that stands out from the MC's noise is profiled"]

    def report_chapter(self, result: ProfiledValues, _figures: Sequence[ReportFigure]) -> list[Block]:
        """Return a table of the systematics that were not profiled whole, if there are any."""
        rows: list[list[Cell]] = []
        for name, profiled in result.profiled.items():
            if profiled.kept != ALL:
                kept_shapes = [f"{template}: {', '.join(shapes)}" for template, shapes in profiled.shapes.items()]
                rows.append([name, f"{100 * profiled.share:.0f}%", "; ".join(kept_shapes)])
        if not rows:
            return []
        table = Table("The part of each shift that is profiled", ["systematic", "share", "shapes kept"], rows)
        note = Note("The fit constrains a systematic only by this part. Its error is the response to the whole shift.")
        return [Folded("Systematics that are not profiled whole", table), note]


def _profiled(inputs: Inputs, systematic: str) -> Profiled:
    """Return the account of one systematic."""
    model = inputs.model
    if not model.systematics[systematic].kind.section.profile:
        return Profiled(NONE, share=0.0, shapes={})
    changes = template_changes(model, systematic, inputs.parameter_values)
    if not changes.shapes:
        return Profiled(ALL, share=1.0, shapes={})

    prefixes = [f"{period.period}/" if period.period else "" for period in inputs.samples.all_periods]
    names = component_names(model)
    shapes = {}
    for (period, component), kept_shapes in changes.shapes.items():
        shapes[prefixes[period] + names[component]] = list(kept_shapes)
    return Profiled(PART, _profiled_share(inputs, changes), shapes)


def _profiled_share(inputs: Inputs, changes: TemplateChanges) -> float:
    """Return the size of the profiled shift of the counts over that of the raw one, or 1 if they do not shift."""
    model = inputs.model
    selections = list(model.selections)
    sizes = sizes_by_row(model, inputs.parameter_values)
    expected, _ = model.expected(inputs.parameter_values)
    poisson_errors = np.sqrt(np.abs(expected[selections]) + 1)

    norms = []
    for by_variation in (changes.profiled, changes.raw):
        count_shifts = (np.array(list(by_variation.values())) * sizes).sum(axis=2)  # (variations, rows)
        norms.append(float(np.linalg.norm(count_shifts[:, selections] / poisson_errors)))
    profiled_size, raw_size = norms
    return profiled_size / raw_size if raw_size else 1.0
