"""What part of a systematic's change a fit may constrain.

A fit that profiles a change takes its shape for exact. So only the part that stands out from the change's own noise
enters the likelihood, and the default fit's weights. The rest is not lost: the errors are the fit's response to the
whole, raw change.

That part is found for each period and each component by itself, in `taubr.model.shift_shapes`. Between periods,
`taubr.model.shift_sizes` then evens out its overall size. It depends on the samples alone, and not on the data.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from taubr.config.selections import rows_by_selection
from taubr.model.components import component_count, next_event_weights, varied_templates
from taubr.model.model import Model, Period
from taubr.model.shift_noise import Combination, shift_noise
from taubr.model.shift_shapes import WHOLE, Layout, significant_part
from taubr.model.shift_sizes import OverallSizes, chance_differences, overall_sizes
from taubr.stats.covariance import Floats

# Two sides are judged as half their difference and as their mean. A real shift is mostly the first, which then has the
# events of both sides to stand out with.
_ODD_AND_EVEN: tuple[Combination, ...] = ({"up": 0.5, "down": -0.5}, {"up": 0.5, "down": 0.5})


class TemplateChanges(NamedTuple):
    """The varied less the nominal templates of one systematic, by variation, of shape (model's rows, components).

    Attributes:
        raw: The changes as they were counted.
        profiled: The part of them that a fit may constrain. It is the very same mapping if nothing was dropped.
        shapes: By the positions of a period and a component, the shapes that were kept of a change that was not kept
            whole. With two sides, they are those of half their difference.
    """

    raw: Mapping[str, Floats]
    profiled: Mapping[str, Floats]
    shapes: Mapping[tuple[int, int], tuple[str, ...]]


def template_changes(model: Model, systematic: str, values: Floats) -> TemplateChanges:
    """Return how each variation of the systematic of this name changes the templates at these parameters."""
    kind = model.systematics[systematic].kind
    nominal = varied_templates(model, model, values)
    varied_models = model.systematics[systematic].models
    raw = {side: varied_templates(model, varied, values) - nominal for side, varied in varied_models.items()}

    if not kind.section.profile:
        return TemplateChanges(raw, {side: np.zeros_like(change) for side, change in raw.items()}, shapes={})
    has_spare_selections = len(model.selections) > len(model.measured)
    if not (has_spare_selections and kind.is_one_parameter):
        return TemplateChanges(raw, raw, shapes={})
    return _with_significant_parts(model, systematic, values, raw=raw, nominal=nominal)


def _with_significant_parts(
    model: Model, systematic: str, values: Floats, raw: Mapping[str, Floats], nominal: Floats
) -> TemplateChanges:
    """Return the raw changes of a systematic with one or two sides, and the part of each that stands out."""
    noise = shift_noise(model, systematic, values)
    combinations = _ODD_AND_EVEN if len(raw) == 2 else (dict.fromkeys(raw, 1.0),)
    profiled = {side: change.copy() for side, change in raw.items()}
    shapes: dict[tuple[int, int], tuple[str, ...]] = {}
    sizes: dict[tuple[int, int], dict[int, OverallSizes]] = {}  # by component and combination, and then by period

    for number, (period, rows) in enumerate(model.periods_with_rows()):
        layout = row_layout(period)
        events = next_event_weights(model, period)
        for component in range(component_count(model)):
            if noise.is_exact(number, component):
                continue
            parts = []
            for position, combination in enumerate(combinations):
                shift = np.sum([factor * raw[side][rows, component] for side, factor in combination.items()], axis=0)
                of_shift = noise.of_template(number, component, combination)
                part = significant_part(shift, nominal[rows, component], of_shift, events[component], layout)
                parts.append(part)
                _drop(profiled, shift - part.shift, combination, rows, component)
                of_period = overall_sizes(shift, nominal[rows, component], of_shift)
                if of_period is not None:
                    sizes.setdefault((component, position), {})[number] = of_period
            if any(part.shapes != (WHOLE,) for part in parts):
                shapes[number, component] = parts[0].shapes

    period_rows = [rows for _, rows in model.periods_with_rows()]
    for (component, position), by_period in sizes.items():
        is_noisy = any((number, component) in shapes for number in by_period)
        if is_noisy and len(by_period) > 1:
            for number, difference in zip(by_period, chance_differences(list(by_period.values())), strict=True):
                _drop(profiled, difference, combinations[position], period_rows[number], component)
    return TemplateChanges(raw, profiled if shapes else raw, shapes)


def _drop(
    changes: Mapping[str, Floats], dropped: Floats, combination: Combination, rows: slice, component: int
) -> None:
    """Take a part of one combination of the sides out of one template's changes, in place."""
    for side, factor in combination.items():  # up = even + odd, and down = even - odd
        changes[side][rows, component] -= np.sign(factor) * dropped


def row_layout(period: Period) -> Layout:
    """Return the names of a period's rows, and which of them are the bins of one selection."""
    binned: dict[str, list[int]] = {}
    if period.totals is not None:
        first_row = 0
        for selection, bins in rows_by_selection(period.totals.config.selections).items():
            if len(bins) > 1:
                binned[selection] = list(range(first_row, first_row + len(bins)))
            first_row += len(bins)
    return Layout(period.selections, binned)
