"""`data.expected`: the data to expect from a number of decays, for planning an analysis."""

import math

from taubr.counts.totals.totals import Totals
from taubr.errors import TaubrError
from taubr.model.model import Model, Observed
from taubr.stats.covariance import Floats

_SAME_NUMBER = 1e-6  # relative; two spellings of N that agree to six digits are meant to be one


def expected_data(model: Model, values: Floats) -> Observed:
    """Return exactly what the model of one period predicts, with the covariance that real data would have."""
    (period,) = model.periods
    counts, _ = model.expected(values)
    return Observed(counts, period.data_covariance(values, len(model.modes), exactly=True))


def expected_truth(model: Model, totals: Totals, simulated: Floats) -> Floats:
    """Return the parameters at which a period's expected data are predicted.

    Args:
        model: The model of one period alone.
        totals: That period's counts with its config.
        simulated: The MC's own ratios, of shape (modes,), which are taken as the truth.
    """
    (period,) = model.periods
    decays = totals.config.data.expected
    assert decays is not None
    values = model.nominal
    position_of_decays = period.decays.parameters[0]
    if period.normalisation.is_given:
        given = period.decays.at(values)
        if not math.isclose(given, decays, rel_tol=_SAME_NUMBER):
            raise TaubrError(
                f"data.expected is {decays:g} decays but `normalisation` gives {given:g}. Make them agree."
            )
    else:
        values[position_of_decays] = decays
    values, unit = with_simulated_ratios(model, values, simulated)
    values[position_of_decays] /= unit  # which keeps N B
    return values


def with_simulated_ratios(model: Model, values: Floats, simulated: Floats) -> tuple[Floats, float]:
    """Return the parameters with the MC's ratios for the measured modes, as the normalisation would report them.

    Under unitarity they are scaled to fill what the fixed modes leave. Ratios that are relative to the fixed modes
    are multiplied by the unit sum(fixed B) / sum(those modes' B in the MC).

    Returns:
        The parameters, and that unit, which is otherwise 1.
    """
    values = values.copy()
    values[model.measured] = simulated[model.measured]
    unit = 1.0
    if model.has_unitarity:
        values[model.measured] *= (1 - values[model.fixed].sum()) / values[model.measured].sum()
    elif model.is_relative:
        unit = float(values[model.fixed].sum() / simulated[model.fixed].sum())
        values[model.measured] *= unit
    return values, unit
