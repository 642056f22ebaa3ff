"""Following the advice of the warnings about files, events and histograms."""

from dataclasses import replace
from pathlib import Path

import hist
import numpy as np
import pytest

import taubr

from advice.following import TRUTH, Remedy, follow_warning, near, same_as, tree, warned
from advice.sound import (
    DATA,
    DATA_COUNTS,
    DECAYS,
    FAKES,
    FIRST_HALF,
    IS_SELECTED,
    LISTS,
    MC,
    MC_RATIOS,
    MODES,
    RESCALED,
    SECOND_HALF,
    SELECTIONS,
    SKIM,
    SOUND,
    SUBTRACTED,
    TAGGED,
    THEN_FIXED,
    TWO_FILES,
    UNCUT,
    WEIGHTED,
    axis,
    by_mode,
    count,
    decays,
    fakes,
    generated,
    histograms,
    joined,
    matrix,
    numbers,
    selected_counts,
    solving,
    th1,
    with_generated,
)
from support import in_root, needs, part

EARLY = part(DATA, FIRST_HALF)
PADDED = DATA | {"unused": np.ones((DECAYS, 20))}


def edited_copy(path):
    """A copy of data.root that differs where the quick digest does not look."""
    tree(PADDED)("data.root")
    content = bytearray(Path("data.root").read_bytes())
    content[400_000:400_008] = bytes(8)
    path.write_bytes(content)


def never_closed(path):
    tree(EARLY)(path)
    content = bytearray(path.read_bytes())
    content[16:20] = bytes(4)  # where the header points to the list of free space, which closing a file writes
    path.write_bytes(content)


def with_tree_weight(path):
    tree(FAKES)("plain.root")
    in_root(f"""
    void make() {{
      TFile plain("plain.root"), file("{path}", "RECREATE");
      auto copy = plain.Get<TTree>("Events")->CloneTree(); copy->SetWeight(0.25); file.Write();
    }}""")


def solving_counts_of_other_files(keys):
    tree(EARLY)("early.root")
    return taubr.solve(keys, count(keys | {"data": {"files": "early.root"}}))


PLOTTED = TAGGED.but(plots={"momentum": "p"})
FINE_BINS = SOUND.but(selections={"x": {"of": "x", "bins": {"count": 150, "low": -0.5, "high": 2.5}}}).reading(
    mc=decays(9, 60_000, MC_RATIOS)
)
TREE_WEIGHT = SUBTRACTED.reading(fakes=with_tree_weight).but(backgrounds__fakes__scale=None).from_files()
SHADOWED = (
    SOUND.reading(data=tree(DATA | {"x": DATA["x"] + 0.2}, calibrated={"x": DATA["x"]}))
    .but(data__tree="Events", data__friends={"tree": "calibrated"})
    .from_files()
)

