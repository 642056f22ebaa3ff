"""Following the advice of the refusals that come from the events, the histograms, the tables and saved counts."""

import json
import shutil
from dataclasses import replace

import hist
import numpy as np
import pytest

import taubr

from advice.following import Remedy, follow_refusal, refused, same_as, tree
from advice.sound import (
    DATA,
    DATA_COUNTS,
    DECAYS,
    FAKES,
    FIRST_HALF,
    FROM_TRUTH_TREE,
    HALF,
    HARDER,
    IN_EVENTS,
    LISTS,
    LOPSIDED,
    LOPSIDED_COUNTS,
    MC,
    MODES,
    OVERLAP_COUNTS,
    OVERLAPPING,
    PERIODS,
    PRODUCTIONS,
    RESCALED,
    SECOND_HALF,
    SELECTIONS,
    SIDES,
    SIGNAL,
    SIGNAL_EVENTS,
    SKIM,
    SKIMMED,
    SKIMMED_PAIRS,
    SOUND,
    SUBTRACTED,
    TAG_SKIM,
    TAGGED,
    TAGGED_ROWS,
    THEN_FIXED,
    TRUTH_OF_PAIRS,
    TWO_FILES,
    UNCUT,
    WITH_REST,
    WITH_SIGNAL,
    as_lists,
    axis,
    by_mode,
    count,
    fakes,
    generated,
    histograms,
    joined,
    selected_counts,
    shifted_to,
    skim_with_truth,
    solving,
    solving_files,
    th1,
    varied,
    with_generated,
    without,
)
from support import cli, config, needs, part, saved

WITH_FAKES = SUBTRACTED.reading(mc=joined(MC, fakes(11, 500)))
THRESHOLD = SOUND.but(define={"p_min": "0"}, mc__cut="event >= p_min", preselection="p > 1 + p_min")
TIGHTER = {"tight": {"define": {"p_min": "1"}}}
PER_ROW = with_generated({mode: {"expression": f"(mode0 == {j}) + (mode1 == {j})"} for j, mode in enumerate(MODES)})
SIDE_WEIGHT = SIDES.but(mc__weight="1 + 0.1 * mode")
FLAGS = {f"is_{mode}": 1.0 * (MC["mode"] == number) for number, mode in enumerate(MODES)}
WITH_FLAGS = SOUND.reading(mc=tree(SKIM, truth=FLAGS)).but(mc__tree="Events", mc__cut="event >= 0").from_files()
BY_FLAG = {mode: {"expression": f"is_{mode}", "tree": "truth"} for mode in MODES}
OWN_CUT = {mode: total | {"cut": "1"} for mode, total in BY_FLAG.items()}
FIRST_TAUS = LISTS.but(
    preselection="p[0] > 1",
    modes={mode: truth.replace("mode", "mode[0]") for mode, truth in MODES.items()},
    selections={name: selection.replace("x", "x[0]") for name, selection in SELECTIONS.items()},
    normalisation__decays=DECAYS // 2,
)
UNTIED_SIGNAL = SOUND.but(mc={"productions": PRODUCTIONS}, mc__productions__signal__generated={"a": SIGNAL_EVENTS})
COPIED = SOUND.reading(data=tree(DATA), copy=lambda path: shutil.copy("data.root", path)).from_files()
SCORED = SOUND.but(mc={"productions": {"first": {"files": "mc.root"}, "second": {"files": "more.root"}}})
SCORED = SCORED.reading(
    mc=without(part(MC, FIRST_HALF), "x"),
    more=without(part(MC, SECOND_HALF), "x"),
    mc_x=tree({"x": MC["x"][FIRST_HALF]}),
    more_x=tree({"x": MC["x"][SECOND_HALF]}),
).from_files()
EVEN_FAKES = {"files": "fakes.root", "tree": "Events", "cut": "event % 2 == 0", "cross_section": 2}
HALF_OF_FAKES = (
    SUBTRACTED.reading(fakes=tree(FAKES, truth={"event": FAKES["event"], "one": np.ones(len(FAKES["event"]))}))
    .but(luminosity=500, backgrounds__fakes=EVEN_FAKES | {"generated": {"expression": "one", "tree": "truth"}})
    .from_files()
)

