"""Warnings about counts that are too small for Gaussian errors, where a ratio rests on them.

A selection's effective number of events is here (sum |w|)^2 / sum w^2. It has |w| because weights that cancel, as in a
sideband subtraction, make a sum small and no less Gaussian. The thresholds are judgements.
"""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.diagnostics.solved.period import SolvedPeriod
from taubr.errors import quote_names
from taubr.stats.covariance import Floats
from taubr.warnings.warning import CodedWarning

_FEW_EVENTS = 25  # effective ones, whose relative error is 20%
_ENOUGH_EVENTS_TOGETHER = 100  # effective ones in many selections, whose sum is then Gaussian
# These are shares of a ratio's variance:
_MOST_FROM_FEW_EVENTS = 0.25  # that which comes from the selections with few events
_MOST_FROM_ONE_MORE_EVENT = 0.1  # that which one more event of a background in each such selection would add
_LEAST_TO_BE_NAMED = 0.01  # that of one selection, for the warning to name it

_TINY = 1e-300  # a floor on a sum of squared weights, so that an empty selection has few events
_USE_LIKELIHOOD = "Set `fit: likelihood`, and quote its intervals."


class _Blame(NamedTuple):
    """The selections that have too few events, and the modes that rest on them.

    Attributes:
        is_sparse: Which selections they are, of shape (selections,).
        selections: Their names, as a message lists them.
        modes: Those of the modes, likewise.
    """

    is_sparse: NDArray[np.bool_]
    selections: str
    modes: str


def check_few_events(solved_period: SolvedPeriod, *, has_likelihood: bool) -> Iterator[CodedWarning]:
    """Warn of few events in the data, the MC or a background. A likelihood allows for all but signed data."""
    totals = solved_period.totals
    has_signed_data = solved_period.period.predicted_covariance is None
    if totals.data is not None and (has_signed_data or not has_likelihood):
        yield from _few_data_events(solved_period, totals.data, is_signed=has_signed_data)
    if has_likelihood:
        return
    if totals.mc is not None:
        yield from _few_mc_events(solved_period, totals.mc)
    for name in solved_period.period.backgrounds:
        if totals.config.backgrounds[name].counts is None:
            yield from _few_background_events(solved_period, name)


def _few_data_events(solved_period: SolvedPeriod, data: Tally, *, is_signed: bool) -> Iterator[CodedWarning]:
    """Warn if over a quarter of a ratio's variance comes from selections with under 25 effective data events."""
    is_sparse, selections, _ = _sparse_selections_that_matter(solved_period, data, scales=np.ones(1))
    if is_sparse.any():
        advice = "Give what is subtracted as a background, for `fit: likelihood`." if is_signed else _USE_LIKELIHOOD
        yield CodedWarning(
            code="few_data_events",
            template=(
                "the selection {selections} has few events in the data (under {threshold} effective ones), "
                "so Gaussian errors may not cover. {advice}"
            ),
            shown={"selections": selections, "threshold": _FEW_EVENTS, "advice": advice},
        )


def _few_mc_events(solved_period: SolvedPeriod, mc: Tally) -> Iterator[CodedWarning]:
    """Warn if over a quarter of a ratio's variance comes from selections with under 25 effective MC events.

    Many such selections are Gaussian together, and `mc_noise` judges what is left of their bias.
    """
    ratios = solved_period.solution.ratios
    scales_to_data = solved_period.decays * ratios / mc.sums[ALL, : len(ratios)]  # N B_j / N_j
    is_sparse, selections, modes = _sparse_selections_that_matter(solved_period, mc, scales=scales_to_data, pooled=True)
    if is_sparse.any():
        yield CodedWarning(
            code="few_mc_events",
            template=(
                "the selection {selections} has few events in the MC (under {threshold} effective ones), "
                "so the Gaussian error of {modes} may not cover. {advice}"
            ),
            shown={"selections": selections, "modes": modes, "threshold": _FEW_EVENTS, "advice": _USE_LIKELIHOOD},
        )


