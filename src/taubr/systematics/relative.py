"""A systematic that multiplies elements of the efficiency matrix."""

import numpy as np

from taubr.config.selections import rows_by_selection
from taubr.stats.covariance import Floats
from taubr.systematics.up_and_down import UpAndDown


class RelativeEfficiency(UpAndDown):
    """`relative: r`, which multiplies efficiencies by 1 + r for up and by 1 - r for down.

    An `up` and a `down` beside it move with the same parameter.
    """

    key = "relative"

    def efficiency_factors(self, side: str, columns: int) -> Floats | None:
        """Return 1 +- r for the elements that `selections` and `modes` name, and 1 for the others.

        The preselection's row and the column of no mode stay as they are.
        """
        relative = self.section.relative
        if not relative:
            return None
        is_varied_row = []
        for selection, bins in rows_by_selection(self.config.selections).items():
            is_named = self.section.selections is None or selection in self.section.selections
            is_varied_row += [is_named] * len(bins)
        varied_modes = self.section.modes or self.config.modes
        is_varied_column = [mode in varied_modes for mode in self.config.modes]

        change = relative if side == "up" else -relative
        factors = np.ones((len(is_varied_row) + 1, columns))
        factors[:-1, : len(is_varied_column)] += change * np.outer(is_varied_row, is_varied_column)
        return factors
