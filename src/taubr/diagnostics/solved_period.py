"""What the warnings about a solved period look at."""

from dataclasses import dataclass

import numpy as np

from taubr.counts.totals.totals import Totals
from taubr.inference.linear.estimation import Solution
from taubr.model.model import Period
from taubr.stats.covariance import Floats, standard_deviations

NOTICEABLE = 0.25  # of a ratio's error


@dataclass(frozen=True)
class SolvedPeriod:
    totals: Totals
    solution: Solution
    period: Period
    response: Floats  # dB / d(count), of shape (modes, the period's rows)
    covariance: Floats  # of all modes, from all sources

    @property
    def errors(self) -> Floats:
        return standard_deviations(self.covariance)

    def in_sigmas(self, counts: Floats) -> float:
        """The most that this change of the counts moves any ratio."""
        return float(np.abs(self._pulls @ counts).max())

    def share_of_variance(self, variances: Floats) -> Floats:
        """For independent variances of the counts, what each is of each ratio's, of shape (modes, rows)."""
        return self._pulls**2 * variances

    @property
    def _pulls(self) -> Floats:
        return self.response / np.maximum(self.errors, 1e-30)[:, None]
