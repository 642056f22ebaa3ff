"""How well the ratios describe the selections, where there are more selections than unknowns."""

from dataclasses import dataclass

from taubr.errors import quote_names
from taubr.results.blinding import Blinding
from taubr.results.inputs import Inputs
from taubr.results.section import Section
from taubr.results.sections.metadata import MetadataValues


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitQualityValues:
    """The goodness of fit.

    Attributes:
        chi2: That of the fit. It is 0 for a square matrix, which leaves nothing to test.
        ndf: Its degrees of freedom.
        p_value: The chance of a chi2 at least as large. None if `ndf` is 0.
    """

    chi2: float
    ndf: int
    p_value: float | None


class _Reads(MetadataValues, FitQualityValues):
    """What this section reads of a result."""


class FitQualitySection(Section):
    """The goodness of fit, which blinding leaves as it is. A blind search was fitted without its signal's data."""

    name = "fit_quality"
    values_class = FitQualityValues

    def compute(self, inputs: Inputs) -> FitQualityValues:
        """Return the solution's goodness of fit."""
        solution = inputs.solved.solution
        return FitQualityValues(chi2=solution.chi2, ndf=solution.ndf, p_value=solution.p_value)

    def blind(self, values: FitQualityValues, _blinding: Blinding) -> FitQualityValues:
        """Return the goodness of fit unchanged."""
        return values

    def summary_lines(self, result: _Reads) -> list[str]:
        """Return a line on chi2 if it tests anything, after one on any data that a blind search put aside."""
        lines = []
        hidden_selections = result.metadata.get("hidden")
        if hidden_selections:
            lines.append(
                f"The predicted backgrounds stand in for the data in {quote_names(hidden_selections)}, also in chi2"
            )
        if result.ndf:
            lines.append(f"chi2/ndf = {result.chi2:.1f}/{result.ndf}, p = {result.p_value:.3g}")
        return lines
