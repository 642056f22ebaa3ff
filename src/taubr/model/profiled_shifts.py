"""The shifts of the expected counts that may enter a least-squares fit's weights.

A shift in the weights is one that the fit profiles. So of a systematic they have only the part that
`taubr.model.significant_shifts` keeps, and of every other source the whole shift.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from taubr.model.components import sizes_by_row
from taubr.model.error_sources import ErrorSource, SystematicError, error_sources
from taubr.model.model import Model
from taubr.model.significant_shifts import template_changes
from taubr.stats.covariance import Floats


@dataclass(frozen=True)
class ProfiledShifts:
    """The profiled shifts of a model's counts, as a function of its parameters.

    Attributes:
        model: The model.
        dropped: By the name of each systematic that is profiled only in part, the rest of its templates' change for one
            sigma, of shape (causes, rows, components).
    """

    model: Model
    dropped: Mapping[str, Floats]

    @classmethod
    def of(cls, model: Model, values: Floats) -> "ProfiledShifts":
        """Return the shifts of a model. What is dropped depends on the parameters `values` only under `pairs`."""
        dropped = {}
        for name, systematic in model.systematics.items():
            changes = template_changes(model, name, values)
            if systematic.kind.section.profile and changes.profiled is not changes.raw:
                by_side = {side: (raw - changes.profiled[side]).ravel() for side, raw in changes.raw.items()}
                one_sigma = systematic.kind.one_sigma(by_side)
                dropped[name] = one_sigma.reshape(len(one_sigma), model.rows, -1)
        return cls(model, dropped)

    def of_source(self, source: ErrorSource, values: Floats) -> Floats:
        """Return the profiled part of one source's `count_shifts`, of shape (rows, causes)."""
        shifts = source.count_shifts(values)
        if not isinstance(source, SystematicError):
            return shifts
        if not self.model.systematics[source.systematic].kind.section.profile:
            return np.zeros_like(shifts)
        if source.systematic not in self.dropped:
            return shifts
        sizes = sizes_by_row(self.model, values)
        return np.asarray(shifts - np.einsum("ic,aic->ia", sizes, self.dropped[source.systematic]))

    def at(self, values: Floats) -> Floats:
        """Return the profiled part of `constraint_shifts`, of shape (rows, causes)."""
        _, jacobian = self.model.expected(values)
        columns = []
        for source in error_sources(self.model):
            columns.append(source.parameter_shifts(jacobian))
            columns.append(self.of_source(source, values))
        return np.hstack(columns)
