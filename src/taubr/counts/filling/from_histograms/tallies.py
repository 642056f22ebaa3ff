"""Turning histograms of the MC and of the data into tallies.

A histogram does not say which of its entries came from one event, so they are taken to be independent, and each to be
in one selection at most. The row of the preselection is the sum of all bins, with the underflow and the overflow. That
is the same for the MC, mode by mode, as for the data, so the two can be compared.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from taubr.counts.exclusive import with_exclusive_products
from taubr.counts.filling.from_histograms.bin_names import find_bin, match_bins
from taubr.counts.filling.from_histograms.squared_weights import (
    ROUNDING,
    bins_add_up_to_total,
    complete_squares,
    squares_of_selected,
    squares_of_total,
)
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.diagnostics.counting import histograms as diagnostics
from taubr.errors import TaubrError, quote_names
from taubr.expressions.columns import Array
from taubr.reading.histograms import Histogram
from taubr.warnings.warning import CodedWarning


class HistogramTally(NamedTuple):
    """A tally that was made from histograms, and the warnings about them."""

    tally: Tally
    warnings: list[CodedWarning]


@dataclass(frozen=True)
class _Axes:
    """How the bins of a two-dimensional histogram map onto modes and selections.

    Attributes:
        modes: The names of the modes.
        selections: The names of the selections.
        mode_axis: The axis that holds the modes: 0 for x, or 1 for y.
        mode_bins: 1 where a bin belongs to a mode, of shape (modes, bins with flow).
        selection_bins: 1 where a bin belongs to a selection, of shape (selections, bins with flow).
    """

    modes: Sequence[str]
    selections: Sequence[str]
    mode_axis: int
    mode_bins: Array
    selection_bins: Array

    @property
    def selection_axis(self) -> int:
        """The axis that holds the selections."""
        return 1 - self.mode_axis

    def oriented(self, bins: Array) -> Array:
        """Return a histogram's array with the selections' axis first. The same call takes such an array back."""
        return bins.T if self.mode_axis == 0 else bins

    def by_mode(self, bins: Array) -> Array:
        """Return a histogram's array summed by mode, of shape (bins of the selections' axis with flow, modes)."""
        return np.asarray(self.oriented(bins) @ self.mode_bins.T)


def cutflow_bin(histogram: Histogram, name: str) -> tuple[float, float]:
    """Return a bin's content and its sum of squared weights, which is NaN where it was not summed event by event."""
    _require_dimension(histogram, 1)
    number = find_bin(histogram, name)
    return histogram.values[number], squares_of_total(histogram)[number]


def mc_tally(
    selected: Histogram,
    generated: Histogram | None,
    *,
    truth_axis: str,
    modes: Sequence[str],
    selections: Sequence[str],
    ignore_unmatched: bool,
) -> HistogramTally:
    """Return the MC's tally.

    Args:
        selected: n_ij, as a histogram of modes against selections, or the passed part of such a TEfficiency.
        generated: N_j. Without it, that is the TEfficiency's total, or else the sum of all of a mode's bins.
        truth_axis: The axis of `selected` that holds the modes, "x" or "y".
        modes: The names of the modes.
        selections: The names of the selections.
        ignore_unmatched: Whether to allow selected candidates in bins that belong to no mode.
    """
    _require_dimension(selected, 2)
    warnings = list(diagnostics.check_storage(selected, generated))
    mode_axis = "xy".index(truth_axis)
    axes = _Axes(
        modes=modes,
        selections=selections,
        mode_axis=mode_axis,
        mode_bins=match_bins(selected, axis=mode_axis, names=modes, section="modes", warnings=warnings),
        selection_bins=match_bins(
            selected, axis=1 - mode_axis, names=selections, section="selections", warnings=warnings
        ),
    )
    if not ignore_unmatched:
        warnings += _check_unmatched(selected, axes)
    tally = _tally_selected_mc(selected, axes)

    denominator = selected.total
    if generated is not None:
        denominator = generated if generated.total is None else generated.total
    if denominator is None:
        is_unselected_bin = ~axes.selection_bins.any(axis=0)
        warnings += diagnostics.nothing_unselected(selected, axes.by_mode(selected.values)[is_unselected_bin])
    else:
        _fill_mc_totals(tally, denominator, selected=selected, axes=axes, warnings=warnings)

    # A TEfficiency gives both its parts the same weight, so only a separate `generated` can lack a scale factor.
    may_have_scale_factor = generated is not None
    tally = complete_squares(tally, may_have_scale_factor=may_have_scale_factor)
    if may_have_scale_factor:
        warnings += diagnostics.denominator_weights_differ(selected, tally, ~bins_add_up_to_total(tally))
    # The MC's tally has one more column, for the candidates of no mode.
    return HistogramTally(with_exclusive_products(tally).with_no_mode_column(), warnings)


