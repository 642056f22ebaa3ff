"""How a chunk's sums change with each bin of the correction tables: d sums[cell] / d factor[bin].

A weight may be any expression of the factors that were looked up. So the factors are nudged, and the weights are worked
out again, which gives each candidate's d weight / d factor. These are summed by code and bin.

With `scale_factor: id * other(id)`, a weight depends on two bins. So the first candidates of all events are nudged, and
then the second ones: each time, an event's whole change belongs to one bin. Take an event of weight 1, whose selected
candidates lie in the bins 3 and 5, with the factors 0.9 and 0.8. Each adds 0.72 to its cell.

    nudged        change of each weight / nudge    goes to
    the first     0.8                              bin 3, in the cells of both candidates
    the second    0.9                              bin 5, in the cells of both candidates
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from taubr.counts.correction_derivatives import STRIDE, CorrectionDerivatives
from taubr.counts.filling.compiling.terms import GeneratedTerms, Side
from taubr.counts.filling.tallying.codes import Classified, Incidence, find_incidence
from taubr.counts.filling.tallying.events import Events
from taubr.counts.filling.tallying.items import Items
from taubr.counts.products import Products
from taubr.counts.tally import ALL, PRESELECTED
from taubr.expressions.collections import ACROSS_ELEMENTS
from taubr.expressions.columns import Array, Column
from taubr.expressions.evaluation import Evaluation
from taubr.expressions.tables import OUTSIDE

# The step of the forward difference. For a product of factors that is exact but for rounding, which leaves a relative
# error of 1e-8. For other functions the curvature leaves 1e-7.
_NUDGE = 2.0**-24
# The most elements that a dense array over codes, cells or bins may have. It is a judgement, which bounds the memory.
_MOST_DENSE_ELEMENTS = 2**21
# In place of a bin's number, a candidate may have OUTSIDE or UNCORRECTED, which are -1 and -2.
_N_NON_BINS = 2
# The rows of the tally that the weights w, w p and w p s fill, in the order of `Side.weight_factors`.
_ROWS_OF_STAGE = (slice(ALL, None), slice(PRESELECTED, ALL), slice(PRESELECTED))


class _Nudge(NamedTuple):
    """One correction's factors, with some of them raised by `_NUDGE`.

    Attributes:
        factors: The factors, as the value of the correction's step.
        bins: For each candidate, the bin whose nudged factor can change its weight, or a negative number for none.
    """

    factors: Column
    bins: Array


def differentiate_sums(
    sides: Sequence[Side], classified: Sequence[Classified], *, n_columns: int, evaluation: Evaluation, events: Events
) -> CorrectionDerivatives:
    """Return the derivative of each of a tally's sums by each bin of each correction.

    Args:
        sides: The terms of each side.
        classified: The codes of each side's candidates.
        n_columns: The number of columns in the tally into which those codes point.
        evaluation: The chunk.
        events: Its events.
    """
    derivatives = CorrectionDerivatives()
    for side, side_classified in zip(sides, classified, strict=True):
        for name, entries in _differentiate_side(side, side_classified, n_columns, evaluation, events):
            derivatives += CorrectionDerivatives({name: entries})
    return derivatives


def differentiate_generated(
    terms: GeneratedTerms,
    items: Items,
    *,
    kept: Array,
    counts: Array,
    cells: Array,
    evaluation: Evaluation,
    events: Events,
) -> CorrectionDerivatives:
    """Return the derivative of what a `generated` expression counts, by each bin of each correction in its weight.

    Args:
        terms: The expression, with its weight.
        items: What it runs over.
        kept: The positions of the items that count, of shape (kept,).
        counts: The number of decays in each of them, of shape (kept,).
        cells: The cell that each adds to, of shape (kept,).
        evaluation: The chunk.
        events: Its events.
    """
    derivatives = CorrectionDerivatives()
    if terms.weight is None:
        return derivatives
    program = evaluation.program
    needed = program.needed_for([terms.weight.step])
    corrections = [position for position in needed if program.steps[position].operation == "correction"]

    for correction in corrections:
        name, _ = program.steps[correction].value
        nominal_weights = items.doubles(terms.weight, evaluation)[kept]
        dependent_steps = program.with_dependents(correction, needed)
        for nudge in _nudges(dependent_steps, items, evaluation, events):
            nudged_weights = items.doubles(terms.weight, evaluation.with_value(dependent_steps, nudge.factors))[kept]
            changes = counts * (nudged_weights - nominal_weights) / _NUDGE
            bins = nudge.bins[kept]
            is_in_bin = bins >= 0
            keys = cells[is_in_bin].astype(np.int64) * STRIDE + bins[is_in_bin]
            derivatives += CorrectionDerivatives({name: Products.collect(keys, changes[is_in_bin])})
    return derivatives


def _differentiate_side(
    side: Side, classified: Classified, n_columns: int, evaluation: Evaluation, events: Events
) -> Iterator[tuple[str, Products]]:
    """Yield the terms of one side's derivatives, each with the name of its correction. They are to be added up.

    There is a term for each place where a correction is looked up, each nudge, and each of w, w p and w p s.
    """
    program = evaluation.program
    items = classified.items
    needed = program.needed_for(term.step for term in side.weight_factors if term is not None)
    corrections = [position for position in needed if program.steps[position].operation == "correction"]
    nominal_weights = _weights_by_stage(side, items, evaluation)

    for correction in corrections:
        name, table = program.steps[correction].value
        dependent_steps = program.with_dependents(correction, needed)
        # A factor changes the weight of its own stage and of the later ones.
        uses_correction = [term is not None and term.step in dependent_steps for term in side.weight_factors]
        first_stage = uses_correction.index(True)

        for nudge in _nudges(dependent_steps, items, evaluation, events):
            nudged_weights = _weights_by_stage(side, items, evaluation.with_value(dependent_steps, nudge.factors))
            for stage in range(first_stage, len(_ROWS_OF_STAGE)):
                changes = nudged_weights[stage] - nominal_weights[stage]
                # A weight that is not finite has been refused already, or else counts as 0.
                np.nan_to_num(changes, copy=False, nan=0, posinf=0, neginf=0)
                entries = _sum_by_cell_and_bin(
                    _in_rows(classified, _ROWS_OF_STAGE[stage]),
                    changes=changes,
                    bins=nudge.bins,
                    n_bins=len(table.values),
                    n_columns=n_columns,
                )
                yield name, entries


def _weights_by_stage(side: Side, items: Items, evaluation: Evaluation) -> list[Array]:
    """Return w, w p and w p s for each candidate: its weight in N_j, in the preselection and in the selections."""
    weights = np.ones(())
    by_stage = []
    for term in side.weight_factors:
        if term is not None:
            weights = weights * items.doubles(term, evaluation)
        by_stage.append(weights)
    return by_stage


def _in_rows(classified: Classified, rows: slice) -> Classified:
    """Return the same codes, as if they entered only these rows of the tally."""
    kept_rows = np.zeros_like(classified.rows)
    kept_rows[:, rows] = classified.rows[:, rows]
    return replace(classified, rows=kept_rows)


def _nudges(dependent_steps: list[int], items: Items, evaluation: Evaluation, events: Events) -> Iterator[_Nudge]:
    """Yield nudges that move each looked-up factor once, and never two at a time that one weight depends on.

    Args:
        dependent_steps: The step of a correction, and then the steps that depend on it.
        items: The candidates. These need not be what was looked up: an event's weight may be a product over tracks.
        evaluation: The chunk.
        events: Its events.
    """
    steps = evaluation.program.steps
    correction = dependent_steps[0]
    factor_column = evaluation[correction]
    bin_column = evaluation[steps[correction].inputs[0]]
    layout = factor_column.layout
    looked_up = Items(items.entries, layout)
    factors = looked_up.spread(factor_column.data, layout)  # (looked up,)
    bins = looked_up.spread(bin_column.data, bin_column.layout)  # (looked up,)

    mixes_elements = any(steps[position].operation in ACROSS_ELEMENTS for position in dependent_steps)
    if not mixes_elements:  # each weight depends on one factor, so all can be nudged at once
        nudged = Column(factors + _NUDGE, layout, None, factor_column.origin)
        yield _Nudge(nudged, items.spread(bins, layout))
        return

    # A weight may depend on any factor of its event, even on those of a collection in another row.
    group_of_factor = events.numbers(looked_up)
    group_of_candidate = events.numbers(items)
    place_in_group = np.arange(len(group_of_factor)) - np.searchsorted(group_of_factor, group_of_factor)

    for place in range(int(place_in_group.max(initial=-1)) + 1):
        is_nudged = place_in_group == place
        bin_of_group = np.full(len(items.entries), OUTSIDE)
        bin_of_group[group_of_factor[is_nudged]] = bins[is_nudged]
        nudged = Column(factors + _NUDGE * is_nudged, layout, None, factor_column.origin)
        yield _Nudge(nudged, bin_of_group[group_of_candidate])


def _sum_by_cell_and_bin(
    classified: Classified, *, changes: Array, bins: Array, n_bins: int, n_columns: int
) -> Products:
    """Return the sum of change / nudge for each cell and bin, under the keys cell * STRIDE + bin.

    The changes are summed by code and bin, and the codes are then spread over their cells.

    Args:
        classified: The candidates' codes.
        changes: The change of each candidate's weight, of shape (candidates,).
        bins: The bin that each change belongs to, or a negative number for none, of shape (candidates,).
        n_bins: The number of bins in the correction's table.
        n_columns: The number of the tally's columns.
    """
    code_bin_keys = np.multiply(classified.codes, n_bins + _N_NON_BINS, dtype=np.intp)
    code_bin_keys += bins + _N_NON_BINS

    incidence = find_incidence(classified.rows, classified.columns, n_columns)
    n_cells = len(incidence.cells)
    n_codes = classified.n_codes
    if max(n_codes, n_cells) * max(n_bins, n_cells) <= _MOST_DENSE_ELEMENTS:
        histogram = np.bincount(code_bin_keys, changes, n_codes * (n_bins + _N_NON_BINS)).reshape(n_codes, -1)
        return _spread_dense(histogram[:, _N_NON_BINS:], incidence)

    kept = np.flatnonzero((bins >= 0) & (changes != 0))
    by_code_and_bin = Products.collect(code_bin_keys[kept], changes[kept] / _NUDGE)
    return _spread_sparse(by_code_and_bin, classified, n_bins=n_bins, n_columns=n_columns)


def _spread_dense(changes: Array, incidence: Incidence) -> Products:
    """Return the derivatives by cell and bin, from the summed changes of shape (codes, bins)."""
    matrix = np.zeros((len(incidence.cells), len(changes)))  # (cells, codes)
    matrix[incidence.position, incidence.code] = 1 / _NUDGE
    derivatives = matrix @ changes  # (cells, bins)
    position, bin_number = np.nonzero(derivatives)
    return Products(incidence.cells[position] * STRIDE + bin_number, derivatives[position, bin_number])


def _spread_sparse(by_code_and_bin: Products, classified: Classified, *, n_bins: int, n_columns: int) -> Products:
    """Return the derivatives by cell and bin, from those of the pairs of a code and a bin that occur."""
    codes, shifted_bins = np.divmod(by_code_and_bin.keys, n_bins + _N_NON_BINS)
    bins = shifted_bins - _N_NON_BINS
    entry, row = np.nonzero(classified.rows[codes])
    cells = row * n_columns + classified.columns[codes[entry]]
    return Products.collect(cells * STRIDE + bins[entry], by_code_and_bin.values[entry])
