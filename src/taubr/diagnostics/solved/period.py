"""One period of a solved analysis, with the means to tell whether a change of its counts would matter."""

from dataclasses import dataclass

import numpy as np

from taubr.counts.totals.totals import Totals
from taubr.inference.linear.solution import Solution
from taubr.model.model import Period
from taubr.stats.covariance import Floats, standard_deviations

# The least bias that is worth a warning, in units of the ratio's error. It is a judgement: added in quadrature, such a
# bias would raise the error by 3%.
NOTICEABLE_SIGMAS = 0.25

_LEAST_ERROR = 1e-30  # a guard against dividing by an error of 0


@dataclass(frozen=True)
class SolvedPeriod:
    """What the checks on one period need. Its rows are its selections, and last the preselection.

    Attributes:
        totals: The period's counts and config.
        solution: The solution of all periods together.
        period: This period's part of the model.
        response: The derivatives of the ratios by this period's counts, of shape (modes, rows).
        covariance: That of the measured and fixed ratios, from all sources, of shape (modes, modes).
    """

    totals: Totals
    solution: Solution
    period: Period
    response: Floats
    covariance: Floats

    @property
    def errors(self) -> Floats:
        """The total error of each ratio, of shape (modes,)."""
        return standard_deviations(self.covariance)

    @property
    def decays(self) -> float:
        """This period's N, at the solution."""
        return np.float64(self.period.decays.at(self.solution.values))

    def largest_shift_in_sigmas(self, count_changes: Floats) -> float:
        """Return the most that a change of the counts, of shape (rows,), moves any ratio, in units of its error."""
        return float(np.abs(self._response_in_sigmas @ count_changes).max())

    def shares_of_variance(self, selection_variances: Floats) -> Floats:
        """Return what each selection's count would add to each ratio's variance, as a share of its total variance.

        Args:
            selection_variances: Variances of the counts, taken to be independent, of shape (selections,).

        Returns:
            An array of shape (modes, selections).
        """
        return self._response_in_sigmas[:, :-1] ** 2 * selection_variances

    @property
    def _response_in_sigmas(self) -> Floats:
        """How far one more count in each row moves each ratio, in units of its error, of shape (modes, rows)."""
        return self.response / np.maximum(self.errors, _LEAST_ERROR)[:, None]


def in_sigmas(shifts: Floats, errors: Floats) -> Floats:
    """Return |shift| / error for each ratio, and 0 for one that has no error."""
    return np.asarray(np.abs(shifts) / np.where(errors > 0, errors, np.inf))
