"""From an analysis to its workspace, in steps that each carry more of its errors.

    _plain_workspace         the yields, the factors, the profiled shifts, and a gamma for each cell
    with_correlated_samples  shared gammas or shapes, for a sample whose errors are not independent
    _with_dropped_shifts     the shifts that taubr does not profile, in a form that no fit can constrain
    _with_overall_changes    a normsys for the overall part of a shift, where it must scale such shapes too
    _with_pooled_samples     one gamma a bin for the precise samples, where that changes nothing

Each step looks at the workspace's own fit so far, and returns it as it is if there is nothing to do.
"""

from dataclasses import replace

import numpy as np

from taubr.model.components import background_component, component_names
from taubr.model.model import Model
from taubr.results.distinct import distinct_name
from taubr.results.sections.workspace.correlated import with_correlated_samples
from taubr.results.sections.workspace.differences import NOTABLE_VALUE_CHANGE, distance_from_result
from taubr.results.sections.workspace.layout import Layout
from taubr.results.sections.workspace.own_fit import OwnFit, fit_workspace
from taubr.results.sections.workspace.workspace import Channel, Factor, Mask, Shape, Workspace
from taubr.stats.covariance import Floats

# A normsys is a power, and so departs from a Gaussian factor soon after one large sigma. The value is a judgement.
_LARGEST_NORMSYS = 0.1

# A Gaussian constraint on counts of m events biases a fit of n bins by up to sqrt(n / m) sigma. This keeps it to 0.03.
_GAUSSIAN_EVENTS_PER_BIN = 1000

# These are judgements of when samples may share their gammas.
_MANY_GAMMAS = 50  # with fewer, pyhf is quick anyway
_PRECISE_SAMPLE = 0.05  # the relative error of each of its cells, and that of each of its normfactors
_NEGLIGIBLE_CELL = 0.1  # a cell's error over the Poisson error of its bin, under which it need not be precise
_SAME_ERROR = 0.01  # relative
_SAME_VALUE = 0.03  # sigmas

_ROUNDING = 1e-7  # a smaller relative error or change of a cell is what is left of an exact 0


def build_workspace(layout: Layout) -> OwnFit:
    """Return the analysis's workspace, at its own best fit.

    Shapes make a sample's errors Gaussian, which biases the ratios if it has few events. So where they leave a ratio
    off, the workspace is made without them too, and the one that is nearer to the result is kept.
    """
    plain = fit_workspace(_plain_workspace(layout))
    fit = _completed(layout, plain, allows_shapes=True)
    distance = distance_from_result(layout, fit)
    if fit.workspace.correlated and distance > NOTABLE_VALUE_CHANGE:
        without_shapes = _completed(layout, plain, allows_shapes=False)
        if distance_from_result(layout, without_shapes) < distance - NOTABLE_VALUE_CHANGE:
            return without_shapes
    return fit


def _completed(layout: Layout, plain: OwnFit, allows_shapes: bool) -> OwnFit:
    """Return the fit of the workspace after every further step. Its samples' errors may be shapes, or may not."""
    fit = with_correlated_samples(layout, plain, allows_shapes)
    fit = _with_dropped_shifts(layout, fit)
    fit = _with_overall_changes(fit)
    return _with_pooled_samples(layout, fit)


def _plain_workspace(layout: Layout) -> Workspace:
    """Return the workspace in which every cell has an independent error, and only the profiled shifts exist."""
    templates = layout.templates
    channels = _channels(layout)
    yields = layout.as_yields(layout.nominal)
    errors = np.abs(layout.as_yields(np.sqrt(templates.variances)))
    relative_errors = np.divide(errors, yields, out=np.zeros_like(errors), where=yields > 0)
    relative_errors[relative_errors < _ROUNDING] = 0

    # Events that were counted are constrained by a Poisson, unless they are very many, and given numbers by a Gaussian.
    is_counted = templates.event_weights[layout.rows] > 0
    has_few_events = relative_errors**2 * _GAUSSIAN_EVENTS_PER_BIN * len(yields) > 1
    is_poisson = np.zeros(yields.shape, bool)
    for channel in channels:
        is_poisson[channel.bins] = (is_counted & has_few_events)[channel.bins].any(axis=0)

    factors, shapes_of_scales = _scale_modifiers(layout, yields)
    return Workspace(
        channels=channels,
        sample_names=_sample_names(layout.inputs.model),
        counts=layout.basis @ layout.inputs.solved.data.counts,
        yields=yields,
        factors=tuple(factors),
        shapes=(*shapes_of_scales, *_profiled_shapes(layout)),
        relative_errors=relative_errors,
        is_poisson=is_poisson,
        is_pooled=np.zeros(yields.shape, bool),
    )


