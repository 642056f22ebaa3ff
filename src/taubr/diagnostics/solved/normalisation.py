"""Warnings about the number of decays N, most of which show in the sum of the ratios.

Unless a comment says otherwise, the thresholds here are judgements.
"""

from collections.abc import Iterator

import numpy as np

from taubr.config.schema import Pairs
from taubr.counts.tally import PRESELECTED
from taubr.diagnostics.solved.period import NOTICEABLE_SIGMAS, SolvedPeriod, in_sigmas
from taubr.model.pairs import PairEfficiency
from taubr.warnings.precedence import in_place_of
from taubr.warnings.warning import CodedWarning

_SUM_SIGMAS = 3.5  # how far the sum of the ratios may be from 1
_MOST_RELATIVE_ERROR = 0.1  # of N, beyond which 1/N is too far from linear
# An analysis looks tagged if its modes are most of all decays, while its skim keeps a minority of each.
_MOST_OF_ALL_DECAYS = 0.5
_MOST_KEPT_BY_A_TAG = 0.5
_ROUNDING = 1e-6  # a guard, as the inputs may be in single precision


def check_normalisation(solved_period: SolvedPeriod, error_of_decays: float) -> Iterator[CodedWarning]:
    """Run the checks on one period's N. `error_of_decays` is its error from all sources."""
    # Where the ratios may be shares of the listed modes alone, their sum says little more.
    accept = solved_period.totals.config.accept
    may_be_shares = in_place_of(
        _shares_of_listed_modes(solved_period), _other_decays_uncounted(solved_period), accept=accept
    )
    yield from in_place_of(may_be_shares, _sum_of_ratios(solved_period), accept=accept)
    yield from _flat_scale_factor(solved_period)
    yield from _imprecise_normalisation(solved_period, error_of_decays)


def _imprecise_normalisation(solved_period: SolvedPeriod, error_of_decays: float) -> Iterator[CodedWarning]:
    """Warn if N is known to worse than 10%, unless a likelihood gives the intervals."""
    relative_error = error_of_decays / solved_period.decays
    if relative_error > _MOST_RELATIVE_ERROR and not solved_period.totals.config.uses_likelihood:
        yield CodedWarning(
            code="imprecise_normalisation",
            template=(
                "the number of decays is known only to {relative_error:.0%}, and the ratios go as its inverse, so "
                "their errors are not symmetric. Quote the intervals of `taubr toys`, or of `fit: likelihood`."
            ),
            measured={"relative_error": relative_error},
        )


def _other_decays_uncounted(solved_period: SolvedPeriod) -> Iterator[CodedWarning]:
    """Warn if N comes from the preselected count, and the MC does not tell what the decays of no mode add to that."""
    totals = solved_period.totals
    if not solved_period.period.normalisation.uses_preselected_count or totals.config.data.expected:
        return
    if totals.mc is None or not totals.other_decays.are_uncounted:
        return
    preselected_of_no_mode = totals.mc.sums[PRESELECTED, -1]
    if preselected_of_no_mode or totals.config.preselection:
        yield CodedWarning(
            code="other_decays_uncounted",
            template=(
                "`normalisation: sample` needs to know how many of the decays that the modes leave out are "
                "preselected. The MC has candidates of no mode, but a skim or a background hides that, so the ratios "
                "may be wrong by a common factor. Give a luminosity or the number of decays. Or, if those candidates "
                "are tau decays, give them a mode with `truth: rest` and no background, its `generated` if the MC is "
                "skimmed, and a selection or a `fixed` value. If they are not, remove them with `mc.cut`."
            ),
        )


def _shares_of_listed_modes(solved_period: SolvedPeriod) -> Iterator[CodedWarning]:
    """Warn if N comes from the preselected count, and the decays of no mode leave no candidate in it.

    With s their share of all decays, each B is then too large by s B, which matters from a quarter of its error.
    """
    totals = solved_period.totals
    share = totals.other_decays.share
    if not solved_period.period.normalisation.uses_preselected_count or totals.other_decays.are_counted:
        return
    if totals.mc is None or totals.mc.sums[PRESELECTED, -1] or not share:
        return
    bias_sigmas = in_sigmas(share * solved_period.solution.ratios, solved_period.errors)
    if bias_sigmas.max() > NOTICEABLE_SIGMAS:
        yield CodedWarning(
            code="shares_of_listed_modes",
            template=(
                "{share:.1%} of the MC's decays are of no mode and leave no preselected candidate, so `normalisation: "
                "sample` gives shares of the listed modes, and not branching ratios. Give a luminosity or the number "
                "of decays; or, if shares are meant, use `normalisation: unitarity`."
            ),
            measured={"share": share},
        )


def _flat_scale_factor(solved_period: SolvedPeriod) -> Iterator[CodedWarning]:
    """Warn of a scale factor f that is the same in every selection and is not 1, if the ratios' sum cannot test it.

    Such a factor may belong to the preselection too. Where the modes leave decays out, their sum cannot show that.
    A selection's factor is sum((f w)^2) / sum(f w^2).
    """
    totals = solved_period.totals
    config = totals.config
    predicts_other_decays = config.normalisation_kind.uses_preselected_count and totals.other_decays.are_counted
    if totals.mc is None or not predicts_other_decays:
        return
    if not config.preselection or config.mc.preselection_scale_factor:
        return

    squares = totals.mc.squares[:PRESELECTED, :-1].sum(axis=1)  # (selections,)
    cross_terms = totals.mc.cross[:PRESELECTED, :-1].sum(axis=1)
    is_filled = cross_terms != 0
    if not is_filled.any():
        return
    factors = squares[is_filled] / cross_terms[is_filled]
    is_flat = np.ptp(factors) < _ROUNDING
    if is_flat and abs(factors[0] - 1) > _ROUNDING:
        yield CodedWarning(
            code="flat_scale_factor",
            template=(
                "mc.scale_factor is {factor:.4g} in every selection, and so scales every ratio under `normalisation: "
                "sample`. If it also corrects the preselection, as for a trigger, make it the "
                "`preselection_scale_factor`. If not, set that to 1."
            ),
            measured={"factor": factors[0]},
        )


