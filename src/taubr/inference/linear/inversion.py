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
        if period.normalisation.has_own_equation:
            decays = period.normalisation.solve_for_decays(yields, offset, signal[:, -1], efficiency[:, -1])
            found[:, period.decays.parameters[0]] = decays
        found[:, :modes] = yields / period.decays.at(found)[:, None] + offset
    return found
