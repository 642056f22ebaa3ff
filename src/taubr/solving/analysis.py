"""Counts -> Model -> the solution with its errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from taubr.counts.totals import Totals
from taubr.solving.building import Builder
from taubr.solving.systematics import Systematics, evaluate_systematics
from taubr.stats.covariance import Floats
from taubr.stats.estimation import Solution, informative_rows, solve
from taubr.stats.model import Model, Observed
from taubr.stats.pairs import PairEfficiency
from taubr.stats.propagation import Errors, propagate
from taubr.stats.roots import solve_with_rivals


@dataclass(frozen=True)
class Problem:
    """What there is to solve, with the full correlations and without."""

    periods: Sequence[Totals]
    full: tuple[Model, Observed]
    independent: tuple[Model, Observed]
    rows: list[int]  # of the selections to use

    @classmethod
    def of(cls, periods: Sequence[Totals]) -> "Problem":
        both = []
        for independent in (False, True):
            builder = Builder(periods, independent)
            # Between periods the systematics are in the weights, and so bear on the other kind of errors too.
            is_used = independent == (periods[0].config.correlations == "none") or len(periods) > 1
            model = builder.model(with_systematics=is_used)
            both.append((model, builder.data(model)))
        # Which selections are redundant shows only in the correlations, even where those are then ignored.
        return cls(periods, both[0], both[1], informative_rows(*both[0]))


@dataclass(frozen=True)
class Solved:
    problem: Problem
    solution: Solution
    rivals: list[Floats]  # the ratios of any other solutions
    data: Observed
    errors: Errors
    systematics: Systematics

    @cached_property
    def sources(self) -> dict[str, Floats]:
        return self.errors.sources | self.systematics.sources

    @cached_property
    def covariance(self) -> Floats:
        """Of all modes."""
        return np.asarray(np.sum(list(self.sources.values()), axis=0))

    def covariance_if_independent(self) -> Floats:
        if self.solution.model.diagonal_fractions:
            return self.covariance
        model, data = self.problem.independent
        errors = propagate(solve(model, data, self.problem.rows, self.solution.values), data)
        return np.asarray(np.sum(list((errors.sources | self.systematics.sources).values()), axis=0))

    def error_of(self, gradient: Floats) -> float:
        """Of a function of the parameters, such as N, from all sources."""
        moves = np.vstack([np.zeros_like(gradient), *self.systematics.of_parameters.values()]) @ gradient
        return float(np.sqrt(max(float(gradient @ self.errors.of_parameters @ gradient + moves @ moves), 0)))


def analyse(problem: Problem) -> Solved:
    configs = [totals.config for totals in problem.periods]
    model, data = problem.independent if configs[0].correlations == "none" else problem.full
    by_pair = [period.efficiency for period in model.periods if isinstance(period.efficiency, PairEfficiency)]
    if by_pair:  # only these can give several solutions
        solution, rivals = solve_with_rivals(model, data, problem.rows, by_pair[0].partners.is_complete)
    else:
        solution, rivals = solve(model, data, problem.rows), []
    errors = propagate(solution, data)
    keys = {name: systematic for config in configs for name, systematic in config.systematics.items()}
    return Solved(
        problem, solution, rivals, data, errors, evaluate_systematics(keys, solution, data, problem.rows, errors)
    )
