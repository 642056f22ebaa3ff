"""Which bins of a histogram the config's names mean. Bins have ROOT's numbers, with 0 for the underflow."""

import re
from collections.abc import Sequence

import numpy as np

from taubr.diagnostics.counting import histograms as diagnostics
from taubr.errors import TaubrError, closest_name, suggest_name
from taubr.expressions.columns import Array
from taubr.reading.histograms import Histogram
from taubr.warnings.warning import CodedWarning


def find_bin(histogram: Histogram, name: str) -> int:
    """Return the bin of a one-dimensional histogram that has this label, or else this number.

    Raises:
        TaubrError: If there is no such bin, or if several bins have the label and differ in content.
    """
    labels = histogram.labels[0]
    labelled_bins = sorted(number for number, label in labels.items() if label == name)
    if len(set(histogram.values[labelled_bins])) > 1:
        raise TaubrError(
            f"{histogram.name} has the label {name!r} on the bins {labelled_bins}, which differ. Give the bin's number."
        )

    number = None
    if labelled_bins:
        number = labelled_bins[0]
    elif re.fullmatch(r"[0-9]{1,9}", name):
        number = int(name)
    n_bins = len(histogram.values) - 2
    if number is not None and 1 <= number <= n_bins:
        return number

    hint = f"Its bins are numbered 1 to {n_bins}."
    if labels and not name.isdigit():
        hint = suggest_name(name, list(labels.values()))
    raise TaubrError(f"{histogram.name} has no bin {name!r}. {hint}")


def match_bins(
    histogram: Histogram,
    *,
    axis: int,
    names: Sequence[str],
    section: str,
    warnings: list[CodedWarning],
    sibling_labels: dict[int, str] | None = None,
) -> Array:
    """Return the matrix that takes an axis's bins to the names: by label, or else in order.

    Args:
        histogram: The histogram.
        axis: 0 for x, or 1 for y.
        names: The config's modes or selections.
        section: Which of the two they are, for messages.
        warnings: The list to which any warnings are appended.
        sibling_labels: The labels of a related axis. An axis without labels borrows them if there is one for each of
            its bins, since the two were probably filled alike.

    Returns:
        An array of shape (names, bins with the underflow and overflow), which is 1 where a bin belongs to a name.

    Raises:
        TaubrError: If a label looks like a misspelt name, or if no label matches and the numbers of bins differ.
    """
    n_with_flow = histogram.values.shape[axis]
    n_bins = n_with_flow - 2
    raw_labels = histogram.labels[axis]
    if not raw_labels and sibling_labels and set(sibling_labels) == set(range(1, n_bins + 1)):
        raw_labels = sibling_labels
    labels = {number: label.strip() for number, label in raw_labels.items()}
    label_texts = list(labels.values())
    where = f"the {'xy'[axis]} axis of {histogram.name}"

    # An axis that grows as it is filled has spare bins, and lacks the labels that a small file never saw.
    is_growing = 0 < len(labels) < n_bins or not histogram.values.any()
    if is_growing or any(name in label_texts for name in names):
        absent_names = [name for name in names if name not in label_texts]
        spare_labels = [label for label in label_texts if label not in names]
        for name in absent_names:
            similar = closest_name(name, spare_labels)
            if similar:
                raise TaubrError(
                    f"{where} has no bin labelled {name!r}, which is in `{section}`. Did you mean {similar!r}?"
                )
        warnings += diagnostics.missing_bin_labels(histogram, where, absent_names)
        warnings += diagnostics.repeated_labels(where, label_texts, names)
        label_of_bin = [labels.get(number) for number in range(n_with_flow)]
        return np.array([[label == name for label in label_of_bin] for name in names], float)

    if n_bins != len(names):
        raise TaubrError(
            f"{where} has {n_bins} bins for {len(names)} {section}, and no labels that match them. "
            "Check `truth_axis`, or label the bins."
        )
    warnings += diagnostics.unknown_bin_labels(where, label_texts, section)
    return np.eye(n_with_flow)[1:-1]
