"""What each sample yields in each row, with its statistical error and its derivatives.

The likelihood needs only each row's sum. The construction keeps the samples apart, so that none of them goes below zero
at the cost of another. A cell is one component in one row, and arrays over the cells have the shape (rows, components).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from taubr.inference.likelihood.division import divide_or_zero
from taubr.inference.likelihood.function import Likelihood
from taubr.model.components import background_names, component_sizes
from taubr.model.error_sources import MC_STAT
from taubr.model.pairs import PairEfficiency
from taubr.model.templates import bend
from taubr.stats.covariance import Floats, correlation

Integers = NDArray[np.int64]


class Yields(NamedTuple):
    """The cells at one x.

    Attributes:
        values: What each adds to its row, with the profiled changes of the systematics, and with no floor.
        sizes: The factor on its template, which is N B or a scale.
        event_weights: What one effective event of its sample adds. It is 0 in a Gaussian cell.
        events: The number of those events.
        gaussian_variances: Its variance if it is Gaussian, and otherwise 0.
    """

    values: Floats
    sizes: Floats
    event_weights: Floats
    events: Floats
    gaussian_variances: Floats

    @property
    def variances(self) -> Floats:
        """The variance of each cell from the size of its sample."""
        return self.event_weights**2 * self.events + self.gaussian_variances


def cell_yields(likelihood: Likelihood, x: Floats) -> Yields:
    """Return the cells at x. A systematic scales a sample's events with its template, as it does in the fit."""
    sizes, _ = _sizes(likelihood, x)
    templates, factors = _varied_templates(likelihood, x)
    values = sizes * templates
    missing, _ = _beyond_templates(likelihood, x)
    values += missing[:, None] * _mode_shares(likelihood, values)

    cells = likelihood.cells
    scales = sizes * factors
    return Yields(
        values=values,
        sizes=sizes,
        event_weights=scales.clip(0) * cells.event_weights,
        events=divide_or_zero(likelihood.measured_cells, cells.event_weights).clip(0),
        gaussian_variances=(scales * cells.gaussian_errors) ** 2,
    )


def yield_jacobian(likelihood: Likelihood, x: Floats, rows: Integers) -> Floats:
    """Return the derivatives of the yields in these rows by x, of shape (parameters, those rows, components)."""
    sizes, size_jacobians = _sizes(likelihood, x)
    templates, _ = _varied_templates(likelihood, x)
    row_periods = _row_periods(likelihood)[rows]
    by_value = size_jacobians[row_periods].transpose(2, 0, 1) * templates[rows]

    _, missing_jacobian = _beyond_templates(likelihood, x)
    by_value += missing_jacobian[rows].T[:, :, None] * _mode_shares(likelihood, sizes * templates)[rows]

    _, bend_derivatives = bend(x[len(likelihood.model.parameters) :])
    odd, even = cell_changes(likelihood)
    by_alpha = sizes[rows] * (odd[:, rows] + bend_derivatives[:, None, None] * even[:, rows])
    return np.concatenate([by_value, by_alpha])


def cell_changes(likelihood: Likelihood, raw: bool = False) -> tuple[Floats, Floats]:
    """Return the odd and the even change of the templates with each alpha, of shape (alphas, rows, components).

    They are the profiled changes, or the raw ones. An empty cell goes from 0 to what each side gives it, if that is
    above 0, however negative the sum of its weights was.
    """
    templates = likelihood.templates
    odd = templates.raw_odd if raw else templates.odd
    even = templates.raw_even if raw else templates.even
    is_empty = likelihood.cells.is_empty
    nominal = templates.nominal[is_empty]
    up = (nominal + even[:, is_empty] + odd[:, is_empty]).clip(0)
    down = (nominal + even[:, is_empty] - odd[:, is_empty]).clip(0)

    odd = odd.copy()
    even = even.copy()
    odd[:, is_empty] = (up - down) / 2
    even[:, is_empty] = (up + down) / 2
    return odd, even


def _row_periods(likelihood: Likelihood) -> Integers:
    """Return the position of each row's period, of shape (rows,)."""
    row_counts = [rows.stop - rows.start for rows in likelihood.templates.periods]
    return np.repeat(np.arange(len(row_counts)), row_counts)


def _sizes(likelihood: Likelihood, x: Floats) -> tuple[Floats, Floats]:
    """Return each cell's size, and the derivatives, of shape (periods, components, the model's parameters)."""
    model = likelihood.model
    by_period = [component_sizes(model, period, x[: len(model.parameters)]) for period in model.periods]
    sizes = np.array([period_sizes for period_sizes, _ in by_period])
    jacobians = np.array([jacobian for _, jacobian in by_period])
    return sizes[_row_periods(likelihood)], jacobians


