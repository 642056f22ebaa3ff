"""Labelled histograms and metadata in a ROOT file, and the version of the stored formats."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from taubr.errors import TaubrError
from taubr.reading.rootfile import RootFile
from taubr.reading.storage.opening import explain_read_errors
from taubr.results.binned import Binned
from taubr.stats.covariance import Floats

FORMAT_VERSION = 3  # of counts and results files; docs/outputs.md says what each version added


def require_known_format(content: Any, path: Path, kind: str) -> None:
    """Raise unless `content`, a file's parsed JSON, is taubr's and of a version that this release reads.

    `kind` is what the message calls the file: "counts" or "results".
    """
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise TaubrError(f"{path} is not a {kind} file of taubr. Check the path.")
    if version > FORMAT_VERSION:
        raise TaubrError(
            f"{path} has format version {version}, and this taubr reads up to {FORMAT_VERSION}. Upgrade taubr."
        )


def read_metadata(file: RootFile, kind: str) -> dict[str, Any]:
    """Return the JSON that a counts or results file holds under "metadata"."""
    metadata = None
    with explain_read_errors(file.location):
        if file.classes.get("metadata") == "TObjString":
            metadata = json.loads(str(file.get("metadata")))
    require_known_format(metadata, Path(file.location), kind)
    assert isinstance(metadata, dict)
    return metadata


def root_key(name: str) -> str:
    """Return the key in a ROOT file of a histogram named "FOLDER/USER'S NAME", perhaps after "periods/PERIOD/".

    ROOT reads / in a key as a folder and ; as a cycle, so in the user's part of a name they are escaped.

    >>> root_key("periods/run1/backgrounds/Z/gamma")
    'periods/run1/backgrounds/Z%2Fgamma'
    """
    folder, slash, rest = name.partition("/")
    if folder == "periods":  # whose names have no /
        period, _, name_in_period = rest.partition("/")
        return f"periods/{_escaped(period)}/{root_key(name_in_period)}"
    return folder + slash + _escaped(rest)


def write_root(path: Path, forms: Mapping[str, Binned], texts: Mapping[str, str], note: str = "") -> None:
    """Write a ROOT file.

    Args:
        path: The file, which is replaced.
        forms: The histograms, by name.
        texts: The TObjStrings, by key.
        note: What is added to each histogram's name to make its title.
    """
    import uproot

    objects: dict[str, Any] = {}
    for name, histogram in forms.items():
        key = "/".join(map(_escaped, histogram.folders)) if histogram.folders else root_key(name)
        objects[key] = _root_histogram(name + note, histogram)
    objects |= texts
    # Doubles hardly compress, and large matrices would take seconds to try.
    with path.open("w+b") as stream, uproot.recreate(stream, compression=None) as file:
        file.update(objects)


def _escaped(name: str) -> str:
    """Return a name with %, / and ; written as in a URL."""
    return name.replace("%", "%25").replace("/", "%2F").replace(";", "%3B")


def _root_histogram(title: str, histogram: Binned) -> Any:
    """Return the TH1D or TH2D that uproot writes."""
    from uproot.writing import identify

    def cells(values: Floats) -> Any:
        # ROOT's cells include the flow bins, which a plot has already. They are big-endian, and x runs fastest.
        with_flow = np.pad(values, 1) if histogram.edges is None else values
        return with_flow.T.astype(">f8").ravel()

    members = {
        "fName": None,
        "fTitle": title,
        "data": cells(histogram.values),
        "fEntries": float(histogram.values.size),
        "fSumw2": cells(histogram.variances),  # without it, even as zeros, ROOT would draw sqrt(content) as the error
        "fXaxis": _root_axis("xaxis", histogram, 0),
        # Zero sums make ROOT compute the statistics from the bins.
        "fTsumw": 0.0,
        "fTsumw2": 0.0,
        "fTsumwx": 0.0,
        "fTsumwx2": 0.0,
    }
    if histogram.values.ndim == 1:
        return identify.to_TH1x(**members)
    y_axis = _root_axis("yaxis", histogram, 1)
    return identify.to_TH2x(**members, fYaxis=y_axis, fTsumwy=0.0, fTsumwy2=0.0, fTsumwxy=0.0)


def _root_axis(name: str, histogram: Binned, dimension: int) -> Any:
    """Return one TAxis of a histogram: with a plot's edges, or else with bins of width 1 and their labels."""
    from uproot.writing import identify

    title, labels = histogram.axes[dimension]
    edges = histogram.edges
    if edges is not None:
        return identify.to_TAxis(name, title, len(edges) - 1, edges[0], edges[-1], edges.astype(">f8"))

    root_labels = []
    for bin_number, label in enumerate(labels, 1):
        root_label = identify.to_TObjString(label)
        root_label.bases[0].members["@fUniqueID"] = bin_number  # ROOT finds a label's bin by this
        root_labels.append(root_label)
    label_list = identify.to_THashList(root_labels) if root_labels else None
    size = histogram.values.shape[dimension]
    return identify.to_TAxis(name, title, size, 0.0, float(size), fLabels=label_list)
