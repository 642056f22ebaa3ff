"""What the periods have in common, from their counts.

A *role* is what samples are used as: "data", "backgrounds.NAME", or "mc" for all the MC's samples together. Samples of
two periods that have one role are related in one of these ways:

    they read different files                       they are independent
    they have the same files and the same tally     they are *twins*, and one's own products are their cross products
    their cross products were counted               those are their covariance, which may be 0
    none of these                                   `_judge_unmeasured` assumes what it can, and otherwise refuses

Periods whose samples in a role are all twins, and are used alike, have one and the same error from them. They go by
the name of the first, so that the usual case of one MC for all periods needs no cross products at all.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from typing import Literal, NamedTuple

import numpy as np

from taubr.config.periods import is_set_by_period
from taubr.counts.counts import TallyKey
from taubr.counts.overlaps import CrossProducts, OverlapKey, RepeatKey
from taubr.counts.samples.recipes import Recipe
from taubr.counts.samples.samples import Samples
from taubr.counts.tally import ALL, Tally
from taubr.counts.totals.kept_share import given_fraction
from taubr.counts.totals.totals import Totals
from taubr.errors import TaubrError
from taubr.expressions.columns import Array

_ROUNDING = 1e-9  # the relative difference between two sums of the same events, added in different orders

Verdict = Literal["same", "separate"]


@dataclass(frozen=True, eq=False)
class PeriodSample:
    """One sample of one period."""

    totals: Totals
    recipe: Recipe

    @property
    def period(self) -> str:
        """The period's name."""
        return self.totals.samples.period

    @property
    def tally(self) -> Tally:
        """The nominal tally, as it was counted."""
        return self.totals.counts.tallies[self.recipe.key]

    @property
    def digest(self) -> str:
        """The digest of the recipe that it was counted with."""
        return self.totals.counts.recipes[self.recipe.key]

    @cached_property
    def files(self) -> set[str]:
        """What identifies each of its files. Arrays have only their sums for that."""
        return self.totals.identify_events(self.recipe.sample)

    @cached_property
    def is_from_arrays(self) -> bool:
        """Whether it was filled from arrays, and not read from files."""
        return not any(file.sample == self.recipe.sample for file in self.totals.counts.inputs)

    @cached_property
    def is_known_by_size_alone(self) -> bool:
        """Whether only its number of events identifies it, which separate productions often have in common.

        That is so for arrays of MC that hold one mode and have equal weights, as signal MC may.
        """
        if not (self.is_from_arrays and self.recipe.key.is_mc) or np.count_nonzero(self.tally.sums[ALL]) != 1:
            return False
        effective_events = self.tally.sums[ALL].sum() ** 2 / self.tally.squares[ALL].sum()
        return bool(abs(effective_events - np.rint(effective_events)) <= _ROUNDING * effective_events)

    def has_the_tally_of(self, other: "PeriodSample") -> bool:
        """Return whether both have the same files, and the same sums but for rounding."""
        if self.files != other.files or self.tally.sums.shape != other.tally.sums.shape:
            return False
        return are_equal(self.tally.sums, other.tally.sums) and are_equal(self.tally.squares, other.tally.squares)


class SampleOverlap(NamedTuple):
    """Two samples that have events in common, with their cross products."""

    first: PeriodSample
    second: PeriodSample
    products: CrossProducts


class Assumption(NamedTuple):
    """What was assumed of two periods, as their counts cannot tell it.

    Attributes:
        first: One period.
        second: The other.
        role: The role of the samples in question.
        verdict: Whether those are taken to be the same events, or separate ones.
        can_be_measured: Whether counting their files together would tell.
    """

    first: str
    second: str
    role: str
    verdict: Verdict
    can_be_measured: bool


