"""The data to expect from a number of decays, for planning an analysis."""

import math

import numpy as np

from taubr.config.schema import Config
from taubr.counts.counts import TallyKey
from taubr.counts.pair_totals import pair_sums
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.counts.totals import Totals
from taubr.errors import TaubrError
from taubr.stats.covariance import Floats
from taubr.stats.model import Model, Observed
from taubr.stats.pairs import PairEfficiency
from taubr.stats.products import summed


def expected_data(totals: Totals, model: Model) -> Observed:
    """Exactly the predicted counts, with the errors that real data of that size would have."""
    config, mc, (period,), independent = totals.config, totals.mc, model.periods, model.diagonal_fractions
    decays, values = config.data.expected, model.nominal
    assert decays is not None
    assert mc is not None
    if period.normalisation != "given":
        values[period.decays.parameters[0]] = decays
    elif not math.isclose(given := period.decays.at(values), decays, rel_tol=1e-6):
        raise TaubrError(f"data.expected is {decays:g} decays but `normalisation` gives {given:g}. Make them agree.")
    if period.normalisation == "unitarity":
        values[model.measured] *= (1 - values[model.fixed].sum()) / values[model.measured].sum()
    predicted, ratios = model.expected(values)[0], values[: len(model.modes)]
    yields, events = decays * np.append(period.shares(ratios), 0)[: len(ratios) + 1], mc
    if isinstance(period.efficiency, PairEfficiency):
        yields, events = np.outer(yields, period.efficiency.partners.at(ratios)[0]).ravel(), pair_sums(totals).tally
    covariance = _unweighted_covariance(config, events, yields, predicted - period.background(values), independent)
    for name, background in period.backgrounds.items():
        scale = background.scale.at(values)
        counts = scale * background.unscaled.counts
        if config.backgrounds[name].counts is None:
            tally = totals.counts.tallies[TallyKey(f"backgrounds.{name}")]
            covariance = covariance + _unweighted_covariance(
                config, tally, scale * tally.sums[ALL], counts, independent
            )
        else:
            covariance = covariance + _poisson_covariance(counts)
    return Observed(predicted, covariance)


def _poisson_covariance(counts: Floats) -> Floats:
    """For single candidates in exclusive selections, with their total last."""
    covariance = np.diag(np.abs(counts))
    covariance[-1, :-1] = covariance[:-1, -1] = np.abs(counts[:-1])
    return covariance


def _unweighted_covariance(config: Config, tally: Tally, yields: Floats, counts: Floats, independent: bool) -> Floats:
    """The covariance of real events that are like the tally's, with `yields` of each mode and `counts` selected."""
    if independent:
        return _poisson_covariance(counts)
    rows = [*range(len(config.selections)), PRESELECTED if config.counts_events else ALL]
    factors = np.sqrt(np.abs(yields) / np.where(tally.squares[ALL] > 0, tally.squares[ALL], np.inf))
    assert tally.products is not None
    (left, right, products), size = tally.products.entries(tally.sums.size), len(factors)
    products = products * factors[left % size] * factors[right % size]
    covariance = summed(left // size, right // size, products, (len(tally.sums), len(tally.sums)))[np.ix_(rows, rows)]
    if len(config.selections) > len(config.measured_modes):
        return covariance  # rescaling single rows would hide that one selection is the union of others
    # Weights that depend on the selection leave a row's Poisson variance off its expected count.
    single = tally.squares[rows] @ factors**2
    correction = np.sqrt(np.abs(counts) / np.where(single > 0, single, np.inf))
    return np.asarray(covariance * np.outer(correction, correction))
