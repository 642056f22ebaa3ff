"""Warnings about the number of decays, most of which show in the sum of the ratios."""

from collections.abc import Iterator

import numpy as np

from taubr.config.schema import Pairs
from taubr.counts.tally import ALL, PRESELECTED
from taubr.diagnostics.solved_period import SolvedPeriod
from taubr.model.pairs import PairEfficiency
from taubr.warnings.warning import CodedWarning

_SUM_SIGMAS = 3.5
_LIKE_A_TAG = 0.5  # a skim that keeps less of every mode than this, of modes that are most of all decays
_MOST_LINEAR_ERROR = 0.1  # of N


def check_normalisation(evidence: SolvedPeriod, error_of_decays: float) -> Iterator[CodedWarning]:
    yield from list(_unknown_other_decays(evidence)) or _sum_of_ratios(evidence)
    yield from _untestable_scale_factor(evidence)
    relative = error_of_decays / evidence.period.decays.at(evidence.solution.values)
    if relative > _MOST_LINEAR_ERROR and not evidence.totals.config.uses_likelihood:
        yield CodedWarning.from_text(
            "check_normalisation",
            (
                f"the number of decays is known only to {relative:.0%}, and the ratios go as its inverse, so their errors "
                "are not symmetric. Quote the intervals of `taubr toys`, or of `fit: likelihood`."
            ),
        )


def _unknown_other_decays(evidence: SolvedPeriod) -> Iterator[CodedWarning]:
    totals = evidence.totals
    if (
        not evidence.period.normalisation.uses_preselected_count
        or not totals.other_decays.are_uncounted
        or totals.config.data.expected
    ):
        return
    assert totals.mc is not None
    if totals.mc.sums[PRESELECTED, -1] or totals.config.preselection:
        yield CodedWarning.from_text(
            "unknown_other_decays",
            (
                "`normalisation: sample` needs to know how many of the decays that the modes leave out are preselected. "
                "The MC has candidates of no mode, but a skim or a background hides that, so the ratios may be shares of "
                "these modes alone. If they are tau decays, give them a mode with `truth: rest` and no background; if not, "
                "remove them with `mc.cut`."
            ),
        )


def _untestable_scale_factor(evidence: SolvedPeriod) -> Iterator[CodedWarning]:
    """Where the modes leave decays out, their sum cannot show that one flat factor belongs to the preselection too."""
    config, mc = evidence.totals.config, evidence.totals.mc
    has_other_decays = evidence.period.efficiency.mean.shape[1] > len(config.modes)
    if mc is None or not has_other_decays or not config.preselection or config.mc.preselection_scale_factor:
        return
    squares, cross = (cells[:PRESELECTED, :-1].sum(axis=1) for cells in (mc.squares, mc.cross))
    factors = squares[cross != 0] / cross[cross != 0]
    if len(factors) and np.ptp(factors) < 1e-6 < abs(factors[0] - 1):
        yield CodedWarning.from_text(
            "untestable_scale_factor",
            (
                f"mc.scale_factor is {factors[0]:.4g} in every selection, and so scales every ratio under `normalisation: "
                "sample`. If it also corrects the preselection, as for a trigger, make it the `preselection_scale_factor`. "
                "If not, set that to 1."
            ),
        )


def _sum_of_ratios(evidence: SolvedPeriod) -> Iterator[CodedWarning]:
    total, error = evidence.solution.ratios.sum(), np.sqrt(max(evidence.covariance.sum(), 0))
    is_relative = evidence.solution.model.is_relative
    if is_relative or abs(total - 1) <= _SUM_SIGMAS * error + 1e-6:
        return
    config, period = evidence.totals.config, evidence.period
    finding = f"the ratios sum to {total:.4g} +- {error:.2g}"
    advice = "Check the normalisation, the backgrounds, any fixed ratios, and that a skim has `generated`."
    if isinstance(config.pairs, Pairs) and period.normalisation.luminosity:
        advice += " With one candidate a row, `decays_per_event` is 1 if N_j counts that side alone."
    if config.mc.scale_factor and period.normalisation.uses_preselected_count:
        advice += " A factor that also corrects the preselection, as for a trigger, is a `preselection_scale_factor`."
    if config.counts_events and not config.pairs and period.normalisation.is_given:
        advice += " If the selections need a tag or a veto on the other tau, set `pairs`."
    if total > 1:
        yield CodedWarning.from_text("sum_of_ratios", f"{finding}, which is more than 1. {advice}")
    elif any(mode.takes_rest for mode in config.modes.values()):
        yield CodedWarning.from_text(
            "sum_of_ratios",
            f"{finding}, too little: with `truth: rest` the modes are all the decays there are. {advice}",
        )
    elif isinstance(period.efficiency, PairEfficiency) and period.efficiency.partners.is_complete:
        yield CodedWarning.from_text(
            "sum_of_ratios",
            f"{finding}, but `pairs` finds no other decays in the MC for the other tau. Add them as a mode. {advice}",
        )
    elif _guesses_preselection(evidence):
        yield CodedWarning.from_text(
            "sum_of_ratios",
            (
                f"{finding}, and `normalisation: sample` can only guess how often the other decays are preselected, as the "
                f"MC has none. Add them as a mode, or give the number of decays. {advice}"
            ),
        )
    elif total > _LIKE_A_TAG and _looks_tagged(evidence):
        yield CodedWarning.from_text("sum_of_ratios", f"{finding}, though the MC holds no other decays. {advice}")


def _guesses_preselection(evidence: SolvedPeriod) -> bool:
    passing = evidence.period.efficiency.mean[-1]
    is_preselected = bool(evidence.totals.config.preselection) or passing.min() < 1 - 1e-6
    return (
        evidence.period.normalisation.uses_preselected_count
        and len(passing) == len(evidence.solution.ratios)
        and is_preselected
    )


def _looks_tagged(evidence: SolvedPeriod) -> bool:
    """Whether this may be a tagged analysis on one-candidate rows, where the other tau cannot be looked at."""
    config, mc, period = evidence.totals.config, evidence.totals.mc, evidence.period
    is_generic = config.counts_events and not config.mc.cut and not any(mode.files for mode in config.modes.values())
    if not is_generic or mc is None or mc.sums[ALL, -1] or len(config.modes) < 2 or not period.normalisation.is_given:
        return False
    return not config.pairs and bool(period.efficiency.mean[-1].max() < _LIKE_A_TAG)