EVENTS = [
    refused(
        "would be the friend both of",
        SCORED.but(mc__friends="mc_x.root"),
        Remedy(
            "its own `friends`",
            SCORED.but(mc__productions__first__friends="mc_x.root", mc__productions__second__friends="more_x.root"),
            SOUND,
        ),
        Remedy("a path that follows the file", SCORED.but(mc__friends="{stem}_x.root"), SOUND),
    ),
    refused(
        "is in more than one mode",
        SOUND.but(modes__b="mode >= 1"),
        Remedy("exclusive", SOUND.but(modes__b="1 <= mode < 2"), SOUND),
    ),
    refused("but is of no mode", SOUND.but(modes__c=None), Remedy("`truth: rest`", WITH_REST, SOUND)),
    refused(
        "but is of no mode",
        WITH_FAKES,
        Remedy("`mc.unmatched: ignore`", WITH_FAKES.but(mc__unmatched="ignore"), SUBTRACTED),
    ),
    refused(
        "changes which decays count as generated",
        THRESHOLD.but(cross_checks=TIGHTER),
        Remedy(
            "a define of their own",
            THRESHOLD.but(cross_checks=TIGHTER, define__first="0", mc__cut="event >= first"),
            SOUND,
        ),
    ),
    refused(
        "this has a value for each candidate, and the analysis one an event",
        FIRST_TAUS.but(cross_checks__tight__preselection="p > 2"),
        Remedy("Match them", FIRST_TAUS.but(cross_checks__tight__preselection="p[0] > 2")),
    ),
    refused(
        "this counts a whole row",
        SIDE_WEIGHT.but(modes=PER_ROW),
        Remedy("with the sides' names", SIDE_WEIGHT.but(modes=IN_EVENTS), SIDES),
        Remedy(
            "its own `cut` and `weight`",
            SIDE_WEIGHT.but(
                modes=PER_ROW,
                modes__a__generated__weight="1",
                modes__b__generated__weight="1.1",
                modes__c__generated__weight="1.2",
            ),
            SIDES,
        ),
    ),
    refused(
        "counts single decays, in a tree that lacks",
        WITH_FLAGS.but(modes=with_generated(BY_FLAG)),
        Remedy("its own `cut`", WITH_FLAGS.but(modes=with_generated(OWN_CUT)), SOUND),
    ),
    refused(
        "where one an event is needed",
        FIRST_TAUS.but(mc__weight="1 + 0 * p"),
        Remedy("as in x[0]", FIRST_TAUS.but(mc__weight="1 + 0 * p[0]"), FIRST_TAUS),
        Remedy("reduce it", FIRST_TAUS.but(mc__weight="1 + 0 * sum(p)"), FIRST_TAUS),
    ),
    refused(
        "backgrounds.fakes.fraction has no meaning, as the `cut` itself",
        HALF_OF_FAKES.but(backgrounds__fakes__fraction=0.5),
        Remedy("Remove it", HALF_OF_FAKES, HALF_OF_FAKES.but(backgrounds__fakes__generated=2000)),
    ),
    refused(
        "is in the file, not in the arrays",
        SKIMMED.but(modes=FROM_TRUTH_TREE),
        Remedy("as a number", SKIMMED, SOUND),
    ),
    refused(
        "has no decay of 'c'",
        WITH_SIGNAL.reading(signal=as_lists(SIGNAL | {"mode": 0 * SIGNAL["mode"]})).but(
            mc__productions__signal__forced="c"
        ),
        Remedy("Check `forced`", WITH_SIGNAL),
    ),
    refused(
        "but the files hold",
        SKIMMED.but(modes=with_generated({mode: total / 2 for mode, total in generated(MC).items()})),
        Remedy("count decays and not events", SKIMMED, SOUND),
    ),
    refused(
        "but the files hold",
        UNTIED_SIGNAL.but(mc__productions__signal__generated__a=300),
        Remedy("count the forced events", UNTIED_SIGNAL),
    ),
    refused(
        "It cannot be skipped",
        SKIMMED.but(mc__files=["mc.root", "bad.root"]).reading(bad="a failed download").from_files(skip_bad_files=True),
        Remedy(
            "Repair",
            SKIMMED.but(mc__files=["mc.root", "bad.root"]).reading(
                mc=part(SKIM, FIRST_HALF), bad=part(SKIM, SECOND_HALF)
            ),
            SOUND,
        ),
        Remedy("for the other files alone", SKIMMED, SOUND),
    ),
    refused("is listed twice", SOUND.but(data__files=["data.root"] * 2).from_files(), Remedy("twice", SOUND)),
    refused("is the same file as", COPIED.but(data__files=["data.root", "copy.root"]), Remedy("twice", COPIED, SOUND)),
]

