"""How a chunk's sums change with each bin of the correction tables.

The factors that were looked up are nudged, and the weights are worked out again. That gives each candidate's
d weight / d factor for any expression. With `scale_factor: id * other(id)`, a weight depends on two bins. So the first
candidates of all events are nudged, and then the second ones: each time, an event's whole change belongs to one bin.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from taubr.counts.correction_derivatives import STRIDE, CorrectionDerivatives
from taubr.counts.filling.codes import Classified
from taubr.counts.filling.events import Events
from taubr.counts.filling.items import Items
from taubr.counts.filling.terms import Side
from taubr.counts.products import Products
from taubr.counts.tally import ALL, PRESELECTED
from taubr.expressions.collections import ACROSS_ELEMENTS
from taubr.expressions.columns import Array, Column
from taubr.expressions.evaluation import Evaluation

_NUDGE = 2.0**-24  # exact for a product of factors but for rounding, which leaves 1e-8; and 1e-7 for other functions
_MOST_DENSE = 2**21
_ROWS = (slice(ALL, None), slice(PRESELECTED, ALL), slice(PRESELECTED))  # that the plain weight fills, and so on


def slopes_of(
    sides: Sequence[tuple[Side, Classified]], columns: int, evaluation: Evaluation, events: Events
) -> CorrectionDerivatives:
    """`columns` is that of the tally, into which each side's codes point."""
    slopes, program = CorrectionDerivatives(), evaluation.program
    for side, found in sides:
        needed = program.needed_for(term.step for term in side.weights if term)
        nominal = _weights(side, found.items, evaluation)
        for start in (step for step in needed if program.steps[step].operation == "correction"):
            (name, table), following = program.steps[start].value, program.following(start, needed)
            first = next(k for k, term in enumerate(side.weights) if term and term.step in following)
            for nudged, bins in _nudges(following, found.items, evaluation, events):
                changed = _weights(side, found.items, evaluation.with_value(following, nudged))
                for kind in range(first, 3):
                    change = np.nan_to_num(changed[kind] - nominal[kind], copy=False, nan=0, posinf=0, neginf=0)
                    entered = np.zeros_like(found.rows)
                    entered[:, _ROWS[kind]] = found.rows[:, _ROWS[kind]]
                    slopes += CorrectionDerivatives(
                        {name: _by_cell(found, entered, columns, bins, len(table.values), change)}
                    )
    return slopes


def _weights(side: Side, items: Items, evaluation: Evaluation) -> list[Array]:
    """Those of all candidates, of the preselected and of the selected."""
    found = [np.ones(())]
    for term in side.weights:
        found.append(found[-1] * items.doubles(term, evaluation) if term else found[-1])
    return found[1:]


def _nudges(
    following: list[int], items: Items, evaluation: Evaluation, events: Events
) -> Iterator[tuple[Column, Array]]:
    """The factors with some nudged, and for each of the items the bin that was, or a negative number."""
    steps, factors = evaluation.program.steps, evaluation[following[0]]
    looked_up = Items(items.entries, factors.layout)
    values, bins = (
        looked_up.spread(part.data, part.layout) for part in (factors, evaluation[steps[following[0]].inputs[0]])
    )
    if not any(steps[step].operation in ACROSS_ELEMENTS for step in following):
        yield Column(values + _NUDGE, factors.layout, None, factors.origin), items.spread(bins, factors.layout)
        return
    groups, own = (part.rows if factors.layout else events.numbers(part) for part in (looked_up, items))
    slots = np.arange(len(groups)) - np.searchsorted(groups, groups)
    for slot in range(int(slots.max(initial=-1)) + 1):
        of_group = np.full(len(items.entries), -1)
        of_group[groups[slots == slot]] = bins[slots == slot]
        yield Column(values + _NUDGE * (slots == slot), factors.layout, None, factors.origin), of_group[own]


def _by_cell(found: Classified, entered: Array, columns: int, bins: Array, size: int, change: Array) -> Products:
    """Sums the changes by code and bin, and then spreads the codes over their cells."""
    keys = np.multiply(found.codes, size + 2, dtype=np.intp)
    keys += bins + 2  # the first two are for what has no bin
    code, row = np.nonzero(entered)
    cells, position = np.unique(row * columns + found.columns[code], return_inverse=True)
    if max(len(entered), len(cells)) * max(size, len(cells)) <= _MOST_DENSE:
        incidence = np.zeros((len(cells), len(entered)))
        incidence[position, code] = 1 / _NUDGE
        sums = incidence @ np.bincount(keys, change, len(entered) * (size + 2)).reshape(len(entered), -1)[:, 2:]
        cell, number = np.nonzero(sums)
        return Products(cells[cell] * STRIDE + number, sums[cell, number])
    kept = np.flatnonzero((bins >= 0) & (change != 0))
    by_code = Products.collect(keys[kept], change[kept] / _NUDGE)
    codes, numbers = np.divmod(by_code.keys, size + 2)
    item, row = np.nonzero(entered[codes])
    return Products.collect(
        (row * columns + found.columns[codes[item]]) * STRIDE + numbers[item] - 2, by_code.values[item]
    )
