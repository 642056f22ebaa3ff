"""The default estimator: the model's equations, solved exactly when square and by least squares when not."""

from dataclasses import dataclass, replace

import numpy as np

from taubr.errors import TaubrError, listed
from taubr.inference.linear.equations import Equations
from taubr.inference.linear.least_squares import LeastSquares, independent_rows, least_squares, p_value
from taubr.model.error_sources import constraint_shifts, error_sources, sample_covariances
from taubr.model.model import Model, Observed, Period
from taubr.stats.covariance import Floats, null_projector, standard_deviations, transformed
from taubr.stats.rank import require_full_rank

_MAX_ITERATIONS = 200


@dataclass(frozen=True)
class Solution:
    equations: Equations  # those that were solved
    values: Floats  # of all parameters
    chi2: float = 0.0
    ndf: int = 0
    p_value: float | None = None

    @property
    def model(self) -> Model:
        return self.equations.model

    @property
    def ratios(self) -> Floats:
        """Of all modes, the fixed ones included."""
        return self.values[: len(self.model.modes)]


def informative_rows(model: Model, data: Observed) -> list[int]:
    """All selections' rows but those that repeat earlier ones, as a union of them does, in data and MC alike."""
    rows = list(model.selections)
    if len(rows) == _unknowns(model):
        return rows
    kept = []
    for period, span in model.spans():
        mean = period.efficiency.mean
        spread = period.efficiency.covariance(model.nominal[: len(model.modes)]).of_product(np.ones(mean.shape[1]))
        blocks = (mean, data.counts[span, None], data.covariance[span], spread)
        own = independent_rows(*(block[:-1] for block in blocks))
        if period.predicted_covariance and (
            empty := [row for row in np.flatnonzero(data.counts[span][:-1] == 0).tolist() if row not in own]
        ):
            own = _with_informative(period, first_guess(model, data, rows), len(model.modes), own, empty)
        kept += [span.start + row for row in own]
    return kept


def _with_informative(period: Period, values: Floats, modes: int, kept: list[int], empty: list[int]) -> list[int]:
    """Two selections that are empty by chance do not repeat one another, if they could have held other events."""
    predicted, unknown = period.counted_covariance(values, modes)
    predicted += np.diag(unknown * ~predicted.any(axis=1))
    order = kept + empty
    return sorted({*kept, *(order[place] for place in independent_rows(predicted[order, :-1]))})


def _unknowns(model: Model) -> int:
    """The free parameters that the normalisation's equations leave to the selections."""
    return len(model.free) - len(Equations(model, np.zeros((0, model.rows))).by_counts)


def solve(model: Model, data: Observed, rows: list[int], start: Floats | None = None) -> Solution:
    """Solve the equations of the selections in `rows`. Where there are several roots, `start` decides."""
    chosen = np.eye(model.rows)[rows]
    start = first_guess(model, data, rows) if start is None else start
    require_determined(model, start, rows)
    if len(rows) == _unknowns(model):
        return _root(Equations(model, chosen), data, start)

    # The covariance depends on B, so the weights are iterated. Between periods they have every error, so that one
    # with a large error of its own leaves the result to the others.
    solution = _root(unweighted_equations(model, start, rows), data, start)
    for _ in range(_MAX_ITERATIONS):
        fit = _weigh(model, data, solution.values, rows, with_constraints=len(model.periods) > 1)
        previous, solution = solution, _root(Equations(model, fit.left_inverse @ chosen), data, solution.values)
        if np.abs(solution.ratios - previous.ratios).max() <= 1e-11 * np.abs(solution.ratios).max():
            break
    else:
        raise TaubrError(
            "the least-squares fit does not settle: the selections contradict one another, or the MC is too small "
            "to weigh them. Check the backgrounds, or keep one selection for each mode."
        )
    # Whether the selections agree is judged with every error. The misfit does not depend on the weights that were used.
    fit = _weigh(model, data, solution.values, rows, with_constraints=True)
    residuals = (data.counts - model.expected(solution.values)[0])[rows]
    if (np.abs(fit.exact @ residuals) > 1e-4 * np.abs(fit.exact) @ np.abs(data.counts[rows]) + 1e-9).any():
        raise TaubrError(
            "there are more selections than measured modes, and they contradict one another where they have no "
            "error. Give errors on the inputs, or keep one selection for each mode."
        )
    pulls = fit.whitening @ residuals
    return replace(
        solution, chi2=float(pulls @ pulls), ndf=len(pulls), p_value=p_value(float(pulls @ pulls), len(pulls))
    )


