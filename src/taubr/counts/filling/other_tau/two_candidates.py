"""The fast path to the pair tally, for chunks in which every event has a first and a second candidate.

One histogram of the events by the codes (a, b) of the two then holds everything, and no partner need be sought. The
first candidate adds to the column (mode of a, mode of b), and the second to (mode of b, mode of a). So an event's outer
product has two parts: each candidate with itself, and each with the other.

Below, i and l are rows of the tally, j is a candidate's mode and k is its partner's. Take an event of weight 2, with an
e that passes selection 0 and a mu that passes selection 1. Leaving out the rows of the preselection and of N, it adds

    2 to n[0, e, mu]        4 to with_itself[0, e, mu, 0]        4 to with_partner[0, e, mu, 1]
    2 to n[1, mu, e]        4 to with_itself[1, mu, e, 1]        4 to with_partner[1, mu, e, 0]

where with_itself[i, j, k, l] is part of cov(n_ijk, n_ljk), and with_partner[i, j, k, l] is part of cov(n_ijk, n_lkj).
"""

import math
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from taubr.counts.filling.tallying.candidates import Candidates, WeightSet
from taubr.counts.filling.tallying.codes import Classified
from taubr.counts.products import Products
from taubr.counts.tally import Tally
from taubr.expressions.columns import Array

# The most codes, and the most cells of the plain tally, for which this path is taken. It is a judgement of where the
# dense arrays start to cost more than they save.
_MOST_CODES = 400


@dataclass(frozen=True)
class _Slot:
    """The first candidate of every event, or the second.

    Attributes:
        classified: What the codes stand for.
        codes: The candidate's code in each event, of shape (events,).
        weight_sets: Its weights, one an event, with the plain ones first.
    """

    classified: Classified
    codes: Array
    weight_sets: list[WeightSet]


class _EventHistograms:
    """Sums over the events by the codes of their two candidates."""

    def __init__(self, first: _Slot, second: _Slot) -> None:
        self._first = first
        self._second = second
        self._shape = (first.classified.n_codes, second.classified.n_codes)
        self._code_pairs = np.multiply(first.codes, second.classified.n_codes, dtype=np.intp)  # (events,)
        self._code_pairs += second.codes
        self._known: dict[tuple[int, ...], Array] = {}

    def is_any_event_cut_in_half(self) -> bool:
        """Return whether the sample's `cut` takes one candidate of an event and leaves the other."""
        is_half = self._first.classified.is_absent[:, None] != self._second.classified.is_absent
        return bool(is_half.ravel().take(self._code_pairs).any())

    def sum_product(self, slot: _Slot, *weights: Array) -> Array:
        """Return the sum of the product of the weights, of shape (codes of `slot`, codes of the other slot).

        Two taus mostly share one array of weights, so each sum is kept under the identities of its arrays.
        """
        key = tuple(sorted(id(array) for array in weights))
        if key not in self._known:
            histogram = np.bincount(self._code_pairs, reduce(np.multiply, weights), math.prod(self._shape))
            self._known[key] = histogram.reshape(self._shape)
        return self._known[key] if slot is self._first else self._known[key].T


def tally_two_candidates(tally: Tally, sides: list[Candidates], *, with_errors: bool, has_cut: bool) -> Tally | None:
    """Fill an empty pair tally and return it, or leave it empty and return None if this path does not apply.

    Args:
        tally: The empty pair tally.
        sides: The candidates, whose codes must tell their modes.
        with_errors: Whether the squares and the outer products are needed.
        has_cut: Whether the sample has a `cut`, which might leave an event with one candidate.
    """
    slots = _split_into_slots(sides)
    if len(slots) != 2:
        return None
    first, second = slots
    n_rows = len(tally.sums)
    n_modes = math.isqrt(tally.sums.shape[1])
    if max(n_rows * n_modes, first.classified.n_codes, second.classified.n_codes) > _MOST_CODES:
        return None
    histograms = _EventHistograms(first, second)
    if has_cut and histograms.is_any_event_cut_in_half():
        return None

    filler = _PairFiller(tally, histograms, with_errors)
    filler.add(candidate=first, partner=second)
    filler.add(candidate=second, partner=first)
    return replace(tally, products=filler.products() if with_errors else None)


