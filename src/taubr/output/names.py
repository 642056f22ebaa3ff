"""Which figures a result has. This needs no matplotlib."""

from taubr.result.likelihood import pulls
from taubr.result.result import Result

_ALWAYS = ("branching_ratios", "efficiency", "correlation", "error_budget", "selections", "determinant")
EVERY_FIGURE = (*_ALWAYS, "periods", "toys", "nuisances", "limits")


def figure_names(result: Result) -> list[str]:
    optional = {"periods": result.periods, "toys": result.toys, "nuisances": pulls(result), "limits": result.limits}
    return [name for name in EVERY_FIGURE if optional.get(name, True)]
