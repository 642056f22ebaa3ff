"""Giving each candidate a small code that says which cells of the tally it enters.

Candidates with the same mode that pass the same selections enter the same cells. So the weights are summed by code, in
one pass, and only the few codes are then spread over the cells. With the modes e and mu, and one selection:

    candidate   mode   preselected   selected   weight   code
    0           e      yes           yes        1.0      A       A = 1.5 goes to n[0, e], preselected[e] and N[e]
    1           mu     yes           no         2.0      B       B = 2.0 goes to preselected[mu] and N[mu]
    2           e      yes           yes        0.5      A
    3           mu     no            no         1.0      C       C = 1.0 goes to N[mu]

A code is made of two things. The candidate's *state* is what the sample's `cut` and the modes' `truth` say of it, and
gives its column. The preselection and the selections that it passes give its rows.

Much of the arithmetic here is on booleans viewed as bytes, which is faster than indexing with masks.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from taubr.counts.filling.compiling.terms import Criteria, Selection
from taubr.counts.filling.tallying.items import Items, find_items
from taubr.counts.samples.recipes import Recipe, is_skimmed
from taubr.counts.tally import ALL
from taubr.errors import TaubrError, quote_names
from taubr.expressions.columns import Array
from taubr.expressions.evaluation import Evaluation

# A candidate's state. That of the recipe's rule r is _FIRST_RULE + r, and the one after the last rule's marks a
# candidate that several rules take, which is refused.
_ABSENT = 0  # it fails `cut`, or is in the other half of a closure test
_NO_MODE = 1  # no rule takes it, as for all candidates of data and backgrounds
_FIRST_RULE = 2

# Up to this many possible codes they are renumbered through a table, and beyond it by sorting. It is a judgement.
_LARGEST_LOOKUP = 2**21
# The number of selections that a candidate passes is counted in a byte, with a little room to spare.
_MOST_EXCLUSIVE_SELECTIONS = 250
# A pair of codes must fit in 16 bits.
_MOST_PAIRED_CODES = 255


class CodeSums(NamedTuple):
    """Weights that are summed by code.

    Attributes:
        by_code: The sum over the candidates of each code, of shape (codes,).
        by_code_pair: The sum over the rows whose two candidates have the codes [a, b], of shape (codes, codes). It is
            None unless the weights were given one a row.
    """

    by_code: Array
    by_code_pair: Array | None


@dataclass(frozen=True)
class Classified:
    """One side's candidates in a chunk, each with its code, and what each code stands for.

    Attributes:
        items: What the candidates are.
        codes: Each candidate's code, of shape (candidates,).
        columns: Each code's column in the tally, of shape (codes,).
        rows: Whether each code enters each row of the tally, of shape (codes, selections + 2).
        is_absent: Whether each code's candidates fail `cut`, of shape (codes,).
        is_unmatched: Whether they are MC candidates of no mode, of shape (codes,).
    """

    items: Items
    codes: Array
    columns: Array
    rows: Array
    is_absent: Array
    is_unmatched: Array

    @property
    def n_codes(self) -> int:
        """The number of codes. Some may have no candidate."""
        return len(self.columns)

    @property
    def can_sum_by_row(self) -> bool:
        """Whether weights may be given one a row: each row holds two candidates, and their codes make few pairs."""
        layout = self.items.layout
        return layout is not None and layout.width == 2 and self.n_codes <= _MOST_PAIRED_CODES

    @cached_property
    def _indices(self) -> Array:
        """The codes in the type that np.bincount needs, so that it does not convert them for each weight."""
        return self.codes.astype(np.intp, copy=False)

    @cached_property
    def _pair_indices(self) -> Array:
        """For each row of two candidates, a * codes + b, where a and b are their codes."""
        return np.asarray(self.codes[::2] * self.n_codes + self.codes[1::2], np.intp)

    def sum_by_code(self, weights: Array) -> CodeSums:
        """Return the sums of weights that are one a candidate or, if `can_sum_by_row`, one a row."""
        if len(weights) == len(self.codes):
            return CodeSums(np.bincount(self._indices, weights, self.n_codes), None)
        by_code_pair = np.bincount(self._pair_indices, weights, self.n_codes**2).reshape(self.n_codes, self.n_codes)
        # A row's weight counts once for its second candidate and once for its first.
        by_code = by_code_pair.sum(axis=0) + by_code_pair.sum(axis=1)
        return CodeSums(np.asarray(by_code), by_code_pair)

    def joined_with(self, check: "Classified") -> "Classified":
        """Return the codes for a joint tally: a cross-check's selections and preselection, and then all these rows.

        A joint code stands for a nominal code together with one of the cross-check. A candidate that has the same code
        in both keeps it, as most do. The pairs of codes that the others have are given new numbers after those.
        """
        changed = np.flatnonzero(self.codes != check.codes)
        code_pairs = self.codes[changed].astype(np.intp) * check.n_codes + check.codes[changed]
        occurring_pairs, pair_numbers = renumber(code_pairs, self.n_codes * check.n_codes)
        changed_from, changed_to = np.divmod(occurring_pairs, check.n_codes)

        kept_codes = np.arange(min(self.n_codes, check.n_codes))
        nominal_code = np.append(kept_codes, changed_from)  # (joint codes,)
        check_code = np.append(kept_codes, changed_to)  # (joint codes,)

        codes = self.codes.astype(np.uint16 if len(nominal_code) < 2**16 else np.intp)
        codes[changed] = pair_numbers + len(kept_codes)
        return Classified(
            items=self.items,
            codes=codes,
            columns=self.columns[nominal_code],
            rows=np.hstack([check.rows[check_code, :ALL], self.rows[nominal_code]]),
            is_absent=self.is_absent[nominal_code],
            is_unmatched=self.is_unmatched[nominal_code],
        )

    def split_by_partner(self, partners: Array, n_modes: int) -> "Classified":
        """Return the codes for the pair tally, in which mode j with a partner of mode k has the column j * K + k.

        Args:
            partners: The mode k of each candidate's other tau, of shape (candidates,).
            n_modes: K, the number of modes, with one more for no mode.
        """
        occurring, codes = renumber(self._indices * n_modes + partners, self.n_codes * n_modes)
        unsplit_code, partner = np.divmod(occurring, n_modes)  # (new codes,)
        return Classified(
            items=self.items,
            codes=codes,
            columns=self.columns[unsplit_code] * n_modes + partner,
            rows=self.rows[unsplit_code],
            is_absent=self.is_absent[unsplit_code],
            is_unmatched=self.is_unmatched[unsplit_code],
        )


class Incidence(NamedTuple):
    """Which codes enter which cells, as a list of the entries of a sparse matrix.

    Attributes:
        cells: The cells of the flattened table that any code enters, in ascending order.
        code: The code of each entry.
        position: The position in `cells` of each entry.
    """

    cells: Array
    code: Array
    position: Array


def find_incidence(rows: Array, columns: Array, n_columns: int) -> Incidence:
    """Return which cells of a table each code enters.

    Args:
        rows: Whether each code enters each row, of shape (codes, rows).
        columns: Each code's column, of shape (codes,).
        n_columns: The number of the table's columns.
    """
    code, row = np.nonzero(rows)
    cells, position = np.unique(row * n_columns + columns[code], return_inverse=True)
    return Incidence(cells, code, position)


class _Decisions(NamedTuple):
    """What the plain selections, which are those without bins, say of each candidate.

    Attributes:
        flags: For each selection, whether each candidate passes it.
        n_passed: How many selections each candidate passes.
        outcome: 1 for a candidate that passes none. If it passes exactly one, 2 for the last selection, 3 for the one
            before that, and so on. It means nothing for a candidate that passes several.
    """

    flags: list[Array]
    n_passed: Array
    outcome: Array


class _Encoding(NamedTuple):
    """The candidates' codes, before states are turned into columns.

    Attributes:
        codes: Each candidate's code, of shape (candidates,).
        states: Each code's state, of shape (codes,).
        passed: Whether each code passes each selection and, last, the preselection, of shape (codes, selections + 1).
    """

    codes: Array
    states: Array
    passed: Array


class Classifier:
    """Gives codes to a chunk's candidates, for one variation.

    A cross-check mostly has the truths of the analysis, and often its selections. Those are worked out once and kept.
    """

    def __init__(self, recipe: Recipe, evaluation: Evaluation, kept_rows: Array | None) -> None:
        """`kept_rows` says which rows a closure test counts, and is None to count them all."""
        self._recipe = recipe
        self._evaluation = evaluation
        self._kept_rows = kept_rows
        self._ambiguous_state = _FIRST_RULE + len(recipe.rules)
        self._known_states: dict[object, Array] = {}
        self._known_decisions: dict[object, _Decisions] = {}

    def classify(self, criteria: Criteria) -> Classified:
        """Return the candidates of one side with their codes.

        Raises:
            TaubrError: If a candidate is in several modes, or if a selected MC candidate is in none.
        """
        terms = [*criteria.selection_terms, criteria.preselection, criteria.cut, *criteria.truths]
        items = find_items(terms, self._evaluation)
        states = self._states(criteria, items)
        decisions = self._decisions(criteria, items)

        is_preselected = (states != _ABSENT).view(np.uint8)
        if criteria.preselection is not None:
            is_preselected &= items.passes(criteria.preselection, self._evaluation).view(np.uint8)
        self._refuse_several_modes(criteria, items, states)
        self._refuse_selected_without_mode(criteria, items, states, is_preselected)

        if _are_exclusive(decisions, is_preselected):
            encoding = _encode_exclusive(states, decisions.outcome * is_preselected, len(decisions.flags))
        else:
            encoding = _encode_overlapping(states, is_preselected, decisions.flags)

        first_row = 0
        for selection in criteria.selections:
            if selection.quantity is not None:
                encoding = _split_by_bin(encoding, selection, items.bin_numbers(selection, self._evaluation), first_row)
            first_row += selection.n_rows
        return _assign_cells(self._recipe, items, encoding)

    def _states(self, criteria: Criteria, items: Items) -> Array:
        """Return each candidate's state, as bytes."""
        key = (items.layout, criteria.cut, criteria.truths)
        if key not in self._known_states:
            states = self._states_from_truths(criteria, items)
            # Multiplying by False gives _ABSENT.
            if criteria.cut is not None:
                states *= items.passes(criteria.cut, self._evaluation)
            if self._kept_rows is not None:
                states *= items.spread(self._kept_rows)
            self._known_states[key] = states
        return self._known_states[key]

    def _states_from_truths(self, criteria: Criteria, items: Items) -> Array:
        """Return each candidate's state as if there were no `cut`."""
        states = np.full(items.size, _NO_MODE, np.uint8)
        n_matches = np.zeros(items.size, np.uint8)
        rule_offset = _FIRST_RULE - _NO_MODE  # a match with rule r raises the state by this plus r
        for index, is_match in self._truth_matches(criteria, items).items():
            n_matches += is_match.view(np.uint8)
            states += is_match.view(np.uint8) * np.uint8(rule_offset + index)
        for index, rule in enumerate(self._recipe.rules):
            if rule.takes_rest:
                states += (n_matches == 0).view(np.uint8) * np.uint8(rule_offset + index)
        if n_matches.max(initial=0) > 1:
            states[n_matches > 1] = self._ambiguous_state
        return states

    def _truth_matches(self, criteria: Criteria, items: Items) -> dict[int, Array]:
        """Return which candidates each rule takes, by the rule's index. The rule of `truth: rest` is left out."""
        matches = {}
        for index, (rule, truth) in enumerate(zip(self._recipe.rules, criteria.truths, strict=True)):
            if rule.takes_rest:
                continue
            if truth is None:
                matches[index] = np.ones(items.size, bool)
            else:
                matches[index] = items.passes(truth, self._evaluation)
        return matches

    def _decisions(self, criteria: Criteria, items: Items) -> _Decisions:
        """Return what the plain selections say of each candidate, whether it is preselected or not."""
        key = (items.layout, criteria.selections)
        if key not in self._known_decisions:
            plain_selections = [selection for selection in criteria.selections if selection.quantity is None]
            flags = [items.passes(selection.cut, self._evaluation) for selection in plain_selections]
            n_passed = np.zeros(items.size, np.uint8)
            outcome = np.ones(items.size, np.uint8)
            for flag in flags:
                n_passed += flag.view(np.uint8)
                outcome += n_passed  # so a match counts once for each selection from its own to the last
            self._known_decisions[key] = _Decisions(flags, n_passed, outcome)
        return self._known_decisions[key]

    def _refuse_several_modes(self, criteria: Criteria, items: Items, states: Array) -> None:
        """Raise if more than one mode's `truth` takes a candidate that passes `cut`."""
        if states.max(initial=0) != self._ambiguous_state:
            return
        item = int(np.argmax(states))
        matches = self._truth_matches(criteria, items)
        modes = [self._recipe.rules[index].name for index, is_match in matches.items() if is_match[item]]
        raise TaubrError(
            f"a candidate in entry {items.entry_of(item)} is in more than one mode: {quote_names(modes)}. "
            "Make their `truth` expressions exclusive; modes that name the same files each need one."
        )

    def _refuse_selected_without_mode(
        self, criteria: Criteria, items: Items, states: Array, is_preselected: Array
    ) -> None:
        """Raise if a selected MC candidate is of no mode, as the data would hold it and the model would not."""
        if not self._recipe.rules or self._recipe.ignore_unmatched:
            return
        is_unmatched = (states == _NO_MODE) & is_preselected.view(bool)
        if not is_unmatched.any():
            return
        for selection in criteria.selections:
            is_selected = is_unmatched & (items.bin_numbers(selection, self._evaluation) > 0)
            if is_selected.any():
                entry = items.entry_of(int(np.argmax(is_selected)))
                raise TaubrError(
                    f"a candidate in entry {entry} passes the selection {selection.name!r} but is of no mode. "
                    "Add a mode with `truth: rest`. If such candidates are not tau "
                    "decays, and a background accounts for them, set `mc.unmatched: ignore`."
                )


