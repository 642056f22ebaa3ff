"""The equations that fix the free parameters, and their solution.

    combination @ (data - expected) = 0    one for each selection, or fewer in a fit, whose weights make the combination
    data - expected = 0                    in the preselection's row of each period with `normalisation: sample`
    1 - sum(B) = 0                         with `normalisation: unitarity`

There are as many equations as free parameters. A fit adds its correction for dilution to those of the first line.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from taubr.inference.linear.dilution import Dilution
from taubr.inference.linear.inversion import invert
from taubr.model.efficiency import ConstantEfficiency
from taubr.model.model import Model
from taubr.stats.covariance import Floats

_MOST_STEPS = 60  # Newton's method needs under ten near a solution; the rest is for starts far from one
_SETTLED = 1e-10  # a step in B; the error that it leaves is about its square
_LONGEST_STEP = 0.3  # in B. A longer one would come from near a turning point, and overshoot


@dataclass(frozen=True)
class Equations:
    """A model's equations.

    Attributes:
        model: The model.
        combination: The combinations of the selections that must match the data, of shape (combinations, rows).
        dilution: The correction of those combinations for the noise of the templates, or None if they need none.
    """

    model: Model
    combination: Floats
    dilution: Dilution | None = None

    @classmethod
    def of_normalisation(cls, model: Model) -> "Equations":
        """Return only the equations that the normalisations bring, with none for the selections."""
        return cls(model, np.zeros((0, model.rows)))

    @cached_property
    def by_counts(self) -> Floats:
        """The derivative of every equation by the data, of shape (equations, rows)."""
        preselection_rows = [
            rows.stop - 1
            for period, rows in self.model.periods_with_rows()
            if period.normalisation.uses_preselected_count
        ]
        blocks = [self.combination, np.eye(self.model.rows)[preselection_rows]]
        if self.model.has_unitarity:
            blocks.append(np.zeros((1, self.model.rows)))
        return np.vstack(blocks)

    def residuals(self, values: Floats, counts: Floats, noise: list[Floats] | None = None) -> tuple[Floats, Floats]:
        """Return the left side of each equation, and minus its derivatives by the parameters.

        So a step of the parameters solves the equations to first order if jacobian @ step = residuals.

        Args:
            values: The parameters, of shape (..., parameters).
            counts: The data, of shape (..., rows).
            noise: What toys add to each period's eps.

        Returns:
            The residuals, of shape (..., equations), and the Jacobian, of shape (..., equations, parameters).
        """
        expected, expected_jacobian = self.model.expected(values, noise)
        residuals = (counts - expected) @ self.by_counts.T
        jacobian = self.by_counts @ expected_jacobian
        if self.dilution is not None:
            offsets, offsets_jacobian = self.dilution.offsets(values)
            residuals[..., : len(self.combination)] += offsets + self.combination @ self.dilution.data_offsets
            jacobian[..., : len(self.combination), :] -= offsets_jacobian
        if self.model.has_unitarity:
            modes = len(self.model.modes)
            residuals[..., -1] = 1 - values[..., :modes].sum(axis=-1)
            jacobian[..., -1, :modes] = 1
        return residuals, jacobian

    def jacobian(self, values: Floats) -> Floats:
        """Return the Jacobian of `residuals` alone, which does not depend on the data."""
        _, jacobian = self.residuals(values, np.zeros(self.model.rows))
        return jacobian

    @property
    def are_linear(self) -> bool:
        """Whether the paper's inversion solves them: one period, constant efficiencies, and no free scale or N."""
        if len(self.model.periods) > 1:
            return False
        (period,) = self.model.periods
        if not isinstance(period.efficiency, ConstantEfficiency) or period.normalisation.is_relative:
            return False
        return len(self.combination) == len(self.model.measured)

    def solve(self, starts: Floats, counts: Floats, noise: list[Floats] | None = None) -> Floats:
        """Return, for each start, the parameters with the free ones solved for; or NaN where no solution is reached.

        Args:
            starts: The parameters to start from, of shape (batch, parameters).
            counts: The data, of shape (batch, rows) or (rows,).
            noise: What toys add to each period's eps.
        """
        if self.are_linear:
            return invert(self.model, self.combination, starts, counts, noise[0] if noise else 0.0, self.dilution)
        counts = np.broadcast_to(counts, (len(starts), self.model.rows))
        with np.errstate(all="ignore"):
            return self._newton(starts, counts, noise)

    def _newton(self, starts: Floats, counts: Floats, noise: list[Floats] | None) -> Floats:
        """Return the solutions that Newton's method reaches, with no ratio moved by over 0.3 in one step.

        Solving with eps(B) and repeating would not do: under a tag that maps B to c / B, and oscillates for ever.
        """
        free = self.model.free
        measured_count = len(self.model.measured)  # the first of the free parameters
        values = starts.copy()
        active = np.arange(len(values))  # the members of the batch that have not settled yet
        for _ in range(_MOST_STEPS):
            active_noise = None if noise is None else [of_period[active] for of_period in noise]
            residuals, jacobian = self.residuals(values[active], counts[active], active_noise)
            jacobian = jacobian[:, :, free]

            _, log_determinant = np.linalg.slogdet(jacobian)
            is_regular = np.isfinite(log_determinant) & np.isfinite(residuals).all(axis=1)
            values[active[~is_regular]] = np.nan
            active = active[is_regular]

            steps = np.linalg.solve(jacobian[is_regular], residuals[is_regular, :, None])[..., 0]
            longest_in_ratios = np.abs(steps[:, :measured_count]).max(axis=1)
            shortening = np.maximum(longest_in_ratios / _LONGEST_STEP, 1)
            moved = np.ix_(active, free)
            values[moved] += steps / shortening[:, None]

            relative_steps = np.abs(steps) / np.maximum(np.abs(values[moved]), 1)  # N is far larger than 1
            has_settled = relative_steps.max(axis=1) < _SETTLED
            active = active[~has_settled]
            if not len(active):
                break
        values[active] = np.nan
        return values