class Sharing:
    """The relations between all periods of an analysis.

    Attributes:
        assumptions: What could not be measured, and was assumed.

    Raises:
        TaubrError: Two periods have the very same data, or share events whose covariance is not known.
    """

    def __init__(self, periods: Sequence[Totals]) -> None:
        self.assumptions: list[Assumption] = []
        self._periods = sorted(periods, key=lambda totals: totals.samples.period)  # as they were in counting
        self._samples: dict[tuple[str, str], list[PeriodSample]] = {}  # by period and role
        self._twins: dict[PeriodSample, list[PeriodSample]] = {}  # each list is in order, and has its key too
        self._first_users: dict[tuple[str, str], str] = {}  # by period and role, where that is another period
        if len(periods) < 2:
            return

        roles = ["data", "mc"]
        for totals in self._periods:
            roles += [f"backgrounds.{name}" for name in totals.config.backgrounds]
            for recipe in totals.samples.recipes.values():
                self._add_sample(PeriodSample(totals, recipe))
        for role in dict.fromkeys(roles):
            self._relate_periods(role)

    def first_user(self, totals: Totals, role: str) -> str:
        """Return the first period whose statistical error in a role is one and the same as this period's."""
        period = totals.samples.period
        return self._first_users.get((period, role), period)

    def overlaps(self, first: Totals, second: Totals, role: str) -> list[SampleOverlap]:
        """Return each two samples of these periods that are known to have events in common."""
        overlaps = []
        for one, another in self._samples_with_common_files(first, second, role):
            products = self._counted_products(one, another)
            if products is None and one.has_the_tally_of(another) and not _have_different_cuts(one, another):
                products = CrossProducts.with_itself(one.tally if one.tally.pairs else another.tally)
            # Two halves of one MC have no event in common, but with a `fraction` they have their total.
            if products is not None and (products.products.values.any() or _has_fraction(one, another)):
                overlaps.append(SampleOverlap(one, another, products))
        return overlaps

    def is_repeat(self, totals: Totals, recipe: Recipe) -> bool:
        """Return whether all of a sample's events belong to an earlier period, in a total over the periods."""
        period = totals.samples.period
        if self.first_user(totals, recipe.key.role) != period:
            return True
        samples = self._samples.get((period, recipe.key.role), [])
        return any(self._twins[sample][0] is not sample for sample in samples if sample.recipe.sample == recipe.sample)

    def repeated_shares(self, totals: Totals, recipe: Recipe) -> Array:
        """Return the share of an MC sample's N_j that belongs to an earlier period, for each of its columns."""
        seen = totals.counts.tallies[recipe.key].sums[ALL]
        if self.is_repeat(totals, recipe):
            return np.ones(len(seen))
        repeated = totals.counts.overlaps.repeats.get(RepeatKey(recipe.sample))
        if repeated is None:
            return np.zeros(len(seen))
        # A mode of which a skim kept nothing takes the share of all modes together.
        shares = np.full(len(seen), repeated.sum() / (seen.sum() or 1))
        return np.asarray(np.divide(repeated[0], seen, out=shares, where=seen != 0))

    # Twins

    def _add_sample(self, sample: PeriodSample) -> None:
        """Note a sample, as a twin of an earlier one if it has its recipe, its files and its sums."""
        self._samples.setdefault((sample.period, sample.recipe.key.role), []).append(sample)
        for other, twins in self._twins.items():
            if other is twins[0] and other.digest == sample.digest and other.has_the_tally_of(sample):
                twins.append(sample)
                self._twins[sample] = twins
                return
        self._twins[sample] = [sample]

    def _in_role(self, totals: Totals, role: str) -> list[PeriodSample]:
        """Return the samples that a period has in a role. It has none where it gives numbers."""
        return self._samples.get((totals.samples.period, role), [])

    def _samples_with_common_files(
        self, first: Totals, second: Totals, role: str
    ) -> Iterator[tuple[PeriodSample, PeriodSample]]:
        """Yield each two samples of these periods that have a file in common.

        Two samples of one period are taken to be independent, and so are their twins in other periods.
        """
        first_samples = self._in_role(first, role)
        second_samples = self._in_role(second, role)
        have_the_same_files = [one.files for one in first_samples] == [another.files for another in second_samples]
        for one, another in product(first_samples, second_samples):
            if _only_sizes_agree(one, another, have_the_same_files=have_the_same_files):
                continue
            periods_of_one = {twin.period for twin in self._twins[one]}
            meet_in_a_period = any(twin.period in periods_of_one for twin in self._twins[another])
            if another in self._twins[one] or not (meet_in_a_period or one.files.isdisjoint(another.files)):
                yield one, another

    def _counted_products(self, one: PeriodSample, another: PeriodSample) -> CrossProducts | None:
        """Return the cross products of two samples, if they were counted over every file that both read."""
        if another in self._twins[one]:
            return None
        n_common_files = len(one.files & another.files)
        complete = []
        for first, second in product(self._twins[one], self._twins[another]):
            products = _stored_products(first, second)
            if products is not None and products.files == n_common_files:
                complete.append(products)
        return max(complete, key=lambda products: products.first.cells * products.second.cells, default=None)

    # Whole periods

    def _relate_periods(self, role: str) -> None:
        """Find the periods that have one and the same error in a role, and judge what was not measured."""
        same_events = []
        is_any_assumed = False
        for first, second in combinations(self._periods, 2):
            if self._judge_unmeasured(first, second, role) == "same":
                is_any_assumed = True
                same_events.append((first, second))
            elif self._have_the_same_tallies(first, second, role) or _share_numbers(
                first.samples, second.samples, role
            ):
                same_events.append((first, second))

        for first, second in same_events:
            if role == "data":
                raise _same_data_error(first.samples.period, second.samples.period)
            # Beside an assumed correlation, nothing is gained by telling twins apart.
            if role != "mc" or is_any_assumed or _use_their_mc_alike(first, second):
                self._first_users.setdefault((second.samples.period, role), self.first_user(first, role))

    def _have_the_same_tallies(self, first: Totals, second: Totals, role: str) -> bool:
        """Return whether two periods' samples in a role are the same events with the same weights and selections."""
        first_samples = self._in_role(first, role)
        second_samples = self._in_role(second, role)
        if not first_samples or len(first_samples) != len(second_samples):
            return False
        for one, another in zip(first_samples, second_samples, strict=True):
            if not one.has_the_tally_of(another):
                return False
            products = self._counted_products(one, another)
            if products is None:
                are_the_same = not _have_different_cuts(one, another)
            else:  # a few events can give the same sums by chance
                are_the_same = _are_own_products(products, one.tally)
            if not are_the_same:
                return False
        return True

    def _judge_unmeasured(self, first: Totals, second: Totals, role: str) -> Verdict | None:
        """Return what is assumed of two periods whose covariance in a role was not measured, or None if nothing is.

        - Different cuts, trees or histograms of the same files are taken to be separate events. So are arrays, with a
          note if something suggests that they are the same.
        - The same selections of the same files, with other weights, are taken to be fully correlated.

        Raises:
            TaubrError: They share events in any other way.
        """
        unmeasured = []
        for one, another in self._samples_with_common_files(first, second, role):
            are_equal = one.has_the_tally_of(another) and not _have_different_cuts(one, another)
            if not are_equal and self._counted_products(one, another) is None:
                unmeasured.append((one, another))

        first_samples = self._in_role(first, role)
        second_samples = self._in_role(second, role)
        verdict: Verdict = "separate"
        if not unmeasured:
            if not any(_may_be_the_same_arrays(*pair) for pair in product(first_samples, second_samples)):
                return None
        elif not all(_are_taken_as_separate(*pair) for pair in unmeasured):
            if role == "data" or list(map(_what_selects, first_samples)) != list(map(_what_selects, second_samples)):
                raise _unknown_covariance_error(*unmeasured[0])
            verdict = "same"

        can_be_measured = all(_read_the_same_tree(*pair) for pair in unmeasured)
        self.assumptions.append(Assumption(first.samples.period, second.samples.period, role, verdict, can_be_measured))
        return verdict


