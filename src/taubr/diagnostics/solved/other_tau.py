"""Warnings about the other tau of the event.

Without `pairs`, a tau's efficiency is assumed not to depend on how the other tau decays. Every run whose MC knows the
other tau tests that. Unless a comment says otherwise, the thresholds here are judgements.
"""

from collections.abc import Iterator, Sequence
from itertools import compress
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from taubr.counts.tally import ALL
from taubr.counts.totals.pair_totals import NoPairsError, PairSums, pair_sums
from taubr.counts.totals.totals import Totals
from taubr.diagnostics.solved.period import NOTICEABLE_SIGMAS, SolvedPeriod, in_sigmas
from taubr.errors import TaubrError, quote_names
from taubr.inference.linear.estimation import solve_with_same_weights
from taubr.inference.linear.solution import Solution
from taubr.model.building.builder import Builder
from taubr.model.model import Model, Observed
from taubr.model.pairs import PairEfficiency
from taubr.stats.covariance import Floats, propagate_covariance, standard_deviations
from taubr.warnings.warning import CodedWarning

_CHANCE_OF_NOISE = 1e-3  # that the MC's noise alone gives a shift that counts as real, in any mode
_EXCESS_SIGMAS = 5  # for the events of a pair of modes, over what `generated` allows
_LEAST_SHARE_WITHOUT_MC = 0.01  # of a mode's partners
# Guards against rounding, where a shift has no noise:
_NEGLIGIBLE_SIGMAS = 1e-3
_NEGLIGIBLE_SHIFT = 1e-12


def check_pairs(solved_period: SolvedPeriod, periods: Sequence[Totals], data: Observed) -> Iterator[CodedWarning]:
    """Run the checks on one period's `pairs`; or, if that is off, test whether it should be on.

    Args:
        solved_period: The period.
        periods: The counts of all periods.
        data: Data for which the solution's equations hold.
    """
    efficiency = solved_period.period.efficiency
    if isinstance(efficiency, PairEfficiency):
        yield from _pairs_without_mc(solved_period, efficiency)
        yield from pairs_exceed_generated(solved_period.solution.model.modes, pair_sums(solved_period.totals))
    elif solved_period.totals.config.counts_events and _has_usable_pairs(solved_period):
        yield from _other_tau_ignored(solved_period, periods, data)


def _has_usable_pairs(solved_period: SolvedPeriod) -> bool:
    """Return whether the MC gives the efficiency of each pair of modes, and those agree with its `generated`."""
    try:
        sums = pair_sums(solved_period.totals)
    except NoPairsError:
        return False
    return not any(pairs_exceed_generated(solved_period.solution.model.modes, sums))


def _other_tau_ignored(
    solved_period: SolvedPeriod, periods: Sequence[Totals], data: Observed
) -> Iterator[CodedWarning]:
    """Warn if `pairs` would move a ratio by over a quarter of its error, and by more than the MC's noise explains."""
    solution = solved_period.solution
    builder = Builder(periods, independent=False, with_pairs=solved_period.totals)
    model_with_pairs = builder.model(with_systematics=False)
    linear_shifts, noise = _linear_shifts_and_noise(
        solved_period, model_with_pairs, period_number=periods.index(solved_period.totals)
    )
    is_significant = _exceeds_noise(linear_shifts, noise, solved_period.errors)
    if not is_significant.any():
        return

    try:
        shifts = solve_with_same_weights(solution, model_with_pairs, data).ratios - solution.ratios
    except TaubrError:
        shifts = linear_shifts
    bias_sigmas = in_sigmas(np.where(is_significant, shifts, 0), solved_period.errors)
    is_biased = bias_sigmas > NOTICEABLE_SIGMAS
    if is_biased.any():
        yield CodedWarning(
            code="other_tau_ignored",
            template=(
                "the efficiencies depend on how the other tau decays, as under a tag, a trigger or a veto, and the "
                "MC's ratios are not the measured ones. That biases {modes} by up to {sigmas:.1f} sigma. "
                "Set `pairs: true`."
            ),
            shown={"modes": quote_names(compress(model_with_pairs.modes, is_biased))},
            measured={"sigmas": bias_sigmas.max()},
        )


