"""The paper's solution, B = inv(eps) f, with f = (data - backgrounds) / N and the number of decays N found with it."""

import numpy as np

from taubr.inference.linear.dilution import Dilution
from taubr.model.model import Model, Period
from taubr.stats.covariance import Floats


def invert(
    model: Model,
    combination: Floats,
    values: Floats,
    counts: Floats,
    noise: Floats | float = 0.0,
    dilution: Dilution | None = None,
) -> Floats:
    """Return the parameters with the measured ratios and N solved for, or NaN where there is no solution.

    The fixed modes' feed into the selections is subtracted, and the columns of the measured modes are inverted:

        B_measured = inv(eps_measured) @ ((data - backgrounds) / N - eps_fixed @ B_fixed) = yields / N + offsets

    So the ratios are linear in 1 / N, and the normalisation's own equation can be solved for N in closed form.

    Args:
        model: A model with one period and constant efficiencies.
        combination: Picks the selections, or in a fit makes the matrix square. Its shape is (measured modes, rows).
        values: The parameters, of shape (batch, parameters). Those that are not free are taken from here.
        counts: The data, of shape (batch, rows).
        noise: What toys add to eps, of shape (batch, rows, columns).
        dilution: A fit's correction for the noise of its templates.
    """
    (period,) = model.periods
    batch = len(values)
    modes = len(model.modes)
    efficiency = np.broadcast_to(period.efficiency.mean + noise, (batch, *period.efficiency.mean.shape))
    signal = counts - period.background(values)  # (batch, rows)

    combined_efficiency = combination @ efficiency  # (batch, measured modes, columns)
    combined_signal = signal @ combination.T
    feed_of_fixed = np.einsum("tij,tj->ti", combined_efficiency[:, :, model.fixed], values[:, model.fixed])
    if dilution is not None:
        by_ratio, of_counts = _linear_terms(dilution, period, combination, values)
        combined_efficiency[:, :, :modes] -= by_ratio
        feed_of_fixed -= values[:, model.fixed] @ by_ratio[:, model.fixed].T
        combined_signal += of_counts
    right_hand_sides = np.stack([combined_signal, feed_of_fixed], axis=-1)
    solved = np.linalg.solve(combined_efficiency[:, :, model.measured], right_hand_sides)

    yields = np.zeros((batch, modes))
    yields[:, model.measured] = solved[..., 0]
    offsets = np.zeros((batch, modes))
    offsets[:, model.measured] = -solved[..., 1]
    offsets[:, model.fixed] = values[:, model.fixed]

    solution = values.copy()
    with np.errstate(all="ignore"):
        if period.normalisation.has_own_equation:
            solution[:, period.decays.parameters[0]] = period.normalisation.solve_for_decays(
                yields, offsets, preselected=signal[:, -1], passing=efficiency[:, -1]
            )
        decays = period.decays.at(solution)
        solution[:, :modes] = yields / decays[:, None] + offsets
    return solution


def _linear_terms(dilution: Dilution, period: Period, combination: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return the correction as N * by_ratio @ B + of_counts. The second term is that of the backgrounds.

    Returns:
        by_ratio, of shape (measured modes, modes), and of_counts, of shape (batch, measured modes).
    """
    modes = len(dilution.fit.model.modes)
    by_ratio = np.zeros((len(combination), modes))
    of_counts = np.tile(combination @ dilution.data_offsets, (len(values), 1))
    for noise, by_size in zip(dilution.noises, dilution.by_size, strict=True):
        if noise.templates.background is None:
            # The sizes are those of the nominal model, and a variation may have a factor on N.
            by_ratio = by_size[:, :modes] * noise.templates.period.decays.constant / period.decays.constant
        else:
            sizes, _ = noise.templates.sizes(values)
            of_counts += sizes @ by_size.T
    return by_ratio, of_counts
