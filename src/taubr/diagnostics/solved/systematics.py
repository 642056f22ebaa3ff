"""Warnings about systematics: about what their variations do to the samples, and about the shifts that they give.

A variation's `weight` and scale factors take the place of the nominal ones. So one that leaves out a factor of those,
or that was written for another sample, scales the whole sample, which it seldom means to. The sums show that, however
it came about. A variation is named "systematic.side", as in "pileup.up".

Unless a comment says otherwise, the thresholds here are judgements.
"""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from taubr.config.schema import Config
from taubr.counts.counts import TallyKey
from taubr.counts.samples.recipes import Recipe, is_skimmed
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.counts.totals.totals import Totals
from taubr.diagnostics.solved.noisy_shifts import (
    constrained_on_noise,
    noise_not_counted,
    noise_of_ratios,
    shift_within_mc_noise,
)
from taubr.diagnostics.solved.period import NOTICEABLE_SIGMAS, SolvedPeriod
from taubr.errors import quote_names
from taubr.inference.analysis import Solved
from taubr.inference.systematics import SystematicEffect
from taubr.model.components import sizes_by_row
from taubr.model.model import Model, Observed
from taubr.model.shift_noise import shift_noise
from taubr.model.significant_shifts import template_changes
from taubr.stats.covariance import Floats, standard_deviations
from taubr.stats.rank import independent_rows
from taubr.systematics.replicas import WeightReplicas
from taubr.systematics.up_and_down import UpAndDown
from taubr.warnings.precedence import in_place_of
from taubr.warnings.warning import CodedWarning

# For the change of a sample's overall weight:
_MOST_RESCALING = 0.02  # a larger relative change is taken for an accident
_MOST_RESCALING_IF_NAMED = 0.25  # likewise, for a background that `samples` names, as it is then meant to change
_SOUND_WEIGHT_SPREAD = 0.3  # how far a sound variation may move single weights, which sets the noise of their sum
_RESCALING_SIGMAS = 4  # the allowance for that noise
_TIMES_NEARER_TO_ONE = 4  # than to the nominal scale factor, for a varied one to have dropped that

# For the shifts of the ratios:
_MC_NOISE_SIGMAS = 3  # how far the mean of two sides must stand out
_LEAST_REAL_SHARE = 0.5  # of that mean, in the part of the shift that a likelihood profiles
_MOST_MISSED_VARIANCE = 0.1  # of a ratio's variance, which is 5% of its error
_MOST_OFF_CENTRE = 0.5  # of a ratio's error, for the mean of replicas
_OFF_CENTRE_SIGMAS = 4  # of the error of that mean, for many replicas
_FEW_REPLICAS_SIGMAS = 20  # and this over the degrees of freedom, as the spread of a few is itself uncertain
_NEGLIGIBLE_SHIFT = 1e-12  # a guard against rounding, where a ratio has no error

# Rows of a tally:
_SELECTION_ROWS = slice(PRESELECTED)
_PRESELECTED_ROW = slice(PRESELECTED, ALL)
_ALL_ROW = slice(ALL, None)


def check_variations(solved_period: SolvedPeriod) -> Iterator[CodedWarning]:
    """Warn of each systematic that changes the overall weight of one of this period's samples."""
    totals = solved_period.totals
    for name, systematic in totals.samples.systematics.items():
        if isinstance(systematic, WeightReplicas):
            continue  # their spread does not depend on what they share, and their mean has its own check
        in_same_files = [f"{name}.{side}" for side, variation in systematic.variations.items() if not variation.files]
        for recipe in totals.samples.recipes.values():
            variations = [variation for variation in in_same_files if variation in recipe.changes]
            if not variations:
                continue
            if recipe.rules:  # only the MC has modes
                yield from _generated_not_varied(totals, name, recipe, variations)
                yield from _scale_factor_dropped(totals, name, recipe, variations)
            else:
                yield from _check_varied_background(solved_period, name, recipe, variations)


def _quotient(numerator: float, denominator: float) -> float:
    """Return the quotient, or NaN if the denominator is 0. NaN exceeds no threshold, so an empty sample passes."""
    if denominator == 0:
        return np.nan
    return numerator / denominator


def _weight_factor(nominal: Tally, varied: Tally, rows: slice) -> float:
    """Return the factor by which a variation multiplies the sum of the weights in these rows."""
    return _quotient(varied.sums[rows].sum(), nominal.sums[rows].sum())


def _scale_factor_change(nominal: Tally, varied: Tally) -> float:
    """Return the factor on the selected weights over that on all weights, which is that on the mean scale factor."""
    return _quotient(_weight_factor(nominal, varied, _SELECTION_ROWS), _weight_factor(nominal, varied, _ALL_ROW))


