"""Which bins of a histogram the config's names mean."""

import re
from collections.abc import Sequence

import numpy as np

from taubr.diagnostics import histograms as diagnostics
from taubr.errors import TaubrError, closest, nearest
from taubr.expressions.columns import Array
from taubr.reading.histograms import Histogram
from taubr.warnings.warning import CodedWarning


def named_bin(histogram: Histogram, name: str) -> int:
    """The bin with that label, or else with that number."""
    labels, bins = histogram.labels[0], len(histogram.values) - 2
    labelled = sorted(number for number, label in labels.items() if label == name)
    if len(set(histogram.values[labelled])) > 1:
        raise TaubrError(
            f"{histogram.name} has the label {name!r} on the bins {labelled}, which differ. Give the bin's number."
        )
    number = labelled[0] if labelled else int(name) if re.fullmatch(r"[0-9]{1,9}", name) else 0
    if not 1 <= number <= bins:
        by_label = labels and not name.isdigit()
        hint = nearest(name, list(labels.values())) if by_label else f"Its bins are numbered 1 to {bins}."
        raise TaubrError(f"{histogram.name} has no bin {name!r}. {hint}")
    return number


def picker(
    histogram: Histogram,
    axis: int,
    names: Sequence[str],
    section: str,
    warnings: list[CodedWarning],
    sibling_labels: dict[int, str] | None = None,
) -> Array:
    """The matrix (names, bins with flow) that takes an axis's bins to the names: by label, or else in order.

    An axis without labels borrows those of a sibling with as many, since the two were probably filled alike.
    """
    size = histogram.values.shape[axis]
    borrowed = sibling_labels if sibling_labels and set(sibling_labels) == set(range(1, size - 1)) else {}
    labels = {number: label.strip() for number, label in (histogram.labels[axis] or borrowed).items()}
    where = f"the {'xy'[axis]} axis of {histogram.name}"
    # An axis that grows as it is filled has spare bins, and lacks the labels that a small file never saw.
    is_growing = 0 < len(labels) < size - 2 or not histogram.values.any()
    if set(labels.values()) & set(names) or is_growing:
        absent = [name for name in names if name not in labels.values()]
        spare = [label for label in labels.values() if label not in names]
        for name in absent:
            if close := closest(name, spare):
                raise TaubrError(
                    f"{where} has no bin labelled {name!r}, which is in `{section}`. Did you mean {close!r}?"
                )
        warnings += diagnostics.absent_labels(histogram, where, absent)
        warnings += diagnostics.repeated_labels(where, list(labels.values()), names)
        return np.array([[labels.get(number) == name for number in range(size)] for name in names], float)
    if size - 2 != len(names):
        raise TaubrError(
            f"{where} has {size - 2} bins for {len(names)} {section}, and no labels that match them. "
            "Check `truth_axis`, or label the bins."
        )
    warnings += diagnostics.foreign_labels(where, list(labels.values()), section)
    return np.eye(size)[1:-1]
