"""Counts -> Model -> the solution with its errors, by the fit that the config asks for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from taubr.counts.totals.missing_sums import systematics_without_errors
from taubr.counts.totals.sharing import Sharing
from taubr.counts.totals.totals import Totals
from taubr.errors import TaubrError
from taubr.inference.empty_selections import with_fillable_selections
from taubr.inference.linear.estimation import solve
from taubr.inference.linear.goodness import with_noise_in_chi2
from taubr.inference.linear.other_solutions import solve_with_other_solutions
from taubr.inference.linear.propagation import Errors, propagate
from taubr.inference.linear.solution import Solution
from taubr.inference.linear.used_rows import informative_rows
from taubr.inference.pulled_noise import pulled_noise
from taubr.inference.systematics import SystematicEffect, profiled_systematics, solve_under_systematics
from taubr.model.building.builder import Builder
from taubr.model.error_sources import DATA_STAT
from taubr.model.model import Model, Observed
from taubr.model.pairs import PairEfficiency
from taubr.model.shared_data import with_shared_data
from taubr.stats.covariance import Floats, covariance_factor, propagate_covariance

if TYPE_CHECKING:
    from taubr.inference.likelihood.fitting import Fit

# A blind search hides a selection that has this much of the mean information that one has on the sought ratio. It is a
# judgement: a selection with less could show a signal only if that were far beyond discovery in the others.
_SHOWS_SIGNAL = 0.01


class ModelAndData(NamedTuple):
    """A model with the data that it is compared with."""

    model: Model
    data: Observed


@dataclass(frozen=True)
class Problem:
    """What there is to solve.

    Attributes:
        periods: Each period's counts with its config.
        sharing: What the periods have in common.
        full: The model and the data with all correlations.
        independent: The same under `correlations: none`. Every result quotes those errors too.
        rows: The rows of the selections to use.
        hidden: The rows whose data a blind search has put aside.
    """

    periods: Sequence[Totals]
    sharing: Sharing
    full: ModelAndData
    independent: ModelAndData
    rows: list[int]
    hidden: tuple[int, ...] = ()

    @classmethod
    def of(cls, periods: Sequence[Totals]) -> "Problem":
        """Return the problem of these periods."""
        sharing = Sharing(periods)
        full = _build(periods, sharing, independent=False)
        independent = _build(periods, sharing, independent=True)
        # Which selections are redundant shows only in the correlations, even where those are then ignored.
        return cls(periods, sharing, full, independent, _rows_to_use(periods, full))

    def with_counts(self, counts: Floats, values: Floats) -> "Problem":
        """Return the problem with other data, of shape (rows,), whose covariance is that predicted at `values`."""

        def with_other_data(model: Model, data: Observed) -> ModelAndData:
            """Return one of the two models with those data. Given fractions keep their covariance."""
            covariance = data.covariance.copy()
            for totals, (period, rows) in zip(self.periods, model.periods_with_rows(), strict=True):
                if not totals.config.fractions:
                    covariance[rows, rows] = period.data_covariance(values, len(model.modes), exactly=True)
            return ModelAndData(model, Observed(counts, with_shared_data(model, data, values, covariance)))

        full = with_other_data(*self.full)
        independent = with_other_data(*self.independent)
        return replace(self, full=full, independent=independent, rows=_rows_to_use(self.periods, full))


def _rows_to_use(periods: Sequence[Totals], full: ModelAndData) -> list[int]:
    """Return the rows of the selections from which the config's fit can learn something."""
    rows = informative_rows(full.model, full.data)
    if periods[0].config.uses_likelihood:
        return with_fillable_selections(full.model, full.data, rows)
    return rows


def _build(periods: Sequence[Totals], sharing: Sharing, independent: bool) -> ModelAndData:
    """Return the model and the data, with all correlations or without."""
    is_asked_for = independent == (periods[0].config.correlations == "none")
    # The other model needs the systematics only between periods, where they are in the fit's weights.
    builder = Builder(periods, independent, sharing=sharing)
    model = builder.model(with_systematics=is_asked_for or len(periods) > 1)
    return ModelAndData(model, builder.data(model))


