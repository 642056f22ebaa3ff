"""The inverse of the efficiency matrix at a solution, with its errors and the determinant's."""

from dataclasses import dataclass

import numpy as np

from taubr.inference.linear.estimation import Solution
from taubr.stats.covariance import Floats, MatrixCovariance, sandwich_tensor
from taubr.stats.paper import Determinant, determinant_from


@dataclass(frozen=True)
class _Sample:
    """One MC sample's share of the error, for the periods that use it."""

    spread: MatrixCovariance  # of its eps, with the preselection's row and any column of no mode
    left: Floats  # (measured modes, its rows): the inverse's columns of those periods, added up
    columns: Floats  # (its columns, measured modes): 1 where they are the same mode


@dataclass(frozen=True)
class Inverse:
    """With more selections than modes, the left inverse that the fit's weights make. d inv = -inv @ d eps @ inv."""

    efficiency: Floats  # (selections, modes), the periods one above the other
    efficiency_variances: Floats
    values: Floats  # (measured modes, selections)
    used: Floats  # the rows of the selections that were solved, and the columns of the measured modes
    samples: list[_Sample]

    @classmethod
    def at(cls, solution: Solution) -> "Inverse":
        model, ratios, rows = solution.model, solution.ratios, list(solution.model.selections)
        spreads = [period.efficiency.covariance(ratios) for period in model.periods]
        efficiency = np.vstack([period.efficiency.at(ratios)[:, : len(ratios)] for period in model.periods])
        variances = np.vstack([spread.variances()[:, : len(ratios)] for spread in spreads])
        combination = _of_fractions(solution)
        values = np.asarray(np.linalg.solve(combination @ efficiency[:, model.measured], combination), float)
        samples: dict[str, _Sample] = {}
        for (period, span), spread in zip(model.spans(), spreads, strict=True):
            columns = np.eye(period.efficiency.mean.shape[1])[:, model.measured]
            samples.setdefault(period.mc, _Sample(spread, 0 * values[:, span], columns)).left[:] += values[:, span]
        used = efficiency[solution.equations.combination.any(axis=0)][:, model.measured]
        return cls(efficiency[rows], variances[rows], values[:, rows], used, list(samples.values()))

    def errors(self) -> Floats:
        variances = [part.spread.of_sandwich(part.left, part.columns @ self.values) for part in self.samples]
        return np.asarray(np.sqrt(np.maximum(np.sum(variances, axis=0), 0)))

    def covariance(self) -> Floats:
        parts = [sandwich_tensor(part.left, part.spread, part.columns @ self.values) for part in self.samples]
        return np.asarray(np.sum(parts, axis=0))

    def determinant(self) -> Determinant:
        """d det / det = tr(inv @ d eps). The value for a matrix that is not square is sqrt(det(eps^T eps))."""
        relative_variance = sum(part.spread.of_sum((part.columns @ part.left).T) for part in self.samples)
        if self.used.shape[0] == self.used.shape[1]:
            sign, log_magnitude = np.linalg.slogdet(self.used)
            return determinant_from(sign, log_magnitude, relative_variance)
        return determinant_from(1, np.linalg.slogdet(self.used.T @ self.used)[1] / 2, relative_variance)

    def weakest_significance(self) -> float:
        """How many sigmas the matrix is from singular in the one direction in which it is nearest.

        The true inverse is inv(1 + X) @ inv, with X = inv @ d eps. Linear errors drop X^2, so this is 1 / sqrt of the
        largest eigenvalue of its mean. det/sigma adds up all directions: 20 separate modes, each known to 4%, give
        det/sigma = 25 / sqrt(20) = 5.6, where this gives 25. Near a singular matrix the two agree.
        """
        parts = [part.left @ part.spread.of_square(part.columns @ part.left) @ part.columns for part in self.samples]
        largest = np.abs(np.linalg.eigvals(np.sum(parts, axis=0))).max()
        return float(largest**-0.5) if largest else np.inf


def _of_fractions(solution: Solution) -> Floats:
    """The combinations of the fractions that give the ratios, of shape (measured modes, rows)."""
    model, values, combination = solution.model, solution.values, solution.equations.combination
    # The other free parameters are projected out, but for each N that the normalisation's own equations fix.
    fixed_otherwise = [p.decays.parameters[0] for p in model.periods if p.normalisation.uses_preselected_count]
    fixed_otherwise += [p.decays.parameters[0] for p in model.periods if p.normalisation.fixes_sum_of_ratios][:1]
    if others := [position for position in model.free if position not in model.measured + fixed_otherwise]:
        effects = combination @ model.expected(values)[1][:, others]
        combination = np.linalg.svd(effects / np.linalg.norm(effects, axis=0))[0][:, len(others) :].T @ combination
    decays = np.array([period.decays.at(values) for period in model.periods for _ in range(len(period.selections) + 1)])
    return np.asarray(combination * (decays / decays[0]))
