"""The efficiency matrix as the model sees it, and the errors of ratios n_ij / N_j."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from taubr.stats.covariance import ColumnCovariance, Floats, MatrixCovariance

_ONE_SIGMA_TAIL = 0.15865525393145707


class Efficiency(Protocol):
    """eps[i, j]: a row for each selection and a last one for the preselection, and a column for each mode.

    A further column, if there is one, is for the decays of no mode. `ratios` is B, with any batch axes in front.
    """

    @property
    def mean(self) -> Floats:
        """n_ij / N_j, the matrix at the MC's own ratios."""

    def at(self, ratios: Floats, /) -> Floats:
        """eps(B), of shape (..., rows, columns)."""

    def through_partner(self, ratios: Floats, shares: Floats, /) -> Floats | float:
        """sum_j shares[j] * d eps[i, j] / d B[m], of shape (..., rows, modes)."""

    def covariance(self, ratios: Floats, /) -> MatrixCovariance:
        """Of eps(B) at this B, from the size of the MC."""

    def scaled(self, factors: Floats) -> "Efficiency":
        """With each element multiplied by its factor."""


@dataclass(frozen=True)
class ConstantEfficiency:
    """The paper's case: a matrix that does not depend on the ratios."""

    mean: Floats
    spread: MatrixCovariance

    def at(self, _: Floats, /) -> Floats:
        return self.mean

    def through_partner(self, _: Floats, __: Floats, /) -> float:
        return 0.0

    def covariance(self, _: Floats, /) -> MatrixCovariance:
        return self.spread

    def scaled(self, factors: Floats) -> "ConstantEfficiency":
        return ConstantEfficiency(self.mean * factors, self.spread.scaled(factors))


def binomial_variances(efficiency: Floats, generated: Floats, squares: Floats, cross: Floats, total: Floats) -> Floats:
    """eps (1 - eps) / N, generalised to weights, with every candidate taken as independent.

    Over the selected, `squares` sums the numerator's weight squared and `cross` its product with the denominator's.
    `total` sums the denominator's weight squared over all.
    """
    return np.maximum(squares - 2 * efficiency * cross + efficiency**2 * total, 0) / generated**2


def multinomial_covariance(selected: Floats, generated: Floats) -> ColumnCovariance:
    """cov(eps) for unweighted counts in exclusive selections."""
    unselected = np.maximum(generated - selected.sum(axis=0), 0)
    return ColumnCovariance(
        selected / generated**2, selected / generated, unselected / generated**2, np.ones_like(selected)
    )


def edge_widths(efficiency: Floats, effective_generated: Floats) -> Floats:
    """The length of the central 68.27% Clopper-Pearson interval of each element at 0 or 1; zero for the others."""
    at_edge = (efficiency == 0) | (np.abs(efficiency - 1) < 1e-12)
    return np.where(at_edge, -np.expm1(np.log(_ONE_SIGMA_TAIL) / effective_generated), 0.0)
