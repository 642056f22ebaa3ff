"""The summary of pseudo-experiments."""

from dataclasses import dataclass

import numpy as np

from taubr.errors import TaubrError
from taubr.stats.covariance import Floats, standard_deviations

_QUANTILES = (0.025, 0.15865525393145707, 0.5, 0.8413447460685429, 0.975)


@dataclass(frozen=True, eq=False)
class Toys:
    """Over the measured modes. Near a singular matrix the mean and variance do not exist; use the quantiles."""

    count: int
    seed: int
    failed: int
    bias: Floats
    errors: Floats
    covariance: Floats
    median: Floats
    interval_68: Floats  # [mode][low, high]
    interval_95: Floats

    @classmethod
    def summarise(cls, ratios: Floats, central: Floats, seed: int) -> "Toys":
        solved = np.isfinite(ratios).all(axis=1)
        kept = ratios if solved.all() else ratios[solved]
        if len(kept) < 2:
            raise TaubrError("hardly any toy has a solution. Ask for more toys.")
        covariance = np.atleast_2d(np.asarray(np.cov(kept.T), float))
        quantiles = np.array([np.quantile(column, _QUANTILES) for column in kept.T])
        return cls(
            len(ratios),
            seed,
            len(ratios) - len(kept),
            kept.mean(axis=0) - central,
            standard_deviations(covariance),
            covariance,
            quantiles[:, 2],
            quantiles[:, [1, 3]],
            quantiles[:, [0, 4]],
        )
