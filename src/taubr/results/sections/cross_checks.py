"""The config's cross-checks: how far each moves the ratios, and the error of that difference."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from taubr.diagnostics.solved.cross_checks import check_cross_check, unsolved_cross_check
from taubr.errors import TaubrError, prefix_errors
from taubr.inference.differences import difference, problem_under
from taubr.inference.linear.least_squares import p_value
from taubr.results import drawing
from taubr.results.binned import Binned
from taubr.results.blinding import Blinding
from taubr.results.decoding import lists_as_arrays
from taubr.results.inputs import Inputs
from taubr.results.measurement import PERCENT, with_error
from taubr.results.report_blocks import ReportFigure
from taubr.results.section import Section
from taubr.results.sections.names import mode_axis
from taubr.results.sections.ratios import Basics
from taubr.results.table import Table
from taubr.stats.covariance import Floats, standard_deviations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A difference whose error is under this share of the ratio's own is rounding, or of second order. The check's chi2
# leaves out the same ones.
_NEGLIGIBLE_ERROR = 1e-4


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CrossCheckValues:
    """The cross-checks that could be solved.

    Attributes:
        cross_checks: By name, a dict of the "difference", which is the check's ratios less the nominal ones, and its
            "errors", each of shape (modes,); and of the "chi2", "ndf" and "p_value" of all modes together.
    """

    cross_checks: dict[str, dict[str, Any]] = field(default_factory=dict)


class _Reads(Basics, CrossCheckValues):
    """What this section reads of a result."""


class CrossChecksSection(Section):
    """The cross-checks. Blinding leaves them and their chi2 as they are, as the offsets cancel in a difference."""

    name = "cross_checks"
    values_class = CrossCheckValues
    heading = "Cross-checks"

    def compute(self, inputs: Inputs) -> CrossCheckValues:
        """Solve each of the config's checks, and return those that have a solution."""
        checks = {}
        for name in inputs.solved.problem.periods[0].config.cross_checks:
            check = _solve_check(inputs, f"cross_checks.{name}")
            if check is not None:
                checks[name] = check
        return CrossCheckValues(cross_checks=checks)

    def blind(self, values: CrossCheckValues, _blinding: Blinding) -> CrossCheckValues:
        """Return the checks unchanged."""
        return values

    def decode(self, stored: Mapping[str, Any]) -> CrossCheckValues:
        """Return the stored values, with each check's differences and errors as arrays."""
        checks = {name: lists_as_arrays(check) for name, check in stored.get("cross_checks", {}).items()}
        return CrossCheckValues(cross_checks=checks)

    def tables(self, result: _Reads) -> list[Table]:
        """Return the differences with their errors."""
        checks = result.cross_checks
        if not checks:
            return []
        table = Table.from_matrix(
            "Differences of the cross-checks from the nominal result",
            rows=mode_axis(result),
            columns=("check", tuple(checks)),
            values=np.transpose([check["difference"] for check in checks.values()]),
            errors=np.transpose([check["errors"] for check in checks.values()]),
        )
        return [replace(table, in_percent=True)]

    def printed_tables(self, result: _Reads) -> list[Table]:
        """Return the differences with their pulls and each check's chi2."""
        return [_pulls_table(result)] if result.cross_checks else []

    def figures(self, result: _Reads) -> list[ReportFigure]:
        """Return the figure of the differences, if there are checks."""
        if not result.cross_checks:
            return []
        caption = (
            "Each bar is the error of the difference, from the events that the two analyses do not share. It should "
            "reach zero two times in three."
        )
        return [ReportFigure("cross_checks", caption, lambda: _draw_differences(result))]

    def histograms(self, result: _Reads) -> dict[str, Binned]:
        """Return each check's differences with their errors."""
        histograms = {}
        for name, check in result.cross_checks.items():
            histograms[f"cross_checks/{name}"] = Binned((mode_axis(result),), check["difference"], check["errors"])
        return histograms


def check_pulls(result: _Reads, name: str) -> Floats:
    """Return a check's differences over their errors, of shape (modes,), with NaN for a ratio that it cannot move."""
    check = result.cross_checks[name]
    can_move = check["errors"] > _NEGLIGIBLE_ERROR * result.errors
    return np.asarray(check["difference"] / np.where(can_move, check["errors"], np.nan))


def _solve_check(inputs: Inputs, key: str) -> dict[str, Any] | None:
    """Return the values of the check at this key of the config, and add its warnings.

    One that cannot be solved gives None and a warning, so that it does not cost the result.
    """
    try:
        with prefix_errors(key):
            change = difference(inputs.solved, problem_under(inputs.solved, key), key)
    except TaubrError as error:
        inputs.warnings.extend(unsolved_cross_check(error))  # the error may quote a count or a ratio
        return None

    chi2, ndf = change.chi2(change.covariance)
    observed_p_value = p_value(chi2, ndf)
    # Where few events differ, the data's own covariance can be too small. The predicted one may then excuse the check.
    predicted_p_value = p_value(*change.chi2(change.if_predicted))
    larger_p_value = observed_p_value
    if observed_p_value is not None and predicted_p_value is not None:
        larger_p_value = max(observed_p_value, predicted_p_value)
    inputs.unmasked_warnings.extend(check_cross_check(key, chi2, ndf, larger_p_value))
    return {
        "difference": change.values,
        "errors": standard_deviations(change.covariance),
        "chi2": chi2,
        "ndf": ndf,
        "p_value": observed_p_value,
    }


def _pulls_table(result: _Reads) -> Table:
    """Return the table with a column for each check: its differences and pulls, and then its chi2."""
    rows = []
    for name, check in result.cross_checks.items():
        row = [name]
        for shift, error, pull in zip(check["difference"], check["errors"], check_pulls(result, name), strict=True):
            if np.isnan(pull):
                row.append("0")
            else:
                row.append(f"{with_error(100 * shift, 100 * error, PERCENT)} ({pull:+.1f})")
        row.append(f"{check['chi2']:.1f}/{check['ndf']}")
        row.append(f"{check['p_value']:.3g}" if check["ndf"] else "")
        rows.append(row)
    title = "Cross-checks: difference from the nominal result (%), and its pull"
    return Table(title, ["check", *result.modes, "chi2/ndf", "p"], rows, column_kind="mode").transposed()


def _draw_differences(result: _Reads) -> "Figure":
    """Return the figure of each check's differences against the nominal errors."""
    offsets = {}
    for name, check in result.cross_checks.items():
        offsets[name] = drawing.Offsets(check["difference"], check["errors"])
    labels = drawing.mode_labels(result, result.modes)
    return drawing.offsets_figure(
        labels, result.errors, offsets, band_label="nominal error", quantity="check − nominal"
    )
