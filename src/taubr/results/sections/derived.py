"""Derived quantities: functions of the ratios, with errors by linear propagation.

For a quantity q with the gradient g = dq/dB, a source of error whose covariance is C gives the error
sqrt(max(g^T C g, 0)). The total is the sum of those in quadrature.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from taubr.config.schema import Config
from taubr.diagnostics.solved.result import check_derived_quantity
from taubr.errors import prefix_errors
from taubr.expressions.columns import Column
from taubr.expressions.evaluation import Evaluation
from taubr.expressions.program import Program
from taubr.expressions.scope import Scope
from taubr.results.binned import Binned
from taubr.results.blinding import Blinding
from taubr.results.inputs import Inputs
from taubr.results.measurement import Measurement, rounded_budget
from taubr.results.section import Section
from taubr.results.sections.budget import BudgetSection, BudgetValues, condensed_budget
from taubr.results.table import Cell, Number, Table
from taubr.stats.covariance import Floats, standard_deviations

# The step of the central differences, as a share of a variable or of its error, whichever is larger. It is about the
# cube root of a double's precision, where the errors from truncation and from rounding balance.
_RELATIVE_STEP = 1e-5
_STEP_AT_ZERO = 1e-15  # for a variable that is exactly 0 and has no error; it only has to be above 0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DerivedValues:
    """The config's `derived` quantities.

    Attributes:
        derived: By name, the `Measurement` of each derived quantity.
        derived_errors: By name and then by source of error, the parts of its error, which add in quadrature.
    """

    derived: dict[str, Measurement]
    derived_errors: dict[str, dict[str, float]]


class _Reads(BudgetValues, DerivedValues):
    """What this section reads of a result."""


class DerivedSection(Section):
    """The derived quantities. Blinding evaluates them at the shifted ratios, and keeps their true errors."""

    name = "derived"
    values_class = DerivedValues
    heading = BudgetSection.heading

    def compute(self, inputs: Inputs) -> DerivedValues:
        """Return the quantities at the solution, and warn of any that is not finite or far from linear."""
        quantities = {}
        budgets = {}
        propagated = _propagate_all(inputs.config, inputs.solved.solution.ratios, inputs.solved.sources)
        for name, quantity in propagated.items():
            quantities[name] = quantity.measurement
            budgets[name] = quantity.errors_by_source
            inputs.warnings.extend(check_derived_quantity(name, quantity.measurement, quantity.curvature))
        return DerivedValues(derived=quantities, derived_errors=budgets)

    def blind(self, values: DerivedValues, blinding: Blinding) -> DerivedValues:
        """Return the quantities at the shifted ratios, with the errors of the true ones."""
        shifted = _propagate_all(blinding.inputs.config, blinding.shifted_ratios, blinding.inputs.solved.sources)
        quantities = {}
        for name, true_quantity in values.derived.items():
            quantities[name] = Measurement(shifted[name].measurement.value, true_quantity.error)
        return DerivedValues(derived=quantities, derived_errors=values.derived_errors)

    def printed_tables(self, result: _Reads) -> list[Table]:
        """Return the quantities' error budget. Their values are among the summary lines."""
        return [_budget_table(result)] if result.derived else []

    def latex_tables(self, result: _Reads) -> list[Table]:
        """Return each quantity with its error."""
        return _value_tables("Derived quantities", result.derived)

    def csv_tables(self, result: _Reads) -> list[Table]:
        """Return the values and the errors, as two columns."""
        if not result.derived:
            return []
        return [Table.from_measurements("Derived quantities", "quantity", result.derived)]

    def hepdata_tables(self, result: _Reads) -> list[Table]:
        """Return each finite quantity with its error."""
        # HEPData takes no NaN or infinity, and one such quantity should not cost the others.
        quantities = result.derived.items()
        finite = {name: quantity for name, quantity in quantities if np.isfinite(quantity.value + quantity.error)}
        return _value_tables("Functions of the branching ratios", finite)

    def optional_files(self) -> list[str]:
        """Return the table's file in each format."""
        return ["derived.tex", "derived.csv", "derived.yaml"]

    def summary_lines(self, result: _Reads) -> list[str]:
        """Return a line for each quantity."""
        return [f"{name} = {quantity}" for name, quantity in result.derived.items()]

    def histograms(self, result: _Reads) -> dict[str, Binned]:
        """Return the quantities with their errors, if there are any."""
        if not result.derived:
            return {}
        return {"derived": Binned.from_measurements("quantity", result.derived)}


