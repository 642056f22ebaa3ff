"""Testing on every run what is assumed about the other tau: without `pairs`, that its decay does not matter."""

from collections.abc import Iterator

import numpy as np

from taubr.counts.pair_totals import NoPairsError, pair_sums
from taubr.counts.totals import Totals
from taubr.diagnostics import pairs as doubts
from taubr.errors import TaubrError
from taubr.solving.building import Builder
from taubr.stats.covariance import Floats, standard_deviations, transformed
from taubr.stats.estimation import Solution, solve
from taubr.stats.model import Observed
from taubr.stats.pairs import PairEfficiency


def check_pairs(
    totals: Totals, solution: Solution, data: Observed, rows: list[int], response: Floats, errors: Floats
) -> Iterator[str]:
    """`response` is dB / d(count), and `errors` are the total errors of all modes."""
    efficiency = solution.model.periods[0].efficiency
    if isinstance(efficiency, PairEfficiency):
        yield from doubts.pairs_without_mc(solution, efficiency.share_without_mc(solution.ratios), errors)
        yield from doubts.dependent_decays(solution.model.modes, pair_sums(totals))
    elif totals.config.counts_events:
        yield from _ignored_partner(totals, solution, data, rows, response, errors)


def _ignored_partner(
    totals: Totals, solution: Solution, data: Observed, rows: list[int], response: Floats, errors: Floats
) -> Iterator[str]:
    try:
        model = Builder(totals, independent=False, with_pairs=True).model(with_systematics=False)
        if any(doubts.dependent_decays(model.modes, pair_sums(totals))):
            return
    except NoPairsError:
        return
    (period,), values, ratios = model.periods, solution.values, solution.ratios
    assert isinstance(period.efficiency, PairEfficiency)
    # To first order, the shift and its noise are those of the change in the expected counts.
    linear = response @ (solution.model.expected(values)[0] - model.expected(values)[0])
    scales = period.row_scales(values, len(ratios))
    change = period.efficiency.covariance_of_change(ratios).of_product(period.shares(ratios))
    noise = standard_deviations(transformed(response * scales, change))
    if (is_real := doubts.clear_of_noise(linear, noise, errors)).any():
        try:
            shift = solve(model, data, rows, values).ratios - ratios
        except TaubrError:
            shift = linear
        yield from doubts.ignored_partner(model.modes, np.where(is_real, shift, 0), errors)