def _channels(layout: Layout) -> tuple[Channel, ...]:
    """Return a channel for each period that has bins."""
    model = layout.inputs.model
    periods = zip(layout.inputs.solved.problem.periods, model.periods, layout.bins_by_period, strict=True)
    channels = []
    for totals, period, bins in periods:
        components = [*range(len(model.modes)), *(background_component(model, name) for name in period.backgrounds)]
        if bins.stop > bins.start:
            channels.append(Channel(totals.samples.period or "selections", bins, components))
    return tuple(channels)


def _sample_names(model: Model) -> tuple[str, ...]:
    """Return the name of each component's sample."""
    others = component_names(model)[len(model.modes) :]
    return (*model.modes, *(distinct_name(name, model.modes) for name in others))


def _scale_modifiers(layout: Layout, yields: Floats) -> tuple[list[Factor], list[Shape]]:
    """Return a modifier for each of the model's parameters that is free or has an error.

    One with a large error is a shape, which is linear as in taubr, and may be bounded where the parameter reaches 0.
    """
    inputs = layout.inputs
    model = inputs.model
    factors = [_normfactor(layout, position) for position in layout.free]
    shapes = []
    for position, name in model.constrained.items():
        parameter = model.parameters[position]
        cells = _cells_of_parameter(layout, position)
        if not (parameter.value and yields[cells].any()):
            continue
        relative_error = parameter.error / parameter.value
        pull = float(inputs.parameter_values[position] - parameter.value) / parameter.error
        if abs(relative_error) < _LARGEST_NORMSYS:
            factors.append(Factor(name, position, cells, parameter.value, relative_error, value=pull, error=1.0))
        else:
            at_zero = -1 / relative_error if layout.has_floors and relative_error > 0 else -np.inf
            shapes.append(Shape.linear(name, relative_error * yields * cells, value=pull, lower_bound=at_zero))
    return factors, shapes


def _normfactor(layout: Layout, position: int) -> Factor:
    """Return the free parameter at this position. Its name has its unit unless that is 1, as in "rare/1e-8"."""
    inputs = layout.inputs
    model = inputs.model
    unit = float(layout.units[position])
    name = model.modes[position] if position < len(model.modes) else model.parameters[position].source
    if unit != 1:
        name = f"{name}/1e{round(np.log10(unit))}"
    return Factor(
        name=name,
        position=position,
        cells=_cells_of_parameter(layout, position),
        unit=unit,
        relative_error=0.0,
        value=float(max(inputs.parameter_values[position], 0)) / unit,
        error=inputs.parameter_error(position) / unit,
    )


def _cells_of_parameter(layout: Layout, position: int) -> Mask:
    """Return which cells have the parameter at this position as a factor of their size."""
    model = layout.inputs.model
    cells = np.zeros(layout.sizes.shape, bool)
    if position < len(model.modes):  # a ratio's position is that of its component
        cells[:, position] = True
    for period, bins in zip(model.periods, layout.bins_by_period, strict=True):
        if position in period.decays.parameters:
            cells[bins, : len(model.modes)] = True
        for name, background in period.backgrounds.items():
            if position in background.scale.parameters:
                cells[bins, background_component(model, name)] = True
    return cells


def _profiled_shapes(layout: Layout) -> list[Shape]:
    """Return a shape for each of the templates' nuisances that changes a bin, with what taubr profiles of it."""
    templates = layout.templates
    fit = layout.inputs.solved.fit
    alphas = fit.best.x[len(layout.units) :] if fit else np.zeros(len(templates.sources))
    shapes = []
    for direction, alpha in enumerate(alphas):
        odd = layout.as_yields(templates.odd[direction])
        even = layout.as_yields(templates.even[direction])
        if odd.any() or even.any():
            shapes.append(Shape(_direction_name(templates.sources, direction), odd, even, value=float(alpha)))
    return shapes


def _direction_name(sources: tuple[str, ...], direction: int) -> str:
    """Return the name of one of the templates' nuisances: its source, with a number if the source has several."""
    source = sources[direction]
    if sources.count(source) == 1:
        return source
    return distinct_name(f"{source}:{direction - sources.index(source)}", sources)


