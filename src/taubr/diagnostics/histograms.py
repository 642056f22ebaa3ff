"""Warnings about histograms that stand in for events."""

from collections.abc import Iterator, Sequence

import numpy as np

from taubr.errors import listed
from taubr.expressions.columns import Array
from taubr.reading.histograms import Histogram

# Where adding 1 to a bin stops working, by the last letter of the class.
_SATURATION = {"F": 2**24, "C": 2**7 - 1, "S": 2**15 - 1, "I": 2**31 - 1}


def storage(selected: Histogram, denominator: Histogram | None) -> Iterator[str]:
    yield from saturated(selected)
    if denominator:
        yield from saturated(denominator)
    if selected.variances is None and (selected.values != np.round(selected.values)).any():
        yield (
            f"{selected.name} is weighted or scaled but has no sums of squared weights, so its errors are wrong. "
            "Fill it with Sumw2, or with Weight storage."
        )


def saturated(histogram: Histogram) -> Iterator[str]:
    for part in filter(None, (histogram, histogram.total)):
        limit = _SATURATION.get(part.kind[-1:], np.inf)
        if np.abs(part.values).max() >= limit:
            shown = "2^24" if part.kind[-1] == "F" else limit
            yield (
                f"{part.name} is a {part.kind} with a bin at or past {shown}, where it stops counting. "
                f"Fill a {part.kind[:3]}D."
            )


def strays_in_flow_bins(selected: Histogram, strays: Array) -> Iterator[str]:
    if strays.any():
        yield f"{selected.name} has selected candidates in the flow bins of its truth axis. They are left out."


def nothing_unselected(selected: Histogram, unselected: Array) -> Iterator[str]:
    if not unselected.any():
        yield (
            f"{selected.name} has no unselected candidates in its flow bins, so each mode's efficiencies sum to 1. "
            "If that is not meant, give `generated`."
        )


def absent_labels(histogram: Histogram, where: str, absent: Sequence[str]) -> Iterator[str]:
    if absent and histogram.values.any():
        yield f"{where} has no bin labelled {listed(absent)}, so that counts as empty there."


def foreign_labels(where: str, labels: Sequence[str], section: str) -> Iterator[str]:
    if labels:
        yield (
            f"the labels on {where} ({listed(labels)}) match none of the {section}, so its bins are taken in "
            "order. Check `truth_axis` and the names."
        )
