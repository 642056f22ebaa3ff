"""The outcome of a scan of one define, and its tables. `scanning` computes it."""

from dataclasses import dataclass

import numpy as np

from taubr.results.measurement import PERCENT, rounded_budget, with_error
from taubr.results.studies.display import Paragraph, html_with_warnings, paragraphs_as_text, text_with_warnings
from taubr.results.table import Table
from taubr.stats.covariance import Floats
from taubr.warnings.listed import ListedWarnings

ERRORS_TITLE = "Expected total error (%)"
SHIFTS_TITLE = "Shift from the nominal result (%)"

# A shift whose error is under this share of the ratio's own error is rounding, as at the define's nominal value. It is
# printed as 0. The size is a judgement, the same as for cross-checks.
_NEGLIGIBLE_SHIFT_ERROR = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class Scan(ListedWarnings):
    """The expected errors and the shifts of the ratios, for other values of one define.

    It prints as tables, in a terminal and in a notebook. It comes from `taubr.scan`; the constructor is not public.
    The numbers are fractions, not in percent. They are NaN for a value at which there is no solution.

    Attributes:
        define: The name of the define.
        values: The values that it was given, as text, in the order of the arrays' rows.
        modes: The names of the measured modes, in the order of the arrays' columns.
        expected_errors: Each ratio's total error for predicted counts at the MC's own ratios, shape (values, modes).
            Tuning a cut on these biases nothing.
        shifts: Each ratio less its nominal result, shape (values, modes). These are data: do not tune on them.
        shift_errors: The errors of the shifts, which allow for the events that both results share, shape
            (values, modes).
        blind: Whether the analysis is blind. That changes no number here, as a scan holds no ratio.
        expected: Whether the config has `data.expected` in place of data. The shifts are then not shown.
        labels: The label of each mode that has one, by the mode's name.
        warnings: The text of each warning about the nominal analysis, or about a value without a solution.
        warning_codes: The code of each warning, in the same order.
        accepted_codes: Those of `warning_codes` that the config's `accept` lists, each once.
    """

    define: str
    values: tuple[str, ...]
    modes: tuple[str, ...]
    expected_errors: Floats
    shifts: Floats
    shift_errors: Floats
    blind: bool
    expected: bool
    labels: dict[str, str]

    @property
    def notice(self) -> str:
        """The line that marks the tables and the figure as blind or as expected. It is empty if they are neither."""
        if self.blind:
            return "Blind analysis: a scan shows no ratio"
        if self.expected:
            return "Expected data: no shifts"
        return ""

    def __str__(self) -> str:
        return paragraphs_as_text(self._paragraphs())

    def __repr__(self) -> str:
        return text_with_warnings(str(self), self)

    def _repr_html_(self) -> str:
        """Return the HTML that a notebook shows."""
        return html_with_warnings(self._paragraphs(), self)

    def _paragraphs(self) -> list[Paragraph]:
        """Return any notice, the table of the errors, and that of the shifts if there are data."""
        paragraphs: list[Paragraph] = []
        if self.notice:
            paragraphs.append([self.notice])
        paragraphs.append([self._errors_table()])
        if not self.expected:
            paragraphs.append([self._shifts_table()])
        return paragraphs

    def _errors_table(self) -> Table:
        """Return the table of the expected errors, with dashes where there is no solution."""
        rows = []
        for value, errors in zip(self.values, self.expected_errors, strict=True):
            cells = ["-"] * len(self.modes)
            if np.isfinite(errors).all():
                cells = [_error_cell(error) for error in errors]
            rows.append([value, *cells])
        return Table(ERRORS_TITLE, [self.define, *self.modes], rows)

    def _shifts_table(self) -> Table:
        """Return the table of the shifts, with dashes where there is no solution."""
        rows = []
        for index, value in enumerate(self.values):
            shifts = self.shifts[index]
            cells = ["-"] * len(self.modes)
            if np.isfinite(shifts).all():
                cells = list(map(_shift_cell, shifts, self.shift_errors[index], self.expected_errors[index]))
            rows.append([value, *cells])
        return Table(SHIFTS_TITLE, [self.define, *self.modes], rows)


def _error_cell(error: float) -> str:
    """Return an error in percent, with the extra digit of an error budget, so that small gains show."""
    percent = 100 * error
    return rounded_budget(percent, [percent], PERCENT)[0]


def _shift_cell(shift: float, shift_error: float, ratio_error: float) -> str:
    """Return a shift with its error in percent, or 0 if the value changes nothing."""
    if shift_error > _NEGLIGIBLE_SHIFT_ERROR * ratio_error:
        return with_error(100 * shift, 100 * shift_error, PERCENT)
    return "0"