def _are_exclusive(decisions: _Decisions, is_preselected: Array) -> bool:
    """Return whether no preselected candidate of this chunk passes more than one of the plain selections."""
    if len(decisions.flags) > _MOST_EXCLUSIVE_SELECTIONS:
        return False
    most_passed = (decisions.n_passed * is_preselected).max(initial=0)
    return bool(most_passed <= 1)


def _encode_exclusive(states: Array, outcomes: Array, n_selections: int) -> _Encoding:
    """Return the codes for exclusive selections, by arithmetic alone: code = state * (selections + 2) + outcome.

    With two selections, the outcomes stand for:

        outcome   first   second   preselection
        0         no      no       no
        1         no      no       yes
        2         no      yes      yes
        3         yes     no       yes

    Args:
        states: Each candidate's state.
        outcomes: Each candidate's outcome, as in `_Decisions`, but 0 if it is not preselected.
        n_selections: The number of plain selections.
    """
    n_outcomes = n_selections + 2
    n_states = int(states.max(initial=0)) + 1
    passed_by_outcome = np.eye(n_outcomes, dtype=bool)[:, :0:-1]  # (outcomes, selections + 1), the table above
    passed_by_outcome[1:, -1] = True
    return _Encoding(
        codes=np.multiply(states, n_outcomes, dtype=np.uint16) + outcomes,
        states=np.repeat(np.arange(n_states), n_outcomes),
        passed=np.tile(passed_by_outcome, (n_states, 1)),
    )


