"""What a skimmed sample's own events say about the N_j that was given for it."""

from collections.abc import Iterator, Sequence

import numpy as np

from taubr.counts.counts import TallyKey
from taubr.counts.samples.recipes import Recipe
from taubr.counts.samples.sample_files import given_number
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.counts.totals.totals import Totals
from taubr.diagnostics.histograms import heavy_total
from taubr.errors import TaubrError, listed
from taubr.warnings.warning import CodedWarning

_ROUNDING = 1e-6  # histograms may be in single precision
_MEAN_WEIGHT_OFF = 0.02  # from 1, beyond its noise, for a count and a sum of weights to differ


def check_generated(totals: Totals) -> Iterator[CodedWarning]:
    """Raises for what cannot be right, and warns of what may not be."""
    recipes = totals.samples.mc_recipes
    for together in (
        [[recipe] for recipe in recipes if not recipe.forced] if totals.config.mc.productions else [recipes]
    ):
        yield from _unevenly_given(together)
    for recipe in recipes:
        tally = totals.counts.tallies[TallyKey(recipe.sample)]
        yield from heavy_total("`generated`", tally.outside[0], tally.outside[1], tally, ALL)
        yield from _cut_before_totals(recipe)
        given = totals.given_generated(recipe, tally)
        for column, key, _ in recipe.totals():
            if (total := given[column]) > 0 and recipe.forced in (None, recipe.modes[column]):
                is_typed = given_number(totals.config, recipe, recipe.modes[column]) is not None
                seen = totals.part(recipe, completed=False).scaled(1 / totals.scale_of(recipe))
                beyond = list(_more_than_generated(key, recipe, seen, column, total))
                yield from beyond or _count_of_weighted_events(key, is_typed, tally, column, total)
                yield from _events_for_decays(totals, recipe, tally, column, total)


def _unevenly_given(recipes: Sequence[Recipe]) -> Iterator[CodedWarning]:
    rules = [rule for recipe in recipes for rule in recipe.rules if rule.counted]
    bare = [rule.name for rule in rules if rule.generated is None]
    if bare and len(bare) < len(rules):
        where = f" in mc.{recipes[0].sample}" * recipes[0].sample.startswith("productions.")
        yield CodedWarning.from_text(
            "unevenly_given",
            f"{listed(bare)} has no `generated`{where} though others have, so its N_j is only what its tree holds.",
        )


def _cut_before_totals(recipe: Recipe) -> Iterator[CodedWarning]:
    rigid = [rule.name for rule in recipe.rules if rule.generated and "source" in rule.generated]
    if rigid and recipe.cut:
        yield CodedWarning.from_text(
            "cut_before_totals",
            (
                f"mc.cut cannot be applied to the given N_j of {listed(rigid)}, which must count only decays that pass it. "
                "If it is part of the selection, make it the `preselection`."
            ),
        )


def _more_than_generated(key: str, recipe: Recipe, tally: Tally, column: int, total: float) -> Iterator[CodedWarning]:
    seen, selected = tally.sums[ALL, column], tally.sums[:PRESELECTED, column].max()
    if seen > total * (1 + _ROUNDING):
        message = (
            f"{key} is {total:g}, but the files hold {seen:g} candidates of that "
            "mode. It must count decays and not events, cover all the files together, and be a sum of weights if the "
            "MC is weighted."
        )
        if selected > total and not (recipe.scale_factor or recipe.preselection_scale_factor):
            raise TaubrError(message)
        yield CodedWarning.from_text("more_than_generated", message)


def _is_round(number: float) -> bool:
    """As the size of a production is, and a sum over its events hardly ever."""
    return number >= 1000 and number == float(f"{number:.3g}") and number % 100 == 0


def _count_of_weighted_events(
    key: str, is_typed: bool, tally: Tally, column: int, total: float
) -> Iterator[CodedWarning]:
    """A sum of weights that is typed to six digits is often whole too, so that alone shows nothing."""
    candidates, (sums, squares) = (
        tally.multiplicity[1],
        (cells[ALL, :-1].sum() for cells in (tally.sums, tally.squares)),
    )
    if not (total.is_integer() and candidates and candidates * tally.squares[ALL, column] <= total * squares):
        return
    mean = sums / candidates
    noise = np.sqrt(max(squares / candidates - mean**2, 0) / candidates)
    is_suspect = _is_round(total) or abs(mean) < 0.5 if is_typed else not float(squares).is_integer()
    if is_suspect and abs(mean - 1) > _MEAN_WEIGHT_OFF + 4 * noise:
        yield CodedWarning.from_text(
            "count_of_weighted_events",
            (
                f"{key} is the whole number {total:g}, though the weights average {mean:.3g}. "
                "It must be their sum before the skim, and not a count."
            ),
        )


def _events_for_decays(
    totals: Totals, recipe: Recipe, tally: Tally, column: int, total: float
) -> Iterator[CodedWarning]:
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
    if generated.histogram or generated.parameter or (generated.value and (_is_round(total) or is_shared)):
        yield CodedWarning.from_text(
            "events_for_decays",
            (
                f"modes.{mode}.generated is {total:g}, which looks like a number of events, but "
                f"{candidates / events - 1:.0%} of the events hold a second decay of that mode. It must count those too: "
                "give the number of decays, or make it one of `mc.productions`, with `forced`."
            ),
        )
