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

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from taubr.errors import TaubrError, quote_names
from taubr.inference.linear.dilution import Dilution, exclusive_basis, share_needed
from taubr.inference.linear.equations import Equations
from taubr.inference.linear.least_squares import LeastSquares, least_squares, p_value
from taubr.inference.linear.thin_rows import variance_factors
from taubr.inference.pulled_noise import LinearMisfit, chi2_with_noise, noisy_systematics
from taubr.inference.weight_noise import LinearFit, WeightNoises, weight_noise
from taubr.model.error_sources import (
    McStatistics,
    SystematicError,
    constraint_shifts,
    error_sources,
    sample_covariances,
)
from taubr.model.exhaustive import idle_preselections
from taubr.model.model import Model, Observed, Period
from taubr.model.noisy_templates import noisy_templates
from taubr.model.pairs import PairEfficiency
from taubr.model.profiled_shifts import ProfiledShifts
from taubr.model.shared_data import rows_with_shared_data, with_shared_data
from taubr.model.shift_noise import ShiftNoise
from taubr.stats.covariance import Floats, null_projector, propagate_covariance, standard_deviations, whitening_matrix
from taubr.stats.rank import independent_rows, require_full_rank

_MOST_ITERATIONS = 200  # of the weights, which settle in about ten unless the MC is very small
_SETTLED = 1e-11  # of the largest ratio; a little above rounding
_LARGEST_JUMP = 0.5  # sigmas between the results of two sets of weights that alternate; a judgement
_CONTRADICTION = 1e-4  # of the counts in a relation that has no error; numbers typed to five digits stay under it
_SINGULAR = 1e-11  # a singular value over the largest, under which it is rounding
_NEGLIGIBLE = 1e-9  # a count or a singular value that is rounding


class NoSolutionError(TaubrError):
    """The equations have no solution near the start."""


@dataclass(frozen=True)
class Solution:
    """The parameters at which the model matches the data.

    Attributes:
        equations: The equations that were solved. In a fit, their combination holds the final weights.
        values: All parameters, of shape (parameters,).
        chi2: The misfit of the selections, with every error.
        ndf: Its degrees of freedom, which are 0 for a square problem.
        p_value: The chance of such a chi2, or None without degrees of freedom.
        weight_noises: How a least-squares fit's weights follow its samples' noise, or None where they cannot.
        pulls: By name, how far the weights pull each systematic that they hold, in sigmas.
    """

    equations: Equations
    values: Floats
    chi2: float = 0.0
    ndf: int = 0
    p_value: float | None = None
    weight_noises: WeightNoises | None = None
    pulls: Mapping[str, float] = field(default_factory=dict)

    @property
    def model(self) -> Model:
        """The model that was solved."""
        return self.equations.model

    @property
    def ratios(self) -> Floats:
        """The ratios of all modes, the fixed ones included."""
        return self.values[: len(self.model.modes)]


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
    if len(rows) == _unknown_count(model):
        return _solve_equations(Equations(model, _row_picker(model, rows)), data, start)
    solution, weights = _fit(model, data, rows, start)
    if not _is_fitted_as_released(model):
        solution = _without_dilution(solution, weights, data, rows, nominal_dilution)
    return _with_chi2(solution, data, rows)


class _Weights(NamedTuple):
    """The least-squares fit near one point.

    Attributes:
        linear: Its design.
        covariance: V, of shape (used selections, used selections).
        fit: The matrices that follow from those two.
    """

    linear: "_Linearised"
    covariance: Floats
    fit: LeastSquares


def _fit(model: Model, data: Observed, rows: list[int], start: Floats) -> tuple[Solution, _Weights]:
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
) -> tuple[Solution, _Weights]:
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
        weights = _weights(model, data, solution.values, rows, shifts)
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


def _sigmas_between(first: Solution, second: Solution, weights: _Weights) -> float:
    """Return the distance between two solutions, in the errors that these weights give."""
    first_counts, _ = first.model.expected(first.values)
    second_counts, _ = first.model.expected(second.values)
    left_inverse = weights.fit.left_inverse
    difference = left_inverse @ weights.linear.to_residuals @ (first_counts - second_counts)
    return float(np.linalg.norm(whitening_matrix(propagate_covariance(left_inverse, weights.covariance)) @ difference))