def _few_background_events(solved_period: SolvedPeriod, name: str) -> Iterator[CodedWarning]:
    """Warn if one more event of a background in each of its sparse selections would add 10% to a ratio's variance.

    A selection with no event of the background has no error from it, though it may well hold one. One event weighs
    sum w^2 / sum |w|, times the background's scale. In an empty selection, those sums are over the whole sample.
    """
    tally = solved_period.totals.background(name)
    scale = float(solved_period.period.backgrounds[name].scale.at(solved_period.solution.values))
    absolute_sums = tally.absolute_sums[:PRESELECTED, 0]  # (selections,)
    squares = tally.squares[:PRESELECTED, 0]

    unscaled_weights = np.full(len(squares), tally.typical_weights()[0])
    np.divide(squares, absolute_sums, out=unscaled_weights, where=absolute_sums > 0)
    event_weights = scale * unscaled_weights
    added_variances = event_weights**2 * _has_few_events(absolute_sums, squares)

    is_sparse, selections, modes = _selections_to_blame(
        solved_period, added_variances, most_share=_MOST_FROM_ONE_MORE_EVENT
    )
    if is_sparse.any():
        yield CodedWarning(
            code="few_background_events",
            template=(
                "backgrounds.{name} has few events in the selection {selections}, where one stands for up to "
                "{weight:.3g} recorded ones, so the error of {modes} is unreliable. Use a larger sample, "
                "give its `counts` with errors, or set `fit: likelihood`."
            ),
            shown={"name": name, "selections": selections, "modes": modes},
            measured={"weight": np.abs(event_weights[is_sparse]).max()},
        )


def _sparse_selections_that_matter(
    solved_period: SolvedPeriod, tally: Tally, scales: Floats, *, pooled: bool = False
) -> _Blame:
    """Return which selections have few events of a sample, if together they give a quarter of a ratio's variance.

    The variance of selection i is sum_j scales[j]^2 sum(w^2)_ij, and at least that of the lightest single event.

    Args:
        solved_period: The period.
        tally: The sums of the data or the MC.
        scales: What turns the weights of each of the tally's first columns into recorded events, of shape (columns,).
        pooled: Clear a ratio that rests on so many such selections that they hold 100 effective events together.
    """
    columns = len(scales)
    absolute_sums = tally.absolute_sums[:PRESELECTED, :columns]  # (selections, columns)
    squares = tally.squares[:PRESELECTED, :columns]
    has_few_events = _has_few_events(absolute_sums.sum(axis=1), squares.sum(axis=1))

    variance_of_one_event = np.min(np.square(scales * tally.typical_weights()[:columns]))
    variances = np.maximum(squares @ scales**2, variance_of_one_event)
    events = absolute_sums.sum(axis=1) ** 2 / np.maximum(squares.sum(axis=1), _TINY)
    return _selections_to_blame(
        solved_period, variances * has_few_events, _MOST_FROM_FEW_EVENTS, events if pooled else None
    )


def _has_few_events(absolute_sums: Floats, squares: Floats) -> NDArray[np.bool_]:
    """Return whether (sum |w|)^2 / sum w^2 is under 25 in each selection, as it is in an empty one."""
    return np.asarray(absolute_sums**2 < _FEW_EVENTS * np.maximum(squares, _TINY))


def _selections_to_blame(
    solved_period: SolvedPeriod, variances: Floats, most_share: float, events: Floats | None = None
) -> _Blame:
    """Return the ratios that get too much of their variance from some selections, and those that give over 1% of it.

    Args:
        solved_period: The period.
        variances: The doubtful variance of each selection's count, of shape (selections,).
        most_share: The share of a ratio's variance that may come from them all.
        events: The effective events n of each selection, if a ratio is cleared where those that give it the shares s
            hold sum(s)^2 / sum(s^2 / n) >= 100 together.
    """
    shares = solved_period.shares_of_variance(variances)  # (modes, selections)
    is_affected_mode = shares.sum(axis=1) > most_share
    if events is not None:
        is_affected_mode &= shares.sum(axis=1) ** 2 < _ENOUGH_EVENTS_TOGETHER * (
            shares**2 @ (1 / np.maximum(events, 1))
        )
    is_sparse = (shares[is_affected_mode] > _LEAST_TO_BE_NAMED).any(axis=0)
    return _Blame(
        is_sparse,
        selections=quote_names(compress(solved_period.period.selections, is_sparse)),
        modes=quote_names(compress(solved_period.solution.model.modes, is_affected_mode)),
    )