def _encode_overlapping(states: Array, is_preselected: Array, flags: list[Array]) -> _Encoding:
    """Return the codes for selections that may overlap.

    There are 2^selections patterns of passing and failing, of which few occur. So the selections are taken eight at a
    time, as a byte that is appended to the code, and the codes that occur are then numbered from 0 again.

    Args:
        states: Each candidate's state.
        is_preselected: 1 for each candidate that exists and passes the preselection, and 0 for the others.
        flags: For each plain selection, whether each candidate passes it.
    """
    codes = (states * np.uint8(2) + is_preselected).astype(np.intp)
    # What each code stands for: 2 * state + is_preselected, and then one byte for each eight selections.
    meanings = np.arange(int(codes.max(initial=0)) + 1)[:, None]
    for start in range(0, len(flags), 8):
        byte = np.zeros(len(states), np.uint8)
        for flag in reversed(flags[start : start + 8]):
            byte += byte  # shifts the bits up by one
            byte += flag.view(np.uint8)
        occurring, codes = renumber(codes * 256 + byte * is_preselected, len(meanings) * 256)
        earlier_code, last_byte = np.divmod(occurring, 256)
        meanings = np.column_stack([meanings[earlier_code], last_byte])

    code_states, passes_preselection = np.divmod(meanings[:, 0], 2)
    selection_bytes = meanings[:, 1:].astype(np.uint8)
    passes_selections = np.unpackbits(selection_bytes, axis=1, count=len(flags), bitorder="little")
    passed = np.column_stack([passes_selections, passes_preselection]).astype(bool)
    return _Encoding(codes, code_states, passed)


