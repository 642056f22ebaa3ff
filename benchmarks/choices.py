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


@dataclass(frozen=True)
class Choices:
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
