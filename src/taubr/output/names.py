"""Which figures a result has. This needs no matplotlib."""

import re

from taubr.results.likelihood import pulls
from taubr.results.result import Result
from taubr.results.summary import is_blind

_ALWAYS = ("branching_ratios", "efficiency", "correlation", "error_budget", "determinant")
STANDARD_FIGURES = (*_ALWAYS, "selections", "periods", "toys", "nuisances", "limits", "cross_checks")


def standard_figures(result: Result) -> list[str]:
    optional = {"selections": not is_blind(result), "nuisances": pulls(result)}
    return [name for name in STANDARD_FIGURES if name in _ALWAYS or optional.get(name, getattr(result, name))]


def plot_figures(result: Result) -> dict[str, tuple[str, str]]:
    """Each plot and selection, by a name that is safe for a file."""
    found: dict[str, tuple[str, str]] = {}
    for name, by_selection in result.plots.items():
        for selection in by_selection:
            stem = re.sub(r"[^\w+-]", "_", f"{name[:50]}_{selection[:50]}")
            while stem.lower() in map(str.lower, (*STANDARD_FIGURES, *found)):
                stem += "_"
            found[stem] = name, selection
    return found
