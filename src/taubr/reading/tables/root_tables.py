"""Correction tables that are histograms in a ROOT file."""

from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np

from taubr.config.corrections import Correction
from taubr.errors import TaubrError, suggest_name
from taubr.expressions.columns import Array
from taubr.expressions.tables import Bin
from taubr.reading.histograms import histogram_dimensions
from taubr.reading.rootfile import RootFile
from taubr.reading.storage.opening import explain_read_errors


def read_root_bins(path: Path, correction: Correction) -> tuple[list[Bin], list[bool]]:
    """Return the bins of a TH1, TH2 or TH3 of factors, without its flow bins.

    The config's `axes` are x, y and z, in that order. Its errors name other histograms, whose contents are the errors.
    If it names no uncorrelated ones, these are the errors of the factors' bins.

    Returns:
        The bins, and for each axis whether it is one of ranges, which a histogram's always is.
    """
    name = str(correction.histogram)
    with RootFile(str(path)) as file, explain_read_errors(str(path)):
        histogram = _get_histogram(file, name)
        factors: Array = histogram.values().astype(float)  # (x bins[, y bins[, z bins]]), as are the errors
        edges = _bin_edges(histogram)
        if len(edges) != len(correction.axes):
            raise TaubrError(f"{name!r} in {path} has {len(edges)} axes. Give as many in `axes`.")

        def read_errors(error_names: list[str] | None) -> Array:
            """Return the errors in the histograms of these names, which must have the factors' bins."""
            if not error_names:
                return np.zeros_like(factors)
            error_histograms = [_get_histogram(file, error_name) for error_name in error_names]
            if any(_bin_edges(error_histogram) != edges for error_histogram in error_histograms):
                raise TaubrError(f"the errors in {path} have other bins than {name!r}. Rebin them.")
            return _combine_errors(error_histograms)

        # Without Sumw2, ROOT's error would be the square root of the factor.
        has_bin_errors = len(histogram.member("fSumw2")) > 0
        if has_bin_errors and not correction.uncorrelated:
            uncorrelated = histogram.errors()
        else:
            uncorrelated = read_errors(correction.uncorrelated)
        correlated = read_errors(correction.correlated)

        # A bin that was never set is a hole, and not a factor of 0.
        factors[(factors == 0) & (uncorrelated == 0)] = np.nan

    # Both product and ravel run through the bins with the last axis fastest.
    spans_by_axis = [pairwise(axis_edges) for axis_edges in edges]
    factors = factors.ravel()  # (bins,)
    uncorrelated = uncorrelated.ravel()
    correlated = correlated.ravel()
    bins = []
    for number, spans in enumerate(product(*spans_by_axis)):
        bins.append(Bin(f"bin {number}", spans, factors[number], uncorrelated[number], correlated[number]))
    return bins, [True for _ in edges]


def _get_histogram(file: RootFile, name: str) -> Any:
    """Return a TH1, TH2 or TH3 of the file, as uproot reads it."""
    histogram_paths = [path for path, kind in file.classes.items() if histogram_dimensions(kind) is not None]
    if name.strip("/") not in histogram_paths:
        raise TaubrError(f"{file.location} has no histogram {name!r}. {suggest_name(name, histogram_paths)}")
    return file.get(name)


def _bin_edges(histogram: Any) -> list[list[float]]:
    """Return the edges of the bins on each of a histogram's axes."""
    return [axis.edges().tolist() for axis in histogram.axes]


def _combine_errors(error_histograms: list[Any]) -> Array:
    """Return each bin's error: the content of one histogram with its sign, or (|up| + |down|) / 2 of two."""
    contents = [histogram.values().astype(float) for histogram in error_histograms]
    if len(contents) == 1:
        return np.asarray(contents[0])
    return np.asarray(np.abs(contents).mean(axis=0))
