"""A recipe: all that affects one sample's counts, and nothing else.

Numbers that do not depend on the events, such as scales and given N_j, are not in it. They enter when the counts are
solved, so they can be edited without counting again.

Every field declares how it enters the recipe's digest, or why it does not: see `stored_fields`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, NamedTuple

import numpy as np

from taubr.counts.counts import TallyKey
from taubr.counts.samples.stored_fields import NotStored, StoredAs, StoredAt, declare_fields, digested
from taubr.counts.tally import Tally
from taubr.expressions.tables import Lookup


def _values_in_order(mapping: Mapping[str, str]) -> tuple[str, ...]:
    """Return what is stored of a mapping whose order matters, and whose keys do not."""
    return tuple(mapping.values())


@digested
@dataclass(frozen=True)
class ModeRule:
    """How one MC sample finds the candidates of one mode, and the mode's N_j.

    Attributes:
        name: The mode's name.
        counted: Whether this sample is the mode's MC. If not, the mode has its MC elsewhere, and the rule only keeps
            its candidates out of the mode that takes the rest.
        truth: The expression that is true for the mode's candidates. None takes every candidate, or the rest.
        takes_rest: Whether the mode has `truth: rest`.
        generated: The keys of the config's `generated` but `value`, which is not needed until solving. Without an
            "expression", "source" says whether N_j is in a "histogram" or is a "number" of the config. None if N_j
            counts the sample's candidates.
        key: Where the config has that `generated`, if not under the mode.
    """

    name: Annotated[str, StoredAs("name")]
    counted: Annotated[bool, StoredAs("counted")]
    truth: Annotated[str | None, StoredAs("truth")]
    takes_rest: Annotated[bool, StoredAs("takes_rest")] = False
    generated: Annotated[dict[str, str] | None, StoredAs("generated")] = None
    key: Annotated[str, NotStored("It only words messages.")] = ""

    @property
    def has_ready_total(self) -> bool:
        """Whether N_j is a ready number, in the config, a histogram or a TParameter, and so follows no weight."""
        return self.generated is not None and "source" in self.generated

    @property
    def has_total_in_other_tree(self) -> bool:
        """Whether N_j is the sum of an expression over another tree than the sample's."""
        return self.generated is not None and "tree" in self.generated


def is_skimmed(rule: ModeRule) -> bool:
    """Return whether the mode's N_j comes from outside the sample's own events."""
    return rule.has_ready_total or rule.has_total_in_other_tree


@digested
@dataclass(frozen=True)
class Change:
    """How a variation alters the expressions. None leaves one as it is.

    Attributes:
        weight: Replaces the sample's weight.
        scale_factor: Replaces its scale factor.
        preselection_scale_factor: Replaces the scale factor of its preselection.
        replacements: For a name, the expression that takes its place.
        has_mc_errors: Whether the variation's products are counted.
        has_noise: Whether those of its change are, where the recipe has `noise_of_shifts`.
    """

    weight: Annotated[str | None, StoredAs("weight")] = None
    scale_factor: Annotated[str | None, StoredAs("scale_factor")] = None
    preselection_scale_factor: Annotated[str | None, StoredAs("preselection_scale_factor")] = None
    replacements: Annotated[dict[str, str], StoredAs("replacements")] = field(default_factory=dict)
    has_mc_errors: Annotated[
        bool,
        NotStored("It follows from the kind of systematic, and each kind gives its tallies' keys other names."),
    ] = True
    has_noise: Annotated[bool, NotStored("It changes no sum, and follows from the variation's name.")] = True


@digested
@dataclass(frozen=True)
class Quantity:
    """What a plot needs counted.

    Attributes:
        expression: What is plotted.
        edges: Those of the bins. None if they are chosen from the values.
        views: For each selection under which the plot is drawn, the tally's rows that make it up.
    """

    expression: Annotated[str, StoredAt(0)]
    edges: Annotated[tuple[float, ...] | None, StoredAt(1)]
    views: Annotated[tuple[tuple[int, ...], ...], StoredAt(2)]


@digested
@dataclass(frozen=True)
class Check:
    """How a cross-check, or one value of a scan, alters the expressions.

    Attributes:
        preselection: The check's `preselection`, if it has one.
        defines: The defines that it replaces, by name.
    """

    preselection: Annotated[str | None, StoredAt(0)]
    defines: Annotated[dict[str, str], StoredAt(1)]


# Lookup belongs to the expressions, which know nothing of digests, so its fields are declared here. A table's own
# digest covers its bins and values. It leaves out the errors, which are not needed until solving.
declare_fields(
    Lookup,
    {
        "table": StoredAt(0, form=lambda table: table.digest),
        "axes": StoredAt(1, form=_values_in_order),
        "where": StoredAt(2),
    },
)


class GeneratedTotal(NamedTuple):
    """One `generated` that a sample has.

    Attributes:
        column: The tally's column whose N it gives.
        config_key: Where the config has it, for messages.
        settings: Its keys, as in `ModeRule.generated`.
    """

    column: int
    config_key: str
    settings: dict[str, str]


