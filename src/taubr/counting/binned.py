"""Counts that are already histogrammed -> a tally."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from taubr.counts.exclusive import with_exclusive_products
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.diagnostics import histograms as doubts
from taubr.errors import TaubrError, closest, listed, nearest
from taubr.expressions.columns import Array
from taubr.reading.histograms import Histogram


def cutflow_bin(histogram: Histogram, name: str) -> tuple[float, float]:
    """A bin's content and its sum of squared weights, which is NaN where none is stored."""
    _require_dimension(histogram, 1)
    by_label = {label: number for number, label in histogram.labels[0].items()}
    bins = len(histogram.values) - 2
    number = by_label.get(name, int(name) if re.fullmatch(r"[0-9]{1,9}", name) else 0)
    if not 1 <= number <= bins:
        hint = nearest(name, by_label) if by_label and not name.isdigit() else f"Its bins are numbered 1 to {bins}."
        raise TaubrError(f"{histogram.name} has no bin {name!r}. {hint}")
    return histogram.values[number], np.nan if histogram.variances is None else histogram.variances[number]


def mc_tally(
    selected: Histogram,
    generated: Histogram | None,
    truth_axis: str,
    modes: Sequence[str],
    selections: Sequence[str],
    ignore_unmatched: bool,
) -> tuple[Tally, list[str]]:
    """The preselected row is each mode's sum with the flow bins: the counterpart of the data histogram's sum."""
    _require_dimension(selected, 2)
    warnings = list(doubts.storage(selected, generated))
    mode_axis = "xy".index(truth_axis)
    by_mode = _picker(selected, mode_axis, modes, "modes", warnings)
    by_selection = _picker(selected, 1 - mode_axis, selections, "selections", warnings)

    def oriented(array: Array) -> Array:
        return array.T if mode_axis == 0 else array

    strays: Any = (by_selection @ oriented(selected.values)).any(axis=0) & ~by_mode.any(axis=0)
    if strays[1:-1].any() and not ignore_unmatched:
        labels = [
            selected.labels[mode_axis].get(number, f"bin {number}")
            for number in (np.flatnonzero(strays[1:-1]) + 1).tolist()
        ]
        raise TaubrError(
            f"{selected.name} has selected candidates in {listed(labels)}, which is not in `modes`. "
            "Add it there, or set `mc.unmatched: ignore` if a background accounts for them."
        )
    if not ignore_unmatched:
        warnings += doubts.strays_in_flow_bins(selected, strays)

    tally = Tally.empty(len(selections), len(modes))
    generated = (generated.total or generated) if generated else selected.total
    for cells, part in ((tally.sums, "values"), (tally.squares, "squares")):
        columns = oriented(getattr(selected, part)) @ by_mode.T
        cells[:PRESELECTED], cells[PRESELECTED:] = by_selection @ columns, columns.sum(axis=0)
        if generated is not None and generated.values.ndim == 2 and generated.values.shape == selected.values.shape:
            cells[ALL] = _constant(
                by_selection @ oriented(getattr(generated, part)) @ by_mode.T, by_selection, generated
            )
        elif generated is not None:
            _require_dimension(generated, 1)
            cells[ALL] = _picker(generated, 0, modes, "modes", warnings, selected.labels[mode_axis]) @ getattr(
                generated, part
            )
    if generated is None:
        unselected = (oriented(selected.values) @ by_mode.T)[~by_selection.any(axis=0)]
        warnings += doubts.nothing_unselected(selected, unselected)
    if generated is not None and generated.variances is None and selected.variances is not None:
        # With no squared weights of its own, N_j takes the typical weight of the selected.
        typical = tally.squares[PRESELECTED] / np.where(tally.sums[PRESELECTED], tally.sums[PRESELECTED], 1)
        tally.squares[ALL] = tally.squares[PRESELECTED] + np.abs((tally.sums[ALL] - tally.sums[PRESELECTED]) * typical)
    return with_exclusive_products(tally).widened(), warnings


def data_tally(selected: Histogram, total: Histogram | None, selections: Sequence[str]) -> tuple[Tally, list[str]]:
    """The preselected row is the histogram's sum with its flow bins, and so is the last row if there is no total."""
    _require_dimension(selected, 1)
    warnings = list(doubts.storage(selected, total))
    picker = _picker(selected, 0, selections, "selections", warnings)
    tally = Tally.empty(len(selections), 1)
    for cells, part in ((tally.sums, "values"), (tally.squares, "squares")):
        cells[:PRESELECTED, 0], cells[PRESELECTED:] = picker @ getattr(selected, part), getattr(selected, part).sum()
        if of_efficiency := (total.total if total else selected.total):
            cells[ALL] = _constant(picker @ getattr(of_efficiency, part)[:, None], picker, of_efficiency)
        elif total:
            cells[ALL] = getattr(total, part).sum()
    return with_exclusive_products(tally), warnings


def _require_dimension(histogram: Histogram, dimension: int) -> None:
    if histogram.values.ndim != dimension:
        needed = "modes against selections" if dimension == 2 else "a single axis"
        raise TaubrError(f"{histogram.name} has {histogram.values.ndim} axes. Give a histogram of {needed} here.")


def _constant(totals: Array, picker: Array, histogram: Histogram) -> Array:
    """A TEfficiency's total repeats the denominator for every selection."""
    totals = totals[picker.any(axis=1)]
    if not np.allclose(totals, totals[0], rtol=1e-6, atol=0):
        raise TaubrError(
            f"the total of {histogram.name} differs from one selection to the next, so it is no common denominator. "
            "Fill every selection's bin for every candidate, or name a TH1 as `generated` or `total`."
        )
    return np.asarray(totals[0])


def _picker(
    histogram: Histogram,
    axis: int,
    names: Sequence[str],
    section: str,
    warnings: list[str],
    sibling_labels: dict[int, str] | None = None,
) -> Array:
    """The matrix that takes an axis's bins to the names: by label, or else in order.

    An axis without labels borrows those of a sibling, since the two were filled alike.
    """
    size = histogram.values.shape[axis]
    borrowed = sibling_labels if sibling_labels and len(sibling_labels) == size - 2 else {}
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
        warnings += doubts.absent_labels(histogram, where, absent)
        return np.array([[labels.get(number) == name for number in range(size)] for name in names], float)
    if size - 2 != len(names):
        raise TaubrError(
            f"{where} has {size - 2} bins for {len(names)} {section}, and no labels that match them. "
            "Check `truth_axis`, or label the bins."
        )
    warnings += doubts.foreign_labels(where, list(labels.values()), section)
    return np.eye(size)[1:-1]
