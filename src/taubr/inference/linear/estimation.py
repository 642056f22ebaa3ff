"""The default estimator: the model's equations, solved exactly when they are square and by least squares when not.

With more selections than unknowns, the fit solves

    A^T V^-1 (data - expected) = 0

A is the derivative of the expected counts by the free parameters. V is the covariance of data - expected: that of the
data as the model predicts it, plus those of the backgrounds' samples and of the MC. For a constant V this is the
minimum of chi2 = r^T V^-1 r. But V depends on the ratios, so the equations are solved with V held, and V is then
updated, until the ratios settle. A and V are as noisy as the MC, so the settled equations are solved once more,
with the correction in `dilution`.

Scales, fixed ratios, corrections and systematics are not in V but are propagated afterwards, except between periods.
There V has only the profiled part of each systematic. The chi2 that is reported has every error in V, whole.

Wherever a function here takes `rows`, those are the model's rows of the selections that are used.
"""

from dataclasses import replace

import numpy as np

from taubr.errors import TaubrError
from taubr.inference.linear.dilution import Dilution, share_needed
from taubr.inference.linear.equations import Equations
from taubr.inference.linear.goodness import with_chi2
from taubr.inference.linear.least_squares import least_squares
from taubr.inference.linear.solution import Solution
from taubr.inference.linear.used_rows import first_guess, require_determined
from taubr.inference.linear.weights import (
    Weights,
    exclusive_rows,
    linearise,
    predicted_data_covariance,
    unknown_count,
    weights_at,
)
from taubr.inference.weight_noise import LinearFit, WeightNoises, weight_noise
from taubr.model.error_sources import (
    SystematicError,
    error_sources,
    sample_covariances,
)
from taubr.model.model import Model, Observed
from taubr.model.noisy_templates import noisy_templates
from taubr.model.pairs import PairEfficiency
from taubr.model.profiled_shifts import ProfiledShifts
from taubr.model.shift_noise import ShiftNoise
from taubr.stats.covariance import Floats, propagate_covariance, whitening_matrix

_MOST_ITERATIONS = 200  # of the weights, which settle in about ten unless the MC is very small
_SETTLED = 1e-11  # of the largest ratio; a little above rounding
_LARGEST_JUMP = 0.5  # sigmas between the results of two sets of weights that alternate; a judgement


class NoSolutionError(TaubrError):
    """The equations have no solution near the start."""


def solve(model: Model, data: Observed, rows: list[int], start: Floats | None = None) -> Solution:
    """Return the solution of the selections in `rows`. Where there are several, the parameters `start` decide."""
    if start is None:
        start = first_guess(model, data, rows)
    return _solve(model, data, rows, start, nominal_dilution=None)


def solve_with_new_weights(
    solution: Solution, varied: Model, data: Observed, rows: list[int], noise: ShiftNoise | None, side: str
) -> Solution:
    """Return the solution of another model, with weights of its own.

    Its misfit cannot tell whether the data have the MC's noise, so it keeps the nominal solution's answer to that.
    `noise` and `side` are as in `solve_with_same_weights`.
    """
    dilution = solution.equations.dilution
    if dilution is not None and dilution.needed_share < 1:
        dilution = dilution.under(varied, solution.values, noise, side)
    return _solve(varied, data, rows, solution.values, dilution)


def _solve(model: Model, data: Observed, rows: list[int], start: Floats, nominal_dilution: Dilution | None) -> Solution:
    """Return the exact solution of a square problem, or else the fit."""
    require_determined(model, start, rows)
    if len(rows) == unknown_count(model):
        return _solve_equations(Equations(model, _row_picker(model, rows)), data, start)
    solution, weights = _fit(model, data, rows, start)
    if not _is_fitted_as_released(model):
        solution = _without_dilution(solution, weights, data, rows, nominal_dilution)
    return with_chi2(solution, data, rows)


def _fit(model: Model, data: Observed, rows: list[int], start: Floats) -> tuple[Solution, Weights]:
    """Return the least-squares solution and its weights, which are iterated from equal ones.

    Between periods the weights have every error, so that one with a large error of its own leaves the result to the
    others.
    """
    solution = _solve_equations(unweighted_equations(model, start, rows), data, start)
    if len(model.periods) == 1:
        return _settle_weights(solution, data, rows, profiled=None)

    profiled = ProfiledShifts.of(model, solution.values)
    solution, weights = _settle_weights(solution, data, rows, profiled)
    if profiled.dropped and any(isinstance(period.efficiency, PairEfficiency) for period in model.periods):
        # What is dropped depends on the ratios, so it is worked out once more at the result.
        profiled = ProfiledShifts.of(model, solution.values)
        solution, weights = _settle_weights(solution, data, rows, profiled)
    return replace(solution, pulls=_pulls(solution, weights, data, rows, profiled)), weights


