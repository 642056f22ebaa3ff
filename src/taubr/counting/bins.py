"""Which bin of a histogram a name means. Nothing is guessed."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from taubr.diagnostics import histograms as doubts
from taubr.errors import TaubrError, closest, listed, nearest
from taubr.expressions.columns import Array
from taubr.reading.histograms import Histogram


@dataclass(frozen=True)
class Axis:
    histogram: Histogram
    number: int

    @property
    def labels(self) -> dict[int, str]:
        """By bin, in order."""
        every = self.histogram.labels[self.number] if self.number < len(self.histogram.labels) else {}
        return {number: label.strip() for number, label in sorted(every.items())}

    def __str__(self) -> str:
        return f"the {'xy'[self.number]} axis of {self.histogram.name}"

    def bin_labelled(self, name: str) -> int | None:
        bins = [number for number, label in self.labels.items() if label == name]
        if len(bins) > 1:
            raise TaubrError(f"{self} has the label {name!r} on the bins {bins}. Give each bin a label of its own.")
        return bins[0] if bins else None

    def picker(self, names: Sequence[str], section: str, warnings: list[str]) -> Array:
        """The matrix (names, bins with the flow bins) that takes the bins to the names: by label, or else in order."""
        size, labels = self.histogram.values.shape[self.number], self.labels
        # An axis that grows as it is filled has spare bins, and lacks the labels that a small file never saw.
        is_growing = 0 < len(labels) < size - 2 or not self.histogram.values.any()
        if set(labels.values()) & set(names) or is_growing:
            bins = {name: self.bin_labelled(name) for name in names}
            absent = [name for name, number in bins.items() if number is None]
            for name in absent:
                if close := closest(name, [label for label in labels.values() if label not in names]):
                    raise TaubrError(
                        f"{self} has no bin labelled {name!r}, which is in `{section}`. Did you mean {close!r}?"
                    )
            warnings += doubts.absent_labels(self.histogram, str(self), absent)
            return np.array([[bins[name] == number for number in range(size)] for name in names], float)
        if size - 2 != len(names):
            raise TaubrError(
                f"{self} has {size - 2} bins for {len(names)} {section}, and no labels that match them. "
                "Check `truth_axis`, or label the bins."
            )
        warnings += doubts.foreign_labels(str(self), list(labels.values()), section)
        return np.eye(size)[1:-1]


def require_one_order(axes: Sequence[Axis], names: Sequence[str]) -> None:
    """An axis without labels may follow the config's order or a labelled axis's. They must be the same."""
    bare = next((axis for axis in axes if not axis.labels and axis.histogram.values.any()), None)
    for axis in axes if bare else ():
        if any(label in names and names.index(label) + 1 != number for number, label in axis.labels.items()):
            raise TaubrError(
                f"{bare} has no labels, and {axis} has them in another order than the config: "
                f"{listed(axis.labels.values())}. It is not clear which order holds. Label both."
            )


def require_dimension(histogram: Histogram, dimension: int) -> None:
    if histogram.values.ndim != dimension:
        needed = "modes against selections" if dimension == 2 else "a single axis"
        raise TaubrError(f"{histogram.name} has {histogram.values.ndim} axes. Give a histogram of {needed} here.")


def cutflow_bin(histogram: Histogram, name: str) -> tuple[float, float]:
    """A bin's content and its sum of squared weights, which is NaN where it is not known."""
    require_dimension(histogram, 1)
    axis, bins = Axis(histogram, 0), len(histogram.values) - 2
    labels = list(axis.labels.values())
    # Where labels are numbers, one that is absent must not be read as a bin's number.
    is_number = re.fullmatch(r"[0-9]{1,9}", name) and not any(map(str.isdigit, labels))
    number = axis.bin_labelled(name.strip()) or (int(name) if is_number else 0)
    if not 1 <= number <= bins:
        hint = nearest(name, labels) if labels and not is_number else f"Its bins are numbered 1 to {bins}."
        raise TaubrError(f"{histogram.name} has no bin {name!r}. {hint}")
    content = histogram.values[number]
    if histogram.variances is None or np.isclose(histogram.variances[number], content**2, rtol=1e-6, atol=0):
        return content, np.nan  # a total that was entered in one fill says nothing of its events' weights
    return content, histogram.variances[number]