def solve_like(solution: Solution, varied: Model, data: Observed) -> Solution:
    """Another model, solved with this solution's weights."""
    return _root(Equations(varied, solution.equations.combination), data, solution.values)


def best_equations(model: Model, data: Observed, values: Floats, rows: list[int]) -> Equations:
    """Those of a fit that has every error in its weights, as a likelihood does."""
    chosen = np.eye(model.rows)[rows]
    if len(rows) == _unknowns(model):
        return Equations(model, chosen)
    return Equations(model, _weigh(model, data, values, rows, with_constraints=True).left_inverse @ chosen)


def between_periods(solution: Solution, data: Observed, rows: list[int]) -> tuple[float, int]:
    """The part of chi2, and of its degrees of freedom, that goes away when each period has ratios of its own."""
    model, values = solution.model, solution.model.nominal
    values[model.free] = solution.values[model.free]
    design, folding = _linearised(model, values, rows)
    covariance = _statistical_covariance(model, data, values, folding)
    shifts = folding @ constraint_shifts(model, values)
    covariance += shifts @ shifts.T
    units = np.where(np.diagonal(covariance) > 0, standard_deviations(covariance), 1)[:, None]
    separate = (
        np.hstack([design * np.isin(rows, range(span.start, span.stop))[:, None] for _, span in model.spans()]) / units
    )
    directions, sizes, _ = np.linalg.svd(
        separate / np.maximum(np.linalg.norm(separate, axis=0), 1e-300), full_matrices=False
    )
    residuals = (data.counts - model.expected(values)[0])[rows]
    together, apart = (
        least_squares(free, covariance).whitening @ residuals for free in (design, directions[:, sizes > 1e-9] * units)
    )
    return max(float(together @ together - apart @ apart), 0.0), len(together) - len(apart)


def require_determined(model: Model, values: Floats, rows: list[int]) -> None:
    efficiency = np.vstack([period.efficiency.mean for period in model.periods])[:, model.measured]
    names = [model.modes[column] for column in model.measured]
    require_full_rank(efficiency[list(model.selections)], list(model.selections.values()), names)
    if len(rows) >= _unknowns(model) <= len(model.measured):
        return
    design, _ = _linearised(model, values, rows)
    design = design / np.maximum(np.abs(design).max(axis=1, keepdims=True), 1e-300)
    sizes = np.linalg.svd(design, compute_uv=False)
    if len(sizes) < design.shape[1] or sizes[-1] < 1e-11 * sizes[0]:
        others = (model.parameters[position] for position in model.free if position not in model.measured)
        raise TaubrError(
            f"the selections cannot tell {listed(dict.fromkeys(part.source for part in others))} from the ratios. Each "
            "free scale or N needs a selection that shows it, such as a control region, or one of a fixed mode."
        )


def unweighted_equations(model: Model, values: Floats, rows: list[int]) -> Equations:
    design, _ = _linearised(model, values, rows)
    return Equations(model, least_squares(design, np.eye(len(rows))).left_inverse @ np.eye(model.rows)[rows])


