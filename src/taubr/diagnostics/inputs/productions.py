"""Whether each production is what the config says: generic, or with one tau forced."""

from collections.abc import Iterator

import numpy as np

from taubr.counts.counts import TallyKey
from taubr.counts.samples.recipes import Recipe
from taubr.counts.tally import ALL, Tally
from taubr.counts.totals.totals import Totals
from taubr.errors import TaubrError
from taubr.stats.covariance import Floats
from taubr.warnings.warning import CodedWarning

_MOST_UNFORCED = 0.02  # a judgement: the share of signal MC whose truth may fail to show the forced mode
_ENOUGH_EVENTS = 100  # a judgement: in fewer effective events, all may share a mode by chance
_ROUNDING = 1e-9  # a guard, for a share that should be exactly 1


def check_productions(totals: Totals) -> Iterator[CodedWarning]:
    """Warn of each production whose events do not agree with its `forced`, or with its lack of one.

    Raises:
        TaubrError: A production has no decay at all of the mode to which it is forced.
    """
    modes = totals.counts.modes
    for recipe in totals.samples.mc_recipes:
        tally = totals.counts.tallies[TallyKey(recipe.sample)]
        if recipe.forced and tally.sums[ALL, modes.index(recipe.forced)] <= 0:
            raise TaubrError(
                f"mc.{recipe.sample} has no decay of {recipe.forced!r}. Check `forced` and that mode's `truth`."
            )
        if tally.pairs is None or not recipe.sample.startswith("productions."):
            continue
        if recipe.forced:
            yield from _forced_decay_missing(recipe.sample, recipe.forced, modes, tally.pairs)
        else:
            yield from _undeclared_signal_mc(recipe, modes, tally.pairs)


def _shares_of_events(pairs: Tally, mode_count: int) -> Floats:
    """Return the share of the events in which at least one tau decays by each mode, of shape (modes,).

    With N_jk for the pairs of modes, that is (sum_k N_jk + sum_k N_kj - N_jj) / sum(N), with |N_jk| for signed weights.
    """
    generated_pairs = np.abs(pairs.sums[ALL]).reshape(mode_count + 1, -1)
    with_mode = generated_pairs.sum(axis=0) + generated_pairs.sum(axis=1) - np.diagonal(generated_pairs)
    total = generated_pairs.sum()
    if total == 0:
        return np.zeros(mode_count)
    return np.asarray(with_mode[:-1] / total)


def _forced_decay_missing(
    sample: str, forced_mode: str, modes: tuple[str, ...], pairs: Tally
) -> Iterator[CodedWarning]:
    """Warn if under 98% of a forced production's events have a decay of that mode."""
    share = _shares_of_events(pairs, len(modes))[modes.index(forced_mode)]
    if share < 1 - _MOST_UNFORCED:
        yield CodedWarning(
            code="forced_decay_missing",
            template=(
                "mc.{sample} is `forced` to {mode!r}, but only {share:.0%} of its events have such a "
                "decay. Check that mode's `truth`, or remove `forced`."
            ),
            shown={"sample": sample, "mode": forced_mode},
            measured={"share": share},
        )


def _undeclared_signal_mc(recipe: Recipe, modes: tuple[str, ...], pairs: Tally) -> Iterator[CodedWarning]:
    """Warn if a production that is not forced has over 100 effective events, and one mode occurs in them all."""
    # A tag's skim of generic MC can look forced too, but gives every mode's N_j.
    gives_every_total = len(recipe.totals()) >= len(modes)
    if gives_every_total or len(modes) < 2:
        return
    has_enough_events = np.abs(pairs.sums[ALL]).sum() ** 2 > _ENOUGH_EVENTS * pairs.squares[ALL].sum()
    shares = _shares_of_events(pairs, len(modes))
    if has_enough_events and shares.max() > 1 - _ROUNDING:
        yield CodedWarning(
            code="undeclared_signal_mc",
            template=(
                "every event of mc.{sample} has a decay of {mode!r}. If it is signal "
                "MC, say so with `forced`, as its other taus do not have the usual partners."
            ),
            shown={"sample": recipe.sample, "mode": modes[int(np.argmax(shares))]},
        )
