"""Tau branching ratios with their full covariance, from ROOT ntuples.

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

__all__ = [
    "Counts",
    "Result",
    "TaubrError",
    "closure",
    "count",
    "export",
    "fill",
    "from_histograms",
    "load",
    "load_counts",
    "run",
    "save",
    "save_counts",
    "scan",
    "solve",
    "stats",
]


def __getattr__(name: str) -> Any:
    # Importing on first use keeps `taubr --help` free of numpy and uproot.
    if name not in __all__:
        raise AttributeError(f"module 'taubr' has no attribute {name!r}")
    return import_module("taubr.stats") if name == "stats" else getattr(import_module("taubr.analysis"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