TAG_BY_NAME = TAGGED_ROWS.but(preselection="other(x) < 0.5")
PARTNERS_P = MC["p"].reshape(-1, 2)[:, ::-1].ravel()
WITH_PARTNERS = TAG_BY_NAME.but(pairs__other__x="tag_x").reading(mc=MC | {"tag_p": PARTNERS_P})
SMEARED_TAG = varied(WITH_PARTNERS, up={"replace": {"x": "x + 0.01 * p"}})
SMEARED_BY_HAND = TAGGED_ROWS.reading(mc=MC | {"x": MC["x"] + 0.01 * MC["p"], "tag_x": MC["tag_x"] + 0.01 * PARTNERS_P})
TAGGED_SIDES = SIDES.but(preselection="other(x) < 0.5", pairs=True)
SIGNAL_SKIM = part(SIGNAL, np.repeat((SIGNAL["x"].reshape(-1, 2) < 0.5).any(axis=1), 2))
FORCED_SKIM = {"files": "signal.root", "forced": "a", "generated": {"a": SIGNAL_EVENTS}}
BOTH_SKIMMED = SKIMMED_PAIRS.reading(signal=as_lists(SIGNAL_SKIM)).but(
    modes=MODES,
    mc={"productions": {"generic": {"files": "mc.root", "generated": generated(MC)}, "signal": FORCED_SKIM}},
)
LATE_SIGNAL = TAGGED.but(modes__a={"truth": MODES["a"], "files": "signal.root"}).reading(
    signal=as_lists(SIGNAL | {"event": SIGNAL["event"] + 10_000})
)
SIGNAL_ALONE = BOTH_SKIMMED.reading(mc=TAG_SKIM, signal=SIGNAL_SKIM, data=DATA).but(
    pairs=None,
    preselection="mode == 0",
    modes={"a": MODES["a"]},
    selections={"low": SELECTIONS["low"]},
    mc__productions__generic=None,
)
OTHER_ROW = TAGGED_ROWS.but(pairs=True, event_id="event")
THREE_SIDES = SIDES.but(
    candidates=[*SIDES.keys["candidates"], {"mode": "-1", "x": "9", "p": "0"}], mc__unmatched="ignore"
)