FILES = [
    warned(
        "skipped_file",
        SOUND.but(mc__files=["mc.root", "more.root"]).reading(more="a failed download").from_files(skip_bad_files=True),
        Remedy(
            "Repair or replace",
            SOUND.but(mc__files=["mc.root", "more.root"]).reading(mc=part(MC, FIRST_HALF), more=part(MC, SECOND_HALF)),
            SOUND,
        ),
        Remedy("leaves it out too", TWO_FILES.but(data__files="data.root", normalisation__decays=DECAYS // 2)),
    ),
    warned(
        "near_duplicate_files",
        SOUND.but(data__files=["data.root", "copy.root"]).reading(data=PADDED, copy=edited_copy).from_files(),
        Remedy("leave it out", SOUND),
    ),
    warned(
        "unclosed_file",
        SOUND.reading(data=never_closed).from_files(),
        Remedy("Make the file again", SOUND),
        Remedy(
            "for those alone",
            SOUND.reading(data=never_closed).but(normalisation__decays=DECAYS // 2).from_files(),
            leaves=("unclosed_file",),
        ),
    ),
    warned("other_files_counted", SOUND.by(solving_counts_of_other_files), Remedy("Count again", SOUND)),
    warned(
        "format_1_counts",
        FINE_BINS.by(lambda keys: taubr.solve(keys, replace(FINE_BINS.counts(), has_format_1=True))),
        Remedy("Count again", FINE_BINS, leaves=("few_data_events",)),
    ),
    warned(
        "variation_errors_not_counted",
        THEN_FIXED.but(accept="variation_errors_not_counted").by(solving(RESCALED)),
        Remedy("Count again", THEN_FIXED),
    ),
    warned(
        "plots_counted_without_pairs",
        PLOTTED.by(solving(PLOTTED.but(pairs=None))),
        Remedy("Count again", PLOTTED, TAGGED),
    ),
    warned(
        "tree_weight_ignored",
        TREE_WEIGHT,
        Remedy("`tree_weight: true`", TREE_WEIGHT.but(backgrounds__fakes__tree_weight=True), SUBTRACTED),
        Remedy(
            "`false`",
            TREE_WEIGHT.but(backgrounds__fakes__tree_weight=False, backgrounds__fakes__scale=0.25),
            SUBTRACTED,
        ),
        marks=[pytest.mark.slow, needs(module="ROOT")],
    ),
    warned(
        "friend_branch_shadowed",
        SHADOWED,
        Remedy("NAME.BRANCH", SHADOWED.but(data__define={"x": "calibrated.x"}), SOUND),
    ),
]


def with_flag(events):
    """`flag` is 0, 1 or NaN, where `kind` is 0, 1 or 2."""
    kind = events["event"] % 3
    return events | {"kind": kind, "flag": np.array([0, 1, np.nan])[kind]}


FLAGGED = SOUND.reading(mc=with_flag(MC), data=with_flag(DATA))
FIRST_TAU = {name: selection.replace("x", "x[0]") for name, selection in SELECTIONS.items()}
FIRST_TAUS_FIRST = np.argsort(np.arange(DECAYS) % 2, kind="stable")
TWO_RUNS = DATA | {"event": DATA["event"] % 1500, "run": DATA["event"] // 1500}
ROWS = SOUND.but(event_id="event")
GOOD_MC = MC | {"good": MC["p"] > 1}
OPTIONAL = SOUND.but(preselection="Alt$(good, 1)").reading(mc=GOOD_MC)
SKIMMED_DATA = OPTIONAL.reading(data=part(DATA, DATA["p"] > 1)).from_files()
FAKES_IN_MC = fakes(11, 500) | {"mode": np.full(500, np.nan)}
UNMATCHED_FAKES = SUBTRACTED.reading(mc=joined(MC, FAKES_IN_MC))
UNMATCHED_TAUS = SOUND.reading(mc=MC | {"mode": np.where((MC["mode"] == 2) & (MC["p"] < 2), np.nan, MC["mode"])})
BOTH_FAST = TAGGED.but(
    modes=with_generated({mode: {"expression": truth} for mode, truth in MODES.items()}),
    preselection="p > 1 and other(p > 1 and x < 0.5)",
)
FAST_MODES = with_generated({mode: {"expression": f"{truth} and p > 1"} for mode, truth in MODES.items()})
FAST_TRUTH = {mode: TRUTH[mode] * np.exp(-1 / (2 + 2 * code)) for code, mode in enumerate(MODES)}

EVENTS = [
    warned(
        "partner_dropped_by_cut",
        BOTH_FAST.but(mc__cut="p > 1"),
        Remedy("Move the condition to `preselection`", BOTH_FAST),
        Remedy("write it into each `expression`", BOTH_FAST.but(mc__cut="p > 1", modes=FAST_MODES), near(FAST_TRUTH)),
    ),
    warned(
        "nan_truth_in_rest",
        UNMATCHED_FAKES.but(modes__c="rest"),
        Remedy("a `truth` of its own", UNMATCHED_FAKES.but(mc__unmatched="ignore"), SUBTRACTED),
    ),
    warned(
        "nan_truth_in_rest",
        UNMATCHED_TAUS.but(modes__c="rest"),
        Remedy("`or isnan(x)`", UNMATCHED_TAUS.but(modes__c="mode == 2 or isnan(mode)"), SOUND),
    ),
    warned(
        "number_as_condition",
        SOUND.but(mc__cut="w"),
        Remedy("Write a comparison", SOUND.but(mc__cut="w > 0"), SOUND),
        Remedy("move the factor to `weight`", WEIGHTED),
    ),
    warned(
        "nan_in_condition",
        FLAGGED.but(preselection="flag != 1"),
        Remedy(
            "`not (x == 1)` keeps", FLAGGED.but(preselection="not (flag == 1)"), FLAGGED.but(preselection="kind != 1")
        ),
        Remedy("`x == 1`", FLAGGED.but(preselection="flag == 1"), FLAGGED.but(preselection="kind == 1")),
        Remedy(
            "`x != 1 and not isnan(x)` drops",
            FLAGGED.but(preselection="flag != 1 and not isnan(flag)"),
            FLAGGED.but(preselection="kind == 0"),
        ),
    ),
    warned(
        "event_level_selections",
        LISTS.but(preselection=None, selections=FIRST_TAU),
        Remedy("the selections for each candidate", LISTS.but(preselection=None)),
        Remedy(
            "the `truth` for each event",
            LISTS.but(
                preselection=None,
                selections=FIRST_TAU,
                modes={name: truth.replace("mode", "mode[0]") for name, truth in MODES.items()},
                normalisation__decays=DECAYS // 2,
            ),
        ),
    ),
    warned(
        "scattered_event_rows", ROWS.reading(data=part(DATA, FIRST_TAUS_FIRST)), Remedy("Sort the rows", ROWS, LISTS)
    ),
    warned(
        "scattered_event_rows",
        ROWS.reading(data=TWO_RUNS),
        Remedy(
            "add to `event_id`",
            ROWS.reading(data=TWO_RUNS, mc=MC | {"run": 0 * MC["event"]}).but(event_id=["run", "event"]),
            LISTS,
        ),
    ),
    warned(
        "alt_branch_not_in_arrays",
        OPTIONAL,
        Remedy("give the arrays that field", OPTIONAL.reading(data=DATA | {"good": DATA["p"] > 1}), SOUND),
    ),
    warned(
        "alt_branch_not_in_sample",
        SKIMMED_DATA,
        Remedy("in the `define` of data", SKIMMED_DATA.but(data__define={"good": "1"}), SOUND),
    ),
]


def in_type(dtype):
    """100,000 decays in a histogram whose bins stop at the largest value of their type."""
    many = numbers(total=100_000)
    counts = list(many.keys["data"]["counts"].values())
    stored = th1(np.minimum(counts, 2**15 - 1) if dtype == np.int16 else counts, dtype=dtype)
    return many.but(data=None).by(lambda keys: taubr.solve(keys, taubr.from_histograms(keys, data=stored)))


def summed_in(dtype):
    """Two million decays that weigh 0.1 and 0.2 in turn, added up one by one in that type."""

    def solve(keys):
        fills = [np.tile([0.1, 0.2], round(count / 0.3)) for count in many.keys["data"]["counts"].values()]
        stored = th1(
            [np.cumsum(weights.astype(dtype))[-1] for weights in fills],
            dtype=dtype,
            squares=[weights @ weights for weights in fills],
            entries=sum(map(len, fills)),
            sum_of_weights=sum(map(np.sum, fills)),
        )
        return taubr.solve(keys, taubr.from_histograms(keys, data=stored))

    many = numbers(total=300_000, error=1e-5)
    return many.but(data=None).by(solve)


def in_lumps():
    """N_j of the weighted MC, filled by jobs of 15 decays each."""
    histogram = hist.Hist(axis(MODES), storage="weight")
    for number, mode in enumerate(MODES):
        weights = MC["w"][MC["mode"] == number]
        sums = np.add.reduceat(weights, np.arange(0, len(weights), 15))
        histogram.fill([mode] * len(sums), weight=sums)
    return histogram


def with_cutflow(labels):
    cutflow = th1(list(generated(MC).values()), labels)
    totals = {mode: {"histogram": "cutflow", "bin": label} for mode, label in zip(MODES, labels, strict=True)}
    return SOUND.reading(mc=tree(SKIM, cutflow=cutflow)).but(modes=with_generated(totals)).from_files()


ONLY_SELECTED = part(MC, IS_SELECTED)
UNCUT_WEIGHTED = UNCUT.but(mc__weight="w")
# The odd events fail every selection and weigh 1.5 times as much, which leaves the 40% that the data keep.
IS_ODD = MC["event"] % 2 == 1
UNEVEN = MC | {"x": np.where(IS_ODD, 9, MC["x"]), "w": MC["w"] * np.where(IS_ODD, 1.5, 1)}
UNEVEN_SELECTED = part(UNEVEN, IS_SELECTED & ~IS_ODD)
UNEVEN_DATA = part(DATA, DATA["event"] % 5 < 2)
UNEVEN_COUNTS = th1(list(selected_counts(UNEVEN_DATA).values()))
INEFFICIENT = UNCUT_WEIGHTED.reading(data=part(DATA, DATA["event"] % 2 == 0))
TIGHT = part(SKIM, SKIM["event"] % 2 == 0)
TIGHT_COUNTS = th1(list(selected_counts(part(DATA, (DATA["p"] > 1) & (DATA["event"] % 2 == 0))).values()))
REORDERED = ["c", "a", "b"]
UNLABELLED_TOTALS = th1([generated(MC)[mode] for mode in REORDERED])
AMBIGUOUS_SKIM = histograms(selected=matrix(ONLY_SELECTED, modes=REORDERED), generated=UNLABELLED_TOTALS)
C_IN_DATA = selected_counts(part(DATA, DATA["mode"] == 2))
C_IN_OVERFLOW = histograms(selected=matrix(MC, modes=["a", "b"])).but(modes=["a", "b"])

HISTOGRAMS = [
    warned(
        "missing_sumw2",
        histograms(selected=matrix(MC, MC["w"], storage="double")),
        Remedy("Weight storage", histograms(selected=matrix(MC, MC["w"])), UNCUT_WEIGHTED),
    ),
    warned(
        "maybe_weighted_histogram",
        histograms(selected=matrix(MC, 1.0 + MC["event"] % 2, storage="double")),
        Remedy(
            "Weight storage",
            histograms(selected=matrix(MC, 1.0 + MC["event"] % 2)),
            UNCUT.but(mc__weight="1 + event % 2"),
        ),
    ),
    warned("saturated_histogram", in_type(np.int16), Remedy("Fill a TH1D", in_type(float), numbers(total=100_000))),
    warned("rounded_histogram", summed_in(np.float32), Remedy("Fill a TH1D", summed_in(float))),
    warned(
        "denominator_weights_differ",
        histograms(selected=matrix(ONLY_SELECTED, 0.5 * ONLY_SELECTED["w"]), generated=by_mode(MC, MC["w"])),
        Remedy("count from ntuples with `scale_factor`", INEFFICIENT.but(mc__scale_factor="0.5")),
    ),
    warned(
        "denominator_weights_differ",
        histograms(
            selected=matrix(UNEVEN_SELECTED, UNEVEN_SELECTED["w"]),
            generated=by_mode(UNEVEN, UNEVEN["w"]),
            data=UNEVEN_COUNTS,
        ),
        Remedy(
            "fill the unselected into the flow bins",
            histograms(
                selected=matrix(UNEVEN, UNEVEN["w"]), generated=by_mode(UNEVEN, UNEVEN["w"]), data=UNEVEN_COUNTS
            ),
            UNCUT_WEIGHTED.reading(mc=UNEVEN, data=UNEVEN_DATA),
        ),
    ),
    warned(
        "heavy_total_entries",
        histograms(selected=matrix(TIGHT, TIGHT["w"]), generated=in_lumps(), data=TIGHT_COUNTS),
        Remedy(
            "without squared weights",
            histograms(selected=matrix(TIGHT, TIGHT["w"]), generated=th1(in_lumps().values()), data=TIGHT_COUNTS),
            # The weights of the decays that were not seen are estimated.
            same_as(WEIGHTED.but(preselection="p > 1 and event % 2 == 0"), errors_within=0.02),
        ),
    ),
    warned(
        "ambiguous_bin_order",
        AMBIGUOUS_SKIM,
        Remedy(
            "Label both",
            histograms(selected=matrix(ONLY_SELECTED, modes=REORDERED), generated=by_mode(MC, modes=REORDERED)),
            UNCUT,
        ),
        Remedy("in the order that they share", AMBIGUOUS_SKIM.but(modes=REORDERED), UNCUT),
    ),
    warned(
        "repeated_bin_labels",
        histograms(data=th1([*DATA_COUNTS, 300], [*SELECTIONS, "high"])),
        Remedy("its own label", histograms(data=th1([*DATA_COUNTS, 300], [*SELECTIONS, "beyond"])), UNCUT),
    ),
    warned(
        "missing_bin_labels",
        histograms(data=th1(DATA_COUNTS, ["low", "middle", "top"])),
        Remedy("Check the labels", histograms(data=th1(DATA_COUNTS, SELECTIONS)), UNCUT),
    ),
    warned("unknown_bin_labels", histograms(truth_axis="y"), Remedy("Check `truth_axis`", histograms(), UNCUT)),
    warned(
        "numeric_bin_label",
        with_cutflow(["0", "1", "2"]),
        Remedy("labels that are not numbers", with_cutflow(["a", "b", "c"]), SOUND),
    ),
    warned(
        "cutflow_as_total",
        histograms(total=th1([DECAYS, 5900, 5800], ["all", "trigger", "vertex"])).but(normalisation="sample"),
        Remedy("as a number", histograms(total=DECAYS).but(normalisation="sample"), UNCUT.but(normalisation="sample")),
    ),
    warned(
        "unmatched_in_flow_bins",
        C_IN_OVERFLOW,
        Remedy("Give them a mode", histograms(), UNCUT),
        Remedy("`mc.unmatched: ignore`", C_IN_OVERFLOW.but(mc__unmatched="ignore", backgrounds__c__counts=C_IN_DATA)),
    ),
    warned(
        "no_unselected_candidates",
        histograms(selected=matrix(ONLY_SELECTED)),
        Remedy("give `generated`", histograms(selected=matrix(ONLY_SELECTED), generated=by_mode(MC)), UNCUT),
    ),
]

ENTRIES = [*FILES, *EVENTS, *HISTOGRAMS]


@pytest.mark.parametrize(("code", "faulty", "remedies"), ENTRIES)
def test_the_advice_works(code, faulty, remedies):
    follow_warning(code, faulty, remedies)
