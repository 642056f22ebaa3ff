"""How the errors of a period's correction tables move its expected counts."""

from collections.abc import Callable

import numpy as np

from taubr.counts.counts import TallyKey
from taubr.counts.tally import ALL, Tally
from taubr.counts.totals import Totals
from taubr.stats.counted import CountedCovariance
from taubr.stats.covariance import Floats
from taubr.stats.model import Correction, Period
from taubr.stats.products import summed


def corrections_of(totals: Totals, period: Period, mc: Tally | None) -> dict[str, Correction]:
    """`period` has the full correlations, and `mc` is the tally of its efficiencies: by pair, if they are."""
    used = {name for recipe in totals.samples.recipes.values() for name in recipe.corrections}
    found = {}
    for name in filter(used.__contains__, totals.samples.lookups):
        table = totals.samples.lookups[name].table
        identity = repr((table.digest, table.uncorrelated.tobytes(), table.correlated.tobytes()))
        found[name] = Correction(identity, _moves(totals, period, mc, name))
    return found


def _moves(totals: Totals, period: Period, mc: Tally | None, name: str) -> Callable[[Floats], Floats]:
    table, modes = totals.samples.lookups[name].table, len(totals.config.modes)
    shape = (len(period.selections) + 2, len(table.values))

    def of_sample(key: str) -> Floats:
        tally = totals.counts.tallies.get(TallyKey(key))
        return (summed(*tally.slopes.entries(name), shape) if tally else np.zeros(shape))[:ALL]

    def moves(values: Floats) -> Floats:
        """A column for each bin's own error, and a last one for the error that they share."""
        slopes = -of_sample("data")  # more data act as fewer expected counts do
        for background, part in period.backgrounds.items():
            slopes += part.scale.at(values) * of_sample(f"backgrounds.{background}")
        if mc is not None and name in mc.slopes.by_name:
            spread, (cells, bins, sizes) = period.efficiency.covariance(values[:modes]), mc.slopes.entries(name)
            assert isinstance(spread, CountedCovariance)
            changes = (cells // mc.sums.shape[1], cells % mc.sums.shape[1], bins, sizes)
            slopes += (
                spread.moves(period.shares(values[:modes]), changes, shape[1])
                * period.row_scales(values, modes)[:, None]
            )
        return np.column_stack([slopes * table.uncorrelated, slopes @ table.correlated])

    return moves
