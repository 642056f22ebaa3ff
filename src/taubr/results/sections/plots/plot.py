"""One quantity in one selection: the data, and what the result predicts."""

from dataclasses import dataclass

import numpy as np

from taubr.results.distinct import distinct_name
from taubr.stats.covariance import Floats


@dataclass(frozen=True, eq=False)
class Plot:
    """The histograms of one quantity in one selection.

    Each histogram has the shape (2, bins + 2). Row 0 has the sums of weights, and row 1 their variances. The first
    column is the underflow, and the last the overflow.

    Attributes:
        label: The title of the x axis.
        edges: The bins' edges, of shape (bins + 1,).
        data: The data's histogram. None if the data are not events, or if a blind search could show in it.
        modes: By mode, the MC's histogram scaled to the result. Any decays of no mode are under "no mode".
        backgrounds: By background, its histogram with its given or fitted scale.
        omitted: The names of the backgrounds that are given as numbers, and so have no shape.
    """

    label: str
    edges: Floats
    data: Floats | None
    modes: dict[str, Floats]
    backgrounds: dict[str, Floats]
    omitted: tuple[str, ...]

    @property
    def stacked(self) -> dict[str, Floats]:
        """The modes' and the backgrounds' histograms, by names that differ from one another and from "data"."""
        stacked = {}
        for name, histogram in self.modes.items():
            stacked[distinct_name("data (mode)", self.modes) if name == "data" else name] = histogram
        taken = {"data", *stacked}
        for name, histogram in self.backgrounds.items():
            renamed = distinct_name(f"{name} (background)", {*stacked, *self.backgrounds})
            stacked[renamed if name in taken else name] = histogram
        return stacked


def stack_total(plot: Plot) -> Floats:
    """Return the histogram of all modes and backgrounds together."""
    return sum(plot.stacked.values(), np.zeros((2, len(plot.edges) + 1)))
