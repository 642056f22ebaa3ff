"""Efficiencies n_ij / N_j and their errors, from sums over events."""

import numpy as np

from taubr.stats.covariance import ColumnCovariance, Floats, FullCovariance

_ONE_SIGMA_TAIL = 0.15865525393145707


def ratio_covariance_in_place(products: Floats, efficiency: Floats, generated: Floats) -> FullCovariance:
    """cov(eps) from the covariance [i, j, k, l] of the sums, whose last row is N_j. `products` is used up."""
    # d eps_ij = (d n_ij - eps_ij d N_j) / N_j, applied to one index pair and then to the other, a row at a time.
    for row, values in zip(products[:-1], efficiency, strict=True):
        row -= values[:, None, None] * products[-1]
        row /= generated[:, None, None]
        row[:, :-1] -= efficiency * row[:, -1:]
        row /= generated
    return FullCovariance(products[:-1, :, :-1])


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