class _Propagated(NamedTuple):
    """One derived quantity.

    Attributes:
        measurement: Its value and its total error.
        errors_by_source: The parts of that error.
        curvature: How far it is from its tangent one sigma away, on the worse side.
    """

    measurement: Measurement
    errors_by_source: dict[str, float]
    curvature: float


def _propagate_all(config: Config, ratios: Floats, sources: Mapping[str, Floats]) -> dict[str, _Propagated]:
    """Return each of the config's derived quantities at these ratios.

    Args:
        config: That of the analysis.
        ratios: Those of all modes, in the config's order.
        sources: By source of error, their covariance. It covers the fixed modes too, so that a fixed mode's
            correlation with the measured ones is kept.
    """
    if not config.derived:
        return {}
    propagation = _Propagation(config, ratios, sources)
    quantities = {}
    for name, expression in config.derived.items():
        # A value that is not finite gets a warning of its own.
        with prefix_errors(f"derived.{name}"), np.errstate(all="ignore"):
            quantities[name] = propagation.propagate(expression)
    return quantities


class _Propagation:
    """The variables that a derived quantity may use, with their covariance: the ratios, then the `parameters`."""

    def __init__(self, config: Config, ratios: Floats, sources: Mapping[str, Floats]) -> None:
        parameters = config.parameters
        self._names = [*config.modes, *parameters]
        self._values = np.append(ratios, [parameter.value for parameter in parameters.values()])

        # Each parameter is a source of its own, and independent of all others.
        self._sources = {source: np.pad(covariance, (0, len(parameters))) for source, covariance in sources.items()}
        for name, parameter in parameters.items():
            variances = [parameter.error**2 if variable == name else 0.0 for variable in self._names]
            self._sources[f"parameter:{name}"] = np.diag(variances)
        self._covariance: Floats = np.sum(list(self._sources.values()), axis=0)

        self._steps = _RELATIVE_STEP * np.maximum(np.abs(self._values), standard_deviations(self._covariance))
        self._steps[self._steps == 0] = _STEP_AT_ZERO
        self._program = Program()
        self._scope = Scope(self._program, config.derived)

    def propagate(self, expression: str) -> _Propagated:
        """Return the value and the errors of an expression of the variables."""
        compiled = self._scope.compile(expression)
        (value,) = self._evaluate(compiled, np.zeros((1, len(self._names))))
        above = self._evaluate(compiled, np.diag(self._steps))
        below = self._evaluate(compiled, -np.diag(self._steps))
        gradient = (above - below) / (2 * self._steps)

        errors = {}
        for source, covariance in self._sources.items():
            variance = gradient @ covariance @ gradient
            errors[source] = float(np.sqrt(np.maximum(variance, 0)))
        total_error = float(np.linalg.norm(list(errors.values())))

        # Step the variables by cov @ gradient / error, which would move a linear quantity by exactly one error.
        one_sigma = self._covariance @ gradient
        if total_error:
            one_sigma = one_sigma / total_error
        changes = self._evaluate(compiled, np.array([one_sigma, -one_sigma])) - value
        curvature = np.abs(changes - [total_error, -total_error]).max()
        return _Propagated(Measurement(float(value), total_error), errors, float(curvature))

    def _evaluate(self, compiled: int, offsets: Floats) -> Floats:
        """Return a compiled expression at the variables plus each row of `offsets`, of shape (points, variables)."""
        points = self._values + offsets

        def column(name: str) -> Column:
            return Column(points[:, self._names.index(name)])

        evaluation = Evaluation(self._program, column, range(len(points)))
        return np.broadcast_to(evaluation[compiled].doubles(), len(points))  # a constant gives one number


def _budget_table(result: _Reads) -> Table:
    """Return the derived quantities' errors, with a row for each line of the condensed budget."""
    budgets = list(result.derived_errors.values())
    by_source = {}
    for source in budgets[0]:
        by_source[source] = np.array([budget[source] for budget in budgets])
    lines = condensed_budget(by_source, result.groups)

    rows = []
    for index, (name, quantity) in enumerate(result.derived.items()):
        errors = [line_errors[index] for line_errors in lines.values()]
        rows.append([name, *rounded_budget(quantity.value, [*errors, quantity.error])])
    table = Table("Errors of the derived quantities", ["quantity", *lines, "total"], rows, column_kind="source")
    return table.transposed()


def _value_tables(title: str, quantities: Mapping[str, Measurement]) -> list[Table]:
    """Return a table with each quantity's value and error in one cell, if there are any quantities."""
    rows: list[list[Cell]] = [[name, Number(quantity.value, quantity.error)] for name, quantity in quantities.items()]
    return [Table(title, ["quantity", "value"], rows)] if rows else []
