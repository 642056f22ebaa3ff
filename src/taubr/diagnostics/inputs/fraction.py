"""Whether each sample's `cut` and `fraction` fit its given totals, and one another."""

from collections.abc import Iterator

import numpy as np

from taubr.counts.samples.recipes import GeneratedTotal, Recipe
from taubr.counts.samples.sample_files import find_production
from taubr.counts.tally import ALL, Tally
from taubr.counts.totals.kept_share import given_fraction, is_beyond_cut
from taubr.counts.totals.totals import Totals
from taubr.errors import TaubrError, quote_names
from taubr.stats.covariance import Floats
from taubr.warnings.warning import CodedWarning

# How far the share that a cut keeps may lie from its `fraction`. It is a judgement, which chance hardly ever reaches.
KEPT_SHARE_SIGMAS = 5
# Added to the variance of the number of kept events, which is far from Gaussian where few pass or few fail.
_LEAST_VARIANCE = 1


def check_fractions(totals: Totals) -> Iterator[CodedWarning]:
    """Warn of a `cut` that has no `fraction` and seems to need one, and of a `fraction` that the events contradict.

    Raises:
        TaubrError: A `fraction` multiplies nothing.
    """
    is_used: dict[str, bool] = {}  # by the section of the config that has the fraction
    for recipe in totals.samples.mc_recipes:
        tally = totals.counts.tallies[recipe.key]
        fraction = given_fraction(totals.config, recipe)
        if fraction is None:
            yield from _ignores_cut(recipe, tally)
            continue
        production = find_production(totals.config, recipe)
        section = "mc" if production is None or production.fraction is None else f"mc.{recipe.sample}"
        multiplies_total = any(is_beyond_cut(total, tally) for total in recipe.needed_totals())
        is_used[section] = is_used.get(section, False) or multiplies_total
        if multiplies_total:
            yield from _check_sample_and_variations(totals, recipe.sample, section, fraction)

    for name, background in totals.config.backgrounds.items():
        if background.fraction is not None:
            section = f"backgrounds.{name}"
            yield from _check_sample_and_variations(totals, section, section, background.fraction)

    for section, multiplies_total in is_used.items():
        if not multiplies_total:
            raise TaubrError(
                f"{section}.fraction has no meaning, as the `cut` itself was applied to every `generated`. Remove it."
            )


def largest_sound_efficiencies(totals: Totals) -> Floats:
    """Return how large each mode's efficiency can be: 1, and under `fraction` 5 sigma of the kept share more.

    A cut may by chance keep more than f N_j decays. An event of two like decays enters twice, so the variance of that
    number is at most 2 (1 - f) sum(w^2). The shape is (modes,).
    """
    n_modes = len(totals.config.modes)
    if totals.mc is None:
        return np.ones(n_modes)
    generated = totals.mc.sums[ALL]
    variances = np.broadcast_to(totals.mc.sampling_variances, generated.shape)
    return np.asarray(1 + KEPT_SHARE_SIGMAS * np.sqrt(2 * variances[:n_modes]) / generated[:n_modes])


def _ignores_cut(recipe: Recipe, tally: Tally) -> Iterator[CodedWarning]:
    """Warn if a sample has a `cut`, and some N_j is a finished sum to which that cannot be applied."""
    modes = [recipe.modes[total.column] for total in recipe.needed_totals() if _is_finished_sum(total, tally)]
    if modes and recipe.cut:
        yield CodedWarning(
            code="generated_ignores_cut",
            template=(
                "mc.cut cannot be applied to the given N_j of {modes}. If the cut keeps a random share of the events, "
                "give that share beside it, as in `fraction: 0.5`. If N_j counts only decays that pass it, write "
                "`fraction: 1`. If it is a part of the selection that the data have too, make it the `preselection`."
            ),
            shown={"modes": quote_names(modes)},
        )


