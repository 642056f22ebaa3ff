"""Which of an analysis's rows are a workspace's bins, and in which units its parameters are."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from taubr.model.components import sizes_by_row
from taubr.model.templates import Templates
from taubr.results.inputs import Inputs
from taubr.results.sections.workspace.workspace import Mask
from taubr.stats.covariance import Floats

_PLAIN_POWERS = range(-2, 2)  # a free parameter from 0.01 to under 100 is near enough to 1 for a minimiser

# A sought ratio's errors matter up to its limit, which lies about this many of them above its value.
_SIGMAS_TO_LIMIT = 2


@dataclass(frozen=True)
class Layout:
    """How an analysis is laid out as a workspace.

    Attributes:
        inputs: The analysis.
        templates: Its templates, in the rows of its fit, as they were counted.
        nominal: Those that the fit uses, of shape (rows, components). The likelihood takes a negative sum as 0.
        is_fitted: For each of those rows, whether it is a selection that the fit uses.
    """

    inputs: Inputs
    templates: Templates
    nominal: Floats
    is_fitted: Mask

    @classmethod
    def of(cls, inputs: Inputs) -> "Layout":
        """Return the layout of an analysis by either fit."""
        fit = inputs.solved.fit
        if fit:
            likelihood = fit.likelihood
            return cls(inputs, likelihood.templates, likelihood.cells.values, likelihood.rows.is_selection)
        model = inputs.model
        templates = Templates.of(model, inputs.parameter_values, np.eye(model.rows))
        return cls(inputs, templates, templates.nominal, np.isin(np.arange(model.rows), inputs.solved.problem.rows))

    @property
    def has_floors(self) -> bool:
        """Whether the fit keeps scales and yields from going below 0, as the likelihood does."""
        return self.inputs.solved.fit is not None

    @cached_property
    def has_mean(self) -> Mask:
        """For each of the templates' rows, whether its mean is above 0, or can be. pyhf can fit no other."""
        yields = self._sizes_by_row(self.units) * self.nominal
        fitted_means = (self._sizes_by_row(self.inputs.parameter_values) * self.nominal).sum(axis=1)
        has_negative_yield = (yields < 0).any(axis=1)
        return np.where(has_negative_yield, fitted_means > 0, yields.any(axis=1))

    @cached_property
    def rows(self) -> NDArray[np.intp]:
        """The templates' row of each bin."""
        return np.flatnonzero(self.is_fitted & self.has_mean)

    @cached_property
    def basis(self) -> Floats:
        """The bins as combinations of the model's rows, of shape (bins, the model's rows)."""
        return np.asarray(self.templates.basis[self.rows])

    @cached_property
    def bins_by_period(self) -> list[slice]:
        """The bins of each period."""
        edges = [np.searchsorted(self.rows, [span.start, span.stop]) for span in self.templates.periods]
        return [slice(int(start), int(stop)) for start, stop in edges]

    @cached_property
    def free(self) -> list[int]:
        """The positions of the parameters that are normfactors.

        HistFactory has no place for a normalisation's own equation, so such an N is held at its fitted value.
        """
        model = self.inputs.model
        held = [period.decays.parameters[0] for period in model.periods if period.normalisation.has_own_equation]
        return [position for position in model.free if position not in held]

    @cached_property
    def sought(self) -> dict[int, float]:
        """By position, a value near the limit of each mode that has one."""
        inputs = self.inputs
        modes = inputs.solved.problem.periods[0].config.modes
        values = {}
        for position in inputs.model.measured:
            if modes[inputs.model.modes[position]].limit:
                reach = _SIGMAS_TO_LIMIT * inputs.parameter_error(position)
                values[position] = float(inputs.parameter_values[position] + reach)
        return values

    @cached_property
    def units(self) -> Floats:
        """The value of each of the model's parameters at which the samples' yields are written.

        Minimisers need a normfactor near 1. So a very small or large one is in units of a power of ten.
        """
        inputs = self.inputs
        units = inputs.model.nominal
        units[inputs.model.free] = inputs.parameter_values[inputs.model.free]
        for position in self.free:
            size = max(inputs.parameter_values[position], inputs.parameter_error(position))
            power = int(np.floor(np.log10(size))) if size else 0
            units[position] = 1.0 if power in _PLAIN_POWERS else 10.0**power
        return units

    def _sizes_by_row(self, values: Floats) -> Floats:
        """Return each component's size at these parameters, of shape (the templates' rows, components)."""
        model = self.inputs.model
        first_model_rows = np.argmax(self.templates.basis != 0, axis=1)  # a row lies within one period
        sizes = sizes_by_row(model, values)[first_model_rows]
        sizes[:, len(model.modes)] = 0  # the decays of no mode are in no selection
        return np.asarray(sizes)

    @cached_property
    def sizes(self) -> Floats:
        """Each component's size at the units, of shape (bins, components)."""
        return np.asarray(self._sizes_by_row(self.units)[self.rows])

    def as_yields(self, templates: Floats) -> Floats:
        """Return templates or their changes, of shape (..., rows, components), as the bins' yields at the units."""
        return np.asarray(templates[..., self.rows, :] * self.sizes)
