"""Each candidate -> a small code that says which cells of the tally it enters.

Candidates with the same mode that pass the same selections enter the same cells. So the weights are summed by code, in
one pass, and only the few codes are then spread over the cells. With the modes e and mu, and one selection:

    candidate   mode   preselected   selected   weight   code
    0           e      yes           yes        1.0      A       A = 1.5 goes to n[0, e], preselected[e] and N[e]
    1           mu     yes           no         2.0      B       B = 2.0 goes to preselected[mu] and N[mu]
    2           e      yes           yes        0.5      A
    3           mu     no            no         1.0      C       C = 1.0 goes to N[mu]

`codes` has the shape (candidates,), `columns` (codes,), and `rows` (codes, selections + 2).
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from taubr.counts.filling.items import Items, items_of
from taubr.counts.filling.terms import Criteria, Selection, Term
from taubr.counts.samples.recipes import Recipe, is_skimmed
from taubr.errors import TaubrError, listed
from taubr.expressions.columns import Array
from taubr.expressions.evaluation import Evaluation

_LARGEST_LOOKUP = 2**21
_MOST_FLAGS = 250  # that a byte can count
_MOST_PAIRED = 255  # a pair of codes must fit 16 bits


@dataclass(frozen=True)
class Classified:
    items: Items
    codes: Array
    columns: Array  # for each code, its mode's column
    rows: Array  # for each code, which of the tally's rows it enters
    is_absent: Array  # for each code, whether it fails `cut`
    is_unmatched: Array  # for each code, whether it is an MC candidate of no mode
    # The last weight that stood beside a scale factor, with its values and their histogram. Replicas share it.
    plain: dict[Term | None, tuple[Array, Array]] = field(default_factory=dict, init=False)

    @property
    def is_paired(self) -> bool:
        """Whether each row holds two candidates, with few enough codes to histogram the rows by their pairs."""
        return self.items.layout is not None and self.items.layout.width == 2 and len(self.columns) <= _MOST_PAIRED

    @cached_property
    def _indices(self) -> Array:
        return self.codes.astype(np.intp, copy=False)

    @cached_property
    def _pair_indices(self) -> Array:
        return np.asarray(self.codes[::2] * len(self.columns) + self.codes[1::2], np.intp)

    def histogram(self, weights: Array) -> tuple[Array, Array | None]:
        """The sum of the weights by code. If `is_paired` they may be one a row: then also by the row's two codes."""
        size = len(self.columns)
        for known, sums in self.plain.values():
            if known is weights:
                return sums, None
        if len(weights) == len(self.codes):
            return np.bincount(self._indices, weights, size), None
        pairs = np.bincount(self._pair_indices, weights, size**2).reshape(size, size)
        return np.asarray(pairs.sum(axis=0) + pairs.sum(axis=1)), pairs

    def after(self, other: "Classified") -> "Classified":
        """For a joint tally: the other's selections and preselection, and then all of these rows.

        A candidate with the same code in both keeps it, which most do. The others' pairs of codes get new ones.
        """
        size, shared = len(other.columns), np.arange(min(len(self.columns), len(other.columns)))
        changed = np.flatnonzero(self.codes != other.codes)
        present, new = _renumbered(
            self.codes[changed].astype(np.intp) * size + other.codes[changed], len(self.columns) * size
        )
        own, theirs = (np.append(shared, part) for part in np.divmod(present, size))
        codes = self.codes.astype(np.uint16 if len(own) < 2**16 else np.intp)
        codes[changed] = new + len(shared)
        rows = np.hstack([other.rows[theirs, :-1], self.rows[own]])
        return Classified(self.items, codes, self.columns[own], rows, self.is_absent[own], self.is_unmatched[own])

    def by_partner(self, partners: Array, size: int) -> "Classified":
        """Split by each candidate's partner k, which is under `size`, into the columns j * size + k."""
        present, codes = _renumbered(self._indices * size + partners, len(self.columns) * size)
        own, partner = np.divmod(present, size)
        columns, rows = self.columns[own] * size + partner, self.rows[own]
        return Classified(self.items, codes, columns, rows, self.is_absent[own], self.is_unmatched[own])


