"""The cutflow: each sample's sum of weights after each named step of the preselection."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from taubr.config.inspection import Steps
from taubr.counts.histograms import CUTFLOW
from taubr.counts.samples.recipes import Recipe
from taubr.counts.samples.steps import CutflowSteps
from taubr.counts.totals.sharing import Sharing, repeated_cutflow
from taubr.counts.totals.totals import Totals
from taubr.results.binned import Binned
from taubr.results.blinding import Blinding
from taubr.results.decoding import lists_as_arrays
from taubr.results.inputs import Inputs
from taubr.results.measurement import never_zero
from taubr.results.section import Section
from taubr.results.sections.plots.binning import dense_histogram, sparse_histogram, sum_over_partners
from taubr.results.table import Cell, Number, Table
from taubr.stats.covariance import Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CutflowValues:
    """The cutflow, if the preselection has named steps.

    Attributes:
        cutflow: A dict of the names of the "steps", of which the first is "all"; and of the sums of weights that pass
            each, of shape (steps,), for the "data", for the "mc" by mode, and for the "backgrounds" by name. The data's
            are None if blind or not counted from events. The whole is None without named steps.
    """

    cutflow: dict[str, Any] | None = None


class CutflowSection(Section):
    """The cutflow, over all periods. Blinding leaves out the data's line.

    These are plain sums of weights. Only a production has its scale, and a candidate that several periods have counts
    once, with its weight in the period whose name sorts first.
    """

    name = "cutflow"
    values_class = CutflowValues
    heading = "Cutflow"

    def compute(self, inputs: Inputs) -> CutflowValues:
        """Return the sums of all periods, over every step that any of them has."""
        period_totals = inputs.solved.problem.periods
        if not any(_has_cutflow(totals) for totals in period_totals):
            return CutflowValues()
        steps = CutflowSteps([totals.samples for totals in period_totals])

        sums: dict[str, dict[str, Floats]] = {"data": {}, "mc": {}, "backgrounds": {}}
        for totals in period_totals:
            _add_period(sums, totals, inputs.solved.problem.sharing, steps)
        cutflow = {
            "steps": ["all", *steps.names],
            "data": sums["data"].get(""),
            "mc": sums["mc"],
            "backgrounds": sums["backgrounds"],
        }
        return CutflowValues(cutflow=cutflow)

    def blind(self, values: CutflowValues, _blinding: Blinding) -> CutflowValues:
        """Return the cutflow without the data."""
        if values.cutflow is None:
            return values
        return CutflowValues(cutflow=values.cutflow | {"data": None})

    def decode(self, stored: Mapping[str, Any]) -> CutflowValues:
        """Return the stored cutflow, with its sums as arrays."""
        cutflow = stored.get("cutflow")
        if cutflow is None:
            return CutflowValues()
        arrays = {
            "data": None if cutflow["data"] is None else np.array(cutflow["data"], float),
            "mc": lists_as_arrays(cutflow["mc"]),
            "backgrounds": lists_as_arrays(cutflow["backgrounds"]),
        }
        return CutflowValues(cutflow=cutflow | arrays)

    def tables(self, result: CutflowValues) -> list[Table]:
        """Return the sums, with a row for each sample or mode."""
        if result.cutflow is None:
            return []
        rows: list[list[Cell]] = [[name, *_cells(sums)] for name, sums in _lines(result.cutflow).items()]
        header = ["sample", *result.cutflow["steps"]]
        return [Table("Sums of weights", header, rows, column_kind="step", latex_columns=6)]

    def printed_tables(self, result: CutflowValues) -> list[Table]:
        """Return the sums, and the share of each row that passes all steps."""
        if result.cutflow is None:
            return []
        rows: list[list[Cell]] = []
        for name, sums in _lines(result.cutflow).items():
            kept = f"{100 * sums[-1] / sums[0]:.1f}" if sums[0] else ""
            rows.append([name, *_cells(sums), kept])
        return [Table("Cutflow (sums of weights)", ["sample", *result.cutflow["steps"], "kept (%)"], rows)]

    def optional_files(self) -> list[str]:
        """Return the table's file in each format."""
        return ["cutflow.tex", "cutflow.csv", "cutflow.yaml"]

    def histograms(self, result: CutflowValues) -> dict[str, Binned]:
        """Return each line of the cutflow."""
        if result.cutflow is None:
            return {}
        axis = ("step", tuple(result.cutflow["steps"]))
        histograms = {}
        for name, sums in _lines(result.cutflow).items():
            folders = ("cutflow", *name.split("/", 1))
            histograms[f"cutflow/{name}"] = Binned((axis,), sums, folders=folders)
        return histograms


def _has_cutflow(totals: Totals) -> bool:
    """Return whether a period has named steps, and samples that go through them."""
    return isinstance(totals.config.preselection, Steps) and bool(totals.samples.recipes)


def _add_period(sums: dict[str, dict[str, Floats]], totals: Totals, sharing: Sharing, steps: CutflowSteps) -> None:
    """Add one period's samples to `sums`, which is by kind of sample and then by mode or background."""
    required = steps.required[totals.samples.period]
    for sample, recipe in totals.samples.recipes.items():
        if not recipe.steps or sharing.is_repeat(totals, recipe):
            continue
        if recipe.rules:
            kind = "mc"
            line_names = recipe.modes
        else:
            kind, _, background = sample.partition(".")  # "data", or "backgrounds.NAME"
            line_names = (background,)
        passing = _weights_passing(totals, recipe, len(recipe.steps))[:, required]
        repeated = repeated_cutflow(totals, recipe, steps.alignment)
        if repeated is not None:
            passing -= repeated.T * totals.sample_scale(recipe)
        for row, name in enumerate(line_names):  # the MC's last row, that of no mode, has no line
            sums[kind][name] = sums[kind].get(name, 0) + passing[row]


def _weights_passing(totals: Totals, recipe: Recipe, step_count: int) -> Floats:
    """Return one sample's sums of weights that pass at least its first 0, 1, 2, ... steps.

    The shape is (rows, step_count + 1). The MC has a row for each mode and one for no mode; other samples have one row.
    """
    # A candidate's bin is the number of steps that it passes before it fails one.
    sparse = sparse_histogram(totals, recipe, CUTFLOW)
    sums_of_weights, _ = dense_histogram(sparse, bin_count=step_count + 1, selection_count=1)[:, 0]
    row_count = len(recipe.modes) + 1 if recipe.rules else 1
    passing_exactly = sum_over_partners(sums_of_weights, row_count) * totals.sample_scale(recipe)
    return np.cumsum(passing_exactly[:, ::-1], axis=1)[:, ::-1]


def _lines(cutflow: Mapping[str, Any]) -> dict[str, Floats]:
    """Return the cutflow's lines by the names that tables and histograms give them, such as "mc/pi"."""
    lines = {}
    if cutflow["data"] is not None:
        lines["data"] = cutflow["data"]
    for kind in ("mc", "backgrounds"):
        for name, sums in cutflow[kind].items():
            lines[f"{kind}/{name}"] = sums
    return lines


def _cells(sums: Floats) -> list[Number]:
    """Return one line's cells: whole numbers if it starts at 100 or more, and else three digits."""
    cells = []
    for total in sums:
        text = f"{total:,.0f}" if abs(sums[0]) >= 100 else never_zero(total, f"{total:.3g}")
        cells.append(Number(total, text=text))
    return cells