def _linear_shifts_and_noise(
    solved_period: SolvedPeriod, model_with_pairs: Model, period_number: int
) -> tuple[Floats, Floats]:
    """Return how `pairs` would shift the ratios to first order, and the MC's error on that, each of shape (modes,).

    The shift is the response times the change in the expected counts, N (eps - eps(B)) B. Its noise is that of
    eps - eps(B), which come from the same events.
    """
    values = solved_period.solution.values
    ratios = solved_period.solution.ratios
    period, period_rows = list(model_with_pairs.periods_with_rows())[period_number]
    assert isinstance(period.efficiency, PairEfficiency)

    counts_without_pairs = solved_period.solution.model.expected(values)[0]
    counts_with_pairs = model_with_pairs.expected(values)[0]
    shifts = solved_period.response @ (counts_without_pairs - counts_with_pairs)[period_rows]

    covariance_of_fractions = period.efficiency.covariance_of_change(ratios).product_covariance(period.shares(ratios))
    response_to_fractions = solved_period.response * period.row_scales(values, len(ratios))  # (modes, rows)
    noise = standard_deviations(propagate_covariance(response_to_fractions, covariance_of_fractions))
    return shifts, noise


def _exceeds_noise(shifts: Floats, noise: Floats, errors: Floats) -> NDArray[np.bool_]:
    """Return whether each mode's shift exceeds its noise, in a two-sided test whose p of 0.001 all modes share."""
    chance_of_one_tail = _CHANCE_OF_NOISE / 2 / len(shifts)
    sigmas = NormalDist().inv_cdf(1 - chance_of_one_tail)
    return np.abs(shifts) > sigmas * noise + _NEGLIGIBLE_SIGMAS * errors + _NEGLIGIBLE_SHIFT


def second_solutions(solution: Solution, other_solutions: Sequence[Floats]) -> Iterator[CodedWarning]:
    """Warn of each other set of ratios, of shape (modes,), that solves the counts. It names what differs most."""
    for other_ratios in other_solutions:
        mode = int(np.argmax(np.abs(other_ratios - solution.ratios)))
        yield CodedWarning(
            code="second_solution",
            template=(
                "pairs: the counts have a second solution, in which {mode!r} is {other:.4g} and not {given:.4g}. The "
                "one given is the physical one nearest to the MC's ratios. To tell them apart, add a selection, such "
                "as a double tag, or fix a mode."
            ),
            shown={"mode": solution.model.modes[mode]},
            measured={"other": other_ratios[mode], "given": solution.ratios[mode]},
        )


def _pairs_without_mc(solved_period: SolvedPeriod, efficiency: PairEfficiency) -> Iterator[CodedWarning]:
    """Warn if a share s > 1% of a mode's partners has no MC, and s |B| exceeds the ratio's error.

    The efficiency beside those partners could be anything, so it could move the ratio by that much.
    """
    modes = solved_period.solution.model.modes
    ratios = solved_period.solution.ratios
    shares = np.abs(efficiency.share_without_mc(ratios)[: len(modes)])
    matters = (shares * np.abs(ratios) > solved_period.errors) & (shares > _LEAST_SHARE_WITHOUT_MC)
    if matters.any():
        yield CodedWarning(
            code="pairs_without_mc",
            template=(
                "pairs: for {modes}, up to {share:.0%} of the other taus decay in ways that have no MC beside it, and "
                "take its mean efficiency. If the MC is skimmed, give each mode `generated`; if not, add MC with those "
                "pairs."
            ),
            shown={"modes": quote_names(compress(modes, matters))},
            measured={"share": shares[matters].max()},
        )


def pairs_exceed_generated(modes: Sequence[str], sums: PairSums) -> Iterator[CodedWarning]:
    """Warn if N_jk is estimated as for independent decays, and the tree holds 5 sigma more than that of some pair.

    The variance of the tree's count is taken to be 2 sum(w^2), as an event of two like decays enters it twice.
    """
    is_estimated = sums.by_total.size > 0
    excess = sums.seen.sums[ALL] - sums.tally.sums[ALL]  # in the columns j * (modes + 1) + k
    is_excessive = excess > _EXCESS_SIGMAS * np.sqrt(2 * sums.seen.squares[ALL])
    if is_estimated and is_excessive.any():
        first, second = divmod(int(np.argmax(is_excessive)), len(modes) + 1)
        yield CodedWarning(
            code="pairs_exceed_generated",
            template=(
                "pairs: the MC holds more events with {first!r} and {second!r} than its `generated` numbers allow for "
                "two independent decays. Check them, or take them from a tree that has the truth of both taus."
            ),
            shown={"first": modes[first], "second": modes[second]},
        )
