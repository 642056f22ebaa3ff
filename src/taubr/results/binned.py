"""A vector or a matrix as labelled bins, the form in which ROOT files and `hist` objects hold it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from taubr.results.measurement import Measurement
from taubr.stats.covariance import Floats

if TYPE_CHECKING:
    from hist import Hist

Axis = tuple[str, tuple[str, ...]]  # its name, such as "mode", and the label of each bin


@dataclass(frozen=True)
class Binned:
    """A histogram of one or two dimensions. Where it has modes against selections, x is the mode.

    Attributes:
        axes: The x axis, and for a matrix the y axis.
        values: Of shape (x,) or (x, y).
        errors: Of the same shape, or None if the values have none.
        edges: The bin edges of a plot. Its one axis then has a title and no labels, and its values include the
            underflow and the overflow.
        folders: Its path in a ROOT file, where its name does not tell that because a user's name in it may hold a /.
    """

    axes: tuple[Axis, ...]
    values: Floats
    errors: Floats | None = None
    edges: Floats | None = None
    folders: tuple[str, ...] = ()

    @classmethod
    def from_measurements(cls, axis_name: str, measurements: Mapping[str, Measurement]) -> "Binned":
        """Return a histogram with one labelled bin for each measurement."""
        values = np.array([measurement.value for measurement in measurements.values()])
        errors = np.array([measurement.error for measurement in measurements.values()])
        axis = (axis_name, tuple(measurements))
        return cls((axis,), values, errors)

    @property
    def variances(self) -> Floats:
        """The errors squared, or zeros if there are none."""
        if self.errors is None:
            return np.zeros_like(self.values)
        return self.errors**2

    def to_hist(self, name: str) -> "Hist[Any]":
        """Return this histogram as a `hist.Hist` with weighted storage."""
        import hist

        axes: list[Any] = []
        for title, labels in self.axes:
            if self.edges is None:
                axes.append(hist.axis.StrCategory(labels, name=title, overflow=False))
            else:
                # In plots/NAME/..., the axis is called NAME.
                axis_name = self.folders[1] if len(self.folders) > 1 else title
                axes.append(hist.axis.Variable(self.edges, name=axis_name, label=title))
        histogram: Hist[Any] = hist.Hist(*axes, storage=hist.storage.Weight(), name=name)
        histogram[...] = np.stack([self.values, self.variances], axis=-1)
        return histogram
