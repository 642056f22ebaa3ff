"""Seeded events of known truth, and the sound analyses of them from which the faulty ones are made."""

from dataclasses import replace

import awkward as ak
import hist
import numpy as np
from uproot.writing.identify import to_TAxis, to_TH1x, to_THashList, to_TObjString

import taubr
from taubr.counts.overlaps import Overlaps

from advice.following import TRUTH, Analysis, tree
from support import config, part

DECAYS = 6000
MC_RATIOS = (0.35, 0.35, 0.3)
MODES = {"a": "mode == 0", "b": "mode == 1", "c": "mode == 2"}
SELECTIONS = {"low": "-0.5 <= x < 0.5", "middle": "0.5 <= x < 1.5", "high": "1.5 <= x < 2.5"}


def decays(seed, number, ratios):
    """One tau a row, and two rows an event. x peaks at the mode's number, and the momentum p rises with it."""
    rng = np.random.default_rng(seed)
    mode = rng.choice(len(ratios), number, p=ratios)
    x = mode + rng.normal(0, 0.3, number)
    partner = np.arange(number) ^ 1
    return {
        "mode": mode,
        "x": x,
        "p": rng.exponential(2 + 2 * mode),
        "tag_mode": mode[partner],
        "tag_x": x[partner],
        "event": np.arange(number) // 2,
        "w": np.repeat(rng.uniform(0.5, 1.5, number // 2), 2),
    }


def fakes(seed, number):
    """Candidates that are no taus. They have the mode -1, and also fill the control region at x > 3."""
    events = decays(seed, number, [1])
    return events | {"mode": events["mode"] - 1, "x": np.random.default_rng(seed + 1).uniform(-0.5, 4.5, number)}


def joined(*samples):
    return {name: np.concatenate([sample[name] for sample in samples]) for name in samples[0]}


def without(events, *names):
    return {name: values for name, values in events.items() if name not in names}


def as_lists(events):
    """The same taus with one row an event."""
    lists = {name: ak.unflatten(events[name], np.full(len(events["x"]) // 2, 2)) for name in ("mode", "x", "p")}
    return lists | {name: events[name][::2] for name in ("event", "w")}


def as_sides(events):
    """The same taus with one row an event, and a branch for each side."""
    sides = {"event": events["event"][::2]}
    for name in ("mode", "x", "p"):
        sides |= {f"{name}0": events[name][::2], f"{name}1": events[name][1::2]}
    return sides


def generated(events, weights=None):
    """N_j by mode."""
    return dict(zip(MODES, np.bincount(events["mode"], weights).tolist(), strict=True))


def with_generated(totals):
    """The modes, each with its `generated`."""
    return {name: {"truth": MODES[name], "generated": total} for name, total in totals.items()}


def selected_counts(events):
    return dict(zip(SELECTIONS, np.histogram(events["x"], [-0.5, 0.5, 1.5, 2.5])[0].tolist(), strict=True))


MC = decays(1, 8000, MC_RATIOS)
DATA = decays(2, DECAYS, list(TRUTH.values()))
SKIM = part(MC, MC["p"] > 1)
HARDER = MC | {"p": 1.5 * MC["p"]}
FAKES = fakes(3, 4000)
FAKES_IN_DATA = fakes(5, 1000)
SIGNAL = decays(7, 3000, MC_RATIOS)  # in which the first tau of each event is forced to the mode a
SIGNAL["x"][::2] -= SIGNAL["mode"][::2]
SIGNAL["p"][::2] /= 1 + SIGNAL["mode"][::2]
SIGNAL["mode"][::2] = 0
SIGNAL_EVENTS = len(SIGNAL["x"]) // 2
TAG_SKIM = part(MC, (MC["x"] < 0.5) | (MC["tag_x"] < 0.5))
FIRST_HALF = slice(DECAYS // 2)
SECOND_HALF = slice(DECAYS // 2, None)

SOUND = Analysis(
    {
        "mc": {"files": "mc.root"},
        "data": {"files": "data.root"},
        "preselection": "p > 1",
        "modes": MODES,
        "selections": SELECTIONS,
        "normalisation": {"decays": DECAYS},
    },
    {"mc": MC, "data": DATA, "fakes": FAKES, "signal": SIGNAL},
)
UNCUT = SOUND.but(preselection=None)
WEIGHTED = SOUND.but(mc__weight="w")
BY_SAMPLE = SOUND.but(normalisation="sample")
SKIMMED = SOUND.reading(mc=SKIM).but(modes=with_generated(generated(MC)))
HALF = SKIMMED.but(mc__cut="event % 2 == 0", mc__fraction=0.5)
TWO_FILES = SOUND.but(data__files=["data.root", "late.root"]).reading(
    data=part(DATA, FIRST_HALF), late=part(DATA, SECOND_HALF)
)
OVERLAPPING = UNCUT.but(selections={"low": "x < 0.5", "middle": "x < 1.5", "high": "x < 2.5"})
OVERLAP_COUNTS = {name: int((DATA["x"] < edge).sum()) for name, edge in zip(SELECTIONS, (0.5, 1.5, 2.5), strict=True)}
WITH_REST = SOUND.but(modes__c="rest")
ONLY_A = SOUND.but(
    modes={"a": "mode == 0"}, selections={"low": SELECTIONS["low"]}, mc__cut="mode == 0", data__cut="mode == 0"
)
EXPECTED = SOUND.but(data={"expected": DECAYS})
MC_TRUTH = dict(zip(MODES, MC_RATIOS, strict=True))

CONTAMINATED = SOUND.reading(data=joined(DATA, FAKES_IN_DATA))
SUBTRACTED = CONTAMINATED.but(backgrounds={"fakes": {"files": "fakes.root", "scale": 0.25}})
FITTED = SUBTRACTED.but(backgrounds__fakes__scale="free", selections__control="x > 3")
FAKE_COUNTS = selected_counts(part(FAKES_IN_DATA, FAKES_IN_DATA["p"] > 1))

LISTS = SOUND.reading(mc=as_lists(MC), data=as_lists(DATA), signal=as_lists(SIGNAL))
SIDES = SOUND.reading(mc=as_sides(MC), data=as_sides(DATA)).but(
    candidates=[{"mode": f"mode{side}", "x": f"x{side}", "p": f"p{side}"} for side in (0, 1)]
)
TAGGED = LISTS.but(preselection="other(x) < 0.5", pairs=True)
TAGGED_ROWS = SOUND.but(preselection="tag_x < 0.5", pairs={"other": {"mode": "tag_mode"}})
PRODUCTIONS = {"generic": {"files": "mc.root"}, "signal": {"files": "signal.root", "forced": "a"}}
WITH_SIGNAL = LISTS.but(mc={"productions": PRODUCTIONS})
FORCED_WITH_TOTAL = WITH_SIGNAL.but(mc__productions__signal__generated={"a": SIGNAL_EVENTS})
SKIMMED_PAIRS = TAGGED.reading(mc=as_lists(TAG_SKIM)).but(modes=with_generated(generated(MC)))

PERIODS = (
    SOUND.reading(early=part(DATA, FIRST_HALF), late=part(DATA, SECOND_HALF), mc2=decays(8, 8000, MC_RATIOS))
    .but(
        data=None,
        normalisation={"decays": DECAYS // 2},
        periods={"early": {"data": {"files": "early.root"}}, "late": {"data": {"files": "late.root"}}},
    )
    .from_files()
)

MATRIX = np.array([[0.7, 0.1, 0.02], [0.1, 0.6, 0.1], [0.02, 0.1, 0.7]])


def numbers(matrix=MATRIX, total=10_000, error=0.002, truth=TRUTH):
    """An analysis of plain numbers, whose data are exactly those that the truth predicts."""
    names = [*SELECTIONS, "fourth", "fifth"][: len(matrix)]
    counts = total * np.asarray(matrix) @ list(truth.values())
    keys = {
        "modes": {name: {} for name in truth},
        "selections": names,
        "efficiency": {"values": matrix, "errors": np.full(np.shape(matrix), error)},
        "data": {"counts": dict(zip(names, counts.tolist(), strict=True))},
        "normalisation": {"decays": total},
    }
    return Analysis(keys)


NUMBERS = numbers()
ONE_BY_LIKELIHOOD = numbers([[0.5]], truth={"a": 0.5}).but(fit="likelihood")
LOPSIDED = np.array([[900, 450, 20], [50, 500, 100], [20, 30, 800]])  # its transpose is no matrix of counts
LOPSIDED_COUNTS = numbers(LOPSIDED / 1000).but(efficiency={"selected": LOPSIDED, "generated": [1000] * 3})


def axis(labels):
    """An axis of the modes' numbers or of x. With labels, what is in none of its bins goes to the overflow."""
    return hist.axis.StrCategory(list(labels)) if labels else hist.axis.Regular(3, -0.5, 2.5)


def on_axis(values, labels, names):
    if not labels:
        return values
    positions = np.floor(values + 0.5).astype(int)
    return np.array([*names, "none"])[np.where((positions >= 0) & (positions < len(names)), positions, -1)]


def matrix(events, weight=None, storage="weight", modes=MODES, selections=SELECTIONS):
    """The MC's histogram, with the modes on its x axis."""
    histogram = hist.Hist(axis(modes), axis(selections), storage=storage)
    return histogram.fill(
        on_axis(events["mode"], modes, MODES), on_axis(events["x"], selections, SELECTIONS), weight=weight
    )


def by_mode(events, weight=None, modes=MODES):
    return hist.Hist(axis(modes), storage="weight").fill(on_axis(events["mode"], modes, MODES), weight=weight)


def th1(values, labels=(), dtype=float, squares=None, entries=None, sum_of_weights=None):
    """A histogram as ROOT stores it. The `dtype` chooses between TH1D, TH1F and TH1S."""
    label_list = to_THashList([to_TObjString(label) for label in labels]) if labels else None
    total = float(np.sum(values, dtype=float)) if sum_of_weights is None else sum_of_weights
    return to_TH1x(
        fName=None,
        fTitle="",
        data=np.pad(np.asarray(values, dtype), 1),
        fEntries=entries or total,
        fTsumw=total,
        fTsumw2=total if squares is None else float(np.sum(squares)),
        fTsumwx=0,
        fTsumwx2=0,
        fSumw2=None if squares is None else np.pad(np.asarray(squares, float), 1),
        fXaxis=to_TAxis("xaxis", "", len(values), 0, len(values), fLabels=label_list),
    )


STORED = {"selected": "selected", "generated": "generated", "truth_axis": "x"}
DATA_COUNTS = list(selected_counts(DATA).values())
IS_SELECTED = np.abs(MC["x"] - 1) < 1.5


def histograms(**given):
    """UNCUT from histograms, of which any may be replaced."""
    arguments = {"selected": matrix(MC), "truth_axis": "x", "data": th1(DATA_COUNTS)} | given
    keys = {"modes": list(MODES), "selections": list(SELECTIONS), "normalisation": {"decays": DECAYS}}
    return Analysis(keys).by(lambda keys: taubr.solve(keys, taubr.from_histograms(keys, **arguments)))


def solving(counted):
    """An action that solves the counts of another analysis."""
    return lambda keys: taubr.solve(keys, counted.counts())


def count(keys):
    return taubr.count(keys, jobs=1, cache=False)


def without_overlaps(counts):
    """The counts as format 2 has them, with nothing of what the periods share."""
    periods = {name: replace(period, overlaps=Overlaps()) for name, period in counts.periods.items()}
    return replace(counts, periods=periods)


def solving_format_2(keys):
    return taubr.solve(keys, without_overlaps(count(keys)))


def solving_files(**changes):
    """An action that solves what was counted from the files while the config had these other keys."""
    return lambda keys: taubr.solve(keys, count(config(keys, **changes)))


def skim_with_truth(skim, whole):
    """What writes a skim, with the modes of all that was generated in the tree `truth`."""
    return tree(skim, truth={"mode": whole["mode"]})


FROM_TRUTH_TREE = with_generated({name: {"expression": truth, "tree": "truth"} for name, truth in MODES.items()})
IN_EVENTS = with_generated({name: {"expression": truth} for name, truth in MODES.items()})
TRUTH_OF_PAIRS = (
    TAGGED.reading(mc=skim_with_truth(as_lists(TAG_SKIM), as_lists(MC)))
    .but(modes=FROM_TRUTH_TREE, mc__tree="Events")
    .from_files()
)


def varied(analysis, **systematic):
    return analysis.but(systematics={"test": systematic})


RESCALED = varied(SOUND, up={"replace": {"p": "1.01 * p"}})
THEN_FIXED = RESCALED.but(modes__c={"truth": MODES["c"], "fixed": 0.2})


def shifted_to(by_hand, nominal):
    """Return a check that the systematic's shift is the change that editing the config by hand makes."""

    def check(result):
        np.testing.assert_allclose(result.branching_ratios, nominal.result.branching_ratios, rtol=1e-9)
        change = by_hand.result.branching_ratios - nominal.result.branching_ratios
        np.testing.assert_allclose(result.shifts["systematic:test"], change, atol=1e-9)

    return check
