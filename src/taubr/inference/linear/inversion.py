"""The paper's solution, B = inv(eps) f, with f = (data - backgrounds) / N and the number of decays N found with it."""

import numpy as np

from taubr.model.model import Model
from taubr.stats.covariance import Floats


def invert(model: Model, combination: Floats, values: Floats, counts: Floats, noise: Floats | float = 0.0) -> Floats:
    """`values`, of shape (batch, parameters), with the measured ratios and N filled in. NaN where there is no solution.

    The model has one period and constant efficiencies, to which `noise` is added. `counts` has the shape (batch, rows).
    `combination`, of shape (measured modes, rows), picks the selections, or in a fit makes the matrix square.
    """
    (period,), modes, measured, fixed = model.periods, len(model.modes), model.measured, model.fixed
    efficiency = np.broadcast_to(period.efficiency.mean + noise, (len(values), *period.efficiency.mean.shape))
    signal = counts - period.background(values)
    square = combination @ efficiency
    feed = np.einsum("tij,tj->ti", square[:, :, fixed], values[:, fixed])
    solved = np.linalg.solve(square[:, :, measured], np.stack([signal @ combination.T, feed], axis=-1))

    # All the ratios are linear in 1 / N: B = yields / N + offset.
    yields, offset = np.zeros((2, len(values), modes))
    yields[:, measured], offset[:, measured], offset[:, fixed] = solved[..., 0], -solved[..., 1], values[:, fixed]
    found = values.copy()
    with np.errstate(all="ignore"):
        if period.normalisation == "unitarity":
            found[:, period.decays.parameters[0]] = yields.sum(axis=1) / (1 - offset.sum(axis=1))
        elif period.normalisation == "sample":
            found[:, period.decays.parameters[0]] = _decays_in_sample(signal[:, -1], efficiency[:, -1], yields, offset)
        found[:, :modes] = yields / period.decays.at(found)[:, None] + offset
    return found


def _decays_in_sample(preselected: Floats, passing: Floats, yields: Floats, offset: Floats) -> Floats:
    """N from the preselected count. `passing` is each column's preselection efficiency p."""
    if passing.shape[1] > yields.shape[1]:  # preselected / N = sum(p B) + p_0 (1 - sum(B)), where 0 is no mode
        above, of_no_mode = passing[:, :-1] - passing[:, -1:], passing[:, -1]
        return np.asarray((preselected - (above * yields).sum(axis=1)) / (of_no_mode + (above * offset).sum(axis=1)))
    # preselected / N = sum(p B) / sum(B) is a quadratic in 1 / N. At its other root, sum(B) is near 0.
    a = preselected * yields.sum(axis=1)
    b = preselected * offset.sum(axis=1) - (passing * yields).sum(axis=1)
    c = -(passing * offset).sum(axis=1)
    decays = np.where((preselected > 0) & (a > 0), 2 * a / (np.sqrt(b * b - 4 * a * c) - b), np.nan)
    # With one preselection efficiency for all modes the answer is plain, whatever sum(B) is.
    return np.where(np.ptp(passing, axis=1) == 0, preselected / passing[:, 0], decays)