PAIRS = [
    refused(
        "other() needs two sides",
        THREE_SIDES.but(preselection="p > 1 and other(p) > 0"),
        Remedy("Name the branch", THREE_SIDES.but(preselection="p > 1 and p0 > 0 and p1 > 0"), LISTS),
    ),
    refused("`candidates` has 3 sides", THREE_SIDES.but(pairs=True), Remedy("two candidates", TAGGED_SIDES, TAGGED)),
    refused(
        "true tau(s), and two are needed",
        TAGGED_ROWS.but(pairs=True),
        Remedy("`pairs: {other:", TAGGED_ROWS),
        Remedy("with `event_id`", OTHER_ROW, TAGGED),
    ),
    refused(
        "true tau(s), and two are needed",
        TAGGED.but(mc__cut="p > 1", data__cut="p > 1"),
        Remedy("belongs in `preselection`", TAGGED.but(preselection="p > 1 and other(x) < 0.5")),
    ),
    refused(
        "would not tell the other tau's mode",
        TAGGED_ROWS.but(pairs__other={"tag_mode": "mode"}),
        Remedy("the candidate's truth first", TAGGED_ROWS),
    ),
    refused(
        "the replacement of 'x' reads 'p'",
        SMEARED_TAG,
        Remedy("Add one there", SMEARED_TAG.but(pairs__other__p="tag_p"), shifted_to(SMEARED_BY_HAND, TAGGED_ROWS)),
    ),
    refused(
        "names no counterpart",
        TAG_BY_NAME,
        Remedy("Add it there", TAG_BY_NAME.but(pairs__other__x="tag_x"), TAGGED_ROWS),
        Remedy("take it out of other()", TAGGED_ROWS),
    ),
    refused(
        "something that both sides share",
        TAGGED_SIDES.but(preselection="other(x0) < 0.5"),
        Remedy("the names in `candidates`", TAGGED_SIDES, TAGGED),
    ),
    refused(
        "other() needs a value for each of an event's two candidates",
        TAG_BY_NAME.but(pairs=None),
        Remedy("a collection", TAGGED),
        Remedy("the names in `candidates`", TAGGED_SIDES, TAGGED),
        Remedy("`event_id` ties", OTHER_ROW.but(preselection="other(x) < 0.5"), TAGGED),
    ),
    refused(
        "pairs: a tau in entry",
        LATE_SIGNAL.but(modes__a__truth="mode == 0 or (mode == 1 and event >= 10000)"),
        Remedy("exclusive", LATE_SIGNAL),
    ),
    refused(
        "`generated` expressions find",
        TAGGED.but(modes=IN_EVENTS, modes__b__generated__expression="mode >= 1"),
        Remedy("Make them exclusive", TAGGED.but(modes=IN_EVENTS), TAGGED),
    ),
    refused(
        "expressions do not find in its event",
        TAGGED.but(
            modes=IN_EVENTS, modes__b__generated__expression="mode == 2", modes__c__generated__expression="mode == 1"
        ),
        Remedy("agree", TAGGED.but(modes=IN_EVENTS), TAGGED),
    ),
    refused(
        "other numbers than 0, 1 or 2 taus",
        TAGGED.but(modes=IN_EVENTS, modes__a__generated__expression="0.5 * (mode == 0)"),
        Remedy("Check it", TAGGED.but(modes=IN_EVENTS), TAGGED),
    ),
    refused(
        "is skimmed and has taus of no mode",
        SKIMMED_PAIRS.but(modes__c=None, mc__unmatched="ignore"),
        Remedy("`truth: rest` and its `generated`", SKIMMED_PAIRS.but(modes__c__truth="rest")),
        Remedy(
            "truth of both taus",
            TRUTH_OF_PAIRS.but(
                modes__c=None, selections__high=None, mc__unmatched="ignore", preselection="mode < 2 and other(x) < 0.5"
            ),
        ),
    ),
    refused(
        "is skimmed and does not give every mode",
        SKIMMED_PAIRS.reading(signal=as_lists(SIGNAL_SKIM)).but(
            modes__a__files="signal.root", modes__a__generated=generated(SIGNAL)["a"]
        ),
        Remedy("as a `forced` production", BOTH_SKIMMED),
        Remedy("truth of both taus", TRUTH_OF_PAIRS, TAGGED),
    ),
    refused(
        "no generic production tells",
        SIGNAL_ALONE,
        Remedy(
            "Add one",
            SIGNAL_ALONE.but(mc__productions__generic={"files": "mc.root", "generated": {"a": generated(MC)["a"]}}),
        ),
        Remedy(
            "the truth of both taus",
            SIGNAL_ALONE.reading(signal=skim_with_truth(SIGNAL_SKIM, SIGNAL))
            .but(mc__tree="Events", mc__productions__signal__generated__a=FROM_TRUTH_TREE["a"]["generated"])
            .from_files(),
        ),
    ),
]


