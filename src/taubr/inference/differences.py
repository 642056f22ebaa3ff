"""The difference between the nominal result and that of a check, with its exact error.

Each result moves with its own counts, dB = R dn and dB' = R' dn'. A joint tally has both sets of rows, so its sums of
outer products give the covariance V of (n', n) whatever events the two share, and

    cov(B' - B) = (R', -R) V (R', -R)^T

For a subset with half of the events, this is the usual var(B') - var(B). A scale, a fixed ratio or a systematic adds
the square of the difference between its two shifts. In a fit, R has the second-order term of the MC's noise, and the
scatter of the two corrections for dilution cancels as far as their rows have the same events.
"""

from dataclasses import dataclass, replace

import numpy as np

from taubr.counts.samples.inspection import counts_under_check, joint_counts
from taubr.counts.totals.totals import Totals
from taubr.inference.analysis import Problem, Solved, analyse
from taubr.inference.weight_noise import sum_of_squares
from taubr.model.building.builder import Builder
from taubr.model.error_sources import constraint_shifts, error_sources, sample_covariances
from taubr.model.model import Model
from taubr.model.shared_data import with_shared_data
from taubr.stats.covariance import Floats, correlation, propagate_covariance, standard_deviations

_UNTOUCHED = 1e-4  # of a ratio's error: a difference that is known better is rounding, or of second order
_DEGENERATE = 1e-3  # an eigenvalue of the differences' correlation, under which second-order terms would dominate chi2


@dataclass(frozen=True)
class Difference:
    """The check's ratios less the nominal ones, over the measured modes.

    Attributes:
        values: The differences.
        covariance: Their covariance, with the data's own.
        if_predicted: Their covariance with the data's as predicted, which is better where few events differ.
        nominal_errors: The errors of the nominal ratios.
    """

    values: Floats
    covariance: Floats
    if_predicted: Floats
    nominal_errors: Floats

    def chi2(self, covariance: Floats) -> tuple[float, int]:
        """Return chi2 of the differences from 0 under one of the two covariances, and its degrees of freedom.

        Ratios that the check cannot move are left out, and so are combinations that hardly vary, such as their sum
        under unitarity.
        """
        errors = standard_deviations(covariance)
        can_move = errors > _UNTOUCHED * self.nominal_errors
        pulls = self.values[can_move] / errors[can_move]
        variances, directions = np.linalg.eigh(correlation(covariance[np.ix_(can_move, can_move)]))
        independent_pulls = pulls @ directions
        varies = variances > _DEGENERATE
        return float(independent_pulls[varies] ** 2 @ (1 / variances[varies])), int(varies.sum())


def problem_under(solved: Solved, check: str) -> Problem:
    """Return what there is to solve under a cross-check, or under one value of a scan."""
    return Problem.of(
        [Totals(totals.samples, counts_under_check(totals.counts, check)) for totals in solved.problem.periods]
    )


def difference(nominal: Solved, problem: Problem, check: str) -> Difference:
    """Solve a check's problem, and return its difference from the nominal result."""
    checked = analyse(problem)
    model = nominal.solution.model
    values = nominal.solution.values
    modes = len(model.modes)
    joint_totals = [Totals(totals.samples, joint_counts(totals.counts, check)) for totals in nominal.problem.periods]
    builder = Builder(joint_totals, independent=False)
    joint = _joint_model(builder, nominal.solution.ratios)
    joint_data = builder.data(joint)

    response = np.zeros((modes, joint.rows))  # (R', -R)
    row_scatter = np.zeros_like(response)  # likewise
    checked_scatter = _scatter_by_row(checked)
    nominal_scatter = _scatter_by_row(nominal)
    predicted_data = np.zeros((joint.rows, joint.rows))
    is_predicted = np.zeros(joint.rows, bool)
    for totals, (period, joint_rows), (_, rows) in zip(
        joint_totals, joint.periods_with_rows(), model.periods_with_rows(), strict=True
    ):
        response[:, joint_rows] = np.hstack([checked.errors.response[:, rows], -nominal.errors.response[:, rows]])
        row_scatter[:, joint_rows] = np.hstack([checked_scatter[:, rows], -nominal_scatter[:, rows]])
        predicted_data[joint_rows, joint_rows] = period.data_covariance(values, modes, exactly=True)
        # There may be no data, or a blind search must not use them.
        is_predicted[joint_rows] = totals.data is None or bool(nominal.problem.hidden)
    predicted_data = with_shared_data(joint, joint_data, values, predicted_data)
    measured_data = np.where(is_predicted, predicted_data, joint_data.covariance)

    of_samples = sample_covariances(error_sources(joint), values)  # the MC and the backgrounds
    samples_covariance = np.sum(list(of_samples.values()), axis=0)
    from_samples = propagate_covariance(response, samples_covariance)
    checked_shifts = checked.errors.response @ constraint_shifts(checked.solution.model, values)
    nominal_shifts = nominal.errors.response @ constraint_shifts(model, values)
    shifts = checked_shifts - nominal_shifts
    scatter = sum_of_squares(row_scatter, samples_covariance)
    without_data = from_samples + shifts @ shifts.T + scatter

    measured_block = np.ix_(model.measured, model.measured)
    return Difference(
        values=(checked.solution.ratios - nominal.solution.ratios)[model.measured],
        covariance=(propagate_covariance(response, measured_data) + without_data)[measured_block],
        if_predicted=(propagate_covariance(response, predicted_data) + without_data)[measured_block],
        nominal_errors=standard_deviations(nominal.covariance)[model.measured],
    )


def _scatter_by_row(solved: Solved) -> Floats:
    """Return each row's part in the scatter of the correction for dilution, of shape (modes, rows)."""
    solution = solved.solution
    if solution.equations.dilution is None:
        return np.zeros_like(solved.errors.response)
    return solution.equations.dilution.scatter_by_row(solution.values)[: len(solution.ratios)]


def _joint_model(builder: Builder, ratios: Floats) -> Model:
    """Return a model whose rows are the check's and then the nominal ones. It serves only for their covariances.

    The model divides its last row, the preselection, by the sum of the decays' shares: see `Period.row_scales`. To this
    model the check's preselection is just one more selection, so it is divided likewise here, at these ratios.
    """
    model = builder.model(with_systematics=False).without_systematics()
    periods = []
    for period in model.periods:
        preselection_of_check = len(period.selections)
        factors = np.ones_like(period.efficiency.mean)
        factors[preselection_of_check] /= period.shares(ratios).sum() or 1
        selections = (*period.selections, "", *period.selections)
        periods.append(replace(period, selections=selections, efficiency=period.efficiency.scaled(factors)))
    return replace(model, periods=tuple(periods))
