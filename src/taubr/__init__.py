"""Tau branching ratios with their full covariance, from ROOT ntuples.

Start with `run`, which takes a config and returns a `Result`:

    result = taubr.run("analysis.yaml")
    print(result["pi"].value, result["pi"].error)

Its two stages can also be run apart. `count`, `fill` and `from_histograms` give `Counts`, which add with `+`, and
`solve` turns those into a `Result`. `closure` and `scan` test an analysis. `save`, `load` and `export` write and read
results. `taubr.stats` has the formulae of hep-ex/9909031 for plain arrays.

The names in `__all__`, here and in `taubr.stats`, are public. All others may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from taubr.errors import TaubrError
from taubr.version import __version__ as __version__

if TYPE_CHECKING:
    from taubr import stats
    from taubr.analysis import (
        closure,
        count,
        export,
        fill,
        from_histograms,
        load,
        load_counts,
        run,
        save,
        save_counts,
        scan,
        solve,
    )
    from taubr.counts.counts import Counts
    from taubr.results.result import Result
    from taubr.results.studies.closure import Closure
    from taubr.results.studies.scan import Scan

# In the order of the API reference.
__all__ = [  # noqa: RUF022
    "run",
    "count",
    "fill",
    "from_histograms",
    "solve",
    "closure",
    "scan",
    "save",
    "load",
    "export",
    "save_counts",
    "load_counts",
    "Result",
    "Counts",
    "Closure",
    "Scan",
    "TaubrError",
    "stats",
]


def __getattr__(name: str) -> Any:
    """Import a public name on first use, which keeps `import taubr` and `taubr --help` free of numpy and uproot."""
    if name not in __all__:
        raise AttributeError(f"module 'taubr' has no attribute {name!r}")
    if name == "stats":
        return import_module("taubr.stats")
    # That module defines the functions, and imports the classes that they return.
    return getattr(import_module("taubr.analysis"), name)


def __dir__() -> list[str]:
    """Return the public names, imported yet or not, for `help` and for completion."""
    return [*__all__, "__version__"]