def efficiency_totals(numbers):
    """A denominator with a bin for each mode and selection."""
    totals = hist.Hist(axis(MODES), axis(SELECTIONS), storage="weight")
    totals.view().value = totals.view().variance = numbers
    return totals


ALL_GENERATED = np.repeat([list(generated(MC).values())], 3, axis=0).T
TWO_MODES = histograms().but(modes=["a", "b"])
BY_TOTAL = UNCUT.but(normalisation="sample")
OVERLAP_NUMBERS = OVERLAPPING.but(data={"counts": OVERLAP_COUNTS, "total": DECAYS})
CUTFLOW = th1([*generated(MC).values(), 5], ["a", "b", "c", "c"])
BY_CUTFLOW = SKIMMED.reading(mc=tree(SKIM, cutflow=CUTFLOW)).from_files()

HISTOGRAMS = [
    refused(
        "which is not in `modes`",
        TWO_MODES,
        Remedy("Add it there", histograms(), UNCUT),
        Remedy(
            "`mc.unmatched: ignore`",
            TWO_MODES.but(
                mc__unmatched="ignore", backgrounds__c__counts=selected_counts(part(DATA, DATA["mode"] == 2))
            ),
        ),
    ),
    refused(
        "is no common denominator",
        histograms(generated=efficiency_totals(ALL_GENERATED - [0, 1, 2])),
        Remedy("for every candidate", histograms(generated=efficiency_totals(ALL_GENERATED)), UNCUT),
        Remedy("name a TH1", histograms(generated=by_mode(MC)), UNCUT),
    ),
    refused(
        "has 4 bins for 3 selections",
        histograms(data=th1([300, *DATA_COUNTS])),
        Remedy("label the bins", histograms(data=th1([300, *DATA_COUNTS], ["other", *SELECTIONS])), UNCUT),
    ),
    refused(
        "which differ",
        BY_CUTFLOW.but(modes__c__generated={"histogram": "cutflow", "bin": "c"}),
        Remedy("the bin's number", BY_CUTFLOW.but(modes__c__generated={"histogram": "cutflow", "bin": 3}), SOUND),
    ),
    refused(
        "holds only the selected ones",
        histograms().but(normalisation="sample"),
        Remedy("total", histograms(total=DECAYS).but(normalisation="sample"), BY_TOTAL),
        Remedy("unitarity", histograms().but(normalisation="unitarity")),
    ),
    refused(
        "times its N_j", LOPSIDED_COUNTS.but(efficiency__selected=LOPSIDED.T), Remedy("transposed", LOPSIDED_COUNTS)
    ),
    refused(
        "past their total",
        OVERLAP_NUMBERS,
        Remedy("count from ntuples", OVERLAPPING),
        Remedy("`correlations: none`", OVERLAP_NUMBERS.but(correlations="none"), leaves=("data_above_total",)),
    ),
]


def added(*analyses):
    return lambda keys: taubr.solve(keys, sum(analysis.counts() for analysis in analyses))


def counted(times):
    return lambda keys: taubr.solve(keys, sum([count(keys)] * times))


def solving_periods(keys):
    return taubr.solve(keys, taubr.fill(PERIODS.keys, MC, "early/mc"))


def in_jobs(*jobs):
    def solve(keys):
        for number, job in enumerate(jobs):
            cli("count", saved(keys), "--job", job, "-o", f"{number}.counts")
        return taubr.solve(keys, sum(taubr.load_counts(f"{number}.counts") for number in range(len(jobs))))

    return solve


MC_ALONE = SOUND.but(data=None)
TIGHT = SOUND.but(preselection="p > 2")
REORDERED = SOUND.but(selections=dict(reversed(SELECTIONS.items())))
VARIED_TAG = varied(TAGGED, up={"weight": "w"})
OTHER_GENERATOR = varied(SOUND, up={"files": "other.root", "weight": "w"}).reading(other=HARDER).from_files()
HALF_OF_TRUTH_TREE = WITH_FLAGS.but(modes=with_generated(OWN_CUT), mc__cut="event % 2 == 0", mc__fraction=0.5)
SHIFTED_TAG = varied(WITH_PARTNERS, up={"replace": {"x": "x + 0.05"}})
SHIFTED_MC = MC | {"x": MC["x"] + 0.05, "tag_x": MC["tag_x"] + 0.05}


