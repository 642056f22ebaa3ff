"""The branching ratios with their total errors. Their main table and figure are in `overview`."""

from dataclasses import dataclass

import numpy as np

from taubr.results.binned import Binned
from taubr.results.blinding import Blinding
from taubr.results.inputs import Inputs
from taubr.results.measurement import Measurement
from taubr.results.section import Section
from taubr.results.sections.metadata import MetadataValues
from taubr.results.sections.names import NameValues, mode_axis
from taubr.stats.covariance import Floats, standard_deviations

# Unitarity leaves the sum of the ratios no variance. Under this share of their own variances, it is only rounding.
_NEGLIGIBLE_VARIANCE = 1e-12


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RatioValues:
    """The branching ratios.

    Attributes:
        branching_ratios: The measured ratios, of shape (modes,).
        errors: Their total errors, of shape (modes,).
        errors_independent: The errors that `correlations: none` would give, of shape (modes,).
        fixed: By fixed mode, the `Measurement` that the config gives.
        references: By mode, the `Measurement` that the config gives for comparison. Empty if blind.
        sum_of_ratios: The `Measurement` of the sum over the measured and the fixed modes.
    """

    branching_ratios: Floats
    errors: Floats
    errors_independent: Floats
    fixed: dict[str, Measurement]
    references: dict[str, Measurement]
    sum_of_ratios: Measurement


class Basics(NameValues, RatioValues, MetadataValues):
    """What nearly every section reads of a result."""


def mode_ratio(result: Basics, mode: str) -> Measurement:
    """Return the ratio of a measured or a fixed mode."""
    if mode in result.fixed:
        return result.fixed[mode]
    index = result.modes.index(mode)
    return Measurement(float(result.branching_ratios[index]), float(result.errors[index]))


class RatiosSection(Section):
    """The ratios. Blinding adds the offsets, keeps the errors, and leaves out the references."""

    name = "ratios"
    values_class = RatioValues

    def compute(self, inputs: Inputs) -> RatioValues:
        """Return the measured ratios with their total errors, and the ratios that the config gives."""
        solved = inputs.solved
        measured = inputs.model.measured
        outside_ratios = inputs.samples.loaded.outside_ratios
        ratios = solved.solution.ratios  # of all modes, in the config's order

        variance_of_sum = solved.covariance.sum()
        if not variance_of_sum > _NEGLIGIBLE_VARIANCE * np.trace(solved.covariance):
            variance_of_sum = 0.0
        return RatioValues(
            branching_ratios=ratios[measured],
            errors=standard_deviations(solved.covariance)[measured],
            errors_independent=standard_deviations(solved.covariance_if_independent())[measured],
            fixed={name: Measurement(*ratio) for name, ratio in outside_ratios.fixed.items()},
            references={name: Measurement(*ratio) for name, ratio in outside_ratios.references.items()},
            sum_of_ratios=Measurement(float(ratios.sum()), float(np.sqrt(variance_of_sum))),
        )

    def blind(self, values: RatioValues, blinding: Blinding) -> RatioValues:
        """Return the ratios and their sum with the offsets, and no references."""
        return RatioValues(
            branching_ratios=values.branching_ratios + blinding.offsets,
            errors=values.errors,
            errors_independent=values.errors_independent,
            fixed=values.fixed,
            references={},
            sum_of_ratios=Measurement(float(blinding.shifted_ratios.sum()), values.sum_of_ratios.error),
        )

    def histograms(self, result: Basics) -> dict[str, Binned]:
        """Return the ratios with their total errors."""
        return {"branching_ratios": Binned((mode_axis(result),), result.branching_ratios, result.errors)}
