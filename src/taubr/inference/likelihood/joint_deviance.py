"""The deviance of several rows that have cells in common, as those of periods with one sample do.

This is the problem of `taubr.inference.likelihood.deviance`, with a t for each row. A cell acts through the sum over
its rows, so a count adds m ln(1 + sum_i a_i t_i), once. Each row's own events are a count too, with a = -1.

Every empty count, and the floor of every Gaussian cell, is then a bound on a sum of several t. So the maximum is found
by a primal-dual interior-point method. With y a cell's fitted value in events or in sigmas, and s its slack, it solves

    y s = m + barrier      s = 1 + a @ t                for a count
    y s = barrier          s = y - c + b @ t            for a Gaussian cell with a floor
    offset - v t + sum a y + sum b (y - c) = 0          for each row

by Newton's method, keeping y and s positive while the barrier falls to nearly 0.
"""

from typing import NamedTuple

import numpy as np

from taubr.inference.likelihood.deviance import CellTerms, Deviance, RowTerms
from taubr.stats.covariance import Floats

_MAX_STEPS = 200  # a safeguard: it takes 5 to 25
_LAST_BARRIER = 1e-11  # events. D is off by about twice this for each bound that holds
_TOLERANCE = 1e-6  # a last step that changes no y or s by more than this share leaves an error of its square
_SHARE_OF_WAY_TO_BOUND = 0.995  # that one step may go: a usual choice for such methods
_FASTEST_FALL = 0.01  # of the barrier in one step, which is a judgement


class _Cells(NamedTuple):
    """The counts, the rows' own events and the Gaussian cells with a floor, side by side.

    Attributes:
        steps: a or b, of shape (groups, rows, cells).
        events: m, n or 0, of shape (groups, cells).
        centres: m, n or c, of the same shape.
        is_gaussian: 1 for a Gaussian cell and 0 for a count, of the same shape.
    """

    steps: Floats
    events: Floats
    centres: Floats
    is_gaussian: Floats


def joint_deviance(rows: RowTerms, cells: CellTerms) -> Deviance:
    """Return the deviance of each group of rows, with each row's t and each cell's pull.

    Two rows with 3 events and 1, each of which expects a quarter of one sample's 2 events. That sample is fitted by 4:

    >>> rows = RowTerms(*np.array([[[3, 1]], [[0, 0]], [[1e-12, 1e-12]], [[1, 1]]]))
    >>> a = np.full((1, 2, 1), 0.25)
    >>> joint_deviance(rows, CellTerms(a, np.array([[2.0]]), 0 * a, np.zeros((1, 1)))).pulls.round(6).item()
    2.0

    Args:
        rows: Its arrays have the shape (groups, rows).
        cells: a and b have the shape (groups, rows, cells), and m and c the shape (groups, cells).

    Returns:
        D of shape (groups,), t of shape (groups, rows), and the pulls of shape (groups, cells).
    """
    identity = np.eye(rows.n.shape[1])
    is_gaussian = cells.b.any(axis=1)
    has_floor = is_gaussian & np.isfinite(cells.c)
    signed_steps = cells.b * ~has_floor[:, None]
    covariance = signed_steps @ signed_steps.transpose(0, 2, 1) + rows.v[..., None] * identity

    events = np.where(is_gaussian, 0, cells.m)
    bounded = _Cells(
        steps=np.dstack([cells.a + cells.b * has_floor[:, None], -identity * np.isfinite(rows.max_t)[..., None]]),
        events=np.hstack([events, rows.n]),
        centres=np.hstack([np.where(has_floor, cells.c, events), rows.n]),
        is_gaussian=np.hstack([has_floor, 0 * rows.n]),
    )
    residuals = rows.offset + _to_rows(cells.a, events) - rows.n
    t, fitted, slacks = _solve(bounded, residuals, covariance)

    pulls = fitted - bounded.centres
    sums = _to_cells(bounded.steps, t)
    # Near t = 0 the sum is the more precise, and near a bound the slack.
    log_slacks = np.where(sums > -0.5, np.log1p(np.maximum(sums, -0.5)), np.log(slacks))
    cell_terms = np.where(bounded.is_gaussian, (sums + pulls / 2) * pulls, bounded.events * log_slacks)
    half_deviances = cell_terms.sum(axis=1) + ((rows.offset - _to_rows(covariance, t) / 2) * t).sum(axis=1)

    cell_pulls = np.where(is_gaussian & ~has_floor, -_to_cells(signed_steps, t), pulls[:, : events.shape[1]])
    return Deviance(values=np.maximum(2 * half_deviances, 0), t=t, pulls=cell_pulls)


def _solve(cells: _Cells, residuals: Floats, covariance: Floats) -> tuple[Floats, Floats, Floats]:
    """Return t, y and s of the equations at the top of this module.

    Args:
        cells: The cells.
        residuals: Each row's mean less its count before any cell is pulled, of shape (groups, rows).
        covariance: That of the rows' Gaussian data and signed cells, of shape (groups, rows, rows).
    """
    barrier = np.full((len(residuals), 1), 0.1)
    t = np.zeros_like(residuals)
    fitted = cells.centres + barrier
    slacks = np.where(cells.is_gaussian, barrier, 1)

    for _ in range(_MAX_STEPS):
        surplus = residuals + _to_rows(cells.steps, fitted - cells.centres) - _to_rows(covariance, t)
        denominators = slacks + cells.is_gaussian * fitted
        change_at_fixed_t = (cells.events + barrier - fitted * slacks) / denominators
        variances = fitted / denominators  # -dy / d(steps @ t)

        curvature = covariance + (cells.steps * variances[:, None]) @ cells.steps.transpose(0, 2, 1)
        t_change = _solve_linear(curvature, surplus + _to_rows(cells.steps, change_at_fixed_t))
        sum_change = _to_cells(cells.steps, t_change)
        fitted_change = change_at_fixed_t - variances * sum_change
        # For a Gaussian cell this is sum_change + fitted_change, written so that a tiny slack keeps its precision.
        slack_change = sum_change * slacks / denominators + cells.is_gaussian * change_at_fixed_t

        relative_changes = np.hstack([fitted_change / fitted, slack_change / slacks])
        largest_fall = -relative_changes.min(axis=1, keepdims=True)
        length = _SHARE_OF_WAY_TO_BOUND / np.maximum(largest_fall, _SHARE_OF_WAY_TO_BOUND)
        t = t + length * t_change
        fitted = fitted + length * fitted_change
        slacks = slacks + length * slack_change

        if barrier.max() <= _LAST_BARRIER and np.abs(relative_changes).max() < _TOLERANCE:
            break
        barrier = np.maximum(barrier * np.maximum(1 - length, _FASTEST_FALL), _LAST_BARRIER)
    return t, fitted, slacks


def _solve_linear(matrices: Floats, vectors: Floats) -> Floats:
    """Return inv(matrix) @ vector for each group. Raising the diagonal by a few roundings keeps it invertible."""
    raised = matrices * (1 + 1e-15 * np.eye(vectors.shape[1]))
    return np.asarray(np.linalg.solve(raised, vectors[..., None])[..., 0])


def _to_rows(steps: Floats, of_cells: Floats) -> Floats:
    """Return the sum over cells of steps * of_cells, of shape (groups, rows)."""
    return np.asarray((steps @ of_cells[..., None])[..., 0])


def _to_cells(steps: Floats, of_rows: Floats) -> Floats:
    """Return the sum over rows of steps * of_rows, of shape (groups, cells)."""
    return np.asarray((of_rows[:, None] @ steps)[:, 0])