def _pulls(
    solution: Solution, weights: _Weights, data: Observed, rows: list[int], profiled: ProfiledShifts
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
    diluted: Solution, weights: _Weights, data: Observed, rows: list[int], nominal: Dilution | None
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
    basis = _exclusive_rows(model, data, rows) if nominal is None else nominal.fit.basis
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


def _exclusive_rows(model: Model, data: Observed, rows: list[int]) -> Floats:
    """Return the matrix that takes each row that is used out of those that hold it, of shape (rows, rows).

    Under `sample` the preselection is used too, and becomes the count of the candidates that no selection takes.
    """
    covariance = _predicted_data_covariance(model, data, first_guess(model, data, rows))
    basis = np.eye(model.rows)
    for period, period_rows in model.periods_with_rows():
        used = [row for row in rows if period_rows.start <= row < period_rows.stop]
        if period.normalisation.uses_preselected_count:
            used.append(period_rows.stop - 1)
        if used:
            basis[np.ix_(used, used)] = exclusive_basis(covariance[np.ix_(used, used)])
    return basis


def _linear_fit(solution: Solution, weights: _Weights, data: Observed, basis: Floats) -> LinearFit:
    """Return the fit with these weights near its solution, in the rows that `basis` makes."""
    model = solution.model
    to_residuals = weights.linear.to_residuals @ np.linalg.inv(basis)
    whitening = weights.fit.whitening @ to_residuals
    data_covariance = _predicted_data_covariance(model, data, solution.values)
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


def _with_chi2(solution: Solution, data: Observed, rows: list[int]) -> Solution:
    """Return the solution with its chi2, for which V has every error.

    But for the correction for dilution, chi2 is made of the misfit alone, so it does not depend on the weights that the
    solution used.
    """
    shifts = constraint_shifts(solution.model, solution.values)
    weights = _weights(solution.model, data, solution.values, rows, shifts)
    fit = weights.fit
    expected, _ = solution.model.expected(solution.values)
    residuals = (data.counts - expected)[rows]
    allowed = _CONTRADICTION * np.abs(fit.exact) @ np.abs(data.counts[rows]) + _NEGLIGIBLE
    if (np.abs(fit.exact @ residuals) > allowed).any():
        raise TaubrError(
            "there are more selections than measured modes, and they contradict one another where they have no "
            "error. Give errors on the inputs, or keep one selection for each mode."
        )
    chi2 = _chi2(solution, data, rows, weights)
    return replace(solution, chi2=chi2, ndf=fit.ndf, p_value=p_value(chi2, fit.ndf))


def with_noise_in_chi2(solution: Solution, data: Observed, rows: list[int]) -> Solution:
    """Return the solution with a chi2 that allows for the noise of the systematics' shifts. Nothing else changes."""
    model = solution.model
    noisy = noisy_systematics(model, solution.values) if solution.ndf else []
    if not noisy:
        return solution
    linear = _linearise(model, solution.values, rows)
    misfit = _misfit(model, data, solution.values, rows, linear, noisy)
    with_noise = chi2_with_noise(misfit, model, solution.values, dict.fromkeys(noisy, 0.0), linear.to_residuals)
    chi2 = max(solution.chi2 + with_noise - misfit.chi2(), 0.0)
    return replace(solution, chi2=chi2, p_value=p_value(chi2, solution.ndf))


def _misfit(
    model: Model, data: Observed, values: Floats, rows: list[int], linear: "_Linearised", noisy: list[str]
) -> LinearMisfit:
    """Return the residuals with the raw shifts of the systematics named in `noisy`, and every other error in V."""
    sources = [source for source in error_sources(model) if isinstance(source, SystematicError)]
    noisy_shifts = [source.count_shifts(values) for source in sources if source.systematic in noisy]
    others = {name: systematic for name, systematic in model.systematics.items() if name not in noisy}
    other_shifts = constraint_shifts(replace(model, systematics=others), values)
    expected, _ = model.expected(values)
    return LinearMisfit(
        residuals=(data.counts - expected)[rows],
        covariance=_residual_covariance(model, data, values, linear.to_residuals, other_shifts),
        design=_with_idle_preselections(model, data, linear),
        shifts=linear.to_residuals @ np.hstack([np.zeros((model.rows, 0)), *noisy_shifts]),
    )


def _chi2(solution: Solution, data: Observed, rows: list[int], weights: _Weights) -> float:
    """Return chi2 of the residuals of the used selections, with what the noise of the templates changes in it.

    The minimum of chi2 fits that noise too, so chi2 is taken at the corrected solution. And with u = inv(V) r there, a
    row gives about u_i^2 / inv(V)_ii to it, which is divided by the row's factor in `thin_rows`.
    """
    model = solution.model
    expected, _ = model.expected(solution.values)
    residuals = (data.counts - expected)[rows]
    if solution.weight_noises is None:
        return weights.fit.chi2(residuals)

    from_minimum = np.zeros(len(weights.fit.left_inverse))  # the unknowns at the minimum, less those at the solution
    if solution.equations.dilution is not None:
        of_fit = weights if len(model.periods) > 1 else _weights(model, data, solution.values, rows, shifts=None)
        from_minimum = of_fit.fit.left_inverse @ residuals
    to_residuals = weights.linear.to_residuals
    left_inverse = weights.fit.left_inverse
    of_unknowns = whitening_matrix(propagate_covariance(left_inverse, weights.covariance))
    pulls = np.append(weights.fit.whitening @ residuals, of_unknowns @ from_minimum)

    whitening = (
        np.vstack([weights.fit.whitening, of_unknowns @ left_inverse])
        @ to_residuals
        @ np.linalg.inv(solution.weight_noises.fit.basis)
    )
    weighted_residuals = pulls @ whitening
    inverse_variances = np.square(whitening).sum(axis=0)
    squared_pulls = weighted_residuals**2 / np.where(inverse_variances > 0, inverse_variances, np.inf)
    factors = variance_factors(solution.weight_noises, solution.values, weighted_residuals)
    return max(float(pulls @ pulls + squared_pulls @ (1 / factors - 1)), 0.0)


def _weights(model: Model, data: Observed, values: Floats, rows: list[int], shifts: Floats | None) -> _Weights:
    """Return the least-squares fit for A and V at these parameters. `shifts` are as in `_residual_covariance`."""
    linear = _linearise(model, values, rows)
    covariance = _residual_covariance(model, data, values, linear.to_residuals, shifts)
    if shifts is None:
        return _Weights(linear, covariance, least_squares(linear.design, covariance))
    fit = least_squares(_with_idle_preselections(model, data, linear), covariance)
    of_unknowns = fit.left_inverse[: linear.design.shape[1]]
    return _Weights(linear, covariance, replace(fit, left_inverse=of_unknowns))


def _with_idle_preselections(model: Model, data: Observed, linear: "_Linearised") -> Floats:
    """Return the design with a further unknown for each preselected count whose remainder is idle.

    The fit then takes no notice of that count, by which it would rule out any variation of the selected ones.
    """
    idle = idle_preselections(model, data)
    if not idle:
        return linear.design
    columns = np.hstack([linear.design, linear.to_residuals[:, idle]])
    return columns[:, independent_rows(columns.T)]


class _Linearised(NamedTuple):
    """The fit near one point.

    Attributes:
        design: A, of shape (used selections, unknowns).
        to_residuals: Takes data - expected in all rows to the residuals of the used selections, once N has followed the
            preselected count. Its shape is (used selections, rows).
        directions: The change of the parameters with each unknown, of shape (parameters, unknowns).
    """

    design: Floats
    to_residuals: Floats
    directions: Floats


def _linearise(model: Model, values: Floats, rows: list[int]) -> _Linearised:
    """Return the design matrix at these parameters, with the normalisation's equations held exactly.

    So the design has only those directions of the free parameters that keep these equations. And under `sample`, a
    preselected count that is 1% high raises N by 1%, and with it the signal expected in every selection:

        A = (d expected / d free) @ (those directions)
        residual_i = r_i - r_P * (d expected_i / d N) / (d expected_P / d N),    r = data - expected, P = preselection
    """
    _, jacobian = model.expected(values)  # (rows, parameters)

    # These units give N, the scales and the ratios effects of like size, so that rounding loses none of them.
    effect_sizes = np.linalg.norm(jacobian[:, model.free], axis=0)
    units = 1 / np.where(effect_sizes > 0, effect_sizes, 1)
    constraints = Equations.of_normalisation(model).jacobian(values)[:, model.free] * units
    _, _, right_vectors = np.linalg.svd(constraints / np.linalg.norm(constraints, axis=1, keepdims=True))
    allowed_directions = right_vectors[len(constraints) :].T * units[:, None]  # the null space of the constraints
    design = jacobian[np.ix_(rows, model.free)] @ allowed_directions

    to_residuals = np.eye(model.rows)
    for period, period_rows in model.periods_with_rows():
        if period.normalisation.uses_preselected_count:
            preselection = period_rows.stop - 1
            by_decays = jacobian[:, period.decays.parameters[0]]
            to_residuals[:, preselection] -= by_decays / by_decays[preselection]
    directions = np.zeros((len(values), design.shape[1]))
    directions[model.free] = allowed_directions
    return _Linearised(design, to_residuals[rows], directions)


def _predicted_data_covariance(model: Model, data: Observed, values: Floats) -> Floats:
    """Return the data's covariance as the model predicts it, or their own where it cannot, of shape (rows, rows)."""
    predicted = data.covariance.copy()
    for period, period_rows in model.periods_with_rows():
        if period.predicted_covariance:
            predicted[period_rows, period_rows] = period.data_covariance(values, len(model.modes))
    return with_shared_data(model, data, values, predicted)


def _residual_covariance(
    model: Model, data: Observed, values: Floats, to_residuals: Floats, shifts: Floats | None
) -> Floats:
    """Return V, of shape (used selections, used selections).

    It has the data as the model predicts them, the backgrounds' samples and the MC. `shifts`, of shape (rows, causes),
    adds such errors as those of the scales, fixed ratios, corrections and systematics.
    """
    sources = error_sources(model, _predicted_data_covariance(model, data, values))
    in_fractions = sample_covariances([source for source in sources if source.is_in_fractions], values)
    others = sample_covariances([source for source in sources if not source.is_in_fractions], values)

    covariance = propagate_covariance(to_residuals, np.sum(list(in_fractions.values()), axis=0))
    if model.diagonal_fractions:
        covariance = np.diag(np.diagonal(covariance))
    covariance = covariance + propagate_covariance(to_residuals, np.sum(list(others.values()), axis=0))

    # Data may lie where the MC has no event at all. Only they can then give a variance.
    without_variance = null_projector(covariance)
    if without_variance.any():
        covariance = covariance + propagate_covariance(without_variance @ to_residuals, data.covariance)

    if shifts is not None:
        residual_shifts = to_residuals @ shifts
        covariance = covariance + residual_shifts @ residual_shifts.T
    return covariance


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
    fit = least_squares(_linearise(model, values, rows).design, np.eye(len(rows)))
    return Equations(model, fit.left_inverse @ _row_picker(model, rows))


def with_best_weights(model: Model, data: Observed, values: Floats, rows: list[int]) -> Solution:
    """Return the equations and pulls of a fit whose weights have all that a likelihood profiles, at these values."""
    if len(rows) == _unknown_count(model):
        return Solution(Equations(model, _row_picker(model, rows)), values)
    profiled = ProfiledShifts.of(model, values)
    weights = _weights(model, data, values, rows, profiled.at(values))
    solution = Solution(Equations(model, weights.fit.left_inverse @ _row_picker(model, rows)), values)
    return replace(solution, pulls=_pulls(solution, weights, data, rows, profiled))


def _row_picker(model: Model, rows: list[int]) -> Floats:
    """Return the matrix that picks these rows from all, of shape (len(rows), the model's rows)."""
    return np.eye(model.rows)[rows]


def _unknown_count(model: Model) -> int:
    """Return the number of free parameters that the normalisation's equations leave to the selections."""
    return len(model.free) - len(Equations.of_normalisation(model).by_counts)


def first_guess(model: Model, data: Observed, rows: list[int], ratios: Floats | None = None) -> Floats:
    """Return parameters to start from, in which each free N gives the used selections as many counts as the data have.

    The measured ratios are `ratios`, or by default those of the MC.
    """
    values = model.nominal
    if ratios is not None:
        values[model.measured] = ratios
    for period, period_rows in model.periods_with_rows():
        position = period.decays.parameters[0]
        if model.parameters[position].free:
            used = [row - period_rows.start for row in rows if period_rows.start <= row < period_rows.stop]
            fractions, _ = period.fractions(values[: len(model.modes)])
            selected_fraction = np.abs(fractions[used]).sum()
            selected_data = np.abs(data.counts[period_rows][used]).sum()
            values[position] = selected_data / (selected_fraction or 1) if selected_data else 1
    return values


def require_determined(model: Model, values: Floats, rows: list[int]) -> None:
    """Refuse selections that do not determine every measured mode, and every free scale and N."""
    efficiency = np.vstack([period.efficiency.mean for period in model.periods])
    of_measured = efficiency[np.ix_(list(model.selections), model.measured)]
    measured_modes = [model.modes[position] for position in model.measured]
    require_full_rank(of_measured, list(model.selections.values()), measured_modes)

    unknowns = _unknown_count(model)
    if unknowns <= len(model.measured) and unknowns <= len(rows):
        return
    design = _linearise(model, values, rows).design
    design = design / np.maximum(np.abs(design).max(axis=1, keepdims=True), 1e-300)
    singular_values = np.linalg.svd(design, compute_uv=False)
    if len(singular_values) < unknowns or singular_values[-1] < _SINGULAR * singular_values[0]:
        others = [model.parameters[position].source for position in model.free if position not in model.measured]
        raise TaubrError(
            f"the selections cannot tell {quote_names(dict.fromkeys(others))} from the ratios. Each "
            "free scale or N needs a selection that shows it, such as a control region, or one of a fixed mode."
        )


def informative_rows(model: Model, data: Observed) -> list[int]:
    """Return the rows of the selections to use: all but those that follow from earlier ones, as their union does.

    A selection is left out only if one relation holds for its efficiencies, its data and both their covariances.
    """
    all_rows = list(model.selections)
    if len(all_rows) == _unknown_count(model):
        return all_rows
    modes = len(model.modes)
    used = []
    for period, period_rows in model.periods_with_rows():
        efficiency = period.efficiency.mean
        mc_covariance = period.efficiency.covariance(model.nominal[:modes]).product_covariance(
            np.ones(efficiency.shape[1])
        )
        counts = data.counts[period_rows]
        kept = independent_rows(
            efficiency[:-1], counts[:-1, None], data.covariance[period_rows][:-1], mc_covariance[:-1]
        )
        empty = [row for row in np.flatnonzero(counts[:-1] == 0).tolist() if row not in kept]
        if empty and period.predicted_covariance:
            kept = _with_empty_by_chance(period, first_guess(model, data, all_rows), modes, kept, empty)
        used += [period_rows.start + row for row in kept]
    return _without_rows_of_other_periods(model, data, used)


def _without_rows_of_other_periods(model: Model, data: Observed, rows: list[int]) -> list[int]:
    """Return `rows` without the selections that follow from those of other periods, which have the same data.

    The relation must hold for the expected counts whatever the free and the constrained parameters are. So a
    selection that two periods have is kept in both if each has an N of its own, as it ties those together.
    """
    is_shared = rows_with_shared_data(model, data.covariance)
    candidates = [row for row in rows if is_shared[row] and data.covariance[row, row] > 0]
    if not candidates:
        return rows
    values = first_guess(model, data, rows)
    _, jacobian = model.expected(values)
    design = jacobian[np.ix_(candidates, [*model.free, *model.constrained])]
    design = design / np.maximum(np.abs(design).max(axis=0), 1e-300)
    mc_covariance = McStatistics(model).sample_covariance(values)
    kept = independent_rows(
        design, data.counts[candidates, None], data.covariance[candidates], mc_covariance[candidates]
    )
    redundant = set(candidates).difference(candidates[place] for place in kept)
    return [row for row in rows if row not in redundant]


def _with_empty_by_chance(period: Period, values: Floats, modes: int, kept: list[int], empty: list[int]) -> list[int]:
    """Return `kept` with those of the `empty` rows that could have held events of their own.

    Two selections that are empty by chance look like copies in the data, but their predicted covariance tells them
    apart. The rows are counted within the period.
    """
    predicted, counts_of_given_backgrounds = period.covariance_of_known_overlaps(values, modes)
    has_no_other_events = ~predicted.any(axis=1)
    predicted += np.diag(counts_of_given_backgrounds * has_no_other_events)
    candidates = kept + empty
    independent = [candidates[place] for place in independent_rows(predicted[candidates, :-1])]
    return sorted({*kept, *independent})


def between_periods(solution: Solution, data: Observed, rows: list[int]) -> tuple[float, int]:
    """Return the part of chi2, and of its degrees of freedom, that goes away when each period has ratios of its own."""
    model = solution.model
    values = model.nominal  # a likelihood's pulls are left out, as V has their errors
    values[model.free] = solution.values[model.free]
    linear = _linearise(model, values, rows)
    noisy = noisy_systematics(model, values)
    together = _misfit(model, data, values, rows, linear, noisy)

    # Each period gets its own copy of the design's columns. The copies may repeat one another, so a basis is taken.
    copies = []
    for _, period_rows in model.periods_with_rows():
        is_in_period = np.isin(rows, range(period_rows.start, period_rows.stop))
        copies.append(linear.design * is_in_period[:, None])
    errors = standard_deviations(together.covariance + together.shifts @ together.shifts.T)
    units = np.where(errors > 0, errors, 1)[:, None]
    columns = np.hstack(copies) / units
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    directions, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
    apart = replace(together, design=directions[:, singular_values > _NEGLIGIBLE] * units)

    pulls = dict.fromkeys(noisy, 0.0)
    chi2_together = chi2_with_noise(together, model, values, pulls, linear.to_residuals)
    chi2_apart = chi2_with_noise(apart, model, values, pulls, linear.to_residuals)
    return max(chi2_together - chi2_apart, 0.0), together.if_exact.ndf - apart.if_exact.ndf
