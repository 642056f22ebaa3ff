"""Histograms from ROOT files, uproot, PyROOT, hist or boost-histogram, in one plain form."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from taubr.errors import BadFileError, TaubrError, suggest_name
from taubr.expressions.columns import Array
from taubr.reading.rootfile import RootFile
from taubr.reading.storage.opening import explain_read_errors

_ROOT_STATISTICS = 13  # TH1::kNstat, the length of the array that GetStats fills

# How far a number of fills that is inferred from the squared weights may be from a whole one. Both are judgements:
# they allow for rounding, and are well short of one fill.
_TOTAL_FILLS_TOLERANCE = 0.4
_BIN_FILLS_TOLERANCE = 0.1

_FLOAT32_PRECISION = 2.0**-23  # bounds the relative error of one addition to a bin of a TH1F or TH2F
_SPARE_ROUNDINGS = 4  # allowed to such a bin beyond one for each fill; a margin


@dataclass(frozen=True)
class Histogram:
    """A histogram's bins, with what is known of how they were filled.

    Every axis has an underflow and an overflow bin, so positions in the arrays are ROOT's bin numbers.

    Attributes:
        name: What to call it in messages.
        values: The sum of weights in each bin, of shape (x bins + 2,) or (x bins + 2, y bins + 2).
        variances: The sum of squared weights in each bin, of the same shape, or None where that is not stored.
        labels: For each axis, the labels of the bins that have one, by bin number.
        kind: ROOT's class, such as "TH1F", whose last letter says how the bins are stored. "" if it is not ROOT's.
        total: The denominator, if this is the passed histogram of a TEfficiency.
        entries: ROOT's count of the fills. It and the next two are running sums that ROOT keeps in double precision,
            whatever the bins are stored in. They are 0 if the histogram is not ROOT's.
        sum_w: ROOT's sum of the weights, without the flow bins.
        sum_w2: ROOT's sum of the squared weights, without the flow bins.
        maybe_weighted: Whether boost-histogram says that its variances are not its values, without knowing them.
    """

    name: str
    values: Array
    variances: Array | None
    labels: tuple[dict[int, str], ...]
    kind: str = ""
    total: "Histogram | None" = None
    entries: float = 0
    sum_w: float = 0
    sum_w2: float = 0
    maybe_weighted: bool = False

    @property
    def squares(self) -> Array:
        """The sum of squared weights in each bin. Where that is not stored, it is |values|, as for weights of 1."""
        if self.variances is None:
            return np.abs(self.values)
        return self.variances


def read_histogram(file: RootFile, name: str) -> Histogram:
    """Return a histogram from a ROOT file.

    Args:
        file: The open file.
        name: The path of a TH1, a TH2, a TEfficiency, or a TParameter, which serves as a histogram of one bin. For a
            TEfficiency `eff`, the paths `eff/passed` and `eff/total` give one of its two histograms alone.

    Raises:
        BadFileError: If the file has no such object.
    """
    path = name.strip("/")
    parent_path, _, last_name = path.rpartition("/")
    if file.classes.get(parent_path) == "TEfficiency" and last_name in ("passed", "total"):
        efficiency = read_histogram(file, parent_path)
        if last_name == "total" and efficiency.total is not None:
            return efficiency.total
        return replace(efficiency, total=None)

    if path not in file.classes:
        usable_classes = ("TH", "TEfficiency", "TParameter")
        usable_paths = [other_path for other_path, kind in file.classes.items() if kind.startswith(usable_classes)]
        raise BadFileError(f"{file.location} has no histogram {name!r}. {suggest_name(name, usable_paths)}")

    description = f"{name!r} in {file.location}"
    with explain_read_errors(file.location):
        stored_object = file.get(path)
        if file.classes[path].startswith("TParameter<"):
            values = np.array([0.0, stored_object.member("fVal"), 0.0])  # between two empty flow bins
            return Histogram(name=description, values=values, variances=None, labels=({},))
        return to_histogram(stored_object, description)


def to_histogram(original: Any, name: str) -> Histogram:
    """Return another library's histogram in the plain form.

    The libraries are told apart by their attributes, so that none of them need be imported.

    Args:
        original: A TH1, TH2 or TEfficiency from uproot or PyROOT, or a hist or boost histogram of counts.
        name: What to call it in messages.

    Raises:
        TaubrError: If it is anything else, such as a profile, or has bins that are not finite.
    """
    is_pyroot = hasattr(original, "ClassName")
    if is_pyroot:
        kind = original.ClassName()
        convert_root_histogram = _from_pyroot
    else:
        kind = getattr(original, "classname", type(original).__name__)
        convert_root_histogram = _from_uproot

    if kind == "TEfficiency":
        if is_pyroot:
            passed = _from_pyroot(original.GetPassedHistogram(), name)
            total = _from_pyroot(original.GetTotalHistogram(), name)
        else:
            passed = _from_uproot(original.member("fPassedHistogram"), name)
            total = _from_uproot(original.member("fTotalHistogram"), name)
        histogram = replace(passed, total=total)
    elif histogram_dimensions(kind) in (1, 2):
        histogram = convert_root_histogram(original, name)
    elif hasattr(original, "storage_type") and original.kind == "COUNT":
        histogram = _from_boost(original, name)
    else:
        raise TaubrError(f"{name} is a {kind}. Give a TH1, TH2, TEfficiency, or a hist or boost histogram of counts.")

    if not (np.isfinite(histogram.values).all() and np.isfinite(histogram.squares).all()):
        raise TaubrError(f"{name} has bins that are NaN or infinite. Fill it again with finite weights.")
    return histogram


def histogram_dimensions(class_name: str) -> int | None:
    """Return the number of axes of one of ROOT's plain histogram classes, or None for any other class.

    >>> histogram_dimensions("TH2F"), histogram_dimensions("TH2Poly")
    (2, None)
    """
    if len(class_name) == 4 and class_name.startswith(("TH1", "TH2", "TH3")):
        return int(class_name[2])
    return None


def _from_uproot(original: Any, name: str) -> Histogram:
    """Convert a TH1 or TH2 that uproot has read."""
    # A histogram may keep its first fills in a buffer, whose first element is their number.
    fill_buffer = original.member("fBuffer", none_if_missing=True)
    if fill_buffer is not None and len(fill_buffer) > 0 and fill_buffer[0] > 0:
        raise TaubrError(
            f"{name} has entries in its fill buffer and not in its bins. Call BufferEmpty(1) before Write."
        )

    values = original.values(flow=True)
    # uproot's variances() would give the values where no squares are stored, and so hide that.
    stored_squares = np.asarray(original.member("fSumw2", none_if_missing=True), float)
    variances = None
    if stored_squares.size == values.size:
        variances = _reshape_root_cells(stored_squares, values.shape)

    axis_names = ("fXaxis", "fYaxis")[: values.ndim]
    histogram = Histogram(
        name=name,
        values=values.astype(float),
        variances=variances,
        labels=tuple(_uproot_labels(original.member(axis_name)) for axis_name in axis_names),
        kind=original.classname,
        entries=float(original.member("fEntries")),
        sum_w=float(original.member("fTsumw")),
        sum_w2=float(original.member("fTsumw2")),
    )
    return _restore_rounded_bins(histogram)


def _uproot_labels(axis: Any) -> dict[int, str]:
    """Return the labels of a TAxis that uproot has read, by bin number.

    ROOT lists the labels in the order in which they were set, and stores each one's bin as its unique ID. uproot's
    `labels()` does not look at those. Where any ID is missing, the labels are taken to be in the order of the bins.
    """
    stored_labels = axis.member("fLabels", none_if_missing=True)
    if not stored_labels:
        return {}

    bin_numbers = [label.member("@fUniqueID", none_if_missing=True) for label in stored_labels]
    if not all(bin_numbers):
        bin_numbers = list(range(1, len(bin_numbers) + 1))

    labels = {}
    for bin_number, label in zip(bin_numbers, stored_labels, strict=True):
        if str(label):
            labels[int(bin_number)] = str(label)
    return labels


def _from_pyroot(original: Any, name: str) -> Histogram:
    """Convert a TH1 or TH2 of PyROOT. This does not use uproot.from_pyroot, which fails on axes with labels."""
    all_axes = (original.GetXaxis(), original.GetYaxis(), original.GetZaxis())
    axes = all_axes[: original.GetDimension()]
    shape = tuple(axis.GetNbins() + 2 for axis in axes)

    def read_cells(content_of_cell: Callable[[int], float]) -> Array:
        """Return what a function of ROOT's global bin number gives for every bin, in the histogram's shape."""
        cells = np.array([content_of_cell(cell) for cell in range(original.GetNcells())], float)
        return _reshape_root_cells(cells, shape)

    values = read_cells(original.GetBinContent)
    variances = None
    if original.GetSumw2N() > 0:
        variances = read_cells(original.GetSumw2().At)
    labels = tuple(_pyroot_labels(axis) for axis in axes)

    statistics = np.zeros(_ROOT_STATISTICS)
    original.GetStats(statistics)
    histogram = Histogram(
        name=name,
        values=values,
        variances=variances,
        labels=labels,
        kind=original.ClassName(),
        entries=original.GetEntries(),
        sum_w=statistics[0],
        sum_w2=statistics[1],
    )
    return _restore_rounded_bins(histogram)


def _pyroot_labels(axis: Any) -> dict[int, str]:
    """Return the labels of a TAxis of PyROOT, by bin number."""
    labels = {}
    for bin_number in range(1, axis.GetNbins() + 1):
        label = str(axis.GetBinLabel(bin_number))
        if label:
            labels[bin_number] = label
    return labels


def _reshape_root_cells(cells: Array, shape: tuple[int, ...]) -> Array:
    """Return ROOT's flat array of bins, in which x runs fastest, as one of `shape` that is indexed by [x, y]."""
    return cells.reshape(shape[::-1]).T


