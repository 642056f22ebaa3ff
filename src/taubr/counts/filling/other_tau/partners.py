"""Finding how each candidate's other tau, its *partner*, decayed.

A mode is given by its column in the tally, and `no_mode` is the last of those numbers. The partner's mode is found
without a search: if an event's two taus have the modes 1 and 3, their sum is 4, and a partner's mode is 4 minus
that of the tau itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from taubr.counts.filling.compiling.terms import Term
from taubr.counts.filling.tallying.items import Items
from taubr.counts.samples.recipes import ModeRule
from taubr.errors import TaubrError, quote_names
from taubr.expressions.columns import Array
from taubr.expressions.evaluation import Evaluation


@dataclass(frozen=True)
class Taus:
    """Candidates or generated decays. Each array has the shape (taus,).

    Attributes:
        modes: Each one's mode.
        groups: The row or the event in which its partner is sought.
        entries: Its entry in the tree.
    """

    modes: Array
    groups: Array
    entries: Array

    @classmethod
    def concatenate(cls, pieces: Sequence["Taus"]) -> "Taus":
        """Return the taus of all the pieces, one piece after another."""
        return cls(
            modes=np.concatenate([piece.modes for piece in pieces]),
            groups=np.concatenate([piece.groups for piece in pieces]),
            entries=np.concatenate([piece.entries for piece in pieces]),
        )

    def reordered(self, order: Array) -> "Taus":
        """Return the taus at these positions."""
        return Taus(self.modes[order], self.groups[order], self.entries[order])


def find_modes(
    rules: Sequence[ModeRule], truths: Sequence[Term | None], *, items: Items, evaluation: Evaluation, is_used: Array
) -> Array:
    """Return each item's mode.

    Args:
        rules: The rules of all modes, in the order of their columns.
        truths: The condition of each mode, or None for the mode that takes the rest.
        items: What the conditions run over.
        evaluation: The chunk.
        is_used: Whether each item's mode matters, of shape (items,).

    Raises:
        TaubrError: If an item whose mode matters is in several.
    """
    matches = {mode: items.passes(truth, evaluation) for mode, truth in enumerate(truths) if truth is not None}
    mode_of_rest = truths.index(None) if None in truths else len(rules)
    modes = np.full(items.size, mode_of_rest)
    n_matches = np.zeros(items.size, np.uint8)
    for mode, is_match in matches.items():
        modes[is_match] = mode
        n_matches += is_match

    is_ambiguous = (n_matches > 1) & is_used
    if is_ambiguous.any():
        item = int(np.argmax(is_ambiguous))
        names = [rules[mode].name for mode, is_match in matches.items() if is_match[item]]
        raise TaubrError(
            f"pairs: a tau in entry {items.entry_of(item)} is in more than one mode: {quote_names(names)}. "
            "Make their `truth` expressions exclusive in every MC file."
        )
    return modes


def partners_among_candidates(candidates: Taus, no_mode: int) -> Array:
    """Return the mode of each candidate's partner, which is the other of its group's two taus.

    In a group of two, a candidate of no mode is a tau whose decay the config does not list. In a larger group it is a
    fake: it is nobody's partner, and its own is of no mode.

    >>> candidates = Taus(modes=np.array([0, 1, 1, 2, 0]), groups=np.array([0, 0, 1, 1, 1]), entries=np.arange(5))
    >>> partners_among_candidates(candidates, no_mode=2).tolist()
    [1, 0, 0, 2, 1]

    Raises:
        TaubrError: If a group has taus, but not two.
    """
    modes = candidates.modes
    groups = candidates.groups
    is_tau = (modes != no_mode) | (np.bincount(groups)[groups] <= 2)
    n_taus_in_group = np.bincount(groups, is_tau)[groups]
    is_unpaired = (n_taus_in_group != 2) & is_tau
    if is_unpaired.any():
        first = int(np.argmax(is_unpaired))
        raise TaubrError(
            f"pairs: the event at entry {candidates.entries[first]} has {n_taus_in_group[first]:.0f} true tau(s), and "
            "two are needed. If a row holds one candidate, name its partner's truth with "
            "`pairs: {other: {sigMode: tagMode}}`, or tie an event's rows with `event_id`. A cut on single candidates "
            "belongs in `preselection`, not in `mc.cut`."
        )
    sum_of_modes = np.bincount(groups, modes * is_tau).astype(np.intp)  # (groups,)
    return np.where(is_tau, sum_of_modes[groups] - modes, no_mode)


def partners_among_generated(taus: Taus, decays: Taus, no_mode: int) -> Array:
    """Return the mode of each tau's partner, from the generated decays of its group.

    Args:
        taus: The candidates, or the generated decays themselves.
        decays: The generated decays. Where a group has fewer than two, the taus that are left out are of no mode.
        no_mode: The number that stands for no mode.

    Raises:
        TaubrError: If a group has more than two decays, or if a tau has a mode that no decay of its group has.
    """
    n_groups = max(int(taus.groups.max(initial=-1)), int(decays.groups.max(initial=-1))) + 1
    n_decays = np.bincount(decays.groups, minlength=n_groups)  # (groups,)
    is_refused = n_decays[decays.groups] > 2
    if is_refused.any():
        first = int(np.argmax(is_refused))
        raise TaubrError(
            f"pairs: the modes' `generated` expressions find {n_decays[decays.groups[first]]} true taus in the event "
            f"at entry {decays.entries[first]}, and two are needed. Make them exclusive, or remove such events with "
            "`cut`."
        )

    # The two modes of each group, of shape (groups,): either one of them, and their sum.
    one_mode = np.full(n_groups, no_mode)
    one_mode[decays.groups] = decays.modes
    sum_of_modes = (np.bincount(decays.groups, decays.modes, n_groups) + no_mode * (2 - n_decays)).astype(np.intp)

    partners = sum_of_modes[taus.groups] - taus.modes
    # If a tau is one of its group's two decays, then either it or its partner has `one_mode`.
    is_generated = (taus.modes == one_mode[taus.groups]) | (partners == one_mode[taus.groups])
    is_contradicted = ~is_generated & (taus.modes != no_mode)
    if is_contradicted.any():
        raise TaubrError(
            f"pairs: a candidate in entry {taus.entries[np.argmax(is_contradicted)]} is of a mode that the `generated` "
            "expressions do not find in its event. Make each mode's `truth` and `generated` agree."
        )
    return np.where(is_generated, partners, no_mode)


def are_partners_dropped(kept: Taus, dropped: Taus, n_modes: int) -> bool:
    """Return whether a cut keeps just one generated decay of some group, and drops what seems to be its partner.

    A generator's record often has several copies of a tau, of which a cut keeps the last. So nothing is missing from a
    group that keeps two decays. Nor does a dropped decay count if it has the mode of the kept one, since a cut that
    splits events splits some with two different modes too, unless there is only one mode.

    Args:
        kept: The decays that pass the cut.
        dropped: Those that fail it.
        n_modes: The number of modes.
    """
    n_groups = max(int(kept.groups.max(initial=-1)), int(dropped.groups.max(initial=-1))) + 1
    is_beside_one = np.bincount(kept.groups, minlength=n_groups)[dropped.groups] == 1
    kept_mode = np.zeros(n_groups, np.intp)
    kept_mode[kept.groups] = kept.modes
    may_be_a_copy = (dropped.modes == kept_mode[dropped.groups]) & (n_modes > 1)
    return bool((is_beside_one & ~may_be_a_copy).any())
