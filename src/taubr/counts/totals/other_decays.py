"""What the MC says of the decays that belong to no mode. Their ratio is 1 - sum(B).

Their share of all decays is found here and nowhere else, in the first of these ways that applies:

1. Each of them is a candidate, and so they are the last column of the MC's tally.
2. The truth of both taus is known, if only in another collection or another tree. The two taus decay independently, so
   the partners of the modes' decays are a fair sample of all decays. If 60 of 100 partners are of no mode, the share is
   0.6, though the MC may hold no candidate of no mode.
"""

from functools import cached_property

import numpy as np

from taubr.counts.samples.recipes import ModeRule, Recipe, is_skimmed
from taubr.counts.tally import ALL
from taubr.counts.totals.mc_totals import McTotals
from taubr.counts.totals.pair_totals import NoPairsError, generated_pairs

_ROUNDING = 1e-9  # the relative difference between two sums of the same weights that rounding alone may leave


class OtherDecays:
    """The decays of no mode in one period's MC. The model, the first guesses and the checks all ask this."""

    def __init__(self, totals: McTotals) -> None:
        self._totals = totals

    @cached_property
    def share(self) -> float | None:
        """Their share of all decays in the generic MC, which is under 1, or None if the counts cannot tell it."""
        if self._totals.mc is None or self._decays_of_modes <= 0:
            return None
        if self.are_counted:
            return self.candidates / (self._decays_of_modes + self.candidates)

        # A mode's own MC is no fair sample of the decays.
        if any(mode.files for mode in self._totals.config.modes.values()) or not self._totals.generic_recipes:
            return None
        try:
            pairs = generated_pairs(self._totals)
        except NoPairsError:
            return self._share_in_truth_trees()
        # If no event has two decays of the modes, the events may have one tau each, or a tag that was forced.
        if pairs.is_estimated or pairs.sums[:-1, :-1].sum() <= 0:
            return None
        return max(self.share_of_partners(), 0.0)

    @property
    def generated(self) -> float:
        """Their number beside the generic MC's N_j, which is sum(N_j) s / (1 - s), or 0 if the share s is unknown."""
        if self.are_counted:
            return self.candidates
        share = self.share or 0.0
        return self._decays_of_modes * share / (1 - share)

    @property
    def are_in_denominator(self) -> bool:
        """Whether the ratios are shares of these decays too, and not of the modes' own sum.

        Unitarity leaves them out. So does a count of the preselected sample, unless it is known to hold them.
        """
        normalisation = self._totals.config.normalisation_kind
        if normalisation.uses_preselected_count:
            return self.are_counted
        return not normalisation.fixes_sum_of_ratios

    @cached_property
    def candidates(self) -> float:
        """The sum of the weights of the generic MC's candidates of no mode, which may be fakes."""
        if self._totals.mc is None:
            return 0.0
        return float(self._totals.composition[-1])

    @property
    def may_be_a_background(self) -> bool:
        """Whether a background may already account for the candidates of no mode."""
        config = self._totals.config
        return config.mc.unmatched == "ignore" and bool(config.backgrounds)

    @cached_property
    def are_counted(self) -> bool:
        """Whether the candidates of no mode are the other decays, in their right number beside each N_j."""
        if self.candidates <= 0 or self.may_be_a_background:
            return False
        # In the common MC, nothing tells such a mode's decays from those of no mode.
        if any(mode.files and not mode.truth for mode in self._totals.config.modes.values()):
            return False
        return all(self._has_every_other_decay(recipe) for recipe in self._totals.generic_recipes)

    @property
    def are_uncounted(self) -> bool:
        """Whether the MC has candidates of no mode, which cannot be taken for all such decays."""
        return self.candidates > 0 and not self.are_counted

    def share_of_partners(self, variation: str = "") -> float:
        """Return the share of the modes' partners that are of no mode. Signed weights can make it negative.

        It is sum_j N_j,none / sum_jk N_jk, where j runs over the modes, and k over those and no mode. `pairs` needs it
        even where the partners are no fair sample, and it is then not `share`.

        Raises:
            NoPairsError: The counts do not know the other tau.
        """
        by_partner = generated_pairs(self._totals, variation).sums[:-1].sum(axis=0)  # (K,)
        return float(by_partner[-1] / by_partner.sum())

    def _share_in_truth_trees(self) -> float | None:
        """Return `share_of_partners` from the trees of generated decays alone, or None unless each sample has one.

        That serves a skim which keeps single taus, so that its candidates have no sums by pair.
        """
        by_partner = np.zeros(2)  # of a mode, and of no mode
        for recipe in self._totals.generic_recipes:
            partners = self._totals.counts.tallies[recipe.key].outside_partners
            if partners is None or not partners[0] > 0:  # it may be NaN
                return None
            by_partner += partners * self._totals.sample_scale(recipe)
        return max(float(by_partner[1] / by_partner.sum()), 0.0)

    @property
    def _decays_of_modes(self) -> float:
        """sum(N_j) of the generic MC."""
        return float(self._totals.composition[:-1].sum())

    def _has_every_other_decay(self, recipe: Recipe) -> bool:
        """Return whether each of a sample's decays of no mode is a candidate.

        Where `generated` counts the modes' decays in the sample's own tree, the sums by pair test that. The candidates
        of no mode beside a decay of the mode j must be just as many as the decays of j with a partner of no mode.
        """
        if all(_counts_candidates(rule) for rule in recipe.rules):
            return True
        pairs = self._totals.counts.tallies[recipe.key].pairs
        if pairs is None or any(is_skimmed(rule) for rule in recipe.rules):
            return False
        n_columns = len(recipe.modes) + 1
        generated = pairs.sums[ALL].reshape(n_columns, n_columns)  # N_jk
        beside_modes = generated[-1, :-1]
        return bool(beside_modes.any() and np.allclose(beside_modes, generated[:-1, -1], rtol=_ROUNDING, atol=0))


def _counts_candidates(rule: ModeRule) -> bool:
    """Return whether a mode's N_j is that of its candidates: it has no `generated`, or one that repeats its `truth`."""
    return rule.generated is None or rule.generated == {"expression": rule.truth}