def _sum_of_ratios(solved_period: SolvedPeriod) -> Iterator[CodedWarning]:
    """Warn if the measured and fixed ratios sum to over 3.5 sigma more than 1, or less where that is suspect.

    A sum under 1 is usual, as the modes need not be all the decays there are. Ratios to a reference mode are not
    tested.
    """
    total = solved_period.solution.ratios.sum()
    error = np.sqrt(max(solved_period.covariance.sum(), 0))
    if solved_period.solution.model.is_relative or abs(total - 1) <= _SUM_SIGMAS * error + _ROUNDING:
        return

    modes = solved_period.totals.config.modes.values()
    efficiency = solved_period.period.efficiency
    advice = _advice_on_sum(solved_period)
    if total > 1:
        yield CodedWarning(
            code="sum_above_one",
            template="the ratios sum to {total:.4g} +- {error:.2g}, which is more than 1. {advice}",
            shown={"advice": advice},
            measured={"total": total, "error": error},
        )
    elif any(mode.takes_rest for mode in modes) and not solved_period.totals.other_decays.share:
        yield CodedWarning(
            code="sum_below_one",
            template=(
                "the ratios sum to {total:.4g} +- {error:.2g}, too little: with `truth: rest` the modes are all the "
                "decays there are. {advice}"
            ),
            shown={"advice": advice},
            measured={"total": total, "error": error},
        )
    elif isinstance(efficiency, PairEfficiency) and efficiency.partners.is_complete:
        yield CodedWarning(
            code="sum_below_one_with_pairs",
            template=(
                "the ratios sum to {total:.4g} +- {error:.2g}, but `pairs` finds no other decays in the MC for the "
                "other tau. Add them as a mode. {advice}"
            ),
            shown={"advice": advice},
            measured={"total": total, "error": error},
        )
    elif _guesses_preselection(solved_period):
        yield CodedWarning(
            code="other_decays_not_in_mc",
            template=(
                "the ratios sum to {total:.4g} +- {error:.2g}, and `normalisation: sample` can only guess how often "
                "the other decays are preselected, as the MC does not count them. Add them as a mode, or give the "
                "number of decays. {advice}"
            ),
            shown={"advice": advice},
            measured={"total": total, "error": error},
        )
    elif total > _MOST_OF_ALL_DECAYS and _may_be_tagged(solved_period):
        yield CodedWarning(
            code="sum_below_one_after_skim",
            template="the ratios sum to {total:.4g} +- {error:.2g}, though the MC holds no other decays. {advice}",
            shown={"advice": advice},
            measured={"total": total, "error": error},
        )


def _advice_on_sum(solved_period: SolvedPeriod) -> str:
    """Return the likely causes of a wrong sum of the ratios, for this config."""
    config = solved_period.totals.config
    normalisation = solved_period.period.normalisation
    advice = "Check the normalisation, the backgrounds, any fixed ratios, and that a skim has `generated`."
    if isinstance(config.pairs, Pairs) and normalisation.luminosity:
        advice += " With one candidate a row, `decays_per_event` is 1 if N_j counts that side alone."
    if config.mc.scale_factor and normalisation.uses_preselected_count:
        advice += " A factor that also corrects the preselection, as for a trigger, is a `preselection_scale_factor`."
    if config.counts_events and not config.pairs and normalisation.is_given:
        advice += " If the selections need a tag or a veto on the other tau, set `pairs`."
    return advice


def _guesses_preselection(solved_period: SolvedPeriod) -> bool:
    """Return whether N rests on taking the decays of no mode to be preselected as often as the modes are."""
    totals = solved_period.totals
    if not solved_period.period.normalisation.uses_preselected_count or totals.other_decays.are_counted:
        return False
    preselected_shares = solved_period.period.efficiency.mean[-1]
    is_skimmed = preselected_shares.min() < 1 - _ROUNDING
    return bool(totals.config.preselection or is_skimmed)


def _may_be_tagged(solved_period: SolvedPeriod) -> bool:
    """Return whether this may be a tagged analysis on one-candidate rows, where the other tau cannot be looked at.

    That takes generic MC in which several modes are all the decays, a given N, no `pairs`, and a skim or preselection
    that keeps under half of every mode.
    """
    totals = solved_period.totals
    config = totals.config
    has_separate_samples = any(mode.files for mode in config.modes.values())
    is_generic_mc = config.counts_events and not config.mc.cut and not has_separate_samples
    has_other_decays = totals.other_decays.candidates or totals.other_decays.share
    if not is_generic_mc or totals.mc is None or has_other_decays or len(config.modes) < 2:
        return False
    if config.pairs or not solved_period.period.normalisation.is_given:
        return False
    preselected_shares = solved_period.period.efficiency.mean[-1]
    return bool(preselected_shares.max() < _MOST_KEPT_BY_A_TAG)
