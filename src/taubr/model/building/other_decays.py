"""What becomes of the decays that the modes leave out, 1 - sum(B)."""

import numpy as np

from taubr.config.schema import Config
from taubr.counts.totals.totals import Totals
from taubr.model.pairs import Partners
from taubr.stats.covariance import Floats


def columns_of(totals: Totals) -> int:
    """Those of the efficiency matrix. The decays of no mode have one where the preselected count must predict them."""
    return len(totals.config.modes) + (
        totals.config.normalisation_kind.uses_preselected_count and totals.other_decays.are_counted
    )


def without_selected_unmatched(columns: int, config: Config) -> Floats:
    """Factors on eps. A selected candidate of no mode is refused, or else left to a background."""
    factors = np.ones((len(config.selections) + 1, columns))
    factors[:-1, len(config.modes) :] = 0
    return factors


def partners_of(totals: Totals, columns: int) -> Partners:
    """The other tau's remainder goes to the mode `rest`, else to no mode, else to the measured modes in proportion.

    Fixed modes get no share, as a fixed tag mode must keep the value and the error that it was given.
    """
    config = totals.config
    modes, size = config.modes.values(), len(config.modes) + 1
    rest = np.array([*(mode.takes_rest for mode in modes), False])
    is_relative = config.normalisation_kind.is_relative  # the ratios are then known only up to a common factor
    if rest.any() and not is_relative:
        return Partners(rest)
    share_of_no_mode = totals.other_decays.share_of_partners
    if share_of_no_mode > 0 and (config.normalisation_kind.is_given or columns == size):
        return Partners(np.arange(size) == size - 1)
    # The ratios do not then say how much is left for the decays of no mode, which keep their share in the MC.
    measured = np.array([*(mode.fixed is None or is_relative for mode in modes), False])
    return Partners(measured, max(share_of_no_mode, 0.0))