def _settle_weights(
    solution: Solution, data: Observed, rows: list[int], profiled: ProfiledShifts | None
) -> tuple[Solution, Weights]:
    """Return the solution that its own weights give, starting from another. `profiled` joins the weights, if given.

    The data's predicted covariance has a threshold, so the weights may jump between two sets for ever. Either set is
    as good as the other if their results are within half a sigma. That with the larger first ratio is then returned.
    """
    model = solution.model
    previous = solution
    for _ in range(_MOST_ITERATIONS):
        before_previous = previous
        previous = solution
        shifts = None if profiled is None else profiled.at(solution.values)
        weights = weights_at(model, data, solution.values, rows, shifts)
        equations = Equations(model, weights.fit.left_inverse @ _row_picker(model, rows))
        solution = _solve_equations(equations, data, solution.values)
        if _have_same_ratios(solution, previous):
            return solution, weights
        is_upper_of_two = solution.ratios.tolist() > previous.ratios.tolist()
        if is_upper_of_two and _have_same_ratios(solution, before_previous):
            if _sigmas_between(solution, previous, weights) < _LARGEST_JUMP:
                return solution, weights
            break
    raise TaubrError(
        "the least-squares fit does not settle: the selections contradict one another, or the MC is too small "
        "to weigh them. Check the backgrounds, or keep one selection for each mode."
    )


def _have_same_ratios(first: Solution, second: Solution) -> bool:
    """Return whether two solutions agree but for rounding."""
    return bool(np.abs(first.ratios - second.ratios).max() <= _SETTLED * np.abs(first.ratios).max())


def _sigmas_between(first: Solution, second: Solution, weights: Weights) -> float:
    """Return the distance between two solutions, in the errors that these weights give."""
    first_counts, _ = first.model.expected(first.values)
    second_counts, _ = first.model.expected(second.values)
    left_inverse = weights.fit.left_inverse
    difference = left_inverse @ weights.linear.to_residuals @ (first_counts - second_counts)
    return float(np.linalg.norm(whitening_matrix(propagate_covariance(left_inverse, weights.covariance)) @ difference))


def _pulls(
    solution: Solution, weights: Weights, data: Observed, rows: list[int], profiled: ProfiledShifts
) -> dict[str, float]:
    """Return by name how far weights with the profiled shifts pull each systematic that is one parameter, in sigmas.

    For the profiled shift p that is p^T V^-1 r, with the residuals r at the minimum.
    """
    model = solution.model
    expected, _ = model.expected(solution.values)
    whitening = weights.fit.whitening
    weighted_residuals = whitening.T @ (whitening @ (data.counts - expected)[rows])
    pulls = {}
    for source in error_sources(model):
        if isinstance(source, SystematicError) and model.systematics[source.systematic].kind.is_one_parameter:
            (shift,) = profiled.of_source(source, solution.values).T
            pulls[source.systematic] = float(weighted_residuals @ weights.linear.to_residuals @ shift)
    return pulls


def _is_fitted_as_released(model: Model) -> bool:
    """Return whether the counts are of format 1, which are not corrected, so that published numbers come out again."""
    period = model.periods[0]
    return period.totals is not None and period.totals.counts.has_format_1 and period.predicted_covariance is None


