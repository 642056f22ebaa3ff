"""Choosing the events from which the data's covariance is predicted."""

import numpy as np

from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.counts.totals.totals import Totals
from taubr.model.building.observed import model_rows
from taubr.model.data_covariance import EventPattern, PredictedCovariance
from taubr.stats.covariance import Floats


def build_predicted_covariance(
    totals: Totals, mc: Tally | None, variation: str, independent: bool
) -> PredictedCovariance | None:
    """Return what predicts one period's data covariance, or None if the data's variances do not follow from counts.

    Those of given fractions do not, and nor do those of data with negative weights, as in a sideband subtraction.

    Args:
        totals: The period's counts with its config.
        mc: The MC's tally, which is by pair if the efficiencies are. None for given numbers.
        variation: The variation under which the backgrounds are taken.
        independent: Take all candidates as independent, as `correlations: none` does.
    """
    config = totals.config
    data = totals.data
    if config.fractions or (data is not None and data.is_signed):
        return None
    weights = 1.0 if data is None else _typical_weights(data, totals.has_binned_data)
    if independent or totals.has_binned_data:  # histograms and numbers are taken to be exclusive
        return PredictedCovariance(weights=weights)
    if mc is not None and config.counts_events:
        backgrounds = {
            name: event_pattern(totals.background(name, variation))
            for name, section in config.backgrounds.items()
            if section.counts is None
        }
        return PredictedCovariance(signal=event_pattern(mc), backgrounds=backgrounds, weights=weights)
    if data is not None:  # only the data's own events show how the selections overlap
        return PredictedCovariance(recorded=event_pattern(data), weights=weights)
    return PredictedCovariance(weights=weights)


def event_pattern(tally: Tally) -> EventPattern:
    """Return the pattern of a tally's events."""
    assert tally.products is not None
    # `cross` pairs a row's weight with the plain one. The total's weight also has the preselection's scale factor.
    preselection_factors = np.divide(
        tally.squares[PRESELECTED],
        tally.cross[PRESELECTED],
        out=np.ones(tally.sums.shape[1]),
        where=tally.cross[PRESELECTED] != 0,
    )
    return EventPattern(
        products=tally.products,
        squares=tally.squares[:ALL],
        with_total=tally.cross[:ALL] * preselection_factors,
        generated_squares=tally.squares[ALL],
        totals=tally.sums[ALL],
    )


def _typical_weights(data: Tally, is_binned: bool) -> Floats:
    """Return sum(w^2) / sum(w) in each row. An empty row takes that of all rows, and empty data take 1."""
    rows = model_rows(data, is_binned)
    sums = data.sums[rows, 0]
    squares = data.squares[rows, 0]
    overall = squares.sum() / sums.sum() if sums.any() else 1
    return np.where(sums > 0, squares / np.where(sums > 0, sums, 1), overall)
