"""One quantity in one selection: the data, and what the result predicts."""

from dataclasses import dataclass

from taubr.stats.covariance import Floats


@dataclass(frozen=True, eq=False)
class Plot:
    """Each histogram has the shape (2, bins + 2): the sums of weights and their variances, with the flow bins."""

    label: str
    edges: Floats
    data: Floats | None
    modes: dict[str, Floats]
    backgrounds: dict[str, Floats]
    omitted: tuple[str, ...]  # backgrounds that are given as numbers, and so have no shape

    @property
    def stacked(self) -> dict[str, Floats]:
        """By names that differ from one another and from `data`."""
        modes = {f"{name} (mode)" if name == "data" else name: part for name, part in self.modes.items()}
        taken = {"data", *modes}
        return modes | {f"{name} (background)" if name in taken else name: b for name, b in self.backgrounds.items()}
