"""The data to expect from a number of decays, for planning an analysis."""

import math

import numpy as np

from taubr.config.schema import Config
from taubr.counts.counts import Counts, TallyKey
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.errors import TaubrError
from taubr.stats.covariance import Floats
from taubr.stats.problem import Observed, Problem


def expected_data(config: Config, counts: Counts, mc: Tally, problem: Problem) -> Observed:
    """Exactly the predicted counts, with the errors that real data of that size would have."""
    decays, independent = config.data.expected, problem.diagonal_fractions
    assert decays is not None
    if problem.normalisation.kind == "given" and not math.isclose(problem.normalisation.decays, decays, rel_tol=1e-6):
        raise TaubrError(
            f"data.expected is {decays:g} decays but `normalisation` gives "
            f"{problem.normalisation.decays:g}. Make them agree."
        )
    ratios = mc.sums[ALL] / mc.sums[ALL].sum()
    ratios[problem.fixed] = problem.fixed_values
    if problem.normalisation.kind == "unitarity":
        ratios[problem.measured] *= (1 - problem.fixed_values.sum()) / ratios[problem.measured].sum()
    predicted = decays * problem.efficiency @ ratios
    predicted[-1] /= ratios.sum()
    covariance = _unweighted_covariance(config, mc, decays * ratios, predicted, independent)
    for name, background in problem.backgrounds.items():
        predicted = predicted + background.counts
        if config.backgrounds[name].counts is None:
            tally = counts.tallies[TallyKey(f"backgrounds.{name}")]
            yields = config.backgrounds[name].scale.value * tally.sums[ALL]
            covariance = covariance + _unweighted_covariance(config, tally, yields, background.counts, independent)
        else:
            covariance = covariance + _poisson_covariance(background.counts)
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
    factors = np.sqrt(np.abs(yields) / np.maximum(tally.squares[ALL], 1e-300))
    covariance: Floats = (factors @ (tally.covariance().reshape(tally.sums.shape * 2) @ factors))[np.ix_(rows, rows)]
    if len(config.selections) > len(config.measured_modes):
        return covariance  # rescaling single rows would hide that one selection is the union of others
    # Weights that depend on the selection leave a row's Poisson variance off its expected count.
    single = tally.squares[rows] @ factors**2
    correction = np.sqrt(np.abs(counts) / np.where(single > 0, single, np.inf))
    return np.asarray(covariance * np.outer(correction, correction))