def first_guess(model: Model, data: Observed, rows: list[int], ratios: Floats | None = None) -> Floats:
    """The nominal values, or these `ratios`, with each free N such that the selections hold as many as the data."""
    values = model.nominal
    values[model.measured] = values[model.measured] if ratios is None else ratios
    for period, span in model.spans():
        if model.parameters[position := period.decays.parameters[0]].free:
            own = [row - span.start for row in rows if span.start <= row < span.stop]
            fractions = np.abs(period.fractions(values[: len(model.modes)])[0][own]).sum()
            values[position] = np.abs(data.counts[span][own]).sum() / (fractions or 1) or 1
    return values


def _root(equations: Equations, data: Observed, start: Floats) -> Solution:
    model, (values,) = equations.model, equations.roots(start[None], data.counts[None])
    if not (equations.are_linear or np.isfinite(values).all()):
        raise NoRootError(
            "no ratios reproduce the data: Newton's method does not converge. Check the normalisation and its "
            "units, the backgrounds and the fixed ratios, and that the selections determine every mode."
        )
    for period in model.periods:
        if not (np.isfinite(values).all() and period.decays.at(values) > 0):
            raise TaubrError(
                f"`normalisation: {period.normalisation.name}` finds no positive number of decays. The data select "
                "nothing, or the backgrounds and fixed modes exceed them: check data.cut, the preselection and the "
                "scales."
            )
    return Solution(equations, values)


class NoRootError(TaubrError):
    """The equations have no root near the start."""


def _linearised(model: Model, values: Floats, rows: list[int]) -> tuple[Floats, Floats]:
    """The design matrix of the selections in `rows`, and the matrix that takes all residuals to theirs.

    The normalisation's equations hold exactly. So the design has only the directions of the free parameters that keep
    them, and under `sample` a residual of the preselected count moves N, and with it every selection.
    """
    slopes = model.expected(values)[1]
    _, held = Equations(model, np.zeros((0, model.rows))).misfit(values, np.zeros(model.rows))
    sizes = np.linalg.norm(slopes[:, model.free], axis=0)
    units = 1 / np.where(sizes > 0, sizes, 1)  # which give N, the scales and the ratios like effects
    held = held[:, model.free] * units
    directions = np.linalg.svd(held / np.linalg.norm(held, axis=1, keepdims=True))[2][len(held) :].T * units[:, None]
    folding = np.eye(model.rows)
    for period, span in model.spans():
        if period.normalisation.uses_preselected_count:
            by_decays = slopes[:, period.decays.parameters[0]]
            folding[:, span.stop - 1] -= by_decays / by_decays[span.stop - 1]
    return slopes[np.ix_(rows, model.free)] @ directions, folding[rows]


def _statistical_covariance(model: Model, data: Observed, values: Floats, folding: Floats) -> Floats:
    """Of the folded residuals: from the data as the model predicts them, the backgrounds and the MC."""
    predicted = data.covariance.copy()
    for period, span in model.spans():
        if period.predicted_covariance:
            predicted[span, span] = period.data_covariance(values, len(model.modes))
    sources = error_sources(model, predicted)
    in_fractions = sample_covariances([source for source in sources if source.is_in_fractions], values)
    others = sample_covariances([source for source in sources if not source.is_in_fractions], values)
    of_counts = transformed(folding, np.sum(list(in_fractions.values()), axis=0))
    of_counts = np.diag(np.diagonal(of_counts)) if model.diagonal_fractions else of_counts
    covariance = of_counts + transformed(folding, np.sum(list(others.values()), axis=0))
    # Data may lie where the MC has no event at all. Only they can then give a variance.
    unseen = null_projector(covariance)
    return covariance + transformed(unseen @ folding, data.covariance) if unseen.any() else covariance


def _weigh(model: Model, data: Observed, values: Floats, rows: list[int], with_constraints: bool) -> LeastSquares:
    design, folding = _linearised(model, values, rows)
    covariance = _statistical_covariance(model, data, values, folding)
    if with_constraints:
        shifts = folding @ constraint_shifts(model, values)
        covariance = covariance + shifts @ shifts.T
    return least_squares(design, covariance)