@digested
@dataclass(frozen=True)
class Recipe:
    """All that affects one sample's counts, apart from its files. Expressions are held as text.

    Attributes:
        sample: The sample's name, as in `TallyKey`.
        modes: The names of all the config's modes, in the order of the MC's columns.
        selections: Each selection's expression by its name, in the order of the rows.
        changes: How each variation alters the expressions, by its name. The first is what the files hold as they are:
            the nominal "", or a variation that has other files.
        rules: How to find each mode's candidates. Data and backgrounds have none.
        histograms: The keys of the sample's `histograms`, if it is read from those and not from a tree.
        tree: The tree's name, if the config gives it.
        friends: The tree and the name of each friend.
        defines: The names that expressions may use, for each side of `candidates`.
        overrides_sides: Whether the sample defines some of the sides' names itself.
        event_id: The expressions that are equal for the rows of one event.
        cut: What a candidate must pass to belong to the sample at all, and so to count in N.
        preselection: What a candidate must pass besides any selection.
        weight: A candidate's weight, in every row.
        scale_factor: A further factor in the selections' rows, for the MC.
        preselection_scale_factor: A further factor in those and in the row PRESELECTED, for the MC.
        tree_weight: Whether the weight that a TTree stores is applied. None if the config does not say.
        ignore_unmatched: Whether the MC may have candidates of no mode.
        half: For closure tests, which half of the events is kept, and the seed of the split.
        errors_of_variations: Whether the variations' products are counted, as well as the nominal ones. They can double
            the time of a pass, and only a least-squares fit uses them.
        noise_of_shifts: Whether the products of each variation's change are counted. They tell a fit which part of a
            shift is noise, and a fit can constrain a shift only if it has more selections than unknowns.
        pair_rules: The rules of all modes, by which the other tau's mode is told. Not all need be `counted`. There are
            none if the modes cannot be told.
        needs_pairs: Whether the config has `pairs`. If not, pairs are tallied only for the nominal sample, and only
            where the events allow.
        forced: For signal MC, the mode of one tau of every event.
        generated: A background's `generated`, as in `ModeRule`.
        corrections: The corrections that the sample's weights use, by name.
        other_names: The config's `pairs.other`.
        steps: The expression of each step of the preselection, if they are named.
        plots: What each plot needs counted, by its name.
        checks: The cross-checks by their key in the config, or the values of a scan.
        optional_lists: The collections among the branches that Alt$ may stand in for, as the files tell.
    """

    sample: Annotated[str, StoredAs("sample")]
    modes: Annotated[tuple[str, ...], StoredAs("modes")]
    # A digest does not see the order of a dictionary. That of the selections is compared in `Counts.selections`.
    selections: Annotated[dict[str, str | None], StoredAs("selections")]
    changes: Annotated[
        dict[str, Change],
        NotStored("Each variation has a digest of its own, to which `digests_of` adds that variation's change."),
    ]
    rules: Annotated[tuple[ModeRule, ...], StoredAs("rules")] = ()
    histograms: Annotated[dict[str, Any] | None, StoredAs("histograms")] = None
    tree: Annotated[str | None, StoredAs("tree")] = None
    friends: Annotated[tuple[tuple[str | None, str | None], ...], StoredAs("friends")] = ()
    defines: Annotated[tuple[dict[str, str], ...], StoredAs("defines")] = ({},)
    overrides_sides: Annotated[bool, StoredAs("overrides_sides")] = False
    event_id: Annotated[tuple[str, ...], StoredAs("event_id")] = ()
    cut: Annotated[str | None, StoredAs("cut")] = None
    preselection: Annotated[str | None, StoredAs("preselection")] = None
    weight: Annotated[str | None, StoredAs("weight")] = None
    scale_factor: Annotated[str | None, StoredAs("scale_factor")] = None
    preselection_scale_factor: Annotated[str | None, StoredAs("preselection_scale_factor")] = None
    # None and False have one digest. Neither applies the weight, and they differ only in a warning.
    tree_weight: Annotated[bool | None, StoredAs("tree_weight")] = None
    ignore_unmatched: Annotated[bool, StoredAs("ignore_unmatched")] = False
    half: Annotated[tuple[int, int] | None, StoredAs("half")] = None
    errors_of_variations: Annotated[
        bool,
        NotStored("It changes no sum. A fit that needs the products and finds none says so: see `missing_sums`."),
    ] = False
    noise_of_shifts: Annotated[
        bool,
        NotStored("It changes no sum. Without those products the noise is estimated: see `varied_sums`."),
    ] = False
    pair_rules: Annotated[
        tuple[ModeRule, ...],
        NotStored(
            "Only the sums by pair depend on them. Their digest is in the tally's `TallyOrigin`, and `match_counts` "
            "refuses or drops sums by pair that follow other rules."
        ),
    ] = ()
    needs_pairs: Annotated[
        bool,
        NotStored(
            "Counts that were made without `pairs` may be solved with it. `pair_sums` refuses a tally that lacks what "
            "it then needs, for all of its events or for some: see `lacks_sums_by_pair`."
        ),
    ] = False
    forced: Annotated[str | None, StoredAs("forced")] = None
    generated: Annotated[dict[str, str] | None, StoredAs("generated")] = None
    corrections: Annotated[dict[str, Lookup], StoredAs("corrections")] = field(default_factory=dict)
    other_names: Annotated[dict[str, str], StoredAs("other_names")] = field(default_factory=dict)
    steps: Annotated[dict[str, str], StoredAs("steps", form=_values_in_order)] = field(default_factory=dict)
    plots: Annotated[dict[str, Quantity], StoredAs("plots")] = field(default_factory=dict)
    checks: Annotated[dict[str, Check], StoredAs("checks")] = field(default_factory=dict)
    optional_lists: Annotated[
        tuple[str, ...],
        NotStored("It is learnt from the files, and solving must get the digest from the config alone."),
    ] = ()

    @property
    def key(self) -> TallyKey:
        """The key of the tally of what the files hold as they are."""
        first_variation = next(iter(self.changes))
        return TallyKey(self.sample, first_variation)

    @property
    def keys(self) -> list[TallyKey]:
        """The keys of all the recipe's tallies: each variation alone, and then under each check."""
        keys = []
        for variation in self.changes:
            keys.append(TallyKey(self.sample, variation))
            keys += [TallyKey(self.sample, variation, check) for check in self.checks]
        return keys

    def key_under(self, variation: str) -> TallyKey:
        """Return the key of the sample's tally under a variation. It is the nominal one if that does not touch it."""
        return TallyKey(self.sample, variation if variation in self.changes else "")

    @property
    def splits_by_partner(self) -> bool:
        """Whether every sum is needed by pair of modes, those of variations and corrections too."""
        return bool(self.pair_rules) and (self.needs_pairs or bool(self.forced))

    @property
    def forced_column(self) -> int:
        """The column of the forced mode. Only signal MC has one."""
        assert self.forced is not None
        return self.modes.index(self.forced)

    def expressions(self) -> list[str]:
        """Return the text of every expression in the recipe, with those of its variations and cross-checks."""
        texts = [self.cut, self.preselection, self.weight, self.scale_factor, self.preselection_scale_factor]
        texts += [*self.event_id, *self.selections.values(), *self.steps.values(), *self.other_names.values()]
        texts += [rule.truth for rule in self.rules]
        texts += [quantity.expression for quantity in self.plots.values()]
        for defines in self.defines:
            texts += defines.values()
        for total in self.totals():
            texts += [total.settings.get(key) for key in ("expression", "cut", "weight")]
        for lookup in self.corrections.values():
            texts += [*lookup.axes.values(), lookup.where]
        for check in self.checks.values():
            texts += [check.preselection, *check.defines.values()]
        for change in self.changes.values():
            texts += [change.weight, change.scale_factor, change.preselection_scale_factor]
            texts += change.replacements.values()
        return [text for text in texts if text]

    def totals(self, rules: Sequence[ModeRule] | None = None) -> list[GeneratedTotal]:
        """Return each `generated` that the sample has. For the MC, `rules` may take the place of the recipe's own."""
        if not self.rules:
            if self.generated:
                return [GeneratedTotal(0, f"{self.sample}.generated", self.generated)]
            return []
        if not rules:
            rules = self.rules
        totals = []
        for rule in rules:
            if rule.generated:
                config_key = rule.key or f"modes.{rule.name}.generated"
                totals.append(GeneratedTotal(self.modes.index(rule.name), config_key, rule.generated))
        return totals

    def needed_totals(self) -> list[GeneratedTotal]:
        """Return those of `totals` without which the sample cannot be counted.

        Signal MC takes the other modes' `generated` from the generic MC, and its files need not hold them. It needs
        only those that are counted in the same tree as the forced mode's, or in its own, as they tell the partners.
        """
        if not self.forced:
            return self.totals()
        trees = {total.settings.get("tree") for total in self.totals() if total.column == self.forced_column}
        needed = []
        for total in self.totals():
            is_beside_forced = "expression" in total.settings and total.settings.get("tree") in {None, *trees}
            if total.column == self.forced_column or is_beside_forced:
                needed.append(total)
        return needed

    def empty_tallies(self) -> dict[TallyKey, Tally]:
        """Return a tally of no events for each of `keys`."""
        tallies = dict.fromkeys(self.keys, self.empty_tally())
        joint_keys = [key for key in tallies if key.check and not key.variation]
        if joint_keys:
            # Before PRESELECTED and ALL come the check's selections, its preselection and the nominal selections.
            joint_tally = self.empty_tally(2 * len(self.selections) + 1)
            tallies.update(dict.fromkeys(joint_keys, joint_tally))
        return tallies

    def empty_tally(self, selections: int | None = None) -> Tally:
        """Return the sample's tally of no events, for this number of selections or else for the recipe's."""
        if not selections:
            selections = len(self.selections)
        if not self.rules:
            tally = Tally.empty(selections, 1)
            return replace(tally, magnitudes=np.zeros(tally.sums.shape))
        n_columns = len(self.modes) + 1
        pairs = Tally.empty(selections, n_columns**2) if self.pair_rules else None
        return replace(Tally.empty(selections, n_columns), pairs=pairs)
