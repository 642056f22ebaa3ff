"""The efficiency matrix as the model sees it, and the errors of single ratios n_ij / N_j."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from taubr.stats.covariance import ColumnCovariance, Floats, MatrixCovariance

_ONE_SIGMA_TAIL = 0.15865525393145707  # the chance that a Gaussian lies over one sigma above its mean
_ROUNDING = 1e-12  # a ratio of two equal sums may miss 1 by this much


class Efficiency(Protocol):
    """The matrix eps[i, j]: the chance that a decay of mode j passes selection i.

    It has a row for each selection and a last one for the preselection. It has a column for each mode, and perhaps a
    last one for the decays of no mode. `ratios` is B, of shape (..., modes).
    """

    @property
    def mean(self) -> Floats:
        """n_ij / N_j, the matrix at the MC's own ratios, of shape (rows, columns)."""

    def at(self, ratios: Floats, /) -> Floats:
        """Return eps(B), of shape (..., rows, columns)."""

    def jacobian_through_partner(self, ratios: Floats, shares: Floats, /) -> Floats | float:
        """Return sum_j shares[j] * d eps[i, j] / d B[m], of shape (..., rows, modes)."""

    def covariance(self, ratios: Floats, /) -> MatrixCovariance:
        """Return the covariance of eps(B) at this B, from the size of the MC."""

    def scaled(self, factors: Floats) -> "Efficiency":
        """Return the matrix with each element multiplied by its factor, of shape (rows, columns)."""


@dataclass(frozen=True)
class ConstantEfficiency:
    """An `Efficiency` that does not depend on the ratios, as in the paper.

    Attributes:
        mean: eps, of shape (rows, columns).
        mc_covariance: Its covariance.
    """

    mean: Floats
    mc_covariance: MatrixCovariance

    def at(self, _ratios: Floats, /) -> Floats:
        """Return eps, which is the same at any ratios."""
        return self.mean

    def jacobian_through_partner(self, _ratios: Floats, _shares: Floats, /) -> float:
        """Return 0, as the other tau plays no part."""
        return 0.0

    def covariance(self, _ratios: Floats, /) -> MatrixCovariance:
        """Return the covariance of eps."""
        return self.mc_covariance

    def scaled(self, factors: Floats) -> "ConstantEfficiency":
        """Return the matrix with each element multiplied by its factor."""
        return ConstantEfficiency(self.mean * factors, self.mc_covariance.scaled(factors))


def binomial_variances(efficiency: Floats, generated: Floats, squares: Floats, cross: Floats, total: Floats) -> Floats:
    """Return the variance of each eps = n / N for weighted candidates that are all independent.

        var(eps) = max(var(n) - 2 eps cov(n, N) + eps^2 var(N), 0) / N^2

    Without weights, var(n) = cov(n, N) = n and var(N) = N, which gives the binomial eps (1 - eps) / N.

    Args:
        efficiency: eps. The other arrays broadcast against it.
        generated: N, the sum of the weights of all candidates.
        squares: var(n), the sum over the selected candidates of their squared weights in n.
        cross: cov(n, N), the sum over the selected candidates of their weight in n times their weight in N.
        total: var(N), the sum over all candidates of their squared weights in N.
    """
    variance_of_residual = squares - 2 * efficiency * cross + efficiency**2 * total
    return np.maximum(variance_of_residual, 0) / generated**2


def multinomial_covariance(selected: Floats, generated: Floats) -> ColumnCovariance:
    """Return cov(eps) for unweighted counts in exclusive selections.

        cov(eps_ij, eps_kj) = (delta_ik eps_ij - eps_ij eps_kj) / N_j,    and 0 between different modes j

    Args:
        selected: n_ij, of shape (rows, modes).
        generated: N_j, of shape (modes,).
    """
    unselected = np.maximum(generated - selected.sum(axis=0), 0)
    return ColumnCovariance(
        selected / generated**2, selected / generated, unselected / generated**2, np.ones_like(selected)
    )


def edge_widths(efficiency: Floats, effective_generated: Floats) -> Floats:
    """Return the length of the central 68.27% Clopper-Pearson interval of each element at 0 or 1, and 0 for the others.

    Such an element has no binomial error. With none of N selected, the interval ends where (1 - eps)^N is one tail of
    a Gaussian, so its length is 1 - 0.1587^(1 / N).

    Args:
        efficiency: eps, of shape (selections, modes).
        effective_generated: N as an effective count, (sum w)^2 / sum w^2, of the same shape.
    """
    is_at_edge = (efficiency == 0) | (np.abs(efficiency - 1) < _ROUNDING)
    width = -np.expm1(np.log(_ONE_SIGMA_TAIL) / effective_generated)
    return np.where(is_at_edge, width, 0.0)
