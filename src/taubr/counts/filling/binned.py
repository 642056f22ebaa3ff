"""Counts that are already histogrammed -> a tally."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from taubr.counts.exclusive import with_exclusive_products
from taubr.counts.filling.binned_errors import holds_all, squares_of_selected, squares_of_total, with_denominator
from taubr.counts.filling.bins import named_bin, picker
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.diagnostics import histograms as diagnostics
from taubr.errors import TaubrError, listed
from taubr.expressions.columns import Array
from taubr.reading.histograms import Histogram
from taubr.warnings.warning import CodedWarning


def cutflow_bin(histogram: Histogram, name: str) -> tuple[float, float]:
    """A bin's content and its sum of squared weights, which is NaN where it was not summed event by event."""
    _require_dimension(histogram, 1)
    number = named_bin(histogram, name)
    return histogram.values[number], squares_of_total(histogram)[number]


def mc_tally(
    selected: Histogram,
    generated: Histogram | None,
    truth_axis: str,
    modes: Sequence[str],
    selections: Sequence[str],
    ignore_unmatched: bool,
) -> tuple[Tally, list[CodedWarning]]:
    """The preselected row is each mode's sum with the flow bins: the counterpart of the data histogram's sum."""
    _require_dimension(selected, 2)
    warnings = list(diagnostics.storage(selected, generated))
    mode_axis = "xy".index(truth_axis)
    by_mode = picker(selected, mode_axis, modes, "modes", warnings)
    by_selection = picker(selected, 1 - mode_axis, selections, "selections", warnings)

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
        warnings += diagnostics.unmatched_in_flow_bins(selected, strays)

    tally = Tally.empty(len(selections), len(modes))
    is_selected = oriented(np.outer(by_selection.any(axis=0), np.ones(by_mode.shape[1], bool)))
    for cells, bins in ((tally.sums, selected.values), (tally.squares, squares_of_selected(selected, is_selected))):
        columns = oriented(bins) @ by_mode.T
        cells[:PRESELECTED], cells[PRESELECTED:] = by_selection @ columns, columns.sum(axis=0)
    is_apart = generated is not None  # a TEfficiency gives both its parts the same weight
    generated = (generated.total or generated) if generated else selected.total
    if generated is None:
        unselected = (oriented(selected.values) @ by_mode.T)[~by_selection.any(axis=0)]
        warnings += diagnostics.nothing_unselected(selected, unselected)
        return with_exclusive_products(with_denominator(tally, False)).widened(), warnings

    if generated.values.ndim == 2 and generated.values.shape == selected.values.shape:
        own_axis = mode_axis
        if generated.labels[mode_axis] and generated.labels != selected.labels:
            by_mode = picker(generated, mode_axis, modes, "modes", warnings)
        if generated.labels[1 - mode_axis] and generated.labels != selected.labels:
            by_selection = picker(generated, 1 - mode_axis, selections, "selections", warnings)
        for cells, bins in ((tally.sums, generated.values), (tally.squares, squares_of_total(generated))):
            cells[ALL] = _constant(_picked(by_mode, _picked(by_selection, oriented(bins)).T).T, by_selection, generated)
    else:
        _require_dimension(generated, 1)
        own_axis, by_mode = 0, picker(generated, 0, modes, "modes", warnings, selected.labels[mode_axis])
        tally.sums[ALL], tally.squares[ALL] = by_mode @ generated.values, _picked(by_mode, squares_of_total(generated))
    if not holds_all(tally).all():
        warnings += diagnostics.unlabelled_sibling([(selected, mode_axis), (generated, own_axis)], modes, "modes")
    warnings += diagnostics.heavy_total(generated.name, tally.sums[ALL], tally.squares[ALL], tally, PRESELECTED)
    tally = with_denominator(tally, is_apart)
    if is_apart:
        warnings += diagnostics.unlike_weights(selected, tally, ~holds_all(tally))
    return with_exclusive_products(tally).widened(), warnings


def data_tally(
    selected: Histogram, total: Histogram | None, selections: Sequence[str]
) -> tuple[Tally, list[CodedWarning]]:
    """The preselected row is the histogram's sum with its flow bins, and so is the last row if there is no total."""
    _require_dimension(selected, 1)
    warnings = list(diagnostics.storage(selected, total))
    by_selection = picker(selected, 0, selections, "selections", warnings)
    tally = Tally.empty(len(selections), 1)
    squares = squares_of_selected(selected, by_selection.sum(axis=0) > 0)
    for cells, bins in ((tally.sums, selected.values), (tally.squares, squares)):
        cells[:PRESELECTED, 0], cells[PRESELECTED:] = by_selection @ bins, bins.sum()
    if whole := (total.total if total else selected.total):
        _require_dimension(whole, 1)
        if total:
            by_selection = picker(whole, 0, selections, "selections", warnings, selected.labels[0])
        for cells, bins in ((tally.sums, whole.values), (tally.squares, squares_of_total(whole))):
            cells[ALL] = _constant(_picked(by_selection, bins[:, None]), by_selection, whole)
    elif total:
        tally.sums[ALL], tally.squares[ALL] = total.values.sum(), squares_of_total(total).sum()
        warnings += diagnostics.heavy_total(total.name, tally.sums[ALL], tally.squares[ALL], tally, PRESELECTED)
        warnings += diagnostics.cutflow_as_total(total, selections)
    return with_exclusive_products(with_denominator(tally, total is not None)), warnings


def _picked(by_name: Array, bins: Array) -> Array:
    """by_name @ bins, where a NaN spoils only the names that take its bin."""
    return np.where(by_name @ np.isnan(bins) > 0, np.nan, by_name @ np.nan_to_num(bins))


def _require_dimension(histogram: Histogram, dimension: int) -> None:
    if histogram.values.ndim != dimension:
        needed = "modes against selections" if dimension == 2 else "a single axis"
        raise TaubrError(f"{histogram.name} has {histogram.values.ndim} axes. Give a histogram of {needed} here.")


def _constant(totals: Array, by_selection: Array, histogram: Histogram) -> Array:
    """A TEfficiency's total repeats the denominator for every selection."""
    totals = totals[by_selection.any(axis=1)]
    if not np.allclose(totals, totals[0], rtol=1e-6, atol=0, equal_nan=True):
        raise TaubrError(
            f"the total of {histogram.name} differs from one selection to the next, so it is no common denominator. "
            "Fill every selection's bin for every candidate, or name a TH1 as `generated` or `total`."
        )
    return np.asarray(totals[0])
