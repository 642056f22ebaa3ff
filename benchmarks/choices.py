"""The kind of analysis that a trial runs, drawn at random."""

from dataclasses import dataclass, replace

NO_PAIRS = "no `pairs` under a tag or a veto"
TRIGGER_AS_FACTOR = "a trigger as `scale_factor`"
COUNT_FOR_WEIGHTS = "`generated` as a count of weighted decays"
EVENTS_FOR_DECAYS = "`generated` in events"
ROWS_APART = "an event's rows apart"
TINY_BACKGROUND = "a background of a few events"
IGNORED_MODE = "a mode left out with `unmatched: ignore`"
DROPPED_WEIGHT = "a variation that drops the weight"
NOT_FORCED = "signal MC without `forced`"
TWO_TAGS = "two tags"
OVERLAPPING_CUTS = "overlapping cuts"
OWN_WEIGHTS = "one MC with two weights"
SHARED_EVENTS = (TWO_TAGS, OVERLAPPING_CUTS, OWN_WEIGHTS)  # periods whose covariance only files can tell
COLLECTION = "collection"  # a layout whose truth is in another collection, which holds only the listed decays
# Further ways for a skim to give N_j.
HISTOGRAM = "histogram"  # of the decays by mode, which signal MC has too
HISTOGRAM_AND_NUMBER = "histogram, and a number for signal MC"
TREE_OF_ROWS = "tree with two rows an event"
GIVEN_TOTALS = ("numbers", HISTOGRAM, HISTOGRAM_AND_NUMBER)  # which no cut or weight can reach
NO_FRACTION = "a random `cut` without `fraction`"
COLLECTION_WITHOUT_PAIRS = "no `pairs`, with the truth in another collection"
COLLECTION_BY_SAMPLE = "`normalisation: sample`, with the truth in another collection"
NAN_TRUTH = "NaN for a truth, beside `rest`"
# Each slip, with what an analysis needs for it to be possible.
SLIPS = {
    NO_PAIRS: lambda c: c.event_cut != "none" and c.layout != "one candidate",
    TRIGGER_AS_FACTOR: lambda c: c.trigger and c.normalisation == "sample" and c.identification == "none",
    COUNT_FOR_WEIGHTS: lambda c: c.skim == "numbers" and c.weights != "none",
    EVENTS_FOR_DECAYS: lambda c: c.skim == "numbers" and c.event_cut != "tag" and c.normalisation != "free",
    ROWS_APART: lambda c: c.layout == "rows" and c.event_cut == "none",
    TINY_BACKGROUND: lambda c: c.background == "sample",
    IGNORED_MODE: lambda c: c.last_mode == "left out" and c.background == "none",
    DROPPED_WEIGHT: lambda c: c.skim == "numbers" and c.weights in ("large", "small"),
    NOT_FORCED: lambda c: c.signal and c.layout != "one candidate",
}
# The slips that are drawn after the extras, which most of them need.
EXTRA_SLIPS = {
    NO_FRACTION: lambda c: c.fraction < 1,
    COLLECTION_WITHOUT_PAIRS: lambda c: c.layout == COLLECTION and c.event_cut != "none",
    COLLECTION_BY_SAMPLE: lambda c: c.layout == COLLECTION,
    NAN_TRUTH: lambda c: c.last_mode == "rest",
}


