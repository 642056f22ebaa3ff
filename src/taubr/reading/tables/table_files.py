"""A correction's file -> its Table."""

import os
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np

from taubr.config.corrections import Correction
from taubr.errors import TaubrError, nearest
from taubr.expressions.columns import Array
from taubr.expressions.tables import Bin, Table
from taubr.reading.rootfile import RootFile
from taubr.reading.storage.opening import reading
from taubr.reading.tables.csv_tables import csv_bins
from taubr.reading.tables.json_tables import json_bins


def read_table(correction: Correction, folder: Path) -> Table:
    path = folder / os.path.expanduser(correction.table)  # noqa: PTH111  (Path.expanduser raises for an unknown user)
    is_json = correction.name or ".json" in path.suffixes
    read = _histogram_bins if correction.histogram else json_bins if is_json else csv_bins
    return Table.of(str(path), *read(path, correction), correction.outside)


def _histogram_bins(path: Path, correction: Correction) -> tuple[list[Bin], list[bool]]:
    """The axes are x, y and z, in the config's order. Errors name other histograms, whose contents they are."""
    with RootFile(str(path)) as file, reading(str(path)):
        factors = _histogram(file, str(correction.histogram))
        values, edges = factors.values().astype(float), [axis.edges() for axis in factors.axes]
        if len(edges) != len(correction.axes):
            raise TaubrError(f"{correction.histogram!r} in {path} has {len(edges)} axes. Give as many in `axes`.")

        def errors(names: list[str] | None) -> Array:
            sides = [_histogram(file, name) for name in names or ()]
            if any(
                [axis.edges().tolist() for axis in side.axes] != [axis.tolist() for axis in edges] for side in sides
            ):
                raise TaubrError(f"the errors in {path} have other bins than {correction.histogram!r}. Rebin them.")
            sizes = [side.values().astype(float) for side in sides] or [np.zeros_like(values)]
            return np.asarray(sizes[0] if len(sizes) == 1 else np.abs(sizes).mean(axis=0))

        # Without Sumw2, ROOT's error would be the root of the factor.
        has_errors = len(factors.member("fSumw2")) > 0 and not correction.uncorrelated
        uncorrelated = factors.errors() if has_errors else errors(correction.uncorrelated)
        # A bin that was never set is a hole, and not a factor of 0.
        values[(values == 0) & (uncorrelated == 0)] = np.nan
        numbers = zip(values.ravel(), uncorrelated.ravel(), errors(correction.correlated).ravel(), strict=True)
    boxes = product(*map(pairwise, edges))
    return [Bin(f"bin {k}", box, *row) for k, (box, row) in enumerate(zip(boxes, numbers, strict=True))], [True] * len(
        edges
    )


def _histogram(file: RootFile, name: str) -> Any:
    known = [known for known, kind in file.classes.items() if kind[:3] in ("TH1", "TH2", "TH3") and len(kind) == 4]
    if name.strip("/") not in known:
        raise TaubrError(f"{file.location} has no histogram {name!r}. {nearest(name, known)}")
    return file.get(name)