def _noise_allowance(tally: Tally, rows: slice) -> float:
    """Return how far a sound variation may change these rows' sum, relatively: 4 * 0.3 * sqrt(sum w^2) / |sum w|."""
    allowance = _RESCALING_SIGMAS * _SOUND_WEIGHT_SPREAD * np.sqrt(tally.squares[rows].sum())
    return _quotient(allowance, abs(tally.sums[rows].sum()))


def _generated_not_varied(totals: Totals, name: str, recipe: Recipe, variations: list[str]) -> Iterator[CodedWarning]:
    """Warn if a variation changes an MC sample's weight by over 2% plus its noise, while some N_j stays as it is.

    An N_j does not follow the variation if it is a given number, or has its own `weight`.

    Args:
        totals: The period's counts.
        name: The systematic's name.
        recipe: The MC sample.
        variations: Those of the systematic's variations that change it.
    """
    tallies = totals.counts.tallies
    nominal = tallies[TallyKey(recipe.sample)]
    varied_tallies = [tallies[recipe.key_under(variation)] for variation in variations]

    generated_by_mode = {rule.name: rule.generated for rule in recipe.rules if rule.generated}
    # The recipe marks with "source" each `generated` that is not an expression over events.
    unvaried_modes = [mode for mode, keys in generated_by_mode.items() if "source" in keys or "weight" in keys]
    totals_are_unchanged = all(np.array_equal(varied.outside[0], nominal.outside[0]) for varied in varied_tallies)
    if not unvaried_modes and totals_are_unchanged:  # as with sums over a tree of runs
        unvaried_modes = [rule.name for rule in recipe.rules if is_skimmed(rule)]
    if not unvaried_modes:
        return

    # The last row holds the candidates, unless a `generated` expression over the same tree has filled it.
    rows = _ALL_ROW
    if any("weight" in keys for keys in generated_by_mode.values()):
        rows = _PRESELECTED_ROW
        if not any(recipe.changes[variation].weight for variation in variations):
            return  # other variations may well mean to change what is preselected

    factors = [_weight_factor(nominal, varied, rows) for varied in varied_tallies]
    furthest_factor = max(factors, key=lambda factor: abs(factor - 1))
    if abs(furthest_factor - 1) > _MOST_RESCALING + _noise_allowance(nominal, rows):
        yield CodedWarning(
            code="generated_not_varied",
            template=(
                "systematics.{name} multiplies the MC's weights by {factor:.3g} but cannot change the given N_j of "
                "{modes}, so it moves their overall efficiency. A variation's `weight` "
                "takes the place of the nominal one: keep its factors, and its sum before the skim."
            ),
            shown={"name": name, "modes": quote_names(unvaried_modes)},
            measured={"factor": furthest_factor},
        )


def _scale_factor_dropped(totals: Totals, name: str, recipe: Recipe, variations: list[str]) -> Iterator[CodedWarning]:
    """Warn of a varied scale factor that was probably meant to multiply the nominal one.

    With r the varied over the nominal mean factor, that takes |r - 1| > 2% and |varied - 1| < |r - 1| / 4. An example
    is a variation of 1.002 on a nominal 0.95. The arguments are those of `_generated_not_varied`.
    """
    tallies = totals.counts.tallies
    nominal = tallies[TallyKey(recipe.sample)]
    # For weights w and factors f, this is sum((f w)^2) / sum(f w^2).
    nominal_factor = _quotient(nominal.squares[_SELECTION_ROWS].sum(), nominal.cross[_SELECTION_ROWS].sum())
    for variation in variations:
        change = recipe.changes[variation]
        expressions = [text.strip() for text in (change.scale_factor, change.preselection_scale_factor) if text]
        # A plain 1 is meant to switch the correction off, and a replaced branch may change what is selected.
        if all(text in ("1", "1.0") for text in expressions) or change.replacements:
            continue
        ratio = _scale_factor_change(nominal, tallies[recipe.key_under(variation)])
        varied_factor = nominal_factor * ratio
        is_near_one = abs(varied_factor - 1) < abs(ratio - 1) / _TIMES_NEARER_TO_ONE
        if abs(ratio - 1) > _MOST_RESCALING and is_near_one:
            yield CodedWarning(
                code="scale_factor_dropped",
                template=(
                    "systematics.{name}: {side} changes the MC's mean scale factor from {nominal:.3g} to {varied:.4g}. "
                    "A variation takes the place of the nominal factor and does not multiply it: write the product."
                ),
                shown={"name": name, "side": variation.rpartition(".")[2]},
                measured={"nominal": nominal_factor, "varied": varied_factor},
            )


