"""The fast path to the pair sums, for chunks in which every event has a first and a second candidate.

One histogram of the events by the codes (a, b) of the two then holds everything. The first candidate adds to the
column (mode of a, mode of b) and the second to (mode of b, mode of a), so an event's outer product has two parts: each
candidate with itself, and one with the other. Below, i and l are rows of the tally, and j and k are modes.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product

import numpy as np

from taubr.counts.filling.codes import Classified
from taubr.counts.filling.weights import Candidates
from taubr.counts.products import Products
from taubr.counts.tally import Tally
from taubr.expressions.columns import Array

_MOST_CODES = 400  # and cells of the plain tally. Past that the dense arrays cost more than they save


@dataclass(frozen=True)
class _Slot:
    found: Classified
    codes: Array  # one an event, as are the weights
    parts: list[tuple[Array, Array]]  # as Candidates.parts, with the plain weights first


def _slots(sides: list[Candidates]) -> list[_Slot]:
    slots = []
    for side in sides:
        if not isinstance(width := side.events, int) or width > 2:
            return []
        for slot in range(width):
            codes = side.found.codes[slot::width]
            parts = [(w if len(w) == len(codes) else w[slot::width], rows) for w, rows in side.parts]
            slots.append(_Slot(side.found, codes, parts))
    return slots


def two_slot_tally(tally: Tally, sides: list[Candidates], with_errors: bool, has_cut: bool) -> Tally | None:
    """Fills the empty pair tally; None if this path does not apply."""
    slots, rows, size = _slots(sides), len(tally.sums), math.isqrt(tally.sums.shape[1])
    if len(slots) != 2 or max(rows * size, *(len(slot.found.columns) for slot in slots)) > _MOST_CODES:
        return None
    first, second = slots
    shape = len(first.found.columns), len(second.found.columns)
    joint = np.multiply(first.codes, shape[1], dtype=np.intp)
    joint += second.codes
    if has_cut and (first.found.is_absent[:, None] != second.found.is_absent).ravel().take(joint).any():
        return None  # the cut takes one candidate of two
    histograms: dict[tuple[int, ...], Array] = {}

    def by_codes(*weights: Array) -> Array:
        """[a, b]: the sum of the product of the weights. Two taus mostly share one weight, and so these sums."""
        if (key := tuple(sorted(map(id, weights)))) not in histograms:
            histograms[key] = np.bincount(joint, reduce(np.multiply, weights), math.prod(shape)).reshape(shape)
        return histograms[key]

    def incidence(slot: _Slot, entered: Array) -> Array:
        """[(i, j), code]."""
        return (entered.T[:, None] * np.eye(size)[slot.found.columns].T).reshape(rows * size, -1)

    with_itself, with_other = np.zeros((2, rows, size, size, rows))  # [i, j, k, l]
    for own, other, axes in ((first, second, (0, 1)), (second, first, (1, 0))):
        to_partner, plain = np.eye(size)[other.found.columns], own.parts[0][0]
        for weights, entered in own.parts:
            cells = incidence(own, entered)
            wanted = [(tally.sums, [weights]), (tally.squares, [weights] * 2), (tally.cross, [weights, plain])]
            for sums, factors in wanted[: 3 if with_errors else 1]:
                sums += (cells @ (by_codes(*factors).transpose(axes) @ to_partner)).reshape(sums.shape)
            for (target, slot), part in product(
                ((with_itself, own), (with_other, other)), range(len(own.parts) * with_errors)
            ):
                their_weights, their_rows = slot.parts[part]
                both = by_codes(weights, their_weights).transpose(axes)
                if slot is own:
                    spread = ((both @ to_partner)[:, :, None] * their_rows[:, None]).reshape(len(both), -1)
                else:
                    spread = both @ (to_partner[:, :, None] * their_rows[:, None]).reshape(len(to_partner), -1)
                target += (cells @ spread).reshape(target.shape)
    return replace(tally, products=_products(with_itself, with_other) if with_errors else None)


def _products(with_itself: Array, with_other: Array) -> Products:
    """The cell (i, j, k) meets (l, j, k) in the same candidate, and (l, k, j) in the other."""
    rows, size = with_itself.shape[:2]
    cells = np.arange(rows * size**2).reshape(rows, size, size)
    left = np.broadcast_to(cells[..., None], (2, *with_itself.shape))
    right = np.broadcast_to(np.stack([cells.transpose(1, 2, 0), cells.transpose(2, 1, 0)])[:, None], left.shape)
    return Products.from_entries(left, right, np.stack([with_itself, with_other]), cells.size)