@dataclass(frozen=True)
class Choices:
    """One kind of analysis.

    `draw` gives only analyses that every release can run, and each seed must keep its own, since releases are compared
    on them. So what came later is added by the `perhaps_with` methods, from random numbers of their own.

    Attributes:
        fraction: The share of the simulation that a random cut keeps.
        fake_rate: Whether the background has a `relative` systematic.
        momentum_scale: Whether the other tau's momentum is cut on, and a `replace` systematic shifts both momenta.
        pile_up_table: Whether the MC's weight has a correction table in it.
        table_twice: Whether the table of identification factors is used under two names, for two tracks.
        down_alone: Whether each systematic that has two sides is given by its `down` alone.
        unprofiled: Whether every systematic has `profile: false`.
    """

    modes: int
    layout: str
    event_cut: str
    last_mode: str
    normalisation: str
    selections: str
    skim: str
    weights: str
    background: str
    trigger: bool
    identification: str
    systematic: str
    pairs: bool
    periods: str
    signal: bool
    data: str
    fit: str
    cross_check: str
    data_events: int
    mc_events: int
    slip: str | None = None
    spread_over_files: bool = False
    fraction: float = 1
    fake_rate: bool = False
    momentum_scale: bool = False
    pile_up_table: bool = False
    table_twice: bool = False
    down_alone: bool = False
    unprofiled: bool = False

    @classmethod
    def draw(cls, rng):
        def one(*options):
            return options[rng.integers(len(options))]

        events, event_cut = int(10 ** rng.uniform(3.6, 4.4)), one("none", "none", "tag", "veto")
        last_mode, selections = (
            one("measured", "rest", "fixed", "left out"),
            one("exclusive", "overlapping", "cumulative", "binned", "nested"),
        )
        is_partial = last_mode == "left out"  # a skim and unitarity each need all the modes
        others = {"left out": ["sample"], "fixed": ["unitarity", "free", "free"]}.get(last_mode, ["unitarity"])
        background = one("none", "none", "sample", "numbers", "cross section", "free")
        drawn = cls(
            modes=one(3, 4, 5),
            layout=one("sides", "lists", "rows", "one candidate"),
            event_cut=event_cut,
            last_mode=last_mode,
            normalisation=one("sample", "decays", "luminosity", *others),
            selections=selections,
            skim="none" if is_partial else one("none", "none", "numbers", "numbers", "tree"),
            weights=one("none", "signed", "large", "small"),
            background=background,
            trigger=one(False, True),
            identification=one("none", "factor", "table"),
            systematic=one("none", "two sides", "replicas"),
            pairs=event_cut != "none" or one(False, False, True),
            periods=one("one", "one", "one", "two", "two with one MC"),
            signal=one(False, False, True),
            data=one("events", "events", "events", "counts")
            if selections == "binned" and background != "free"
            else "events",
            fit=one("least_squares", "least_squares", "likelihood"),
            cross_check=one("none", "none", "subset", "threshold"),
            data_events=events,
            mc_events=int(events * one(1, 2, 4)),
        )
        if drawn.background == "numbers" or drawn.data == "counts":  # which cannot follow a cut
            drawn = replace(drawn, cross_check="none")
        possible = [slip for slip, applies in SLIPS.items() if applies(drawn)]
        return replace(drawn, slip=one(*possible)) if possible and rng.random() < 0.2 else drawn

    def perhaps_with_shared_events(self, rng):
        """Return these choices, or for one sound analysis in five the nearest ones whose periods share events."""
        if self.slip or rng.random() >= 0.2:
            return self
        changed = replace(self, periods=SHARED_EVENTS[rng.integers(len(SHARED_EVENTS))])
        if changed.periods == OWN_WEIGHTS:
            return changed
        changed = replace(changed, data="events")
        if changed.selections == "binned":  # the likelihood refuses sparse bins that periods share
            changed = replace(changed, fit="least_squares")
        if changed.periods == TWO_TAGS:
            background = "sample" if changed.background == "numbers" else changed.background  # numbers have no tag
            changed = replace(changed, event_cut="tag", pairs=True, background=background)
            # Each tag has half of the tagged events.
            changed = replace(changed, data_events=2 * changed.data_events, mc_events=2 * changed.mc_events)
        return changed

    def perhaps_with_extras(self, rng):
        """Return these choices, or for three sound analyses in five the nearest ones with some further features."""
        if self.slip or rng.random() >= 0.6:
            return self
        changed = self._with_extra_layout(rng)._with_extra_totals(rng)._with_extra_errors(rng)
        if changed.systematic == "replicas" and rng.random() < 0.7:  # they triple a trial's time, so keep them rare
            changed = replace(changed, systematic="two sides")
        possible = [slip for slip, applies in EXTRA_SLIPS.items() if applies(changed)]
        if not possible or rng.random() >= 0.25:
            return changed
        changed = replace(changed, slip=possible[rng.integers(len(possible))])
        if changed.slip == COLLECTION_WITHOUT_PAIRS:
            return replace(changed, pairs=False)
        if changed.slip == COLLECTION_BY_SAMPLE:
            return replace(changed, normalisation="sample")
        return changed

    def perhaps_with_other_systematics(self, rng):
        """Return these choices, with the systematics perhaps given by one side, and perhaps never constrained."""
        has_two_sides = self.systematic == "two sides" or self.momentum_scale
        has_systematics = self.systematic != "none" or self.momentum_scale or self.fake_rate
        down_alone = rng.random() < 0.3
        unprofiled = rng.random() < 0.3
        return replace(self, down_alone=down_alone and has_two_sides, unprofiled=unprofiled and has_systematics)

    def _with_extra_layout(self, rng):
        """Return these choices, perhaps with the truth in another collection or with a cut on the other momentum."""
        if self.last_mode == "left out" and rng.random() < 0.75:
            event_cut = self.event_cut
            if event_cut == "none":
                event_cut = str(rng.choice(["none", "tag", "veto"]))
            return replace(
                self,
                layout=COLLECTION,
                event_cut=event_cut,
                pairs=self.pairs or event_cut != "none",
                normalisation="decays" if self.normalisation == "sample" else self.normalisation,
            )
        if self.layout == "one candidate" and rng.random() < 0.7:
            # The cut on the other tau loses a third of the taus, and most of the background.
            more_events = {"data_events": 2 * self.data_events, "mc_events": 2 * self.mc_events}
            return replace(self, momentum_scale=True, pairs=True, **more_events)
        return self

    def _with_extra_totals(self, rng):
        """Return these choices, perhaps with another source of N_j, and with a fraction or a table that acts on it."""
        skim = self.skim
        if skim != "none" and self.layout in ("rows", "one candidate") and rng.random() < 0.4:
            skim = TREE_OF_ROWS
        elif skim == "numbers" and self.periods != OWN_WEIGHTS and rng.random() < 0.65:  # one histogram has one weight
            skim = HISTOGRAM_AND_NUMBER if self.signal and rng.random() < 0.5 else HISTOGRAM
        if skim in GIVEN_TOTALS:
            return replace(self, skim=skim, fraction=float(rng.choice([0.5, 0.8, 1])))
        return replace(self, skim=skim, pile_up_table=rng.random() < (0.2 if skim == "none" else 0.6))

    def _with_extra_errors(self, rng):
        """Return these choices, perhaps with an error on the background's selected counts, or a table used twice."""
        # Under a tag or a veto, nature cannot change the fakes' selected counts and leave their preselected ones.
        can_vary_fakes = self.event_cut == "none" or self.normalisation != "sample"
        has_fixed_background = self.background not in ("none", "free")
        return replace(
            self,
            fake_rate=has_fixed_background and can_vary_fakes and rng.random() < 0.6,
            table_twice=self.identification == "table" and rng.random() < 0.6,
        )