def _split_by_bin(encoding: _Encoding, selection: Selection, bin_numbers: Array, first_row: int) -> _Encoding:
    """Return the encoding with one more selection, which is binned.

    Args:
        encoding: The codes so far.
        selection: The binned selection.
        bin_numbers: Each candidate's bin, counted from 1, or 0 for none.
        first_row: The row of the tally that its first bin has.
    """
    n_outcomes = selection.n_rows + 1  # a bin, or none
    is_preselected = encoding.passed[:, -1].take(encoding.codes)
    split_codes = encoding.codes.astype(np.intp) * n_outcomes + bin_numbers * is_preselected
    occurring, codes = renumber(split_codes, len(encoding.states) * n_outcomes)

    earlier_code, bin_number = np.divmod(occurring, n_outcomes)  # (new codes,)
    is_in_bin = bin_number[:, None] == np.arange(1, n_outcomes)  # (new codes, bins)
    passed_earlier = encoding.passed[earlier_code]
    passed = np.hstack([passed_earlier[:, :first_row], is_in_bin, passed_earlier[:, first_row:]])
    return _Encoding(codes, encoding.states[earlier_code], passed)


def _assign_cells(recipe: Recipe, items: Items, encoding: _Encoding) -> Classified:
    """Return the codes with the column and the rows of the tally that each of them enters."""
    n_states = _FIRST_RULE + len(recipe.rules) + 1
    column = np.zeros(n_states, int)
    is_counted = np.zeros(n_states, bool)
    enters_total = np.ones(n_states, bool)

    if recipe.rules:
        column[_NO_MODE] = len(recipe.modes)
    # In a mode's own files, the other candidates are only what came with it.
    is_counted[_NO_MODE] = not recipe.sample.startswith("modes.")
    for state, rule in enumerate(recipe.rules, start=_FIRST_RULE):
        column[state] = recipe.modes.index(rule.name)
        is_counted[state] = rule.counted
        # Where `generated` is an expression over the same events, that fills the last row and the candidates do not.
        enters_total[state] = rule.generated is None or is_skimmed(rule)

    states = encoding.states  # (codes,)
    rows = np.column_stack([encoding.passed, enters_total[states]])
    return Classified(
        items=items,
        codes=encoding.codes,
        columns=column[states],
        rows=rows & is_counted[states, None],
        is_absent=states == _ABSENT,
        is_unmatched=(states == _NO_MODE) & bool(recipe.rules),
    )


def renumber(codes: Array, n_possible: int) -> tuple[Array, Array]:
    """Return the codes that occur, in order, and each item's position among them. All are under `n_possible`.

    >>> occurring, positions = renumber(np.array([7, 2, 7]), 10)
    >>> occurring.tolist(), positions.tolist()
    ([2, 7], [1, 0, 1])
    """
    if n_possible > _LARGEST_LOOKUP:
        return np.unique(codes, return_inverse=True)
    occurs = np.zeros(n_possible, bool)
    occurs[codes] = True
    position_of_code = np.cumsum(occurs) - 1
    return np.flatnonzero(occurs), position_of_code.take(codes)