def repeated_cutflow(totals: Totals, recipe: Recipe, alignment: str) -> Array | None:
    """Return the part of a sample's cutflow that an earlier period has too, as `Overlaps.repeats` holds it, or None.

    Raises:
        TaubrError: It was counted with the periods' steps lined up otherwise than `alignment` says.
    """
    repeats = totals.counts.overlaps.repeats
    if any(key.cutflow not in ("", alignment) for key in repeats):
        raise TaubrError(
            "the periods share events, and the steps of their preselections had other names or another order when "
            "they were counted. Count again."
        )
    return repeats.get(RepeatKey(recipe.sample, alignment))


def _same_data_error(first: str, second: str) -> TaubrError:
    """Return the refusal of two periods that have the same data and the same selections."""
    return TaubrError(
        f"the periods {first!r} and {second!r} have the same data and the same selections, which would count twice. "
        "Give each its own `data.files`, or its own `preselection`, as for two tags."
    )


def _unknown_covariance_error(one: PeriodSample, another: PeriodSample) -> TaubrError:
    """Return the refusal of two samples that share events, and have no cross products."""
    if one.recipe.histograms or another.recipe.histograms:
        remedy = "Histograms cannot tell it. Count both from ntuples, or give each period files of its own."
    elif one.recipe.event_id != another.recipe.event_id:
        remedy = "Give both the same `event_id`."
    elif one.totals.counts.skipped or another.totals.counts.skipped:
        remedy = "Leave the files that cannot be read out of `files`, and count again."
    else:
        remedy = (
            "Count all their files with one `taubr count` or `taubr run`, which measures it. `--job` may be used, and "
            "`fill` may not."
        )
    return TaubrError(
        f"the periods {one.period!r} and {another.period!r} share events of {one.recipe.key.role}, and the counts do "
        f"not hold their covariance. {remedy}"
    )