def _restore_rounded_bins(histogram: Histogram) -> Histogram:
    """Return a ROOT histogram with the weight that its bins lost to their storage, if all fills had one weight w.

    Bins that are floats or integers round at each fill, but the squares are always doubles. With one weight,

        w = sum_w2 / sum_w,    fills = squares / w^2,    bin = round(fills) * w.

    After 3e7 fills of 0.01, a TH1F's bin has stalled at 262144, but its squares are 3000, which gives 300000:

    >>> stalled = Histogram(
    ...     "h", np.array([0, 262144.0, 0]), np.array([0, 3000.0, 0]), ({},), "TH1F", entries=3e7, sum_w=3e5, sum_w2=3e3
    ... )
    >>> _restore_rounded_bins(stalled).values.tolist()
    [0.0, 300000.0, 0.0]

    The weights count as equal if each bin's fills are within 0.1 of a whole number, and their sum is within 0.4 of
    ROOT's entries. Bins of floats must also be within (fills + 4) * 2^-23 of the restored ones, relatively. A restored
    histogram has the kind of doubles, and any other is returned as it is.
    """
    squares = histogram.variances
    storage_letter = histogram.kind[-1]
    if squares is None or storage_letter == "D" or min(histogram.sum_w, histogram.sum_w2) <= 0:
        return histogram

    weight = histogram.sum_w2 / histogram.sum_w
    fills = squares / weight**2
    whole_fills = np.round(fills)
    if abs(fills.sum() - histogram.entries) > _TOTAL_FILLS_TOLERANCE:
        return histogram
    if np.abs(fills - whole_fills).max() > _BIN_FILLS_TOLERANCE:
        return histogram
    restored_values = whole_fills * weight

    # A bin of few fills cannot have lost much, unless it holds integers. One that differs by more was changed by hand.
    if storage_letter == "F":
        possible_rounding = restored_values * (fills + _SPARE_ROUNDINGS) * _FLOAT32_PRECISION
        if (np.abs(histogram.values - restored_values) > possible_rounding).any():
            return histogram
    return replace(histogram, values=restored_values, kind=histogram.kind[:3] + "D")


def _from_boost(original: Any, name: str) -> Histogram:
    """Convert a histogram of hist or boost-histogram. An axis that lacks a flow bin gets an empty one."""
    missing_flow_bins = []
    for axis in original.axes:
        missing_before = 0 if axis.traits.underflow else 1
        missing_after = 0 if axis.traits.overflow else 1
        missing_flow_bins.append((missing_before, missing_after))
    values = np.pad(np.asarray(original.values(flow=True), float), missing_flow_bins)

    # Only the Weight storage holds squares. Any other repeats its values, or gives None once it has had a weight.
    reported_variances = original.variances(flow=True)
    variances = None
    if original.storage_type.__name__ == "Weight":
        variances = np.pad(np.asarray(reported_variances, float), missing_flow_bins)

    return Histogram(
        name=name,
        values=values,
        variances=variances,
        labels=tuple(_boost_labels(axis) for axis in original.axes),
        maybe_weighted=reported_variances is None,
    )


def _boost_labels(axis: Any) -> dict[int, str]:
    """Return the categories of a boost-histogram axis as labels, by bin number. Other kinds of axis have none."""
    if "Category" not in type(axis).__name__:
        return {}
    return {bin_number: str(category) for bin_number, category in enumerate(axis, start=1)}
