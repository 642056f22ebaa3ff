"""What the model does with the decays that the modes leave out, whose ratio is 1 - sum(B)."""

from dataclasses import replace

import numpy as np

from taubr.config.schema import Config
from taubr.counts.totals.totals import Totals
from taubr.model.pairs import Partners
from taubr.stats.covariance import Floats


def efficiency_column_count(totals: Totals) -> int:
    """Return the number of columns of the efficiency matrix.

    Each mode has one. The decays of no mode have one too where the preselected count must predict them, and the MC
    tells how many they are.
    """
    modes = len(totals.config.modes)
    if totals.config.normalisation_kind.uses_preselected_count and totals.other_decays.are_counted:
        return modes + 1
    return modes


def without_selected_unmatched(columns: int, config: Config) -> Floats:
    """Return factors on eps, of shape (rows, columns), that keep the decays of no mode out of the selections.

    A selected candidate of no mode is refused while counting, or else left to a background.
    """
    factors = np.ones((len(config.selections) + 1, columns))
    factors[:-1, len(config.modes) :] = 0
    return factors


def partner_rule(totals: Totals, columns: int) -> Partners:
    """Return the rule by which the other tau's ratios are made to sum to 1.

    The remainder goes to the mode with `truth: rest`; else to the decays of no mode; else to the measured modes in
    proportion. Fixed modes get no share, as a fixed tag mode must keep the value and the error that it was given.
    Under `normalisation: free`, all modes take it in proportion.

    Args:
        totals: The period's counts with its config.
        columns: The number of columns of the efficiency matrix.
    """
    modes = totals.config.modes.values()
    normalisation = totals.config.normalisation_kind

    # Relative ratios are known only up to a common factor, so all modes must take the remainder alike. A mode that
    # takes the rest of the candidates still leaves decays out if its `generated` does.
    share_of_no_mode = totals.other_decays.share_of_partners()
    takes_rest = [mode.takes_rest for mode in modes]
    if any(takes_rest) and not normalisation.is_relative and share_of_no_mode <= 0:
        return Partners(receivers=np.array([*takes_rest, False]))

    ratios_are_absolute = normalisation.is_given or columns > len(modes)
    if share_of_no_mode > 0 and ratios_are_absolute:
        return Partners(receivers=np.array([*(False for _ in modes), True]))

    # The ratios do not then say how much is left for the decays of no mode, which keep their share in the MC.
    is_receiver = [mode.fixed is None or normalisation.is_relative for mode in modes]
    return Partners(receivers=np.array([*is_receiver, False]), unlisted=max(share_of_no_mode, 0.0))


def varied_partner_rule(nominal: Partners, totals: Totals, variation: str) -> Partners:
    """Return the nominal rule, in which the decays of no mode keep the share that they have under this variation."""
    if not nominal.unlisted:
        return nominal
    return replace(nominal, unlisted=max(totals.other_decays.share_of_partners(variation), 0.0))
