"""What becomes of the decays that the modes leave out, 1 - sum(B)."""

import numpy as np

from taubr.config.schema import Config
from taubr.counts.tally import ALL, Tally
from taubr.counts.totals.totals import Totals
from taubr.model.building.parameters import normalisation_of
from taubr.model.pairs import Partners
from taubr.stats.covariance import Floats


def columns_of(totals: Totals) -> int:
    """Those of the efficiency matrix. The decays of no mode have one where the preselected count must predict them."""
    return len(totals.config.modes) + (normalisation_of(totals.config) == "sample" and totals.counts_other_decays)


def without_selected_unmatched(columns: int, config: Config) -> Floats:
    """Factors on eps. A selected candidate of no mode is refused, or else left to a background."""
    factors = np.ones((len(config.selections) + 1, columns))
    factors[:-1, len(config.modes) :] = 0
    return factors


def partners_of(config: Config, pairs: Tally, columns: int) -> Partners:
    """The other tau's remainder goes to the mode `rest`, else to no mode, else to the measured modes in proportion.

    Fixed modes get no share, as a fixed tag mode must keep the value and the error that it was given.
    """
    modes, size = config.modes.values(), len(config.modes) + 1
    rest = np.array([*(mode.takes_rest for mode in modes), False])
    is_relative = normalisation_of(config) == "free"  # the ratios are then known only up to a common factor
    if rest.any() and not is_relative:
        return Partners(rest)
    by_partner = pairs.sums[ALL].reshape(size, size)[:-1].sum(axis=0)
    if by_partner[-1] > 0 and (normalisation_of(config) == "given" or columns == size):
        return Partners(np.arange(size) == size - 1)
    # The ratios do not then say how much is left for the decays of no mode, which keep their share in the MC.
    measured = np.array([*(mode.fixed is None or is_relative for mode in modes), False])
    return Partners(measured, max(float(by_partner[-1] / by_partner.sum()), 0.0))