@dataclass(frozen=True)
class Solved:
    """A solved analysis. Its modes include the fixed ones.

    Attributes:
        problem: What was solved.
        solution: The solution.
        other_solutions: The ratios of any other solutions that the data allow.
        data: The data that were used.
        errors: The errors from every source but the systematics.
        systematics: The effect of each systematic.
        fit: The likelihood fit, or None for the default one.
    """

    problem: Problem
    solution: Solution
    other_solutions: list[Floats]
    data: Observed
    errors: Errors
    systematics: list[SystematicEffect]
    fit: "Fit | None" = None

    @cached_property
    def sources(self) -> dict[str, Floats]:
        """The covariance of the ratios from each source of error, of shape (modes, modes)."""
        return self.errors.sources | self._systematic_covariances

    @cached_property
    def covariance(self) -> Floats:
        """The total covariance of the ratios, of shape (modes, modes)."""
        return np.asarray(np.sum(list(self.sources.values()), axis=0))

    @property
    def systematic_shifts(self) -> dict[str, Floats]:
        """By source, rows whose outer products sum to each systematic's covariance, of shape (rows, modes)."""
        modes = len(self.solution.ratios)
        return {effect.source: effect.shifts[:, :modes] for effect in self.systematics}

    @cached_property
    def _systematic_covariances(self) -> dict[str, Floats]:
        """By source, each systematic's covariance of the ratios."""
        return {source: shifts.T @ shifts for source, shifts in self.systematic_shifts.items()}

    def shifts_for_toys(self) -> list[Floats]:
        """Return independent shifts of the ratios, each of shape (modes,), that toys with held weights cannot show.

        They are the systematics', those of the pulled noise, and a likelihood's second-order term. The default fit has
        that term in its equations.
        """
        solution = self.solution
        modes = len(solution.ratios)
        if self.fit is None:
            added = pulled_noise(solution.model, solution.values, solution.pulls, self.errors.response)
        else:
            added = self.fit.added_covariances
        shifts: list[Floats] = []
        for of_systematic in self.systematic_shifts.values():
            shifts.extend(of_systematic)
        for covariance in added.values():
            shifts.extend(covariance_factor(covariance[:modes, :modes]).T)
        return shifts

    @property
    def data_as_solved(self) -> Observed:
        """Data for which the solution's equations hold, as toys need them.

        A likelihood's bounds and pulls are not in those equations, so there these are the expected counts.
        """
        if self.fit is None:
            return self.data
        to_model_rows = self.fit.likelihood.rows.to_model_rows
        expected, _ = self.solution.model.expected(self.solution.values)
        return Observed(expected, propagate_covariance(to_model_rows, self.fit.row_covariances[DATA_STAT]))

    def covariance_if_independent(self) -> Floats:
        """Return the total covariance that `correlations: none` would give. The systematics keep their shifts."""
        if self.solution.model.diagonal_fractions:
            return self.covariance
        model, data = self.problem.independent
        if self.fit is None:
            solution = solve(model, data, self.problem.rows, self.solution.values)
        else:
            # The same weights give the same estimator, to first order. An empty selection takes its mean as variance.
            solution = replace(self.solution, equations=replace(self.solution.equations, model=model))
            means, _ = model.expected(self.fit.error_point.x[: len(solution.values)])
            is_empty = ~data.covariance.any(axis=1) & (data.counts == 0)
            data = replace(data, covariance=data.covariance + np.diag(means * is_empty))
        sources = propagate(solution, data).sources | self._systematic_covariances
        covariances = list(sources.values())
        if self.fit is not None:  # what a likelihood has beyond the first order is taken to stay as it is
            modes = len(model.modes)
            covariances += [added[:modes, :modes] for added in self.fit.added_covariances.values()]
        return np.asarray(np.sum(covariances, axis=0))

    def error_of(self, gradient: Floats) -> float:
        """Return the total error of a function of the parameters, such as N, from its gradient."""
        variance = float(gradient @ self.errors.parameter_covariance @ gradient)
        for effect in self.systematics:
            shifts = effect.shifts @ gradient
            variance += float(shifts @ shifts)
        return float(np.sqrt(max(variance, 0)))


