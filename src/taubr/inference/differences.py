"""The difference between the nominal result and that of a check, with its exact error.

Each result moves with its own counts, dB = R dn and dB' = R' dn'. A joint tally has both sets of rows, so its sums of
outer products give the covariance V of (n', n) whatever events the two share, and

    cov(B' - B) = (R', -R) V (R', -R)^T

For a subset with half of the events, this is the usual var(B') - var(B). A scale, a fixed ratio or a systematic adds
the square of the difference between its two shifts.
"""

from dataclasses import dataclass, replace

import numpy as np

from taubr.counts.samples.inspection import jointly, under_check
from taubr.counts.totals.totals import Totals
from taubr.inference.analysis import Problem, Solved, analyse
from taubr.model.building.builder import Builder
from taubr.model.error_sources import constraint_shifts, error_sources, sample_covariances
from taubr.model.model import Model
from taubr.stats.covariance import Floats, correlation, standard_deviations, transformed

_UNTOUCHED = 1e-4  # of a ratio's error: a difference that is known better is rounding, or of second order
_DEGENERATE = 1e-3  # an eigenvalue of the differences' correlation


@dataclass(frozen=True)
class Difference:
    """The check's ratios less the nominal ones, over the measured modes."""

    values: Floats
    covariance: Floats
    if_predicted: Floats  # with the covariance that the model predicts for the data, for where few events differ
    scale: Floats  # the nominal errors

    def chi2(self, covariance: Floats) -> tuple[float, int]:
        errors = standard_deviations(covariance)
        moving = errors > _UNTOUCHED * self.scale
        variances, directions = np.linalg.eigh(correlation(covariance[np.ix_(moving, moving)]))
        pulls, free = (self.values[moving] / errors[moving]) @ directions, variances > _DEGENERATE
        return float(pulls[free] ** 2 @ (1 / variances[free])), int(free.sum())


def problem_under(solved: Solved, check: str) -> Problem:
    return Problem.of([Totals(totals.samples, under_check(totals.counts, check)) for totals in solved.problem.periods])


def difference(nominal: Solved, problem: Problem, check: str) -> Difference:
    other = analyse(problem)
    model, values, periods = nominal.solution.model, nominal.solution.values, nominal.problem.periods
    joint_totals = [Totals(totals.samples, jointly(totals.counts, check)) for totals in periods]
    joint, modes = _joint_model(joint_totals, nominal.solution.ratios), len(model.modes)
    response, measured, predicted = np.zeros((modes, joint.rows)), *np.zeros((2, joint.rows, joint.rows))
    for totals, (period, span), (_, own) in zip(joint_totals, joint.spans(), model.spans(), strict=True):
        response[:, span] = np.hstack([other.errors.response[:, own], -nominal.errors.response[:, own]])
        measured[span, span] = predicted[span, span] = period.data_covariance(values, modes, exactly=True)
        if totals.data is not None and not nominal.problem.hidden:
            measured[span, span] = totals.data.covariance()[:-1, :-1]
    of_samples = sample_covariances(error_sources(joint), values)
    rest = transformed(response, np.sum(list(of_samples.values()), axis=0))
    moves = other.errors.response @ constraint_shifts(other.solution.model, values)
    moves -= nominal.errors.response @ constraint_shifts(model, values)
    block = np.ix_(model.measured, model.measured)
    as_measured, as_predicted = (
        (transformed(response, V) + rest + moves @ moves.T)[block] for V in (measured, predicted)
    )
    change, errors = other.solution.ratios - nominal.solution.ratios, standard_deviations(nominal.covariance)
    return Difference(change[model.measured], as_measured, as_predicted, errors[model.measured])


def _joint_model(totals: list[Totals], ratios: Floats) -> Model:
    """For its covariances at these ratios."""
    model, periods = Builder(totals, independent=False).model(with_systematics=False).without_systematics(), []
    for period in model.periods:
        factors = np.ones_like(period.efficiency.mean)
        factors[len(period.selections)] /= period.shares(ratios).sum() or 1  # as the model does in its last row
        selections = (*period.selections, "", *period.selections)
        periods.append(replace(period, selections=selections, efficiency=period.efficiency.scaled(factors)))
    return replace(model, periods=tuple(periods))