def _is_finished_sum(total: GeneratedTotal, tally: Tally) -> bool:
    """Return whether the cut is known to have missed a total that does not have a `cut` of its own."""
    is_unknown = "tree" in total.settings and tally.uncut is None
    return "cut" not in total.settings and not is_unknown and is_beyond_cut(total, tally)


def _check_sample_and_variations(totals: Totals, sample: str, section: str, fraction: float) -> Iterator[CodedWarning]:
    """Test the `fraction` of a config's section on a sample's own files, and on those of its variations."""
    for sample_files in totals.samples.sample_files:
        if sample_files.recipe.sample == sample:
            yield from _check_kept_share(totals, sample_files.recipe, section, fraction)


def _check_kept_share(totals: Totals, recipe: Recipe, section: str, fraction: float) -> Iterator[CodedWarning]:
    """Warn if the share of the events that a sample's `cut` keeps contradicts its `fraction`.

    The cut may have other conditions beside the random one, which remove fakes or belong to the selection. So it is
    enough that some choice of its conditions keeps the share f. The empty choice keeps all, as `fraction: 1` says.
    """
    outcomes = totals.counts.tallies[recipe.key].cut_outcomes
    if outcomes is None or not outcomes.values.any():
        yield from _check_against_entries(totals, recipe, section, fraction)
        return

    n_events = outcomes.values.sum()
    # Without `event_id`, what was counted as two events may be the two rows of one, which pass or fail together.
    rows_per_event = 1 if recipe.event_id else 2
    tolerance = KEPT_SHARE_SIGMAS * np.sqrt(rows_per_event * fraction * (1 - fraction) * n_events + _LEAST_VARIANCE)

    # A choice has a bit for each condition, as an outcome has, so the last choice is the whole cut.
    n_choices = int(outcomes.keys.max()) + 1
    kept = np.array([outcomes.values[outcomes.keys & choice == choice].sum() for choice in range(n_choices)])
    differences = kept - fraction * n_events
    if np.abs(differences).min() <= tolerance:
        return
    if differences[-1] > 0:
        yield _too_small(section, recipe, fraction, share=kept[-1] / n_events)
    else:
        yield CodedWarning(
            code="fraction_too_large",
            template=(
                "{section}.fraction is {fraction:g}, but the `cut` keeps {share:.3g} of the events of {sample}. It "
                "must be the share that is kept, and the cut must be blind to what the events hold. If the cut also "
                "selects, join that to its random condition with `and`, and give the share of the random one."
            ),
            shown={"section": section, "sample": str(recipe.key)},
            measured={"fraction": fraction, "share": kept[-1] / n_events},
        )


def _check_against_entries(totals: Totals, recipe: Recipe, section: str, fraction: float) -> Iterator[CodedWarning]:
    """Warn if more events pass the cut than f R + 5 sqrt(f (1 - f) R), where the files have R rows.

    This is for counts without `cut_outcomes`. They cannot tell the opposite, as an event may have several rows, and a
    row may have no candidate.
    """
    rows = sum(file.entries for file in totals.counts.inputs if file.sample == str(recipe.key))
    kept_events = totals.counts.tallies[recipe.key].multiplicity[0]
    most_kept = fraction * rows + KEPT_SHARE_SIGMAS * np.sqrt(fraction * (1 - fraction) * rows)
    if most_kept < kept_events <= rows:  # events that were filled from arrays are in no file's rows
        yield _too_small(section, recipe, fraction, share=kept_events / rows)


def _too_small(section: str, recipe: Recipe, fraction: float, *, share: float) -> CodedWarning:
    """Return the warning that a sample's cut keeps this share, which is more than its `fraction`."""
    return CodedWarning(
        code="fraction_too_small",
        template=(
            "{section}.fraction is {fraction:g}, but the `cut` keeps {share:.3g} of the events of {sample}. It must be "
            "the share that is kept, and the cut must be blind to what the events hold."
        ),
        shown={"section": section, "sample": str(recipe.key)},
        measured={"fraction": fraction, "share": share},
    )