def _varied_templates(likelihood: Likelihood, x: Floats) -> tuple[Floats, Floats]:
    """Return the templates at the alphas of x, and the factor by which those scale each sample's events."""
    cells = likelihood.cells
    alphas = x[len(likelihood.model.parameters) :]
    changes = np.zeros_like(cells.values)
    if alphas.any():
        odd, even = cell_changes(likelihood)
        bent_alphas, _ = bend(alphas)
        changes = np.tensordot(alphas, odd, 1) + np.tensordot(bent_alphas, even, 1)

    factors = (1 + divide_or_zero(changes, cells.values * cells.is_filled)).clip(0)
    return cells.values + changes + factors * likelihood.template_offsets, factors


def _beyond_templates(likelihood: Likelihood, x: Floats) -> tuple[Floats, Floats]:
    """Return what the model expects of the modes beyond sizes times templates, and its derivatives.

    The templates are made once. But the efficiencies under `pairs` follow the ratios, as does the share that is
    preselected, which enters a remainder. The shapes are (rows,) and (rows, the model's parameters).
    """
    model = likelihood.model
    values = x[: len(model.parameters)]
    has_pairs = np.array([isinstance(period.efficiency, PairEfficiency) for period in model.periods])
    row_periods = _row_periods(likelihood)
    follows_ratios = has_pairs[row_periods] | ~likelihood.rows.is_selection
    if not follows_ratios.any():
        return np.zeros(len(row_periods)), np.zeros((len(row_periods), len(values)))

    counts, jacobian = model.expected(values)
    counts = counts - np.hstack([period.background(values) for period in model.periods])
    jacobian = jacobian - np.vstack([period.background_jacobian(values) for period in model.periods])

    sizes, size_jacobians = _sizes(likelihood, x)
    of_modes = likelihood.templates.nominal * _is_from_mc(likelihood)
    missing = likelihood.rows.basis @ counts - (sizes * of_modes).sum(axis=1)
    missing_jacobian = likelihood.rows.basis @ jacobian - np.einsum("ic,icp->ip", of_modes, size_jacobians[row_periods])
    return missing * follows_ratios, missing_jacobian * follows_ratios[:, None]


def _is_from_mc(likelihood: Likelihood) -> NDArray[np.bool_]:
    """Return which components are the modes or the decays of no mode, of shape (components,)."""
    return np.arange(likelihood.templates.nominal.shape[1]) <= len(likelihood.model.modes)


def _mode_shares(likelihood: Likelihood, values: Floats) -> Floats:
    """Return each mode's share of the modes' yields in each row. Where they have none, the first takes all."""
    yields = values.clip(0) * _is_from_mc(likelihood)
    yields[:, 0] += ~yields.any(axis=1)
    return np.asarray(yields / yields.sum(axis=1, keepdims=True))


def sum_over_same_events(numbers: Floats, labels: Integers) -> Floats:
    """Return for each cell the sum of these numbers over the cells that have its label.

    >>> sum_over_same_events(np.array([[1.0, 2.0], [4.0, 8.0]]), labels=np.array([[0, 1], [0, 3]])).tolist()
    [[5.0, 2.0], [5.0, 8.0]]
    """
    return np.asarray(np.bincount(labels.ravel(), numbers.ravel())[labels])


def sample_correlations(likelihood: Likelihood, x: Floats, rows: Integers) -> Floats:
    """Return how each component's statistical errors are correlated between these rows.

    The shape is (components, those rows, those rows). All modes take the correlation of the MC as a whole, at x. Empty
    cells have 1 if they are of a sample that periods share.
    """
    model = likelihood.model
    covariances = likelihood.sample_covariances(x)
    sources = [MC_STAT] * (len(model.modes) + 1) + [f"background:{name}" for name in background_names(model)]
    correlations = [correlation(covariances[source][np.ix_(rows, rows)]) for source in sources]
    correlations.append(np.eye(len(rows)))  # the data

    labels = likelihood.sharing.cell_ids[rows].T
    has_no_variance = likelihood.templates.variances[rows].T == 0
    is_shared_gap = (labels[:, :, None] == labels[:, None, :]) & has_no_variance[:, :, None] & has_no_variance[:, None]
    return np.where(is_shared_gap, 1.0, correlations)