def _check_unmatched(selected: Histogram, axes: _Axes) -> list[CodedWarning]:
    """Refuse selected candidates in a bin that belongs to no mode. Of those in a flow bin, return a warning."""
    by_selection = axes.selection_bins @ axes.oriented(selected.values)  # (selections, bins of the modes' axis)
    is_unmatched_bin = np.asarray(by_selection.any(axis=0) & ~axes.mode_bins.any(axis=0))
    unmatched_numbers = np.flatnonzero(is_unmatched_bin[1:-1]) + 1
    if len(unmatched_numbers):
        labels = selected.labels[axes.mode_axis]
        names = [labels.get(number, f"bin {number}") for number in unmatched_numbers.tolist()]
        raise TaubrError(
            f"{selected.name} has selected candidates in {quote_names(names)}, which is not in `modes`. "
            "Add it there, or set `mc.unmatched: ignore` if a background accounts for them."
        )
    return list(diagnostics.unmatched_in_flow_bins(selected, is_unmatched_bin))


def _tally_selected_mc(selected: Histogram, axes: _Axes) -> Tally:
    """Return a tally with n_ij and its squares. The last two rows both have the sum of all of each mode's bins."""
    every_mode_bin = np.ones(axes.mode_bins.shape[1], bool)
    is_selected = axes.oriented(np.outer(axes.selection_bins.any(axis=0), every_mode_bin))
    squares = squares_of_selected(selected, is_selected)

    tally = Tally.empty(len(axes.selections), len(axes.modes))
    for table, bins in ((tally.sums, selected.values), (tally.squares, squares)):
        by_mode = axes.by_mode(bins)
        table[:PRESELECTED] = axes.selection_bins @ by_mode
        table[PRESELECTED:] = by_mode.sum(axis=0)
    return tally


def _fill_mc_totals(
    tally: Tally, generated: Histogram, *, selected: Histogram, axes: _Axes, warnings: list[CodedWarning]
) -> None:
    """Put N_j and its squares in the tally's last row, and append any warnings.

    Args:
        tally: The tally of the selected candidates.
        generated: A histogram of the modes, or one with the bins of `selected`, as a TEfficiency's total is.
        selected: The histogram of the selected candidates.
        axes: What the bins of `selected` stand for.
        warnings: The list to which warnings are appended.
    """
    squares = squares_of_total(generated)
    if generated.values.ndim == 2 and generated.values.shape == selected.values.shape:
        generated_mode_axis = axes.mode_axis
        if generated.labels != selected.labels:
            axes = _match_labelled_axes(generated, axes, warnings)
        for table, bins in ((tally.sums, generated.values), (tally.squares, squares)):
            by_selection = _sum_bins(axes.selection_bins, axes.oriented(bins))
            totals = _sum_bins(axes.mode_bins, by_selection.T).T  # (selections, modes)
            table[ALL] = _common_total(totals, axes.selection_bins, generated)
    else:
        _require_dimension(generated, 1)
        generated_mode_axis = 0
        mode_bins = match_bins(
            generated,
            axis=0,
            names=axes.modes,
            section="modes",
            warnings=warnings,
            sibling_labels=selected.labels[axes.mode_axis],
        )
        tally.sums[ALL] = mode_bins @ generated.values
        tally.squares[ALL] = _sum_bins(mode_bins, squares)

    if not bins_add_up_to_total(tally).all():  # if they do, the two axes are certainly in the same order
        mode_axes = [(selected, axes.mode_axis), (generated, generated_mode_axis)]
        warnings += diagnostics.ambiguous_bin_order(mode_axes, axes.modes, "modes")
    warnings += diagnostics.heavy_total(generated.name, tally.sums[ALL], tally.squares[ALL], tally, PRESELECTED)


