"""Counts -> Model -> the solution with its errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from taubr.counts.totals.totals import Totals
from taubr.errors import TaubrError
from taubr.inference.linear.estimation import Solution, informative_rows, solve
from taubr.inference.linear.propagation import Errors, propagate
from taubr.inference.linear.roots import solve_with_other_solutions
from taubr.inference.systematics import SystematicEffect, profiled_systematics, solve_under_systematics
from taubr.model.building.builder import Builder
from taubr.model.model import Model, Observed
from taubr.model.pairs import PairEfficiency
from taubr.stats.covariance import Floats, transformed

if TYPE_CHECKING:
    from taubr.inference.likelihood.fitting import Fit

_SEEN = 0.01  # of the mean information that a selection has on a ratio


@dataclass(frozen=True)
class Problem:
    """What there is to solve, with the full correlations and without."""

    periods: Sequence[Totals]
    full: tuple[Model, Observed]
    independent: tuple[Model, Observed]
    rows: list[int]  # of the selections to use
    hidden: tuple[int, ...] = ()  # rows whose data a blind search has put aside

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

    def with_counts(self, counts: Floats, values: Floats) -> "Problem":
        """With other data, whose covariance is that predicted at these parameters."""
        both = []
        for model, data in (self.full, self.independent):
            covariance = data.covariance.copy()
            for totals, (period, span) in zip(self.periods, model.spans(), strict=True):
                if not totals.config.fractions:
                    covariance[span, span] = period.data_covariance(values, len(model.modes), exactly=True)
            both.append((model, Observed(counts, covariance)))
        return replace(self, full=both[0], independent=both[1], rows=informative_rows(*both[0]))


@dataclass(frozen=True)
class Solved:
    problem: Problem
    solution: Solution
    other_solutions: list[Floats]  # the ratios of any other solutions
    data: Observed
    errors: Errors
    systematics: list[SystematicEffect]
    fit: "Fit | None" = None  # under `fit: likelihood`

    @property
    def data_as_solved(self) -> Observed:
        """Data for which the solution's equations hold. A likelihood's bounds and pulls are not in those."""
        if self.fit is None:
            return self.data
        basis, values = np.linalg.pinv(self.fit.likelihood.rows.basis), self.solution.values
        covariance = transformed(np.asarray(basis, float), self.fit.row_covariances["data_stat"])
        return Observed(self.solution.model.expected(values)[0], covariance)

    @cached_property
    def sources(self) -> dict[str, Floats]:
        return self.errors.sources | self._systematic_covariances

    @cached_property
    def _systematic_covariances(self) -> dict[str, Floats]:
        return {source: shifts.T @ shifts for source, shifts in self.systematic_shifts.items()}

    @property
    def systematic_shifts(self) -> dict[str, Floats]:
        """By source, rows over all modes whose outer products sum to each systematic's covariance."""
        return {effect.source: effect.shifts[:, : len(self.solution.ratios)] for effect in self.systematics}

    @cached_property
    def covariance(self) -> Floats:
        """Of all modes."""
        return np.asarray(np.sum(list(self.sources.values()), axis=0))

    def covariance_if_independent(self) -> Floats:
        if self.solution.model.diagonal_fractions:
            return self.covariance
        model, data = self.problem.independent
        if self.fit:  # the same estimator, to first order
            alike = replace(self.solution, equations=replace(self.solution.equations, model=model))
            means = model.expected(self.fit.filled.x[: len(alike.values)])[0]
            of_empty = np.diag(means * ~data.covariance.any(axis=1) * (data.counts == 0))
            errors = propagate(alike, replace(data, covariance=data.covariance + of_empty))
        else:
            errors = propagate(solve(model, data, self.problem.rows, self.solution.values), data)
        return np.asarray(np.sum(list((errors.sources | self._systematic_covariances).values()), axis=0))

    def error_of(self, gradient: Floats) -> float:
        """Of a function of the parameters, such as N, from all sources."""
        moves = np.vstack([np.zeros_like(gradient), *(effect.shifts for effect in self.systematics)]) @ gradient
        return float(np.sqrt(max(float(gradient @ self.errors.of_parameters @ gradient + moves @ moves), 0)))


def analyse(problem: Problem) -> Solved:
    configs = [totals.config for totals in problem.periods]
    model, data = problem.independent if configs[0].correlations == "none" else problem.full

    if configs[0].uses_likelihood:
        solved = _by_likelihood(problem)
        sought = [column for column, mode in enumerate(configs[0].modes.values()) if mode.limit and configs[0].blind]
        return _by_likelihood(_without_signal(solved, sought)) if sought else solved
    solution, *rivals = _solutions(model, data, problem.rows)
    errors = propagate(solution, data)
    systematics = solve_under_systematics(solution, data, problem.rows)
    return Solved(problem, solution, [rival.ratios for rival in rivals], data, errors, systematics)


def _without_signal(solved: Solved, sought: list[int]) -> Problem:
    """For a blind search, whose errors and chi2 would tell its events: the backgrounds stand in where it is seen."""
    model, values, counts = solved.solution.model, solved.solution.model.nominal, solved.data.counts.copy()
    values[model.free], values[sought] = solved.solution.values[model.free], 0
    (expected, slopes), hidden = model.expected(values), list[int]()
    for _, span in model.spans():
        seen = slopes[span][:-1, sought] ** 2 / (np.abs(expected[span][:-1, None]) + 1)
        own = span.start + np.flatnonzero((seen > _SEEN * seen.sum(axis=0) / len(seen)).any(axis=1))
        counts[span.stop - 1] += (expected - counts)[own].sum()
        counts[own], hidden = expected[own], [*hidden, *own.tolist()]
    return replace(solved.problem.with_counts(counts, values), hidden=tuple(hidden))


def _solutions(model: Model, data: Observed, rows: list[int]) -> list[Solution]:
    by_pair = [period.efficiency for period in model.periods if isinstance(period.efficiency, PairEfficiency)]
    if not by_pair:  # only these can give several
        return [solve(model, data, rows)]
    solution, rivals = solve_with_other_solutions(model, data, rows, by_pair[0].partners.is_complete)
    return [solution, *rivals]


def _by_likelihood(problem: Problem) -> Solved:
    from taubr.inference.likelihood.solving import errors_of, fitted  # and with it scipy.optimize

    model, data = problem.full
    try:
        with np.errstate(all="ignore"):
            starts = [solution.values for solution in _solutions(model, data, problem.rows)]
    except TaubrError:  # as with very few events
        starts = []
    found, solution, rivals = fitted(model, data, problem.rows, starts)
    errors, moves, response = errors_of(found, solution, data)
    systematics = profiled_systematics(solution, moves, response)
    return Solved(problem, solution, rivals, data, errors, systematics, found)
