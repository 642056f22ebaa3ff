"""Warnings about the other tau."""

from collections.abc import Iterator, Sequence
from itertools import compress
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from taubr.counts.tally import ALL
from taubr.counts.totals.pair_totals import PairSums
from taubr.diagnostics.solved_period import NOTICEABLE
from taubr.errors import listed
from taubr.inference.linear.estimation import Solution
from taubr.stats.covariance import Floats
from taubr.warnings.warning import CodedWarning

_CHANCE_OF_NOISE = 1e-3  # that the MC's noise alone gives such a shift, in any mode
_EXCESS_SIGMAS = 5


def clear_of_noise(shifts: Floats, noise: Floats, errors: Floats) -> NDArray[np.bool_]:
    """For each mode, whether the MC's noise fails to explain its shift."""
    sigmas = NormalDist().inv_cdf(1 - _CHANCE_OF_NOISE / 2 / len(shifts))
    return np.abs(shifts) > sigmas * noise + 1e-3 * errors + 1e-12


def ignored_partner(modes: Sequence[str], shifts: Floats, errors: Floats) -> Iterator[CodedWarning]:
    """`shifts` are what `pairs` would move the ratios by, where that is no noise."""
    sigmas = np.abs(shifts) / np.where(errors > 0, errors, np.inf)
    if moved := listed(compress(modes, sigmas > NOTICEABLE)):
        yield CodedWarning.from_text(
            "ignored_partner",
            (
                "the efficiencies depend on how the other tau decays, as under a tag, a trigger or a veto, and the MC's "
                f"ratios are not the measured ones. That biases {moved} by up to {sigmas.max():.1f} sigma. "
                "Set `pairs: true`."
            ),
        )


def second_solutions(solution: Solution, rivals: Sequence[Floats]) -> Iterator[CodedWarning]:
    for ratios in rivals:
        most = int(np.argmax(np.abs(ratios - solution.ratios)))
        yield CodedWarning.from_text(
            "second_solutions",
            (
                f"pairs: the counts have a second solution, in which {solution.model.modes[most]!r} is {ratios[most]:.4g} "
                f"and not {solution.ratios[most]:.4g}. The one given is the physical one nearest to the MC's ratios. To "
                "tell them apart, add a selection, such as a double tag, or fix a mode."
            ),
        )


def pairs_without_mc(solution: Solution, shares: Floats, errors: Floats) -> Iterator[CodedWarning]:
    """`shares` are those of each mode's partners that have no MC, and whose efficiency could be anything."""
    modes = solution.model.modes
    shares = np.abs(shares[: len(modes)])
    matters = (shares * np.abs(solution.ratios) > errors) & (shares > 0.01)
    if lacking := listed(compress(modes, matters)):
        yield CodedWarning.from_text(
            "pairs_without_mc",
            (
                f"pairs: for {lacking}, up to {shares[matters].max():.0%} of the other taus decay in ways that have no MC "
                "beside it, and take its mean efficiency. If the MC is skimmed, give each mode `generated`; if not, add MC "
                "with those pairs."
            ),
        )


def dependent_decays(modes: Sequence[str], sums: PairSums) -> Iterator[CodedWarning]:
    """Where N_jk is estimated as for independent decays, the tree cannot hold more than that."""
    excess = sums.seen.sums[ALL] - sums.tally.sums[ALL]
    is_beyond = excess > _EXCESS_SIGMAS * np.sqrt(2 * sums.seen.squares[ALL])
    if sums.by_total.size and is_beyond.any():
        first, second = divmod(int(np.argmax(is_beyond)), len(modes) + 1)
        yield CodedWarning.from_text(
            "dependent_decays",
            (
                f"pairs: the MC holds more events with {modes[first]!r} and {modes[second]!r} than its `generated` numbers "
                "allow for two independent decays. Check them, or take them from a tree that has the truth of both taus."
            ),
        )
