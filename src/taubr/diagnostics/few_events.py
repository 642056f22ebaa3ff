"""Warnings about counts that are too small for Gaussian errors, where a ratio rests on them."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.counts.totals.totals import Totals
from taubr.diagnostics.solved_period import SolvedPeriod
from taubr.errors import TaubrError, listed
from taubr.stats.covariance import Floats
from taubr.warnings.warning import CodedWarning

_FEW_EVENTS, _TOO_FEW_SIGNED = 25, 10
_RESTS_ON = 0.25  # the share of a ratio's variance that comes from such counts
_ONE_MORE_EVENT = 0.1  # the share that one more event of a background in each selection would add
_MEND = "Set `fit: likelihood`, and quote its intervals."


def check_events(evidence: SolvedPeriod, has_likelihood: bool) -> Iterator[CodedWarning]:
    totals, values, is_signed = evidence.totals, evidence.solution.values, evidence.period.predicted_covariance is None
    if totals.data is not None and (is_signed or not has_likelihood):
        mend = "Give what is subtracted as a background, for `fit: likelihood`." if is_signed else _MEND
        yield from _few(evidence, "data", totals.data, np.ones(1), mend)
    if has_likelihood:
        return
    if totals.mc is not None:
        ratios = evidence.solution.ratios
        per_weight = evidence.period.decays.at(values) * ratios / totals.mc.sums[ALL, : len(ratios)]
        yield from _few(evidence, "MC", totals.mc, per_weight, _MEND)
    for name, background in evidence.period.backgrounds.items():
        if totals.config.backgrounds[name].counts is None:
            yield from _sparse_background(evidence, name, totals.background(name), float(background.scale.at(values)))


def require_enough_signed_events(totals: Totals) -> None:
    """Signed weights are not Poisson, so a likelihood has only their own variance, which few events hardly give."""
    data = totals.data
    if data is None or not totals.config.uses_likelihood or not data.is_signed:
        return
    is_few = data.sizes[:PRESELECTED, 0] ** 2 < _TOO_FEW_SIGNED * np.maximum(data.squares[:PRESELECTED, 0], 1e-300)
    if few := listed(compress(totals.config.selections, is_few)):
        raise TaubrError(
            f"the data have negative weights, and the selection {few} has under {_TOO_FEW_SIGNED} events, so it is "
            "neither Poisson nor Gaussian. Give what is subtracted as a background, or merge selections."
        )


def _few(evidence: SolvedPeriod, sample: str, tally: Tally, scales: Floats, mend: str) -> Iterator[CodedWarning]:
    """`scales` turn each column's weights into recorded events."""
    # Weights that cancel, as in a sideband subtraction, make a sum small and no less Gaussian.
    sizes, squares = (cells[:PRESELECTED, : len(scales)] for cells in (tally.sizes, tally.squares))
    variances = squares @ scales**2
    is_few = sizes.sum(axis=1) ** 2 < _FEW_EVENTS * np.maximum(squares.sum(axis=1), 1e-300)
    one_event = np.min(np.square(scales * tally.typical_weights()[: len(scales)]))
    shares = evidence.share_of_variance(np.append(np.maximum(variances, one_event) * is_few, 0))
    resting = shares[shares.sum(axis=1) > _RESTS_ON]
    if few := listed(compress(evidence.period.selections, (resting > 0.01).any(axis=0))):
        yield CodedWarning.from_text(
            "few",
            (
                f"the selection {few} has few events in the {sample} (under {_FEW_EVENTS} effective ones), "
                f"so Gaussian errors may not cover. {mend}"
            ),
        )


def _sparse_background(evidence: SolvedPeriod, name: str, tally: Tally, scale: float) -> Iterator[CodedWarning]:
    """A selection with no event of the background has no error from it, though it may well hold one."""
    sizes, squares = tally.sizes[:PRESELECTED, 0], tally.squares[:PRESELECTED, 0]
    weights = scale * np.divide(squares, sizes, out=np.full(len(sizes), tally.typical_weights()[0]), where=sizes > 0)
    is_few = sizes**2 < _FEW_EVENTS * np.maximum(squares, 1e-300)
    shares = evidence.share_of_variance(np.append(weights**2 * is_few, 0))
    is_coarse = (shares[shares.sum(axis=1) > _ONE_MORE_EVENT] > 0.01).any(axis=0)[:-1]
    if is_coarse.any():
        yield CodedWarning.from_text(
            "sparse_background",
            (
                f"backgrounds.{name} has few events in the selection "
                f"{listed(compress(evidence.period.selections, is_coarse))}, where one stands for up to "
                f"{np.abs(weights[is_coarse]).max():.3g} recorded ones, so its error is unreliable. Use a larger sample, "
                "give its `counts` with errors, or set `fit: likelihood`."
            ),
        )
