"""The data to expect from a number of decays, for planning an analysis."""

import math

from taubr.counts.totals.totals import Totals
from taubr.errors import TaubrError
from taubr.model.model import Model, Observed
from taubr.stats.covariance import Floats


def expected_data(model: Model, totals: Totals, simulated: Floats) -> Observed:
    """Exactly the predicted counts, with the errors that real data would have. The model has one period."""
    (period,), values, decays = model.periods, model.nominal, totals.config.data.expected
    assert decays is not None
    if not period.normalisation.is_given:
        values[period.decays.parameters[0]] = decays
    elif not math.isclose(given := period.decays.at(values), decays, rel_tol=1e-6):
        raise TaubrError(f"data.expected is {decays:g} decays but `normalisation` gives {given:g}. Make them agree.")
    values, unit = with_simulated_ratios(model, values, simulated)
    values[period.decays.parameters[0]] /= unit
    return Observed(model.expected(values)[0], period.data_covariance(values, len(model.modes), exactly=True))


def with_simulated_ratios(model: Model, values: Floats, simulated: Floats) -> tuple[Floats, float]:
    """The MC's ratios as the normalisation has them; and their unit, where they are relative to the fixed ones."""
    values, unit = values.copy(), 1.0
    values[model.measured] = simulated[model.measured]
    if model.has_unitarity:
        values[model.measured] *= (1 - values[model.fixed].sum()) / values[model.measured].sum()
    elif model.is_relative:
        unit = float(values[model.fixed].sum() / simulated[model.fixed].sum())
        values[model.measured] *= unit
    return values, unit
