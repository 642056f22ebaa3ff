"""What the MC says of the decays that belong to no mode. Their ratio is 1 - sum(B).

They are the last column of the MC's tally. Whether that column can be taken for them is decided here and nowhere else.
"""

from functools import cached_property

from taubr.counts.tally import ALL
from taubr.counts.totals.mc_totals import McTotals
from taubr.counts.totals.pair_totals import pair_sums


class OtherDecays:
    """The decays of no mode in one period's MC. The model, the first guesses and the checks all ask this."""

    def __init__(self, totals: McTotals) -> None:
        self._totals = totals

    @cached_property
    def generated(self) -> float:
        """The sum of the weights of the generic MC's candidates of no mode."""
        if self._totals.mc is None:
            return 0.0
        return float(self._totals.composition[-1])

    @cached_property
    def are_counted(self) -> bool:
        """Whether the candidates of no mode are the other decays, in their right number beside each N_j."""
        config = self._totals.config
        if self.generated <= 0:
            return False
        # `generated` gives the modes' totals, and not that of the other decays.
        if any(recipe.totals() for recipe in self._totals.generic_recipes):
            return False
        # In the common MC, nothing tells such a mode's decays from those of no mode.
        if any(mode.files and not mode.truth for mode in config.modes.values()):
            return False
        may_be_a_background = config.mc.unmatched == "ignore" and bool(config.backgrounds)
        return not may_be_a_background

    @property
    def are_uncounted(self) -> bool:
        """Whether the MC has candidates of no mode, but does not tell how many such decays there are."""
        return self.generated > 0 and not self.are_counted

    @cached_property
    def share_of_partners(self) -> float:
        """The share of the modes' partners that are of no mode. Signed weights can make it negative.

        It is sum_j N_j,none / sum_jk N_jk, where j runs over the modes, and k over those and no mode.

        Raises:
            NoPairsError: The counts do not know the other tau.
        """
        n_columns = len(self._totals.config.modes) + 1
        generated_pairs = pair_sums(self._totals).tally.sums[ALL].reshape(n_columns, n_columns)  # N_jk
        by_partner = generated_pairs[:-1].sum(axis=0)  # (K,)
        return float(by_partner[-1] / by_partner.sum())
