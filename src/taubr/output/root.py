"""Labelled bins and metadata in a ROOT file."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from taubr.errors import TaubrError
from taubr.reading.rootfile import RootFile
from taubr.reading.storage.opening import reading
from taubr.results.binned import Binned

FORMAT_VERSION = 2


def require_known_format(content: Any, path: Path, kind: str) -> None:
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise TaubrError(f"{path} is not a {kind} file of taubr. Check the path.")
    if version > FORMAT_VERSION:
        raise TaubrError(
            f"{path} has format version {version}, and this taubr reads up to {FORMAT_VERSION}. Upgrade taubr."
        )


def key_for(name: str) -> str:
    """ROOT reads / in a key as a folder and ; as a cycle, so in the user's part of a name they are escaped."""
    folder, slash, leaf = name.partition("/")
    if folder == "periods":  # whose names have no /
        period, _, inner = leaf.partition("/")
        return f"{folder}/{_escaped(period)}/{key_for(inner)}"
    return folder + slash + _escaped(leaf)


def _escaped(name: str) -> str:
    return name.replace("%", "%25").replace("/", "%2F").replace(";", "%3B")


def write_root(path: Path, forms: Mapping[str, Binned], texts: Mapping[str, str], note: str = "") -> None:
    """`note` is added to each histogram's title."""
    import uproot

    # Doubles hardly compress, and large matrices would take seconds to try.
    with path.open("w+b") as stream, uproot.recreate(stream, compression=None) as file:
        keys = ("/".join(map(_escaped, form.folders)) or key_for(name) for name, form in forms.items())
        file.update(
            dict(zip(keys, (_histogram(name + note, form) for name, form in forms.items()), strict=True)) | dict(texts)
        )


def read_metadata(file: RootFile, kind: str) -> dict[str, Any]:
    with reading(file.location):
        metadata = json.loads(str(file.get("metadata"))) if file.classes.get("metadata") == "TObjString" else None
    require_known_format(metadata, Path(file.location), kind)
    assert isinstance(metadata, dict)
    return metadata


def _axis(name: str, title: str, labels: tuple[str, ...], size: int) -> Any:
    from uproot.writing import identify

    texts = [identify.to_TObjString(label) for label in labels]
    for number, text in enumerate(texts, 1):
        text.bases[0].members["@fUniqueID"] = number  # ROOT finds a label's bin by this
    return identify.to_TAxis(
        name, title, size, 0.0, float(size), fLabels=identify.to_THashList(texts) if texts else None
    )


def _histogram(title: str, form: Binned) -> Any:
    from uproot.writing import identify

    def cells(values: Any) -> Any:
        return np.pad(values, int(form.edges is None)).T.astype(">f8").ravel()

    # Zero sums make ROOT compute the statistics from the bins; zero errors keep it from drawing sqrt(content).
    errors = np.zeros_like(form.values) if form.errors is None else form.errors
    members = dict.fromkeys(["fTsumw", "fTsumw2", "fTsumwx", "fTsumwx2"], 0.0) | {
        "fName": None,
        "fTitle": title,
        "data": cells(form.values),
        "fEntries": float(form.values.size),
        "fSumw2": cells(errors**2),
    }
    for letter, (name, labels), size in zip("xy", form.axes, form.values.shape, strict=False):
        members[f"f{letter.upper()}axis"] = _axis(f"{letter}axis", name, labels, size)
    if (edges := form.edges) is not None:
        members["fXaxis"] = identify.to_TAxis(
            "xaxis", form.axes[0][0], len(edges) - 1, edges[0], edges[-1], edges.astype(">f8")
        )
    if form.values.ndim == 1:
        return identify.to_TH1x(**members)
    return identify.to_TH2x(**members, fTsumwy=0.0, fTsumwy2=0.0, fTsumwxy=0.0)
