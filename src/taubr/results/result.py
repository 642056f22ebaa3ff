"""The result of an analysis. The bases of `Result` are the list of its sections."""

import inspect
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from taubr.errors import suggest_name
from taubr.results import contents, summary
from taubr.results.measurement import Measurement
from taubr.results.sections.budget import BudgetValues
from taubr.results.sections.correlations import CorrelationValues
from taubr.results.sections.counts import CountsValues
from taubr.results.sections.cross_checks import CrossCheckValues
from taubr.results.sections.cutflow import CutflowValues
from taubr.results.sections.derived import DerivedValues
from taubr.results.sections.efficiency import EfficiencyValues
from taubr.results.sections.fit_quality import FitQualityValues
from taubr.results.sections.limits import LimitValues
from taubr.results.sections.metadata import MetadataValues
from taubr.results.sections.names import NameValues
from taubr.results.sections.nuisances import NuisanceValues
from taubr.results.sections.overview import OverviewValues
from taubr.results.sections.periods import PeriodValues
from taubr.results.sections.plots.section import PlotValues
from taubr.results.sections.profiled import ProfiledValues
from taubr.results.sections.ratios import Basics, RatioValues, mode_ratio
from taubr.results.sections.reliability import ReliabilityValues
from taubr.results.sections.selections import SelectionValues
from taubr.results.sections.toys import ToyValues
from taubr.results.sections.warnings import WarningValues
from taubr.results.sections.workspace.section import WorkspaceValues
from taubr.warnings.listed import labelled_warnings

if TYPE_CHECKING:
    from hist import Hist


# The sections are computed, and stored in results.json, in this order.
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(
    Basics,  # no section itself, but the three that all others may read
    NameValues,
    RatioValues,
    OverviewValues,
    CorrelationValues,
    BudgetValues,
    DerivedValues,
    EfficiencyValues,
    SelectionValues,
    ReliabilityValues,
    FitQualityValues,
    ToyValues,
    NuisanceValues,
    ProfiledValues,
    LimitValues,
    PeriodValues,
    CutflowValues,
    CrossCheckValues,
    PlotValues,
    WorkspaceValues,
    WarningValues,
    MetadataValues,
    CountsValues,
):
    """The branching ratios of an analysis, with their errors and all that goes with them.

    `result["pi"]` gives the value and error of a measured mode, a fixed mode or a derived quantity. `list(result)`
    gives those names, and `"pi" in result` looks for one. A result prints as tables, in a terminal and in a notebook.

    The attributes are the keys of results.json, with numpy arrays for lists of numbers. Ratios are fractions, not in
    percent. In a shape, "modes" are the measured ones, and "all modes" are those followed by the fixed ones.

    Results come from `taubr.run`, `taubr.solve` and `taubr.load`; the constructor is not public.
    """

    def __getitem__(self, name: str) -> Measurement:
        """Return the value and error of a measured mode, a fixed mode or a derived quantity."""
        if name in self.modes:
            return mode_ratio(self, name)
        others = self.fixed | self.derived
        if name not in others:
            raise KeyError(f"there is no mode {name!r}. {suggest_name(str(name), self._names())}")
        return others[name]

    def __iter__(self) -> Iterator[str]:
        """Iterate over the names of the measured modes, then the fixed modes, then the derived quantities."""
        return iter(self._names())

    def __contains__(self, name: object) -> bool:
        """Return whether `result[name]` exists."""
        return name in self._names()

    # There is no __len__, as numpy would then take a result for a sequence, and unpack it in an array of results.

    def _names(self) -> list[str]:
        """Return the names that `result[name]` takes."""
        return list(dict.fromkeys([*self.modes, *self.fixed, *self.derived]))

    def hist(self, name: str = "branching_ratios") -> "Hist[Any]":
        """Return a vector, a matrix or a plot's histogram as a `hist.Hist`, whose variances are the errors squared.

        Where a matrix has modes against selections, the first axis is the mode, as in results.root. So
        `hist("efficiency")` is the TRANSPOSE of the attribute `efficiency`: the histogram is indexed [mode, selection],
        and the array [selection, mode]. The same holds for "efficiency_low" and "efficiency_high". `hist("inverse")`
        and `inverse` are both [mode, selection].

        Args:
            name: The histogram's name in results.root, such as "covariance" or "plots/mass/3pi/data".

        Raises:
            KeyError: If the result has no such histogram.
        """
        histograms = contents.histograms(self)
        if name not in histograms:
            raise KeyError(f"there is no histogram {name!r}. {suggest_name(name, histograms)}")
        return histograms[name].to_hist(name)

    def __repr__(self) -> str:
        warning_lines = [f"{heading}: {text}" for heading, text in labelled_warnings(self)]
        return "\n".join([summary.as_text(self), *warning_lines])

    def _repr_html_(self) -> str:
        """Return the HTML that a notebook shows."""
        return summary.as_html(self, labelled_warnings(self))


def docstring_with_attributes(result_class: type) -> str:
    """Return a class's docstring followed by the `Attributes:` of all its bases, which `help` would not show."""
    lines = [_docstring(result_class), "", "Attributes:"]
    for base in result_class.__mro__[1:]:
        _, _, after_heading = _docstring(base).partition("\nAttributes:\n")
        attributes, _, _ = after_heading.partition("\n\n")
        lines += attributes.splitlines()
    return "\n".join(lines)


def _docstring(documented: type) -> str:
    """Return a class's own docstring, unindented. Under `python -OO` there is none."""
    return inspect.cleandoc(documented.__doc__) if documented.__doc__ else ""


Result.__doc__ = docstring_with_attributes(Result)
