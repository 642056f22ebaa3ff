"""Generalised least squares that allows a singular covariance."""

from dataclasses import dataclass

import numpy as np

from taubr.stats.covariance import Floats, standard_deviations

_NEGLIGIBLE = 1e-10  # of a variance, in units in which the inputs have variance 1


@dataclass(frozen=True)
class LeastSquares:
    left_inverse: Floats  # the estimate is left_inverse @ observations
    whitening: Floats  # whitening @ residuals has unit covariance, and one element a degree of freedom
    exact: Floats  # combinations of the residuals that have no error, and so must vanish


def least_squares(design: Floats, covariance: Floats) -> LeastSquares:
    """The best linear unbiased estimator, for a design matrix of full column rank.

    The covariance is never inverted. The observations split into a part that the parameters explain and a misfit,
    and the estimate is corrected by its regression on the misfit.
    """
    sigma = standard_deviations(covariance)
    sigma = np.where(sigma > 0, sigma, sigma.max() or 1.0)
    unit = covariance / sigma / sigma[:, None]
    basis, triangle = np.linalg.qr(design / sigma[:, None], mode="complete")
    size = design.shape[1]
    explained, misfit = basis[:, :size], basis[:, size:]
    variances, directions = np.linalg.eigh(misfit.T @ unit @ misfit)
    varying = variances > _NEGLIGIBLE
    whitening = (misfit @ directions[:, varying] / np.sqrt(variances[varying])).T
    corrected = explained.T - explained.T @ unit @ whitening.T @ whitening
    left_inverse = np.linalg.solve(triangle[:size], corrected)
    return LeastSquares(left_inverse / sigma, whitening / sigma, (misfit @ directions[:, ~varying]).T / sigma)


def independent_rows(*blocks: Floats) -> list[int]:
    """The rows, taken in order, that are not one and the same combination of earlier rows in every block."""
    rows = np.hstack([block / (np.abs(block).max() or 1) for block in blocks])
    found, kept = np.zeros_like(rows), list[int]()
    for position, row in enumerate(rows):
        basis = found[: len(kept)]
        remainder = row - (basis @ row) @ basis
        remainder -= (basis @ remainder) @ basis  # a second pass restores the orthogonality that rounding loses
        if np.linalg.norm(remainder) > 1e-9 * np.linalg.norm(row):
            found[len(kept)] = remainder / np.linalg.norm(remainder)
            kept.append(position)
    return kept


def p_value(chi2: float, ndf: int) -> float | None:
    if not ndf:
        return None
    from scipy.special import chdtrc

    return float(chdtrc(ndf, chi2))
