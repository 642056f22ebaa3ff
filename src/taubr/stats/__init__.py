"""Statistics on plain arrays. The names exported here are the formulae of hep-ex/9909031."""

from taubr.stats.paper import (
    Determinant,
    approximate_inverse_errors,
    approximate_ratio_errors,
    determinant,
    inverse_covariance,
    inverse_variances,
    monte_carlo_inverse_covariance,
    ratio_covariance,
)

__all__ = [
    "Determinant",
    "approximate_inverse_errors",
    "approximate_ratio_errors",
    "determinant",
    "inverse_covariance",
    "inverse_variances",
    "monte_carlo_inverse_covariance",
    "ratio_covariance",
]
