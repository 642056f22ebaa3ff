"""Labelled histograms and metadata in a ROOT file, and the version of the stored formats."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from taubr.errors import TaubrError
from taubr.reading.rootfile import RootFile
from taubr.reading.storage.opening import explain_read_errors
from taubr.results.binned import Binned
from taubr.stats.covariance import Floats

FORMAT_VERSION = 3  # of counts and results files; docs/outputs.md says what each version added
_FIRST_FORMAT_WITH_CHECKSUMS = 3  # of the metadata and of the result's histograms. Earlier ones have one of the sums.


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
    """Return the JSON that a counts or results file holds under "metadata", if its checksum is right."""
    text = _read_text(file, "metadata")
    checksum = _read_text(file, "checksum")
    if checksum is not None and checksum != _text_checksum(text or ""):  # first, as the damage may be in the version
        raise damaged_file_error(file)
    with explain_read_errors(file.location):
        metadata = None if text is None else json.loads(text)
    require_known_format(metadata, Path(file.location), kind)
    assert isinstance(metadata, dict)
    if checksum is None and metadata["format_version"] >= _FIRST_FORMAT_WITH_CHECKSUMS:
        raise damaged_file_error(file)
    return metadata


def read_checked_histogram(file: RootFile, metadata: Mapping[str, Any], name: str) -> Any:
    """Return uproot's histogram of this name, if it has the checksum that the file's metadata give."""
    histogram = file.get(root_key(name))
    if metadata["format_version"] >= _FIRST_FORMAT_WITH_CHECKSUMS:
        checksum = _histogram_checksum(histogram.values(), histogram.variances())
        if checksum != metadata["histogram_checksums"][name]:
            raise damaged_file_error(file)
    return histogram


def histogram_checksums(histograms: Mapping[str, Binned]) -> dict[str, str]:
    """Return what `read_checked_histogram` needs in the metadata. Plots and cutflows are never read back."""
    return {
        name: _histogram_checksum(histogram.values, histogram.variances)
        for name, histogram in histograms.items()
        if not histogram.folders
    }


def _histogram_checksum(values: Floats, variances: Floats) -> str:
    """Return the checksum of a histogram. uproot reads a variance that is NaN as 0."""
    return numbers_checksum(values, np.where(variances > 0, variances, 0.0))


def numbers_checksum(*arrays: Floats) -> str:
    """Return the SHA-256 of the numbers as little-endian doubles, which is the same on every machine."""
    checksum = hashlib.sha256()
    for array in arrays:
        checksum.update(array.astype("<f8").tobytes())
    return checksum.hexdigest()


def damaged_file_error(file: RootFile) -> TaubrError:
    """Return the error for a file whose content is not what was written."""
    return TaubrError(
        f"{file.location} is damaged, or was edited or added with hadd. Copy it again or make it again, and add counts "
        "with `taubr merge`."
    )


def _read_text(file: RootFile, key: str) -> str | None:
    """Return the TObjString under a key, or None if there is none."""
    if file.classes.get(key) != "TObjString":
        return None
    return str(file.get(key))


def _text_checksum(text: str) -> str:
    """Return the SHA-256 of a text's bytes. uproot hands over those that are not UTF-8 as surrogates."""
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()


def root_key(name: str) -> str:
    """Return the key in a ROOT file of a histogram named "FOLDER/USER'S NAME", perhaps after "periods/PERIOD/".

    ROOT reads / in a key as a folder and ; as a cycle, so in the user's part of a name they are escaped.

    >>> root_key("periods/run1/backgrounds/Z/gamma")
    'periods/run1/backgrounds/Z%2Fgamma'
    """
    folders = []
    if name.startswith("periods/"):  # whose names have no /
        *folders, name = name.split("/", 2)
    return _joined_key([*folders, *name.split("/", 1)])


def _joined_key(path: Sequence[str]) -> str:
    """Return the key of an object from its folders and its name. In a folder's name, uproot cannot write a colon.

    >>> _joined_key(["periods", "exp:7", "backgrounds", "ee:ee"])
    'periods/exp%3A7/backgrounds/ee:ee'
    """
    *folders, name = map(_escaped, path)
    escaped_folders = [folder.replace(":", "%3A") for folder in folders]
    return "/".join([*escaped_folders, name])


def write_root(path: Path, forms: Mapping[str, Binned], metadata: str, note: str = "") -> None:
    """Write a ROOT file.

    Args:
        path: The file, which is replaced.
        forms: The histograms, by name.
        metadata: The JSON that is stored beside them, with its checksum.
        note: What is added to each histogram's name to make its title.
    """
    import uproot

    objects: dict[str, Any] = {}
    for name, histogram in forms.items():
        key = _joined_key(histogram.folders) if histogram.folders else root_key(name)
        objects[key] = _root_histogram(name + note, histogram)
    objects |= {"metadata": metadata, "checksum": _text_checksum(metadata)}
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
