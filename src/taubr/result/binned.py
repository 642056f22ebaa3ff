"""A result's vectors and matrices as labelled bins, the form in which ROOT files and `hist` objects hold them."""

from dataclasses import dataclass

import numpy as np

from taubr.result.values import Values
from taubr.stats.covariance import Floats, standard_deviations

Axis = tuple[str, tuple[str, ...]]  # its name and its labels


@dataclass(frozen=True)
class Binned:
    axes: tuple[Axis, ...]
    values: Floats  # [x] or [x, y]
    errors: Floats | None = None


def binned_forms(result: Values) -> dict[str, Binned]:
    """Where a matrix has modes against selections, x is the mode."""
    modes, selections = ("mode", result.modes), ("selection", result.selections)
    mode_pairs = (modes, ("other_mode", result.modes))
    elements = (("mode", result.modes + result.fixed_modes), selections)
    forms = {
        "branching_ratios": Binned((modes,), result.branching_ratios, result.errors),
        "covariance": Binned(mode_pairs, result.covariance),
        "correlation": Binned(mode_pairs, result.correlation),
        "efficiency": Binned(elements, result.efficiency.T, result.efficiency_errors.T),
        "efficiency_low": Binned(elements, result.efficiency_intervals[..., 0].T),
        "efficiency_high": Binned(elements, result.efficiency_intervals[..., 1].T),
        "inverse": Binned((modes, selections), result.inverse, result.inverse_errors),
        "fractions": Binned((selections,), result.fractions, standard_deviations(result.fractions_covariance)),
        "fractions_covariance": Binned(
            (selections, ("other_selection", result.selections)), result.fractions_covariance
        ),
    }
    forms |= {
        f"covariance_sources/{name}": Binned(mode_pairs, part) for name, part in result.covariance_sources.items()
    }
    forms |= {f"shifts/{name}": Binned((modes,), shift) for name, shift in result.shifts.items()}
    for name, axis, named in (("derived", "quantity", result.derived), ("nuisances", "source", result.nuisances)):
        if named:
            values, errors = np.array([(quantity.value, quantity.error) for quantity in named.values()]).T
            forms[name] = Binned(((axis, tuple(named)),), values, errors)
    if result.intervals:
        low, high = np.array(list(result.intervals.values())).T
        forms |= {"interval_low": Binned((modes,), low), "interval_high": Binned((modes,), high)}
    if result.limits:
        forms["limits"] = Binned((("mode", tuple(result.limits)),), np.array([x.cls for x in result.limits.values()]))
    return forms
