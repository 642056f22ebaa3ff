"""Warnings about the number of decays, which show in the sum of the ratios."""

from collections.abc import Iterator

import numpy as np

from taubr.counts.tally import ALL
from taubr.counts.totals import Totals
from taubr.stats.covariance import Floats
from taubr.stats.estimation import Solution
from taubr.stats.pairs import PairEfficiency

_SUM_SIGMAS = 3.5
_LIKE_A_TAG = 0.5  # a skim that keeps less of every mode than this, of modes that are most of all decays


def check_sum(totals: Totals, solution: Solution, covariance: Floats) -> Iterator[str]:
    total, error = solution.ratios.sum(), np.sqrt(max(covariance.sum(), 0))
    if abs(total - 1) <= _SUM_SIGMAS * error + 1e-6:
        return
    config, period = totals.config, solution.model.periods[0]
    finding = f"the ratios sum to {total:.4g} +- {error:.2g}"
    advice = "Check the normalisation, the backgrounds and any fixed ratios."
    if config.counts_events and not config.pairs and period.normalisation == "given":
        advice += " If the selections need a tag or a veto on the other tau, set `pairs`."
    if total > 1:
        yield f"{finding}, which is more than 1. {advice}"
    elif any(mode.takes_rest for mode in config.modes.values()):
        yield f"{finding}, though with `truth: rest` the modes are all the decays there are. {advice}"
    elif isinstance(period.efficiency, PairEfficiency) and period.efficiency.partners.is_complete:
        yield f"{finding}, but `pairs` finds no other decays in the MC for the other tau. Add them as a mode. {advice}"
    elif total > _LIKE_A_TAG and _looks_tagged(totals, solution):
        yield f"{finding}, though the MC holds no other decays. {advice}"


def _looks_tagged(totals: Totals, solution: Solution) -> bool:
    """Whether this may be a tagged analysis on one-candidate rows, where the other tau cannot be looked at."""
    config, mc, period = totals.config, totals.mc, solution.model.periods[0]
    is_generic = config.counts_events and mc is not None and len(totals.samples.mc_recipes) == 1 and not config.mc.cut
    if not is_generic or mc is None or mc.sums[ALL, -1] or len(config.modes) < 2 or period.normalisation != "given":
        return False
    return not config.pairs and bool(period.efficiency.mean[-1].max() < _LIKE_A_TAG)