def are_equal(first: Array, second: Array) -> bool:
    """Return whether two tables of sums differ by no more than rounding."""
    return bool(np.abs(first - second).max() <= _ROUNDING * np.abs(first).max())


def _are_own_products(products: CrossProducts, tally: Tally) -> bool:
    """Return whether the cross products of two equal tallies show that they hold the same events, and some."""
    left, right, values = products.with_partners(1, 1).entries()
    own_left, own_right, own_values = CrossProducts.with_itself(tally).with_partners(1, 1).entries()
    trace = values[left == right].sum()
    own_trace = own_values[own_left == own_right].sum()
    return bool(own_trace > 0 and trace >= own_trace * (1 - _ROUNDING))


def _stored_products(first: PeriodSample, second: PeriodSample) -> CrossProducts | None:
    """Return the cross products that the counts hold for these very samples, whichever of the two has them."""
    if first.period > second.period:
        products = _stored_products(second, first)
        return None if products is None else products.transposed()
    key = OverlapKey(first.recipe.sample, second.period, second.recipe.sample)
    return first.totals.counts.overlaps.products.get(key)


def _use_their_mc_alike(first: Totals, second: Totals) -> bool:
    """Return whether the same tallies give two periods the same efficiencies, whatever numbers their configs add."""
    if first.mc is None or second.mc is None:  # they share the config's numbers
        return True
    has_same_columns = first.config.normalisation_kind.name == second.config.normalisation_kind.name
    return has_same_columns and first.config.pairs == second.config.pairs and are_equal(first.mc.sums, second.mc.sums)


def _has_fraction(*samples: PeriodSample) -> bool:
    """Return whether any of these is an MC sample with a `fraction`."""
    return any(sample.recipe.key.is_mc and given_fraction(sample.totals.config, sample.recipe) for sample in samples)


def _have_different_cuts(one: PeriodSample, another: PeriodSample) -> bool:
    """Return whether both samples have a `cut`, and those differ."""
    cuts = (one.recipe.cut, another.recipe.cut)
    return None not in cuts and cuts[0] != cuts[1]


def _read_the_same_tree(one: PeriodSample, another: PeriodSample) -> bool:
    """Return whether two samples read one tree with the same events, as far as their recipes tell."""
    if one.recipe.histograms or another.recipe.histograms:
        return False
    return one.recipe.tree == another.recipe.tree and one.recipe.event_id == another.recipe.event_id