def _check_varied_background(
    solved_period: SolvedPeriod, name: str, recipe: Recipe, variations: list[str]
) -> Iterator[CodedWarning]:
    """Warn if a systematic replaces a background's own weight without naming it, or else if it rescales it."""
    config = solved_period.totals.config
    replaced = _background_weight_replaced(config, name, recipe, variations)
    rescaled = _background_rescaled(solved_period, name, recipe, variations)
    yield from in_place_of(replaced, rescaled, accept=config.accept)


def _background_weight_replaced(
    config: Config, name: str, recipe: Recipe, variations: list[str]
) -> Iterator[CodedWarning]:
    """Warn if a systematic that names no samples replaces a background's weight, which is not the MC's."""
    names_its_samples = bool(config.systematics[name].samples)
    has_own_weight = recipe.weight not in (None, config.mc.weight)
    replaces_weight = any(recipe.changes[variation].weight for variation in variations)
    if replaces_weight and has_own_weight and not names_its_samples:
        yield CodedWarning(
            code="background_weight_replaced",
            template=(
                "systematics.{name} also takes the place of {sample}.weight, which differs from "
                "mc.weight. Say where it applies with `samples`."
            ),
            shown={"name": name, "sample": recipe.sample},
        )


def _background_rescaled(
    solved_period: SolvedPeriod, name: str, recipe: Recipe, variations: list[str]
) -> Iterator[CodedWarning]:
    """Warn if a systematic scales a whole background, and so moves a ratio by over a quarter of its error.

    The factor is the mean over the variations, as two sides that are meant lie either side of the nominal. It may
    differ from 1 by 2% plus its noise, or by 25% if `samples` names the background. A scale factor that is meant moves
    the MC alike, so there it is compared with the MC's.
    """
    totals = solved_period.totals
    background_name = recipe.sample.removeprefix("backgrounds.")
    nominal = totals.background(background_name)
    changes = [recipe.changes[variation] for variation in variations]
    varies_scale_factor = any(change.scale_factor or change.preselection_scale_factor for change in changes)
    rows = _SELECTION_ROWS if varies_scale_factor else _ALL_ROW

    factors = []
    for variation in variations:
        varied = totals.background(background_name, variation)
        factor = _weight_factor(nominal, varied, rows)
        varied_generated = varied.outside[0, 0]
        if varied_generated:  # where `generated` sums the same weights, the scale takes back what they gain
            factor *= nominal.outside[0, 0] / varied_generated
        factors.append(factor)
    mean_factor = float(np.mean(factors))

    factor_in_mc = 1.0
    if varies_scale_factor and totals.mc is not None:
        factors_in_mc = [_scale_factor_change(totals.mc, totals.mc_under(variation)) for variation in variations]
        factor_in_mc = float(np.mean(factors_in_mc))
    tolerance = _MOST_RESCALING_IF_NAMED if totals.config.systematics[name].samples else _MOST_RESCALING
    is_rescaled = abs(_quotient(mean_factor, factor_in_mc) - 1) > tolerance + _noise_allowance(nominal, rows)

    background = solved_period.period.backgrounds[background_name]
    count_changes = (mean_factor - 1) * background.scale.at(solved_period.solution.values) * background.unscaled.counts
    if is_rescaled and solved_period.largest_shift_in_sigmas(count_changes) > NOTICEABLE_SIGMAS:
        yield CodedWarning(
            code="background_rescaled",
            template=(
                "systematics.{name} multiplies the whole of {sample} by {factor:.3g}. A variation's weights take the "
                "place of that sample's own. Say where it applies with `samples`, or use `background_factor` if it is "
                "meant."
            ),
            shown={"name": name, "sample": recipe.sample},
            measured={"factor": mean_factor},
        )


def check_shifts(solved: Solved) -> Iterator[CodedWarning]:
    """Run the checks on how each systematic shifts the ratios: first on each variation, and then on them together."""
    model = solved.solution.model
    for effect in solved.systematics:
        yield from shift_within_mc_noise(solved, effect)
        for side in model.systematics[effect.name].models:
            yield from _redundancy_broken(solved, effect, side)

    errors = standard_deviations(solved.covariance)
    for effect in solved.systematics:
        shifts = {side: change[: len(model.modes)] for side, change in effect.changes.items()}
        if isinstance(effect.kind, WeightReplicas):
            yield from _replicas_off_centre(effect.name, np.array(list(shifts.values())), errors)
        elif isinstance(effect.kind, UpAndDown) and shifts.keys() == {"up", "down"}:
            yield from _same_sign_shifts(solved, effect)
    yield from constrained_on_noise(solved)
    yield from noise_not_counted(solved)


