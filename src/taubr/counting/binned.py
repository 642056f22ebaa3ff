"""Counts that are already histogrammed -> a tally."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from taubr.counting.bins import Axis, require_dimension, require_one_order
from taubr.counts.exclusive import with_exclusive_products, with_typical_total
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.diagnostics import histograms as doubts
from taubr.errors import TaubrError, listed
from taubr.expressions.columns import Array
from taubr.reading.histograms import Histogram


def mc_tally(
    selected: Histogram,
    generated: Histogram | None,
    truth_axis: str,
    modes: Sequence[str],
    selections: Sequence[str],
    ignore_unmatched: bool,
) -> tuple[Tally, list[str]]:
    """The preselected row is each mode's sum with the flow bins: the counterpart of the data histogram's sum."""
    require_dimension(selected, 2)
    warnings = list(doubts.storage(selected, generated))
    mode_axis = "xy".index(truth_axis)
    by_mode = Axis(selected, mode_axis).picker(modes, "modes", warnings)
    by_selection = Axis(selected, 1 - mode_axis).picker(selections, "selections", warnings)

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
            require_dimension(generated, 1)
            cells[ALL] = Axis(generated, 0).picker(modes, "modes", warnings) @ getattr(generated, part)
            require_one_order([Axis(generated, 0), Axis(selected, mode_axis)], modes)
    if generated is None:
        unselected = (oriented(selected.values) @ by_mode.T)[~by_selection.any(axis=0)]
        warnings += doubts.nothing_unselected(selected, unselected)
    if generated is not None and generated.lacks_squares:
        tally = with_typical_total(tally)
    return with_exclusive_products(tally).widened(), warnings


def data_tally(selected: Histogram, total: Histogram | None, selections: Sequence[str]) -> tuple[Tally, list[str]]:
    """The preselected row is the histogram's sum with its flow bins, and so is the last row if there is no total."""
    require_dimension(selected, 1)
    warnings = list(doubts.storage(selected, total))
    picker = Axis(selected, 0).picker(selections, "selections", warnings)
    tally = Tally.empty(len(selections), 1)
    for cells, part in ((tally.sums, "values"), (tally.squares, "squares")):
        cells[:PRESELECTED, 0], cells[PRESELECTED:] = picker @ getattr(selected, part), getattr(selected, part).sum()
        if of_efficiency := (total.total if total else selected.total):
            cells[ALL] = _constant(picker @ getattr(of_efficiency, part)[:, None], picker, of_efficiency)
        elif total:
            cells[ALL] = getattr(total, part).sum()
    if total and total.lacks_squares:
        tally = with_typical_total(tally)
    return with_exclusive_products(tally), warnings


def _constant(totals: Array, picker: Array, histogram: Histogram) -> Array:
    """A TEfficiency's total repeats the denominator for every selection."""
    totals = totals[picker.any(axis=1)]
    if not np.allclose(totals, totals[0], rtol=1e-6, atol=0):
        raise TaubrError(
            f"the total of {histogram.name} differs from one selection to the next, so it is no common denominator. "
            "Fill every selection's bin for every candidate, or name a TH1 as `generated` or `total`."
        )
    return np.asarray(totals[0])
