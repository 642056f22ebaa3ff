"""What a skimmed sample's own events say about the N_j that `generated` gives for it.

Unless a comment says otherwise, the thresholds here are judgements.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from taubr.config.schema import Config
from taubr.counts.counts import TallyKey
from taubr.counts.samples.recipes import Recipe
from taubr.counts.samples.sample_files import given_number
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.counts.totals.kept_share import kept_shares
from taubr.counts.totals.totals import Totals
from taubr.diagnostics.counting.histograms import heavy_total
from taubr.diagnostics.inputs.fraction import KEPT_SHARE_SIGMAS, check_fractions
from taubr.errors import TaubrError, quote_names
from taubr.warnings.precedence import in_place_of
from taubr.warnings.warning import CodedWarning

_ROUNDING = 1e-6  # a guard, as histograms may be in single precision
_MEAN_WEIGHT_TOLERANCE = 0.02  # with a mean weight nearer to 1 than this, a count will do for a sum of weights
_MEAN_WEIGHT_SIGMAS = 4  # and the allowance for that mean's noise
_SMALL_MEAN_WEIGHT = 0.5  # below this, any whole number that was typed is suspect
_LEAST_ROUND_NUMBER = 1000
# Between these numbers of candidates an event, some events have a second decay of the mode and others do not.
_JUST_OVER_ONE = 1.001
_JUST_UNDER_TWO = 1.999


@dataclass(frozen=True)
class _GivenTotal:
    """One mode's N_j in one sample, as its `generated` gives it.

    Attributes:
        key: Its place in the config, such as "modes.pi.generated".
        mode: The mode's name.
        column: The mode's column in the sample's tally.
        value: N_j, in the units of the sample's own weights, before any `fraction`.
        share: The `fraction` that multiplies it, or 1.
    """

    key: str
    mode: str
    column: int
    value: float
    share: float


def check_generated(totals: Totals) -> Iterator[CodedWarning]:
    """Run every check on the `generated` of one period's MC samples.

    Raises:
        TaubrError: A selection holds more candidates of a mode than were generated, or a `fraction` is idle.
    """
    recipes = totals.samples.mc_recipes
    if totals.config.mc.productions:  # each has its own skim, and a forced one needs only its forced mode's N_j
        for recipe in recipes:
            if not recipe.forced:
                yield from _incomplete([recipe])
    else:
        yield from _incomplete(recipes)
    yield from check_fractions(totals)
    for recipe in recipes:
        yield from _check_sample(totals, recipe)


def _check_sample(totals: Totals, recipe: Recipe) -> Iterator[CodedWarning]:
    """Run the checks on each N_j that is given for one sample."""
    tally = totals.counts.tallies[TallyKey(recipe.sample)]
    yield from heavy_total("`generated`", tally.outside[0], tally.outside[1], tally, ALL)

    shares = kept_shares(totals.config, recipe, tally)
    given_values = totals.given_generated(recipe, tally, whole=True)  # NaN for a mode that is not skimmed
    for column, key, _ in recipe.totals():
        given = _GivenTotal(
            key=key, mode=recipe.modes[column], column=column, value=given_values[column], share=shares[column]
        )
        is_used = given.value > 0 and recipe.forced in (None, given.mode)
        if not is_used:
            continue
        is_typed = given_number(totals.config, recipe, given.mode) is not None
        unweighted = _unweighted(given, tally, is_typed=is_typed)
        yield from in_place_of(_too_small(totals, recipe, given), unweighted, accept=totals.config.accept)
        yield from _counts_events(totals.config, recipe, given, tally)


def _incomplete(recipes: Sequence[Recipe]) -> Iterator[CodedWarning]:
    """Warn if some modes of these samples have `generated`, and others do not."""
    counted_rules = []
    for recipe in recipes:
        counted_rules += [rule for rule in recipe.rules if rule.counted]
    modes_without = [rule.name for rule in counted_rules if rule.generated is None]
    if 0 < len(modes_without) < len(counted_rules):
        sample = recipes[0].sample
        where = f" in mc.{sample}" if sample.startswith("productions.") else ""
        yield CodedWarning(
            code="generated_incomplete",
            template="{modes} has no `generated`{where} though others have, so its N_j is only what its tree holds.",
            shown={"modes": quote_names(modes_without), "where": where},
        )


def _too_small(totals: Totals, recipe: Recipe, given: _GivenTotal) -> Iterator[CodedWarning]:
    """Warn if the files hold more candidates of a mode than its N_j, or than chance allows for a `fraction` of it.

    Raises:
        TaubrError: One selection alone holds more, and there is no scale factor that could explain that.
    """
    in_files = totals.sample_tally(recipe, completed=False).scaled(1 / totals.sample_scale(recipe))
    candidates = in_files.sums[ALL, given.column]
    # An event of two like decays enters twice, so the kept share's variance is at most 2 (1 - f) sum(w^2).
    noise = np.sqrt(2 * (1 - given.share) * in_files.squares[ALL, given.column])
    kept_total = given.share * given.value
    counts_events = bool(recipe.forced) and totals.counts_forced_events(recipe, totals.counted(recipe))
    if counts_events:
        with_other_taus = totals.sample_tally(recipe).sums[ALL, given.column] / totals.sample_scale(recipe)
        # Where an event's rows are not tied, N_j also has the other taus that are expected to decay so.
        if with_other_taus > kept_total * (1 + _ROUNDING):
            share_of_other_taus = 1 - kept_total / with_other_taus
            noise = np.sqrt(noise**2 + share_of_other_taus * in_files.squares[ALL, given.column])
            kept_total = with_other_taus
    most_candidates = kept_total + KEPT_SHARE_SIGMAS * noise
    if candidates > most_candidates * (1 + _ROUNDING):
        warning = CodedWarning(
            code="generated_too_small",
            template=(
                "{key} is {generated:g}, but the files hold {candidates:g} candidates of that mode. It must count "
                "{what}, cover all the files together, and be a sum of weights if the MC is weighted."
            ),
            shown={"key": given.key, "what": "the forced events" if counts_events else "decays and not events"},
            measured={"generated": given.value, "candidates": candidates / given.share},
        )
        most_selected = in_files.sums[:PRESELECTED, given.column].max()
        has_scale_factor = recipe.scale_factor or recipe.preselection_scale_factor
        if most_selected > most_candidates and not has_scale_factor:
            raise TaubrError(warning.text)
        yield warning


def _is_round(number: float) -> bool:
    """Return whether a number is round, as the size of a production is, and a sum over its events hardly ever.

    >>> _is_round(20_000), _is_round(1500), _is_round(20_010), _is_round(500)
    (True, True, False, False)
    """
    has_three_digits = number == float(f"{number:.3g}")
    return number >= _LEAST_ROUND_NUMBER and has_three_digits and number % 100 == 0


def _unweighted(given: _GivenTotal, tally: Tally, *, is_typed: bool) -> Iterator[CodedWarning]:
    """Warn if N_j seems to be a plain count, though the mean weight is over 2% plus 4 sigma away from 1.

    A count is whole, and is at least the number of the mode's candidates in the files. But a sum of weights that is
    typed to six digits is often whole too, so that alone shows nothing. A typed number must also be round, or the mean
    weight under 0.5 in size. A number from the files is suspect unless the weights could be whole themselves.

    Args:
        given: The N_j.
        tally: The sample's sums.
        is_typed: Whether N_j is a number in the config, and is not read from the files.
    """
    candidates = tally.multiplicity[1]
    weight_sum = tally.sums[ALL, :-1].sum()
    squared_weight_sum = tally.squares[ALL, :-1].sum()
    # The mode's share of the squared weights stands in for its share of the candidates.
    is_large_enough = candidates * tally.squares[ALL, given.column] <= given.value * squared_weight_sum
    if not (given.value.is_integer() and candidates and is_large_enough):
        return

    mean_weight = weight_sum / candidates
    weight_variance = max(squared_weight_sum / candidates - mean_weight**2, 0)
    error_of_mean = np.sqrt(weight_variance / candidates)
    if is_typed:
        is_suspect = _is_round(given.value) or abs(mean_weight) < _SMALL_MEAN_WEIGHT
    else:
        is_suspect = not float(squared_weight_sum).is_integer()
    if is_suspect and abs(mean_weight - 1) > _MEAN_WEIGHT_TOLERANCE + _MEAN_WEIGHT_SIGMAS * error_of_mean:
        yield CodedWarning(
            code="generated_unweighted",
            template=(
                "{key} is the whole number {generated:g}, though the weights average {mean_weight:.3g}. "
                "It must be their sum before the skim, and not a count."
            ),
            shown={"key": given.key},
            measured={"generated": given.value, "mean_weight": mean_weight},
        )


def _counts_events(config: Config, recipe: Recipe, given: _GivenTotal, tally: Tally) -> Iterator[CodedWarning]:
    """Warn if the N_j of a mode's own MC seems to count events, though some events hold two such decays.

    In signal MC one tau is forced, and the other sometimes decays the same way. N_j must count those too. It seems not
    to if it comes from a histogram or a parameter, or is a number that is round or that another mode has too.
    """
    generated = config.modes[given.mode].generated
    counted_modes = sum(rule.counted for rule in recipe.rules)
    events, candidates, _ = tally.multiplicity
    some_have_two = _JUST_OVER_ONE * events < candidates < _JUST_UNDER_TWO * events
    if not generated or counted_modes > 1 or not some_have_two:
        return

    typed_values = [mode.generated.value for mode in config.modes.values() if mode.generated]
    is_shared = typed_values.count(given.value) > 1
    is_suspect_number = bool(generated.value) and (_is_round(given.value) or is_shared)
    if generated.histogram or generated.parameter or is_suspect_number:
        yield CodedWarning(
            code="generated_counts_events",
            template=(
                "modes.{mode}.generated is {generated:g}, which looks like a number of events, but "
                "{share:.0%} of the events hold a second decay of that mode. It must count those too: "
                "give the number of decays, or make it one of `mc.productions`, with `forced`."
            ),
            shown={"mode": given.mode},
            measured={"generated": given.value, "share": candidates / events - 1},
        )
