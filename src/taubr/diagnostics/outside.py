"""Warnings about the branching ratios that come from outside the analysis."""

from collections.abc import Iterator

from taubr.config.outside_ratios import OutsideRatios
from taubr.warnings.warning import CodedWarning

_MOST_ASYMMETRY = 0.1  # the difference of the two errors over their mean; each is then within 5% of the mean


def averaged_errors(outside: OutsideRatios) -> Iterator[CodedWarning]:
    """References are only shown beside the result, so their errors do not bear on it."""
    for mode, (up, down) in outside.fixed_sides.items():
        value, mean = outside.fixed[mode]
        if abs(up - down) > _MOST_ASYMMETRY * mean:
            yield CodedWarning.from_text(
                "averaged_errors",
                (
                    f"modes.{mode}.fixed: the PDG's error is asymmetric, {value:.4g} +{up:.3g} -{down:.3g}, and the mean "
                    f"of the two, {mean:.3g}, is used. Give `value` and `error` to choose another."
                ),
            )
