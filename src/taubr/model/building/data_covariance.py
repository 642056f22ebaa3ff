"""The patterns from which the data's covariance is predicted."""

import numpy as np

from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.counts.totals.totals import Totals
from taubr.model.data_covariance import EventPattern, PredictedCovariance
from taubr.stats.covariance import Floats


def predicted_covariance_of(
    totals: Totals, mc: Tally | None, variation: str, independent: bool
) -> PredictedCovariance | None:
    """`mc` is split by pairs if the efficiencies are. None if the data's variances do not follow from their counts."""
    config, data = totals.config, totals.data
    weights = 1.0 if data is None else _typical_weights(data, totals.has_binned_data)
    if config.fractions or weights is None:
        return None
    if independent:
        return PredictedCovariance(weights=weights)
    if data is not None and not (config.counts_events or totals.has_binned_data):
        return PredictedCovariance(recorded=pattern_of(data), weights=weights)
    if mc is None or not config.counts_events or totals.has_binned_data:
        return PredictedCovariance(weights=weights)
    samples = (name for name, section in config.backgrounds.items() if section.counts is None)
    backgrounds = {name: pattern_of(totals.background(name, variation)) for name in samples}
    return PredictedCovariance(pattern_of(mc), backgrounds, weights=weights)


def pattern_of(tally: Tally) -> EventPattern:
    assert tally.products is not None
    columns = tally.sums.shape[1]
    # `cross` pairs a row's weight with the plain one. The total's weight also has the preselection's scale factor.
    with_total = tally.cross * np.divide(
        tally.squares[PRESELECTED], tally.cross[PRESELECTED], out=np.ones(columns), where=tally.cross[PRESELECTED] != 0
    )
    return EventPattern(tally.products, tally.squares[:ALL], with_total[:ALL], tally.squares[ALL], tally.sums[ALL])


def _typical_weights(data: Tally, is_binned: bool) -> Floats | None:
    """sum(w^2) / sum(w) in each row. None if some weights are negative, as in a sideband subtraction."""
    rows = [*range(len(data.sums) + PRESELECTED), ALL if is_binned else PRESELECTED]
    sums, squares = data.sums[rows, 0], data.squares[rows, 0]
    if data.is_signed:
        return None
    return np.where(sums > 0, squares / np.where(sums > 0, sums, 1), squares.sum() / sums.sum() if sums.any() else 1)
