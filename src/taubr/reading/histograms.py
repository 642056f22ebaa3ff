"""Histograms from ROOT files, uproot, PyROOT, hist or boost-histogram, in one plain form."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from taubr.errors import BadFileError, TaubrError, nearest
from taubr.expressions.columns import Array
from taubr.reading.rootfile import RootFile
from taubr.reading.storage.opening import reading


@dataclass(frozen=True)
class Histogram:
    """Every axis has an underflow and an overflow bin, so positions are ROOT's bin numbers."""

    name: str
    values: Array
    variances: Array | None  # None where no sum of squared weights is stored
    labels: tuple[dict[int, str], ...]
    kind: str = ""  # ROOT's class, which says how the bins are stored
    total: "Histogram | None" = None  # if this is the passed part of a TEfficiency
    # ROOT's own running sums, in double precision: the fills, and sum(w) and sum(w^2) without the flow bins.
    entries: float = 0
    sum_w: float = 0
    sum_w2: float = 0
    maybe_weighted: bool = False  # boost-histogram says that its variances are not its values

    @property
    def squares(self) -> Array:
        return np.abs(self.values) if self.variances is None else self.variances


def read_histogram(file: RootFile, name: str) -> Histogram:
    path = name.strip("/")
    parent, _, part = path.rpartition("/")
    if file.classes.get(parent) == "TEfficiency" and part in ("passed", "total"):
        whole = read_histogram(file, parent)
        return whole.total if part == "total" and whole.total else replace(whole, total=None)
    if path not in file.classes:
        known = [known for known, kind in file.classes.items() if kind.startswith(("TH", "TEfficiency", "TParameter"))]
        raise BadFileError(f"{file.location} has no histogram {name!r}. {nearest(name, known)}")
    with reading(file.location):
        if file.classes[path].startswith("TParameter<"):  # a number, which serves as a histogram of one bin
            return Histogram(
                f"{name!r} in {file.location}", np.array([0, file.get(path).member("fVal"), 0.0]), None, ({},)
            )
        return to_histogram(file.get(path), f"{name!r} in {file.location}")


def to_histogram(source: Any, name: str) -> Histogram:
    is_pyroot = hasattr(source, "ClassName")
    kind = source.ClassName() if is_pyroot else getattr(source, "classname", type(source).__name__)
    convert = _from_pyroot if is_pyroot else _from_uproot
    if kind == "TEfficiency":
        passed, total = (
            convert(getattr(source, f"Get{part}Histogram")() if is_pyroot else source.member(f"f{part}Histogram"), name)
            for part in ("Passed", "Total")
        )
        histogram = replace(passed, total=total)
    elif kind[:3] in ("TH1", "TH2") and len(kind) == 4:
        histogram = convert(source, name)
    elif hasattr(source, "storage_type") and source.kind == "COUNT":
        histogram = _from_boost(source, name)
    else:
        raise TaubrError(f"{name} is a {kind}. Give a TH1, TH2, TEfficiency, or a hist or boost histogram of counts.")
    if not (np.isfinite(histogram.values).all() and np.isfinite(histogram.squares).all()):
        raise TaubrError(f"{name} has bins that are NaN or infinite. Fill it again with finite weights.")
    return histogram


def _from_uproot(source: Any, name: str) -> Histogram:
    pending = source.member("fBuffer", none_if_missing=True)
    if pending is not None and len(pending) and pending[0] > 0:
        raise TaubrError(
            f"{name} has entries in its fill buffer and not in its bins. Call BufferEmpty(1) before Write."
        )
    values = source.values(flow=True)
    squares = np.asarray(source.member("fSumw2", none_if_missing=True), float)
    variances = squares.reshape(values.shape[::-1]).T if squares.size == values.size else None
    labels = []
    for axis in ("fXaxis", "fYaxis")[: values.ndim]:
        stored = list(source.member(axis).member("fLabels", none_if_missing=True) or ())
        # The list is in the order in which the labels were set; each label's own ID is its bin.
        bins = [int(label.member("@fUniqueID", none_if_missing=True) or 0) for label in stored]
        numbered = zip(bins if all(bins) else range(1, len(stored) + 1), map(str, stored), strict=True)
        labels.append({number: label for number, label in numbered if label})
    entries, sum_w, sum_w2 = (float(source.member(member)) for member in ("fEntries", "fTsumw", "fTsumw2"))
    return _unrounded(
        Histogram(name, values.astype(float), variances, tuple(labels), source.classname, None, entries, sum_w, sum_w2)
    )


def _from_pyroot(source: Any, name: str) -> Histogram:
    # Not through uproot.from_pyroot, which fails on axes with labels.
    axes = (source.GetXaxis(), source.GetYaxis(), source.GetZaxis())[: source.GetDimension()]
    shape = [axis.GetNbins() + 2 for axis in axes]

    def cells(content: Any) -> Array:
        return np.array([content(cell) for cell in range(source.GetNcells())], float).reshape(shape[::-1]).T

    values = cells(source.GetBinContent)
    variances = cells(source.GetSumw2().At) if source.GetSumw2N() else None
    labels = tuple(
        {number: label for number in range(1, axis.GetNbins() + 1) if (label := str(axis.GetBinLabel(number)))}
        for axis in axes
    )
    sums = np.zeros(13)  # TH1::kNstat
    source.GetStats(sums)
    return _unrounded(
        Histogram(name, values, variances, labels, source.ClassName(), None, source.GetEntries(), *sums[:2])
    )


def _unrounded(histogram: Histogram) -> Histogram:
    """Restores bins that lost weight to their storage, if every fill had the same weight w.

    The squares are always doubles, so a bin is then its squares / w. After 3e7 fills of 0.01, a TH1F's bin has
    stalled at 262144, but its squares are 3000, which gives 300000.
    """
    squares = histogram.variances
    if squares is None or histogram.kind[-1] == "D" or min(histogram.sum_w, histogram.sum_w2) <= 0:
        return histogram
    weight = histogram.sum_w2 / histogram.sum_w
    fills = squares / weight**2
    if abs(fills.sum() - histogram.entries) > 0.4 or np.abs(fills - np.round(fills)).max() > 0.1:
        return histogram
    restored = np.round(fills) * weight
    # Bins of few fills cannot have drifted, unless they hold integers. If they differ, they were changed by hand.
    if histogram.kind[-1] == "F" and (np.abs(histogram.values - restored) > restored * (fills + 4) * 2.0**-23).any():
        return histogram
    return replace(histogram, values=restored, kind=histogram.kind[:3] + "D")


def _from_boost(source: Any, name: str) -> Histogram:
    padding = [(int(not axis.traits.underflow), int(not axis.traits.overflow)) for axis in source.axes]
    variances = source.variances(flow=True)
    is_stored = source.storage_type.__name__ == "Weight"  # any other storage repeats its values, or gives None
    return Histogram(
        name,
        np.pad(np.asarray(source.values(flow=True), float), padding),
        np.pad(np.asarray(variances, float), padding) if is_stored else None,
        tuple(
            {number: str(label) for number, label in enumerate(axis, 1)} if "Category" in type(axis).__name__ else {}
            for axis in source.axes
        ),
        maybe_weighted=variances is None,
    )