def _match_labelled_axes(histogram: Histogram, axes: _Axes, warnings: list[CodedWarning]) -> _Axes:
    """Return the axes of a second histogram of the same shape: by its own labels, or else as in the first."""
    if histogram.labels[axes.mode_axis]:
        mode_bins = match_bins(histogram, axis=axes.mode_axis, names=axes.modes, section="modes", warnings=warnings)
        axes = replace(axes, mode_bins=mode_bins)
    if histogram.labels[axes.selection_axis]:
        selection_bins = match_bins(
            histogram, axis=axes.selection_axis, names=axes.selections, section="selections", warnings=warnings
        )
        axes = replace(axes, selection_bins=selection_bins)
    return axes


def data_tally(selected: Histogram, total: Histogram | None, selections: Sequence[str]) -> HistogramTally:
    """Return the tally of the data, or of a background.

    Args:
        selected: The counts by selection, or the passed part of such a TEfficiency.
        total: A histogram whose sum is the total, or a TEfficiency. Without it, the total is that of `selected` if
            that is a TEfficiency, and otherwise the sum of all its bins.
        selections: The names of the selections.
    """
    _require_dimension(selected, 1)
    warnings = list(diagnostics.check_storage(selected, total))
    selection_bins = match_bins(selected, axis=0, names=selections, section="selections", warnings=warnings)
    squares = squares_of_selected(selected, is_selected=selection_bins.sum(axis=0) > 0)
    tally = Tally.empty(len(selections), 1)
    for table, bins in ((tally.sums, selected.values), (tally.squares, squares)):
        table[:PRESELECTED, 0] = selection_bins @ bins
        table[PRESELECTED:] = bins.sum()

    efficiency_total = selected.total if total is None else total.total
    if efficiency_total is not None:
        _require_dimension(efficiency_total, 1)
        if total is not None:
            selection_bins = match_bins(
                efficiency_total,
                axis=0,
                names=selections,
                section="selections",
                warnings=warnings,
                sibling_labels=selected.labels[0],
            )
        total_squares = squares_of_total(efficiency_total)
        for table, bins in ((tally.sums, efficiency_total.values), (tally.squares, total_squares)):
            totals = _sum_bins(selection_bins, bins[:, None])  # (selections, 1)
            table[ALL] = _common_total(totals, selection_bins, efficiency_total)
    elif total is not None:
        tally.sums[ALL] = total.values.sum()
        tally.squares[ALL] = squares_of_total(total).sum()
        warnings += diagnostics.heavy_total(total.name, tally.sums[ALL], tally.squares[ALL], tally, PRESELECTED)
        warnings += diagnostics.cutflow_as_total(total, selections)

    tally = complete_squares(tally, may_have_scale_factor=total is not None)
    return HistogramTally(with_exclusive_products(tally), warnings)


def _sum_bins(bins_of_names: Array, contents: Array) -> Array:
    """Return bins_of_names @ contents, where a NaN spoils only the names that take its bin."""
    takes_nan = bins_of_names @ np.isnan(contents) > 0
    return np.where(takes_nan, np.nan, bins_of_names @ np.nan_to_num(contents))


def _common_total(totals: Array, selection_bins: Array, histogram: Histogram) -> Array:
    """Return the denominator that a TEfficiency's total repeats for every selection.

    Args:
        totals: The denominators, of shape (selections, columns).
        selection_bins: Which bins each selection has. One that has none is passed over.
        histogram: The total, for the message.

    Raises:
        TaubrError: If the selections' denominators differ.
    """
    totals = totals[selection_bins.any(axis=1)]
    if not np.allclose(totals, totals[0], rtol=ROUNDING, atol=0, equal_nan=True):
        raise TaubrError(
            f"the total of {histogram.name} differs from one selection to the next, so it is no common denominator. "
            "Fill every selection's bin for every candidate, or name a TH1 as `generated` or `total`."
        )
    return np.asarray(totals[0])


def _require_dimension(histogram: Histogram, dimension: int) -> None:
    """Refuse a histogram that has another number of axes."""
    if histogram.values.ndim != dimension:
        needed = "modes against selections" if dimension == 2 else "a single axis"
        raise TaubrError(f"{histogram.name} has {histogram.values.ndim} axes. Give a histogram of {needed} here.")
