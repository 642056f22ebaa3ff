"""Generalised least squares that allows a singular covariance.

For observations y = A x + noise of covariance V, the estimate that minimises chi2 = (y - A x)^T V^-1 (y - A x) is

    x = (A^T V^-1 A)^-1 A^T V^-1 y

Two measurements of one number, 10 +- 1 and 20 +- 2, give the weighted mean 12 and chi2 = 100 / 5:

>>> fit = least_squares(np.ones((2, 1)), np.diag([1.0, 4.0]))
>>> measured = np.array([10.0, 20.0])
>>> (fit.left_inverse @ measured).round(9).tolist(), round(fit.chi2(measured), 9)
([12.0], 20.0)
"""

from dataclasses import dataclass

import numpy as np

from taubr.stats.covariance import Floats, standard_deviations

_NEGLIGIBLE_VARIANCE = 1e-10  # in units in which each observation has variance 1; what is smaller is rounding


@dataclass(frozen=True)
class LeastSquares:
    """The matrices of one fit. Each acts on the observations, or on their residuals from any point of the model.

    Attributes:
        left_inverse: The estimate is left_inverse @ observations. Its shape is (parameters, observations).
        whitening: whitening @ residuals has unit covariance. Its shape is (degrees of freedom, observations).
        exact: Combinations of the residuals that have no error, and so must vanish. Its shape is (any, observations).
    """

    left_inverse: Floats
    whitening: Floats
    exact: Floats

    @property
    def ndf(self) -> int:
        """The number of degrees of freedom."""
        return len(self.whitening)

    def chi2(self, residuals: Floats) -> float:
        """Return chi2 at its minimum."""
        pulls = self.whitening @ residuals
        return float(pulls @ pulls)


def least_squares(design: Floats, covariance: Floats) -> LeastSquares:
    """Return the best linear unbiased estimator, which is the formula at the top wherever V has an inverse.

    V is never inverted, as selections that overlap can make it singular. Instead A = Q R splits the observations into
    e = Q^T y, which the parameters can explain, and the misfit m = P^T y, where P spans the rest. The misfit has the
    mean 0 whatever x is, so it measures noise alone. Taking out the part of e that is correlated with it gives

        x = R^-1 (e - cov(e, m) cov(m)^-1 m)        chi2 = m^T cov(m)^-1 m

    Directions in which the misfit has no variance are left out of both, and returned as `exact`.

    Args:
        design: A, of shape (observations, parameters) and full column rank.
        covariance: V, of shape (observations, observations).
    """
    # Work in units of each observation's error. One without an error takes the largest unit.
    errors = standard_deviations(covariance)
    units = np.where(errors > 0, errors, errors.max() or 1.0)
    scaled_covariance = covariance / units / units[:, None]
    scaled_design = design / units[:, None]

    parameters = design.shape[1]
    basis, triangle = np.linalg.qr(scaled_design, mode="complete")
    explained = basis[:, :parameters]  # Q
    misfit = basis[:, parameters:]  # P

    variances, directions = np.linalg.eigh(misfit.T @ scaled_covariance @ misfit)
    has_variance = variances > _NEGLIGIBLE_VARIANCE
    whitening = (misfit @ directions[:, has_variance] / np.sqrt(variances[has_variance])).T
    exact = (misfit @ directions[:, ~has_variance]).T

    # whitening.T @ whitening is P cov(m)^-1 P^T.
    corrected = explained.T - explained.T @ scaled_covariance @ whitening.T @ whitening
    left_inverse = np.linalg.solve(triangle[:parameters], corrected)
    return LeastSquares(left_inverse / units, whitening / units, exact / units)


def p_value(chi2: float, ndf: int) -> float | None:
    """Return the chance of a chi2 this large or larger, or None without a degree of freedom."""
    if not ndf:
        return None
    from scipy.special import chdtrc

    return float(chdtrc(ndf, chi2))
