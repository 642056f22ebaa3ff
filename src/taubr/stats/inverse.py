"""The inverse of the efficiency matrix at a solution, with its errors and the determinant's."""

from dataclasses import dataclass

import numpy as np

from taubr.stats.covariance import Floats, MatrixCovariance, sandwich_tensor
from taubr.stats.estimation import Solution
from taubr.stats.paper import Determinant, determinant_from


@dataclass(frozen=True)
class Inverse:
    """With more selections than modes, the left inverse that the fit's weights make. d inv = -inv @ d eps @ inv."""

    efficiency: Floats  # (rows, columns), as the model has it
    spread: MatrixCovariance
    values: Floats  # (measured modes, selections)
    measured: list[int]
    used: Floats  # the rows of the selections that were solved, and the columns of the measured modes

    @classmethod
    def at(cls, solution: Solution) -> "Inverse":
        (period,), measured = solution.model.periods, solution.model.measured
        efficiency, combination = period.efficiency.at(solution.ratios), solution.equations.combination
        values = np.asarray(np.linalg.solve(combination @ efficiency[:, measured], combination[:, :-1]), float)
        used = efficiency[combination.any(axis=0)][:, measured]
        return cls(efficiency, period.efficiency.covariance(solution.ratios), values, measured, used)

    def _padded(self) -> tuple[Floats, Floats]:
        """The inverse as the left and as the right factor of the whole of eps."""
        right = np.zeros((self.efficiency.shape[1], self.values.shape[1]))
        right[self.measured] = self.values
        return np.pad(self.values, [(0, 0), (0, 1)]), right

    def errors(self) -> Floats:
        return np.sqrt(np.maximum(self.spread.of_sandwich(*self._padded()), 0))

    def covariance(self) -> Floats:
        left, right = self._padded()
        return sandwich_tensor(left, self.spread, right)

    def determinant(self) -> Determinant:
        """d det / det = tr(inv @ d eps). The value for a matrix that is not square is sqrt(det(eps^T eps))."""
        relative_variance = self.spread.of_sum(np.pad(self._padded()[1].T, [(0, 1), (0, 0)]))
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
        left, right = self._padded()
        square = left @ self.spread.of_square(np.pad(right, [(0, 0), (0, 1)]))[:, self.measured]
        largest = np.abs(np.linalg.eigvals(square)).max()
        return float(largest**-0.5) if largest else np.inf