def classify(
    recipe: Recipe, criteria: Criteria, evaluation: Evaluation, kept_rows: Array | None, known: dict[object, Any]
) -> Classified:
    """`known` keeps the parts that other criteria of this chunk may share."""
    items = items_of([*criteria.selecting, criteria.preselection, criteria.cut, *criteria.truths], evaluation)
    # A candidate's state is 0 if it does not exist, else 1 if it is of no mode, else 2 + the index of its rule.
    if (state := known.get(key := (items.layout, criteria.cut, criteria.truths))) is None:
        state = known[key] = _states(recipe, criteria, items, evaluation)
        if criteria.cut:
            state *= items.truth(criteria.cut, evaluation)
        if kept_rows is not None:
            state *= items.spread(kept_rows)
    if (items.layout, criteria.selections) not in known:
        flags = [items.truth(selection.cut, evaluation) for selection in criteria.selections if not selection.quantity]
        known[items.layout, criteria.selections] = flags, *_outcomes(flags, items.size)
    flags, matches, outcome = known[items.layout, criteria.selections]
    passing = (state != 0).view(np.uint8)
    if criteria.preselection:
        passing &= items.truth(criteria.preselection, evaluation).view(np.uint8)
    _require_one_mode(recipe, criteria, items, evaluation, state, passing)
    is_exclusive = len(flags) <= _MOST_FLAGS and (matches * passing).max(initial=0) <= 1
    codes, states, passed = (
        _encode_exclusive(state, outcome * passing, len(flags)) if is_exclusive else _encode(state, passing, flags)
    )
    row = 0
    for selection in criteria.selections:
        if selection.quantity:
            codes, states, passed = _split(codes, states, passed, row, selection, items.bin_of(selection, evaluation))
        row += max(len(selection.edges) - 1, 1)

    no_mode = len(recipe.modes) if recipe.rules else 0
    column_of = np.array([0, no_mode, *(recipe.modes.index(rule.name) for rule in recipe.rules), 0])
    # In a mode's own files, the other candidates are only what came with it.
    counted = np.array([False, not recipe.sample.startswith("modes."), *(rule.counted for rule in recipe.rules), False])
    # Where `generated` is an expression over the same events, that fills the last row and the candidates do not.
    in_total = np.array([True, True, *(rule.generated is None or is_skimmed(rule) for rule in recipe.rules), True])
    rows = np.column_stack([passed, in_total[states]]) & counted[states, None]
    return Classified(items, codes, column_of[states], rows, states == 0, (states == 1) & bool(recipe.rules))


def _truths(recipe: Recipe, criteria: Criteria, items: Items, evaluation: Evaluation) -> dict[int, Array]:
    return {
        index: items.truth(term, evaluation) if term else np.ones(items.size, bool)
        for index, (rule, term) in enumerate(zip(recipe.rules, criteria.truths, strict=True))
        if not rule.takes_rest
    }


def _states(recipe: Recipe, criteria: Criteria, items: Items, evaluation: Evaluation) -> Array:
    state, matches = np.ones(items.size, np.uint8), np.zeros(items.size, np.uint8)
    for index, truth in _truths(recipe, criteria, items, evaluation).items():
        matches += truth.view(np.uint8)
        state += truth.view(np.uint8) * np.uint8(index + 1)
    for index, rule in enumerate(recipe.rules):
        if rule.takes_rest:
            state += (matches == 0).view(np.uint8) * np.uint8(index + 1)
    if matches.max(initial=0) > 1:
        state[matches > 1] = len(recipe.rules) + 2
    return state


