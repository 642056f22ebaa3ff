"""What a skimmed sample's own events say about the N_j that was given for it."""

from collections.abc import Iterator

import numpy as np

from taubr.counts.counts import TallyKey
from taubr.counts.recipes import Recipe
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.counts.totals import Totals
from taubr.diagnostics.histograms import heavy_total
from taubr.errors import TaubrError, listed

_ROUNDING = 1e-6  # histograms may be in single precision
_MEAN_WEIGHT_OFF = 0.02  # from 1, beyond its noise, for a count and a sum of weights to differ


def check_generated(totals: Totals) -> Iterator[str]:
    """Raises for what cannot be right, and warns of what may not be."""
    yield from _unevenly_given(totals)
    for recipe in totals.samples.mc_recipes:
        tally = totals.counts.tallies[TallyKey(recipe.sample)]
        yield from heavy_total("`generated`", tally.outside[0], tally.outside[1], tally, ALL)
        for column, total in enumerate(totals.given_generated(recipe, tally)):
            if total > 0:
                beyond = list(_more_than_generated(recipe, tally, column, total))
                yield from beyond or _count_of_weighted_events(totals, recipe, tally, column, total)
                yield from _events_for_decays(totals, recipe, tally, column, total)


def _unevenly_given(totals: Totals) -> Iterator[str]:
    config = totals.config
    bare = [name for name, mode in config.modes.items() if mode.generated is None]
    if bare and len(bare) < len(config.modes):
        yield f"{listed(bare)} has no `generated` though other modes have, so its N_j is only what its tree holds."
    rigid = [name for name, mode in config.modes.items() if mode.generated and not mode.generated.expression]
    if rigid and config.mc.cut:
        yield (
            f"mc.cut cannot be applied to the given N_j of {listed(rigid)}, which must count only decays that pass it. "
            "If it is part of the selection, make it the `preselection`."
        )


def _more_than_generated(recipe: Recipe, tally: Tally, column: int, total: float) -> Iterator[str]:
    seen, selected = tally.sums[ALL, column], tally.sums[:PRESELECTED, column].max()
    if seen > total * (1 + _ROUNDING):
        message = (
            f"modes.{recipe.modes[column]}.generated is {total:g}, but the files hold {seen:g} candidates of that "
            "mode. It must count decays and not events, cover all the files together, and be a sum of weights if the "
            "MC is weighted."
        )
        if selected > total and not (recipe.scale_factor or recipe.preselection_scale_factor):
            raise TaubrError(message)
        yield message


def _is_round(number: float) -> bool:
    """As the size of a production is, and a sum over its events hardly ever."""
    return number >= 1000 and number == float(f"{number:.3g}") and number % 100 == 0


def _count_of_weighted_events(totals: Totals, recipe: Recipe, tally: Tally, column: int, total: float) -> Iterator[str]:
    """A sum of weights that is typed to six digits is often whole too, so that alone shows nothing."""
    candidates, (sums, squares) = (
        tally.multiplicity[1],
        (cells[ALL, :-1].sum() for cells in (tally.sums, tally.squares)),
    )
    if not (total.is_integer() and candidates and candidates * tally.squares[ALL, column] <= total * squares):
        return
    mean, mode = sums / candidates, recipe.modes[column]
    noise = np.sqrt(max(squares / candidates - mean**2, 0) / candidates)
    generated = totals.config.modes[mode].generated
    is_typed = bool(generated and generated.value)
    is_suspect = _is_round(total) or abs(mean) < 0.5 if is_typed else not float(squares).is_integer()
    if is_suspect and abs(mean - 1) > _MEAN_WEIGHT_OFF + 4 * noise:
        yield (
            f"modes.{mode}.generated is the whole number {total:g}, though the weights average {mean:.3g}. "
            "It must be their sum before the skim, and not a count."
        )


def _events_for_decays(totals: Totals, recipe: Recipe, tally: Tally, column: int, total: float) -> Iterator[str]:
    """In signal MC one tau is forced, and the other sometimes decays the same way. N_j must count those too."""
    events, candidates, _ = tally.multiplicity
    mode, modes = recipe.modes[column], totals.config.modes
    generated = modes[mode].generated
    if (
        sum(rule.counted for rule in recipe.rules) > 1
        or not 1.001 * events < candidates < 1.999 * events
        or not generated
    ):
        return
    is_shared = sum(bool(other.generated and other.generated.value == total) for other in modes.values()) > 1
    if generated.histogram or (generated.value and (_is_round(total) or is_shared)):
        yield (
            f"modes.{mode}.generated is {total:g}, which looks like a number of events, but "
            f"{candidates / events - 1:.0%} of the events hold a second decay of that mode. It must count those too: "
            "give the number of decays."
        )
