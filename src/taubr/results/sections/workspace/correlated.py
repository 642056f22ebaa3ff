"""Samples whose errors are not those of one independent gamma a cell.

A high efficiency has a binomial error, so its bins are anticorrelated. The two taus of an event correlate bins, and a
sample that periods share correlates channels. No gamma can give an error to a yield of 0 or less, either.

Where that matters, a sample's gammas give way to one of two forms:

    shared gammas   One for each selection, in all the periods that have the sample. They keep its Poisson errors.
    shapes          The columns of L, where V = L L^T is its covariance. They are exact for any Gaussian errors.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from taubr.model.components import background_component
from taubr.model.error_sources import BackgroundError, McStatistics, error_sources
from taubr.results.distinct import distinct_name
from taubr.results.sections.workspace.layout import Layout
from taubr.results.sections.workspace.own_fit import OwnFit, fit_workspace
from taubr.results.sections.workspace.workspace import Channel, Shape, SharedGammas, Workspace
from taubr.stats.covariance import Floats, propagate_covariance

# These are judgements. The first three are shares of a ratio's variance.
_NOTABLE_SHARE = 0.03  # the samples are taken, the worst first, until the rest together misstate less
_LEAST_SHARE = 0.003  # a sample that misstates less is never taken
_SHARE_LEFT_BY_GAMMAS = 0.02  # a sample whose shared gammas would misstate more gets shapes, if there is room
_MOST_NUMBERS = 20_000  # shapes times bins. It keeps a workspace to a megabyte, and pyhf's fit to minutes
_MOST_SHARED_GAMMAS = 400  # likewise
_SAME_CELL = 0.01  # two cells are one if their correlation, and the ratio of their relative errors, are this near 1
_EXPLAINED = 1e-4  # of a bin's variance: what earlier shapes may leave of it without its needing another


class _Sample(NamedTuple):
    """What tells whether a workspace has one sample's errors right.

    Attributes:
        component: The sample's component.
        covariance: That of its yields as they are written, over the model's rows.
        response: The change of each measured ratio with those yields, in its sigmas, of shape (measured ratios, bins).
        shares: The share of each measured ratio's variance that the covariance gives.
    """

    component: int
    covariance: Floats
    response: Floats
    shares: Floats

    def misstated_shares(self, workspace: Workspace) -> Floats:
        """Return the share of each measured ratio's variance that the sample's gammas miss. It may be negative."""
        if self.component in workspace.correlated:
            return np.zeros_like(self.shares)
        by_gamma = self.response * workspace.yields[:, self.component]  # (measured ratios, bins)
        carried = by_gamma**2 @ workspace.relative_errors[:, self.component] ** 2
        for gammas in workspace.shared:
            if gammas.component == self.component:
                by_shared_gamma = np.sum([by_gamma[:, channel.bins] for channel in gammas.channels], axis=0)
                carried += by_shared_gamma**2 @ (1 / gammas.events)
        return np.asarray(self.shares - carried)


def with_correlated_samples(layout: Layout, fit: OwnFit, allows_shapes: bool) -> OwnFit:
    """Return the fit of the workspace that has shared gammas or shapes for the samples that need them."""
    workspace = fit.workspace
    if len(workspace.channels) == 1 and len(workspace.yields) ** 2 > _MOST_NUMBERS:  # there is room for neither
        return fit

    samples = _samples(layout, fit)
    samples.sort(key=lambda sample: -_largest(sample.misstated_shares(fit.workspace)))
    for sample in samples:
        left_over = np.sum([other.misstated_shares(workspace) for other in samples], axis=0)
        if _largest(left_over) < _NOTABLE_SHARE or _largest(sample.misstated_shares(workspace)) < _LEAST_SHARE:
            break
        workspace = _with_correlated_sample(layout, workspace, sample, allows_shapes)
    return fit if workspace is fit.workspace else fit_workspace(workspace)


def misstated_samples(layout: Layout, fit: OwnFit) -> list[str]:
    """Return the names of the samples that need shared gammas or shapes, and lack them."""
    workspace = fit.workspace
    shares = {sample.component: sample.misstated_shares(workspace) for sample in _samples(layout, fit)}
    if _largest(np.sum(list(shares.values()), axis=0)) < _NOTABLE_SHARE:
        return []
    return [workspace.sample_names[component] for component in shares if _largest(shares[component]) >= _LEAST_SHARE]


def has_correlated_modes(layout: Layout, fit: OwnFit) -> bool:
    """Return whether the covariance between different modes' efficiencies matters. No sample's shapes have that."""
    model = layout.inputs.model
    values = layout.inputs.parameter_values
    mc = McStatistics(model)
    between_modes = mc.sample_covariance(values)
    for mode in range(len(model.modes)):
        between_modes -= values[mode] ** 2 * mc.column_covariance(values, mode)
    measured = [fit.workspace.free[position] for position in model.measured]
    variances = np.diagonal(propagate_covariance(fit.response[measured] @ layout.basis, between_modes))
    return _largest(variances / fit.errors[measured] ** 2) > _NOTABLE_SHARE


def _sample_covariances(layout: Layout) -> dict[int, Floats]:
    """Return the covariance of each sample's yields at the units, over the model's rows, by component."""
    model = layout.inputs.model
    values = layout.units.copy()
    values[: len(model.modes)] = layout.inputs.parameter_values[: len(model.modes)]  # on which `pairs` depend
    covariances = {}
    for mode in range(len(model.modes)):
        covariances[mode] = layout.units[mode] ** 2 * McStatistics(model).column_covariance(values, mode)
    for source in error_sources(model):
        if isinstance(source, BackgroundError):
            covariances[background_component(model, source.background)] = source.sample_covariance(layout.units)
    return covariances


def _samples(layout: Layout, fit: OwnFit) -> list[_Sample]:
    """Return each mode's and each background's sample. A sought ratio is put near its limit, so that its own counts."""
    workspace = fit.workspace
    point = fit.moved_to(layout.sought).with_samples_as_counted()
    measured = [workspace.free[position] for position in layout.inputs.model.measured]
    by_count = point.response[measured] / point.errors[measured, None]
    sizes = workspace.sizes(point.x)
    samples = []
    for component, covariance in _sample_covariances(layout).items():
        response = by_count * sizes[:, component]
        shares = np.diagonal(propagate_covariance(response @ layout.basis, covariance))
        samples.append(_Sample(component, covariance, response, shares))
    return samples


def _largest(shares: Floats) -> float:
    """Return the size of the largest of these shares."""
    return float(np.abs(shares).max())


def _with_correlated_sample(layout: Layout, workspace: Workspace, sample: _Sample, allows_shapes: bool) -> Workspace:
    """Return the workspace with the best form of one sample's errors that there is room for."""
    covariance = propagate_covariance(layout.basis, sample.covariance)
    with_gammas = _with_shared_gammas(workspace, sample.component, covariance)
    if not allows_shapes:
        return with_gammas
    if with_gammas is not workspace and _largest(sample.misstated_shares(with_gammas)) < _SHARE_LEFT_BY_GAMMAS:
        return with_gammas

    bins = len(covariance)
    shapes_so_far = sum(shape.is_of_sample for shape in workspace.shapes)
    columns = _cholesky_columns(covariance, most_columns=_MOST_NUMBERS // bins - shapes_so_far)
    if columns is None:
        return with_gammas
    shapes = _shapes_of_sample(workspace, sample.component, columns, layout.has_floors)
    relative_errors = workspace.relative_errors.copy()
    relative_errors[:, sample.component] = 0
    return replace(
        workspace,
        shapes=(*workspace.shapes, *shapes),
        relative_errors=relative_errors,
        correlated=(*workspace.correlated, sample.component),
    )


def _with_shared_gammas(workspace: Workspace, component: int, covariance: Floats) -> Workspace:
    """Return the workspace in which the channels that have the same cells of one sample share their gammas.

    It is the very same workspace if there are no such channels, or too many gammas.
    """
    groups: list[list[Channel]] = []
    for channel in workspace.channels:
        same = [group for group in groups if _have_same_cells(workspace, component, covariance, (group[0], channel))]
        if same:
            same[0].append(channel)
        else:
            groups.append([channel])

    changed = workspace
    for group in groups:
        if len(group) == 1:
            continue
        errors = workspace.relative_errors[group[0].bins, component]
        events = np.divide(1, errors**2, out=np.ones_like(errors), where=errors > 0)
        relative_errors = changed.relative_errors.copy()
        for channel in group:
            relative_errors[channel.bins, component] = 0
        taken_names = {*changed.names, *changed.sample_names, *(channel.name for channel in changed.channels)}
        name = distinct_name(f"stat:{workspace.sample_names[component]}", taken_names)
        gammas = SharedGammas(name, component, tuple(group), events)
        changed = replace(changed, shared=(*changed.shared, gammas), relative_errors=relative_errors)
    return changed if len(changed.shared_events) <= _MOST_SHARED_GAMMAS else workspace


def _have_same_cells(workspace: Workspace, component: int, covariance: Floats, pair: tuple[Channel, Channel]) -> bool:
    """Return whether two channels have, bin by bin, the same counts of one sample, each with a Poisson constraint."""
    first, second = (channel.bins for channel in pair)
    errors = workspace.relative_errors[:, component]
    if len(errors[first]) != len(errors[second]) or not workspace.is_poisson[first, component].any():
        return False
    has_error = errors[first] > 0
    variances = np.diagonal(covariance)
    greatest_covariances = np.sqrt(np.abs(variances[first] * variances[second]))
    is_correlated = np.diagonal(covariance[first, second]) >= (1 - _SAME_CELL) * greatest_covariances
    has_same_error = np.abs(errors[second] - errors[first]) <= _SAME_CELL * errors[first]
    is_exact = ~has_error & (workspace.yields[first, component] != 0)  # a shared gamma would give such a cell an error
    return bool(is_correlated[has_error].all() and has_same_error.all() and not is_exact.any())


def _shapes_of_sample(
    workspace: Workspace, component: int, columns: dict[int, Floats], has_floors: bool
) -> list[Shape]:
    """Return one sample's shapes, given the columns of L by their first bins.

    With floors, a shape that has its cells to itself is bounded where they reach 0, as for a number of 0 +- 1.
    """
    name = workspace.sample_names[component]
    yields = workspace.yields
    taken_names = workspace.names
    shapes_by_bin = np.count_nonzero(list(columns.values()), axis=0)
    shapes = []
    for first_bin, column in columns.items():
        is_moved = column != 0
        moved_yields = yields[is_moved, component]
        lower_bound = -np.inf
        is_alone = (shapes_by_bin[is_moved] == 1).all()
        if has_floors and is_alone and (column >= 0).all() and (moved_yields >= 0).all():
            lower_bound = -float((moved_yields / column[is_moved]).min())
        odd = np.zeros_like(yields)
        odd[:, component] = column
        shape = Shape.linear(distinct_name(f"stat:{name}:{first_bin}", taken_names), odd, lower_bound=lower_bound)
        shapes.append(replace(shape, is_of_sample=True))
    return shapes


def _cholesky_columns(covariance: Floats, most_columns: int) -> dict[int, Floats] | None:
    """Return the columns of L, with V = L L^T, by the first bin that each moves, or None if there are too many.

    V may be singular, as a bin whose variance the earlier columns explain has none. So two periods with one sample
    get one column between them, and independent bins one each:

    >>> columns = _cholesky_columns(np.array([[4.0, 0, 6], [0, 1, 0], [6, 0, 9]]), most_columns=2)
    >>> {first_bin: column.tolist() for first_bin, column in columns.items()}
    {0: [2.0, 0.0, 3.0], 1: [0.0, 1.0, 0.0]}
    """
    variances = np.diagonal(covariance).clip(0)
    remainder = covariance.copy()
    columns: dict[int, Floats] = {}
    for first_bin, variance in enumerate(variances):
        if variance == 0 or remainder[first_bin, first_bin] <= _EXPLAINED * variance:
            continue
        if len(columns) >= most_columns:
            return None
        column = remainder[first_bin] / np.sqrt(remainder[first_bin, first_bin])
        column[column**2 <= _EXPLAINED**2 * variances] = 0  # rounding
        remainder -= np.outer(column, column)
        columns[first_bin] = column
    return columns
