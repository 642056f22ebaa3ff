"""The equations that fix the free parameters, and their roots.

combination @ (data - expected) = 0    one for each selection, or fewer in a fit, whose weights make the combination
data - expected = 0                    in the preselection's row of each period with `normalisation: sample`
sum(B) - 1 = 0                         with `normalisation: unitarity`
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from taubr.inference.linear.inversion import invert
from taubr.model.efficiency import ConstantEfficiency
from taubr.model.model import Model
from taubr.stats.covariance import Floats

_MOST_STEPS = 60
_SETTLED = 1e-10  # a step in B; the error that it leaves is about its square
_LONGEST_STEP = 0.3  # in B. A longer one would come from near a turning point, and overshoot


@dataclass(frozen=True)
class Equations:
    model: Model
    combination: Floats  # (equations, rows)

    @cached_property
    def by_counts(self) -> Floats:
        """The derivative of every equation by the data, of shape (free parameters, rows)."""
        preselections = [
            span.stop - 1 for period, span in self.model.spans() if period.normalisation.uses_preselected_count
        ]
        rows = self.model.rows
        return np.vstack([self.combination, np.eye(rows)[preselections], np.zeros((self._has_unitarity, rows))])

    @property
    def _has_unitarity(self) -> int:
        return int(self.model.has_unitarity)

    def misfit(self, values: Floats, counts: Floats, noise: list[Floats] | None = None) -> tuple[Floats, Floats]:
        """What the model lacks in each equation, of shape (..., equations), and its slopes by every parameter."""
        expected, slopes = self.model.expected(values, noise)
        lacking, slopes = (counts - expected) @ self.by_counts.T, self.by_counts @ slopes
        if self._has_unitarity:
            lacking[..., -1] = 1 - values[..., : len(self.model.modes)].sum(axis=-1)
            slopes[..., -1, : len(self.model.modes)] = 1
        return lacking, slopes

    @property
    def are_linear(self) -> bool:
        """Whether the paper's inversion solves them."""
        period, *others = self.model.periods
        is_plain = isinstance(period.efficiency, ConstantEfficiency) and not others
        return is_plain and not period.normalisation.is_relative and len(self.combination) == len(self.model.measured)

    def roots(self, starts: Floats, counts: Floats, noise: list[Floats] | None = None) -> Floats:
        """For each row of `starts`, the parameters with the free ones solved for; NaN where no root is found."""
        if self.are_linear:
            return invert(self.model, self.combination, starts, counts, noise[0] if noise else 0.0)
        with np.errstate(all="ignore"):
            return self._newton(starts.copy(), np.broadcast_to(counts, (len(starts), self.model.rows)), noise)

    def _newton(self, values: Floats, counts: Floats, noise: list[Floats] | None) -> Floats:
        # Plain iteration would not do: under a tag it maps B to c / B, and oscillates for ever.
        free, measured, active = self.model.free, len(self.model.measured), np.arange(len(values))
        for _ in range(_MOST_STEPS):
            lacking, slopes = self.misfit(values[active], counts[active], noise and [part[active] for part in noise])
            slopes = slopes[:, :, free]
            regular = np.isfinite(np.linalg.slogdet(slopes)[1]) & np.isfinite(lacking).all(axis=1)
            values[active[~regular]], active = np.nan, active[regular]
            steps = np.linalg.solve(slopes[regular], lacking[regular, :, None])[..., 0]
            longest = np.abs(steps[:, :measured]).max(axis=1)
            values[np.ix_(active, free)] += steps / np.maximum(longest / _LONGEST_STEP, 1)[:, None]
            relative = np.abs(steps) / np.maximum(np.abs(values[np.ix_(active, free)]), 1)
            active = active[~(relative.max(axis=1) < _SETTLED)]
            if not len(active):
                break
        values[active] = np.nan
        return values