def _without_dilution(
    diluted: Solution, weights: Weights, data: Observed, rows: list[int], nominal: Dilution | None
) -> Solution:
    """Return the solution with the same weights, once its equations are corrected for the noise of the templates.

    The weights are not iterated again. The correction holds for any, and they gain nothing by following the result.

    Args:
        diluted: The solution without the correction.
        weights: Its weights.
        data: The data.
        rows: The rows of the selections that are used.
        nominal: The nominal model's correction, if this model is a variation of that.
    """
    model = diluted.model
    basis = exclusive_rows(model, data, first_guess(model, data, rows), rows) if nominal is None else nominal.fit.basis
    samples = noisy_templates(model, basis)
    if not samples:
        return diluted
    fit = _linear_fit(diluted, weights, data, basis)
    noises = weight_noise(fit, samples)
    dilution = Dilution.of(fit, noises)
    diluted = replace(diluted, weight_noises=WeightNoises(fit, noises))
    if dilution is None:
        return diluted

    def solved_with(correction: Dilution) -> Solution:
        """Return the solution under one form of the correction."""
        solution = _solve_equations(replace(diluted.equations, dilution=correction), data, diluted.values)
        return replace(solution, weight_noises=diluted.weight_noises, pulls=diluted.pulls)

    if nominal is not None:
        return solved_with(replace(dilution, data_offsets=nominal.data_offsets))
    expected, _ = model.expected(diluted.values)
    share = share_needed(weights.fit.chi2((data.counts - expected)[rows]), weights.fit.ndf)
    values = solved_with(dilution.scaled(share)).values
    equations = replace(diluted.equations, dilution=dilution.moving_by(share, values))
    return replace(diluted, equations=equations, values=values)


def _linear_fit(solution: Solution, weights: Weights, data: Observed, basis: Floats) -> LinearFit:
    """Return the fit with these weights near its solution, in the rows that `basis` makes."""
    model = solution.model
    to_residuals = weights.linear.to_residuals @ np.linalg.inv(basis)
    whitening = weights.fit.whitening @ to_residuals
    data_covariance = predicted_data_covariance(model, data, solution.values)
    of_samples = sample_covariances(error_sources(model), solution.values)
    return LinearFit(
        model=model,
        values=solution.values,
        basis=basis,
        response=weights.fit.left_inverse @ to_residuals,
        directions=weights.linear.directions,
        estimate_covariance=propagate_covariance(weights.fit.left_inverse, weights.covariance),
        misfit_weights=whitening.T @ whitening,
        data_covariance=propagate_covariance(basis, data_covariance),
        sample_covariances={source: propagate_covariance(basis, of_rows) for source, of_rows in of_samples.items()},
    )


def _solve_equations(equations: Equations, data: Observed, start: Floats) -> Solution:
    """Return the solution of these equations, and refuse one that does not exist or has no positive N."""
    (values,) = equations.solve(start[None], data.counts[None])
    is_finite = np.isfinite(values).all()
    if not (is_finite or equations.are_linear):
        raise NoSolutionError(
            "no ratios reproduce the data: Newton's method does not converge. Check the normalisation and its "
            "units, the backgrounds and the fixed ratios, and that the selections determine every mode."
        )
    for period in equations.model.periods:
        if not (is_finite and period.decays.at(values) > 0):
            raise TaubrError(
                f"`normalisation: {period.normalisation.name}` finds no positive number of decays. The data select "
                "nothing, or the backgrounds and fixed modes exceed them: check data.cut, the preselection and the "
                "scales."
            )
    return Solution(equations, values)


def solve_with_same_weights(
    solution: Solution, varied: Model, data: Observed, noise: ShiftNoise | None = None, side: str = ""
) -> Solution:
    """Return the solution of another model, with the weights of this one held.

    Args:
        solution: The nominal solution.
        varied: The other model.
        data: The data.
        noise: That of the systematic under which the model is varied, if its events may differ from the nominal ones.
        side: The name of that variation.
    """
    dilution = solution.equations.dilution
    if dilution is not None:
        dilution = dilution.under(varied, solution.values, noise, side)
    return _solve_equations(Equations(varied, solution.equations.combination, dilution), data, solution.values)


def unweighted_equations(model: Model, values: Floats, rows: list[int]) -> Equations:
    """Return the equations of a fit in which all selections have the same weight."""
    fit = least_squares(linearise(model, values, rows).design, np.eye(len(rows)))
    return Equations(model, fit.left_inverse @ _row_picker(model, rows))


def with_best_weights(model: Model, data: Observed, values: Floats, rows: list[int]) -> Solution:
    """Return the equations and pulls of a fit whose weights have all that a likelihood profiles, at these values."""
    if len(rows) == unknown_count(model):
        return Solution(Equations(model, _row_picker(model, rows)), values)
    profiled = ProfiledShifts.of(model, values)
    weights = weights_at(model, data, values, rows, profiled.at(values))
    solution = Solution(Equations(model, weights.fit.left_inverse @ _row_picker(model, rows)), values)
    return replace(solution, pulls=_pulls(solution, weights, data, rows, profiled))


def _row_picker(model: Model, rows: list[int]) -> Floats:
    """Return the matrix that picks these rows from all, of shape (len(rows), the model's rows)."""
    return np.eye(model.rows)[rows]