def _outcomes(flags: list[Array], size: int) -> tuple[Array, Array]:
    """How many selections each passes; and if that is one, 2 for the last, 3 for the one before it... else 1."""
    matches, outcome = np.zeros(size, np.uint8), np.ones(size, np.uint8)
    for flag in flags:
        matches += flag.view(np.uint8)
        outcome += matches  # a match counts once for each selection from its own to the last
    return matches, outcome


def _encode_exclusive(state: Array, outcome: Array, selections: int) -> tuple[Array, Array, Array]:
    """As _encode gives, by arithmetic alone. The outcome is 0 for a candidate that is not preselected."""
    outcomes, states = selections + 2, int(state.max(initial=0)) + 1
    passed = np.eye(outcomes, dtype=bool)[:, :0:-1]
    passed[1:, -1] = True
    codes = np.multiply(state, outcomes, dtype=np.uint16) + outcome
    return codes, np.repeat(np.arange(states), outcomes), np.tile(passed, (states, 1))


def _encode(state: Array, passing: Array, flags: list[Array]) -> tuple[Array, Array, Array]:
    """Codes that count up from 0; each code's state; and whether it passes each selection and the preselection."""
    codes = (state * np.uint8(2) + passing).astype(np.intp)
    table = np.arange(int(codes.max(initial=0)) + 1)[:, None]
    for start in range(0, len(flags), 8):
        byte = np.zeros(len(state), np.uint8)
        for flag in reversed(flags[start : start + 8]):
            byte += byte
            byte += flag.view(np.uint8)
        present, codes = _renumbered(codes * 256 + byte * passing, len(table) * 256)
        table = np.column_stack([table[present // 256], present % 256])
    bits = np.unpackbits(table[:, 1:].astype(np.uint8), axis=1, count=len(flags), bitorder="little")
    return codes, table[:, 0] // 2, np.column_stack([bits, table[:, 0] % 2]).astype(bool)


def _split(
    codes: Array, states: Array, passed: Array, row: int, selection: Selection, bins: Array
) -> tuple[Array, Array, Array]:
    """What _encode gives, with the bins of one more selection put in at that row."""
    size = len(selection.edges)
    present, codes = _renumbered(codes.astype(np.intp) * size + bins * passed[:, -1].take(codes), len(states) * size)
    earlier, number = np.divmod(present, size)
    passed = np.hstack([passed[earlier, :row], number[:, None] == np.arange(1, size), passed[earlier, row:]])
    return codes, states[earlier], passed


def _renumbered(codes: Array, size: int) -> tuple[Array, Array]:
    """The codes that occur, of those under `size`; and each item's position among them."""
    if size > _LARGEST_LOOKUP:
        return np.unique(codes, return_inverse=True)
    occurs = np.zeros(size, bool)
    occurs[codes] = True
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1).take(codes)


def _require_one_mode(
    recipe: Recipe, criteria: Criteria, items: Items, evaluation: Evaluation, state: Array, passing: Array
) -> None:
    if state.max(initial=0) == len(recipe.rules) + 2:
        item = int(np.argmax(state))
        truths = _truths(recipe, criteria, items, evaluation)
        modes = [recipe.rules[index].name for index, truth in truths.items() if truth[item]]
        raise TaubrError(
            f"a candidate in entry {items.entry_of(item)} is in more than one mode: {listed(modes)}. "
            "Make their `truth` expressions exclusive; modes that name the same files each need one."
        )
    if not recipe.rules or recipe.ignore_unmatched or not (unmatched := (state == 1) & passing.view(bool)).any():
        return
    for selection in criteria.selections:
        if (selected := unmatched & (items.bin_of(selection, evaluation) > 0)).any():
            raise TaubrError(
                f"a candidate in entry {items.entry_of(int(np.argmax(selected)))} passes the selection "
                f"{selection.name!r} but is of no mode. Add a mode with `truth: rest`. If such candidates are not tau "
                "decays, and a background accounts for them, set `mc.unmatched: ignore`."
            )
