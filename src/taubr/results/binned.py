"""A result's vectors and matrices as labelled bins, the form in which ROOT files and `hist` objects hold them."""

from dataclasses import dataclass

import numpy as np

from taubr.results.looks import cutflow_lines
from taubr.results.values import Values
from taubr.stats.covariance import Floats, standard_deviations

Axis = tuple[str, tuple[str, ...]]  # its name and its labels


@dataclass(frozen=True)
class Binned:
    axes: tuple[Axis, ...]
    values: Floats  # [x] or [x, y]
    errors: Floats | None = None
    edges: Floats | None = (
        None  # of a plot, whose one axis has its title and no labels, and whose values have flow bins
    )
    folders: tuple[str, ...] = ()  # its place in a ROOT file, where its name alone does not tell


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
    if limits := {mode: limit.cls for mode, limit in result.limits.items() if limit.cls is not None}:
        forms["limits"] = Binned((("mode", tuple(limits)),), np.array(list(limits.values())))
    for name, check in result.cross_checks.items():
        forms[f"cross_checks/{name}"] = Binned((modes,), check["difference"], check["errors"])
    if result.cutflow:
        for name, sums in cutflow_lines(result).items():
            place = ("cutflow", *name.split("/", 1))
            forms["/".join(place)] = Binned((("step", tuple(result.cutflow["steps"])),), sums, folders=place)
    for name, by_selection in result.plots.items():
        for selection, plot in by_selection.items():
            for part, (sums, variances) in (({} if plot.data is None else {"data": plot.data}) | plot.stacked).items():
                folders = ("plots", name, *(selection.split("/", 1) if result.periods else [selection]), part)
                forms["/".join(folders)] = Binned(((plot.label, ()),), sums, np.sqrt(variances), plot.edges, folders)
    return forms