def _redundancy_broken(solved: Solved, effect: SystematicEffect, side: str) -> Iterator[CodedWarning]:
    """Warn if the default fit leaves out selections that follow from others, but that do not under a variation."""
    model = solved.solution.model
    has_redundant_selections = len(solved.problem.rows) < len(model.selections)
    if not has_redundant_selections or solved.fit or not effect.kind.has_mc_errors:
        return
    varied_model = model.systematics[effect.name].models[side]
    if _count_independent_selections(varied_model, solved.data) > _count_independent_selections(model, solved.data):
        yield CodedWarning(
            code="redundancy_broken",
            template=(
                "systematics.{name}.{side} changes selections that follow from one another in ways that do not, "
                "so its shift depends on their order. Drop the redundant selections."
            ),
            shown={"name": effect.name, "side": side},
        )


def _count_independent_selections(model: Model, data: Observed) -> int:
    """Return how many selections do not follow from others by a relation that holds in the MC and the data alike."""
    count = 0
    for period, period_rows in model.periods_with_rows():
        count += len(independent_rows(period.efficiency.mean[:-1], data.covariance[period_rows][:-1]))
    return count


def _same_sign_shifts(solved: Solved, effect: SystematicEffect) -> Iterator[CodedWarning]:
    """Warn if both sides move a ratio the same way, and the larger one would raise its total error by 5%.

    The error takes half their difference, and so misses the variance max(up^2, down^2) - (up - down)^2 / 4. Their mean
    must be over three times its noise, if that was counted. A likelihood that profiles the systematic misses nothing in
    its intervals. Its response follows the templates' noise, which the mean of the sides shares, so there half of that
    mean must come from the part that stands out.
    """
    model = solved.solution.model
    up = effect.changes["up"][: len(model.modes)]
    down = effect.changes["down"][: len(model.modes)]
    errors = standard_deviations(solved.covariance)
    missed_variances = np.maximum(up**2, down**2) - (up - down) ** 2 / 4
    matters = missed_variances > _MOST_MISSED_VARIANCE * errors**2 + _NEGLIGIBLE_SHIFT**2
    is_understated = (up * down > 0) & matters
    if not is_understated.any():
        return
    noise = shift_noise(model, effect.name, solved.solution.values)
    if not noise.is_estimated:
        noise_of_mean = noise_of_ratios(solved, noise, {"up": 0.5, "down": 0.5})
        is_understated &= np.abs(up + down) / 2 > _MC_NOISE_SIGMAS * noise_of_mean
    is_profiled = solved.fit is not None and effect.kind.section.profile
    if is_profiled:
        is_understated &= np.abs(_profiled_mean_shift(solved, effect)) > _LEAST_REAL_SHARE * np.abs(up + down) / 2
    if not is_understated.any():
        return
    consequence = "half their difference understates the effect."
    if is_profiled:
        consequence = (
            "`errors` and the covariance understate the effect. Quote the `intervals` or the limits, which follow both "
            "sides."
        )
    yield CodedWarning(
        code="same_sign_shifts",
        template=(
            "systematics.{name}: up and down move {modes} the same way, so {consequence} Check the variations, or keep "
            "the larger one alone."
        ),
        shown={
            "name": effect.name,
            "modes": quote_names(compress(model.modes, is_understated)),
            "consequence": consequence,
        },
    )


def _profiled_mean_shift(solved: Solved, effect: SystematicEffect) -> Floats:
    """Return the ratios' response to the profiled part of (up + down) / 2, of shape (modes,)."""
    model = solved.solution.model
    values = solved.solution.values
    profiled = template_changes(model, effect.name, values).profiled
    mean_change = (profiled["up"] + profiled["down"]) / 2  # (rows, components)
    count_shifts = (sizes_by_row(model, values) * mean_change).sum(axis=1)
    return np.asarray(-solved.errors.response @ count_shifts)


def _replicas_off_centre(name: str, shifts: Floats, errors: Floats) -> Iterator[CodedWarning]:
    """Warn if replicas share a shift, which their spread leaves out.

    For n replicas, their mean shift must exceed both half the ratio's error, and 4 + 20 / (n - 1) times its own.

    Args:
        name: The systematic's name.
        shifts: Each replica's ratios less the nominal ones, of shape (replicas, modes).
        errors: The ratios' total errors, of shape (modes,).
    """
    replicas = len(shifts)
    error_of_mean = shifts.std(axis=0, ddof=1) / np.sqrt(replicas)
    allowed_sigmas = _OFF_CENTRE_SIGMAS + _FEW_REPLICAS_SIGMAS / (replicas - 1)
    allowed_shifts = np.maximum(_MOST_OFF_CENTRE * errors, allowed_sigmas * error_of_mean) + _NEGLIGIBLE_SHIFT
    if (np.abs(shifts.mean(axis=0)) > allowed_shifts).any():
        yield CodedWarning(
            code="replicas_off_centre",
            template=(
                "systematics.{name}: the replicas do not scatter about the nominal result. Each takes the place of the "
                "nominal weight or scale factor, so it must have all of that one's other factors."
            ),
            shown={"name": name},
        )
