"""Whether each production is what the config says: generic, or with one tau forced."""

from collections.abc import Iterator

import numpy as np

from taubr.counts.counts import TallyKey
from taubr.counts.samples.recipes import Recipe
from taubr.counts.tally import ALL
from taubr.counts.totals.totals import Totals
from taubr.errors import TaubrError
from taubr.warnings.warning import CodedWarning

_MOST_UNFORCED = 0.02  # the share of signal MC whose truth may fail to show the forced mode
_ENOUGH_EVENTS = 100


def check_productions(totals: Totals) -> Iterator[CodedWarning]:
    modes = totals.counts.modes
    for recipe in totals.samples.mc_recipes:
        tally = totals.counts.tallies[TallyKey(recipe.sample)]
        if recipe.forced and tally.sums[ALL, modes.index(recipe.forced)] <= 0:
            raise TaubrError(
                f"mc.{recipe.sample} has no decay of {recipe.forced!r}. Check `forced` and that mode's `truth`."
            )
        if not (tally.pairs and recipe.sample.startswith("productions.")):
            continue
        pairs = np.abs(tally.pairs.sums[ALL]).reshape(len(modes) + 1, -1)
        shares = (pairs.sum(axis=0) + pairs.sum(axis=1) - np.diagonal(pairs))[:-1] / (pairs.sum() or 1)  # of the events
        if recipe.forced and (share := shares[modes.index(recipe.forced)]) < 1 - _MOST_UNFORCED:
            yield CodedWarning.from_text(
                "check_productions",
                (
                    f"mc.{recipe.sample} is `forced` to {recipe.forced!r}, but only {share:.0%} of its events have such a "
                    "decay. Check that mode's `truth`, or remove `forced`."
                ),
            )
        is_known = pairs.sum() ** 2 > _ENOUGH_EVENTS * tally.pairs.squares[ALL].sum() and len(modes) > 1
        if not recipe.forced and is_known and shares.max() > 1 - 1e-9 and _lacks_totals(totals, recipe):
            yield CodedWarning.from_text(
                "check_productions",
                (
                    f"every event of mc.{recipe.sample} has a decay of {modes[int(np.argmax(shares))]!r}. If it is signal "
                    "MC, say so with `forced`, as its other taus do not have the usual partners."
                ),
            )


def _lacks_totals(totals: Totals, recipe: Recipe) -> bool:
    """A tag's skim of generic MC can look forced too, but gives every mode's N_j."""
    return len(recipe.totals()) < len(totals.counts.modes)
