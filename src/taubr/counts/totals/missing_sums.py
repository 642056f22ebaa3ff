"""What counts lack of the sums that a fresh run with this config would have.

Counts made without `pairs` have only their nominal sums by pair. Those of formats 1 and 2 have the products of their
variations only if they were made with more selections than measured modes.
"""

from collections.abc import Sequence

import numpy as np

from taubr.counts.correction_derivatives import CorrectionDerivatives
from taubr.counts.counts import Counts, TallyKey
from taubr.counts.histograms import CUTFLOW
from taubr.counts.products import Products
from taubr.counts.samples.recipes import Recipe
from taubr.counts.tally import Tally
from taubr.counts.totals.mc_totals import McTotals

_ROUNDING = 1e-9  # of the largest derivative: what the order of a sum may change


def lacks_sums_by_pair(counts: Counts, recipe: Recipe, key: TallyKey) -> bool:
    """Return whether a tally lacks something that `pairs` needs, for all of its events or for some."""
    tally = counts.tallies[key]
    if tally.pairs is None:
        return True
    by_mode = tally.pairs.correction_derivatives.merged(len(recipe.modes) + 1)
    if not _are_equal(by_mode, tally.correction_derivatives):
        return True
    return counts.origin(key).with_pairs is False and _lacks_generated_pairs(recipe, tally)


def _are_equal(first: CorrectionDerivatives, second: CorrectionDerivatives) -> bool:
    """Return whether two sets of derivatives differ by no more than rounding."""
    for name, derivatives in second.by_name.items():
        difference = first.by_name.get(name, Products.none()) + Products(derivatives.keys, -derivatives.values)
        if np.abs(difference.values).max(initial=0) > _ROUNDING * np.abs(derivatives.values).max(initial=0):
            return False
    return True


def _lacks_generated_pairs(recipe: Recipe, tally: Tally) -> bool:
    """Return whether a tree of single generated decays gave no N_jk.

    Without `pairs`, a tree whose events are not plainly pairs is passed over. With it, it would be counted or refused.
    """
    assert tally.pairs is not None
    trees = {rule.generated.get("tree") if rule.generated else None for rule in recipe.pair_rules}
    has_one_tree = len(trees) == 1 and None not in trees
    has_single_decays = np.isfinite(tally.outside[1]).all()
    return bool(has_one_tree and has_single_decays and np.isnan(tally.pairs.outside[0]).any())


def systematics_without_errors(periods: Sequence[McTotals]) -> list[str]:
    """Return the systematics that a fit is weighed anew under, but whose variations lack their products."""
    names = []
    for totals in periods:
        for key, tally in totals.counts.tallies.items():
            name, _, _ = key.variation.rpartition(".")
            if name and tally.products is None and totals.samples.systematics[name].has_mc_errors:
                names.append(name)
    return list(dict.fromkeys(names))


def plots_without_partners(totals: McTotals) -> list[str]:
    """Return the plots that `pairs` would reweight by the other tau's mode, but that were not counted by it."""
    names = []
    for recipe in totals.samples.mc_recipes:
        tally = totals.counts.tallies[TallyKey(recipe.sample)]
        for binning in tally.histograms.by_binning:
            is_by_mode = binning.columns == tally.sums.shape[1]
            if recipe.needs_pairs and is_by_mode and binning.name != CUTFLOW:
                names.append(binning.name)
    return list(dict.fromkeys(names))
