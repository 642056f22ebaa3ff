"""The outcome of a scan of one define."""

from dataclasses import dataclass

import numpy as np

from taubr.results.measurement import PERCENT, rounded_budget, with_error
from taubr.results.table import Table
from taubr.stats.covariance import Floats
from taubr.warnings.listed import ListedWarnings


@dataclass(frozen=True, eq=False)
class Scan(ListedWarnings):
    """Arrays have the shape (values, modes), and NaN where there is no solution."""

    define: str
    values: tuple[str, ...]
    modes: tuple[str, ...]
    expected_errors: Floats
    shifts: Floats
    shift_errors: Floats

    blind: bool
    expected: bool  # there are no data, and so no shifts
    labels: dict[str, str]

    @property
    def notice(self) -> str:
        return "Blind analysis: a scan shows no ratio" if self.blind else "Expected data: no shifts" * self.expected

    def __str__(self) -> str:
        errors = [
            [rounded_budget(100 * error, [100 * error], PERCENT)[0] for error in row] for row in self.expected_errors
        ]
        shifts = [
            [
                with_error(100 * shift, 100 * error, PERCENT) if error > 1e-4 * scale else "0"
                for shift, error, scale in row
            ]
            for row in np.stack([self.shifts, self.shift_errors, self.expected_errors], axis=-1)
        ]
        tables = [
            Table(
                title,
                [self.define, *self.modes],
                [
                    [value, *(row if np.isfinite(numbers).all() else ["-"] * len(row))]
                    for value, row, numbers in zip(self.values, cells, source, strict=True)
                ],
            ).text()
            for title, cells, source in (
                ("Expected total error (%)", errors, self.expected_errors),
                ("Shift from the nominal result (%)", shifts, self.shifts),
            )
        ]
        return "\n\n".join(filter(None, [self.notice, *tables[: 1 if self.expected else 2]]))