def with_signal_under_another_truth(keys):
    """The mode a's own MC was counted before the other modes' `truth` was mended. That changes only its partners."""
    swapped = config(keys, modes__b=MODES["c"], modes__c=MODES["b"])
    counts = [taubr.fill(keys, LATE_SIGNAL.inputs[name], name) for name in ("mc", "data")]
    return taubr.solve(keys, sum(counts) + taubr.fill(swapped, LATE_SIGNAL.inputs["signal"], "modes.a"))


def solving_older_counts(keys):
    """Formats 1 and 2 say neither how a tally was counted, nor which of its totals the `cut` reached."""
    counts = count(keys)
    tallies = {key: replace(tally, uncut=None) for key, tally in counts.tallies.items()}
    return taubr.solve(keys, replace(counts, tallies=tallies, origins={}))


SAVED_COUNTS = [
    refused(
        "repeat a job",
        TWO_FILES.by(in_jobs("1/2", "2/3")),
        Remedy("each --job K/N once", TWO_FILES.by(in_jobs("1/3", "2/3", "3/3")), SOUND),
    ),
    refused(
        "would be counted twice", SOUND.by(counted(times=2)), Remedy("Leave one out", SOUND.by(counted(times=1)), SOUND)
    ),
    refused(
        "the counts have the period", SOUND.reading(**PERIODS.inputs).by(solving_periods), Remedy("Count again", SOUND)
    ),
    refused(
        "only some of those that were added had it",
        VARIED_TAG.by(solving(TAGGED)),
        Remedy("Count again", VARIED_TAG, shifted_to(TAGGED.but(mc__weight="w"), TAGGED)),
    ),
    refused("made with other expressions", TIGHT.by(solving(SOUND)), Remedy("Count again", TIGHT)),
    refused("or another order", REORDERED.by(solving(SOUND)), Remedy("Count again", REORDERED, SOUND)),
    refused("come from different configs", SOUND.by(added(SOUND, TIGHT)), Remedy("Count again with one", SOUND)),
    refused(
        "the counts have nothing for data",
        SOUND.by(solving(MC_ALONE)),
        Remedy(
            "add its counts",
            SOUND.by(lambda keys: taubr.solve(keys, MC_ALONE.counts() + taubr.fill(keys, DATA, "data"))),
            SOUND,
        ),
    ),
    refused("the counts have none", PERIODS.by(solving(SOUND)), Remedy("Count again", PERIODS)),
    refused(
        "no sums over pairs", VARIED_TAG.by(solving(VARIED_TAG.but(pairs=None))), Remedy("Count again", VARIED_TAG)
    ),
    refused(
        "was counted without `files` of its own",
        OTHER_GENERATOR.by(solving_files(systematics__test__up__files=None)),
        Remedy("Count again", OTHER_GENERATOR, shifted_to(SOUND.reading(mc=HARDER).but(mc__weight="w"), SOUND)),
    ),
    refused(
        "tell the other tau's mode by another `truth`",
        LATE_SIGNAL.by(with_signal_under_another_truth),
        Remedy("Count again", LATE_SIGNAL),
    ),
    refused(
        "did not reach other()",
        SHIFTED_TAG.by(solving_older_counts),
        Remedy("Count again", SHIFTED_TAG, shifted_to(TAGGED_ROWS.reading(mc=SHIFTED_MC), TAGGED_ROWS)),
    ),
    refused(
        "do not say whether the `cut` was applied",
        HALF_OF_TRUTH_TREE.by(solving_older_counts),
        Remedy("Count again", HALF_OF_TRUTH_TREE, HALF),
    ),
    refused(
        "lack the MC's errors under the systematic",
        THEN_FIXED.by(solving(RESCALED)),
        Remedy("Count again", THEN_FIXED),
        Remedy(
            "`accept: variation_errors_not_counted`",
            THEN_FIXED.but(accept="variation_errors_not_counted").by(solving(RESCALED)),
            same_as(THEN_FIXED, errors_within=0.01),
            leaves=("variation_errors_not_counted",),
        ),
    ),
    refused(
        "the counts lack the jobs",
        TWO_FILES.by(in_jobs("1/2")),
        Remedy("merge them all", TWO_FILES.by(in_jobs("1/2", "2/2")), SOUND),
    ),
]

