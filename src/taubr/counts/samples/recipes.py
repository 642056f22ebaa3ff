"""A recipe: all that affects one sample's counts, and nothing else."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from taubr.counts.counts import TallyKey
from taubr.counts.tally import Tally
from taubr.expressions.tables import Lookup


@dataclass(frozen=True)
class ModeRule:
    name: str
    counted: bool  # if not, it has its MC elsewhere, and only keeps its candidates from `rest`
    truth: str | None  # None takes every candidate, or the rest
    takes_rest: bool = False
    # The keys of `generated` but `value`, which is not needed until solving; None if N_j counts the candidates.
    generated: dict[str, str] | None = None
    key: str = ""  # where the config has that, if not under the mode


@dataclass(frozen=True)
class Change:
    """How a variation alters the expressions."""

    weight: str | None = None
    scale_factor: str | None = None
    preselection_scale_factor: str | None = None
    replacements: dict[str, str] = field(default_factory=dict)
    has_mc_errors: bool = True  # whether its products are counted, where a fit needs them


@dataclass(frozen=True)
class Quantity:
    """What a plot needs counted."""

    expression: str
    edges: tuple[float, ...] | None
    views: tuple[tuple[int, ...], ...]  # for each of its selections, the tally's rows


@dataclass(frozen=True)
class Check:
    """How a cross-check, or one value of a scan, alters the expressions."""

    preselection: str | None
    defines: dict[str, str]


@dataclass(frozen=True)
class Recipe:
    sample: str
    modes: tuple[str, ...]
    selections: dict[str, str | None]
    changes: dict[str, Change]  # by variation; the first is what the files hold as they are
    rules: tuple[ModeRule, ...] = ()  # none for data and backgrounds
    histograms: dict[str, Any] | None = None
    tree: str | None = None
    friends: tuple[tuple[str | None, str | None], ...] = ()  # the tree and the name of each
    defines: tuple[dict[str, str], ...] = ({},)  # one a side
    overrides_sides: bool = False  # the sample defines some of the sides' names itself
    event_id: tuple[str, ...] = ()
    cut: str | None = None
    preselection: str | None = None
    weight: str | None = None
    scale_factor: str | None = None
    preselection_scale_factor: str | None = None
    tree_weight: bool | None = None
    ignore_unmatched: bool = False
    half: tuple[int, int] | None = None  # for closure tests: which half of the events, and the seed of the split
    errors_of_variations: bool = False
    # All modes, to tell the other tau's; none where they cannot be told. Not all need be `counted`.
    pair_rules: tuple[ModeRule, ...] = ()
    needs_pairs: bool = False  # if not, pairs are tallied only for the nominal sample, and only where the events allow
    forced: str | None = None  # the mode of one tau of every event
    generated: dict[str, str] | None = None  # of a background, as in a ModeRule
    corrections: dict[str, Lookup] = field(default_factory=dict)  # those that its weights use
    other_names: dict[str, str] = field(default_factory=dict)  # `pairs.other`
    steps: dict[str, str] = field(default_factory=dict)  # of the preselection, if they are named
    plots: dict[str, Quantity] = field(default_factory=dict)
    checks: dict[str, Check] = field(default_factory=dict)  # by their key in the config
    optional_lists: tuple[str, ...] = ()  # the collections among what Alt$ may stand in for, as the files tell

    @property
    def key(self) -> TallyKey:
        return TallyKey(self.sample, next(iter(self.changes)))

    @property
    def splits_by_partner(self) -> bool:
        """Whether every sum is needed by pair of modes, those of variations and corrections too."""
        return bool(self.pair_rules and (self.needs_pairs or self.forced))

    def totals(self, rules: Sequence[ModeRule] | None = None) -> list[tuple[int, str, dict[str, str]]]:
        """Each `generated` that the sample has, with its column and its key in the config."""
        if not self.rules:
            return [(0, f"{self.sample}.generated", self.generated)] if self.generated else []
        chosen = (rule for rule in rules or self.rules if rule.generated)
        return [
            (self.modes.index(rule.name), rule.key or f"modes.{rule.name}.generated", rule.generated or {})
            for rule in chosen
        ]

    def key_under(self, variation: str) -> TallyKey:
        """A variation that does not touch this sample has its nominal tally."""
        return TallyKey(self.sample, variation if variation in self.changes else "")

    @property
    def keys(self) -> list[TallyKey]:
        return [TallyKey(self.sample, name, check) for name in self.changes for check in ("", *self.checks)]

    def empty_tallies(self) -> dict[TallyKey, Tally]:
        plain, joint = self.empty_tally(), self.empty_tally(2 * len(self.selections) + 1) if self.checks else None
        return {key: joint if joint and key.check and not key.variation else plain for key in self.keys}

    def empty_tally(self, selections: int | None = None) -> Tally:
        rows, columns = selections or len(self.selections), len(self.modes) + 1
        if not self.rules:
            return replace(Tally.empty(rows, 1), magnitudes=np.zeros((rows + 2, 1)))
        return replace(Tally.empty(rows, columns), pairs=Tally.empty(rows, columns**2) if self.pair_rules else None)


def is_skimmed(rule: ModeRule) -> bool:
    """Whether N_j comes from outside the sample's own events."""
    return rule.generated is not None and ("expression" not in rule.generated or "tree" in rule.generated)