def analyse(problem: Problem) -> Solved:
    """Solve a problem by the fit that its config asks for."""
    config = problem.periods[0].config
    if not config.uses_likelihood:
        return _solve_by_default_fit(problem)
    solved = _solve_by_likelihood(problem)
    sought = [position for position, mode in enumerate(config.modes.values()) if mode.limit]
    if config.blind and sought:
        return _solve_by_likelihood(_with_signal_region_hidden(solved, sought))
    return solved


def _solve_by_default_fit(problem: Problem) -> Solved:
    """Solve by inversion or least squares, and again under each variation of each systematic."""
    is_independent = problem.periods[0].config.correlations == "none"
    model, data = problem.independent if is_independent else problem.full
    solution, *others = _linear_solutions(model, data, problem.rows)
    return Solved(
        problem=problem,
        solution=with_noise_in_chi2(solution, data, problem.rows),
        other_solutions=[other.ratios for other in others],
        data=data,
        errors=propagate(solution, data),
        systematics=solve_under_systematics(solution, data, problem.rows, systematics_without_errors(problem.periods)),
    )


def _linear_solutions(model: Model, data: Observed, rows: list[int]) -> list[Solution]:
    """Return the default fit's solution, and then any others that the data allow. Only `pairs` can give several."""
    for period in model.periods:
        if isinstance(period.efficiency, PairEfficiency):
            solution, others = solve_with_other_solutions(model, data, rows, period.efficiency.partners.is_complete)
            return [solution, *others]
    return [solve(model, data, rows)]


def _solve_by_likelihood(problem: Problem) -> Solved:
    """Solve by the likelihood, starting from the default fit's solutions."""
    from taubr.inference.likelihood.solving import likelihood_errors, solve_by_likelihood  # and with it scipy.optimize

    model, data = problem.full
    try:
        with np.errstate(all="ignore"):
            starts = [solution.values for solution in _linear_solutions(model, data, problem.rows)]
    except TaubrError:  # as with very few events
        starts = []
    fit, solution, other_solutions = solve_by_likelihood(model, data, problem.rows, starts)
    errors, shifts, response = likelihood_errors(fit, solution, data)
    return Solved(
        problem=problem,
        solution=solution,
        other_solutions=other_solutions,
        data=data,
        errors=errors,
        systematics=profiled_systematics(solution, shifts, response),
        fit=fit,
    )


def _with_signal_region_hidden(solved: Solved, sought: list[int]) -> Problem:
    """Return the problem with the prediction without signal in place of the data, wherever signal could be seen.

    In a blind search even the errors and chi2 would tell how many events the signal region holds. A selection's
    information on a ratio is (d expected / d B)^2 / (expected + 1).

    Args:
        solved: The analysis, solved with the real data.
        sought: The positions of the modes that have a `limit`.
    """
    model = solved.solution.model
    values = model.nominal
    values[model.free] = solved.solution.values[model.free]
    values[sought] = 0
    expected, jacobian = model.expected(values)

    counts = solved.data.counts.copy()
    hidden: list[int] = []
    for _, rows in model.periods_with_rows():
        preselection = rows.stop - 1
        selections = slice(rows.start, preselection)
        information = jacobian[selections][:, sought] ** 2 / (np.abs(expected[selections, None]) + 1)
        shows_signal = (information > _SHOWS_SIGNAL * information.mean(axis=0)).any(axis=1)
        signal_rows = rows.start + np.flatnonzero(shows_signal)
        counts[preselection] += (expected - counts)[signal_rows].sum()  # which holds those events too
        counts[signal_rows] = expected[signal_rows]
        hidden += signal_rows.tolist()
    return replace(solved.problem.with_counts(counts, values), hidden=tuple(hidden))