HEADER = "point,p_min,p_max,factor,error\n"
LOOSE = "loose,0,3,0.99,0\nloose,3,8,1.01,0\n"
TIGHT_ROWS = "tight,0,3,0.9,0\ntight,3,8,0.8,0\n"
TABLE = {"table": "id.csv", "axes": {"p": "p"}, "value": "factor", "outside": "nearest"}
CORRECTED = SOUND.but(corrections__id=TABLE, mc__scale_factor="id").reading(**{"id.csv": HEADER + LOOSE})
NEAREST = SOUND.but(mc__scale_factor="0.99 + 0.02 * (p >= 3)")
ONE_BEYOND = SOUND.but(mc__scale_factor="0.99 + 0.02 * (p >= 3) - 0.01 * (p >= 8)")
TWO_POINTS = CORRECTED.reading(**{"id.csv": HEADER + LOOSE + TIGHT_ROWS})
NUMBERED_POINTS = CORRECTED.reading(
    **{"id.csv": HEADER + LOOSE.replace("loose", "1") + TIGHT_ROWS.replace("tight", "2")}
)


def with_rows(rows):
    return CORRECTED.reading(**{"id.csv": HEADER + rows})


def root_table(error_edges):
    factors = (np.array([0.99, 1.01]), np.array([0.0, 3, 8]))
    errors = (np.full(len(error_edges) - 1, 1e-9), np.array(error_edges, float))
    table = TABLE | {"table": "id.root", "value": None, "histogram": "factors", "uncorrelated": "errors"}
    return CORRECTED.but(corrections__id=table).reading(id=tree({"x": [0]}, factors=factors, errors=errors))


def json_table(flow="clamp", node=None):
    """A correctionlib file, whose input `kind` chooses the variation."""

    def bins(content):
        return node or {"nodetype": "binning", "input": "p", "edges": [0.0, 3.0, 8.0], "content": content, "flow": flow}

    kinds = [{"key": "nominal", "value": bins([0.99, 1.01])}, {"key": "up", "value": bins([0.99, 1.01])}]
    correction = {
        "name": "id",
        "version": 1,
        "inputs": [{"name": "kind", "type": "string"}, {"name": "p", "type": "real"}],
        "output": {"name": "factor", "type": "real"},
        "data": {"nodetype": "category", "input": "kind", "content": kinds},
    }
    text = json.dumps({"schema_version": 2, "corrections": [correction]})
    return CORRECTED.but(corrections__id=TABLE | {"table": "id.json", "name": "id", "value": "nominal"}).reading(
        **{"id.json": text}
    )


FORMULA = {"nodetype": "formula", "expression": "0.99 + 0.02 * (x >= 3)", "parser": "TFormula", "variables": ["p"]}
WITH_CORRECTIONLIB = [pytest.mark.slow, needs(module="correctionlib")]