def _split_into_slots(sides: list[Candidates]) -> list[_Slot]:
    """Return a slot for each of an event's candidates, or none unless each side has always one or always two."""
    slots = []
    for side in sides:
        width = side.grouping
        if not isinstance(width, int) or width > 2:
            return []
        for place in range(width):
            codes = side.classified.codes[place::width]
            weight_sets = []
            for weights, rows in side.weight_sets():
                is_one_an_event = len(weights) == len(codes)
                weight_sets.append(WeightSet(weights if is_one_an_event else weights[place::width], rows))
            slots.append(_Slot(side.classified, codes, weight_sets))
    return slots


class _PairFiller:
    """Spreads the histograms by pair of codes over the cells of the pair tally, and over their covariance.

    In the shapes below, a runs over the candidate's codes and b over its partner's.
    """

    def __init__(self, tally: Tally, histograms: _EventHistograms, with_errors: bool) -> None:
        self._tally = tally
        self._histograms = histograms
        self._with_errors = with_errors
        self._n_rows = len(tally.sums)
        self._n_modes = math.isqrt(tally.sums.shape[1])
        shape = (self._n_rows, self._n_modes, self._n_modes, self._n_rows)  # (i, j, k, l)
        self._with_itself = np.zeros(shape)
        self._with_partner = np.zeros(shape)

    def add(self, *, candidate: _Slot, partner: _Slot) -> None:
        """Add what one of each event's two candidates gives."""
        tally = self._tally
        candidate_modes = np.eye(self._n_modes)[candidate.classified.columns]  # (a, j)
        partner_modes = np.eye(self._n_modes)[partner.classified.columns]  # (b, k)
        plain_weights = candidate.weight_sets[0].weights

        def by_partner_mode(*weights: Array) -> Array:
            """Return the sum of the product of the weights, of shape (a, k)."""
            return np.asarray(self._histograms.sum_product(candidate, *weights) @ partner_modes)

        for weights, rows in candidate.weight_sets:
            incidence = rows.T[:, None] * candidate_modes.T  # (i, j, a)
            _add_by_code(tally.sums, incidence, by_partner_mode(weights))
            if not self._with_errors:
                continue
            _add_by_code(tally.squares, incidence, by_partner_mode(weights, weights))
            _add_by_code(tally.cross, incidence, by_partner_mode(weights, plain_weights))

            # The same candidate in the row l, where it may have another weight.
            for second_weights, second_rows in candidate.weight_sets:
                by_code = by_partner_mode(weights, second_weights)[:, :, None] * second_rows[:, None]  # (a, k, l)
                _add_by_code(self._with_itself, incidence, by_code)

            # Its partner in the row l.
            for partner_weights, partner_rows in partner.weight_sets:
                by_code_pair = self._histograms.sum_product(candidate, weights, partner_weights)  # (a, b)
                partner_cells = partner_modes[:, :, None] * partner_rows[:, None]  # (b, k, l)
                by_code = by_code_pair @ partner_cells.reshape(len(partner_cells), -1)
                _add_by_code(self._with_partner, incidence, by_code)

    def products(self) -> Products:
        """Return the outer products. The cell (i, j, k) meets (l, j, k) in itself, and (l, k, j) in its partner."""
        n_cells = self._tally.sums.size
        cell = np.arange(n_cells).reshape(self._n_rows, self._n_modes, self._n_modes)  # (i, j, k)
        cell_ljk = cell.transpose(1, 2, 0)  # both are indexed by (j, k, l)
        cell_lkj = cell.transpose(2, 1, 0)

        values = np.stack([self._with_itself, self._with_partner])  # (2, i, j, k, l)
        left = np.broadcast_to(cell[..., None], values.shape)
        right = np.broadcast_to(np.stack([cell_ljk, cell_lkj])[:, None], values.shape)
        return Products.from_entries(left, right, values, n_cells)


def _add_by_code(target: Array, incidence: Array, by_code: Array) -> None:
    """Add sum_a incidence[i, j, a] by_code[a, ...] to target[i, j, ...], in place. Axes of `target` may be merged."""
    n_codes = len(by_code)
    by_cell = incidence.reshape(-1, n_codes) @ by_code.reshape(n_codes, -1)
    target += by_cell.reshape(target.shape)