def _with_dropped_shifts(layout: Layout, fit: OwnFit) -> OwnFit:
    """Return the fit of the workspace that also has the part d of each shift which taubr does not profile.

    As a shape, d would be constrained, on its noise or against `profile: false`. So it is replaced by the change of the
    normfactors that the fit would mistake it for. With J and R the Jacobian and the response of those alone, that is

        J R d

    It moves the ratios as d does, and the data cannot tell it from them. It is made for each component by itself, so
    that the signal's share grows with the signal.
    """
    templates = layout.templates
    workspace = fit.workspace
    free = list(workspace.free.values())
    # A shape is multiplied by its cell's size and gamma, so the first is taken out here and the second left out.
    sizes = workspace.sizes(fit.x)
    jacobian = workspace.jacobian(fit.x, np.ones_like(fit.gammas))[:, free]
    response = fit.response[free]
    likelihood_fit = layout.inputs.solved.fit
    if likelihood_fit:  # a noisy shift brings out the least difference between the two responses
        response = likelihood_fit.response[layout.free][:, layout.rows] / layout.units[layout.free, None]

    shapes = {shape.name: shape for shape in workspace.shapes}
    has_dropped_shifts = False
    for direction in range(len(templates.sources)):
        dropped = layout.as_yields(templates.raw_odd[direction] - templates.odd[direction])
        if not dropped.any():
            continue
        has_dropped_shifts = True
        mistaken_for = jacobian @ (response @ (sizes * dropped))
        odd = mistaken_for / sizes
        name = _direction_name(templates.sources, direction)
        profiled = shapes.get(name, Shape.linear(name, np.zeros_like(odd)))
        shapes[name] = replace(profiled, odd=profiled.odd + odd)
    if not has_dropped_shifts:
        return fit
    return fit_workspace(replace(workspace, shapes=tuple(shapes.values())))


def _with_overall_changes(fit: OwnFit) -> OwnFit:
    """Return the fit of the workspace in which a shift's overall part is a normsys, where a sample has shapes.

    Shapes add to one another. So a lower efficiency would leave such a sample's errors as they are, the higher ratio
    that makes up for it would widen them, and the fit would gain by that. A normsys scales them back, as taubr does.
    """
    workspace = fit.workspace
    shapes = [_with_overall_change(workspace, shape) for shape in workspace.shapes]
    if all(shape.overall is None for shape in shapes):
        return fit
    return fit_workspace(replace(workspace, shapes=tuple(shapes)))


def _with_overall_change(workspace: Workspace, shape: Shape) -> Shape:
    """Return the shape with the relative change of each such sample's sum in each channel taken out, if it is small."""
    if shape.is_of_sample:
        return shape
    overall = np.zeros_like(shape.odd)
    for channel in workspace.channels:
        for component in workspace.correlated:
            cells = (channel.bins, component)
            total = workspace.yields[cells].sum()
            change = shape.odd[cells].sum()
            if abs(change) < _LARGEST_NORMSYS * abs(total):
                overall[cells] = change / total
    if not overall.any():
        return shape
    odd = shape.odd - overall * workspace.yields
    odd[np.abs(odd) < _ROUNDING * np.abs(shape.odd)] = 0
    return replace(shape, odd=odd, overall=overall)


def _with_pooled_samples(layout: Layout, fit: OwnFit) -> OwnFit:
    """Return the fit of the workspace whose precise samples share one gamma a bin, if it gives the same result.

    That saves pyhf most of its parameters. The shared gamma's error is that of the samples' sum at the fit, and cannot
    follow their sizes. So a sought mode keeps its own gammas, as does a sample whose size is not well known.
    """
    workspace = fit.workspace
    if np.count_nonzero(workspace.relative_errors) < _MANY_GAMMAS:
        return fit
    errors = workspace.relative_errors * fit.cell_means
    is_precise = workspace.relative_errors <= _PRECISE_SAMPLE
    is_negligible = errors**2 <= _NEGLIGIBLE_CELL**2 * fit.means[:, None]
    may_be_pooled = (is_precise | is_negligible) & (workspace.yields >= 0)
    for position, index in workspace.free.items():
        if position in layout.sought or fit.errors[index] > _PRECISE_SAMPLE * fit.x[index]:
            may_be_pooled &= ~workspace.factors[index].cells

    is_pooled = np.zeros_like(may_be_pooled)
    for channel in workspace.channels:
        is_member = may_be_pooled[channel.bins].all(axis=0) & errors[channel.bins].any(axis=0)
        is_pooled[channel.bins] = is_member & (is_member.sum() > 1)
    if not is_pooled.any():
        return fit

    pooled_means = (fit.cell_means * is_pooled).sum(axis=1, keepdims=True)
    pooled_errors = np.linalg.norm(errors * is_pooled, axis=1, keepdims=True)
    of_pool = np.divide(pooled_errors, pooled_means, out=np.zeros_like(pooled_means), where=pooled_means > 0)
    pooled_workspace = replace(
        workspace,
        relative_errors=np.where(is_pooled, of_pool, workspace.relative_errors),
        is_poisson=workspace.is_poisson & ~is_pooled,
        is_pooled=is_pooled,
    )
    pooled = fit_workspace(pooled_workspace)

    free = list(workspace.free.values())
    has_same_values = (np.abs(pooled.x - fit.x) <= _SAME_VALUE * fit.errors)[free].all()
    has_same_errors = (np.abs(pooled.errors - fit.errors) <= _SAME_ERROR * fit.errors)[free].all()
    return pooled if has_same_values and has_same_errors else fit