TABLES = [
    refused(
        "can be used only in the candidates' weights",
        CORRECTED.but(preselection="p > 1 and id > 0"),
        Remedy("scale factors", CORRECTED, NEAREST),
    ),
    refused(
        "so it corrects nothing", CORRECTED.but(mc__scale_factor=None), Remedy("scale_factor: id", CORRECTED, NEAREST)
    ),
    refused(
        "is in no row of",
        CORRECTED.but(corrections__id__outside=None),
        Remedy(
            "Narrow `where`", CORRECTED.but(corrections__id__outside=None, corrections__id__where="p < 8"), ONE_BEYOND
        ),
        Remedy("`outside: nearest`", CORRECTED, NEAREST),
        Remedy("`outside: one`", CORRECTED.but(corrections__id__outside="one"), ONE_BEYOND),
    ),
    refused(
        "overlaps",
        TWO_POINTS,
        Remedy("with `rows`", TWO_POINTS.but(corrections__id__rows={"point": "loose"}), NEAREST),
        Remedy("to `axes`", NUMBERED_POINTS.but(corrections__id__axes__point="1"), NEAREST),
    ),
    refused(
        "has no row with",
        TWO_POINTS.but(corrections__id__rows={"point": "medium"}),
        Remedy("choose one in `rows`", TWO_POINTS.but(corrections__id__rows={"point": "loose"}), NEAREST),
    ),
    refused(
        "needs `value`", CORRECTED.but(corrections__id__value=None), Remedy("holds the factors", CORRECTED, NEAREST)
    ),
    refused(
        "has an infinite factor",
        with_rows(LOOSE + "loose,8,99,inf,0\n"),
        Remedy("Mend it", with_rows(LOOSE + "loose,8,99,1,0\n"), ONE_BEYOND),
        Remedy("leave its factor blank", with_rows(LOOSE + "loose,8,99,,0\n"), NEAREST),
    ),
    refused(
        "alone has 'lose'",
        with_rows(LOOSE + "lose,8,99,1,0\n").but(corrections__id__rows={"point": "loose"}),
        Remedy(
            "Mend that cell",
            with_rows(LOOSE + "loose,8,99,1,0\n").but(corrections__id__rows={"point": "loose"}),
            ONE_BEYOND,
        ),
        Remedy("remove the row", CORRECTED.but(corrections__id__rows={"point": "loose"}), NEAREST),
    ),
    refused(
        "is also the name of a define",
        CORRECTED.but(define={"id": "p > 1"}, preselection="id"),
        Remedy("Rename one", CORRECTED.but(define={"fast": "p > 1"}, preselection="fast"), NEAREST),
    ),
    refused("have other bins than", root_table([0, 8]), Remedy("Rebin them", root_table([0, 3, 8]), NEAREST)),
    refused(
        "has 1 axes",
        root_table([0, 3, 8]).but(corrections__id__axes__x="x"),
        Remedy("as many in `axes`", root_table([0, 3, 8]), NEAREST),
    ),
    refused(
        "value: has no meaning beside `histogram`",
        root_table([0, 3, 8]).but(corrections__id__value="factor"),
        Remedy("Remove it", root_table([0, 3, 8]), NEAREST),
    ),
    refused(
        "has the inputs",
        json_table().but(corrections__id__value=None),
        Remedy(
            "each text in `rows`",
            json_table().but(corrections__id__value=None, corrections__id__rows={"kind": "nominal"}),
            NEAREST,
        ),
        Remedy("its nominal key as `value`", json_table(), NEAREST),
        marks=WITH_CORRECTIONLIB,
    ),
    refused(
        "errors are keys of the input",
        json_table().but(
            corrections__id__value=None, corrections__id__rows={"kind": "nominal"}, corrections__id__correlated="up"
        ),
        Remedy("its nominal key as `value`", json_table().but(corrections__id__correlated="up"), NEAREST),
        marks=WITH_CORRECTIONLIB,
    ),
    refused(
        "it has a formula node", json_table(node=FORMULA), Remedy("as an expression", NEAREST), marks=WITH_CORRECTIONLIB
    ),
    refused(
        "its flow is 'wrap'",
        json_table(flow="wrap"),
        Remedy("clamp", json_table(), NEAREST),
        Remedy("a value", json_table(flow=1.0), ONE_BEYOND),
        marks=WITH_CORRECTIONLIB,
    ),
]


@pytest.mark.parametrize(("words", "faulty", "remedies"), [*EVENTS, *PAIRS, *HISTOGRAMS, *SAVED_COUNTS, *TABLES])
def test_the_advice_works(words, faulty, remedies):
    follow_refusal(words, faulty, remedies)
