"""Warnings about the branching ratios that come from outside the analysis."""

from collections.abc import Iterator

from taubr.config.outside_ratios import OutsideRatios
from taubr.warnings.warning import CodedWarning

_MOST_ASYMMETRY = 0.1  # a judgement: each of the two errors is then within 5% of their mean


def averaged_errors(outside: OutsideRatios) -> Iterator[CodedWarning]:
    """Warn of each fixed ratio whose upper and lower errors differ by over 10% of their mean, which is used.

    References are not checked. They are only shown beside the result, so their errors do not bear on it.
    """
    for mode, (upper_error, lower_error) in outside.fixed_sides.items():
        value, mean_error = outside.fixed[mode]
        if abs(upper_error - lower_error) > _MOST_ASYMMETRY * mean_error:
            yield CodedWarning(
                code="asymmetric_pdg_error",
                template=(
                    "modes.{mode}.fixed: the PDG's error is asymmetric, {value:.4g} +{upper:.3g} -{lower:.3g}, and the "
                    "mean of the two, {mean:.3g}, is used. Give `value` and `error` to choose another."
                ),
                shown={"mode": mode},
                measured={"value": value, "upper": upper_error, "lower": lower_error, "mean": mean_error},
            )