def _are_taken_as_separate(one: PeriodSample, another: PeriodSample) -> bool:
    """Return whether two samples take different parts of their common files, which need not overlap."""
    read_other_objects = one.recipe.tree != another.recipe.tree or one.recipe.histograms != another.recipe.histograms
    return read_other_objects or _have_different_cuts(one, another)


def _only_sizes_agree(one: PeriodSample, another: PeriodSample, *, have_the_same_files: bool) -> bool:
    """Return whether two samples are separate events, though they may have the size that identifies both.

    One recipe gives the same events the same sums. Where the recipes differ, the sums cannot tell, and equal sizes
    count only if all other samples of the two periods agree too, which `have_the_same_files` says.
    """
    if not one.is_known_by_size_alone or one.has_the_tally_of(another):
        return False
    return one.digest == another.digest or not have_the_same_files


def _may_be_the_same_arrays(one: PeriodSample, another: PeriodSample) -> bool:
    """Return whether arrays with different sums may yet have been the same events.

    They may if the recipes differ, and the config names the same files, or the cuts differ, or the totals agree.
    """
    if not (one.is_from_arrays or another.is_from_arrays) or one.recipe.sample != another.recipe.sample:
        return False
    if one.digest == another.digest or one.has_the_tally_of(another):
        return False
    name_the_same_files = not _configured_files(one).isdisjoint(_configured_files(another))
    have_equal_totals = one.tally.sums[ALL].any() and are_equal(one.tally.sums[ALL], another.tally.sums[ALL])
    return bool(name_the_same_files or have_equal_totals or one.recipe.cut != another.recipe.cut)


def _configured_files(sample: PeriodSample) -> set[str]:
    """Return the `files` that the config gives for a sample."""
    for sample_files in sample.totals.samples.sample_files:
        if sample_files.recipe.key == sample.recipe.key:
            return set(sample_files.files)
    return set()


def _what_selects(sample: PeriodSample) -> object:
    """Return all that decides which events a sample selects, for comparison. The weights may differ."""
    recipe = sample.recipe
    selections = list(recipe.selections.values())
    return sample.files, selections, recipe.preselection, recipe.cut, recipe.defines, recipe.histograms


def _share_numbers(first: Samples, second: Samples, role: str) -> bool:
    """Return whether two periods inherit the same numbers for a role, with their errors, from the config's top level.

    Raises:
        TaubrError: They do, and their selections differ.
    """
    if role == "data":
        return False
    path = ("efficiency",) if role == "mc" else ("backgrounds", TallyKey(role).short_name, "counts")
    for period in (first, second):
        if not _has_numbers(period, role) or is_set_by_period(period.loaded.period_keys, path):
            return False
    if list(first.config.selections) != list(second.config.selections):
        raise TaubrError(f"{'.'.join(path)} serves periods with different selections. Give each period its own.")
    return True


def _has_numbers(period: Samples, role: str) -> bool:
    """Return whether a period has numbers in place of the MC's or a background's events."""
    if role == "mc":
        return bool(period.config.efficiency)
    background = period.config.backgrounds.get(TallyKey(role).short_name)
    return background is not None and bool(background.counts)


def require_distinguishable(periods: Sequence[Samples], data_files: dict[str, set[str]]) -> None:
    """Refuse, before anything is counted, what `Sharing` is sure to refuse afterwards.

    Args:
        periods: The periods.
        data_files: By period, what identifies each file of its data with its friends, if it has any.
    """
    for first, second in combinations(sorted(periods, key=lambda period: period.period), 2):
        for role in ["mc", *(f"backgrounds.{name}" for name in first.config.backgrounds)]:
            _share_numbers(first, second, role)
        files = data_files.get(first.period)
        if files and files == data_files.get(second.period) and first.recipes["data"] == second.recipes["data"]:
            raise _same_data_error(first.period, second.period)
