"""How the errors of a period's correction tables move its expected counts."""

import numpy as np

from taubr.counts.counts import TallyKey
from taubr.counts.products import summed
from taubr.counts.tally import ALL, Tally
from taubr.counts.totals.totals import Totals
from taubr.model.mc_covariance import CountedCovariance
from taubr.model.model import Correction, Period
from taubr.stats.covariance import Floats


def corrections_of(totals: Totals, period: Period, mc: Tally | None) -> dict[str, Correction]:
    """`period` has the full correlations, and `mc` is the tally of its efficiencies: by pair, if they are."""
    used = {name for recipe in totals.samples.recipes.values() for name in recipe.corrections}
    return {name: _correction(totals, period, mc, name) for name in totals.samples.lookups if name in used}


def _correction(totals: Totals, period: Period, mc: Tally | None, name: str) -> Correction:
    table = totals.samples.lookups[name].table
    shape = (len(period.selections) + 2, len(table.values))

    def by_error(slopes: Floats) -> Floats:
        """A column for each bin's own error, and a last one for the error that they share."""
        return np.column_stack([slopes * table.uncorrelated, slopes @ table.correlated])

    def of_sample(key: str) -> Floats:
        tally = totals.counts.tallies.get(TallyKey(key))
        return by_error(
            (summed(*tally.correction_derivatives.entries(name), shape) if tally else np.zeros(shape))[:ALL]
        )

    def of_mc(ratios: Floats, shares: Floats) -> Floats:
        if mc is None or name not in mc.correction_derivatives.by_name:
            return by_error(np.zeros(shape)[:ALL])
        spread, (cells, bins, sizes) = period.efficiency.covariance(ratios), mc.correction_derivatives.entries(name)
        assert isinstance(spread, CountedCovariance)
        return by_error(spread.moves(shares, (*np.divmod(cells, mc.sums.shape[1]), bins, sizes), shape[1]))

    identity = repr((table.digest, table.uncorrelated.tobytes(), table.correlated.tobytes()))
    backgrounds = {background: of_sample(f"backgrounds.{background}") for background in period.backgrounds}
    return Correction(identity, of_mc, backgrounds, of_sample("data"))
