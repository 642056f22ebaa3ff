"""Testing on every run what is assumed about the other tau: without `pairs`, that its decay does not matter."""

from collections.abc import Iterator, Sequence

import numpy as np

from taubr.counts.totals.pair_totals import NoPairsError, pair_sums
from taubr.counts.totals.totals import Totals
from taubr.diagnostics import pairs as diagnostics
from taubr.diagnostics.solved_period import SolvedPeriod
from taubr.errors import TaubrError
from taubr.inference.linear.estimation import solve_like
from taubr.model.building.builder import Builder
from taubr.model.model import Observed
from taubr.model.pairs import PairEfficiency
from taubr.stats.covariance import standard_deviations, transformed
from taubr.warnings.warning import CodedWarning


def check_pairs(evidence: SolvedPeriod, periods: Sequence[Totals], data: Observed) -> Iterator[CodedWarning]:
    efficiency, solution = evidence.period.efficiency, evidence.solution
    if isinstance(efficiency, PairEfficiency):
        yield from diagnostics.pairs_without_mc(solution, efficiency.share_without_mc(solution.ratios), evidence.errors)
        yield from diagnostics.dependent_decays(solution.model.modes, pair_sums(evidence.totals))
    elif evidence.totals.config.counts_events:
        yield from _ignored_partner(evidence, periods, data)


def _ignored_partner(evidence: SolvedPeriod, periods: Sequence[Totals], data: Observed) -> Iterator[CodedWarning]:
    solution, values, ratios = evidence.solution, evidence.solution.values, evidence.solution.ratios
    try:
        if any(diagnostics.dependent_decays(solution.model.modes, pair_sums(evidence.totals))):
            return
    except NoPairsError:
        return
    model = Builder(periods, independent=False, with_pairs=evidence.totals).model(with_systematics=False)
    period, span = list(model.spans())[periods.index(evidence.totals)]
    assert isinstance(period.efficiency, PairEfficiency)
    # To first order, the shift and its noise are those of the change in the expected counts.
    linear = evidence.response @ (solution.model.expected(values)[0] - model.expected(values)[0])[span]
    change = period.efficiency.covariance_of_change(ratios).of_product(period.shares(ratios))
    noise = standard_deviations(transformed(evidence.response * period.row_scales(values, len(ratios)), change))
    if (is_real := diagnostics.clear_of_noise(linear, noise, evidence.errors)).any():
        try:
            shift = solve_like(solution, model, data).ratios - ratios
        except TaubrError:
            shift = linear
        yield from diagnostics.ignored_partner(model.modes, np.where(is_real, shift, 0), evidence.errors)
