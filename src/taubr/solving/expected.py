"""The data to expect from a number of decays, for planning an analysis."""

import math

from taubr.errors import TaubrError
from taubr.stats.model import Model, Observed


def expected_data(model: Model, decays: float) -> Observed:
    """Exactly the predicted counts, with the errors that real data of that size would have."""
    (period,), values = model.periods, model.nominal
    if period.normalisation != "given":
        values[period.decays.parameters[0]] = decays
    elif not math.isclose(given := period.decays.at(values), decays, rel_tol=1e-6):
        raise TaubrError(f"data.expected is {decays:g} decays but `normalisation` gives {given:g}. Make them agree.")
    if period.normalisation == "unitarity":
        values[model.measured] *= (1 - values[model.fixed].sum()) / values[model.measured].sum()
    return Observed(model.expected(values)[0], period.data_covariance(values, len(model.modes), exactly=True))
