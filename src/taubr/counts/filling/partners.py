"""How each candidate's other tau decayed. Modes are column numbers, and `no_mode` is the last of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from taubr.counts.filling.items import Items
from taubr.counts.filling.terms import Term
from taubr.counts.samples.recipes import ModeRule
from taubr.errors import TaubrError, listed
from taubr.expressions.columns import Array
from taubr.expressions.evaluation import Evaluation


@dataclass(frozen=True)
class Taus:
    """Candidates or generated decays."""

    modes: Array
    groups: Array  # the row or event in which the other tau is sought
    entries: Array  # for messages

    @classmethod
    def joined(cls, parts: Sequence["Taus"]) -> "Taus":
        return cls(
            *(np.concatenate([getattr(part, name) for part in parts]) for name in ("modes", "groups", "entries"))
        )


def modes_by(
    rules: Sequence[ModeRule], truths: Sequence[Term | None], items: Items, evaluation: Evaluation, matters: Array
) -> Array:
    """Each item's mode. Those that `matters` must have at most one."""
    passed = {column: items.truth(term, evaluation) for column, term in enumerate(truths) if term}
    modes = np.full(items.size, next((column for column, term in enumerate(truths) if not term), len(rules)))
    matches = np.zeros(items.size, np.uint8)
    for column, truth in passed.items():
        modes[truth] = column
        matches += truth
    if (ambiguous := (matches > 1) & matters).any():
        item = int(np.argmax(ambiguous))
        names = listed(rules[column].name for column, truth in passed.items() if truth[item])
        raise TaubrError(
            f"pairs: a tau in entry {items.entry_of(item)} is in more than one mode: {names}. "
            "Make their `truth` expressions exclusive in every MC file."
        )
    return modes


def among_candidates(taus: Taus, no_mode: int) -> Array:
    """Each one's partner: the other of its group's two. Further candidates of no mode are fakes, and have none."""
    is_tau = (taus.modes != no_mode) | (np.bincount(taus.groups)[taus.groups] <= 2)
    numbers = np.bincount(taus.groups, is_tau)[taus.groups]
    if (odd := (numbers != 2) & is_tau).any():
        first = int(np.argmax(odd))
        raise TaubrError(
            f"pairs: the event at entry {taus.entries[first]} has {numbers[first]:.0f} true tau(s), and two are "
            "needed. If a row holds one candidate, name its partner's truth with `pairs: {other: {sigMode: tagMode}}`, "
            "or tie an event's rows with `event_id`. A cut on single candidates belongs in `preselection`, not in "
            "`mc.cut`."
        )
    both = np.bincount(taus.groups, taus.modes * is_tau).astype(np.intp)
    return np.where(is_tau, both[taus.groups] - taus.modes, no_mode)


def among_generated(taus: Taus, decays: Taus, no_mode: int, needs_both: bool = False) -> Array:
    """Each one's partner, from the generated `decays` of its group. A tau that those leave out is of no mode."""
    size = max(int(part.groups.max(initial=-1)) for part in (taus, decays)) + 1
    numbers = np.bincount(decays.groups, minlength=size)
    if (odd := numbers[decays.groups] != 2 if needs_both else numbers[decays.groups] > 2).any():
        first = int(np.argmax(odd))
        raise TaubrError(
            f"pairs: the modes' `generated` expressions find {numbers[decays.groups[first]]} true taus in the event at "
            f"entry {decays.entries[first]}, and two are needed. Make them exclusive, or remove such events with `cut`."
        )
    both = (np.bincount(decays.groups, decays.modes, size) + no_mode * (2 - numbers)).astype(np.intp)[taus.groups]
    one = np.full(size, no_mode)
    one[decays.groups] = decays.modes
    is_generated = (taus.modes == one[taus.groups]) | (taus.modes == both - one[taus.groups])
    if (stray := ~is_generated & (taus.modes != no_mode)).any():
        raise TaubrError(
            f"pairs: a candidate in entry {taus.entries[np.argmax(stray)]} is of a mode that the `generated` "
            "expressions do not find in its event. Make each mode's `truth` and `generated` agree."
        )
    return np.where(is_generated, both - taus.modes, no_mode)
